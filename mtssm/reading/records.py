"""Read a JSON file as a table: one row for each record, however deep the records lie."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError
from mtssm.reading import limits, log, names

RESULT = "result in file"
"""The column that numbers the lists of records in a file that has several."""

_MOST_FIELDS = 50
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_TRIAL_KEY = re.compile(r"trial|item|stim|^\W*\d+$", re.IGNORECASE)
_GAP = re.compile(r"[\s,]*")
_NO_WORD = r"(?s)[\[{].*|-?[\d.,]+([eE][-+]?\d+)?|\d[-\d:.TZ+ ]*:.*"


def check_depth(data: bytes) -> None:
    """Refuse JSON that is nested past the limit, before any of it is built."""
    brackets = np.frombuffer(_STRING.sub(b"", data).translate(None, _NOT_BRACKETS), np.uint8)
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    if np.cumsum(np.where(opens, np.int8(1), np.int8(-1))).max(initial=0) > limits.JSON_DEPTH:
        limit = f"{limits.JSON_DEPTH} levels deep, which is the limit"
        fix = "No recorder writes that: check that this is the data file."
        raise MtssmError(f"The JSON is nested more than {limit}. {fix}")


def parse(data: bytes, told: log.Log | None = None) -> pd.DataFrame:
    """Read one JSON value, or several in a row. Plain values become text, as in a CSV file."""
    check_depth(data)
    text, lines = data.decode().rstrip(), [[]]  # type: ignore[var-annotated]
    decoder = json.JSONDecoder(parse_int=lambda s: int(s) if len(s) < 30 else s, strict=False)
    position, strays = len(text) - len(text.lstrip()), []
    while position < len(text):
        try:
            value, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise MtssmError(
                f"It is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}: "
                f"{text[error.pos : error.pos + 20]!r}). Mend that place, or export it again."
            ) from None
        lines[-1].append(value)
        strays += [position] * _is_text(value)
        gap = _GAP.match(text, position)
        lines += [[]] * bool(gap and "\n" in gap[0])
        position = gap.end() if gap else position
    if strays and told:  # Quoted CSV is valid JSON too, but holds no records.
        first, last = (text.count("\n", 0, strays[k]) + 1 for k in (0, -1))
        fix = "If that is a run in another format, such as CSV, save it as a file of its own."
        told.warn(f"Text that is no record was skipped, from line {first} to line {last}. {fix}")
    # Records that were appended with no break between them make one result a line.
    values = [value for line in lines for value in line]
    if 1 < len(lines) < len(values) and all(isinstance(value, dict) for value in values):
        appended = np.median([sum(map(_is_trial, line)) for line in lines]) > 1
        values = lines if appended else values
    lists = [item for value in values for item in (value if _all_lists(value) else [value])]
    by_list = [list(_records(value, {})) for value in lists]
    # Several lists of records in one file are several results, as JATOS exports them.
    sizes = [len(r) for value, r in zip(lists, by_list, strict=True) if isinstance(value, list)]
    apart = len(sizes) > 1 and np.median(sizes) > 1
    rows = []
    for number, result in enumerate(by_list, 1):
        rows += [_flat(row) | ({RESULT: str(number)} if apart else {}) for row in result]
    if not rows:
        raise log.NoTrajectoriesError("It holds no records. Export it again.")
    table = as_cells(rows)
    return table.set_axis(names.distinct(table.columns), axis=1)


def unpacked(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Put columns in the place of one that holds each trial as JSON."""
    trials = []
    for row, cell in cells[name].items():
        try:
            trials.append(_flat(dict(json.loads(cell or "{}", strict=False))))
        except (ValueError, TypeError):
            cause = f"Row {row} has {cell[:20]!r} in {name}, which is no whole trial in JSON."
            raise MtssmError(cause, "Mend that cell, or delete the row.") from None
    return cells.drop(columns=name).join(as_cells(trials, list(cells.index)))


def as_cells(rows: list[dict[str, Any]], numbers: list[int] | None = None) -> pd.DataFrame:
    """Lay records out as rows with these numbers, or from 1. What a record lacks is empty."""
    table = pd.DataFrame(rows, index=numbers or range(1, len(rows) + 1), dtype=object)
    return table.where(table.notna(), "")


