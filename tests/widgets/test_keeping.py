"""The workbench neither loses nor mixes up work."""

import json
import re
import shutil
from html import unescape
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm.errors import Message, Remedy
from mtssm.widgets import Workbench
from mtssm.widgets.preparation import ACCURACY, Paths
from mtssm.widgets.resuming import state
from mtssm.workflow.data_checks import plainly
from tests.widgets.test_panels import execute, fitted, html, keep_only

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def table():
    return mtssm.to_frame(mtssm.datasets.demo(subjects=8, stimuli=12))


@pytest.fixture(autouse=True)
def _beside_a_study(tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Paths, "draw", lambda self: None)  # It takes most of a click's time.
    table.to_csv("all.csv", index=False)
    pd.DataFrame({"pp": range(1, 9), "age": range(20, 28)}).to_csv("people.csv", index=False)


@pytest.fixture
def bench():
    bench = Workbench()
    bench.load.read("all.csv")
    bench.load.steps.value = 11
    return bench


def analysed(bench):
    return bench.data["angle"].notnull().any("step").to_numpy().tolist()


def pick_out(load, subject, trial):
    load.paths.pick(subject, trial)
    load.paths.exclude()


def text_of(path):
    return re.sub(r"clip\d+", "clip", path.read_text("utf-8"))  # Vega numbers them as it goes.


def resumed(name="workbench.json"):
    bench = Workbench()
    bench.resume(name)
    return bench


def test_rules_follow_new_names_an_order_and_a_merge(bench):
    load, step = bench.load, bench.load.recodings[0]
    keep_only(rule := load.rules[0], "type", "HF", "NW")
    load.add_rule()
    keep_only(load.rules[1], "correct", 1)
    before = analysed(bench)
    step.variable.value = "type"
    rows = step._rows.children
    step.labels["LF"].value, step.labels["NW"].value = "rare", "LF"
    assert step._rows.children == rows  # Or what is being typed in them would be lost.
    step.move_up("NW")
    assert rule.ticks.value == ["HF", "LF"] and analysed(bench) == before
    step.labels["HF"].value = "LF"
    load.add_recoding()
    load.recodings[1].variable.value = "correct"
    load.recodings[1].labels["1"].value = "right"
    assert rule.ticks.value == ["LF"] and analysed(bench) == before
    xr.testing.assert_identical(execute(load.code)["data"], bench.data)


def test_a_merge_of_a_kept_and_a_dropped_level_blocks_until_it_is_settled(bench):
    load, step = bench.load, bench.load.recodings[0]
    keep_only(rule := load.rules[0], "type", "HF", "NW")
    before, step.variable.value = analysed(bench), "type"
    step.labels["LF"].value = "HF"
    load.steps.value = 21
    assert bench.data is bench.fitting.data is None and "merges" in load.outcome.value
    step.labels["LF"].value = ""
    assert analysed(bench) == before
    step.labels["LF"].value = "HF"
    rule.confirm_button.click()
    assert 'raw["type"].isin(["NW"])' in load.code and not rule.problem


@pytest.mark.parametrize("wrong", ["file", "type"])
def test_choices_outlast_a_wrong_column(bench, wrong):
    load, step = bench.load, bench.load.recodings[0]
    step.variable.value = "type"
    step.labels["HF"].value = "frequent"
    keep_only(load.rules[0], "subject", 1, 2, 3, 4, 5)
    pick_out(load, 2, 3)
    code, load.columns["subject"].value = load.code, wrong
    assert bench.data is None and "Not ready" in load.overview.value
    load.columns["subject"].value = ""
    assert load.code == code and "picked out" in code


def test_a_rule_that_cannot_apply_stays_until_it_is_removed_even_overnight(bench):
    step = bench.load.recodings[0]
    step.variable.value, step.into.value = "type", "kind"
    keep_only(bench.load.rules[0], "kind", "HF", "NW")
    step.into.value = "sort"
    for each in (bench, resumed()):
        assert each.data is None and "no 'kind'" in unescape(html(each.load.rules[0]))
    each.load.recodings[0].into.value = "kind"
    assert 'raw["kind"].isin(["HF", "NW"])' in each.code
    bench.load.rules[0].remove_button.click()
    assert bench.data is not None


