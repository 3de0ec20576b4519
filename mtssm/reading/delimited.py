"""Read delimited text as a table of strings, wherever its header is and whatever divides it.

`parse` rates the first rows under each delimiter, and takes the one richest in known names for the
header. A long table in which nothing is amiss then goes the quick way, `parse_regular`: positions
and times straight to numbers, and every other column to categories. At the first irregular thing
that gives up, and the general reader names it or mends it.
"""

import csv
import io
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice, pairwise, zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mtssm.common import MtssmError, Remedy, memory
from mtssm.reading import names, recorders, records
from mtssm.reading.log import Log, NoTrajectoriesError

_DELIMITERS = ",;\t| "
_HEAD_BYTES = 120_000  # Below the csv module's limit for one cell.
_HEAD_ROWS = 60
_AS_TEXT = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
_NAME = re.compile(r"(?!.*\([-\d])[^\W\d][^\[\]{}\"]{0,80}")
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(e[-+]?\d+)?|nan?", re.IGNORECASE)
_UNDOUBLED = re.compile(rb'[,;\t]"[\[{]+\\?"\w|=\\?"\w[^"\n]*"[,> ]')
_QUOTED = re.compile(rb'"[^"]*"')
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|gesamt):?", re.IGNORECASE)


def parse(
    data: bytes, given: names.Given, log: Log, *, units: bool = True, ruled: bool = False
) -> pd.DataFrame:
    """Split UTF-8 text into cells. The index is the row number that a spreadsheet would show.

    With `units`, a first row that has no digit is taken for units and skipped. If the cells are
    `ruled`, as a workbook's are, those beyond the last name are kept, with a warning.
    """
    for trim in recorders.at("delimited", data):
        data = trim(data, log)
    if not data or data.isspace():
        raise NoTrajectoriesError("It is empty. Export it again.")
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    sheet = isinstance(given, names.Keys)
    delimiter, above, recognised = _find_header(head, given.folded(), sheet)
    if not (recognised or sheet) and (separator := _headless(head)):
        log.note("There is no header row, so the columns go by their position.")
        table = _split(data, head, separator, 0)[0]
        table = table.loc[(table != "").any(axis=1), (table != "").any()]
        return _with_records(table.rename(columns=lambda k: f"column {k + 1}"), given)
    if above:
        log.note("Lines above the column names were skipped.")
    totals = _TOTAL.search(data[data.rfind(b"\n", 0, -1) + 1 :].decode())
    plain = not (above or sheet or totals)
    if plain and (cells := parse_regular(data, head, delimiter, given.folded())) is not None:
        return cells
    try:
        table, even = _split(data, head, delimiter, above)
        table, header = _name_columns(table, log, ruled or even)
        if table.empty and sum(bool(_NUMBER.fullmatch(name)) for name in header) > 2:
            cause = "The header and all rows stand on one line: the line breaks have been removed."
            raise MtssmError(cause, "Export it again, or have the server keep them.")
        return table if table.empty else _data_rows(table, header, log, units and not sheet)
    except MtssmError as error:
        refusal = MtssmError if recognised else NoTrajectoriesError  # A stray file is skipped.
        if quoted := _UNDOUBLED.search(data):
            line = data.count(b"\n", 0, quoted.start()) + 1
            cause = f"From line {line} on, the quotation marks inside quoted cells are not doubled,"
            fix = 'Write "[""a""]" for "["a"]", as CSV demands, or take the inner ones out.'
            raise refusal(cause, "so the cells cannot be told apart.", fix) from None
        if run := re.search(rb'\n\[?\{"', data):
            line = data.count(b"\n", 0, run.end()) + 1
            fix = "Save the runs of each format as files of their own."
            raise refusal(f"Line {line} is JSON, and the lines above are not.", fix) from None
        if recognised:
            raise
        raise NoTrajectoriesError(f"It has no header with known column names. {error}") from None


