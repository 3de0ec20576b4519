"""Charts of repeated studies: power, and the calibration of the simulation study."""

import altair as alt
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import has, long


def power(table: pd.DataFrame, *, goal: float = 0.8) -> Chart:
    """Draw power against the number of subjects, or of stimuli if only that varies.

    Parameters
    ----------
    table : DataFrame
        From `mtssm.power`.
    goal : float
        The power to mark with a dashed line.
    """
    columns = ["subjects", "stimuli", "contrast", "power", "lower", "upper"]
    if not isinstance(table, pd.DataFrame) or not has(table, set(columns)) or table.empty:
        raise MtssmError("plot.power takes the table from mtssm.power(data, formula, ...).")
    if not isinstance(goal, int | float) or not 0 <= goal <= 1:
        raise MtssmError(f"goal must be a number from 0 to 1; got {goal!r}.")
    along, other = "subjects", "stimuli"
    if table["subjects"].nunique() == 1 < table["stimuli"].nunique():
        along, other = other, along
    rows = table[columns].rename(columns={along: "size", other: "level", "contrast": "panel"})
    levels = [str(level) for level in sorted(rows["level"].unique())]
    sizes = sorted(rows["size"].unique().tolist())
    # Lines stand a little apart, so that their bars do not hide each other.
    rank = rows["level"].rank(method="dense") - (len(levels) + 1) / 2
    rows["shifted"] = rows["size"] + rank * 0.02 * (sizes[-1] - sizes[0] or 1)
    shared = alt.Chart().encode(
        style.x(
            "shifted",
            along.capitalize(),
            {"zero": False, "nice": False, "padding": 15},
            values=sizes,
            format="d",
        ),
        style.colour(levels, None if levels == ["0"] else other.capitalize()),
    )
    mean, lower = (
        style.y(field, "Power", {"domain": [0, 1]}, format="%", tickCount=5)
        for field in ("power", "lower")
    )
    layers = [
        style.guide(y=goal),
        shared.mark_rule(opacity=0.5, strokeWidth=2).encode(lower, y2="upper:Q"),
        shared.mark_line(point=True).encode(mean, tooltip=style.tips(size="Size", power="Power")),
    ]
    return style.panels(
        rows.astype({"level": str}),
        layers,
        "Power, estimated from the pilot"
        if (effect := table.attrs.get("effect")) is None
        else f"Power for an effect of {effect:g}",
        f"Bars: Monte Carlo 95% intervals. Dashed line: {goal:.0%}.",
        size=(style.WIDTH, style.HEIGHT) if rows["panel"].nunique() == 1 else (220, 190),
        columns=3,
    )


def ranks(study: xr.Dataset) -> Chart:
    """Draw where the true coefficients fall in their posteriors, for each simulated scenario.

    Parameters
    ----------
    study : Dataset
        From `mtssm.simulation_study`.
    """
    if not isinstance(study, xr.Dataset) or not has(study, {"ranks", "term_coverage"}):
        raise MtssmError("plot.ranks takes the result of mtssm.simulation_study().")
    cells = long(study, n="scenario", m="model", s="subjects", t="trials", k="levels")
    names = [f"{n}. {m}: {s} / {t} / {k}" for n, m, s, t, k in cells.itertuples(index=False)]
    bins = study.sizes["rank"]
    study = study.assign(name=("scenario", names), edge=100 * study["rank"] / bins)
    table = long(study, share="ranks", panel="name", last="edge")
    bars = (
        alt.Chart()
        .mark_rect(color=style.LIGHT, stroke="white", strokeWidth=0.5)
        .encode(
            style.x("first", "Percentile of the truth", {"domain": [0, 100]}, values=[0, 50, 100]),
            style.y("share", "Share", format="%", tickCount=3),
            x2="last:Q",
            y2=alt.datum(0),
        )
    )
    return style.panels(
        table.assign(first=table["last"] - 100 / bins),
        [bars, style.guide(y=1 / bins)],
        "Ranks of the true coefficients in simulated studies",
        f"{study.attrs['datasets']} data sets a scenario (model: subjects / trials / levels).",
        "A calibrated posterior is flat, at the dashed line; a U means too narrow intervals.",
        size=(160, 85),
        columns=4,
    )
