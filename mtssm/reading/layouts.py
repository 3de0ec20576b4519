"""Take the trials and their samples out of a table, in each of the three layouts.

A row is a trial whose cells list its samples (`from_lists`), a trial with a numbered column for
each sample (`from_wide`), or one sample (`from_long`). Each gives a `Recording`: one row a trial,
and all samples end to end. A cell that cannot be read excludes its trial, and says why.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mtssm.common import NOTES, Message, MtssmError, Remedy, listing, number_rows
from mtssm.reading import limits, names, parsing, recorders, variables
from mtssm.reading.detect import Series
from mtssm.reading.log import Log, NoTrajectoriesError, placed
from mtssm.reading.names import FILE, Given

OTHER = "+"
"""Marks a value of the samples that is neither a position nor a time, such as pressure."""

_MOST_SCREENS = 8

Samples = dict[str, np.ndarray]


@dataclass
class Recording:
    """The trials of one table. The samples lie end to end, `counts` of them for each trial."""

    trials: pd.DataFrame
    counts: np.ndarray
    samples: Samples  # x, y, t if there is a clock, and others under OTHER + name.
    reasons: np.ndarray  # Why each trial is excluded, or "".
    time_unit: str | None = None  # Set where it need not be inferred.
    columns: dict[str, str] = field(default_factory=dict)

    def owners(self) -> np.ndarray:
        """Return the trial that each sample belongs to."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def starts(self) -> np.ndarray:
        """Return the place of each trial's first sample."""
        return np.cumsum(self.counts) - self.counts

    def sample_numbers(self) -> np.ndarray:
        """Count the samples of each trial from 0."""
        return np.arange(self.counts.sum()) - np.repeat(self.starts(), self.counts)

    def steps(self, role: str) -> np.ndarray:
        """Return a value's changes from each sample to the next one of the same trial."""
        return np.delete(np.diff(self.samples[role]), self.starts()[self.counts > 0][1:] - 1)

    def take_samples(self, which: np.ndarray) -> None:
        """Keep the samples that a mask or an order picks. `counts` is left to the caller."""
        self.samples = {role: values[which] for role, values in self.samples.items()}

    def keep(self, which: np.ndarray) -> None:
        """Drop all but the marked trials."""
        self.take_samples(np.repeat(which, self.counts))
        self.trials = self.trials[which]
        self.counts, self.reasons = self.counts[which], self.reasons[which]

    def exclude(self, which: np.ndarray, reason: str) -> None:
        """Give a reason to those of the chosen trials that have none yet."""
        earlier = self.reasons[which]
        self.reasons[which] = np.where(earlier == "", reason, earlier)


def from_lists(cells: pd.DataFrame, series: dict[str, Series], log: Log) -> Recording:
    """Read a table whose cells are lists or JSON."""
    others = {role: run for role, run in series.items() if role.startswith(OTHER)}
    path = {role: run for role, run in series.items() if role not in others}
    sources = {s.columns[0]: cells[s.columns[0]].to_numpy(dtype=object) for s in series.values()}
    parts: dict[str, list[np.ndarray]] = {role: [np.empty(0)] for role in series}
    counts = np.zeros(len(cells), dtype=np.int64)
    reasons = np.full(len(cells), "", dtype=object)
    before: Samples = {}
    for row, number in enumerate(cells.index):
        points: dict[str, dict[str, Any]] = {}
        values = {}
        try:
            for role, run in path.items():
                column = run.columns[0]
                cell = _list_cell(run, sources[column][row], points)
                values[role] = parsing.parse_list(cell, clock=role == "t")
        except parsing.UnreadableError as problem:
            reasons[row] = f"the cell in row {number}, column {column!r}, {problem}"
            continue
        except MtssmError as error:
            raise MtssmError(placed(f"Row {number}, column {column!r}", error.message)) from None
        if np.isnan(values["x"]).all() and np.isnan(values["y"]).all():
            continue
        values, before = _new_part(values, before), values
        if skipped := len(before["x"]) - len(values["x"]):
            log.warn(NOTES["lists_never_cleared"])
        size = min(map(len, values.values()))
        if all(np.isnan(items[size:]).all() for items in values.values()):
            counts[row] = size
            for role, items in values.items():
                parts[role].append(items[:size])
            for role, run in others.items():
                cell = _list_cell(run, sources[run.columns[0]][row], points)
                parts[role].append(_beside(cell, size, skipped))
        else:
            sizes = ", ".join(f"{role} has {len(items)}" for role, items in values.items())
            reasons[row] = f"the lists of samples have unequal lengths ({sizes})"
    samples = {role: np.concatenate(arrays) for role, arrays in parts.items()}
    return Recording(cells.drop(columns=list(sources)), counts, samples, reasons)


