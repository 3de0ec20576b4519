"""Qualtrics surveys, and the mouse-tracking template of Mathur and Reichling (2019).

An export has two more rows of headings. In the template a row is a participant: `xPos`, `yPos` and
`time` list all samples with an "a" between them, and other columns list one value a trial. A
trial's samples are those after its `onReadyTime` and before its `buttonClickTime`.

Where lab.js runs inside a survey, one cell holds all of a participant's records as JSON. Qualtrics
limits a field's length, so the text may go on in the next columns.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError, listing
from mtssm.reading import names, records
from mtssm.reading.log import Log
from mtssm.reading.recorders import register_columns, register_recorder

_SAMPLES = ("xPos", "yPos", "time")
_LIMITS = ("onReadyTime", "buttonClickTime")
_BY_TRIAL = ("onLoadTime", "windowWidth", "windowHeight", "latency", "alerts")
_OWN = (*_SAMPLES, *_LIMITS, *_BY_TRIAL, "stimulusOrder")
_ANSWER = re.compile(r"\d+[_ ](\w+)")

register_columns(start=["onReadyTime"], end=["responseTimestamp"])  # The template's, and lab.js's.


@register_recorder("cells")
def _unpack_export(cells: pd.DataFrame, with_samples: bool, log: Log) -> pd.DataFrame:
    """Take off an export's headings, and unpack rows that hold all of a participant's trials."""
    cells, questions = without_headings(cells)
    if not with_samples:
        return cells
    if is_template(cells):
        return unpack(cells, questions, log)
    column = labjs_column(cells)
    return cells if column is None else unpack_labjs(cells, column, log)


@register_recorder("headings")
def headings(data: bytes) -> bool:
    """Say whether text begins as an export of Qualtrics does."""
    return b'{""ImportId""' in data[:2_000_000] or b'{"ImportId"' in data[:200_000]


def without_headings(cells: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Take off the rows of question texts and import ids; return the questions by column too."""
    if not (cells.dtypes == "object").all():  # Columns with headings of text are not numbers.
        return cells, {}
    top = cells.iloc[:3].to_numpy(object)
    ids = [k for k, row in enumerate(top) if any('{"ImportId"' in str(cell) for cell in row)]
    if not ids:
        # Older exports have no import ids. An embedded field's question is its own name.
        if len(top) and is_template(cells) and _folded(_LIMITS) <= _folded(top[0]):
            return cells.iloc[1:], cells.iloc[0].to_dict()
        return cells, {}
    return cells.iloc[ids[-1] + 1 :], cells.iloc[0].to_dict() if ids[-1] else {}


def is_template(cells: pd.DataFrame) -> bool:
    """Say whether a table has the template's columns."""
    return _folded([*_SAMPLES, *_LIMITS]) <= _folded(cells.columns)


def _folded(labels: Iterable[str]) -> set[str]:
    return {names.fold(str(label)[:40]) for label in labels}


