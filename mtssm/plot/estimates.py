"""Charts of a fit's estimates: means, slopes, coefficients, contrasts and individual effects.

Each draws a table of `questions.effects`, as a dot on its 95% interval or a line in its band.
Where the data can be put on the same scale they stand beside it, so that a misfit shows.
"""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import MtssmError, Remedy, lowered, series, unknown
from mtssm.design import Setting
from mtssm.design.contrasts import Names, Reference, Weights, cells, variables
from mtssm.fits import Fit, Fitted, StateDraws, term_draws
from mtssm.fits import draws as summaries
from mtssm.plot import describing, style, subjects
from mtssm.plot.display import Chart, drawable
from mtssm.plot.tables import BAND, BUDGET, fit_of, result, spaced
from mtssm.questions import effects, observed
from mtssm.questions.tables import blind_note
from mtssm.reading.kinds import label
from mtssm.study import level_coords

Terms = str | Sequence[str] | None
_MOST_NAMED, _LONG_NAME = 40, 60
_DRAWN_SHARE = 0.97  # A rate from a moment at risk can be so high that it would squash the rest.
_USE_TRENDS = Remedy("use mtssm.plot.trends.", view="Slopes of a covariate")
_FIRST_RELEASE_AXIS = "Log-odds of the distractor's side"  # Its contrasts did not name one.


