"""Each subject's or stimulus's own effect, from its random effects, and how reliable that is.

Trials are seldom equally noisy: a condition that attracts the hand also scatters it. A model with
one residual variance takes the extra noise of a small, noisy cell for differences between people.

A unit is one subject or one stimulus. Its *unshrunk* effect is least squares on its own trials,
b = sum of a[j] y[j], after the other grouping's effects are removed. With the residuals e of
that fit, its sampling variance is v = sum of a[j]^2 e[j]^2 / df[j], in which every cell counts with
its own trial variance. df is what the fit leaves of a trial's variance: 1 - leverage (HC2),
adjusted for the cells' variances as by Bell and McCaffrey (2002). Then

    reliability = 1 - mean(v) / variance(b),

which is what split halves estimate. Its interval comes from the F distribution (Feldt, 1965).

For the *shrunk* effects, the mixed model is fitted again with each trial weighted by the precision
of its cell. A unit's effect is the average effect plus its random effect. Its interval holds the
uncertainty of both, and that of the shrinkage itself (Prasad and Rao, 1990).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from mtssm.common import Floats, Integers, cluster_degrees_of_freedom, number_rows
from mtssm.design import ContrastMatrix
from mtssm.errors import MtssmError, Remedy, listing, warn
from mtssm.fits import PLURALS
from mtssm.path_model import inference, mixed
from mtssm.path_model.model import UNUSABLE, Model
from mtssm.path_model.specification import Specification
from mtssm.reading.kinds import label

_COVARIATE_BINS, _PRIOR_DF, _LEAST_UNITS, _TINY = 5, 4, 2, 1e-8
_LEAST_SHARING = 5  # With fewer subjects, a stimulus's mean is too much their own noise.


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
    spec: Specification, question: ContrastMatrix, of: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each contrast and unit, and each contrast's reliability."""
    k = _grouping(spec, question, of)
    model, (unweighted, plain, size) = spec.model, spec.model.overall
    source = model.sources[k]
    unit, count = source.grouping.unit, source.grouping.shape[0]
    outcome = (model.values.mean(1) - model.products.matrix @ plain) / size
    separate = _least_squares(model, k, outcome, _cells(spec))
    if spec.fixed_stimuli and spec.stimuli is not None:
        outcome = outcome - _stimulus_means(spec, separate.residuals)
        separate = _least_squares(model, k, outcome, _cells(spec))
    point = mixed.weighted_reml(model.products, outcome, 1 / separate.variance)
    system, shifts, noise = point.system, point.derivatives, point.residual * size**2
    slopes = question.weights @ spec.slopes[of].at(spec.design.grid(question.settings))
    directions, by_unit = slopes @ source.basis_transform, _rows(spec, question, unit)
    tables, reliabilities, names = [], [], _names(spec, of, count)
    for name, direction, rows in zip(question.labels, directions, by_unit, strict=True):

        def answer(effects: mixed.Effects, d: Floats = direction, rows: Floats = rows) -> Floats:
            return d @ effects.units[k] + rows @ effects.coef

        alone, moves = direction @ system.unshared[k] @ direction, answer(shifts) * size
        variance = noise * (alone + np.square(answer(system.root)).sum(1))
        variance += 2 * ((moves @ point.covariance[:-1, :-1]) * moves).sum(1)
        mean = rows @ plain + size * answer(point.effects)[:, 0]
        table = inference.t_interval(mean, np.sqrt(variance), count - 1)
        average = rows @ (plain + size * unweighted.effects.coef[:, 0])
        raw = average + size * separate.effects(direction)
        tables.append(pd.DataFrame({"contrast": name, **table, "unshrunk": raw}, names))
        determined = np.isfinite(raw).sum() >= _LEAST_UNITS
        reliabilities.append([*_reliability(model, k, separate, direction), determined])
    columns = ["mean", "lower", "upper", "determined"]
    return pd.concat(tables), pd.DataFrame(reliabilities, question.labels, columns)


def _least_squares(model: Model, k: int, outcome: Floats, cell: Integers) -> LeastSquares:
    """Fit each unit to what the fixed effects and the other grouping leave of its trials."""
    products, effects = model.products, model.overall.point.effects
    (unit, columns, _), blocks = products.groupings[k], products.blocks[k]
    partial = outcome - products.predict(effects)[:, 0]
    partial += (columns * effects.units[k][unit, :, 0]).sum(1)
    inverses = np.linalg.pinv(blocks, 1e-10, hermitian=True)
    influence = products.spreads[k].T @ np.concatenate(inverses)
    departures = (inverses @ products.sum_by_unit(k, partial[:, None]))[..., 0]
    residuals = partial - (columns * departures[unit]).sum(1)
    leverage = (influence * columns).sum(1)
    prior_squares = _PRIOR_DF * model.overall.point.residual
    squares = np.bincount(cell, residuals**2) + prior_squares
    variance = (squares / (np.bincount(cell, 1 - leverage) + _PRIOR_DF))[cell]
    covariances = products.sum_by_unit(k, columns * variance[:, None])
    fitted = products.spreads[k].T @ np.concatenate(inverses @ covariances @ inverses)
    df = 1 - 2 * leverage + (fitted * columns).sum(1) / variance
    return LeastSquares(departures, inverses @ blocks, influence, residuals, variance, df)


