"""The pieces that a report is made of. They hold plain text, which the template escapes."""

import base64
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from mtssm.common.wording import digits_for, number, p_value
from mtssm.errors import MtssmError

_ID = re.compile(r'(<clipPath id="clip|clip-path="url\(#clip)(\d+)')


class Block(NamedTuple):
    """A "heading", "text", "note", "list", "table", "figure", "quote" or "code"."""

    kind: str
    content: Any
    caption: str = ""


def table(
    frame: pd.DataFrame, caption: str, columns: Mapping[str, str | tuple[str, int | None]]
) -> Block:
    """Show some columns or index levels, each under a heading; (heading, digits) marks numbers.

    Digits of None follow each row's interval, and a column called p is written as papers do.
    """
    flat, shown = frame.reset_index(allow_duplicates=True), []
    flat = flat.loc[:, ~flat.columns.duplicated(keep="last")]
    for name, how in columns.items():
        if name == "p":
            shown.append(("number", "p", [p_value(value) for value in flat[name]]))
        elif isinstance(how, str):
            shown.append(("text", how, [str(value) for value in flat[name]]))
        else:
            digits = [how[1] or 0] * len(flat)
            if how[1] is None:
                digits = [digits_for(reach) for reach in (flat["upper"] - flat["lower"]) / 2]
            cells = [
                "" if pd.isna(v) else number(v, d) for v, d in zip(flat[name], digits, strict=True)
            ]
            shown.append(("number", how[0], cells))
    return Block("table", shown, caption)


def figure(draw: Callable[[], Any], caption: str) -> Block:
    """Make a chart for `picture` to draw, or say why it is too large to draw."""
    import altair as alt
    from altair.utils.schemapi import debug_mode

    try:
        with debug_mode(False), alt.data_transformers.enable("default"):
            return Block("figure", draw().to_dict(validate=False), caption)
    except MtssmError as error:
        return Block("note", f"A figure is left out. {error}")


def picture(spec: dict) -> str:
    """Draw a chart as SVG, in base 64."""
    import vl_convert

    svg = vl_convert.vegalite_to_svg(spec)
    # Vega numbers clipping paths through a whole process; the same fit must give the same file.
    ids: dict[str, int] = {}
    svg = _ID.sub(lambda found: f"{found[1]}{ids.setdefault(found[2], len(ids))}", svg)
    return base64.b64encode(svg.encode()).decode()