def _is_text(value: Any) -> bool:
    """Tell whether a value is a plain one, or a list with such among it."""
    items = value if isinstance(value, list) else [value]
    return any(not isinstance(item, list | dict | None) for item in items)


def _all_lists(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, list) for v in value)


def _is_word(item: Any) -> bool:
    """Tell whether an item of a list is text that is no number, time or point."""
    return isinstance(item, str) and not re.fullmatch(_NO_WORD, item)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn a record into cells, with a column such as "data.design.polarity" for nested values."""
    cells: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, list) and value and all(map(_is_word, value)):  # ticked boxes
            cells[prefix + key] = ", ".join(value)
        elif not (prefix and isinstance(value, list | dict)):
            cells[prefix + key] = value if isinstance(value, list | dict | None) else str(value)
        if isinstance(value, dict) and len(value) <= _MOST_FIELDS:
            cells |= _flat(value, f"{prefix}{key}.")
    return cells


def _records(value: Any, inherited: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Walk down to the trials. They inherit the plain fields of what they lie in."""
    if isinstance(value, list):
        for item in value:
            yield from _records(item, inherited)
    elif isinstance(value, dict):
        if _by_column(value):
            columns = {k: _by_row(column) for k, column in value.items()}
            for row in next(iter(columns.values())):
                yield inherited | {name: column.get(row) for name, column in columns.items()}
        elif inner := _holders(value):
            plain = {k: v for k, v in value.items() if not isinstance(v, list | dict)}
            for key in inner:
                outer = {"outer key": inherited["key"]} if "key" in inherited else {}
                label = outer | {"key": key} if len(inner) > 1 else {}
                yield from _records(value[key], inherited | plain | label)
        else:
            yield inherited | value


def _by_row(column: list[Any] | dict[Any, Any]) -> dict[Any, Any]:
    return column if isinstance(column, dict) else dict(enumerate(column))


def _by_column(record: dict[str, Any]) -> bool:
    """Recognise a table that is stored as one list, or one numbered object, for each column."""
    if not _has_ids(record) or not all(isinstance(v, list | dict) for v in record.values()):
        return False
    return len({(type(column), len(column)) for column in record.values()}) == 1


def _has_ids(record: dict[str, Any]) -> bool:
    return bool(names.known("trial", record) or names.known("subject", record))


def _holders(record: dict[str, Any]) -> list[str]:
    """List the fields that hold trials, unless the record is a trial itself."""
    if not any(isinstance(v, list | dict) for v in record.values()) or _is_trial(record):
        return []
    return [key for key, value in record.items() if _holds_trials(value)]


def _holds_trials(value: Any) -> bool:
    if isinstance(value, list):
        return any(isinstance(v, dict) and (_has_ids(v) or _holds_trials(v)) for v in value)
    return isinstance(value, dict) and (_is_trial(value) or bool(_holders(value)))


def _has_lists(record: dict[str, Any]) -> bool:
    return any(isinstance(record[x], list) for x in names.pairs(record))


def _is_trial(record: dict[str, Any]) -> bool:
    """Recognise a record with lists of x and y, or with a field of points that have both."""
    if _has_lists(record):
        return True
    if paths := [key for key, v in record.items() if isinstance(v, dict) and _has_lists(v)]:
        # They are a trial's trackers, unless their names or their number make them trials.
        keyed = len(paths) > 3 or (len(paths) > 1 and all(map(_TRIAL_KEY.search, paths)))
        return not (_has_ids(record[paths[0]]) or (keyed and not names.CURSOR.search(paths[0])))
    for key, value in record.items():
        point = value[0] if isinstance(value, list) and value else None
        if isinstance(point, list) and 2 <= len(point) <= 4 and names.CURSOR.search(key):
            return not any(map(_holds_trials, record.values()))
        if isinstance(point, dict) and not _has_ids(point):
            xs = [point[x] for x in names.pairs(point)]
            if xs and not any(isinstance(v, list) for v in point.values()):
                return True
    return False
