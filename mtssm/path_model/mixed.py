"""A linear mixed model with crossed random effects: its equations and its variance components.

    y = X beta + Z u + e,    e ~ N(0, sigma^2),    each unit's u ~ N(0, sigma^2 Sigma)

beta holds the fixed effects and u the random effects. A *unit* is one subject or one stimulus, and
each of the two groupings has its own Sigma.

Henderson's equations
---------------------
Given the variance components, the estimates solve

    (M'M + blockdiag(Sigma^-1, 0)) (u, beta) = M'y,    M = (Z, X).

The units of one grouping share no trial, so their part of this system is block diagonal. The
larger grouping is eliminated block by block, and only the rest, the *dense* part, is factored as a
whole. `Products` reads the trials once; `System` then costs nothing that grows with their number.

The variance components
-----------------------
These say how much subjects, stimuli and trials vary.
The outcome's covariance is sigma^2 V, with V = I + the sum of theta[j] V[j]. Each V[j] is one
element of a grouping's basis, spread over the trials. The coefficients are integrated out (REML),
which leaves P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1 and, up to a constant,

    -2 log posterior = log |V| + log |X' V^-1 X| + (trials - terms) log(y' P y) - 2 log prior.

Fisher scoring finds its minimum. That takes the traces of P V[j] and of P V[j] P V[k], and the
forms y' P V[j] P y, all of which follow from the factored equations.

A grouping's columns are scaled so that Sigma = I makes an average unit's random effects half signal
and half noise. Their reliability is then R = Sigma (I + Sigma)^-1, and the prior is
|R|^(1/10) |I - R|^(1/20). It depends on no unit of measurement and on no coding. It keeps the mode
a little off a variance of exactly 0, so that the variance has an uncertainty there too, and has
next to no say once a variance is clear.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from mtssm.common import Floats, Integers
from mtssm.fits.aliases import aliases

OFF_ZERO, OFF_INFINITY = 0.1, 0.05
"""The powers of |R| and of |I - R| in the prior."""

_ITERATIONS, _HALVINGS, _CLOSE = 200, 25, 1e-7
_FASTEST_FALL, _LARGEST_RATIO = 0.2, 1e9
_QUICK_WORK, _MOST_CELLS = 2e8, 6e7
_RIDGE = 1e-3


class Grouping(NamedTuple):
    """Subjects or stimuli, with the columns in which each has random effects."""

    unit: Integers  # (trials,), counting from 0
    columns: Floats  # (trials, width)
    basis: Floats  # (variances, width, width), orthonormal; Sigma is a weighted sum of these

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of units and of columns."""
        return int(self.unit.max()) + 1, self.columns.shape[1]

    def spread(self) -> Any:
        """Return Z', as a sparse matrix with a row for each unit and column."""
        (units, width), trials = self.shape, len(self.unit)
        rows = (self.unit[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(trials + 1) * width
        return scipy.sparse.csc_array((self.columns.ravel(), rows, starts), (units * width, trials))


class Effects(NamedTuple):
    """Solutions or right-hand sides of the equations, with one column for each outcome."""

    units: list[Floats]  # for each grouping, (units, width, outcomes): the random effects
    coef: Floats  # (terms, outcomes): the fixed effects

    def inner(self, other: "Effects") -> Floats:
        """Return the inner products of these columns with the other's."""
        parts = zip((*self.units, self.coef), (*other.units, other.coef), strict=True)
        return sum(_flat(mine).T @ _flat(theirs) for mine, theirs in parts)  # type: ignore[return-value]


@aliases(freedom="degrees_of_freedom")
class Products:
    """The cross-products of a design. The larger grouping comes first; either may have width 0."""

    def __init__(self, matrix: Floats, first: Grouping, second: Grouping) -> None:
        self.matrix, self.groupings = matrix, (first, second)
        self.degrees_of_freedom = len(matrix) - matrix.shape[1]
        self.spreads = one, two = first.spread(), second.spread()
        self.blocks = [self.sum_by_unit(0, first.columns), self.sum_by_unit(1, second.columns)]
        self.split = two.shape[0]
        size = self.split + matrix.shape[1]
        self.cross = np.hstack([(one @ two.T).toarray(), one @ matrix]).reshape(*first.shape, size)
        places = np.arange(self.split).reshape(second.shape)
        self.diagonal = places[:, :, None], places[:, None, :]
        self.dense = np.zeros((size, size))  # Only its lower triangle is filled.
        self.dense[self.diagonal] = self.blocks[1]
        self.dense[self.split :] = np.hstack([(two @ matrix).T, matrix.T @ matrix])

    def weighted(self, precision: Floats) -> "Products":
        """Return the same for trials of unequal precision."""
        root = np.sqrt(precision)[:, None]
        first, second = (g._replace(columns=g.columns * root) for g in self.groupings)
        return Products(self.matrix * root, first, second)

    def sum_by_unit(self, k: int, values: Floats) -> Floats:
        """Return Z'v of one grouping as (units, width, columns), for v on (trials, columns)."""
        return (self.spreads[k] @ values).reshape(*self.groupings[k].shape, values.shape[1])

    def project(self, outcomes: Floats) -> Effects:
        """Return M'y for outcomes on (trials, outcomes)."""
        return Effects([self.sum_by_unit(k, outcomes) for k in (0, 1)], self.matrix.T @ outcomes)

    def predict(self, effects: Effects) -> Floats:
        """Return X beta + Z u, as (trials, outcomes)."""
        parts = zip(self.spreads, effects.units, strict=True)
        return self.matrix @ effects.coef + sum(z.T @ _flat(units) for z, units in parts)


@aliases(own="unshared")
class System:
    """The equations, factored at one Sigma for each grouping. Covariances are in sigma^2."""

    def __init__(self, products: Products, sigmas: list[Floats]) -> None:
        self.products, self.sigmas = products, sigmas
        self.precisions: list[Any] = [np.linalg.inv(sigma) for sigma in sigmas]
        blocks = np.linalg.cholesky(products.blocks[0] + self.precisions[0])
        self._whiten = np.linalg.inv(blocks)
        self._cross = self._whiten @ products.cross
        dense = products.dense - _flat(self._cross).T @ _flat(self._cross)
        dense[products.diagonal] += self.precisions[1]
        self._lower = scipy.linalg.cholesky(dense, lower=True, overwrite_a=True, check_finite=False)
        factors = np.log(np.einsum("ijj->ij", blocks)).sum() + np.log(self._lower.diagonal()).sum()
        pairs = zip(products.blocks, sigmas, strict=True)
        priors = sum(len(block) * np.linalg.slogdet(sigma)[1] for block, sigma in pairs)
        self.log_determinant = 2 * factors + priors

    def solve(self, right: Effects, rng: np.random.Generator | None = None) -> Effects:
        """Solve for each column. With `rng`, draw from the posterior for a sigma of 1."""
        products = self.products
        first = self._whiten @ right.units[0]
        rest = np.vstack([_flat(right.units[1]), right.coef]) - _flat(self._cross).T @ _flat(first)
        rest = self._divide(rest)
        if rng is not None:
            first, rest = (part + rng.standard_normal(part.shape) for part in (first, rest))
        rest = self._divide(rest, "T")
        first = self._whiten.mT @ (first - (_flat(self._cross) @ rest).reshape(first.shape))
        second = rest[: products.split].reshape(right.units[1].shape)
        return Effects([first, second], rest[products.split :])

    def explained(self, spread: Any, columns: Floats, k: int | None) -> Floats:
        """Return A'(I - P)A for each cluster's rows A of some columns, given as `Grouping.spread`.

        `k` says which grouping the clusters are the units of, if of any.
        """
        products, width = self.products, columns.shape[1]
        clusters = spread.shape[0] // width
        rest = np.hstack([(spread @ products.spreads[1].T).toarray(), spread @ products.matrix])
        if k == 0:  # Each cluster meets one block only.
            first = (self._whiten @ products.sum_by_unit(0, columns)).mT
            rest -= _flat(first @ self._cross)
        else:
            crossed = (products.spreads[0] @ spread.T).toarray()
            first = _flat(self._whiten @ crossed.reshape(*products.groupings[0].shape, len(rest))).T
            rest -= first @ _flat(self._cross)
            first = first.reshape(clusters, width, first.shape[1])
        rest = self._divide(rest.T).T.reshape(clusters, width, -1)
        return first @ first.mT + rest @ rest.mT

    def _divide(self, right: Floats, trans: str = "N") -> Floats:
        """Solve with the dense part's Cholesky factor, or with its transpose."""
        return scipy.linalg.solve_triangular(self._lower, right, trans, True, check_finite=False)

    @cached_property
    def root(self) -> Effects:
        """R, such that the posterior covariance is R R' plus `unshared` on each unit's block."""
        products, lower = self.products, self._lower
        rest = scipy.linalg.lapack.dtrtri(lower, lower=True)[0].T if len(lower) else lower
        first = -self._whiten.mT @ (_flat(self._cross) @ rest).reshape(self._cross.shape)
        second = rest[: products.split].reshape(*products.groupings[1].shape, len(rest))
        return Effects([first, second], rest[products.split :])

    @cached_property
    def unshared(self) -> list[Floats]:
        """The part of each unit's posterior covariance that it shares with no other."""
        return [self._whiten.mT @ self._whiten, np.zeros_like(self.products.blocks[1])]


def _flat(by_unit: Floats) -> Floats:
    """Merge all axes but the last."""
    return by_unit.reshape(int(np.prod(by_unit.shape[:-1])), by_unit.shape[-1])


class NoResidualError(ArithmeticError):
    """The terms, the subjects and the stimuli explain all of the outcome."""


class VarianceComponents:
    """The variance components' posterior at one point, for an outcome y with projections M'y."""

    def __init__(self, system: System, right: Effects, squares: float) -> None:
        self.system, self.right, self.squares = system, right, squares
        self.bases = [grouping.basis for grouping in system.products.groupings]
        self.effects = system.solve(right)
        df = system.products.degrees_of_freedom
        self.residual = max(squares - right.inner(self.effects).item(), 1e-300) / df
        self.objective = system.log_determinant + df * np.log(self.residual)
        for sigma in system.sigmas:
            values = np.linalg.eigvalsh(sigma)
            self.objective -= 2 * OFF_ZERO * np.log(values).sum()
            self.objective += 2 * (OFF_ZERO + OFF_INFINITY) * np.log1p(values).sum()

    @cached_property
    def theta(self) -> Floats:
        """The weights of the bases."""
        return self._in_bases(self.system.sigmas)

    @property
    def derivatives(self) -> Effects:
        """The derivatives of the fixed and the random effects in theta."""
        count, start, units = len(self.theta), 0, []
        parts = zip(self.bases, self.system.precisions, self.effects.units, strict=True)
        for basis, g, effects in parts:
            units.append(np.zeros((*effects.shape[:2], count)))
            place = slice(start, start := start + len(basis))
            units[-1][..., place] = np.einsum("jab,ib->iaj", g @ basis @ g, effects[..., 0])
        return self.system.solve(Effects(units, np.zeros((len(self.effects.coef), count))))

    def forms(self, effects: Effects) -> Floats:
        """Return y' P V[j] P y for each pair of outcomes, as (variances, outcomes, outcomes)."""
        pairs = zip(self.system.precisions, effects.units, strict=True)
        return _forms(self.bases, [precision @ units for precision, units in pairs])

    @cached_property
    def information(self) -> Floats:
        """Twice the expected information on theta and, last, on the scale of all of V."""
        cells = len(self.theta) * len(self.system.products.dense) ** 2
        return self._information(cells < _MOST_CELLS)

    @cached_property
    def covariance(self) -> Floats:
        """The posterior covariance of those: the inverse of the information and the prior's."""
        return 2 * np.linalg.inv(self.information + np.pad(self._barrier, (0, 1)))

    @cached_property
    def sampling_covariance(self) -> Floats:
        """The same from the data alone. The prior counts only where the data say nothing."""
        return 2 * np.linalg.inv(self.information + _RIDGE * np.pad(self._barrier, (0, 1)))

    def with_unit_residual(self) -> "VarianceComponents":
        """Take the residual variance as known to be 1."""
        self.residual = 1.0
        covariance = 2 * np.linalg.inv(self.information[:-1, :-1] + self._barrier)
        self.covariance = np.pad(covariance, (0, 1))
        return self

    def step(self) -> tuple[list[Floats], float]:
        """Return the scoring step for each Sigma, and about twice the gain that it promises."""
        products, df = self.system.products, self.system.products.degrees_of_freedom
        work = len(self.theta) * products.cross.size * len(products.dense)
        information = self._information(work < _QUICK_WORK)
        pairs = zip(self._noise_shares, self.system.precisions, strict=True)
        prior = [2 * (OFF_ZERO + OFF_INFINITY) * share - 2 * OFF_ZERO * g for share, g in pairs]
        traces = information[-1, :-1]
        slope = traces - self.forms(self.effects)[:, 0, 0] / self.residual + self._in_bases(prior)
        curvature = information[:-1, :-1] - np.outer(traces, traces) / df
        noise = [share[None] for share in self._noise_shares]
        curvature += self._barrier - 2 * OFF_ZERO * self._pairs(noise, noise)  # The prior's.
        # In the prior's own metric, so that the floor on the curvature suits every direction.
        whiten = np.linalg.inv(np.linalg.cholesky(self._barrier))
        values, axes = np.linalg.eigh(whiten @ curvature @ whiten.T)
        axes = whiten.T @ axes
        change = -axes @ (slope @ axes / np.maximum(np.abs(values), 1e-3))
        parts = zip(np.split(change, [len(self.bases[0])]), self.bases, strict=True)
        return [np.tensordot(part, basis, 1) for part, basis in parts], -float(slope @ change)

    @cached_property
    def _barrier(self) -> Floats:
        """The curvature of the prior's part that keeps Sigma off 0."""
        roots = [precision[None] for precision in self.system.precisions]
        return 2 * OFF_ZERO * self._pairs(roots, roots)

    @cached_property
    def _noise_shares(self) -> list[Any]:
        """I - R for each grouping."""
        return [np.linalg.inv(np.eye(len(sigma)) + sigma) for sigma in self.system.sigmas]

    def _information(self, exact: bool) -> Floats:
        """Z'PZ is block diagonal less H H'. With many units, its diagonal blocks are enough."""
        system = self.system
        shared = [g @ root for g, root in zip(system.precisions, system.root.units, strict=True)]
        alone = [g - g @ c @ g for g, c in zip(system.precisions, system.unshared, strict=True)]
        blocks = [a - h @ h.mT for a, h in zip(alone, shared, strict=True)]
        if exact:
            forms = _forms(self.bases, shared).reshape(len(self.theta), shared[0].shape[-1] ** 2)
            pairs = self._pairs(alone, [2 * b - a for a, b in zip(alone, blocks, strict=True)])
            pairs = (pairs + pairs.T) / 2 + forms @ forms.T
        else:
            pairs = self._pairs(blocks, blocks)
        traces = self._in_bases([block.sum(0) for block in blocks])
        return np.block([[pairs, traces[:, None]], [traces, system.products.degrees_of_freedom]])

    def _in_bases(self, matrices: list[Floats]) -> Floats:
        parts = zip(self.bases, matrices, strict=True)
        return np.concatenate([np.einsum("jab,ab->j", basis, matrix) for basis, matrix in parts])

    def _pairs(self, left: list[Floats], right: list[Floats]) -> Floats:
        """Sum the trace of B[j] left B[k] right over each grouping's units."""
        total, start = np.zeros((len(self.theta),) * 2), 0
        for basis, one, other in zip(self.bases, left, right, strict=True):
            shape = len(basis), one.size
            first = (basis[:, None] @ one).reshape(shape)
            second = (other @ basis[:, None]).reshape(shape)
            place = slice(start, start := start + len(basis))
            total[place, place] = first @ second.T
        return total


class Mixed(NamedTuple):
    """A mixed model, fitted to what least squares leaves of an outcome, divided by its size."""

    point: VarianceComponents
    plain: Floats  # the least-squares coefficients, for the orthonormal columns
    size: float

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Effects, float]:
        """Draw the fixed and the random effects together; add the residual sd."""
        point, plain, size = self
        sd = float(np.sqrt(point.residual)) * size
        zeros = [np.zeros((*units.shape[:2], count)) for units in point.right.units]
        noise = point.system.solve(Effects(zeros, np.zeros((len(plain), count))), rng)
        pairs = zip(point.effects.units, noise.units, strict=True)
        coef = plain[:, None] + size * point.effects.coef + sd * noise.coef
        return Effects([size * mean + sd * moves for mean, moves in pairs], coef), sd


def reml(
    products: Products, outcome: Floats, start: list[Floats] | None = None
) -> VarianceComponents:
    """Estimate the variance components by REML with a weak prior, for an outcome on (trials,)."""
    right, squares = products.project(outcome[:, None]), float(outcome @ outcome)
    sigmas = start or [np.eye(grouping.shape[1]) for grouping in products.groupings]
    point = VarianceComponents(System(products, sigmas), right, squares)
    for _ in range(_ITERATIONS if len(point.theta) else 0):
        try:
            changes, promise = point.step()
        except np.linalg.LinAlgError:  # Some variance is on its way to taking all of the outcome.
            raise NoResidualError from None
        if promise < _CLOSE:
            break
        for size in 0.5 ** np.arange(_HALVINGS):
            pairs = zip(point.system.sigmas, changes, strict=True)
            sigmas = [_moved(sigma, change, size) for sigma, change in pairs]
            if max(np.abs(sigma).max(initial=0) for sigma in sigmas) > _LARGEST_RATIO:
                raise NoResidualError
            trial = VarianceComponents(System(products, sigmas), right, squares)
            if trial.objective < point.objective:
                break
        else:
            break  # Rounding hides any further gain.
        point = trial
    if point.residual * products.degrees_of_freedom < 1e-12 * squares or not squares:
        raise NoResidualError
    return point


def weighted_reml(products: Products, outcome: Floats, precision: Floats) -> VarianceComponents:
    """Do the same when the trials' residual variances differ, given their relative precisions."""
    precision = precision / precision.mean()
    return reml(products.weighted(precision), outcome * np.sqrt(precision))


def _moved(sigma: Floats, change: Floats, size: float) -> Floats:
    """Add a change to Sigma, but let no direction fall so fast that it could reach 0."""
    root = np.linalg.cholesky(sigma)
    whiten = np.linalg.inv(root)
    values, axes = np.linalg.eigh(whiten @ change @ whiten.T)
    axes = root @ axes
    return (axes * np.maximum(1 + size * values, _FASTEST_FALL)) @ axes.T


def _forms(bases: list[Floats], by_unit: list[Floats]) -> Floats:
    """Sum a' B[j] a over the units, for each grouping's a on (units, width, columns)."""
    size = by_unit[0].shape[-1]
    forms = [
        part.reshape(-1, size).T @ (element @ part).reshape(-1, size)
        for basis, part in zip(bases, by_unit, strict=True)
        for element in basis
    ]
    return np.array(forms).reshape(len(forms), size, size)
