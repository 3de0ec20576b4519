"""Charts of a fit's means, slopes and individual effects, with the data beside them."""

import altair as alt
import numpy as np
import pandas as pd

from mtssm.common.wording import lowered
from mtssm.design import asking
from mtssm.design.asking import Names, Reference
from mtssm.errors import MtssmError
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit
from mtssm.plot import style
from mtssm.plot.display import Chart
from mtssm.plot.guarded import drawable
from mtssm.plot.tables import BAND, BUDGET, result, spaced
from mtssm.questions import comparisons, observed
from mtssm.questions.tables import blind_note
from mtssm.study.descriptive import level_coords
from mtssm.study.trials import label

_MOST_NAMED = 40


def means(fit: Fit, factors: Names = None) -> Chart:
    """Draw the cell means with their intervals, and each subject's own mean.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factors : str or list of str, optional
        Up to three factors of the formula, by default its first ones. The first gets the colours,
        the second the groups along the axis, and the third the panels.
    """
    opened = Fitted.of(fit)
    design = opened.spec.design
    names = asking.variables(
        design, "factors", list(design.factors)[:3] if factors is None else factors
    )
    if not 1 <= len(names) <= 3:
        raise MtssmError(
            f"plot.means takes one to three factors of the formula; got {names}. For a covariate, "
            "use mtssm.plot.trends."
        )
    found = comparisons.means(opened, names)
    cells, levels = _cells(opened, names), design.levels(names[0])
    along = design.levels(names[min(len(names), 2) - 1])
    codes = np.indices([len(design.levels(name)) for name in names]).reshape(len(names), -1)
    gap = 0.8 / len(levels) if len(names) > 1 else 0.7
    cells["position"] = (
        codes[1] + gap * (codes[0] - (len(levels) - 1) / 2) if len(names) > 1 else codes[0] * 1.0
    )
    if len(names) == 3:
        cells["panel"] = [f"{names[2]} = {design.levels(names[2])[k]}" for k in codes[2]]
    else:
        cells = cells.drop(columns="panel", errors="ignore")
    points = observed.subject_points(opened, names)
    points = points.iloc[spaced(len(points), BUDGET - len(cells))].join(cells, on="cell")
    jitter = np.random.default_rng(0).uniform(0.12, 0.42, len(points))
    points = points.assign(
        position=points["position"] + gap * jitter - 0.1 * gap, subject=points["subject"].map(label)
    )
    cells["position"] -= 0.1 * gap
    scale = {"domain": [-0.6, len(along) - 0.4], "nice": False}
    across = style.x(
        "position",
        names[min(len(names), 2) - 1],
        scale,
        values=list(range(len(along))),
        labels=False,
        titlePadding=22,
    )
    colours = _colours(opened, names, legend=len(names) > 1)
    mean, lower, value = (
        style.y(f, opened.scale.axis, {"zero": False}, tickCount=6)
        for f in ("mean", "lower", "value")
    )
    estimate = style.only("mean").encode(
        across, colours, tooltip=style.estimate_tips(level="Condition")
    )
    ticks = alt.Chart(pd.DataFrame({"position": range(len(along)), "name": drawable(along)}))
    width = int(np.clip(70 * len(along) * (1 + 0.4 * len(levels) * (len(names) > 1)), 260, 640))
    layers = [
        style.only("value")
        .mark_circle(size=18, opacity=0.4)
        .encode(across, value, colours, tooltip=style.tips(subject="Subject", value="Mean")),
        estimate.mark_rule(strokeWidth=2.5).encode(lower, y2="upper:Q"),
        estimate.mark_point(size=80, filled=True, opacity=1).encode(mean),
        ticks.mark_text(y="height", dy=14, fontSize=10, limit=width / len(along)).encode(
            across, text="name:N"
        ),
    ]
    return style.split(
        pd.concat(
            [cells.assign(**{n: found[n].values for n in BAND}), points.drop(columns="cell")]
        ),
        layers,
        f"Means by {' and '.join(names)}",
        f"Large dots: the model, with {opened.intervals}. Small dots: the subjects' own data.",
        *found.attrs["notes"],
        size=(width, style.HEIGHT),
    )


