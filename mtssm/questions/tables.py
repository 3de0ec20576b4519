"""Tables of estimates that say, when shown, what they hold.

`readable` is the one place where a table's numbers become text: a notebook, the workbench, the
report and the command line all round by it.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from mtssm.common import Floats, digits_for, lowered, number, p_value, printable, series
from mtssm.design import ContrastMatrix
from mtssm.errors import Message, Remedy, check_choice, collected, warn
from mtssm.fits import Fitted

ESTIMATE = ["mean", "sd", "lower", "upper"]
_DIGITS = {"t": 2, "F": 2, "df": 1, "df2": 1, "r_hat": 3, "ess": 0}
_STANDARD_ERRORS = {"sd": "SE", "model_sd": "model_SE"}


class Derived(pd.DataFrame):
    """What pandas makes of a table of estimates. It shows as any table does, but for its SE."""

    @property
    def _constructor(self) -> type:
        return Derived

    def headed(self) -> pd.DataFrame:
        """Return a plain table in which standard errors are called so."""
        return pd.DataFrame(self).rename(columns=standard_errors(self))

    def __repr__(self) -> str:
        return repr(Derived.headed(shown(self)))

    def _repr_html_(self) -> str | None:
        return Derived.headed(shown(self))._repr_html_()


class Estimates(Derived):
    """A DataFrame that says, when shown, which intervals it holds."""

    def __repr__(self) -> str:
        text = readable(shown(self)).to_string(max_rows=60, min_rows=20)
        return printable("\n".join([text, *footnotes(self)]))

    def _repr_html_(self) -> str:
        notes = "<br>".join(map(escape, footnotes(self)))
        return f"{readable(shown(self)).to_html(max_rows=60)}<p><small>{notes}</small></p>"


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns that a table keeps only for programs, on another scale."""
    hidden = table.attrs.get("hidden")
    return table.drop(columns=hidden, errors="ignore") if hidden and "share" in table else table


def readable(
    table: pd.DataFrame,
    digits: Mapping[str, int] | None = None,
    typeset: bool = False,
    keep_names: bool = False,
) -> pd.DataFrame:
    """Return a table with its numbers as text, rounded as papers do. Estimates follow their SE.

    The `sd` beside an estimate is its standard error, and is headed "SE" unless `keep_names`.
    `digits` fixes the decimals of some columns. `typeset` is for print, with true minus signs.
    """
    text = pd.DataFrame(table).copy()
    decimals: dict[Any, Any] = dict(_DIGITS)
    if "sd" in text:
        decimals |= dict.fromkeys([*ESTIMATE, "unshrunk"], text["sd"].map(digits_for).to_numpy())
    if "SD" in text:
        decimals |= dict.fromkeys(["M", "SD"], (text["SD"] / 10).map(digits_for).to_numpy())
    if "d" in text:
        decimals |= dict.fromkeys(["d", "lower", "upper"], 2)
    decimals |= digits or {}
    for k, (name, column) in enumerate(text.items()):
        if name in ("p", "p_adjusted"):
            text.isetitem(k, column.map(p_value).to_numpy())
        elif column.dtype.kind == "f" or name in (digits or ()):
            places = decimals[name] if name in decimals else _usual_digits(column)
            cells = [_cell(value, n, typeset) for value, n in np.broadcast(column, places)]
            text.isetitem(k, np.array(cells, object))
    return text if keep_names else text.rename(columns=standard_errors(text))


def standard_errors(table: pd.DataFrame) -> dict[str, str]:
    """Give the standard errors' columns their headings. An `sd` beside no estimate is a true SD."""
    if not {"mean", "lower", "model_mean"} & set(table):
        return {}
    return {name: heading for name, heading in _STANDARD_ERRORS.items() if name in table}


def _usual_digits(column: pd.Series) -> int:
    finite = column[np.isfinite(column)]
    return 0 if (finite % 1 == 0).all() else digits_for(finite.abs().max() / 10)


def _cell(value: Any, digits: Any, typeset: bool) -> str:
    if pd.isna(value):
        return ""
    if typeset:
        return number(value, digits)
    return str(value) if np.isinf(value) else number(value, digits).replace("\N{MINUS SIGN}", "-")


