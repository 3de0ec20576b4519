"""The whole estimation in plain arrays: the posterior mode, the chains, and the robust draws.

`estimate` does it once, for `mtssm.fit`. `Refitted` offers it to the studies of power and of false
positives, which fit the model hundreds of times.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mtssm.common import NOTES, Floats, Integers, MtssmError, Rng, Team, number_rows, t_reach
from mtssm.fits import fitted, model_frame
from mtssm.fits.draws import excludes_zero, interval, simultaneous_band
from mtssm.side_model import mcmc, robust
from mtssm.side_model.model import DEFAULT_PRIOR_SD, Model

POOR_ACCEPTANCE = 0.2
_MOST_THINNING = 20
_LABEL_DRAWS = 1000


class Estimate(NamedTuple):
    """The chains, and the draws to report."""

    chains: mcmc.Chains
    sampler: str  # the one that was used in the end
    draws: Floats  # (chains, draws, parameters); adjusted, unless `clusters` is empty
    clusters: list[str]
    df: float
    prior_after_widening: bool = False
    spreads: Mapping[str, robust.Spread] = {}


def posterior_mode(model: Model, target: mcmc.Target) -> mcmc.Mode:
    """Find the mode of a model's posterior."""
    try:
        return mcmc.find_mode(target, *model.guess())
    except (FloatingPointError, np.linalg.LinAlgError):
        raise MtssmError(NOTES["no_mode"]) from None


def estimate(
    model: Model,
    team: Team,
    rng: Rng,
    chains: int = 1,
    draws: int = 1000,
    burn: int | None = None,
    sampler: str = "independence",
    adjusted: bool = True,
) -> Estimate:
    """Sample a model's posterior and, if asked, adjust the draws.

    A prior that is narrower than the default acts on the adjusted draws of a second run, in which
    it has the default's width.
    """
    target = model.target(team)
    mode, thin, asked = posterior_mode(model, target), 1, sampler
    jackknifing = team.meanwhile(lambda: robust.spreads(model, mode) if adjusted else {})
    if sampler == "independence":
        run = mcmc.sample_independence(target, mcmc.tune(target, mode, rng), chains, draws, rng)
        if run.acceptance.mean() < POOR_ACCEPTANCE:
            # A random walk needs about three iterations a parameter for one effective draw.
            sampler, thin = "adaptive", min(len(mode.point), _MOST_THINNING)
    if sampler == "adaptive":
        burn = max(500, draws * thin // 3) if burn is None else burn
        run = mcmc.sample_adaptive(target, mode, chains, draws, burn, thin, rng)
    spreads = jackknifing()
    if informative := bool(spreads and (robust.weak_sd(model) > model.coef_sd).any()):
        weak = replace(model, coef_sd=robust.weak_sd(model))
        evidence = estimate(weak, team, rng, chains, draws, burn, asked)
        flat, df = evidence.draws.reshape(chains * draws, -1), evidence.df
        flat = robust.apply_prior(flat, model.coef_mean, model.coef_sd**-2 - weak.coef_sd**-2, rng)
    else:
        flat, df = robust.adjust(run.theta.reshape(chains * draws, -1), model, mode, spreads, rng)
    adjusted_draws = flat.reshape(run.theta.shape)
    return Estimate(run, sampler, adjusted_draws, list(spreads), df, informative, spreads)


def summarise(draws: Floats, unadjusted: Floats, df: float) -> dict[str, Floats]:
    """Give each column of some draws its mean, sd, interval, t and df. A df of 0 is infinite.

    t is the mean over the sd. For draws with the tails of a t, the sd is the scale of the t that
    has the interval's end nearer to 0, so that p and the interval agree.
    """
    mean, (lower, upper) = draws.mean(0), interval(draws, unadjusted)
    reach = np.where(mean > 0, mean - lower, upper - mean)
    sd = reach / t_reach(1, df) if df else draws.std(0, ddof=1)
    t, each_df = mean / sd.clip(1e-300), np.full(len(mean), df or np.inf)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "t": t, "df": each_df}


