"""A variable keeps its kind, a transform answers as its column, and sentences name both."""

import re

import numpy as np
import pandas as pd
import pytest

import mtssm
from mtssm.study.trials import from_table
from tests import helpers
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
TESTS = ["F", "df1", "df2", "p"]


def same(first, second, columns=TESTS):
    np.testing.assert_allclose(*(t[columns].to_numpy(float) for t in (first, second)), rtol=1e-5)


@pytest.fixture(scope="module")
def table():
    """Unequal groups, a skewed covariate, and an effect of type in the patients alone."""
    found = helpers.trials(20, 30, effect=0, slope_sd=0.1)
    found["patient"] = found["subject"] <= 4
    found["freq"] = np.exp(1.5 * found["freq"])
    found["y"] = found["score"] + found["patient"] * (found["type"] == "B")
    return found.drop(index=7).reset_index(drop=True)


def as_raw(table, **options):
    steps = pd.DataFrame({"t": [0, 10, 20, 30], "px": [0, 1, 6, 10], "py": [0, 4, 7, 10]})
    long = table.assign(trial=table.groupby("subject").cumcount()).merge(steps, how="cross")
    long = long.rename(columns={"y": "value"})
    return long, {"x": "px", "y": "py", "t": "t", **options}


def test_true_and_false_stay_a_factor_on_every_route(table, tmp_path):
    wanted = mtssm.effects(fit(table.assign(patient=table["patient"].map(str)), "y ~ type*patient"))
    assert wanted.loc["type", "mean"] == pytest.approx(0.5, abs=0.25)
    same(mtssm.effects(fit(table, "y ~ type * patient")), wanted)
    long, options = as_raw(table)
    long.to_csv(tmp_path / "study.csv", index=False)
    raw = mtssm.read(tmp_path / "study.csv", **options)
    sheet = table.groupby("subject", as_index=False)["patient"].first()
    routes = {
        "file": raw,
        "frame": mtssm.read(mtssm.to_frame(raw)),
        "sheet": mtssm.attach(raw.drop_vars("patient"), sheet),
        "saved": mtssm.load(mtssm.save(raw, tmp_path / "raw.nc")),
    }
    for name, source in routes.items():
        for data in (mtssm.prepare(source), mtssm.measures(source)):
            found = mtssm.effects(fit(data, "value ~ type * patient"))
            assert found.loc["patient", "contrast"] == "True - False", name
            same(found, wanted)
    assert raw["patient"].dtype == float and raw["patient"].sum() == table["patient"].sum()


def test_selection_keeps_the_kind_and_arithmetic_makes_numbers(table):
    for data in (from_table(table), from_table(table[table["stimulus"] != "s07"])):
        data = data.where(data["subject"] > 1).rename(patient="ill")
        assert list(mtssm.contrasts(fit(data, "y ~ ill"), "ill").index) == ["True - False"]
    data = from_table(table)
    for numbers in (data["patient"] * 1.0, data["patient"] * data["age"]):
        assert len(mtssm.trends(fit(data.assign(z=numbers), "y ~ z"), "z")) == 1


def test_a_missing_cell_among_true_and_false_leaves_a_factor(table, tmp_path):
    long, options = as_raw(table)
    long["patient"] = long["patient"].astype(object).where(long["subject"] != 20)
    long.to_csv(tmp_path / "study.csv", index=False)
    raw = mtssm.read(tmp_path / "study.csv", **options)
    found = fit(mtssm.prepare(raw, keep=raw["patient"].notnull()), "value ~ type * patient")
    same(*(mtssm.contrasts(found, "type", at={"patient": v}) for v in (True, 1)), ["mean"])
    assert found.attrs["factors"] == ["type", "patient"]
    assert set(mtssm.recode(raw, "patient", {1: "p", 0: "c"})["patient"].attrs["levels"]) == {*"pc"}


def test_inherited_levels_make_no_factor_except_in_fits_that_were_made_so(table, tmp_path):
    data = from_table(table.assign(type=pd.Categorical(table["type"]), dose=table["age"] % 3))
    data["z"] = (data["dose"] * (data["type"] != "B")).assign_attrs(data["type"].attrs)
    assert mtssm.effects(fit(data, "y ~ z")).loc["z", "contrast"] == "per unit of z"
    old = fit(data.assign(z=data["z"].assign_attrs(levels=[0, 1, 2])), "y ~ z")
    wanted = mtssm.contrasts(old, "z")
    del old.attrs["factors"]
    old["observed_data"]["z"].attrs["levels"] = ["A", "B"]
    opened = mtssm.load(mtssm.save(old, tmp_path / "old.nc"))
    pd.testing.assert_frame_equal(mtssm.contrasts(opened, "z"), wanted)


def test_a_coded_group_is_taken_at_its_values(table):
    coded = table.assign(g=table["patient"].astype(int))
    with pytest.warns(mtssm.MtssmWarning, match=r"write C\(g\)"):
        found = mtssm.fit(coded, "y ~ type * g")
    simple = mtssm.contrasts(found, "type", by="g")
    assert list(simple.index) == ["B - A, at g = 0", "B - A, at g = 1"] and "C(g)" in repr(simple)
    same(simple, mtssm.contrasts(fit(coded, "y ~ type * C(g)"), "type", by="g"), ["mean", "p"])
    assert mtssm.means(found, "type", at={"g": 1})["subjects"].tolist() == [4, 4]


