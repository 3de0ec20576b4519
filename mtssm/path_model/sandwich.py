"""Cluster-robust standard errors: the spread of an estimate, measured from subjects and stimuli.

The mixed model gives all groups of subjects one variance, all stimuli one and all trials one. If a
small group varies more, as patients do beside controls, its intervals are too narrow. An estimate
is a weighted sum w'y of the trials, so each subject's residuals say how far that subject moves it:
their *shift*. The sum of the squared shifts estimates the variance whatever the groups' spreads.

- Residuals are smaller than errors, most of all for a unit of high leverage. Each shift is scaled
  up until its variance under the model is the unit's share T of the estimate's variance, as in the
  CR2 estimator of Bell and McCaffrey (2002).
- Subjects and stimuli each give such a sum, and both hold the trials' noise. So the variance is
  subjects + stimuli - trials (Cameron, Gelbach and Miller, 2011), and at least either part.
- The degrees of freedom are Satterthwaite's, with a variance for each group of subjects and each
  kind of stimulus (a *stratum*). For two groups of subjects that is Welch's test.

Nothing here is a matrix of trials by trials, and the cost is linear in their number.
"""

from typing import NamedTuple, Self

import numpy as np

from mtssm.common.arrays import Floats, Integers, by_cluster
from mtssm.fits.draws import widest
from mtssm.path_model.mixed import Grouping, System

_NEGLIGIBLE, _CELLS_AT_ONCE = 1e-9, 10_000_000


