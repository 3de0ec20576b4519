"""Numbers, lists and estimates as words."""

import codecs
import math
import re
import sys
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

_PLAIN = str.maketrans({
    "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "x", "\N{INFINITY}": "inf",
    "\N{HORIZONTAL ELLIPSIS}": "...", "“": '"', "”": '"',
})  # fmt: skip


def spell_plainly(error: UnicodeError) -> tuple[str, int]:
    """Handle an error of encoding: our own signs become ASCII, and other letters are escaped."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_PLAIN)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def printable(text: str) -> str:
    """Respell what the output cannot take, as a pipe on Windows cannot take a true minus sign."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "mtssm").decode(encoding)


codecs.register_error("mtssm", spell_plainly)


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
    if 0 < abs(value) < 0.5 * 10.0**-digits:
        digits = min(-math.floor(math.log10(abs(value))), digits + 3)
    text = f"{value:{',' if abs(value) >= 1e4 else ''}.{digits}f}"
    return text.replace("-", "\N{MINUS SIGN}" * bool(text.strip("-0.")))


def digits_for(precision: float) -> int:
    """Return the decimals that show two digits of an interval's half width, or of an SD."""
    if not 0 < precision < math.inf:
        return 2
    return min(max(1 - math.floor(math.log10(precision)), 0), 9)


def estimate(row: Any) -> str:
    """Write a row's mean with its interval."""
    return " ".join(mean_and_interval(row))


def mean_and_interval(row: Any) -> tuple[str, str]:
    """Write the two apart, for a sentence that puts words between them."""
    digits = digits_for((row["upper"] - row["lower"]) / 2)
    mean, lower, upper = (number(row[name], digits) for name in ("mean", "lower", "upper"))
    return mean, f"[{lower}, {upper}]"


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


def lowered(title: str) -> str:
    """Make one of mtssm's own titles part of a phrase. A name such as MAD keeps its capitals."""
    ours = "Deviation|Horizontal|Vertical|Angle|Speed|Share|Log[- ]|Probability of|Count of|Rate of"
    return title[0].lower() + title[1:] if re.match(ours, title) else title


def at_note(at: Mapping[str, Any] | None) -> str:
    """Say at which values other variables were held."""
    values = [f"{k} = {f'{v:.4g}' if isinstance(v, float) else v}" for k, v in (at or {}).items()]
    return f"At {', '.join(values)}." if values else ""


@dataclass(frozen=True, repr=False)
class Overview:
    """A title, and lines of plain text under headings. It shows as HTML, and prints as text."""

    title: str
    sections: dict[str, list[str]]

    def __repr__(self) -> str:
        parts = [self.title]
        for heading, lines in self.sections.items():
            items = (textwrap.fill(f"- {line}", 100, subsequent_indent="  ") for line in lines)
            parts += ["\n".join([heading, *items])] * bool(lines)
        return printable("\n\n".join(parts))

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{escape(self.title)}</strong></p>"]
        for heading, lines in self.sections.items():
            items = "".join(f"<li>{escape(line)}</li>" for line in lines)
            parts += [f"<p><em>{heading}</em></p><ul>{items}</ul>"] * bool(lines)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
