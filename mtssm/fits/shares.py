"""The share of trials on the distractor's side in one condition: by subject, and on average.

Attraction curves, windows and means are all read from a `Condition`, beside the same observed
shares. A model only has to draw its subjects' probabilities.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from mtssm.common import Floats, Mask, by_cluster, t_reach
from mtssm.design import Setting
from mtssm.fits.draws import band_about

_SLIGHT = 0.02  # A share that the model misses by less brings no warning.


class Condition(ABC):
    """A fit at one setting of some variables: at every step, or averaged over some `steps`.

    Subjects keep their own values of the between-subject variables, and only those with the
    setting's levels of such factors are its `members`.
    """

    robust = True

    def __init__(self, posterior: Any, setting: Setting, steps: Mask | None, seed: int) -> None:
        self.posterior, self.spec, self.seed = posterior, posterior.spec, seed
        self.averaged, self.setting = steps is not None, setting
        self.steps = slice(None) if steps is None or steps.all() else steps
        self.settings = [{**row, **setting} for row in self.spec.subject_settings]
        groups = {n: level for n, level in setting.items() if n in self.spec.constant_categories}
        self.members = by_cluster(self.spec.having(groups), self.spec.subject)

    @cached_property
    def trials(self) -> Mask:
        """Mark the trials that have all the setting's levels."""
        return self.spec.having(self.setting)

    @property
    @abstractmethod
    def draws(self) -> Floats:
        """The model's own draws of the probability, on (draws, subjects, steps)."""

    def own(self) -> tuple[Floats, Floats]:
        """Return each subject's estimate, and the draws that give its interval."""
        return self.draws.mean(0, float), self.draws

    def other_stimuli(self) -> Any:
        """Draw how far other stimuli would move the average, if the `draws` do not hold that."""
        return 0

    def residuals(self) -> Floats:
        """Return how far the subjects who have any such trial lie above the model."""
        gaps = (self.observed - self._summed_up(self.draws).mean(0)).mean(1)
        return gaps[~np.isnan(gaps)]

    def _summed_up(self, values: Floats) -> Floats:
        return values.mean(-1, float, keepdims=True) if self.averaged else values

    @cached_property
    def observed(self) -> Floats:
        """Each subject's own share, NaN without any trial."""
        sides = self.posterior.values[:, self.steps]
        if self.averaged:
            sides = self.spec.trial_means(sides)[:, None]
        return self.spec.subject_means(sides, self.trials).clip(0, 1)

    def by_subject(self) -> dict[str, Floats]:
        """Give `mean`, `lower`, `upper` and `observed` on (subjects, steps or 1)."""
        parts = band_about(*map(self._summed_up, self.own()))
        parts = {name: np.where(self.members[:, None], v, np.nan) for name, v in parts.items()}
        return parts | {"observed": self.observed}

    def overall(self) -> dict[str, Floats]:
        """Give the same for the model's `average`, beside the observed one."""
        seen = ~np.isnan(self.observed)
        observed = np.nansum(self.observed, 0) / np.where(seen.any(0), seen.sum(0), np.nan)
        return self.average() | {"observed": observed}

    def average(self) -> dict[str, Floats]:
        """Give `mean`, `lower` and `upper` of the average over the members, on (steps or 1)."""
        pi, count = self._summed_up(self.draws), self.members.sum()
        if not count:
            return dict.fromkeys(["mean", "lower", "upper"], pi[0, 0] * np.nan)
        if self.robust and count == 1:
            return {name: values[self.members][0] for name, values in self.by_subject().items()}
        # Random weights for the subjects (a Bayesian bootstrap) let the average speak for others.
        rng = np.random.default_rng([self.seed, 1])
        weights = rng.exponential(size=(len(pi), 1, pi.shape[1])) * self.members
        weights /= weights.sum(-1, keepdims=True)
        if self.robust:  # Alone, it is narrower than a t interval.
            stretch = np.sqrt((count + 1) / (count - 1)) * t_reach(1, count - 1) / 1.96
            weights += (stretch - 1) * (weights - self.members / count)
        draws = ((weights @ pi)[:, 0] + self.other_stimuli()).clip(0, 1)
        return band_about(pi.mean(0, float)[self.members].mean(0), draws)

    def misses(self, alpha: float) -> bool:
        """Tell whether the subjects' mean residual is more than slight, and more than chance."""
        residuals = self.residuals()
        if len(residuals) < 2 or abs(residuals.mean()) < _SLIGHT:
            return False
        error = residuals.std(ddof=1) / np.sqrt(len(residuals))
        reach = t_reach(error, len(residuals) - 1, 1 - alpha / 2)
        return bool(abs(residuals.mean()) > reach)
