"""Charts of simulations: power, the calibration of intervals, and one subject to learn from.

None of them shows a study's own results. The last draws the side model's three layers, as in the
paper's conceptual diagram.
"""

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError
from mtssm.plot import style, tables
from mtssm.plot.display import Chart
from mtssm.side_model.simulation import one_subject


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
    if not isinstance(table, pd.DataFrame) or not tables.has(table, set(columns)) or table.empty:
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
    scale = {"zero": False, "nice": False, "padding": 15}
    across = style.x("shifted", along.capitalize(), scale, values=sizes, format="d")
    up = style.y("power", "Power", {"domain": [0, 1]}, format="%", tickCount=5)
    colours = style.colour(levels, None if levels == ["0"] else other.capitalize())
    shared = alt.Chart().encode(across, colours)
    layers = [
        style.guide(y=goal),
        style.interval(shared, up, opacity=0.5, strokeWidth=2),
        shared.mark_line(point=True).encode(up, tooltip=style.tips(size="Size", power="Power")),
    ]
    title = "Power, estimated from the pilot"
    if (effect := table.attrs.get("effect")) is not None:
        title = f"Power for an effect of {effect:g}"
    key = f"Bars: Monte Carlo 95% intervals. Dashed line: {goal:.0%}."
    size = style.SIZE if rows["panel"].nunique() == 1 else (220, 190)
    return style.panels(rows.astype({"level": str}), layers, title, key, size=size, columns=3)


def ranks(study: xr.Dataset) -> Chart:
    """Draw where the true coefficients fall in their posteriors, for each simulated scenario.

    Parameters
    ----------
    study : Dataset
        From `mtssm.simulation_study`.
    """
    if not isinstance(study, xr.Dataset) or not tables.has(study, {"ranks", "term_coverage"}):
        raise MtssmError("plot.ranks takes the result of mtssm.simulation_study().")
    cells = tables.long(study, n="scenario", m="model", s="subjects", t="trials", k="levels")
    names = [f"{n}. {m}: {s} / {t} / {k}" for n, m, s, t, k in cells.itertuples(index=False)]
    bins = study.sizes["rank"]
    study = study.assign(name=("scenario", names), edge=100 * study["rank"] / bins)
    table = tables.long(study, share="ranks", panel="name", last="edge")
    across = style.x("first", "Percentile of the truth", {"domain": [0, 100]}, values=[0, 50, 100])
    bars = style.bars(alt.Chart(), across, "Share", ticks=3, color=style.LIGHT)
    table, layers = table.assign(first=table["last"] - 100 / bins), [bars, style.guide(y=1 / bins)]
    title = "Ranks of the true coefficients in simulated studies"
    key = f"{study.attrs['datasets']} data sets a scenario (model: subjects / trials / levels)."
    flat = "A calibrated posterior is flat, at the dashed line; a U means too narrow intervals."
    return style.panels(table, layers, title, key, flat, size=(160, 85), columns=4)


def playground(
    beta: float = 1.5, sigma: float = 0.4, kappa: float = 40.0, *, seed: int = 1
) -> Chart:
    """Draw a simulated subject's state, the probabilities that follow, and the angles.

    Parameters
    ----------
    beta, sigma, kappa, seed
        As for `mtssm.side_model.simulation.one_subject`. A seed gives the same noise at all values.
    """
    subject = one_subject(beta, sigma, kappa, seed=seed)
    levels, time = subject["level"].values.tolist(), style.time(tiny=True)
    reach = max(8.0, float(np.ceil(abs(subject["logit"]).max())))

    def panel(value: str, guide: float, layers: list[alt.Chart], *words: str) -> Chart:
        table = tables.long(subject, value=value, level="level", percent="percent")
        return style.single(table, [style.guide(y=guide), *layers], *words)

    state = style.y("value", "State z, plus beta", {"domain": [-reach, reach]}, tickCount=5)
    chance = style.y("value", style.PROBABILITY, {"domain": [0, 1]}, tickCount=5)
    angle = style.degrees(style.y, "value")
    lines = alt.Chart().mark_line().encode(time, style.colour(levels, None))
    dots = alt.Chart().mark_circle(size=12, opacity=0.6).encode(style.colour(levels, "Condition"))
    sides = pd.DataFrame({"percent": 50, "value": [174, 6], "side": ["Distractor", "Target"]})
    angles = [dots.encode(time, angle), style.sides(time, angle, sides)]
    trials = f"{subject.sizes['repeat']} trials in each condition"
    parts = [
        panel("logit", 0, [lines.encode(state)], "1. Hidden state", "Steps of sd sigma"),
        panel("probability", 0.5, [lines.encode(chance)], "2. Probability", "logistic(z + beta)"),
        panel("degrees", 90, angles, "3. Simulated angles", trials),
    ]
    return style.side_by_side(parts, width=215, height=230)