def test_means_count_the_trials_at_the_levels_that_are_held(table):
    found = mtssm.means(fit(table, "y ~ type * patient"), "type", at={"patient": True})
    assert found["trials"].tolist() == table[table["patient"]].groupby("type").size().tolist()
    assert found["subjects"].tolist() == [4, 4]


@pytest.mark.parametrize(("call", "sign"), [("log(freq)", 1), ("I(1 / sqrt(freq))", -1)])
@pytest.mark.parametrize("left", ["x ~ ", ""])
def test_a_transform_answers_as_its_column(call, sign, left, tmp_path):
    design = helpers.stimuli(24).assign(freq=lambda t: np.exp(1.5 * t["freq"]))
    assert design["freq"].std() > design["freq"].mean()
    design["v"] = np.log(design["freq"]) if sign > 0 else design["freq"] ** -0.5
    data = mtssm.simulate(design, "type + v", [0, 0.5, 0.6], subjects=12, steps=21, seed=1)
    one, other = (
        fit(data, f"{left}type * {term}", **{} if left else {"time_varying": name})
        for term, name in ((call, "freq"), ("v", "v"))
    )
    course = mtssm.time_course(one, "freq")
    assert course["contrast"].item() == "high freq - low freq"
    np.testing.assert_allclose(course["mean"], sign * mtssm.time_course(other, "v")["mean"], 1e-4)
    simple = (mtssm.contrasts(f, "type", by=name) for f, name in ((one, "freq"), (other, "v")))
    same(*simple, ["mean", "p"])
    assert mtssm.findings(one) and mtssm.report(one, tmp_path / "report.html").exists()


def test_a_curve_stands_at_the_mean_of_its_variable(table):
    forms = ["poly(freq, 2)", "(freq + I(freq**2))", "(center(freq) + I(center(freq)**2))"]
    fits = [fit(table, f"y ~ type * {form}", stimuli="fixed") for form in forms]
    at_mean = mtssm.contrasts(fits[0], "type", at={"freq": table["freq"].mean()})
    for found in fits:
        same(mtssm.contrasts(found, "type"), at_mean, ["mean", "sd"])
        same(mtssm.effects(found).loc[["type"]], at_mean, ["mean", "p"])
    for found in fits[1:]:
        same(mtssm.effects(found).iloc[[1]], mtssm.trends(found, "freq"), ["mean", "p"])


def test_a_difference_that_the_formula_rules_out_is_exactly_nothing(table):
    found = fit(table, "y ~ type + patient * (freq + I(freq**2))")
    row = mtssm.trends(found, "freq", by="type").loc["B - A"]
    assert (row["mean"], row["p"]) == (0, 1)


def test_a_curve_of_a_transform_answers_as_the_curve_of_its_column(table):
    table = table.assign(v=np.log(table["freq"]))
    column = fit(table, "y ~ type * poly(v, 2)")
    for form in ("poly(log(freq), 2)", "(log(freq) + I(log(freq)**2))"):
        found = fit(table, f"y ~ type * {form}")
        same(mtssm.effects(found).iloc[:1], mtssm.effects(column).iloc[:1], ["mean", "p"])
        simple = (mtssm.contrasts(f, "type", by=n) for f, n in ((found, "freq"), (column, "v")))
        same(*simple, ["mean", "p"])
        assert "At the mean of log(freq)" in mtssm.findings(found)[0]


def test_a_comparison_that_is_fitted_as_numbers_is_told_of_c(table):
    with pytest.warns(mtssm.MtssmWarning, match=r"write C\(age > 45\)"):
        mtssm.fit(table, "y ~ type * I(age > 45)")


def test_steps_that_begin_after_an_onset_give_none():
    data = mtssm.prepare(mtssm.datasets.free_choice(), every=20, towards="right")
    found = fit(data.sel(step=slice(19, None)), "x ~ taste + health")
    times = mtssm.onsets(found)["mean"]
    assert times.isna().tolist() == [True, False, True] and 400 < times["health"] < 500
    assert "The effect of taste is already under way at 380 ms" in str(mtssm.findings(found))
    gaps = fit(data.isel(step=[20, 21, 40]), "x ~ taste")
    assert "averaged over 3 chosen steps from 400 ms to 800 ms" in mtssm.findings(gaps)[0]


def test_a_natural_spline_is_the_same_model_with_or_without_an_intercept(table):
    first, second = (fit(table, f"y ~ {lead}cr(age, df=3)") for lead in ("", "0 + "))
    same(mtssm.effects(first), mtssm.effects(second))
    assert mtssm.effects(first)["df1"].item() == 2
    assert len(mtssm.findings(fit(table, "y ~ type * cr(age, df=4)"))) >= 3


