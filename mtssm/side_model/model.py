"""One model of one data set, in plain arrays.

All parameters stand in one vector theta, in blocks:

    coef        beta = X coef
    course      the weights of the smooth courses of time-varying effects
    population  the increments of the course that all subjects' states share
    slope       the log of each later level's slope over the first's
    sigma       the log of the states' step size

Only the first is present in the basic model. `Model.parameters` turns theta into the parts of

    logit pi[trial, n] = beta[trial] + slope[trial] * (z[n] + population[n]) + course[trial, n].

Both kinds of smooth course are sums of cubic B-splines with independent weights.

The slopes' weighted geometric mean is 1. If one level's were held at 1, the others could shrink
to make up for a sigma that is too large, and any labels would seem to have slopes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from mtssm.common import Floats, Integers, Team, number_rows
from mtssm.design.predictors import cross
from mtssm.fits.model_frame import renumbered
from mtssm.side_model.filters import driver
from mtssm.side_model.filters.counts import LANES, MISSING, Counts, merge
from mtssm.side_model.mcmc import Target

DEFAULT_PRIOR_SD = 5.0
EXTENSION_PRIOR_SD = {"course": 2.0, "population": 4.0, "slope": 0.5, "sigma": 1.0}
RANGES = {"slope": (0.1, 10.0), "sigma": (0.03, 10.0)}
"""The positive parameters, whose logs stand in theta, and the range that each is held to."""

_LOG_REACH = 0.5
_PIECE_WORK = 1e6
SPLINES = 10


@dataclass(frozen=True)
class Model:
    """The data, the design and the priors. Trials are in order of subject."""

    side: NDArray[np.int8]  # (trials, steps): 1 distractor, 0 target, or MISSING
    subject: Integers  # (trials,), counting from 0
    stimulus: Integers | None  # (trials,), counting from 0
    matrix: Floats  # (trials, terms)
    coef_mean: Floats  # (terms,), of the prior
    coef_sd: Floats  # (terms,), of the prior
    filter: str = "gaussian"
    sigma: float | None = 1.0  # None if estimated
    course_columns: Floats | None = None  # (trials, columns)
    course_basis: Floats | None = None  # (steps, splines)
    population_basis: Floats | None = None  # (steps, splines)
    slope_level: Integers | None = None  # (trials,), 0 for the reference
    slope_levels: int = 1
    slope_weights: Floats | None = None  # (levels,); without them, the first level's slope is 1

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """Where each block that the model has stands in theta."""
        sizes = {"coef": self.matrix.shape[1]}
        if self.course_columns is not None and self.course_basis is not None:
            sizes["course"] = self.course_columns.shape[1] * self.course_basis.shape[1]
        if self.population_basis is not None:
            sizes["population"] = self.population_basis.shape[1]
        if self.slope_level is not None:
            sizes["slope"] = self.slope_levels - 1
        if self.sigma is None:
            sizes["sigma"] = 1
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """The mean and the sd of every parameter's normal prior."""
        sd = self.coef_sd
        for name, block in list(self.blocks.items())[1:]:  # The coefficients come first.
            sd = np.append(sd, np.full(block.stop - block.start, EXTENSION_PRIOR_SD[name]))
        return np.pad(self.coef_mean, (0, len(sd) - len(self.coef_mean))), sd

    @cached_property
    def rows(self) -> tuple[Integers, Floats]:
        """Each trial's design row, and the distinct rows."""
        row, first = number_rows(self.matrix)
        return row, self.matrix[first]

    @cached_property
    def groups(self) -> tuple[Integers, Integers]:
        """Each trial's group (those with one slope and course), and each group's first trial."""
        parts = [part for part in (self.course_columns, self.slope_level) if part is not None]
        return number_rows(np.column_stack([np.zeros(len(self.side)), *parts]))

    @cached_property
    def counts(self) -> Counts:
        """The trials merged for the filters."""
        return merge(self.side, self.subject, self.rows[0], self.groups[0])

    @cached_property
    def first_trial(self) -> Integers:
        """Where each subject's trials start, and where the last subject's end."""
        return np.searchsorted(self.subject, np.arange(self.subject[-1] + 2))

    def population(self, theta: Floats) -> Floats:
        """Return the shared course as (points, steps), or zeros as (points, 1)."""
        if self.population_basis is None:
            return np.zeros((len(theta), 1))
        return theta[:, self.blocks["population"]] @ self.population_basis.T

    def courses(self, theta: Floats, columns: Floats) -> Floats:
        """Return the time-varying part of the logit as (points, rows of `columns`, steps or 1)."""
        if self.course_basis is None:
            return np.zeros((len(theta), len(columns), 1))
        weights = theta[:, self.blocks["course"]].reshape(len(theta), columns.shape[1], -1)
        return columns @ weights @ self.course_basis.T

    def slopes(self, theta: Floats) -> Floats:
        """Return the slopes as (points, levels)."""
        logs = np.log(positive("slope", theta[:, self.blocks.get("slope", slice(0))]))
        return np.exp(logs @ self.slope_coding.T)

    @cached_property
    def slope_coding(self) -> Floats:
        """What turns theta's log ratios into log slopes, as (levels, levels - 1)."""
        centre = 0 if self.slope_weights is None else self.slope_weights[1:]
        return np.eye(self.slope_levels)[:, 1:] - centre

    def for_states(self, theta: Floats) -> Floats:
        """Hold draws of the slopes and of sigma within a factor of 1.65 of their medians.

        In a very small study their robust draws span orders of magnitude. The states for such
        values say nothing, and their grids would take hours.
        """
        limited = theta.copy()
        for name in RANGES.keys() & self.blocks.keys():
            logs = limited[:, self.blocks[name]]
            middle = np.median(logs, 0)
            logs.clip(middle - _LOG_REACH, middle + _LOG_REACH, out=logs)
        return limited

    def parameters(self, theta: Floats) -> driver.Parameters:
        """Turn (points, parameters) into what the filters take."""
        first = self.groups[1]
        level = np.zeros_like(first) if self.slope_level is None else self.slope_level[first]
        slope = self.slopes(theta)[:, level]
        offset = slope[:, :, None] * self.population(theta)[:, None]
        if self.course_columns is not None:
            offset = offset + self.courses(theta, self.course_columns[first])
        if self.sigma is None:
            sigma = positive("sigma", theta[:, self.blocks["sigma"].start])
        else:
            sigma = np.full(len(theta), self.sigma)
        beta = theta[:, self.blocks["coef"]] @ self.rows[1].T
        return driver.Parameters(beta, offset, slope, sigma)

    def log_likelihood(self, theta: Floats) -> Floats:
        """Return log P(u | theta) as (points, subjects)."""
        return driver.log_likelihood(self.filter, self.counts, self.parameters(theta))

    def states(self, theta: Floats) -> driver.States:
        """Return the states, shared course included, at up to `LANES` points."""
        states = driver.states(self.filter, self.counts, self.parameters(theta))
        if self.population_basis is not None:
            for part in (states.filtered_mean, states.smoothed_mean):
                part += self.population(theta)[:, None]
        return states

    def paths(self, theta: Floats, team: Team, rng: np.random.Generator) -> Floats:
        """Draw the states, shared course included, at each point: (points, subjects, steps)."""
        z = np.empty((len(theta), len(self.first_trial) - 1, self.side.shape[1]))
        batches = [slice(start, start + LANES) for start in range(0, len(theta), LANES)]

        def draw(job: tuple[slice, np.random.Generator]) -> None:
            points = theta[job[0]]
            z[job[0]] = driver.paths(self.counts, self.parameters(points), job[1])
            z[job[0]] += self.population(points)[:, None]

        team.map(draw, zip(batches, rng.spawn(len(batches)), strict=True))
        return z

    @cached_property
    def kinds(self) -> tuple[Integers, Integers]:
        """One trial of each kind that shares its logits, and the kind of every trial."""
        kind, first = number_rows(np.column_stack([self.subject, self.rows[0], self.groups[0]]))
        return first, kind

    def logits(self, theta: Floats, z: Floats, trials: Integers | slice = slice(None)) -> Floats:
        """Return the trials' logits by step, for one theta and states z on (subject, step)."""
        beta, offset, slope, _ = (part[0] for part in self.parameters(theta[None]))
        departure = (z - self.population(theta[None]))[self.subject[trials]]
        group = self.groups[0][trials]
        return beta[self.rows[0][trials], None] + offset[group] + slope[group, None] * departure

    def target(self, team: Team) -> Target:
        """Return the posterior for the samplers."""
        work = self.counts.hits.size * (30 if self.filter == "exact" else 1) + len(self.counts.row)
        piece = LANES * int(np.clip(_PIECE_WORK / (LANES * work), 1, 16))
        return Target(self.log_likelihood, *self.prior, LANES, piece, team)

    def guess(self) -> tuple[Floats, Floats]:
        """Return a rough mode and precision, from the shares of trials on the distractor's side."""
        starts, (mean, sd), coef = self.first_trial[:-1], self.prior, self.blocks["coef"]
        sizes = np.diff(self.first_trial)
        hits = np.add.reduceat(self.counts.hits, self.counts.first_bundle[:-1])
        share = (hits + 0.05) / (sizes[:, None] + 0.1)
        means = np.add.reduceat(self.matrix, starts) / sizes[:, None]
        within = self.matrix - means[self.subject]
        weights = (share * (1 - share)).sum(1)[self.subject]
        precision = np.diag(1 / sd**2 + np.where(np.arange(len(sd)) < coef.stop, 0, 50))
        precision[coef, coef] += within.T * weights @ within + means.T @ means
        level = np.log((hits[:, 0] + 0.5) / (sizes - hits[:, 0] + 0.5))
        start = np.zeros(len(mean))
        start[coef] = np.linalg.solve(precision[coef, coef], level @ means)
        return start, precision

    def with_courses(self, columns: Floats) -> Self:
        """Give some columns, on (trials, columns), effects that vary over the steps."""
        basis = effect_basis(step_information(self.side))
        return replace(self, course_columns=columns, course_basis=basis)

    def with_slopes(self, level: Integers, centred: bool = True) -> Self:
        """Give each level a slope. A level's weight in their mean is its share of information."""
        levels = range(level.max() + 1)
        each = [step_information(self.side[level == k]).sum() * (level == k).sum() for k in levels]
        weights = (np.array(each) + 1) / (sum(each) + len(each)) if centred else None
        return replace(self, slope_level=level, slope_levels=len(levels), slope_weights=weights)

    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Return the model of some trials, repeats allowed, under new subjects and stimuli."""
        by_trial = ("side", "matrix", "course_columns", "slope_level")
        parts = {name: getattr(self, name) for name in by_trial}
        parts = {name: part[trials] for name, part in parts.items() if part is not None}
        return replace(self, subject=renumbered(subject), stimulus=renumbered(stimulus), **parts)


def positive(name: str, logs: Floats) -> Floats:
    """Turn the logs of slopes or of sigma into their values."""
    return np.exp(logs.clip(*np.log(RANGES[name])))


def step_information(side: NDArray[np.int8]) -> Floats:
    """Return p (1 - p) at each step, for the share p of trials on the distractor's side."""
    share = (side == 1).sum(0) / np.maximum((side != MISSING).sum(0), 1)
    return share * (1 - share)


def _splines(steps: int) -> Floats:
    """Return evenly spaced splines as (steps, splines). They sum to 1 at every step."""
    size = min(SPLINES, steps)
    degree = min(3, size - 1)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, "edge")
    times = np.linspace(0, 1, steps)
    return scipy.interpolate.BSpline.design_matrix(times, knots, degree).toarray()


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


def course_columns(frame: pd.DataFrame, effects: list[list[str]], at: pd.DataFrame) -> Floats:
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
