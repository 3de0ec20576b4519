"""Charts of differences between subjects: profiles, windows, clusters and groups."""

from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, check_choice
from mtssm.fits.state_draws import Fit, StateDraws
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BAND, banded, long, result, seen, small, steady, thin, when
from mtssm.questions import profiles as analysis
from mtssm.questions.clusters import cluster_profiles
from mtssm.side_model import probabilities
from mtssm.study import descriptive
from mtssm.study.trials import label

_STABLE = 0.8
_SHARED_EFFECT = (
    "The model gives every subject the same effect, so the order of the conditions is no evidence "
    "that each subject shows it. For that, see the path model's individual effects."
)
_OWN_STATES = "That does not cover the subjects' own states, whose bands are too narrow."


def profiles(fit: Fit | xr.Dataset, *, subject: Any = None, scale: str = "probability") -> Chart:
    """Draw each subject's smoothed profile with its band.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`, or the result of `mtssm.profiles`.
    subject : optional
        Draw only this subject.
    scale : {"probability", "state"}
        For the side model: the probability in the average condition, or the latent state z.
    """
    check_choice("scale", scale, ("probability", "state"))
    found = result(fit, analysis.profiles, {*BAND, "subject", "step", "intervals"})
    if scale == "state" and "state_mean" not in found:
        raise MtssmError("Only the side model has a latent state. Leave out scale=.")
    if scale == "probability":
        note = "Conditions are held at their average."
        return each_subject(found, subject, "Profiles", note)
    note = "Once no trial is on the distractor's side, the state drifts down and means little."
    return each_subject(found, subject, "Latent profiles", note, prefix="state_")


def each_subject(
    found: xr.Dataset,
    subject: Any,
    title: str,
    *notes: str,
    prefix: str = "",
    spans: pd.DataFrame | None = None,
) -> Chart:
    """Draw curves with bands for one subject, or in a tiny panel for each."""
    tiny = subject is None
    if not tiny:
        found = found.isel(subject=[descriptive.find_subject(found["subject"].values, subject)])
    found, thinned = thin(steady(found, prefix), "step", int(found["mean"].isel(step=0).count()))
    levels = {"level": "level"} if "level" in found.dims else {}
    table = banded(found, prefix, subject="subject", **when(found), **levels)
    ticks = 3 if tiny else 6
    if prefix:
        up = style.y("mean", "State z" if tiny else "Latent state z (log-odds)", tickCount=ticks)
    elif "axis" in found.attrs:
        up = style.y(
            "mean", found.attrs["axis"].split()[0] if tiny else found.attrs["axis"], tickCount=ticks
        )
    else:
        name = "Probability" if tiny else style.PROBABILITY
        up = style.y("mean", name, {"domain": [0, 1]}, tickCount=ticks - 1)
    layers = style.ribbon(
        style.time(found, tiny=tiny), up, style.condition_colour(found) if levels else None
    )
    if prefix:
        layers.insert(0, style.guide(y=0))
    if spans is not None and len(spans):
        layers = [*style.bracket(found, spans, tiny), *layers]
    own = (
        "Bands: 95% at each moment."
        if "axis" in found.attrs
        else f"Bands: {found.attrs['intervals']}. {_OWN_STATES}"
    )
    notes = (*notes, own, thinned)
    if found.sizes.get("level", 1) > 1:
        notes = (_SHARED_EFFECT, *notes)
    if not tiny:
        return style.single(table, layers, f"{title}, subject {label(subject)}", *notes)
    notes = ("" if prefix else f"{_axis(found)}.", *notes)
    table = table.rename(columns={"subject": "panel"})
    columns = 10 if found.sizes["subject"] > 36 else 6
    size = (76, 62) if columns == 10 else (110, 80)
    return style.panels(table, layers, f"{title} by subject", *notes, size=size, columns=columns)


def _axis(found: xr.Dataset) -> str:
    return found.attrs.get("axis", style.PROBABILITY)


def states(fit: Fit, subject: Any = None) -> Chart:
    """Draw a subject's latent state, filtered and smoothed, as the paper does.

    The filtered state knows only the steps so far, and the smoothed one all of them. The axis is
    cut where a state is so low that no trial is on the distractor's side.

    Parameters
    ----------
    fit : DataTree
        A fit of the side model.
    subject : optional
        By default the first.
    """
    found = probabilities.latent_states(fit)
    subject = found["subject"].values[0] if subject is None else subject
    found = found.isel(subject=descriptive.find_subject(found["subject"].values, subject))
    found, thinned = thin(found, "step", 3)
    floor = float(found["floor"])
    top = np.fmax(float(found["upper"].max()), floor + 2)
    up = style.y(
        "mean",
        "Latent state z (log-odds)",
        {"domain": [np.floor(floor), np.ceil(top)]},
        tickCount=6,
    )
    colours = style.colour(
        ["smoothed", "filtered"], "State", colours=[style.INK, "#882255"], lines=True
    )
    return style.single(
        pd.concat([banded(found, level="level", **when(found)), seen(found)]),
        [
            style.guide(y=0),
            *style.ribbon(style.time(found), up, colours),
            style.dots(style.time(found), up),
        ],
        f"Latent state, subject {label(subject)}",
        "Filtered: from the steps so far. Smoothed: from all steps. Bands: 95%.",
        "Circles: the state that the observed share on the distractor's side implies. The lines "
        "end once no trial is on that side, since the state then says nothing.",
        thinned,
    )


