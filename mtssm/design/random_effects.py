"""The random-effects design: the columns in which subjects, or stimuli, differ from one another.

A grouping factor gets a random intercept, and a random slope for the part of each fixed-effect term
that varies within its groups. In lme4's words, `a * b` with only `a` within subjects gives
`(1 + a | subject)`.
"""

import math
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from mtssm.common import Floats, Integers
from mtssm.design.matrix import Design
from mtssm.design.predictors import Predictor, cross


class RandomEffectsDesign:
    """An intercept, and the part of each term that lies in some `varying` variables.

    Each term's columns are orthonormal over the trials, and orthogonal to those of the terms of
    lower order. So only their span matters, and neither the formula's coding nor its order.
    """

    def __init__(self, design: Design, varying: Collection[str]) -> None:
        used = {p for name in varying for p in design.using(name)}
        kept = [tuple(p for p in term if p in used) for term in design.products]
        terms = {frozenset(term): term for term in kept if term}.values()
        self.terms = sorted(terms, key=len)
        self._blocks = [(), *self.terms]
        raw = self._raw(len(design.frame), _by_trial)
        transforms: list[Floats] = []
        ends = np.cumsum([math.prod(p.width for p in term) for term in self._blocks])
        unit = np.diag(1 / np.linalg.norm(raw, axis=0).clip(1e-300))
        for term, block in zip(self._blocks, np.split(unit, ends[:-1], axis=1), strict=True):
            earlier = zip(transforms, self._blocks, strict=False)
            lower = [transform for transform, other in earlier if len(other) < len(term)]
            below = _orthonormalised(raw, np.hstack(lower)) if lower else unit[:, :0]
            residual = block - below @ ((raw @ below).T @ (raw @ block))
            transforms.append(_orthonormalised(raw, residual))
        self._basis_transform, sizes = np.hstack(transforms), [part.shape[1] for part in transforms]
        self.columns = raw @ self._basis_transform
        self.term: Integers = np.repeat(np.arange(len(sizes)), sizes)

    def at(self, grid: pd.DataFrame) -> Floats:
        """Return the columns at some settings, averaged over the variables that they lack."""
        raw = self._raw(len(grid), lambda predictor: predictor.at(grid, False))
        return raw @ self._basis_transform

    def _raw(self, size: int, columns: Callable[[Predictor], Floats]) -> Floats:
        return np.hstack([cross(size, list(map(columns, term))) for term in self._blocks])


def _orthonormalised(raw: Floats, transform: Floats) -> Floats:
    """Recombine a map so that `raw @ transform` is an orthonormal basis of its own span."""
    _, spans, axes = np.linalg.svd(np.linalg.qr(raw @ transform, mode="r"), full_matrices=False)
    return transform @ axes[spans > 1e-8].T / spans[spans > 1e-8]


def _by_trial(predictor: Predictor) -> Floats:
    table = predictor.table(False)
    return table[predictor.codes] if predictor.levels else table
