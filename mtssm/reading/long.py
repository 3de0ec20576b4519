"""Take the trials and their samples out of a table whose rows are samples."""

import numpy as np
import pandas as pd

from mtssm.common.arrays import number_rows
from mtssm.errors import MtssmError, listing
from mtssm.reading import limits, names, scalars, variables
from mtssm.reading.identity import FILE
from mtssm.reading.layouts import OTHER, Recording, add_samples
from mtssm.reading.log import Log, NoTrajectoriesError
from mtssm.reading.recorders import gorilla

_ONE_SAMPLE = (
    "Either only the final position of each trial was saved, and the experiment has to be set to "
    "save the mouse on every frame (in PsychoPy: Save mouse state), or that column numbers the "
    "samples, and trial= has to name the one that numbers the trials."
)


def from_long(
    cells: pd.DataFrame, columns: dict[str, str], given: names.Given, log: Log
) -> Recording:
    """Group rows into trials. `columns` names x, y, perhaps t and subject, and gains the rest."""
    cells = gorilla.samples_only(cells, log)
    if given.trial == FILE and FILE not in cells.columns:
        cells = cells.assign(**{FILE: "1"})
    trial = columns["trial"] = _trial_column(cells, columns, given)
    numbered = _codes(cells[trial]) >= 0
    log.count(f"Rows without a {trial!r} that were skipped", (~numbered).sum())
    cells = cells if numbered.all() else cells[numbered]

    keys = [columns[role] for role in ("subject", "trial") if role in columns]
    blocks = [name for name in names.known("block", cells.columns) if name not in keys]
    blocks = [name for name in blocks if (_codes(cells[name]) >= 0).all()]
    codes = np.array([_codes(cells[name]) for name in keys + blocks])
    starts = np.flatnonzero(np.append(True, (codes[:, 1:] != codes[:, :-1]).any(0))[: len(cells)])
    runs = number_rows(codes[:, starts].T)[0]
    mixed = len(starts) > runs.max(initial=0) + 1
    if mixed and np.median(np.diff(starts, append=len(cells))) >= 3:
        mixed = False
        log.warn(
            f"Values of {trial!r} come back later in the table, and each run of rows was read as "
            "a trial of its own. If they belong to different subjects, name that column with "
            "subject=; if to one trial, sort the table by subject, trial and time."
        )
    elif mixed:
        key = np.repeat(runs, np.diff(starts, append=len(cells)))
        order = np.argsort(key, kind="stable")
        cells, starts = cells.iloc[order], _starts(key[order])
    counts = np.diff(starts, append=len(cells))
    limits.check_samples(counts.max(initial=0))

    if "t" not in columns and (clock := _clock(cells, starts, columns)):
        columns["t"] = clock
    roles = {role: columns[role] for role in "xyt" if role in columns}
    trials, varying = _trial_values(
        cells.drop(columns=list(set(roles.values()))), starts, counts, log
    )
    recording = Recording(trials, counts, {}, np.full(len(counts), "", dtype=object))
    for role, name in roles.items():
        add_samples(recording, role, cells[name], name, log)
    for name in varying:
        values, unreadable = scalars.numbers(cells[name], name, Log())
        if unreadable.mean() < 0.01 and not names.is_time(name):
            recording.samples[OTHER + name] = values
            if unreadable.any():
                add_samples(recording, OTHER + name, cells[name], name, log)  # It names the cell.
        else:
            log.gather("Columns that change within trials were left out", name)
    if "t" in roles:
        _drop_doubles(recording, log)
        _sort_by_time(recording, mixed, log)
    return recording


def _codes(column: pd.Series) -> np.ndarray:
    """Give each value a code, with -1 for missing ones, overlooking stray spaces."""
    if column.dtype.kind in "biuf":
        return pd.factorize(column)[0]
    codes, values = scalars.factorize(column)
    folded = [None if scalars.is_missing(v) else " ".join(str(v).split()) for v in values]
    return pd.factorize(np.array(folded, dtype=object))[0].astype(np.int32)[codes]


def _starts(key: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(key, prepend=-2))


def _trial_column(cells: pd.DataFrame, columns: dict[str, str], given: names.Given) -> str:
    """Take the user's column, or the first known one that does not number the rows."""
    subjects = _codes(cells[columns["subject"]]) if "subject" in columns else 0

    def groups_rows(name: str) -> bool:
        codes = _codes(cells[name])
        alike = (np.diff(codes[:99]) == 0) & (codes[1:99] >= 0)
        if (alike & (np.diff(np.broadcast_to(subjects, codes.shape)[:99]) == 0)).any():
            return True
        key = (codes.astype(np.int64) * (np.max(subjects, initial=0) + 2) + subjects)[codes >= 0]
        return len(pd.unique(key)) < len(key)

    if given.trial is not None:
        candidates = [_required(given.trial, cells)]
    else:
        candidates = names.known("trial", cells.columns)
    for name in candidates:
        if groups_rows(name):
            return name
    others = [name for name in cells.columns if name not in columns.values()]
    likely = [name for name in others if 1 < len(_starts(_codes(cells[name]))) <= len(cells) / 2]
    hint = f"Likely candidates: {listing(likely)}." if likely else ""
    if candidates and (_codes(cells[candidates[0]]) < 0).all():
        raise MtssmError(f"The column {candidates[0]!r} is empty. Name another with trial=. {hint}")
    if candidates:
        raise NoTrajectoriesError(
            f"The column {candidates[0]!r} changes on every row, so each trial would have one "
            f"sample. {_ONE_SAMPLE} {hint}".strip()
        )
    raise MtssmError(
        "Each row holds one position, but no column is known to number the trials. Name it with "
        f"trial=, or several as a list, or pass trial={FILE!r} if each file is one trial. "
        f"{hint or f'The columns are {listing(cells.columns, 40)}.'} If a row is a whole trial, "
        "only its final position was saved, and there is no trajectory to read."
    )


