"""A chart's labels: its titles, the titles of its axes and legends, its panels and its levels.

A new label goes only where the old one stood: into data, scale domains and titles. So it is text,
and never part of a Vega expression.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import altair as alt
import pandas as pd

from mtssm.errors import MtssmError, listing, unknown
from mtssm.plot import describing, display, printing

_NOT_DRAWN = ("tooltip", "detail", "usermeta", "config")


def labels(chart: Any) -> list[str]:
    """List the texts of a chart that `relabel` can replace, each once.

    Parameters
    ----------
    chart : Altair chart
        From `mtssm.plot`, before or after `journal`.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(subjects=6), steps=21)
    >>> "Time (% of the movement)" in mtssm.plot.labels(mtssm.plot.curves(data))
    True
    """
    return _relabelled(printing.origin(chart)[0], {}, "labels")[1]


def relabel(chart: Any, names: Mapping[str, str]) -> Any:
    """Return a copy of a chart with other titles, axis and legend titles, panels or levels.

    Parameters
    ----------
    chart : Altair chart
        From `mtssm.plot`, before or after `journal`. A printed figure keeps its width.
    names : dict
        The new text for each old one, which is a whole label as `labels` lists it. In a title, a
        newline starts a line, and "" removes it. The notes under a title stay as they are.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(subjects=6), steps=21)
    >>> chart = mtssm.plot.relabel(mtssm.plot.curves(data), {"type": "Word", "NW": "Non-word"})
    >>> "Non-word" in mtssm.plot.labels(chart)
    True
    """
    if not isinstance(names, Mapping) or not all(isinstance(new, str) for new in names.values()):
        raise MtssmError(f'relabel needs texts, as in {{"old label": "new label"}}; got {names!r}.')
    source, finish = printing.origin(chart)
    copy, known = _relabelled(source, names, "relabel")
    for old in names:
        if old not in known:
            raise unknown("label", old, known)
    return finish(copy)


def _relabelled(chart: Any, names: Mapping[str, str], function: str) -> tuple[Any, list[str]]:
    """Return a copy with some labels replaced, and all the labels that the chart had."""
    fields, seen = _text_fields(printing.description(chart, function)), []

    def replaced(texts: Iterable[Any]) -> dict[str, str]:
        old = [text for text in dict.fromkeys(texts) if isinstance(text, str) and text]
        seen.extend(old)
        new = pd.Series([display.drawable(names.get(text, text)) for text in old], old, object)
        if len(alike := new.index[new.duplicated(keep=False)]):
            raise MtssmError(f"{listing(alike)} would get the same label. Give each its own.")
        return new.to_dict()

    copy = _copied(chart, "", fields, replaced)
    if vars(copy).get(describing.ANSWER, [""])[0] in fields:  # A click would give the new name.
        del vars(copy)[describing.ANSWER]
    return copy, list(dict.fromkeys(seen))


def _text_fields(spec: dict) -> set[str]:
    """Name the columns whose values are written in a chart."""
    fields = set()
    for node in printing.nodes(spec):
        channels = node.get("encoding", {}) | {"facet": node.get("facet", {})}
        drawn = (channel for name, channel in channels.items() if name not in _NOT_DRAWN)
        fields |= {channel["field"] for channel in drawn if channel.get("type") == "nominal"}
    return fields


def _copied(item: Any, key: str, fields: set[str], replaced: Callable[[Any], dict]) -> Any:
    """Copy a part of a chart, which stands under `key`, with its labels replaced."""
    if key in _NOT_DRAWN:
        return item
    if isinstance(item, pd.DataFrame):
        texts = {name: replaced(item[name]) for name in item if name in (*fields, "group")}
        return item.astype({name: object for name in texts if texts[name]}).replace(texts)
    if key == "datasets" and isinstance(item, dict):  # They no longer know their source.
        raise MtssmError("This figure was changed after plot.journal. Relabel it before that.")
    if isinstance(item, alt.SchemaBase):
        copy = item.copy(deep=False)
        for name, part in display.settings(item).items():
            copy[name] = _copied(part, name, fields, replaced)
        return copy
    if isinstance(item, dict):
        return {name: _copied(part, name, fields, replaced) for name, part in item.items()}
    if key in ("title", "text") and isinstance(item, str | list):
        old = item if isinstance(item, str) else " ".join(item)
        new = replaced([old]).get(old, old)
        return item if new == old else new.split("\n") if "\n" in new else new
    if key == "domain" and isinstance(item, list):
        levels = replaced(item)
        return [levels.get(level, level) for level in item]
    return [_copied(part, "", fields, replaced) for part in item] if type(item) is list else item
