"""The panels, driven from Python. `test_browser.py` drives them by mouse."""

import threading
import warnings
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm.widgets import ExplorePanel, FitPanel, LoadPanel, Playground, Workbench
from mtssm.widgets.parts import Job
from mtssm.workflow import views
from mtssm.workflow.data_checks import plainly

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
HOSTILE = "<img src=x onerror=\"a('b')\">\\"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo(subjects=10, stimuli=18)


@pytest.fixture(scope="module")
def data(raw):
    return mtssm.prepare(raw, keep=raw["correct"] == 1, steps=31)


@pytest.fixture(scope="module")
def fit(data):
    options = {"time_varying": "type", "population": True, "draws": 200, "seed": 1}
    return mtssm.fit(data, "0 + type * bigram", **options, progress=False)


@pytest.fixture(scope="module")
def explorer(fit, raw):
    return ExplorePanel(fit, raw)


def execute(code, **names):
    exec(code, names)
    return names


def html(widget):
    """All the HTML in a widget and its children."""
    own = widget.value if type(widget).__name__ == "HTML" else ""
    return own + "".join(map(html, getattr(widget, "children", ())))


def upload(panel, files):
    panel.upload.receive({"event": "start"}, [])
    for index, (name, content) in enumerate(files.items()):
        for piece in (content[:100], content[100:]):
            message = {"event": "piece", "index": index, "name": name}
            panel.upload.receive(message, [memoryview(piece)])
    panel.upload.receive({"event": "end"}, [])


def csv(table):
    return table.to_csv(index=False).encode()


def keep_only(rule, variable, *values):
    rule.variable.value = variable
    for value, box in rule.ticks.boxes.items():
        box.value = value in values


def fitted(panel):
    panel.run()
    assert panel.wait() is not None, panel.job.status.value
    return panel.fit


def test_the_code_repeats_everything_whatever_things_are_called(raw):
    names = {"type": "word's kind/é", "bigram": "lambda", "correct": 'ok = "1"', "group": HOSTILE}
    table = mtssm.to_frame(raw).rename(columns=names)
    table[names["type"]] = table[names["type"]].astype(str).replace({"LF": HOSTILE})
    bench = Workbench()
    upload(
        bench.load, {f'../it\'s [{s}] "é".csv': csv(rows) for s, rows in table.groupby("subject")}
    )
    keep_only(bench.load.rules[0], names["correct"], 1)
    bench.load.add_rule()
    bench.load.rules[1].variable.value, bench.load.rules[1].high.value = "rt", "1500.5"
    bench.load.steps.value, bench.load.rest.value = 21, "keep"
    form = bench.fitting
    form.factors.boxes[names["type"]].value = form.covariates.boxes["lambda"].value = True
    form.interactions.boxes[names["type"], "lambda"].value = True
    form.options["draws"].value, form.options["seed"].value, form.prior_sd.value = 100, 7, 2.5
    fitted(form)
    bench.explore.controls.held["lambda"].value = 0.5

    again = execute(bench.code)
    xr.testing.assert_identical(again["data"], bench.data)
    xr.testing.assert_identical(again["fit"]["posterior"], bench.fit["posterior"])
    assert again["chart"].to_dict() == bench.explore.chart.to_dict()
    kept = (raw["correct"] == 1) & (raw["rt"] <= 1500.5)
    assert bench.data["angle"].notnull().any("step").sum() == kept.sum() < raw["rt"].count()
    assert bench.fit["constant_data"]["prior_sd"].values.tolist() == [2.5] * 6
    assert "<img" not in html(bench) and escape(HOSTILE) in html(bench)
    assert {path.name for path in Path().iterdir()} == {"uploads", "workbench.json"}
    for view in ("Trajectories", "Coefficients", "Groups of subjects", "Classic measures"):
        bench.explore.view.value = view
        assert bench.explore.chart is not None, bench.explore.status.value


