"""From sides to angles, and whole studies simulated from the model itself.

Given its side, an angle follows one of two von Mises distributions, whose means are the positions
of the target's and of the distractor's label. The maximum-likelihood concentration about a known
mean solves I1(kappa) / I0(kappa) = the average of cos(angle - mean).

`simulate` draws states, then sides, then angles, for any design and coefficients. `one_subject` is
a tiny simulation that shows what each of the model's parameters does.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.common import GRID, NOTES, Floats, StudyAttrs, logistic
from mtssm.design import Design
from mtssm.errors import MtssmError, check_count, listing, unknown
from mtssm.reading import history, kinds
from mtssm.study import trials
from mtssm.study.clock import percent

SIDES = ("target", "distractor")
LABEL_ANGLES = (np.pi / 4, 3 * np.pi / 4)

_LARGEST_KAPPA = 1e6
_QUANTILES = 4096
ByLevel = Mapping[str, Mapping[str, Any]]
_RESERVED_NAMES = ("x", "y", "angle", "state", "step", "exclusion")
_LEVELS, _TRIALS = ["baseline", "with beta"], 3


def label_angles(data: xr.Dataset) -> Floats:
    """Return the labels' directions: where trials end and its mirror image, unless data say."""
    if StudyAttrs(data).label_angles is not None:
        return np.array(StudyAttrs(data).label_angles, float)
    if "x" in data and "y" in data:
        x, y = (data.variables[name].isel(step=-1).values for name in "xy")
        ends = np.arctan2(y, x)[np.isfinite(x + y)]
        if len(ends) and (end := max(float(np.median(ends)), 0.0)) < np.pi / 2:
            return np.array([end, np.pi - end])
    return np.array(LABEL_ANGLES)


