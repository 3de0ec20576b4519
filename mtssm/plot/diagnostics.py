"""Charts that tell whether to trust a fit: its chains, and its posterior predictive checks.

Traces and autocorrelations show whether the sampler mixed. A predictive check shows whether the
model could have made the data: a statistic of the data is drawn over the central 95% of the same
statistic in studies that were simulated from the fit.
"""

from collections.abc import Callable
from functools import partial

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import check_choice, lowered
from mtssm.fits import Fit
from mtssm.fits import draws as summaries
from mtssm.plot import estimates, style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BAND, banded, long, result, steady, thin, when
from mtssm.questions.checks import check
from mtssm.study import clock_of

_SIZE = (280, 190)
_AS_SAMPLED = "The chains as sampled, before any robust adjustment."


def trace(fit: Fit, terms: estimates.Terms = None) -> Chart:
    """Draw the chains as they were sampled. Healthy chains overlap and show no trend.

    Parameters
    ----------
    fit, terms
        As for `posterior`.
    """
    draws = estimates.chosen_draws(fit, "model_posterior", terms)
    chains = [str(k + 1) for k in range(draws.sizes["chain"])]
    numbered = draws.assign_coords(chain=chains, draw=np.arange(draws.sizes["draw"]) + 1)
    shown, note = thin(numbered.to_dataset(name="value"), "draw", len(chains) * draws.sizes["term"])
    table = long(shown, value="value", panel="term", level="chain", draw="draw")
    across = style.x("draw", "Draw", {"nice": False}, tickCount=5)
    up = style.y("value", "Value", {"zero": False}, tickCount=4)
    lines = alt.Chart().mark_line(strokeWidth=0.8, opacity=0.7)
    layers = [lines.encode(across, up, style.colour(chains, "Chain", lines=True))]
    return style.panels(
        table, layers, "Traces", _AS_SAMPLED, note, size=(300, 90), columns=2, free=("y",)
    )


def autocorrelation(fit: Fit, terms: estimates.Terms = None, *, lags: int = 30) -> Chart:
    """Draw the chains' autocorrelation. The sooner it falls to 0, the more each draw is worth.

    Parameters
    ----------
    fit, terms
        As for `posterior`.
    lags : int
        The longest lag.
    """
    draws = estimates.chosen_draws(fit, "model_posterior", terms)
    values = summaries.autocorrelation(draws.values, lags)
    coords = {"term": draws["term"], "lag": range(len(values))}
    by_lag = xr.Dataset({"value": (("lag", "term"), values)}, coords)
    shown, note = thin(by_lag, "lag", draws.sizes["term"])
    table = long(shown, value="value", panel="term", lag="lag")
    across = style.x("lag", "Lag", {"nice": False, "padding": 5}, tickCount=5, tickMinStep=1)
    up = style.y("value", "Autocorrelation", tickCount=4)
    bars = alt.Chart().mark_rule(strokeWidth=3, color=style.INK).encode(across, up, alt.Y2Datum(0))
    layers, title = [style.guide(y=0), bars], "Autocorrelation, averaged over chains"
    return style.panels(table, layers, title, _AS_SAMPLED, note, size=(190, 90), columns=3)


def checks(fit: Fit | xr.Dataset, which: str | None = None, *, factor: str | None = None) -> Chart:
    """Draw the data beside what the fitted model would produce.

    Parameters
    ----------
    fit : DataTree or Dataset
        From `mtssm.fit`, or the result of `mtssm.check`.
    which : str, optional
        One check alone; by default all of them. The side model has "share", "angles", "changes",
        "mean_angle" and "reconstruction"; the path model "average", "spread", "distribution" and
        "subject_spread"; the switching model "share", "changes" and "stays".
    factor : str, optional
        As for `mtssm.check`.
    """
    if which is not None:
        check_choice("which", which, _CHARTS)
    checked = result(fit, check, {"replicates"}, factor=factor)
    charts = {name: draw for name, draw in _CHARTS.items() if {name, f"{name}_mean"} & set(checked)}
    if which is not None:
        check_choice("which", which, charts)
        return charts[which](checked, which)
    drawn = [draw(checked, name) for name, draw in charts.items()]
    wide = sum(isinstance(chart, alt.VConcatChart) for chart in drawn)  # Those with panels lead.
    grid = alt.ConcatChart(concat=drawn[wide:], columns=2, spacing=30, align="each")
    return style.stacked([*drawn[:wide], grid], spacing=30)


