from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mtssm
from mtssm.common.parallel import Team
from tests import helpers
from tests.benchmarks.power import Design


def power(*args, **options):
    return mtssm.power(*args, progress=False, **options)["power"].to_numpy()


def t_power(effect, error, df):
    critical = stats.t.isf(0.025, df)
    return stats.nct.sf(critical, df, effect / error) + stats.nct.sf(critical, df, -effect / error)


@pytest.fixture(scope="module")
def table():
    return helpers.trials(40, 12, slope_sd=0.8)


def test_an_interaction_follows_the_t_test_of_the_subjects_differences(table):
    gaps = table.pivot_table("score", ["group", "subject"], "type").diff(axis=1)["B"]
    sd = np.sqrt(gaps.groupby("group").var().mean())
    options = {"subjects": [20, 80], "stimuli": "fixed", "effect": 0.6}
    shares = power(table, "score ~ type * group", "type:group", **options)
    expected = [t_power(0.6, 2 * sd / np.sqrt(n), n - 2) for n in (20, 80)]
    assert shares == pytest.approx(expected, abs=0.04)
    assert (shares == power(table, "score ~ type * group", ["type", "group"], **options)).all()


def test_more_stimuli_average_out_their_noise():
    data, formula = Design(0.2).pilot(np.random.default_rng(0), (150, 150))
    variance = 0.3**2 / 40 + 4 * 0.3**2 / 40 + 4 / (40 * 40)
    shares = power(data, formula, subjects=40, stimuli=40, effect=0.3)
    assert shares == pytest.approx(t_power(0.3, np.sqrt(variance), 50), abs=0.08)


def test_the_side_model_matches_fresh_studies():
    design, rng = Design(0.6, side=True), np.random.default_rng(0)
    with Team(cores=1) as team:
        limits = np.array([design.limits((14, 14), team, rng) for _ in range(80)])
    shares = power(*design.pilot(rng, (60, 60)), subjects=14, stimuli=14, effect=limits.mean())
    assert shares == pytest.approx(np.mean(limits[:, 0] > 0), abs=0.12)


def test_a_covariates_unit_changes_nothing(table):
    large = table.assign(age=table["age"] * 1e5)
    formula = "score ~ type + age"
    assert power(large, formula) == pytest.approx(power(table, formula), abs=0.002)
    slope = power(table, formula, "age", effect=0.05)
    assert 0.3 < slope < 0.95
    assert power(large, formula, "age", effect=0.05e-5) == pytest.approx(slope, abs=0.002)


@pytest.mark.parametrize("side", [False, True])
def test_a_new_stimulus_on_every_trial(side):
    data, formula = replace(Design(1, stimuli="new"), side=side).pilot(np.random.default_rng(0))
    planned = mtssm.power(data, formula, subjects=[20, 40], runs=200, progress=False)
    assert planned["power"].min() > 0.99 and set(planned["stimuli"]) == {20}
    with pytest.warns(mtssm.MtssmWarning, match="that of one subject"):
        few, many = power(data, formula, stimuli=[4, 80], effect=0.25, runs=200)
    assert few + 0.4 < many


def test_no_effect_gives_the_rate_of_false_positives(table):
    rate = power(table, "score ~ type", effect=0)
    assert 0.02 < rate < 0.07 and rate == power(table, "score ~ type", shuffle=True)


def test_the_chart_names_the_effect(table):
    planned = mtssm.power(table, "score ~ type", effect=0.25, runs=10, progress=False)
    assert "an effect of 0.25" in mtssm.plot.power(planned).to_json()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": "large"}, "one number"),
        ({"effect": np.nan}, "one number"),
        ({"effect": 1, "shuffle": True}, "only one"),
        ({"factor": "type:group"}, r"Add type \* group"),
        ({"factor": "group", "subjects": 3}, "at least 4"),
    ],
)
def test_bad_requests_are_explained(table, options, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        power(table, "score ~ type + group", **options)


@pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
def test_one_repeated_stimulus_among_new_ones_changes_little():
    subject, trial = np.indices((24, 12)).reshape(2, -1)
    score = np.random.default_rng(2).normal(size=288)
    table = pd.DataFrame({"subject": subject, "a": trial % 2 == 0, "y": score})
    options = {"subjects": 384, "effect": 0.15, "runs": 200, "progress": False}
    for stimulus in (np.arange(288), np.r_[286, 1:288]):
        assert mtssm.power(table.assign(stimulus=stimulus), "y ~ a", **options)["power"][0] > 0.9
