"""The side model's shares in one condition, with the trial as the unit of evidence."""

from functools import cached_property
from typing import Any

from mtssm.common import Floats
from mtssm.design import Setting
from mtssm.fits import shares
from mtssm.side_model.individuals import OwnEffects, States


class Condition(shares.Condition):
    """A side fit at one setting of some variables."""

    def __init__(self, posterior: Any, draws: Any, setting: Setting, steps: Any, thin: int) -> None:
        super().__init__(posterior, setting, steps, draws.seed)
        self.states: States = posterior.states(draws.draws, draws.seed, thin)
        self.robust = posterior.resamples

    def _probability(self, theta: Floats, z: Floats, shift: Any = 0) -> Floats:
        return self.posterior.probability(theta, z, self.settings, self.steps, shift)

    @cached_property
    def draws(self) -> Floats:
        """The model's own draws, in which all subjects have the same effects."""
        return self._probability(self.states.theta, self.states.model_paths)

    def own(self) -> tuple[Floats, Floats]:
        """Resample each subject's trials and allow for their own effects, if that is asked for."""
        states, (mean, draws) = self.states, super().own()
        if not self.robust:
            return mean, draws
        own = OwnEffects(*(part[:, self.steps] for part in states.own_effects(self.trials)))
        alone = self._probability(*states.centre, states.shifts(self.trials, self.steps))
        return own.estimate(mean), own.draws(self._probability(states.theta, states.paths), alone)

    def other_stimuli(self) -> Any:
        """Draw the level that the stimuli have in common, which the states absorb."""
        return self._summed_up(self.states.other_stimuli[:, self.steps]) if self.robust else 0

    def residuals(self) -> Floats:
        """Take each subject's mean residual, which is about their own state."""
        counts, sums = (
            self.states.totals(part[:, self.steps], self.trials).sum(1)
            for part in (self.states.seen, self.states.residuals)
        )
        return sums[counts > 0] / counts[counts > 0]
