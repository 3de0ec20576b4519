"""Whether chains have mixed: R-hat and the bulk effective sample size.

Both are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), as in Stan and ArviZ. Each
chain is cut in two, so that a drift shows as a disagreement, and the draws are replaced by normal
scores of their ranks, so that heavy tails do no harm.

ArviZ is not called for them, since loading it takes longer than a fit.
"""

import numpy as np
import pandas as pd
import scipy

from mtssm.common import Floats
from mtssm.fits.draws import autocovariance


def r_hat(draws: Floats) -> Floats:
    """Compare (chains, draws, parameters) in location and in spread, and give the worse ratio."""
    halves, ratios = _halves(draws), []
    for values in (halves, np.abs(halves - np.median(halves, (0, 1)))):
        within, pooled = _variances(_normal_scores(values))
        ratios.append(np.sqrt(pooled / within))
    return np.fmax(*ratios)


def effective_size(draws: Floats) -> Floats:
    """Count how many independent draws (chains, draws, parameters) are worth.

    Autocorrelations are summed in pairs for as long as those are positive, and no pair may exceed
    the one before it (Geyer, 1992).
    """
    scores = _normal_scores(_halves(draws))
    (within, pooled), (chains, length, size) = _variances(scores), scores.shape
    rho = 1 - (within - autocovariance(scores).mean(0)) / pooled
    rho[0], most = 1, max(length - 3, 0) // 2
    pairs = rho[: 2 * most].reshape(most, 2, size).sum(1)
    used = np.minimum.accumulate(pairs).clip(0)
    following = rho[2 * np.count_nonzero(used > 0, axis=0), np.arange(size)]
    correlation_time = 2 * used.sum(0) - 1 + following.clip(0)
    return chains * length / correlation_time.clip(1 / np.log10(chains * length))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[-1])).rank().to_numpy()
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Return the variance within chains, and an estimate of the posterior's from all of them."""
    return draws.var(1, ddof=1).mean(0), draws.var(1).mean(0) + draws.mean(1).var(0, ddof=1)
