"""The columns in which each subject, or each stimulus, has effects of its own."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from mtssm.arrays import Floats, Integers
from mtssm.design.matrix import Design
from mtssm.design.predictors import Predictor, cross


class Slopes:
    """An intercept, and the part of each term that lies in some `varying` variables.

    The columns are orthonormal over the trials and ordered by term, with each term's made
    orthogonal to those before it. So only their span matters, and not the formula's coding.
    """

    def __init__(self, design: Design, varying: Collection[str]) -> None:
        kept = [
            tuple(p for p in term if set(p.variables) & set(varying)) for term in design.products
        ]
        terms = {frozenset(term): term for term in kept if term}.values()
        self.terms = sorted(terms, key=len)
        self._blocks = [(), *self.terms]
        raw = self._raw(len(design.frame), _by_trial)
        basis = np.empty((len(raw), 0))
        turn, start, sizes = np.empty((raw.shape[1], 0)), 0, []
        for term in self._blocks:
            own = slice(start, start := start + int(np.prod([p.width for p in term])))
            norms = np.linalg.norm(raw[:, own], axis=0).clip(1e-300)
            shared = basis.T @ raw[:, own] / norms
            rest = raw[:, own] / norms - basis @ shared
            spans, axes = np.linalg.svd(np.linalg.qr(rest, mode="r"), full_matrices=False)[1:]
            scale = axes[spans > 1e-8].T / spans[spans > 1e-8]
            maps = (np.eye(raw.shape[1])[:, own] / norms - turn @ shared) @ scale
            turn, basis = np.hstack([turn, maps]), np.hstack([basis, rest @ scale])
            sizes.append(scale.shape[1])
        self._turn, self.columns = turn, basis
        self.term: Integers = np.repeat(np.arange(len(sizes)), sizes)

    def at(self, grid: pd.DataFrame) -> Floats:
        """Return the columns at some settings, averaged over the variables that they lack."""
        return self._raw(len(grid), lambda predictor: predictor.at(grid, False)) @ self._turn

    def _raw(self, size: int, columns: Callable[[Predictor], Floats]) -> Floats:
        return np.hstack([cross(size, list(map(columns, term))) for term in self._blocks])


def _by_trial(predictor: Predictor) -> Floats:
    table = predictor.table(False)
    return table[predictor.codes] if predictor.levels else table
