"""Two simulated studies, made from hand movements and not from mtssm's models.

`demo` is a lexical decision study. Each trial has a conflict: its effects plus logistic noise. The
hand rests, makes a first stroke that leans toward the wrong response if the conflict is positive,
and blends it into a second stroke toward the response. The greater the conflict, the later the
second stroke starts. A small third one corrects the aim. All have the bell-shaped speed of a reach
(minimum jerk).

`free_choice` is a choice between two foods, whose attributes begin to act at different times. The
hand sets off upwards before it has decided. From its onset on, each attribute steers it sideways,
by as much as the right food beats the left one in it. When the hand has come far enough up, it
commits to the side that it leans to and homes in on that response.
"""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, check_count
from mtssm.reading import history, ragged

TYPE_EFFECTS = {"HF": 0.0, "LF": 0.6, "NW": 1.2}
BIGRAM_EFFECT = -0.3
BASELINE = -0.8
SUBJECT_SD, SUBJECT_BY_TYPE_SD, STIMULUS_SD = 0.5, 0.1, 0.15

START = (960, 960)
"""The start button on a 1920 x 1080 screen, in pixels with y down."""
RESPONSE = (700, 850)
"""How far to the side and how far up the responses lie."""
INTERVAL = 10
"""Milliseconds between samples."""


def demo(*, subjects: int = 24, stimuli: int = 48, seed: int | None = 0) -> xr.Dataset:
    """Simulate a lexical decision study with known effects. Needs no network.

    Every subject sees every stimulus once, in an order of their own. The effects are planted on
    the log-odds that the first stroke aims at the wrong side:

    ====================  ==========================================
    `type`                LF - HF = 0.6, NW - HF = 1.2
    `bigram`              -0.3 for each unit, alike in all types
    `group`               none
    random variation      sd 0.5 by subject, 0.15 by stimulus, 0.1 by subject and type
    ====================  ==========================================

    A fit describes the whole path, so its coefficients are near these values, not equal to them.

    Parameters
    ----------
    subjects, stimuli : int
        The size of the study. Stimuli are shared out evenly among the three types.
    seed : int or None
        The same seed gives the same study; None gives a new one each time.

    Returns
    -------
    xarray.Dataset
        As `read` returns, with the trial variables `type` (HF, LF, NW), `bigram` (standardised),
        `stimulus`, `correct` (1 or 0), `rt` (ms) and the between-subject `group` (A, B).

    See Also
    --------
    free_choice : A simulated study with no right answer.
    typicality, lexical_decision : Real studies.

    References
    ----------
    Flash, T., & Hogan, N. (1985). The coordination of arm movements: An experimentally confirmed
    mathematical model. Journal of Neuroscience, 5(7), 1688-1703.

    Examples
    --------
    >>> raw = mtssm.datasets.demo(subjects=4, stimuli=12)
    >>> raw.sizes["subject"], raw.sizes["trial"]
    (4, 12)
    """
    check_count("subjects", subjects, 1)
    check_count("stimuli", stimuli, len(TYPE_EFFECTS))
    rng = _generator(seed)
    types = list(TYPE_EFFECTS)

    number, kind = np.divmod(np.arange(stimuli), len(types))
    names = np.array([f"{types[k]}{n + 1:02d}" for k, n in zip(kind, number, strict=True)])
    bigram = rng.normal(size=stimuli)
    bigram -= (np.bincount(kind, bigram) / np.bincount(kind))[kind]  # the types are matched on it
    bigram = (bigram / (bigram.std() or 1)).round(2)
    difficulty = np.array(list(TYPE_EFFECTS.values()))[kind] + BIGRAM_EFFECT * bigram
    difficulty += rng.normal(0, STIMULUS_SD, stimuli)

    subject = np.repeat(np.arange(subjects), stimuli)
    item = rng.permuted(np.tile(np.arange(stimuli), (subjects, 1)), axis=1).ravel()
    conflict = BASELINE + difficulty[item] + rng.logistic(size=item.size)
    conflict += rng.normal(0, SUBJECT_SD, subjects)[subject]
    conflict += rng.normal(0, SUBJECT_BY_TYPE_SD, (subjects, len(types)))[subject, kind[item]]

    # An error is a strong pull toward the wrong response that is never corrected.
    error = (conflict > 1) & (rng.random(item.size) < 0.12)
    word_side = rng.choice([-1, 1], subjects)[subject]
    side = np.where((kind[item] == types.index("NW")) ^ error, -word_side, word_side)
    pace = rng.lognormal(0, 0.12, subjects)[subject]
    n, x, y, t = _move(np.where(error, -conflict, conflict), side, pace, rng)

    table = {
        "subject": subject + 1,
        "stimulus": names[item],
        "type": pd.Categorical.from_codes(kind[item], types),
        "bigram": bigram[item],
        "group": pd.Categorical.from_codes(subject % 2, ["A", "B"]).remove_unused_categories(),
        "correct": (~error).astype(int),
        "rt": (n - 1) * INTERVAL,
    }
    return history.mark_simulated(ragged.assemble(pd.DataFrame(table), n, x, y, t), "demo")


