"""How charts appear: as pictures that need no network, at what size, and safely.

A user's label must neither stop the process nor become a script. XML forbids most control
characters, and the program that draws PNG and PDF aborts on them. Altair writes a chart into an
HTML page as it is, so a label with "</script>" would end the page's script. The chart classes here
are Altair's, guarded against both.
"""

import base64
import functools
import json
import os
import re
import struct
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import altair as alt
import numpy as np
import pandas as pd

from mtssm.common import MtssmError, check_choice, check_count, painter, replacing, user_path
from mtssm.plot.describing import ANSWER, VEGA_LITE, described

Chart = alt.LayerChart | alt.VConcatChart
GROUPS = ("vconcat", "hconcat", "concat")


def offline(format: str = "svg") -> None:
    """Show all Altair charts in this notebook as pictures, which need no network.

    While the kernel runs, JupyterLab shows mtssm's own as live charts in their place.
    The first mtssm chart in a Jupyter kernel does this for you, unless you chose a renderer
    yourself. ``altair.renderers.enable("default")`` undoes it.

    Parameters
    ----------
    format : {"svg", "png"}
        The kind of picture.
    """
    check_choice("format", format, ("svg", "png"))
    alt.renderers.enable(format)


@functools.cache
def show_in_notebook() -> None:
    """Once, and only in a Jupyter kernel, replace the default renderer, which needs a CDN."""
    if painter.in_notebook() and alt.renderers.active == "default" and not alt.renderers.options:
        offline()


def check_chart(chart: Any, function: str) -> None:
    """Refuse what is no chart."""
    if not isinstance(chart, alt.TopLevelMixin):
        raise MtssmError(f"{function} needs a chart from mtssm.plot; got a {type(chart).__name__}.")


def resize(chart: Any, width: int | None = None, height: int | None = None) -> Any:
    """Return a copy of a chart in which every panel has a new size.

    Parameters
    ----------
    chart : Altair chart
        One panel, several, or a combination of charts.
    width, height : int, optional
        The size of a panel's plotting area, in pixels.
    """
    check_chart(chart, "resize")
    copy: Any = chart.copy(deep=False)
    for name in GROUPS:
        if hasattr(copy, name):
            copy[name] = [resize(part, width, height) for part in copy[name]]
            return copy
    if isinstance(copy, alt.FacetChart):
        copy.spec = resize(copy.spec, width, height)
        return copy
    for name, size in (("width", width), ("height", height)):
        if size is not None:
            check_count(name, size, 1)
            copy[name] = size
    return copy


IN_POINTS = "mtssm_points"
"""Marks, in a chart's `usermeta`, that its sizes are in points."""

_PICTURES = {"svg": {}, "png": {"scale_factor": "scale", "ppi": "ppi"}, "pdf": {}}
"""What the painter draws, with the options of `save` as it names them."""

SVG_SIZE = re.compile(r'width="([\d.]+)" height="([\d.]+)"')
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def drawable(value: Any) -> Any:
    """Show each control character in some text, or in a chart's description, by its symbol."""
    if isinstance(value, str):
        return _FORBIDDEN.sub(lambda c: chr(0x2400 + ord(c[0]) if c[0] < " " else 0xFFFD), value)
    if isinstance(value, list):
        return [drawable(item) for item in value]
    if isinstance(value, dict):  # Tables are made drawable beforehand, a column at a time.
        return {key: item if key == "datasets" else drawable(item) for key, item in value.items()}
    return value


class _ScriptSafe(json.JSONEncoder):
    def encode(self, o: Any) -> str:
        return super().encode(o).replace("<", "\\u003c")


def _safely(options: dict[str, Any]) -> dict[str, Any]:
    return options | {"json_kwds": {"cls": _ScriptSafe, **(options.get("json_kwds") or {})}}


def still(draw: Callable[[], Any]) -> dict:
    """Make a chart, and describe it for a picture that nobody can point at.

    The tables go in as JSON text, which is written and read several times faster than rows. The
    marks get no descriptions for screen readers, which cannot reach into a picture.
    """
    spec = described(_cloned(draw(), _as_text))
    uncut = {"labelLimit": 0}  # A limit has each number measured again, and none is that long.
    return spec | {"config": spec.get("config", {}) | {"aria": False, "axisQuantitative": uncut}}


def _as_text(data: Any) -> Any:
    """Write a table as JSON, with all its digits, which pandas' `to_json` would not keep."""
    if not isinstance(data, pd.DataFrame):
        return data
    names, cells = list(data), data.to_numpy(object, copy=True, na_value=None)
    cells[(cells == np.inf) | (cells == -np.inf)] = None
    rows = [dict(zip(names, row, strict=True)) for row in cells.tolist()]
    return {"values": json.dumps(rows, default=np.generic.item)}


def settings(part: Any) -> dict[str, Any]:
    """Return what is set in a chart, or in a part of one."""
    found = {}
    for name in dir(part):
        with suppress(KeyError):
            found[name] = part[name]
    return {name: value for name, value in found.items() if value is not alt.Undefined}


