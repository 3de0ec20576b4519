"""The paper's simulation study: recover known coefficients from the model's own data.

Each data set has its coefficients drawn from the N(0, 1) prior that is then used to fit it. For a
correct posterior, 95% intervals cover the truth 95% of the time, the truth's rank among the draws
is uniform, and the posteriors pooled over data sets add up to the prior.
"""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from mtssm.common import Floats, Progress, Team, logistic, repeat
from mtssm.errors import MtssmError, check_choice, check_count
from mtssm.fits.draws import bounds
from mtssm.side_model.checks import reconstruction, simulated_angles
from mtssm.side_model.estimate import estimate
from mtssm.side_model.model import Model
from mtssm.side_model.simulation import AngleLaws

_STEPS, _DRAWS, _POOLED, _RANK_BINS = 61, 1000, 20, 10
_MEANS, _KAPPAS = np.array([0.75, 2.75]), np.array([100.0, 100.0])


class Scenario(NamedTuple):
    """One cell of the study."""

    model: str
    subjects: int
    trials: int
    levels: int

    @property
    def terms(self) -> list[str]:
        """The coefficients, in the paper's notation."""
        gammas = [f"gamma{k + 1}" for k in range(self.levels)]
        deltas = [f"delta{k}" for k in range(1, self.levels)]
        return gammas if self.model == "categorical" else [*gammas, "eta", *deltas]


_CELLS = itertools.product(("categorical", "interaction"), (12, 25), (12, 28), (2, 4))
SCENARIOS = [Scenario(*cell) for cell in _CELLS]


def simulation_study(
    *,
    datasets: int = 200,
    scenarios: Sequence[int] | None = None,
    filter: str = "gaussian",
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> xr.Dataset:
    """Run the paper's simulation study, with the model's own intervals.

    The 16 scenarios cross the model (one factor, or a factor, a covariate and their interaction),
    12 or 25 subjects, 12 or 28 trials, and 2 or 4 levels, at 61 steps.

    Parameters
    ----------
    datasets : int
        The number of data sets in each scenario.
    scenarios : list of int, optional
        Which of the scenarios 1 to 16 to run; by default all.
    filter : {"gaussian", "exact"}
        As for `mtssm.fit`.
    seed, executor, progress
        As for `mtssm.false_positives`.

    Returns
    -------
    Dataset
        On (scenario): `coverage` of the 95% intervals pooled over the coefficients, and the amount
        of `reconstruction`. On (scenario, term): the `overlap` of the prior with the pooled
        posterior, `term_coverage`, the mean error `bias`, and `stretch`, the slope of the error
        on the estimate (above 0 if effects are overstated). On (scenario, rank): `ranks`, the
        share of true values in each tenth of their posterior.
    """
    check_count("datasets", datasets, 2)
    check_choice("filter", filter, ("gaussian", "exact"))
    every = range(1, len(SCENARIOS) + 1)
    numbers = list(every) if scenarios is None else np.ravel(scenarios).tolist()
    if not numbers or any(not isinstance(number, int) or number not in every for number in numbers):
        raise MtssmError(f"scenarios must be numbers from 1 to {len(SCENARIOS)}; got {scenarios}.")
    cells = [SCENARIOS[number - 1] for number in numbers]
    jobs = [partial(_recover, cell, filter) for cell in cells]
    runs = repeat(jobs, datasets, seed, executor, progress)
    study = xr.concat(list(map(_summarise, cells, runs)), "scenario", join="outer")
    terms = [term for term in SCENARIOS[-1].terms if term in study["term"]]
    labels = {name: ("scenario", [getattr(c, name) for c in cells]) for name in Scenario._fields}
    study = study.sel(term=terms).assign_coords({"scenario": numbers, **labels})
    return study.assign_attrs(datasets=datasets, filter=filter)


def simulated(scenario: Scenario, rng: np.random.Generator) -> tuple[Model, Floats]:
    """Return one data set of a scenario as a model, and its true coefficients."""
    columns = np.eye(scenario.levels).repeat(scenario.trials // scenario.levels, 0)
    if scenario.model == "interaction":
        x = rng.integers(-3, 4, (scenario.trials, 1))
        columns = np.hstack([columns, x, x * columns[:, 1:]])
    truth = rng.standard_normal(len(columns.T))
    subject = np.arange(scenario.subjects).repeat(scenario.trials)
    matrix = np.tile(columns, (scenario.subjects, 1))
    z = rng.standard_normal((scenario.subjects, _STEPS)).cumsum(1)
    side = rng.random((len(subject), _STEPS)) < logistic((matrix @ truth)[:, None] + z[subject])
    prior = np.zeros(len(truth)), np.ones(len(truth))
    return Model(side.astype(np.int8), subject, None, matrix, *prior), truth


def _recover(scenario: Scenario, filter: str, team: Team, rng: np.random.Generator) -> tuple:
    model, truth = simulated(scenario, rng)
    model, sampler = replace(model, filter=filter), AngleLaws(_MEANS, _KAPPAS)
    observed = sampler.draw(model.side == 1, rng)
    draws = estimate(model, team, rng, draws=_DRAWS, adjusted=False).draws[0]
    lower, upper = bounds(draws)
    again = simulated_angles(model, draws[0], model.paths(draws[:1], team, rng)[0], sampler, rng)
    covered, rank = (lower <= truth) & (truth <= upper), (draws < truth).mean(0)
    rebuilt = reconstruction(observed, again, model.subject)[0]
    return truth, draws.mean(0), covered, rank, draws[:: _DRAWS // _POOLED], rebuilt


def _summarise(scenario: Scenario, runs: list[tuple]) -> xr.Dataset:
    truth, mean, covered, rank, draws, rebuilt = map(np.array, zip(*runs, strict=True))
    error = mean - truth
    summary = xr.Dataset({"coverage": covered.mean(), "reconstruction": rebuilt.mean()})
    summary["overlap"] = "term", [overlap(pooled.ravel(), len(runs)) for pooled in draws.T]
    summary["term_coverage"] = "term", covered.mean(0)
    summary["bias"] = "term", error.mean(0)
    summary["stretch"] = "term", (error * mean).sum(0) / (mean * mean).sum(0)
    summary["ranks"] = "rank", np.histogram(rank, _RANK_BINS, (0, 1))[0] / rank.size
    return summary.assign_coords(term=scenario.terms, rank=np.arange(_RANK_BINS) + 1)


def overlap(pooled: Floats, datasets: int) -> float:
    """Return the area that N(0, 1) shares with a kernel density of pooled draws.

    Draws from one data set lie close together, so Scott's bandwidth counts the data sets.
    """
    grid = np.linspace(-6, 6, 241)
    density = scipy.stats.gaussian_kde(pooled, datasets**-0.2)(grid)
    return float(np.trapezoid(np.minimum(density, scipy.stats.norm.pdf(grid)), grid))
