"""What the side model may say of one subject, with the trial as the unit of evidence.

The model takes a trial's steps as independent, and gives every subject the same effects. So its own
paths of a state are about four times too sure of any stretch of time. The estimate stays the
model's, and two corrections give it its spread.

Resampling
----------
Each draw weights a subject's trials by independent exponentials (Rubin's Bayesian bootstrap). At
each step, the logits then move by Mantel and Haenszel's log odds ratio of the weighted sides
against the fitted probabilities. Half a pseudo-trial on each side keeps a subject who never strays
from being certain. It fades at steps where hardly any trial of the study is on its side.

Own effects
-----------
A subject's share in one condition may depart from the shared effect. How far subjects do so, beyond
binomial noise, is measured at each step as an overdispersion. It gives the weight w of the
subject's own trials in that condition, as for any random effect: the estimate is the shared one
plus w times the residual, and its variance grows by w times the residual's.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray

from mtssm.common import Floats, Mask, Team, logistic
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.model import Model

_COMMON = 0.1  # A side with this share of the study's trials gets its whole pseudo-trial.
_SMOOTHING = 0.05  # of the steps, for the overdispersion
_LOGIT_LIMIT = 25.0
ROUGH = np.float32
"""The type of resampled draws. It halves the time, and chance moves them far more than rounding."""


class OwnEffects(NamedTuple):
    """How subjects depart from the shared effect in some trials. Each is (subjects, steps)."""

    residual: Floats
    weight: Floats  # of the residual, if subjects differ by two standard errors less than it seems
    doubt: Floats  # the same, with one standard error more

    def estimate(self, shared: Floats) -> Floats:
        """Move the probabilities under the shared effect towards the subjects' own."""
        return (shared + self.weight * self.residual).clip(0, 1)

    def draws(self, shared: Floats, own: Floats) -> Floats:
        """Mix draws under the shared effect with draws from these trials alone.

        The mixture leans further towards the subject's own data than the estimate does. Every other
        draw is moved back, so that the interval covers both.
        """
        root = np.sqrt(self.doubt)
        mixed = shared + root * (own - shared)
        mixed[::2] -= (root - self.weight) * self.residual
        return mixed.clip(0, 1)


