"""Array kernels for the classic measures, as the R package mousetrap defines them.

Paths start at (0, 0) at time 0 and end at the top left. A deviation is the distance from the
straight line between start and end, positive above it, on the side of the other response.
"""

import numpy as np

from mtssm.study.trajectories import Paths, hold_pauses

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

    found = {}
    for name, values in (("xpos", x), ("ypos", y)):
        found[f"{name}_max"] = paths.each(np.maximum, values)
        found[f"{name}_min"] = paths.each(np.minimum, values)
    for name, size in (("MAD", abs(deviation)), ("MD_above", deviation), ("MD_below", -deviation)):
        peak = _peak(paths, size)
        found[name], found[f"{name}_time"] = deviation[peak], paths.t[peak]
    return found | {
        "AD": paths.each(np.add, deviation) / paths.n,
        "AUC": paths.each(np.add, x * dy - y * dx) / 2,  # the shoelace formula
        "xpos_flips": _turns(paths, dx),
        "ypos_flips": _turns(paths, dy),
        "xpos_reversals": _turns(paths, x),
        "ypos_reversals": _turns(paths, y),
        "total_dist": paths.each(np.add, np.hypot(dx, dy)),
    }


def changes_of_mind(paths: Paths) -> np.ndarray:
    """Count how often each path, having gone clearly to one side, goes clearly to the other."""
    reach = paths.spread(COMMITTED * np.abs(paths.x[paths.last]))
    return _turns(paths, np.where(np.abs(paths.x) >= reach, paths.x, 0))


def timing(paths: Paths) -> dict[str, np.ndarray]:
    """Compute each path's durations and its extremes of speed and acceleration."""
    paths = hold_pauses(paths)
    gap, distance = paths.change(paths.t), np.hypot(paths.change(paths.x), paths.change(paths.y))
    since = paths.t[np.maximum(np.arange(gap.size) - 1, paths.spread(paths.first))]
    found = {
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
            found[f"{name}_{end}"], found[f"{name}_{end}_time"] = values[peak], time[peak]
    return found


def _peak(paths: Paths, values: np.ndarray) -> np.ndarray:
    """Locate the first sample at which each trial reaches its maximum."""
    return paths.find(values == paths.spread(paths.each(np.maximum, values)))


def _turns(paths: Paths, values: np.ndarray) -> np.ndarray:
    """Count each trial's changes of sign, passing over zeros."""
    trial = paths.spread(np.arange(paths.n.size))[values != 0]
    positive = values[values != 0] > 0
    turn = (positive[1:] != positive[:-1]) & (trial[1:] == trial[:-1])
    return np.bincount(trial[1:][turn], minlength=paths.n.size)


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
