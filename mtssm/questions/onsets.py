"""When each effect begins.

The first step at which an effect is significant comes earlier the more subjects there are, and
earlier for a strong effect than for a weak one. So an onset is read from the shape of the curve
instead. The curve is scaled to its peak; a line is drawn through the times at which it passes 10%
and 30% on its way up, and followed down to 0. Doing so for many posterior curves gives an interval.
"""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import Floats
from mtssm.common.wording import series
from mtssm.design import asking
from mtssm.design.asking import Names, Reference
from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, check_count
from mtssm.fits.draws import bounds
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit
from mtssm.questions.tables import ESTIMATE, labelled
from mtssm.questions.timing import plain_course
from mtssm.study.clock import Clock, clock_of, step_coords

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
    """
    check_count("seed", seed, 0)
    opened = Fitted.of(fit)
    design = opened.spec.design
    effects = effects_of(opened, variable, by, at, reference)
    rows = np.vstack([question.rows(design) for question in effects])
    names, titles = _names(effects), [title for question in effects for title in question.titles]
    if len(rows) > _MOST_EFFECTS or len(rows) * opened.values.shape[1] > _MOST_POINTS:
        raise MtssmError(
            f"That is {len(rows)} effects at {opened.values.shape[1]} steps, and at most "
            f"{_MOST_EFFECTS} effects and {_MOST_POINTS:,} points are compared at once. Name one "
            "variable or a reference=, or prepare the data with a larger every=."
        )
    draws = opened.curve_draws(rows, _DRAWS, np.random.default_rng(seed))
    courses, clock = [opened.course(question) for question in effects], clock_of(opened.spec.data)
    mean, lower, upper = (np.vstack([c[n] for c in courses]) for n in ("mean", "lower", "upper"))
    dated = [_date(mean[k], draws[:, k], lower[k], upper[k], clock) for k in range(len(rows))]
    found, remarks = [times for times, _ in dated], [remark for _, remark in dated]
    notes = [f"{title} {remark}." for title, remark in zip(titles, remarks, strict=True) if remark]
    table = [_summary(times) for times in found]
    for earlier, later in itertools.combinations(range(len(found)), 2):
        gaps = found[later] - found[earlier]
        rarer = min((gaps[1:] >= 0).sum(), (gaps[1:] <= 0).sum())
        p = min(2 * (rarer + 0.5) / (_DRAWS + 1), 1) if np.isfinite(gaps[0]) else np.nan
        table.append([*_summary(gaps), p])
        pair = [(names[k], names[k] != titles[k]) for k in (later, earlier)]
        names.append(" - ".join(f"({n})" if bare and " - " in n else n for n, bare in pair))
    table = [row + [np.nan] * (5 - len(row)) for row in table]
    frame = pd.DataFrame(table, pd.Index(names, name="onset"), [*ESTIMATE, "p"])
    unit = f"Times are in {clock.name} {clock.origin}."
    about = {
        "effects": len(found),
        "titles": titles,
        "remarks": remarks,
        "axis": f"Onset ({clock.unit.strip()})",
    }
    named = f"Rows: the onsets of {series(titles)}" + ", then their differences" * (len(found) > 1)
    return labelled(frame, opened, unit, *notes, window="", rows=f"{named}.", **about)


def _date(
    mean: Floats, draws: Floats, lower: Floats, upper: Floats, clock: Clock
) -> tuple[Floats, str]:
    """Return the onset of a course and of its draws, and what must be said about it."""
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


def _names(questions: list[asking.Question]) -> list[str]:
    """Label the effects, with their variables if two labels would otherwise be the same."""
    labels = [label for question in questions for label in question.labels]
    titles = [title for question in questions for title in question.titles]
    return labels if len(set(labels)) == len(labels) else titles


def effects_of(
    opened: Fitted, variable: Names, by: Names, at: Setting | None, reference: Reference
) -> list[asking.Question]:
    """Return a question for each effect that is asked for, with a covariate under its own name."""
    design = opened.spec.design
    split = set(asking.variables(design, "by", by))
    chosen = [asking.variables(design, "variable", variable)]
    if variable is None:
        chosen = [n for n in opened.timed if not split & set(n)] or [list(design.frame)[:1]]
    return [asking.differences(design, n, by, at, reference, None, "effect") for n in chosen]


def scaled_courses(opened: Fitted, variable: Names, by: Names) -> xr.Dataset:
    """Return the course of each effect of `onsets` as a share of its peak, on (level, step)."""
    questions = effects_of(opened, variable, by, None, None)
    parts = [opened.course(q) | {"observed": plain_course(opened, q)} for q in questions]
    found = {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
    peak = np.take_along_axis(found["mean"], np.abs(found["mean"]).argmax(1)[:, None], 1)
    clear = ((found["lower"] > 0) | (found["upper"] < 0)).any(1, keepdims=True)
    peak = np.where(clear, peak, np.abs(peak).max())  # What is never clear stays small.
    return xr.Dataset(
        {name: (("level", "step"), values / peak) for name, values in found.items()},
        {"level": _names(questions), **step_coords(opened.spec.data)},
    )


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
        passes.append(
            np.where(below < 0, times[0], times[below] + share * (times[since] - times[below]))
        )
    high, low = passes
    return np.maximum(low - (high - low) * LOW / (HIGH - LOW), times[0])


def _summary(times: Floats) -> list[float]:
    """Summarise the estimate, which comes first, and the draws."""
    lower, upper = bounds(times[1:])
    return [times[0], times[1:].std(ddof=1), min(lower, times[0]), max(upper, times[0])]
