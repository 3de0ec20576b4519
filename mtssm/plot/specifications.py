"""The specification curve of a multiverse: every analysis's effect, above the choices behind it."""

import altair as alt
import numpy as np
import pandas as pd

from mtssm.common import MtssmError, p_is
from mtssm.plot import display, style
from mtssm.plot.tables import has
from mtssm.questions.agreement import CHOICES, reversal
from mtssm.questions.profiles import ALPHA

_VERDICTS = ["p < .05 adjusted", "p < .05 alone", "not clear"]
_ROW = 13


def multiverse(table: pd.DataFrame) -> display.Chart:
    """Draw the analyses in the order of their effects, and mark each one's choices beneath it.

    Parameters
    ----------
    table : DataFrame
        From `mtssm.multiverse`.

    References
    ----------
    Simonsohn, U., Simmons, J. P., & Nelson, L. D. (2020). Specification curve analysis. Nature
    Human Behaviour, 4, 1208-1214.
    """
    if not has(table, {*CHOICES, "effect", "p_adjusted", "contrast"}) or table["p"].isna().all():
        raise MtssmError("plot.multiverse takes the table from mtssm.multiverse(raw, terms).")
    fitted = pd.DataFrame(table[table["p"].notna()])
    rows = fitted[CHOICES].astype(str).map(display.drawable)
    options = {choice: [name for name in rows[choice].unique() if name] for choice in CHOICES}
    verdict = np.select([fitted["p_adjusted"] < ALPHA, fitted["p"] < ALPHA], [0, 1], 2)
    rows = rows.where(rows != "").assign(level=np.array(_VERDICTS)[verdict])
    rows[["mean", "lower", "upper"]] = fitted[["effect", "effect_lower", "effect_upper"]]
    rows["analysis"] = fitted["effect"].rank(method="first").astype(int)
    rows["yours"] = fitted.get("yours", False)

    scale, size = {"domain": [0.3, len(rows) + 0.7], "nice": False}, min(36, 700 / len(rows))
    across = style.x("analysis", None, scale, labels=False, ticks=False, domain=False)
    colours = style.colour(_VERDICTS, "", colours=[style.PALETTE[0], style.PALETTE[4], style.GREY])
    tips = style.estimate_tips(**{choice: choice.capitalize() for choice in CHOICES})
    each = alt.Chart().encode(across, colours, tooltip=tips)
    dots = each.mark_circle(size=size, opacity=1)
    yours = alt.Chart().transform_filter("datum.yours").encode(across)
    yours = yours.mark_rule(color=style.LIGHT, opacity=0.45, strokeWidth=size**0.5 + 3)
    up = style.y("mean", "Effect (SDs of the trials)", tickCount=5)
    curve = [style.guide(y=0), style.interval(each, up, opacity=0.6), dots.encode(up)]
    panels: list = [style.layered([yours, *curve], width=style.WIDTH, height=190)]
    for choice, names in options.items():
        if len(names) > 1 or choice == "outcome":
            axis = style.rows(choice, names, choice.capitalize())
            axis["axis"] |= {"titleAngle": 0, "titleAlign": "right", "titleX": -7, "titleY": -1}
            marks = dots.transform_filter(f"isValid(datum.{choice})").encode(axis)
            height = _ROW * len(names)
            panels.append(style.layered([yours, marks], width=style.WIDTH, height=height))
    unprepared = rows["preparation"].hasnans and len(options["preparation"]) > 1
    notes = [f"Joint test of all {table.attrs['analyses']} analyses: {p_is(table.attrs['p'])}."]
    notes += [style.NOTES["multiverse"], reversal(table.attrs["reversed"])]
    notes += ["One number a trial needs no preparation." * unprepared]
    notes += ["The shaded one is your own." * bool(rows["yours"].any())]
    title = style.heading(f"{table.attrs['contrast']}, by analysis", notes, style.WIDTH + 100)
    return style.stacked([style.stacked(panels, title=title, spacing=6)], **style.finished(rows))
