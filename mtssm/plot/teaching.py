"""The model's three layers for one simulated subject, as in the paper's conceptual diagram."""

import altair as alt
import numpy as np
import pandas as pd

from mtssm.plot import guarded, style
from mtssm.plot.display import Chart
from mtssm.plot.tables import long
from mtssm.side_model.teaching import one_subject

_SIZE = (215, 230)


def playground(
    beta: float = 1.5, sigma: float = 0.4, kappa: float = 40.0, *, seed: int = 1
) -> Chart:
    """Draw a simulated subject's state, the probabilities that follow, and the angles.

    Parameters
    ----------
    beta, sigma, kappa, seed
        As for `mtssm.analysis.teaching.one_subject`. A seed gives the same noise at all values.
    """
    found = one_subject(beta, sigma, kappa, seed=seed)
    levels, time = found["level"].values.tolist(), style.time(tiny=True)
    reach = max(8.0, float(np.ceil(abs(found["logit"]).max())))

    def panel(value: str, layers: list[alt.Chart], title: str, note: str) -> alt.LayerChart:
        table = long(found, value=value, level="level", percent="percent")
        chart = style.single(table, layers, title, size=_SIZE)
        chart.title.subtitle = note
        return chart

    def lines(up: alt.Y) -> alt.Chart:
        return alt.Chart().mark_line().encode(time, up, style.colour(levels, None))

    state = style.y("value", "State z, plus beta", {"domain": [-reach, reach]}, tickCount=5)
    chance = style.y("value", style.PROBABILITY, {"domain": [0, 1]}, tickCount=5)
    angle = style.y("value", "Angle (degrees)", {"domain": [0, 180]}, values=[0, 45, 90, 135, 180])
    dots = alt.Chart().mark_circle(size=12, opacity=0.6)
    sides = pd.DataFrame({"percent": 50, "value": [174, 6], "side": ["Distractor", "Target"]})
    names = alt.Chart(sides).mark_text(fontWeight="bold", color=style.INK)
    parts = [
        panel("logit", [style.guide(y=0), lines(state)], "1. Hidden state", "Steps of sd sigma"),
        panel(
            "probability",
            [style.guide(y=0.5), lines(chance)],
            "2. Probability",
            "logistic(z + beta)",
        ),
        panel(
            "degrees",
            [
                style.guide(y=90),
                dots.encode(time, angle, style.colour(levels, "Condition")),
                names.encode(time, angle, text="side:N"),
            ],
            "3. Simulated angles",
            f"{found.sizes['repeat']} trials in each condition",
        ),
    ]
    row = alt.HConcatChart(hconcat=parts, resolve={"scale": {"color": "independent"}})
    return guarded.VConcatChart(vconcat=[row])
