"""Charts of differences between subjects: profiles, windows, clusters and groups."""

from functools import partial
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from mtssm.design import Setting
from mtssm.errors import MtssmError, check_choice
from mtssm.fits import Fit, Fitted, StateDraws
from mtssm.plot import describing, descriptives, style
from mtssm.plot.display import Chart
from mtssm.plot.tables import BAND, about, long, result, seen, small, steady, thin, timed, when
from mtssm.questions import attraction
from mtssm.questions import profiles as analysis
from mtssm.questions.clusters import cluster_profiles
from mtssm.reading.kinds import label
from mtssm.side_model import probabilities
from mtssm.study import descriptive

_MOST_PANELS, _MOST_ROWS = 40, 30  # More subjects would not fit on a laptop's screen.
_STABLE, _PADDED = 0.8, {"padding": 8, "nice": False}
_MISFIT = "In this window the model's average misses the data."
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
    fit = StateDraws.of(fit) if isinstance(fit, Fit) else fit  # A click needs the same draws.
    curves = result(fit, analysis.profiles, {*BAND, "subject", "step", "intervals"})
    if scale == "probability":
        note = "Conditions are held at their average."
        return each_subject(curves, subject, "Profiles", note, fit=fit)
    if "state_mean" not in curves:
        raise MtssmError("Only the side model has a latent state. Leave out scale=.")
    note = "Once no trial is on the distractor's side, the state drifts down and means little."
    return each_subject(curves, subject, "Latent profiles", note, prefix="state_", fit=fit)


