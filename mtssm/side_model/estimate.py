"""The whole estimation in plain arrays: mode, chains and adjustment."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.common.parallel import Team
from mtssm.errors import MtssmError
from mtssm.side_model import robust
from mtssm.side_model.model import Model
from mtssm.side_model.samplers import adaptive, independence
from mtssm.side_model.samplers.mode import Mode, find_mode
from mtssm.side_model.samplers.target import Chains, Target

POOR_ACCEPTANCE = 0.2
_MOST_THINNING = 20


class Estimate(NamedTuple):
    """The chains, and the draws to report."""

    chains: Chains
    sampler: str  # the one that was used in the end
    draws: Floats  # (chains, draws, parameters); adjusted, unless `clusters` is empty
    clusters: list[str]
    df: float
    prior_after_widening: bool = False


def climb(model: Model, target: Target) -> Mode:
    """Find the mode of a model's posterior."""
    try:
        return find_mode(target, *model.guess())
    except (FloatingPointError, np.linalg.LinAlgError):
        raise MtssmError(
            "The posterior has no mode that can be computed. Check that the priors are on the "
            "log-odds scale, and wrap covariates with very large values in scale()."
        ) from None


def estimate(
    model: Model,
    team: Team,
    rng: np.random.Generator,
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
    mode, thin, asked = climb(model, target), 1, sampler
    spreads = team.meanwhile(lambda: robust.spreads(model, mode) if adjusted else {})
    if sampler == "independence":
        run = independence.sample(target, independence.tune(target, mode, rng), chains, draws, rng)
        if run.acceptance.mean() < POOR_ACCEPTANCE:
            # A random walk needs about three iterations a parameter for one effective draw.
            sampler, thin = "adaptive", min(len(mode.point), _MOST_THINNING)
    if sampler == "adaptive":
        burn = max(500, draws * thin // 3) if burn is None else burn
        run = adaptive.sample(target, mode, chains, draws, burn, thin, rng)
    found = spreads()
    if found and (robust.weak_sd(model) > model.coef_sd).any():
        weak = replace(model, coef_sd=robust.weak_sd(model))
        evidence = estimate(weak, team, rng, chains, draws, burn, asked)
        flat = evidence.draws.reshape(chains * draws, -1)
        flat = robust.apply_prior(flat, model.coef_mean, model.coef_sd**-2 - weak.coef_sd**-2, rng)
        return Estimate(run, sampler, flat.reshape(run.theta.shape), list(found), evidence.df, True)
    flat, df = robust.adjust(run.theta.reshape(chains * draws, -1), model, mode, found, rng)
    return Estimate(run, sampler, flat.reshape(run.theta.shape), list(found), df)