def _with_records(table: pd.DataFrame, given: names.Given) -> pd.DataFrame:
    """Unpack a column of whole trials in a table without a header, once the subject is named."""
    for name in (name for name in table if re.match(r"\{.*\[\s*[-\[{\d]", table[name].max(), re.S)):
        if given.subject is None:
            cause = f"It has no header row, and {name} holds each trial as JSON."
            fix = Remedy("pass subject='column 1'.", subject="column 1")
            raise MtssmError(cause, "Say which column names the participants; for the first,", fix)
        return records.unpacked(table, name)
    return table


def _check_breaks(data: bytes, delimiter: str, width: int, above: int) -> None:
    """Refuse a row that a line break in an unquoted cell has split over several lines."""
    lines, mark = _QUOTED.sub(b"", data).split(b"\n"), delimiter.encode()
    gaps, begins = [line.count(mark) for line in lines], [line.split(mark, 1)[0] for line in lines]
    known = {cell for cell, count in zip(begins, gaps, strict=True) if cell and count == width - 1}
    start = total = 0
    for k, count in enumerate(gaps if gaps[0] == width - 1 else ()):
        goes_on = 0 < total < width - 1 and count < width - 1 and begins[k] not in known
        start, total = (start, total + count) if goes_on else (k, count)
        if start < k and (total == width - 1 or (total >= width and begins[start] in known)):
            cause = f"Lines {start + above + 1} to {k + above + 1} are one row, split by a line"
            fix = "Join them, or quote that cell. If they are several rows, fill each with"
            raise MtssmError(cause, "break in a cell.", fix, f"{width - 1} separators.")


def _rows(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return list(islice(reader, _HEAD_ROWS))


def _headless(head: str) -> str:
    """Return the delimiter under which the first row is mostly numbers, as the second is."""
    for delimiter in _DELIMITERS:
        rows = [row for row in _rows(head, delimiter) if any(row)][:2]
        numbers = [[bool(_NUMBER.fullmatch(cell.strip())) for cell in row if cell] for row in rows]
        if len(rows) == 2 and all(row[-1].startswith('{"') for row in rows):
            return delimiter
        if len(rows) == 2 and numbers[0] == numbers[1] and 1 < sum(numbers[0]) >= len(rows[0]) / 2:
            counts = [cell for cell in rows[0] if cell] == [*map(str, range(len(numbers[0])))]
            return "" if counts else delimiter  # pandas writes 0, 1, 2 for a header.
    return ""


def _find_header(head: str, given: set[str], keys: bool) -> tuple[str, int, bool]:
    """Return the delimiter, the rows above the header, and whether the header has known names.

    The header is the first row that names an x and a y, or else the row that is richest in names.
    If the given names are `keys`, it is the first row that has them all.
    """
    best, choice = (0, 0), (",", 0)
    vocabulary = given.union(
        *(n for role, n in names.KNOWN.items() if role not in ("start", "end"))
    )
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1]):
        for above, splits in enumerate(zip_longest(*(_rows(head, d) for d in delimiters))):
            scores = [_score(cells or [], vocabulary, given, keys) for cells in splits]
            top = max(scores)
            if top > best and (delimiters != " " or top[0] > 2):
                best, choice = top, (delimiters[scores.index(top)], above)
            if best[0] > 100:
                return *choice, True
        if best[0] or best[1] > 2:
            break
    return *choice, best[0] > 0


def _score(cells: list[str], vocabulary: set[str], given: set[str], keys: bool) -> tuple[int, int]:
    """Rate a row as a header: by its known names if it has two or more, then by all its names."""
    words = {cell.strip() for cell in cells[:2000] if _NAME.fullmatch(cell.strip())}
    known = sum(names.fold(word) in vocabulary for word in words)
    keyed = keys and len(cells) > 1
    if keyed and (given <= set(map(names.fold, cells)) if given else names.known("subject", words)):
        known += 101
    elif known and len(words) > 2 and names.pairs(words):
        known += 100
    return (known if known > 1 else 0), len(words)


