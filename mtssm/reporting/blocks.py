"""The pieces that a report is made of. They hold plain text, which the template escapes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from mtssm.errors import MtssmError
from mtssm.questions.tables import readable

Columns = Mapping[str, str | tuple[str, int | None]]


class Block(NamedTuple):
    """A "heading", "text", "note", "list", "table", "figure", "quote" or "code"."""

    kind: str
    content: Any
    caption: str = ""


def table(frame: pd.DataFrame, caption: str, columns: Columns) -> Block:
    """Show some columns or index levels, each under a heading; (heading, digits) marks numbers.

    Digits of None leave the rounding to `readable`.
    """
    flat = frame.reset_index(allow_duplicates=True)
    flat = flat.loc[:, ~flat.columns.duplicated(keep="last")]
    numbers = {name: how for name, how in columns.items() if not isinstance(how, str)}
    digits = {name: places for name, (_, places) in numbers.items() if places is not None}
    text, shown = readable(flat, digits, typeset=True, keep_names=True), []
    for name, how in columns.items():
        align = "number" if name in numbers or name == "p" else "text"
        cells = (text if align == "number" else flat)[name]
        shown.append((align, how if isinstance(how, str) else how[0], list(map(str, cells))))
    return Block("table", shown, caption)


def figure(draw: Callable[[], Any], caption: str) -> Block:
    """Make a chart for `painter.picture` to draw, or say why it is too large to draw."""
    from mtssm.plot.display import still

    try:
        return Block("figure", still(draw), caption)
    except MtssmError as error:
        return Block("note", f"A figure is left out. {error}")
