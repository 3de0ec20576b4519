"""From one table to its screened trials, whatever the layout.

`extract` finds the columns, takes out the samples, and then deals with faults of the recording:
incomplete samples, a clock that is missing, counts frames or jumps back, rows that are there
twice, and stale copies of the path before. A faulty trial stays, with the reason for its exclusion.
"""

import hashlib
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtssm.common import NOTES, Message, MtssmError, Remedy, StudyAttrs, listing
from mtssm.reading import detect, identity, layouts, names, parsing, recorders, tables, variables
from mtssm.reading.false_samples import blank_padding, skip_jumps
from mtssm.reading.layouts import OTHER, Recording
from mtssm.reading.log import Log, NoTrajectoriesError
from mtssm.reading.names import Given
from mtssm.reading.ragged import STALE

_SAMPLES = re.compile(r"\n\[(-?[\d.]+, ?){10}")
_OWN_EXPORT = ["subject", "trial", "t", "x", "y"]


def extract(table: tables.Table, given: Given, log: Log, counted: bool = True) -> Recording:
    """Find a table's layout, take out its trials and screen them.

    Unless the clock may be `counted` in frames, it is taken to be a real one.
    """
    cells, given = _with_joined_ids(table.cells, given)
    if cells.empty:
        raise NoTrajectoriesError("It has no rows of data.")
    for correct in recorders.at("table", cells):
        cells = correct(cells, log)
    runs = detect.survey(cells)
    stretches = [detect.choose(cells, runs, tracker, log) for tracker in _trackers(given)]
    columns, path = stretches[0], runs[stretches[0]["x"]]
    if subject := identity.subject_column(cells, given, log):
        columns["subject"] = subject
        ids, blank = identity.subject_ids(cells, subject, table.typed, log)
        cells = cells.assign(**{subject: ids})

    parts = [_samples(cells, runs, stretch, given, log) for stretch in stretches]
    recording = parts[0] if len(parts) == 1 else layouts.joined(parts)
    recording.columns = columns
    for amend in recorders.at("trials", cells):
        amend(recording, len(path.columns), log)
    _restore_export(recording, cells)
    if path.layout == "lists":
        _lend_to_trials(recording, subject)
    _screen_all(recording, given, counted, log)
    if subject:
        identity.check_subjects(recording.trials[subject], blank[recording.trials.index], log)
    _name_trial_column(recording, cells, given)

    lists = [run for run in runs.values() if run.layout == "lists" and run.length() > 10]
    bulky = [name for name in recording.trials if any(name in run.columns for run in lists)]
    if path.layout == "lists" and len(recording.trials) < len(cells):
        _check_slipped(cells, cells.index.isin(recording.trials.index), log)
    if bulky := [name for name in bulky if names.fold(name) not in given.folded()]:
        log.note(f"Other columns with a list of samples a trial were left out: {listing(bulky)}.")
    trials = recording.trials if table.typed else recording.trials.astype(object)
    recording.trials = trials.drop(columns=bulky) if bulky else trials
    return recording


def _check_slipped(cells: pd.DataFrame, read: np.ndarray, log: Log) -> None:
    """Warn of skipped rows that have samples where the trials have single values."""
    values = cells.to_numpy()
    plain = [not (parsing.is_list(v) or parsing.is_missing(v)) for v in values[read.argmax()]]
    skipped = zip(cells.index[~read], values[~read][:, plain].tolist(), strict=True)
    if rows := [row for row, own in skipped if _SAMPLES.search("\n".join(map(str, own)))]:
        cause = f"Row {listing(rows)} was skipped, with a list of numbers in an unusual column."
        log.warn(f"{cause} If its cells have slipped, as after a line break, mend it.")


