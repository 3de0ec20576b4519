"""A chart as a journal wants it: at a column's width, perhaps in grey, with a caption apart.

These functions rewrite a chart's Vega-Lite description, so they serve every chart alike. In a
printed figure one unit is a point, 1/72 of an inch. In greyscale, line styles and symbols tell the
conditions apart. Captions stay as they are, so they must not name a colour or a shape that changes.
"""

import copy
import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice
from numbers import Real
from string import ascii_uppercase
from typing import Any

import altair as alt
import pandas as pd

from mtssm.common import MtssmError, Remedy, painter, warn
from mtssm.plot import display, style

WIDTHS = {"column": 85, "page": 175}
PAGE_HEIGHT = 230
_POINTS_PER_MM = 72 / 25.4
_LEAST_PANEL, _AXES = 150, 50  # A panel's narrowest plotting area, and the room beside it.
_SMALLEST, _GAP = {"width": 55, "height": 40}, 8  # Panels on a page that is full.
_CONFIG = {
    "font": "Arial, Helvetica, Liberation Sans, sans-serif",
    "axis": {"labelFontSize": 8, "titleFontSize": 8, "titleFontWeight": "normal"},
    "legend": {"labelFontSize": 8, "titleFontSize": 8, "orient": "top", "offset": 6},
    "text": {"fontSize": 8},
    "view": {"stroke": None},
}
_ONE_LEVEL = Remedy("give a reference= or a subject=.", reference=...)
_ORIGIN = "_mtssm_origin"
_LAYOUT_ONLY = ["position", "panel_place", "corner", "average", "height", "rank"]


def journal(chart: Any, width: str | float = "column", *, greyscale: bool = False) -> Any:
    """Return a copy of a chart for print: no title, 8-point text, and a given width.

    Save it as PDF or SVG, which keep that width, or as PNG with ``ppi=600``. `caption` gives the
    words that the title held. Combine and resize charts before this, not after. A figure that
    would be higher than a page, 230 mm, gets more columns and lower panels, or else a warning.

    Parameters
    ----------
    chart : Altair chart
        From `mtssm.plot`, or several joined with ``|`` and ``&``, which get the letters A, B, ...
    width : {"column", "page"} or float
        85 mm, 175 mm, or a width in mm.
    greyscale : bool
        Tell conditions apart by shades of grey, line styles and symbols.

    See Also
    --------
    caption : The title and the notes, as text.
    numbers : The values that a chart draws.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(subjects=6), steps=21)
    >>> figure = mtssm.plot.journal(mtssm.plot.curves(data), "column", greyscale=True)
    >>> figure.save("figure-1.pdf")
    >>> mtssm.plot.caption(figure)
    'Deviation towards the distractor over time. Means of 6 subjects, ...'
    """
    millimetres = WIDTHS.get(width) if isinstance(width, str) else width
    if not isinstance(millimetres, Real) or not 50 <= float(millimetres) <= 400:
        raise MtssmError(f'width must be "column", "page", or 50 to 400 mm; got {width!r}.')
    chart = origin(chart)[0]
    spec, target = description(chart, "journal"), round(float(millimetres) * _POINTS_PER_MM)
    words, outer = _caption(spec), {"datasets": spec.pop("datasets", {})}
    outer |= {"config": _CONFIG, "background": "white"}
    for key in ("$schema", "config", "usermeta", "padding", "background"):
        spec.pop(key, None)
    titled = [part for part in _parts(spec) if "title" in part]
    for k, part in enumerate(titled):
        del part["title"]
        if len(titled) > 1:
            part["title"] = {"text": ascii_uppercase[k % 26], "anchor": "start", "fontSize": 10}
    for node in nodes(spec):
        _for_print(node, target)
        if greyscale:
            to_grey(node)
    spare, height = _fit_page(spec, outer, target)
    wider = Remedy('Use width="page",', width="page")
    if height > PAGE_HEIGHT:
        narrow = target < WIDTHS["page"] * _POINTS_PER_MM - 1
        fewer = f"{'or draw' if narrow else 'Draw'} fewer contrasts, levels or subjects in one"
        cause = f"This figure is {height:.0f} mm high, and a page holds {PAGE_HEIGHT}."
        warn(cause, wider if narrow else "", fewer, "figure. To that end,", _ONE_LEVEL)
    if spare < 0:
        cause = f"This figure needs {(target - spare) / _POINTS_PER_MM:.0f} mm, since its labels"
        shorten = Remedy("shorten them with mtssm.recode.", recode=...)
        warn(f"{cause} are long.", wider, "or", shorten)
    margin = {"left": 2, "top": 2, "bottom": 2, "right": 2 + max(spare, 0)}
    about = {"caption": words, display.IN_POINTS: True}
    inner = alt.NonNormalizedSpec(**{"data": alt.Undefined, "params": alt.Undefined} | spec)
    figure = display.VConcatChart(vconcat=[inner], padding=margin, usermeta=about, **outer)
    vars(figure)[_ORIGIN] = chart, partial(journal, width=width, greyscale=greyscale)
    return figure


