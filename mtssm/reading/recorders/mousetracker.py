"""Read MouseTracker's .mt files.

A file is a stack of blocks. Each has a title, a header and the same rows of events; after the
named cells, a row goes on with one cell a sample. One block holds x, one y and one the times.
"""

import csv
import io
import re

import pandas as pd

from mtssm.errors import MtssmError
from mtssm.reading import names
from mtssm.reading.log import Log

_TITLE = re.compile(r"(RAW|SPACE-SCALED) TRACKS \((x|y|t)", re.IGNORECASE)
Block = dict[int, list[str]]


def recognises(data: bytes) -> bool:
    """Say whether text has the block titles of a .mt file."""
    return bool(re.search(rb'(?m)^"?(RAW|SPACE-SCALED)[A-Z -]* TRACKS \(', data[:2000]))


def parse(data: bytes, log: Log) -> pd.DataFrame:
    """Return one row an event, with the lists of its samples in ``x``, ``y`` and ``t``."""
    blocks = _blocks(data.decode())
    kind = "raw" if any(kind == "raw" for kind, _ in blocks) else "space-scaled"
    axes = "xyt" if kind == "raw" else "xy"
    chosen = [blocks.get((kind, axis), {}) for axis in axes]
    if not chosen[0] or len({len(block) for block in chosen}) > 1:
        sizes = ", ".join(f"{a} has {len(b)}" for a, b in zip(axes, chosen, strict=True))
        raise MtssmError(
            f"Its blocks of tracks must have the same rows, but {sizes}. The file is cut off or "
            "was edited: copy it again from the computer that recorded it."
        )
    if kind != "raw":
        log.note("The space-scaled tracks were read, because there are no raw ones.")

    lines = list(chosen[0])[1:]
    header = _trimmed(next(iter(chosen[0].values())))
    width = len(header)
    table = pd.DataFrame(
        [(chosen[0][line] + [""] * width)[:width] for line in lines],
        index=lines,
        columns=names.distinct(header),
        dtype=object,
    )
    for name in table.columns.intersection(["order", "error", "RT"]):
        shifted = ~table[name].str.fullmatch(r"\s*(-?[\d.]+)?\s*").astype(bool)
        if shifted.any():
            raise MtssmError(
                f"Line {shifted.idxmax()} has {table[name][shifted].iloc[0]!r} as its {name}: a "
                "comma in a label has shifted the cells. Remove that comma in every block."
            )
    for axis, block in zip(axes, chosen, strict=True):
        rows = list(block.values())[1:]
        table[axis] = [f"[{','.join(_trimmed(cells[width:]))}]" for cells in rows]
    return table.drop(columns="timestamps", errors="ignore")  # Always 101, and not a time.


def _blocks(text: str) -> dict[tuple[str, str], Block]:
    """Collect the cells of each line, by line number, under its block's kind and axis."""
    blocks: dict[tuple[str, str], Block] = {}
    block: Block = {}
    for number, line in enumerate(io.StringIO(text), 1):
        cells = next(csv.reader([line])) if '"' in line else line.rstrip("\n").split(",")
        if title := _TITLE.match(cells[0]):
            block = blocks[title[1].lower(), title[2].lower()] = {}
        elif len(_trimmed(cells)) > 1:
            block[number] = cells
        elif cells[0].strip():
            block = {}
    return blocks


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]
