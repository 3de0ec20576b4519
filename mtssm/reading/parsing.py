"""Read the numbers in cells. Nothing is ever evaluated.

A cell holds one number or time (`numbers`, `times`), a list of them (`parse_list`), or JSON with a
list of points (`parse_points`). Decimal commas and thousands separators are judged by the whole
column, because ``1.234`` alone could be either. Each distinct value is read once (`factorize`).
"""

import json
import re
import unicodedata
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import muted
from mtssm.reading import limits, names, records
from mtssm.reading.log import Log

MISSING = frozenset(names.VOCABULARY["missing"])
NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
WRAPPED = re.compile(r"(?:np|numpy)\.\w+\(([^()]*)\)")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_GROUP_GAP = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_NEGATIVE = re.compile(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$")
SHEET_ERROR = re.compile(r"#[^\W\d][\w/ ]{0,12}[!?]|#NV|#{3,}|Err:\d+")
_SMALL = re.compile(r"[-+]?\d{1,3}")


def is_missing(cell: Any) -> bool:
    """Say whether a cell is empty or has one of the usual spellings of a missing value."""
    if isinstance(cell, str):
        return len(cell) < 40 and cell.strip().lower() in MISSING
    return not isinstance(cell, list | tuple | dict | np.ndarray) and bool(pd.isna(cell))


def factorize(column: Any) -> tuple[np.ndarray, list[Any]]:
    """Return each cell's place among the distinct values, and those. Lists count as their text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes, column.array.categories
        runs = codes[np.append(True, codes[1:] != codes[:-1])[: len(codes)]]
        if len(runs) and runs.min() >= 0 and np.bincount(runs, minlength=len(values)).all():
            return codes, values.tolist()
    try:
        codes, values = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        text = [str(c) if isinstance(c, list | dict | set | np.ndarray) else c for c in column]
        codes, values = pd.factorize(pd.Series(text, dtype=object), use_na_sentinel=False)
    return codes, values.tolist()


def numbers(column: Any, name: str, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells as floats, NaN where missing, and a mask of those that are no number."""
    if column.dtype.kind in "iuf":
        floats = pd.Series(column).to_numpy(dtype=np.float64, na_value=np.nan)
        return floats, np.zeros(len(floats), dtype=bool)
    codes, values = factorize(column)
    texts = [str(value) for value in values]
    if not (_thousands(texts) or "_" in "".join(texts)):
        with suppress(ValueError):
            return np.array(texts, dtype=np.float64)[codes], np.zeros(len(codes), dtype=bool)
    texts = ["" if is_missing(text) else _plain(text) for text in texts]
    # Alone, "(1)" and "(2)" are labels; among plain numbers they are negative.
    if any(not _NEGATIVE.fullmatch(text) for text in texts if text):
        texts = [_NEGATIVE.sub(r"-\1\2", text) for text in texts]

    mark = _thousands([text for text in texts if text])
    plain = [(text.replace(mark, "") if mark else text).replace(",", ".") for text in texts]
    floats = np.array([float(text) if NUMBER.fullmatch(text) else np.nan for text in plain])
    unreadable = np.isnan(floats) & np.array([text != "" for text in texts], dtype=bool)
    commas = [text for text in texts if "," in text]
    if unreadable.sum() < np.isfinite(floats).sum():
        if mark:
            log.warn(f"In the column {name!r}, {mark!r} was read as a thousands separator.", name)
        elif commas and all(_GROUPED[","].fullmatch(text) for text in commas):
            fix = "If the comma separates thousands, save the file without it."
            log.warn(f"In the column {name!r}, {commas[0]!r} was read with a decimal comma. {fix}")
        elif commas:
            log.note("Decimal commas were read as decimal points.")
    return floats[codes], unreadable[codes]


def times(column: Any, name: str, log: Log) -> tuple[np.ndarray, np.ndarray, bool]:
    """As `numbers`, but dates and times of day become ms. The third item says that they did."""
    column = pd.Series(column)
    if column.dtype.kind in "mM":
        return _milliseconds(column), np.zeros(len(column), dtype=bool), True
    examples = [str(cell) for cell in column.iloc[:50] if not is_missing(cell)]
    if not any(re.search(r"\d:\d\d", example) for example in examples):
        return *numbers(column, name, log), False

    text = column.astype(object).map(lambda cell: None if is_missing(cell) else str(cell).strip())
    text = text.str.replace(r"(:\d\d)(?:,|(?<=\d:\d\d:\d\d):)(\d+)", r"\1.\2", regex=True)
    if re.fullmatch(r"[\d:.,]+", examples[-1].strip()):
        text = text.str.replace(r"^(\d+:[\d.]+)$", r"0:\1", regex=True)
        stamps = pd.to_timedelta(text, errors="coerce")
    else:
        stamps = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if stamps.isna().all():
            with muted():  # Day or month first: no trial is long enough.
                stamps = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
    return _milliseconds(stamps), (stamps.isna() & text.notna()).to_numpy(), True


def _milliseconds(stamps: pd.Series) -> np.ndarray:
    if stamps.dtype.kind == "M":
        stamps = stamps - pd.Timestamp(0, tz=stamps.dt.tz and "UTC")
    return (stamps / pd.Timedelta(milliseconds=1)).to_numpy(dtype=np.float64, na_value=np.nan)


def _plain(text: str) -> str:
    """Undo full-width digits, typeset minus signs, gaps between thousands and NumPy's wrapping."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()
    return _GROUP_GAP.sub("", WRAPPED.sub(r"\1", text))


def _thousands(texts: list[str]) -> str:
    """Return the mark that separates thousands in a column, or "" if none evidently does.

    ``1.234`` alone is a decimal. It is a thousand where the column also has ``1.234,5``,
    ``1.234.567`` or ``12,5``, or where everything else in it is a whole number like ``987``.
    """
    for mark, other in (",.", ".,"):
        marked = (text for text in texts if mark in text)
        if not all(_GROUPED[mark].fullmatch(text) for text in marked):
            continue
        grouped = [text for text in texts if mark in text]
        rest = [text for text in texts if mark not in text] if grouped else []
        if grouped and (any(other in t for t in texts) or any(t.count(mark) > 1 for t in grouped)):
            return mark
        if rest and all(_SMALL.fullmatch(text) for text in rest):
            leading = min(abs(int(text.partition(mark)[0])) for text in grouped)
            if leading < 10 and max(abs(int(text)) for text in rest) >= 100:
                return mark
    return ""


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
    if is_missing(cell):
        return np.empty(0)
    items = _items(cell) if isinstance(cell, str) else cell if is_list(cell) else [cell]
    limits.check_samples(len(items))
    with suppress(ValueError, TypeError, OverflowError):
        dated = getattr(items, "dtype", np.dtype(float)).kind in "mM"
        if not dated and (floats := np.array(items, dtype=np.float64)).ndim == 1:
            return floats
    column = pd.Series([str(item).strip(" \"'\n") for item in items], dtype=object)
    read = times if clock else numbers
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
        text = WRAPPED.sub(lambda m: m[0] if "[" in m[0] else m[1], text)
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
    if is_missing(cell):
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
        text = WRAPPED.sub(r"\1", text)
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
