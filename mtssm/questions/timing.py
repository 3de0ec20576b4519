"""When an effect acts: differences between conditions by step, and the course that all share."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import logistic
from mtssm.errors import MtssmError
from mtssm.fits.draws import simultaneous_band
from mtssm.questions.effects import level_pairs
from mtssm.side_model.posterior import Posterior, Setting, describe_intervals
from mtssm.study.descriptive import step_coords


def time_course(
    fit: xr.DataTree,
    variable: str | None = None,
    *,
    at: Setting | None = None,
    reference: str | None = None,
) -> xr.Dataset:
    """Give the difference between conditions at each step, with a simultaneous 95% band.

    The band holds the whole course of one contrast with 95% probability, so any span in which it
    excludes 0 can be reported without further correction for the number of steps.

    Parameters
    ----------
    fit : DataTree
        From ``mtssm.fit(..., time_varying=...)``.
    variable : str, optional
        One of the fit's time-varying variables; by default the first. A covariate is compared at
        one sd above and one sd below its mean.
    at, reference
        As for `mtssm.contrasts`.

    Returns
    -------
    Dataset
        On (contrast, step): `mean`, `lower` and `upper` in log-odds; `probability_mean`,
        `probability_lower` and `probability_upper`, the same as a difference in the share of
        trials on the distractor's side; and `excludes_zero`. See also `spans`.
    """
    posterior = Posterior(fit)
    varying, design = posterior.spec.time_varying, posterior.spec.design
    variable = variable or next(iter(varying), None)
    if variable is None or variable not in varying:
        name = variable or next(iter(design.frame), "condition")
        raise MtssmError(
            f"The effect of {name!r} is constant in this fit. Fit again with time_varying={name!r}."
        )
    if variable in design.factors:
        levels, settings = posterior.settings(variable, at)
    else:
        column, levels = design.frame[variable], [f"low {variable}", f"high {variable}"]
        settings = [{**(at or {}), variable: column.mean() + k * column.std()} for k in (-1, 1)]
    logit = posterior.logit(posterior.theta, settings)
    z = np.asarray(fit["states"]["smoothed_mean"])
    chosen, rows = level_pairs(levels, reference), []
    for pair in chosen:
        indexes = [levels.index(level) for level in pair]
        later, earlier = (logit.at(k, z.mean(0))[:, 0] for k in indexes)
        limits = simultaneous_band(later - earlier)
        middle = (later + earlier).mean(0) / 2 + logit.slope[:, indexes].mean() * (z - z.mean(0))
        half = limits[:, None] / 2
        rows.append([*limits, *(logistic(middle + half) - logistic(middle - half)).mean(1)])
    names = [
        prefix + name for prefix in ("", "probability_") for name in ("mean", "lower", "upper")
    ]
    values = np.array(rows).transpose(1, 0, 2)
    course = xr.Dataset(
        {name: (("contrast", "step"), part) for name, part in zip(names, values, strict=True)},
        {
            "contrast": [f"{later} - {earlier}" for later, earlier in chosen],
            **step_coords(posterior.steps),
        },
        {"variable": variable, "intervals": describe_intervals(fit)},
    )
    return course.assign(excludes_zero=(course["lower"] > 0) | (course["upper"] < 0))


def spans(course: xr.Dataset) -> pd.DataFrame:
    """List the spans of the movement in which a time course's band excludes 0.

    Parameters
    ----------
    course : Dataset
        From `time_course`.

    Returns
    -------
    DataFrame
        One row a span: `contrast`, its `start` and `end` in percent, and its `sign`.
    """
    if not isinstance(course, xr.Dataset) or "excludes_zero" not in course:
        raise MtssmError("spans takes a time course: mtssm.spans(mtssm.time_course(fit)).")
    time, rows = course["percent"].values, []
    signs = np.where(course["excludes_zero"], np.sign(course["mean"]), 0).astype(int)
    for contrast, sign in zip(course["contrast"].values.tolist(), signs, strict=True):
        edges = np.flatnonzero(np.diff(sign, prepend=0, append=0))
        rows += [
            (contrast, time[first], time[after - 1], sign[first])
            for first, after in itertools.pairwise(edges)
            if sign[first]
        ]
    return pd.DataFrame(rows, columns=["contrast", "start", "end", "sign"])
