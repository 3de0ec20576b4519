"""The posterior as the samplers see it: a likelihood by subject, and independent normal priors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.common.parallel import Team


class Chains(NamedTuple):
    """What a sampler returns. Each starts with (chains, draws)."""

    theta: Floats  # (..., parameters)
    log_likelihood: Floats  # (..., subjects)
    log_posterior: Floats
    acceptance: Floats  # the share of proposals taken since the draw before


@dataclass(frozen=True)
class Target:
    """A posterior that is evaluated at many points at once."""

    by_subject: Callable[[Floats], Floats]  # (points, parameters) -> (points, subjects)
    prior_mean: Floats
    prior_sd: Floats
    batch: int  # this many points cost as much as one
    piece: int  # the most points to give to one thread at a time
    team: Team

    def log_prior(self, points: Floats) -> Floats:
        """Return the log prior density, less its constant."""
        return -0.5 * np.square((points - self.prior_mean) / self.prior_sd).sum(-1)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log posterior of each point, and its log-likelihood by subject."""
        size = self.piece if len(points) > 4 * self.piece else self.batch

        def evaluate(start: int) -> Floats:
            values = self.by_subject(points[start : start + size])
            self.team.advance(len(values))
            return values

        likelihood = np.concatenate(self.team.map(evaluate, range(0, len(points), size)))
        return likelihood.sum(1) + self.log_prior(points), likelihood
