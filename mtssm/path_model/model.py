"""One path model of one data set, in plain arrays.

For subject i, trial j with stimulus s, and step n:

    v[i,j,n] = X[i,j] beta(n) + U[i,j] a_i(n) + W[i,j] b_s(n) + e_ij(n)

beta holds the fixed effects, and a and b the crossed random effects of subjects and of stimuli. A
trial's mean over the steps follows an ordinary linear mixed model, which gives each effect's
overall size and the variance components. `Model.curves` carries that fit over to the single steps.

`Model` takes the outcome as normal; `families` has the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mtssm.common import NOTES, Floats, Integers, Rng, Team, arrays, memory
from mtssm.errors import Message, MtssmError, Remedy
from mtssm.fits.aliases import aliases
from mtssm.fits.draws import excludes_zero
from mtssm.fits.model_frame import KNOWN_DF, Refit, VarianceParts, renumbered, split_variance
from mtssm.path_model.inference import Clustering, Curves, FixedEffects, Sandwich, assemble
from mtssm.path_model.mixed import Effects, Grouping, Mixed, NoResidualError, Products, reml

KINDS = ("subject", "stimulus")
MOST_CORRELATED = 16
"""Up to this many random effects of a unit are correlated; more get one variance a term."""

UNUSABLE = NOTES["unusable_grouping"]

_MOST_DENSE, _MOST_CROSSED = 3000, 5e7


class RandomTerms(NamedTuple):
    """The columns in which a unit has random effects, and the term that each belongs to."""

    values: Floats  # (trials, width)
    term: Integers  # (width,), 0 for the intercept
    stratum: Integers | None = None  # (trials,): the group of subjects, or the kind of stimulus

    def select(self, trials: Integers) -> "RandomTerms":
        """Keep some trials."""
        stratum = None if self.stratum is None else self.stratum[trials]
        return RandomTerms(self.values[trials], self.term, stratum)


@aliases(turn="basis_transform")
class Source(NamedTuple):
    """A grouping as it is fitted."""

    kind: str  # "" for none
    grouping: Grouping
    basis_transform: Floats  # from the given columns to the grouping's
    correlated: bool


@aliases(own="random_effects", turn="basis_transform")
@dataclass(frozen=True)
class Model(Refit):
    """The outcome and the design."""

    values: Floats  # (trials, steps or 1)
    subject: Integers  # (trials,), counting from 0
    stimulus: Integers | None
    matrix: Floats  # (trials, terms)
    random_effects: tuple[RandomTerms, RandomTerms]  # of subjects and of stimuli
    robust: bool = True

    @cached_property
    def unusable(self) -> dict[str, str]:
        """Why a grouping has no random effects, if so, as a key of `UNUSABLE`."""
        reasons = {}
        for kind, unit in zip(KINDS, (self.subject, self.stimulus), strict=True):
            if unit is None or not unit.max():
                reasons[kind] = "absent" if unit is None else "single"
            elif unit.max() + 1 == len(unit):
                reasons[kind] = "every trial"
            elif arrays.cluster_degrees_of_freedom(self.matrix, unit) < 1:
                reasons[kind] = "in the terms"
        return reasons

    @cached_property
    def sources(self) -> list[Source]:
        """The two groupings, the larger first. One that is unusable has no columns."""
        nothing = Grouping(np.zeros_like(self.subject), self.matrix[:, :0], np.empty((0, 0, 0)))
        sources = [
            Source("", nothing, np.empty((0, 0)), True)
            if kind in self.unusable
            else _source(kind, getattr(self, kind), columns)
            for kind, columns in zip(KINDS, self.random_effects, strict=True)
        ]
        return sorted(sources, key=lambda source: -np.prod(source.grouping.shape))

    @cached_property
    def basis_transform(self) -> Floats:
        """The map from the matrix to orthonormal columns, which the equations are solved in."""
        return _orthonormal(self.matrix)[0]

    @property
    def groupings(self) -> tuple[Grouping, Grouping]:
        """The groupings of the `sources`, unless they are too large to fit."""
        first, second = (source.grouping for source in self.sources)
        dense = np.prod(second.shape) + self.basis_transform.shape[1]
        if dense > _MOST_DENSE or dense * np.prod(first.shape) > _MOST_CROSSED:
            raise MtssmError(
                f"This model needs {np.prod(first.shape):,} effects crossed with {dense:,}. The "
                f"limits are {_MOST_DENSE:,} for the smaller number and {_MOST_CROSSED:,.0f} for "
                "their product. Use fewer interactions, or fewer subjects or stimuli."
            )
        return first, second

    @cached_property
    def products(self) -> Products:
        """The cross-products of the design."""
        return Products(self.matrix @ self.basis_transform, *self.groupings)

    def with_values(self, values: Floats) -> Self:
        """Return the model of another outcome, which shares all that rests on the design alone."""
        other = replace(self, values=values)
        shared = ("unusable", "sources", "basis_transform", "products")
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    @property
    def response(self) -> Floats:
        """Each trial's mean over the steps."""
        return self.values.mean(1)

    def mixed(self, outcome: Floats, start: list[Floats] | None = None) -> Mixed:
        """Fit the mixed model to one number a trial."""
        plain = self.products.matrix.T @ outcome
        rest = outcome - self.products.matrix @ plain
        if self.products.degrees_of_freedom < 1 or rest @ rest <= 1e-24 * (outcome @ outcome):
            raise NoResidualError
        size = float(np.sqrt(rest @ rest / len(rest)))
        return Mixed(reml(self.products, rest / size, start), plain, size)

    @cached_property
    def overall(self) -> Mixed:
        """The mixed model of each trial's mean over the steps."""
        return self.mixed(self.response)

    @cached_property
    def law(self) -> FixedEffects:
        """The posterior of the fixed effects, which are the effects' overall sizes."""
        return self.linear_law()

    def linear_law(self) -> FixedEffects:
        """Compute that from the linear mixed model of the `response`."""
        point, plain, size = self.overall
        root, back = point.system.root, self.basis_transform
        shared = root._replace(units=[units @ root.coef.T for units in root.units])
        parts = point.forms(shared)
        rest = root.coef @ root.coef.T - np.tensordot(point.theta, parts, 1)
        absolute = self._absolute * point.residual * size**2
        coef = back @ (plain + size * point.effects.coef[:, 0])
        parts = back @ np.concatenate([parts, [rest]]) @ back.T
        uncertainty = absolute @ point.covariance @ absolute.T
        sandwich = self._sandwich if self.robust else None
        return FixedEffects(coef, parts, absolute[:, -1], uncertainty, sandwich)

    @cached_property
    def _influence(self) -> tuple[Floats, Floats]:
        """Each trial's weight in coefficients whose covariance is I, and the map back."""
        root, terms = self.overall.point.system.root, self.basis_transform.shape[1]
        last = Effects([units[..., -terms:] for units in root.units], root.coef[:, -terms:])
        return self.products.predict(last), self.basis_transform @ last.coef

    @cached_property
    def _clusterings(self) -> list[Clustering]:
        """The groupings that have random effects or, if neither has, the trials."""
        places = {k: source.kind for k, source in enumerate(self.sources) if source.kind}
        (weights, _), system = self._influence, self.overall.point.system
        units = sum(self.sources[k].grouping.shape[0] for k in places) or len(weights)
        terms, own = weights.shape[1], Remedy('fit with intervals="model".', intervals="model")
        advice = Message("Simplify the formula, or", own)
        size = 8 * terms * units * (10 * terms + 3 * len(self.products.dense))
        memory.require(size, f"Robust intervals for {terms:,} coefficients", advice)
        strata = dict(zip(KINDS, (random.stratum for random in self.random_effects), strict=True))
        groupings = places.items() if places else [(None, "subject")]
        return [Clustering(system, k, weights, strata[kind]) for k, kind in groupings]

    @property
    def _sandwich(self) -> Sandwich:
        (point, plain, size), (weights, back) = self.overall, self._influence
        fitted = self.products.matrix @ plain + size * self.products.predict(point.effects)[:, 0]
        residuals, noise = (self.response - fitted)[:, None], point.residual * size**2
        return assemble(self._clusterings, weights, residuals, noise).mapped(back)

    @cached_property
    def curves(self) -> Curves:
        """The fixed effects and the variance components by step."""
        point, products = self.overall.point, self.products
        plain = products.matrix.T @ self.values
        rest = self.values - products.matrix @ plain
        right = products.project(rest)
        effects = point.system.solve(right)
        forms = np.concatenate([point.forms(effects), [rest.T @ rest - right.inner(effects)]])
        sizes = [len(source.grouping.basis) for source in self.sources]
        shifts = None
        if self.robust:
            rest -= products.predict(effects)
            shifts = self._influence[1] @ np.vstack([c.shifts(rest) for c in self._clusterings])
        coef = self.basis_transform @ (plain + effects.coef)
        variances = np.tensordot(self._absolute @ point.sampling_covariance / 2, forms, 1)
        return Curves(coef, variances, np.repeat([0, 1, -1], [*sizes, 1]), shifts)

    @property
    def has_level(self) -> bool:
        """Whether the terms can give every trial the same value."""
        level = self.matrix.sum(0) @ self.basis_transform
        return bool(level @ level > len(self.matrix) * (1 - 1e-9))

    @property
    def _absolute(self) -> Floats:
        """The map from (changes of theta, the scale of V) to (variances, the residual one)."""
        absolute = np.eye(len(self.overall.point.theta) + 1)
        absolute[:-1, -1] = self.overall.point.theta
        return absolute

    @property
    def tests(self) -> pd.Index:
        """The overall effect, and the band if there are steps."""
        return pd.Index(["overall", "any step"][: 1 + (self.values.shape[1] > 1)], name="test")

    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Keep some trials, repeats allowed, under new subjects and stimuli."""
        first, second = (columns.select(trials) for columns in self.random_effects)
        chosen = replace(self, values=self.values[trials], matrix=self.matrix[trials])
        chosen = replace(chosen, subject=renumbered(subject), stimulus=renumbered(stimulus))
        return replace(chosen, random_effects=(first, second))

    def variance_parts(self, rows: Floats, team: Team) -> VarianceParts:
        """Split each row's variance by the variance components, and by the sandwich."""
        try:
            law, robust = self.law, self._sandwich.mapped(rows)
        except NoResidualError:
            raise MtssmError(NOTES["pilot_without_noise"]) from None
        owners = [source.kind for source in self.sources for _ in source.grouping.basis]
        members = np.array([*KINDS, "trial"])[:, None] == [*owners, "trial"]
        assumed = members @ (law.weights(rows) * law.variances).T
        clustered, df = np.zeros((2, len(rows))), np.full((2, len(rows)), KNOWN_DF)
        kinds = [source.kind for source in self.sources if source.kind] or ["subject"]
        for grouping, k in enumerate(map(KINDS.index, kinds)):
            shifts = robust.shifts * (robust.grouping == grouping)[:, None]
            errors, df[k] = robust.of_shifts(np.eye(len(rows)), shifts, noise=0)
            clustered[k] = np.square(errors)
        trials = robust.trials.diagonal() if len(kinds) > 1 else assumed[-1]
        measured = split_variance(clustered, df, trials) if self.robust else assumed
        return VarianceParts(rows @ law.coef, measured, assumed, df, two_way=True)

    def with_columns(self, columns: Floats) -> Self:
        """Replace X, U and W, which stand side by side in `columns`."""
        first, second = self.random_effects
        ends = np.cumsum([self.matrix.shape[1], len(first.term)])
        matrix, by_subject, by_stimulus = np.split(columns, ends, axis=1)
        terms = first._replace(values=by_subject), second._replace(values=by_stimulus)
        return replace(self, matrix=matrix, random_effects=terms)

    def finds(self, rows: Floats, team: Team, rng: Rng) -> np.ndarray:
        """Tell which rows' intervals exclude 0."""
        try:
            limits = self.law.estimates(rows)
        except NoResidualError:
            return np.zeros(len(rows), bool)
        return (limits["lower"] > 0) | (limits["upper"] < 0)

    def with_labels(self, labels: Floats) -> Self:
        """Return the model of an intercept and some columns alone."""
        matrix = np.column_stack([np.ones(len(labels)), labels])
        term = np.arange(matrix.shape[1]).clip(max=1)
        stratum = arrays.number_rows(labels)[0] if np.isin(labels, (0, 1)).all() else None
        first, second = (
            RandomTerms(matrix[:, :1], term[:1], stratum)
            if unit is None or arrays.constant_within(labels, unit)
            else RandomTerms(matrix, term)
            for unit in (self.subject, self.stimulus)
        )
        return replace(self, matrix=matrix, random_effects=(first, second))

    def finds_labels(self, labels: Floats, over_time: bool, team: Team, rng: Rng) -> list[bool]:
        """Tell whether the labels' test finds an effect, and the band of their first column."""
        model, rows = self.with_labels(labels), np.eye(labels.shape[1] + 1)[1:]
        answers = model.finds(rows, team, rng).tolist() if len(rows) == 1 else []
        answers = answers or [model.law.p(rows) < 0.05]
        if len(self.tests) > 1:
            answers.append(excludes_zero(*model.curves.course(model.law, rows[:1]).band()[1:]))
        return answers


