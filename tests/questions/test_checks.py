import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp

import mtssm
from mtssm.common.parallel import Team
from mtssm.side_model import checks, comparison
from mtssm.side_model.specification import Specification
from tests import helpers
from tests.helpers import fit


@pytest.fixture(scope="module")
def data():
    return helpers.study()


@pytest.fixture(scope="module")
def result(data):
    return fit(data)


def test_data_from_the_model_pass_the_checks(result):
    found = mtssm.check(result)
    for name in ("share", "angles", "changes", "mean_changes", "mean_angle"):
        lower, real, upper = (found[f"{name}_{part}"] for part in ("lower", "observed", "upper"))
        assert ((lower <= real) & (real <= upper)).mean() >= 0.9
    assert "They agree" in mtssm.check_summary(found).loc["Side changes", "finding"]


def test_a_missing_effect_fails_the_share_check(data):
    found = mtssm.check(fit(data, "1"), "type").sel(level="B")
    assert (found["share_observed"] > found["share_mean"]).mean() > 0.9
    found = mtssm.check(fit(helpers.study(count=100), "1"), "type", replicates=50)
    assert mtssm.check_summary(found).loc["Share on the distractor's side", "verdict"] == "fails"


def test_checks_summarise_the_replicates_as_plain_xarray_would(demo, demo_fit):
    found = mtssm.check(demo_fit, replicates=1, seed=3)
    for angle, part in (
        (demo["angle"], "observed"),
        (next(mtssm.replicates(demo_fit, 1, seed=3)), "mean"),
    ):
        side = (angle > np.pi / 2).where(angle.notnull())
        share = side.where(demo["type"] == "LF").mean(("subject", "trial"))
        changes = abs(side.diff("step")).sum("step", min_count=1).mean()
        np.testing.assert_allclose(found[f"share_{part}"].sel(level="LF"), share, atol=1e-6)
        np.testing.assert_allclose(found[f"mean_changes_{part}"], changes)
        np.testing.assert_allclose(found[f"mean_angle_{part}"], angle.mean(("trial", "step")))


def test_reconstruction_is_the_papers_formula():
    real, simulated = np.random.default_rng(0).uniform(0, 3, (2, 6, 5))
    y = real.ravel()
    projected = simulated.ravel() @ y / np.linalg.norm(y) * y / np.linalg.norm(y)
    shorter, longer = sorted([np.linalg.norm(projected), np.linalg.norm(y)])
    cluster = np.arange(6) // 3
    assert checks.reconstruction(real, simulated, cluster)[0] == pytest.approx(
        100 * shorter / longer
    )
    assert checks.reconstruction(real, 2 * real, cluster) == pytest.approx([50, 50, 50])


def test_real_paths_are_reported_as_far_smoother_than_the_models(lexical):
    found = mtssm.check(fit(lexical), replicates=16)
    assert found["mean_changes_observed"] < 1 and found["mean_changes_lower"] > 8
    summary = mtssm.check_summary(found)
    assert list(summary["verdict"]) == ["expected", "passes", "expected", "close", "no test"]
    assert "the results stand" in summary.loc["Side changes", "finding"]
    own = mtssm.check_summary(mtssm.check(fit(lexical, intervals="model"), replicates=16))
    finding, verdict = own.loc["Side changes"]
    assert verdict == "fails" and "far too narrow" in finding


@pytest.fixture(scope="module")
def path_checks():
    return mtssm.check(mtssm.fit(mtssm.measures(mtssm.datasets.demo()), "MAD ~ type"))


@pytest.mark.parametrize(
    ("check", "name", "usual"),
    [
        ("Distribution", "skew", 2),
        ("Spread by condition", "level_ratio", 2),
        ("Spread by subject", "subject_ratio", 5),
    ],
)
def test_only_a_misfit_that_can_matter_fails(path_checks, check, name, usual):
    edge = float(path_checks[f"{name}_upper"])
    for value, verdict in {
        edge: "passes",
        edge + 0.02: "close",
        usual: "expected",
        12: "fails",
    }.items():
        summary = mtssm.check_summary(path_checks.assign({f"{name}_observed": value}))
        assert summary.loc[check, "verdict"] == verdict


def test_unequal_spread_fails_without_robust_intervals(path_checks):
    own = path_checks.assign(level_ratio_observed=2).assign_attrs(intervals="95% intervals")
    assert mtssm.check_summary(own).loc["Spread by condition", "verdict"] == "fails"


@pytest.mark.parametrize(("sds", "verdict"), [(0.01, "close"), (0.3, "fails")])
def test_missed_means_are_judged_by_their_size(path_checks, sds, verdict):
    off = path_checks["average_mean"] + sds * path_checks["spread_observed"]
    summary = mtssm.check_summary(path_checks.assign(average_observed=off, average_p=0.01))
    assert summary.loc["Means", "verdict"] == verdict


def test_replicates_are_not_held_in_memory():
    result, peaks = fit(helpers.study(count=100)), []
    for count in (128, 640):
        tracemalloc.start()
        mtssm.check(result, replicates=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.05 * 512 * result["observed_data"]["angle"].nbytes


def test_compare_prefers_the_true_effect_and_not_a_false_one(data, result):
    table = mtssm.compare([fit(data, "1"), result, fit(data, "0 + type + freq")])
    assert table.loc["1", "elpd_diff"] > 3 * table.loc["1", "dse"]
    assert table.loc["0 + type", "elpd_diff"] < 2


def test_importance_weights_and_refits_match_a_fit_without_the_subject(data, result):
    model = Specification.of(result).model
    rest = fit(data.isel(subject=slice(1, None)), intervals="model")["posterior"]["coef"]
    expected = logsumexp(model.log_likelihood(rest.values.reshape(4000, 2))[:, 0]) - np.log(4000)
    weighted = mtssm.compare({"a": result, "b": result}).attrs["by_subject"]["a"][0]
    with Team() as team:
        refitted = comparison.refitted(model, [0], team, np.random.default_rng(0))[0]
    assert [weighted, refitted] == pytest.approx([expected, expected], abs=0.05)


def test_a_subject_who_moves_the_posterior_far_is_refitted():
    data = helpers.study(subjects=5, count=60, sigma=0.3)
    data["angle"][0] = helpers.study(subjects=5, count=60, sigma=0.3, effect=-2)["angle"][0]
    table = mtssm.compare([fit(data), fit(data, "1")])
    assert table.loc["0 + type", "refits"] >= 1
    assert table.attrs["by_subject"]["0 + type"][0] < table.attrs["by_subject"]["1"][0] - 50


def test_fits_of_different_trials_are_not_compared(data, result):
    with pytest.raises(mtssm.MtssmError, match="different trials"):
        mtssm.compare({"all": result, "some": fit(data.isel(trial=slice(10)))})
