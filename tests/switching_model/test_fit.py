"""The switching model's estimates, against independent answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mtssm
from mtssm.study import trials
from mtssm.switching_model.rates import RateLaplace
from mtssm.switching_model.sides import Switches, changes, sides
from mtssm.switching_model.specification import Specification, on_its_clock
from tests import real, sticky

pytestmark = pytest.mark.filterwarnings("ignore::mtssm.MtssmWarning")
EFFECTS = np.array([0.8, 1.0, -0.5])


def simulated(seed=0, effects=EFFECTS, **options):
    return sticky.switching_study(np.random.default_rng(seed), effects, **options)


@pytest.mark.parametrize("name", real.TERMS)
def test_each_part_agrees_with_glmer(name, real_data):
    table = real.switching_beside_glmer(name)
    assert table["gap"].abs().max() < 0.3 and table["error"].between(0.9, 2).all()
    assert all(random in formula for random, formula in table[["random", "formula"]].to_numpy())


def test_events_and_exposure_are_those_of_a_table_of_trials_by_bins():
    data = simulated(subjects=4)
    switches = Switches(data, np.ones(data["angle"].shape[:2], bool), 0)
    for leaves in (0, 1):
        ours, table = switches.away_from(leaves), sticky.by_bin(data, leaves)
        used = ours.at_risk * (ours.events.sum(0) > 0) > 0
        np.testing.assert_allclose(ours.events[used], table["n"])
        np.testing.assert_allclose(100 * ours.at_risk[used], table["at_risk"])


def test_the_loss_of_a_rate_has_the_gradient_that_it_gives():
    model = Specification(simulated(subjects=8), "type", stimuli="sample").part("return").model
    loss = RateLaplace(model.optimum[0].products, model.exposure, False)
    point = loss.start + np.random.default_rng(0).normal(0, 0.3, len(loss.start))
    numeric = optimize.approx_fprime(point, lambda p: loss(p)[0], 1e-4)
    np.testing.assert_allclose(loss(point)[1], numeric, atol=0.02)


def test_one_subject_gets_the_poisson_regression_of_the_long_table():
    data = simulated(subjects=1, stimuli=600)
    table = sticky.by_bin(data, 1).join(data["type"].to_dataframe(), on=["subject", "trial"])
    matrix = np.column_stack([table["type"] == "B", pd.get_dummies(table["bin"])]).astype(float)

    def loss(coef):
        return -stats.poisson.logpmf(table["n"], table["at_risk"] * np.exp(matrix @ coef)).sum()

    best = optimize.minimize(loss, np.full(matrix.shape[1], -1.0)).x
    fit = mtssm.switching(data, "type", stimuli="fixed")
    assert mtssm.contrasts(fit["return"])["mean"].item() == pytest.approx(best[0], abs=0.005)


def test_intervals_hold_the_truth_and_an_effect_stays_in_its_part():
    truth, tables = np.array([0, 1.0, 0]), []
    for seed in range(8):
        tables.append(mtssm.contrasts(mtssm.switching(simulated(seed, truth, steps=41), "type")))
    holds = np.array([(t["lower"] < truth) & (truth < t["upper"]) for t in tables])
    assert holds.mean() >= 0.85
    assert sum(t.loc["stray", "p"].item() < 0.05 for t in tables) >= 7


def test_random_labels_are_rarely_found_in_any_part_or_jointly(typicality):
    fit = mtssm.switching(typicality, "Condition")
    rates = mtssm.false_positives(fit, runs=20, progress=False)["rate"]
    assert list(rates.index) == ["joint", "start", "stray", "return"] and rates.max() <= 0.15


def test_the_joint_test_of_independent_parts_adds_their_chi_squares():
    table = mtssm.effects(mtssm.switching(simulated(), "type", intervals="model"))
    total = stats.chi2.isf(table["p"].drop("joint"), 1).sum()
    assert table.loc["joint", "p"].item() == pytest.approx(stats.chi2.sf(total, 3), rel=1e-3)


def test_a_part_with_few_events_says_so_and_the_others_answer(tmp_path):
    side = (simulated()["angle"] > np.pi / 2).to_numpy()
    side[~side[..., 0]] = False  # Only a wrong start leads to the distractor's side.
    side = np.minimum.accumulate(side, -1)
    data = sticky.with_sides(side, np.resize(["A", "B"], 24), np.random.default_rng(0))
    with pytest.warns(mtssm.MtssmWarning, match="effects on straying cannot.* 0 strays"):
        fit = mtssm.load(mtssm.save(mtssm.switching(data, "type"), tmp_path / "fit.nc"))
    assert list(mtssm.effects(fit).index.unique("part")) == ["joint", "start", "return"]
    assert any("straying cannot be estimated" in text for text in mtssm.findings(fit))
    assert "too few events" in mtssm.methods(fit)
    curves = mtssm.attraction(fit, draws=50)
    assert abs(curves["overall_mean"] - curves["observed"]).max() < 0.06
    with pytest.raises(mtssm.MtssmError, match="0 strays"):
        mtssm.contrasts(fit["stray"])
    with pytest.raises(mtssm.MtssmError, match="fit the path model"):
        mtssm.switching(data.assign(angle=data["angle"].clip(max=1)), "type")


def test_a_part_that_is_too_large_is_not_said_to_have_too_few_events(monkeypatch):
    monkeypatch.setattr("mtssm.path_model.model._MOST_DENSE", 1)
    with pytest.raises(mtssm.MtssmError, match="Use fewer interactions") as caught:
        mtssm.switching(simulated(), "type")
    assert "too few" not in str(caught.value)


def test_in_real_time_a_rate_is_per_second_until_the_trial_ends():
    rng, rows, (strays, seconds) = np.random.default_rng(0), [], np.zeros((2, 2))
    for subject, trial in np.ndindex(20, 40):
        slow = trial % 2  # Slow trials last twice as long, and stray at the same rate per second.
        t = np.arange(0, 601 + 600 * slow, 10)
        over = (t > rng.exponential(1000)) & (t > 0) & (t < t[-1])
        x = np.where(over, -1, 1) * t / t[-1] * np.where(t < t[-1], 0.2, 1)  # It must not leap.
        strays[slow] += over.any()
        seconds[slow] += t[over.argmax() or -1] / 1000
        path = {"t": t, "x": 300 * x, "y": 400 * t / t[-1], "pace": ["fast", "slow"][slow]}
        rows.append(pd.DataFrame(path).assign(subject=subject, trial=trial))
    raw = mtssm.read(pd.concat(rows))
    in_ms = mtssm.switching(mtssm.prepare(raw, every=10, align="movement"), "pace")["stray"]
    in_percent = mtssm.switching(mtssm.prepare(raw), "pace")["stray"]
    assert mtssm.means(in_ms)["mean"].tolist() == pytest.approx(strays / seconds, abs=0.06)
    assert mtssm.contrasts(in_ms)["p"].item() > 0.05
    assert mtssm.contrasts(in_percent)["rate_ratio"].item() == pytest.approx(2, abs=0.35)
    with pytest.warns(mtssm.MtssmWarning, match="first step with a direction"):
        moved = mtssm.switching(mtssm.prepare(raw, every=10), "pace")["stray"]
    assert mtssm.means(moved)["mean"].tolist() == pytest.approx(strays / seconds, abs=0.06)


def test_trials_that_outlast_the_steps_are_not_taken_to_have_started_well(raw_typicality):
    with pytest.raises(mtssm.MtssmError, match='align="movement"'):
        mtssm.switching(mtssm.prepare(raw_typicality, every=20, until=1000), "Condition")
    both = [mtssm.prepare(raw_typicality, every=20, align=how) for how in ("start", "movement")]
    with pytest.raises(mtssm.MtssmError, match='align="movement"'):
        mtssm.switching(both[0].sel(step=slice(40, None)), "Condition")
    moved, exact = (mtssm.contrasts(mtssm.switching(data, "Condition")) for data in both)
    assert (abs(moved["mean"] - exact["mean"]) < exact["sd"]).all()
    resting = both[0]["angle"].copy()
    resting[0, 0], lasted = np.pi / 2, both[0][trials.RUN_MS].copy()
    lasted[0, 0] = 1e5
    data = on_its_clock(both[0].assign({"angle": resting, trials.RUN_MS: lasted}))
    assert data["angle"][0, 0].isnull().all()


def test_a_start_that_is_not_in_the_data_brings_a_caution():
    data = simulated(subjects=12, steps=21)
    gaps = data.assign(angle=data["angle"].where((data["type"] == "A") | (data["step"] > 5)))
    for some, count in ((data.sel(step=slice(4, None)), 288), (gaps, 144)):
        found = mtssm.findings(mtssm.switching(some, "type"))
        assert any(f"is not in the data of {count} trial(s)" in text for text in found)


def test_a_mean_rate_is_of_all_time_at_risk():
    data = simulated(2, subjects=1, stimuli=300, restless=0.15)
    side = (data["angle"] > np.pi / 2).to_numpy()[0]
    plain = (~side[:, :-1] & side[:, 1:]).sum() / (~side[:, :-1]).sum() * 100
    fit = mtssm.switching(data, "1", stimuli="fixed")
    assert mtssm.means(fit["stray"])["mean"].item() == pytest.approx(plain, rel=0.03)


def test_a_dead_zone_keeps_the_side_until_the_cursor_is_clear():
    x = np.array([0.01, -0.01, -0.2, 0.02, -0.3, 0.04, 0.5])
    data = sticky.with_sides(np.zeros((1, 2, 7), bool), ["A", "B"], np.random.default_rng(0))
    data["x"][:], data["angle"][:] = x, np.arctan2(1, x)
    cells = np.ones((1, 2), bool)
    assert changes(sides(data, cells, 0)).tolist() == [4, 4]
    assert sides(data, cells, 0.05)[0].tolist() == [1, 1, 1, 1, 1, 1, 0]


def test_jitter_brings_a_caution_that_a_dead_zone_ends(real_data):
    found = real.study("passives")
    with pytest.warns(mtssm.MtssmWarning, match="hovers at the midline.*dead_zone=0.05"):
        plain = mtssm.switching(found.data, "condition")
    calm = mtssm.switching(found.data, "condition", dead_zone=0.05)
    hover = [any("hovers" in text for text in mtssm.findings(fit)) for fit in (plain, calm)]
    assert hover == [True, False] and "Within 5% of the way" in mtssm.methods(calm)


def test_terms_without_an_intercept_get_one():
    data = simulated().assign(size=lambda d: d["stimulus"].astype(float) + 50)
    both = (mtssm.trends(mtssm.switching(data, terms)) for terms in ("0 + size", "size"))
    pd.testing.assert_frame_equal(*both)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("MAD ~ type", {}, "own outcomes"),
        ("type", {"dead_zone": 5}, "from 0 to 0.5"),
        ("type", {"intervals": "wide"}, "intervals must be"),
        ("tpye", {}, "Did you mean 'type'"),
    ],
)
def test_bad_arguments_are_refused(terms, options, message):
    with pytest.raises(mtssm.MtssmError, match=message):
        mtssm.switching(simulated(subjects=4, steps=11), terms, **options)
