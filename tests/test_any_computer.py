"""Old caches, odd consoles and odd labels lose neither the process nor the result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mtssm
from mtssm.cli import main
from mtssm.side_model.filters import driver
from tests import helpers


def python(folder, *arguments, **env):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=os.environ | env, capture_output=True)


def test_compiled_code_is_renewed_when_any_kernel_changes(tmp_path):
    package = tmp_path / "mtssm"
    shutil.copytree(Path(mtssm.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # numba names the file of a cached function after this.
    code = "from mtssm.side_model.filters import driver as d\n"
    code += "print(*(d._stamped(f).__qualname__ for f in d._SOURCES.values()))"
    first, again = (python(tmp_path, "-c", code).stdout.split() for _ in range(2))
    assert first == again
    for changed in ("nodes.py", "lanes.py"):
        with (package / "side_model" / "filters" / changed).open("a") as file:
            file.write("# changed\n")
        later = python(tmp_path, "-c", code).stdout.split()
        assert len(later) == len(first) > 0 and not set(later) & set(first), changed
        first = later


def test_without_the_compiler_the_message_names_the_switch(tmp_path):
    done = python(tmp_path, "-m", "mtssm", "fit", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 1 and b"mtssm: error: NUMBA_DISABLE_JIT is set" in done.stderr


def test_a_control_character_in_a_label_is_drawn_as_its_symbol(tmp_path):
    code = """import mtssm
raw = mtssm.recode(mtssm.datasets.demo(subjects=6, stimuli=12), "type", {"HF": "a\\x01b\\x1b"})
data = mtssm.prepare(raw.rename(type="ty\\x02pe"), steps=11)
chart = mtssm.plot.trajectories(data, "ty\\x02pe")
for kind in ("png", "pdf", "svg"):
    (chart | mtssm.plot.angles(data, "ty\\x02pe")).save("figure." + kind)
mtssm.report(mtssm.fit(data, "deviation ~ `ty\\x02pe`", seed=1))"""
    done = python(tmp_path, "-c", code)
    assert done.returncode == 0, done.stderr
    assert sorted(p.suffix for p in tmp_path.iterdir()) == [".html", ".pdf", ".png", ".svg"]
    assert "a\u2401b\u241b" in (tmp_path / "figure.svg").read_text("utf-8")


def test_a_label_cannot_end_the_script_of_a_saved_chart(tmp_path):
    label = "</script><script>alert(1)</script>"
    chart = mtssm.plot.angles(mtssm.recode(helpers.study(), "type", {"A": label, "B": "B"}), "type")
    for made in (chart, chart & chart, mtssm.plot.resize(chart, 200)):
        made.save(tmp_path / "chart.html")
        for page in ((tmp_path / "chart.html").read_text("utf-8"), made.to_html()):
            assert "<script>alert" not in page and "\\u003c/script>" in page


def test_a_label_that_the_console_cannot_show_costs_no_result(tmp_path):
    names = {"HF": "częste", "LF": "LF", "NW": "NW"}
    raw = mtssm.recode(mtssm.datasets.demo(subjects=8, stimuli=18), "type", names)
    mtssm.to_frame(raw).to_csv(tmp_path / "study.csv", index=False)
    options = ["study.csv", "--formula", "deviation ~ type", "--save", "fit.nc"]
    done = python(tmp_path, "-m", "mtssm", "fit", *options, PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and rb"cz\u0119ste" in done.stdout
    assert "częste" in mtssm.means(mtssm.load(tmp_path / "fit.nc")).index


@pytest.mark.parametrize("option", ["--save=nowhere/fit.nc", "--report=nowhere/report.html"])
def test_a_bad_output_path_is_refused_before_the_fit(option, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mtssm, "fit", lambda *_, **__: pytest.fail("It was fitted."))
    assert main(["fit", option]) == 1 and "no folder" in capsys.readouterr().err


def test_a_missing_file_is_named_before_the_missing_formula(capsys):
    assert main(["fit", "nothere"]) == 1
    error = capsys.readouterr().err
    assert "nothere" in error and "formula" not in error


def test_fits_use_the_filters_as_they_were_loaded_and_compile_no_others():
    data = mtssm.prepare(mtssm.datasets.demo(), steps=5)
    for name in ("gaussian", "exact"):
        mtssm.attraction(mtssm.fit(data, "type", filter=name, progress=False))
        assert len(driver.load(name).signatures) == 1