def _split(data: bytes, head: str, delimiter: str, above: int) -> tuple[pd.DataFrame, bool]:
    """Return the cells, and whether the header has a cell, even if empty, above each of them."""
    reader = csv.reader(io.StringIO(head), delimiter=delimiter, skipinitialspace=True)
    next(islice(reader, above, above), None)
    stream = io.BytesIO(data)
    start = sum(map(len, islice(stream, reader.line_num)))
    # The header of a wide table can outrun the head. Spare columns are dropped once found empty.
    widths = [len(row) for row in islice(reader, _HEAD_ROWS)]
    width = max([*widths, stream.readline().count(delimiter.encode()) + 1])
    even = set(widths) - {0} == {width}
    stream.seek(start)
    if width > 100:
        lines = data.count(b"\n")
        fix = "Delete stray cells and empty rows."
        memory.require(24 * width * lines, f"Its {lines:,} rows by {width:,} columns", fix)
    layout = {"sep": delimiter, "skipinitialspace": True, "names": range(width), "index_col": False}
    try:
        table = pd.read_csv(stream, **layout, **_AS_TEXT)
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _too_long(int(line[1]) + above) from None
        row = re.search(r"starting at row (\d+)", str(error))
        where = f"row {int(row[1]) + above + 1}" if row else "a row"
        raise _cut_off(f"A quotation mark in {where} is never closed") from None
    table.index = pd.RangeIndex(above + 1, above + 1 + len(table))

    if (table[width - 1] == "").any():
        _check_breaks(data[start:], delimiter, width, above)
    last = data[data.rfind(b"\n") + 1 :]
    if last.strip() and len(table) > 2:
        filled = np.flatnonzero(table.iloc[-2].to_numpy() != "")
        if last.count(delimiter.encode()) < filled.max(initial=0) and b'"' not in last[-1:]:
            raise _cut_off(f"Its last row ({table.index[-1]}) stops short")
    return table, even


def _cut_off(sign: str) -> MtssmError:
    fix = "Copy the file again, or delete that row."
    return MtssmError(f"{sign}, so the file may be cut off. {fix}")


def _too_long(row: int) -> MtssmError:
    examples = "such as lists or numbers with a decimal comma"
    fix = f"Put quotation marks around cells that contain the separator, {examples}."
    return MtssmError(f"Row {row} has more cells than the header has names. {fix}")


def _name_columns(table: pd.DataFrame, log: Log, ruled: bool) -> tuple[pd.DataFrame, list[str]]:
    """Put the first row above the columns in use, and return their names as written too."""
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
    return table[used].set_axis([labels[i] for i in used], axis=1), [header[i] for i in used]