def _list_cell(run: Series, cell: Any, points: dict[str, dict[str, Any]]) -> Any:
    """Return a cell, or the run's field of it. `points` keeps the row's JSON, parsed once."""
    if run.key is None:
        return cell
    if (column := run.columns[0]) not in points:
        points[column] = parsing.parse_points(cell)
    return points[column].get(run.key)


def _new_part(values: Samples, before: Samples) -> Samples:
    """Take the previous trial's lists off the front of lists that begin with them."""
    x, size = values["x"], len(before.get("x", ()))
    if not 2 < size <= len(x) - 3 or before["x"][-1] != x[size - 1]:
        return values
    carried = all(np.array_equal(values[r][:size], before[r], equal_nan=True) for r in "xy")
    if not carried or not np.ptp(before["x"]):
        return values
    if len(values.get("t", ())) == len(x):
        steps = np.diff(values["t"])  # In made-up data, one steady movement can extend another.
        onwards = abs(x[size] - x[0]) > abs(x[size - 1] - x[0])
        if onwards and 0 < steps[size - 1] <= np.median(steps):
            return values
    return {r: v[size:] if len(v) == len(x) else v for r, v in values.items()}


def joined(parts: list[Recording]) -> Recording:
    """Join the stretches of each trial that consecutive trackers recorded."""
    owners = np.concatenate([part.owners() for part in parts])
    order = np.argsort(owners, kind="stable")
    roles = [role for role in parts[0].samples if all(role in part.samples for part in parts)]
    samples = {role: np.concatenate([p.samples[role] for p in parts])[order] for role in roles}
    tracker = np.repeat(range(len(parts)), [part.counts.sum() for part in parts])[order]
    owners = owners[order]
    if "t" in samples:  # If each tracker has its own clock, one stretch follows on the other.
        t, same = samples["t"], np.diff(owners) == 0
        restart = same & (np.diff(tracker) > 0) & (np.diff(t) < 0)
        usual = np.median(np.diff(t)[same & ~restart]) if restart.any() else 0
        shift = np.append(0, np.cumsum(np.where(restart, usual - np.diff(t), 0)))
        samples["t"] = t + shift - shift[np.searchsorted(owners, owners)]
    by_trial = zip(*(part.reasons for part in parts), strict=True)
    reasons = np.array([next(filter(None, trial), "") for trial in by_trial], object)
    shared = [name for name in parts[0].trials if all(name in part.trials for part in parts)]
    counts = np.sum([part.counts for part in parts], axis=0)
    return Recording(parts[0].trials[shared], counts, samples, reasons, parts[0].time_unit)


def _beside(cell: object, size: int, skipped: int) -> np.ndarray:
    """Read another list of a trial's samples. One that does not match them is missing."""
    with suppress(parsing.UnreadableError):
        if len(items := parsing.parse_list(cell)) in (size, size + skipped):
            return items[len(items) - size :]
    return np.full(size, np.nan)


def from_wide(cells: pd.DataFrame, series: dict[str, Series], log: Log) -> Recording:
    """Read a table with one numbered column for each sample."""
    widths = {role: len(run.columns) for role, run in series.items()}
    if len(set(widths.values())) > 1:
        sizes = ", ".join(f"{role} has {width}" for role, width in widths.items())
        fix = "Export the table again; old spreadsheets keep only 256 columns."
        raise MtssmError(f"The numbered columns are of unequal number ({sizes}). {fix}")
    used = [column for run in series.values() for column in run.columns]
    counts = np.full(len(cells), widths["x"], dtype=np.int64)
    recording = Recording(cells.drop(columns=used), counts, {}, np.full(len(cells), "", object))
    rows = np.repeat(cells.index.to_numpy(), counts)
    for role, run in series.items():
        flat = pd.Series(cells[run.columns].to_numpy().ravel(), index=rows)
        add_samples(recording, role, flat, f"{run.columns[0]}...", log)

    # Shorter trials leave their last columns empty; those are no lost samples.
    filled = ~(np.isnan(recording.samples["x"]) & np.isnan(recording.samples["y"]))
    inside = np.maximum.accumulate(filled.reshape(len(cells), -1)[:, ::-1], axis=1)[:, ::-1]
    recording.take_samples(inside.ravel())
    recording.counts = inside.sum(axis=1)
    return recording


