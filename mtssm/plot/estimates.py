"""Charts of the coefficients and of the chains that sampled them."""

from collections.abc import Sequence

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.wording import lowered
from mtssm.design.asking import Names, Reference, Weights
from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, unknown
from mtssm.fits import draws as summaries
from mtssm.fits.fitted import Fitted
from mtssm.fits.layout import observed, term_draws
from mtssm.fits.state_draws import Fit
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BAND, BUDGET, banded, fit_of, long, result, seen, thin, when
from mtssm.questions import comparisons, effects
from mtssm.questions import onsets as dating
from mtssm.side_model.posterior import LOG_ODDS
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
    scale, opened = {"zero": False, "nice": False}, Fitted.of(fit)
    unit = opened.scale.unit or opened.scale.axis
    alike = _comparable(opened, names)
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
        .encode(mean, y=floor, tooltip=style.estimate_tips(panel="Term")),
    ]
    return style.panels(
        pd.concat([*parts, marks]),
        layers,
        "Posterior densities",
        f"Dots: means. Bars: {summary.attrs['intervals']}. Coefficients are in {lowered(unit)}.",
        "Higher means more pull towards the distractor." * opened.scale.odds,
        "" if alike else "The terms have different units, so each panel has its own scale.",
        size=(380, 44) if alike and len(names) <= 8 else (190, 85),
        columns=1 if alike and len(names) <= 8 else 3,
        free=("y",) if alike else ("x", "y"),
    )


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
) -> Chart:
    """Draw the differences between conditions as a forest plot.

    Parameters
    ----------
    fit : DataTree or DataFrame
        From `mtssm.fit`, or the table from `mtssm.contrasts`.
    factor, by, at, reference, weights
        As for `mtssm.contrasts`; by default the formula's first factor.
    """
    source = fit_of(fit)
    if isinstance(source, xr.DataTree) and factor is None and not effects.factors(source):
        raise MtssmError(
            "The formula has no factor whose levels could be compared. mtssm.plot.trends(fit) "
            "shows a covariate, and mtssm.plot.posterior(fit) the coefficients."
        )
    options = {"factor": factor, "by": by, "at": at, "reference": reference, "weights": weights}
    found = result(source, comparisons.contrasts, {*BAND, "intervals"}, **options)
    table = pd.DataFrame({"contrast": found.index.map(str), **{n: found[n].values for n in BAND}})
    title = f"Difference in {lowered(found.attrs.get('axis', LOG_ODDS.axis))}"
    row = alt.Chart().encode(style.rows("contrast", list(table["contrast"])))
    variable, by = found.attrs.get("variable"), found.attrs.get("by")
    return style.single(
        table,
        [*style.forest(row, title, contrast="Contrast"), style.guide(x=0)],
        "Contrasts" + f" of {variable}" * bool(variable) + f", by {by}" * bool(by),
        f"Means with {found.attrs['intervals']}. Above 0, the first condition has more.",
        style.held(at),
        *(note for note in found.attrs.get("notes", []) if note != found.attrs.get("correction")),
        size=(380, 24 * len(table) + 24),
    )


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
    times, found = (
        dating.onsets(opened, variable, by=by),
        dating.scaled_courses(opened, variable, by),
    )
    names = found["level"].values.tolist()
    marks = (
        pd.DataFrame(times)
        .iloc[: len(names)]
        .rename(columns={"mean": "onset", "lower": "start", "upper": "end"})
    )
    marks = marks[["onset", "start", "end"]].assign(
        level=names, height=-0.08 - 0.05 * np.arange(len(names))
    )
    found, thinned = thin(found, "step", 2 * len(names))
    colours = style.colour(names, "Effect of")
    up = style.y("mean", "Effect, as a share of its peak", tickCount=6, format="%")
    height = style.y("height", "Effect, as a share of its peak", tickCount=6, format="%")
    mark = style.only("onset").encode(
        height, colours, tooltip=style.tips(level="Effect", onset="Onset")
    )
    layers = [
        style.guide(y=0),
        *style.ribbon(style.time(found), up, colours),
        style.dots(style.time(found), up, colours),
        mark.mark_rule(strokeWidth=3).encode(style.time(found, "start"), x2="end:Q"),
        mark.mark_tick(size=12, thickness=2, orient="vertical", opacity=1).encode(
            style.time(found, "onset")
        ),
    ]
    return style.single(
        pd.concat(
            [
                banded(found, level="level", **when(found)),
                seen(found, level="level"),
                marks.round(2),
            ]
        ),
        layers,
        "When each effect begins",
        "Lines: the model, with bands that hold for all times at once. Circles: the data.",
        "Marks below 0: onsets, with 95% intervals.",
        *times.attrs["notes"][1:],
        thinned,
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
    draws = term_draws(fit, group)
    if terms is None:
        return draws
    names, chosen = draws["term"].values.tolist(), np.atleast_1d(terms).tolist()
    for term in chosen or [""]:
        if term not in names:
            raise unknown("term", term, names)
    return draws.isel(term=[names.index(term) for term in dict.fromkeys(chosen)])
