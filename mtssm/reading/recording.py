"""From one table to its trials, whatever the layout."""

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError, listing
from mtssm.reading import detect, faults, layouts, long, names, scalars, variables
from mtssm.reading.layouts import OTHER, Recording
from mtssm.reading.log import Log, NoTrajectoriesError
from mtssm.reading.tables import Table

FILE = "file"
_OWN_EXPORT = ["subject", "trial", "t", "x", "y"]


def extract(table: Table, given: names.Given, log: Log) -> Recording:
    """Find a table's layout, take out its trials and screen them."""
    cells = table.cells
    if cells.empty:
        raise NoTrajectoriesError("It has no rows of data.")
    found = detect.survey(cells)
    columns = detect.choose(found, given, log)
    series = {role: found[name] for role, name in columns.items()}
    if subject := _subject_column(cells, given):
        columns["subject"] = subject
        ids = _subjects(cells[subject], table.typed)
        only = ids.dropna().unique()
        cells = cells.assign(
            **{subject: ids.where(ids.notna(), only[0]) if len(only) == 1 else ids}
        )

    kinds = {one.layout for one in series.values()}
    series |= {OTHER + name: one for name, one in detect.companions(found, columns).items()}
    if "lists" in kinds:
        recording = layouts.from_lists(cells, series)
    elif "wide" in kinds:
        recording = layouts.from_wide(cells, series, log)
    else:
        recording = long.from_long(cells, columns, given, log)
    if list(cells.columns[:5]) == _OWN_EXPORT and "exclusion" in recording.trials:
        earlier = recording.trials.pop("exclusion").map(variables.text).to_numpy(dtype=object)
        recording.reasons = np.where(earlier != "", earlier, recording.reasons)
    if cells.attrs.get("time_unit") == "step":
        recording.time_unit = "step"

    faults.drop_gaps(recording, log)
    if not len(recording.counts):
        raise NoTrajectoriesError(f"No row has a trajectory in {columns['x']!r}.")
    if "t" not in recording.samples:
        faults.add_clock(recording, log)
    faults.screen(recording, log)
    _keep_signals(recording, log)

    trials = recording.trials
    if subject:
        _check_subjects(trials[subject], ids.isna()[trials.index], log)
    if given.trial is not None:
        columns["trial"] = names.require(given.trial, trials.columns)
    elif "trial" not in columns and (usual := names.known("trial", trials.columns)):
        columns["trial"] = usual[0]

    runs = [one for one in found.values() if one.layout == "lists" and one.length() > 10]
    bulky = [name for name in trials.columns if any(name in one.columns for one in runs)]
    if bulky := [name for name in bulky if names.fold(name) not in given.folded()]:
        log.note(f"Other columns with a list of samples a trial were left out: {listing(bulky)}.")
    recording.trials, recording.columns = trials.drop(columns=bulky), columns
    return recording


def _keep_signals(recording: Recording, log: Log) -> None:
    """Of the samples' other values, leave out those that never change or only count upwards."""
    others = [role for role in recording.samples if role.startswith(OTHER)]
    within = np.diff(recording.owners()) == 0 if others else None
    for role in others:
        steps = np.diff(recording.samples[role])[within]
        steps = steps[np.isfinite(steps)]
        if not steps.any() or (steps > 0).mean() > 0.95:
            del recording.samples[role]
            log.gather(
                "Values of the samples that never change or only count, and were left out", role[1:]
            )


def _subject_column(cells: pd.DataFrame, given: names.Given) -> str | None:
    """Return the user's column or the first known one that is filled; None for the file name."""
    if given.subject == FILE and FILE not in cells.columns:
        return None
    if given.subject is not None:
        return names.require(given.subject, cells.columns)
    for name in names.known("subject", cells.columns):
        values = scalars.factorize(cells[name])[1]
        if names.fold(name) == "id" and (len(values) > len(cells) / 2 or "id" in given.folded()):
            continue  # It numbers rows or trials.
        if not all(map(scalars.is_missing, values)):
            return name
    return None


def _subjects(column: pd.Series, typed: bool) -> pd.Series:
    """Trim the ids and mark the missing ones."""
    codes, values = scalars.factorize(column)
    values = [variables.text(v) if isinstance(v, str) or not typed else v for v in values]
    present = {value for value in values if not scalars.is_missing(value)}
    if present and all(str(value).isalpha() for value in present):
        present.add("NA")  # Among ids that are initials, it is one more.
    ids = pd.Series([value if value in present else np.nan for value in values], dtype=object)
    return (ids.infer_objects() if typed else ids).iloc[codes].set_axis(column.index)


def _check_subjects(ids: pd.Series, blank: pd.Series, log: Log) -> None:
    """Refuse trials of nobody, and tell of those that were given the table's only id."""
    if ids.isna().any():
        raise MtssmError(
            f"Row {ids.isna().idxmax()} has a trajectory but no {ids.name!r}. Fill it in or delete "
            f"the row, or pass subject={FILE!r} to go by the file's name."
        )
    if blank.any():
        (log.note if blank.all() else log.warn)(
            f"Trials without a {ids.name!r} were given the only one that their table has."
        )
