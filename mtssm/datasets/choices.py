"""A simulated free choice between two foods, whose attributes begin to act at different times.

The hand sets off upwards before it has decided. From its onset on, each attribute steers it
sideways, by as much as the right food beats the left one in it. When the hand has come far enough
up, it commits to the side that it leans to and homes in on that response. Nothing here comes from
mtssm's models.
"""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.datasets.simulated import INTERVAL, RESPONSE, START, stroke
from mtssm.errors import MtssmError, check_count
from mtssm.reading.history import mark_simulated
from mtssm.reading.ragged import assemble

ONSET_SD, WEIGHT_SD = 30.0, 0.3
"""How much subjects differ: in each onset in ms, and in each weight as a log."""

_STEERING, _NOISE, _WANDER = 0.4e-3, 0.25e-3, 150.0
_LONGEST = 2400


def free_choice(
    *,
    subjects: int = 30,
    trials: int = 80,
    onsets: tuple[float, float] = (250, 450),
    weights: tuple[float, float] = (1, 1),
    seed: int | None = 0,
) -> xr.Dataset:
    """Simulate choices between two foods that differ in taste and in health. Needs no network.

    No answer is wrong, so prepare these data with ``every=10, towards="right"``.

    Parameters
    ----------
    subjects, trials : int
        The size of the study. Everyone sees the same pairs of foods, and rates them in their own
        way.
    onsets : (float, float)
        When taste and health begin to steer the hand, in ms. Each subject's own times differ from
        these with an sd of 30 ms.
    weights : (float, float)
        How strongly they steer it. Each subject's own differ by a factor with a log sd of 0.3.
    seed : int or None
        The same seed gives the same study; None gives a new one each time.

    Returns
    -------
    xarray.Dataset
        As `read` returns, with the trial variables `stimulus` (the pair), `taste`
        and `health` (the right food's rating
        less the left one's, in sd), `choice` (left, right) and `rt` (ms).
    """
    check_count("subjects", subjects, 1)
    check_count("trials", trials, 2)
    if seed is not None:
        check_count("seed", seed, 0)
    for name, pair in (("onsets", onsets), ("weights", weights)):
        if np.shape(pair) != (2,) or not np.isfinite(np.asarray(pair, float)).all():
            raise MtssmError(f"{name} must be two numbers, for taste and health; got {pair!r}.")
    rng, size = np.random.default_rng(seed), subjects * trials
    subject, t = np.repeat(np.arange(subjects), trials), np.arange(0.0, _LONGEST, INTERVAL)
    ratings = rng.standard_normal((2, size)).round(2)
    begins = rng.normal(np.reshape(onsets, (2, 1)), ONSET_SD, (2, subjects))[:, subject]
    pulls = np.reshape(weights, (2, 1)) * rng.lognormal(0, WEIGHT_SD, (2, subjects))[:, subject]

    pace = rng.lognormal(0, 0.1, subjects)[subject]
    rest = pace * rng.lognormal(np.log(110), 0.25, size)
    commit = (pace * rng.lognormal(np.log(850), 0.15, size)).clip(max=_LONGEST - 800)
    homing = (pace * rng.lognormal(np.log(380), 0.15, size)).clip(max=700)
    drift, keep = rng.standard_normal((size, len(t))), np.exp(-INTERVAL / _WANDER)
    for k in range(1, len(t)):
        drift[:, k] = keep * drift[:, k - 1] + np.sqrt(1 - keep**2) * drift[:, k]
    now = np.minimum(t, commit[:, None])
    lean = np.cumsum(_NOISE * INTERVAL * drift * (t > rest[:, None]) * (t < commit[:, None]), 1)
    for rating, pull, begin in zip(ratings, pulls, begins, strict=True):
        acting = (now - np.maximum(begin, rest)[:, None]).clip(0)
        lean += _STEERING * (rating * pull)[:, None] * acting
    side = np.where(lean[:, -1] < 0, -1, 1)

    done = stroke((t - commit[:, None]) / homing[:, None])
    end_x, end_y = rng.normal(1, [[0.04], [0.02]], (2, size))
    x = (1 - done) * np.tanh(lean) + done * (side * end_x)[:, None]
    y = end_y[:, None] * stroke((t - rest[:, None]) / (commit + homing - rest)[:, None]) ** 0.6
    n = np.ceil((commit + homing) / INTERVAL).astype(int) + 1
    recorded = np.arange(len(t)) < n[:, None]
    table = pd.DataFrame(
        {
            "subject": subject + 1,
            "stimulus": np.tile(np.arange(trials), subjects) + 1,
            "taste": ratings[0],
            "health": ratings[1],
            "choice": np.where(side < 0, "left", "right"),
            "rt": (n - 1) * INTERVAL,
        }
    )
    x, y = np.rint(START[0] + RESPONSE[0] * x), np.rint(START[1] - RESPONSE[1] * y)
    raw = assemble(table, n, x[recorded], y[recorded], np.broadcast_to(t, x.shape)[recorded])
    return mark_simulated(raw, "free_choice")
