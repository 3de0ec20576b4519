"""The pieces that a formula multiplies: a column, or a call such as scale(age) or C(age > 60).

Each *predictor* is treated as if it were a column of the data. So where a question averages over
it, a categorical one has its levels counted equally and a numeric one stands at its own mean, and
`log(x)` answers as a column of logs would. The exception is a *curve* of several columns, such as
`x + I(x**2)` or `poly(x, 2)`. No x gives all of those their means, so they stand at the mean of x.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from mtssm.common import Floats, MtssmError, Remedy, listing, unknown
from mtssm.design.formula import MATHS, quote
from mtssm.reading.kinds import label

MOST_TERMS = 500

Evaluate = Callable[[Any, pd.DataFrame], Any]


def _categorical(values: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Stand in for formulaic's C(), which pools levels that are not listed into the baseline."""
    from formulaic.transforms.contrasts import C

    column = pd.Series(getattr(values, "__wrapped__", values))
    labelled = column.dtype == "category"
    observed = list(column.cat.categories) if labelled else column.dropna().unique().tolist()
    if len(observed) > MOST_TERMS:
        cause = f"C() would need more than {MOST_TERMS} coefficients, for {len(observed):,} levels."
        fix = "Use it for conditions; subjects and stimuli are allowed for without it."
        raise MtssmError(f"{cause} {fix}")
    spell: Callable[[Any], Any] = label if labelled else lambda level: level
    if levels is not None:
        levels = [spell(level) for level in levels]
        if left_out := [level for level in observed if level not in levels]:
            cause = f"levels= in C() leaves out {listing(left_out)}."
            fix = Remedy("choose their trials with keep= in mtssm.prepare.", keep=...)
            raise MtssmError(cause, "List every level; to analyse only some,", fix)
    if isinstance(getattr(contrasts, "base", None), str | int | float):
        contrasts = replace(contrasts, base=spell(contrasts.base))
        if labelled and contrasts.base not in observed:
            raise unknown("level to be the base called", contrasts.base, observed)
    return C(values, contrasts, levels=levels, **options)


@cache
def _transforms() -> dict[str, Any]:
    """Return the functions that a formula calls in place of formulaic's own."""
    from formulaic.materializers import FactorValues
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_transform

    @stateful_transform
    def natural_spline(values: Any, *sizes: Any, _state: Any = None, **options: Any) -> Any:
        """Tell formulaic that the columns of cr() add up to 1, as a factor's do."""
        basis = TRANSFORMS["cr"](values, *sizes, _state=_state, **options)
        return FactorValues(basis, spans_intercept=True, drop_field=1)

    maths = {name: getattr(np, name) for name in MATHS}
    return {**maths, "np": SimpleNamespace(**maths), "C": _categorical, "cr": natural_spline}


def model_matrix(formula: Any, frame: pd.DataFrame) -> Any:
    """Apply one of formulaic's formulas or model specifications to a table."""
    with np.errstate(all="ignore"):
        options = {"context": _transforms(), "output": "numpy", "na_action": "ignore"}
        return formula.get_model_matrix(frame, **options)