def window_attraction(
    fit: Fit | pd.DataFrame,
    factor: str | None = None,
    window: tuple[float, float] | None = None,
    *,
    at: Setting | None = None,
) -> Chart:
    """Draw each subject's mean attraction in a window, by condition, under their average.

    Parameters
    ----------
    fit : DataTree, StateDraws or DataFrame
        From `mtssm.fit`, or the table from `mtssm.window_attraction`.
    factor, window, at
        As for `mtssm.window_attraction`; the window is 30-50% by default.
    """
    options = {"factor": factor, "window": window, "at": at}
    found = result(fit, probabilities.window_attraction, {*BAND, "when"}, **options)
    attrs, table = found.attrs, found.reset_index()
    table.attrs = {}
    table["subject"] = table["subject"].map(label)
    order = table.groupby("subject")["mean"].max().sort_values(ascending=False).index
    overall = pd.DataFrame(attrs["overall"]).T.rename_axis("level").reset_index()
    levels, everyone = list(attrs["places"]), "All subjects"
    rows = style.rows(
        "subject", [everyone, "", *order], "Subject"
    )  # The blank one sets them apart.
    rows["axis"]["grid"] = rows["axis"]["ticks"] = False
    row = alt.Chart().encode(
        rows,
        style.colour(levels, attrs["factor"], attrs["places"].values()),
        alt.YOffset("place:O", sort="ascending"),  # else Vega-Lite writes the levels into code
        tooltip=style.estimate_tips(subject="Subject", level="Condition"),
    )
    title = "Mean probability of the distractor's side"
    layers = [
        row.mark_rule(strokeWidth=1.5).encode(style.x("lower", title, grid=True), x2="upper:Q"),
        row.mark_circle(size=30, opacity=1).encode(style.x("mean", title, grid=True)),
    ]
    stripes = pd.DataFrame({"subject": [everyone, *order[::2]]})
    stripe = alt.Chart(small(stripes)).mark_rect(color="#f0f0f0")
    layers.insert(0, stripe.encode(rows))
    table = pd.concat([overall.assign(subject=everyone), table])
    return style.single(
        table.assign(place=table["level"].map(attrs["places"])),
        layers,
        f"Attraction {attrs['when']}",
        f"Bars: {attrs['intervals']}.",
        _OWN_STATES,
        _SHARED_EFFECT if len(levels) > 1 else "",
        style.held(at),
        size=(400, (len(order) + 2) * min(max(12, 5 * len(levels) + 2), 40)),
    )


def clusters(fit: Fit | xr.Dataset, clusters: int | None = None) -> Chart:
    """Draw the subjects' profiles by cluster, with each cluster's mean.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`, or the result of `mtssm.cluster_profiles`.
    clusters : int, optional
        The number of clusters; by default the suggested one, or that of a finished result.
    """
    found = result(fit, cluster_profiles, {"cuts"})
    found = found if clusters is None else cluster_profiles(found, clusters)
    sizes = np.bincount(found["cluster"])[1:]
    found, thinned = thin(found, "step", found.sizes["subject"] + len(sizes))
    names = np.array([f"{k + 1} (n = {size})" for k, size in enumerate(sizes)])
    found = found.assign(
        name=("subject", names[found["cluster"].values - 1]),
        stable=found["stability"] >= _STABLE,
        centre=(("level", "step"), descriptive.cluster_means(found)),
    ).assign_coords(level=names)
    each = long(
        found, value="profile", subject="subject", level="name", stable="stable", **when(found)
    )
    means = long(found, value="centre", level="level", **when(found)).assign(average=1)
    shared = (
        style.time(found),
        style.y("value", _axis(found), tickCount=6),
        style.colour(names.tolist(), "Cluster", (np.arange(len(names)) + 2) % 8, lines=True),
    )
    dashes = alt.Scale(domain=[1, 0], range=[[1, 0], [4, 3]])
    faint = style.only("subject").mark_line(strokeWidth=0.9, opacity=0.45)
    layers = [
        faint.encode(
            *shared,
            alt.StrokeDash("stable:N", scale=dashes, legend=None),
            detail="subject:N",
            tooltip=style.tips(subject="Subject", level="Cluster"),
        ),
        style.only("average").mark_line(strokeWidth=3.5).encode(*shared),
    ]
    return style.single(
        pd.concat([each.astype({"stable": int}), means]),
        layers,
        "Clusters of profiles",
        found.attrs["finding"],
        "Thick lines: means. Thin lines: subjects"
        + (
            "."
            if found["stable"].all()
            else f", dashed if in their cluster in under {_STABLE:.0%} of posterior paths."
        ),
        thinned,
    )


def compare_profiles(fit: Fit | xr.Dataset, variable: analysis.BySubject | None = None) -> Chart:
    """Draw the mean profile of each group of subjects, and shade where they differ.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`, or the result of `mtssm.compare_profiles`.
    variable : str, Series or dict, optional
        As for `mtssm.compare_profiles`; by default the formula's first between-subject variable.
    """
    if variable is None and isinstance(fit, xr.DataTree | StateDraws):
        fit = StateDraws.of(fit)
        variable = next(iter(fit.between), None)
        if variable is None:
            raise MtssmError(
                "The formula has no between-subject variable, so name the one to compare, as in "
                'mtssm.plot.compare_profiles(fit, "group").'
            )
    found = result(fit, analysis.compare_profiles, {"step_p"}, variable=variable)
    found, thinned = thin(found, "step", found.sizes["level"])
    spans = long(found, start="start", end="end")
    up = style.y("mean", _axis(found), tickCount=6)
    return style.single(
        pd.concat([banded(found, level="level", **when(found)), spans]),
        [
            style.shading(found),
            *style.ribbon(style.time(found), up, style.condition_colour(found)),
        ],
        f"Profiles by {found.attrs['factor']}",
        found.attrs["finding"],
        "Shaded: where they differ, allowing for looking at all times." if len(spans) else "",
        "Bands: 95% intervals over subjects at each moment.",
        thinned,
    )