@pytest.mark.parametrize("formula", ["MAD ~ type * bigram + group", "log(RT) ~ 1"])
def test_every_view_of_a_fit_of_a_table_shows_something_or_says_what_it_needs(raw, formula):
    panel = ExplorePanel(mtssm.fit(mtssm.measures(raw), formula), raw)
    shown, lacking = set(), list(map(escape, views.LACKING.values()))
    for _, view in panel.view.options:
        panel.view.value = view
        assert 'class="error"' not in panel.status.value, view
        if panel.chart is not None or panel.table is not None:
            shown.add(view)
        else:
            assert views.VIEWS[view].button or any(text in panel.status.value for text in lacking)
    assert {"Coefficients", "Individual effects", "Checks against the data"} <= shown
    assert panel.save("html") and panel.save("nc")
    with pytest.raises(mtssm.MtssmError, match="a table of trials has none"):
        FitPanel(mtssm.measures(raw))


def test_columns_can_be_chosen_when_reading_cannot_decide(shared):
    panel = LoadPanel()
    panel.read(shared / "recordings" / "opensesame_two_screens")
    assert panel.raw is None and panel.code == ""
    assert "more than one tracked screen" in panel.status.value
    panel.columns["x"].value = "xpos_get_response_pos"
    assert panel.columns["y"].label == "ypos_get_response_pos (guessed)"
    assert "4 response positions" in panel.outcome.value
    assert "the cursor never moves" in panel.excluded.value
    xr.testing.assert_identical(execute(panel.code)["data"], panel.data)


def test_bad_choices_are_explained_and_leave_no_data():
    panel = LoadPanel()
    panel.open_sample("demo")
    assert "simulated" in panel.notes.value and panel.figure.chart is not None
    rule = panel.rules[0]
    rule.variable.value, rule.low.value = "rt", "soon"
    assert panel.data is None and panel.figure.chart is None
    assert "is not a number" in panel.outcome.value
    keep_only(rule, "correct")
    assert panel.data is None and 'class="error"' in panel.outcome.value
    panel.read("nowhere")
    assert panel.raw is None and "No file or folder matches" in panel.status.value
    upload(panel, {})
    assert "no data files" in panel.status.value


def test_files_can_be_picked_by_clicking(raw):
    Path("lab").mkdir()
    Path("lab/all.csv").write_bytes(csv(mtssm.to_frame(raw)))
    panel = LoadPanel()
    panel.picker.entries.label = "lab/"
    panel.picker.entries.label = "all.csv"
    panel.picker.read_button.click()
    assert 'mtssm.read("lab/all.csv")' in panel.code and panel.data.sizes["subject"] == 10


def test_ticks_write_the_formula_and_typing_clears_them(data):
    panel = FitPanel(data.assign(block=data["trial"] % 3))
    assert panel.formula.value == "0 + type"
    panel.factors.boxes["block"].value = True
    assert panel.formula.value == "0 + type + C(block)"
    panel.covariates.boxes["block"].value, panel.standardise.value = True, False
    panel.interactions.boxes["type", "block"].value = True
    assert panel.formula.value == "0 + type + block + type:block"
    panel.formula.value = "0 + group"
    assert panel.factors.value == panel.covariates.value == []
    assert [value for _, value in panel.options["time_varying"].options] == ["", "group"]


def test_extensions_and_warnings_reach_the_panel(data):
    panel = FitPanel(data)
    panel.factors.boxes["group"].value = True
    chosen = {"slopes": "type", "sigma": "estimate", "draws": 100, "chains": 2}
    for name, value in chosen.items():
        panel.options[name].value = value
    fit = fitted(panel)
    assert (fit.attrs["slopes"], fit.attrs["sigma"]) == ("type", "estimate")
    assert fit.attrs["warnings"]
    assert all(escape(plainly(text)) in panel.results.value for text in fit.attrs["warnings"])
    again = execute(panel.code, data=data)["fit"]
    xr.testing.assert_identical(again["posterior"], fit["posterior"])


