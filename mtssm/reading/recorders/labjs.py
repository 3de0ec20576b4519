"""Whole experiments inside cells, as lab.js saves them in a Qualtrics survey.

A row is a participant, and one cell holds all of their records as JSON. Qualtrics limits a field's
length, so the text may go on in the next columns.
"""

import re

import pandas as pd

from mtssm.errors import MtssmError, listing
from mtssm.reading import names, records
from mtssm.reading.log import Log

_START = re.compile(r'\s*\[\s*\{\s*"')


def column_of(cells: pd.DataFrame) -> str | None:
    """Name the column whose cells are lists of records with trials among them."""
    for name in cells.columns[cells.dtypes == "object"]:
        text = next(
            (c for c in cells[name].iloc[:200] if isinstance(c, str) and _START.match(c)), ""
        )
        # A list of points has no list inside it, and a list of trials has.
        if re.search(r'":\s*\[', text) and ('"sender"' in text or '"trial_index"' in text):
            return str(name)
    return None


def unpack(cells: pd.DataFrame, column: str, log: Log) -> pd.DataFrame:
    """Return one row a record, with the participant's other columns beside it."""
    stem = re.sub(r"\d+$", "", names.fold(column))
    pieces = [name for name in cells.columns if re.sub(r"\d+$", "", names.fold(name)) == stem]
    tables, empty = [], []
    for row, (_, own) in zip(cells.index, cells.iterrows(), strict=True):
        if not _START.match(str(own[column])):
            empty.append(row)
            continue
        text = "".join(own[name] for name in pieces if own[name] not in ("", "NA"))
        try:
            table = records.parse(text.encode()).drop(columns=records.RESULT, errors="ignore")
        except MtssmError as error:
            log.warn(f"Row {row}, column {column!r}, was skipped, with all of its trials. {error}")
            continue
        beside = {
            name: own[name] for name in cells.columns if name not in (*pieces, *table.columns)
        }
        tables.append(
            table.assign(**{records.RESULT: str(row)}, **beside).set_axis([row] * len(table))
        )
    if not tables:
        raise MtssmError(
            f"No cell of {column!r} can be read. Export it again as CSV, not xlsx, which cuts long "
            "cells."
        )
    if empty:
        log.warn(f"Row(s) {listing(empty)} hold no data in {column!r}, and were skipped.")
    table = pd.concat(tables)
    response = names.match("ResponseId", cells.columns)
    if response and not names.known("subject", table.columns):
        table = table.assign(subject=table[response]).drop(columns=records.RESULT)
    return table.where(table.notna(), "").set_axis(pd.RangeIndex(1, len(table) + 1))
