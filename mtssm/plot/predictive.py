"""Charts of the posterior predictive checks: the data against replicates from the fit."""

from collections.abc import Callable
from functools import partial

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.wording import lowered
from mtssm.errors import check_choice
from mtssm.fits.state_draws import Fit
from mtssm.plot import guarded, style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BAND, banded, fit_of, long, result, steady, thin, when
from mtssm.questions.checks import check
from mtssm.study.trials import label

_SIZE = (280, 190)
_MODEL = "#882255"  # No condition has this colour.


def checks(fit: Fit | xr.Dataset, which: str | None = None, *, factor: str | None = None) -> Chart:
    """Draw the data beside what the fitted model would produce.

    Parameters
    ----------
    fit : DataTree or Dataset
        From `mtssm.fit`, or the result of `mtssm.check`.
    which : str, optional
        One check alone; by default all of them. The side model has "share", "angles", "changes",
        "mean_angle" and "reconstruction"; the path model "average", "spread", "distribution" and
        "subject_spread".
    factor : str, optional
        As for `mtssm.check`.
    """
    if which is not None:
        check_choice("which", which, _CHARTS | _PATH_CHARTS)
    found = result(fit_of(fit), check, {"replicates"}, factor=factor)
    charts = _PATH_CHARTS if found.attrs.get("model") == "path" else _CHARTS
    if which is not None:
        check_choice("which", which, charts)
        return charts[which](found)
    drawn, wide = (
        [draw(found) for draw in charts.values()],
        1 if charts is _CHARTS else 2 * ("step" in found.dims),
    )
    grid = alt.ConcatChart(concat=drawn[wide:], columns=2, spacing=30, align="each")
    return guarded.VConcatChart(vconcat=[*drawn[:wide], grid], spacing=30)


def _against(
    table: pd.DataFrame, across: alt.X, title: str, dots: bool, format: str = "%"
) -> tuple[pd.DataFrame, list]:
    """Return the rows and layers that show `observed` over the replicates' band."""
    colours = style.colour(["Data", "Model"], "", colours=["#000000", _MODEL])
    model = table.drop(columns="observed").assign(level="Model")
    data = table.drop(columns=["mean", "lower", "upper"]).assign(level="Data")
    mean, observed = (style.y(f, title, format=format, tickCount=5) for f in ("mean", "observed"))
    line = style.only("observed").mark_line(strokeWidth=1.2, point=dots)
    layers = [*style.ribbon(across, mean, colours), line.encode(across, observed, colours)]
    return pd.concat([model, data]), layers


def _range(found: xr.Dataset, mark: str = "Band") -> str:
    return f"{mark}: the central 95% of {found.attrs['replicates']} replicates."


def _share(found: xr.Dataset) -> Chart:
    # Half the rows are left for the other checks.
    found, thinned = thin(steady(found, "share_"), "step", 4 * found.sizes["level"])
    table = banded(found, "share_", observed="share_observed", panel="level", **when(found))
    return style.panels(
        *_against(table, style.time(found), "Share of trials", False),
        "Trials on the distractor's side",
        _range(found),
        thinned,
        size=_SIZE if found.sizes["level"] <= 2 else (170, 150),
        columns=4,
    )


def _angles(found: xr.Dataset) -> Chart:
    table = banded(found, "angles_", observed="angles_observed", angle="angle")
    table["angle"] = np.degrees(table["angle"])
    title = "Angle (degrees): target below 90, distractor above"
    across = style.x("angle", title, {"domain": [0, 180]}, values=[0, 45, 90, 135, 180])
    table, layers = _against(table, across, "Share of samples", True)
    return style.single(table, [style.guide(x=90), *layers], "Angles", _range(found), size=_SIZE)


def _changes(found: xr.Dataset) -> Chart:
    table = banded(found, "changes_", observed="changes_observed", changes="changes")
    across = style.x("changes", f"Side changes in a trial (last: {table['changes'].max()} or more)")
    return style.single(
        *_against(table, across, "Share of trials", True),
        "Side changes",
        f"{found['mean_changes_observed']:.2f} a trial in the data, "
        f"{found['mean_changes_mean']:.2f} in the model.",
        _range(found),
        size=_SIZE,
    )


def _mean_angle(found: xr.Dataset) -> Chart:
    table = np.degrees(banded(found, "mean_angle_", observed="mean_angle_observed"))
    return _agreement(
        found,
        table.assign(subject=found["subject"].values),
        "Mean angle of each subject",
        " (degrees)",
    )


