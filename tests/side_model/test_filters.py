import itertools

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat
from scipy.special import expit

from mtssm.side_model.filters import driver, lanes
from mtssm.side_model.filters.counts import MISSING, merge
from tests import oracles

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


class Case:
    """One random subject and three parameter values, with everything that the filters allow."""

    def __init__(self, seed, trials, steps=8, groups=1, spread=1.0, moving=False, gaps=0.0):
        rng = np.random.default_rng(seed)
        self.group = np.arange(trials) % min(groups, trials)
        size = self.group.max() + 1
        self.parameters = driver.Parameters(
            beta=rng.normal(-0.5, spread, (3, trials)),
            offset=rng.normal(0, moving, (3, size, steps if moving else 1)),
            slope=np.exp(rng.normal(0, 0.3 * (groups > 1), (3, size))),
            sigma=rng.uniform(0.4, 1.5, 3) if groups > 1 else np.ones(3),
        )
        pi = expit(self.parameters.beta[0, :, None] + rng.standard_normal(steps).cumsum())
        self.side = (rng.random(pi.shape) < pi).astype(np.int8)
        self.side[rng.random(pi.shape) < gaps] = MISSING

    @property
    def counts(self):
        trials = len(self.side)
        return merge(self.side, np.zeros(trials, int), np.arange(trials), self.group)

    def plain(self, k):
        beta, offset, slope, sigma = (part[k] for part in self.parameters)
        shift = np.broadcast_to(beta[:, None] + offset[self.group], self.side.shape)
        return self.side, shift, slope[self.group], sigma


cases = st.builds(
    Case,
    seed=st.integers(0, 999),
    trials=st.sampled_from([1, 3, 12, 80]),
    groups=st.sampled_from([1, 3]),
    spread=st.sampled_from([0.01, 1.0, 3.0]),
    moving=st.booleans(),
    gaps=st.sampled_from([0.0, 0.3]),
)


def assert_gaussian_is_right(case):
    found = driver.log_likelihood("gaussian", case.counts, case.parameters)[:, 0]
    states = driver.states("gaussian", case.counts, case.parameters)
    for k in range(3):
        total, means, variances = oracles.laplace_filter(*case.plain(k))
        smoothed = oracles.gaussian_smoother(means, variances, case.parameters.sigma[k])
        assert found[k] == pytest.approx(total, abs=1e-4, rel=1e-8)
        np.testing.assert_allclose(
            np.array(states)[:, k, 0], [means, variances, *smoothed], atol=1e-5, rtol=1e-5
        )


def assert_exact_is_right(case, grid):
    found = driver.log_likelihood("exact", case.counts, case.parameters)[:, 0]
    states = driver.states("exact", case.counts, case.parameters)
    for k in range(3):
        total, *masses = oracles.grid_filter(*case.plain(k), grid)
        moments = [part for m in masses for part in (m @ grid, m @ grid**2 - (m @ grid) ** 2)]
        assert found[k] == pytest.approx(total, abs=1e-3)
        np.testing.assert_allclose(np.array(states)[:, k, 0], moments, atol=1e-3, rtol=1e-3)


@quick
@given(cases)
def test_gaussian_filter_and_smoother_match_the_equations(case):
    assert_gaussian_is_right(case)


@quick
@given(cases)
def test_exact_filter_and_smoother_match_a_dense_grid(case):
    assert_exact_is_right(case, np.linspace(-25, 25, 501))


def test_exact_filter_matches_the_integral_over_whole_paths():
    case = Case(0, trials=3, steps=3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    z = np.array(list(itertools.product(nodes, repeat=3))).cumsum(1)
    weight = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), 1)
    logit = z[:, :, None] + case.parameters.beta[0]
    weight *= np.exp(oracles.step_log_likelihood(case.side.T, logit).sum(1))
    found = driver.log_likelihood("exact", case.counts, case.parameters)
    smoothed = driver.states("exact", case.counts, case.parameters).smoothed_mean
    assert found[0, 0] == pytest.approx(np.log(weight.sum()), abs=1e-5)
    np.testing.assert_allclose(smoothed[0, 0], weight @ z / weight.sum(), atol=1e-5)


@pytest.mark.parametrize("level", [0.0, -12.0, 12.0])
def test_filters_follow_a_jump_of_all_trials_after_a_long_silence(level):
    case = Case(1, trials=150, steps=40, spread=0.3)
    case.parameters.beta[:] += level
    case.side[:] = np.arange(40) % 20 > 16
    assert_gaussian_is_right(case)
    assert_exact_is_right(case, np.linspace(-50, 50, 1251))


def test_gaussian_filter_finds_a_mode_that_is_very_far_away():
    case = Case(2, trials=200, steps=5)
    case.parameters.beta[:] -= 90
    assert_gaussian_is_right(case)


@pytest.mark.parametrize("name", ["gaussian", "exact"])
def test_absurd_coefficients_are_impossible_and_spare_the_other_lanes(name):
    case = Case(3, trials=4)
    before = driver.log_likelihood(name, case.counts, case.parameters)[0]
    case.parameters.beta[1:] = [[1e9], [np.nan]]
    found = driver.log_likelihood(name, case.counts, case.parameters)
    assert found[0] == pytest.approx(before, abs=1e-5)
    assert np.isneginf(found[1:]).all()


def test_paths_have_the_smoothed_mean_and_the_dependence_between_steps():
    case, rng = Case(4, trials=6), np.random.default_rng(0)
    case.side[:, 4:] = 0
    one = driver.Parameters(*(part[:1].repeat(lanes.LANES, 0) for part in case.parameters))
    counts = case.counts
    z = np.concatenate([driver.paths(counts, one, rng)[:, 0] for _ in range(300)])
    grid = np.linspace(-20, 20, 401)
    masses = oracles.grid_filter(*case.plain(0), grid)[2]
    sd = np.sqrt(masses @ grid**2 - (masses @ grid) ** 2)
    np.testing.assert_allclose(z.mean(0), masses @ grid, atol=0.08)
    np.testing.assert_allclose(z.std(0), sd, rtol=0.07)
    assert np.diff(z)[:, -1].std() < 1.05 < np.hypot(*sd[-2:])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("exact", [-23804.5417, -24407.3136]), ("gaussian", [-23836.7367, -24439.1712])],
)
def test_reference_log_likelihoods_on_the_authors_array(shared, name, expected):
    side = loadmat(shared / "data" / "barca2012_nomissin_full.mat")["Z"][:, :72].astype(np.int8)
    subject, stimulus = np.divmod(np.arange(22 * 72), 72)
    counts = merge(side.reshape(22 * 72, -1), subject, stimulus // 24, 0 * subject)
    gamma = np.array([[0, 0, 0], [-1.5, -1, -2]])
    parameters = driver.Parameters(gamma, np.zeros((2, 1, 1)), np.ones((2, 1)), np.ones(2))
    found = driver.log_likelihood(name, counts, parameters).sum(1)
    np.testing.assert_allclose(found, expected, atol=0.001, rtol=0)


def test_exp_and_log_of_lanes_match_numpy():
    @numba.njit
    def both(x, out):
        for row in range(len(x)):
            lanes.store(out[0], row, lanes.exp(lanes.load(x, row)))
            lanes.store(out[1], row, lanes.log(lanes.load(out[0], row)))

    x = np.linspace(-690, 690, 1000 * lanes.LANES).reshape(-1, lanes.LANES)
    out = np.empty((2, *x.shape))
    both(x, out)
    np.testing.assert_allclose(out[0], np.exp(x), rtol=1e-12)
    np.testing.assert_allclose(out[1], x, atol=2e-12, rtol=0)