def _restore_export(recording: Recording, cells: pd.DataFrame) -> None:
    """Take back the exclusions and the time unit that `to_frame` wrote."""
    if list(cells.columns[:5]) == _OWN_EXPORT and "exclusion" in recording.trials:
        earlier = recording.trials.pop("exclusion").map(variables.text).to_numpy(dtype=object)
        recording.reasons = np.where(earlier != "", earlier, recording.reasons)
    if StudyAttrs(cells).time_unit == "step":
        recording.time_unit = "step"


def _screen_all(recording: Recording, given: Given, counted: bool, log: Log) -> None:
    """Drop what is no sample, settle the clock, and exclude faulty and repeated trials."""
    blank_padding(recording, log)
    drop_gaps(recording, log)
    if not len(recording.counts):
        raise NoTrajectoriesError(f"No row has a trajectory in {recording.columns['x']!r}.")
    if "t" not in recording.samples:
        add_clock(recording, log)
    elif counted and "t" in recording.columns:
        check_frames(recording, recording.columns["t"], log)
    skip_unset_stamps(recording, log)
    skip_jumps(recording, log)
    screen(recording, log)
    numbered = bool(given.trial or names.known("trial", recording.trials.columns))
    drop_copies(recording, numbered, log)
    _keep_signals(recording, log)


def _name_trial_column(recording: Recording, cells: pd.DataFrame, given: Given) -> None:
    if given.trial == names.FILE and names.FILE not in cells:
        recording.trials = recording.trials.drop(columns=names.FILE, errors="ignore")
        recording.columns.pop("trial", None)
    elif given.trial is not None:
        recording.columns["trial"] = names.require(given.trial, recording.trials.columns)
    elif usual := names.known("trial", recording.trials.columns):
        recording.columns.setdefault("trial", usual[0])


def _with_joined_ids(cells: pd.DataFrame, given: Given) -> tuple[pd.DataFrame, Given]:
    """Make one column of the several that together name a subject or a trial."""
    for role, several in given.joined:
        if role in ("subject", "trial"):
            parts = [cells[names.require(n, cells.columns, NoTrajectoriesError)] for n in several]
            texts = [variables.texts(part, variables.whole) for part in parts]
            ids = texts[0].str.cat(texts[1:], "_").where(sum(text != "" for text in texts) > 0, "")
            name = " + ".join(several)
            cells = cells.assign(**{name: ids.astype(object)})
            given = replace(given, **{role: name})  # type: ignore[arg-type]
    return cells, given


def _trackers(given: Given) -> list[Given]:
    """Return the names for each of the consecutive trackers that recorded one movement."""
    several = {role: columns for role, columns in given.joined if role in "xyt"}
    trackers: Any = zip(*several.values(), strict=True)
    return [replace(given, **dict(zip(several, row, strict=True))) for row in trackers] or [given]


def _samples(
    cells: pd.DataFrame, runs: detect.Runs, columns: dict[str, str], given: Given, log: Log
) -> Recording:
    series = {role: runs[columns[role]] for role in "xyt" if role in columns}
    kinds = {run.layout for run in series.values()}
    series |= {OTHER + name: run for name, run in detect.companions(runs, columns).items()}
    if "lists" in kinds:
        return layouts.from_lists(cells, series, log)
    if "wide" in kinds:
        return layouts.from_wide(cells, series, log)
    if len(_trackers(given)) > 1:
        fix = "In a long table, name one x and one y."
        raise MtssmError(f"Only columns of lists can be joined. {fix}")
    return layouts.from_long(cells, columns, given, log)


def _lend_to_trials(recording: Recording, subject: str | None) -> None:
    """Give a subject's trials what only their other rows say, such as a closing questionnaire."""
    table, trial = recording.trials, (recording.counts > 0) | (recording.reasons != "")
    if trial.all() or not trial.any():
        return
    people, lent = table[subject].to_numpy() if subject else np.zeros(len(table)), {}
    for name in table.columns[(table.dtypes == "object").to_numpy()]:
        cells = table[name].to_numpy()
        if all(isinstance(cell, str) and not cell for cell in cells[trial]):
            answers = [variables.text(cell) or None for cell in cells]
            by_subject = pd.Series(answers, table.index, object).groupby(people)
            if by_subject.nunique().max() == 1:
                lent[name] = by_subject.transform("first").fillna("")
    recording.trials = table.assign(**lent)


