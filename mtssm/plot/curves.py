"""Charts of what a fit says over time and over the latent state."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.design.matrix import Setting
from mtssm.errors import check_choice
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.subjects import each_subject
from mtssm.plot.tables import Fit, banded, fit_of, result, thin
from mtssm.questions import timing
from mtssm.side_model import probabilities


def attraction(
    fit: Fit | xr.Dataset,
    factor: str | None = None,
    *,
    window: tuple[float, float] | None = (30, 50),
    by_subject: bool = False,
    subject: Any = None,
    at: Setting | None = None,
) -> Chart:
    """Draw the probability of being on the distractor's side over time, by condition.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`, or the result of `mtssm.attraction`.
    factor, at
        As for `mtssm.attraction`.
    window : (float, float) or None
        The part of the movement to shade, in percent.
    by_subject : bool
        Draw a panel for each subject instead of their average.
    subject : optional
        Draw only this subject.
    """
    found = result(fit, probabilities.attraction, {"overall_mean"}, factor=factor, at=at)
    title, notes, spans = "Attraction to the distractor", [style.held(at)], pd.DataFrame()
    if window is not None:
        probabilities.window_steps(np.arange(10001), window)
        spans = pd.DataFrame([map(float, window)], columns=["start", "end"])
        notes.append("Grey: the window from {:g}% to {:g}%.".format(*spans.iloc[0]))
    if by_subject or subject is not None:
        return each_subject(found, subject, title, *notes, spans=spans)
    found, thinned = thin(found, "step", found.sizes["level"])
    table = banded(found, "overall_", level="level", percent="percent")
    up = style.y("mean", style.PROBABILITY, tickCount=6)
    layers = style.ribbon(style.time(), up, style.condition_colour(found))
    return style.single(
        pd.concat([table, spans]),
        [style.shading(), *layers] if len(spans) else layers,
        title,
        f"Average over subjects (n = {found.sizes['subject']}). Bands: {found.attrs['intervals']}.",
        *notes,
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
    variable: str | None = None,
    *,
    scale: str = "log-odds",
    at: Setting | None = None,
    reference: str | None = None,
) -> Chart:
    """Draw the difference between conditions over time, and shade where its band excludes 0.

    Parameters
    ----------
    fit : DataTree or Dataset
        From ``mtssm.fit(..., time_varying=...)``, or the result of `mtssm.time_course`.
    variable, at, reference
        As for `mtssm.time_course`.
    scale : {"log-odds", "probability"}
        The scale of the difference.
    """
    check_choice("scale", scale, ("log-odds", "probability"))
    options = {"variable": variable, "at": at, "reference": reference}
    found = result(fit_of(fit), timing.time_course, {"excludes_zero"}, **options)
    spans = timing.spans(found).rename(columns={"contrast": "panel"})[["panel", "start", "end"]]
    found, thinned = thin(found, "step", found.sizes["contrast"] + len(spans) // 50)
    prefix = "probability_" if scale == "probability" else ""
    table = banded(found, prefix, panel="contrast", percent="percent")
    limits, cut = ({}, "") if prefix else _limits(table)
    up = style.y("mean", f"Difference in {scale}", limits, tickCount=6)
    layers = [style.shading(finding=True), style.guide(y=0), *style.ribbon(style.time(), up)]
    return style.panels(
        pd.concat([table, spans]) if len(spans) else table,
        layers,
        f"Time course of the effect of {found.attrs['variable']}",
        "Above 0, the first condition pulls more towards the distractor.",
        f"Band: simultaneous over time, from {found.attrs['intervals']}.",
        "Yellow: it excludes 0." if len(spans) else "It never excludes 0.",
        style.held(at),
        cut,
        thinned,
        size=(style.WIDTH, style.HEIGHT) if found.sizes["contrast"] == 1 else (240, 190),
        columns=3,
    )


def population_profile(fit: Fit | xr.Dataset) -> Chart:
    """Draw the course around which the subjects' states vary.

    Parameters
    ----------
    fit : DataTree or Dataset
        From ``mtssm.fit(..., population=True)``, or the result of `mtssm.population_profile`.
    """
    found = result(fit_of(fit), probabilities.population_profile, {"mean", "percent", "intervals"})
    found, thinned = thin(found, "step", 1)
    up = style.y("mean", "Latent state z (log-odds)", tickCount=6)
    return style.single(
        banded(found, percent="percent"),
        [style.guide(y=0), *style.ribbon(style.time(), up)],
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
