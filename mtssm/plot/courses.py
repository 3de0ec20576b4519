"""Charts of what a fit says over time and over the latent state."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.wording import lowered
from mtssm.design.asking import Names, Reference, Weights
from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, check_choice
from mtssm.fits.state_draws import Fit
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.subjects import each_subject
from mtssm.plot.tables import BAND, banded, fit_of, has, result, seen, steady, thin, when, which
from mtssm.questions import observed, timing
from mtssm.side_model import probabilities
from mtssm.study.clock import USUAL_WINDOW, clock_of, window_steps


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
    found = result(fit, probabilities.attraction, {"overall_mean"}, factor=factor, at=at)
    title, notes, spans = "Attraction to the distractor", [style.held(at)], pd.DataFrame()
    clock = clock_of(found)
    if window is not None and not (window is USUAL_WINDOW and clock.window):
        window_steps(
            clock._replace(values=np.linspace(clock.values[0], clock.values[-1], 10001)), window
        )
        spans = pd.DataFrame([map(float, window)], columns=["start", "end"])
        notes.append(
            f"Dotted: a chosen window, {' to '.join(map(clock.at, window))}; it is no test."
        )
    if by_subject or subject is not None:
        return each_subject(found, subject, title, *notes, spans=spans)
    found, thinned = thin(steady(found, "overall_"), "step", 2 * found.sizes["level"])
    table = banded(found, "overall_", level="level", **when(found))
    shared = (
        style.time(found),
        style.y("mean", style.PROBABILITY, tickCount=6),
        style.condition_colour(found),
    )
    if found.attrs.get("constant"):
        notes.insert(0, (
            "The model takes the effect in log-odds to be the same throughout, so the gap between "
            "its lines does not say when the effect acts. For that, see the time course."
        ))  # fmt: skip
    return style.single(
        pd.concat([table, seen(found, level="level")]),
        [*style.bracket(found, spans) * len(spans), *style.ribbon(*shared), style.dots(*shared)],
        title,
        f"Lines: the model, averaged over {found.sizes['subject']} subjects, with "
        f"{found.attrs['intervals']}. Circles: the observed shares.",
        *notes,
        thinned,
    )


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
    found: Any = data if finished else observed.curves(fit_of(data), outcome, factors)
    found, thinned = thin(found, "step", found.sizes["level"])
    up = style.y("mean", found.attrs["axis"], tickCount=6)
    return style.split(
        banded(found, **which(found), **when(found)),
        style.ribbon(style.time(found), up, style.condition_colour(found)),
        f"{found.attrs['axis'].split(' (')[0]} over time",
        f"Means of {found.attrs['subjects']} subjects, with 95% intervals at each moment. These "
        "hold the differences between subjects, so they can overlap where an effect is clear.",
        thinned,
    )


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
    found = result(fit_of(fit), probabilities.probability_curves, {"state", "place"}, **options)
    found, thinned = thin(found, "state", found["mean"].size // found.sizes["state"])
    layers = style.ribbon(
        style.x("state", "Latent state z", {"nice": False}, tickCount=6),
        style.y("mean", style.PROBABILITY, {"domain": [0, 1]}, tickCount=5),
        style.condition_colour(found),
    )
    layers = [style.guide(y=0.5), *layers]
    text = "Probability by latent state", f"Bands: {found.attrs['intervals']}.", style.held(at)
    if "setting" not in found.dims:
        return style.single(banded(found, level="level", state="state"), layers, *text, thinned)
    names = [
        f"{setting} {found.attrs['covariate']} ({value:.4g})"
        for setting, value in zip(found["setting"].values, found["value"].values, strict=True)
    ]
    table = banded(
        found.assign_coords(setting=names), level="level", state="state", panel="setting"
    )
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
    """
    check_choice("scale", scale, ("log-odds", "probability"))
    options = {"variable": variable, "by": by, "at": at, "reference": reference, "weights": weights}
    found = result(fit_of(fit), timing.time_course, {"excludes_zero"}, **options)
    odds, prefix = (
        "probability_mean" in found or "axis" not in found.attrs,
        "probability_" * (scale == "probability"),
    )
    if prefix and not odds:
        raise MtssmError("Only the side model has a probability scale. Leave out scale=.")
    spans = timing.spans(found).rename(columns={"contrast": "panel"})[["panel", "start", "end"]]
    count = found.sizes["contrast"]
    data = pd.DataFrame() if (odds and not prefix) or count > 24 else seen(found, panel="contrast")
    found, thinned = thin(found, "step", count + (len(spans) + len(data)) // 25)
    table = banded(found, prefix, panel="contrast", **when(found))
    limits, cut = _limits(table) if odds and not prefix else ({}, "")
    title = f"Difference in {scale}" if odds else ["Difference in", lowered(found.attrs["axis"])]
    shared = style.time(found), style.y("mean", title, limits, tickCount=6)
    layers = [style.shading(found), style.guide(y=0), *style.ribbon(*shared)]
    return style.panels(
        pd.concat([part for part in (table, spans, data) if len(part)]),
        [*layers, style.dots(*shared)] if len(data) else layers,
        f"Time course of the effect of {found.attrs['variable']}"
        + (f", by {found.attrs['by']}" if found.attrs.get("by") else ""),
        "Above 0, the first condition pulls more towards the distractor." * odds,
        found.attrs.get("note", ""),
        "Line: the model, with a band that holds for all times at once "
        f"({found.attrs['intervals']}).",
        "Circles: the data." * bool(len(data)),
        "Shaded: the band excludes 0." if len(spans) else "The band never excludes 0.",
        style.held(at),
        cut,
        thinned,
        size=(style.WIDTH, style.HEIGHT) if count == 1 else (240, 190),
        columns=3,
    )


def population_profile(fit: Fit | xr.Dataset) -> Chart:
    """Draw the course around which the subjects' states vary.

    Parameters
    ----------
    fit : DataTree or Dataset
        From ``mtssm.fit(..., population=True)``, or the result of `mtssm.population_profile`.
    """
    found = result(fit_of(fit), probabilities.population_profile, {"mean", "step", "intervals"})
    found, thinned = thin(steady(found), "step", 1)
    up = style.y("mean", "Latent state z (log-odds)", tickCount=6)
    return style.single(
        banded(found, **when(found)),
        [style.guide(y=0), *style.ribbon(style.time(found), up)],
        "Population profile",
        "The course that all subjects share; lower is nearer the target.",
        f"Band: pointwise, {found.attrs['intervals']}.",
        thinned,
    )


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
