"""Charts of the data themselves, which need no model: paths, angles and classic measures.

Means, bands and shares are of all trials, and come from `study.descriptive`. Only the single
trials that are drawn behind them are thinned, to as many as a chart has rows for.
"""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import MtssmError, Remedy, StudyAttrs, check_count, unknown
from mtssm.fits import Fit
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BUDGET, long, spaced, thin, when, which
from mtssm.questions import observed
from mtssm.reading import kinds
from mtssm.study import clock_of, descriptive, layout, select, trials
from mtssm.study.measures import MEASURES, measure_once, measures, own_name
from mtssm.study.rules import numeric_values
from mtssm.study.trajectory_types import POINTS, TYPE, TYPES, prototypes, untyped_note

Factor = str | Sequence[str] | bool | None
_POINTS, _OUTLINE, _RADIUS = 41, 34, 105
_MOST_BANDS = 12
_TYPE_COLOURS = ("#999999", "#44aa99", "#ddaa33", "#cc6677", style.WINE)


def trajectories(
    data: xr.Dataset | Fit, factor: Factor = None, *, subject: Any = None, paths: int | None = None
) -> Chart:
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
    paths : int, optional
        The most single paths to draw behind the means; 0 gives the means alone, with their bands.
        By default as many as a chart has room for, which is about 100.

    See Also
    --------
    heatmap : Where the cursor goes, when there are too many paths to see.
    curves : The mean of an outcome against time.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(subjects=6))
    >>> chart = mtssm.plot.trajectories(data, "type")
    >>> mtssm.plot.caption(chart)
    'Trajectories. Thick lines: means of 288 trials, ...'
    >>> means_alone = mtssm.plot.trajectories(data, "type", paths=0)
    """
    if paths is not None:
        check_count("paths", paths, 0)
    found = _conditions(data, ["x", "y"], factor, subject)
    table, note = _paths(found, paths, x="x", y="y")
    scaled = found.attrs["scaled"]
    wide = _extent(table["x"], -1.25, 1.25) if scaled else _domain(found["x"])
    high = _extent(table["y"], -0.1, 1.2) if scaled else _domain(found["y"])
    across, up = _axes(scaled, wide, high, ticks=6)
    coarse = found.isel(step=spaced(found.sizes["step"], _OUTLINE))
    bands = long(descriptive.outline(coarse), x="x", y="y", corner="corner", **which(found))
    table = pd.concat([table, bands.dropna() if found.sizes["level"] <= _MOST_BANDS else bands[:0]])
    band = style.only("corner").encode(across, up, style.condition_colour(found, lines=True))
    band = band.mark_line(interpolate="linear-closed", filled=True, opacity=0.3, clip=True)
    marks = [*_lines(found, across, up), *_responses(found, across, up)]
    layers = [style.guide(x=0), band.encode(alt.Order("corner:Q")), *marks]
    return style.split(table, layers, _title("Trajectories", subject), note, size=(480, 280))


def _axes(scaled: bool, wide: dict, high: dict, ticks: int) -> tuple[alt.X, alt.Y]:
    unit = "" if scaled else f" ({MEASURES['MAD'].unit})"
    across = style.x("x", f"Horizontal position{unit}", wide, tickCount=ticks)
    return across, style.y("y", f"Vertical position{unit}", high, tickCount=4)


def _domain(positions: xr.DataArray) -> dict[str, Any]:
    """Return a range that holds the start and all but the stray parts of unscaled paths."""
    low, high = np.quantile(positions, [0.001, 0.999])
    low, high = min(float(low), 0), max(float(high), 0)
    margin = 0.05 * (high - low) or 1.0
    return {"domain": [low - margin, high + margin], "nice": False}


def _responses(paths: xr.Dataset, across: alt.X, up: alt.Y) -> list[alt.Chart]:
    if not paths.attrs["scaled"]:
        return []
    height = round(float(paths["y"][:, -1].median()), 2)
    ends = pd.DataFrame({"x": [-1, 1], "y": height, "side": paths.attrs["sides"]})
    squares = alt.Chart(ends).mark_point(shape="square", size=90, color=style.INK, opacity=1)
    return [squares.encode(across, up), style.sides(across, up, ends, dy=-18)]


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
    paths = _conditions(data, ["x", "y"], factor, None)
    names = paths["level"].values.tolist()
    if difference and len(names) < 2:
        raise MtssmError("A difference needs a factor with two levels. Choose such a factor.")
    bins = max(min(bins, int(np.sqrt(BUDGET * 2 / (len(names) - difference)))), 4)
    scaled = paths.attrs["scaled"]
    wide: dict = {"domain": [-1.3, 1.3], "nice": False} if scaled else _domain(paths["x"])
    high: dict = {"domain": [-0.1, 1.3], "nice": False} if scaled else _domain(paths["y"])
    (left, right), (bottom, top) = wide["domain"], high["domain"]
    top = bottom + bins // 2 * 2.6 / bins if scaled else top  # Scaled places are square.
    xs, ys = np.linspace(left, right, bins + 1), np.linspace(bottom, top, bins // 2 + 1)
    shares = descriptive.visits(paths, xs, ys)
    scale = alt.Scale(type="sqrt", scheme="blues", domain=[0, 1])
    legend: dict = {"title": "Share of trials", "format": ".0%"}
    if difference:
        shares, names = shares[1:] - shares[0], [f"{name} - {names[0]}" for name in names[1:]]
        most = float(np.abs(shares).max()) or 1.0
        scale = alt.Scale(scheme="purpleorange", domain=[-most, 0, most])
        legend = {"title": ["Difference in the", "share of trials"], "format": "+.0%"}
    places = {"x": ("i", xs[:-1]), "x2": ("i", xs[1:]), "y": ("j", ys[:-1]), "y2": ("j", ys[1:])}
    grid = xr.Dataset({"share": (("panel", "i", "j"), shares), **places}, {"panel": names})
    table = long(grid, **{name: name for name in ("share", "panel", *places)})
    empty = (table["share"] == 0).groupby(table["panel"]).transform("all")
    table = table[(table["share"] != 0) | (empty & ~table["panel"].duplicated())]
    across, up = _axes(scaled, wide, high, ticks=5)
    colour = alt.Color("share:Q", scale=scale, legend=legend)
    tips = alt.Tooltip("share:Q", title="Share of trials", format=".1%")
    cells = alt.Chart().encode(across, up, colour, alt.X2("x2:Q"), alt.Y2("y2:Q"), tooltip=tips)
    layers = [cells.mark_rect(strokeWidth=0.3), style.guide(x=0), *_responses(paths, across, up)]
    title = "Where the cursor goes" + f", by {paths.attrs['factor']}" * bool(paths.attrs["factor"])
    note = f"The share of trials that pass through each place, of {paths.sizes['row']:,} in all."
    sign = "Above 0: more in the first condition. This describes the data and tests nothing."
    size = (440, 237) if len(names) == 1 else (300, 162)
    return style.panels(table, layers, title, note, sign * difference, size=size, columns=2)


def angles(data: xr.Dataset | Fit, factor: Factor = None, *, subject: Any = None) -> Chart:
    """Draw the movement angles over time, with the mean of each condition.

    Parameters
    ----------
    data, factor, subject
        As for `trajectories`.
    """
    paths = _conditions(data, ["angle"], factor, subject)
    table, note = _paths(paths, None, angle="angle")
    table["angle"] = np.degrees(table["angle"])
    across, up = style.time(paths), style.degrees(style.y, "angle")
    clock, names = clock_of(paths), [f"{side}'s side" for side in paths.attrs["sides"]]
    late = clock.values[-1] - 0.01 * np.ptp(clock.values)
    sides = pd.DataFrame({clock.name: late, "angle": [173, 7], "side": names})
    words = style.sides(across, up, sides, align="right")
    layers = [style.guide(y=90), *_lines(paths, across, up), words]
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
    paths = _conditions(data, ["angle"], factor, subject)
    edges, shares = descriptive.angle_shares(paths, bins)
    bearings = np.pi / 2 - edges  # Vega measures clockwise from straight up.
    ends = {"first": ("bin", bearings[1:]), "last": ("bin", bearings[:-1])}
    paths = paths.assign(share=(("level", "bin"), shares)).assign(ends)
    columns = {"share": "share", "level": which(paths)["level"], "panel": "level"}
    table = long(paths, **columns, first="first", last="last")
    outer = np.ceil(shares.max() * 10) / 10
    scale = alt.Scale(type="sqrt", domain=[0, outer], range=[0, _RADIUS])
    radius = alt.Radius("share:Q", scale=scale, stack=None)
    arc = alt.Theta("first:Q", scale=None, stack=None), alt.Theta2("last:Q")
    rings = pd.DataFrame({"share": [outer / 4, outer], "first": -np.pi / 2, "last": np.pi / 2})
    centre: dict[str, Any] = {"x": _RADIUS + 10, "y": _RADIUS + 15}
    ring = alt.Chart(rings).encode(radius)
    wedges = alt.Chart().mark_arc(stroke="white", strokeWidth=0.5, **centre)
    colours = style.condition_colour(paths, legend=False)
    ring_label = ring.mark_text(theta=5.4, radiusOffset=12, color=style.GREY, **centre)
    circles = ring.mark_arc(filled=False, stroke=style.LIGHT, strokeWidth=0.7, **centre)
    wedges = wedges.encode(radius, *arc, colours, tooltip=style.tips(share="Share"))
    layers = [circles.encode(*arc), wedges, ring_label.encode(alt.Text("share:Q", format=".1~%"))]
    for side, way in zip(paths.attrs["sides"], (-1, 1), strict=True):
        x, y = centre["x"] + way * 70, centre["y"] + 11
        layers.append(style.once().mark_text(text=side, x=x, y=y))
    note = "A wedge's area is the share of the condition's samples that lie in its direction."
    title, size = _title("Movement angles", subject), (2 * _RADIUS + 20, _RADIUS + 35)
    return style.panels(table, layers, title, note, size=size, columns=3, framed=False)


def _conditions(source: Any, names: Sequence[str], factor: Factor, subject: Any) -> xr.Dataset:
    data, factors = observed.data_and_factors(source, factor)
    sides = ["Left", "Right"] if StudyAttrs(data).towards == "right" else ["Distractor", "Target"]
    paths = descriptive.by_condition(data, names, factors, subject)
    return paths.assign_attrs(sides=sides, scaled=trials.scaled(data))


def _paths(paths: xr.Dataset, most: int | None, **columns: str) -> tuple[pd.DataFrame, str]:
    """Tabulate the means of all trials, and the `most` single trials that there is room for."""
    count, steps, levels = paths.sizes["row"], paths.sizes["step"], paths.sizes["level"]
    coarse, thinned = thin(paths, "step", 4 * levels)
    averaged = {column: f"{name}_mean" for column, name in columns.items()}
    means = long(coarse, **averaged, **which(paths), **when(paths))
    banded = "x" in columns and levels <= _MOST_BANDS and paths["x_reach"].notnull().any()
    room = max(BUDGET - len(means) - 2 * _OUTLINE * levels * bool(banded), 0)
    most = count if most is None else min(most, count)
    kept = spaced(steps, max(_POINTS, room // max(most, 1)))
    # Evenly spaced within each condition, so that each has its share of the lines.
    order = np.argsort(paths["code"].values, kind="stable")
    chosen = np.sort(order[spaced(count, min(most, room // len(kept)))])
    some = paths.isel(row=chosen, step=kept).assign_coords(row=chosen)
    table = long(some, **columns, trial="row", code="code", **_trial_columns(paths), **when(paths))
    code = table.pop("code").to_numpy()
    for column, name in which(paths).items():
        table[column] = paths[name].values[code]
    table["number"] = table["number"].map(kinds.label)
    bands = ", in 95% bands over subjects" * bool(banded)
    shown = f"{len(chosen)} of them" if len(chosen) < count else "each of them"
    note = f"Thick lines: means of {count:,} trials{bands}. Thin lines: {shown}. {thinned}"
    if not most:
        return means.assign(average=1), f"Lines: means of {count:,} trials{bands}. {thinned}"
    return pd.concat([means.assign(average=1), table]), note


def _trial_columns(paths: xr.Dataset) -> dict[str, str]:
    """Return the columns that say whose trial a line is, as `long` takes them."""
    return {"subject": "who", "number": "which"} | ({"stimulus": "what"} if "what" in paths else {})


def _lines(paths: xr.Dataset, across: alt.X, up: alt.Y) -> list[alt.Chart]:
    order = alt.Order(f"{clock_of(paths).name}:Q")
    shared = across, up, style.condition_colour(paths, lines=True), order
    faint = style.only("trial").mark_line(strokeWidth=0.8, opacity=0.25, clip=True)
    names = {column: column.title() for column in _trial_columns(paths)} | {"number": "Trial"}
    mean = style.only("average").mark_line(strokeWidth=2.5, clip=True)
    tips = style.tips(**names, level="Condition")
    faint = faint.encode(*shared, alt.Detail("trial:N"), tooltip=tips)
    return [faint, mean.encode(*shared, tooltip=style.tips(level="Mean of"))]


def _extent(values: pd.Series, low: float, high: float) -> dict[str, Any]:
    """Widen a range to hold the paths, but by at most 1, so that a stray path cannot shrink all."""
    ends = np.clip(values.min(), low - 1, low), np.clip(values.max(), high, high + 1)
    return {"domain": np.round(ends, 2).tolist(), "nice": False}


def _title(title: str, subject: Any) -> str:
    return title if subject is None else f"{title}, subject {kinds.label(subject)}"


def measure(
    data: xr.Dataset | pd.DataFrame,
    name: str = "MAD",
    factor: str | bool | None = None,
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
    measured = data if isinstance(data, pd.DataFrame) else measures(data, keep=keep)
    if name not in (numeric := measured.select_dtypes("number").columns):
        raise unknown("measure", name, numeric)
    by, column = _grouping(measured, factor)
    values = measured[name].to_numpy(float, na_value=np.nan)
    usable = np.isfinite(values) & (trials.as_factor(column).notna().to_numpy())
    if not usable.any():
        cause = f"No trial has a value of {name!r} to draw.", layout.why_missing(measured, name)
        raise MtssmError(*cause, "Choose another measure.")
    order = column.cat.categories if column.dtype == "category" else ()
    study = xr.Dataset({by: ("row", column.to_numpy(object), {"levels": list(order)})})
    if coloured := isinstance(data, xr.Dataset) and by in data.variables:
        study = data
    groups = trials.as_factor(column[usable], study[by].attrs.get("levels", ())).cat
    edges, shares, means = descriptive.distribution(values[usable], groups.codes.to_numpy(), bins)
    coords = descriptive.level_coords(study, by, groups.categories)  # type: ignore[arg-type]
    ends = {"a": ("bin", edges[:-1]), "b": ("bin", edges[1:])}
    bars = xr.Dataset({"share": (("level", "bin"), shares), **ends}, coords, {"factor": by})
    centres = pd.DataFrame({"panel": groups.categories, "centre": means})
    table = long(bars, share="share", level="level", panel="level", first="a", last="b")
    across = style.x("first", name, {"zero": False, "nice": False})
    ordered = coloured or len(order)
    colours = style.condition_colour(bars, legend=False) if ordered else alt.value(style.GREY)
    tips = style.tips(first="From", last="To", share="Share")
    marks = style.only("share").encode(color=colours, tooltip=tips)
    rules = style.only("centre").mark_rule(strokeDash=[4, 3])
    rules = rules.encode(style.showing(across, "centre"))
    layers = [style.bars(marks, across, "Share of trials", 4), rules]
    notes = [f"{usable.sum():,} trials. Dashed lines: means."]
    if not usable.all():
        notes.append(f"{(~usable).sum()} trial(s) with a missing value are not drawn.")
    table, title = pd.concat([table, centres]), f"{name} by {by}" if by else name
    size, columns = (style.WIDTH, 100), 1 + (len(centres) - 1) // 6
    return style.panels(table, layers, title, *notes, size=size, columns=columns)


def _grouping(measured: pd.DataFrame, factor: Any) -> tuple[str | None, pd.Series]:
    """Return the name and the column of the factor that divides a table of measures."""
    types = [name for name in (TYPE, f"mtssm_{TYPE}") if layout.of_measure(measured, name)]
    usual = descriptive.usual_factor(measured.drop(columns=types, errors="ignore"))
    by = usual if factor is None else factor or None
    if by is not None and by not in list(measured):
        raise unknown("trial variable", by, measured.columns)
    return by, pd.Series("all", measured.index) if by is None else measured[by]


def trajectory_types(
    raw: xr.Dataset, factor: str | bool | None = None, *, keep: Any = None
) -> Chart:
    """Draw the paths of each trajectory type, and the types' shares in each condition.

    This shows whether a mean curve stands for bent paths or for a few changes of mind.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    factor : str or False, optional
        As for `trajectories`, with one factor.
    keep : optional
        The trials to draw, as in `mtssm.prepare`.

    See Also
    --------
    mtssm.measures : Each trial's `trajectory_type`, and `changed_mind` to fit.

    Examples
    --------
    >>> chart = mtssm.plot.trajectory_types(mtssm.datasets.demo(subjects=6), "type")
    """
    once = measure_once(raw, select(raw, keep))
    measured, points = once.table(), once.points[once.selection.active]
    types, (by, column) = measured[own_name(raw, TYPE)], _grouping(measured, factor)
    if types.isna().all():
        draw = Remedy("Draw the paths with plot.trajectories instead.", view="Trajectories")
        raise MtssmError(untyped_note(types), draw)
    groups = trials.as_factor(column, raw[by].attrs.get("levels", ()) if by in raw else ())
    counts = pd.crosstab(groups.rename("condition"), types.rename("level"))
    shares = counts.div(counts.sum(axis=1), axis=0).stack().reset_index(name="share")
    shares["place"] = shares["level"].map(TYPES.index).astype(int)
    across = style.x("share", "Share of trials", {"domain": [0, 1]}, format="%", tickCount=5)
    down = style.rows("condition", list(counts.index))
    colour = style.colour(TYPES, "Type", colours=_TYPE_COLOURS)
    tips = style.tips(condition="Condition", level="Type", share="Share")
    bars = alt.Chart().mark_bar().encode(across, down, colour, alt.Order("place:Q"), tooltip=tips)
    ungrouped = groups.isna().sum()
    note = f"{ungrouped:,} trial(s) with no {by} are not counted." * bool(ungrouped)
    title, size = "Shares of the types" + f", by {by}" * bool(by), (480, 26 * len(counts))
    chart = _paths_by_type(points, types)
    chart.vconcat.append(style.single(shares, [bars], title, note, size=size))
    return chart


def _paths_by_type(points: np.ndarray, types: pd.Series) -> alt.VConcatChart:
    """Draw each prototype over as many of its trials as there is room for."""
    tables, room = [], BUDGET // (POINTS * len(TYPES)) - 2
    for name, prototype in zip(TYPES, prototypes(), strict=True):
        own = points[types == name]
        lines = np.vstack([prototype, own[spaced(len(own), room)]])
        line, point = np.indices(lines.shape).reshape(2, -1)
        # Mirrored, so that the target is on the right as in the other charts.
        table = pd.DataFrame({"x": -lines.real.ravel(), "y": lines.imag.ravel() / 1.5})
        panel = f"{name} ({len(own):,})"
        tables.append(table.assign(line=line, point=point, level=name, panel=panel))
    across = style.x("x", "Distractor to target", {"domain": [-1.5, 1.5]}, values=[-1, 0, 1])
    up = style.y("y", "Vertical position", {"domain": [-0.1, 1.3], "nice": False}, values=[0, 1])
    path = alt.Chart().encode(across, up, alt.Order("point:Q"), alt.Detail("line:N"))
    faint = path.transform_filter("datum.line > 0")
    faint = faint.mark_line(strokeWidth=0.8, opacity=0.4, clip=True)
    dark = path.transform_filter("datum.line == 0").mark_line(color=style.INK)
    layers = [faint.encode(style.colour(TYPES, None, colours=_TYPE_COLOURS)), dark]
    note = f"{style.NOTES['types'].format(room=room)} {untyped_note(types)}"
    table = pd.concat(tables)
    return style.panels(table, layers, "Trajectory types", note, size=(112, 112), columns=5)


def histogram(
    raw: xr.Dataset, variable: str, keep: Any = None, *, among: Any = None, bins: int = 40
) -> Chart:
    """Draw the values of a variable, and which trials a rule would leave out.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    variable : str
        A numeric trial variable, or a column of `mtssm.measures`.
    keep : optional
        As in `mtssm.prepare`.
    among : optional
        The earlier rules. Only the trials that they keep are drawn, so that the count is the one
        that `mtssm.exclusions` gives for this rule.
    bins : int
        The number of bars.
    """
    values = numeric_values(raw, variable).values.ravel()
    selection = select(raw, among)
    judged, passed = selection.active, selection.active
    for _, meets in selection.passing(keep):
        passed &= meets
    usable = np.isfinite(values) & judged
    if not usable.any():
        raise MtssmError(f"No trial has a value of {variable!r} to draw. Choose another variable.")
    check_count("bins", bins, 2, 500)
    kept, edges = passed[usable], np.histogram_bin_edges(values[usable], bins)
    stay, go = (np.histogram(values[usable][part], edges)[0] for part in (kept, ~kept))
    bars = pd.DataFrame({"first": edges[:-1], "last": edges[1:]})
    upper = bars.assign(level="kept", base=go, top=stay + go, trials=stay)
    table = pd.concat([upper, bars.assign(level="left out", base=0, top=go, trials=go)])
    across = style.x("first", variable, {"zero": False, "nice": False}, tickCount=5)
    up = style.y("top", "Trials", {"type": "sqrt"}, tickCount=3)
    colour = style.colour(["kept", "left out"], "", colours=[style.LIGHT, style.PALETTE[1]])
    tips = style.tips(first="From", last="To", level="These are", trials="Trials")
    layer = alt.Chart().mark_rect(strokeWidth=0.5)
    layer = layer.encode(across, up, colour, alt.X2("last:Q"), alt.Y2("base:Q"), tooltip=tips)
    title = f"{(judged & ~passed).sum():,} of {judged.sum():,} trials left out"
    undrawn = (judged & ~passed & ~usable).sum()
    note = f"{undrawn:,} of those have no value, and are not drawn." * bool(undrawn)
    return style.single(table[table["trials"] > 0], [layer], title, note, size=(260, 90))
