"""MouseTracker's .mt files, and the exports of its Analyzer.

A .mt file is a stack of blocks. Each has a title, a header and the same rows of events; after the
named cells, a row goes on with one cell a sample. One block holds x, one y and one the times.

An export has one row a trial, with numbered columns of positions. Analyzer writes a code over the
condition of each trial that it excludes. A time-normalised export has 101 steps. One in raw time
has bins of a fixed length, which it does not state, and the means of each subject and condition
follow its trials with no line between.
"""

import csv
import io
import re

import numpy as np
import pandas as pd

from mtssm.errors import Message, MtssmError, Remedy
from mtssm.reading import names, parsing, variables
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log
from mtssm.reading.recorders import register_columns, register_recorder

_TITLE = re.compile(r"(RAW|SPACE-SCALED) TRACKS \((x|y|t)", re.IGNORECASE)
Block = dict[int, list[str]]

register_columns(50, trial=["order"])


def recognises(data: bytes) -> bool:
    """Say whether text has the block titles of a .mt file."""
    return bool(re.search(rb'(?m)^"?(RAW|SPACE-SCALED)[A-Z -]* TRACKS \(', data[:2000]))


@register_recorder("text", when=recognises)
def parse(data: bytes, log: Log) -> pd.DataFrame:
    """Return one row an event, with the lists of its samples in ``x``, ``y`` and ``t``."""
    blocks = _blocks(data.decode())
    kind = "raw" if any(kind == "raw" for kind, _ in blocks) else "space-scaled"
    axes = "xyt" if kind == "raw" else "xy"
    chosen = [blocks.get((kind, axis), {}) for axis in axes]
    if not chosen[0] or len({len(block) for block in chosen}) > 1:
        sizes = ", ".join(f"{a} has {len(b)}" for a, b in zip(axes, chosen, strict=True))
        cause = f"Its blocks of tracks must have the same rows, but {sizes}."
        fix = "The file is cut off or was edited: copy it again from the computer that recorded it."
        raise MtssmError(f"{cause} {fix}")
    if kind != "raw":
        log.note("The space-scaled tracks were read, because there are no raw ones.")

    lines = list(chosen[0])[1:]
    header = _trimmed(next(iter(chosen[0].values())))
    width = len(header)
    events = [(chosen[0][line] + [""] * width)[:width] for line in lines]
    table = pd.DataFrame(events, index=lines, columns=names.distinct(header), dtype=object)
    for name in table.columns.intersection(["order", "error", "RT"]):
        shifted = ~table[name].str.fullmatch(r"\s*(-?[\d.]+)?\s*").astype(bool)
        if shifted.any():
            sign = f"Line {shifted.idxmax()} has {table[name][shifted].iloc[0]!r} as its {name}"
            fix = "Remove that comma in every block."
            raise MtssmError(f"{sign}: a comma in a label has shifted the cells. {fix}")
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


_SECOND_TABLE = b"MEAN SUBJECT-BY-SUBJECT DATA"
CODES: dict[str, str] = names.VOCABULARY["analyzer_codes"]


def is_analyzer_export(cells: pd.DataFrame) -> bool:
    """Say whether a table has Analyzer's columns."""
    required = {"subject", "condition", "rt", "inittime", "x1", "y1"}
    return required <= set(map(names.fold, cells.columns))


@register_recorder("delimited")
def _first_table(data: bytes, log: Log) -> bytes:
    if (end := data.find(_SECOND_TABLE)) <= 0:
        return data
    log.note(f"The table after the line {_SECOND_TABLE.decode()!r} was left out.")
    return data[: data.rfind(b"\n", 0, end) + 1]


@register_recorder("table", when=is_analyzer_export)
def without_means(cells: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Take off the last rows if they name no trial, or are the means of the rows above."""
    find = {names.fold(name): name for name in cells.columns}
    labels = [find[name] for name in ("trial", "stimfile") if name in find]
    unnamed = cells[labels].map(parsing.is_missing).all(axis=1).to_numpy() & bool(labels)
    keys = cells[[find["subject"], find["condition"]]].map(variables.text)
    columns = [find[name] for k in range(1, 200) if (name := f"x{k}") in find]
    values = parsing.numbers(cells[columns].to_numpy().ravel(), "", Log())[0]
    x, end = pd.DataFrame(values.reshape(len(cells), -1)), len(cells)
    while end > 1:
        alike = (keys.iloc[: end - 1] == keys.iloc[end - 1]).all(axis=1).to_numpy()
        others = x.iloc[: end - 1][alike]
        gaps = (others.mean() - x.iloc[end - 1]).abs()
        # Analyzer may mirror the trials or not, but a mean of several is never a trial itself.
        if not (unnamed[end - 1] or (len(others) > 1 and gaps.max() < 0.002 < others.std().max())):
            break
        end -= 1
    if end < len(cells):
        log.warn("The rows of means that Analyzer writes below the trials were left out.")
    return cells.iloc[:end]


@register_recorder("trials", when=is_analyzer_export)
def _amend(recording: Recording, width: int, log: Log) -> None:
    apply_codes(recording, log)
    if "t" not in recording.samples:
        add_bins(recording, width, log)


def apply_codes(recording: Recording, log: Log) -> None:
    """Exclude the trials whose condition is one of Analyzer's codes."""
    column = names.require("condition", recording.trials.columns)
    labels = recording.trials[column].map(variables.text).str.removesuffix(".0").to_numpy()
    if not np.isin(labels, ["1", "2", *CODES]).all():  # Someone has put their own conditions in.
        return
    for code, reason in CODES.items():
        recording.exclude(labels == code, reason)
    if (coded := np.isin(labels, list(CODES))).any():
        recording.trials = recording.trials.assign(**{column: recording.trials[column].mask(coded)})
        hint = "For its codes,", Remedy("see mtssm.exclusions.", exclusions=...)
        log.warn(Message("Trials that Analyzer had excluded stay excluded.", *hint))


def add_bins(recording: Recording, width: int, log: Log) -> None:
    """If trials with longer response times fill more columns, date the samples by the bins."""
    rt, _ = parsing.numbers(recording.trials[names.require("rt", recording.trials)], "", log)
    owners, counts, step = recording.owners(), recording.counts, recording.sample_numbers()
    x, y = recording.samples["x"], recording.samples["y"]
    # After its end, a trial's bins are empty, are 0, or repeat its last position.
    moves = np.append(False, (np.diff(x) != 0) | (np.diff(y) != 0)) & ((x != 0) | (y != 0))
    used = np.zeros(len(counts))
    np.maximum.at(used, owners, (step + 1) * moves)
    short = (used > 2) & (used < width) & np.isfinite(rt)
    varied = short.sum() >= 3 and np.ptp(used[short]) >= 2
    if not varied or np.corrcoef(used[short], rt[short])[0, 1] < 0.9:
        return
    length = float(np.median(rt[short] / used[short]))
    length = round(length) if length > 5 else length
    inside = step < np.repeat(np.where(short, used, counts), counts)
    recording.take_samples(inside)
    recording.samples["t"], recording.time_unit = step[inside] * float(length), "ms"
    recording.counts = np.bincount(owners[inside], minlength=len(counts))
    recording.exclude(rt > (width + 1) * length, "it lasted longer than the export's last bin")
    bins = f"From the response times, its bins are {length:g} ms long."
    log.warn(f"This looks like Analyzer's export in raw time. {bins}")