def joint(draws: Floats, df: float) -> fitted.Joint:
    """Test that the columns of some draws are all 0. A df of 0 stands for normal draws.

    The covariance is the draws' own, heavy tails included. The jackknife's alone is too small
    where each of several levels has only a few stimuli.
    """
    mean, covariance = draws.mean(0), np.atleast_2d(np.cov(draws.T))
    wald = float(mean @ np.linalg.lstsq(covariance, mean)[0])
    return fitted.Joint.hotelling(wald, len(mean), df or np.inf)


class Refitted(model_frame.Refit):
    """A `Model` with the means to fit it and judge the result."""

    tests = pd.Index(["robust", "model"], name="intervals")

    def __init__(self, model: Model) -> None:
        self.model, self.subject, self.stimulus = model, model.subject, model.stimulus

    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Keep some trials, repeats allowed, under new subjects and stimuli."""
        return type(self)(self.model.select(trials, subject, stimulus))

    def with_columns(self, columns: Floats) -> Self:
        """Replace the design matrix."""
        return type(self)(replace(self.model, matrix=columns))

    def finds(self, rows: Floats, team: Team, rng: Rng) -> np.ndarray:
        """Tell which rows have a robust interval without 0."""
        result = estimate(self.model, team, rng, draws=_LABEL_DRAWS)
        lower, upper = interval(result.draws[0] @ rows.T, result.chains.theta[0] @ rows.T)
        return (lower > 0) | (upper < 0)

    def variance_parts(self, rows: Floats, team: Team) -> model_frame.VarianceParts:
        """Split each row's variance by jackknives over subjects, stimuli and their pairs."""
        model = self.model
        mode = posterior_mode(model, model.target(team))
        clustered, df = np.zeros((2, len(rows))), np.full((2, len(rows)), model_frame.KNOWN_DF)
        for kind, spread in robust.spreads(model, mode).items():
            k = int(kind != "subject")
            clustered[k], df[k] = (rows @ spread.covariance * rows).sum(1), spread.df
        stimulus = np.arange(len(self.subject)) if self.stimulus is None else self.stimulus
        pairs = number_rows(np.column_stack([self.subject, stimulus]))[0]
        trials = np.square(robust.shifts(model, mode, pairs)[1].moves @ rows.T).sum(0)
        assumed = np.outer([0, 0, 1], np.square(rows @ mode.root).sum(1))
        measured = model_frame.split_variance(clustered, df, trials)
        return model_frame.VarianceParts(rows @ mode.point, measured, assumed, df, two_way=False)

    def finds_labels(self, labels: Floats, over_time: bool, team: Team, rng: Rng) -> list[bool]:
        """Tell whether the robust draws, and the model's own, find an effect of the labels."""
        matrix, size = np.column_stack([np.ones(len(labels)), labels]), labels.shape[1] + 1
        prior_sd = np.full(size, DEFAULT_PRIOR_SD)
        model = replace(self.model, matrix=matrix, coef_mean=np.zeros(size), coef_sd=prior_sd)
        if over_time:
            model = model.with_courses(labels - labels.mean(0))
        result = estimate(model, team, rng, draws=_LABEL_DRAWS)
        both, dfs = (result.draws[0], result.chains.theta[0]), (result.df, 0)
        if over_time:
            first = np.eye(size - 1)[:1]
            curves = (theta[:, 1:2] + model.courses(theta, first)[:, 0] for theta in both)
            limits = [simultaneous_band(curve)[1:] for curve in curves]
        elif size > 2:
            return [joint(t[:, 1:], df).p < 0.05 for t, df in zip(both, dfs, strict=True)]
        else:
            limits = [interval(theta[:, 1], both[1][:, 1]) for theta in both]
        return [excludes_zero(*pair) for pair in limits]
