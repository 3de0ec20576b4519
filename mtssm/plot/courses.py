"""Charts of curves in their bands: over time, and over the latent state.

A band is pointwise unless its caption says that it holds for all times at once. Only the second
kind, a simultaneous band, tells when an effect acts, and only its spans are shaded.
"""

from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import MtssmError, at_note, check_choice, lowered, warn
from mtssm.design import Names, Reference, Setting, Weights
from mtssm.fits import Fit, Fitted, StateDraws
from mtssm.plot import estimates, style, subjects
from mtssm.plot.display import Chart

from mtssm.plot.tables import (  # isort: skip
    BAND, about, banded, has, long, result, seen, steady, thin, timed, which,
)  # fmt: skip
from mtssm.questions import observed, timing
from mtssm.questions.attraction import attraction as attraction_of
from mtssm.questions.attraction import average_attraction
from mtssm.side_model import probabilities
from mtssm.study import USUAL_WINDOW, clock_of, window_steps


def attraction(
    fit: Fit | xr.Dataset,
    factor: str | None = None,
    *,
    window: tuple[float, float] | None = USUAL_WINDOW,
    by_subject: bool = False,
    subject: Any = None,
    at: Setting | None = None,
) -> Chart:
    """Draw the probability of being on the distractor's side over time, beside the data.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`, or the result of `mtssm.attraction`.
    factor, at
        As for `mtssm.attraction`.
    window : (float, float) or None
        The part of the movement to mark, in percent or, for data in real time, in ms.
    by_subject : bool
        Draw the model's curves in a panel for each subject instead of their average.
    subject : optional
        Draw only this subject.
    """
    alone = not by_subject and subject is None and isinstance(fit, Fit)
    fit = StateDraws.of(fit) if isinstance(fit, Fit) else fit  # A click needs the same draws.
    compute = average_attraction if alone else attraction_of
    shares = result(fit, compute, {"overall_mean"}, factor=factor, at=at)
    title, notes, spans = "Attraction to the distractor", [shares.attrs.get("at")], pd.DataFrame()
    clock = clock_of(shares)
    if window is not None and not (window is USUAL_WINDOW and clock.window):
        unbroken = clock._replace(values=np.linspace(clock.values[0], clock.values[-1], 10001))
        window_steps(unbroken, window)  # Refuses a window that lies outside the movement.
        spans = pd.DataFrame([map(float, window)], columns=["start", "end"])
        edges = " to ".join(map(clock.at, window))
        notes.append(f"Dotted: a chosen window, {edges}; it is no test.")
    if by_subject or subject is not None:
        return subjects.each_subject(shares, subject, title, *notes, spans=spans, fit=fit)
    shares, thinned = thin(steady(shares, "overall_"), "step", 2 * shares.sizes["level"])
    table = pd.concat([timed(shares, "overall_", level="level"), seen(shares, level="level")])
    colours, layers = style.condition_colour(shares), style.bracket(shares, spans) * len(spans)
    layers += style.over_time(shares, style.PROBABILITY, colours, observed=True)
    count = shares.attrs.get("subjects", shares.sizes["subject"])
    if count > shares.sizes["subject"]:
        warn(f"The average is still of all {count} subjects. Draw yours with by_subject=True.")
    key = style.NOTES["attraction"].format(subjects=count, intervals=shares.attrs["intervals"])
    constant = style.NOTES["constant_effect"] * bool(shares.attrs.get("constant"))
    chart = style.single(table, layers, title, key, constant, *notes, thinned)
    return estimates.by_eye(chart, fit, shares.attrs["factor"] or [], at=at)


def switching(fit: Fit, factor: str | None = None) -> Chart:
    """Draw a switching fit's three parts beside the data, and the shares over time that they imply.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.switching`.
    factor : str, optional
        A factor or a covariate of the formula; by default its first factor, or else covariate.

    See Also
    --------
    means, trends : The parts alone, by several variables.
    attraction : The shares alone, also by subject.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo())
    >>> chart = mtssm.plot.switching(mtssm.switching(data, "type", seed=1))
    >>> mtssm.plot.caption(chart)
    "(A) Means by type. ... (B) Attraction to the distractor. ..."
    """
    draws = StateDraws.of(fit)
    if not (opened := draws.posterior).parts:
        raise MtssmError(f"Expected a result of mtssm.switching; got a fit of the {opened.name}.")
    covariates = opened.spec.design.covariates
    name = opened.choose(factor) or next(iter(covariates), None)
    draw = estimates.trends if name in covariates else estimates.means
    parts = [] if name is None else [draw(draws, name)]
    shares = attraction(draws, None if name in covariates else name, window=None)
    return style.stacked([*parts, shares], spacing=30, resolve={"scale": {"color": "independent"}})