class Sandwich(NamedTuple):
    """What each subject and each stimulus adds to the covariance of the coefficients."""

    shifts: Floats  # (units, terms)
    expected: Floats  # (units, terms, terms): a shift's covariance under the model
    left_out: Floats  # the same if the unit were left out of the fit, which shows its leverage
    grouping: Integers  # (units,): 0 or 1
    stratum: Integers  # (units,), counting from 0 through both groupings
    trials: Floats  # (terms, terms): the noise that both groupings hold; 0 if there is only one
    known: Floats  # (terms, terms): what a prior adds

    def mapped(self, rows: Floats) -> Self:
        """Return the same for some weighted sums of the coefficients."""
        names = ("expected", "left_out", "trials", "known")
        squares = {name: rows @ getattr(self, name) @ rows.T for name in names}
        return self._replace(shifts=self.shifts @ rows.T, **squares)

    @property
    def covariances(self) -> list[Floats]:
        """The two-way covariance and each grouping's own. No interval is narrower than any."""
        members = np.unique(self.grouping)[:, None] == self.grouping
        parts = [self.shifts[member].T @ self.shifts[member] for member in members]
        return [part + self.known for part in (sum(parts) - self.trials, *parts)]

    def widen(self, covariance: Floats) -> Floats:
        """Return a covariance that is nowhere narrower than a given one or than the robust one."""
        for robust in self.covariances:
            covariance = widest(covariance, robust)
        return covariance

    def standard_errors(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the standard error and the degrees of freedom of each row."""
        pieces = np.array_split(rows, 1 + rows.size * len(self.shifts) // _CELLS_AT_ONCE)
        errors, df = np.hstack([self.of_shifts(some, self.shifts @ some.T) for some in pieces])
        return errors, df

    def of_shifts(self, rows: Floats, shifts: Floats, noise: Floats | float = 1) -> Floats:
        """Return (standard errors, df) for shifts on (units, rows), or on (units, steps) of a row.

        `noise` is the trials' variance at each step, relative to that of their means.
        """
        expected, left_out, trials, known = (
            (rows @ square * rows).sum(-1)
            for square in (self.expected, self.left_out, self.trials, self.known)
        )
        squares = np.square(shifts)
        parts = _sums(self.grouping, squares)
        variance = np.maximum(parts.sum(0) - trials * noise, parts.max(0)) + known
        uncertainty = self._uncertainty(squares, expected, expected * left_out)
        df = np.square(variance) / uncertainty.clip(1e-300)
        return np.array([np.sqrt(variance), df.clip(1, 1e9)])

    def design_effect(self) -> tuple[float, float, float]:
        """Compare with a model whose covariance is I, as Rao and Scott (1984) do for a joint test.

        Returns the mean ratio of the variances, the degrees of freedom of the numerator, which
        fall as Huynh and Feldt's do when the ratios differ, and those of the denominator.
        """
        covariance, rows = max(self.covariances, key=np.trace), len(self.known)
        total, squares = np.trace(covariance), np.square(self.shifts).sum(1)
        expected, left_out = (np.einsum("uaa->u", part) for part in (self.expected, self.left_out))
        of_trace = self._uncertainty(squares, expected, (self.expected * self.left_out).sum((1, 2)))
        of_squares = of_trace + self._uncertainty(squares, expected, expected * left_out)
        unbiased = np.square(covariance).sum() - of_squares
        numerator = (total**2 - 2 * of_trace) / unbiased if unbiased > 0 else rows
        df = total**2 / max(float(of_trace), 1e-300)
        return total / rows, float(np.clip(numerator, 1, rows)), float(np.clip(df, 1, 1e9))

    def _uncertainty(self, squares: Floats, expected: Floats, products: Floats) -> Floats:
        """Sum some products of the model's variances, scaled to what each stratum shows."""
        shown, due = _sums(self.stratum, squares), _sums(self.stratum, expected)
        ratio = shown / np.where(due > _NEGLIGIBLE * np.abs(due).sum(0), due, np.inf)
        return (np.square(ratio) * _sums(self.stratum, products)).sum(0)


class Clustering:
    """The subjects or the stimuli of a fitted model, ready to turn residuals into shifts.

    `k` is their place among the system's groupings, or None to take each trial as a cluster.
    """

    def __init__(self, system: System, k: int | None, weights: Floats, stratum: Integers) -> None:
        unit, marginal = np.arange(len(weights)), weights
        if k is not None:  # The residuals Py lack the unit's own effects, and this puts them back.
            unit, spread = system.products.groupings[k].unit, system.products.spreads[k]
            effects = (spread @ weights).reshape(*system.products.groupings[k].shape, -1)
            marginal = weights + spread.T @ (system.sigmas[k] @ effects).reshape(
                spread.shape[0], -1
            )
        scores = Grouping(unit, marginal, np.empty(0))
        self._spread, self._shape = scores.spread(), scores.shape
        self.stratum = np.unique(by_cluster(stratum, unit), return_inverse=True)[1]
        shares, axes = np.linalg.eigh(self._sum(weights))
        sizes = np.sqrt(np.where(shares > _NEGLIGIBLE * shares[:, -1:], shares, 0))[:, None]
        root, whiten = axes * sizes, axes / np.where(sizes > 0, sizes, np.inf)
        residual = self._sum(marginal) - system.explained(self._spread, marginal, k)
        remaining, axes = np.linalg.eigh(whiten.mT @ residual @ whiten)  # 1 - leverage
        # A unit that alone defines a direction has no residual there; the model's interval stands.
        root = root @ axes * (remaining > 1e-6)[:, None]
        inflated = root / np.sqrt(remaining.clip(1e-6))[:, None]
        self.expected, self.left_out = root @ root.mT, inflated @ inflated.mT
        self._adjustment = inflated @ (whiten @ axes).mT

    def shifts(self, residuals: Floats) -> Floats:
        """Return each unit's shifts for residuals Py on (trials, outcomes)."""
        return self._adjustment @ self._sum(residuals)

    def _sum(self, values: Floats) -> Floats:
        return (self._spread @ values).reshape(*self._shape, -1)


def assemble(
    clusterings: list[Clustering], weights: Floats, residuals: Floats, noise: float
) -> Sandwich:
    """Join one or two clusterings, for residuals on (trials, 1) and a residual variance."""
    firsts = np.cumsum([0, *(clustering.stratum.max() + 1 for clustering in clusterings)])
    moves = weights * residuals
    trials = noise * moves.T @ moves / np.square(residuals).mean()
    return Sandwich(
        np.vstack([clustering.shifts(residuals)[..., 0] for clustering in clusterings]),
        noise * np.vstack([clustering.expected for clustering in clusterings]),
        noise * np.vstack([clustering.left_out for clustering in clusterings]),
        np.repeat(np.arange(len(clusterings)), [len(c.stratum) for c in clusterings]),
        np.concatenate([c.stratum + first for c, first in zip(clusterings, firsts, strict=False)]),
        trials * (len(clusterings) - 1),
        np.zeros_like(trials),
    )


def _sums(group: Integers, values: Floats) -> Floats:
    sums = np.zeros((group.max() + 1, *values.shape[1:]))
    np.add.at(sums, group, values)
    return sums