def test_picked_trials_block_when_other_columns_name_the_trials(bench, table):
    table.assign(back=13 - table["trial"]).to_csv("all.csv", index=False)
    bench.load.read("all.csv")
    pick_out(bench.load, 2, 3)
    bench.load.columns["trial"].value = "back"
    assert bench.data is None and "picked out 1 trial" in bench.load.outcome.value
    bench.load.paths.restore_button.click()
    assert bench.data is not None


def choose_everything(bench):
    load, form, step = bench.load, bench.fitting, bench.load.recodings[0]
    load.columns["stimulus"].value = "stimulus"
    load.attach("people.csv")
    step.variable.value, step.into.value = "type", "kind"
    step.move_up("LF")
    step.labels["NW"].value = "nonword"
    keep_only(load.rules[0], "kind", "LF", "nonword")
    load.add_rule()
    load.rules[1].variable.value, load.rules[1].sd.value = "rt", "2"
    load.add_rule()
    load.rules[2].variable.value, load.rules[2].share.value = ACCURACY, "60"
    pick_out(load, 2, 3)
    load.timing.clock.value, load.timing.every.value = "ms", 50
    form.model.value, form.outcome.value = "path", "x"
    form.factors.value, form.covariates.value = ["kind"], ["age"]
    form.interactions.value, form.options["seed"].value = [("kind", "age")], 7


def test_a_new_workbench_resumes_every_choice(bench):
    choose_everything(bench)
    written, later = Path("workbench.json").read_text(), Workbench()
    assert later.earlier.label.startswith("all.csv (workbench.json, ")
    later.load.open_sample("demo")
    later.resume(later.earlier.value)
    assert later.fitting.code == bench.fitting.code and "are back" in html(later)
    assert Path("workbench.json").read_text() == written
    later.fitting.options["seed"].value = 8
    assert "seed=8" in resumed().fitting.code


def test_the_first_format_still_opens():
    bench = resumed(shutil.copy(SAVED / "workbench_v1.json", "."))
    assert "are back" in html(bench)
    assert fitted(bench.fitting).attrs["formula"] == "x ~ kind + scale(age) + kind:scale(age)"
    for part in ('{"LF": "LF", "HF": "HF", "NW": "nonword"}', "kind = HF", "below 60%", "by eye"):
        assert part in bench.code


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:100], "is damaged"),
        (lambda text: "[]", "is damaged"),
        (lambda text: text.replace('"marks"', '"other"'), "is damaged"),
        (lambda text: text.replace('"prior_sd"', '"other"'), "is damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "newer mtssm"),
        (lambda text: text.replace('"format": 1', '"format": 0'), "outdated"),
        (lambda text: text.replace("all.csv", "moved.csv"), "moved.csv is gone"),
        (lambda text: text.replace("people.csv", "moved.csv"), "moved.csv is gone"),
        (lambda text: text.replace('"sample": ""', '"sample": "os.getcwd"'), "must be"),
    ],
)
def test_a_file_that_cannot_be_resumed_says_why_and_stays(change, message):
    text = change((SAVED / "workbench_v1.json").read_text())
    Path("workbench.json").write_text(text)
    bench = resumed()
    assert message in bench.status.value and bench.data is None
    assert [path.read_text() for path in Path().glob("*.json")] == [text]


def test_choices_that_the_files_no_longer_offer_are_named():
    shutil.copy(SAVED / "workbench_v1.json", "workbench.json")
    pd.DataFrame({"subject": range(1, 9), "years": range(8)}).to_csv("people.csv", index=False)
    bench = resumed()
    assert "no longer on offer" in bench.status.value and "pp" in bench.status.value
    assert "no 'age'" in unescape(bench.fitting.results.value)
    bench.fitting.options["seed"].value = 8
    assert json.loads(Path("workbench.json").read_text())["fit"]["options"]["seed"] == 7


@pytest.mark.parametrize(
    ("old", "new"), [('"ms"', "null"), ('"outcome": "x"', '"outcome": null'), ("x ~ kind", "x ~ a")]
)
def test_a_garbled_choice_is_never_said_to_be_back(old, new):
    Path("workbench.json").write_text((SAVED / "workbench_v1.json").read_text().replace(old, new))
    bench = resumed()
    assert "check them" in bench.status.value and "are back" not in html(bench)


def tick_a_model(form):
    form.model.value = "path"
    form.factors.value, form.covariates.value = ["type", "group"], ["bigram"]
    form.interactions.value = [("type", "group")]


def type_a_model(form):
    form.formula.value = "sqrt(RT) ~ type * group + bigram"


