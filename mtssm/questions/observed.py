"""What the data themselves show, to set beside a model: mean curves, subjects' means, bins."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import MtssmError, StudyAttrs, warn
from mtssm.design import contrasts, formula
from mtssm.fits import Fit, Fitted, StateDraws
from mtssm.questions import effects, tables
from mtssm.study import clock, outcomes, trials
from mtssm.study.descriptive import conditions, subject_band, usual_factor

_POINTS, _POINTS_OF_SHARES, _BINS, _THINNING = 25, 11, 10, 2


def data_and_factors(source: Any, factors: contrasts.Names | bool) -> tuple[xr.Dataset, list[str]]:
    """Return prepared data or a fit's, with the factors asked for or else the usual one."""
    if isinstance(source, xr.Dataset | pd.DataFrame):
        data, usual = source, None
        trials.angles(data)
    else:
        opened = Fitted.of(source)
        data, usual = opened.spec.data, opened.choose(None)
    if factors is None and usual is None:
        usual = usual_factor(trials.table(data, trials.variables(data), trials.analysed_mask(data)))
    chosen = usual if factors is None else factors or None
    return data, contrasts.names_of("factor", chosen)  # type: ignore[arg-type]


def curves(
    data: xr.Dataset | Fit, outcome: str | None = None, factors: contrasts.Names | bool = None
) -> xr.Dataset:
    """Give the mean of an outcome over time in each condition, with a band.

    These are plain means of the subjects' means, and need no model. The band is the 95% t interval
    over subjects at each step. It holds the differences between subjects, so bands can overlap
    where an effect is clear: test that with `mtssm.time_course`.

    Parameters
    ----------
    data : Dataset or DataTree
        Prepared data, or a fit.
    outcome : str, optional
        `deviation`, `x`, `y`, `angle`, `speed`, `x_speed`, or another value of the samples, such
        as pressure. By default a path fit's own, else the deviation (x, if towards="right").
    factors : str, list of two str, or False, optional
        The trial variables to split by. By default a fit's first factor, a variable called
        condition or type, or the only text variable with up to 8 levels.

    Returns
    -------
    Dataset
        `mean`, `lower` and `upper` on (level, step).
    """
    if outcome is None and not isinstance(data, xr.Dataset | pd.DataFrame):
        outcome = formula.split(Fitted.of(data).attrs.formula)[0]
    data, names = data_and_factors(data, factors)
    usual = "x" if StudyAttrs(data).towards == "right" else "deviation"
    course = outcomes.outcome(data, outcome or usual)
    if not course.over_steps:
        cause = f"{course.name} is one number a trial, so it has no curve."
        fix = 'Name an outcome with steps, such as "deviation" or "speed".'
        raise MtssmError(f"{cause} mtssm.means(fit) gives its means. {fix}")
    for caution in course.cautions:
        warn(caution)
    code, coords, attrs = conditions(data, names, course.cells)
    mean, reach = subject_band(course.values, code, np.nonzero(course.cells)[0])
    parts = {"mean": mean, "lower": mean - reach, "upper": mean + reach}
    variables = {name: (("level", "step"), values) for name, values in parts.items()}
    about = {"axis": course.scale.axis, "subjects": int(course.cells.any(1).sum())}
    return xr.Dataset(variables, coords | clock.step_coords(data), attrs | about)


def subject_points(opened: Fitted, names: list[str]) -> pd.DataFrame:
    """Return what each subject shows in each `cell` of `mtssm.means`."""
    cell, subject, group = _groups(effects.cell_of(opened.spec.design, names), opened.spec.subject)
    subjects = opened.spec.subjects[subject]
    return pd.DataFrame({"cell": cell, "subject": subjects, "value": opened.observed(group)})


def _groups(cell: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the cell and the unit of each pair that occurs, and the pair of each trial."""
    pairs, group = np.unique(np.column_stack([cell, unit]), axis=0, return_inverse=True)
    return *pairs.T, group.ravel()


def along_covariate(
    opened: Fit, name: str | None, by: list[str]
) -> tuple[str, pd.DataFrame, pd.DataFrame, str]:
    """Return a covariate, the model's line in each `cell`, the data's points and their kind."""
    draws = StateDraws.of(opened)
    opened = draws.posterior
    spec, design = opened.spec, opened.spec.design
    name = effects.covariate_of(design, name)
    values, cell, lines = design.frame[name].to_numpy(), effects.cell_of(design, by), []
    count = _POINTS_OF_SHARES if opened.can("attraction") else _POINTS  # Shares are slow.
    for k, setting in enumerate(contrasts.cells(design, by).settings):
        if (cell == k).any():
            grid = np.linspace(values[cell == k].min(), values[cell == k].max(), count)
            settings = [{**setting, name: value} for value in grid]
            question = contrasts.ContrastMatrix(list(grid), settings, np.eye(count), [], [])
            line = opened.as_means(tables.answer(opened, question, "covariate"))
            line = line.assign(**opened.shares(draws, settings, thin=_THINNING))
            lines.append(line.reset_index().assign(cell=k))
    if name in spec.between and len(spec.subjects) > 1:
        unit, what = spec.subject, "subjects"
    elif spec.stimulus is not None and name in spec.constant(spec.stimulus):
        unit, what = spec.stimulus, "stimuli"
    else:
        edges = np.quantile(values, np.linspace(0, 1, _BINS + 1)[1:-1])
        unit, what = np.searchsorted(edges, values), "tenths of the trials"
    cells, _, group = _groups(cell, unit)
    centres = np.bincount(group, values) / np.bincount(group)
    points = pd.DataFrame({"cell": cells, "covariate": centres, "value": opened.observed(group)})
    return name, pd.concat(lines), points, what