def add_samples(recording: Recording, role: str, cells: pd.Series, name: str, log: Log) -> None:
    """Read one cell a sample into a recording. A cell that is no number excludes its trial."""
    if role == "t":
        values, unreadable, dated = parsing.times(cells, name, log)
        recording.time_unit = "ms" if dated else None
    else:
        values, unreadable = parsing.numbers(cells, name, log)
    recording.samples[role] = values
    places = np.flatnonzero(unreadable)
    if not len(places):
        return
    row, text = cells.index[places[0]], str(cells.iloc[places[0]])[:30]
    if role.startswith(OTHER):
        if not np.isnan(values).all():
            first = f"first {text!r} in row {row}"
            log.warn(f"In the column {name!r}, cells that are no number count as missing, {first}.")
        return
    if np.isnan(values).all():
        cause = f"The column {name!r} holds no numbers: row {row} has {text!r}."
        raise MtssmError(cause, Remedy(f"Name another column with {role}=.", **{role: ...}))
    trials, firsts = np.unique(recording.owners()[places], return_index=True)
    for trial, place in zip(trials, places[firsts], strict=True):
        row, text = cells.index[place], str(cells.iloc[place])[:30]
        reason = f"the cell in row {row}, column {name!r}, has {text!r}, which is not a number"
        recording.reasons[trial] = recording.reasons[trial] or reason


def from_long(cells: pd.DataFrame, columns: dict[str, str], given: Given, log: Log) -> Recording:
    """Group rows into trials. `columns` names x, y, perhaps t and subject, and gains the rest."""
    for samples_only in recorders.at("sample_rows", cells):
        cells = samples_only(cells, log)
    if given.trial == FILE and FILE not in cells.columns:
        cells = cells.assign(**{FILE: "1"})
    trial = columns["trial"] = _trial_column(cells, columns, given)
    numbered = _codes(cells[trial]) >= 0
    log.count(f"Rows without a {trial!r} that were skipped", (~numbered).sum())
    cells = cells if numbered.all() else cells[numbered]

    cells, starts, mixed = _group_rows(cells, columns, log)
    counts = np.diff(starts, append=len(cells))
    limits.check_samples(counts.max(initial=0))

    if "t" not in columns and (clock := _time_column(cells, starts, columns)):
        columns["t"] = clock
    roles = {role: columns[role] for role in "xyt" if role in columns}
    others = cells.drop(columns=list(set(roles.values())))
    trials, varying = _trial_values(others, starts, counts, log)
    recording = Recording(trials, counts, {}, np.full(len(counts), "", dtype=object))
    for role, name in roles.items():
        add_samples(recording, role, cells[name], name, log)
    for name in varying:
        values, unreadable = parsing.numbers(cells[name], name, Log())
        if unreadable.mean() < 0.01 and not names.is_time(name):
            recording.samples[OTHER + name] = values
            if unreadable.any():
                add_samples(recording, OTHER + name, cells[name], name, log)  # It names the cell.
        else:
            log.gather("Columns that change within trials were left out", name)
    if "t" in roles:
        _check_screens(recording, cells[varying], trial)
        _drop_doubles(recording, log)
        _sort_by_time(recording, mixed, log)
    return recording


