"""One pass through every dependency. CI also runs this with the oldest versions allowed."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import h5py
import ipywidgets
import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm.widgets import Workbench

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
RESULTS = {"0.5.1": [1.102, 0.7268, 0.068, 0.0444, 0.1176]}


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_each_format_reads_back(tmp_path, kind):
    raw = mtssm.datasets.demo(subjects=2, stimuli=6)
    writer = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[kind]
    getattr(mtssm.to_frame(raw), writer)(tmp_path / f"study.{kind}", index=False)
    assert mtssm.read(tmp_path / f"study.{kind}")["x"].values == pytest.approx(raw["x"].values)


@pytest.mark.parametrize("formula", ["0 + type + scale(bigram)", "deviation ~ type * age"])
def test_from_data_to_a_saved_fit_a_figure_and_a_report(tmp_path, formula):
    raw = mtssm.datasets.demo(subjects=12, stimuli=24)
    raw = mtssm.attach(
        raw, pd.DataFrame({"ID": range(1, 13), "age": range(20, 32)}), {"subject": "ID"}
    )
    data = mtssm.prepare(raw, keep={"wrong answer": raw["correct"] == 1}, steps=21)
    fit = mtssm.fit(data, formula, seed=1, progress=False)
    assert mtssm.contrasts(fit, "type").loc["NW - HF", "lower"] > 0
    xr.testing.assert_identical(mtssm.load(mtssm.save(fit, tmp_path / "fit.nc")), fit)
    mtssm.plot.journal(mtssm.plot.means(fit), greyscale=True).save(tmp_path / "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert "NW - HF" in mtssm.report(fit, tmp_path / "report.html", raw=raw).read_text("utf-8")


def test_the_sample_studies_open(real_data):
    assert mtssm.datasets.typicality().sizes["subject"] == 60
    words = mtssm.datasets.lexical_decision()["stimulus"].to_series().dropna()
    assert words.nunique() == 96 and {"FUOCO", "CIELO", "ACQUA"} <= set(words)


def test_files_of_the_first_release_open():
    saved = sorted(Path(__file__).with_name("saved").glob("*.nc"))
    assert {type(mtssm.load(path)) for path in saved} >= {xr.Dataset, xr.DataTree}


def test_missing_text_that_pandas_3_saved_is_missing_in_any_version(tmp_path):
    words = pd.array(["nan", None, "b"], "string")
    path = mtssm.save(xr.Dataset({"word": ("trial", words)}), tmp_path / "words.nc")
    with h5py.File(path, "r+") as file:  # pandas 3 calls its type for text "str".
        manifest = json.loads(file.attrs["mtssm_manifest"])
        manifest["groups"]["/"]["variables"]["word"]["pandas"] = "str"
        file.attrs["mtssm_manifest"] = json.dumps(manifest)
    loaded = mtssm.load(path)["word"].to_series()
    assert loaded.isna().tolist() == [False, True, False]
    assert loaded.dropna().tolist() == ["nan", "b"]


def test_the_workbench_fits_and_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if ipywidgets.__version__.startswith("7."):  # As in Colab.
        with pytest.raises(mtssm.MtssmError, match=r"need ipywidgets 8\.1 or newer"):
            Workbench()
        return
    bench, file, script = Workbench(), tmp_path / "new" / "table.csv", {}
    file.parent.mkdir()
    mtssm.export(mtssm.to_frame(mtssm.datasets.demo()), file)
    bench.load.read(f'"{file}"')  # On Windows it has a drive, and \n and \t in it.
    bench.fitting.model.value = "path"
    bench.fitting.run()
    assert bench.fitting.wait().attrs["formula"] == "deviation ~ type"
    assert bench.explore.chart is not None
    exec(bench.code, script)
    assert mtssm.findings(script["fit"]) == mtssm.findings(bench.fit)


def test_a_pasted_path_works_with_its_quotes(tmp_path):
    folder = tmp_path / "Zoë's new [1] study"
    folder.mkdir()
    raw = mtssm.datasets.demo(subjects=4, stimuli=6)
    file = mtssm.export(mtssm.to_frame(raw), f'"{folder / "trials.csv"}"')
    (folder / "~$trials.xlsx").write_bytes(b"what Excel leaves beside an open file")
    for source in (file, folder, folder / "*.csv"):
        assert mtssm.read(f' "{source}" ').sizes["subject"] == 4
    saved = f'"{folder / "raw.nc"}"'
    assert mtssm.save(raw, saved) == folder / "raw.nc" and mtssm.load(saved).identical(raw)


def test_a_pipe_in_a_legacy_encoding_gets_plain_minus_signs(tmp_path):
    code = """import mtssm
from mtssm.cli import main
fit = mtssm.fit(mtssm.measures(mtssm.datasets.demo()), "MAD ~ group")
print(mtssm.findings(fit), mtssm.overview(fit), mtssm.methods(fit))
main(["fit", "--formula", "MAD ~ group", "--report", '"my report.html"'])"""
    strict = ["-X", "warn_default_encoding", "-W", "error::EncodingWarning:mtssm"]
    env = os.environ | ({} if os.name == "nt" else {"PYTHONIOENCODING": "cp1252"})
    command = [sys.executable, *strict, "-c", code]
    done = subprocess.run(command, cwd=tmp_path, env=env, input=b"", capture_output=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(b"95% CI [-") == 3 and b"\\u" not in done.stdout
    assert "[\N{MINUS SIGN}" in (tmp_path / "my report.html").read_text("utf-8")


def test_a_file_that_another_program_holds_open_stays_whole(tmp_path, monkeypatch):
    table, file = pd.DataFrame({"a": [1]}), tmp_path / "table.xlsx"
    before = mtssm.export(table, file).read_bytes()
    if os.name != "nt":  # Only Windows forbids this.
        monkeypatch.setattr(Path, "replace", Mock(side_effect=PermissionError(13, "Access denied")))
    with file.open("rb"), pytest.raises(mtssm.MtssmError, match="Excel or another program"):
        mtssm.export(table + 1, file)
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def test_every_system_gets_the_same_numbers():
    data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    fits = [mtssm.fit(data, f, seed=1, progress=False) for f in ("0 + type", "deviation ~ type")]
    found = [mtssm.contrasts(fit).loc["NW - HF", n] for fit in fits for n in ("mean", "lower")]
    found += [mtssm.means(fits[0])["share"].iloc[0]]
    # If a change moves these, raise the version, and list it in docs/versions.md.
    assert found == pytest.approx(RESULTS[mtssm.__version__], rel=0.01)