def extend_a_model(form):
    form.factors.value = ["type", "group"]
    form.options["time_varying"].value = form.options["slopes"].value = "group"


def by_column(load, gone):
    load.columns["subject"].value = "group" if gone else ""


def by_rule(load, gone):
    load.rules[0].variable.value = "group"
    load.rules[0].ticks.boxes["B"].value = not gone


@pytest.mark.parametrize("choose", [tick_a_model, type_a_model, extend_a_model])
@pytest.mark.parametrize("lose", [by_column, by_rule])
def test_a_chosen_model_blocks_while_a_variable_is_gone_and_comes_back(bench, choose, lose):
    choose(bench.fitting)
    before = state(bench.fitting)
    lose(bench.load, True)
    for each in (bench, resumed()):
        each.fitting.run()
        assert each.fitting.wait() is None and state(each.fitting) == before
        assert bench.data is None or "'group'" in unescape(each.fitting.results.value)
        lose(each.load, False)
        assert state(each.fitting) == before and "error" not in each.fitting.results.value


def test_a_missing_variable_can_be_unticked(bench):
    tick_a_model(form := bench.fitting)
    by_rule(bench.load, True)
    assert form.factors.boxes["group"].description == "group (missing)"
    form.factors.boxes["group"].value = False
    assert fitted(form).attrs["formula"] == "deviation ~ type + scale(bigram)"


def test_an_outcome_stays_when_the_data_lose_it(bench):
    form = bench.fitting
    form.model.value, form.outcome.value = "measure", "correct"
    keep_only(bench.load.rules[0], "correct", 1)
    form.run()
    assert form.wait() is None and "correct" in form.job.status.value
    bench.load.rules[0].remove_button.click()
    assert form.formula.value == "correct ~ type"
    form.formula.value, form.standardise.value = "sqrt(RT) ~ type", False
    assert form.formula.value == "sqrt(RT) ~ type"


def test_only_a_suggested_model_follows_the_data(bench):
    form, towards = bench.fitting, bench.load.timing.towards
    towards.value = "right"
    assert form.formula.value == "x ~ type"
    towards.value = ""
    assert form.formula.value == "0 + type"
    form.factors.boxes["group"].value, towards.value = True, "right"
    assert form.formula.value == "0 + type + group" and "does not suit" in form.results.value


def test_the_model_waits_for_a_rule_that_new_subjects_block(bench):
    tick_a_model(bench.fitting)
    keep_only(bench.load.rules[0], "subject", *range(2, 9))
    mtssm.to_frame(mtssm.datasets.demo(subjects=9, stimuli=12)).to_csv("all.csv", index=False)
    later = resumed()
    assert later.data is None and "no longer on offer" not in later.status.value
    assert "Tick the ones" in later.load.outcome.value
    later.load.rules[0].ticks.boxes[9].value = True
    assert later.data is not None and state(later.fitting) == state(bench.fitting)


@pytest.mark.parametrize(("lost", "blocked"), [(2, True), (3, False)])
def test_a_picked_trial_blocks_if_another_takes_its_number(bench, table, lost, blocked):
    trials = table.groupby(["subject", "trial"])
    wide = trials.agg(type=("type", "first"), xpos=("x", list), ypos=("y", list), t=("t", list))
    wide.droplevel("trial").to_csv("wide.csv")
    bench.load.read("wide.csv")
    pick_out(bench.load, 2, 5)
    wide.drop((lost, 1)).droplevel("trial").to_csv("wide.csv")
    later = resumed("workbench-2.json")
    assert "other data" in later.status.value and "are back" not in html(later)
    later.load.steps.value = 21
    for each in (later, resumed("workbench-3.json")):
        assert (each.data is None) == ("picked out 1 trial" in each.load.outcome.value) == blocked


@pytest.mark.parametrize("same", [True, False])
def test_another_folders_choices_stay_and_say_if_the_data_differ(bench, table, monkeypatch, same):
    theirs = Path("workbench.json").resolve()
    written = theirs.read_text()
    Path("other").mkdir()
    monkeypatch.chdir("other")
    (table if same else table.assign(type=table["group"])).to_csv("all.csv", index=False)
    later = resumed(theirs)
    assert ("are back" in html(later)) == same
    assert same or str(Path("all.csv").resolve()) in later.status.value
    later.load.steps.value = 21
    assert theirs.read_text() == written and "steps=21" in resumed().code


