"""Whole paths as a few smooth components, each with a mixed model of its own.

Effects need no such basis, but a subject's profile and a simulated path do: subjects may differ
little in their mean and much in their shape, and each must be shrunk by its own amount. The first
component is a trial's mean over the steps. The others are the principal components of what it
leaves, with every step scaled by its sd so that the quiet ones count too.
"""

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.path_model.mixed import Effects
from mtssm.path_model.model import Mixed, Model
from mtssm.path_model.variances import NoResidualError

MOST_COMPONENTS, _LEFT_OVER = 12, 1e-3


class Components:
    """A model's outcome as `scores @ loadings`, with a fit of each column of the scores."""

    def __init__(self, model: Model) -> None:
        self.model, values = model, model.values
        self.centre = values.mean(0) * model.has_level
        centred = values - self.centre
        covariance = centred.T @ centred / len(values)
        mean = np.full(len(covariance), 1 / len(covariance))
        shape = covariance @ mean / (mean @ covariance @ mean)
        rest = np.eye(len(mean)) - np.outer(mean, shape)
        sd = np.sqrt(covariance.diagonal())
        sd = sd.clip(0.01 * sd.max())
        sizes, axes = np.linalg.eigh((rest / sd).T @ covariance @ (rest / sd))
        needed = np.cumsum(sizes) > _LEFT_OVER * len(sizes)
        axes = axes[:, needed][:, ::-1][:, : MOST_COMPONENTS - 1]
        self.scores = centred @ np.column_stack([mean, rest / sd @ axes])
        self.loadings = np.vstack([shape, axes.T * sd])
        self.fits = [self._fit(column) for column in self.scores.T]

    def draw(self, k: int, count: int, rng: np.random.Generator) -> tuple[Effects, float]:
        """Draw the coefficients and the units' effects of a component; add its residual sd."""
        point, plain, size = self.fits[k]
        sd = float(np.sqrt(point.residual)) * size
        nothing = Effects(
            [np.zeros((*units.shape[:2], count)) for units in point.right.units],
            np.zeros((len(plain), count)),
        )
        noise = point.system.solve(nothing, rng)
        pairs = zip(point.effects.units, noise.units, strict=True)
        coef = plain[:, None] + size * point.effects.coef + sd * noise.coef
        return Effects([size * mean + sd * moves for mean, moves in pairs], coef), sd

    def replicates(self, count: int, rng: np.random.Generator) -> Floats:
        """Simulate new trials of the same subjects and stimuli: (count, trials, components)."""
        scores = np.empty((count, *self.scores.shape))
        for k in range(len(self.fits)):
            effects, sd = self.draw(k, count, rng)
            noise = rng.standard_normal(scores.shape[:2], np.float32)
            scores[..., k] = self.model.products.predict(effects).T + sd * noise
        return scores

    def _fit(self, scores: Floats) -> Mixed:
        try:
            return self.model.mixed(scores)
        except NoResidualError:  # Made-up paths can have a shape with no noise in it.
            noise = np.random.default_rng(0).standard_normal(len(scores))
            return self.model.mixed(scores + 0.01 * scores.std() * noise)
