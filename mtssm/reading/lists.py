"""Read cells that hold a trial's samples: a list of numbers, or JSON with a list of points."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from mtssm.reading import limits, records, scalars
from mtssm.reading.log import Log

_OPENING = re.compile(r"(?:(?:np\.)?array\(|c(?=\())?[\[({]")
_CLOSING = re.compile(r"[\])}](?:,\s*dtype=\w+\)|\))?$")
_NESTED = re.compile(r"\s*([\[(]\s*(array\(|[\[({])|\{\s*[\"']|[\[(][^\[\]()]*[\])],\s*[\[(])")
_PYTHON = {"'": '"', "(": "[", ")": "]", "None": "null", "True": "true", "False": "false"}
_PYTHON |= {"nan": "NaN", "undefined": "null"}
_PYTHON_WORD = re.compile(r"['()]|\b(?:None|True|False|nan|undefined)\b")


class UnreadableError(Exception):
    """A cell that costs its trial. The message completes "the cell ..."."""


def is_list(cell: Any) -> bool:
    """Say whether a cell is written as a list, so that it cannot be a single number."""
    if not isinstance(cell, str):
        return isinstance(cell, list | tuple | np.ndarray | pd.Series)
    text = cell.strip()[:500]
    if _OPENING.match(text):
        return not re.fullmatch(r"\([\d.]+\)", text)  # That is an accountant's minus.
    several = text.count(",") > 1 or len(text.split()) > 2 or re.search(r"\d ?[;|]", text)
    return bool(several and re.search(r"\d|,,,", text))


def parse_list(cell: Any, clock: bool = False) -> np.ndarray:
    """Read a list of numbers, with NaN for each missing item. A `clock` may list date-times."""
    if scalars.is_missing(cell):
        return np.empty(0)
    items = _items(cell) if isinstance(cell, str) else cell if is_list(cell) else [cell]
    limits.check_samples(len(items))
    try:
        dated = getattr(items, "dtype", np.dtype(float)).kind in "mM"
        if not dated and (floats := np.array(items, dtype=np.float64)).ndim == 1:
            return floats
    except (ValueError, TypeError, OverflowError):
        pass
    column = pd.Series([str(item).strip(" \"'\n") for item in items], dtype=object)
    read = scalars.times if clock else scalars.numbers
    values, unreadable, *_ = read(column, "", Log())
    if unreadable.any():
        item = column[unreadable].iloc[0]
        if item == "...":
            raise UnreadableError("was shortened with '...' when it was saved")
        raise UnreadableError(f"has {item[:30]!r}, which is not a number")
    return values


def _items(cell: str) -> list[str]:
    text = cell.strip()
    if "(" in text:
        text = scalars.WRAPPED.sub(lambda m: m[0] if "[" in m[0] else m[1], text)
    if opening := _OPENING.match(text):
        closing = _CLOSING.search(text, max(len(text) - 30, 0))
        if not closing:
            raise UnreadableError("is cut off (a spreadsheet keeps only 32,767 characters a cell)")
        text = text[opening.end() : closing.start()].strip()
    if not text:
        return []
    separator = next((mark for mark in ";|" if mark in text), ",")
    limits.check_samples(text.count(separator))
    if separator != ",":
        return text.replace(",", ".").split(separator)
    if "," not in text:
        return [text] if ":" in text else text.split()
    # With decimal commas, a space marks the end of an item: "0,5, 1,5" or "0,5 1,5".
    if " " in text and ":" not in text and text.count(",") > text.count(", "):
        items = [item.removesuffix(",") for item in text.split()]
        if all(re.fullmatch(r"[^,]+(,\d[^,]*)?", item) for item in items):
            return [item.replace(",", ".") for item in items]
    return text.split(",")


def is_nested(cell: Any) -> bool:
    """Say whether a cell may hold points, or several named lists."""
    if isinstance(cell, str):
        return bool(_NESTED.match(cell))
    if isinstance(cell, list | tuple | np.ndarray) and len(cell):
        return isinstance(cell[0], dict | list | tuple | np.ndarray)
    return isinstance(cell, dict)


def parse_points(cell: Any) -> dict[str, Any]:
    """Read a nested cell as one list for each field.

    The cell may be ``[{"x": 1, "y": 2}, ...]``, ``{"x": [1, ...], "y": [2, ...]}`` or
    ``[[1, 2], ...]``, whose fields are named by position, "0" and "1".
    """
    if scalars.is_missing(cell):
        return {}
    value = _json(cell) if isinstance(cell, str) else cell
    if isinstance(value, dict):
        return {str(key): items for key, items in value.items() if is_list(items)}
    if isinstance(value, str) or not is_list(value):
        raise UnreadableError("is not a list of points")
    limits.check_samples(len(value))
    if all(isinstance(point, dict) for point in value):
        keys = dict.fromkeys(key for point in value for key in point)
        if len(keys) <= 100:
            return {str(key): [point.get(key) for point in value] for key in keys}
    elif all(isinstance(point, list | tuple | np.ndarray) for point in value):
        sizes = {len(point) for point in value}
        if len(sizes) == 1 and max(sizes) <= 100:
            return {str(i): list(items) for i, items in enumerate(zip(*value, strict=True))}
    raise UnreadableError("is not a list of points of one kind")


def _json(text: str) -> Any:
    records.check_depth(text.encode(errors="replace"))
    try:
        return json.loads(text)
    except ValueError:
        text = scalars.WRAPPED.sub(r"\1", text)
    # Python's own spelling, as PsychoPy and pandas save it.
    text = re.sub(r"array\((\[[^\[\]]*\])\)", r"\1", text)
    text = _PYTHON_WORD.sub(lambda word: _PYTHON[word[0]], text)
    text = re.sub(r"(?<=\d)\.(?!\d)", "", text)
    records.check_depth(text.encode(errors="replace"))
    try:
        values = json.loads(f"[{text}]")  # The outer brackets may have been left off.
        return values[0] if len(values) == 1 else values
    except ValueError:
        raise UnreadableError("is cut off, or is not valid JSON") from None
