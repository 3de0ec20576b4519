"""Join another table to the trials: a participants' sheet, stimulus norms or a trial log."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.errors import MtssmError, listing, unknown
from mtssm.reading import history, kinds, names, ragged, scalars, variables
from mtssm.reading.log import Log
from mtssm.reading.sheets import Sheet, read_sheet
from mtssm.study import trials

On = str | Sequence[str] | Mapping[str, str] | None


def attach(
    data: xr.Dataset, table: Any, on: On = None, *, encoding: str | None = None
) -> xr.Dataset:
    """Add the columns of another table to the trials that its rows describe.

    Keys match if they are written alike. Failing that, case, spaces and leading zeros are
    overlooked, so that 7, "7" and "007" match, and last of all the text round a number, as in
    "subject-7". A looser match is used only where it cannot confuse two keys.

    Parameters
    ----------
    data : Dataset
        Raw or prepared data. It is not changed.
    table : DataFrame, path, folder or pattern
        Any table that `mtssm.read` can open, or the result of `mtssm.measures`. Several files are
        stacked, and their names are the column "file".
    on : str, list or dict, optional
        The keys: a name or names that both have, or a dict from the data's names to the table's,
        such as ``{"subject": "ID"}``. By default the table's subject column, and its trial column
        if it has one.
    encoding : str, optional
        As for `mtssm.read`.

    Returns
    -------
    Dataset
        With a trial variable for each other column, missing where no row matched. What did not
        match raises a warning, and is listed in ``attrs["notes"]``.

    Examples
    --------
    >>> raw = mtssm.attach(raw, "participants.xlsx", on={"subject": "ID"})
    >>> raw = mtssm.attach(raw, "norms.csv", on={"stimulus": "word"})
    """
    trials.check_study(data, "attach")
    wanted, log = _pairs(on), Log()
    sheet = read_sheet(table, list(wanted.values()), encoding, log)
    keys = _keys(data, sheet, wanted)
    cells = trials.held(data)
    ours = trials.table(data, keys, cells).astype(object).map(_text)
    theirs = sheet.cells[list(keys.values())].astype(object).map(_text).set_axis(list(keys), axis=1)
    named = (theirs != "").all(axis=1).to_numpy()
    if not named.all():
        log.warn(
            f"{sheet.name}: {(~named).sum()} row(s) without a key were skipped, first "
            f"{sheet.places[~named][0]}."
        )
    written = pd.MultiIndex.from_frame(ours), pd.MultiIndex.from_frame(theirs[named])
    for key, column in keys.items():
        spell = _spelling(ours[key], theirs[key][named], f"{sheet.name}: the column {column!r}")
        ours[key], theirs[key] = ours[key].map(spell), theirs[key].map(spell)
    index, places = pd.MultiIndex.from_frame(theirs[named]), sheet.places[named]
    if index.has_duplicates:
        same = index == index[index.duplicated()][0]
        raise MtssmError(
            f"{sheet.name}: {_described(keys, written[1][same][0])} stands in "
            f"{' and in '.join(places[same][:2])}, and {index.duplicated().sum()} row(s) repeat a "
            "key in all. Keep one row for each, or add the column that tells them apart to on=."
        )
    row = index.get_indexer(pd.MultiIndex.from_frame(ours))
    _report(sheet, keys, written, row, log)
    used = np.flatnonzero(named)[np.unique(row[row >= 0])]
    columns = sheet.typed(used, list(keys.values()), log)
    place = np.full(cells.shape, -1)
    place[cells] = np.where(row >= 0, np.searchsorted(np.unique(row[row >= 0]), row), -1)
    found = data.copy()
    for name, column in columns.items():
        _add(found, str(name), _variable(column, place), column.dtype, sheet.name, log)
    counts = {"trials": len(row), "matched": (row >= 0).sum()}
    record = history.record("attach", {"table": sheet.name, "on": keys}, counts)
    if isinstance(table, pd.DataFrame) and (source := history.latest(table, "measures")):
        added = [name for name in source["measures"] if name in found and name not in data]
        record |= {"measures": added, "layout": source["layout"]}
    notes = np.atleast_1d(data.attrs.get("notes", [])).tolist() + log.close()
    found.attrs = data.attrs | {"notes": notes, "log": history.extended(data, record)}
    found.attrs["files"] = [*np.atleast_1d(data.attrs.get("files", [])).tolist(), *sheet.files]
    if isinstance(table, pd.DataFrame) and table.attrs.get("measured"):
        found.attrs["measured"] = 1
    return found


def _pairs(on: On) -> dict[str, str]:
    pairs = on if isinstance(on, Mapping) else [on] if isinstance(on, str) else on or ()
    try:
        found = dict(pairs) if isinstance(pairs, Mapping) else {name: name for name in pairs}
    except TypeError:
        found = {None: None}  # type: ignore[dict-item]
    if not all(isinstance(name, str) for pair in found.items() for name in pair):
        raise MtssmError(
            f'on must be a name, a list of names, or a dict such as {{"subject": "ID"}}; got '
            f"{on!r}."
        )
    return found


def _keys(data: xr.Dataset, sheet: Sheet, wanted: dict[str, str]) -> dict[str, str]:
    """Return the table's column for each of the data's keys."""
    columns = list(sheet.cells.columns)
    if not wanted:
        usual = {role: found[0] for role in GRID if (found := names.known(role, columns))}
        if "subject" not in usual:
            raise MtssmError(
                f"{sheet.name} has no column that is known to hold subject ids. Say what to join "
                f'on, as in on={{"subject": {columns[0]!r}}}. Its columns are '
                f"{listing(columns, 30)}."
            )
        return usual
    keys = {}
    for ours, theirs in wanted.items():
        if ours not in trials.variables(data):
            trials.explain_stray(data, ours)
            error = unknown("trial variable", ours, trials.variables(data))
            raise MtssmError(
                f'{error} In on=, the name in the data comes first: {{"subject": {theirs!r}}}.'
            )
        if (column := names.match(theirs, columns)) is None:
            raise MtssmError(f"{sheet.name}: {unknown('column', theirs, columns)}")
        keys[ours] = column
    return keys


def _text(cell: Any) -> str:
    return variables.text(trials.label(cell) if isinstance(cell, float) and cell == cell else cell)


def _loose(key: str) -> str:
    key = variables.spelling(key)
    if scalars.NUMBER.fullmatch(plain := key.replace(",", ".")) and len(key) < 16:
        return repr(float(plain))
    return key


def _number_in(key: str) -> str:
    found = re.findall(
        r"\d+", variables.spelling(key) if "." not in key else re.sub(r"\.0+$|\.[a-z]\w*$", "", key)
    )
    return str(int(found[0])) if len(found) == 1 else _loose(key)


def _spelling(ours: pd.Series, theirs: pd.Series, where: str) -> Callable[[str], str]:
    """Choose the strictest way to spell keys under which the most of the data's find a row."""
    mine, others = set(ours) - {""}, set(theirs)
    best: Callable[[str], str] = str
    most = len(mine & others)
    for spell in (_loose, _number_in):
        matched = len({spell(key) for key in mine} & {spell(key) for key in others})
        # Text round a number is overlooked only if nothing matches otherwise: A7 is not B7.
        if matched <= most or (spell is _number_in and most):
            continue
        for keys in (mine, others):
            spelled = pd.Series({key: spell(key) for key in sorted(keys)})
            if len(twins := spelled[spelled.duplicated(keep=False)]):
                raise MtssmError(
                    f"{where} does not match the data as it is written, and loosely "
                    f"{listing(twins.index[twins == twins.iloc[0]])} would be one key. Write the "
                    "keys alike in both."
                )
        best, most = spell, matched
    return best


