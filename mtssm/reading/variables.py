"""Give the columns of the trials their types, and keep one label from becoming two."""

import json
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import Message, Remedy, listing
from mtssm.reading import parsing
from mtssm.reading.log import Log

_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)}  # from full-width ones
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?")
_EXPONENT = re.compile(r"[1-9](?:\.(\d{1,17}))?E\+(\d\d)")
_DECIMAL_COMMA = re.compile(r"-?[\d.]+,(\d\d?|\d{4,})")
_POINTED = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_DOTTED_CODE = re.compile(r"\d{1,3}(\.\d{1,3}){3}")  # Such as a network address.
_TYPED_IN = re.compile("comment|feedback|remark|strateg|language|gender|sex|countr|educ|text", re.I)
_INVISIBLE = re.compile("[\u200b\ufeff\u00ad\ud800-\udfff]")


def is_free_text(column: pd.Series, subjects: pd.Series) -> bool:
    """Tell whether people seem to have typed a column, as a comment or in a questionnaire."""
    labels = pd.Series(column.dropna().unique()).astype(str)
    one_each = subjects.duplicated().any() and column.groupby(subjects).nunique().max() == 1
    typed_in = _TYPED_IN.search(str(column.name)) or len(labels) > 4
    return bool(one_each and typed_in) or labels.str.count(" ").median() >= 2


def trim(label: str) -> str:
    """Take off stray spaces, and write accents in one way."""
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", label)).strip()


def spelling(label: str) -> str:
    """Reduce a label to what is left of it without case and repeated spaces."""
    return " ".join(unicodedata.normalize("NFKC", trim(label)).casefold().split())


def text(cell: Any) -> str:
    """Write any cell as it would stand in a CSV file."""
    if isinstance(cell, str):
        return trim(cell)
    if isinstance(cell, list | tuple | dict | np.ndarray):
        return json.dumps(cell, ensure_ascii=False, default=_listed, skipkeys=True)
    return "" if pd.isna(cell) else str(cell)


def texts(column: pd.Series, spell: Callable[[str], str] = str) -> pd.Series:
    """Write a column as `text` and then `spell` do, each distinct value once."""
    codes, values = parsing.factorize(column)
    return _spread(np.array([spell(text(value)) for value in values], object), codes, column)


def _spread(values: Any, codes: np.ndarray, column: pd.Series) -> pd.Series:
    """Give each row of a column the value that stands for its code."""
    values = np.asarray(values)
    return pd.Series(values[codes], column.index, values.dtype, column.name)


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def whole(label: str) -> str:
    """Write a whole number plainly, if it stands as 12.0 or, with all its digits, as 1.2E+01."""
    if match := _EXPONENT.fullmatch(label):
        return f"{Decimal(label):f}" if len(match[1] or "") == int(match[2]) else label
    return label.partition(".")[0] if _WHOLE.fullmatch(label) else label


def is_rounded(label: str) -> bool:
    """Say whether a spreadsheet has cut a long number's digits, as in 1.70E+12."""
    return bool((match := _EXPONENT.fullmatch(label)) and len(match[1] or "") < int(match[2]))


def ids(column: pd.Series) -> pd.Series:
    """Read ids as integers if that loses nothing, and otherwise as text."""
    codes, values = parsing.factorize(column)
    labels = [text(value).translate(_PLAIN_DIGITS) for value in values]
    if all(_WHOLE.fullmatch(whole(label)) for label in labels):
        return _spread(np.array([int(whole(label)) for label in labels], np.int64), codes, column)
    return _spread(np.array([label or np.nan for label in labels], object), codes, column)


def typed(
    table: pd.DataFrame, keep_types: bool, log: Log, places: Any, words: str | None = None
) -> pd.DataFrame:
    """Give each column its type. The column `words` holds labels, however they are spelled."""
    if keep_types:
        columns = {name: from_typed(column, log, places) for name, column in table.items()}
    else:
        columns = {n: from_text(column, log, places, n == words) for n, column in table.items()}
        _check_points(table, columns, log)
    return unify(pd.DataFrame(columns, index=table.index), log)


def _check_points(table: pd.DataFrame, values: dict[Any, pd.Series], log: Log) -> None:
    """Warn of a column of numbers like 1.234 where another shows that the comma is the decimal."""
    pointed, commas = {}, False
    for name in (name for name in table if values[name].dtype.kind == "f"):
        cells = [text(cell) for cell in table[name].iloc[:200]]
        commas = commas or any(map(_DECIMAL_COMMA.fullmatch, cells))
        marked = [cell for cell in cells if "." in cell or "," in cell]
        if marked and all(map(_POINTED.fullmatch, marked)) and values[name].abs().max() < 1000:
            pointed[name] = marked[0]
    for name, cell in pointed.items() if commas else ():
        log.warn(
            f"In the column {name!r}, {cell!r} was read with a decimal point, though other columns "
            "have decimal commas. If the point separates thousands, save the file without it."
        )


