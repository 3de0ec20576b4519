"""Smooth courses over the steps, as sums of cubic B-splines with independent weights."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtssm.arrays import Floats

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


def course_columns(frame: pd.DataFrame, names: Sequence[str], at: pd.DataFrame) -> Floats:
    """Return the columns that multiply the courses, for the rows of `at`.

    The columns are centred over the trials in `frame`, since a course that all trials share
    belongs to the latent state. Any two levels of a factor are 1 apart, so that the prior favours
    none, and a covariate is in units of two sd. A variable that `at` lacks stands at its average.
    """
    blocks = [np.empty((len(at), 0))]
    for name in names:
        if frame[name].dtype == "category":
            levels = frame[name].cat.categories
            coding = _complement(np.ones(len(levels))) / np.sqrt(2)
            coding -= coding[frame[name].cat.codes].mean(0)
            rows = coding[levels.get_indexer(at[name])] if name in at else coding.mean(0)
        else:
            values = at[name].to_numpy(float)[:, None] if name in at else frame[name].mean()
            rows = np.atleast_1d((values - frame[name].mean()) / (2 * frame[name].std()))
        blocks.append(np.broadcast_to(rows, (len(at), rows.shape[-1])))
    return np.hstack(blocks)
