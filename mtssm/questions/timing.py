"""When an effect acts: differences between conditions by step."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID, Floats, number_rows
from mtssm.design import asking
from mtssm.design.asking import Names, Question, Reference, Weights
from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, collected
from mtssm.fits.fitted import Fitted
from mtssm.fits.state_draws import Fit
from mtssm.models import fit
from mtssm.questions.comparisons import unmodelled
from mtssm.questions.effects import effects
from mtssm.questions.tables import blind_note
from mtssm.study.clock import clock_of, durations, in_ms, step_coords
from mtssm.study.trials import RUN_MS

_MOST_COURSES, _DURATION_NOISE = 1000, 0.05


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
    """
    opened = Fitted.of(fit)
    design = opened.spec.design
    first = next(iter(opened.timed), list(design.frame)[:1])
    names = asking.variables(design, "variable", first if variable is None else variable)
    question = asking.differences(design, names, by, at, reference, weights, "span")
    if len(question.labels) > _MOST_COURSES:
        raise MtssmError(
            f"That would be {len(question.labels):,} courses, and at most {_MOST_COURSES:,} are "
            "given. Name a reference= to compare the other levels with."
        )
    found = opened.course(question) | {"observed": plain_course(opened, question)}
    about = {"variable": " x ".join(names), "by": " and ".join(question.split)}
    about["note"] = asking.HIGH_AND_LOW * any(map(design.is_numeric, names))
    blind_note(opened, names)
    unmodelled(design, [*names, *question.split])
    course = xr.Dataset(
        {name: (("contrast", "step"), part) for name, part in found.items()},
        {"contrast": question.labels, **step_coords(opened.spec.data)},
        {**about, "intervals": opened.intervals, "axis": opened.scale.axis},
    )
    return course.assign(excludes_zero=(course["lower"] > 0) | (course["upper"] < 0))


def plain_course(opened: Fitted, question: Question) -> Floats:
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


def duration_effects(opened: Fitted) -> pd.DataFrame | None:
    """Test the same terms on how long the trials ran, for a fit in real time; see `effects`.

    Two conditions with the same paths differ at every ms if one is slower.
    """
    spec = opened.spec
    if not (spec.over_steps and in_ms(spec.data)) or np.ptp(durations(spec.data)) < 1:
        return None
    lasted = np.where(spec.cells, spec.data[RUN_MS].transpose(*GRID), np.nan)
    # A little noise lets durations be fitted that the terms would otherwise explain wholly.
    lasted += np.random.default_rng(0).normal(0, _DURATION_NOISE, lasted.shape)
    data = spec.data.assign({"duration of the trial": (GRID, lasted)})
    formula = f"`duration of the trial` ~ {spec.as_path.partition('~')[2]}"
    stimuli = "fixed" if spec.fixed_stimuli else "sample"
    with collected():
        return effects(fit(data, formula, stimuli=stimuli, seed=0, chains=1, draws=10))


def spans(course: xr.Dataset) -> pd.DataFrame:
    """List the spans of time in which a time course's band excludes 0.

    Parameters
    ----------
    course : Dataset
        From `time_course`.

    Returns
    -------
    DataFrame
        One row a span: `contrast`, its `start` and `end` in percent or ms, and its `sign`.
    """
    if not isinstance(course, xr.Dataset) or "excludes_zero" not in course:
        raise MtssmError("spans takes a time course: mtssm.spans(mtssm.time_course(fit)).")
    time, rows = clock_of(course).values, []
    signs = np.where(course["excludes_zero"], np.sign(course["mean"]), 0).astype(int)
    for contrast, sign in zip(course["contrast"].values.tolist(), signs, strict=True):
        edges = np.flatnonzero(np.diff(sign, prepend=0, append=0))
        rows += [
            (contrast, time[first], time[after - 1], sign[first])
            for first, after in itertools.pairwise(edges)
            if sign[first]
        ]
    return pd.DataFrame(rows, columns=["contrast", "start", "end", "sign"])
