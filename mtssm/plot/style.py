"""The palette, the axes and the frames that all charts share.

Users' text goes only into data, scale domains and the titles of charts, axes and legends. A
channel's own `title` or `sort` list would end up inside a Vega expression.
"""

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import catalogue
from mtssm.plot.display import Chart, LayerChart, VConcatChart, show_in_notebook
from mtssm.plot.tables import small
from mtssm.study import SIDE, clock_of, in_ms

PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""Okabe and Ito's colour-blind-safe colours, with grey in place of their faint yellow."""

INK, GREY, LIGHT = "#333333", "#777777", "#bbbbbb"
WINE = "#882255"
"""For what is no condition, since the palette lacks it."""

WIDTH, HEIGHT = 440, 280
NOTES: dict[str, str] = catalogue("plot/notes")
PROBABILITY = SIDE.axis
NUMBERS = {"mean", "lower", "upper", "value", "unshrunk", "share", "power", "covariate", "observed"}
LATENT_STATE = "Latent state z (log-odds)"
SIZE = WIDTH, HEIGHT
_LABEL_WIDTH, _LETTER_WIDTH = 320, 5.2

Layers = Sequence[alt.Chart]
Size = tuple[int, int]
Title = str | list[str] | None


def shade(place: int) -> str:
    """Return a level's colour. Past the palette's end it repeats, lighter and darker in turn."""
    repeat, index = divmod(int(place), len(PALETTE))
    rgb = np.array(list(bytes.fromhex(PALETTE[index][1:])))
    towards, kept = (50, 230)[repeat % 2], 1 / (1 + 0.35 * (repeat + (repeat > 0)))
    return "#" + bytes((towards + (rgb - towards) * kept).astype("u1")).hex()


