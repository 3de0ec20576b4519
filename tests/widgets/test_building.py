"""Building a study and choosing a model in the workbench, driven from Python."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm.widgets import LoadPanel, Workbench, parts
from mtssm.widgets.preparation import ACCURACY
from mtssm.workflow.data_checks import plainly
from tests.widgets.test_panels import csv, execute, fitted, keep_only, upload

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def table():
    table = mtssm.to_frame(mtssm.datasets.demo(subjects=10, stimuli=18))
    return table.assign(
        condition=table.pop("type").astype(str) + "_" + table["stimulus"].astype(str)
    )


@pytest.fixture
def bench(table):
    bench = Workbench()
    upload(bench.load, {"all.csv": csv(table)})
    return bench


def test_a_sheet_a_part_of_a_code_and_an_order_reach_the_fit_and_the_code(bench):
    load = bench.load
    assert "condition has 18 codes" in bench.fitting._unlisted.value
    pd.DataFrame({"pp": range(1, 11), "age": range(20, 30)}).to_csv("people.csv", index=False)
    load.attach("people.csv")
    step = load.recodings[0]
    step.variable.value, step.part.value, step.into.value = "condition", "1-2", "kind"
    step.move_up("NW")
    step.labels["HF"].value = step.labels["LF"].value = "word"
    assert load.raw["kind"].attrs["levels"] == ["word", "NW"]
    assert set(list(bench.fitting.factors.boxes)[:3]) == {"kind", "age", "group"}
    form = bench.fitting
    for name, box in form.factors.boxes.items():
        box.value = name == "kind"
    form.covariates.boxes["age"].value, form.model.value = True, "measure"
    form.outcome.value = "log(RT)"
    assert fitted(form).attrs["formula"] == "log(RT) ~ kind + scale(age)"
    again = execute(bench.code)
    xr.testing.assert_identical(again["data"], bench.data)
    assert mtssm.effects(again["fit"]).equals(mtssm.effects(bench.fit))


def test_a_sheet_that_does_not_match_says_so_until_its_key_is_chosen(bench):
    Path("people.csv").write_text(
        "subject,code,age\n" + "".join(f"x{k + 50},{k},3{k}\n" for k in range(1, 11))
    )
    bench.load.attach("nowhere.csv")
    assert "No file" in bench.load.building.value and bench.data is not None
    bench.load.attach("people.csv")
    assert bench.data is None and "Not ready" in bench.load.overview.value
    bench.load.sheets[0].theirs[0].value = "code"
    assert bench.data["age"].max() == 310


def test_rules_are_named_drawn_and_counted(bench, table):
    load = bench.load
    load.rules[0].variable.value, load.rules[0].share.value = ACCURACY, "95"
    load.add_rule()
    keep_only(load.rules[1], "correct", 1)
    load.rules[1].name.value = "wrong answer"
    load.add_rule()
    load.rules[2].variable.value, load.rules[2].sd.value = "MAD", "1.5"
    load.paths.browser.receive({"event": "pick", "subject": "99", "trial": "1"})
    assert load.paths.picked is None
    who, which = bench.data["angle"].isel(step=0).to_series().dropna().index[0]
    load.paths.browser.receive({"event": "pick", "subject": str(who), "trial": str(which)})
    load.paths.exclude_button.click()

    raw = mtssm.read("uploads/study/all.csv")
    good, right = mtssm.min_accuracy(raw, 0.95), raw["correct"] == 1
    usual = mtssm.within_sd(raw, "MAD", 1.5, among=good & right)
    counts = mtssm.exclusions(bench.data, "reason")["trials"].to_dict()
    assert counts == {
        "accuracy below 95%": 18 * (~good).sum(),
        "wrong answer": (good & ~right).sum(),
        "MAD over 1.5 sd from the subject's mean": (good & right & ~usual).sum(),
        "picked out by eye": 1,
    }
    bars = mtssm.plot.numbers(load.rules[2].figure.chart).groupby("level")["trials"].sum()
    assert bars["left out"] == counts["MAD over 1.5 sd from the subject's mean"] > 0
    assert "By subject" in load.excluded.value
    xr.testing.assert_identical(execute(load.code)["data"], bench.data)
    load.paths.restore_button.click()
    assert "picked out" not in load.code


def test_real_time_and_a_free_choice_turn_to_the_path_model():
    bench = Workbench()
    bench.load.open_sample("free_choice")
    timing, form = bench.load.timing, bench.fitting
    timing.clock.value, timing.every.value, timing.towards.value = "ms", 20, "right"
    form.covariates.boxes["taste"].value = form.covariates.boxes["health"].value = True
    assert fitted(form).attrs["formula"].startswith("x ~ ")
    bench.explore.view.value = "Onsets"
    assert bench.explore.table.loc["taste", "mean"] < bench.explore.table.loc["health", "mean"]
    assert 'mtssm.prepare(raw, every=20.0, towards="right")' in bench.code


def test_a_typed_formula_sets_the_choice_of_model(bench):
    form = bench.fitting
    form.options["sigma"].value, form.formula.value = "estimate", "speed ~ group"
    assert (form.model.value, form.outcome.value) == ("path", "speed")
    assert "sigma" not in form.code and fitted(form).attrs["model"] == "path"


@pytest.mark.parametrize(
    ("column", "doubt"), [("group", "only 2 subjects"), ("condition", "sounds like")]
)
def test_a_condition_as_the_subject_is_not_ready(table, column, doubt):
    panel = LoadPanel()
    table = table.assign(
        participant=table["subject"], trial=table["subject"] * 100 + table["trial"]
    )
    upload(panel, {"all.csv": csv(table.drop(columns="subject"))})
    assert "Ready to fit" in panel.overview.value and panel.doubts == []
    panel.columns["subject"].value = column
    assert "Ready to fit" not in panel.overview.value and doubt in panel.outcome.value


def test_a_raw_opensesame_file_gets_short_lists_and_an_honest_verdict(shared):
    bench = Workbench()
    load = bench.load
    load.read(shared / "recordings" / "opensesame_two_screens")
    assert "xpos_get_response_pos" in load.reading.preview.value or "xpos_get_response_pos" in dict(
        load.columns["x"].options
    )
    load.columns["x"].value = "xpos_get_response_pos"
    assert "Ready to fit" not in load.overview.value and load.doubts
    assert f"Left out: {len(mtssm.exclusions(load.data))}." in load.overview.value
    assert len(load.columns["stimulus"].names) > 100
    assert all(len(control.options) <= parts.IN_SIGHT + 4 for control in load.columns.values())
    assert len(bench.fitting.factors.children) <= parts.IN_SIGHT + 2
    load.reading.search.value = "FONT_"
    found = [value for _, value in load.columns["stimulus"].options if value]
    assert found and all("font_" in name and name in load.reading.preview.value for name in found)


def test_advice_is_put_in_the_workbenchs_terms(table):
    (note,) = (note for note in mtssm.read(table).attrs["notes"] if "time_unit=" in note)
    assert plainly(note) == (
        "Times were taken to be in ms. If that is wrong, use “Unit of time” under “Columns”."
    )
    assert plainly("Row 3 has x=1. It was skipped.") == "Row 3 has x=1. It was skipped."
