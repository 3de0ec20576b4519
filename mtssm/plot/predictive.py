"""Charts of the posterior predictive checks: the data against replicates from the fit."""

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import check_choice
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import Fit, banded, fit_of, long, result, thin
from mtssm.questions.checks import check

_SIZE = (280, 190)
_MODEL = "#882255"  # No condition has this colour.


def checks(fit: Fit | xr.Dataset, which: str | None = None, *, factor: str | None = None) -> Chart:
    """Draw the data beside what the fitted model would produce.

    Parameters
    ----------
    fit : DataTree or Dataset
        From `mtssm.fit`, or the result of `mtssm.check`.
    which : {"share", "angles", "changes", "mean_angle", "reconstruction"}, optional
        One check alone; by default all of them.
    factor : str, optional
        As for `mtssm.check`.
    """
    if which is not None:
        check_choice("which", which, _CHARTS)
    found = result(fit_of(fit), check, {"share_observed"}, factor=factor)
    if which is not None:
        return _CHARTS[which](found)
    first, *rest = (draw(found) for draw in _CHARTS.values())
    grid = alt.ConcatChart(concat=rest, columns=2, spacing=30, align="all")
    return alt.VConcatChart(vconcat=[first, grid], spacing=30)


def _against(
    table: pd.DataFrame, across: alt.X, title: str, dots: bool
) -> tuple[pd.DataFrame, list]:
    """Return the rows and layers that show `observed` over the replicates' band."""
    colours = style.colour(["Data", "Model"], "", colours=["#000000", _MODEL])
    model = table.drop(columns="observed").assign(level="Model")
    data = table.drop(columns=["mean", "lower", "upper"]).assign(level="Data")
    mean, observed = (style.y(f, title, format="%", tickCount=5) for f in ("mean", "observed"))
    line = style.only("observed").mark_line(strokeWidth=1.2, point=dots)
    layers = [*style.ribbon(across, mean, colours), line.encode(across, observed, colours)]
    return pd.concat([model, data]), layers


def _range(found: xr.Dataset, mark: str = "Band") -> str:
    return f"{mark}: the central 95% of {found.attrs['replicates']} replicates."


def _share(found: xr.Dataset) -> Chart:
    # Half the rows are left for the other checks.
    found, thinned = thin(found, "step", 4 * found.sizes["level"])
    table = banded(found, "share_", observed="share_observed", panel="level", percent="percent")
    return style.panels(
        *_against(table, style.time(), "Share of trials", False),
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
    ends = [np.floor(table.min().min()) - 1, np.ceil(table.max().max()) + 1]
    scale = {"domain": ends, "nice": False}
    across = style.x("observed", "Data (degrees)", scale, tickCount=5)
    mean, lower = (style.y(f, "Model (degrees)", scale, tickCount=5) for f in ("mean", "lower"))
    diagonal = alt.Chart(pd.DataFrame({"observed": ends, "mean": ends}))
    layers = [
        diagonal.mark_line(color=style.GREY, strokeDash=[4, 3], strokeWidth=1).encode(across, mean),
        alt.Chart().mark_rule(color=_MODEL).encode(across, lower, y2="upper:Q"),
        alt.Chart().mark_circle(color=_MODEL).encode(across, mean),
    ]
    notes = "Dots: subjects. Dashed: perfect agreement.", _range(found, "Bars")
    return style.single(table, layers, "Mean angle of each subject", *notes, size=_SIZE)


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


_CHARTS = {
    "share": _share,
    "angles": _angles,
    "changes": _changes,
    "mean_angle": _mean_angle,
    "reconstruction": _reconstruction,
}