def _agreement(found: xr.Dataset, table: pd.DataFrame, title: str, unit: str) -> Chart:
    values = table[[*BAND, "observed"]].to_numpy()
    ends = np.array([values.min(), values.max()]) + np.array([-0.05, 0.05]) * (np.ptp(values) or 1)
    scale = {"domain": [float(f"{end:.4g}") for end in ends], "nice": False}
    across = style.x("observed", f"Data{unit}", scale, tickCount=5)
    mean, lower = (style.y(f, f"Model{unit}", scale, tickCount=5) for f in ("mean", "lower"))
    diagonal = alt.Chart(pd.DataFrame({"observed": scale["domain"], "mean": scale["domain"]}))
    tips = style.estimate_tips(subject="Subject", observed="Data")
    layers = [
        diagonal.mark_line(color=style.GREY, strokeDash=[4, 3], strokeWidth=1).encode(across, mean),
        alt.Chart().mark_rule(color=_MODEL).encode(across, lower, y2="upper:Q"),
        alt.Chart().mark_circle(color=_MODEL).encode(across, mean, tooltip=tips),
    ]
    notes = "Dots: subjects. Dashed: perfect agreement.", _range(found, "Bars")
    return style.single(
        table.assign(subject=table["subject"].map(label)), layers, title, *notes, size=_SIZE
    )


def _by_level(found: xr.Dataset, name: str) -> Chart:
    title, axis = {"average": ("Means", "Mean"), "spread": ("Spread of the trials", "SD")}[name]
    title = f"{title}: {lowered(found.attrs['axis'])}"
    if "step" in found.dims:
        found, thinned = thin(steady(found, f"{name}_"), "step", 6 * found.sizes["level"])
        table = banded(found, f"{name}_", observed=f"{name}_observed", panel="level", **when(found))
        size = _SIZE if found.sizes["level"] <= 2 else (170, 150)
        parts = _against(table, style.time(found), axis, False, "")
        return style.panels(*parts, title, _range(found), thinned, size=size, columns=4)
    table = banded(found, f"{name}_", observed=f"{name}_observed", level="level")
    row = alt.Chart().encode(style.rows("level", found["level"].values.tolist()))
    observed, lower = (
        style.x(f, axis, {"zero": False, "padding": 12}, tickCount=5) for f in ("observed", "lower")
    )
    layers = [
        row.mark_rule(color=_MODEL, strokeWidth=7, opacity=0.35).encode(lower, x2="upper:Q"),
        row.mark_circle(color="black", size=60, opacity=1).encode(
            observed, tooltip=style.tips(observed="Data")
        ),
    ]
    notes = "Dots: the data.", _range(found, "Bars")
    return style.single(table, layers, title, *notes, size=(_SIZE[0], 24 * len(table) + 24))


def _distribution(found: xr.Dataset) -> Chart:
    table = banded(found, "distribution_", observed="distribution_observed", value="value")
    title = found.attrs["axis"] + ", mean of a trial" * ("step" in found.dims)
    parts = _against(
        table, style.x("value", title, {"zero": False}, tickCount=5), "Share of trials", True
    )
    note = "Real paths are a mixture of kinds; the model's are normal."
    return style.single(*parts, "Distribution of the trials", _range(found), note, size=_SIZE)


def _subject_spread(found: xr.Dataset) -> Chart:
    table = banded(found, "subject_spread_", observed="subject_spread_observed", subject="subject")
    return _agreement(found, table, "Spread of each subject's trials", " (SD)")


def _reconstruction(found: xr.Dataset) -> Chart:
    kinds = {"Model": "", "Constant angle": "_constant"}
    parts = []
    for name, suffix in kinds.items():
        parts.append(long(found, score=f"subject_reconstruction{suffix}").assign(level=name))
        parts.append(
            pd.DataFrame({"overall": [float(found[f"reconstruction{suffix}"])], "level": name})
        )
    title, row = "Amount of reconstruction (%)", style.rows("level", list(kinds))
    score, overall = (style.x(f, title, {"zero": False}, tickCount=5) for f in ("score", "overall"))
    colours = style.colour(list(kinds), None, colours=[_MODEL, style.GREY])
    layers = [
        style.only("score").mark_circle(size=45, opacity=0.4).encode(score, row, colours),
        style.only("overall").mark_tick(color="black", size=40, thickness=2).encode(overall, row),
    ]
    return style.single(
        pd.concat(parts),
        layers,
        "Reconstruction",
        f"Dots: subjects. Bars: overall, {found['reconstruction']:.1f}% for the model and "
        f"{found['reconstruction_constant']:.1f}% for a constant angle.",
        size=(240, _SIZE[1]),
    )


_CHARTS: dict[str, Callable[[xr.Dataset], Chart]] = {
    "share": _share,
    "angles": _angles,
    "changes": _changes,
    "mean_angle": _mean_angle,
    "reconstruction": _reconstruction,
}
_PATH_CHARTS: dict[str, Callable[[xr.Dataset], Chart]] = {
    "average": partial(_by_level, name="average"),
    "spread": partial(_by_level, name="spread"),
    "distribution": _distribution,
    "subject_spread": _subject_spread,
}