def _group_rows(
    cells: pd.DataFrame, columns: dict[str, str], log: Log
) -> tuple[pd.DataFrame, np.ndarray, bool]:
    """Return the rows trial by trial, where each trial starts, and whether they were mixed up."""
    trial = columns["trial"]
    keys = [columns[role] for role in ("subject", "trial") if role in columns]
    blocks = [name for name in names.known("block", cells.columns) if name not in keys]
    blocks = [name for name in blocks if (_codes(cells[name]) >= 0).all()]
    codes = np.array([_codes(cells[name]) for name in keys + blocks])
    starts = np.flatnonzero(np.append(True, (codes[:, 1:] != codes[:, :-1]).any(0))[: len(cells)])
    runs = number_rows(codes[:, starts].T)[0]
    mixed = len(starts) > runs.max(initial=0) + 1
    if mixed and np.median(np.diff(starts, append=len(cells))) >= 3:
        mixed = False
        cause = f"Values of {trial!r} come back later in the table, and each run of rows was read"
        fix = Remedy("name that column with subject=;", subject=...)
        whose = "If they belong to different subjects,"
        other = "if to one trial, sort the table by subject, trial and time."
        log.warn(Message(f"{cause} as a trial of its own.", whose, fix, other))
    elif mixed:
        key = np.repeat(runs, np.diff(starts, append=len(cells)))
        order = np.argsort(key, kind="stable")
        cells, starts = cells.iloc[order], _starts(key[order])
    return cells, starts, mixed


def _codes(column: pd.Series) -> np.ndarray:
    """Give each value a code, with -1 for missing ones, overlooking stray spaces."""
    if column.dtype.kind in "biuf":
        return pd.factorize(column)[0]
    codes, values = parsing.factorize(column)
    folded = [None if parsing.is_missing(v) else " ".join(str(v).split()) for v in values]
    return pd.factorize(np.array(folded, dtype=object))[0].astype(np.int32)[codes]


def _starts(key: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(key, prepend=-2))


def _trial_column(cells: pd.DataFrame, columns: dict[str, str], given: Given) -> str:
    """Take the user's column, or the first known one that does not number the rows."""
    subjects = _codes(cells[columns["subject"]]) if "subject" in columns else 0

    def groups_rows(name: str) -> bool:
        codes = _codes(cells[name])
        alike = (np.diff(codes[:99]) == 0) & (codes[1:99] >= 0)
        if (alike & (np.diff(np.broadcast_to(subjects, codes.shape)[:99]) == 0)).any():
            return True
        key = (codes.astype(np.int64) * (np.max(subjects, initial=0) + 2) + subjects)[codes >= 0]
        return len(pd.unique(key)) < len(key)

    candidates = names.known("trial", cells.columns)
    if given.trial is not None:
        candidates = [names.require(given.trial, cells.columns, NoTrajectoriesError)]
    if trial := next(filter(groups_rows, candidates), None):
        return trial
    others = [name for name in cells.columns if name not in columns.values()]
    likely = [name for name in others if 1 < len(_starts(_codes(cells[name]))) <= len(cells) / 2]
    hint = f"Likely candidates: {listing(likely)}." if likely else ""
    if candidates and (_codes(cells[candidates[0]]) < 0).all():
        fix = Remedy("Name another with trial=.", trial=...)
        raise MtssmError(f"The column {candidates[0]!r} is empty.", fix, hint)
    if candidates:
        cause = NOTES["trial_on_every_row"].format(candidates[0])
        raise NoTrajectoriesError(cause, Remedy("pass trial=.", trial=...), hint)
    cause = "Each row holds one position, but no column is known to number the trials."
    named = Remedy("Name it with trial=, or several as a list,", trial=...)
    by_file = "or", Remedy(f"pass trial={FILE!r}", trial=FILE), "if each file is one trial."
    hint = hint or f"The columns are {listing(cells.columns, 40)}."
    final = "only its final position was saved, and there is no trajectory to read."
    raise MtssmError(cause, named, *by_file, hint, "If a row is a whole trial,", final)


def _time_column(cells: pd.DataFrame, starts: np.ndarray, columns: dict[str, str]) -> str | None:
    """Find a column that is named like a time and runs on within trials."""
    others = [name for name in cells.columns if name not in columns.values()]
    usual = names.known("t", others)
    for name in usual + [name for name in others if names.is_time(name) and name not in usual]:
        numeric = cells[name].dtype.kind in "if" and not cells[name].hasnans
        values = cells[name].to_numpy() if numeric else parsing.factorize(cells[name])[0]
        changes = np.append(True, values[1:] != values[:-1])
        if changes.sum() - changes[starts].sum() >= len(starts):
            return name
    return usual[0] if usual and names.fold(usual[0]) in ("t", "timestamp", "timestamps") else None


