"""Histograms of one number a trial."""

from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, check_count, unknown
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import long
from mtssm.study import descriptive, trials
from mtssm.study import measures as classic
from mtssm.study.layout import why_missing
from mtssm.study.rules import trial_values
from mtssm.study.selection import select


def measure(
    data: xr.Dataset | pd.DataFrame,
    name: str = "MAD",
    factor: str | bool | None = None,
    *,
    keep: Any = None,
    bins: int = 40,
) -> Chart:
    """Draw the distribution of a classic measure in each condition, with its mean.

    Parameters
    ----------
    data : Dataset or DataFrame
        Raw data, or the table from `mtssm.measures`. A table is drawn in grey unless its factor is
        categorical, since only then does it know the order that gives each level its colour.
    name : str
        A numeric column of `mtssm.measures`.
    factor : str or False, optional
        As for `trajectories`.
    keep : optional
        With raw data, the trials to measure, as in `mtssm.prepare`.
    bins : int
        The number of bars.
    """
    if isinstance(data, pd.DataFrame) and keep is not None:
        raise MtssmError("keep applies to raw data. Select the table's rows before plotting it.")
    found = data if isinstance(data, pd.DataFrame) else classic.measures(data, keep=keep)
    if name not in (numeric := found.select_dtypes("number").columns):
        raise unknown("measure", name, numeric)
    by = descriptive.usual_factor(found) if factor is None else factor or None
    if by is not None and by not in found:
        raise unknown("trial variable", by, found.columns)
    column = pd.Series("all", found.index) if by is None else found[by]
    values = found[name].to_numpy(float, na_value=np.nan)
    usable = np.isfinite(values) & (trials.as_factor(column).notna().to_numpy())
    if not usable.any():
        reason = f"{why_missing(found, name)} ".lstrip()
        raise MtssmError(
            f"No trial has a value of {name!r} to draw. {reason}Choose another measure."
        )
    order = column.cat.categories if column.dtype == "category" else ()
    study = xr.Dataset({by: ("row", column.to_numpy(object), {"levels": list(order)})})
    if coloured := isinstance(data, xr.Dataset) and by in data.variables:
        study = data
    groups = trials.as_factor(column[usable], study[by].attrs.get("levels", ())).cat
    edges, shares, means = descriptive.distribution(values[usable], groups.codes.to_numpy(), bins)
    bars = xr.Dataset(
        {"share": (("level", "bin"), shares), "a": ("bin", edges[:-1]), "b": ("bin", edges[1:])},
        descriptive.level_coords(study, by, groups.categories),  # type: ignore[arg-type]
        {"factor": by},
    )
    centres = pd.DataFrame({"panel": groups.categories, "centre": means})
    table = long(bars, share="share", level="level", panel="level", first="a", last="b")
    scale = {"zero": False, "nice": False}
    layers = [
        style.only("share")
        .mark_rect(stroke="white", strokeWidth=0.5)
        .encode(
            style.x("first", name, scale),
            style.y("share", "Share of trials", format="%", tickCount=4),
            color=(
                style.condition_colour(bars, legend=False)
                if coloured or len(order)
                else alt.value(style.GREY)
            ),
            x2="last:Q",
            y2=alt.datum(0),
            tooltip=style.tips(first="From", last="To", share="Share"),
        ),
        style.only("centre").mark_rule(strokeDash=[4, 3]).encode(style.x("centre", name, scale)),
    ]
    notes = [f"{usable.sum():,} trials. Dashed lines: means."]
    if not usable.all():
        notes.append(f"{(~usable).sum()} trial(s) with a missing value are not drawn.")
    title = f"{name} by {by}" if by else name
    size, columns = (style.WIDTH, 100), 1 + (len(centres) - 1) // 6
    return style.panels(
        pd.concat([table, centres]), layers, title, *notes, size=size, columns=columns
    )


def histogram(
    raw: xr.Dataset, variable: str, keep: Any = None, *, among: Any = None, bins: int = 40
) -> Chart:
    """Draw the values of a variable, and which trials a rule would leave out.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`.
    variable : str
        A numeric trial variable, or a column of `mtssm.measures`.
    keep : optional
        As in `mtssm.prepare`.
    among : optional
        The earlier rules. Only the trials that they keep are drawn, so that the count is the one
        that `mtssm.exclusions` gives for this rule.
    bins : int
        The number of bars.
    """
    values = trial_values(raw, variable).values.ravel()
    selection = select(raw, among)
    judged, passed = selection.active, selection.active
    for _, meets in selection.passing(keep):
        passed &= meets
    usable = np.isfinite(values) & judged
    if not usable.any():
        raise MtssmError(f"No trial has a value of {variable!r} to draw. Choose another variable.")
    check_count("bins", bins, 2, 500)
    kept, edges = passed[usable], np.histogram_bin_edges(values[usable], bins)
    stay, go = (np.histogram(values[usable][part], edges)[0] for part in (kept, ~kept))
    bars = pd.DataFrame({"first": edges[:-1], "last": edges[1:]})
    table = pd.concat(
        [
            bars.assign(level="kept", base=go, top=stay + go, trials=stay),
            bars.assign(level="left out", base=0, top=go, trials=go),
        ]
    )
    layer = alt.Chart().mark_rect(strokeWidth=0.5)
    layer = layer.encode(
        style.x("first", variable, {"zero": False, "nice": False}, tickCount=5),
        style.y("top", "Trials", {"type": "sqrt"}, tickCount=3),
        style.colour(["kept", "left out"], "", colours=[style.LIGHT, style.PALETTE[1]]),
        x2="last:Q",
        y2="base:Q",
        tooltip=style.tips(first="From", last="To", level="These are", trials="Trials"),
    )
    title = f"{(judged & ~passed).sum():,} of {judged.sum():,} trials are left out"
    undrawn = (judged & ~passed & ~usable).sum()
    note = f"{undrawn:,} of those have no value, and are not drawn." * bool(undrawn)
    return style.single(table[table["trials"] > 0], [layer], title, note, size=(260, 90))
