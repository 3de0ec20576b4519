"""Read cells that hold one number or one time each. Nothing is ever evaluated."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import muted
from mtssm.reading.log import Log

MISSING = frozenset(
    ["", "na", "n/a", "nan", "none", "null", "undefined", "<na>", "nat", "#n/a", "-", "--", "."]
)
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
    try:
        if _thousands(texts) or "_" in "".join(texts):
            raise ValueError
        return np.array(texts, dtype=np.float64)[codes], np.zeros(len(codes), dtype=bool)
    except ValueError:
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
            log.warn(f"In the column {name!r}, {mark!r} was read as a thousands separator.")
        elif commas and all(_GROUPED[","].fullmatch(text) for text in commas):
            log.warn(
                f"In the column {name!r}, {commas[0]!r} was read with a decimal comma. If the "
                "comma separates thousands, save the file without it."
            )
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