def _trial_values(
    cells: pd.DataFrame, starts: np.ndarray, counts: np.ndarray, log: Log
) -> tuple[pd.DataFrame, list[str]]:
    """Reduce each column to one value a trial, and list those that vary within trials.

    A value need only be filled in on one of the trial's rows.
    """
    values, varying = cells.iloc[starts].copy(), []
    for name, column in cells.items():
        codes, distinct = parsing.factorize(column)
        changes = codes[1:] != codes[:-1]
        if np.count_nonzero(changes) == np.count_nonzero(changes[starts[1:] - 1]):
            continue
        folded = [None if parsing.is_missing(v) else variables.spelling(str(v)) for v in distinct]
        codes = pd.factorize(np.array(folded, dtype=object))[0][codes]
        highest = np.maximum.reduceat(codes, starts)
        agrees = codes == np.repeat(highest, counts)
        varies = ~np.logical_and.reduceat(agrees | (codes < 0), starts)
        if varies.mean() > 0.5:
            varying.append(name)
            continue
        rows = np.minimum.reduceat(np.where(agrees, np.arange(len(codes)), len(codes)), starts)
        values[name] = column.iloc[rows].mask(varies).set_axis(values.index)
        if varies.any():
            first = f"first in the one from row {cells.index[starts[varies][0]]}"
            change = f"changes within {varies.sum()} of the trials, {first}"
            log.warn(f"The column {name!r} {change}, and is left missing for those.")
    return values.drop(columns=varying) if varying else values, varying


def _check_screens(recording: Recording, varying: pd.DataFrame, trial: str) -> None:
    """Refuse trials whose clock starts again wherever a column, such as the screen, changes."""
    back = np.flatnonzero(np.diff(recording.samples["t"]) < 0)
    back = back[~np.isin(back + 1, recording.starts())]
    for name in varying if len(recording.counts) / 2 < len(back) < len(varying) / 4 else ():
        codes = _codes(varying[name])
        lasts = np.mean(np.diff(_starts(codes)) == 1) < 0.25  # A flag marks a single sample.
        if (codes[back] != codes[back + 1]).all() and codes.max() < _MOST_SCREENS and lasts:
            cause = f"Within a trial, the clock starts again whenever {name!r} changes."
            columns = [*trial.split(" + "), name]
            apart = Remedy(f"Read its parts apart, with trial={columns!r},", trial=[..., ...])
            one = f"keep one of {listing(varying[name].unique())}: keep=raw[{name!r}] == ..."
            raise MtssmError(cause, apart, "and then", Remedy(one, keep=...))


def _drop_doubles(recording: Recording, log: Log) -> None:
    """Keep one half of each trial whose rows are all there twice, one run after the other."""
    t, counts = recording.samples["t"], recording.counts
    first, half = recording.starts(), counts // 2
    keep = np.ones(len(t), bool)
    for k in np.flatnonzero((counts % 2 == 0) & (half > 2) & (t[first] == t[first + half])):
        one, two = (slice(start, start + half[k]) for start in (first[k], first[k] + half[k]))
        samples = (recording.samples[role] for role in "xyt")
        if np.ptp(t[one]) and all(np.array_equal(values[one], values[two]) for values in samples):
            keep[two], counts[k] = False, half[k]
    if not keep.all():
        recording.take_samples(keep)
        log.warn("The rows of some trials are in the table twice. Each was read once.")


def _sort_by_time(recording: Recording, mixed: bool, log: Log) -> None:
    """Sort rows that were shuffled or reversed. A single jump of the clock is not mended."""
    owners, t = recording.owners(), recording.samples["t"]
    within = np.diff(owners) == 0
    back = within & (np.diff(t) < 0)
    most = len(np.unique(owners[1:][back])) > len(recording.counts) / 2
    if back.sum() > max(0.3 * within.sum(), 2) and (mixed or most):
        recording.take_samples(np.lexsort((t, owners)))
        log.warn("The rows were not in the order of time, and were sorted within each trial.")