def _cloned(item: Any, table: Callable = lambda same: same) -> Any:
    """Copy a chart deeply, with its tables shared, or else replaced by `table`."""
    if isinstance(item, alt.SchemaBase):
        clone = object.__new__(type(item))
        vars(clone).update(_cloned(vars(item), table))
        return clone
    if isinstance(item, dict):
        given = ((key, part) for key, part in item.items() if part is not alt.Undefined)
        return item | {k: table(part) if k == "data" else _cloned(part, table) for k, part in given}
    return [_cloned(part, table) for part in item] if isinstance(item, list) else item


def _interactive(chart: Any) -> bool:
    """Tell whether a part has parameters, which only Altair's constructors gather."""
    groups = (getattr(chart, name, None) for name in ("layer", *GROUPS))
    parts = [part for group in groups if isinstance(group, list) for part in group]
    parts += [chart.spec] if hasattr(chart, "spec") else []
    return isinstance(getattr(chart, "params", None), list) or any(map(_interactive, parts))


class _Guarded:
    def copy(self, deep: Any = True, ignore: Any = None) -> Any:
        """Copy without Altair's constructors, which copy each part again for each level above it.

        Altair offers no way around that, and with it three joined charts take 2.3 s to make and
        describe, against 0.3 s. So this alone relies on how Altair's objects keep their state.
        """
        if ignore or _interactive(self) or getattr(self, "datasets", None) is not alt.Undefined:
            return super().copy(deep, ignore)  # type: ignore[misc]
        return _cloned(self)

    def to_dict(self, *args: Any, **options: Any) -> dict:
        return drawable(super().to_dict(*args, **options))  # type: ignore[misc]

    def to_html(self, *args: Any, **options: Any) -> str:
        return super().to_html(*args, **_safely(options))  # type: ignore[misc]

    def save(self, fp: Any, *args: Any, **options: Any) -> None:
        if not isinstance(fp, str | os.PathLike):
            return super().save(fp, *args, **_safely(options))  # type: ignore[misc]
        kind, about = user_path(fp).suffix[1:], self.usermeta  # type: ignore[attr-defined]
        with replacing(fp) as file:
            plain = kind in _PICTURES and not (args or alt.renderers.options)
            if plain and set(options) <= set(_PICTURES[kind]):
                drawn = self._picture(kind, **{_PICTURES[kind][n]: v for n, v in options.items()})
                file.write_bytes(drawn.encode() if kind == "svg" else drawn)
            else:
                super().save(file, *args, **_safely(options))  # type: ignore[misc]
            if isinstance(about, dict) and about.get(IN_POINTS) and kind == "svg":
                svg = file.read_text("utf-8")  # A bare number would mean 1/96 of an inch.
                file.write_text(SVG_SIZE.sub(r'width="\1pt" height="\2pt"', svg, 1), "utf-8")

    def _picture(self, kind: str, **options: Any) -> Any:
        spec = described(self, validate=True)
        return painter.draw(kind, spec, vl_version=VEGA_LITE, **options)

    def _repr_mimebundle_(self, *args: Any, **options: Any) -> Any:
        kind = alt.renderers.active
        if kind not in ("svg", "png") or alt.renderers.options:
            return super()._repr_mimebundle_(*args, **options)  # type: ignore[misc]
        drawn = self._picture(kind)
        if painter.in_notebook():
            from mtssm.plot import live  # Nothing else here needs the widgets' libraries.

            drawn += f"<!--{uuid.uuid4()}-->" if kind == "svg" else uuid.uuid4().bytes  # its key
            live.shared().keep(self, drawn if kind == "svg" else base64.b64encode(drawn).decode())
        if kind == "svg":
            return {"image/svg+xml": drawn}
        width, height = struct.unpack(">II", drawn[16:24])
        return {"image/png": drawn}, {"image/png": {"width": width, "height": height}}

    def __or__(self, other: Any) -> Any:
        return guarded(super().__or__(other))  # type: ignore[misc]

    def __and__(self, other: Any) -> Any:
        return guarded(super().__and__(other))  # type: ignore[misc]


class LayerChart(_Guarded, alt.LayerChart):  # type: ignore[misc]
    """Altair's layered chart, guarded."""


class VConcatChart(_Guarded, alt.VConcatChart):  # type: ignore[misc]
    """Altair's charts above each other, guarded."""


class HConcatChart(_Guarded, alt.HConcatChart):  # type: ignore[misc]
    """Altair's charts side by side, guarded."""


def guarded(chart: Any) -> Any:
    """Guard a chart that Altair has just made."""
    vars(chart).pop(ANSWER, None)  # Its parts may be of different fits.
    for kind in (LayerChart, VConcatChart, HConcatChart):
        if type(chart) is kind.__bases__[1]:
            return kind(**settings(chart))
    return chart