def _keep_signals(recording: Recording, log: Log) -> None:
    """Of the samples' other values, leave out those that never change or only count upwards."""
    for role in [role for role in recording.samples if role.startswith(OTHER)]:
        steps = recording.steps(role)
        steps = steps[np.isfinite(steps)]
        if not steps.any() or (steps > 0).mean() > 0.95:
            del recording.samples[role]
            what = "Values of the samples that never change or only count, and were left out"
            log.gather(what, role.removeprefix(OTHER))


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
        recording.take_samples(complete)
    recording.trials = recording.trials[trial]
    recording.counts, recording.reasons = counts[trial], recording.reasons[trial]


def add_clock(recording: Recording, log: Log) -> None:
    """Without timestamps, spread the samples evenly over the response time, or count them."""
    counts, steps = recording.counts, recording.sample_numbers().astype(float)
    for name in names.known("rt", recording.trials.columns):
        durations, _ = parsing.numbers(recording.trials[name], name, log)
        usable = np.isfinite(durations) & (durations > 0)
        if usable.mean() > 0.5:
            recording.exclude(~usable, f"its {name!r} is missing or not positive")
            interval = np.where(usable, durations, 0) / np.maximum(counts - 1, 1)
            recording.samples["t"] = steps * np.repeat(interval, counts)
            recording.time_unit = "s" if np.median(durations[usable]) < 60 else "ms"
            log.note(f"There are no timestamps: the samples were spread evenly over {name!r}.")
            return
    recording.samples["t"], recording.time_unit = steps, "step"
    effect = "the samples count as equal steps and there are no durations"
    fix = "If a column holds the times,", Remedy("name it with t=.", t=...)
    log.warn(Message(f"No timestamps were found, so {effect}.", *fix))


def skip_unset_stamps(recording: Recording, log: Log) -> None:
    """Skip a trial's first sample if it has the time 0 on a clock that runs through the session."""
    trials, t = np.flatnonzero(recording.counts > 3), recording.samples["t"]
    first = recording.starts()[trials]
    usual = np.median(t[first + recording.counts[trials] - 1] - t[first + 1]) if len(trials) else 0
    stray = (t[first] <= 0) & (t[first + 1] > 2 * usual)
    if stray.any() and len(trials) > 3 and np.mean(np.diff(t[first + 1]) > usual) > 0.7:
        recording.take_samples(np.delete(np.arange(len(t)), first[stray]))
        recording.counts[trials[stray]] -= 1
        log.warn("Some trials' first sample has the time 0, long before the next, and was skipped.")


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
        log.warn(NOTES["coarse_times"])


def check_frames(recording: Recording, name: str, log: Log) -> None:
    """Take a clock that rises by exactly 1 a sample for a counter of frames."""
    steps = recording.steps("t")
    # A mouse that reports every millisecond gives hundreds of samples a trial.
    counts = recording.time_unit is None and len(steps) and (steps == 1).mean() > 0.98
    counter: Any = re.search("frame|step|sample|index|count|tick|point", name, re.IGNORECASE)
    counter = counter and not re.search(r"(?<![a-z])ms(ec)?(?![a-z])", names.snake_case(name))
    if not counts or (np.median(recording.counts) > _MOST_FRAMES and not counter):
        return
    cause = f"{name!r} rises by exactly 1 a sample"
    if counter or not names.is_time(name):
        recording.time_unit = "step"
        cause += ", so it counts frames and not ms, and there are no durations."
        convert = Remedy("raw['t'] *= 1000 / 60, and raw.attrs['time_unit'] = 'ms'.")
        unit = "If it does count ms,", Remedy("pass time_unit='ms'.", time_unit="ms")
        log.warn(Message(cause, "If you know a frame's length in ms:", convert, *unit))
    elif np.median(recording.counts) >= 10:
        fix = Remedy("If it counts frames, multiply raw['t'] by a frame's length in ms.")
        log.warn(Message(f"{cause}, and was read as ms, which makes the trials very short.", fix))


