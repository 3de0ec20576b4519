"""Open a file of any supported format as tables. The content decides, not the suffix."""

import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mtssm.errors import MtssmError
from mtssm.reading import delimited, limits, mousetracker, names, records
from mtssm.reading.encoding import to_utf8
from mtssm.reading.log import Log, NoTrajectoriesError

_JSON = re.compile(rb'\s*(\[\s*[\[{\]]|\{\s*")')
_FOREIGN = {
    b"\x89HDF": "It is a netCDF or HDF5 file. If mtssm.save wrote it, open it with mtssm.load.",
    b"\xd0\xcf\x11\xe0": "It is an old or password-protected workbook. Save it as .xlsx or CSV.",
    b"MATLAB": "It is a MATLAB file. Export the trials as CSV, or pass them as a DataFrame.",
    b"RDX": "It is an R data file. Export the trials with write.csv.",
}


@dataclass
class Table:
    """Rows under a header. The index of `cells` is the row number to quote in messages."""

    cells: pd.DataFrame
    typed: bool = False  # If so, text is text, even where it spells a number.
    sheet: str = ""


def load(
    source: Path | pd.DataFrame, given: names.Given, encoding: str | None, log: Log
) -> list[Table]:
    """Return a file's table, or one for each sheet of a workbook."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source)]
    data = _content(source)
    for start, message in _FOREIGN.items():
        if data.startswith(start) and b"\0" in data[:1000]:
            raise NoTrajectoriesError(message)
    if data.startswith(b"PAR1"):
        return [_from_frame(_parquet(data))]
    if data.startswith(b"PK\x03\x04"):
        sheets = _sheets(data)
        tables, problem = [], NoTrajectoriesError("The workbook is empty. Export it again.")
        for sheet, text in sheets.items():
            try:
                tables.append(Table(delimited.parse(text, given, log), sheet=sheet))
            except NoTrajectoriesError as error:
                problem = error
                log.note(f"The sheet {sheet!r} holds no table and was skipped.")
        if not tables:
            raise problem
        return tables

    data = to_utf8(data, encoding, log)
    if _JSON.match(data) or source.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        return [Table(records.parse(data))]
    if mousetracker.recognises(data):
        return [Table(mousetracker.parse(data, log))]
    return [Table(delimited.parse(data, given, log))]


def _from_frame(frame: pd.DataFrame) -> Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    frame = frame.set_axis(names.distinct(frame.columns), axis=1)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), typed=True)


def _content(path: Path) -> bytes:
    try:
        limits.check_size(path.stat().st_size)
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as packed:
                size = 0
                while piece := packed.read(1 << 22):
                    size += len(piece)
                    limits.check_size(size)
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise MtssmError(
            f"It cannot be opened ({cause}). Close it in other programs, or copy it again."
        ) from None
    return data


def _parquet(data: bytes) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        limits.check_size(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks))
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise MtssmError(f"It is a damaged Parquet file ({error}). Copy it again.") from None


def _sheets(data: bytes) -> dict[str, bytes]:
    """Write each sheet out as CSV, so that one set of rules finds headers and numbers."""
    import openpyxl

    sheets = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise NoTrajectoriesError(
                    "It is an archive, but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
                )
            limits.check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and other parts that hold no data.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()
                text = io.StringIO()
                csv.writer(text, lineterminator="\n").writerows(sheet.iter_rows(values_only=True))
                if text.getvalue().strip(",\n"):
                    sheets[sheet.title] = text.getvalue().encode()
    except MtssmError:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer.
        raise MtssmError(
            f"It is a damaged workbook ({error}). Copy it again, or save it as CSV."
        ) from None
    return sheets
