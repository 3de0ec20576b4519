"""Numbers, lists and estimates as words."""

import math
from collections.abc import Iterable
from typing import Any


def counted(count: int, one: str, several: str = "") -> str:
    """Write "1 trial" or "1,200 trials"."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def series(items: Iterable[object], last: str = "and") -> str:
    """Write "a, b and c"."""
    *most, final = map(str, items)
    return f"{', '.join(most)} {last} {final}" if most else final


def number(value: float, digits: int = 2) -> str:
    """Round for reading, but never so far that a value loses its sign."""
    if not math.isfinite(value):
        return "n/a"
    text = f"{value:.1g}" if 0 < abs(value) < 10**-digits else f"{value + 0.0:.{digits}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def estimate(row: Any) -> str:
    """Write a row's mean with its interval."""
    return f"{number(row['mean'])} [{number(row['lower'])}, {number(row['upper'])}]"


def side(row: Any, of: float = 0) -> int:
    """Return 1 if a row's interval lies above a value, -1 if below, and 0 if it holds it."""
    return int(row["lower"] > of) - int(row["upper"] < of)


def p_value(p: float) -> str:
    """Write a p value as the APA does: ".032" or "< .001"."""
    if not math.isfinite(p):
        return ""
    if p < 0.001 or p > 0.999:
        return "< .001" if p < 0.001 else "> .999"
    digits = 4 if f"{p:.3f}" == "0.050" else 3  # Rounding must not hide which side of .05 it is on.
    return f"{p:.{digits}f}".removeprefix("0")


def p_is(p: float) -> str:
    """Write "p = .032" or "p < .001"."""
    text = p_value(p)
    return f"p {text}" if text[:1] in "<>" else f"p = {text}"
