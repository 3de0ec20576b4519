"""Array kernels for many cursor paths of unequal length.

The samples of all trials lie end to end in flat arrays, so a long trial costs only its own
size. A figure for each trial is a reduction over its stretch of those arrays, and no Python
loop runs over trials. Work is done in blocks, which keeps temporary arrays small.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

REST = 0.05
"""Radius of the resting zone around the start, as a share of the start-end distance."""

PAUSE = 4.5
"""A gap longer than this many of the trial's usual sampling intervals is a pause."""

BLOCK = 100_000
"""Samples and output steps that are worked on at a time."""


@dataclass(frozen=True)
class Paths:
    """Trials laid end to end: `n` samples each, at least one, in flat `x`, `y` and `t`."""

    n: np.ndarray
    x: np.ndarray
    y: np.ndarray
    t: np.ndarray
    more: tuple[np.ndarray, ...] = ()  # other values of the samples, such as pressure

    @cached_property
    def last(self) -> np.ndarray:
        """Position of each trial's last sample."""
        return np.cumsum(self.n) - 1

    @cached_property
    def first(self) -> np.ndarray:
        """Position of each trial's first sample."""
        return self.last - self.n + 1

    def spread(self, by_trial: np.ndarray) -> np.ndarray:
        """Repeat each trial's value for each of its samples."""
        return np.repeat(by_trial, self.n)

    def each(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce each trial's values, such as with `np.add` or `np.maximum`."""
        return operation.reduceat(values, self.first)

    def change(self, values: np.ndarray) -> np.ndarray:
        """Subtract the previous sample's value; 0 at a trial's first sample."""
        change = np.diff(values, prepend=values[:1])
        change[self.first] = 0
        return change

    def find(self, mask: np.ndarray) -> np.ndarray:
        """Locate each trial's first sample in `mask`, or its last sample if there is none."""
        hits = np.append(np.flatnonzero(mask), mask.size)
        return np.minimum(hits[np.searchsorted(hits, self.first)], self.last)

    def samples(self, mask: np.ndarray) -> "Paths":
        """Keep the samples in `mask`; a trial that loses them all disappears."""
        if mask.all():
            return self
        n = self.each(np.add, mask)
        more = tuple(values[mask] for values in self.more)
        return Paths(n[n > 0], self.x[mask], self.y[mask], self.t[mask], more)


def blocks(
    x: np.ndarray,
    y: np.ndarray,
    t: np.ndarray,
    first: np.ndarray,
    n: np.ndarray,
    steps: int = 0,
    more: tuple[np.ndarray, ...] = (),
) -> Iterator[tuple[np.ndarray, Paths]]:
    """Yield the positions of some of the trials in `first` and `n`, and their paths.

    Each path starts at x = y = t = 0. Samples with a missing value are left out, as are all but
    the last of a run of equal timestamps. A trial with no sample left is not yielded.
    """
    recorded = np.flatnonzero(n > 0)
    block = np.cumsum(n[recorded] + steps) // BLOCK
    for rows in np.split(recorded, np.flatnonzero(np.diff(block)) + 1):
        count = n[rows]
        index = np.repeat(first[rows] - np.cumsum(count) + count, count) + np.arange(count.sum())
        gathered = [values[index].astype(float, copy=False) for values in (x, y, t, *more)]
        paths = Paths(count, gathered[0], gathered[1], gathered[2], tuple(gathered[3:]))
        finite = np.isfinite(paths.x) & np.isfinite(paths.y) & np.isfinite(paths.t)
        if not finite.any():
            continue
        rows, paths = rows[paths.each(np.logical_or, finite)], paths.samples(finite)
        distinct = np.append(np.diff(paths.t) != 0, True)
        distinct[paths.last] = True
        paths = paths.samples(distinct)
        moved = [v - paths.spread(v[paths.first]) for v in (paths.x, paths.y, paths.t)]
        yield rows, replace(paths, x=moved[0], y=moved[1], t=moved[2])


def hold_pauses(paths: Paths) -> Paths:
    """Add a sample near the end of each pause, at the position where the cursor stopped.

    A recorder that logs only on movement is silent during a pause. Across a long gap the cursor
    therefore stays put, and moves in the last usual interval: the trial's (lower) median one.
    Trials need two samples and a clock that runs forward.
    """
    gap = paths.change(paths.t)
    share = gap / paths.spread(2 * paths.t[paths.last])
    order = np.argsort(paths.spread(np.arange(paths.n.size)) + share, kind="stable")
    usual = paths.spread(gap[order[paths.first + paths.n // 2]])  # each trial's 0 sorts first
    pause = gap > PAUSE * usual
    at = np.flatnonzero(pause)
    x, y, *more = (np.insert(v, at, v[at - 1]) for v in (paths.x, paths.y, *paths.more))
    t = np.insert(paths.t, at, paths.t[at] - usual[at])
    return Paths(paths.n + paths.each(np.add, pause), x, y, t, tuple(more))


def resample(paths: Paths, begin: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate x and y at equal times from `begin` to each trial's end, as (trial, step)."""
    x, y = interpolate(paths, np.linspace(begin, paths.t[paths.last], steps, axis=1))
    return x, y


def interpolate(paths: Paths, times: np.ndarray) -> list[np.ndarray]:
    """Interpolate x, y and any other values at times on (trial, step).

    Before its first sample and after its last, a trial holds its position.
    """
    paths = hold_pauses(paths)
    trial, times = np.arange(paths.n.size), times.clip(0, paths.t[paths.last, None])
    # Complex numbers sort by their real part first, so one search serves all the trials.
    after = np.searchsorted(paths.spread(trial) + 1j * paths.t, trial[:, None] + 1j * times)
    after = np.clip(after, paths.first[:, None] + 1, paths.last[:, None])
    to_go = (paths.t[after] - times) / (paths.t[after] - paths.t[after - 1])
    return [v[after] - to_go * (v[after] - v[after - 1]) for v in (paths.x, paths.y, *paths.more)]


def upward(paths: Paths, level: np.ndarray) -> np.ndarray:
    """Return the sign of y that is up: toward the response or, if that is `level`, the bulge."""
    height = np.where(level, paths.each(np.add, paths.y), paths.y[paths.last])
    return np.where(height < 0, -1.0, 1.0)


def away(paths: Paths) -> np.ndarray:
    """Mark the samples outside the resting zone."""
    squared = paths.x**2 + paths.y**2
    return squared > paths.spread(REST**2 * squared[paths.last])


def scaled(paths: Paths, level: np.ndarray, side: np.ndarray | None = None) -> Paths:
    """Scale paths to end at (1, 1), or at (-1, 1) if they end away from the screen's `side`.

    Where `level` says that the response is level with the start, the final height cannot set
    the scale. There y takes the scale of x.
    """
    width, height = paths.x[paths.last], paths.y[paths.last]
    height = upward(paths, level) * np.abs(np.where(level, width, height))
    width = width if side is None else np.abs(width) * side
    x, y = paths.x / paths.spread(width), paths.y / paths.spread(height)
    return replace(paths, x=x + 0.0, y=y + 0.0)  # adding 0 turns -0.0 into 0.0


def mirrored(paths: Paths, across: np.ndarray, up: np.ndarray) -> Paths:
    """Multiply each trial's x and y by a sign."""
    x, y = paths.x * paths.spread(across), paths.y * paths.spread(up)
    return replace(paths, x=x + 0.0, y=y + 0.0)


def movement_onset(paths: Paths) -> np.ndarray:
    """Return the time at which each trial is first outside the resting zone."""
    return paths.t[paths.find(away(paths))]


def angles(paths: Paths, x: np.ndarray, y: np.ndarray, *, ahead: bool) -> np.ndarray:
    """Return the direction of positions on (trial, step). A step with none takes the latest one.

    Before a trial has had any, it takes that of its first movement if `ahead`, and else points
    straight up.
    """
    end = paths.x[paths.last, None] ** 2 + paths.y[paths.last, None] ** 2
    directed = (x**2 + y**2 > REST**2 * end) & ((x != 0) | (y > 0))
    onset = paths.find(away(paths) & ((paths.x != 0) | (paths.y > 0)))
    opening = _angle(paths.x[onset], paths.y[onset])[:, None] if ahead else np.pi / 2
    latest = np.maximum.accumulate(np.where(directed, np.arange(x.shape[1]), -1), axis=1)
    return np.where(latest < 0, opening, np.take_along_axis(_angle(x, y), latest, axis=1))


def _angle(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.arctan2(np.where(y > 0, y, 0.0), x)


def response_positions(x: np.ndarray, y: np.ndarray) -> int:
    """Count the directions from the start in which end points cluster.

    Directions are binned by 5 degrees, and nearly empty bins ignored. Ten empty degrees
    separate two clusters, and a cluster counts if it has 3 trials and 5% of them all.
    """
    counts = np.histogram(np.arctan2(y, x), bins=72, range=(-np.pi, np.pi))[0]
    counts[counts < 0.005 * x.size] = 0
    gap = (counts == 0) & (np.roll(counts, 1) == 0)
    cut = int(np.argmax(gap))  # open the circle inside a gap
    sizes = np.bincount(np.cumsum(np.roll(gap, -cut)), np.roll(counts, -cut))
    return int(np.sum(sizes >= max(3, 0.05 * x.size)))