def _statistic(checked: xr.Dataset, name: str, **columns: str) -> pd.DataFrame:
    """Tabulate a statistic's band in the replicates, and what was `observed`."""
    return banded(checked, f"{name}_", observed=f"{name}_observed", **columns)


def _against(
    table: pd.DataFrame, across: alt.X, title: str, dots: bool, format: str = "%"
) -> tuple[pd.DataFrame, list]:
    """Return the rows and layers that show `observed` over the replicates' band."""
    colours = style.colour(["Data", "Model"], "", colours=["#000000", style.WINE])
    model = table.drop(columns="observed").assign(level="Model")
    data = table.drop(columns=["mean", "lower", "upper"]).assign(level="Data")
    mean, observed = (style.y(f, title, format=format, tickCount=5) for f in ("mean", "observed"))
    line = style.only("observed").mark_line(strokeWidth=1.2, point=dots)
    layers = [*style.ribbon(across, mean, colours), line.encode(across, observed, colours)]
    return pd.concat([model, data]), layers


def _range(checked: xr.Dataset, mark: str = "Band") -> str:
    return f"{mark}: the central 95% of {checked.attrs['replicates']} replicates."


def _over_steps(
    checked: xr.Dataset, name: str, title: str, axis: str, format: str = "%", lines: int = 4
) -> Chart:
    """Draw a statistic over time, in a panel for each level, with the rows of so many `lines`.

    That is more than are drawn, to leave rows for the other checks.
    """
    checked, thinned = thin(steady(checked, f"{name}_"), "step", lines * checked.sizes["level"])
    table = _statistic(checked, name, panel="level", **when(checked))
    parts = _against(table, style.time(checked), axis, False, format)
    size = _SIZE if checked.sizes["level"] <= 2 else (170, 150)
    return style.panels(*parts, title, _range(checked), thinned, size=size, columns=4)


def _angles(checked: xr.Dataset, name: str) -> Chart:
    table = _statistic(checked, name, angle="angle")
    table["angle"] = np.degrees(table["angle"])
    across = style.degrees(style.x, "angle", "Angle (degrees): target below 90, distractor above")
    table, layers = _against(table, across, "Share of samples", True)
    return style.single(table, [style.guide(x=90), *layers], "Angles", _range(checked), size=_SIZE)


def _changes(checked: xr.Dataset, name: str) -> Chart:
    table = _statistic(checked, name, changes="changes")
    across = style.x("changes", f"Side changes in a trial (last: {table['changes'].max()} or more)")
    parts = _against(table, across, "Share of trials", True)
    data, model = checked["mean_changes_observed"], checked["mean_changes_mean"]
    note = f"{data:.2f} a trial in the data, {model:.2f} in the model."
    return style.single(*parts, "Side changes", note, _range(checked), size=_SIZE)


def _stays(checked: xr.Dataset, name: str) -> Chart:
    across = style.x("stay", f"Length of a stay ({clock_of(checked).unit.strip()})")
    parts = _against(_statistic(checked, name, stay="stay"), across, "Share of stays", True)
    return style.single(*parts, "Stays on the distractor's side", _range(checked), size=_SIZE)


