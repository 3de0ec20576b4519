"""When each trial began and ended, where its first and its last sample do not say.

A recorder may log nothing until the mouse moves, or go on after the response. A column, or the
clock's own 0, then gives the trial's limits. The user names it, or a recorder has registered it.
"""

import numpy as np

from mtssm.common.arrays import Floats, Integers
from mtssm.errors import MtssmError
from mtssm.reading import names, parsing
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

_MOST, _LONGEST_WAIT = 0.9, 100


def samples_until(t: Floats, first: Integers, counts: Integers, end: Floats) -> Integers:
    """Count each trial's samples up to a time. Where that is missing, they all count."""
    trial = np.repeat(np.arange(len(counts)), counts)
    sample = np.arange(len(trial)) + np.repeat(first - np.cumsum(counts) + counts, counts)
    return np.bincount(trial[~(t[sample] > end[trial])], minlength=len(counts))


def settle(recording: Recording, start: str | int | None, end: str | None, log: Log) -> None:
    """Cut the trials at `end`, and note in `limits` the start and any end that is known."""
    filled, t = recording.counts > 1, recording.samples["t"]
    first = np.where(filled, recording.starts(), 0)
    if not filled.any() or (recording.time_unit == "step" and start is None and end is None):
        return
    begin, finish = (np.where(filled, t[k], np.nan) for k in (first, first + recording.counts - 1))
    longest = _LONGEST_WAIT * np.nanmedian(finish - begin)

    def values(name: str | int) -> Floats:
        if isinstance(name, int):
            return np.zeros(len(first))
        column = recording.trials[names.require(name, recording.trials.columns)]
        return parsing.times(column, name, Log())[0]

    def mostly(met: np.ndarray, times: Floats) -> bool:
        known = filled & np.isfinite(times)
        return bool(known.any() and met[known].mean() > _MOST)

    def is_start(times: Floats) -> bool:
        return mostly((times <= begin) & (begin - times < longest), times)

    def is_end(times: Floats) -> bool:
        inside = samples_until(t, first, recording.counts * filled, times) > 2
        return mostly(inside & (times - finish < longest), times)

    columns = recording.trials.columns
    from_zero = names.known("points", [recording.columns["x"].rpartition(".")[0]])
    known: list = [0] if from_zero else names.known("start", columns)
    if start is not None and not is_start(values(start)):
        raise MtssmError(
            f"start={start!r} is not shortly before each trial's first sample. It must be a time "
            "on the samples' own clock, and in their unit."
        )
    for name in [n for n in known if is_start(values(n))] if start is None else [start]:
        recording.limits["start"] = name and names.require(str(name), columns)
    if end is None:
        for name in [n for n in names.known("end", columns) if is_end(values(n))]:
            recording.limits["end"] = name
        return
    zero = values(recording.limits["start"]) if "start" in recording.limits else begin
    times = values(end)
    if not is_end(times) and not is_end(times := times + zero):
        raise MtssmError(
            f"end={end!r} does not fall within the trials. It must be a time on the samples' own "
            "clock, or the time since the trial began, and in the samples' unit."
        )
    counts = samples_until(t, recording.starts(), recording.counts, times)
    log.count(f"Samples after {end!r} that were cut off", (recording.counts - counts).sum())
    if (filled & np.isnan(times)).any():
        log.warn(f"Some trials have no {end!r}, as after a timeout, and were left whole.")
    recording.take_samples(recording.sample_numbers() < np.repeat(counts, recording.counts))
    recording.exclude(filled & (counts < 2), f"its {end!r} comes before its samples")
    recording.counts = counts