def _data_rows(table: pd.DataFrame, header: list[str], log: Log, units: bool) -> pd.DataFrame:
    """Take out blank rows, repeats of the header, and rows of units or of totals."""
    starts = pd.Series(table.iloc[:, 0].to_numpy(), dtype=object)
    suspects = [cell for cell in starts.unique() if not cell.strip() or cell.strip() in header]
    named = [k for k in (len(header) // 2, -1) if header[k]]
    echoes = (table.iloc[:, named].to_numpy() == np.array(header, object)[named]).any(axis=1)
    rows = np.flatnonzero(starts.isin(suspects) | echoes)
    keep = np.ones(len(table), dtype=bool)
    for row, cells in zip(rows, table.iloc[rows].to_numpy(), strict=True):
        if not "".join(cells).strip():
            keep[row] = False
        elif len(header) > 1 and sum(cell in header for cell in cells if cell) > len(header) / 2:
            if row == 0 and [cell.strip() for cell in cells] != header:
                continue  # It is a survey's row of questions.
            renamed = {
                old: c.strip() for old, c in zip(header, cells, strict=True) if c.strip() != old
            }
            if any(not old or not new or new in header for old, new in renamed.items()):
                cause = f"Row {table.index[row]} is a second header with other columns"
                fix = "Read the folder of the single files instead."
                raise MtssmError(f"{cause}, so this is several files pasted together. {fix}")
            for old, new in renamed.items():
                cause = f"A second header, which has {new!r} in place of {old!r}, was skipped"
                log.warn(f"{cause}. The values below it are in {old!r} too.")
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


_LEAST_ROWS, _MANY_ROWS, _LONGEST_ROW, _TAIL = 50, 50_000, 1000, 1 << 16
_WHOLE = re.compile(r"-?\d{1,15}")
_DECIMAL = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def parse_regular(data: bytes, head: str, delimiter: str, given: set[str]) -> pd.DataFrame | None:
    """Read a long table in which nothing is amiss, quickly; at any irregularity, return None."""
    from pyarrow import csv as arrow

    lines = head.split("\n")[:-1]
    if len(lines) < _LEAST_ROWS or len(lines[1]) > _LONGEST_ROW or f"{delimiter} " in head:
        return None
    header, *rows = csv.reader(lines[:500], delimiter=delimiter)
    if {len(row) for row in rows} != {len(header)} or not header[-1].strip():
        return None
    tail = data[-_TAIL:].decode(errors="replace").splitlines()[1:][-len(rows) :]
    with suppress(csv.Error):  # The cursor may rest through all of the first rows.
        rows += [row for row in csv.reader(tail, delimiter=delimiter) if len(row) == len(header)]
    labels = names.distinct(header)
    positions = set(names.positions(labels))
    types = dict.fromkeys(labels, pa.string())
    for name, cells in zip(labels, zip(*rows, strict=True), strict=True):
        if name in positions or names.is_time(name) or names.fold(name) in given:
            types[name] = pa.type_for_alias(_sample_type(cells))
    if sum(kind != pa.string() for kind in types.values()) < 2:
        return None
    reading = arrow.ReadOptions(column_names=labels, skip_rows=1, block_size=1 << 20)
    parsing = arrow.ParseOptions(delimiter=delimiter, ignore_empty_lines=False)
    converting = arrow.ConvertOptions(column_types=types, null_values=[], check_utf8=False)
    try:
        table = arrow.read_csv(pa.BufferReader(data), reading, parsing, converting)
    except pa.ArrowInvalid:
        return None
    with ThreadPoolExecutor(2) as pool:
        each = pool.map if len(table) > _MANY_ROWS else map
        columns = dict(zip(labels, each(_column, table.columns), strict=True))
    texts = {label: columns[label].categories for label in labels if types[label] == pa.string()}
    if b' "' in data and any(levels.str.match(' +"').any() for levels in texts.values()):
        return None  # Arrow takes a quote after a space for text.
    for label, name in zip(labels, header, strict=True):
        if not name.strip() and list(texts.get(label, ())) == [""]:
            del columns[label]
    return pd.DataFrame(columns, pd.RangeIndex(2, len(table) + 2), copy=False)


def _sample_type(cells: tuple[str, ...]) -> str:
    """Name Arrow's type for a column. Only what often changes is a number, so never an id."""
    if sum(a != b for a, b in pairwise(cells)) <= len(cells) / 5:
        return "string"
    if all(map(_WHOLE.fullmatch, cells)):
        return "int64"
    pointed = any("." in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)
    return "float64" if pointed and all(map(_DECIMAL.fullmatch, cells)) else "string"


def _column(cells: Any) -> Any:
    """Return numbers as they are, and text as categories. Text comes in runs, one a trial."""
    if cells.type != pa.string():
        return cells.to_numpy()
    runs = pc.run_end_encode(cells).chunks
    lengths = np.concatenate([np.diff(part.run_ends.to_numpy(), prepend=0) for part in runs])
    coded = pa.concat_arrays([part.values for part in runs]).dictionary_encode()
    levels = pd.Index(coded.dictionary.to_pylist(), dtype=object)  # Far quicker than as str.
    return pd.Categorical.from_codes(coded.indices.to_numpy(), levels).repeat(lengths)
