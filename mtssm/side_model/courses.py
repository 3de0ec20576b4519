"""Smooth courses over the steps, as sums of cubic B-splines with independent weights."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtssm.common.arrays import Floats
from mtssm.design.predictors import cross

SPLINES = 10


def _splines(steps: int) -> Floats:
    """Return evenly spaced splines as (steps, splines). They sum to 1 at every step."""
    from scipy.interpolate import BSpline

    size = min(SPLINES, steps)
    degree = min(3, size - 1)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, "edge")
    return BSpline.design_matrix(np.linspace(0, 1, steps), knots, degree).toarray()


def _complement(direction: Floats) -> Floats:
    """Return orthonormal columns at right angles to a direction."""
    return np.linalg.qr(direction[:, None], mode="complete")[0][:, 1:]


def effect_basis(information: Floats) -> Floats:
    """Return courses that average to 0, with each step weighted by its information.

    An effect's coefficient then remains its average over the steps at which it can be seen.
    """
    splines = _splines(len(information))
    return splines @ _complement((information + 1e-9) @ splines)


def population_basis(steps: int) -> Floats:
    """Return smooth rises from 0 to 1, one after another, so that weights are increments."""
    return np.cumsum(_splines(steps)[:, ::-1], axis=1)[:, -2::-1]


def course_columns(
    frame: pd.DataFrame, effects: Sequence[Sequence[str]], at: pd.DataFrame
) -> Floats:
    """Return the columns that multiply the courses of some effects, for the rows of `at`.

    The columns are centred over the trials in `frame`, since a course that all trials share
    belongs to the latent state. Any two levels of a factor are 1 apart, so that the prior favours
    none, and a covariate is in units of two sd. An interaction multiplies its variables' columns.
    A variable that `at` lacks stands at its average.
    """
    blocks = [np.empty((len(at), 0))]
    for names in effects:
        blocks.append(cross(len(at), [_centred(frame[name], at) for name in names]))
        if len(names) > 1:
            blocks[-1] -= cross(len(frame), [_centred(frame[n], frame) for n in names]).mean(0)
    return np.hstack(blocks)


def _centred(column: pd.Series, at: pd.DataFrame) -> Floats:
    name = column.name
    if column.dtype == "category":
        levels = column.cat.categories
        coding = _complement(np.ones(len(levels))) / np.sqrt(2)
        coding -= coding[column.cat.codes].mean(0)
        return coding[levels.get_indexer(at[name])] if name in at else coding.mean(0)[None]
    values = at[name].to_numpy(float) if name in at else np.array([column.mean()])
    return (values[:, None] - column.mean()) / (2 * column.std())
