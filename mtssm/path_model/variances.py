"""Estimate how much subjects, stimuli and trials vary, and how well that is known.

The outcome's covariance is sigma^2 V, with V = I + the sum of theta[j] V[j]. Each V[j] is one
element of a grouping's basis, spread over the trials. The coefficients are integrated out (REML),
which leaves P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1 and, up to a constant,

    -2 log posterior = log |V| + log |X' V^-1 X| + (trials - terms) log(y' P y) - 2 log prior.

Fisher scoring finds its minimum. That takes the traces of P V[j] and of P V[j] P V[k], and the
forms y' P V[j] P y, all of which follow from the factored equations.

A grouping's columns are scaled so that Sigma = I makes an average unit's own effects half signal
and half noise. Their reliability is then R = Sigma (I + Sigma)^-1, and the prior is
|R|^(1/10) |I - R|^(1/20). It depends on no unit of measurement and on no coding. It keeps the mode
a little off a variance of exactly 0, so that the variance has an uncertainty there too, and has
next to no say once a variance is clear.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.path_model.mixed import Effects, Products, System

OFF_ZERO, OFF_INFINITY = 0.1, 0.05
"""The powers of |R| and of |I - R| in the prior."""

_ITERATIONS, _HALVINGS, _CLOSE = 200, 25, 1e-7
_FASTEST_FALL, _LARGEST_RATIO = 0.2, 1e9
_QUICK_WORK, _MOST_CELLS = 2e8, 6e7
_RIDGE = 1e-3


class NoResidualError(ArithmeticError):
    """The terms, the subjects and the stimuli explain all of the outcome."""


class Variances:
    """The posterior of the variances at one point, for an outcome y with projections M'y."""

    def __init__(self, system: System, right: Effects, squares: float) -> None:
        self.system, self.right, self.squares = system, right, squares
        self.bases = [grouping.basis for grouping in system.products.groupings]
        self.effects = system.solve(right)
        freedom = system.products.freedom
        self.residual = max(squares - right.inner(self.effects).item(), 1e-300) / freedom
        self.objective = system.log_determinant + freedom * np.log(self.residual)
        for sigma in system.sigmas:
            values = np.linalg.eigvalsh(sigma)
            self.objective -= 2 * OFF_ZERO * np.log(values).sum()
            self.objective += 2 * (OFF_ZERO + OFF_INFINITY) * np.log1p(values).sum()

    @cached_property
    def theta(self) -> Floats:
        """The weights of the bases."""
        return self._in_bases(self.system.sigmas)

    def forms(self, effects: Effects) -> Floats:
        """Return y' P V[j] P y for each pair of outcomes, as (variances, outcomes, outcomes)."""
        pairs = zip(self.system.precisions, effects.units, strict=True)
        return _forms(self.bases, [precision @ units for precision, units in pairs])

    @cached_property
    def information(self) -> Floats:
        """Twice the expected information on theta and, last, on the scale of all of V."""
        return self._information(
            len(self.theta) * len(self.system.products.dense) ** 2 < _MOST_CELLS
        )

    @cached_property
    def covariance(self) -> Floats:
        """The posterior covariance of those: the inverse of the information and the prior's."""
        return 2 * np.linalg.inv(self.information + np.pad(self._barrier, (0, 1)))

    @cached_property
    def sampling_covariance(self) -> Floats:
        """The same from the data alone. The prior counts only where the data say nothing."""
        return 2 * np.linalg.inv(self.information + _RIDGE * np.pad(self._barrier, (0, 1)))

    def step(self) -> tuple[list[Floats], float]:
        """Return the scoring step for each Sigma, and about twice the gain that it promises."""
        products = self.system.products
        work = len(self.theta) * products.cross.size * len(products.dense)
        information = self._information(work < _QUICK_WORK)
        prior = [
            2 * (OFF_ZERO + OFF_INFINITY) * np.linalg.inv(np.eye(len(sigma)) + sigma)
            - 2 * OFF_ZERO * precision
            for sigma, precision in zip(self.system.sigmas, self.system.precisions, strict=True)
        ]
        traces = information[-1, :-1]
        slope = traces - self.forms(self.effects)[:, 0, 0] / self.residual + self._in_bases(prior)
        curvature = information[:-1, :-1] - np.outer(traces, traces) / products.freedom
        # In the prior's own metric, so that the floor on the curvature suits every direction.
        whiten = np.linalg.inv(np.linalg.cholesky(self._barrier))
        values, axes = np.linalg.eigh(whiten @ (curvature + self._bend) @ whiten.T)
        axes = whiten.T @ axes
        change = -axes @ (slope @ axes / np.maximum(np.abs(values), 1e-3))
        parts = zip(np.split(change, [len(self.bases[0])]), self.bases, strict=True)
        return [np.tensordot(part, basis, 1) for part, basis in parts], -float(slope @ change)

    @cached_property
    def _barrier(self) -> Floats:
        """The curvature of the prior's part that keeps Sigma off 0."""
        roots = [precision[None] for precision in self.system.precisions]
        return 2 * OFF_ZERO * self._pairs(roots, roots)

    @property
    def _bend(self) -> Floats:
        """The curvature of the whole prior."""
        noise: list[Any] = [
            np.linalg.inv(np.eye(len(sigma)) + sigma)[None] for sigma in self.system.sigmas
        ]
        return self._barrier - 2 * OFF_ZERO * self._pairs(noise, noise)

    def _information(self, exact: bool) -> Floats:
        """Z'PZ is block diagonal less H H'. With many units, its diagonal blocks are enough."""
        system = self.system
        shared = [g @ root for g, root in zip(system.precisions, system.root.units, strict=True)]
        alone = [g - g @ own @ g for g, own in zip(system.precisions, system.own, strict=True)]
        blocks = [a - h @ h.mT for a, h in zip(alone, shared, strict=True)]
        if exact:
            forms = _forms(self.bases, shared).reshape(len(self.theta), shared[0].shape[-1] ** 2)
            pairs = self._pairs(alone, [2 * b - a for a, b in zip(alone, blocks, strict=True)])
            pairs = (pairs + pairs.T) / 2 + forms @ forms.T
        else:
            pairs = self._pairs(blocks, blocks)
        traces = self._in_bases([block.sum(0) for block in blocks])
        return np.block([[pairs, traces[:, None]], [traces, system.products.freedom]])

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


def estimate(products: Products, outcome: Floats, start: list[Floats] | None = None) -> Variances:
    """Find the posterior mode of the variances, for one outcome on (trials,)."""
    right, squares = products.project(outcome[:, None]), float(outcome @ outcome)
    sigmas = start or [np.eye(grouping.shape[1]) for grouping in products.groupings]
    point = Variances(System(products, sigmas), right, squares)
    for _ in range(_ITERATIONS if len(point.theta) else 0):
        try:
            changes, promise = point.step()
        except np.linalg.LinAlgError:  # Some variance is on its way to taking all of the outcome.
            raise NoResidualError from None
        if promise < _CLOSE:
            break
        for size in 0.5 ** np.arange(_HALVINGS):
            sigmas = [
                _moved(*pair, size) for pair in zip(point.system.sigmas, changes, strict=True)
            ]
            if max(np.abs(sigma).max(initial=0) for sigma in sigmas) > _LARGEST_RATIO:
                raise NoResidualError
            trial = Variances(System(products, sigmas), right, squares)
            if trial.objective < point.objective:
                break
        else:
            break  # Rounding hides any further gain.
        point = trial
    if point.residual * products.freedom < 1e-12 * squares or not squares:
        raise NoResidualError
    return point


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
