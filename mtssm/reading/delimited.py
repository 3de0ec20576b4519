"""Read delimited text as a table of strings, wherever its header is and whatever divides it."""

import csv
import io
import re
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from mtssm.common import memory
from mtssm.errors import MtssmError
from mtssm.reading import names, regular
from mtssm.reading.log import Log, NoTrajectoriesError

_DELIMITERS = ",;\t| "
_HEAD_BYTES = 120_000  # Below the csv module's limit for one cell.
_HEAD_ROWS = 60
_NAME = re.compile(r"(?!.*\([-\d])[^\W\d][^\[\]{}\"]{0,80}")
_KNOWN = {name for known in names.KNOWN.values() for name in known} | {"mousetrackingdata"}
_SECOND_TABLE = b"MEAN SUBJECT-BY-SUBJECT DATA"
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|gesamt):?", re.IGNORECASE)


def parse(
    data: bytes, given: names.Given, log: Log, *, units: bool = True, ruled: bool = False
) -> pd.DataFrame:
    """Split UTF-8 text into cells. The index is the row number that a spreadsheet would show.

    With `units`, a first row that has no digit is taken for units and skipped. If the cells are
    `ruled`, as a workbook's are, those beyond the last name are kept, with a warning.
    """
    if (end := data.find(_SECOND_TABLE)) > 0:
        data = data[: data.rfind(b"\n", 0, end) + 1]
        log.note(f"The table after the line {_SECOND_TABLE.decode()!r} was left out.")
    if not data or data.isspace():
        raise NoTrajectoriesError("It is empty. Export it again.")
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    delimiter, above, recognised = _find_header(
        head, given.folded(), sheet := isinstance(given, names.Keys)
    )
    if above:
        log.note("Lines above the column names were skipped.")
    totals = _TOTAL.search(data[data.rfind(b"\n", 0, -1) + 1 :].decode())
    cells = (
        None if above or sheet or totals else regular.parse(data, head, delimiter, given.folded())
    )
    if cells is not None:
        return cells
    try:
        table, even = _split(data, head, delimiter, above)
        return _tidy(table, log, units=units and not sheet, ruled=ruled or even)
    except MtssmError as error:
        if recognised:
            raise
        raise NoTrajectoriesError(f"It has no header with known column names. {error}") from None


def _rows(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return list(islice(reader, _HEAD_ROWS))


def _find_header(head: str, given: set[str], keys: bool) -> tuple[str, int, bool]:
    """Return the delimiter, the rows above the header, and whether the header has known names.

    The header is the first row that names an x and a y, or else the row that is richest in names.
    If the given names are `keys`, it is the first row that has them all.
    """
    best, choice = (0, 0), (",", 0)
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1]):
        for above, splits in enumerate(zip_longest(*(_rows(head, d) for d in delimiters))):
            scores = [_score(cells or [], given, keys) for cells in splits]
            top = max(scores)
            if top > best and (delimiters != " " or top[0] > 2):
                best, choice = top, (delimiters[scores.index(top)], above)
            if best[0] > 100:
                return *choice, True
        if best[0] or best[1] > 2:
            break
    return *choice, best[0] > 0


def _score(cells: list[str], given: set[str], keys: bool) -> tuple[int, int]:
    """Rate a row as a header: by its known names if it has two or more, then by all its names."""
    words = {cell.strip() for cell in cells[:2000] if _NAME.fullmatch(cell.strip())}
    known = sum(names.fold(word) in _KNOWN or names.fold(word) in given for word in words)
    if (
        keys
        and len(cells) > 1
        and (given <= set(map(names.fold, cells)) if given else names.known("subject", words))
    ):
        known += 101
    elif known and len(words) > 2 and names.pairs(words):
        known += 100
    return (known if known > 1 else 0), len(words)