def _generator(seed: int | None) -> np.random.Generator:
    if seed is not None:
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def _move(
    conflict: np.ndarray, side: np.ndarray, pace: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each trial's number of samples, and the samples' x, y and t."""
    size = conflict.size

    def lasting(median: float | np.ndarray, spread: float) -> np.ndarray:
        return median * pace * rng.lognormal(0, spread, size)

    rest, first, second = lasting(330, 0.4), lasting(420, 0.2), lasting(440, 0.2)
    second_start = rest + first * lasting(0.4 + 0.25 * np.clip(conflict, -1, 4), 0.25)
    homing, third = np.maximum(rest + first, second_start + second) - 120, lasting(200, 0.25)
    n = np.ceil((homing + third + lasting(40, 0.4)) / INTERVAL).astype(int)

    # Where each stroke aims, on a screen measured so that the response lies at (1, 1).
    rise = np.clip(rng.normal(0.55, 0.17, size) + 0.12 * np.maximum(conflict, 0), 0.2, 1.02)
    lean = -np.tanh(0.5 * conflict) * rise * rng.lognormal(0, 0.15, size)
    end_x, end_y = rng.normal(1, [[0.06], [0.025]], (2, size))
    miss_x, miss_y = rng.normal(0, [[0.07], [0.04]], (2, size))
    bow, sway = rng.normal(0, 0.06, (2, size))

    trial = np.repeat(np.arange(size), n)
    t = (np.arange(n.sum()) - (np.cumsum(n) - n)[trial]) * float(INTERVAL)
    one = stroke((t - rest[trial]) / first[trial])
    two = stroke((t - second_start[trial]) / second[trial])
    three = stroke((t - homing[trial]) / third[trial])
    x = lean[trial] * one + (end_x - lean)[trial] * two + miss_x[trial] * (two - three)
    y = rise[trial] * one + (end_y - rise)[trial] * two + miss_y[trial] * (two - three)
    x += bow[trial] * np.sin(np.pi * one) + sway[trial] * np.sin(np.pi * two)
    start_x, start_y = (rng.normal(centre, 10, size)[trial] for centre in START)
    x, y = start_x + RESPONSE[0] * side[trial] * x, start_y - RESPONSE[1] * y
    return n, np.rint(x), np.rint(y), t


def stroke(time: np.ndarray) -> np.ndarray:
    """Return the share of a minimum-jerk reach that is done at this share of its duration."""
    time = np.clip(time, 0, 1)
    return time**3 * (10 - 15 * time + 6 * time**2)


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

    See Also
    --------
    demo : A simulated study with right and wrong answers.

    Examples
    --------
    >>> raw = mtssm.datasets.free_choice(subjects=4, trials=10)
    >>> raw["taste"].shape
    (4, 10)
    """
    check_count("subjects", subjects, 1)
    check_count("trials", trials, 2)
    rng, size = _generator(seed), subjects * trials
    for name, pair in (("onsets", onsets), ("weights", weights)):
        if np.shape(pair) != (2,) or not np.isfinite(np.asarray(pair, float)).all():
            raise MtssmError(f"{name} must be two numbers, for taste and health; got {pair!r}.")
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
    table = {
        "subject": subject + 1,
        "stimulus": np.tile(np.arange(trials), subjects) + 1,
        "taste": ratings[0],
        "health": ratings[1],
        "choice": np.where(side < 0, "left", "right"),
        "rt": (n - 1) * INTERVAL,
    }
    x, y = np.rint(START[0] + RESPONSE[0] * x), np.rint(START[1] - RESPONSE[1] * y)
    samples = x[recorded], y[recorded], np.broadcast_to(t, x.shape)[recorded]
    return history.mark_simulated(ragged.assemble(pd.DataFrame(table), n, *samples), "free_choice")
