"""An effect at every step, with a band that holds over all of them.

The trials get the same weights at every step: those of the mixed model of each trial's mean. So
the estimated course needs no basis, no step leaks into another, and the course's mean over the
steps is exactly the overall effect.

Subjects, stimuli and trials each have a covariance between every two steps. These come from the
scoring equations of that mixed model, applied to pairs of steps (Rao's MINQUE), and are unbiased
whatever their shape. In a balanced design they give the paired t test at each step. The band is
the t interval at each step, widened until 95% of normal curves with the estimated correlation lie
wholly inside. A robust band is, at each step, the wider of that and of the `sandwich` one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats, Integers
from mtssm.path_model.inference import Law, wider

_CURVES = 4000


class Course(NamedTuple):
    """The law of one effect's curve, or of several effects' curves laid end to end."""

    mean: Floats  # (steps,)
    sd: Floats  # (steps,); 0 where no trial differs from another
    df: Floats  # (steps,)
    root: Floats  # (steps, steps): the symmetric root of the correlation
    robust: Floats | None = None  # (2, steps): the robust sd and df

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw whole curves, as (count, steps)."""
        sd, by_step = self._errors(0.975)
        df = float(np.median(by_step[sd > 0])) if sd.any() else 1.0
        tails = np.sqrt(df / rng.chisquare(df, (count, 1)))
        return self.mean + rng.standard_normal((count, len(sd))) @ self.root * sd * tails

    def band(self) -> Floats:
        """Return (mean, lower, upper) by step, for the simultaneous 95% band."""
        from scipy.special import ndtr, stdtrit

        largest = np.abs(_normals(len(self.mean)) @ self.root.astype(np.float32)).max(1)
        level = ndtr(max(float(np.quantile(largest, 0.95)), 1.96))
        sd, df = self._errors(level)
        reach = sd * stdtrit(df, level)
        return np.array([self.mean, self.mean - reach, self.mean + reach])

    def _errors(self, level: float) -> Floats:
        own = np.array([self.sd, self.df])
        return own if self.robust is None else wider(own, self.robust, level)


class Curves(NamedTuple):
    """The coefficients by step, and the variances by pair of steps."""

    coef: Floats  # (terms, steps)
    variances: Floats  # (variances, steps, steps), in the order of the `Law`'s
    source: Integers  # (variances,): 0 or 1 for a grouping, and -1 for the residual
    shifts: Floats | None = None  # (units, terms, steps), as in the law's sandwich

    def course(self, law: Law, rows: Floats) -> Course:
        """Return the law of some weighted sums of the coefficients, given as (rows, terms)."""
        pairs, steps = rows @ law.parts @ rows.T, self.coef.shape[1]
        weights, residual = np.einsum("jaa->aj", pairs), self.source < 0

        def part(mask: np.ndarray) -> Floats:
            blocks = np.tensordot(pairs[mask], self.variances[mask], (0, 0))
            return blocks.transpose(0, 2, 1, 3).reshape(len(rows) * steps, -1)

        def freedom(mask: np.ndarray) -> Floats:
            return law.freedom(weights * mask).repeat(steps)

        masks = [self.source == k for k in (0, 1) if (self.source == k).any()]
        parts = [part(mask) for mask in (residual, *masks)]
        # As in a mixed model of one step, a variance that comes out below 0 is 0.
        noise, *extra = (covariance.diagonal().clip(0) for covariance in parts)
        variance = noise + sum(extra)
        varies = variance > 1e-18 * variance.reshape(-1, steps).max(1).repeat(steps)
        variance, df = np.where(varies, variance, 1.0), freedom(residual)
        if masks:
            each = zip(extra, masks, strict=True)
            spread = sum(np.square(noise + own) / freedom(mask | residual) for own, mask in each)
            df = np.square(variance) / np.maximum(spread, 1e-300)
        scale = varies / np.sqrt(variance)
        total = np.sum([_positive(one * np.outer(scale, scale), 1) for one in parts], 0)
        scale = varies / np.sqrt(total.diagonal().clip(1e-300))
        mean, robust = (rows @ self.coef).ravel(), None
        if law.sandwich is not None and self.shifts is not None:
            relative = self.variances[-1].diagonal().clip(0) / law.variances[-1]
            robust = np.hstack(
                [law.sandwich.of_shifts(row[None], row @ self.shifts, relative) for row in rows]
            )
            robust[0] *= varies
        return Course(
            np.where(varies | (np.abs(mean) > 1e-9 * np.abs(mean).max()), mean, 0.0),
            np.sqrt(variance) * varies,
            np.where(varies, df, 1.0).clip(1, 1e9),
            _positive(total * np.outer(scale, scale), 0.5),
            robust,
        )


def _positive(matrix: Floats, power: float) -> Floats:
    """Drop a symmetric matrix's negative part, and raise the rest to a power."""
    values, axes = np.linalg.eigh(matrix)
    return axes * values.clip(0) ** power @ axes.T


@lru_cache(maxsize=2)
def _normals(steps: int) -> np.ndarray:
    """Return the same noise for every band, so that a band does not depend on a seed."""
    return np.random.default_rng(0).standard_normal((_CURVES, steps), np.float32)
