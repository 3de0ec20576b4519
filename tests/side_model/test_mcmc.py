import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mtssm.common.parallel import Team
from mtssm.side_model import mcmc
from mtssm.side_model.mcmc import Target, find_mode

MEAN = np.array([300.0, -0.002, 1.0])
ROOT = np.array([[50.0, 0, 0], [0.001, 0.0002, 0], [0.3, -0.3, 0.1]])


def gaussian(points):
    return -0.5 * np.linalg.solve(ROOT, (points - MEAN).T).T ** 2


def log_gamma(points):
    """Each coordinate is the log of a Gamma(2) variable: skewed, with known moments."""
    return 2 * points - np.exp(points.clip(max=50))


@pytest.fixture
def start():
    with Team(2) as team:

        def start(density):
            target = Target(density, np.zeros(3), np.full(3, 1e6), 16, 64, team)
            return target, find_mode(target, np.zeros(3), np.eye(3))

        yield start


def test_mode_and_curvature_of_a_badly_scaled_gaussian(start):
    mode = start(gaussian)[1]
    whitened = np.linalg.solve(ROOT, mode.root)
    assert np.abs(np.linalg.solve(ROOT, mode.point - MEAN)).max() < 0.1
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(3), atol=1e-4)


@pytest.mark.parametrize("sampler", ["independence", "adaptive"])
def test_samplers_draw_from_a_skewed_density(start, sampler):
    (target, mode), rng = start(log_gamma), np.random.default_rng(0)
    if sampler == "independence":
        run = mcmc.sample_independence(target, mcmc.tune(target, mode, rng), 4, 3000, rng)
    else:
        run = mcmc.sample_adaptive(target, mode, 4, 3000, 500, 5, rng)
    shares = stats.loggamma(2).cdf(np.quantile(run.theta, [0.025, 0.5, 0.975]))
    np.testing.assert_allclose(shares, [0.025, 0.5, 0.975], atol=0.012)
    np.testing.assert_allclose(run.log_likelihood, log_gamma(run.theta))
    assert 0.2 < run.acceptance.mean() < 1


def test_looking_ahead_leaves_the_random_walk_as_it_is(start):
    target, mode = start(log_gamma)
    runs = [
        mcmc.sample_adaptive(
            replace(target, batch=batch), mode, 2, 200, 100, 1, np.random.default_rng(1)
        )
        for batch in (2, 16)
    ]
    np.testing.assert_allclose(runs[0].theta, runs[1].theta)


def test_adaptation_mends_a_wrong_starting_covariance(start):
    target, mode = start(gaussian)
    wrong = mode._replace(root=mode.root / 30)
    fixed, adapted = (
        mcmc.sample_adaptive(target, wrong, 1, 1000, burn, 1, np.random.default_rng(2))
        for burn in (0, 4000)
    )
    assert fixed.acceptance.mean() > 0.9
    assert 0.2 < adapted.acceptance.mean() < 0.5


def test_evidence_is_the_integral(start):
    (target, mode), rng = start(gaussian), np.random.default_rng(3)
    found = mcmc.log_evidence(target, mcmc.tune(target, mode, rng), 4000, rng)
    assert found == pytest.approx(1.5 * np.log(2 * np.pi) + np.linalg.slogdet(ROOT)[1], abs=0.02)


def test_ctrl_c_stops_every_thread():
    before = set(threading.enumerate())

    def endless(number):
        if number == 0:
            signal.raise_signal(signal.SIGINT)
        while True:
            team.advance(1)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Team(2) as team:
            team.map(endless, range(4))
    finally:
        signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - before:  # The signal may cut into a thread's start.
        thread.join(30)
    assert set(threading.enumerate()) <= before