def test_errors_appear_in_the_fit_panel(data, raw):
    panel = FitPanel(data)
    panel.formula.value = "0 + tpye"
    panel.run()
    assert panel.wait() is None and "Did you mean" in panel.job.status.value
    panel.formula.value = "0 + type"
    assert panel.job.status.value == ""
    with pytest.raises(mtssm.MtssmError, match="prepared data"):
        FitPanel(raw)


def test_cancel_stops_the_fit_and_another_can_follow(data):
    panel = FitPanel(data)
    panel.options["draws"].value = 200_000
    panel.job.bar.observe(lambda _: panel.job.cancel_button.click(), "value")
    panel.run()
    assert panel.wait() is None and "Cancelled" in panel.job.status.value
    panel.job.bar.unobserve_all()
    panel.options["draws"].value = 100
    assert fitted(panel)["posterior"].sizes["draw"] == 100


def test_a_result_belongs_to_the_settings_and_data_that_made_it(monkeypatch):
    bench = Workbench()
    bench.load.open_sample("demo")
    bench.load.steps.value, form = 11, bench.fitting
    form.options["draws"].value = 100
    first = fitted(form)
    form.covariates.boxes["bigram"].value = True
    assert bench.fit is bench.explore.chart is None and "Fitted" not in html(form)
    second = fitted(form)

    bench.explore.view.value = "Comparison of fits"
    bench.explore.run()
    bench.explore.job.wait()
    assert len(bench.explore.table) == 2
    pd.testing.assert_frame_equal(execute(bench.code)["table"], bench.explore.table)
    form.covariates.boxes["bigram"].value = False
    assert bench.fit is bench.explore.fit is first is not second

    changed = threading.Event()
    monkeypatch.setattr(mtssm, "fit", lambda *_, **__: changed.wait() and first)
    form.run()
    keep_only(bench.load.rules[0], "correct", 1)
    changed.set()
    assert form.wait() is None and bench.explore.chart is None and not form.history


@pytest.fixture(scope="module")
def explorers(explorer, data, raw):
    timed = mtssm.prepare(raw, keep=raw["correct"] == 1, every=40)
    fits = {
        "path": mtssm.fit(data, "deviation ~ type * group + bigram", seed=1),
        "ms": mtssm.fit(timed, "x ~ type + bigram", seed=1),
        "measure": mtssm.fit(mtssm.with_measure(data, raw, "MAD"), "MAD ~ type + bigram", seed=1),
    }
    return {"side": explorer} | {kind: ExplorePanel(fit, raw) for kind, fit in fits.items()}


@pytest.mark.parametrize("kind", ["side", "path", "ms", "measure"])
def test_each_view_shows_what_its_code_makes(explorers, raw, kind):
    panel, lacking = explorers[kind], []
    for name in [name for _, name in panel.view.options if not views.VIEWS[name].button]:
        panel.view.value = name
        assert 'class="error"' not in panel.status.value, (name, panel.status.value)
        if panel.chart is None and panel.table is None:
            lacking.append(name)
            continue
        again = execute(panel.code, fit=panel.fit, raw=raw)
        if panel.chart is not None:
            assert again["chart"].to_dict(validate=False) == panel.chart.to_dict(validate=False)
            assert len(mtssm.plot.numbers(panel.chart)) > 0, name
        if panel.table is not None:
            pd.testing.assert_frame_equal(again["table"], panel.table)
    assert len(lacking) == (6 if kind == "measure" else 0), lacking  # It has no courses.


def test_questions_about_an_interaction_can_be_clicked(explorers):
    panel = explorers["path"]
    fit, named = panel.fit, panel.controls.named
    panel.view.value, named["by"].value, named["adjust"].value = "Contrasts", "group", "holm"
    assert panel.table.equals(mtssm.contrasts(fit, "type", by="group", adjust="holm"))
    named["crossed"].value = True
    assert panel.table.equals(mtssm.contrasts(fit, ["type", "group"], adjust="holm"))
    named["by"].value, named["weights"].value = "", "-1 0 1"
    assert panel.table["mean"].item() == pytest.approx(mtssm.contrasts(fit).loc["NW - HF", "mean"])
    named["weights"].value = "1 -1"
    assert "one number for each" in panel.status.value
    named["weights"].value, panel.view.value = "", "Time course of an effect"
    named["varying"].value = ("type", "group")
    assert 'mtssm.time_course(fit, ["type", "group"])' in panel.code and panel.chart is not None


