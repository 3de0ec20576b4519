"""A mixed model of how often something happens while it can: proportional hazards, by bins.

In bin b, trial i has events at the rate base[b] exp(eta[i]) for as long as it is at risk. Given the
base rates, its number of events is one Poisson count with the offset

    log sum over b of at_risk[i, b] base[b].

Which bins the events fell in adds a multinomial term, which holds no eta. So this is the Poisson
GLMM of `path_model.families` with one more parameter a bin, and no table of trials by bins is
fitted. The base rates' average over all time at risk is held, so that exp(eta) is a rate. A bin
with no event has a base rate of 0.

The variances maximise Laplace's approximation. Given those, the coefficients are solved together
with the random effects, as by glmer with nAGQ = 0. With a few events a subject they still move
with the variances, so their intervals allow for that, and can be twice as wide as glmer's.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from mtssm.common import Floats, Integers
from mtssm.path_model import families, mixed
from mtssm.switching_model.sides import Exposure

NEVER = 1e-12
"""The exposure of a trial that is never at risk. It keeps its place, and has no weight."""


def plain_rates(exposure: Exposure) -> Floats:
    """Return the events in each bin over its time at risk."""
    return exposure.events.sum(0) / exposure.at_risk.sum(0).clip(NEVER)


class RateLaplace(families.Laplace):
    """The loss of such a model. The last parameters move the logs of the base rates."""

    def __init__(self, products: mixed.Products, exposure: Exposure, rare: bool) -> None:
        self.at_risk, self.events = exposure.at_risk, exposure.events.sum(0)
        usual = self.events.sum() / self.at_risk.sum()
        self.plain = plain_rates(exposure) / usual
        # A log rate has a curvature of its number of events, and so each of these has one of 1.
        used, root = self.events > 0, np.sqrt(self.events)
        self.moves = np.zeros((len(used), used.sum() - 1))
        self.moves[used] = scipy.linalg.null_space(root[None, used]) / root[used, None]
        self._set_base(np.zeros(self.moves.shape[1]))
        super().__init__(products, exposure.events.sum(1), families.FAMILIES["poisson"], rare)

    def _set_base(self, moves: Floats) -> None:
        self.base = self.plain * np.exp(self.moves @ moves)
        self.offset = np.log(self.at_risk @ self.base + NEVER)

    @property
    def start(self) -> Floats:
        """Add the base rates as the plain ones."""
        return np.pad(super().start, (0, self.moves.shape[1]))

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Return the loss and its gradient."""
        usual, moves = np.split(point, [len(point) - self.moves.shape[1]])
        self._set_base(moves)
        loss, gradient = super().__call__(usual)
        # The events' own term, sum of events[b] log base[b], is what the moves leave constant.
        expected = (self.outcome - self.scores) / np.exp(self.offset) @ self.at_risk * self.base
        return loss + self.outcome @ self.offset, np.append(gradient, expected @ self.moves)


@dataclass(frozen=True)
class RateModel(families.GeneralisedModel):
    """A GLMM whose `values` count the events of an `exposure`."""

    exposure: Exposure = None  # type: ignore[assignment]
    with_the_modes = True

    def loss(self, products: mixed.Products) -> RateLaplace:
        """Set up what `optimum` minimises."""
        return RateLaplace(products, self.exposure, self.rare)

    @cached_property
    def base(self) -> Floats:
        """The rate in each bin, relative to the average one."""
        return self.optimum[0].base  # type: ignore[attr-defined]

    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Keep some trials, repeats allowed, under new subjects and stimuli."""
        exposure = Exposure(*(part[trials] for part in self.exposure))
        return replace(super().select(trials, subject, stimulus), exposure=exposure)