def concentrations(angle: Floats, means: Floats) -> Floats:
    """Estimate kappa for each side; a side that is never visited takes the other's."""
    sums, sizes = np.zeros(2), np.zeros(2)
    for piece in np.array_split(angle.ravel(), 1 + angle.size // 2**16):
        for side, on_side in enumerate((piece <= np.pi / 2, piece > np.pi / 2)):
            # 1 - cos(d) = 2 sin(d / 2)^2 keeps its precision in the faster single floats.
            halves = np.sin((piece[on_side] - means[side]).astype(np.float32) / 2)
            sums[side] += len(halves) - 2 * float(np.square(halves).sum())
            sizes[side] += len(halves)
    average = np.where(sizes > 0, sums / sizes.clip(1), sums.sum() / sizes.sum())
    return np.array([_invert(value) for value in average])


def _invert(average: float) -> float:
    def excess(kappa: float) -> float:
        return scipy.special.i1e(kappa) / scipy.special.i0e(kappa) - average

    if average <= 0 or excess(_LARGEST_KAPPA) <= 0:
        return _LARGEST_KAPPA * (average > 0)
    return scipy.optimize.brentq(excess, 0, _LARGEST_KAPPA)


class AngleLaws:
    """Draws angles for given sides, from a table of each distribution's quantiles.

    Each is restricted to its own side of the screen, so that an angle tells its side.
    """

    def __init__(self, means: Floats, kappas: Floats) -> None:
        tables = []
        for side, (mean, kappa) in enumerate(zip(means, kappas, strict=True)):
            edges = (side + np.linspace(0, 1, 8 * _QUANTILES)) * np.pi / 2
            mass = np.cumsum(np.exp(kappa * (np.cos((edges[1:] + edges[:-1]) / 2 - mean) - 1)))
            levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            tables.append(np.interp(levels * mass[-1], np.append(0, mass), edges))
        self.table = np.concatenate(tables)

    def draw(self, side: np.ndarray, rng: np.random.Generator) -> Floats:
        """Draw one angle for each element of `side` (true on the distractor's)."""
        picks = rng.integers(_QUANTILES, size=side.shape, dtype=np.uint16)
        return self.table.take(picks + side * np.uint16(_QUANTILES))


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
        The von Mises distributions at the target and at the distractor.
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

    See Also
    --------
    mtssm.datasets.demo : A simulated study whose paths look like real ones.
    simulation_study : How well `fit` recovers known coefficients.

    Examples
    --------
    >>> design = mtssm.prepare(mtssm.datasets.demo(subjects=4, stimuli=6))
    >>> data = mtssm.simulate(design, "0 + type", [0, 0.5, 1], steps=21, seed=1)
    >>> data["state"].shape
    (4, 21)
    """
    check_count("steps", steps, 2)
    if not 0 <= mu[0] <= np.pi / 2 < mu[1] <= np.pi:
        raise MtssmError(f"mu must be (target, distractor), either side of pi / 2; got {mu}.")
    if not (sigma >= 0 and min(kappa) >= 0):
        raise MtssmError(f"sigma and kappa must be 0 or more; got {sigma} and {kappa}.")
    data, cells = _grid(design, subjects)
    if taken := [name for name in _RESERVED_NAMES if name in data.variables]:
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
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    data = data.assign(x=(dims, x), y=(dims, y), angle=(dims, angle))
    data["state"] = ("subject", "step"), state
    data["exclusion"] = GRID, np.full(cells.shape, "", object)
    data = data.assign(step=np.arange(steps)).assign_attrs(label_angles=np.array(mu), steps=steps)
    return history.mark_simulated(data, "model")


def _grid(design: pd.DataFrame | xr.Dataset, subjects: int | None) -> tuple[xr.Dataset, np.ndarray]:
    """Return the trial variables on the (subject, trial) grid, and the cells that hold a trial."""
    if isinstance(design, xr.Dataset):
        return design[trials.variables(design)].drop_attrs(deep=False), trials.analysed_mask(design)
    frame = pd.DataFrame(design)
    if ("subject" in frame) == (subjects is not None) or frame.empty:
        raise MtssmError(NOTES["empty_design"])
    if subjects is not None:
        check_count("subjects", subjects, 1)
        frame = pd.DataFrame({"subject": range(1, subjects + 1)}).merge(frame, how="cross")
    subject, ids = pd.factorize(frame["subject"], sort=True)
    if (subject < 0).any():
        raise MtssmError(f"Row {subject.argmin()} of the design has no subject. Fill it in.")
    trial = frame.groupby("subject").cumcount().to_numpy()
    rows = np.full((len(ids), trial.max() + 1), -1)
    rows[subject, trial] = np.arange(len(frame))
    labels = {"subject": np.array(ids.tolist()), "trial": np.arange(rows.shape[1]) + 1}
    data = xr.Dataset(coords=labels)
    for name, column in frame.drop(columns=["subject", "trial"], errors="ignore").items():
        values = column.to_numpy(float if column.dtype.kind in "iuf" else object)
        levels = column.cat.categories if column.dtype == "category" else None
        attrs = {} if levels is None else {"levels": [kinds.label(level) for level in levels]}
        data[name] = GRID, np.where(rows < 0, np.nan, values[rows]), attrs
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
    pairs = []
    for factor, values in (given or {}).items():
        column = trials.as_factor(trials.table(data, [factor], cells)[factor])
        for level, value in values.items():
            if kinds.label(level) not in column.cat.categories:
                raise unknown(f"level of {factor!r} called", level, column.cat.categories)
            pairs.append(((column == kinds.label(level)).to_numpy(), value))
    return pairs


def one_subject(beta: float, sigma: float, kappa: float, *, seed: int = 1) -> xr.Dataset:
    """Simulate one subject in two conditions that differ by beta.

    Parameters
    ----------
    beta : float
        The second condition's shift towards the distractor, in log-odds.
    sigma : float
        The sd of the state's change from one step to the next.
    kappa : float
        How tightly the angles gather at each label.
    seed : int
        Fixes the noise, which is then the same whatever the other values are.

    Returns
    -------
    Dataset
        `logit` (z + beta) and `probability` on (level, step), and the angles in `degrees` on
        (level, repeat, step).
    """
    design = pd.DataFrame({"shifted": np.repeat([0.0, 1.0], _TRIALS)})
    kappas = kappa, kappa
    data = simulate(design, "0 + shifted", [beta], subjects=1, sigma=sigma, kappa=kappas, seed=seed)
    logit = data["state"].to_numpy() + np.array([[0.0], [beta]])
    degrees = np.degrees(data["angle"].to_numpy()).reshape(2, _TRIALS, -1)
    result = xr.Dataset({"logit": (("level", "step"), logit)})
    result["probability"] = ("level", "step"), logistic(logit)
    result["degrees"] = ("level", "repeat", "step"), degrees
    return result.assign_coords(level=_LEVELS, percent=("step", percent(data["step"].to_numpy())))