def _stimulus_means(spec: Specification, residuals: Floats) -> Floats:
    """Return what each trial's stimulus adds for everyone. Left in, it would pass for noise."""
    stimulus = spec.stimuli.cat.codes.to_numpy()  # type: ignore[union-attr]
    subjects = pd.Series(spec.subject).groupby(stimulus).transform("nunique")[stimulus >= 0]
    if subjects.between(2, _LEAST_SHARING - 1).mean() > 0.5:
        cause = f"Fewer than {_LEAST_SHARING} subjects share most stimuli, so differences between"
        cause += " the stimuli count as noise and lower the reliability."
        fix = Remedy('fit with stimuli="sample".', stimuli="sample")
        warn(cause, "To allow for them,", fix)
    means = pd.Series(residuals).groupby(stimulus).transform("mean")
    return (means * (subjects >= _LEAST_SHARING)).fillna(0).to_numpy()


def _cells(spec: Specification) -> Integers:
    """Give each trial its cell of the design, with covariates cut at their quantiles."""
    codes = [np.zeros_like(spec.subject)]
    for name, column in spec.design.frame.items():
        binned = name in spec.design.covariates and column.nunique() > _COVARIATE_BINS
        values = np.ceil(column.rank(pct=True) * _COVARIATE_BINS) if binned else column
        codes.append(pd.factorize(values)[0])
    return number_rows(np.column_stack(codes))[0]


def _reliability(model: Model, k: int, fit: LeastSquares, direction: Floats) -> Floats:
    """Return the share of the unshrunk effects' variance that is real, and its 95% limits."""
    unit, effects = model.products.groupings[k].unit, fit.effects(direction)
    weights, replicated = np.square(fit.influence @ direction), fit.df > _TINY
    # A trial that is alone in its cell has no residual, so its unit's noise cannot be measured.
    usable = np.isfinite(effects) & (np.bincount(unit, weights * ~replicated) < _TINY)
    if usable.sum() < _LEAST_UNITS:
        return np.array([np.nan, 0, 1])
    terms = usable[unit] * weights * fit.residuals**2 / fit.df.clip(_TINY)
    noise = np.bincount(unit, terms)[usable]
    kept = cluster_degrees_of_freedom(model.matrix, unit) / len(effects)
    observed = max(np.square(effects[usable]).mean() / kept, 1e-300)
    # Satterthwaite's df. For normal noise, a squared residual's variance is 2/3 of its square.
    expected = max(observed - noise.mean(), 0) + noise
    df_observed = kept * expected.sum() ** 2 / np.square(expected).sum()
    df_noise = 3 * terms.sum() ** 2 / np.sum(terms**2 / fit.df.clip(_TINY)).clip(1e-300)
    quantiles = scipy.special.fdtri(df_observed, max(df_noise, 1), [0.975, 0.025])
    return (1 - noise.mean() / observed * np.append(1, quantiles)).clip(0, 1)


def _grouping(spec: Specification, question: ContrastMatrix, of: str) -> int:
    """Return the place of the grouping in the model, or say why it has no such random effects."""
    kinds = [source.kind for source in spec.model.sources]
    if of not in kinds:
        reason = UNUSABLE[spec.model.unusable[of]]
        raise MtssmError(f"This fit gives the {PLURALS[of]} no effects of their own: {reason}.")
    terms = spec.slopes[of].terms
    varying = {name for term in terms for p in term for name in (p.name, *p.variables)}
    if constant := [name for name in question.compared if name not in varying]:
        problem = f"Each {of} has one value of {listing(constant)}, so none has an effect of it."
        call = f"mtssm.individual_effects(fit, of={of!r})"
        raise MtssmError(f"{problem} For each one's own level, use {call}.")
    return kinds.index(of)


def _rows(spec: Specification, question: ContrastMatrix, unit: np.ndarray) -> Floats:
    """Return the question's rows at each unit's own constants, as (rows, units, terms)."""
    records = spec.by_unit(unit).to_dict("records") or [{}] * (unit.max() + 1)
    settings = [{**record, **setting} for setting in question.settings for record in records]
    rows = spec.design.marginals(settings) @ spec.model.basis_transform
    return np.tensordot(question.weights, rows.reshape(-1, len(records), rows.shape[-1]), 1)


def _names(spec: Specification, of: str, count: int) -> pd.Index:
    if of == "subject":
        return pd.Index(spec.subjects, name=of)
    named = [label(name) for name in spec.stimuli.cat.categories]  # type: ignore[union-attr]
    return pd.Index(named + [f"unnamed {k + 1}" for k in range(count - len(named))], name=of)