def colour(
    levels: Sequence[str],
    title: str | None,
    places: Iterable[int] | None = None,
    colours: Sequence[str] | None = None,
    lines: bool = False,
) -> alt.Color:
    """Colour by the field `level`. A title of None hides the legend; `lines` draws it as lines."""
    places = range(len(levels)) if places is None else places
    scale = alt.Scale(domain=list(levels), range=list(colours or map(shade, places)))
    legend: dict = {"title": title or None, "columns": 1 + (len(levels) - 1) // 20}
    legend |= {"symbolType": "stroke" if lines else "circle", "symbolStrokeWidth": 3 * lines}
    legend |= {"labelLimit": _LABEL_WIDTH, "titleLimit": _LABEL_WIDTH}
    legend |= {"symbolOpacity": 1, "symbolLimit": 0}
    hidden = title is None or list(levels) == ["all"]
    return alt.Color("level:N", scale=scale, legend=None if hidden else legend)


def condition_colour(found: xr.Dataset, legend: bool = True, lines: bool = False) -> alt.Color:
    """Colour the levels of a result by their places in the whole study."""
    title = found.attrs["factor"] if legend else None
    names = found["colour" if "colour" in found.coords else "level"].values.tolist()
    places = dict(sorted(zip(names, found["place"].values, strict=True), key=lambda pair: pair[1]))
    return colour(list(places), title, places.values(), lines=lines)


def x(field: str, title: Title, scale: Mapping | None = None, **axis: Any) -> alt.X:
    """Return a horizontal axis of numbers."""
    return alt.X(f"{field}:Q", **_axis(title, scale, axis))


def y(field: str, title: Title, scale: Mapping | None = None, **axis: Any) -> alt.Y:
    """Return a vertical axis of numbers."""
    return alt.Y(f"{field}:Q", **_axis(title, scale, axis))


def _axis(title: Any, scale: Mapping | None, axis: dict) -> dict[str, Any]:
    return {"scale": dict(scale or {}), "axis": {"title": title, "grid": False, **axis}}


def showing(axis: Any, field: str) -> Any:
    """Return the same axis for another field."""
    other = axis.copy()
    other.shorthand = f"{field}:Q"
    return other


def degrees(channel: Callable, field: str, title: str = "Angle (degrees)") -> Any:
    """Return `x` or `y` as an axis of angles."""
    return channel(field, title, {"domain": [0, 180]}, values=[0, 45, 90, 135, 180])


def rows(field: str, names: Sequence[str], title: str | None = None) -> alt.Y:
    """Return a vertical axis of names, in their order."""
    axis = {"labelLimit": _LABEL_WIDTH, "grid": True, "gridColor": "#eeeeee"}
    return alt.Y(f"{field}:N", **_axis(title, {"domain": list(names)}, axis))


def wrapping(width: float, letter: float = _LETTER_WIDTH) -> dict[str, Any]:
    """Return the options that break an axis's or a header's labels into lines of some width."""
    return {"labelExpr": in_lines("datum.value", max(int(width / letter), 6)), "labelLimit": width}


def in_lines(text: str, letters: int) -> str:
    """Write the Vega expression that breaks some text into lines, at its spaces."""
    line = f"(.{{1,{letters}}})( |$)"
    return rf"split(trim(replace('' + {text}, regexp('{line}', 'g'), '$1\n')), '\n')"


def time(found: xr.Dataset | None = None, field: str | None = None, tiny: bool = False) -> alt.X:
    """Return a result's axis of time; tiny panels get fewer ticks and a shorter title.

    In real time, each tick also says what share of the trials is still running.
    """
    if found is None or not in_ms(found):
        name, gap = ("Time (%)", 50) if tiny else ("Time (% of the movement)", 20)
        values, labels = list(range(0, 101, gap)), "datum.label" + " + '%'" * (not tiny)
        return x(field or "percent", name, {"domain": [0, 100]}, values=values, labelExpr=labels)
    clock, scale = clock_of(found), {"domain": found["ms"].values[[0, -1]].tolist(), "nice": False}
    if tiny:
        return x(field or "ms", "Time (ms)", scale, tickCount=2, format="d")
    gaps = np.outer(10.0 ** np.arange(6), [1, 2, 2.5, 5]).ravel()
    gap = gaps[np.argmax(np.ptp(clock.values) / gaps <= 5.5)]
    ticks = np.arange(np.ceil(clock.values[0] / gap), np.floor(clock.values[-1] / gap) + 1) * gap
    running = [f"{share:.0%}" for share in np.interp(ticks, clock.values, found["running"].values)]
    title = [f"Time (ms {clock.origin})", "and share of trials running"]
    labels = f"[datum.label, {running}[indexof({ticks.tolist()}, datum.value)]]"
    return x(field or "ms", title, scale, values=ticks.tolist(), format="d", labelExpr=labels)


def tips(**titles: str) -> list[alt.Tooltip]:
    """Return a tooltip of some fields. Those of `NUMBERS` are rounded."""
    return [
        alt.Tooltip(f"{field}:Q", title=title, format=".3~r")
        if field in NUMBERS
        else alt.Tooltip(f"{field}:N", title=title)
        for field, title in titles.items()
    ]


def estimate_tips(**titles: str) -> list[alt.Tooltip]:
    """Return a tooltip of some fields, and of an estimate with its interval."""
    return tips(**titles, mean="Estimate", lower="Lower limit", upper="Upper limit")


def forest(row: alt.Chart, title: str, **named: str) -> list[alt.Chart]:
    """Return the layers of a dot at `mean` on a bar from `lower` to `upper`, for each row."""
    across = x("mean", title, {"padding": 12, "zero": False}, tickCount=6)
    row = row.transform_filter("isValid(datum.mean)").encode(tooltip=estimate_tips(**named))
    dot = row.mark_circle(size=70, color="black", opacity=1).encode(across)
    return [interval(row, across, strokeWidth=2), dot]


def interval(layer: alt.Chart, axis: alt.X | alt.Y, **mark: Any) -> alt.Chart:
    """Return the layer of a bar from `lower` to `upper` along an axis."""
    end = alt.X2 if isinstance(axis, alt.X) else alt.Y2
    return layer.mark_rule(**mark).encode(showing(axis, "lower"), end("upper:Q"))


def bars(layer: alt.Chart, across: alt.X, title: str, ticks: int, **mark: Any) -> alt.Chart:
    """Return the layer of a histogram, whose bars end at `last` and are as high as `share`."""
    up = y("share", title, format="%", tickCount=ticks)
    layer = layer.mark_rect(stroke="white", strokeWidth=0.5, **mark)
    return layer.encode(across, up, alt.X2("last:Q"), alt.Y2Datum(0))


def only(field: str) -> alt.Chart:
    """Start a layer of the rows that have this field."""
    return alt.Chart(transform=[{"filter": f"isValid(datum.{field})"}])


def ribbon(across: alt.X, up: alt.Y, colours: alt.Color | None = None) -> list[alt.Chart]:
    """Return the layers of a line at `mean` in a band from `lower` to `upper`."""
    band = only("mean").mark_area(opacity=0.2, clip=True, color=INK)
    band = band.encode(across, showing(up, "lower"), alt.Y2("upper:Q"))
    line = only("mean").mark_line(clip=True, color=INK).encode(across, up)
    if colours is None:
        return [band, line]
    return [part.encode(colours, tooltip=tips(level="Shows")) for part in (band, line)]


def over_time(
    course: xr.Dataset, title: Title, colours: alt.Color | None = None, observed: bool = False
) -> list[alt.Chart]:
    """Return the layers of a `ribbon` against a result's time, and perhaps the data's `dots`."""
    channels = time(course), y("mean", title, tickCount=6), colours
    return [*ribbon(*channels), dots(*channels)] if observed else ribbon(*channels)


def guide(**position: float) -> alt.Chart:
    """Return a dashed line at x= or y=."""
    places = ({"x": alt.XDatum, "y": alt.YDatum}[name](value) for name, value in position.items())
    return once().mark_rule(color=GREY, strokeDash=[4, 3]).encode(*places)


def once() -> alt.Chart:
    """Start a layer that is drawn once in each panel."""
    return alt.Chart({"values": [{}]})


def shading(found: xr.Dataset, tiny: bool = False) -> alt.Chart:
    """Return the layer that shades a finding, from `start` to `end` in time."""
    mark = only("start").mark_rect(color="#f0e442", stroke="#f0e442", opacity=0.22)
    return mark.encode(time(found, "start", tiny), alt.X2("end:Q"))


def bracket(found: xr.Dataset, spans: pd.DataFrame, tiny: bool = False) -> list[alt.Chart]:
    """Return the layers that mark a chosen window: two dotted lines, unlike any finding."""
    mark = alt.Chart(spans).mark_rule(color=GREY, strokeDash=[1, 3])
    return [mark.encode(time(found, edge, tiny)) for edge in ("start", "end")]


def dots(across: alt.X, up: alt.Y, colours: alt.Color | None = None) -> alt.Chart:
    """Return the layer of what was `observed`, as open circles."""
    mark = only("observed").mark_point(size=16, strokeWidth=1, opacity=0.85, clip=True, color=INK)
    mark = mark.encode(across, showing(up, "observed"), tooltip=tips(observed="Observed"))
    return mark if colours is None else mark.encode(colours)


def sides(across: alt.X, up: alt.Y, table: pd.DataFrame, **mark: Any) -> alt.Chart:
    """Return the layer that writes each `side` at its place."""
    words = alt.Chart(table).mark_text(fontWeight="bold", color=INK, **mark)
    return words.encode(across, up, alt.Text("side:N"))


def heading(title: str, notes: Iterable[str], width: float) -> alt.TitleParams:
    """Return a title with its notes wrapped to the chart's width."""
    letters = int(max(width, 330) / _LETTER_WIDTH)
    lines = textwrap.wrap(" ".join(filter(None, notes)), letters, break_on_hyphens=False)
    look: dict[str, Any] = {"subtitleColor": "#555555", "subtitleFontSize": 11, "offset": 10}
    return alt.TitleParams(title, subtitle=lines, anchor="start", **look)


def layered(layers: Sequence[Any], **options: Any) -> LayerChart:
    """Return layers as one chart. Its constructor would copy each of them three times."""
    chart = LayerChart(**options)
    chart.layer = list(layers)
    return chart


def stacked(parts: Sequence[Any], **options: Any) -> VConcatChart:
    """Return charts above each other, without the copies that the constructor would make."""
    chart = VConcatChart(**options)
    chart.vconcat = list(parts)
    return chart


def side_by_side(parts: Sequence[Any], width: int, height: int) -> VConcatChart:
    """Return single charts in a row, at a new size, each with its own colours and legend below."""
    letters = int((width + 40) / _LETTER_WIDTH)
    notes = [textwrap.wrap(" ".join(part.title.subtitle), letters) for part in parts]
    for part, lines in zip(parts, notes, strict=True):
        part.width, part.height = width, height
        part.title.subtitle = lines + [""] * (max(map(len, notes)) - len(lines))  # Titles line up.
    row = alt.HConcatChart(hconcat=parts, resolve={"scale": {"color": "independent"}})
    return stacked([row], config={"legend": {"orient": "bottom"}})


def finished(table: pd.DataFrame) -> dict[str, Any]:
    """Return the options of a whole chart. Its colours stay its own when it is joined to others."""
    show_in_notebook()
    return {"data": small(table), "resolve": {"scale": {"color": "independent"}}}


def single(
    table: pd.DataFrame, layers: Layers, title: str, *notes: str, size: Size = SIZE
) -> alt.LayerChart:
    """Finish a chart of one panel."""
    head = heading(title, notes, size[0] + 50)
    return layered([layered(layers)], title=head, width=size[0], height=size[1], **finished(table))


def panels(
    table: pd.DataFrame,
    layers: Layers,
    title: str,
    *notes: str,
    size: Size,
    columns: int,
    free: Sequence[str] = (),
    framed: bool = True,
) -> alt.VConcatChart:
    """Finish a chart with a panel for each value of `panel`, in order of appearance."""
    position, names = pd.factorize(table["panel"])
    columns = -(-len(names) // -(-len(names) // columns))  # as few as keep the number of rows
    header = {"title": None, "labelFontSize": 11, "labelPadding": 3, **wrapping(size[0] + 10)}
    view: dict[str, Any] = {} if framed else {"view": {"stroke": None}}
    facets = alt.FacetChart(
        spec=layered(layers, width=size[0], height=size[1], **view),
        facet=alt.Facet("panel:N", sort={"field": "panel_place", "op": "min"}, header=header),
        columns=columns,
        spacing=14,
        title=heading(title, notes, columns * (size[0] + 14) + 40),
        resolve={"scale": dict.fromkeys(free, "independent")},
    )
    return stacked([facets], **finished(table.assign(panel_place=position)))


def split(table: pd.DataFrame, layers: Layers, title: str, *notes: str, size: Size = SIZE) -> Chart:
    """Finish a chart of one panel or, if the table has a `panel`, of several smaller ones."""
    if "panel" not in table:
        return single(table, layers, title, *notes, size=size)
    small_size = (round(0.68 * size[0]), round(0.8 * size[1]))
    return panels(table, layers, title, *notes, size=small_size, columns=2)