def unpack(cells: pd.DataFrame, questions: dict[str, str], log: Log) -> pd.DataFrame:
    """Return one row a trial, with lists of samples."""
    cells = cells.rename(columns={names.match(name, cells.columns): name for name in _OWN})
    asked = [name for name in cells.columns if questions.get(name, "").strip()]
    matches = filter(None, map(_ANSWER.fullmatch, asked))
    answers = {(match[1], questions[match.string].split()[0]): match.string for match in matches}
    unpacked = {*_OWN, *answers.values()}
    subject = next(iter(names.known("subject", cells.columns)), None)
    response = names.match("ResponseId", cells.columns)
    rows, empty, between = [], [], 0
    for number, row in cells.iterrows():
        x, y, t, ready, click = (_numbers(row[n], n, number) for n in (*_SAMPLES, *_LIMITS))
        if not len(t) or not len(ready):
            empty.append(number)
            continue
        if len({len(x), len(y), len(t)}) > 1 or len(ready) != len(click):
            cause = "its lists have unequal lengths, as when a cell is cut off"
            log.warn(f"Row {number} was skipped: {cause}.")
            continue
        lists = {name: str(row[name]).strip("a").split("a") for name in _BY_TRIAL if name in row}
        lists["stimulus"] = [s for s in str(row.get("stimulusOrder", "")).split("|") if s]
        for name in [name for name in lists if len(lists[name]) != len(ready)]:
            if any(lists.pop(name)):
                cause = f"In some rows {name!r} does not have one value a trial"
                log.warn(f"{cause}, and is left missing.")
        shared = {name: row[name] for name in cells.columns if name not in unpacked}
        shared |= {} if subject else {"subject": row[response] if response else number}
        between += len(t)
        for k, (start, end) in enumerate(zip(ready, click, strict=True)):
            inside = (t > start) & (t < end) & (start > 0)  # A time of 0 stands for none.
            between -= int(inside.sum())
            trial = {name: items[k] for name, items in lists.items()}
            shown = trial.get("stimulus")
            given = {kind: row[name] for (kind, item), name in answers.items() if item == shown}
            samples = {"x": x[inside], "y": y[inside], "t": t[inside]}
            times = {"onReadyTime": start, "rt": end - start if min(start, end) > 0 else ""}
            rows.append({**shared, "trial": k + 1, **trial, **given, **times, **samples})
    if not rows:
        fix = "Check the survey's embedded data fields."
        raise MtssmError(f"No row has any samples in 'xPos'. {fix}")
    if empty:
        cause = f"Row(s) {listing(empty)} hold no samples, as when someone left early"
        log.warn(f"{cause}, and were skipped.")
    log.count("Samples between trials that were skipped", between)
    return records.as_cells(rows)


def _numbers(cell: object, name: str, row: object) -> np.ndarray:
    items = [item for item in re.split(r"(?<!N)a|a(?!N)", str(cell).strip()) if item]
    try:
        return np.array([] if items in (["NA"], ["n", "n"]) else items, dtype=float)
    except ValueError as error:
        cause = f"Row {row}, column {name!r}, is not a list of numbers with 'a' between them"
        fix = "Export the survey again as CSV, and do not save it from a spreadsheet."
        raise MtssmError(f"{cause} ({error}). {fix}") from None


_START = re.compile(r'\s*\[\s*\{\s*"')


def labjs_column(cells: pd.DataFrame) -> str | None:
    """Name the column whose cells are lists of records with trials among them."""
    for name in (name for name, dtype in cells.dtypes.items() if dtype == "object"):
        starts = (c for c in cells[name].iloc[:200] if isinstance(c, str) and _START.match(c))
        text = next(starts, "")
        # A list of points has no list inside it, and a list of trials has.
        if re.search(r'":\s*\[', text) and ('"sender"' in text or '"trial_index"' in text):
            return str(name)
    return None


def unpack_labjs(cells: pd.DataFrame, column: str, log: Log) -> pd.DataFrame:
    """Return one row a record, with the participant's other columns beside it."""
    stem = re.sub(r"\d+$", "", names.fold(column))
    pieces = [name for name in cells.columns if re.sub(r"\d+$", "", names.fold(name)) == stem]
    tables, empty = [], []
    for row, person in cells.iterrows():
        if not _START.match(str(person[column])):
            empty.append(row)
            continue
        text = "".join(person[name] for name in pieces if person[name] not in ("", "NA"))
        try:
            table = records.parse(text.encode()).drop(columns=records.RESULT, errors="ignore")
        except MtssmError as error:
            log.warn(f"Row {row}, column {column!r}, was skipped, with all of its trials. {error}")
            continue
        beside = {name: person[name] for name in cells if name not in (*pieces, *table.columns)}
        tables.append(table.assign(**{records.RESULT: str(row)}, **beside))
    if not tables:
        fix = "Export it again as CSV, not xlsx, which cuts long cells."
        raise MtssmError(f"No cell of {column!r} can be read. {fix}")
    if empty:
        log.warn(f"Row(s) {listing(empty)} hold no data in {column!r}, and were skipped.")
    table = pd.concat(tables, ignore_index=True)
    response = names.match("ResponseId", cells.columns)
    if response and not names.known("subject", table.columns):
        table = table.assign(subject=table[response]).drop(columns=records.RESULT)
    return table.where(table.notna(), "").set_axis(pd.RangeIndex(1, len(table) + 1))
