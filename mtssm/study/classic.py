"""The classic measures of a cursor path, as the R package mousetrap defines them.

The kernels take paths that start at (0, 0) at time 0 and end at the top left. A deviation is the
distance from the straight line between start and end, positive above it, on the side of the other
response.

To add a measure, give it an entry in `MEASURES` whose `compute` turns `Paths` into one number a
trial, such as ``Measure("ms", "half the time", True, lambda paths: paths.t[paths.last] / 2)``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mtssm.study.trajectories import Paths, hold_pauses
from mtssm.study.trajectory_types import CHANGED

WINDOW = 3
"""Number of steps in the stretches that sample entropy compares."""

COMMITTED = 0.25
"""A path is clearly on one side once it has gone this share of the way to that response."""

TOLERANCE = 0.2
"""Two stretches match if no step differs by more than this many of the study's sds."""


def geometry(paths: Paths) -> dict[str, np.ndarray]:
    """Compute each path's extent, deviations, area, changes of direction and length."""
    x, y = paths.x, paths.y
    width, height = paths.spread(x[paths.last]), paths.spread(y[paths.last])
    deviation = (x * height - y * width) / np.hypot(width, height)
    dx, dy = paths.change(x), paths.change(y)

    columns = {}
    for name, values in (("xpos", x), ("ypos", y)):
        columns[f"{name}_max"] = paths.each(np.maximum, values)
        columns[f"{name}_min"] = paths.each(np.minimum, values)
    for name, size in (("MAD", abs(deviation)), ("MD_above", deviation), ("MD_below", -deviation)):
        peak = _peak(paths, size)
        columns[name], columns[f"{name}_time"] = deviation[peak], paths.t[peak]
    return columns | {
        "AD": paths.each(np.add, deviation) / paths.n,
        "AUC": paths.each(np.add, x * dy - y * dx) / 2,  # the shoelace formula
        "xpos_flips": _turns(paths, dx),
        "ypos_flips": _turns(paths, dy),
        "xpos_reversals": _turns(paths, x),
        "ypos_reversals": _turns(paths, y),
        "total_dist": paths.each(np.add, np.hypot(dx, dy)),
    }


def timing(paths: Paths) -> dict[str, np.ndarray]:
    """Compute each path's durations and its extremes of speed and acceleration."""
    paths = hold_pauses(paths)
    gap, distance = paths.change(paths.t), np.hypot(paths.change(paths.x), paths.change(paths.y))
    since = paths.t[np.maximum(np.arange(gap.size) - 1, paths.spread(paths.first))]
    columns = {
        "RT": paths.t[paths.last],
        "initiation_time": since[paths.find(distance > 0)],
        "idle_time": paths.each(np.add, gap * (distance == 0)),
    }

    # A speed belongs to the interval that ends at a sample, and is dated at the interval's start.
    # An acceleration is the change to the next speed. Both are 0 at a trial's first sample.
    gap[paths.first] = np.inf
    velocity = distance / gap
    acceleration = (np.roll(velocity, -1) - velocity) / gap + 0.0
    acceleration[paths.last] = 0
    for name, values, time in (("vel", velocity, since), ("acc", acceleration, paths.t)):
        for end, size in (("max", values), ("min", -values)):
            peak = _peak(paths, size)
            columns[f"{name}_{end}"], columns[f"{name}_{end}_time"] = values[peak], time[peak]
    return columns


def _peak(paths: Paths, values: np.ndarray) -> np.ndarray:
    """Locate the first sample at which each trial reaches its maximum."""
    return paths.find(values == paths.spread(paths.each(np.maximum, values)))


def _turns(paths: Paths, values: np.ndarray) -> np.ndarray:
    """Count each trial's changes of sign, passing over zeros."""
    trial = paths.spread(np.arange(paths.n.size))[values != 0]
    positive = values[values != 0] > 0
    changed = (positive[1:] != positive[:-1]) & (trial[1:] == trial[:-1])
    return np.bincount(trial[1:][changed], minlength=paths.n.size)