def _agreement(checked: xr.Dataset, name: str, title: str, unit: str) -> Chart:
    """Draw a statistic of each subject in the replicates against the same in the data."""
    table, columns = _statistic(checked, name, subject="subject"), [*BAND, "observed"]
    if unit == "degrees":
        table[columns] = np.degrees(table[columns])
    values = table[columns].to_numpy()
    ends = np.array([values.min(), values.max()]) + np.array([-0.05, 0.05]) * (np.ptp(values) or 1)
    scale = {"domain": [float(f"{end:.4g}") for end in ends], "nice": False}
    across = style.x("observed", f"Data ({unit})", scale, tickCount=5)
    mean = style.y("mean", f"Model ({unit})", scale, tickCount=5)
    diagonal = alt.Chart(pd.DataFrame({"observed": scale["domain"], "mean": scale["domain"]}))
    tips = style.estimate_tips(subject="Subject", observed="Data")
    layers = [
        diagonal.mark_line(color=style.GREY, strokeDash=[4, 3], strokeWidth=1).encode(across, mean),
        style.interval(alt.Chart().encode(across), mean, color=style.WINE),
        alt.Chart().mark_circle(color=style.WINE).encode(across, mean, tooltip=tips),
    ]
    notes = "Dots: subjects. Dashed: perfect agreement.", _range(checked, "Bars")
    return style.single(table, layers, title, *notes, size=_SIZE)


def _by_level(checked: xr.Dataset, name: str, title: str, axis: str) -> Chart:
    title = f"{title}: {lowered(checked.attrs['axis'])}"
    if "step" in checked.dims:
        return _over_steps(checked, name, title, axis, "", 6)
    table = _statistic(checked, name, level="level")
    row = alt.Chart().encode(style.rows("level", checked["level"].values.tolist()))
    across = style.x("observed", axis, {"zero": False, "padding": 12}, tickCount=5)
    dots = row.mark_circle(color="black", size=60, opacity=1)
    layers = [
        style.interval(row, across, color=style.WINE, strokeWidth=7, opacity=0.35),
        dots.encode(across, tooltip=style.tips(observed="Data")),
    ]
    notes = "Dots: the data.", _range(checked, "Bars")
    return style.single(table, layers, title, *notes, size=(_SIZE[0], 24 * len(table) + 24))


def _distribution(checked: xr.Dataset, name: str) -> Chart:
    table = _statistic(checked, name, value="value")
    title = checked.attrs["axis"] + ", mean of a trial" * ("step" in checked.dims)
    across = style.x("value", title, {"zero": False}, tickCount=5)
    parts = _against(table, across, "Share of trials", True)
    note = "Real paths are a mixture of kinds; the model's are normal."
    return style.single(*parts, "Distribution of the trials", _range(checked), note, size=_SIZE)


def _reconstruction(checked: xr.Dataset, name: str) -> Chart:
    kinds = {"Model": "", "Constant angle": "_constant"}
    parts = []
    for kind, suffix in kinds.items():
        parts.append(long(checked, score=f"subject_{name}{suffix}").assign(level=kind))
        parts.append(pd.DataFrame({"overall": [float(checked[name + suffix])], "level": kind}))
    title, row = "Amount of reconstruction (%)", style.rows("level", list(kinds))
    score, overall = (style.x(f, title, {"zero": False}, tickCount=5) for f in ("score", "overall"))
    colours = style.colour(list(kinds), None, colours=[style.WINE, style.GREY])
    layers = [
        style.only("score").mark_circle(size=45, opacity=0.4).encode(score, row, colours),
        style.only("overall").mark_tick(color="black", size=40, thickness=2).encode(overall, row),
    ]
    note = (
        f"Dots: subjects. Bars: overall, {checked['reconstruction']:.1f}% for the model and "
        f"{checked['reconstruction_constant']:.1f}% for a constant angle."
    )
    return style.single(pd.concat(parts), layers, "Reconstruction", note, size=(240, _SIZE[1]))


_CHARTS: dict[str, Callable[[xr.Dataset, str], Chart]] = {
    "share": partial(_over_steps, title="Trials on the distractor's side", axis="Share of trials"),
    "angles": _angles,
    "changes": _changes,
    "stays": _stays,
    "mean_angle": partial(_agreement, title="Mean angle of each subject", unit="degrees"),
    "reconstruction": _reconstruction,
    "average": partial(_by_level, title="Means", axis="Mean"),
    "spread": partial(_by_level, title="Spread of the trials", axis="SD"),
    "distribution": _distribution,
    "subject_spread": partial(_agreement, title="Spread of each subject's trials", unit="SD"),
}
"""The chart of each statistic that `mtssm.check` may give. A result gets those that it holds."""