def subject(fit: Fit, subject: Any, factor: str | None = None) -> Chart:
    """Draw one subject's paths beside their profile, and the side model's latent state.

    A click on a subject in a live chart gives this chart.

    Parameters
    ----------
    fit : DataTree or StateDraws
        A fit of prepared paths.
    subject : number or str
        As the data name them.
    factor : str, optional
        The trial variable to colour the paths by, as for `trajectories`.
    """
    opened = Fitted.of(fit)
    paths = descriptives.trajectories if "x" in opened.spec.data else descriptives.angles
    parts = [paths(opened, factor, subject=subject)]
    parts += [profiles(fit, subject=subject)] if opened.can("profiles") else []
    parts += [states(opened, subject)] if opened.can("latent_states") else []
    return style.side_by_side(parts, width=660 // max(len(parts), 2), height=190)


def clickable(chart: Chart, fit: Any, field: str, factor: Any = None) -> Chart:
    """Have a chart of a fit answer a click on the subject in a `field` with their own data."""
    if not isinstance(fit, Fit) or not (draws := StateDraws.of(fit)).posterior.can("paths"):
        return chart
    factor = factor if factor in draws.posterior.spec.design.factors else None
    return describing.answering(chart, field, partial(subject, draws, factor=factor))


def each_subject(
    found: xr.Dataset,
    subject: Any,
    title: str,
    *notes: str,
    prefix: str = "",
    spans: pd.DataFrame | None = None,
    fit: Any = None,
) -> Chart:
    """Draw curves with bands for one subject, or in a tiny panel for each; of many, only lines."""
    tiny = subject is None and found.sizes["subject"] <= _MOST_PANELS
    if subject is not None:
        found = found.isel(subject=[descriptive.find_subject(found["subject"].values, subject)])
    found, thinned = thin(steady(found, prefix), "step", int(found["mean"].isel(step=0).count()))
    attrs, levels = about(found), {"level": "level"} if "level" in found.dims else {}
    table = timed(found, prefix, subject="subject", **levels)
    colours = style.condition_colour(found) if levels else None
    channels = style.time(found, tiny=tiny), _profile_axis(attrs, prefix, tiny), colours
    layers = [] if spans is None or spans.empty else style.bracket(found, spans, tiny)
    layers += [style.guide(y=0)] * bool(prefix)
    notes = (style.NOTES["shared_effect"] * (found.sizes.get("level", 1) > 1), *notes, thinned)
    if subject is None and not tiny:
        table = table.assign(panel=table["level"]) if levels else table
        lines = alt.Chart().mark_line(strokeWidth=0.9, opacity=0.5, color=style.INK)
        lines = lines.encode(*filter(None, channels), alt.Detail("subject:N"))
        layers.append(lines.encode(tooltip=style.tips(subject="Subject")))
        key = f"A line for each of {found.sizes['subject']} subjects, without its band."
        chart = style.split(table, layers, f"{title} by subject", *notes, key)
        return clickable(chart, fit, "subject", attrs.get("factor"))
    layers += style.ribbon(*channels)
    notes += (f"Bands: {_of_subjects(attrs) if attrs['latent_states'] else '95% at each moment.'}",)
    if not tiny:
        name = "subject_observed" if levels else "observed"
        if name in found and not prefix:
            table = pd.concat([table, seen(found.assign(observed=found[name]), **levels)])
            layers.append(style.dots(*channels))
            notes = (*notes, "Points: the subject's own trials.")
        return style.single(table, layers, f"{title}, subject {label(subject)}", *notes)
    notes = ("" if prefix else f"{attrs['axis']}.", *notes)
    table = table.rename(columns={"subject": "panel"})
    columns, size = (8, (90, 60)) if found.sizes["subject"] > 24 else (6, (110, 80))
    chart = style.panels(table, layers, f"{title} by subject", *notes, size=size, columns=columns)
    return clickable(chart, fit, "panel", attrs.get("factor"))


def _of_subjects(attrs: dict[str, Any]) -> str:
    """Name the intervals that a side fit gives its subjects."""
    if attrs.get("resampled"):
        return f"{attrs['intervals']}, with each subject's trials resampled."
    return f"{attrs['intervals']}. {_OWN_STATES}"


def _profile_axis(attrs: dict[str, Any], prefix: str, tiny: bool) -> alt.Y:
    """Return the axis of latent states, or of profiles. Tiny panels get a shorter title."""
    ticks = 3 if tiny else 6
    if prefix:
        return style.y("mean", "State z" if tiny else style.LATENT_STATE, tickCount=ticks)
    title = attrs["axis"].split()[0] if tiny else attrs["axis"]
    if attrs["share"]:
        return style.y("mean", title, {"domain": [0, 1]}, tickCount=ticks - 1)
    return style.y("mean", title, tickCount=ticks)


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
    latent = probabilities.latent_states(fit)
    subject = latent["subject"].values[0] if subject is None else subject
    latent = latent.isel(subject=descriptive.find_subject(latent["subject"].values, subject))
    latent, thinned = thin(latent, "step", 3)
    floor = float(latent["floor"])
    top = np.fmax(float(latent["upper"].max()), floor + 2)
    scale, across = {"domain": [np.floor(floor), np.ceil(top)]}, style.time(latent)
    up = style.y("mean", style.LATENT_STATE, scale, tickCount=6)
    kinds = {"smoothed": style.INK, "filtered": style.WINE}
    colours = style.colour(list(kinds), "State", colours=list(kinds.values()), lines=True)
    table = pd.concat([timed(latent, level="level"), seen(latent)])
    layers = [style.guide(y=0), *style.ribbon(across, up, colours), style.dots(across, up)]
    title = f"Latent state, subject {label(subject)}"
    return style.single(table, layers, title, style.NOTES["states"], thinned)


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
    means = result(fit, attraction.window_attraction, {*BAND, "when"}, **options)
    attrs, table = means.attrs, means.reset_index()
    table.attrs = {}
    table["subject"] = table["subject"].map(label)
    order = table.groupby("subject")["mean"].max().sort_values(ascending=False).index
    overall = pd.DataFrame(attrs["overall"]).T.rename_axis("level").reset_index()
    levels, everyone = list(attrs["places"]), "All subjects"
    rows: Any = style.rows("subject", [everyone, "", *order], "Subject")  # A blank sets them apart.
    rows["axis"]["grid"] = rows["axis"]["ticks"] = False
    offset, along = alt.YOffset, style.x
    size = 400, (len(order) + 2) * min(max(12, 5 * len(levels) + 2), 40)
    if len(order) > _MOST_ROWS:  # On its side, with no room for the names.
        axis = {"title": "Subjects, in order of size", "values": [everyone], "labelAngle": 0}
        rows = alt.X("subject:N", scale=rows["scale"], axis=rows["axis"] | axis)
        offset, along, size = alt.XOffset, style.y, (800, 280)  # type: ignore[assignment]
    row = alt.Chart().encode(
        rows,
        style.colour(levels, attrs["factor"], attrs["places"].values()),
        offset("place:O", sort="ascending"),  # else Vega-Lite writes the levels into code
        tooltip=style.estimate_tips(subject="Subject", level="Condition"),
    )
    across = along("mean", "Mean probability of the distractor's side", _PADDED, grid=True)
    stripes = alt.Chart(small(pd.DataFrame({"subject": [everyone, *order[::2]]})))
    layers = [
        stripes.mark_rect(color="#f0f0f0").encode(rows),
        style.interval(row, across, strokeWidth=1.5, opacity=min(1, _MOST_ROWS / len(order))),
        row.mark_circle(size=30, opacity=1).encode(across),
    ]
    if "observed" in table:
        circles = row.mark_point(size=24, strokeWidth=1, opacity=1)
        circles = circles.transform_filter("isValid(datum.observed)")
        layers.append(circles.encode(style.showing(across, "observed")))
    table = pd.concat([overall.assign(subject=everyone), table])
    table = table.assign(place=table["level"].map(attrs["places"]))
    key = "Dots: the model." + " Open circles: the observed shares." * ("observed" in table)
    notes = [key, f"Bars: {_of_subjects(attrs)}", _MISFIT * any(attrs.get("missed", ()))]
    notes += [style.NOTES["shared_effect"] * (len(levels) > 1), attrs.get("at", "")]
    chart = style.single(table, layers, f"Attraction {attrs['when']}", *notes, size=size)
    return clickable(chart, fit, "subject", attrs["factor"])


def clusters(
    fit: Fit | xr.Dataset,
    clusters: int | None = None,
    *,
    window: tuple[float, float] | None = None,
    at: Setting | None = None,
) -> Chart:
    """Draw the subjects' profiles by cluster, with each cluster's mean.

    Parameters
    ----------
    fit : DataTree, StateDraws or Dataset
        From `mtssm.fit`, or the result of `mtssm.cluster_profiles`.
    clusters : int, optional
        The number of clusters; by default the suggested one, or that of a finished result.
    window, at
        As for `mtssm.cluster_profiles`.
    """
    tree = result(fit, cluster_profiles, {"cuts"}, window=window, at=at)
    tree = tree if clusters is None else cluster_profiles(tree, clusters)
    sizes = np.bincount(tree["cluster"])[1:]
    tree, thinned = thin(tree, "step", tree.sizes["subject"] + len(sizes))
    names = np.array([f"{k + 1} (n = {size})" for k, size in enumerate(sizes)])
    tree = tree.assign(
        name=("subject", names[tree["cluster"].values - 1]),
        stable=tree["stability"] >= _STABLE,
        centre=(("level", "step"), descriptive.cluster_means(tree)),
    ).assign_coords(level=names)
    time = when(tree)
    each = long(tree, value="profile", subject="subject", level="name", stable="stable", **time)
    means = long(tree, value="centre", level="level", **time).assign(average=1)
    colours = style.colour(names.tolist(), "Cluster", (np.arange(len(names)) + 2) % 8, lines=True)
    shared = style.time(tree), style.y("value", about(tree)["axis"], tickCount=6), colours
    dashes = alt.StrokeDash("stable:N", legend=None).scale(domain=[1, 0], range=[[1, 0], [4, 3]])
    faint = style.only("subject").mark_line(strokeWidth=0.9, opacity=0.45)
    tips = style.tips(subject="Subject", level="Cluster")
    layers = [
        faint.encode(*shared, dashes, alt.Detail("subject:N"), tooltip=tips),
        style.only("average").mark_line(strokeWidth=3.5).encode(*shared),
    ]
    dashed = f", dashed if in their cluster in under {_STABLE:.0%} of draws"
    key = f"Thick lines: means. Thin lines: subjects{'' if tree['stable'].all() else dashed}."
    if "window" in tree.attrs:
        edges = pd.DataFrame([tree.attrs["window"]], columns=["start", "end"])
        layers += style.bracket(tree, edges)
        key += f" Dotted: only the profiles {tree.attrs['when']} were compared."
    table = pd.concat([each.astype({"stable": int}), means])
    notes = tree.attrs.get("at", ""), tree.attrs["finding"], key, thinned
    return clickable(style.single(table, layers, "Clusters of profiles", *notes), fit, "subject")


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
    test = result(fit, analysis.compare_profiles, {"step_p"}, variable=variable)
    test, thinned = thin(test, "step", test.sizes["level"])
    spans = long(test, start="start", end="end")
    bands = style.over_time(test, about(test)["axis"], style.condition_colour(test))
    table = pd.concat([timed(test, level="level"), spans])
    shaded = "Shaded: where they differ, allowing for looking at all times." * bool(len(spans))
    notes = test.attrs["finding"], shaded, "Bands: 95% intervals over subjects at each moment."
    title = f"Profiles by {test.attrs['factor']}"
    return style.single(table, [style.shading(test), *bands], title, *notes, thinned)
