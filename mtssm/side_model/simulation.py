"""Data from the model itself, for any design and coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.common.arrays import Floats, logistic
from mtssm.design.matrix import Design
from mtssm.errors import MtssmError, check_count, listing, unknown
from mtssm.reading.history import mark_simulated
from mtssm.side_model.angles import LABEL_ANGLES, AngleLaws
from mtssm.study import trials

ByLevel = Mapping[str, Mapping[str, Any]]

_OWN_NAMES = ("x", "y", "angle", "state", "step", "exclusion")


def simulate(
    design: pd.DataFrame | xr.Dataset,
    formula: str,
    coefficients: Mapping[str, float] | Sequence[float],
    *,
    subjects: int | None = None,
    steps: int = 101,
    sigma: float = 1.0,
    mu: tuple[float, float] = LABEL_ANGLES,
    kappa: tuple[float, float] = (100.0, 100.0),
    population: ArrayLike = 0.0,
    courses: ByLevel | None = None,
    slopes: ByLevel | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Simulate angles from the model.

    The model's trials change sides far more often than real ones, so use this to learn or to test
    the model, and `mtssm.power` to plan a study.

    Parameters
    ----------
    design : DataFrame or Dataset
        One row a trial, with a `subject` column; or, with `subjects`, the trials that every
        subject does; or prepared data, whose trials and variables are taken.
    formula : str
        As for `mtssm.fit`.
    coefficients : dict of term to float, or a sequence in the terms' order
        The true values.
    subjects, steps : int
        The number of subjects, if the design names none, and of steps.
    sigma : float
        The sd of a state's change from one step to the next.
    mu, kappa : (float, float)
        The von Mises laws at the target and at the distractor.
    population : array, optional
        A course, one value a step, that is added to every subject's state.
    courses, slopes : dict, optional
        By factor and level, a course to add to the logit or a slope for the state, such as
        ``{"condition": {"hard": 1.5}}``.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    Dataset
        As from `mtssm.prepare`, with the true `state` on (subject, step). The model has only
        angles, so `x` and `y` move outwards at a steady pace in those directions.
    """
    check_count("steps", steps, 2)
    if not 0 <= mu[0] <= np.pi / 2 < mu[1] <= np.pi:
        raise MtssmError(f"mu must be (target, distractor), either side of pi / 2; got {mu}.")
    if not (sigma >= 0 and min(kappa) >= 0):
        raise MtssmError(f"sigma and kappa must be 0 or more; got {sigma} and {kappa}.")
    data, cells = _grid(design, subjects)
    if taken := [name for name in _OWN_NAMES if name in data.variables]:
        raise MtssmError(f"simulate needs {listing(taken)} for its result. Rename that column.")
    built, rng = Design(data, formula, cells), np.random.default_rng(seed)
    moves = rng.standard_normal((len(cells), steps)) * np.append(1.0, np.full(steps - 1, sigma))
    state = moves.cumsum(1) + _by_step("population", population, steps)
    logit = state[np.nonzero(cells)[0]]
    for chosen, slope in _levels(data, cells, slopes):
        logit[chosen] *= slope
    for chosen, course in _levels(data, cells, courses):
        logit[chosen] += _by_step("A course", course, steps)
    logit += (built.matrix @ _coefficients(coefficients, built.terms))[:, None]
    angle = np.full((*cells.shape, steps), np.nan)
    side = rng.random(logit.shape) < logistic(logit)
    angle[cells] = AngleLaws(np.array(mu), np.array(kappa)).draw(side, rng)
    dims, radius = ("subject", "trial", "step"), np.linspace(0, np.sqrt(2), steps)
    data = data.assign(
        x=(dims, radius * np.cos(angle)),
        y=(dims, radius * np.sin(angle)),
        angle=(dims, angle),
        state=(("subject", "step"), state),
        exclusion=(dims[:2], np.full(cells.shape, "", object)),
        step=np.arange(steps),
    ).assign_attrs(label_angles=np.array(mu), steps=steps)
    return mark_simulated(data, "model")


def _grid(design: pd.DataFrame | xr.Dataset, subjects: int | None) -> tuple[xr.Dataset, np.ndarray]:
    """Return the trial variables on the (subject, trial) grid, and the cells that hold a trial."""
    if isinstance(design, xr.Dataset):
        return design[trials.variables(design)].drop_attrs(deep=False), trials.present(design)
    frame = pd.DataFrame(design)
    if ("subject" in frame) == (subjects is not None) or frame.empty:
        raise MtssmError(
            "The design needs at least one row, and either a 'subject' column or subjects=, as in "
            'simulate(pd.DataFrame({"type": ["A", "B"] * 10}), "0 + type", [0, 1], subjects=20).'
        )
    if subjects is not None:
        check_count("subjects", subjects, 1)
        frame = pd.DataFrame({"subject": range(1, subjects + 1)}).merge(frame, how="cross")
    subject, ids = pd.factorize(frame["subject"], sort=True)
    if (subject < 0).any():
        raise MtssmError(f"Row {subject.argmin()} of the design has no subject. Fill it in.")
    trial = frame.groupby("subject").cumcount().to_numpy()
    rows = np.full((len(ids), trial.max() + 1), -1)
    rows[subject, trial] = np.arange(len(frame))
    data = xr.Dataset(
        coords={"subject": np.array(ids.tolist()), "trial": np.arange(rows.shape[1]) + 1}
    )
    for name, column in frame.drop(columns=["subject", "trial"], errors="ignore").items():
        values = column.to_numpy(float if column.dtype.kind in "iuf" else object)
        levels = column.cat.categories if column.dtype == "category" else None
        attrs = {} if levels is None else {"levels": [trials.label(level) for level in levels]}
        data[name] = (("subject", "trial"), np.where(rows < 0, np.nan, values[rows]), attrs)
    return data, rows >= 0


def _coefficients(given: Mapping[str, float] | Sequence[float], terms: list[str]) -> Floats:
    if isinstance(given, Mapping | pd.Series):
        for term in set(given.keys()) - set(terms):
            raise unknown("term", term, terms)
        given = [given[term] for term in terms if term in given]
    values = np.asarray(given, float)
    if values.shape != (len(terms),) or not np.isfinite(values).all():
        raise MtssmError(f"Give one finite coefficient for each of {listing(terms)}; got {given}.")
    return values


def _by_step(name: str, course: ArrayLike, steps: int) -> Floats:
    values = np.asarray(course, float)
    if values.shape not in ((), (steps,)) or not np.isfinite(values).all():
        raise MtssmError(f"{name} needs one finite value for each of the {steps} steps.")
    return values


def _levels(data: xr.Dataset, cells: np.ndarray, given: ByLevel | None) -> list[tuple]:
    """Pair each value with the trials of its level."""
    found = []
    for factor, values in (given or {}).items():
        column = trials.as_factor(trials.table(data, [factor], cells)[factor])
        for level, value in values.items():
            if trials.label(level) not in column.cat.categories:
                raise unknown(f"level of {factor!r} called", level, column.cat.categories)
            found.append(((column == trials.label(level)).to_numpy(), value))
    return found
