"""Write a table for a spreadsheet, so that no label is taken for a formula."""

import math
import os
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtssm.common import NOTES, MtssmError, replacing, unquoted, user_path

_FORMULA_STARTS = ("=", "+", "-", "@")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767


def export(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> Path:
    """Write a table as CSV, TSV or an Excel workbook.

    A label that starts with ``=``, ``+``, ``-`` or ``@`` stays text: a workbook marks its cell as
    text, and in CSV and TSV it gets a leading apostrophe. Numbers stay numbers.

    Parameters
    ----------
    table : DataFrame or Series
        For example the result of `summary`. The index is written unless it only counts rows.
    path : str or Path
        A name that ends in ``.csv``, ``.tsv`` or ``.xlsx``. If writing fails, an old file stays
        whole.

    Returns
    -------
    Path
        The file.
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise MtssmError(NOTES["export_needs_table"].format(type(table).__name__))
    suffix = os.path.splitext(unquoted(str(path)))[1].lower()
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise MtssmError(f"The file name must end in .csv, .tsv or .xlsx; got {str(path)!r}.")
    headed = getattr(type(table), "headed", pd.DataFrame)  # mtssm's own tables head `sd` as SE.
    flat = _flat(headed(table))
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(flat, temporary)
        else:
            _write_text(flat, temporary, "," if suffix == ".csv" else "\t")
    return user_path(path)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Make the index ordinary columns, and the header one row."""
    header = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else n for n in table.columns]
    table = table.set_axis(header, axis=1)
    if table.index.names == [None] and (table.index.dtype.kind in "iu" or table.empty):
        return table
    names = ["" if name is None else name for name in table.index.names]
    return table.reset_index(allow_duplicates=True).set_axis(names + header, axis=1)


def _guarded(cell: Any) -> Any:
    like_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if like_formula else cell


def _write_text(table: pd.DataFrame, path: Path, separator: str) -> None:
    table = table.rename(columns=_guarded)
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            cells = [_guarded(cell) for cell in table.iloc[:, position]]
            table.isetitem(position, np.fromiter(cells, dtype=object, count=len(cells)))
    # Without the byte-order mark, Excel garbles accents.
    table.to_csv(path, sep=separator, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        size = f"{len(table):,} rows and {table.shape[1]:,} columns"
        limit = f"{_SHEET_ROWS - 1:,} and {_SHEET_COLUMNS:,}"
        raise MtssmError(f"The table has {size}, but a sheet holds {limit}. Export it as .csv.")
    book = Workbook()
    sheet = book.active
    rows = [table.columns, *table.itertuples(index=False, name=None)]
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(map(_for_sheet, values), 1):
            is_text = isinstance(value, str)
            if is_text and (len(value) > _CELL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(value)):
                raise MtssmError(
                    f"Row {row}, column {table.columns[column - 1]!r}, has control characters or "
                    f"over {_CELL_CHARACTERS:,} characters, which a workbook cannot hold. Export "
                    "the table as .csv."
                )
            cell = sheet.cell(row, column, value)
            if is_text:
                cell.data_type = "s"
                if _guarded(value) != value:
                    cell.quotePrefix = True
    book.save(path)


def _for_sheet(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp) and value.tz is None:
        return value.to_pydatetime(warn=False)
    return value if isinstance(value, Real) and math.isfinite(value) else str(value)
