"""An effect at every step, with a band that holds over all of them.

The trials get the same weights at every step: those of the mixed model of each trial's mean. So
the estimated course needs no basis, no step leaks into another, and the course's mean over the
steps is exactly the overall effect.

Subjects, stimuli and trials each have a covariance between every two steps. These come from the
scoring equations of that mixed model, applied to pairs of steps (Rao's MINQUE), and are unbiased
whatever their shape. In a balanced design they give the paired t test at each step. The band is
the t interval at each step, widened until 95% of normal curves with the estimated correlation lie
wholly inside.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mtssm.arrays import Floats, Integers
from mtssm.path_model.inference import Law

_CURVES = 4000


class Course(NamedTuple):
    """The law of one effect's curve."""

    mean: Floats  # (steps,)
    sd: Floats  # (steps,); 0 where no trial differs from another
    df: Floats  # (steps,)
    root: Floats  # (steps, steps): the symmetric root of the correlation

    def band(self) -> Floats:
        """Return (mean, lower, upper) by step, for the simultaneous 95% band."""
        from scipy.special import ndtr, stdtrit

        largest = np.abs(_normals(len(self.mean)) @ self.root.astype(np.float32)).max(1)
        reach = self.sd * stdtrit(self.df, ndtr(max(float(np.quantile(largest, 0.95)), 1.96)))
        return np.array([self.mean, self.mean - reach, self.mean + reach])


class Curves(NamedTuple):
    """The coefficients by step, and the variances by pair of steps."""

    coef: Floats  # (terms, steps)
    variances: Floats  # (variances, steps, steps), in the order of the `Law`'s
    source: Integers  # (variances,): 0 or 1 for a grouping, and -1 for the residual

    def course(self, law: Law, row: Floats) -> Course:
        """Return the law of a weighted sum of the coefficients."""
        weights = law.weights(row[None])[0]
        residual = weights[-1] * self.variances[-1]
        noise = residual.diagonal().clip(0)
        groupings = [self.source == k for k in (0, 1) if (self.source == k).any()]
        parts = [np.tensordot(weights * own, self.variances, 1) for own in groupings]
        # As in a mixed model of one step, a variance that comes out below 0 is 0.
        extra = [part.diagonal().clip(0) for part in parts]
        variance = noise + sum(extra)
        varies = variance > 1e-18 * variance.max()
        variance = np.where(varies, variance, 1.0)
        spread = sum(
            np.square(noise + own) / law.freedom(weights * (mask | (self.source < 0)))
            for own, mask in zip(extra, groupings, strict=True)
        )
        df = np.square(variance) / np.maximum(spread, 1e-300) if parts else law.freedom(weights)
        scale = varies / np.sqrt(variance)
        total = sum(_positive(part * np.outer(scale, scale), 1) for part in [residual, *parts])
        scale = varies / np.sqrt(total.diagonal().clip(1e-300))  # type: ignore[union-attr]
        mean = row @ self.coef
        return Course(
            np.where(varies | (np.abs(mean) > 1e-9 * np.abs(self.coef).max()), mean, 0.0),
            np.sqrt(variance) * varies,
            np.where(varies, df, 1.0).clip(1, 1e9),
            _positive(total * np.outer(scale, scale), 0.5),
        )


def _positive(matrix: Floats, power: float) -> Floats:
    """Drop a symmetric matrix's negative part, and raise the rest to a power."""
    values, axes = np.linalg.eigh(matrix)
    return axes * values.clip(0) ** power @ axes.T


@lru_cache(maxsize=2)
def _normals(steps: int) -> np.ndarray:
    """Return the same noise for every band, so that a band does not depend on a seed."""
    return np.random.default_rng(0).standard_normal((_CURVES, steps), np.float32)
