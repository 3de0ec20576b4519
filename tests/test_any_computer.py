"""Old caches, odd consoles and odd labels lose neither the process nor the result."""

import ast
import os
import runpy
import shutil
import subprocess
import sys
import threading
import zipfile
from contextvars import ContextVar
from pathlib import Path

import altair as alt
import psutil
import pytest

import mtssm
from mtssm.cli import main
from mtssm.common import memory, painter
from mtssm.side_model.filters import driver
from mtssm.widgets import parts
from mtssm.workflow.scripting import Code
from tests import helpers


def python(folder, *arguments, **env):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=os.environ | env, capture_output=True)


def test_compiled_code_is_renewed_when_any_kernel_changes(tmp_path):
    package = tmp_path / "mtssm"
    shutil.copytree(Path(mtssm.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    # numba names the file of a cached function after this.
    code = "from mtssm.side_model.filters import driver as d\n"
    code += "print(*(d._stamped(d._kernels(n).run).__qualname__ for n in ('gaussian', 'exact')))"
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


@pytest.mark.parametrize("version", [0, 1])
def test_the_guard_counts_what_other_kernels_have_taken(version, tmp_path, monkeypatch):
    limit, usage, prefix = memory._ACCOUNTS[version]
    (tmp_path / "memory").mkdir()
    (tmp_path / limit).write_text("2000000000\n")
    (tmp_path / usage).write_text("1950000000\n")
    stat = f"anon 1\n{prefix}inactive_file 60000000\n{prefix}active_file 40000000\n"
    (tmp_path / limit).with_name("memory.stat").write_text(stat)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.room() == 1.5e8
    with pytest.raises(mtssm.MtssmError, match=r"the limit here is 0\.15 GB"):
        helpers.fit(helpers.study(), draws=100_000)
    (tmp_path / limit).write_text("max\n")
    assert memory.room() > 2e8


def test_a_report_leaves_no_process_behind(tmp_path):
    before = set(psutil.Process().children())
    mtssm.report(helpers.fit(helpers.trials(), "score ~ type"), tmp_path / "report.html")
    assert set(psutil.Process().children()) <= before


def test_a_notebook_draws_elsewhere_what_altair_would_draw(tmp_path, monkeypatch):
    monkeypatch.setattr(painter, "in_notebook", lambda: True)
    monkeypatch.setattr(painter, "available_cores", lambda: 1)
    chart = mtssm.plot.angles(helpers.study(), "type")
    chart.save(tmp_path / "ours.png", ppi=144)
    process = painter._started[os.getpid()]
    alt.LayerChart.save(chart, tmp_path / "altair.png", ppi=144)
    assert (tmp_path / "ours.png").read_bytes() == (tmp_path / "altair.png").read_bytes()
    with alt.renderers.enable("png"):
        ours, theirs = chart._repr_mimebundle_(), alt.LayerChart._repr_mimebundle_(chart)
    # The live chart's key follows the picture's end.
    assert ours[0]["image/png"][:-16] == theirs[0]["image/png"] and ours[1] == theirs[1]
    painter._countdown.join()
    assert process.poll() is not None and not painter._started


def test_a_path_from_windows_says_what_went_wrong():
    with pytest.raises(mtssm.MtssmError, match="write an r before the quotes"):
        mtssm.read("C:\temp\new")
    with pytest.raises(
        mtssm.MtssmError, match="upload the files" if os.name != "nt" else "No file"
    ):
        mtssm.read(r'"C:\Users\me\data"')


def test_odd_names_are_written_or_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = helpers.stimuli()
    assert mtssm.export(table, "~results.csv").resolve() == tmp_path / "~results.csv"
    with pytest.raises(mtssm.MtssmError, match="several files"):
        mtssm.read('"a.csv"\n"b.csv"')
    with pytest.raises(mtssm.MtssmError, match="download it" if os.name != "nt" else "no folder"):
        mtssm.export(table, r"C:\Users\nobody at all\table.csv")


def test_an_old_python_is_told_what_to_get(monkeypatch):
    source = (Path(__file__).parents[1] / "start.py").read_text("utf-8")
    ast.parse(source, feature_version=(3, 6))
    start = runpy.run_path(str(Path(__file__).parents[1] / "start.py"))
    monkeypatch.setattr(sys, "version_info", (3, 9, 6))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SystemExit, match=r"needs Python 3\.11 to 3\.1\d.*python\.org"):
        start["find_python"]()


def test_taking_work_home_packs_each_file_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.ipynb", "uploads/é.csv", "uploads/my-work.zip", ".hidden/x", "env/pyvenv.cfg"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(name.encode())
    first, second = mtssm.take_home(), mtssm.take_home()
    assert (first.path.name, second.path.name) == ("my-work.zip", "my-work-2.zip")
    with zipfile.ZipFile(second) as packed:
        assert packed.namelist() == ["a.ipynb", "uploads/my-work.zip", "uploads/é.csv"]
        assert packed.read("a.ipynb") == b"a.ipynb"


@pytest.mark.parametrize("error", [LookupError("shell_parent"), MemoryError(), SystemExit()])
@pytest.mark.parametrize("where", ["call", "progress", "finish"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_whatever_goes_wrong_in_a_job_ends_it_and_is_said(error, where):
    def step(name):
        if name == where and threading.current_thread() is not threading.main_thread():
            raise error

    def compute(scope):
        step("call")
        assert clicked.get() == "here"  # ipykernel 7.0 keeps the browser's address in such a one.

    clicked, job = ContextVar("clicked"), parts.Job("Go", print)
    clicked.set("here")
    job.bar.observe(lambda _: step("progress"), "value")
    job.start(Code("", compute), {}, lambda _: step("finish"))
    job.wait()
    assert not (job.running or job.start_button.disabled) and job.bar.layout.display == "none"
    assert 'class="error"' in job.status.value and "Assertion" not in job.status.value
