"""R-hat, the effective sample size and the autocorrelation are ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

import mtssm
from mtssm.errors import collected
from mtssm.fits.draws import autocorrelation
from mtssm.side_model import convergence

AXES = {"chain_axis": 0, "draw_axis": 1}


def chains(seed, count, length):
    """Free, sticky, alternating and heavy-tailed draws, ties, a drift, and a chain apart."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(count, length, 8))
    for n in range(1, length):
        draws[:, n, 1:3] += [0.95, -0.6] * draws[:, n - 1, 1:3]
        draws[:, n, 3] = np.where(rng.random(count) < 0.7, draws[:, n - 1, 3], draws[:, n, 3])
    draws[..., 4] = rng.standard_cauchy((count, length))
    draws[..., 5] += np.linspace(0, 3, length)
    draws[0, :, 6] += 2
    draws[0, :, 7] *= 4
    return draws


@pytest.mark.parametrize(("count", "length"), [(4, 1000), (2, 301), (3, 40), (4, 12)])
@pytest.mark.parametrize("seed", range(3))
def test_the_diagnostics_are_those_of_arviz(seed, count, length):
    draws = chains(seed, count, length)
    np.testing.assert_allclose(convergence.r_hat(draws), array_stats.rhat(draws, **AXES))
    np.testing.assert_allclose(convergence.effective_size(draws), array_stats.ess(draws, **AXES))
    theirs = array_stats.autocorr(draws, axis=1)[:, :11].mean(0)
    np.testing.assert_allclose(autocorrelation(draws, 10), theirs, atol=1e-10)


def test_the_warning_names_only_what_falls_short():
    data = mtssm.prepare(mtssm.datasets.demo(subjects=6, stimuli=12))
    seen = set()
    for seed in range(6):
        with collected() as said:
            found = mtssm.fit(data, "1", draws=60, seed=seed, progress=False)["diagnostics"]
        (warning,) = (text for text in said if "too short" in text)
        seen.add(apart := bool(found["r_hat"].max() > 1.01))
        assert ("R-hat" in warning) == apart and "(ESS)" in warning
    assert False in seen