class States:
    """Draws of theta with the model's own paths of the states, and their resampled counterparts.

    Attributes
    ----------
    theta : (draws, parameters) array
    model_paths, paths : (draws, subjects, steps) arrays
    centre : pair of arrays
        The means of `theta` and of `model_paths`, each as one draw.
    """

    def __init__(self, model: Model, theta: Floats, model_paths: Floats, seed: int) -> None:
        self.model, self.theta, self.model_paths, self.seed = model, theta, model_paths, seed
        self.centre = theta.mean(0, keepdims=True), model_paths.mean(0, keepdims=True)
        self.seen, self.hit = model.side != MISSING, model.side == 1

    @cached_property
    def fitted(self) -> Floats:
        """Each trial's probabilities at the centre, on (trials, steps)."""
        first, kind = self.model.kinds
        logits = self.model.logits(self.centre[0][0], self.centre[1][0], first)
        return logistic(logits.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT))[kind]

    @cached_property
    def residuals(self) -> Floats:
        """The sides less the fitted probabilities, moved so that a subject's add up to 0."""
        residuals = (self.hit - self.fitted) * self.seen
        information = self.fitted * (1 - self.fitted) * self.seen
        excess = self.totals(residuals) / self.totals(information).clip(1e-300)
        return residuals - information * excess[self.model.subject]

    @cached_property
    def other_stimuli(self) -> Floats:
        """Draw how far other stimuli would move the share of all trials, on (draws, steps).

        The states absorb the level that these stimuli have in common, so theta knows nothing of it.
        """
        stimulus = self.model.stimulus
        if stimulus is None or not (count := stimulus.max()):
            return np.zeros((1, self.hit.shape[1]))
        sums = pd.DataFrame(self.residuals).groupby(stimulus).sum().to_numpy()
        weights = np.random.default_rng([self.seed, 4]).normal(size=(len(self.theta), len(sums)))
        return weights @ sums * np.sqrt(1 + 1 / count) / self.seen.sum(0).clip(1)

    def totals(self, values: NDArray, chosen: Mask | None = None) -> Floats:
        """Add up each subject's trials, or those that are chosen."""
        values = values if chosen is None else values * chosen[:, None]
        return np.add.reduceat(values, self.model.first_trial[:-1], dtype=float)

    @cached_property
    def paths(self) -> Floats:
        """The states that give each subject's resampled logits under each draw of theta."""
        level, slope = self._average_logit(self.centre[0])
        z = self.shifts(np.ones(len(self.hit), bool))
        z += (level + slope * self.centre[1]).astype(z.dtype)
        level, slope = (part.astype(z.dtype) for part in self._average_logit(self.theta))
        return (z - level) / slope

    def _average_logit(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the intercept and the slope in z of the logit of each subject's average trial."""
        model, sizes = self.model, np.diff(self.model.first_trial)[:, None]
        level = (theta[:, model.blocks["coef"]] @ (self.totals(model.matrix) / sizes).T)[..., None]
        if model.course_columns is not None:
            level = level + model.courses(theta, self.totals(model.course_columns) / sizes)
        if model.slope_level is None:
            return level, np.ones(1)
        shares = self.totals(np.eye(model.slope_levels)[model.slope_level]) / sizes
        return level, (model.slopes(theta) @ shares.T)[..., None]

    def shifts(self, chosen: Mask, steps: Any = slice(None)) -> NDArray:
        """Resample the chosen trials, and return how far that moves the logits from the centre."""
        hits, seen, fitted = self.hit[:, steps], self.seen[:, steps], self.fitted[:, steps]
        share = (hits[chosen].sum(0) + 0.5) / (seen[chosen].sum(0) + 1)
        fading = np.sqrt(np.array([share, 1 - share]) / _COMMON).clip(max=1)
        draws, first = len(self.theta), self.model.first_trial
        shifts = np.empty((draws, len(first) - 1, len(share)), ROUGH)

        def resample(subject: int) -> None:
            trials = slice(first[subject], first[subject + 1])
            hit, pi, used = hits[trials], fitted[trials], chosen[trials]
            usual = pi[used].mean(0) if used.any() else pi.mean(0)
            strayed = np.vstack([hit * (1 - pi), fading[0] * (1 - usual)], dtype=ROUGH)
            stayed = np.vstack([(seen[trials] & ~hit) * pi, fading[1] * usual], dtype=ROUGH)
            # A trial has the same weights whichever others are chosen with it.
            rng = np.random.default_rng([self.seed, 3, subject])
            weights = rng.standard_exponential((draws, len(strayed)), ROUGH)
            weights[:, np.flatnonzero(~used)] = 0
            sums = []
            for side in (strayed, stayed):
                weights[:, -1] = rng.standard_gamma(0.5, draws) + 1e-9
                sums.append(weights @ side)
            shifts[:, subject] = np.log(sums[0] / sums[1])

        with Team() as team:
            team.map(resample, range(len(first) - 1))
        return shifts

    def own_effects(self, chosen: Mask) -> OwnEffects:
        """Measure how far each subject's chosen trials depart from the shared effect."""
        count, whole = self.totals(self.seen, chosen), self.totals(self.seen).clip(1)
        residual = self.totals(self.residuals, chosen) / count.clip(1)
        pi = (self.totals(self.hit, chosen) / count.clip(1) - residual).clip(0, 1)
        binomial = pi * (1 - pi) * whole / (whole - 1).clip(1)
        noise = (1 / count.clip(0.5) - 1 / whole).clip(1e-9)

        def summed(values: Floats) -> Floats:
            width = _SMOOTHING * values.shape[1]
            return scipy.ndimage.gaussian_filter1d(values.sum(0), width, mode="nearest")

        scale = summed(binomial) + 1e-9
        excess = (summed(np.square(residual) - binomial * noise) / scale).clip(0)
        error = np.sqrt(2 * summed(np.square(binomial * (noise + excess)))) / scale
        weight, doubt = (1 - noise / (noise + (excess + k * error).clip(0)) for k in (-2, 1))
        return OwnEffects(residual, weight, doubt)


def least_variance(model: Model) -> Floats:
    """Return the variance of a logit that is told by a subject's trials at one step alone.

    Neighbouring steps hold the same trials on the same sides, so smoothing cannot go below it.
    """
    starts = model.first_trial[:-1]
    counts = (np.add.reduceat(model.side == side, starts, dtype=np.int32) for side in (0, 1))
    return sum(1 / (count + 0.5) for count in counts)  # type: ignore[return-value]