def _described(keys: dict[str, str], values: tuple) -> str:
    return " with ".join(f"{key} {value!r}" for key, value in zip(keys, values, strict=True))


def _report(sheet: Sheet, keys: dict[str, str], written: tuple, row: np.ndarray, log: Log) -> None:
    """Tell what found no partner, on either side."""
    ours, theirs = written
    lacking, unused = ours[row < 0].unique(), theirs.delete(np.unique(row[row >= 0]))

    def some(index: pd.MultiIndex) -> str:
        return listing((", ".join(key) for key in index), 5)

    what = " and ".join(keys)
    if (row < 0).all():
        raise MtssmError(
            f"{sheet.name}: No row matches any trial on {what}. The data have {some(lacking)}, and "
            f"the table has {some(unused) or 'no rows'}. Name other columns with on=."
        )
    log.note(f"{sheet.name} was attached by {what}.")
    if len(lacking):
        log.warn(
            f"{sheet.name} has no row for {what} {some(lacking)}, so its columns are missing in "
            f"{(row < 0).sum()} of {len(row)} trials."
        )
    if len(unused):
        sentence = f"{len(unused)} row(s) of {sheet.name} match no trial: {what} {some(unused)}."
        # Norms list many more words than a study uses, but a person without data is news.
        (log.warn if len(lacking) or list(keys) == ["subject"] else log.note)(sentence)


def _variable(column: pd.Series, place: np.ndarray) -> xr.Variable:
    values = ragged.plain(column, bool((place < 0).any()))[place]
    if (place < 0).any():
        values[place < 0] = np.nan
    return xr.Variable(GRID, values)


def _add(data: xr.Dataset, name: str, new: xr.Variable, dtype: Any, source: str, log: Log) -> None:
    """Add a variable, under another name if the data have a different one of its own name."""
    free = name
    while free in data.variables or free in (*ragged.RESERVED, "ms", "exclusion"):
        if free in trials.variables(data):
            old = data.variables[free].set_dims(dict(new.sizes)).transpose(*GRID).values
            known = pd.notna(new.values)
            if pd.Series(old[known]).map(_text).equals(pd.Series(new.values[known]).map(_text)):
                return
        free = f"attached_{free}"
    if free != name:
        log.warn(f"The column {name!r} of {source} is called {free!r} here: its name is taken.")
    data[free] = new.dims, new.values, kinds.kind_attrs(free, dtype)
