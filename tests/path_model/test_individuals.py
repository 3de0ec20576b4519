import numpy as np
import pandas as pd
import pytest

import mtssm
from tests import real
from tests.benchmarks.reliability import simulated, split_halves


def two_cells(subjects=200):
    """Return 13 trials of sd 1 and 5 of sd 3 for each subject, and their true effects."""
    rng = np.random.default_rng(0)
    subject, trial = np.divmod(np.arange(18 * subjects), 18)
    rare, (level, truth) = trial >= 13, rng.normal(size=(2, subjects))
    score = rng.normal(level[subject] + truth[subject] * rare, 1 + 2 * rare)
    return pd.DataFrame({"subject": subject, "a": np.where(rare, "B", "A"), "score": score}), truth


def effects_of(table, **options):
    return mtssm.individual_effects(mtssm.fit(table, "score ~ a", stimuli="fixed"), "a", **options)


def test_reliability_and_shrinkage_use_each_cells_variance():
    table, truth = two_cells()
    effects, cells = effects_of(table), table.groupby(["subject", "a"])["score"]
    plain, noise = (
        cells.mean().unstack().diff(axis=1)["B"],
        cells.sem().pow(2).unstack().sum(axis=1),
    )
    np.testing.assert_allclose(effects["unshrunk"], plain)
    assert effects.attrs["reliability"]["B - A"] == pytest.approx(1 - noise.mean() / plain.var())
    best = plain / (1 + 1 / 13 + 9 / 5)
    assert (effects["mean"] - truth).std() < 1.05 * (best - truth).std()
    assert 0.9 < ((effects["lower"] < truth) & (truth < effects["upper"])).mean() < 0.99


@pytest.mark.parametrize("kind", ["difference", "interaction", "level", "stimulus"])
def test_units_that_do_not_differ_are_not_reliable(kind):
    (stated,) = simulated(kind, 0, seed=1, units=400)[0].attrs["reliability"].values()
    assert stated < 0.15


def test_the_reliability_of_slopes_is_their_squared_correlation_with_the_truth():
    effects, truth = simulated("slope", 0.5, seed=1, units=400)
    (stated,) = effects.attrs["reliability"].values()
    assert stated == pytest.approx(np.corrcoef(effects["unshrunk"], truth)[0, 1] ** 2, abs=0.1)


def test_a_missing_cell_costs_only_the_contrasts_that_need_it():
    table = two_cells(40)[0]
    table.loc[(table.index % 18 < 5) & (table["subject"] > 0), "a"] = "C"
    first = effects_of(table, reference="A").iloc[::40].set_index("contrast")["unshrunk"]
    assert first.isna().to_dict() == {"B - A": False, "C - A": True}


def test_noise_that_cannot_be_measured_gives_no_reliability():
    table = two_cells(40)[0]
    effects = effects_of(table[table.index % 18 < 14])
    assert np.isnan(effects.attrs["reliability"]["B - A"])
    assert effects.attrs["reliability_interval"]["B - A"] == (0, 1)


def test_typicality_agrees_with_split_halves(real_data):
    study = real.study("typicality")
    effects = mtssm.individual_effects(study.fit("MAD"), "Condition")
    ((contrast, stated),) = effects.attrs["reliability"].items()
    assert stated == pytest.approx(split_halves(study, "MAD", contrast, 100), abs=0.15)