def footnotes(table: pd.DataFrame) -> list[str]:
    """Return the lines that belong under a table."""
    intervals = table.attrs.get("intervals")
    about = [intervals and f"lower, upper: {intervals}", table.attrs.get("rows", "")]
    if window := table.attrs.get("window"):
        about.append(f"Sizes are averaged {window}.")
    return [*filter(None, about), *table.attrs.get("notes", [])]


def about_rows(what: str, question: ContrastMatrix) -> str:
    """Say which variables a table's rows are about, since two may have levels of one name."""
    by = f", at each {series(question.split)}" if question.split else ""
    return f"Rows: {what} of {' x '.join(question.compared)}{by}."


def labelled(table: pd.DataFrame, opened: Fitted, *notes: str, **attrs: Any) -> pd.DataFrame:
    """Note on a table what it measures."""
    table = Estimates(table)
    table.attrs = {"intervals": opened.intervals, "axis": opened.scale.axis}
    table.attrs |= {"window": opened.window, **attrs}
    table.attrs["notes"] = [note for note in notes if note]
    return table


def stacked(
    opened: Fitted, question: Callable[[Fitted], pd.DataFrame], **first: pd.DataFrame
) -> pd.DataFrame:
    """Ask each part of a fit, and stack the tables by `part`, under any that come `first`."""
    with collected() as raised:
        each = {name: question(part) for name, part in opened.parts.items()}
    for message in dict.fromkeys(raised):
        warn(message)
    merged = partial(re.sub, "^(odds|rate)_", "")  # Both kinds of ratio share their columns.
    tables = {n: pd.DataFrame(table).rename(columns=merged) for n, table in (first | each).items()}
    table, attrs = pd.concat(tables, names=["part"]), next(iter(each.values())).attrs
    units = "; ".join(f"{name}: {lowered(one.attrs['axis'])}" for name, one in each.items())
    notes = [n for n in attrs["notes"] if all(n in t.attrs["notes"] for t in each.values())]
    about = {name: value for name, value in attrs.items() if name not in ("axis", "notes")}
    about["rows"] = f"{about.get('rows', '')} Units: {units}.".strip()
    return labelled(table, opened, *notes, **about)


def tested(found: dict[str, Floats], index: pd.Index | None = None) -> pd.DataFrame:
    """Tabulate a model's estimates with their two-sided p."""
    from scipy.special import stdtr

    p = 2 * stdtr(found["df"].clip(max=1e9), -np.abs(found["t"]))
    return pd.DataFrame({**found, "p": p}, index)


def answer(opened: Fitted, question: ContrastMatrix, index: str = "contrast") -> pd.DataFrame:
    """Estimate and test each row of a question."""
    opened.spec.check_testable(question.compared)
    estimates = opened.estimates(question.rows(opened.spec.design))
    return tested(estimates, pd.Index(question.labels, name=index))


def with_ratios(table: pd.DataFrame, opened: Fitted) -> pd.DataFrame:
    """Add each difference as an odds or a rate ratio with its interval, if the scale has those."""
    name = opened.scale.ratio.replace(" ", "_")
    sources = {name: "mean", f"{name}_lower": "lower", f"{name}_upper": "upper"} if name else {}
    return table.assign(**{new: np.exp(table[old].astype(float)) for new, old in sources.items()})


def adjusted(table: pd.DataFrame, adjust: str | None) -> tuple[pd.DataFrame, str]:
    """Add p values that are corrected for the number of rows, with a note that says how."""
    if adjust is None:
        return table, ""
    check_choice("adjust", adjust, ("holm", "bonferroni"))
    p = table["p"].to_numpy()
    corrected, order = p * len(p), np.argsort(p)
    if adjust == "holm":
        corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    note = f"p_adjusted: {adjust.capitalize()}'s correction for {len(p)} test(s)."
    return table.assign(p_adjusted=corrected.clip(max=1)), f"{note} The intervals have none."


def blind_note(opened: Fitted, names: list[str], *, warning: bool = True) -> str:
    """Say so if a difference lies wholly between subjects, where the model cannot see it."""
    if not names or not set(names) <= set(opened.unidentified_terms):
        return ""
    note = opened.spec.untestable or Message(
        f"These numbers say little about {' and '.join(names)}: the side model cannot tell a "
        "difference between subjects from their own states.",
        Remedy(f"Report mtssm.compare_profiles(fit, {names[0]!r}),", view="Groups of subjects"),
        f"or fit the path model, {opened.spec.as_path!r}.",
    )
    if warning:
        warn(note)
    return note
