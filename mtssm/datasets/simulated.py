"""A simulated lexical decision study, made from hand movements and not from mtssm's model.

Each trial has a conflict: its effects plus logistic noise. The hand rests, makes a first stroke
that leans toward the wrong response if the conflict is positive, and blends it into a second
stroke toward the response. The greater the conflict, the later the second stroke starts. A small
third one corrects the aim. All have the bell-shaped speed of a reach (minimum jerk).
"""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import check_count
from mtssm.reading.history import mark_simulated
from mtssm.reading.ragged import assemble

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
    """
    check_count("subjects", subjects, 1)
    check_count("stimuli", stimuli, len(TYPE_EFFECTS))
    if seed is not None:
        check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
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

    table = pd.DataFrame(
        {
            "subject": subject + 1,
            "stimulus": names[item],
            "type": pd.Categorical.from_codes(kind[item], types),
            "bigram": bigram[item],
            "group": pd.Categorical.from_codes(subject % 2, ["A", "B"]).remove_unused_categories(),
            "correct": (~error).astype(int),
            "rt": (n - 1) * INTERVAL,
        }
    )
    raw = assemble(table, n, x, y, t)
    return mark_simulated(raw, "demo")


def _move(
    conflict: np.ndarray, side: np.ndarray, pace: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each trial's number of samples, and the samples' x, y and t."""
    size = conflict.size

    def lasting(median: float | np.ndarray, spread: float) -> np.ndarray:
        return median * pace * rng.lognormal(0, spread, size)

    rest, first, second = lasting(330, 0.4), lasting(420, 0.2), lasting(440, 0.2)
    turn = rest + first * lasting(0.4 + 0.25 * np.clip(conflict, -1, 4), 0.25)
    homing, third = np.maximum(rest + first, turn + second) - 120, lasting(200, 0.25)
    n = np.ceil((homing + third + lasting(40, 0.4)) / INTERVAL).astype(int)

    # Where each stroke aims, on a screen measured so that the response lies at (1, 1).
    rise = np.clip(rng.normal(0.55, 0.17, size) + 0.12 * np.maximum(conflict, 0), 0.2, 1.02)
    lean = -np.tanh(0.5 * conflict) * rise * rng.lognormal(0, 0.15, size)
    end_x, end_y = rng.normal(1, [[0.06], [0.025]], (2, size))
    miss_x, miss_y = rng.normal(0, [[0.07], [0.04]], (2, size))
    bow, sway = rng.normal(0, 0.06, (2, size))

    trial = np.repeat(np.arange(size), n)
    t = (np.arange(n.sum()) - (np.cumsum(n) - n)[trial]) * float(INTERVAL)
    one, two, three = (
        stroke((t - start[trial]) / duration[trial])
        for start, duration in ((rest, first), (turn, second), (homing, third))
    )
    x = lean[trial] * one + (end_x - lean)[trial] * two + miss_x[trial] * (two - three)
    y = rise[trial] * one + (end_y - rise)[trial] * two + miss_y[trial] * (two - three)
    x += bow[trial] * np.sin(np.pi * one) + sway[trial] * np.sin(np.pi * two)
    start_x, start_y = (rng.normal(centre, 10, size)[trial] for centre in START)
    return (
        n,
        np.rint(start_x + RESPONSE[0] * side[trial] * x),
        np.rint(start_y - RESPONSE[1] * y),
        t,
    )


def stroke(time: np.ndarray) -> np.ndarray:
    """Return the share of a minimum-jerk reach that is done at this share of its duration."""
    time = np.clip(time, 0, 1)
    return time**3 * (10 - 15 * time + 6 * time**2)
