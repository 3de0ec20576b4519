"""The path model's robust intervals, against dense matrices, Welch's test and simulated nulls."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

import mtssm
from mtssm.fits.fitted import Fitted
from tests import helpers, oracles, real, unequal
from tests.helpers import fit
from tests.path_model.test_mixed import model_of

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("seed", range(3))
def test_shifts_are_those_of_the_dense_formulas(seed):
    model = model_of(seed, "score ~ type + freq")
    point, y, x = model.overall.point, model.values[:, 0], model.matrix
    groupings = [source.grouping[:2] for source in model.sources]
    p = oracles.dense_mixed(y, x, groupings, point.system.sigmas)[3]
    blocks = [
        np.eye(len(y)) + (unit[:, None] == unit) * (columns @ sigma @ columns.T)
        for (unit, columns), sigma in zip(groupings, point.system.sigmas, strict=True)
    ]
    inverse = np.linalg.inv(sum(blocks) - np.eye(len(y)))
    weights, shifts = inverse @ x @ np.linalg.inv(x.T @ inverse @ x), []
    for (unit, _), block in zip(groupings, blocks, strict=True):
        for rows in np.unique(unit)[:, None] == unit:
            marginal = block[np.ix_(rows, rows)] @ weights[rows]
            share, left = weights[rows].T @ marginal, marginal.T @ p[np.ix_(rows, rows)] @ marginal
            values, axes = np.linalg.eigh(share)
            root = (axes * np.sqrt(values.clip(0)))[:, values > 1e-9 * values.max()]
            whiten = np.linalg.pinv(root)
            scale = linalg.fractional_matrix_power(whiten @ left @ whiten.T, -0.5)
            shifts.append(root @ scale @ whiten @ marginal.T @ (p @ y)[rows])
    np.testing.assert_allclose(model.law.sandwich.shifts, shifts, atol=1e-7)


@pytest.mark.parametrize("one_row", [False, True])
def test_two_groups_get_welchs_test_where_it_is_the_wider(one_row):
    table = unequal.groups(np.random.default_rng(0), ratio=3)
    means = table.groupby(["subject", "group"], as_index=False)["y"].mean()
    found = fit(means if one_row else table, "y ~ group")
    row = mtssm.contrasts(found, "group").iloc[0]
    small, large = (part for _, part in means.groupby("group")["y"])
    test = stats.ttest_ind(large, small, equal_var=False)
    assert row[["t", "df", "p"]].tolist() == pytest.approx([test.statistic, test.df, test.pvalue])
    cell = mtssm.means(found).loc["p"]
    assert cell["upper"] == pytest.approx(stats.ttest_1samp(small, 0).confidence_interval().high)
    draws = found["posterior"]["coef"].sel(term="group[T.q]")
    assert float(draws.std()) == pytest.approx(row["sd"], rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_no_robust_result_is_surer_than_the_models(seed):
    table = helpers.trials(10, 12, seed).sample(frac=0.8, random_state=seed)
    table["three"] = np.array(list("abc"))[table["subject"] % 3]
    robust, model = (
        fit(table, "score ~ type * three + freq", intervals=i) for i in ("robust", "model")
    )
    assert (mtssm.effects(robust)["p"] >= mtssm.effects(model)["p"] - 1e-6).all()
    for ask in (
        mtssm.means,
        mtssm.trends,
        lambda found: mtssm.contrasts(found, "type", by="three"),
    ):
        np.testing.assert_allclose(ask(robust)["mean"], ask(model)["mean"])
        assert (ask(robust)["upper"] >= ask(model)["upper"]).all()
    row = mtssm.effects(robust).loc["three"]
    assert stats.f.sf(row["F"], 2, row["df2"]) == pytest.approx(row["p"])


def test_a_small_noisy_group_gives_few_false_findings():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        table = unequal.groups(rng, ratio=5, sizes=(5, 15, 15))
        opened = Fitted.of(fit(table, "y ~ group", chains=1, draws=10))
        found.append([mtssm.effects(f)["p"].item() < 0.05 for f in (opened.model_based(), opened)])
    model, robust = np.mean(found, 0)
    assert model > 0.2 and robust <= 0.1


def test_a_band_is_welchs_test_at_each_step():
    table, rng = unequal.groups(np.random.default_rng(1), ratio=3), np.random.default_rng(0)
    own = rng.normal(size=(48, 8)) * np.where(np.arange(48) < 12, 3, 1)[:, None]
    values = own[table["subject"]] + rng.normal(size=(len(table), 8))
    course = mtssm.time_course(
        fit(helpers.with_curves(table.drop(columns="y"), values), "x ~ group")
    )
    means = values.reshape(48, 10, 8).mean(1)
    test = stats.ttest_ind(means[12:], means[:12], equal_var=False)
    reach = (course["upper"] - course["mean"]).values[0] * test.statistic / course["mean"].values[0]
    levels = stats.t.sf(reach, test.df)
    assert np.ptp(levels) < 1e-6 and 0.025 / 8.5 < levels[0] < 0.025 / 5


def test_simplified_random_effects_are_announced_and_ignore_the_order_of_terms():
    table = unequal.cells(np.random.default_rng(0), 24, (4, 5)).sample(frac=0.7, random_state=0)
    first, second = (fit(table, f"y ~ {terms}", stimuli="fixed") for terms in ("a * b", "b * a"))
    tests = [mtssm.effects(found)[["F", "df2", "p"]].to_numpy(float) for found in (first, second)]
    np.testing.assert_allclose(tests[0], tests[1][[1, 0, 2]], rtol=1e-4)
    assert "were simplified" in first.attrs["warnings"][0] and "simplified" in mtssm.methods(first)


def test_a_prior_is_weighed_against_the_robust_evidence():
    table = unequal.groups(np.random.default_rng(0), ratio=3, effect=-2)
    flat = mtssm.contrasts(fit(table, "y ~ group"), "group").iloc[0]
    found = fit(table, "y ~ group", priors={"group[T.q]": (0, flat["sd"])})
    row = mtssm.contrasts(found, "group").iloc[0]
    assert row["mean"] == pytest.approx(flat["mean"] / 2, rel=0.1)
    assert row["sd"] == pytest.approx(flat["sd"] / np.sqrt(2), rel=0.05)


def test_the_report_says_when_robust_intervals_change_a_verdict(tmp_path):
    table = unequal.groups(np.random.default_rng(0), ratio=4)
    row = mtssm.contrasts(fit(table, "y ~ group", intervals="model"), "group").iloc[0]
    table["y"] += (table["group"] == "q") * (2.3 * row["sd"] - row["mean"])
    found = fit(table, "y ~ group")
    page = mtssm.report(found, tmp_path / "report.html").read_text("utf-8")
    assert "The robust intervals change the verdict on group" in page
    assert "cluster-robust standard errors by subject" in mtssm.methods(found)
    assert "robust" not in mtssm.methods(fit(table, "y ~ group", intervals="model"))


def test_typicalitys_unequal_stimuli_widen_its_interval(real_data):
    study = real.study("typicality")
    row = mtssm.contrasts(study.fit("MAD"), "Condition").iloc[0]
    assert (
        row[["mean", "sd"]].tolist() == pytest.approx([175.6, 50.6], rel=0.01) and row["p"] < 0.05
    )


def test_a_saved_robust_fit_opens_whole_and_answers_as_a_fresh_one():
    old = mtssm.load(SAVED / "robust_fit_v1.nc")
    fresh = fit(old["observed_data"].to_dataset(), old.attrs["formula"])
    assert mtssm.describe_intervals(old).startswith("robust")
    np.testing.assert_allclose(mtssm.effects(old)["p"], mtssm.effects(fresh)["p"], rtol=1e-3)
    np.testing.assert_allclose(*(mtssm.time_course(f)["upper"] for f in (old, fresh)), atol=1e-4)


def test_a_group_of_one_is_pointed_out_by_the_fit_and_by_power():
    table = unequal.groups(np.random.default_rng(0), ratio=3, sizes=(1, 19))
    assert "rests on a single subject" in mtssm.findings(fit(table, "y ~ group"))[-1]
    with pytest.warns(mtssm.MtssmWarning, match="rests on a single subject"):
        mtssm.power(table, "y ~ group", stimuli="fixed", runs=10, progress=False)
