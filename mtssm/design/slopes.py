"""The columns in which each subject, or each stimulus, has effects of its own."""

import math
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from mtssm.common.arrays import Floats, Integers
from mtssm.design.matrix import Design
from mtssm.design.predictors import Predictor, cross


class Slopes:
    """An intercept, and the part of each term that lies in some `varying` variables.

    Each term's columns are orthonormal over the trials, and orthogonal to those of the terms of
    lower order. So only their span matters, and neither the formula's coding nor its order.
    """

    def __init__(self, design: Design, varying: Collection[str]) -> None:
        kept = [
            tuple(p for p in term if set(p.variables) & set(varying)) for term in design.products
        ]
        terms = {frozenset(term): term for term in kept if term}.values()
        self.terms = sorted(terms, key=len)
        self._blocks = [(), *self.terms]
        raw = self._raw(len(design.frame), _by_trial)
        turns: list[Floats] = []
        ends = np.cumsum([math.prod(p.width for p in term) for term in self._blocks])
        unit = np.diag(1 / np.linalg.norm(raw, axis=0).clip(1e-300))
        for term, block in zip(self._blocks, np.split(unit, ends[:-1], axis=1), strict=True):
            lower = [
                t for t, other in zip(turns, self._blocks, strict=False) if len(other) < len(term)
            ]
            below = _orthonormalised(raw, np.hstack(lower)) if lower else unit[:, :0]
            turns.append(_orthonormalised(raw, block - below @ ((raw @ below).T @ (raw @ block))))
        self._turn, sizes = np.hstack(turns), [turn.shape[1] for turn in turns]
        self.columns = raw @ self._turn
        self.term: Integers = np.repeat(np.arange(len(sizes)), sizes)

    def at(self, grid: pd.DataFrame) -> Floats:
        """Return the columns at some settings, averaged over the variables that they lack."""
        return self._raw(len(grid), lambda predictor: predictor.at(grid, False)) @ self._turn

    def _raw(self, size: int, columns: Callable[[Predictor], Floats]) -> Floats:
        return np.hstack([cross(size, list(map(columns, term))) for term in self._blocks])


def _orthonormalised(raw: Floats, turn: Floats) -> Floats:
    """Recombine a map so that `raw @ turn` is an orthonormal basis of its own span."""
    _, spans, axes = np.linalg.svd(np.linalg.qr(raw @ turn, mode="r"), full_matrices=False)
    return turn @ axes[spans > 1e-8].T / spans[spans > 1e-8]


def _by_trial(predictor: Predictor) -> Floats:
    table = predictor.table(False)
    return table[predictor.codes] if predictor.levels else table