def curves(
    data: xr.Dataset | Fit, outcome: str | None = None, factors: Names | bool = None
) -> Chart:
    """Draw the mean of an outcome over time by one or two factors, with bands.

    Parameters
    ----------
    data : Dataset or DataTree
        Prepared data, a fit, or the result of `mtssm.curves`.
    outcome, factors
        As for `mtssm.curves`: the deviation, the speed or another course. A second factor gets
        panels.
    """
    finished = has(data, {*BAND, "subjects"}) and outcome is None and factors is None
    means: Any = data if finished else observed.curves(data, outcome, factors)
    means, thinned = thin(means, "step", means.sizes["level"])
    layers = style.over_time(means, means.attrs["axis"], style.condition_colour(means))
    title = f"{means.attrs['axis'].split(' (')[0]} over time"
    key = style.NOTES["curves"].format(subjects=means.attrs["subjects"])
    return style.split(timed(means, **which(means)), layers, title, key, thinned)


def probability_curves(
    fit: Fit | xr.Dataset,
    factor: str | None = None,
    covariate: str | None = None,
    *,
    at: Setting | None = None,
) -> Chart:
    """Draw the paper's probability graph: the distractor's probability against the latent state.

    Parameters
    ----------
    fit : DataTree or Dataset
        From `mtssm.fit`, or the result of `mtssm.probability_curves`.
    factor, covariate, at
        As for `mtssm.probability_curves`. A covariate gets a low, a middle and a high panel.
    """
    options = {"factor": factor, "covariate": covariate, "at": at}
    graph = result(fit, probabilities.probability_curves, {"state", "place"}, **options)
    graph, thinned = thin(graph, "state", graph["mean"].size // graph.sizes["state"])
    across = style.x("state", "Latent state z", {"nice": False}, tickCount=6)
    up = style.y("mean", style.PROBABILITY, {"domain": [0, 1]}, tickCount=5)
    layers = [style.guide(y=0.5), *style.ribbon(across, up, style.condition_colour(graph))]
    text = "Probability by latent state", f"Bands: {graph.attrs['intervals']}.", at_note(at)
    if "setting" not in graph.dims:
        table, key = banded(graph, level="level", state="state"), ""
        if "observed" in graph:
            points = long(graph, observed="observed", level="level", state="state").dropna()
            table, key = pd.concat([table, points]), "Points: the observed shares at such states."
            layers.append(style.dots(across, up, style.condition_colour(graph)))
        return style.single(table, layers, *text, key, thinned)
    settings = zip(graph["setting"].values, graph["value"].values, strict=True)
    names = [f"{setting} {graph.attrs['covariate']} ({value:.4g})" for setting, value in settings]
    graph = graph.assign_coords(setting=names)
    table = banded(graph, level="level", state="state", panel="setting")
    note = "Panels: the covariate's 10th, 50th and 90th percentiles."
    return style.panels(table, layers, *text, note, thinned, size=(210, 220), columns=3)


def time_course(
    fit: Fit | xr.Dataset,
    variable: Names = None,
    *,
    scale: str = "log-odds",
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
) -> Chart:
    """Draw the difference between conditions over time, and shade where its band excludes 0.

    Parameters
    ----------
    fit : DataTree or Dataset
        A fit whose effects have courses, or the result of `mtssm.time_course`.
    variable, by, at, reference, weights
        As for `mtssm.time_course`.
    scale : {"log-odds", "probability"}
        For the side model, the scale of the difference. The data can be drawn only on the second.

    See Also
    --------
    mtssm.time_course : The numbers that are drawn.
    onsets : When each effect begins.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> chart = mtssm.plot.time_course(fit, "type", reference="HF")
    >>> mtssm.plot.caption(chart)
    'Time course of the effect of type. Line: the model, ...'
    """
    check_choice("scale", scale, ("log-odds", "probability"))
    fit = Fitted.of(fit) if isinstance(fit, Fit) else fit
    options = {"by": by, "at": at, "reference": reference, "weights": weights}
    course = result(fit, timing.time_course, {"excludes_zero"}, variable=variable, **options)
    attrs, prefix = about(course), "probability_" * (scale == "probability")
    if f"{prefix}mean" not in course:
        raise MtssmError("Only the side model has a probability scale. Leave out scale=.")
    spans = timing.spans(course).rename(columns={"contrast": "panel"})[["panel", "start", "end"]]
    count, log_odds = course.sizes["contrast"], attrs["odds"] and not prefix
    data = pd.DataFrame() if log_odds or count > 24 else seen(course, panel="contrast")
    course, thinned = thin(course, "step", count + (len(spans) + len(data)) // 25)
    table = timed(course, prefix, panel="contrast")
    limits, cut = _limits(table) if log_odds else ({}, "")
    axis = f"Difference in {scale}" if attrs["odds"] else ["Difference in", lowered(attrs["axis"])]
    shared = style.time(course), style.y("mean", axis, limits, tickCount=6)
    layers = [style.shading(course), style.guide(y=0), *style.ribbon(*shared)]
    split = f", by {attrs['by']}" if attrs.get("by") else ""
    title = f"Time course of the effect of {attrs['variable']}{split}"
    sign = "Above 0, the first condition pulls more towards the distractor."
    line = f"Line: the model, with a band that holds for all times at once ({attrs['intervals']})."
    shaded = "Shaded: the band excludes 0." if len(spans) else "The band never excludes 0."
    notes = [sign * attrs["latent_states"], attrs.get("note", ""), line]
    notes += ["Points: the data." * bool(len(data)), shaded, at_note(at), cut, thinned]
    table = pd.concat([part for part in (table, spans, data) if len(part)])
    layers += [style.dots(*shared)] * bool(len(data))
    size = style.SIZE if count == 1 else (240, 190)
    chart = style.panels(table, layers, title, *notes, size=size, columns=3)
    return estimates.by_eye(chart, fit, variable, **options)


def population_profile(fit: Fit | xr.Dataset) -> Chart:
    """Draw the course around which the subjects' states vary.

    Parameters
    ----------
    fit : DataTree or Dataset
        From ``mtssm.fit(..., population=True)``, or the result of `mtssm.population_profile`.
    """
    profile = result(fit, probabilities.population_profile, {"mean", "step", "intervals"})
    profile, thinned = thin(steady(profile), "step", 1)
    layers = [style.guide(y=0), *style.over_time(profile, style.LATENT_STATE)]
    key = "The course that all subjects share; lower is nearer the target."
    band = f"Band: pointwise, {profile.attrs['intervals']}."
    return style.single(timed(profile), layers, "Population profile", key, band, thinned)


def _limits(table: pd.DataFrame) -> tuple[dict[str, Any], str]:
    """Fit the axis to the steps that the data inform, so that wide bands do not squash them."""
    width = table["upper"] - table["lower"]
    narrow = width <= 2.5 * width.groupby(table["panel"]).transform("quantile", 0.25)
    shown = table[narrow | (table["lower"] > 0) | (table["upper"] < 0)]
    low, high = min(shown["lower"].min(), 0), max(shown["upper"].max(), 0)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    if low <= table["lower"].min() and table["upper"].max() <= high:
        return {}, ""
    note = "Where the data say little, the band runs off the chart."
    return {"domain": [round(low, 3), round(high, 3)], "nice": False}, note


def onsets(fit: Fit, variable: Names = None, *, by: Names = None) -> Chart:
    """Draw each effect's course beside the data, with its onset and that onset's interval.

    Parameters
    ----------
    fit : DataTree
        A fit of the path model.
    variable, by
        As for `mtssm.onsets`.
    """
    opened = Fitted.of(fit)
    times = timing.onsets(opened, variable, by=by)
    courses = timing.scaled_courses(opened, variable, by)
    names = courses["level"].values.tolist()
    marks = pd.DataFrame(times[BAND].to_numpy()[: len(names)], columns=["onset", "start", "end"])
    marks = marks.assign(level=names, height=-0.08 - 0.05 * np.arange(len(names))).round(2)
    courses, thinned = thin(courses, "step", 2 * len(names))
    across, colours = style.time(courses), style.colour(names, "Effect of")
    up = style.y("mean", "Effect, as a share of its peak", tickCount=6, format="%")
    tips = style.tips(level="Effect", onset="Onset")
    mark = style.only("onset").encode(style.showing(up, "height"), colours, tooltip=tips)
    tick = mark.mark_tick(size=12, thickness=2, orient="vertical", opacity=1)
    bar = mark.mark_rule(strokeWidth=3).encode(style.showing(across, "start"), alt.X2("end:Q"))
    lines = *style.ribbon(across, up, colours), style.dots(across, up, colours)
    layers = [style.guide(y=0), *lines, bar, tick.encode(style.showing(across, "onset"))]
    table = pd.concat([timed(courses, level="level"), seen(courses, level="level"), marks])
    key = "Lines: the model, with bands that hold for all times at once. Points: the data."
    notes = timing.onset_notes(times.attrs["titles"], times.attrs["remarks"])
    below = "Marks below 0: onsets, with 95% intervals."
    return style.single(table, layers, "When each effect begins", key, below, *notes, thinned)
