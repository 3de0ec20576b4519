"""When an effect acts, and when it begins.

A time course is a contrast at every step. Its band is simultaneous: it holds the whole curve with
95% probability, so the spans in which it excludes 0 need no correction for the number of steps.

The first step at which an effect is significant comes earlier the more subjects there are, and
earlier for a strong effect than for a weak one. So an onset is read from the shape of the curve
instead. The curve is scaled to its peak; a line is drawn through the times at which it passes 10%
and 30% on its way up, and followed down to 0. Doing so for many posterior curves gives an interval.
"""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import Floats, MtssmError, Remedy, StudyAttrs, check_count, number_rows, series
from mtssm.design import ContrastMatrix, Names, Reference, Setting, Weights, contrasts
from mtssm.fits import Fit, Fitted
from mtssm.fits.draws import bounds
from mtssm.questions import effects, profiles, tables
from mtssm.study import Clock, clock_of, in_ms, step_coords

_MOST_COURSES = 1000


def time_course(
    fit: Fit,
    variable: Names = None,
    *,
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
) -> xr.Dataset:
    """Give the difference between conditions at each step, with a simultaneous 95% band.

    The band holds the whole course of one contrast with 95% probability, so any span in which it
    excludes 0 can be reported without further correction for the number of steps.

    Parameters
    ----------
    fit : DataTree
        A fit of the path model, or one of the side model with ``time_varying=``.
    variable : str or list of str, optional
        A variable whose effect has a course, by default the first; or several, for their
        interaction. A covariate is compared at one sd above and below its mean, on the formula's
        scale, or at its two values if it has only two.
    by, at, reference, weights
        As for `mtssm.contrasts`.

    Returns
    -------
    Dataset
        On (contrast, step): `mean`, `lower`, `upper` and `excludes_zero`; and `observed`, the same
        contrast in the subjects' plain means. For the side model the first three are in log-odds,
        and `probability_mean`, `probability_lower`, `probability_upper` and `observed` are
        differences in the share of trials on the distractor's side. See also `spans`.

    See Also
    --------
    spans : Where the band excludes 0.
    onsets : When the effect begins, which the first span does not tell.
    mtssm.plot.time_course : The chart.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> course = mtssm.time_course(fit, "type", reference="HF")
    >>> course["mean"].shape
    (2, 21)
    >>> bool(course["excludes_zero"].sel(contrast="NW - HF").any())
    True
    """
    opened = Fitted.of(fit)
    design = opened.spec.design
    first = next(iter(opened.timed), list(design.frame)[:1])
    names = contrasts.variables(design, "variable", first if variable is None else variable)
    question = contrasts.differences(design, names, by, at, reference, weights, "span")
    if (count := len(question.labels)) > _MOST_COURSES:
        cause = f"That would be {count:,} courses, and at most {_MOST_COURSES:,} are given."
        remedy = Remedy("Name a reference= to compare the other levels with.", reference=...)
        raise MtssmError(cause, remedy)
    parts = _course(opened, question)
    about = {"variable": " x ".join(names), "by": " and ".join(question.split)}
    about["note"] = contrasts.HIGH_AND_LOW * any(map(design.is_numeric, names))
    tables.blind_note(opened, names)
    effects.unmodelled(design, [*names, *question.split])
    about |= {"intervals": opened.intervals, **profiles.chart_attrs(opened, opened.scale)}
    variables = {name: (("contrast", "step"), part) for name, part in parts.items()}
    coords = {"contrast": question.labels, **step_coords(opened.spec.data)}
    course = xr.Dataset(variables, coords, about)
    return course.assign(excludes_zero=(course["lower"] > 0) | (course["upper"] < 0))


def _course(opened: Fitted, question: ContrastMatrix) -> dict[str, Floats]:
    """Return the model's course and the data's. An open fit computes each only once."""
    known, key = opened.known_courses, repr((question.settings, question.weights.tolist()))
    if key not in known:
        known[key] = opened.course(question) | {"observed": plain_course(opened, question)}
    return {name: values.copy() for name, values in known[key].items()}


def plain_course(opened: Fitted, question: ContrastMatrix) -> Floats:
    """Answer by least squares at each step, with each subject counting once in each cell."""
    spec, values = opened.spec, opened.values
    codes = [spec.design.column(name).cat.codes for name in spec.design.categories]
    cell = number_rows(np.column_stack([spec.subject, *codes]))[0]
    weight = 1 / np.sqrt(np.bincount(cell)[cell])
    if (missing := np.isnan(values)).any():
        seen = (~missing).sum(0).clip(1)
        values = np.where(missing, np.nansum(values, 0) / seen, values)
    basis, triangle = np.linalg.qr(spec.design.matrix * weight[:, None])
    return question.rows(spec.design) @ np.linalg.solve(triangle, basis.T * weight @ values)


