"""Charts of the coefficients and of the chains that sampled them."""

from collections.abc import Sequence

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, unknown
from mtssm.fits import draws as summaries
from mtssm.fits.layout import observed
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BAND, BUDGET, Fit, fit_of, long, result, thin
from mtssm.questions import effects
from mtssm.study import descriptive

Terms = str | Sequence[str] | None
_AS_SAMPLED = "The chains as sampled, before any robust adjustment."


def posterior(fit: Fit, terms: Terms = None) -> Chart:
    """Draw each coefficient's posterior density, with its mean and 95% interval.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    terms : str or list of str, optional
        Rows of `mtssm.summary`; by default all.
    """
    fit = fit_of(fit)
    draws, summary = _draws(fit, "posterior", terms), effects.summary(fit)
    names = draws["term"].values.tolist()
    known = {
        f"{factor}[{prefix}{level}]": style.shade(place)
        for factor, levels in effects.factors(fit).items()
        for level, place in zip(
            levels,
            descriptive.level_coords(observed(fit), factor, levels)["place"][1],
            strict=True,
        )
        for prefix in ("", "T.")
    }
    colours = style.colour(names, None, colours=[known.get(name, style.GREY) for name in names])
    parts = []
    for name, values in zip(names, draws.values.T, strict=True):
        grid, height = summaries.density(values.ravel(), min(80, BUDGET // len(names) - 1))
        parts.append(pd.DataFrame({"panel": name, "level": name, "value": grid, "density": height}))
    marks = summary.loc[summary.index.isin(names), BAND].rename_axis("panel").reset_index()
    scale = {"zero": False, "nice": False}
    value, mean, lower = (
        style.x(f, "Value", scale, tickCount=5) for f in ("value", "mean", "lower")
    )
    floor = alt.datum(0)
    layers = [
        style.only("density")
        .mark_area(opacity=0.55)
        .encode(value, alt.Y("density:Q", axis=None, stack=None), colours),
        style.only("mean").mark_rule(strokeWidth=4).encode(lower, x2="upper:Q", y=floor),
        style.only("mean")
        .mark_point(fill="white", color="black", size=45, opacity=1)
        .encode(mean, y=floor),
    ]
    return style.panels(
        pd.concat([*parts, marks]),
        layers,
        "Posterior densities",
        f"Dots: means. Bars: {summary.attrs['intervals']}. Coefficients are in log-odds; "
        "higher means more pull towards the distractor.",
        "Each panel has its own scale." if len(names) > 1 else "",
        size=(190, 85),
        columns=3,
        free=("x", "y"),
    )


def contrasts(
    fit: Fit | pd.DataFrame,
    factor: str | None = None,
    *,
    at: Setting | None = None,
    reference: str | None = None,
) -> Chart:
    """Draw the differences between conditions as a forest plot.

    Parameters
    ----------
    fit : DataTree or DataFrame
        From `mtssm.fit`, or the table from `mtssm.contrasts`.
    factor : str, optional
        By default the formula's first factor.
    at, reference
        As for `mtssm.contrasts`.
    """
    source = fit_of(fit)
    if isinstance(source, xr.DataTree) and factor is None:
        factor = next(iter(effects.factors(source)), None)
        if factor is None:
            raise MtssmError(
                "The formula has no factor whose levels could be compared. "
                "mtssm.plot.posterior(fit) shows its coefficients."
            )
    options = {"factor": factor, "at": at, "reference": reference}
    found = result(source, effects.contrasts, {*BAND, "intervals"}, **options)
    table = pd.DataFrame({"contrast": found.index.map(str), **{n: found[n].values for n in BAND}})
    title, names = "Difference in log-odds of the distractor's side", list(table["contrast"])
    row = alt.Chart().encode(style.rows("contrast", names))
    layers = [
        row.mark_rule(strokeWidth=2).encode(
            style.x("lower", title, {"padding": 12}, tickCount=6), x2="upper:Q"
        ),
        row.mark_circle(size=70, color="black", opacity=1).encode(
            style.x("mean", title, {"padding": 12}, tickCount=6)
        ),
        style.guide(x=0),
    ]
    return style.single(
        table,
        layers,
        f"Contrasts of {factor}" if factor else "Contrasts",
        f"Means with {found.attrs['intervals']}.",
        "Above 0, the first condition pulls more towards the distractor.",
        style.held(at),
        size=(380, 24 * len(table) + 24),
    )


def trace(fit: Fit, terms: Terms = None) -> Chart:
    """Draw the chains as they were sampled. Healthy chains overlap and show no trend.

    Parameters
    ----------
    fit, terms
        As for `posterior`.
    """
    draws = _draws(fit_of(fit), "model_posterior", terms)
    chains = [str(k + 1) for k in range(draws.sizes["chain"])]
    found = draws.to_dataset(name="value").assign_coords(
        chain=chains, draw=np.arange(draws.sizes["draw"]) + 1
    )
    found, note = thin(found, "draw", len(chains) * draws.sizes["term"])
    lines = (
        alt.Chart()
        .mark_line(strokeWidth=0.8, opacity=0.7)
        .encode(
            style.x("draw", "Draw", {"nice": False}, tickCount=5),
            style.y("value", "Value", {"zero": False}, tickCount=4),
            style.colour(chains, "Chain", lines=True),
        )
    )
    table = long(found, value="value", panel="term", level="chain", draw="draw")
    return style.panels(
        table, [lines], "Traces", _AS_SAMPLED, note, size=(300, 90), columns=2, free=("y",)
    )


def autocorrelation(fit: Fit, terms: Terms = None, *, lags: int = 30) -> Chart:
    """Draw the chains' autocorrelation. The sooner it falls to 0, the more each draw is worth.

    Parameters
    ----------
    fit, terms
        As for `posterior`.
    lags : int
        The longest lag.
    """
    draws = _draws(fit_of(fit), "model_posterior", terms)
    values = summaries.autocorrelation(draws.values, lags)
    found = xr.Dataset(
        {"value": (("lag", "term"), values)}, {"term": draws["term"], "lag": range(len(values))}
    )
    found, note = thin(found, "lag", draws.sizes["term"])
    bars = (
        alt.Chart()
        .mark_rule(strokeWidth=3, color=style.INK)
        .encode(
            style.x("lag", "Lag", {"nice": False, "padding": 5}, tickCount=5, tickMinStep=1),
            style.y("value", "Autocorrelation", tickCount=4),
            y2=alt.datum(0),
        )
    )
    return style.panels(
        long(found, value="value", panel="term", lag="lag"),
        [style.guide(y=0), bars],
        "Autocorrelation, averaged over chains",
        _AS_SAMPLED,
        note,
        size=(190, 90),
        columns=3,
    )


def _draws(fit: xr.DataTree, group: str, terms: Terms) -> xr.DataArray:
    draws = effects.term_draws(fit, group)
    if terms is None:
        return draws
    names, chosen = draws["term"].values.tolist(), np.atleast_1d(terms).tolist()
    for term in chosen or [""]:
        if term not in names:
            raise unknown("term", term, names)
    return draws.isel(term=[names.index(term) for term in dict.fromkeys(chosen)])
