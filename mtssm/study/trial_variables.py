"""Add and change trial variables, in raw or prepared data.

`attach` joins another table to the trials: a participants' sheet, stimulus norms or a trial log.
`recode` renames, merges and orders a variable's levels, or takes a part of its codes. Both return
new data, and note what they did in the log.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, MtssmError, Remedy, StudyAttrs, listing, unknown, warn
from mtssm.reading import history, kinds, names, parsing, ragged, variables
from mtssm.reading.log import Log
from mtssm.reading.tables import Sheet, read_sheet
from mtssm.study import selection, trials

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

    See Also
    --------
    recode : Rename, merge or order the levels of a variable.

    Examples
    --------
    >>> import pandas as pd
    >>> raw = mtssm.datasets.demo()
    >>> people = pd.DataFrame({"ID": range(1, 25), "age": range(20, 44)})
    >>> raw = mtssm.attach(raw, people, on={"subject": "ID"})
    >>> int(raw["age"].sel(subject=3, trial=1))
    22

    A file is joined alike: ``mtssm.attach(raw, "norms.csv", on={"stimulus": "word"})``.
    """
    trials.check_study(data, "attach")
    wanted, log = _pairs(on), Log()
    sheet = read_sheet(table, list(wanted.values()), encoding, log)
    keys = _keys(data, sheet, wanted)
    cells = trials.recorded_mask(data)
    row, keyed = _match(trials.table(data, keys, cells), sheet, keys, log)
    used = np.unique(row[row >= 0])
    place = np.full(cells.shape, -1)
    place[cells] = np.where(row >= 0, np.searchsorted(used, row), -1)
    joined = data.copy()
    for name, column in sheet.typed(keyed[used], list(keys.values()), log).items():
        _add(joined, str(name), column, place, sheet.name, log)
    counts = {"trials": len(row), "matched": (row >= 0).sum()}
    record = history.record("attach", {"table": sheet.name, "on": keys}, counts)
    if isinstance(table, pd.DataFrame) and (source := history.latest(table, "measures")):
        added = [name for name in source["measures"] if name in joined and name not in data]
        record |= {"measures": added, "layout": source["layout"]}
    notes = [*StudyAttrs(data).notes, *log.close()]
    joined.attrs = data.attrs | {"notes": notes, "log": history.extended(data, record)}
    joined.attrs["files"] = [*StudyAttrs(data).files, *sheet.files]
    if isinstance(table, pd.DataFrame) and StudyAttrs(table).measured:
        joined.attrs["measured"] = 1
    return joined


def _match(ours: pd.DataFrame, sheet: Sheet, keys: dict[str, str], log: Log) -> tuple:
    """Return each trial's row, or -1, among the sheet's rows that have a key; and those rows."""
    ours = ours.astype(object).map(_text)
    theirs = sheet.cells[list(keys.values())].astype(object).map(_text).set_axis(list(keys), axis=1)
    keyed = (theirs != "").all(axis=1).to_numpy()
    if len(blank := sheet.places[~keyed]):
        log.warn(f"{sheet.name}: {len(blank)} row(s) without a key were skipped, first {blank[0]}.")
    theirs = theirs[keyed].copy()
    written = pd.MultiIndex.from_frame(ours), pd.MultiIndex.from_frame(theirs)
    for key, column in keys.items():
        spell = _spelling(ours[key], theirs[key], f"{sheet.name}: the column {column!r}")
        ours[key], theirs[key] = ours[key].map(spell), theirs[key].map(spell)
    index = pd.MultiIndex.from_frame(theirs)
    if index.has_duplicates:
        same = index == index[index.duplicated()][0]
        first = " with ".join(f"{k} {v!r}" for k, v in zip(keys, written[1][same][0], strict=True))
        places = " and in ".join(sheet.places[keyed][same][:2])
        cause = f"{first} stands in {places}, and {index.duplicated().sum()} row(s) repeat a key"
        remedy = Remedy("add the column that tells them apart to on=.", on=...)
        raise MtssmError(f"{sheet.name}: {cause} in all. Keep one row for each, or", remedy)
    row = index.get_indexer(pd.MultiIndex.from_frame(ours))
    _report(sheet, keys, written, row, log)
    return row, np.flatnonzero(keyed)