def spans(course: xr.Dataset, *, sizes: bool = False) -> pd.DataFrame:
    """List the spans of time in which a time course's band excludes 0.

    Parameters
    ----------
    course : Dataset
        From `time_course`.
    sizes : bool
        Add the effect's `mean` over each span.

    Returns
    -------
    DataFrame
        One row a span: `contrast`, its `start` and `end` in percent or ms, and its `sign`.
    """
    if not isinstance(course, xr.Dataset) or "excludes_zero" not in course:
        raise MtssmError("spans takes a time course: mtssm.spans(mtssm.time_course(fit)).")
    time, means, rows = clock_of(course).values, course["mean"].values, []
    signs = np.where(course["excludes_zero"], np.sign(course["mean"]), 0).astype(int)
    strides = np.diff(course["step"].values)
    gaps = 1 + np.flatnonzero(strides > min(strides, default=0))  # where steps were left out
    for contrast, sign, curve in zip(course["contrast"].values, signs, means, strict=True):
        edges = np.union1d(np.flatnonzero(np.diff(sign, prepend=0, append=0)), gaps)
        for first, after in itertools.pairwise(edges):
            if sign[first]:
                span = time[first], time[after - 1], sign[first], curve[first:after].mean()
                rows.append((str(contrast), *span))
    table = pd.DataFrame(rows, columns=["contrast", "start", "end", "sign", "mean"])
    return table if sizes else table.drop(columns="mean")


LOW, HIGH, _WELL_UP = 0.1, 0.3, 0.5
NEVER_CLEAR = "is never clear, so it has no onset"
_DRAWS, _MOST_EFFECTS, _MOST_POINTS = 2000, 12, 2500


def onsets(
    fit: Fit,
    variable: Names = None,
    *,
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimate when each effect begins, and the differences between those times.

    An onset is where a line through the curve's rise from 10% to 30% of its peak meets 0. It does
    not move with the sample size or the effect's strength. An effect whose band never excludes 0
    has none.

    Parameters
    ----------
    fit : DataTree
        A fit of the path model, best to data from ``mtssm.prepare(raw, every=10)``.
    variable : str or list of str, optional
        One variable, or several for their interaction. By default every effect of the formula.
    by, at, reference
        As for `mtssm.contrasts`. With `by`, the differences compare the groups' onsets.
    seed : int
        Seeds the curves that are drawn for the intervals.

    Returns
    -------
    DataFrame
        One row an effect, and one "B - A" for each pair of effects: `mean`, `sd` and the 95%
        interval `lower` to `upper`, in ms (or percent), NaN without an onset; and for the
        differences, `p`. A positive difference says that B begins later. If two factors have the
        same levels, the rows are named as in "taste (more - less)".

    See Also
    --------
    time_course : The curves that the onsets are read from.
    mtssm.plot.onsets : The curves with their onsets.

    References
    ----------
    Sassenhagen, J., & Draschkow, D. (2019). Cluster-based permutation tests of MEG/EEG data do not
    establish significance of effect latency or location. Psychophysiology, 56, e13335.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(), steps=21)
    >>> fit = mtssm.fit(data, "deviation ~ type", progress=False)
    >>> mtssm.onsets(fit, "type", reference="HF").index.tolist()
    ['LF - HF', 'NW - HF', '(NW - HF) - (LF - HF)']
    """
    check_count("seed", seed, 0)
    opened = Fitted.of(fit)
    design = opened.spec.design
    questions = effects_of(opened, variable, by, at, reference)
    rows = np.vstack([question.rows(design) for question in questions])
    names = _effect_labels(questions)
    titles = [title for question in questions for title in question.titles]
    if len(rows) > _MOST_EFFECTS or len(rows) * opened.values.shape[1] > _MOST_POINTS:
        cause = (
            f"That is {len(rows)} effects at {opened.values.shape[1]} steps, and at most "
            f"{_MOST_EFFECTS} effects and {_MOST_POINTS:,} points are compared at once."
        )
        fewer = Remedy("Name one variable or a reference=,", reference=...)
        coarser = Remedy("prepare the data with a larger every=.", every=...)
        raise MtssmError(cause, fewer, "or", coarser)
    draws = opened.curve_draws(rows, _DRAWS, np.random.default_rng(seed))
    courses, clock = _stacked(opened, questions), clock_of(opened.spec.data)
    dated = [_onset_draws(courses, k, draws[:, k], clock) for k in range(len(rows))]
    times, remarks = [onset for onset, _ in dated], [remark for _, remark in dated]
    table = [[*_summarise_onset(onset), np.nan] for onset in times]
    for earlier, later in itertools.combinations(range(len(rows)), 2):
        gaps = times[later] - times[earlier]
        rarer = min((gaps[1:] >= 0).sum(), (gaps[1:] <= 0).sum())
        p = min(2 * (rarer + 0.5) / (_DRAWS + 1), 1) if np.isfinite(gaps[0]) else np.nan
        table.append([*_summarise_onset(gaps), p])
        pair = [(names[k], names[k] != titles[k]) for k in (later, earlier)]
        names.append(" - ".join(f"({n})" if bare and " - " in n else n for n, bare in pair))
    frame = pd.DataFrame(table, pd.Index(names, name="onset"), [*tables.ESTIMATE, "p"])
    notes = f"Times are in {clock.name} {clock.origin}.", *onset_notes(titles, remarks)
    about = {"effects": len(rows), "titles": titles, "remarks": remarks, "window": ""}
    axis = f"Onset ({clock.unit.strip()})"
    named = f"Rows: the onsets of {series(titles)}" + ", then their differences" * (len(rows) > 1)
    return tables.labelled(frame, opened, *notes, rows=f"{named}.", axis=axis, **about)


def dates_onsets(opened: Fitted) -> bool:
    """Tell whether onsets are worth giving unasked: in real time that runs forwards."""
    data = opened.spec.data
    return opened.can("onsets") and in_ms(data) and StudyAttrs(data).align != "end"


def onset_notes(titles: list[str], remarks: list[str]) -> list[str]:
    """Put in sentences what `onsets` remarked on each effect."""
    return [f"{title} {remark}." for title, remark in zip(titles, remarks, strict=True) if remark]


def _stacked(opened: Fitted, questions: list[ContrastMatrix]) -> dict[str, Floats]:
    """Join the rows of several questions' courses."""
    parts = [_course(opened, question) for question in questions]
    return {name: np.vstack([part[name] for part in parts]) for name in parts[0]}


