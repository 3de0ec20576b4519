"""Open a file of any supported format as tables. The content decides, not the suffix.

Parquet and DataFrames keep their types. Everything else becomes cells of text: a workbook's sheets
are written out as CSV first, so that one set of rules finds headers and numbers. `load_all` opens
a study's files, and `read_sheet` stacks tables without samples, such as a participants' sheet.
"""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mtssm.errors import Message, MtssmError, Remedy, listing, muted
from mtssm.reading import delimited, kinds, limits, names, recorders, records, sources, variables
from mtssm.reading.log import Log, NoTrajectoriesError, naming
from mtssm.reading.names import FILE, Given

Skip = Callable[[str, str], object]

_JSON = re.compile(rb'\s*(\[\s*[\[{\]]|\{\s*")')
_COMMENTS = re.compile(rb"(?:\s*+(?://|#).*+)++")
_LOAD = Remedy("open it with mtssm.load.", load=...)
_FOREIGN = {
    b"\x89HDF": Message("It is a netCDF or HDF5 file. If mtssm.save wrote it,", _LOAD),
    b"MATLAB": "It is a MATLAB file. Export the trials as CSV, or pass them as a DataFrame.",
}


@dataclass
class Table:
    """Rows under a header. The index of `cells` is the row number to quote in messages."""

    cells: pd.DataFrame
    typed: bool = False  # If so, text is text, even where it spells a number.
    sheet: str = ""
    nested: bool = False  # If so, a dot in a column's name leads into a nested field.
    file: str = ""

    @property
    def place(self) -> str:
        """The file and the sheet, for messages."""
        return f"{self.file} [{self.sheet}]" if self.sheet else self.file


def load_all(
    items: dict[str, sources.Item], given: Given, encoding: str | None, log: Log, skip: Skip
) -> Iterator[Table]:
    """Yield the tables of some files. For a file that has none, call `skip` with it and why."""
    sources.check_encoding(encoding)
    for file, item in items.items():
        try:
            with naming(file, log):
                loaded = load(item, given, encoding, log)
        except NoTrajectoriesError as error:
            skip(file, error.message)
        else:
            yield from (replace(t, file=file, sheet=t.sheet * (len(loaded) > 1)) for t in loaded)


def load(source: sources.Item, given: Given, encoding: str | None, log: Log) -> list[Table]:
    """Return a file's table, or one for each sheet of a workbook."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source)]
    data = sources.content(source)
    for start, message in _FOREIGN.items():
        if data.startswith(start) and b"\0" in data[:1000]:
            raise NoTrajectoriesError(message)
    if data.startswith(b"PAR1"):
        return [_from_frame(_parquet(data))]
    for parse in recorders.at("binary", data):
        return [replace(_from_frame(frame), sheet=name) for name, frame in parse(data, log).items()]
    if data.startswith((ZIP, OLD)):
        return _from_workbook(data, given, log)
    return [_from_text(sources.to_utf8(data, encoding, log), source.suffix.lower(), given, log)]


def _from_workbook(data: bytes, given: Given, log: Log) -> list[Table]:
    loaded, problem = [], NoTrajectoriesError("The workbook is empty. Export it again.")
    for sheet, text in sheets(data, log).items():
        try:
            loaded.append(Table(_delimited(text, given, log, ruled=True), sheet=sheet))
        except NoTrajectoriesError as error:
            problem = error
            log.note(f"The sheet {sheet!r} holds no table and was skipped.")
    if not loaded:
        raise problem
    return loaded


def _from_text(data: bytes, suffix: str, given: Given, log: Log) -> Table:
    if (above := _COMMENTS.match(data)) and _JSON.match(data, above.end()):
        data = b"\n" * above[0].count(b"\n") + data[above.end() :]
        log.note("Comments above the JSON were skipped.")
    if _JSON.match(data) or suffix in (".json", ".jsonl", ".ndjson"):
        return Table(records.parse(data, log), nested=True)
    for parse in recorders.at("text", data):
        return Table(parse(data, log))
    return Table(_delimited(data, given, log))


def _delimited(data: bytes, given: Given, log: Log, ruled: bool = False) -> pd.DataFrame:
    """Split text into cells, and let the recorders unpack them."""
    headings = any(has_headings(data) for has_headings in recorders.at("headings", data))
    cells = delimited.parse(data, given, log, units=not headings, ruled=ruled)
    for unpack in recorders.at("cells", cells):
        cells = unpack(cells, not isinstance(given, names.Keys), log)
    return cells


def _from_frame(frame: pd.DataFrame) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    frame = frame.set_axis(names.distinct(frame.columns), axis=1)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), typed=True)


def _parquet(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        limits.check_size(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks))
        # A long text that is stored once can stand for millions of cells, so measure it first.
        schema = map(file.schema.column, range(len(file.schema)))
        if texts := [column.path for column in schema if column.physical_type == "BYTE_ARRAY"]:
            coded = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read(texts)
            limits.check_size(sum(_text_size(part) for c in coded.columns for part in c.chunks))
        return file.read().to_pandas()
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise MtssmError(f"It is a damaged Parquet file ({error}). Copy it again.") from None


def _text_size(array: Any) -> int:
    """Return the bytes of text that an Arrow array holds once its dictionaries are undone."""
    if pa.types.is_dictionary(array.type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_text_size, array.flatten()))
    return _text_size(array.values) if hasattr(array, "values") else 0


ZIP, OLD = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRAY_ROWS, _STRAY_COLUMNS = 10_000, 1000


def sheets(data: bytes, log: Log) -> dict[str, bytes]:
    """Return the sheets of an xlsx, xls or ods file that hold anything."""
    try:
        with muted():  # About styles and other parts with no data.
            texts = {title: _text(title, rows, log) for title, rows in _rows(data)}
    except (MtssmError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer.
        if data.startswith(OLD):
            what = "a password-protected or damaged workbook, or another Office file"
            raise NoTrajectoriesError(f"It is {what} ({error}). Save it as .xlsx or CSV.") from None
        if "limit" in str(error):
            fix = "Delete stray cells, or save it as .xlsx."
            raise MtssmError(f"Its cells lie too far apart ({error}). {fix}") from None
        fix = "Copy it again, or save it as CSV."
        raise MtssmError(f"It is a damaged workbook ({error}). {fix}") from None
    return {title: text.encode() for title, text in texts.items() if text.strip(',"\n')}


def _rows(data: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    inside: list[str] = []
    if data.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_size(sum(member.file_size for member in archive.infolist()))
            if not {"xl/workbook.xml", "content.xml"} & set(inside := archive.namelist()):
                fix = "Unpack it, or end its name in .zip."
                raise NoTrajectoriesError(f"It is an archive, but no workbook. {fix}")
    if "xl/workbook.xml" in inside:
        # calamine lays a sheet out whole, which stray cells forbid; openpyxl reads row by row.
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            yield sheet.title, sheet.iter_rows(values_only=True)
        return
    from python_calamine import CalamineWorkbook

    other = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for title in other.sheet_names:
        rows = other.get_sheet_by_name(title).to_python(skip_empty_area=False)
        yield title, ([kinds.label(cell) for cell in row] for row in rows)


def _text(title: str, rows: Iterable[Sequence[Any]], log: Log) -> str:
    """Write rows as CSV, without cells that lie far from all others."""
    text, blank, width = io.StringIO(), 0, 0
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows, 1):
        filled = [k for k, cell in enumerate(row) if cell is not None and cell != ""]
        if not filled:
            blank += 1
            continue
        if blank > _STRAY_ROWS and width:
            stray = f"row {number:,} lies far below the table"
            log.warn(f"In the sheet {title!r}, {stray}. It and any later ones were skipped.")
            break
        for k in filled:
            if k > width + _STRAY_COLUMNS:
                strays = f"cells far to the right of the table, as in column {k + 1:,}"
                log.warn(f"In the sheet {title!r}, {strays}, were skipped.")
                break
            width = max(width, k + 1)
        text.write("\n" * blank)
        writer.writerow(row[:width])
        blank = 0
    return text.getvalue()


@dataclass
class Sheet:
    """The rows of one or more tables, as text unless they `keep_types`."""

    name: str
    cells: pd.DataFrame
    places: np.ndarray  # each row's place, for messages
    keep_types: bool
    files: list[str]

    def typed(self, rows: np.ndarray, keys: list[str], log: Log) -> pd.DataFrame:
        """Give some rows' columns their types. Other rows, such as totals or notes, have no say."""
        table = self.cells.iloc[rows].drop(columns=keys).reset_index(drop=True)
        table = table.drop(columns=FILE) if len(self.files) > 1 and FILE in table else table
        with naming(self.name, log):
            return variables.typed(table, self.keep_types, log, self.places[rows])


