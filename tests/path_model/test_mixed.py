"""The mixed model's kernels against V written out in full, and against classic tests."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import mtssm
from mtssm.path_model import mixed
from mtssm.path_model.specification import Specification
from mtssm.study.trials import from_table
from tests import helpers, oracles, real


def model_of(seed, formula="score ~ type * group + freq", **options):
    table = helpers.trials(8, 8, seed, **options).sample(frac=0.85, random_state=seed)
    return Specification(from_table(table), formula).model


def written_out(model, sigmas):
    groupings = [source.grouping[:2] for source in model.sources]
    return oracles.dense_mixed(model.values[:, 0], model.matrix, groupings, sigmas)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_coefficients_and_information_are_those_of_the_dense_formulas(seed):
    model = model_of(seed)
    point = model.overall.point
    _, coef, covariance, p = written_out(model, point.system.sigmas)
    np.testing.assert_allclose(model.law.coef, coef, atol=1e-8)
    np.testing.assert_allclose(model.law.covariance, covariance, atol=1e-8)
    parts = [
        p @ ((unit[:, None] == unit) * (columns @ element @ columns.T))
        for unit, columns, basis in (source.grouping for source in model.sources)
        for element in basis
    ]
    expected = [[np.trace(a @ b) for a in parts] for b in parts]
    np.testing.assert_allclose(point.information[:-1, :-1], expected, atol=1e-6)
    np.testing.assert_allclose(point.information[-1, :-1], list(map(np.trace, parts)), atol=1e-6)


@pytest.mark.parametrize("spread", [0, 0.8])
def test_scoring_finds_the_mode_that_a_general_optimiser_finds(spread):
    model = model_of(1, "score ~ type", slope_sd=spread, stimulus_sd=spread)
    sizes = [source.grouping.shape[1] for source in model.sources]

    def objective(sigmas):
        values = np.concatenate([np.linalg.eigvalsh(sigma) for sigma in sigmas])
        prior = mixed.OFF_ZERO * np.log(values / (1 + values))
        prior -= mixed.OFF_INFINITY * np.log1p(values)
        return written_out(model, sigmas)[0] - 2 * prior.sum()

    def unpack(vector):
        parts = np.split(vector, [sizes[0] ** 2])
        return [(r := part.reshape(n, n)) @ r.T for part, n in zip(parts, sizes, strict=True)]

    start = np.concatenate([np.eye(n).ravel() for n in sizes])
    best = optimize.minimize(lambda vector: objective(unpack(vector)), start)
    assert objective(model.overall.point.system.sigmas) == pytest.approx(best.fun, abs=1e-4)


def test_the_quick_information_for_large_studies_leads_to_the_same_mode(monkeypatch):
    exact = model_of(2).law
    monkeypatch.setattr(mixed, "_QUICK_WORK", 0)
    np.testing.assert_allclose(model_of(2).law.covariance, exact.covariance, rtol=0.01, atol=1e-5)


@pytest.fixture(scope="module")
def balanced():
    table = helpers.trials(24, 4, 3, slope_sd=1, stimulus_sd=0, repeats=30).drop(columns="stimulus")
    rng = np.random.default_rng(0)
    cell = table.groupby(["subject", "type", "size"]).ngroup()
    table["score"] += rng.normal(0, 0.8, cell.max() + 1)[cell]
    return table, helpers.fit(table, "score ~ type * size")


def test_balanced_effects_are_t_tests_on_the_subjects_cell_means(balanced):
    table, fit = balanced
    cells = table.pivot_table("score", "subject", ["type", "size"]).to_numpy()
    rows = pd.concat(
        [
            mtssm.contrasts(fit, "type"),
            mtssm.contrasts(fit, ["type", "size"]),
            mtssm.contrasts(fit, "type", by="size"),
        ]
    )
    weights = [[-0.5, -0.5, 0.5, 0.5], [1, -1, -1, 1], [-1, 0, 1, 0], [0, -1, 0, 1]]
    for (_, row), weight in zip(rows.iterrows(), weights, strict=True):
        test = stats.ttest_1samp(cells @ weight, 0)
        assert row["mean"] == pytest.approx((cells @ weight).mean())
        assert row[["t", "df"]].tolist() == pytest.approx([test.statistic, 23], rel=0.02)
        assert row["p"] == pytest.approx(test.pvalue, rel=0.1)


def test_a_balanced_joint_test_is_hotellings(balanced):
    table = balanced[0].assign(cell=balanced[0]["type"] + balanced[0]["size"])
    gaps = np.diff(table.pivot_table("score", "subject", "cell").to_numpy())
    square = 24 * gaps.mean(0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(0))
    row = mtssm.effects(helpers.fit(table, "score ~ cell")).loc["cell"]
    assert row[["F", "df1", "df2"]].tolist() == pytest.approx([square * 21 / 69, 3, 21], rel=0.015)


def test_one_row_a_subject_is_students_test_and_the_analysis_of_variance():
    table = helpers.trials(21, 1).drop(columns="stimulus").assign(three=np.resize(list("abc"), 21))
    row = mtssm.effects(helpers.fit(table, "score ~ three", intervals="model")).iloc[0]
    test = stats.f_oneway(*(part for _, part in table.groupby("three")["score"]))
    assert row[["F", "df2", "p"]].tolist() == pytest.approx([test.statistic, 18, test.pvalue])


def test_a_balanced_course_is_the_paired_t_test_at_each_step():
    table, rng = (
        helpers.trials(20, 2, repeats=15).drop(columns="stimulus"),
        np.random.default_rng(0),
    )
    # Subjects' effects differ much early and little late, unlike the trials' noise.
    own = rng.normal(size=(20, 12)) * np.linspace(3, 0.8, 12)
    values = rng.normal(size=(len(table), 12)).cumsum(1) * 0.3
    values += own[table["subject"] - 1] * (table["type"] == "B").to_numpy()[:, None]
    course = mtssm.time_course(helpers.fit(helpers.with_curves(table, values), "x ~ type"))
    gaps = np.diff(values.reshape(20, 15, 2, 12).mean(1), axis=1)[:, 0]
    np.testing.assert_allclose(course["mean"][0], gaps.mean(0), atol=1e-9)
    np.testing.assert_allclose(course["observed"][0], gaps.mean(0), atol=1e-9)
    reach = (course["upper"] - course["mean"]).values[0] / stats.sem(gaps)
    assert np.ptp(reach) < 0.01
    assert stats.t.isf(0.025 / 6, 19) < reach[0] < 1.02 * stats.t.isf(0.025 / 12, 19)


@pytest.mark.parametrize("name", real.TERMS)
def test_every_contrast_agrees_with_lme4(real_data, name):
    table = real.beside_lme4(name)
    assert table["gap"].abs().max() < 0.2 and table["width"].between(0.9, 1.25).all()
    assert table["our_mean"].notna().all()
    for formula, random in zip(table["our_formula"], table["random"], strict=True):
        crossed = "congruity + target_side + congruity:target_side"
        assert formula.endswith(random.replace("congruity * target_side", crossed))
    found = table.assign(clear=table["our_p"] < 0.05).pivot(
        index="contrast", columns="outcome", values="clear"
    )
    assert found["deviation"][found["MAD"]].all()


def test_attributes_and_keywords_keep_their_earlier_names():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=6, stimuli=12))
    model = Specification(data, "deviation ~ type").model
    assert model.own is model.random_effects and model.turn is model.basis_transform
    assert model.products.freedom == model.products.degrees_of_freedom
    assert model.law.freedom == model.law.degrees_of_freedom
    swapped = model.random_effects[::-1]
    assert dataclasses.replace(model, own=swapped).random_effects is swapped
    source = type(model.sources[0])("subject", None, turn=1, correlated=True)
    assert (source.basis_transform, source._replace(turn=2).turn) == (1, 2)