def origin(chart: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Return a chart as it was before any `journal`, and the step that leads back from there."""
    return getattr(chart, "__dict__", {}).get(_ORIGIN, (chart, lambda same: same))


def caption(chart: Any) -> str:
    """Return a chart's title and notes as one text, for a figure's caption.

    Parameters
    ----------
    chart : Altair chart
        From `mtssm.plot`, before or after `journal`.
    """
    return _caption(description(chart, "caption"))


def numbers(chart: Any) -> pd.DataFrame:
    """Return the numbers that a chart draws, a row for each mark, rounded as they are drawn.

    Parameters
    ----------
    chart : Altair chart
        From `mtssm.plot`. With several in one, the column `chart` holds their titles.
    """
    spec, tables = description(chart, "numbers"), {}
    for part in _parts(spec):
        if (name := part.get("data", {}).get("name")) in spec.get("datasets", {}):
            tables[name] = _title(part.get("title", ""))[0], pd.DataFrame(spec["datasets"][name])
    if not tables:
        raise MtssmError("This chart holds no table of its own. Use a chart from mtssm.plot.")
    parts = [
        rows.assign(chart=title) if len(tables) > 1 else rows for title, rows in tables.values()
    ]
    table = pd.concat(parts, ignore_index=True).drop(columns=_LAYOUT_ONLY, errors="ignore")
    if "number" in table:  # `trial` only counts the lines.
        table = table.drop(columns="trial").rename(columns={"number": "trial"})
    first = [name for name in ("chart", "panel", "level", "subject", "trial") if name in table]
    return table[first + [name for name in table if name not in first]]


def description(chart: Any, function: str) -> dict:
    """Return a chart's Vega-Lite description, which may be changed except for its tables."""
    display.check_chart(chart, function)
    spec = chart.to_dict(validate=False)
    return {key: item if key == "datasets" else copy.deepcopy(item) for key, item in spec.items()}


def _parts(spec: dict) -> Iterator[dict]:
    """Yield a chart and the charts that it is joined from."""
    yield spec
    for group in display.GROUPS:
        for part in spec.get(group, ()):
            yield from _parts(part)


def nodes(spec: dict) -> Iterator[dict]:
    """Yield the parts, their panels and their layers."""
    for part in _parts(spec):
        yield part
        for inner in [*part.get("layer", ()), *filter(None, [part.get("spec")])]:
            yield from nodes(inner)


def _title(title: str | dict) -> list[str]:
    lines = [title] if isinstance(title, str) else [title["text"], title.get("subtitle", "")]
    return [line if isinstance(line, str) else " ".join(line) for line in lines]


def _caption(spec: dict) -> str:
    if "caption" in spec.get("usermeta", {}):
        return spec["usermeta"]["caption"]
    titles = [_title(part["title"]) for part in _parts(spec) if "title" in part]
    texts = [" ".join([f"{title.rstrip('.')}.", *notes]).strip() for title, *notes in titles]
    if len(texts) > 1:
        texts = [f"({ascii_uppercase[k % 26]}) {text}" for k, text in enumerate(texts)]
    return " ".join(texts)


def _for_print(node: dict, target: int) -> None:
    """Make text small, lay legends out in rows, and put as many panels side by side as fit."""
    if "hconcat" in node:
        node["concat"] = node.pop("hconcat")
        node["columns"] = len(node["concat"])
    if "columns" in node:
        wanted, fixed = node.get("spec", {}).get("width", _LEAST_PANEL), _has_wedges(node)
        gap = 14 if "facet" in node else _AXES
        wanted, axes = (wanted, 0) if fixed else (min(wanted, _LEAST_PANEL), _AXES)
        room = (target - axes + gap) // (wanted + gap)
        node["columns"] = max(min(node["columns"], room), 1)
    if "header" in node.get("facet", {}):
        node["facet"]["header"]["labelFontSize"] = 8
    if isinstance(node.get("mark"), dict) and "fontSize" in node["mark"]:
        node["mark"]["fontSize"] = 8
    colour = node.get("encoding", {}).get("color", {})
    if colour.get("legend") and colour.get("type") == "nominal":
        names = colour.get("scale", {}).get("domain", [""])
        each = 40 + 4.6 * max(len(str(name)) for name in names)
        colour["legend"] |= {"columns": max(int((target - _AXES) / each), 1), "labelLimit": 0}
    elif colour.get("legend"):
        colour["legend"] |= {"gradientLength": 120, "gradientThickness": 8}


def _measured(spec: dict, outer: dict, target: int) -> tuple[int, float]:
    """Draw a figure, and return the points of width that are left over, and its height in mm."""
    svg = painter.draw("svg", {"vconcat": [spec], "padding": 2, **outer})
    width, height = map(float, display.SVG_SIZE.findall(svg[:500])[0])
    return math.floor(target - width), height / _POINTS_PER_MM


def _fit_page(spec: dict, outer: dict, target: int) -> tuple[int, float]:
    """Fit the width, and then the height as far as the panels stay readable; see `_measured`."""
    panels = [node for node in nodes(spec) if "width" in node and not _has_wedges(node)]
    least = {id(node): _smallest(node) for node in panels}
    spare, height = _fit_width(spec, outer, target, panels)
    if height <= PAGE_HEIGHT:
        return spare, height
    rows: list[dict] = []
    for part in list(_parts(spec)):
        rows = outer["datasets"].get(part.get("data", {}).get("name"), rows)  # Parts inherit data.
        if isinstance(part.get("spacing"), Real):
            part["spacing"] = min(part["spacing"], _GAP)
        if part.get("facet", {}).get("field") == "panel" and id(part["spec"]) in least:
            count = len({row["panel"] for row in rows})
            room = (target - _AXES + _GAP) // (least[id(part["spec"])]["width"] + _GAP)
            wanted = math.ceil(part["columns"] * math.sqrt(height / PAGE_HEIGHT))
            _pack(part, max(min(wanted, count, room), part["columns"]))
    spare, height = _fit_width(spec, outer, target, panels)
    while height > PAGE_HEIGHT:
        if not (high := [node for node in panels if node["height"] > least[id(node)]["height"]]):
            break
        for node in high:
            lower = int(node["height"] * (0.99 * PAGE_HEIGHT / height) ** 1.5)
            node["height"] = max(lower, least[id(node)]["height"])
        spare, height = _measured(spec, outer, target)
    return spare, height


def _smallest(node: dict) -> dict[str, int]:
    """Return the least size of a panel. One that was made to be tiny can get tinier."""
    size = {side: min(least, int(0.4 * node[side])) for side, least in _SMALLEST.items()}
    return size | {"height": max(size["height"], 9 * _rows(node))}


def _pack(grid: dict, columns: int) -> None:
    """Give a grid of panels more columns, and each axis's title only once."""
    grid["spec"]["width"] *= grid["columns"] / columns
    titles = {}
    for layer in nodes(grid):
        for name, channel in layer.get("encoding", {}).items():
            if name in ("x", "y") and (axis := channel.get("axis")):
                titles[name] = axis.get("title")
                axis |= {"title": None, "tickCount": 3, "labelSeparation": 2}
    below = {"titleOrient": "bottom", "titleFontSize": 8, "titleFontWeight": "normal"}
    grid["facet"]["header"] |= {"title": titles.get("x"), **below}
    beside = {"orient": "left", "anchor": "middle", "fontSize": 8, "fontWeight": "normal"}
    inner = {key: grid.pop(key) for key in list(grid) if key not in ("title", "data")}
    inner |= {"columns": columns, "title": {"text": titles.get("y") or "", **beside}}
    grid["vconcat"] = [inner]


def _fit_width(spec: dict, outer: dict, target: int, panels: list[dict]) -> tuple[int, float]:
    """Scale the panels until the drawn figure is just as wide as it may be; see `_measured`."""
    sizes = [(node, node["width"], node["height"]) for node in panels]
    facets = [node for node in _parts(spec) if "header" in node.get("facet", {})]

    def drawn(scale: float) -> tuple[int, float]:
        for node, width, height in sizes:
            node["width"] = max(int(width * scale), 20)
            # Rows of text and low strips keep their height, and others a shape that can be read.
            if height > 110 and not _rows(node):
                node["height"] = round(height * min(max(scale, 0.55), 1))
        for node in facets:
            node["facet"]["header"] |= style.wrapping(node["spec"]["width"] + 12, letter=4.4)
        return _measured(spec, outer, target)

    across = _across(spec)
    scale = (target - _AXES) / across
    for _ in range(5):
        spare, height = drawn(scale)
        if 0 <= spare <= 0.04 * target or not sizes or (spare < 0 and scale <= 0.2):
            break
        scale = max(scale + (spare - 2) / across, 0.2)
    return spare, height


def _has_wedges(node: dict) -> bool:
    """Tell whether a panel holds wedges, whose size is fixed."""
    marks = (inner.get("mark") for inner in nodes(node))
    return any(isinstance(mark, dict) and mark["type"] == "arc" for mark in marks)


def _rows(node: dict) -> int:
    """Count the names on a panel's vertical axis, if that is a list of names."""
    axes = (inner.get("encoding", {}).get("y", {}) for inner in nodes(node))
    named = (axis for axis in axes if axis.get("type") == "nominal" and axis.get("axis"))
    return max((len(axis.get("scale", {}).get("domain", [""])) for axis in named), default=0)


def _across(spec: dict) -> float:
    """Add up the widths of the plotting areas in the widest row."""
    if "spec" in spec:
        return spec.get("columns", 1) * _across(spec["spec"])
    inner = [_across(part) for group in display.GROUPS for part in spec.get(group, ())]
    return spec.get("columns", 1) * max(inner) if inner else spec.get("width", 300)


_GREYS = ("#000000", "#666666", "#999999", "#333333")
_ZERO = "#bbbbbb"
_DASHES = ([1, 0], [6, 3], [1.5, 2], [8, 2, 2, 2], [3, 3], [12, 3])
_SHAPES = ("circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "triangle-left")


def to_grey(node: dict) -> None:
    """Change a part of a Vega-Lite description in place: the layers that it holds itself."""
    if (scales := node.get("resolve", {}).get("scale", {})).get("color"):
        scales |= {"strokeDash": scales["color"], "shape": scales["color"]}  # for one legend
    layers = [layer for layer in node.get("layer", ()) if "mark" in layer]
    for layer in layers:
        mark = layer["mark"] = {"type": m} if isinstance(m := layer["mark"], str) else layer["mark"]
        mark |= {key: _grey(mark[key]) for key in {"color", "stroke", "fill"} & set(mark)}
    coloured = [layer for layer in layers if "color" in layer.get("encoding", {})]
    lines = any(layer["mark"]["type"] == "line" for layer in coloured)
    dashed = any("strokeDash" in layer["encoding"] for layer in coloured)
    for layer in coloured:
        colour = layer["encoding"]["color"]
        if "value" in colour:
            colour["value"] = _grey(colour["value"])
        elif colour.get("type") == "quantitative":
            signed = len(colour["scale"].get("domain", ())) == 3
            colour["scale"].pop("scheme", None)
            colour["scale"]["range"] = ["#ffffff", *[_ZERO] * signed, "#000000"]
            node["view"] = {"fill": _ZERO if signed else "#ffffff"}
        elif colour.get("scale", {}).get("domain"):
            _grey_levels(layer, lines, dashed)


def _grey_levels(layer: dict, lines: bool, dashed: bool) -> None:
    """Give each level a grey, and a symbol or, unless `dashed` has a meaning, a line style.

    A legend prefers the `lines`.
    """
    mark, channels = layer["mark"], layer["encoding"]
    colour = channels["color"]
    domain = colour["scale"]["domain"]

    def scale(values: tuple) -> dict:
        return {"domain": domain, "range": list(islice(cycle(values), len(domain)))}

    ramp = tuple("#" + f"{200 * k // max(len(domain) - 1, 1):02x}" * 3 for k in range(len(domain)))
    colour["scale"] = scale(ramp if mark["type"] == "bar" else _GREYS)  # Bars differ in no more.
    if len(domain) == 1:
        return
    if legend := colour.get("legend"):
        legend.pop("symbolType", None)
        if lines:
            legend |= {"symbolType": "stroke", "symbolSize": 500, "symbolStrokeWidth": 2}
    if mark["type"] == "line" and not mark.get("filled") and not dashed:
        channels["strokeDash"] = colour | {"scale": scale(_DASHES)}
    elif mark["type"] in ("point", "circle"):
        mark |= {"type": "point", "filled": mark.get("filled", mark["type"] == "circle")}
        channels["shape"] = colour | {"scale": scale(_SHAPES)}
        if lines:  # Legends of one domain merge, so a spare level keeps the symbols out.
            channels["shape"] |= {"legend": None}
            channels["shape"]["scale"]["domain"] = [*domain, None]


def _grey(colour: str | None) -> str | None:
    if not isinstance(colour, str) or not re.fullmatch("#[0-9a-fA-F]{6}", colour):
        return colour
    red, green, blue = bytes.fromhex(colour[1:])
    lightness = min(round(0.3 * red + 0.59 * green + 0.11 * blue), 170)
    return colour if red == green == blue else "#" + f"{lightness:02x}" * 3