def read_sheet(source: Any, keys: list[str], encoding: str | None, log: Log) -> Sheet:
    """Stack the tables of a source that have these key columns."""
    log.attaching = True
    given = names.Keys(keys=tuple(key for key in keys if key != FILE))
    items = sources.find(source, log)

    def skip(file: str, problem: str) -> None:
        if len(items) == 1:
            raise NoTrajectoriesError(problem)
        log.warn(Message("Skipped", problem))

    keyed: list[Table] = []
    others: list[Table] = []
    for table in load_all(items, given, encoding, log, skip):
        by_file = len(items) > 1 or FILE in keys
        if by_file and sources.file_names([table.file]) and FILE not in table.cells:
            table.cells = table.cells.assign(**{FILE: sources.stem(table.file)})
        has_keys = all(names.match(key, table.cells.columns) for key in given.keys)
        (keyed if has_keys and len(table.cells) else others).append(table)
    if not keyed and not others:
        raise MtssmError("None of the files holds a table. Name the file itself.")
    if not keyed:
        keyed, others = others[:1], []
    first = keyed[0]
    if len(items) == 1:  # The sheets of one workbook belong together only if they are alike.
        others += [table for table in keyed if list(table.cells) != list(first.cells)]
        keyed = [table for table in keyed if list(table.cells) == list(first.cells)]
    if others:
        skipped = listing(table.place for table in others)
        cause = f"{skipped}: skipped, for having other columns than {first.place!r}."
        log.warn(Message(cause, Remedy("To attach that too, pass it as a DataFrame.")))
    more = f" and {len(keyed) - 1} more" * (len(keyed) > 1)
    name = "The table" if first.place == "DataFrame" else first.place + more
    places = np.array(row_places([(table.place, table.cells) for table in keyed]), object)
    cells = pd.concat([table.cells for table in keyed], ignore_index=True)
    files = sources.file_names(table.file for table in keyed)
    return Sheet(name, cells, places, all(table.typed for table in keyed), files)


def row_places(stacked: list[tuple[str, pd.DataFrame]]) -> list[str]:
    """Say where each row of some named tables lies, for messages."""
    several = len(stacked) > 1
    return [f"row {row}" + f" of {name}" * several for name, rows in stacked for row in rows.index]
