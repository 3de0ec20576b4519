"""Each subject's or stimulus's own effect, and how reliably such effects differ.

A unit's own effect is the average effect plus its own departure, which the model shrinks towards 0
by as much as it is noise. Its interval holds the uncertainty of both, and that of the shrinkage
itself (Prasad and Rao, 1990).
"""

import numpy as np
import pandas as pd

from mtssm.arrays import Floats, by_cluster
from mtssm.design.asking import Question
from mtssm.errors import MtssmError, listing
from mtssm.path_model.mixed import Effects
from mtssm.path_model.specification import Specification
from mtssm.study.trials import label

_PLURALS = {"subject": "subjects", "stimulus": "stimuli"}


def individuals(
    spec: Specification, question: Question, of: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each contrast and unit, and each contrast's reliability."""
    from scipy.special import chdtri, stdtrit

    k = _grouping(spec, question, of)
    model, (point, plain, size) = spec.model, spec.model.overall
    system, source = point.system, model.sources[k]
    unit, count = source.grouping.unit, source.grouping.shape[0]
    own = question.weights @ spec.slopes[of].at(spec.design.grid(question.settings)) @ source.turn
    shifts, noise = _shifts(spec), point.residual * size**2
    unshrunk, tables, reliabilities = _unshrunk(spec, k), [], []
    for name, direction, rows in zip(
        question.labels, own, _rows(spec, question, unit), strict=True
    ):

        def answer(effects: Effects, d: Floats = direction, rows: Floats = rows) -> Floats:
            return d @ effects.units[k] + rows @ effects.coef

        alone, shared = direction @ system.own[k] @ direction, direction @ system.root.units[k]
        moves = answer(shifts) * size
        variance = noise * (alone + np.square(answer(system.root)).sum(1))
        variance += 2 * ((moves @ point.covariance[:-1, :-1]) * moves).sum(1)
        mean, sd = rows @ plain + size * answer(point.effects)[:, 0], np.sqrt(variance)
        reach = stdtrit(count - 1, 0.975) * sd
        table = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
        raw = mean + unshrunk @ direction
        tables.append(pd.DataFrame({"contrast": name, **table, "unshrunk": raw}))

        true = direction @ system.sigmas[k] @ direction
        share = np.clip(1 - (alone.mean() + shared.var(0, ddof=1).sum()) / true, 1e-9, 1)
        weights = np.zeros(len(point.covariance))
        start = k * len(point.bases[0])
        weights[start : start + len(point.bases[k])] = direction @ point.bases[k] @ direction
        weights[-1] = true / share
        df = max(2 * (true / share) ** 2 / (weights @ point.sampling_covariance @ weights), 1)
        limits = (1 - (1 - share) * chdtri(df, [0.025, 0.975]) / df).clip(0, 1)
        reliabilities.append([share, *limits])
    names = _names(spec, of, count)
    return (
        pd.concat([table.set_axis(names) for table in tables]),
        pd.DataFrame(reliabilities, question.labels, ["mean", "lower", "upper"]),
    )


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


def _shifts(spec: Specification) -> Effects:
    """Return the derivatives of the solution in the variances."""
    point = spec.model.overall.point
    count, start, units = len(point.theta), 0, []
    for basis, g, effects in zip(
        point.bases, point.system.precisions, point.effects.units, strict=True
    ):
        units.append(np.zeros((*effects.shape[:2], count)))
        own = slice(start, start := start + len(basis))
        units[-1][..., own] = np.einsum("jab,ib->iaj", g @ basis @ g, effects[..., 0])
    return point.system.solve(Effects(units, np.zeros((len(point.effects.coef), count))))


def _unshrunk(spec: Specification, k: int) -> Floats:
    """Return how far each unit's own least squares lie from its estimate; NaN if it has none."""
    point, _, size = spec.model.overall
    blocks = point.system.products.blocks[k]
    moves = (
        np.linalg.pinv(blocks, hermitian=True) @ point.system.precisions[k] @ point.effects.units[k]
    )
    return np.where(np.linalg.eigvalsh(blocks)[:, :1] > 1e-8, size * moves[..., 0], np.nan)


def _names(spec: Specification, of: str, count: int) -> pd.Index:
    if of == "subject":
        return pd.Index(spec.subjects, name=of)
    named = [label(name) for name in spec.stimuli.cat.categories]  # type: ignore[union-attr]
    return pd.Index(named + [f"unnamed {k + 1}" for k in range(count - len(named))], name=of)
