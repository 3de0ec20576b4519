"""Charts of the data themselves: paths and angles."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, check_count
from mtssm.fits.state_draws import Fit
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.distributions import measure  # noqa: F401  (It was released from here.)
from mtssm.plot.tables import BUDGET, long, spaced, thin, when, which
from mtssm.questions import observed
from mtssm.study import descriptive, trials
from mtssm.study.clock import clock_of
from mtssm.study.measures import UNITS

Factor = str | Sequence[str] | bool | None
_POINTS, _OUTLINE, _RADIUS = 41, 34, 105
_MOST_BANDS = 12


def trajectories(data: xr.Dataset | Fit, factor: Factor = None, *, subject: Any = None) -> Chart:
    """Draw the cursor's paths, with the mean path of each condition in its band.

    Parameters
    ----------
    data : Dataset or DataTree
        Prepared data, or a fit.
    factor : str, list of two str, or False, optional
        The trial variable to colour by, and one for panels; False for none. By default it is a
        fit's first factor, a variable called condition or type, or the only text variable with up
        to 8 levels.
    subject : optional
        Draw only this subject's trials.
    """
    found = _conditions(data, ["x", "y"], factor, subject)
    table, note = _paths(found, x="x", y="y")
    scaled = found.attrs["scaled"]
    wide = _extent(table["x"], -1.25, 1.25) if scaled else _domain(found["x"])
    high = _extent(table["y"], -0.1, 1.2) if scaled else _domain(found["y"])
    across, up = _axes(scaled, wide, high, ticks=6)
    coarse = found.isel(step=spaced(found.sizes["step"], _OUTLINE))
    bands = long(
        descriptive.outline(coarse), x="x", y="y", corner="corner", **which(found)
    ).dropna()
    band = style.only("corner").mark_line(
        interpolate="linear-closed", filled=True, opacity=0.3, clip=True
    )
    layers = [
        style.guide(x=0),
        *_lines(found, across, up),
        *_responses(found, across, up),
    ]
    layers.insert(
        1, band.encode(across, up, style.condition_colour(found, lines=True), alt.Order("corner:Q"))
    )
    title = _title("Trajectories", subject)
    return style.split(
        pd.concat([table, bands[: len(bands) * (found.sizes["level"] <= _MOST_BANDS)]]),
        layers,
        title,
        note,
        size=(480, 280),
    )


def _axes(scaled: bool, wide: dict, high: dict, ticks: int) -> tuple[alt.X, alt.Y]:
    unit = "" if scaled else f" ({UNITS['MAD']})"
    return (
        style.x("x", f"Horizontal position{unit}", wide, tickCount=ticks),
        style.y("y", f"Vertical position{unit}", high, tickCount=4),
    )


def _domain(positions: xr.DataArray) -> dict[str, Any]:
    """Return a range that holds the start and all but the stray parts of unscaled paths."""
    low, high = np.quantile(positions, [0.001, 0.999])
    low, high = min(float(low), 0), max(float(high), 0)
    margin = 0.05 * (high - low) or 1.0
    return {"domain": [low - margin, high + margin], "nice": False}


def _responses(found: xr.Dataset, across: alt.X, up: alt.Y) -> list[alt.Chart]:
    if not found.attrs["scaled"]:
        return []
    height = round(float(found["y"][:, -1].median()), 2)
    ends = pd.DataFrame({"x": [-1, 1], "y": height, "side": found.attrs["sides"]})
    marks = alt.Chart(ends).encode(across, up)
    return [
        marks.mark_point(shape="square", size=90, color=style.INK, opacity=1),
        marks.mark_text(dy=-18, fontWeight="bold", color=style.INK).encode(text="side:N"),
    ]


def heatmap(
    data: xr.Dataset | Fit,
    factor: str | bool | None = None,
    *,
    difference: bool = False,
    bins: int = 36,
) -> Chart:
    """Draw where the cursor goes in each condition, or how the conditions differ in that.

    The colour is the share of a condition's trials that pass through a place, so resting at the
    start or at the response counts no more than passing by.

    Parameters
    ----------
    data, factor
        As for `trajectories`, with one factor.
    difference : bool
        Draw each other level less the first.
    bins : int
        The number of places from left to right. With many levels there are fewer.
    """
    check_count("bins", bins, 4, 100)
    if isinstance(factor, list | tuple):
        raise MtssmError(f"A heatmap takes one factor, such as {factor[0]!r}; got {factor!r}.")
    found = _conditions(data, ["x", "y"], factor, None)
    names = found["level"].values.tolist()
    if difference and len(names) < 2:
        raise MtssmError('A difference needs a factor with two levels: plot.heatmap(data, "...").')
    bins = max(min(bins, int(np.sqrt(BUDGET * 2 / (len(names) - difference)))), 4)
    scaled = found.attrs["scaled"]
    wide: dict = {"domain": [-1.3, 1.3], "nice": False} if scaled else _domain(found["x"])
    high: dict = {"domain": [-0.1, 1.3], "nice": False} if scaled else _domain(found["y"])
    (left, right), (bottom, top) = wide["domain"], high["domain"]
    top = bottom + bins // 2 * 2.6 / bins if scaled else top  # Scaled places are square.
    edges = np.linspace(left, right, bins + 1), np.linspace(bottom, top, bins // 2 + 1)
    shares = descriptive.visits(found, *edges)
    if difference:
        shares, names = shares[1:] - shares[0], [f"{name} - {names[0]}" for name in names[1:]]
    places = {
        "x": ("i", edges[0][:-1]),
        "x2": ("i", edges[0][1:]),
        "y": ("j", edges[1][:-1]),
        "y2": ("j", edges[1][1:]),
    }
    grid = xr.Dataset({"share": (("panel", "i", "j"), shares), **places}, {"panel": names})
    table = long(grid, **{name: name for name in ("share", "panel", *places)})
    empty = (table["share"] == 0).groupby(table["panel"]).transform("all")
    table = table[(table["share"] != 0) | (empty & ~table["panel"].duplicated())]
    most = float(np.abs(shares).max()) or 1.0
    scale = (
        alt.Scale(scheme="purpleorange", domain=[-most, 0, most])
        if difference
        else alt.Scale(type="sqrt", scheme="blues", domain=[0, 1])
    )
    legend = {
        "title": ["Difference in the", "share of trials"] if difference else "Share of trials",
        "format": "+.0%" if difference else ".0%",
    }
    across, up = _axes(scaled, wide, high, ticks=5)
    cells = alt.Chart().mark_rect(strokeWidth=0.3)
    colour = alt.Color("share:Q", scale=scale, legend=legend)
    tips = alt.Tooltip("share:Q", title="Share of trials", format=".1%")
    return style.panels(
        table,
        [
            cells.encode(across, up, colour, x2="x2:Q", y2="y2:Q", tooltip=tips),
            style.guide(x=0),
            *_responses(found, across, up),
        ],
        "Where the cursor goes" + f", by {found.attrs['factor']}" * bool(found.attrs["factor"]),
        f"The share of trials that pass through each place, of {found.sizes['row']:,} in all.",
        "Above 0: more in the first condition. This describes the data and tests nothing."
        * difference,
        size=(440, 237) if len(names) == 1 else (300, 162),
        columns=2,
    )


def angles(data: xr.Dataset | Fit, factor: Factor = None, *, subject: Any = None) -> Chart:
    """Draw the movement angles over time, with the mean of each condition.

    Parameters
    ----------
    data, factor, subject
        As for `trajectories`.
    """
    found = _conditions(data, ["angle"], factor, subject)
    table, note = _paths(found, angle="angle")
    table["angle"] = np.degrees(table["angle"])
    up = style.y("angle", "Angle (degrees)", {"domain": [0, 180]}, values=[0, 45, 90, 135, 180])
    clock, names = clock_of(found), [f"{side}'s side" for side in found.attrs["sides"]]
    late = clock.values[-1] - 0.01 * np.ptp(clock.values)
    sides = pd.DataFrame({clock.name: late, "angle": [173, 7], "side": names})
    words = alt.Chart(sides).mark_text(align="right", fontWeight="bold", color=style.INK)
    layers = [
        style.guide(y=90),
        *_lines(found, style.time(found), up),
        words.encode(style.time(found), up, text="side:N"),
    ]
    return style.split(table, layers, _title("Angles over time", subject), note)


def rose(
    data: xr.Dataset | Fit, factor: Factor = None, *, subject: Any = None, bins: int = 18
) -> Chart:
    """Draw a rose diagram of the angles in each condition.

    Parameters
    ----------
    data, factor, subject
        As for `trajectories`.
    bins : int
        The number of wedges in the half circle.
    """
    found = _conditions(data, ["angle"], factor, subject)
    edges, shares = descriptive.angle_shares(found, bins)
    turns = np.pi / 2 - edges  # Vega measures clockwise from straight up.
    found = found.assign(
        share=(("level", "bin"), shares), a=("bin", turns[1:]), b=("bin", turns[:-1])
    )
    table = long(
        found, share="share", level=which(found)["level"], panel="level", first="a", last="b"
    )
    outer = np.ceil(shares.max() * 10) / 10
    scale = alt.Scale(type="sqrt", domain=[0, outer], range=[0, _RADIUS])
    radius = alt.Radius("share:Q", scale=scale, stack=None)
    turn = alt.Theta("first:Q", scale=None, stack=None), alt.Theta2("last:Q")
    rings = pd.DataFrame({"share": [outer / 4, outer], "first": -np.pi / 2, "last": np.pi / 2})
    centre: dict[str, Any] = {"x": _RADIUS + 10, "y": _RADIUS + 15}
    ring = alt.Chart(rings).encode(radius)
    wedges = alt.Chart().mark_arc(stroke="white", strokeWidth=0.5, **centre)
    layers = [
        ring.mark_arc(filled=False, stroke=style.LIGHT, strokeWidth=0.7, **centre).encode(*turn),
        wedges.encode(
            radius,
            *turn,
            style.condition_colour(found, legend=False),
            tooltip=style.tips(share="Share"),
        ),
        ring.mark_text(theta=5.4, radiusOffset=12, color=style.GREY, **centre).encode(
            alt.Text("share:Q", format=".1~%")
        ),
        *(
            style.once().mark_text(text=side, x=centre["x"] + way * 70, y=centre["y"] + 11)
            for side, way in zip(found.attrs["sides"], (-1, 1), strict=True)
        ),
    ]
    note = "A wedge's area is the share of the condition's samples that lie in its direction."
    title, size = _title("Movement angles", subject), (2 * _RADIUS + 20, _RADIUS + 35)
    return style.panels(table, layers, title, note, size=size, columns=3, framed=False)


def _conditions(source: Any, names: Sequence[str], factor: Factor, subject: Any) -> xr.Dataset:
    data, factors = observed.data_and_factors(source, factor)
    sides = ["Left", "Right"] if data.attrs.get("towards") == "right" else ["Distractor", "Target"]
    paths = descriptive.by_condition(data, names, factors, subject)
    return paths.assign_attrs(sides=sides, scaled=trials.scaled(data))


def _paths(found: xr.Dataset, **columns: str) -> tuple[pd.DataFrame, str]:
    """Tabulate the means of all trials, and as many single trials as there is room for."""
    count, steps, levels = found.sizes["row"], found.sizes["step"], found.sizes["level"]
    coarse, thinned = thin(found, "step", 4 * levels)
    means = long(
        coarse, **{c: f"{n}_mean" for c, n in columns.items()}, **which(found), **when(found)
    )
    banded = "x" in columns and levels <= _MOST_BANDS and found["x_reach"].notnull().any()
    room = max(BUDGET - len(means) - 2 * _OUTLINE * levels * bool(banded), 0)
    kept = spaced(steps, max(_POINTS, room // count))
    # Evenly spaced within each condition, so that each has its share of the lines.
    order = np.argsort(found["code"].values, kind="stable")
    chosen = np.sort(order[spaced(count, room // len(kept))])
    some = found.isel(row=chosen, step=kept).assign_coords(row=chosen)
    names = {"subject": "who", "number": "which"} | (
        {"stimulus": "what"} if "what" in found else {}
    )
    table = long(some, **columns, trial="row", code="code", **names, **when(found))
    code = table.pop("code").to_numpy()
    table = table.assign(
        **{column: found[name].values[code] for column, name in which(found).items()}
    )
    table["number"] = table["number"].map(trials.label)
    bands = ", in 95% bands over subjects" * bool(banded)
    shown = f"{len(chosen)} of them" if len(chosen) < count else "each of them"
    note = f"Thick lines: means of {count:,} trials{bands}. Thin lines: {shown}. {thinned}"
    return pd.concat([means.assign(average=1), table]), note


def _lines(found: xr.Dataset, across: alt.X, up: alt.Y) -> list[alt.Chart]:
    order = alt.Order(f"{clock_of(found).name}:Q")
    shared = across, up, style.condition_colour(found, lines=True), order
    faint = style.only("trial").mark_line(strokeWidth=0.8, opacity=0.25, clip=True)
    names = {"subject": "Subject", "number": "Trial"} | (
        {"stimulus": "Stimulus"} if "what" in found else {}
    )
    mean = style.only("average").mark_line(strokeWidth=2.5, clip=True)
    return [
        faint.encode(*shared, detail="trial:N", tooltip=style.tips(**names, level="Condition")),
        mean.encode(*shared, tooltip=style.tips(level="Mean of")),
    ]


def _extent(values: pd.Series, low: float, high: float) -> dict[str, Any]:
    """Widen a range to hold the paths, but by at most 1, so that a stray path cannot shrink all."""
    ends = np.clip(values.min(), low - 1, low), np.clip(values.max(), high, high + 1)
    return {"domain": np.round(ends, 2).tolist(), "nice": False}


def _title(title: str, subject: Any) -> str:
    return title if subject is None else f"{title}, subject {trials.label(subject)}"
