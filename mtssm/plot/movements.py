"""Charts of the data themselves: paths, angles and classic measures."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, unknown
from mtssm.fits.layout import observed
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BUDGET, Fit, fit_of, long, spaced, thin
from mtssm.questions.effects import factors
from mtssm.study import descriptive, trials
from mtssm.study import measures as classic

Factor = str | bool | None
_POINTS, _RADIUS = 41, 125


def trajectories(data: xr.Dataset | Fit, factor: Factor = None, *, subject: Any = None) -> Chart:
    """Draw the cursor's paths, with the mean path of each condition.

    Parameters
    ----------
    data : Dataset or DataTree
        Prepared data, or a fit.
    factor : str or False, optional
        The trial variable to colour by, or False for none. By default it is a fit's first factor,
        a variable called condition or type, or the only text variable with up to 8 levels.
    subject : optional
        Draw only this subject's trials.
    """
    found = _conditions(data, ["x", "y"], factor, subject)
    table, note = _paths(found, x="x", y="y")
    across = style.x("x", "Horizontal position", _extent(table["x"], -1.25, 1.25), tickCount=6)
    up = style.y("y", "Vertical position", _extent(table["y"], -0.1, 1.2), tickCount=4)
    height = round(float(found["y_mean"][:, -1].mean()), 2)
    ends = pd.DataFrame({"x": [-1, 1], "y": height, "side": ["Distractor", "Target"]})
    marks = alt.Chart(ends).encode(across, up)
    layers = [
        style.guide(x=0),
        *_lines(found, across, up),
        marks.mark_point(shape="square", size=90, color=style.INK, opacity=1),
        marks.mark_text(dy=-18, fontWeight="bold", color=style.INK).encode(text="side:N"),
    ]
    return style.single(table, layers, _title("Trajectories", subject), note, size=(480, 280))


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
    sides = pd.DataFrame(
        {"percent": 99, "angle": [173, 7], "side": ["Distractor's side", "Target's side"]}
    )
    names = alt.Chart(sides).mark_text(align="right", fontWeight="bold", color=style.INK)
    layers = [
        style.guide(y=90),
        *_lines(found, style.time(), up),
        names.encode(style.time(), up, text="side:N"),
    ]
    return style.single(table, layers, _title("Angles over time", subject), note)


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
    table = long(found, share="share", level="level", panel="level", first="a", last="b")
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
        wedges.encode(radius, *turn, style.condition_colour(found, legend=False)),
        ring.mark_text(theta=5.4, radiusOffset=12, color=style.GREY, **centre).encode(
            alt.Text("share:Q", format=".1~%")
        ),
        *(
            style.once().mark_text(text=side, x=centre["x"] + way * 85, y=centre["y"] + 11)
            for side, way in (("Distractor", -1), ("Target", 1))
        ),
    ]
    note = "A wedge's area is the share of the condition's samples that lie in its direction."
    title, size = _title("Movement angles", subject), (2 * _RADIUS + 20, _RADIUS + 35)
    return style.panels(table, layers, title, note, size=size, columns=3, framed=False)


def measure(
    data: xr.Dataset | pd.DataFrame,
    name: str = "MAD",
    factor: Factor = None,
    *,
    keep: Any = None,
    bins: int = 40,
) -> Chart:
    """Draw the distribution of a classic measure in each condition, with its mean.

    Parameters
    ----------
    data : Dataset or DataFrame
        Raw data, or the table from `mtssm.measures`. A table is drawn in grey unless its factor is
        categorical, since only then does it know the order that gives each level its colour.
    name : str
        A numeric column of `mtssm.measures`.
    factor : str or False, optional
        As for `trajectories`.
    keep : optional
        With raw data, the trials to measure, as in `mtssm.prepare`.
    bins : int
        The number of bars.
    """
    if isinstance(data, pd.DataFrame) and keep is not None:
        raise MtssmError("keep applies to raw data. Select the table's rows before plotting it.")
    found = data if isinstance(data, pd.DataFrame) else classic.measures(data, keep=keep)
    if name not in (numeric := found.select_dtypes("number").columns):
        raise unknown("measure", name, numeric)
    by = descriptive.usual_factor(found) if factor is None else factor or None
    if by is not None and by not in found:
        raise unknown("trial variable", by, found.columns)
    column = pd.Series("all", found.index) if by is None else found[by]
    values = found[name].to_numpy(float, na_value=np.nan)
    usable = np.isfinite(values) & (trials.as_factor(column).notna().to_numpy())
    if not usable.any():
        raise MtssmError(f"No trial has a value of {name!r} to draw. Choose another measure.")
    order = column.cat.categories if column.dtype == "category" else ()
    study = xr.Dataset({by: ("row", column.to_numpy(object), {"levels": list(order)})})
    if coloured := isinstance(data, xr.Dataset) and by in data.variables:
        study = data  # type: ignore[assignment]
    groups = trials.as_factor(column[usable], study[by].attrs.get("levels", ())).cat
    edges, shares, means = descriptive.distribution(values[usable], groups.codes.to_numpy(), bins)
    bars = xr.Dataset(
        {"share": (("level", "bin"), shares), "a": ("bin", edges[:-1]), "b": ("bin", edges[1:])},
        descriptive.level_coords(study, by, groups.categories),  # type: ignore[arg-type]
        {"factor": by},
    )
    centres = pd.DataFrame({"panel": groups.categories, "centre": means})
    table = long(bars, share="share", level="level", panel="level", first="a", last="b")
    scale = {"zero": False, "nice": False}
    layers = [
        style.only("share")
        .mark_rect(stroke="white", strokeWidth=0.5)
        .encode(
            style.x("first", name, scale),
            style.y("share", "Share of trials", format="%", tickCount=4),
            color=(
                style.condition_colour(bars, legend=False)
                if coloured or len(order)
                else alt.value(style.GREY)
            ),
            x2="last:Q",
            y2=alt.datum(0),
        ),
        style.only("centre").mark_rule(strokeDash=[4, 3]).encode(style.x("centre", name, scale)),
    ]
    notes = [f"{usable.sum():,} trials. Dashed lines: means."]
    if not usable.all():
        notes.append(f"{(~usable).sum()} trial(s) with a missing value are not drawn.")
    title = f"{name} by {by}" if by else name
    size, columns = (style.WIDTH, 100), 1 + (len(centres) - 1) // 6
    return style.panels(
        pd.concat([table, centres]), layers, title, *notes, size=size, columns=columns
    )


def _conditions(source: Any, names: Sequence[str], factor: Factor, subject: Any) -> xr.Dataset:
    data = fit_of(source)
    if isinstance(data, xr.DataTree):
        first = next(iter(factors(data)), None)
        data, factor = observed(data), first if factor is None else factor
    if factor is None:
        cells = trials.present(data)
        factor = descriptive.usual_factor(trials.table(data, trials.variables(data), cells))
    return descriptive.by_condition(data, names, factor or None, subject)  # type: ignore[arg-type]


def _paths(found: xr.Dataset, **columns: str) -> tuple[pd.DataFrame, str]:
    """Tabulate the means of all trials, and as many single trials as there is room for."""
    count, steps, shared = found.sizes["row"], found.sizes["step"], {"percent": "percent"}
    coarse, thinned = thin(found, "step", 2 * found.sizes["level"])
    means = long(coarse, **{c: f"{n}_mean" for c, n in columns.items()}, average="level", **shared)
    means = means.assign(level=means["average"], average=1)
    kept = spaced(steps, max(_POINTS, (BUDGET - len(means)) // count))
    # Evenly spaced within each condition, so that each has its share of the lines.
    order = np.argsort(found["code"].values, kind="stable")
    chosen = np.sort(order[spaced(count, max(BUDGET - len(means), 0) // len(kept))])
    some = found.isel(row=chosen, step=kept)
    table = long(some, **columns, trial="row", level="code", **shared)
    table["level"] = found["level"].values[table["level"]]
    note = f"Thick lines: means of {count:,} trials. Thin lines: single trials"
    if len(chosen) < count or len(kept) < steps:
        fewer = f"{len(chosen)} trials and " if len(chosen) < count else ""
        note += f", thinned to {fewer}{len(kept)} of {steps} steps"
    return pd.concat([table, means]), f"{note}. {thinned and 'Means: ' + thinned.lower()}"


def _lines(found: xr.Dataset, across: alt.X, up: alt.Y) -> list[alt.Chart]:
    shared = across, up, style.condition_colour(found, lines=True), alt.Order("percent:Q")
    faint = style.only("trial").mark_line(strokeWidth=0.7, opacity=0.3, clip=True)
    return [
        faint.encode(*shared, detail="trial:N"),
        style.only("average").mark_line(strokeWidth=3.5, clip=True).encode(*shared),
    ]


def _extent(values: pd.Series, low: float, high: float) -> dict[str, Any]:
    """Widen a range to hold the paths, but by at most 1, so that a stray path cannot shrink all."""
    ends = np.clip(values.min(), low - 1, low), np.clip(values.max(), high, high + 1)
    return {"domain": np.round(ends, 2).tolist(), "nice": False}


def _title(title: str, subject: Any) -> str:
    return title if subject is None else f"{title}, subject {trials.label(subject)}"
