import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mtssm
from mtssm.cli import main
from mtssm.questions.tables import readable
from mtssm.side_model.filters import driver
from mtssm.workflow.exclusions import keep_where


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.csv"
    mtssm.to_frame(mtssm.datasets.demo(subjects=10, stimuli=12)).to_csv(path, index=False)
    return str(path)


def test_without_a_file_the_demo_study_is_analysed(demo, capsys):
    assert main(["fit", "--seed", "1"]) == 0
    out = capsys.readouterr().out
    fit = mtssm.fit(demo, "0 + type + bigram", seed=1, progress=False)
    row = readable(mtssm.contrasts(fit, "type", p=True)).loc["NW - HF"]
    assert f"NW - HF {' '.join(row)}".split() in [s.split() for s in out.splitlines()]
    assert "simulated" in out and "robust 95% intervals" in out


def test_options_give_the_fit_that_python_gives(file, tmp_path, capsys):
    saved, report = tmp_path / "fit.nc", tmp_path / "out.html"
    options = ["--seed=2", "--steps=31", "--time-varying=type", "--keep=correct=1"]
    options += ["--keep", "type!=LF"]
    outputs = ["--save", str(saved), "--report", str(report)]
    assert main(["fit", file, "--formula", "type", *options, "--keep", "rt < 2000", *outputs]) == 0
    raw = mtssm.read(file)
    keep = (raw["correct"] == 1) & (raw["type"] != "LF") & (raw["rt"] < 2000)
    data = mtssm.prepare(raw, keep=keep, steps=31)
    with pytest.warns(mtssm.MtssmWarning, match="only 8 stimuli"):
        expected = mtssm.fit(data, "type", seed=2, time_varying="type", progress=False)
    assert mtssm.summary(mtssm.load(saved)).equals(mtssm.summary(expected))
    assert "NW - HF" in report.read_text("utf-8")
    assert "Warning: There are only 8 stimuli" in capsys.readouterr().err


def test_small_contrasts_keep_their_digits(tmp_path, capsys):
    file, saved = tmp_path / "study.csv", tmp_path / "fit.nc"
    samples = mtssm.to_frame(mtssm.datasets.demo(subjects=10, stimuli=12))
    samples.assign(pace=1 / samples["rt"]).to_csv(file, index=False)
    assert main(["fit", str(file), "--formula", "pace ~ type", "--save", str(saved)]) == 0
    row = mtssm.contrasts(mtssm.load(saved), "type", p=False).loc["NW - HF"]
    line = next(s for s in capsys.readouterr().out.splitlines() if s.startswith("NW - HF"))
    assert abs(row["mean"]) < 0.0005
    assert list(map(float, line.split()[3:7])) == pytest.approx(list(row), abs=row["sd"] / 10)


def test_paths_can_keep_their_unit(file, tmp_path):
    saved = tmp_path / "fit.nc"
    options = ["--formula", "x ~ type", "--steps=11", "--no-scale", "--save", str(saved)]
    assert main(["fit", file, *options]) == 0
    expected = mtssm.prepare(mtssm.read(file), steps=11, scale=False)["x"]
    assert mtssm.load(saved)["observed_data"]["x"].equals(expected) and abs(expected).max() > 100


@pytest.mark.parametrize("condition", ["ok=1", "ok=True", "ok=true", "ok>0", "ok!=False"])
@pytest.mark.parametrize("kind", [bool, float, object])
def test_true_and_false_are_kept_alike_however_they_are_stored(condition, kind):
    raw = mtssm.datasets.demo(subjects=3, stimuli=6)
    truth = raw["type"] == "HF"
    raw["ok"] = truth.astype(kind)
    there = np.ones(truth.shape, bool)
    if kind is not bool:  # A trial is missing.
        there[0, 0], raw["ok"][0, 0] = False, np.nan
    assert (keep_where(raw, [condition]) == truth).values[there].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing.csv --formula type", "No file"),
        ("FILE", "--formula"),
        ("FILE --formula tpye", "Did you mean 'type'"),
        ("FILE --formula type --keep corect=1", "Did you mean 'correct'"),
        ("FILE --formula type --keep correct", "correct=1"),
        ("FILE --formula type --keep rt=slow", "holds numbers"),
        ("FILE --formula type --keep type=hf", "Did you mean 'HF'"),
        ("FILE --formula type --keep type<HF", "holds text"),
        ("FILE --formula type --save FILE", "one of the data files"),
        ("--formula type --report FILE", ".html"),
    ],
)
def test_mistakes_get_one_line_and_no_traceback(file, capsys, arguments, message):
    assert main(["fit", *(file if word == "FILE" else word for word in arguments.split())]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert error.startswith("mtssm: error:") and message in error


def test_lab_copies_the_notebooks_but_keeps_the_users_own(tmp_path, monkeypatch):
    from jupyterlab.labapp import LabApp

    compiled = []
    monkeypatch.setattr(driver, "compile_elsewhere", lambda *names: compiled.append(names))
    started = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(LabApp, "launch_instance", lambda argv: started.append((Path.cwd(), argv)))
    folder = tmp_path / "my study"
    assert main(["lab", str(folder)]) == 0
    mine, lost, *others = sorted(folder.glob("*.ipynb"))
    mine.write_text("mine")
    lost.unlink()
    assert main(["lab", str(folder), "--no-browser", "--port", "9000"]) == 0
    assert mine.read_text() == "mine" and lost.exists() and len(others) == 5
    os.chdir(tmp_path)
    assert main(["lab", "--port", "9999"]) == 0
    assert set(compiled) == {("gaussian", "exact")}
    first = "1-quick-start.ipynb"
    assert started == [
        (folder, [first]),
        (folder, [first, "--no-browser", "--port", "9000"]),
        (tmp_path / "mtssm-notebooks", [first, "--port", "9999"]),
    ]


def test_an_install_with_nowhere_to_cache_still_fits_and_says_it_is_compiling(tmp_path):
    # A file in place of each cache folder stops even root from writing there.
    package = tmp_path / "mtssm"
    shutil.copytree(Path(mtssm.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    (package / "side_model" / "filters" / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    env |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    command = [sys.executable, "-m", "mtssm", "fit"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "NW - HF" in done.stdout
    assert "compiling" in done.stderr


def test_the_command_loads_only_what_it_needs_and_hides_nothing_afterwards(tmp_path):
    code = """
import runpy, sys, mtssm
assert "numba" not in sys.modules
sys.argv = ["mtssm", "fit", "--report", "r.html"]
try:
    runpy.run_module("mtssm", run_name="__main__")
except SystemExit as end:
    assert end.code == 0 and not {"arviz_stats", "ipywidgets", "scipy.stats"} & set(sys.modules)
import anywidget
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
    assert "<img" in (tmp_path / "r.html").read_text("utf-8")
