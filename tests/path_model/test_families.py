"""Logistic and Poisson fits, against glmer, plain GLMs, quadrature and planted effects."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import mtssm
from mtssm import MtssmError, MtssmWarning, cli
from mtssm.fits.fitted import Fitted
from mtssm.path_model.families import FAMILIES, Laplace
from mtssm.widgets import Workbench
from tests import generated, helpers, real
from tests.helpers import fit
from tests.path_model.test_mixed import model_of

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")


def outcomes(seed=0, subjects=30, count=40):
    """B has 0.8 more log-odds of an error, and 0.4 more log flips."""
    table, rng = helpers.trials(subjects, count, seed), np.random.default_rng(seed)
    eta = table["own_level"] + table["item_level"] + 0.8 * (table["type"] == "B") - 1.5
    flips = rng.poisson(np.exp(eta / 2 + 1))
    return table.assign(error=rng.binomial(1, special.expit(eta)), flips=flips)


@pytest.fixture(scope="module")
def logistic():
    return fit(outcomes(), "error ~ type * group + freq", family="binomial")


def test_every_contrast_agrees_with_glmer(real_data):
    table = real.beside_glmer(intervals="model")
    assert len(table) == 9 and table["gap"].abs().max() < 0.2
    assert table[["error", "width"]].stack().between(0.9, 1.3).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_is_that_of_the_loss(family):
    model, rng = model_of(0), np.random.default_rng(0)
    loss = Laplace(model.products, 1.0 * rng.integers(2, size=len(model.values)), FAMILIES[family])
    point = loss.start + rng.normal(0, 0.1, len(loss.start))
    steps = 1e-2 * np.eye(len(point))
    slopes = [(loss(point + step)[0] - loss(point - step)[0]) / 2e-2 for step in steps]
    np.testing.assert_allclose(loss(point)[1], slopes, atol=0.02)


def test_a_random_intercept_agrees_with_quadrature():
    table = outcomes(1, 40, 30)
    events = table.groupby("subject").agg(
        k=("error", "sum"), old=("group", lambda g: g.iloc[0] == "old")
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def loss(point):
        eta = (point[0] + point[1] * ~events["old"].to_numpy())[:, None] + point[2] * nodes
        each = events["k"].to_numpy()[:, None] * eta - 30 * np.logaddexp(0, eta)
        return -special.logsumexp(each, 1, weights).sum()

    best = optimize.minimize(loss, [0, 0, 1])
    found = fit(table, "error ~ group", family="binomial", stimuli="fixed", intervals="model")
    row = mtssm.contrasts(found, "group").iloc[0]
    slope = partial(optimize.approx_fprime, f=loss, epsilon=1e-5)
    covariance = np.linalg.inv(optimize.approx_fprime(best.x, slope, 1e-3))
    expected = [best.x[1], covariance[1, 1] ** 0.5]
    assert row[["mean", "sd"]].tolist() == pytest.approx(expected, abs=0.02)


def test_one_row_a_subject_is_the_textbook_odds_ratio():
    chose = np.r_[np.arange(50) < 10, np.arange(50) < 30]
    table = pd.DataFrame({"subject": range(100), "a": np.repeat(["p", "q"], 50), "chose": chose})
    found = fit(table, "chose ~ a", family="binomial", intervals="model")
    row = mtssm.contrasts(found, "a").iloc[0]
    error = np.sqrt(1 / 10 + 1 / 40 + 1 / 30 + 1 / 20)
    assert row[["odds_ratio", "sd"]].tolist() == pytest.approx([6, error], rel=0.02)
    assert mtssm.means(found)["mean"].tolist() == pytest.approx([0.2, 0.6], abs=0.003)


@pytest.mark.parametrize(("base", "effect"), [(3000, 2), (800, 0.7), (20, 5)])
def test_large_counts_give_the_difference_of_the_subjects_logs(base, effect):
    table, rng = helpers.trials(20, 20), np.random.default_rng(0)
    table["n"] = rng.poisson(
        base * np.exp(effect * (table["group"] == "young") + table["own_level"])
    )
    logs = np.log(table.groupby(["group", "subject"])["n"].mean()).groupby("group")
    found = fit(table, "n ~ group", family="poisson", stimuli="fixed")
    row = mtssm.contrasts(found, "group").iloc[0]
    assert row["mean"] == pytest.approx(np.diff(logs.mean()).item(), abs=0.02)
    assert row["sd"] == pytest.approx(np.hypot(*logs.sem()), rel=0.1)


def test_planted_effects_come_as_ratios_probabilities_and_counts(logistic):
    row = mtssm.contrasts(logistic, "type").iloc[0]
    assert row["lower"] < 0.8 < row["upper"] and row["odds_ratio"] == np.exp(row["mean"])
    means = mtssm.means(logistic, "type")
    assert np.diff(special.logit(means["mean"])).item() == pytest.approx(row["mean"])
    assert 0 < means["lower"].min() < means["upper"].max() < 1
    sentence = mtssm.findings(logistic)[0]
    assert "probability of error = 1 was higher for type = B" in sentence
    assert f"odds ratio {row['odds_ratio']:.2f}" in sentence and "p < .001" in sentence
    assert "logistic mixed model" in mtssm.methods(logistic)
    counts = fit(outcomes(), "flips ~ type", family="poisson")
    row = mtssm.contrasts(counts, "type").iloc[0]
    assert row["rate_ratio_lower"] < np.exp(0.4) < row["rate_ratio_upper"]
    plain = outcomes().groupby("type")["flips"].mean()
    np.testing.assert_allclose(mtssm.means(counts)["mean"], plain, rtol=0.12)


def test_checks_charts_and_the_report_work(logistic, tmp_path):
    assert set(mtssm.check_summary(mtssm.check(logistic))["verdict"]) == {"passes"}
    assert set(np.unique(next(mtssm.replicates(logistic, 1)))) == {0, 1}
    for chart in (mtssm.plot.means(logistic), mtssm.plot.trends(logistic)):
        assert mtssm.plot.numbers(chart)[["mean", "value"]].stack().dropna().between(0, 1).all()
    page = mtssm.report(logistic, tmp_path / "report.html").read_text("utf-8")
    assert "Odds ratio" in page and "family=&#39;binomial&#39;" in page


def test_overdispersed_counts_fail_the_check_and_widen_the_interval():
    table, rng = outcomes(), np.random.default_rng(0)
    table["flips"] = rng.poisson(rng.gamma(0.7, 5, len(table)))
    robust, model = (
        fit(table, "flips ~ type", family="poisson", intervals=i) for i in ("robust", "model")
    )
    for fitted, verdict in ((robust, "expected"), (model, "fails")):
        assert mtssm.check_summary(mtssm.check(fitted)).loc["Dispersion", "verdict"] == verdict
    assert any("times as much as the model assumes" in text for text in model.attrs["warnings"])


def test_a_saved_fit_opens_whole_and_answers_as_a_fresh_one(tmp_path):
    old = mtssm.load(Path(__file__).parents[1] / "saved" / "logistic_fit_v1.nc")
    fresh = fit(old["observed_data"].to_dataset(), old.attrs["formula"], family="binomial")
    np.testing.assert_allclose(mtssm.means(old), mtssm.means(fresh), rtol=0.02)
    assert mtssm.load(mtssm.save(fresh, tmp_path / "fit.nc")).identical(fresh)


def test_what_cannot_be_fitted_or_asked_says_why(logistic, demo):
    table = outcomes()
    rare = table.index % 41 == 0
    for data, formula, family, message in [
        (table.assign(error=table["freq"] > 0), "error ~ freq", "binomial", "no finite estimate"),
        (table.assign(error=table["subject"] < 9), "error ~ group", "binomial", "no finite"),
        (
            table.assign(k=rare * table["age"], error=table["error"] * ~rare),
            "error ~ k",
            "binomial",
            "no finite",
        ),
        (table, "flips ~ type", "binomial", "of 0 and 1"),
        (table, "score ~ type", "poisson", "whole numbers"),
        (demo, "deviation ~ type", "poisson", "a value at every step"),
        (demo, "correct ~ type", "binomial", "errors were excluded"),
        (demo, "type", "binomial", "needs an outcome"),
        (table, "error ~ type", "logit", "family must be one of"),
    ]:
        with pytest.raises(MtssmError, match=message):
            fit(data, formula, family=family)
    for ask in (mtssm.individual_effects, mtssm.power, mtssm.time_course, mtssm.profiles):
        with pytest.raises(MtssmError):
            ask(logistic)
    with pytest.warns(MtssmWarning, match='family="binomial"'):
        assert mtssm.fit(table, "error ~ type", stimuli="fixed").attrs["family"] == "gaussian"


def test_one_subject_with_nearly_all_errors_is_pointed_out(real_data):
    table = real.for_glmer("flanker", "all")
    found = fit(table, "error ~ congruity", family="binomial", stimuli="fixed")
    assert "has 400 of the 427 events" in str(mtssm.findings(found))
    assert 0.2 < mtssm.contrasts(found, "congruity")["sd"].item() < 5


@pytest.mark.parametrize("seed", generated.seeds(3))
def test_generated_studies_keep_their_tests_under_new_names_and_order(seed):
    study = generated.study(seed, model="table", formula="cue + load + {}", levels=2)
    chance = special.expit(study.table["score"])
    table = study.table.assign(score=np.random.default_rng(seed).binomial(1, chance))
    other = table.assign(cue=table["cue"].str[::-1], score=1 - table["score"]).iloc[::-1]
    first, second = (fit(data, study.formula, family="binomial") for data in (table, other))
    np.testing.assert_allclose(mtssm.effects(first)["F"], mtssm.effects(second)["F"], 0.05, 0.02)
    planted = study.means["cue"]["red"] - study.means["cue"]["blue"]
    assert mtssm.contrasts(first, "cue").loc["red - blue", "mean"] * planted > 0


def test_the_workbench_chooses_the_family_and_the_command_line_takes_it(
    capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    bench = Workbench()
    bench.load.open_sample("demo")
    for formula, family in (("correct ~ type", "binomial"), ("xpos_flips ~ type", "poisson")):
        bench.fitting.formula.value = formula
        bench.fitting.run()
        assert bench.fitting.wait().attrs["family"] == family
        assert f'family="{family}"' in bench.code and bench.explore.chart is not None
    assert not Fitted.of(bench.fit).can("individuals")
    assert cli.main(["fit", "--formula", "xpos_flips ~ type", "--family", "poisson"]) == 0
    assert "rate ratio" in capsys.readouterr().out
