"""Where a variable comes from, its unit and its role; and what a rule does to the counts."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mtssm
from mtssm import MtssmError, MtssmWarning
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo()


@pytest.fixture(scope="module")
def right(raw):
    return raw["correct"] == 1


@pytest.fixture(scope="module")
def data(raw, right):
    return mtssm.prepare(raw, keep={"wrong": right}, steps=11)


def counts(fit):
    """Read the analysed, the excluded and the practice trials off the methods."""
    patterns = r"analysed ([\d,]+)", r"excluded ([\d,]+)", r"([\d,]+) in all"
    found = (re.search(pattern, mtssm.methods(fit)) for pattern in patterns)
    return [int(match[1].replace(",", "")) if match else 0 for match in found]


def error_rate(raw, keep=None):
    return mtssm.descriptives(raw, "type", keep=keep).loc["error_rate", "M"].mean()


@pytest.mark.parametrize(("name", "formula"), [("AD", "MAD ~ {}"), ("RT", "{} ~ group")])
def test_a_users_column_named_like_a_measure_is_never_taken_for_it(raw, name, formula):
    score = np.random.default_rng(0).normal(size=(24, 48 if name == "RT" else 1)) + np.zeros(48)
    mine = raw.assign({name: (("subject", "trial"), score)})
    table, data = mtssm.measures(mine), mtssm.prepare(mine, steps=5)
    with pytest.raises(MtssmError, match=f"source_{name} for yours, or mtssm_{name}"):
        mtssm.fit(table, formula.format(name))

    def t(source, spelled):
        source = mtssm.with_measure(source, mine, formula.format(spelled))
        return mtssm.effects(mtssm.fit(source, formula.format(spelled)))["F"].item()

    assert t(data, name) == pytest.approx(t(table, f"source_{name}"), rel=1e-4)
    assert t(data, f"mtssm_{name}") == pytest.approx(t(table, f"mtssm_{name}"), rel=1e-4)
    assert t(table, f"mtssm_{name}") == pytest.approx(t(mtssm.measures(raw), name), rel=1e-4)


def test_the_users_column_is_not_swapped_for_a_measure_elsewhere(raw, data):
    mine = raw.assign(AD=("subject", np.arange(24) % 2))
    fewer = mtssm.measures(mine)[["subject", "stimulus", "MAD", "AD"]]
    with pytest.warns(MtssmWarning, match="'AD' is mtssm's measure here"):
        mtssm.fit(fewer, "MAD ~ AD")
    assert list(mtssm.descriptives(mine, "AD").loc["MAD", "trials"]) == [576, 576]
    fit = helpers.fit(data.assign(AD=mine["AD"]), "deviation ~ type")
    ours = mtssm.two_step(mine, fit, "type", measure="mtssm_AD")
    assert ours["t"].equals(mtssm.two_step(raw, fit, "type", measure="AD")["t"])


def test_a_multiverse_tells_the_users_column_from_the_measure(raw):
    mine = raw.assign(AD=("subject", np.random.default_rng(0).normal(size=24)))
    options = {"rules": {}, "preparations": {}, "progress": False}
    fit = mtssm.fit(mtssm.with_measure(mtssm.prepare(mine, steps=5), mine, "MAD"), "MAD ~ AD")
    for source in (fit, "AD"):
        many = mtssm.multiverse(mine, source, "AD", **options).set_index("outcome")
        assert many.loc["MAD", "mean"] == pytest.approx(mtssm.trends(fit)["mean"].item(), rel=1e-4)
        assert "AD" not in many.index and abs(many.loc["mtssm_AD", "z"]) < 3


def test_a_unit_holds_only_for_the_values_that_were_measured(raw, data):
    table, timed = mtssm.measures(raw), mtssm.with_measure(data, raw, "RT")
    means = table.groupby(["subject", "type"], observed=True, as_index=False)[["RT"]].mean()
    changed = [timed.assign(RT=np.log(timed["RT"])), table.assign(RT=table["RT"] / 1000)]
    for source in (timed, table, table[table["subject"] < 12], means):
        assert " ms, " in mtssm.findings(mtssm.fit(source, "RT ~ type"))[1]
    for source in changed:
        assert " ms" not in str(mtssm.findings(mtssm.fit(source, "RT ~ type")))
    root = mtssm.fit(table.assign(MAD=np.sqrt(table["MAD"].abs() + 0.5)), "MAD ~ type")
    assert "screen units" not in str(mtssm.findings(root))


def test_scaling_measures_again_what_was_there_unscaled(raw, data):
    both = mtssm.with_measure(data, raw, "MAD + AUC")
    found, expected = (mtssm.with_measure(d, raw, "MAD + AUC", scale=True) for d in (both, data))
    xr.testing.assert_equal(found, expected)
    assert mtssm.with_measure(both, raw, "MAD", scale=True)["AUC"].equals(expected["AUC"])
    assert "reaches" in mtssm.findings(mtssm.fit(found, "MAD ~ type"))[1]


def test_scaling_undoes_no_edit(raw, data):
    both = mtssm.with_measure(data, raw, "MAD + AUC")
    edited = both.assign(MAD=both["MAD"].where(both["MAD"] < 300), AUC=both["AUC"].clip(max=1e5))
    with pytest.warns(MtssmWarning, match="changed the values of 'AUC'"):
        found = mtssm.with_measure(edited, raw, "AD", scale=True)
    assert found["AUC"].equals(edited["AUC"]) and found["MAD"].max() < 1
    assert found["MAD"].count() == edited["MAD"].count()


@pytest.mark.parametrize("name", ["error", "Incorrect", "slip"])
def test_a_column_of_errors_gives_what_one_of_right_answers_does(raw, name):
    other = raw.drop_vars("correct").assign({name: 1 - raw["correct"]})
    if name == "slip":
        with pytest.warns(MtssmWarning, match="If 1 marks an error"):
            mtssm.min_accuracy(other, 0.97, name)
        other = mtssm.set_roles(other, error=name)
    assert error_rate(other) == pytest.approx(31 / 1152)
    for variable in (None, name):
        assert mtssm.min_accuracy(other, 0.97, variable).equals(mtssm.min_accuracy(raw, 0.97))
    found, expected = mtssm.prepare(other, towards=name), mtssm.prepare(raw, towards="correct")
    assert found["x"].equals(expected["x"])
    assert f"Accuracy: {name}, where 1 is an error" in mtssm.overview(found).sections["Roles"]


def test_another_code_of_accuracy_is_named(raw):
    odd = raw.assign(correct=raw["correct"].where((raw["subject"] > 1) | (raw["trial"] > 1), -1))
    with pytest.warns(MtssmWarning, match="'-1' in 1 trial"):
        assert error_rate(odd) == pytest.approx(31 / 1152, abs=1e-3)
    with pytest.warns(MtssmWarning, match="no error rate, since 'correct' has"):
        mtssm.descriptives(raw.assign(correct=2 * raw["correct"] - 1), "type")
    assert "error_rate" not in mtssm.descriptives(mtssm.set_roles(raw, correct=False), "type").index


def test_a_column_with_one_value_gives_no_silent_error_rate(raw, right):
    bare = raw.drop_vars("correct")
    for flags in (xr.where(right, np.nan, 1), 0 * raw["correct"]):
        with pytest.warns(MtssmWarning, match="no error rate, since 'error'"):
            assert "error_rate" not in mtssm.descriptives(bare.assign(error=flags), "type").index
    with pytest.warns(MtssmWarning, match="31 blank"):
        mtssm.descriptives(bare.assign(correct=raw["correct"].where(right)), "type")


def test_prepared_data_lend_their_roles_and_their_selection(raw, right, data):
    odd = raw.rename(correct="error")
    assert error_rate(odd, mtssm.set_roles(mtssm.prepare(odd, steps=5), correct="error")) < 0.03
    for rule in (raw["rt"] < 1200, raw["subject"] > 5):
        for fewer in (data.where(rule), data.where(rule, drop=True)):
            assert error_rate(raw, fewer) == error_rate(raw, {"wrong": right, "rule": rule})
    assert error_rate(raw, data.where(right)) == pytest.approx(31 / 1152)


@pytest.mark.parametrize("formula", ["type + {}", "within_z(rt) ~ type + {}"])
def test_a_split_between_subjects_meets_the_guards(data, formula):
    aged, split = data.assign(age=("subject", np.linspace(20, 70, 24))), "C(age > 50)"
    fit = helpers.fit(aged, formula.format(split))
    said = mtssm.findings(fit)[-1]
    assert "profiles depend on" in said or "was not tested" in said
    side = "~" not in formula
    with pytest.warns(MtssmWarning, match="say little") if side else pytest.raises(MtssmError):
        mtssm.contrasts(fit, split)


def test_a_rule_that_hides_the_answer_in_it_leaves_the_error_rate(raw, right):
    keep = {"errors": right, "slow": raw["rt"].where(right) < 1300}
    assert error_rate(raw, keep) == pytest.approx(31 / 1152)
    keep["slow"] = raw["rt"] < 1300
    assert error_rate(raw, mtssm.prepare(raw, keep=keep, steps=5)) == error_rate(raw, keep)


@pytest.mark.parametrize("make", [mtssm.prepare, mtssm.measures])
def test_a_rules_name_alone_hides_no_exclusion(raw, right, make):
    def found(source, keep):
        return counts(mtssm.fit(make(source, keep=keep), "rt ~ type"))

    assert found(raw, {"instructions": raw["trial"] > 3}) == [1080, 72, 0]
    fast = raw["rt"] < 1300
    assert found(raw, {"training": fast}) == [fast.sum(), (~fast).sum(), 0]
    assert found(raw.assign(error=1 - raw["correct"]), {"training": right}) == [1121, 31, 0]
    main = raw["trial"] > 12
    expected = [(main & right).sum(), (main & ~right).sum(), 288]
    assert found(raw, {"wrong": right, "practice": main}) == expected
    marked = mtssm.set_roles(raw.assign(early=~main), practice="early")
    assert found(marked, right & main) == expected
    assert found(mtssm.set_roles(raw, practice=False), {"practice": main}) == [864, 288, 0]


def test_the_counts_add_up_after_any_selection(data):
    slow = data["rt"] < 1200
    emptied = data.assign({name: data[name].where(slow) for name in ("x", "y", "angle")})
    for changed in (emptied, data.where(slow), data.isel(subject=slice(4, None))):
        analysed, excluded, _ = counts(helpers.fit(changed, "deviation ~ type"))
        assert analysed == changed["angle"].notnull().any("step").sum() == 1152 - excluded
    assert len(mtssm.exclusions(emptied)) == 1152 - (slow & (data["correct"] == 1)).sum()


def test_practice_that_is_removed_later_is_still_practice(raw, right):
    main = raw["trial"] > 8
    data = mtssm.prepare(raw, keep={"wrong": right, "practice": main}, steps=5)
    for fewer in (data.sel(trial=slice(9, None)), data.where(main), data.where(raw["rt"] < 1200)):
        analysed, excluded, practice = counts(fit := mtssm.fit(fewer, "rt ~ type"))
        assert (analysed + excluded, practice) == (960, 192)
        assert "practice: 0" not in mtssm.methods(fit)


def test_joined_studies_and_merged_tables_keep_their_counts(raw, right, data):
    twice = helpers.fit(xr.concat([data, data], "subject", data_vars="all"), "deviation ~ type")
    assert counts(twice) == [2242, 62, 0] and "occur twice" in str(mtssm.findings(twice))
    assert "[These data were joined from parts" in mtssm.methods(twice)
    table, people = mtssm.measures(raw, keep=right), pd.DataFrame({"subject": range(25), "age": 20})
    for merged in (table.merge(people), pd.merge(table, people).query("age > 0")):
        assert counts(mtssm.fit(merged, "MAD ~ type")) == [1121, 31, 0]


def test_data_that_lost_their_shape_are_refused_with_the_cause(raw, data):
    with pytest.raises(MtssmError, match=r"data\.sel\(step="):
        helpers.fit(data.where(data.step < 5, drop=True))
    timed = mtssm.prepare(raw, every=100, until=1000).assign_coords(subject=raw["subject"] + 100)
    other = mtssm.prepare(raw, every=50, until=500)
    for parts in ([data, timed], [timed, data], [timed, other]):
        for ask in (mtssm.curves, lambda joined: helpers.fit(joined, "deviation ~ type")):
            with pytest.raises(MtssmError, match="different clocks"):
                ask(
                    xr.concat(
                        parts, "subject", data_vars="all", coords="different", compat="equals"
                    )
                )


def test_a_fit_does_not_change_with_its_data(data):
    data = data.copy(deep=True)
    fit = helpers.fit(data, "deviation ~ type")
    before = mtssm.curves(fit)
    data["x"].values[:] = 0
    assert mtssm.curves(fit).identical(before)


def crossover(seed=0):
    """Orders of 22 and 8, with an effect of period and none of the drug."""
    rng, (subject, period, _) = np.random.default_rng(seed), np.indices((30, 2, 20)).reshape(3, -1)
    drug = np.where((subject < 22) == period, "drug", "placebo")
    y = 0.8 * period + rng.normal(size=30)[subject] + rng.normal(size=len(subject))
    return pd.DataFrame({"subject": subject, "period": period.astype(str), "drug": drug, "y": y})


def test_a_size_is_of_the_contrast_beside_it():
    lacking = helpers.trials(effect=0, slope_sd=0, repeats=3).query("type == 'A' or size == 'big'")
    lacking = lacking.assign(y=lacking["score"] + 2 * (lacking["size"] == "small"))
    for table, formula in (crossover(), "y ~ drug + period"), (lacking, "y ~ type + size"):
        fit = mtssm.fit(table, formula, stimuli="fixed")
        with pytest.warns(MtssmWarning, match="adjusted for the other terms"):
            d = mtssm.effect_sizes(fit).iloc[0]
        row, sentence = mtssm.contrasts(fit).iloc[0], mtssm.findings(fit)[0]
        means = [
            float(m.replace("\N{MINUS SIGN}", "-")) for m in re.findall(r"M = (\S+),", sentence)
        ]
        assert means[0] - means[1] == pytest.approx(row["mean"], abs=0.02)
        assert d["d"] * d["subjects"] ** 0.5 == pytest.approx(row["t"], abs=0.6)
        assert "adjusted for the other terms" in sentence
    assert "adjusted" not in mtssm.findings(mtssm.fit(helpers.trials(), "score ~ type * size"))[0]


def test_fixed_stimuli_that_differ_much_leave_the_reliability():
    table = helpers.trials(80, 40, slope_sd=0.41, stimulus_sd=2)  # 0.17 / (0.17 + 0.1) = 0.63
    fixed, sample = (
        mtssm.individual_effects(mtssm.fit(table, "score ~ type", stimuli=stimuli), "type")
        for stimuli in ("fixed", "sample")
    )
    assert fixed.attrs["reliability"]["B - A"] == pytest.approx(0.63, abs=0.15)
    assert fixed.attrs["reliability"] == pytest.approx(sample.attrs["reliability"], abs=0.03)
    np.testing.assert_allclose(fixed["mean"], sample["mean"], atol=0.05)
    lists = table.assign(
        stimulus=table["stimulus"].astype(str) + (table["subject"] // 4).astype(str)
    )
    with pytest.warns(MtssmWarning, match="Fewer than 5 subjects share"):
        mtssm.individual_effects(mtssm.fit(lists, "score ~ type", stimuli="fixed"), "type")
    own = mtssm.individual_effects(mtssm.fit(crossover(), "y ~ drug + period"), "drug")
    assert "cannot tell this effect from the other terms" in own.attrs["notes"][0]


@pytest.mark.parametrize("few", [0, 2])
def test_few_errors_against_many_are_found_with_a_sensible_size(few):
    rng, (subject, trial) = np.random.default_rng(1), np.indices((30, 80)).reshape(2, -1)
    table = pd.DataFrame({"subject": subject, "a": np.where(trial % 2, "hard", "easy"), "error": 0})
    for level, count in (("easy", few), ("hard", 48)):
        table.loc[rng.choice(table.index[table["a"] == level], count, replace=False), "error"] = 1
    fit = mtssm.fit(table, "error ~ a", family="binomial")
    row, firth = mtssm.contrasts(fit).iloc[0], 48.5 / 1152.5 * (1200.5 - few) / (few + 0.5)
    assert row["p"] < 0.01 and row["mean"] == pytest.approx(np.log(firth), abs=0.3)
    assert f"rare ({few} with a = easy)" in str(mtssm.findings(fit))
    assert "Firth" in mtssm.methods(fit)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("small", "events"), [(2, 3), (4, 3), (10, 2)])
def test_no_event_in_a_small_cell_is_no_evidence(family, small, events):
    subject, trial = np.indices((30, 200)).reshape(2, -1)
    table = pd.DataFrame({"subject": subject, "a": np.where(trial < small, "catch", "usual")})
    table["y"] = 1 * ((trial == 50) & (subject < events))
    row = mtssm.contrasts(mtssm.fit(table, "y ~ a", family=family)).iloc[0]
    assert row["p"] > 0.5 and row["mean"] > -0.05


def test_a_standard_error_is_headed_so_wherever_the_table_goes(demo_fit, tmp_path):
    table = mtssm.contrasts(demo_fit)
    for shown in (table.head(2), table.round(1), table[["mean", "sd"]], table.sort_values("sd")):
        assert "SE" in repr(shown).split() and "<th>SE</th>" in shown._repr_html_()
        assert "SE" in pd.read_csv(mtssm.export(shown, tmp_path / "table.csv")) and "sd" in shown
    assert "sd" in pd.read_csv(mtssm.export(pd.DataFrame(table.to_dict()), tmp_path / "mine.csv"))
    assert "SE" not in repr(mtssm.means(demo_fit).round(2))


def test_a_stale_row_is_no_answer():
    table = mtssm.to_frame(mtssm.datasets.demo(subjects=3, stimuli=21))
    table = table.groupby(["subject", "trial"])[["x", "y", "t"]].agg(list).reset_index()
    table = table[table["trial"] <= 19].assign(correct=lambda t: (t["trial"] > 4) * 1, type="a")
    stale = table[table["trial"] == 19].assign(trial=20)  # 15 of 19 is under 80%; 16 of 20 is not.
    raw = mtssm.read(pd.concat([table, stale]).sort_values(["subject", "trial"]))
    by_subject = mtssm.exclusions(mtssm.prepare(raw), "subject")
    rate = mtssm.descriptives(raw, "type").loc["error_rate"].iloc[0]
    assert raw["exclusion"].astype(str).str.contains("stale").sum() == 3
    assert not mtssm.min_accuracy(raw, 0.8).any() and mtssm.min_accuracy(raw, 0.78).all()
    assert np.allclose([*by_subject["errors"], rate["M"]], 4 / 19) and rate["trials"] == 57


def test_the_name_of_a_rule_makes_no_row_stale():
    raw = mtssm.datasets.demo(subjects=4, stimuli=24)
    data = mtssm.prepare(raw, keep={"wrong answers or stale rows": raw["correct"] == 1})
    errors = 1 - raw["correct"].mean("trial")
    assert errors.any() and np.allclose(mtssm.exclusions(data, "subject")["errors"], errors)
    assert "not counted" not in mtssm.methods(mtssm.fit(data, "x ~ type"))
