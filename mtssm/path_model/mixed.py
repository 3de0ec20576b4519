"""Henderson's equations for a linear mixed model with up to two crossed groupings.

    y = X beta + Z u + e,    e ~ N(0, sigma^2),    each unit's u ~ N(0, sigma^2 Sigma)

A *unit* is one subject or one stimulus, and each grouping has its own Sigma. The estimates solve

    (M'M + blockdiag(Sigma^-1, 0)) (u, beta) = M'y,    M = (Z, X).

The units of one grouping share no trial, so their part of this system is block diagonal. The
larger grouping is eliminated block by block, and only the rest, the *dense* part, is factored as a
whole. `Products` reads the trials once; `System` then costs nothing that grows with their number.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtssm.common.arrays import Floats, Integers


class Grouping(NamedTuple):
    """Subjects or stimuli, with the columns in which each has effects of its own."""

    unit: Integers  # (trials,), counting from 0
    columns: Floats  # (trials, width)
    basis: Floats  # (variances, width, width), orthonormal; Sigma is a weighted sum of these

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of units and of columns."""
        return int(self.unit.max()) + 1, self.columns.shape[1]

    def spread(self) -> Any:
        """Return Z', as a sparse matrix with a row for each unit and column."""
        from scipy.sparse import csc_array

        (units, width), trials = self.shape, len(self.unit)
        rows = (self.unit[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(trials + 1) * width
        return csc_array((self.columns.ravel(), rows, starts), (units * width, trials))


class Effects(NamedTuple):
    """Solutions or right-hand sides of the equations, with one column for each outcome."""

    units: list[Floats]  # for each grouping, (units, width, outcomes)
    coef: Floats  # (terms, outcomes)

    def inner(self, other: "Effects") -> Floats:
        """Return the inner products of these columns with the other's."""
        parts = zip((*self.units, self.coef), (*other.units, other.coef), strict=True)
        return sum(_flat(mine).T @ _flat(theirs) for mine, theirs in parts)  # type: ignore[return-value]


class Products:
    """The cross-products of a design. The larger grouping comes first; either may have width 0."""

    def __init__(self, matrix: Floats, first: Grouping, second: Grouping) -> None:
        self.matrix, self.groupings = matrix, (first, second)
        self.freedom = len(matrix) - matrix.shape[1]
        self.spreads = one, two = first.spread(), second.spread()
        self.blocks = [
            (z @ grouping.columns).reshape(*grouping.shape, grouping.shape[1])
            for z, grouping in zip(self.spreads, self.groupings, strict=True)
        ]
        self.split = two.shape[0]
        size = self.split + matrix.shape[1]
        self.cross = np.hstack([(one @ two.T).toarray(), one @ matrix]).reshape(*first.shape, size)
        places = np.arange(self.split).reshape(second.shape)
        self.diagonal = places[:, :, None], places[:, None, :]
        self.dense = np.zeros((size, size))  # Only its lower triangle is filled.
        self.dense[self.diagonal] = self.blocks[1]
        self.dense[self.split :] = np.hstack([(two @ matrix).T, matrix.T @ matrix])

    def project(self, outcomes: Floats) -> Effects:
        """Return M'y for outcomes on (trials, outcomes)."""
        units = [
            (z @ outcomes).reshape(*grouping.shape, outcomes.shape[1])
            for z, grouping in zip(self.spreads, self.groupings, strict=True)
        ]
        return Effects(units, self.matrix.T @ outcomes)

    def predict(self, effects: Effects) -> Floats:
        """Return X beta + Z u, as (trials, outcomes)."""
        parts = zip(self.spreads, effects.units, strict=True)
        return self.matrix @ effects.coef + sum(z.T @ _flat(units) for z, units in parts)


class System:
    """The equations, factored at one Sigma for each grouping. Covariances are in sigma^2."""

    def __init__(self, products: Products, sigmas: list[Floats]) -> None:
        from scipy.linalg import cholesky

        self.products, self.sigmas = products, sigmas
        self.precisions: list[Any] = [np.linalg.inv(sigma) for sigma in sigmas]
        blocks = np.linalg.cholesky(products.blocks[0] + self.precisions[0])
        self._whiten = np.linalg.inv(blocks)
        self._cross = self._whiten @ products.cross
        dense = products.dense - _flat(self._cross).T @ _flat(self._cross)
        dense[products.diagonal] += self.precisions[1]
        self._lower = cholesky(dense, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = (
            2 * np.log(np.einsum("ijj->ij", blocks)).sum()
            + 2 * np.log(self._lower.diagonal()).sum()
            + sum(
                len(block) * np.linalg.slogdet(sigma)[1]
                for block, sigma in zip(products.blocks, sigmas, strict=True)
            )
        )

    def solve(self, right: Effects, rng: np.random.Generator | None = None) -> Effects:
        """Solve for each column. With `rng`, draw from the posterior for a sigma of 1."""
        from scipy.linalg import solve_triangular

        products, options = self.products, {"lower": True, "check_finite": False}
        first = self._whiten @ right.units[0]
        rest = np.vstack([_flat(right.units[1]), right.coef]) - _flat(self._cross).T @ _flat(first)
        rest = solve_triangular(self._lower, rest, **options)
        if rng is not None:
            first, rest = (part + rng.standard_normal(part.shape) for part in (first, rest))
        rest = solve_triangular(self._lower, rest, trans="T", **options)
        first = self._whiten.mT @ (first - (_flat(self._cross) @ rest).reshape(first.shape))
        second = rest[: products.split].reshape(right.units[1].shape)
        return Effects([first, second], rest[products.split :])

    def explained(self, spread: Any, columns: Floats, k: int | None) -> Floats:
        """Return A'(I - P)A for each cluster's rows A of some columns, given as `Grouping.spread`.

        `k` says which grouping the clusters are the units of, if of any.
        """
        from scipy.linalg import solve_triangular

        products, width = self.products, columns.shape[1]
        clusters = spread.shape[0] // width
        rest = np.hstack([(spread @ products.spreads[1].T).toarray(), spread @ products.matrix])
        if k == 0:  # Each cluster meets one block only.
            shape = *products.groupings[0].shape, width
            first = (self._whiten @ (products.spreads[0] @ columns).reshape(shape)).mT
            rest -= _flat(first @ self._cross)
        else:
            crossed = (products.spreads[0] @ spread.T).toarray()
            first = _flat(self._whiten @ crossed.reshape(*products.groupings[0].shape, len(rest))).T
            rest -= first @ _flat(self._cross)
            first = first.reshape(clusters, width, first.shape[1])
        rest = solve_triangular(self._lower, rest.T, lower=True, check_finite=False).T
        rest = rest.reshape(clusters, width, -1)
        return first @ first.mT + rest @ rest.mT

    @cached_property
    def root(self) -> Effects:
        """R, such that the posterior covariance is R R' plus `own` on each unit's block."""
        from scipy.linalg.lapack import dtrtri

        products, rest = self.products, dtrtri(self._lower, lower=True)[0].T
        first = -self._whiten.mT @ (_flat(self._cross) @ rest).reshape(self._cross.shape)
        second = rest[: products.split].reshape(*products.groupings[1].shape, len(rest))
        return Effects([first, second], rest[products.split :])

    @cached_property
    def own(self) -> list[Floats]:
        """The part of each unit's posterior covariance that it shares with no other."""
        return [self._whiten.mT @ self._whiten, np.zeros_like(self.products.blocks[1])]


def _flat(by_unit: Floats) -> Floats:
    """Merge all axes but the last."""
    return by_unit.reshape(int(np.prod(by_unit.shape[:-1])), by_unit.shape[-1])
