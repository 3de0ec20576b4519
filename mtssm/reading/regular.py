"""A quick way through a long table in which nothing is amiss.

Positions and times go straight to numbers, and every other column keeps its text as categories. At
the first irregular thing this gives up, and the general reader names it or mends it.
"""

import csv
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mtssm.reading import names

_LEAST_ROWS, _LONGEST_ROW, _TAIL = 50, 1000, 1 << 16
_WHOLE = re.compile(r"-?\d{1,15}")
_DECIMAL = re.compile(r"-?\d+(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def parse(data: bytes, head: str, delimiter: str, given: set[str]) -> pd.DataFrame | None:
    """Return the cells of a table whose header is its first line, or None."""
    import pyarrow as pa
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
    positions = {name for pair in names.pairs(labels).items() for name in pair}
    types = dict.fromkeys(labels, pa.string())
    for name, cells in zip(labels, zip(*rows, strict=True), strict=True):
        # Only what changes from sample to sample, so never an id that looks like a number.
        wanted = name in positions or names.is_time(name) or names.fold(name) in given
        if wanted and sum(a != b for a, b in pairwise(cells)) > len(cells) / 5:
            if all(map(_WHOLE.fullmatch, cells)):
                types[name] = pa.int64()
            elif all(map(_DECIMAL.fullmatch, cells)) and any(
                "." in cell and not _THOUSANDS.fullmatch(cell) for cell in cells
            ):
                types[name] = pa.float64()
    if sum(kind in (pa.int64(), pa.float64()) for kind in types.values()) < 2:
        return None
    try:
        table = arrow.read_csv(
            pa.BufferReader(data),
            arrow.ReadOptions(column_names=labels, skip_rows=1, block_size=1 << 20),
            arrow.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types=types, null_values=[], check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    with ThreadPoolExecutor(2) as pool:
        columns = dict(zip(labels, pool.map(_column, table.columns), strict=True))
    for label, name in zip(labels, header, strict=True):
        if types[label] == pa.string():
            texts = columns[label].categories
            if texts.str.match(' +"').any():  # Arrow takes a quote after a space for text.
                return None
            if not name.strip() and list(texts) == [""]:
                del columns[label]
    return pd.DataFrame(columns, pd.RangeIndex(2, len(table) + 2), copy=False)


def _column(cells: Any) -> Any:
    """Return numbers as they are, and text as categories. Text comes in runs, one a trial."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if cells.type != pa.string():
        return cells.to_numpy()
    runs = pc.run_end_encode(cells).chunks
    lengths = np.concatenate([np.diff(part.run_ends.to_numpy(), prepend=0) for part in runs])
    coded = pa.concat_arrays([part.values for part in runs]).dictionary_encode()
    return pd.Categorical.from_codes(coded.indices.to_numpy(), coded.dictionary.to_pylist()).repeat(
        lengths
    )
