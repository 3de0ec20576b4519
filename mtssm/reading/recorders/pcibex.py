"""Results files of PCIbex, with PennController's MouseTracker element.

There is no header. Comments name the columns, and may rename some of them between any two rows. A
trial is a run of rows, one for each thing that happened. Its Move row holds the first position and
the window's size, and then each step's time and change, as in x642y650w1280h720t16-1-6t17+2-16.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError
from mtssm.reading import records, variables
from mtssm.reading.log import Log
from mtssm.reading.recorders import register_recorder

_NUMBER = r"\d+(?:\.\d+)?(?:e-?\d+)?"
_STEPS = rf"(?:t{_NUMBER}[-+]{_NUMBER}[-+]{_NUMBER})*+"
_MOVE = re.compile(rf"x(-?{_NUMBER})y(-?{_NUMBER})w{_NUMBER}h{_NUMBER}({_STEPS})")
_STEP = re.compile(rf"t({_NUMBER})([-+]{_NUMBER})([-+]{_NUMBER})")
_NAMED = re.compile(r"#\s*(?:Col\. )?(\d+)[.:] (.*?)\.?\s*")
_LINE = re.compile(r"#\s*Line (\d+):\s*")
_START = re.compile(rb'\s*(sep=.\s+)?"?#')
_DELIMITER = re.compile(r'([,;\t]) ?"?PennController"?\1')
_GROUPING = re.compile(r"[,.\s](?=\d{3}\b)")
_FIXED = 12  # The columns up to EventTime; those that the experiment logs follow.


def recognises(data: bytes) -> bool:
    """Say whether text is a results file with PennController's rows."""
    return bool(_START.match(data)) and b"PennElementType" in data[:200_000]


@register_recorder("text", when=recognises)
def parse(data: bytes, log: Log) -> pd.DataFrame:
    """Return one row for each Move, with lists of samples and what the trial logged."""
    rows: dict[int, dict[str, object]] = {}
    for trial in _trials(data.decode(), log):
        first = trial[0][1]
        subject = f"{variables.whole(_GROUPING.sub('', first[0]))}_{first[1][:8]}"
        shared = {"subject": subject, "item number": first[3], "Label": first[5]}
        shared["Latin Square Group"] = first[6]
        shared |= {name: value for *_, logged in trial for name, value in logged.items()}
        moves = {}
        for line, cells, _ in trial:
            if cells[7] not in ("MouseTracker", "PennController"):
                shared[f"{cells[8]} {cells[9]}"] = cells[10]
            elif cells[7] == "MouseTracker" and cells[9] == "Move":
                moves[line] = _samples(cells[10], cells[11])
        if len(moves) > 1:
            cause = "Some trials were tracked in several stretches"
            log.warn(f"{cause}, each of which is a trial here.")
        shared = {name: value for name, value in shared.items() if value != "NULL"}
        rows |= {line: shared | samples for line, samples in moves.items()}
    if not rows:
        calls = ".log() on newMouseTracker, and .start() and .stop() round the movement"
        fix = f"In the script, call {calls}."
        raise MtssmError(f"It has no Move row of a MouseTracker element. {fix}")
    parts = "the time at which their results came in, and their address's hash"
    log.note(f"A subject is named by {parts}.")
    return records.as_cells(list(rows.values()), list(rows))


def _trials(text: str, log: Log) -> Iterator[list[tuple[int, list[str], dict[str, str]]]]:
    """Yield the rows of each trial: the line's number, its cells, and the logged ones by name."""
    trial: list[tuple[int, list[str], dict[str, str]]] = []
    for line, cells, layout in _rows(text):
        if cells[2:3] != ["PennController"]:
            continue
        if len(cells) < _FIXED:
            log.warn(f"Line {line} stops short, as in a file that is cut off, and was skipped.")
            continue
        while len(cells) > max([_FIXED, *layout]) and not cells[-1]:
            cells.pop()  # A spreadsheet fills all rows up to the longest.
        logged = {layout.get(k, f"column {k}"): cells[k - 1] for k in range(_FIXED + 1, len(cells))}
        if trial and (cells[:5] != trial[0][1][:5] or cells[9:11] == ["_Trial_", "Start"]):
            yield trial
            trial = []
        trial.append((line, cells, logged))
    if trial:
        yield trial


def _rows(text: str) -> Iterator[tuple[int, list[str], dict[int, str]]]:
    """Yield each row's line number, its cells, and the names that comments gave its columns."""
    layouts: list[dict[int, str]] = [{}]
    n_rows = 0
    delimiter = match[1] if (match := _DELIMITER.search(text)) else ","
    for line, written in enumerate(text.split("\n"), 1):
        cells = _cells(written, delimiter)
        content = ",".join(cells).rstrip(",")
        if match := _LINE.fullmatch(content):  # Rows now take turns among several layouts.
            layouts, n_rows = [*layouts[: int(match[1]) - 1], {}], 0
        elif match := _NAMED.fullmatch(content):
            if "Col." not in content:
                layouts = [{k: v for k, v in layouts[0].items() if k < int(match[1])}]
            layouts[-1][int(match[1])] = match[2]
        elif content.startswith("#"):
            listed = re.findall(r"\[(\d+)\] (.*?)(?= -- |\s*$)", content)
            layouts = [{int(k): name for k, name in listed}] if listed else layouts
        elif content.strip():
            yield line, [unquote(cell) for cell in cells], layouts[n_rows % len(layouts)]
            n_rows += 1


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line. PCIbex quotes no cell, but a spreadsheet that saves the file again may."""
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, strict=True))
    return [cell.strip() for cell in cells]


def _samples(value: str, time: str) -> dict[str, object]:
    if (move := _MOVE.fullmatch(value)) is None or not time:
        return dict.fromkeys("xyt", f"[{value[-20:]}")  # It reads as a list that was cut off.
    steps = np.array([(0, move[1], move[2]), *_STEP.findall(move[3])], dtype=float).cumsum(0)
    return {"x": steps[:, 1], "y": steps[:, 2], "t": steps[:, 0], "EventTime": time}