def test_the_side_models_coefficient_is_not_the_answer_between_subjects(data):
    panel = ExplorePanel(mtssm.fit(data, "0 + group", draws=100, seed=1, progress=False))
    assert panel.table is None and "compare_profiles" in panel.code
    assert "fit the path model" in panel.status.value


def test_a_journal_figure_comes_with_its_caption_and_links(explorers, raw):
    panel = explorers["path"]
    panel.view.value, panel.style.label = "Means", "journal column, greyscale"
    assert "Caption: Means by type" in panel.caption.value
    paths = [panel.save(kind) for kind in ("svg", "txt", "numbers", "measures")]
    assert 'width="241pt"' in paths[0].read_text("utf-8")
    assert paths[1].read_text("utf-8").strip() == mtssm.plot.caption(panel.chart)
    assert len(pd.read_csv(paths[3])) == (raw["correct"] == 1).sum()
    contents = [path.read_bytes() for path in paths]
    for path in paths:
        path.unlink()
    execute(panel.code, fit=panel.fit, raw=raw)
    assert [paths[k].read_bytes() for k in (0, 2, 3)] == [contents[k] for k in (0, 2, 3)]
    sent, links = [], panel.saver.links
    links.send = lambda message, pieces: sent.append((message["name"], b"".join(pieces)))
    for index in (0, 1, 99, -1):
        links.receive({"event": "fetch", "index": index})
    assert sent == [("means.svg", contents[0])] and "Save it again" in panel.saver.status.value
    panel.style.index = 0


@pytest.mark.parametrize(
    ("view", "control", "value"),
    [
        ("Contrasts", "bigram", 1.0),
        ("Contrasts", "reference", "NW"),
        ("Attraction over time", "bigram", -1.0),
        ("Attraction over time", "shade", False),
        ("Attraction in a window", "window", (10, 20)),
        ("Probability curves", "bigram", 1.0),
        ("Clusters of subjects", "clusters", 3),
        ("One subject", "subject", 4),
        ("Time course of an effect", "scale", "probability"),
        ("Checks against the data", "check", ""),
        ("Classic measures", "measure", "AUC"),
    ],
)
def test_a_control_changes_the_chart_and_changes_it_back(explorer, view, control, value):
    explorer.view.value = view
    widget = (explorer.controls.named | explorer.controls.held)[control]
    usual, before = widget.value, explorer.chart.to_dict(validate=False)
    widget.value = value
    assert explorer.chart.to_dict(validate=False) != before
    widget.value = usual
    assert explorer.chart.to_dict(validate=False) == before


def test_every_measure_on_offer_exists(explorer, raw):
    assert set(explorer.controls.named["measure"].options) <= set(mtssm.measures(raw))


def test_views_say_what_they_lack(data):
    panel = ExplorePanel(mtssm.fit(data, "1 + bigram", draws=100, seed=1, progress=False))
    for _, name in panel.view.options:
        if "Checks" not in name and name != views.MULTIVERSE:
            panel.view.value, view = name, views.VIEWS[name]
            lacks = bool(set(view.needs.split()) - {"covariate", "group", "profiles", "paths"})
            assert (panel.chart is None and panel.table is None) == lacks
            assert 'class="error"' not in panel.status.value
            assert not lacks or escape(views.LACKING[view.needs.split()[0]]) in panel.status.value


