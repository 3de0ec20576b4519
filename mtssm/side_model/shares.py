"""The share of trials on the distractor's side in one condition: by subject, and on average.

Attraction curves, windows and means are all read from a `Condition`, beside the same observed
shares.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from mtssm.common.arrays import Floats, by_cluster, t_reach
from mtssm.design.matrix import Setting, Settings
from mtssm.fits.draws import band_about
from mtssm.side_model.individuals import OwnEffects, States

_SLIGHT = 0.02  # A share that the model misses by less brings no warning.


class Condition:
    """A side fit at one setting of some variables: at every step, or averaged over some `steps`.

    Subjects keep their own values of the between-subject variables, and only those with the
    setting's levels of such factors are its `members`. `trials` marks those with all its levels.
    """

    def __init__(
        self, posterior: Any, states: States, setting: Setting, steps: NDArray[np.bool_] | None
    ) -> None:
        self.posterior, self.states, self.spec = posterior, states, posterior.spec
        self.averaged, self.steps = steps is not None, slice(None) if steps is None else steps
        between = self.spec.by_unit(self.spec.subject)
        self.settings = [{**row, **setting} for row in between.to_dict("records") or [{}]]
        self.trials = np.ones(len(self.spec.subject), bool)
        self.members = np.ones(len(self.spec.subjects), bool)
        for name, level in self.spec.design.grid([setting]).iloc[0].items():
            if name in self.spec.design.categories:
                chosen = (self.spec.design.column(name) == level).to_numpy()
                self.trials &= chosen
                if name in self.spec.constant_categories:
                    self.members &= by_cluster(chosen, self.spec.subject)

    def _probability(self, theta: Floats, z: Floats, shift: Any = 0) -> Floats:
        return self.posterior.probability(theta, z, self.settings, self.steps, shift)

    def _summed_up(self, values: Floats) -> Floats:
        return values.mean(-1, float, keepdims=True) if self.averaged else values

    @cached_property
    def shared(self) -> Floats:
        """The model's own draws, in which all subjects have the same effects."""
        return self._probability(self.states.theta, self.states.model_paths)

    @cached_property
    def observed(self) -> Floats:
        """Each subject's own share, NaN without any trial."""
        sides = self.posterior.values[:, self.steps]
        if self.averaged:
            sides = self.spec.trial_means(sides)[:, None]
        return self.spec.subject_means(sides, self.trials).clip(0, 1)

    def by_subject(self) -> dict[str, Floats]:
        """Give `mean`, `lower`, `upper` and `observed` on (subjects, steps or 1)."""
        states, mean, draws = self.states, self.shared.mean(0, float), self.shared
        if self.posterior.resamples:
            own = OwnEffects(*(part[:, self.steps] for part in states.own_effects(self.trials)))
            alone = self._probability(*states.centre, states.shifts(self.trials, self.steps))
            draws = own.draws(self._probability(states.theta, states.paths), alone)
            mean = own.estimate(mean)
        parts = band_about(self._summed_up(mean), self._summed_up(draws))
        parts = {name: np.where(self.members[:, None], v, np.nan) for name, v in parts.items()}
        return parts | {"observed": self.observed}

    def overall(self) -> dict[str, Floats]:
        """Give the same for the model's average over the members, on (steps or 1)."""
        pi, count = self._summed_up(self.shared), self.members.sum()
        if not count:
            return dict.fromkeys(["mean", "lower", "upper", "observed"], pi[0, 0] * np.nan)
        if self.posterior.resamples and count == 1:
            return {name: values[self.members][0] for name, values in self.by_subject().items()}
        # Random weights for the subjects (a Bayesian bootstrap) let the average speak for others.
        rng = np.random.default_rng([self.states.seed, 1])
        weights = rng.exponential(size=(len(pi), 1, pi.shape[1])) * self.members
        weights /= weights.sum(-1, keepdims=True)
        moved: Any = 0
        if self.posterior.resamples:  # Alone, it is narrower than a t interval.
            moved = self._summed_up(self.states.other_stimuli[:, self.steps])
            stretch = np.sqrt((count + 1) / (count - 1)) * t_reach(1, count - 1) / 1.96
            weights += (stretch - 1) * (weights - self.members / count)
        draws = ((weights @ pi)[:, 0] + moved).clip(0, 1)
        seen = ~np.isnan(self.observed)
        observed = np.nansum(self.observed, 0) / np.where(seen.any(0), seen.sum(0), np.nan)
        return band_about(pi.mean(0, float)[self.members].mean(0), draws) | {"observed": observed}

    def misses(self, alpha: float) -> bool:
        """Tell whether the subjects' mean residual is more than slight, and more than chance."""
        states = self.states
        counts, sums = (
            states.totals(part[:, self.steps], self.trials).sum(1)
            for part in (states.seen, states.residuals)
        )
        residuals = sums[counts > 0] / counts[counts > 0]
        if len(residuals) < 2 or abs(residuals.mean()) < _SLIGHT:
            return False
        reach = t_reach(scipy.stats.sem(residuals), len(residuals) - 1, 1 - alpha / 2)
        return bool(abs(residuals.mean()) > reach)


def over_movement(
    posterior: Any, states: States, settings: Settings, thin: int
) -> dict[str, Floats]:
    """Give the average share over all steps at each setting: `mean`, `lower` and `upper`."""
    if thin > 1:
        states = States(states.model, states.theta[::thin], states.model_paths[::thin], states.seed)
    steps = np.ones(states.hit.shape[1], bool)
    rows = [Condition(posterior, states, setting, steps).overall() for setting in settings]
    return {
        name: np.concatenate([row[name] for row in rows]) for name in ("mean", "lower", "upper")
    }
