"""Fits of the path model, as users make and question them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mtssm
from mtssm import MtssmError, MtssmWarning
from tests import helpers, real

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def raw():
    return mtssm.datasets.demo(subjects=14, stimuli=18)


@pytest.fixture(scope="module")
def data(raw):
    return mtssm.prepare(raw, keep=raw["correct"] == 1, steps=31)


@pytest.fixture(scope="module")
def fit(data):
    return mtssm.fit(data, "deviation ~ type * group", seed=1)


def said(fit, text):
    return any(text in warning for warning in fit.attrs["warnings"])


def test_the_overall_effect_is_the_mean_of_the_course_and_the_fit_of_trial_means(data, fit):
    table = mtssm.contrasts(fit, "type")
    np.testing.assert_allclose(mtssm.time_course(fit, "type")["mean"].mean("step"), table["mean"])
    means = data.assign(bend=((data["y"] - data["x"]) / 2).mean("step"))
    again = mtssm.contrasts(mtssm.fit(means, "bend ~ type * group"), "type")
    np.testing.assert_allclose(again, table, rtol=1e-6)
    assert fit.attrs["lme4"].endswith("(1 + type | subject) + (1 + group | stimulus)")
    assert fit.attrs["lme4"] in mtssm.methods(fit)


def test_the_draws_follow_the_tables(fit):
    draws, table = fit["posterior"]["coef"], mtssm.summary(fit)
    assert draws.dims == ("chain", "draw", "term") and draws.shape == (4, 1000, 6)
    limits = draws.quantile([0.025, 0.5, 0.975], ["chain", "draw"]).values.T
    gaps = (limits - table[["lower", "mean", "upper"]].values) / table[["sd"]].values
    assert np.abs(gaps).max() < 0.25


@pytest.mark.parametrize(
    "terms", ["0 + type:group", "group * C(type, contr.sum)", "C(type, contr.helmert) * C(group)"]
)
def test_no_answer_depends_on_the_coding_or_the_order_of_levels(data, fit, terms):
    turned = data.assign(type=data["type"].assign_attrs(levels=["NW", "HF", "LF"]))
    other = mtssm.fit(turned, f"deviation ~ {terms}")
    for ask in (mtssm.contrasts, mtssm.individual_effects):
        ours, theirs = (ask(one, "type", reference="HF").reset_index() for one in (fit, other))
        ours, theirs = (
            t.sort_values("contrast", kind="stable")[["mean", "sd"]] for t in (ours, theirs)
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    assert sorted(mtssm.effects(other)["p"]) == pytest.approx(sorted(mtssm.effects(fit)["p"]), 1e-3)
    bands = [
        mtssm.time_course(one, "type", reference="HF").sel(contrast="NW - HF")
        for one in (fit, other)
    ]
    np.testing.assert_allclose(bands[0]["upper"], bands[1]["upper"], atol=1e-5)


@pytest.mark.parametrize("factor", [1e-8, 1e9])
def test_no_answer_depends_on_the_unit_of_the_outcome(factor):
    table = helpers.trials()
    usual = mtssm.contrasts(mtssm.fit(table, "score ~ type"))
    scaled = mtssm.contrasts(
        mtssm.fit(table.assign(score=(table["score"] + 50) * factor), "score ~ type")
    )
    np.testing.assert_allclose(scaled[["mean", "sd"]] / factor, usual[["mean", "sd"]], rtol=1e-6)


def test_a_prior_combines_with_the_data_as_two_normals_do():
    table = helpers.trials()
    flat = mtssm.summary(mtssm.fit(table, "score ~ type")).loc["type[T.B]"]
    fit = mtssm.fit(table, "score ~ type", priors={"type[T.B]": (2, flat["sd"])})
    row = mtssm.summary(fit).loc["type[T.B]"]
    assert row["mean"] == pytest.approx((flat["mean"] + 2) / 2)
    assert row["sd"] == pytest.approx(flat["sd"] / np.sqrt(2))
    assert "normal ones on type[T.B] (mean 2" in mtssm.methods(fit)


def test_speeds_are_those_of_a_known_motion():
    t = np.arange(0, 501.0, 10)
    frame = pd.concat(
        pd.DataFrame({"subject": s, "trial": k, "t": t * k, "x": -t * 3, "y": t * 2})
        for s in (1, 2)
        for k in (1, 2)
    )
    raw = mtssm.read(frame)
    data = mtssm.prepare(raw, rest="keep")
    np.testing.assert_allclose(mtssm.curves(data, "x_speed", False)["mean"], 1.5)
    np.testing.assert_allclose(mtssm.curves(data, "speed", False)["mean"], 1.5 * np.sqrt(2))
    timed = mtssm.curves(mtssm.prepare(raw, every=20), "x_speed", False)["mean"][0]
    assert timed[[5, 40]].values == pytest.approx([1.5, 0.5])


@pytest.mark.parametrize("outcome", ["x", "y", "angle", "speed", "x_speed", "rt", "log(rt)"])
def test_each_outcome_can_be_fitted(data, outcome):
    fit = mtssm.fit(data, f"{outcome} ~ type")
    assert np.isfinite(mtssm.contrasts(fit).values).all()
    assert ("courses" in fit) == ("rt" not in outcome)


def test_a_log_is_a_column_of_logs_and_accuracy_is_a_share(raw):
    table = mtssm.measures(raw)
    logs = mtssm.fit(table.assign(logs=np.log(table["RT"])), "logs ~ type")
    assert mtssm.contrasts(mtssm.fit(table, "log(RT) ~ type")).equals(mtssm.contrasts(logs))
    for correct in (table["correct"], table["correct"] == 1):
        fit = helpers.fit(table.assign(correct=correct), "correct ~ type")
        np.testing.assert_allclose(
            mtssm.means(fit)["mean"], table.groupby("type")["correct"].mean()
        )
        assert "share of trials with correct = 1" in mtssm.findings(fit)[0]


def test_stimuli_that_are_no_sample_in_both_models(data):
    cells = data.assign(stimulus=data["type"])
    assert said(helpers.fit(cells, "deviation ~ type"), 'stimuli="fixed"')
    assert said(helpers.fit(cells, "0 + type"), 'stimuli="fixed"')
    for formula in ("deviation ~ type", "0 + type"):
        fixed = mtssm.fit(data, formula, stimuli="fixed", seed=1, progress=False)
        unknown = helpers.fit(data.drop_vars("stimulus"), formula)
        assert fixed.attrs["clusters"] == ["subject"]
        assert mtssm.contrasts(fixed).equals(mtssm.contrasts(unknown))


def test_a_variance_of_zero_is_no_failure_and_keeps_an_uncertainty():
    table = helpers.trials(slope_sd=0, stimulus_sd=0, repeats=3)
    table["score"] -= table.groupby(["subject", "type"])["score"].transform("mean")
    fit = mtssm.fit(table, "score ~ type")
    assert mtssm.contrasts(fit)["df"].item() < len(table) - 2
    assert (mtssm.individual_effects(fit, "type")["sd"] > 0).all()
    assert mtssm.individual_effects(fit, "type").attrs["reliability"]["B - A"] < 0.1


def test_awkward_studies_give_a_sound_result_with_a_warning(data):
    usual = mtssm.contrasts(helpers.fit(data.drop_vars("stimulus"), "deviation ~ type"))
    unique = data.assign(stimulus=data["subject"] * 100 + data["trial"])
    fit = helpers.fit(unique, "deviation ~ type")
    assert said(fit, "stimulus of its own") and mtssm.contrasts(fit).equals(usual)

    alone = helpers.fit(data.sel(subject=[2]), "deviation ~ type")
    assert said(alone, "single subject") and np.isfinite(mtssm.time_course(alone)["upper"]).all()

    wild = data.copy(deep=True)
    wild["x"][2, 4] *= 60
    assert said(helpers.fit(wild, "deviation ~ type"), "furthest: subject 3, trial 5")

    many = helpers.fit(data, "deviation ~ 0 + stimulus")
    assert "(1 | subject) + (1 | subject:stimulus)" in many.attrs["lme4"]
    assert (mtssm.means(many)["sd"] > 0).all()


def test_a_missing_outcome_leaves_its_trial_out_aloud():
    table = helpers.trials()
    with pytest.warns(MtssmWarning, match="missing or infinite in 1 trial.*subject 1, trial 3"):
        fit = mtssm.fit(table.assign(score=table["score"].mask(table.index == 2)), "score ~ type")
    assert mtssm.contrasts(fit).equals(mtssm.contrasts(mtssm.fit(table.drop(2), "score ~ type")))


def test_level_responses_have_no_deviation(raw):
    frame = mtssm.to_frame(raw)
    last = frame.groupby(["subject", "trial"])["y"].transform("last")
    frame["y"] = (frame["y"] - 960) * (frame["y"] - last) / 900
    with pytest.warns(MtssmWarning, match="level with the start"):
        level = mtssm.prepare(mtssm.read(frame))
    with pytest.raises(MtssmError, match=r"deviation means nothing.*x ~"):
        mtssm.fit(level, "deviation ~ type")
    assert mtssm.contrasts(mtssm.fit(level, "x ~ type")).loc["NW - HF", "upper"] < 0


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("correct ~ type", {}, "is 1 in every trial.*errors.*must stay in"),
        ("MAD ~ type", {}, r"mtssm.measures\(raw"),
        ("deviaton ~ type", {}, "Did you mean 'deviation'"),
        ("type ~ group", {}, "must hold numbers"),
        ("log(x) ~ type", {}, "cannot be computed in .* subject"),
        ("sin(rt) ~ type", {}, "no transform"),
        ("bigram ~ type", {}, "explain all of 'bigram'"),
        ("rt ~ rt", {}, "explain all of 'rt'"),
        ("deviation ~", {}, "needs one ~"),
        ("deviation ~ type + (1 | subject)", {}, "follow from the design"),
        ("deviation ~ type", {"time_varying": "type"}, "only for the side model"),
        ("deviation ~ type", {"stimuli": "none"}, "'sample', 'fixed'"),
    ],
)
def test_what_cannot_be_fitted_is_explained(data, formula, options, message):
    with pytest.raises(MtssmError, match=message):
        mtssm.fit(data, formula, **options)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda t: t, "0 + type", "table of trials has none"),
        (lambda t: t, "deviation ~ type", "Fit the prepared data"),
        (lambda t: t.drop(columns="subject"), "score ~ type", "one called 'subject'"),
        (lambda t: t, "age ~ group", "one row a subject"),
        (
            lambda t: t[(t["type"] == "A") | (t["group"] == "old")],
            "score ~ type * group",
            r"empty for type = B with group = young.*Write type \+ group",
        ),
    ],
)
def test_tables_that_cannot_be_fitted_are_explained(change, formula, message):
    with pytest.raises(MtssmError, match=message):
        mtssm.fit(change(helpers.trials()), formula)


@pytest.mark.parametrize(
    "call",
    [
        *(mtssm.attraction, mtssm.window_attraction, mtssm.probability_curves, mtssm.paths),
        *(
            mtssm.population_profile,
            mtssm.plot.trace,
            mtssm.plot.autocorrelation,
            mtssm.plot.states,
        ),
        lambda fit: mtssm.compare([fit, fit]),
    ],
)
def test_what_only_the_side_model_has_names_what_to_use(fit, call):
    with pytest.raises(MtssmError, match=r"(side model|no chains).*mtssm\.\w+"):
        call(fit)


def test_one_number_a_trial_has_no_course_and_the_side_model_no_individuals(demo_fit):
    fit = mtssm.fit(helpers.trials(), "score ~ type * group")
    for call in (mtssm.time_course, mtssm.profiles, mtssm.cluster_profiles, mtssm.onsets):
        with pytest.raises(MtssmError, match="one number a trial"):
            call(fit)
    with pytest.raises(MtssmError, match=r"path model.*deviation ~ type \* bigram"):
        mtssm.individual_effects(demo_fit, "type")
    with pytest.raises(MtssmError, match="Each subject has one value of 'group'"):
        mtssm.individual_effects(fit, "group")


def test_individual_effects_are_shrunk_cover_the_truth_and_know_their_reliability():
    table = helpers.trials(300, 12, slope_sd=0.6)
    found = mtssm.individual_effects(mtssm.fit(table, "score ~ type", stimuli="fixed"), "type")
    plain = table.pivot_table("score", "subject", "type").diff(axis=1)["B"]
    shift = table.groupby("type")["item_level"].mean().diff()["B"]
    truth = table.groupby("subject")["own_effect"].first() + shift
    np.testing.assert_allclose(found["unshrunk"], plain)
    assert (found["mean"] - truth).std() < 0.85 * (plain - truth).std()
    assert 0.92 < truth.between(found["lower"], found["upper"]).mean() < 0.99
    lower, upper = found.attrs["reliability_interval"]["B - A"]
    assert lower < np.corrcoef(plain, truth)[0, 1] ** 2 < upper < lower + 0.25


def test_a_stimulus_has_its_own_level_and_a_subject_the_effect_of_their_group():
    table = helpers.trials(60, 12, stimulus_sd=1, slope_sd=0.1)
    table["score"] += 3 * ((table["group"] == "old") & (table["type"] == "B"))
    fit = mtssm.fit(table, "score ~ type * group")
    own = mtssm.individual_effects(fit, of="stimulus")["mean"]
    np.testing.assert_allclose(own, table.groupby("stimulus")["score"].mean(), atol=0.1)
    gaps = mtssm.individual_effects(fit, "type")["mean"].to_numpy()
    assert gaps[::2].min() > gaps[1::2].max() + 2


def test_reliability_agrees_with_split_halves_on_flanker(real_data):
    stated, halves = real.reliabilities(runs=50)
    assert stated == pytest.approx(halves, abs=0.02)


def test_profiles_find_planted_shapes_though_their_means_are_equal():
    table, rng = helpers.trials(20, 12), np.random.default_rng(0)
    wave = np.sin(np.linspace(0, 2 * np.pi, 21))
    sign = np.where(table["group"] == "old", 1, -1)[:, None]
    values = sign * wave + 0.3 * rng.normal(size=(len(table), 21)).cumsum(1)
    draws = mtssm.StateDraws(mtssm.fit(helpers.with_curves(table, values), "x ~ type + group"))
    profiles = mtssm.profiles(draws)
    assert np.abs(profiles["mean"].values - sign[::12] * wave).mean() < 0.2
    assert mtssm.cluster_profiles(draws)["cluster"].values.tolist() in ([1, 2] * 10, [2, 1] * 10)
    assert mtssm.compare_profiles(draws, "group")["p"] < 0.001


def test_checks_pass_on_the_models_own_data_and_fail_on_others(fit):
    table = helpers.trials(30, 24, seed=1)
    verdicts = mtssm.check_summary(mtssm.check(mtssm.fit(table, "score ~ type")))["verdict"]
    assert set(verdicts) == {"passes"}
    table["score"] += np.where(table.index % 5 == 0, 2, 0)
    missed = mtssm.check(mtssm.fit(table.assign(late=table.index % 5 == 0), "score ~ type"), "late")
    assert mtssm.check_summary(missed).loc["Means", "verdict"] == "fails"
    shape = mtssm.check_summary(mtssm.check(fit)).loc["Distribution"]
    assert shape["verdict"] == "expected" and "mixture" in shape["finding"]
    (one,) = mtssm.replicates(fit, 1)
    assert (one.isnull() == fit["observed_data"]["x"].isnull()).all()


def test_power_follows_the_t_test_and_false_positives_are_rare():
    table = helpers.trials(200, 8, effect=0.6, stimulus_sd=0)
    gaps = table.pivot_table("score", "subject", "type").diff(axis=1)["B"]
    fit = mtssm.fit(table, "score ~ type", stimuli="fixed")
    found = mtssm.power(fit, subjects=12, runs=150, progress=False).iloc[0]

    expected = stats.nct.sf(stats.t.isf(0.025, 11), 11, gaps.mean() / gaps.std() * np.sqrt(12))
    assert found["lower"] - 0.05 < expected < found["upper"] + 0.05
    assert mtssm.power(fit, subjects=12, shuffle=True, runs=60, progress=False)["power"][0] < 0.12
    rates = mtssm.false_positives(fit, "exchange", subjects=20, runs=150, progress=False)
    assert list(rates.index) == ["overall"] and 0.01 <= rates["rate"].item() < 0.1


def test_false_positives_of_the_band_on_real_paths(typicality):
    found = mtssm.false_positives(typicality, outcome="deviation", runs=100, progress=False)
    assert list(found.index) == ["overall", "any step"] and (found["rate"] <= 0.1).all()


@pytest.mark.parametrize("name", ["path_fit_v1.nc", "measure_fit_v1.nc"])
def test_saved_path_fits_open_whole_and_answer_as_a_fresh_fit(name, tmp_path):
    old = mtssm.load(SAVED / name)
    fresh = helpers.fit(old["observed_data"].to_dataset(), old.attrs["formula"], intervals="model")
    assert mtssm.describe_intervals(old).startswith("model-based")
    np.testing.assert_allclose(mtssm.effects(old)["p"], mtssm.effects(fresh)["p"], rtol=1e-3)
    if "courses" in old:
        np.testing.assert_allclose(
            mtssm.time_course(old)["upper"], mtssm.time_course(fresh)["upper"], atol=1e-4
        )
    assert mtssm.load(mtssm.save(fresh, tmp_path / "again.nc")).identical(fresh)
    assert "Findings" in mtssm.report(old, tmp_path / "report.html").read_text("utf-8")
