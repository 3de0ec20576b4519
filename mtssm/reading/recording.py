"""From one table to its trials, whatever the layout."""

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError, listing
from mtssm.reading import detect, faults, layouts, long, names, scalars, variables
from mtssm.reading.layouts import Recording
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
        cells = cells.assign(**{subject: _subjects(cells[subject], table.typed)})

    kinds = {one.layout for one in series.values()}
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

    trials = recording.trials
    if subject and (blank := trials[subject].isna()).any():
        raise MtssmError(
            f"Row {blank.idxmax()} has a trajectory but no {subject!r}. Fill it in or delete the "
            f"row, or pass subject={FILE!r} to go by the file's name."
        )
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


def _subject_column(cells: pd.DataFrame, given: names.Given) -> str | None:
    """Return the user's column or the first known one that is filled; None for the file name."""
    if given.subject == FILE and FILE not in cells.columns:
        return None
    if given.subject is not None:
        return names.require(given.subject, cells.columns)
    for name in names.known("subject", cells.columns):
        if not all(map(scalars.is_missing, scalars.factorize(cells[name])[1])):
            return name
    return None


def _subjects(column: pd.Series, typed: bool) -> pd.Series:
    """Trim the ids and mark the missing ones. A table's only id stands for all of its rows."""
    codes, values = scalars.factorize(column)
    if not typed:
        values = [variables.text(value) for value in values]
    values = [variables.trim(value) if isinstance(value, str) else value for value in values]
    present = {value for value in values if not scalars.is_missing(value)}
    # Among ids that are initials, NA is one more.
    initials = len(present) > 1 and all(str(value).isalpha() for value in present)
    filler = next(iter(present)) if len(present) == 1 and not typed else np.nan
    kept = [v if v in present or (initials and str(v) == "NA") else filler for v in values]
    ids = pd.Series(kept, dtype=object)
    return (ids.infer_objects() if typed else ids).iloc[codes].set_axis(column.index)