def _required(name: str, cells: pd.DataFrame) -> str:
    """Find a column, or mark the table as one that can be skipped among others."""
    try:
        return names.require(name, cells.columns)
    except MtssmError as error:
        raise NoTrajectoriesError(str(error)) from None


def _clock(cells: pd.DataFrame, starts: np.ndarray, columns: dict[str, str]) -> str | None:
    """Find a column that is named like a time and runs on within trials."""
    others = [name for name in cells.columns if name not in columns.values()]
    usual = names.known("t", others)
    for name in usual + [name for name in others if names.is_time(name) and name not in usual]:
        own = (
            cells[name].to_numpy()
            if cells[name].dtype.kind in "if" and not cells[name].hasnans
            else scalars.factorize(cells[name])[0]
        )
        changes = np.append(True, own[1:] != own[:-1])
        if changes.sum() - changes[starts].sum() >= len(starts):
            return name
    return usual[0] if usual and names.fold(usual[0]) in ("t", "timestamp", "timestamps") else None


def _trial_values(
    cells: pd.DataFrame, starts: np.ndarray, counts: np.ndarray, log: Log
) -> tuple[pd.DataFrame, list[str]]:
    """Reduce each column to one value a trial, and list those that vary within trials.

    A value need only be filled in on one of the trial's rows.
    """
    values, varying = {}, []
    for name in cells.columns:
        column = cells[name]
        codes, distinct = scalars.factorize(column)
        changes = codes[1:] != codes[:-1]
        if np.count_nonzero(changes) == np.count_nonzero(changes[starts[1:] - 1]):
            values[name] = column.iloc[starts].reset_index(drop=True)
            continue
        folded = [None if scalars.is_missing(v) else variables.spelling(str(v)) for v in distinct]
        codes = pd.factorize(np.array(folded, dtype=object))[0][codes]
        highest = np.maximum.reduceat(codes, starts)
        agrees = codes == np.repeat(highest, counts)
        varies = ~np.logical_and.reduceat(agrees | (codes < 0), starts)
        if varies.mean() > 0.5:
            varying.append(name)
            continue
        rows = np.minimum.reduceat(np.where(agrees, np.arange(len(codes)), len(codes)), starts)
        values[name] = column.iloc[rows].reset_index(drop=True).mask(varies)
        if varies.any():
            log.warn(
                f"The column {name!r} changes within {varies.sum()} of the trials, first in the "
                f"one from row {cells.index[starts[varies][0]]}, and is left missing for those."
            )
    return pd.DataFrame(values, index=range(len(starts))).set_axis(cells.index[starts]), varying


def _drop_doubles(recording: Recording, log: Log) -> None:
    """Keep one half of each trial whose rows are all there twice, one run after the other."""
    t, counts = recording.samples["t"], recording.counts
    first, half = np.cumsum(counts) - counts, counts // 2
    keep = np.ones(len(t), bool)
    for k in np.flatnonzero((counts % 2 == 0) & (half > 2) & (t[first] == t[first + half])):
        parts = [recording.samples[role][first[k] : first[k] + counts[k]] for role in "xyt"]
        if np.ptp(parts[2]) and all(
            np.array_equal(part[: half[k]], part[half[k] :]) for part in parts
        ):
            keep[first[k] + half[k] : first[k] + counts[k]], counts[k] = False, half[k]
    if not keep.all():
        recording.samples = {role: values[keep] for role, values in recording.samples.items()}
        log.warn("The rows of some trials are in the table twice. Each was read once.")


def _sort_by_time(recording: Recording, mixed: bool, log: Log) -> None:
    """Sort rows that were shuffled or reversed. A single jump of the clock is not mended."""
    owners, t = recording.owners(), recording.samples["t"]
    within = np.diff(owners) == 0
    back = within & (np.diff(t) < 0)
    most = len(np.unique(owners[1:][back])) > len(recording.counts) / 2
    if back.sum() > max(0.3 * within.sum(), 2) and (mixed or most):
        order = np.lexsort((t, owners))
        recording.samples = {role: values[order] for role, values in recording.samples.items()}
        log.warn("The rows were not in the order of time, and were sorted within each trial.")
