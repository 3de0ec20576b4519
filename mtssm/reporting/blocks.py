"""The pieces that a report is made of. They hold plain text, which the template escapes."""

import base64
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from mtssm.errors import MtssmError
from mtssm.wording import number

_ID = re.compile(r'(<clipPath id="clip|clip-path="url\(#clip)(\d+)')


class Block(NamedTuple):
    """Something to show: a "heading", "text", "note", "list", "table", "figure" or "quote"."""

    kind: str
    content: Any
    caption: str = ""


def table(frame: pd.DataFrame, caption: str, columns: Mapping[str, str | tuple[str, int]]) -> Block:
    """Show some columns or index levels, each under a heading; (heading, digits) marks numbers."""
    flat, shown = frame.reset_index(), []
    for name, how in columns.items():
        if isinstance(how, str):
            shown.append(("text", how, [str(value) for value in flat[name]]))
        else:
            shown.append(("number", how[0], [number(value, how[1]) for value in flat[name]]))
    return Block("table", shown, caption)


def figure(draw: Callable[[], Any], caption: str) -> Block:
    """Draw a chart as an SVG picture, or say why it is too large to draw."""
    import altair as alt
    import vl_convert

    try:
        chart = draw()
    except MtssmError as error:
        return Block("note", f"A figure is left out. {error}")
    with alt.data_transformers.enable("default"):
        svg = vl_convert.vegalite_to_svg(chart.to_dict(validate=False))
    # Vega numbers clipping paths through a whole process; the same fit must give the same file.
    ids: dict[str, int] = {}
    svg = _ID.sub(lambda found: f"{found[1]}{ids.setdefault(found[2], len(ids))}", svg)
    return Block("figure", base64.b64encode(svg.encode()).decode(), caption)
