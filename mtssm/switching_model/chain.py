"""The parts put together again: a chain of two states, its probabilities and its simulated trials.

If a trial strays from step n to the next with probability s[n], and returns with r[n], then

    P(u[n + 1] = 1) = P(u[n] = 1) (1 - r[n]) + (1 - P(u[n] = 1)) s[n].

In real time, a trial that has ended keeps its side. So s and r are multiplied by the share of the
trials on each side that were still running.

The rates are not linear in their logs, so the share of all stimuli is not that of a typical one.
It is averaged over four made-up stimuli, which have the mean and the variance of the real ones.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mtssm.common import Floats, Mask, logistic, memory
from mtssm.design import Setting, Settings
from mtssm.fits import shares
from mtssm.path_model import families
from mtssm.side_model.individuals import ROUGH
from mtssm.switching_model import parts, rates

_STIMULI = np.array([[1, 1, -1], [1, -1, 1], [-1, 1, 1], [-1, -1, -1]])  # in sds, for each part


class PartDraws:
    """Posterior draws of one part's effects. A part with no fit is the same in all trials.

    With `alike`, the subjects are not told apart by any term; see `Specification.without_between`.
    """

    def __init__(self, posterior: Any, name: str, count: int, rng: Any, alike: bool) -> None:
        spec: Any = posterior.parts[name].spec if name in posterior.parts else None
        switches, leaves = posterior.spec.switches, parts.PARTS[name].leaves
        self.spec, self.alike = spec, alike
        self.level: Any = np.zeros(count)  # of a part with no fit
        if spec is not None:
            self.model: Any = spec.model
            self.slopes = dict(spec.slopes)
            if alike:
                self.model, self.slopes["stimulus"] = spec.without_between()
            self.effects = self.model.overall.draw(count, rng)[0]
        if leaves is None:
            right, wrong = np.bincount(switches.first.astype(int), minlength=2) + 0.5
            self.level = scipy.special.logit(rng.beta(wrong, right, count))
            return
        exposure = switches.away_from(leaves)
        base = rates.plain_rates(exposure) if spec is None else self.model.base
        events = exposure.events.sum(0)
        base = base * rng.gamma(events, size=(count, len(events))) / events.clip(1)
        self.chances = base[:, switches.bin] * switches.lengths  # (draws, steps - 1), at eta = 0

    def _centred(self, eta: Floats) -> Floats:
        """Move normal draws so that their mean rate or probability is that at their centre."""
        family = families.FAMILIES[self.spec.family]
        return eta - eta.var(0) * family.variance_slope(family.mean(eta.mean(0))) / 2

    def at(self, settings: Settings) -> tuple[Floats, Floats]:
        """Return eta on (draws, subjects) for a typical stimulus, and the sd of the stimuli."""
        if self.spec is None:
            return self.level[:, None], np.zeros(1)
        design, model = self.spec.design, self.model
        grid = design.grid(settings)
        rows = self.slopes["subject"].at(grid) if self.alike else design.marginals(settings)
        eta, sd = rows @ model.basis_transform @ self.effects.coef, np.zeros(1)
        groupings = zip(model.sources, self.effects.units, model.optimum[0].sigmas, strict=True)
        for source, units, sigma in groupings:
            if source.kind:
                columns = self.slopes[source.kind].at(grid) @ source.basis_transform
            if source.kind == "subject":
                eta = eta + (columns[:, None] @ units)[:, 0]
            elif source.kind:
                sd = np.sqrt((columns @ sigma * columns).sum(1))
        return self._centred(eta.T), sd

    def by_trial(self) -> Floats:
        """Return eta on (draws, trials), or (draws, 1) if the part has no fit."""
        if self.spec is None:
            return self.level[:, None]
        return self._centred(self.model.optimum[0].products.predict(self.effects).T)


class Chain:
    """Posterior draws of the three parts."""

    def __init__(self, posterior: Any, count: int, seed: int, alike: bool = False) -> None:
        self.spec, self.seed, self.rng = posterior.spec, seed, np.random.default_rng(seed)
        self.parts = [PartDraws(posterior, name, count, self.rng, alike) for name in parts.PARTS]

    def probability(self, settings: Settings, trials: Mask, thin: int = 1) -> Floats:
        """Return P(u = 1) on (draws, subjects, steps), at one setting or at one for each subject.

        It is the mean over the cells of the other factors within subjects, as an observed share is.
        The `trials` say when trials end.
        """
        cells = self.spec.other_cells(settings[0])
        running = self.spec.switches.still_running(trials if trials.any() else ~trials)
        stray, back = (
            (part.chances[::thin] * share).T[..., None].astype(ROUGH)
            for part, share in zip(self.parts[1:], running, strict=True)
        )
        shape = len(stray) + 1, stray.shape[1], len(self.spec.subjects)
        memory.require(8 * np.prod(shape), f"{shape[1]:,} draws of the shares", "Use fewer draws.")
        total = np.zeros(shape, ROUGH)
        for cell in cells:
            drawn = [part.at([{**one, **cell} for one in settings]) for part in self.parts]
            stimuli = _STIMULI if any(sd.any() for _, sd in drawn) else _STIMULI[:1]
            etas = [
                np.broadcast_to(eta[::thin] + sd * signs[:, None, None], (len(signs), *shape[1:]))
                for (eta, sd), signs in zip(drawn, stimuli.T, strict=True)
            ]
            share = logistic(etas[0]).astype(ROUGH)
            strays, returns = (np.exp(eta).astype(ROUGH) for eta in etas[1:])
            total[0] += share.mean(0)
            for n in range(len(stray)):
                leaving = share * np.minimum(back[n] * returns, 1)
                share += (1 - share) * np.minimum(stray[n] * strays, 1) - leaving
                total[n + 1] += share.mean(0)
        return np.moveaxis(total / len(cells), 0, -1)

    def widened(self, draws: Floats, trials: Mask, steps: Any = slice(None)) -> Floats:
        """Allow for what sets a subject apart beyond their three effects, if intervals are robust.

        Such a departure has the variance phi p (1 - p). Phi is what the subjects' residuals have
        beyond their trials' noise: its expected value, given that it cannot be negative.
        """
        spec, mean = self.spec, draws.mean(0, float)
        residuals = spec.subject_means(spec.switches.side[:, steps], trials) - mean
        counts = np.bincount(spec.subject, trials).clip(1)[:, None]
        binomial = mean * (1 - mean) * np.isfinite(residuals)
        excess = np.nansum(np.square(residuals) - binomial / counts, 0)
        error = np.sqrt(2 * np.square(binomial / counts).sum(0)) + 1e-9
        excess += error * np.sqrt(2 / np.pi) / scipy.special.erfcx(-excess / error / np.sqrt(2))
        phi = excess.clip(0) / binomial.sum(0).clip(1e-9) * (spec.options["intervals"] == "robust")
        luck = np.random.default_rng([self.seed, 1]).standard_normal((*draws.shape[:2], 1), ROUGH)
        return (draws + luck * np.sqrt(phi * mean * (1 - mean)).astype(ROUGH)).clip(0, 1)

    def simulated(self) -> Iterator[Mask]:
        """Yield one replicate of the sides for each draw, on (trials, steps)."""
        switches, condition = self.spec.switches, self.spec.condition
        each = [switches.still_running(condition == k) for k in range(condition.max() + 1)]
        running = np.stack(each, -1)[..., condition].astype(ROUGH)  # (2, steps - 1, trials)
        for k, etas in enumerate(zip(*(part.by_trial() for part in self.parts), strict=True)):
            stray, back = (
                part.chances[k, :, None].astype(ROUGH) * np.exp(eta).astype(ROUGH) * share
                for part, eta, share in zip(self.parts[1:], etas[1:], running, strict=True)
            )
            luck = self.rng.random(switches.side.T.shape, ROUGH)
            side = np.empty(luck.shape, bool)
            side[0] = luck[0] < logistic(etas[0])
            strays, stays = luck[1:] < stray, luck[1:] >= back
            for n in range(len(stray)):
                side[n + 1] = np.where(side[n], stays[n], strays[n])
            yield side.T


class Condition(shares.Condition):
    """A switching fit at one setting of some variables."""

    def __init__(self, posterior: Any, draws: Any, setting: Setting, steps: Any, thin: int) -> None:
        super().__init__(posterior, setting, steps, draws.seed)
        self.chain, self.thin = posterior.chain(draws.draws, draws.seed), thin

    @cached_property
    def draws(self) -> Floats:
        """Each subject's probabilities, under their own effects."""
        return self.chain.probability(self.settings, self.trials, self.thin)[..., self.steps]

    def own(self) -> tuple[Floats, Floats]:
        """Return each subject's estimate, and the draws that give its interval."""
        return self.draws.mean(0, float), self.chain.widened(self.draws, self.trials, self.steps)