def sample_entropy(moves: np.ndarray, tolerance: float) -> np.ndarray:
    """Compute, for each row, -log P(two matching stretches also match one step further).

    The result is NaN where no two stretches match that far.
    """
    short, long = np.zeros((2, len(moves)))
    for lag in range(1, moves.shape[1] - WINDOW):
        close = np.abs(moves[:, lag:] - moves[:, :-lag]) <= tolerance
        starts = close.shape[1] - WINDOW
        match = np.logical_and.reduce([close[:, k : k + starts] for k in range(WINDOW)])
        short += match.sum(axis=1)
        long += (match & close[:, WINDOW:]).sum(axis=1)
    return np.log(np.divide(short, long, out=np.full(len(moves), np.nan), where=long > 0))


def changes_of_mind(paths: Paths) -> np.ndarray:
    """Count how often each path, having gone clearly to one side, goes clearly to the other."""
    reach = paths.spread(COMMITTED * np.abs(paths.x[paths.last]))
    return _turns(paths, np.where(np.abs(paths.x) >= reach, paths.x, 0))


LENGTH, _SPEED = "screen units", "screen units/ms"
_ACCELERATION = _SPEED + "\N{SUPERSCRIPT TWO}"
_OTHER_PEAKS = ("MD_above", "MD_below", "vel_max", "vel_min", "acc_max", "acc_min")


class Measure(NamedTuple):
    """One number for each trial, computed from its path."""

    unit: str  # a screen unit is the recording's own, usually a pixel
    description: str = ""  # menus offer the measures that have one
    timed: bool = False  # whether it needs timestamps
    compute: Callable[[Paths], np.ndarray] | None = None  # None for those of mousetrap
    sided: bool = False  # whether `compute` needs a response on the opposite side
    place: int = 99  # in menus
    family: str = "gaussian"  # the one that suits it


_count = partial(Measure, "", family="poisson")
MEASURES = {
    "MAD": Measure(LENGTH, "largest deviation", place=1),
    **dict.fromkeys(["MD_above", "MD_below"], Measure(LENGTH)),
    "AD": Measure(LENGTH, "average deviation", place=3),
    "total_dist": Measure(LENGTH, "length of the path", place=11),
    **dict.fromkeys(["xpos_max", "xpos_min", "ypos_max", "ypos_min"], Measure(LENGTH)),
    "AUC": Measure("squared screen units", "area under the path", place=2),
    "xpos_flips": _count("changes of direction", place=8),
    "xpos_reversals": _count("crossings of the midline", place=9),
    **dict.fromkeys(["ypos_flips", "ypos_reversals"], _count()),
    "RT": Measure("ms", "response time", timed=True, place=4),
    "initiation_time": Measure("ms", "time to first movement", timed=True, place=5),
    "idle_time": Measure("ms", "time without movement", timed=True, place=7),
    "MAD_time": Measure("ms", "time of the largest deviation", timed=True, place=6),
    **{f"{peak}_time": Measure("ms", timed=True) for peak in _OTHER_PEAKS},
    "vel_max": Measure(_SPEED, "top speed", timed=True, place=12),
    "vel_min": Measure(_SPEED, timed=True),
    "acc_max": Measure(_ACCELERATION, "top acceleration", timed=True, place=13),
    "acc_min": Measure(_ACCELERATION, timed=True),
    "sample_entropy": Measure("", "irregularity", place=14),
    "changes_of_mind": _count(
        "turns to the other response", compute=changes_of_mind, sided=True, place=10
    ),
    CHANGED: Measure("", "a change of mind, by the path's type", place=10, family="binomial"),
}
"""Every measure. An entry with `compute` is all that a new one needs."""

UNITS = {name: measure.unit for name, measure in MEASURES.items()}