class Predictor:
    """One predictor of a formula. It has two codings: in full, and reduced beside an intercept.

    Attributes
    ----------
    name : str
        The variable, if the predictor is that variable as it is or as a factor; else the call.
    variables : list of str
    levels : list of str
        Empty for a numeric predictor.
    centres : dict
        For a part of a curve, where its variables stand unless a question sets them.
    """

    def __init__(
        self, factor: Any, spelled: str, variables: list[str], frame: pd.DataFrame, run: Evaluate
    ) -> None:
        self.factor, self.spelled, self.variables = factor, spelled, variables
        self._frame, self._run = frame, run
        self._built: dict[bool, tuple[Any, Floats]] = {}
        self._plain = factor.eval_method.value == "lookup"
        self.name, self.levels = spelled, []
        self.centres: dict[str, float] = {}
        if not variables:
            raise MtssmError(f"{spelled!r} in the formula uses no column. Take it out.")
        first = frame[variables[0]]
        if self._plain:
            self.levels = list(first.cat.categories) if first.dtype == "category" else []
            self.codes = first.cat.codes.to_numpy() if self.levels else np.empty(0, int)
            return
        spec, full = self._build(False)
        if levels := spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories"):
            self.levels, self.codes = [label(level) for level in levels], full.argmax(1)
            alike = first.dtype == "category" and set(self.levels) == set(first.cat.categories)
            if alike and (np.array(self.levels)[self.codes] == first.to_numpy()).all():
                self.name, self.levels = variables[0], list(first.cat.categories)
                self.codes = first.cat.codes.to_numpy()

    @property
    def written(self) -> str:
        """The predictor as R would take it."""
        if self.name in self.variables:
            return quote(self.name) if self._plain else f"factor({quote(self.name)})"
        return re.sub(r"^C\(", "factor(", self.spelled).replace("np.", "")

    @property
    def width(self) -> int:
        """The number of columns in full."""
        return len(self.levels) or self.table(False).shape[1]

    @cached_property
    def direction(self) -> int:
        """1 or -1 for one column that only rises or only falls with one covariate; else 0."""
        variable = self._frame[self.variables[0]]
        if self.levels or self.width > 1 or self.variables[1:] or variable.dtype == "category":
            return 0
        changes = np.diff(self.table(False)[np.unique(variable, return_index=True)[1], 0])
        return int((changes > 0).all()) - int((changes < 0).all())

    @cached_property
    def linear(self) -> bool:
        """Whether the predictor is a covariate in other units, as scale(x) is."""
        if not self.direction:
            return False
        correlation = np.corrcoef(self._frame[self.variables[0]], self.table(False)[:, 0])[0, 1]
        return bool(abs(correlation) > 1 - 1e-12)

    def table(self, reduced: bool) -> Floats:
        """Return the columns for each level or, if the predictor is numeric, for each trial."""
        if self._plain and self.levels:
            return np.eye(len(self.levels))[:, int(reduced) :]
        if self._plain:
            return self._frame[self.variables[0]].to_numpy(float)[:, None]
        columns = self._build(reduced)[1]
        return columns[np.unique(self.codes, return_index=True)[1]] if self.levels else columns

    def at(self, settings: pd.DataFrame, reduced: bool) -> Floats:
        """Return the columns at each setting of some variables, averaged over the others."""
        if self.levels and self.name in settings:
            return self.table(reduced)[list(map(self.levels.index, settings[self.name].tolist()))]
        if self.name in settings:
            return settings[self.name].to_numpy(float)[:, None]
        settings = settings.assign(**{n: v for n, v in self.centres.items() if n not in settings})
        given = [name for name in self.variables if name in settings]
        if not given:
            return self.table(reduced).mean(0, keepdims=True)
        spec, others = self._build(reduced)[0], [n for n in self.variables if n not in given]
        grid = settings[given].merge(self._frame[others], how="cross") if others else settings
        columns = np.array(self._run(spec, grid), float)[:, int(reduced) :]
        return columns.reshape(len(settings), -1, columns.shape[1]).mean(1)

    def changes(self, reduced: bool) -> Floats:
        """Return how the columns change: from the first level to each other, or for one unit."""
        table = self.table(reduced)
        if self.levels:
            return table[1:] - table[0]
        if table.shape[1] == 1 == self.width:
            return np.ones((1, 1))
        # A basis such as cr(x) can hold a constant, which is no effect of x.
        full = self.table(False)
        axes, sizes, _ = np.linalg.svd(full - full.mean(0), full_matrices=False)
        return axes[:, sizes > 1e-9 * sizes[0]].T @ table

    def _build(self, reduced: bool) -> tuple[Any, Floats]:
        from formulaic import Formula
        from formulaic.parser.types import Term

        if reduced not in self._built:
            terms = [*Formula("1")] * reduced + [Term([self.factor])]
            built = self._run(Formula(terms), self._frame)
            self._built[reduced] = built.model_spec, np.array(built, float)[:, int(reduced) :]
        return self._built[reduced]


def cross(size: int, parts: Sequence[Floats]) -> Floats:
    """Multiply each column of each part by every column of the others; the first varies fastest."""
    block = np.ones((size, 1))
    for part in parts:
        block = (part[:, :, None] * block[:, None, :]).reshape(size, -1)
    return block
