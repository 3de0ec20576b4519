"""Write each sheet of a workbook out as CSV, so that one set of rules finds headers and numbers."""

import csv
import io
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mtssm.errors import MtssmError, muted
from mtssm.reading import limits
from mtssm.reading.log import Log, NoTrajectoriesError

ZIP, OLD = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRAY_ROWS, _STRAY_COLUMNS = 10_000, 1000


def sheets(data: bytes, log: Log) -> dict[str, bytes]:
    """Return the sheets of an xlsx, xls or ods file that hold anything."""
    try:
        with muted():  # About styles and other parts with no data.
            found = {title: _text(title, rows, log) for title, rows in _rows(data)}
    except (MtssmError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer.
        if data.startswith(OLD):
            raise NoTrajectoriesError(
                "It is a password-protected or damaged workbook, or another Office file "
                f"({error}). Save it as .xlsx or CSV."
            ) from None
        if "limit" in str(error):
            raise MtssmError(
                f"Its cells lie too far apart ({error}). Delete stray cells, or save it as .xlsx."
            ) from None
        raise MtssmError(
            f"It is a damaged workbook ({error}). Copy it again, or save it as CSV."
        ) from None
    return {title: text.encode() for title, text in found.items() if text.strip(',"\n')}


def _rows(data: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    inside: list[str] = []
    if data.startswith(ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_size(sum(member.file_size for member in archive.infolist()))
            if not {"xl/workbook.xml", "content.xml"} & set(inside := archive.namelist()):
                raise NoTrajectoriesError(
                    "It is an archive, but no workbook. Unpack it, or end its name in .zip."
                )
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
        yield (
            title,
            (
                [int(c) if isinstance(c, float) and c.is_integer() else c for c in row]
                for row in rows
            ),
        )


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
            log.warn(
                f"In the sheet {title!r}, row {number:,} lies far below the table. It and any "
                "later ones were skipped."
            )
            break
        for k in filled:
            if k > width + _STRAY_COLUMNS:
                log.warn(
                    f"In the sheet {title!r}, cells far to the right of the table, as in column "
                    f"{k + 1:,}, were skipped."
                )
                break
            width = max(width, k + 1)
        text.write("\n" * blank)
        writer.writerow(row[:width])
        blank = 0
    return text.getvalue()