def trends(fit: Fit, covariate: str | None = None, *, by: Names = None) -> Chart:
    """Draw the outcome against a covariate: the model's line with its band, and the data.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    covariate : str, optional
        A numeric variable of the formula, by default its first.
    by : str or list of two str, optional
        Factors of the formula, for the colours and the panels; by default its first.
    """
    opened = Fitted.of(fit)
    names = asking.variables(opened.spec.design, "by", opened.choose(None) if by is None else by)
    if len(names) > 2:
        raise MtssmError(f"At most two factors can be drawn; got {names}.")
    name, lines, points, what = observed.along_covariate(opened, covariate, names)
    points = points.iloc[spaced(len(points), BUDGET - len(lines))]
    table = pd.concat([lines[["cell", "covariate", *BAND]], points]).join(
        _cells(opened, names), on="cell"
    )
    across, colours = (
        style.x("covariate", name, {"zero": False}, tickCount=6),
        _colours(opened, names),
    )
    mean, value = (
        style.y(f, opened.scale.axis, {"zero": False}, tickCount=6) for f in ("mean", "value")
    )
    dots = style.only("value").mark_circle(size=24, opacity=0.55)
    tips = style.tips(level="Condition", covariate="At", value="Mean")
    return style.split(
        table.drop(columns="cell"),
        [*style.ribbon(across, mean, colours), dots.encode(across, value, colours, tooltip=tips)],
        f"{opened.scale.axis.split(' (')[0]} by {name}",
        f"Lines: the model, with {opened.intervals}. Dots: the data's means for {what}.",
        blind_note(opened, [name]),
    )


def _cells(opened: Fitted, names: list[str]) -> pd.DataFrame:
    """Return the `level` and any `panel` of each cell of `mtssm.means`."""
    settings = asking.cells(opened.spec.design, names).settings
    cells = pd.DataFrame({"level": [one[names[0]] if names else "all" for one in settings]})
    if len(names) > 1:
        cells["panel"] = [f"{names[1]} = {one[names[1]]}" for one in settings]
    return cells


def _colours(opened: Fitted, names: list[str], legend: bool = True) -> alt.Color:
    if not names:
        return style.colour(["all"], None)
    levels, data = opened.spec.design.levels(names[0]), opened.spec.data
    places = level_coords(data, names[0] if names[0] in data.variables else None, levels)["place"][
        1
    ]
    return style.colour(levels, names[0] if legend else None, places)


def individual_effects(
    fit: Fit | pd.DataFrame,
    variable: Names = None,
    *,
    of: str | None = None,
    reference: Reference = None,
) -> Chart:
    """Draw each subject's or stimulus's own effect in order, shrunk and as observed.

    Parameters
    ----------
    fit : DataTree or DataFrame
        A fit of the path model, or the table from `mtssm.individual_effects`.
    variable, of, reference
        As for `mtssm.individual_effects`.
    """
    options = {"variable": variable, "of": of, "reference": reference}
    found = result(
        fit, comparisons.individual_effects, {*BAND, "unshrunk", "reliability"}, **options
    )
    kind, shares, limits = (
        found.index.name,
        found.attrs["reliability"],
        found.attrs["reliability_interval"],
    )
    table = pd.DataFrame({n: found[n].values for n in ("contrast", *BAND, "unshrunk")})
    table["unit"] = found.index.map(label)
    table["rank"] = table.groupby("contrast")["mean"].rank(method="first")
    count, variable = int(table["rank"].max()), found.attrs["variable"]
    table = table[table["rank"].isin(spaced(count, BUDGET // len(shares)) + 1)]
    titles = {
        n: f"{n}: reliability {comparisons.reliability_text(r, *limits[n])}"
        for n, r in shares.items()
    }
    table["panel"] = table.pop("contrast").map(titles)
    axis = ["Difference in", lowered(found.attrs["axis"])] if variable else found.attrs["axis"]
    across = style.x(
        "rank",
        f"{kind.capitalize()}, in order of size",
        {"domain": [0, count + 1], "nice": False},
        labels=False,
        ticks=False,
        domain=False,
    )
    mean, lower, raw = (
        style.y(f, axis, {"zero": bool(variable)}, tickCount=6)
        for f in ("mean", "lower", "unshrunk")
    )
    each = alt.Chart().encode(
        across, tooltip=style.estimate_tips(unit=kind.capitalize(), unshrunk="Own data")
    )
    layers = [
        each.mark_rule(color=style.GREY, strokeWidth=1.2).encode(lower, y2="upper:Q"),
        each.mark_point(size=18, strokeWidth=1, color="#882255").encode(raw),
        each.mark_circle(size=26, color="black", opacity=1).encode(mean),
    ]
    if len(shares) == 1 and count <= _MOST_NAMED:
        name = alt.Chart().mark_text(
            angle=270,
            align="right",
            baseline="middle",
            fontSize=9,
            limit=60,
            y="height",
            dx=-4,
        )
        layers.append(name.encode(across, text="unit:N"))
    return style.panels(
        table,
        [*[style.guide(y=0)] * bool(variable), *layers],
        f"Each {kind}'s own {f'effect of {variable}' if variable else 'level'}",
        "Black: the model's estimates, shrunk towards the average, with 95% intervals. Open "
        f"circles: each {kind}'s own data. The reliability is the share of their spread that is "
        "real.",
        size=(style.WIDTH + 60, style.HEIGHT) if len(shares) == 1 else (260, 180),
        columns=3,
    )
