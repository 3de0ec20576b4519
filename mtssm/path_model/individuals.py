"""Each subject's or stimulus's own effect, and how reliably such effects differ.

Trials are seldom equally noisy: a condition that attracts the hand also scatters it. A model with
one residual variance takes the extra noise of a small, noisy cell for differences between people.

A unit is one subject or one stimulus. Its *unshrunk* effect is least squares on its own trials,
b = sum of a[j] y[j], after the other grouping's effects are removed. With the residuals e of
that fit, its sampling variance is v = sum of a[j]^2 e[j]^2 / df[j], in which every cell counts with
its own trial variance. df is what the fit leaves of a trial's variance: 1 - leverage (HC2),
adjusted for the cells' variances as by Bell and McCaffrey (2002). Then

    reliability = 1 - mean(v) / variance(b),

which is what split halves estimate. Its interval comes from the F law of that ratio (Feldt, 1965).

For the *shrunk* effects, the mixed model is fitted again with each trial weighted by the precision
of its cell. A unit's effect is the average effect plus its random effect. Its interval holds the
uncertainty of both, and that of the shrinkage itself (Prasad and Rao, 1990).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtssm.common.arrays import (
    Floats,
    Integers,
    by_cluster,
    cluster_degrees_of_freedom,
    number_rows,
)
from mtssm.design.asking import Question
from mtssm.errors import MtssmError, listing
from mtssm.path_model.mixed import Effects, Products
from mtssm.path_model.model import Model
from mtssm.path_model.specification import Specification
from mtssm.path_model.variances import Variances, estimate
from mtssm.study.trials import label

_PLURALS = {"subject": "subjects", "stimulus": "stimuli"}
_COVARIATE_BINS, _PRIOR_DF, _LEAST_UNITS, _TINY = 5, 4, 2, 1e-8


class LeastSquares(NamedTuple):
    """Each unit's fit to its own trials, in the scaled outcome of the mixed model."""

    departures: Floats  # (units, width), from the average
    projections: Floats  # (units, width, width), on the effects that its trials determine
    influence: Floats  # (trials, width): each trial's weight in its unit's departures
    residuals: Floats  # (trials,)
    variance: Floats  # (trials,): that of the trial's cell, over all units
    df: Floats  # (trials,): a squared residual's expectation over its trial's variance

    def effects(self, direction: Floats) -> Floats:
        """Return each unit's departure in a contrast; NaN if its trials do not determine it."""
        lost = np.square(self.projections @ direction - direction).sum(1)
        return np.where(lost <= _TINY * direction @ direction, self.departures @ direction, np.nan)


