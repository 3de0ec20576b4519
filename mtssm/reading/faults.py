"""Find the trials that were recorded wrongly, and settle the clock."""

import numpy as np

from mtssm.reading import names, scalars
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

ONE_POSITION = "only one position was saved, such as the final one"
_MOST_FRAMES = 250


def drop_gaps(recording: Recording, log: Log) -> None:
    """Take out incomplete samples, then the rows that are no trial."""
    owners, size = recording.owners(), len(recording.counts)
    values = [recording.samples[role] for role in "xyt" if role in recording.samples]
    infinite = np.logical_or.reduce([np.isinf(v) for v in values])
    recording.exclude(owners[infinite], "a position or time is infinite")
    complete = np.logical_and.reduce([np.isfinite(v) for v in values])
    placed = ~(np.isnan(recording.samples["x"]) & np.isnan(recording.samples["y"]))
    counts = np.bincount(owners[complete], minlength=size)
    moved = np.bincount(owners[placed], minlength=size) > 0
    recording.exclude(moved & (counts == 0), "no sample has all of x, y and t")

    trial = (counts > 0) | (recording.reasons != "")
    lost = (recording.counts - counts)[counts > 0].sum()
    log.count("Samples without a position or a time that were skipped", lost)
    log.count("Rows without a trajectory, such as instructions, that were skipped", (~trial).sum())
    if not complete.all():
        recording.samples = {role: v[complete] for role, v in recording.samples.items()}
    recording.trials = recording.trials[trial]
    recording.counts, recording.reasons = counts[trial], recording.reasons[trial]


def add_clock(recording: Recording, log: Log) -> None:
    """Without timestamps, spread the samples evenly over the response time, or count them."""
    counts = recording.counts
    steps = np.arange(counts.sum(), dtype=float) - np.repeat(np.cumsum(counts) - counts, counts)
    for name in names.known("rt", recording.trials.columns):
        durations, _ = scalars.numbers(recording.trials[name], name, log)
        usable = np.isfinite(durations) & (durations > 0)
        if usable.mean() > 0.5:
            recording.exclude(~usable, f"its {name!r} is missing or not positive")
            interval = np.where(usable, durations, 0) / np.maximum(counts - 1, 1)
            recording.samples["t"] = steps * np.repeat(interval, counts)
            recording.time_unit = "s" if np.median(durations[usable]) < 60 else "ms"
            log.note(f"There are no timestamps: the samples were spread evenly over {name!r}.")
            return
    recording.samples["t"], recording.time_unit = steps, "step"
    log.warn(
        "No timestamps were found, so the samples count as equal steps and there are no "
        "durations. If a column holds the times, name it with t=."
    )


def screen(recording: Recording, log: Log) -> None:
    """Exclude trials with one sample or a faulty clock."""
    owners, counts = recording.owners(), recording.counts
    within = np.diff(owners) == 0
    steps = np.diff(recording.samples["t"])
    recording.exclude(counts == 1, ONE_POSITION)
    recording.exclude(owners[1:][within & (steps < 0)], "the clock jumps back during the trial")
    ticks = np.bincount(owners[1:][within & (steps > 0)], minlength=len(counts))
    recording.exclude(ticks == 0, "all timestamps are equal, as when a spreadsheet rounds them")
    if 0 < ticks.sum() < 0.25 * within.sum():
        log.warn(
            "Most samples have the timestamp of the one before, so the times are too coarse; a "
            "spreadsheet may have rounded them. Read the recorder's own file if you have it."
        )


def check_frames(recording: Recording, name: str, log: Log) -> None:
    """Take a clock that rises by exactly 1 a sample for a counter of frames."""
    steps = np.diff(recording.samples["t"])[np.diff(recording.owners()) == 0]
    # A mouse that reports every millisecond gives hundreds of samples a trial.
    counts = recording.time_unit is None and len(steps) and (steps == 1).mean() > 0.98
    if not counts or (np.median(recording.counts) > _MOST_FRAMES and "frame" not in name.lower()):
        return
    if names.is_time(name) and "frame" not in name.lower():
        if np.median(recording.counts) >= 10:
            log.warn(
                f"{name!r} rises by exactly 1 a sample, and was read as ms, which makes the trials "
                "very short. If it counts frames, multiply raw['t'] by a frame's length in ms."
            )
        return
    recording.time_unit = "step"
    log.warn(
        f"{name!r} rises by exactly 1 a sample, so it counts frames and not ms, and there are no "
        "durations. If you know a frame's length in ms: raw['t'] *= 1000 / 60, and "
        "raw.attrs['time_unit'] = 'ms'. If it does count ms, pass time_unit='ms'."
    )


def infer_unit(recording: Recording, log: Log) -> str | None:
    """Tell seconds from milliseconds by the time between samples. None if it never advances."""
    steps = np.diff(recording.samples["t"])
    steps[np.cumsum(recording.counts)[recording.counts > 0][:-1] - 1] = 0  # from trial to trial
    steps = steps[steps > 0]
    if not len(steps):
        return None
    usual = float(np.median(steps[:: 1 + len(steps) // 100_000]))
    if usual >= 1000:
        log.warn(
            "The samples are 1000 or more time units apart, which was read as milliseconds. If "
            "the clock counts micro- or nanoseconds, divide raw['t'] before using durations."
        )
    brief = steps.sum() / len(recording.counts) < 100
    return "s" if usual < 0.75 and brief else "ms"