def _onset_draws(courses: dict, row: int, draws: Floats, clock: Clock) -> tuple[Floats, str]:
    """Return the onset of one course and of its draws, and what must be said about it."""
    mean, lower, upper = (courses[name][row] for name in ("mean", "lower", "upper"))
    none, times = np.full(len(draws) + 1, np.nan), clock.values
    if not (clear := (lower > 0) | (upper < 0)).any():
        return none, NEVER_CLEAR
    peak = int(np.argmax(np.abs(mean) * clear))
    curves = np.sign(mean[peak]) * np.vstack([mean, draws])
    onset = rise(curves, times, clear & (curves[0] > 0))
    if times[0] != 0 and onset[0] <= times[0]:
        return none, f"is already under way at {clock.at(times[0])}, so these steps show no onset"
    if (clear & (curves[0] < 0))[:peak].any():
        side = "above" if mean[peak] > 0 else "below"
        return onset, f"changes sign, and its onset is that of the later part, {side} 0"
    under_way = curves[0, 0] > LOW * curves[0, peak]
    return onset, "is already under way at the first step, so it began no later" * bool(under_way)


def _effect_labels(questions: list[ContrastMatrix]) -> list[str]:
    """Label the effects, with their variables if two labels would otherwise be the same."""
    labels = [label for question in questions for label in question.labels]
    titles = [title for question in questions for title in question.titles]
    return labels if len(set(labels)) == len(labels) else titles


def effects_of(
    opened: Fitted, variable: Names, by: Names, at: Setting | None, reference: Reference
) -> list[ContrastMatrix]:
    """Return a question for each effect that is asked for, with a covariate under its own name."""
    design = opened.spec.design
    split = set(contrasts.variables(design, "by", by))
    chosen = [contrasts.variables(design, "variable", variable)]
    if variable is None:
        chosen = [n for n in opened.timed if not split & set(n)] or [list(design.frame)[:1]]
    return [contrasts.differences(design, n, by, at, reference, None, "effect") for n in chosen]


def scaled_courses(opened: Fitted, variable: Names, by: Names) -> xr.Dataset:
    """Return the course of each effect of `onsets` as a share of its peak, on (level, step)."""
    questions = effects_of(opened, variable, by, None, None)
    courses = _stacked(opened, questions)
    peak = np.take_along_axis(courses["mean"], np.abs(courses["mean"]).argmax(1)[:, None], 1)
    clear = ((courses["lower"] > 0) | (courses["upper"] < 0)).any(1, keepdims=True)
    peak = np.where(clear, peak, np.abs(peak).max())  # What is never clear stays small.
    shares = {name: (("level", "step"), values / peak) for name, values in courses.items()}
    return xr.Dataset(shares, {"level": _effect_labels(questions), **step_coords(opened.spec.data)})


def rise(curves: Floats, times: Floats, clear: np.ndarray) -> Floats:
    """Return the onset of each of some curves, whose peaks are sought among the `clear` steps."""
    steps, each = np.arange(len(times)), np.arange(len(curves))
    curves = curves / curves[:, clear].max(1, keepdims=True).clip(1e-100)
    # Going back from where the effect is plain keeps earlier noise from passing for its rise.
    since, passes = np.argmax((curves >= _WELL_UP) & (steps >= clear.argmax()), 1), []
    for level in (HIGH, LOW):
        below = np.where((curves < level) & (steps < since[:, None]), steps, -1).max(1)
        since = below + 1
        before, after = curves[each, below], curves[each, since]
        share = ((level - before) / np.maximum(after - before, 1e-12)).clip(0, 1)
        crossing = times[below] + share * (times[since] - times[below])
        passes.append(np.where(below < 0, times[0], crossing))
    high, low = passes
    return np.maximum(low - (high - low) * LOW / (HIGH - LOW), times[0])


def _summarise_onset(times: Floats) -> list[float]:
    """Summarise the estimate, which comes first, and the draws."""
    lower, upper = bounds(times[1:])
    return [times[0], times[1:].std(ddof=1), min(lower, times[0]), max(upper, times[0])]
