"""Families of outcomes, and the generalised linear mixed model (GLMM) that fits them.

An error is 0 or 1 and a number of flips is a count. Their variance follows from their mean, and
effects add up on the scale of a *link*, the log-odds or the log:

    link(E y) = X beta + Z u,    each unit's random effects u ~ N(0, Sigma).

As in lme4's glmer, u is integrated out by Laplace's approximation about its mode. Beta and Sigma
maximise the result. With w the trials' variances and A = Z'WZ + Sigma^-1, the loss is

    -log p(y | u) + u' Sigma^-1 u / 2 + log |A Sigma| / 2.

Its gradient is exact, and allows for w moving with the mode. At the optimum the model is a linear
mixed model of a *working response* with weights w, and so it has that model's degrees of freedom
and robust intervals. Those are what hold when counts are overdispersed.

If a cell has few events or none, that optimum runs away, in beta and in Sigma. Such a `rare` model
gets two weak priors. For each coefficient, so many trials with the overall rate are added that they
hold half an event. That is Firth's (1993) amount, but it pulls towards no effect, where his would
raise the rate of a small cell. And each grouping's sd on the link's scale gets a half-normal prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy

from mtssm.common import NOTES, Floats, MtssmError, logistic
from mtssm.path_model import inference, mixed
from mtssm.path_model.mixed import Effects, Mixed, Products, System
from mtssm.path_model.model import Model

_ITERATIONS, _HALVINGS, _CLOSE, _FLAT, _NUDGE = 100, 30, 1e-9, 0.02, 0.05
_SEARCHES, _LARGEST_LINK, _LARGEST_ERROR = 8, 30, 12
_USUAL_SD = 0.5
_SEARCH = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": _FLAT, "maxcor": 30}}


class Family(NamedTuple):
    """The likelihood of an outcome under its canonical link, and the words for it."""

    link: Callable[[Any], Any]
    mean: Callable[[Any], Any]  # the inverse of the link
    cumulant: Callable[[Floats], Floats]  # -log p(y) is cumulant(eta) - y eta
    variance: Callable[[Any], Any]  # of the mean
    variance_slope: Callable[[Floats], Any]
    draw: Callable[[np.random.Generator, Floats], Any]
    largest: float  # An outcome is a whole number from 0 to this.
    values: str
    model: str
    unit: str
    ratio: str
    quantity: str  # with {} for the outcome


FAMILIES = {
    "binomial": Family(
        link=lambda mean: np.log(mean / (1 - mean)),
        mean=logistic,
        cumulant=lambda eta: np.logaddexp(0, eta),
        variance=lambda mean: mean * (1 - mean),
        variance_slope=lambda mean: 1 - 2 * mean,
        draw=lambda rng, mean: rng.binomial(1, mean),
        largest=1,
        values="0 and 1, or True and False",
        model="logistic",
        unit="log-odds",
        ratio="odds ratio",
        quantity="probability of {} = 1",
    ),
    "poisson": Family(
        link=np.log,
        mean=np.exp,
        cumulant=np.exp,
        variance=lambda mean: mean,
        variance_slope=np.ones_like,
        draw=lambda rng, mean: rng.poisson(mean),
        largest=np.inf,
        values="counts: whole numbers from 0",
        model="Poisson",
        unit="log counts",
        ratio="rate ratio",
        quantity="count of {}",
    ),
}


class SeparationError(mixed.NoResidualError):
    """The terms predict some trials perfectly, so that a coefficient has no finite estimate."""


class Laplace:
    """The loss of a GLMM, in parameters that are scaled to have a curvature near 1.

    They are beta, then each grouping's Cholesky factor of Sigma. After a call, the attributes
    describe that point, and the next call starts from its mode.
    """

    offset: Any = 0.0  # It is added to each trial's linear predictor.

    def __init__(
        self, products: Products, outcome: Floats, family: Family, rare: bool = False
    ) -> None:
        self.exposure = np.mean(np.exp(self.offset))  # of an average trial
        if rare:
            usual = outcome.mean()
            rarer = min(usual, family.largest - usual)
            added = np.square(products.matrix).sum(1) / 2 / rarer  # trials, by their leverage
            outcome = (outcome + added * usual * np.exp(self.offset) / self.exposure) / (1 + added)
        self.rare = rare
        self.products, self.outcome, self.family = products, outcome, family
        self.random = Products(products.matrix[:, :0], *products.groupings)
        self.modes = [np.zeros((*grouping.shape, 1)) for grouping in products.groupings]
        self.precision = family.variance(outcome.mean())  # of an average trial
        self.step = 2 / np.sqrt(self.precision)
        groupings = products.groupings
        self.bases = [np.tril(g.basis) * self.step / np.sqrt(g.shape[0]) for g in groupings]

    @property
    def start(self) -> Floats:
        """No effects, and random effects that are a fifth of the noise in a unit's mean."""
        usual = self.family.link(self.outcome.mean() / self.exposure)
        level = self.products.matrix.sum(0) * usual / self.step
        groupings = self.random.groupings
        roots = [np.einsum("jaa->j", g.basis) * g.shape[0] ** 0.5 / 4 for g in groupings]
        return np.concatenate([level, *roots])

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Return the loss and its gradient."""
        terms = self.products.matrix.shape[1]
        coef, *weights = np.split(point, [terms, terms + len(self.bases[0])])
        roots = [np.tensordot(*pair, 1) for pair in zip(weights, self.bases, strict=True)]
        self.coef = coef * self.step
        self.sigmas = [root @ root.T + 1e-8 * np.eye(len(root)) for root in roots]
        loss, system = self._find_modes()
        mean, first = self.family.mean(self.eta), system.products.groupings[0]
        leverage = np.square(system.products.predict(system.root)).sum(1)
        unshared = system.unshared[0][first.unit]
        leverage += np.einsum("ia,iab,ib->i", first.columns, unshared, first.columns)
        pull = leverage * self.family.variance_slope(mean) / 2  # of log |A| on each trial's eta
        moves = system.solve(self.random.project(pull[:, None])).units
        self.scores = self.outcome - mean - pull + self.weights * self._spread(moves)
        gradient = [-self.step * self.scores @ self.products.matrix]
        for k, (sigma, inverse) in enumerate(zip(self.sigmas, system.precisions, strict=True)):
            modes, moved, shared = self.modes[k][..., 0], moves[k][..., 0], system.root.units[k]
            squares = (system.unshared[k] + shared @ shared.mT).sum(0) + modes.T @ modes
            squares -= modes.T @ moved + moved.T @ modes
            # The linear model's weak prior keeps a variance off 0 here too.
            blurred = sigma + np.eye(len(sigma)) / self.precision
            loss += mixed.OFF_ZERO * np.linalg.slogdet(blurred @ inverse)[1]
            slope = len(modes) * inverse - inverse @ squares @ inverse
            slope += 2 * mixed.OFF_ZERO * (np.linalg.inv(blurred) - inverse)
            if self.rare:
                weight = len(modes) / len(self.outcome) / _USUAL_SD**2
                loss, slope = loss + weight * sigma.trace() / 2, slope + weight * np.eye(len(sigma))
            gradient.append(np.tensordot(self.bases[k], slope @ roots[k]))
        return loss + system.log_determinant / 2, np.concatenate(gradient)

    def _spread(self, units: list[Floats]) -> Floats:
        return self.random.predict(Effects(units, np.empty((0, 1))))[:, 0]

    def _find_modes(self) -> tuple[float, System]:
        """Find the random effects' modes by Newton's method; return their loss, and A factored."""
        fixed = self.products.matrix @ self.coef + self.offset
        inverses = list(map(np.linalg.inv, self.sigmas))

        def evaluate(modes: list[Floats]) -> tuple[float, Floats]:
            eta = (fixed + self._spread(modes)).clip(-_LARGEST_LINK, _LARGEST_LINK)
            penalty = sum(np.sum(u * (q @ u)) for u, q in zip(modes, inverses, strict=True)) / 2
            return np.sum(self.family.cumulant(eta) - self.outcome * eta) + penalty, eta

        loss, self.eta = evaluate(self.modes)
        for _ in range(_ITERATIONS):
            mean = self.family.mean(self.eta)
            self.weights = self.family.variance(mean)
            system = System(self.random.weighted(self.weights), self.sigmas)
            score = self.random.project((self.outcome - mean)[:, None])
            for units, inverse, modes in zip(score.units, inverses, self.modes, strict=True):
                units -= inverse @ modes
            if score.inner(change := system.solve(score)).item() < _CLOSE:
                break
            for size in 0.5 ** np.arange(_HALVINGS):
                tried = [u + size * du for u, du in zip(self.modes, change.units, strict=True)]
                if (better := evaluate(tried))[0] < loss:
                    break
            else:
                break  # Rounding hides any further gain.
            self.modes, (loss, self.eta) = tried, better
        return loss, system

    def minimise(self) -> Floats:
        """Move to the optimum, and return beta's covariance from the curvature there.

        A flat direction stops the search early, as one between subjects does when counts are large.
        So the search goes on in coordinates that the curvature whitens, until nothing is left.
        """
        point, axes = self.start, np.eye(len(self.start))

        def whitened(move: Floats) -> tuple[float, Floats]:
            loss, gradient = self(point + axes @ move)
            return loss, gradient @ axes

        for _ in range(_SEARCHES):
            best = scipy.optimize.minimize(whitened, 0 * point, **_SEARCH).x
            slopes = [whitened(best + nudge)[1] for nudge in _NUDGE * np.eye(len(best))]
            hessian = (slopes - (gradient := whitened(best)[1])) / _NUDGE
            curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
            turn /= np.sqrt(np.abs(curvatures).clip(1e-6))
            point, axes = point + axes @ best, axes @ turn
            if curvatures.min() > _FLAT and np.square(gradient @ turn).sum() < _FLAT / 4:
                break
        else:
            raise SeparationError
        root = self.step * axes[: len(self.coef)]
        return root @ root.T


@dataclass(frozen=True)
class GeneralisedModel(Model):
    """A GLMM. What it inherits describes the linear model of its working response."""

    family: str = "binomial"
    rare: bool = False
    with_the_modes = False  # whether beta is solved together with the random effects' modes

    def loss(self, products: Products) -> Laplace:
        """Set up what `optimum` minimises."""
        return Laplace(products, self.values[:, 0], FAMILIES[self.family], self.rare)

    @cached_property
    def optimum(self) -> tuple[Laplace, Floats]:
        """The loss at its minimum, and the covariance of the coefficients."""
        products = Products(self.matrix @ self.basis_transform, *self.groupings)
        laplace = self.loss(products)
        covariance = laplace.minimise()
        variances = (products.matrix @ covariance * products.matrix).sum(1)
        certain = laplace.weights.mean() < _FLAT * laplace.precision  # given the random effects
        if certain or variances.max() > _LARGEST_ERROR**2:
            raise SeparationError
        return laplace, covariance

    @cached_property
    def products(self) -> Products:
        """The cross-products of the design, weighted by each trial's variance."""
        return self.optimum[0].products.weighted(self.optimum[0].weights)

    @property
    def response(self) -> Floats:
        """The working response, times the root of each trial's weight."""
        fit = self.optimum[0]
        weighted = fit.weights * (fit.eta - fit.offset) + fit.outcome - fit.family.mean(fit.eta)
        return weighted / np.sqrt(fit.weights)

    @cached_property
    def overall(self) -> Mixed:
        """The linear mixed model of the working response, whose residual variance is known."""
        system, response = System(self.products, self.optimum[0].sigmas), self.response
        point = mixed.VarianceComponents(system, self.products.project(response[:, None]), 0)
        return Mixed(point.with_unit_residual(), np.zeros(self.basis_transform.shape[1]), 1)

    @property
    def expected(self) -> Floats:
        """Each trial's mean, given its subject's and its stimulus's random effects."""
        fit, working = self.optimum[0], self.products.predict(self.overall.point.effects)[:, 0]
        return fit.family.mean(working / np.sqrt(fit.weights) + fit.offset)

    def variance_parts(self, rows: Floats, team: Any) -> NoReturn:
        """Refuse: the trials' variance would change with the planned effect."""
        raise MtssmError(NOTES["no_power_for_family"].format(FAMILIES[self.family].model))

    @cached_property
    def law(self) -> inference.FixedEffects:
        """The working model's posterior, stretched to allow for beta moving with Sigma."""
        (laplace, covariance), back = self.optimum, self.basis_transform
        root = self.overall.point.system.root.coef[:, -len(covariance) :]
        whiten = np.linalg.inv(root)
        ratios, axes = np.linalg.eigh(whiten @ covariance @ whiten.T)
        stretch = back @ root @ (axes * np.sqrt(ratios.clip(1))) @ axes.T @ whiten
        linear = self.linear_law()
        coef = linear.coef if self.with_the_modes else back @ laplace.coef
        return linear.mapped(stretch @ np.linalg.inv(back))._replace(coef=coef)