@pytest.mark.parametrize("order", [1, -1])
def test_two_workbenches_never_overwrite_each_other(bench, order):
    first, second = [bench, resumed()][::order]
    keep_only(first.load.rules[0], "correct", 1)
    second.fitting.options["seed"].value = 2
    assert "now go to workbench-2.json" in html(second)
    second.fitting.options["seed"].value = 3
    assert resumed().fitting.code == first.fitting.code
    assert resumed("workbench-2.json").fitting.code == second.fitting.code


def test_another_study_starts_from_the_defaults(bench):
    choose_everything(bench)
    bench.load.timing.until.value, bench.load.timing.scale.value = 400, False
    bench.load.paths.subject.index = bench.explore.style.index = 1
    form, fresh = bench.fitting, Workbench()
    form.options["stimuli"].value, form.options["intervals"].value = "fixed", "model"
    form.options["family"].value = "poisson"
    form.prior_sd.value, form.scaled.value, form.standardise.value = 2, True, False
    written = Path("workbench.json").read_text()
    for each in (bench, fresh):
        each.load.open_sample("demo")
    assert state([bench.load, form]) == state([fresh.load, fresh.fitting])
    assert bench.load.paths.subject.index == bench.explore.style.index == 0
    assert form.options["family"].label == "as suits it"
    assert Path("workbench.json").read_text() == written


def test_a_saved_fit_opens(bench):
    shutil.copy(SAVED / "path_fit_v1.nc", "fit.nc")
    bench.resume(SAVED / "raw_v1.nc")
    assert "not a fit" in bench.status.value and bench.data is not None
    bench.resume("fit.nc")
    assert bench.data is None and bench.tabs.selected_index == 2
    assert execute(bench.code)["table"].equals(bench.explore.table)


def test_another_outcome_keeps_a_typed_formulas_terms(bench):
    form = bench.fitting
    form.formula.value = "type * bigram"
    form.model.value, form.outcome.value = "measure", "AUC"
    assert form.formula.value == "AUC ~ type * bigram"
    form.model.value = "side"
    assert form.formula.value == "type * bigram"
    form.factors.boxes["group"].value = True
    assert form.formula.value == "0 + group"


def test_the_script_repeats_all_that_was_saved_and_another_study_starts_afresh(bench):
    bench.fitting.formula.value, panel = "deviation ~ type", bench.explore
    fitted(bench.fitting)
    panel.browser.receive({"event": "label", "text": "NW"})
    panel.labels.new.value = "Non-word"
    paths = [panel.save(kind) for kind in ("svg", "csv", "numbers")]
    assert "<th>SE</th>" in html(panel) and "<th>sd</th>" not in html(bench)
    panel.view.value, panel.controls.named["alone"].value = "Trajectories", True
    paths.append(panel.save("svg"))
    panel.view.value = "Classic measures"
    paths.append(panel.save("csv"))
    contents = list(map(text_of, paths))
    assert "Non-word" in contents[0] and "Non-word" in contents[3] and "paths=0" in bench.code
    assert ",SE," in contents[1] and ",model_SE," in contents[4] and ",sd" not in "".join(contents)
    for path in paths:
        path.unlink()
    execute(bench.code)
    assert list(map(text_of, paths)) == contents

    bench.load.open_sample("demo")
    fitted(bench.fitting)
    assert panel.saver.links.names == [] and "svg" not in bench.code and "Non-" not in bench.code


@pytest.mark.parametrize(
    "message",
    [
        Message("Simplify it, or", Remedy('fit with intervals="model".', intervals="model")),
        Message("No side is the distractor's.", Remedy("Name it with towards=.", towards=...)),
        Message("It is slow.", Remedy("Fit again with draws=4000", draws=4000), "or more."),
        Message(
            Remedy('Use mtssm.compare_profiles(fit, "a"),', view="Groups of subjects"),
            "or",
            Remedy('fit the path model: mtssm.fit(data, "x ~ C(a)").', formula="x ~ C(a)"),
        ),
        Message("Look at them, and", Remedy("fit again without them using keep=.", keep=...)),
        Message("The name is taken.", Remedy('Name a new variable: into="my_x".', into="my_x")),
        Message("If they are one label,", Remedy("merge them with mtssm.recode.", recode=...)),
    ],
)
def test_messages_give_clicks(message):
    assert "=" not in plainly(message) and "mtssm" not in plainly(message)
