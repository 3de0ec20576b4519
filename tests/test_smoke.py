"""One pass through every dependency. CI also runs this with the oldest versions allowed."""

import json
from pathlib import Path

import h5py
import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm.widgets import Workbench

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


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
    bench = Workbench()
    bench.load.open_sample("demo")
    bench.fitting.model.value = "path"
    bench.fitting.run()
    assert bench.fitting.wait().attrs["formula"] == "deviation ~ type"
    assert bench.explore.chart is not None