def individuals(
    spec: Specification, question: Question, of: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each contrast and unit, and each contrast's reliability."""
    from scipy.special import stdtrit

    k = _grouping(spec, question, of)
    model, (unweighted, plain, size) = spec.model, spec.model.overall
    source = model.sources[k]
    unit, count = source.grouping.unit, source.grouping.shape[0]
    outcome = (model.values.mean(1) - model.products.matrix @ plain) / size
    separate = _least_squares(model, k, outcome, _cells(spec))
    point = _weighted_fit(model, outcome, 1 / separate.variance)
    system, shifts, noise = point.system, _shifts(point), point.residual * size**2
    own = question.weights @ spec.slopes[of].at(spec.design.grid(question.settings)) @ source.turn
    tables, reliabilities = [], []
    for name, direction, rows in zip(
        question.labels, own, _rows(spec, question, unit), strict=True
    ):

        def answer(effects: Effects, d: Floats = direction, rows: Floats = rows) -> Floats:
            return d @ effects.units[k] + rows @ effects.coef

        alone, moves = direction @ system.own[k] @ direction, answer(shifts) * size
        variance = noise * (alone + np.square(answer(system.root)).sum(1))
        variance += 2 * ((moves @ point.covariance[:-1, :-1]) * moves).sum(1)
        mean, sd = rows @ plain + size * answer(point.effects)[:, 0], np.sqrt(variance)
        reach = stdtrit(count - 1, 0.975) * sd
        table = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
        average = rows @ (plain + size * unweighted.effects.coef[:, 0])
        raw = average + size * separate.effects(direction)
        tables.append(pd.DataFrame({"contrast": name, **table, "unshrunk": raw}))
        reliabilities.append(_reliability(model, k, separate, direction))
    names = _names(spec, of, count)
    return (
        pd.concat([table.set_axis(names) for table in tables]),
        pd.DataFrame(reliabilities, question.labels, ["mean", "lower", "upper"]),
    )


def _least_squares(model: Model, k: int, outcome: Floats, cell: Integers) -> LeastSquares:
    """Fit each unit to what the fixed effects and the other grouping leave of its trials."""
    products, effects = model.products, model.overall.point.effects
    (unit, columns, _), blocks = products.groupings[k], products.blocks[k]
    partial = outcome - products.predict(effects)[:, 0]
    partial += (columns * effects.units[k][unit, :, 0]).sum(1)
    inverses = np.linalg.pinv(blocks, 1e-10, hermitian=True)
    influence = products.spreads[k].T @ np.concatenate(inverses)
    departures = (inverses @ products.project(partial[:, None]).units[k])[..., 0]
    residuals = partial - (columns * departures[unit]).sum(1)
    leverage = (influence * columns).sum(1)
    prior_squares = _PRIOR_DF * model.overall.point.residual
    squares = np.bincount(cell, residuals**2) + prior_squares
    variance = (squares / (np.bincount(cell, 1 - leverage) + _PRIOR_DF))[cell]
    covariances = (products.spreads[k] @ (columns * variance[:, None])).reshape(blocks.shape)
    fitted = products.spreads[k].T @ np.concatenate(inverses @ covariances @ inverses)
    df = 1 - 2 * leverage + (fitted * columns).sum(1) / variance
    return LeastSquares(departures, inverses @ blocks, influence, residuals, variance, df)


def _cells(spec: Specification) -> Integers:
    """Give each trial its cell of the design, with covariates cut at their quantiles."""
    codes = [np.zeros_like(spec.subject)]
    for name, column in spec.design.frame.items():
        binned = name in spec.design.covariates and column.nunique() > _COVARIATE_BINS
        values = np.ceil(column.rank(pct=True) * _COVARIATE_BINS) if binned else column
        codes.append(pd.factorize(values)[0])
    return number_rows(np.column_stack(codes))[0]


def _weighted_fit(model: Model, outcome: Floats, precision: Floats) -> Variances:
    """Fit the mixed model again, with a relative precision for each trial."""
    root = np.sqrt(precision / precision.mean())[:, None]
    first, second = (g._replace(columns=g.columns * root) for g in model.products.groupings)
    return estimate(Products(model.products.matrix * root, first, second), outcome * root[:, 0])


def _reliability(model: Model, k: int, fit: LeastSquares, direction: Floats) -> Floats:
    """Return the share of the unshrunk effects' variance that is real, and its 95% limits."""
    from scipy.special import fdtri

    unit, effects = model.products.groupings[k].unit, fit.effects(direction)
    weights, replicated = np.square(fit.influence @ direction), fit.df > _TINY
    # A trial that is alone in its cell has no residual, so its unit's noise cannot be measured.
    usable = np.isfinite(effects) & (np.bincount(unit, weights * ~replicated) < _TINY)
    if usable.sum() < _LEAST_UNITS:
        return np.array([np.nan, 0, 1])
    terms = usable[unit] * weights * fit.residuals**2 / fit.df.clip(_TINY)
    noise, kept = (
        np.bincount(unit, terms)[usable],
        cluster_degrees_of_freedom(model.matrix, unit) / len(effects),
    )
    observed = max(np.square(effects[usable]).mean() / kept, 1e-300)
    # Satterthwaite's df. For normal noise, a squared residual's variance is 2/3 of its square.
    expected = max(observed - noise.mean(), 0) + noise
    df_observed = kept * expected.sum() ** 2 / np.square(expected).sum()
    df_noise = 3 * terms.sum() ** 2 / np.sum(terms**2 / fit.df.clip(_TINY)).clip(1e-300)
    quantiles = fdtri(df_observed, max(df_noise, 1), [0.975, 0.025])
    return (1 - noise.mean() / observed * np.append(1, quantiles)).clip(0, 1)


def _grouping(spec: Specification, question: Question, of: str) -> int:
    """Return the place of the grouping in the model, or say why it has no such effects."""
    kinds = [source.kind for source in spec.model.sources]
    if of not in kinds:
        reasons = {
            "absent": 'it was made with stimuli="fixed" or without a stimulus column',
            "single": "there is only one",
            "every trial": "each has a single trial",
            "in the terms": "the formula's terms tell them apart already; see mtssm.means",
        }
        reason = reasons[spec.model.unusable[of]]
        raise MtssmError(f"This fit gives the {_PLURALS[of]} no effects of their own: {reason}.")
    varying = {
        name for term in spec.slopes[of].terms for p in term for name in (p.name, *p.variables)
    }
    if constant := [name for name in question.compared if name not in varying]:
        raise MtssmError(
            f"Each {of} has one value of {listing(constant)}, so none has an effect of it. For "
            f"each one's own level, use mtssm.individual_effects(fit, of={of!r})."
        )
    return kinds.index(of)


def _rows(spec: Specification, question: Question, unit: np.ndarray) -> Floats:
    """Return the question's rows at each unit's own constants, as (rows, units, terms)."""
    constants = spec.design.frame[spec.constant(unit)].iloc[by_cluster(np.arange(len(unit)), unit)]
    records = constants.to_dict("records") or [{}] * len(constants)
    settings = [{**own, **setting} for setting in question.settings for own in records]
    rows = spec.design.marginals(settings) @ spec.model.turn
    return np.tensordot(question.weights, rows.reshape(-1, len(records), rows.shape[-1]), 1)


def _shifts(point: Variances) -> Effects:
    """Return the derivatives of the solution in the variances."""
    count, start, units = len(point.theta), 0, []
    for basis, g, effects in zip(
        point.bases, point.system.precisions, point.effects.units, strict=True
    ):
        units.append(np.zeros((*effects.shape[:2], count)))
        own = slice(start, start := start + len(basis))
        units[-1][..., own] = np.einsum("jab,ib->iaj", g @ basis @ g, effects[..., 0])
    return point.system.solve(Effects(units, np.zeros((len(point.effects.coef), count))))


def _names(spec: Specification, of: str, count: int) -> pd.Index:
    if of == "subject":
        return pd.Index(spec.subjects, name=of)
    named = [label(name) for name in spec.stimuli.cat.categories]  # type: ignore[union-attr]
    return pd.Index(named + [f"unnamed {k + 1}" for k in range(count - len(named))], name=of)