def _pairs(on: On) -> dict[str, str]:
    given: Any = [on] if isinstance(on, str) else on or ()
    given = given if isinstance(given, Iterable) else [given]
    pairs = list(given.items()) if isinstance(given, Mapping) else [(name, name) for name in given]
    if not all(isinstance(name, str) for pair in pairs for name in pair):
        allowed = 'a name, a list of names, or a dict such as {"subject": "ID"}'
        raise MtssmError(f"on must be {allowed}; got {on!r}.")
    return dict(pairs)


def _keys(data: xr.Dataset, sheet: Sheet, wanted: dict[str, str]) -> dict[str, str]:
    """Return the table's column for each of the data's keys."""
    columns = list(sheet.cells.columns)
    if not wanted:
        usual = {role: matches[0] for role in GRID if (matches := names.known(role, columns))}
        if "subject" not in usual:
            cause = f"{sheet.name} has no column that is known to hold subject ids."
            remedy = Remedy(f'Say what to join on, as in on={{"subject": {columns[0]!r}}}.', on=...)
            raise MtssmError(cause, remedy, f"Its columns are {listing(columns, 30)}.")
        return usual
    keys = {}
    for ours, theirs in wanted.items():
        if ours not in trials.variables(data):
            trials.explain_stray(data, ours)
            advice = f'In on=, the name in the data comes first: {{"subject": {theirs!r}}}.'
            cause = unknown("trial variable", ours, trials.variables(data)).message
            raise MtssmError(cause, Remedy(advice, on=...))
        if (column := names.match(theirs, columns)) is None:
            raise MtssmError(f"{sheet.name}: {unknown('column', theirs, columns)}")
        keys[ours] = column
    return keys


def _text(cell: Any) -> str:
    return variables.text(kinds.label(cell) if isinstance(cell, float) and cell == cell else cell)


def _loose(key: str) -> str:
    key = variables.spelling(key)
    if parsing.NUMBER.fullmatch(plain := key.replace(",", ".")) and len(key) < 16:
        return repr(float(plain))
    return key


def _number_in(key: str) -> str:
    stem = re.sub(r"\.0+$|\.[a-z]\w*$", "", key) if "." in key else variables.spelling(key)
    numbers = re.findall(r"\d+", stem)
    return str(int(numbers[0])) if len(numbers) == 1 else _loose(key)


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


def _report(sheet: Sheet, keys: dict[str, str], written: tuple, row: np.ndarray, log: Log) -> None:
    """Tell what found no partner, on either side."""
    ours, theirs = written
    lacking, unused = ours[row < 0].unique(), theirs.delete(np.unique(row[row >= 0]))

    def some(index: pd.MultiIndex) -> str:
        return listing((", ".join(key) for key in index), 5)

    what = " and ".join(keys)
    if (row < 0).all():
        cause = f"{sheet.name}: No row matches any trial on {what}."
        held = f"The data have {some(lacking)}, and the table has {some(unused) or 'no rows'}."
        raise MtssmError(cause, held, Remedy("Name other columns with on=.", on=...))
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


def _add(
    data: xr.Dataset, name: str, column: pd.Series, rows: np.ndarray, source: str, log: Log
) -> None:
    """Add a variable, under another name if the data have a different one of its own name."""
    values, free = ragged.plain(column, bool((rows < 0).any()))[rows], name
    if (rows < 0).any():
        values[rows < 0] = np.nan
    values = xr.Variable(GRID, values).values
    while free in data.variables or free in (*ragged.RESERVED, "ms", "exclusion"):
        if free in trials.variables(data):
            old, known = trials.grid_values(data, free), pd.notna(values)
            if pd.Series(old[known]).map(_text).equals(pd.Series(values[known]).map(_text)):
                return
        free = f"attached_{free}"
    if free != name:
        log.warn(f"The column {name!r} of {source} is called {free!r} here: its name is taken.")
    data[free] = GRID, values, kinds.kind_attrs(free, column.dtype)


