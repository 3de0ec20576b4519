"""Open a file of any supported format as tables. The content decides, not the suffix."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mtssm.errors import MtssmError
from mtssm.reading import archives, delimited, limits, names, records, workbooks
from mtssm.reading.archives import Member
from mtssm.reading.encoding import to_utf8
from mtssm.reading.log import Log, NoTrajectoriesError
from mtssm.reading.recorders import labjs, mousetracker, pcibex, qualtrics, rfiles

_JSON = re.compile(rb'\s*(\[\s*[\[{\]]|\{\s*")')
_COMMENTS = re.compile(rb"(?:\s*+(?://|#).*+)++")
_FOREIGN = {
    b"\x89HDF": "It is a netCDF or HDF5 file. If mtssm.save wrote it, open it with mtssm.load.",
    b"MATLAB": "It is a MATLAB file. Export the trials as CSV, or pass them as a DataFrame.",
}


@dataclass
class Table:
    """Rows under a header. The index of `cells` is the row number to quote in messages."""

    cells: pd.DataFrame
    typed: bool = False  # If so, text is text, even where it spells a number.
    sheet: str = ""
    nested: bool = False  # If so, a dot in a column's name leads into a nested field.


def load(
    source: Path | Member | pd.DataFrame, given: names.Given, encoding: str | None, log: Log
) -> list[Table]:
    """Return a file's table, or one for each sheet of a workbook."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source)]
    data = archives.content(source)
    for start, message in _FOREIGN.items():
        if data.startswith(start) and b"\0" in data[:1000]:
            raise NoTrajectoriesError(message)
    if data.startswith(b"PAR1"):
        return [_from_frame(_parquet(data))]
    if rfiles.recognises(data):
        frames = rfiles.parse(data, log)
        return [replace(_from_frame(frame), sheet=name) for name, frame in frames.items()]
    if data.startswith((workbooks.ZIP, workbooks.OLD)):
        sheets = workbooks.sheets(data, log)
        tables, problem = [], NoTrajectoriesError("The workbook is empty. Export it again.")
        for sheet, text in sheets.items():
            try:
                tables.append(Table(_delimited(text, given, log, ruled=True), sheet=sheet))
            except NoTrajectoriesError as error:
                problem = error
                log.note(f"The sheet {sheet!r} holds no table and was skipped.")
        if not tables:
            raise problem
        return tables

    data = to_utf8(data, encoding, log)
    if (above := _COMMENTS.match(data)) and _JSON.match(data, above.end()):
        data = b"\n" * above[0].count(b"\n") + data[above.end() :]
        log.note("Comments above the JSON were skipped.")
    if _JSON.match(data) or source.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return [Table(records.parse(data), nested=True)]
    if mousetracker.recognises(data):
        return [Table(mousetracker.parse(data, log))]
    if pcibex.recognises(data):
        return [Table(pcibex.parse(data, log))]
    return [Table(_delimited(data, given, log))]


def _delimited(data: bytes, given: names.Given, log: Log, ruled: bool = False) -> pd.DataFrame:
    """Split text into cells, and unpack it if a row holds all of a participant's trials."""
    cells = delimited.parse(data, given, log, units=not qualtrics.headings(data), ruled=ruled)
    cells, questions = qualtrics.without_headings(cells)
    if isinstance(given, names.Keys):
        return cells
    if qualtrics.is_template(cells):
        return qualtrics.unpack(cells, questions, log)
    column = labjs.column_of(cells)
    return cells if column is None else labjs.unpack(cells, column, log)


def _from_frame(frame: pd.DataFrame) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    frame = frame.set_axis(names.distinct(frame.columns), axis=1)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), typed=True)


def _parquet(data: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        limits.check_size(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks))
        # A long text that is stored once can stand for millions of cells, so measure it first.
        texts = [
            c.path
            for c in map(file.schema.column, range(len(file.schema)))
            if c.physical_type == "BYTE_ARRAY"
        ]
        if texts:
            coded = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read(texts)
            limits.check_size(
                sum(_text_size(part) for column in coded.columns for part in column.chunks)
            )
        return file.read().to_pandas()
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise MtssmError(f"It is a damaged Parquet file ({error}). Copy it again.") from None


def _text_size(array: Any) -> int:
    """Return the bytes of text that an Arrow array holds once its dictionaries are undone."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(array.type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_text_size, array.flatten()))
    return _text_size(array.values) if hasattr(array, "values") else 0