def test_power_runs_on_request_and_belongs_to_its_sizes(explorer, fit):
    explorer.view.value = "Power of a future study"
    sizes, explorer.controls.named["runs"].value = explorer.controls.named["subjects"], 3
    sizes.value = "6, many"
    assert "whole numbers" in explorer.status.value
    sizes.value, effect = "6, 8", explorer.controls.named["effect"]
    effect.value = "large"
    assert "one number" in explorer.status.value
    effect.value = "0.5"
    assert explorer.chart is None

    def cancel_at_once(change):  # A click after the start could come too late.
        if "Starting" in change["new"]:
            explorer.job.cancel_button.click()

    explorer.job.status.observe(cancel_at_once, "value")
    explorer.job.start_button.click()
    explorer.job.wait()
    explorer.job.status.unobserve(cancel_at_once, "value")
    assert explorer.table is None and "Cancelled" in explorer.job.status.value
    explorer.job.start_button.click()
    explorer.job.wait()
    assert set(explorer.table["subjects"]) == {6, 8} and explorer.table.attrs["effect"] == 0.5
    pd.testing.assert_frame_equal(execute(explorer.code, fit=fit)["table"], explorer.table)
    sizes.value = "7"
    assert explorer.chart is explorer.table is None


def test_saving_never_replaces_a_file(explorer, fit, raw):
    explorer.view.value = "Coefficients"
    Path("coefficients.svg").write_text("mine")
    starts = {
        "svg": b"<svg",
        "png": b"\x89PNG",
        "pdf": b"%PDF",
        "csv": "term,".encode("utf-8-sig"),
        "nc": b"\x89HDF",
    }
    for kind, start in starts.items():
        assert explorer.save(kind).read_bytes().startswith(start)
    assert Path("coefficients.svg").read_text() == "mine"
    picture = Path("coefficients-2.svg").read_bytes()
    Path("coefficients-2.svg").unlink()
    execute(explorer.save("py").read_text(encoding="utf-8"), fit=fit)
    assert Path("coefficients-2.svg").read_bytes() == picture
    assert "0 + type * bigram" in explorer.save("html").read_text(encoding="utf-8")
    explorer.saver.name.value = "no folder/figure"
    assert explorer.save("svg") is None and "there is no folder" in explorer.saver.status.value
    explorer.saver.name.value = ""


def test_panels_leave_the_warning_settings_alone():
    before = warnings.showwarning, list(warnings.filters)
    LoadPanel().read("nowhere")
    assert (warnings.showwarning, warnings.filters) == before


def test_an_unexpected_error_in_the_background_is_shown():
    job = Job("Go", lambda: None)
    job.start(mtssm.workflow.scripting.name("absent"), {}, print)
    job.wait()
    assert "KeyError" in job.status.value and not job.start_button.disabled


def test_the_playground_keeps_its_noise():
    from mtssm.side_model.simulation import one_subject

    usual = one_subject(1.0, 0.4, 40)
    wider, shifted, tight = (
        one_subject(1, 0.8, 40),
        one_subject(3, 0.4, 40),
        one_subject(1, 0.4, 400),
    )
    np.testing.assert_allclose(wider["logit"].diff("step"), 2 * usual["logit"].diff("step"))
    np.testing.assert_allclose((shifted["logit"] - usual["logit"]).mean("step"), [0, 2])
    sides = [found["degrees"] > 90 for found in (usual, shifted, tight)]
    assert (sides[1] >= sides[0]).all() and sides[1].sum() > sides[0].sum()
    assert (sides[2] == sides[0]).all()
    assert (tight["degrees"] % 90).std() < (usual["degrees"] % 90).std() / 2

    panel = Playground()
    panel.kappa.value = 100
    panel.another()
    assert "kappa=100.0, seed=2" in panel.code
    assert execute(panel.code)["chart"].to_dict() == panel.figure.chart.to_dict()


def test_a_saved_table_keeps_a_label_that_looks_like_a_formula_as_text(data):
    kind = data["type"].where(data["type"] != "NW", "=NW").assign_attrs(levels=["HF"])
    fit = mtssm.fit(data.assign(kind=kind), "kind", seed=1, progress=False)
    panel = mtssm.widgets.ExplorePanel(fit)
    assert "\n'=NW - HF," in panel.save("csv").read_text("utf-8-sig")
    assert 'mtssm.export(table.rename(columns={"sd": "SE"}), "contrasts.csv")' in panel.code