def _split(data: bytes, head: str, delimiter: str, above: int) -> tuple[pd.DataFrame, bool]:
    """Return the cells, and whether the header has a cell, even if empty, above each of them."""
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    next(islice(reader, above, above), None)
    stream = io.BytesIO(data)
    for _ in range(reader.line_num):
        stream.readline()
    start = stream.tell()
    # The header of a wide table can outrun the head. Spare columns are dropped once found empty.
    widths = [len(row) for row in islice(reader, _HEAD_ROWS)]
    width = max([*widths, stream.readline().count(delimiter.encode()) + 1])
    even = set(widths) - {0} == {width}
    stream.seek(start)
    if width > 100:
        lines = data.count(b"\n")
        fix = "Delete stray cells and empty rows."
        memory.require(24 * width * lines, f"Its {lines:,} rows by {width:,} columns", fix)
    try:
        table = pd.read_csv(
            stream,
            sep=delimiter,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _too_long(int(line[1]) + above) from None
        row = re.search(r"starting at row (\d+)", str(error))
        where = f"row {int(row[1]) + above + 1}" if row else "a row"
        raise MtssmError(
            f"A quotation mark in {where} is never closed, so the file may be cut off. Copy the "
            "file again, or delete that row."
        ) from None
    table.index = pd.RangeIndex(above + 1, above + 1 + len(table))

    last = data[data.rfind(b"\n") + 1 :]
    if last.strip() and len(table) > 2:
        filled = np.flatnonzero(table.iloc[-2].to_numpy() != "")
        if last.count(delimiter.encode()) < filled.max(initial=0) and b'"' not in last[-1:]:
            raise MtssmError(
                f"Its last row ({table.index[-1]}) stops short, so the file may be cut off. Copy "
                "the file again, or delete that row."
            )
    return table, even


def _too_long(row: int) -> MtssmError:
    return MtssmError(
        f"Row {row} has more cells than the header has names. Put quotation marks around cells "
        "that contain the separator, such as lists or numbers with a decimal comma."
    )


def _tidy(table: pd.DataFrame, log: Log, units: bool, ruled: bool) -> pd.DataFrame:
    """Name the columns, and take out the rows that are no data."""
    header = [cell.strip() for cell in table.iloc[0]]
    table = table.iloc[1:]
    used = [i for i, name in enumerate(header) if name or (table[i] != "").any()]
    named = max((i for i, name in enumerate(header) if name), default=-1)
    if spare := [i for i in used if i > named]:
        row = table.index[(table[spare[0]] != "").argmax()]
        if ruled:
            log.warn(
                f"Column {spare[0] + 1} has no name, but a value in row {row}. If it is a column "
                "of its own, name it. If the cells or the names have slipped, move them back."
            )
        # R's write.table leaves its row names out of the header.
        elif spare == [named + 1] and table[0].is_unique and (table[named + 1] != "").all():
            header, used = ["", *header], list(range(1, named + 2))
        else:
            raise _too_long(row)
    labels = names.distinct(header)
    table = table[used].set_axis([labels[i] for i in used], axis=1)
    if table.empty:
        return table

    header = [header[i] for i in used]
    first = table.iloc[:, 0].to_numpy()
    starts = pd.Series(first, dtype=object)
    suspects = [cell for cell in starts.unique() if not cell.strip() or cell.strip() in header]
    rows = np.flatnonzero(starts.isin(suspects))
    keep = np.ones(len(table), dtype=bool)
    for row, cells in zip(rows, table.iloc[rows].to_numpy(), strict=True):
        if not "".join(cells).strip():
            keep[row] = False
        elif len(header) > 1 and sum(cell in header for cell in cells if cell) > 0.8 * len(header):
            if [cell.strip() for cell in cells] != header:
                raise MtssmError(
                    f"Row {table.index[row]} is a second header with other columns, so this is "
                    "several files pasted together. Read the folder of the single files instead."
                )
            keep[row] = False
            log.count("Repeats of the header that were skipped", 1)

    rows = np.flatnonzero(keep)
    if len(rows) > 1:
        if units and not re.search(r"\d", "".join(table.iloc[rows[0]])):
            keep[rows[0]] = False
            log.count("Rows of units or other text below the header that were skipped", 1)
        column, label = next((i, c) for i, c in enumerate(table.iloc[rows[-1]]) if c.strip())
        alone = _TOTAL.fullmatch(label.strip()) and (table.iloc[:, column] == label).sum() == 1
        if alone and table.columns[column] not in names.known("stimulus", table.columns):
            keep[rows[-1]] = False
            log.warn(f"The last row, {label.strip()!r}, was skipped as a row of totals.")
    return table if keep.all() else table[keep]