def from_text(column: pd.Series, log: Log, places: Any, keep_words: bool = False) -> pd.Series:
    """Read a column of a file as numbers, as true and false, or as labels.

    ``NA``, ``null`` and the like are missing among numbers, unless `keep_words` is set. Among
    labels they may be words, so there they stay.
    """
    name = str(column.name)
    kinds = set(map(type, column.to_numpy()))
    has_lists = any(issubclass(kind, list | tuple | dict | np.ndarray) for kind in kinds)
    codes, cells = parsing.factorize(column.map(text) if has_lists else column)
    labels = [text(cell) for cell in cells]
    filled = [label for label in labels if not parsing.is_missing(label)]
    words = sorted({label for label in labels if label and parsing.is_missing(label)})
    if not (keep_words and words):
        if not filled:
            return _spread(np.full(len(labels), np.nan), codes, column)
        if all(label.lower() in _TRUTH for label in filled):
            truth = np.array([_TRUTH.get(label.lower(), np.nan) for label in labels])
            return _spread(truth, codes, column).astype(bool if filled == labels else "boolean")
        if all(_WHOLE.fullmatch(label) and "." not in label for label in labels):
            return _spread([int(label) for label in labels], codes, column)
        codes_only = any(re.fullmatch(r"0\d+|\d{16,}", label) for label in filled)
        if not codes_only and not all(map(_DOTTED_CODE.fullmatch, filled)):
            values, unreadable = parsing.numbers(np.array(labels, dtype=object), name, log)
            errors = np.array([bool(parsing.SHEET_ERROR.fullmatch(label)) for label in labels])
            if errors.any() and np.isfinite(values).any() and (errors == unreadable).all():
                first = int(errors[codes].argmax())
                cause = f"{errors[codes].sum()} cell(s) hold a spreadsheet's error"
                example = f"first {labels[codes[first]]!r} in {places[first]}"
                log.warn(f"In the column {name!r}, {cause} and count as missing, {example}.")
                return _spread(values, codes, column)
            if not unreadable.any():
                return _spread(values, codes, column)
            if not keep_words and unreadable.sum() <= 0.25 * len(filled):
                odd = listing([labels[i][:30] for i in np.flatnonzero(unreadable)], 3)
                cause = f"The column {name!r} is mostly numbers, but was read as labels"
                fix = "Mend those cells before using it as a covariate."
                log.warn(f"{cause} because of {odd}. {fix}", name)
    if words:
        log.note(f"In the column {name!r}, {listing(words)} was kept as a label, not as missing.")
    return _spread(np.array([label or np.nan for label in labels], object), codes, column)


def from_typed(column: pd.Series, log: Log, places: Any) -> pd.Series:
    """Keep the type of a DataFrame's column, but trim its labels and write its lists as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [spelling(str(level)) for level in column.cat.categories]
        if len(set(levels)) == len(levels):
            return column
    elif column.dtype.kind != "O":
        return column
    plain = int | float | np.number | np.bool_
    cells = [cell if isinstance(cell, plain) else text(cell) or np.nan for cell in column]
    column = pd.Series(cells, index=column.index, name=column.name, dtype=object)
    if any(isinstance(c, str) and parsing.SHEET_ERROR.fullmatch(c) for c in set(cells)):
        return from_text(column, log, places)  # One such cell has turned numbers to text.
    return column.infer_objects()


def lookalikes(column: pd.Series) -> list[list[str]]:
    """Group the labels that differ only by case or spaces, the most frequent one first."""
    if column.dtype.kind != "O":
        return []
    groups = defaultdict(list)
    for label, _ in Counter(c for c in column.to_numpy() if isinstance(c, str)).most_common():
        groups[spelling(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def _check_stops(column: pd.Series, log: Log) -> None:
    """Warn of a label that is another with a full stop after it."""
    if column.dtype.kind != "O" or str(column.name).endswith("_as_written"):
        return
    labels = {cell for cell in column.to_numpy() if isinstance(cell, str)}
    if twins := [label for label in labels if label.endswith(".") and label[:-1] in labels]:
        pair = f"{min(twins)!r} and {min(twins)[:-1]!r}"
        fix = "If they are one label,", Remedy("merge them with mtssm.recode.", recode=...)
        cause = f"In the column {column.name!r}, {pair} were kept apart."
        log.warn(Message(cause, *fix), column.name)


def unify(trials: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Merge labels that differ only by case or spaces, and keep the originals beside them."""
    merged = {}
    for name in trials.columns:
        _check_stops(trials[name], log)
        groups = lookalikes(trials[name])
        original = f"{name}_as_written"
        if not groups or name.endswith("_as_written") or original in trials:
            continue
        usual = {label: group[0] for group in groups for label in group}
        merged[name], merged[original] = trials[name].replace(usual), trials[name]
        twins = f"labels that differ only by case or spaces, such as {listing(groups[0], 4)}"
        fix = f"If they are meant to differ, use {original!r}."
        log.warn(f"In the column {name!r}, {twins}, were merged. {fix}", name)
    return trials.assign(**merged)