def test_direction_words_follow_the_variable_itself(table):
    rng = np.random.default_rng(0)
    table = table.assign(
        rt=rng.uniform(400, 1500, len(table)), years=rng.uniform(20, 60, len(table))
    )
    table["u"] = table["score"] + 0.1 * (table["years"] - 25) ** 2
    found = mtssm.findings(fit(table, "u ~ years + I(years**2)"))
    slope = float(re.search(r"was ([\d.]+),", found[0])[1])
    assert found[0].startswith("u rose with years") and "fell" not in str(found)
    assert slope == pytest.approx(0.2 * (table["years"].mean() - 25), abs=0.03)
    table["w"] = table["score"] + table["rt"] / 200
    (sentence,) = mtssm.findings(fit(table, "w ~ I(1000 / rt)"))
    assert "fell with I(1000 / rt), and so rose with rt" in sentence


@pytest.mark.parametrize("levels", [("less", "more"), (False, True)])
def test_factors_with_the_same_levels_are_told_apart(levels):
    raw = mtssm.datasets.free_choice()
    for new, old in (("T", "taste"), ("H", "health")):
        raw[new] = raw[old].dims, np.where(raw[old] > 0, *levels[::-1])
        raw[f"own_{new}"] = raw[old].dims, np.where(raw[old] > 0, f"{new}2", f"{new}1")
    data = mtssm.prepare(raw, every=20, towards="right")
    for sign in "+*":
        shared, apart = (fit(data, f"x ~ {p}T {sign} {p}H") for p in ("", "own_"))
        found, pair = mtssm.onsets(shared), "{1} - {0}".format(*levels)
        np.testing.assert_allclose(found["mean"], mtssm.onsets(apart)["mean"])
        assert list(found.index[:2]) == [f"T ({pair})", f"H ({pair})"]
        assert found["mean"].iloc[1] - found["mean"].iloc[0] > 100
        assert all(re.search(r"\b[TH]\b", sentence) for sentence in mtssm.findings(shared))
    assert "contrasts of T, at each H" in repr(mtssm.contrasts(shared, "T", by="H"))


def test_selected_steps_keep_their_place_in_the_movement(demo):
    whole, part = (fit(d, "deviation ~ type") for d in (demo, demo.sel(step=slice(40, 100))))
    course = mtssm.time_course(part)
    assert course["percent"].values.tolist() == list(range(40, 101))
    ends = [
        mtssm.spans(c).groupby("contrast")["end"].max() for c in (course, mtssm.time_course(whole))
    ]
    np.testing.assert_allclose(ends[0], ends[1][ends[0].index], atol=3)
    assert "averaged from 40% to 100%" in mtssm.findings(part)[0]
    side = fit(demo.sel(step=slice(60, 100)))
    assert mtssm.window_attraction(side).attrs["window"] == (60, 100)
    assert "Dotted" not in mtssm.plot.attraction(side).to_json()


def test_curves_of_state_draws_are_those_of_the_fit(demo):
    found = fit(demo, "speed ~ type")
    assert mtssm.curves(mtssm.StateDraws(found)).identical(mtssm.curves(found))


def test_real_time_findings_give_their_window_and_tell_of_unequal_durations():
    rng, share = np.random.default_rng(0), np.linspace(0, 1, 41)
    trials = helpers.trials(14, 12).assign(trial=lambda t: t.groupby("subject").cumcount())
    trials["bend"] = rng.normal(0.4, 0.05, len(trials))
    trials["lasts"] = rng.normal(1000, 40, len(trials)) * np.where(trials["type"] == "B", 1.15, 1)
    long = trials.merge(pd.DataFrame({"share": share}), how="cross")
    bulge = long["bend"] * np.sin(np.pi * long["share"])
    long = long.assign(
        x=long["share"] - bulge, y=long["share"] + bulge, t=long["share"] * long["lasts"]
    )
    raw = mtssm.read(long.drop(columns="share"))
    found = fit(mtssm.prepare(raw, every=20, until=1400), "deviation ~ type + size")
    slower, other = mtssm.findings(found)[:2]
    assert "(averaged from 0 ms to 1400 ms) was larger" in slower
    assert "duration also depended on type" in slower and "duration" not in other
    assert "changes sign, and its onset is that of the later part" in str(mtssm.findings(found))
    assert "averaged from 0 ms to 1400 ms" in repr(mtssm.contrasts(found, "type"))
    assert "duration" not in str(mtssm.findings(fit(mtssm.prepare(raw), "deviation ~ type")))


def test_a_caution_that_changes_the_meaning_goes_with_the_findings(table):
    wild = table.assign(y=table["y"].where(table.index != 3, 500))
    assert mtssm.findings(fit(wild, "y ~ type"))[-1].startswith("Caution: 1 trial(s) lie more")


def test_the_report_gives_the_individuals_of_a_factor_with_five_levels(table, tmp_path):
    found = fit(table.assign(five=table["stimulus"].str[1:].astype(int) % 5), "y ~ C(five)")
    page = mtssm.report(found, tmp_path / "report.html").read_text("utf-8")
    assert "own effect of five" in page and "No variable of the formula varies" not in page
    assert "Kenward and Roger's approximation." in mtssm.methods(found)
