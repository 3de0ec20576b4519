"""When each trial began and ended, where its first and its last sample do not say.

A recorder may log nothing until the mouse moves, or go on after the response. A column, or the
clock's own 0, then gives the trial's limits. The user names it, or a recorder has registered it.
They are kept as the trial variables `START` and `END`, on the samples' clock, so that they follow
the trials through any selection or export.
"""

import numpy as np
import pandas as pd

from mtssm.common import NOTES, Floats, Integers, Message, MtssmError, Remedy
from mtssm.reading import names, parsing
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

START, END = "start_of_trial", "end_of_trial"
_MOST, _LONGEST_WAIT = 0.8, 100
_TOO_LATE = "If the recorder logs nothing until the mouse moves, that is too late:"


def samples_until(t: Floats, first: Integers, counts: Integers, end: Floats) -> Integers:
    """Count each trial's samples up to a time. Where that is missing, they all count."""
    trial = np.repeat(np.arange(len(counts)), counts)
    sample = np.arange(len(trial)) + np.repeat(first - np.cumsum(counts) + counts, counts)
    return np.bincount(trial[~(t[sample] > end[trial])], minlength=len(counts))


def settle(recording: Recording, start: str | int | None, end: str | None, log: Log) -> None:
    """Cut the trials at `end`, and give them the start and any other end that is known."""
    filled, t, columns = recording.counts > 1, recording.samples["t"], recording.trials.columns
    from_zero = names.known("points", [recording.columns["x"].rpartition(".")[0]])
    known = [*names.known("start", columns), *[0] * len(from_zero)]
    starts: list = known if start is None else [start]
    ends = [end] if end is not None else names.known("end", columns)
    if not (starts or ends) or not filled.any():
        return
    first = np.where(filled, recording.starts(), 0)
    begin, finish = (np.where(filled, t[k], np.nan) for k in (first, first + recording.counts - 1))
    usual = np.nanmedian(finish - begin)

    def times_in(name: str | int) -> Floats:
        if isinstance(name, int):
            return np.zeros(len(first))
        return parsing.times(recording.trials[names.require(name, columns)], name, Log())[0]

    def mostly(met: np.ndarray, times: Floats) -> bool:
        known = filled & np.isfinite(times)
        return bool(known.any() and met[known].mean() > _MOST)

    def is_end(times: Floats) -> bool:
        inside = samples_until(t, first, recording.counts * filled, times) > 2
        return mostly(inside & (times - finish < _LONGEST_WAIT * usual), times)

    # On a clock that runs through the session, no trial starts before the one before it did.
    follows = np.append(False, begin[1:] >= finish[:-1])
    follows &= len(follows) > 3 and follows[1:].mean() > _MOST
    earliest = np.where(follows, np.roll(begin, 1), -np.inf)
    zero = None
    for name in starts:
        wait = begin - (times := times_in(name))
        plausible = (wait > -0.1 * usual) & (wait < _LONGEST_WAIT * usual) & (times >= earliest)
        if mostly(plausible, times):
            recording.trials[START] = zero = np.where(plausible, times, np.nan)
            break
    if start is not None and zero is None:
        cause = f"The start {start!r} is not shortly before each trial's first sample."
        raise MtssmError(f"{cause} It must be a time on the samples' own clock, and in their unit.")
    for times in map(times_in, ends):
        if end is not None:
            if not is_end(times):
                times = times + (begin if zero is None else zero)
                if zero is None:
                    cause = f"{end!r} was counted from each trial's first sample."
                    fix = Remedy("say when the trials began with start=.", start=...)
                    log.warn(Message(cause, _TOO_LATE, fix))
            _cut(recording, end, times, is_end(times), log)
        elif is_end(times):
            recording.trials[END] = times


def _cut(recording: Recording, end: str, times: Floats, plausible: bool, log: Log) -> None:
    if not plausible:
        raise MtssmError(NOTES["end_outside"].format(end))
    filled = recording.counts > 1
    counts = samples_until(recording.samples["t"], recording.starts(), recording.counts, times)
    log.count(f"Samples after {end!r} that were cut off", (recording.counts - counts).sum())
    if (filled & np.isnan(times)).any():
        log.warn(f"Some trials have no {end!r}, as after a timeout, and were left whole.")
    recording.take_samples(recording.sample_numbers() < np.repeat(counts, recording.counts))
    recording.exclude(filled & (counts < 2), f"its {end!r} comes before its samples")
    recording.counts = counts


def describe(trials: pd.DataFrame, usable: np.ndarray, log: Log) -> None:
    """Say that the study's trials have a start, and warn of those that lack it."""
    if START in trials:
        log.note(f"Each trial's time counts from {START!r}, and not from its first sample.")
        if unknown := (trials[START].isna() & usable).sum():
            log.warn(
                f"{unknown} trial(s) have no plausible start, so their times count from their "
                f"first sample and may be too short. They are those where {START!r} is missing."
            )