def _source(kind: str, unit: Integers, columns: RandomTerms) -> Source:
    """Scale the columns so that an average unit's cross-product is I, and choose the basis."""
    transform, kept = _orthonormal(columns.values)
    units, width = unit.max() + 1, len(kept)
    if correlated := width <= MOST_CORRELATED and width < units:
        row, column = np.tril_indices(width)
        basis = np.zeros((len(row), width, width))
        weight = np.where(row == column, 1, np.sqrt(0.5))
        basis[range(len(row)), row, column] = basis[range(len(row)), column, row] = weight
    else:
        # Each term by itself: making one orthogonal to another would depend on their order.
        terms = [np.eye(len(columns.term))[:, columns.term == k] for k in np.unique(columns.term)]
        by_term = [term @ _orthonormal(columns.values @ term)[0] for term in terms]
        transform = np.hstack(by_term)
        term = np.repeat(range(len(by_term)), [part.shape[1] for part in by_term])
        members = np.unique(term)[:, None] == term
        basis = np.array([np.diag(member / np.sqrt(member.sum())) for member in members])
    transform *= np.sqrt(units)
    grouping = Grouping(unit, columns.values @ transform, basis)
    return Source(kind, grouping, transform, bool(correlated))


def _orthonormal(matrix: Floats) -> tuple[Floats, Integers]:
    """Return the map that orthonormalises columns in their order, and the columns that add any."""
    kept = np.arange(matrix.shape[1])
    while True:
        columns = matrix[:, kept]
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        adds = np.zeros(len(kept), bool)
        norms = np.linalg.norm(columns, axis=0)[: len(triangle)]
        adds[: len(triangle)] = np.abs(triangle.diagonal()) > 1e-9 * norms
        if adds.all():
            transform = np.zeros((matrix.shape[1], len(kept)))
            transform[kept] = np.linalg.inv(triangle)
            return transform, kept
        kept = np.delete(kept, adds.argmin())
