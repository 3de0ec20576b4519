"""Samples that no hand made: the filler after a trial's end, and a single jump out and back."""

import numpy as np

from mtssm.common import listing
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

_LEAP, _CLOSE, _LEAST_SAMPLES = 0.4, 0.25, 10
"""A leap covers this share of the usual trial's reach in one step; close is a share of the leap."""


def blank_padding(recording: Recording, log: Log) -> None:
    """Blank the cells with which a preallocated table fills up its shorter trials.

    The filler is one number, such as 0 or -999, for both x and y. Paths can truly end at such a
    place, as scaled ones do at (1, 1), but they do not leap there after unequal numbers of samples.
    """
    x, y = recording.samples["x"], recording.samples["y"]
    first, counts = (v[recording.counts > 0] for v in (recording.starts(), recording.counts))
    last = first + counts - 1
    if not len(alike := x[last][x[last] == y[last]]):
        return
    filler = np.sort(alike)[len(alike) // 2]
    places = np.where((x != filler) | (y != filler), np.arange(len(x)), -1)
    end = np.maximum(np.maximum.reduceat(places, first), first - 1)
    padded, points = (first < end) & (end < last), x + 1j * y
    leap, step, reach = (np.abs(points[k] - points[end]) for k in (end + padded, end - 1, first))
    leaps = leap > np.maximum(3 * step, 0.05 * reach)
    if np.ptp(end - first) and leaps[padded].sum() > max(0.8 * padded.sum(), len(first) / 4):
        tail = np.arange(len(x)) > np.repeat(end, counts)
        recording.samples.update(x=np.where(tail, np.nan, x), y=np.where(tail, np.nan, y))
        log.note(f"Shorter trials are padded with {filler:g} for x and y. The padding was dropped.")


def skip_jumps(recording: Recording, log: Log) -> None:
    """Skip each sample that lies far from both its neighbours, where those lie close together."""
    long = recording.counts >= _LEAST_SAMPLES
    if not long.any():
        return
    points, first = recording.samples["x"] + 1j * recording.samples["y"], recording.starts()[long]
    ends = first + (recording.counts[long] - 1) // [[1], [2]]  # The hand may go there and back.
    reach = np.median(np.abs(points[ends] - points[first]).max(0))
    leaps = np.abs(np.diff(points)) > _LEAP * reach
    at = np.flatnonzero(leaps[:-1] & leaps[1:]) + 1
    before, after = (np.searchsorted(np.cumsum(recording.counts), at + k, "right") for k in (-1, 1))
    close = np.abs(points[at + 1] - points[at - 1]) < _CLOSE * np.abs(points[at] - points[at - 1])
    lone = (before == after) & long[before] & close
    # Paths that jump all over are of another kind, and screening speaks of those.
    if 0 < lone.sum() <= 2 * long.sum():
        recording.take_samples(np.delete(np.arange(len(points)), at[lone]))
        recording.counts -= np.bincount(before[lone], minlength=len(long))
        rows = listing(recording.trials.index[np.unique(before[lone])], 5)
        cause = "one sample lies far from those on both sides, as one left over from a click does"
        log.warn(f"In the trial(s) from row {rows}, {cause}. It was skipped.")
