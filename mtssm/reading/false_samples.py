"""Samples that no hand made: the filler after a trial's end, and a brief jump out and back."""

import numpy as np

from mtssm.common import listing
from mtssm.reading import names
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

_LEAP, _CLOSE, _SUDDEN = 0.3, 0.5, 2.5
"""A leap covers this share of the usual trial's reach in one step; close is a share of the leap.
A sudden leap is this many times the step beside it, which a hand that turns round never is."""

_LEAST_SAMPLES, _MOST_IN_A_ROW = 6, 3


def blank_padding(recording: Recording, log: Log) -> None:
    """Blank the cells with which a preallocated table fills up its shorter trials.

    The filler is a usual one, such as 0 or -999 for both x and y, or the one place where most
    trials end. Paths can truly end there, as scaled ones do at (1, 1), but they do not leap there
    after unequal numbers of samples.
    """
    x, y = recording.samples["x"], recording.samples["y"]
    first, counts = (v[recording.counts > 0] for v in (recording.starts(), recording.counts))
    last, points = first + counts - 1, x + 1j * y
    ends, times = np.unique(points[last], return_counts=True)
    usual = np.isin(ends, np.multiply(names.VOCABULARY["fillers"], 1 + 1j))
    common = (times > len(last) * 2 / 3) & np.isfinite(ends) & (len(set(counts)) == 1)
    if not len(fillers := ends[usual | common]):
        return
    places = np.where(np.isin(points, fillers), -1, np.arange(len(x)))
    end = np.maximum(np.maximum.reduceat(places, first), first - 1)
    padded = (first < end) & (end < last)
    leap, step, reach = (np.abs(points[k] - points[end]) for k in (end + padded, end - 1, first))
    leaps = leap > np.maximum(3 * step, 0.05 * reach)
    if not (np.ptp(end - first) and leaps.sum() > max(0.8 * padded.sum(), len(first) / 4)):
        padded &= leaps & (leap > _LEAP * reach) & np.isin(points[last], ends[usual])
        padded &= points[first] != points[last]  # Such a trial may have gone back to its start.
    if padded.any():
        tail = np.arange(len(x)) > np.repeat(np.where(padded | (end < first), end, last), counts)
        filler = points[last[padded][0]]
        recording.samples.update(x=np.where(tail, np.nan, x), y=np.where(tail, np.nan, y))
        log.note(f"Trials are padded with {filler.real:g}, {filler.imag:g}. That was dropped.")


def skip_jumps(recording: Recording, log: Log) -> None:
    """Skip up to three samples that lie far from those on both sides, where those lie close."""
    if not (long := recording.counts >= _LEAST_SAMPLES).any():
        return
    points, first = recording.samples["x"] + 1j * recording.samples["y"], recording.starts()
    ends = (first + (recording.counts - 1) // [[1], [2]])[:, long]  # It may go there and back.
    reach = np.median(np.abs(points[ends] - points[first[long]]).max(0))
    steps = np.abs(np.diff(points, prepend=0, append=0))  # Each leads to the sample of its index.
    steps[first], steps[-1] = 0, 0
    leaps = np.flatnonzero(steps > _LEAP * reach)
    out, back = leaps[:-1], leaps[1:]
    trial, later = (np.searchsorted(np.cumsum(recording.counts), k, "right") for k in (out, back))
    gap = np.abs(points[back] - points[out - 1]) / steps[out]
    sudden = steps[out] > _SUDDEN * np.maximum(steps[out - 1], steps[back + 1])
    brief = (trial == later) & long[trial] & (back - out <= _MOST_IN_A_ROW)
    false = brief & (gap < np.where(sudden, _CLOSE, _CLOSE / 10))
    # Between two jumps lie true samples. Where paths jump all over, they are of another kind.
    for k in np.flatnonzero(false[:-1]):
        false[k + 1] &= ~false[k]
    if 0 < false.sum() < len(points) / 5:
        skipped = np.concatenate(list(map(np.arange, out[false], back[false])))
        recording.take_samples(np.delete(np.arange(len(points)), skipped))
        np.subtract.at(recording.counts, trial[false], (back - out)[false])
        rows = listing(recording.trials.index[np.unique(trial[false])], 5)
        cause = "a sample lies far from those on both sides, as one left over from a click does"
        log.warn(f"In the trial(s) from row {rows}, {cause}. It was skipped.")