def infer_unit(recording: Recording, log: Log) -> str | None:
    """Tell seconds from milliseconds by the time between samples. None if it never advances."""
    steps = recording.steps("t")
    steps = steps[steps > 0]
    if not len(steps):
        return None
    usual = float(np.median(steps[:: 1 + len(steps) // 100_000]))
    if usual >= 1000:
        cause = "The samples are 1000 or more time units apart, which was read as milliseconds."
        fix = "If the clock counts micro- or nanoseconds, divide raw['t'] before using durations."
        log.warn(Message(cause, Remedy(fix)))
    brief = steps.sum() / len(recording.counts) < 100
    return "s" if usual < 0.75 and brief else "ms"


_REAL_PATHS = 3  # With fewer distinct paths, data are made up rather than faulty.


def fingerprints(recording: Recording) -> list[bytes]:
    """Return a digest of each trial's samples."""
    points = np.column_stack([recording.samples[role] for role in "xyt"])
    trials = np.split(points, recording.starts()[1:])
    return [hashlib.sha1(trial.data, usedforsecurity=False).digest() for trial in trials]


def drop_copies(recording: Recording, numbered: bool, log: Log) -> None:
    """Drop rows that are in the table twice, and exclude those that repeat the path before."""
    filled = recording.counts > 0
    starts = recording.starts()[filled]
    sums = [np.add.reduceat(recording.samples[r], starts) for r in "xyt" if filled.any()]
    # This is far quicker than the fingerprints.
    if len(set(zip(*np.nan_to_num(sums).tolist(), strict=True))) == len(starts):
        return
    prints = np.array(fingerprints(recording), object)
    suspect = pd.Series(prints).duplicated().to_numpy() & (recording.counts > 1)
    if not suspect.any():
        return
    if len(set(prints)) >= _REAL_PATHS:
        others = [name for name in recording.trials if not name.startswith(("column ", "Unnamed"))]
        codes = {name: parsing.factorize(recording.trials[name])[0] for name in others}
        codes[""] = pd.factorize(prints)[0]
        copy = pd.DataFrame(codes).duplicated().to_numpy() & suspect
        if not numbered:  # Without trial numbers, only a copy further down is surely no stale row.
            copy &= np.append(False, prints[1:] != prints[:-1]) | (copy.mean() > 0.4)
        if copy.any():
            first = f"first in row {recording.trials.index[copy][0]}"
            copies = f"{copy.sum()} trial(s) are exact copies of earlier ones"
            log.warn(f"{copies}, {first}. Each was read once.")
            recording.keep(~copy)
            prints = prints[~copy]

    # A trajectory that also turns up elsewhere, or all over, is made up rather than stale.
    repeats = np.append(False, prints[1:] == prints[:-1])
    runs = Counter(prints[~repeats])
    repeats &= recording.counts > 1
    stale = repeats & np.array([runs[mark] == 1 for mark in prints], dtype=bool)
    if repeats.sum() > len(repeats) / 2 and len(runs) < _REAL_PATHS:
        stale[:] = False
    recording.exclude(stale, STALE)
    if stale.mean() > 0.4 and stale.sum() > 3:
        cause = "Many rows repeat the path of the row before, and are excluded as stale."
        when = "If they are trials of another phase, their own paths are in other columns;"
        log.warn(Message(cause, when, Remedy("name those with x=.", x=...)))
    if (repeats & ~stale).any():
        log.warn(NOTES["same_samples"])