def means(fit: Fit, factors: Names = None) -> Chart:
    """Draw the cell means with their intervals, and each subject's own mean.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factors : str or list of str, optional
        Up to three factors of the formula, by default its first ones. The first gets the colours,
        the second the groups along the axis, and the third the panels.

    See Also
    --------
    mtssm.means : The same means as a table.
    contrasts : Their differences, whose intervals are the ones to judge an effect by.

    Examples
    --------
    >>> table = mtssm.measures(mtssm.datasets.demo())
    >>> fit = mtssm.fit(table, "MAD ~ type * group", progress=False)
    >>> print(mtssm.plot.caption(mtssm.plot.means(fit)))
    Means by type and group. Large dots: the model, ...
    """
    draws = StateDraws.of(fit)
    opened = draws.posterior
    design = opened.spec.design
    factors = list(design.factors)[:3] if factors is None else factors
    names = variables(design, "factors", factors)
    if not 1 <= len(names) <= 3:
        cause = f"plot.means takes one to three factors of the formula; got {names}."
        raise MtssmError(cause, "For a covariate,", _USE_TRENDS)
    found, title = effects.means(draws, names), f"Means by {series(names)}"
    grouped, axis_factor = len(names) > 1, names[:2][-1]
    levels, along = design.levels(names[0]), design.levels(axis_factor)
    codes = np.indices([len(design.levels(name)) for name in names]).reshape(len(names), -1)
    gap = 0.8 / len(levels) if grouped else 0.7
    position = codes[1] + gap * (codes[0] - (len(levels) - 1) / 2) if grouped else codes[0] * 1.0
    marks = _cells(opened, names, panel=2).assign(position=position)
    if grouped:
        marks["group"] = np.array(along, object)[codes[1]]

    def rows(fit: Fitted, estimates: pd.DataFrame, budget: int) -> pd.DataFrame:
        points = observed.subject_points(fit, names)
        points = points.iloc[spaced(len(points), budget - len(marks))].join(marks, on="cell")
        jitter = np.random.default_rng(0).uniform(0.12, 0.42, len(points))
        points["position"] = points["position"] + gap * jitter - 0.1 * gap
        points["subject"] = points["subject"].map(label)
        band = {name: estimates[name].values for name in BAND}
        means = marks.assign(position=position - 0.1 * gap, **band)
        return pd.concat([means, points.drop(columns="cell")])

    estimates = effects.on_one_scale(found)
    table = _by_part(opened, lambda fit, name, n: rows(fit, estimates.loc[name or slice(None)], n))
    width = int(np.clip(70 * len(along) * (1 + 0.4 * len(levels) * grouped), 260, 640))
    letters = max(width // len(along) // 9, 8)  # They must fit a journal's column too.
    lines = max(len(textwrap.wrap(name, letters, break_long_words=False)) for name in along)
    scale, places = {"domain": [-0.6, len(along) - 0.4], "nice": False}, list(range(len(along)))
    axis: dict = {"values": places, "labels": False, "titlePadding": 10 + 12 * max(lines, 1)}
    if "panel" in table:  # Panels get their axis beneath the names.
        axis |= {"domain": False, "ticks": False, "titlePadding": 4}
    across = style.x("position", axis_factor, scale, **axis)
    up = style.y("mean", _axis(opened), {"zero": False}, tickCount=6)
    colours = _colours(opened, names, legend=grouped)
    dots = _observed(across, up, colours, size=18, opacity=0.4)
    dots = dots.encode(tooltip=style.tips(subject="Subject", value="Mean"))
    tips = style.estimate_tips(level="Condition")
    mean = style.only("mean").encode(across, colours, tooltip=tips)
    ticks = alt.Chart(pd.DataFrame({"position": places, "name": drawable(along)}))
    ticks = ticks.mark_text(y="height", dy=14, fontSize=10, limit=width / len(along))
    ticks = ticks.transform_calculate(name=style.in_lines("datum.name", letters))
    point = mean.mark_point(size=80, filled=True, opacity=1).encode(up)
    bar = style.interval(mean, up, strokeWidth=2.5)
    layers = [dots, bar, point, ticks.encode(across, alt.Text("name:N"))]
    key = f"Large dots: the model, with {opened.intervals}. Small dots: the subjects' own data."
    notes = [found.attrs.get("rows"), *found.attrs["notes"] * (estimates is found)]
    notes *= not opened.parts  # Their panels name the units.
    notes += [f"Averaged {found.attrs['window']}."] * bool(found.attrs["window"])
    return _finished(opened, table, layers, title, key, *notes, size=(width, style.HEIGHT))


def trends(fit: Fit, covariate: str | None = None, *, by: Names = None) -> Chart:
    """Draw the outcome against a covariate: the model's line with its band, and the data.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    covariate : str, optional
        A numeric variable of the formula, by default its first.
    by : str or list of two str, optional
        Factors of the formula, for the colours and the panels; by default its first.
    """
    opened = Fitted.of(fit)
    names = variables(opened.spec.design, "by", opened.choose(None) if by is None else by)
    if len(names) > 2:
        raise MtssmError(f"At most two factors can be drawn; got {names}.")
    each: Any = opened.parts or {"": fit}
    found = {part: observed.along_covariate(each[part], covariate, names) for part in each}
    name, *_, what = next(iter(found.values()))

    def rows(_: Fitted, part: str, budget: int) -> pd.DataFrame:
        lines, points = found[part][1:3]
        points = points.iloc[spaced(len(points), budget - len(lines))]
        table = pd.concat([lines[["cell", "covariate", *BAND]], points])
        return table.join(_cells(opened, names, panel=1), on="cell").drop(columns="cell")

    table = _by_part(opened, rows)
    across = style.x("covariate", name, {"zero": False}, tickCount=6)
    up = style.y("mean", _axis(opened), {"zero": False}, tickCount=6)
    colours = _colours(opened, names)
    dots = _observed(across, up, colours, size=24, opacity=0.55)
    tips = style.tips(level="Condition", covariate="At", value="Mean")
    layers = [*style.ribbon(across, up, colours), dots.encode(tooltip=tips)]
    title = f"{_axis(opened).split(' (')[0]} by {name}"
    key = f"Lines: the model, with {opened.intervals}. Dots: the data's means for {what}."
    return _finished(opened, table, layers, title, key, blind_note(opened, [name]))


def _by_part(opened: Fitted, rows: Callable[[Fitted, str, int], pd.DataFrame]) -> pd.DataFrame:
    """Get the rows of a fit or, in panels, those of each of its parts by name, within a budget."""
    tables = []
    for name, part in opened.parts.items():
        table, axis = rows(part, name, BUDGET // len(opened.parts)), part.mean_scale.axis
        highest = max(table["value"].quantile(_DRAWN_SHARE), 2 * table["upper"].max())
        table = table[~(table["value"] > highest)]
        tables.append(
            table.assign(panel=f"{axis}, " + table["panel"] if "panel" in table else axis)
        )
    return pd.concat(tables or [rows(opened, "", BUDGET)])


def _finished(
    opened: Fitted, table: pd.DataFrame, *parts: Any, size: style.Size = style.SIZE
) -> Chart:
    """Finish a chart of `_by_part`. Each part has a scale of its own."""
    if not opened.parts:
        return style.split(table, *parts, size=size)
    small = min(round(0.6 * size[0]), 260), 190
    cut = f"In each panel, up to {1 - _DRAWN_SHARE:.0%} of the data's dots lie above the top."
    return style.panels(table, *parts, cut, size=small, columns=3, free=("y",))


def _axis(opened: Fitted) -> str:
    return "Probability or rate" if opened.parts else opened.mean_scale.axis


def _observed(across: alt.X, up: alt.Y, colours: alt.Color, **mark: Any) -> alt.Chart:
    """Return the layer of the data's own means, which are in the field `value`."""
    dots = style.only("value").mark_circle(**mark)
    return dots.encode(across, style.showing(up, "value"), colours)


def _cells(opened: Fitted, names: list[str], panel: int) -> pd.DataFrame:
    """Return the `level` of each cell of `mtssm.means`, and any `panel` from ``names[panel]``."""
    settings = cells(opened.spec.design, names).settings
    table = pd.DataFrame({"level": [one[names[0]] if names else "all" for one in settings]})
    if len(names) > panel:
        table["panel"] = [f"{names[panel]} = {one[names[panel]]}" for one in settings]
    return table


def _colours(opened: Fitted, names: list[str], legend: bool = True) -> alt.Color:
    if not names:
        return style.colour(["all"], None)
    places = _places(opened, names[0])
    return style.colour(list(places), names[0] if legend else None, places.values())


def _places(opened: Fitted, factor: str) -> dict[str, int]:
    """Return each level of a factor with its place in the whole study, which sets its colour."""
    levels, data = opened.spec.design.levels(factor), opened.spec.data
    _, places = level_coords(data, factor, levels)["place"]
    return dict(zip(levels, places, strict=True))


def individual_effects(
    fit: Fit | pd.DataFrame,
    variable: Names = None,
    *,
    of: str | None = None,
    reference: Reference = None,
) -> Chart:
    """Draw each subject's or stimulus's own effect in order, shrunk and as observed.

    Parameters
    ----------
    fit : DataTree or DataFrame
        A fit of the path model, or the table from `mtssm.individual_effects`.
    variable, of, reference
        As for `mtssm.individual_effects`.
    """
    needs, options = {*BAND, "unshrunk", "reliability"}, {"of": of, "reference": reference}
    estimates = result(fit, effects.individual_effects, needs, variable=variable, **options)
    kind, attrs = estimates.index.name, estimates.attrs
    shares, limits = attrs["reliability"], attrs["reliability_interval"]
    known = attrs.get("determined", dict.fromkeys(shares, True))
    texts = (effects.reliability_text(*(shares[n], *limits[n], known[n])) for n in shares)
    reliability = dict(zip(shares, texts, strict=True))
    panels = {name: f"{name}: reliability {text}" for name, text in reliability.items()}
    table = pd.DataFrame({n: estimates[n].values for n in ("contrast", *BAND, "unshrunk")})
    table["unit"] = estimates.index.map(label)
    table["rank"] = table.groupby("contrast")["mean"].rank(method="first")
    count, variable = int(table["rank"].max()), attrs["variable"]
    table = table[table["rank"].isin(spaced(count, BUDGET // len(panels)) + 1)]
    table["panel"] = table.pop("contrast").map(panels)

    order = f"{kind.capitalize()}, in order of size"
    scale = {"domain": [0, count + 1], "nice": False}
    across = style.x("rank", order, scale, labels=False, ticks=False, domain=False)
    axis = ["Difference in", lowered(attrs["axis"])] if variable else attrs["axis"]
    up = style.y("mean", axis, {"zero": bool(variable)}, tickCount=6)
    tips = style.estimate_tips(unit=kind.capitalize(), unshrunk="Own data")
    each = alt.Chart().encode(across, tooltip=tips)
    bar = style.interval(each, up, color=style.GREY, strokeWidth=1.2)
    circle = each.mark_point(size=18, strokeWidth=1, color=style.WINE)
    dot = each.mark_circle(size=26, color="black", opacity=1).encode(up)
    layers = [style.guide(y=0)] * bool(variable)
    layers += [bar, circle.encode(style.showing(up, "unshrunk")), dot]
    if len(panels) == 1 and count <= _MOST_NAMED:
        upright: dict[str, Any] = {"angle": 270, "align": "right", "baseline": "middle", "dx": -4}
        names = alt.Chart().mark_text(fontSize=9, limit=60, y="height", **upright)
        layers.append(names.encode(across, alt.Text("unit:N")))
    title = f"Each {kind}'s own {f'effect of {variable}' if variable else 'level'}"
    notes = style.NOTES["individuals"].format(kind=kind)
    size = (style.WIDTH + 60, style.HEIGHT) if len(panels) == 1 else (260, 180)
    chart = style.panels(table, layers, title, notes, size=size, columns=3)
    return subjects.clickable(chart, fit, "unit", variable) if kind == "subject" else chart


def posterior(fit: Fit, terms: Terms = None) -> Chart:
    """Draw each coefficient's posterior density, with its mean and 95% interval.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    terms : str or list of str, optional
        Rows of `mtssm.summary`; by default all.
    """
    opened = Fitted.of(fit)
    draws, summary = chosen_draws(opened.fit, "posterior", terms), effects.summary(opened)
    names = draws["term"].values.tolist()
    known = {
        f"{factor}[{prefix}{level}]": style.shade(place)
        for factor in opened.spec.design.factors
        for level, place in _places(opened, factor).items()
        for prefix in ("", "T.")
    }
    colours = style.colour(names, None, colours=[known.get(name, style.GREY) for name in names])
    parts = []
    for name, values in zip(names, draws.values.T, strict=True):
        grid, height = summaries.density(values.ravel(), min(80, BUDGET // len(names) - 1))
        parts.append(pd.DataFrame({"panel": name, "level": name, "value": grid, "density": height}))
    marks = summary.loc[summary.index.isin(names), BAND].rename_axis("panel").reset_index()
    unit, alike = opened.scale.unit or opened.scale.axis, _comparable(opened, names)
    across = style.x("mean", "Value", {"zero": False, "nice": False}, tickCount=5)
    density = style.only("density").encode(alt.Y("density:Q", axis=None, stack=None), colours)
    mean = style.only("mean").encode(alt.YDatum(0))
    dot = mean.mark_point(fill="white", color="black", size=45, opacity=1)
    layers = [
        density.mark_area(opacity=0.55).encode(style.showing(across, "value")),
        style.interval(mean, across, strokeWidth=4),
        dot.encode(across, tooltip=style.estimate_tips(panel="Term")),
    ]
    key = f"Dots: means. Bars: {summary.attrs['intervals']}. Coefficients are in {lowered(unit)}."
    notes = [key, "Higher means more pull towards the distractor." * opened.can("attraction")]
    notes += ["The terms have different units, so each panel has its own scale."] * (not alike)
    size, columns = ((380, 44), 1) if alike and len(names) <= 8 else ((190, 85), 3)
    layout: dict = {"size": size, "columns": columns, "free": ("y",) if alike else ("x", "y")}
    return style.panels(pd.concat([*parts, marks]), layers, "Posterior densities", *notes, **layout)


def _comparable(opened: Fitted, names: list[str]) -> bool:
    """Tell whether terms can share an axis: they are levels, or covariates with an sd near 1."""
    design = opened.spec.design
    if not set(names) <= set(design.terms):
        return len(names) == 1
    sizes = np.abs(design.matrix[:, [design.terms.index(name) for name in names]]).max(0)
    return bool(sizes.max() <= 5 * sizes.min())


def contrasts(
    fit: Fit | pd.DataFrame,
    factor: Names = None,
    *,
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
    window: tuple[float, float] | None = None,
) -> Chart:
    """Draw the differences between conditions as a forest plot.

    Parameters
    ----------
    fit : DataTree or DataFrame
        From `mtssm.fit`, or the table from `mtssm.contrasts`.
    factor, by, at, reference, weights, window
        As for `mtssm.contrasts`; by default the formula's first factor.
    """
    source = fit_of(fit)
    if isinstance(source, xr.DataTree) and factor is None and not effects.factors(source):
        cause = "The formula has no factor whose levels could be compared. For a covariate,"
        draw = Remedy("use mtssm.plot.posterior.", view="Coefficients")
        raise MtssmError(cause, _USE_TRENDS, "For the coefficients,", draw)
    options = {"factor": factor, "by": by, "at": at, "reference": reference, "weights": weights}
    pairs = result(source, effects.contrasts, {*BAND, "intervals"}, **options, window=window)
    names = [": ".join(map(str, np.atleast_1d(row))) for row in pairs.index]  # with any part
    table = pd.DataFrame({"contrast": names, **{n: pairs[n].values for n in BAND}})
    title = f"Difference in {lowered(pairs.attrs.get('axis', _FIRST_RELEASE_AXIS))}"
    down, lines = style.rows("contrast", list(table["contrast"])), 1
    if (letters := max(map(len, table["contrast"]))) > _LONG_NAME:  # Its end says where it holds.
        lines = 1 + letters // (_LONG_NAME - 12)
        down["axis"] |= style.wrapping(260) | {"labelOffset": -5 * (lines - 1)}
    row = alt.Chart().encode(down)
    variable, by = pairs.attrs.get("variable"), pairs.attrs.get("by")
    layers, attrs = [*style.forest(row, title, contrast="Contrast"), style.guide(x=0)], pairs.attrs
    heading = "Contrasts" + f" of {variable}" * bool(variable) + f", by {by}" * bool(by)
    notes = [f"Means with {attrs['intervals']}. Above 0, the first condition has more."]
    notes += [f"Averaged {attrs['window']}." if attrs.get("window") else "", attrs.get("at", "")]
    notes += [note for note in attrs.get("notes", []) if note != attrs.get("correction")]
    size = 380, 12 * (lines + 1) * len(table) + 24
    return style.single(table, layers, heading, *notes, size=size)


def by_eye(chart: Chart, fit: Any, names: Names, **question: Any) -> Chart:
    """Have a chart of a fit over time answer a dragged window with the contrasts in it."""
    if not isinstance(fit, Fit):
        return chart
    design = (opened := Fitted.of(fit)).spec.design
    names = variables(design, "variable", opened.timed[0] if names is None else names)
    if not names or any(map(design.is_numeric, names)):
        return chart
    return describing.answering(chart, "window", partial(_explored, opened, names, **question))


def _explored(fit: Fit, names: Names, window: list[float], **question: Any) -> Chart:
    pairs = effects.contrasts(fit, names, window=(window[0], window[1]), **question)
    pairs.attrs["notes"].append(style.NOTES["by_eye"])
    return contrasts(pairs)


def chosen_draws(fit: Fit, group: str, terms: Terms) -> xr.DataArray:
    """Return the draws of some terms, or of all, from a group of a fit."""
    draws = term_draws(fit_of(fit), group)
    if terms is None:
        return draws
    names, chosen = draws["term"].values.tolist(), np.atleast_1d(terms).tolist()
    for term in chosen or [""]:
        if term not in names:
            raise unknown("term", term, names)
    return draws.isel(term=[names.index(term) for term in dict.fromkeys(chosen)])
