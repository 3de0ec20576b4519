"""Trajectory types: the nearest of five prototypes, as mousetrap's `mt_map` finds it.

Each path is scaled to run from the start, (0, 0), to the target, (-1, 1.5), which puts the
distractor at (1, 1.5). Paths and prototypes are resampled to 20 points, equally spaced along their
length, and x and y are each divided by their sd over all those points. A trial's type is the
prototype with the least sum of the 20 distances. Points are complex numbers here, x + iy.

The sds come from the whole study, with the trials that rules leave out. A trial therefore has one
type whatever is kept, and a rule on types cannot change them.
"""

import numpy as np
import pandas as pd

from mtssm.study import layout, trajectories
from mtssm.study.screening import ABSURD, Screening
from mtssm.study.selection import Selection

TYPE, CHANGED = "trajectory_type", "changed_mind"
TYPES = ("straight", "curved", "cCoM", "dCoM", "dCoM2")
"""The last three are changes of mind: continuous, discrete and double."""

POINTS = 20
TARGET, DISTRACTOR = -1 + 1.5j, 1 + 1.5j
NEEDS = "A trajectory type needs a response that lies ahead and to one side, with another opposite."


def prototypes() -> np.ndarray:
    """Return the prototypes, as (type, point). The two curves are quadratic Bezier curves."""
    s = np.linspace(0, 1, 100)
    curves = [2 * s * (1 - s) * control + s**2 * TARGET for control in (1.5j, DISTRACTOR)]
    lines: list = [[0, TARGET], *curves, [0, DISTRACTOR, TARGET], [0, TARGET, DISTRACTOR, TARGET]]
    points, n = np.concatenate(lines), np.array([len(line) for line in lines])
    return _equally_spaced(trajectories.Paths(n, points.real, points.imag, np.zeros(n.sum())))


def _equally_spaced(paths: trajectories.Paths) -> np.ndarray:
    """Resample paths at equal distances along their length, as (trial, point)."""
    points = paths.x + 1j * paths.y
    steps = np.abs(paths.change(points))
    steps[paths.first] = 1  # A gap between trials lets one interpolation serve them all.
    length = np.cumsum(steps)
    places = np.linspace(length[paths.first], length[paths.last], POINTS, axis=1)
    return np.interp(places, length, points)


def shapes(selection: Selection, screening: Screening) -> np.ndarray:
    """Scale and resample the paths of a whole study, as (cell, point); NaN for one with no type."""
    points = np.full((selection.n.size, POINTS), np.nan, complex)
    if "changes_of_mind" in screening.layout.meaningless:
        return points
    for cells, paths in selection.whole_study().blocks(POINTS):
        width, height = paths.x[paths.last], paths.y[paths.last]
        typed = (width != 0) & (np.abs(height) >= layout.LEVEL * np.abs(width))
        typed &= ~screening.sideless[cells]
        x = TARGET.real * paths.x / paths.spread(np.where(typed, width, 1))
        y = TARGET.imag * paths.y / paths.spread(np.where(typed, height, 1))
        points[cells[typed]] = _equally_spaced(trajectories.Paths(paths.n, x, y, paths.t))[typed]
    return points


def nearest_prototype(points: np.ndarray) -> pd.Categorical:
    """Give each row of `shapes` its type. Wild paths get one too, but do not enter the sds."""
    models = prototypes()
    tame = (np.abs(points) <= ABSURD * abs(TARGET)).all(axis=1)
    pooled = np.concatenate([points[tame], models])
    x_sd, y_sd = pooled.real.std(), pooled.imag.std()
    points, models = (z.real / x_sd + 1j * (z.imag / y_sd) for z in (points, models))
    codes = np.argmin([np.abs(points - model).sum(axis=1) for model in models], axis=0)
    return pd.Categorical.from_codes(np.where(np.isnan(points[:, 0]), -1, codes), TYPES)


def untyped_note(types: pd.Series | np.ndarray) -> str:
    """Count the trials with no type and say why, or return "" if all have one."""
    missing = pd.isna(types).sum()
    return f"{missing:,} of {len(types):,} trials have no type. {NEEDS}" if missing else ""
