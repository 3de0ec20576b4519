"""Remedies reach the screen, and name only controls and flags that exist."""

import ast
import copy
import inspect
import pickle
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import ipywidgets as w
import pytest

import mtssm
from mtssm import cli
from mtssm.errors import Message, MtssmError, Remedy, collected
from mtssm.widgets import Workbench, parts
from mtssm.workflow import controls, scripting
from mtssm.workflow.controls import plainly
from mtssm.workflow.views import VIEWS
from tests.widgets.test_panels import fitted

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
SLOW = Message("It is slow.", Remedy("Fit again with draws=4000.", draws=4000))
CLICKS = "It is slow. Set “Draws” to “4000” under “Advanced”."


def settings_in_the_source():
    """List the place and the settings of each remedy. One that is computed counts as `...`."""
    found = []
    for path in sorted(Path(mtssm.__file__).parent.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Remedy":
                settings = {k.arg: getattr(k.value, "value", ...) for k in node.keywords if k.arg}
                settings = {k: ... if isinstance(v, ast.AST) else v for k, v in settings.items()}
                found.append((f"{path.name}:{node.lineno}", settings))
    return found


IN_SOURCE = settings_in_the_source()
POSSIBLE = [{name: ...} for name in (*controls.LABELS, *controls.SECTIONS)]
POSSIBLE += [{name: v} for name, values in controls.VALUES.items() for v in values if v != ""]
POSSIBLE += [{name: value} for name, value in controls.ALSO] + [{"view": view} for view in VIEWS]
POSSIBLE += [settings for _, settings in IN_SOURCE]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def study():
    mtssm.to_frame(mtssm.datasets.demo(subjects=6, stimuli=12)).to_csv("study.csv", index=False)
    return "study.csv"


def texts(widget):
    """Collect what a widget and those in it are called, and what their lists offer."""
    found = {getattr(widget, "description", "").partition(", so ")[0]}
    found |= {*getattr(widget, "titles", ()), *widget.trait_values().get("labels", ())}
    if isinstance(widget, w.Dropdown):
        found |= {option[0] if isinstance(option, tuple) else option for option in widget.options}
    if isinstance(widget, w.HTML):
        found |= set(re.findall("<h4>(.*?)</h4>", widget.value))
    found |= {str(text).partition(" (")[0] for text in found}
    return found.union(*map(texts, getattr(widget, "children", ())))


def test_remedies_use_only_known_settings():
    functions = mtssm.read, mtssm.prepare, mtssm.fit
    known = {name for function in functions for name in inspect.signature(function).parameters}
    known |= {*controls.LABELS, *controls.SECTIONS, "view"}
    assert len(IN_SOURCE) > 30
    assert [(place, settings) for place, settings in IN_SOURCE if settings.keys() - known] == []
    assert {settings.get("view", ...) for _, settings in IN_SOURCE} <= {..., *VIEWS}


def test_every_control_that_advice_names_is_in_the_workbench(study):
    Path("people.csv").write_text("subject,age\n" + "".join(f"{k},2{k}\n" for k in range(1, 7)))
    bench = Workbench()
    bench.load.read(study)
    bench.load.attach("people.csv")
    bench.fitting.formula.value = "deviation ~ type"
    fitted(bench.fitting)
    there = texts(bench) | set(VIEWS).union(*map(texts, bench.explore.controls.named.values()))
    for settings in POSSIBLE:
        numbers = {str(value) for value in settings.values() if isinstance(value, int | float)}
        typed = {str(settings.get("into")), "column 1", *numbers}  # A file gives its columns.
        named = set(re.findall("“(.*?)”", plainly(Message("Cause.", Remedy("Fix.", **settings)))))
        assert named - typed <= there, settings


def test_a_control_is_under_the_title_that_advice_gives(study):
    bench = Workbench()
    bench.load.read(study)

    def titled(widget):
        children = getattr(widget, "children", ())
        yield from zip(getattr(widget, "titles", ()), children, strict=False)
        for child in children:
            yield from titled(child)

    folds = dict(titled(bench))
    for place in controls.PLACES.keys() - {"Other tables", "What to model", "3. Explore"}:
        assert set(controls.PLACES[place].values()) <= texts(folds[place]), place


def test_every_flag_that_advice_names_is_taken_by_the_parser():
    parser, tried = cli._parser(), 0
    for settings in POSSIBLE:
        text = cli._flagged(Message("Cause;", Remedy("fix", **settings)))
        for flag in re.findall(r"--[\w-]+", text):
            assert flag in parser._subparsers._group_actions[0].choices["fit"].format_help().split()
        for words in re.findall(r"use (--[\w-]+ (?!and ).+?)(?= and |$)", text):
            parser.parse_args(["fit", *shlex.split(words)])
            tried += 1
    assert tried > 20


@pytest.mark.parametrize(
    ("settings", "clicks", "flags"),
    [
        ({"keep": ...}, "Use “Trials to keep”.", "Use --keep."),
        ({"view": "Means"}, "See the view “Means”.", "Do it (in Python)."),
        ({"x": [..., ...]}, "Do it (in Python).", "Repeat --x."),
        ({}, "Do it (in Python).", "Do it (in Python)."),
        (
            {"family": None},
            "Set “Distribution of the outcome” to “normal” under “Advanced”.",
            "Leave out --family.",
        ),
        (
            {"scale": False},
            "Set “Paths are” to “as recorded (a slider or line)” under “Time and sides”.",
            "Use --no-scale.",
        ),
    ],
)
def test_each_front_words_a_remedy_itself(settings, clicks, flags):
    message = Message("Cause.", Remedy("Do it.", **settings))
    assert (message, message.cause) == ("Cause. Do it.", "Cause.")
    assert (plainly(message), cli._flagged(message)) == (f"Cause. {clicks}", f"Cause. {flags}")


def test_remedies_survive_pickling_copying_and_collecting():
    assert plainly(pickle.loads(pickle.dumps(MtssmError(SLOW))).message) == CLICKS
    data = mtssm.datasets.demo(subjects=2, stimuli=6).assign_attrs(notes=[SLOW])
    for moved in (copy.deepcopy(data), pickle.loads(pickle.dumps(data)), data.sel(subject=[1])):
        assert plainly(moved.attrs["notes"][0]) == CLICKS
    assert mtssm.load(mtssm.save(data, "data.nc")).attrs["notes"] == [SLOW]
    with collected() as messages:
        mtssm.errors.warn(SLOW)
    assert list(map(plainly, messages)) == [CLICKS]


def test_notes_and_a_fits_warnings_reach_the_panels_as_clicks(study, capsys):
    Path("people.csv").write_text("subject,age\n" + "".join(f"{k},2{k}\n" for k in range(1, 7)))
    bench = Workbench()
    bench.load.read(study)
    bench.load.attach("people.csv")
    assert "use “Unit of time” under “Columns”" in bench.load.notes.value
    bench.fitting.options["draws"].value = 20
    fitted(bench.fitting)
    assert "Set “Draws” to" in bench.fitting.results.value
    assert cli.main(["fit", study, "--formula", "0 + type", "--draws", "20", "--seed", "1"]) == 0
    out, warnings = capsys.readouterr()
    assert "pass time_unit= (in Python)." in out and "Use --draws " in warnings


def test_an_error_in_a_background_job_is_worded_as_clicks():
    def fail(scope):
        raise MtssmError(SLOW)

    job = parts.Job("Start", print)
    job.start(scripting.Code("fail()", fail), {}, print)
    job.wait()
    assert CLICKS in job.status.value


def test_a_background_jobs_warnings_are_shown_unless_its_result_keeps_them():
    def work(scope):
        mtssm.errors.warn(SLOW)
        mtssm.errors.warn("It is kept.")
        return SimpleNamespace(attrs={"warnings": ["It is kept."]})

    job = parts.Job("Start", print)
    job.start(scripting.Code("work()", work), {}, print)
    job.wait()
    assert job.status.value == f'<p class="warning">{CLICKS}</p>'


def test_an_error_of_reading_names_the_file_and_the_control_or_flag(capsys):
    Path("a.csv").write_text("who,x,y\n" + "".join(f"{k // 9},{k},{k}\n" for k in range(27)))
    bench = Workbench()
    bench.load.read("a.csv")
    shown = bench.load.status.value
    assert "a.csv: Each row" in shown and "Use “Trial” under “Columns”, or set" in shown
    assert cli.main(["fit", "a.csv"]) == 1
    assert "Use --trial, or use --trial file if each" in capsys.readouterr().err