def recode(
    data: xr.Dataset,
    name: str,
    mapping: Mapping[Any, Any] | Sequence[Any] | None = None,
    *,
    part: str | slice | None = None,
    into: str | None = None,
) -> xr.Dataset:
    """Rename, merge or order a variable's levels, or make a variable of a part of its codes.

    The order of the levels decides which is the baseline, the sign of "B - A", and the colours. It
    survives selecting, preparing and saving.

    Parameters
    ----------
    data : Dataset
        Raw or prepared data. It is not changed.
    name : str
        A trial variable.
    mapping : dict or list, optional
        A dict from old to new levels, in the order wanted. Old levels with one new name merge,
        None makes a level missing, and numbers alone make a covariate. A list only orders the
        levels. Levels that are not named stay, after the others, with a warning.
    part : str or slice, optional
        First take this part of each code: a regular expression, or its group in brackets if it has
        one, or a slice of the letters. From "CongiMNL81_91", both ``"^(Congi|Incon)"`` and
        ``slice(0, 5)`` take "Congi". Parts that are all numbers become numbers.
    into : str, optional
        The name of a new variable for the result. By default it replaces the old one.

    Returns
    -------
    Dataset

    See Also
    --------
    attach : Add variables from another table.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> raw = mtssm.recode(raw, "type", {"HF": "word", "LF": "word", "NW": "nonword"}, into="kind")
    >>> raw["kind"].attrs["levels"]
    ['word', 'nonword']
    >>> raw = mtssm.recode(raw, "stimulus", part="[0-9]+", into="number")
    """
    trials.check_study(data, "recode")
    target, cells = name if into is None else into, trials.recorded_mask(data)
    if not isinstance(name, str) or not isinstance(target, str):
        raise MtssmError(f"recode takes one variable at a time, by its name; got {name!r}.")
    if target in (*ragged.RESERVED, "exclusion") or (target != name and target in data.variables):
        remedy = Remedy(f'Name a new variable: into="my_{target}".', into=...)
        raise MtssmError(f"The name {target!r} is taken.", remedy)
    if mapping is None and part is None:
        ways = Remedy('a dict such as {1: "easy"}, a list of levels, or part=.')
        raise MtssmError("Say how to recode:", ways)
    column = trials.as_factor(trials.table(data, [name], cells)[name])
    levels = list(column.cat.categories)
    values: list[Any] = list(levels) if part is None else _parts(name, levels, part)
    order = list(dict.fromkeys(values)) if part is None else sorted(set(values))
    if mapping is not None:
        renamed = _renamed(name, order, mapping)
        values, order = [renamed[value] for value in values], list(renamed.values())
    elif all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", value) for value in values):
        values = order = [float(value) for value in values]
    known = [value for value in order if value is not None]
    numeric = all(map(selection.is_number, known))
    spell: Any = float if numeric else kinds.label
    new = [np.nan if value is None else spell(value) for value in [*values, None]]
    grid = np.full(cells.shape, np.nan, float if numeric else object)
    grid[cells] = np.array(new, grid.dtype)[column.cat.codes]
    attrs = {} if numeric else {"levels": list(dict.fromkeys(map(spell, known)))}
    arguments = {"name": name, "into": target, "levels": dict(zip(levels, values, strict=True))}
    log = history.extended(data, history.record("recode", arguments, {"trials": cells.sum()}))
    return data.assign({target: (GRID, grid, attrs)}).assign_attrs(log=log)


def _parts(name: str, levels: list[str], part: str | slice) -> list[str]:
    if isinstance(part, slice):
        pieces = [level[part] for level in levels]
    else:
        try:
            pattern = re.compile(part)
        except (re.error, TypeError) as error:
            allowed = "a slice or a regular expression"
            raise MtssmError(f"part must be {allowed}; {part!r} is not: {error}.") from None
        matches = [pattern.search(level) for level in levels]
        pieces = [match[min(pattern.groups, 1)] if match else "" for match in matches]
    if missed := [level for level, piece in zip(levels, pieces, strict=True) if not piece]:
        problem = f"{listing(missed, 5)} of {name!r} do(es) not have the part {part!r}."
        advice = 'Change the pattern; "(Congi|Incon|practice)" takes any one of several words.'
        raise MtssmError(f"{problem} {advice}")
    return pieces


def _renamed(name: str, levels: list[str], mapping: Any) -> dict[str, Any]:
    """Return the new value of every level, in the new order."""
    if isinstance(mapping, list | tuple):
        mapping = {level: kinds.level_named(level, levels) for level in mapping}
    if not isinstance(mapping, Mapping) or not mapping:
        allowed = 'a dict such as {1: "easy"} or a list of levels'
        raise MtssmError(f"mapping must be {allowed}; got {mapping!r}.")
    renamed = {kinds.level_named(old, levels): new for old, new in mapping.items()}
    rest = [level for level in levels if level not in renamed]
    absent = [old for old in renamed if old not in levels]
    if absent and rest:  # A level that these data merely lack is no mistake.
        raise unknown(f"level of {name!r} called", absent[0], levels)
    if rest:
        warn(f"recode was not told of {listing(rest)} in {name!r}. They stay as they are, last.")
    return renamed | {level: level for level in rest}
