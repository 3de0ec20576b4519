"""The design matrix X of beta = X theta, and its rows for the levels that users ask about."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mtssm.design.formula import MATHS, parse, quote
from mtssm.errors import MtssmError, listing, unknown
from mtssm.study import trials

MOST_TERMS = 500

_FUNCTIONS = {name: getattr(np, name) for name in MATHS}
_CONTEXT = {**_FUNCTIONS, "np": SimpleNamespace(**_FUNCTIONS)}


class Design:
    """A formula applied to the trials at some cells of a dataset's grid.

    Attributes
    ----------
    frame : DataFrame
        The formula's variables, one row a trial.
    factors : dict
        The levels of each categorical variable, in order.
    covariates : list of str
        The numeric variables.
    matrix : (trials, terms) array
    terms : list of str
    """

    def __init__(self, data: xr.Dataset, formula: str, cells: NDArray[np.bool_]) -> None:
        parsed = parse(formula, trials.variables(data))
        self.formula, self._aliases = formula, parsed.aliases
        self.frame = trials.table(data, parsed.columns, cells)
        trials.check_complete(data, self.frame, cells)
        for name in parsed.as_factors:
            self.frame[name] = trials.as_factor(self.frame[name])
        self.factors: dict[str, list[str]] = {
            str(name): list(column.cat.categories)
            for name, column in self.frame.items()
            if column.dtype == "category"
        }
        self.covariates = [name for name in parsed.columns if name not in self.factors]
        self._check_levels(parsed.formula)
        built = self._evaluate(parsed.formula, self.frame)
        self._spec, self.terms = built.model_spec, list(built.model_spec.column_names)
        self.matrix = np.array(built, float).reshape(len(self.frame), len(self.terms))
        if len(bad := np.argwhere(~np.isfinite(self.matrix))):
            raise MtssmError(
                f"The term {self.terms[bad[0, 1]]!r} is not finite in "
                f"{trials.locate(data, cells, bad[0, 0])}. Change the transform, or leave out the "
                "trials that it cannot take."
            )
        self._check_rank()

    def levels(self, factor: str) -> list[str]:
        """Return a factor's levels, or say why it is not a factor of the formula."""
        if factor in self.covariates:
            raise MtssmError(
                f"{factor!r} is numeric, so the formula treats it as a covariate. If its numbers "
                f"are codes for conditions, write C({quote(factor)}) in the formula."
            )
        if factor not in self.factors:
            raise unknown("factor in the formula called", factor, self.factors)
        return self.factors[factor]

    def relabelled(self, factor: str, level: str) -> NDArray[np.float64]:
        """Return the matrix as it would be if every trial had one level of a factor."""
        labels = pd.Categorical([level] * len(self.frame), self.factors[factor])
        return np.array(self._evaluate(self._spec, self.frame.assign(**{factor: labels})), float)

    def marginals(self, settings: Sequence[Mapping[str, Any]]) -> NDArray[np.float64]:
        """Return the design row at each setting of some variables, averaged over the others.

        Other factors' levels count equally, and other covariates stand at their means.
        """
        for name, value in (item for setting in settings for item in setting.items()):
            if name not in self.frame:
                raise unknown("variable in the formula called", name, self.frame)
            if name in self.factors and trials.label(value) not in self.factors[name]:
                raise unknown(f"level of {name!r} called", value, self.factors[name])
            if name in self.covariates and not isinstance(value, int | float | np.number):
                raise MtssmError(f"The covariate {name!r} needs a number; got {value!r}.")
        others = {name: levels for name, levels in self.factors.items() if name not in settings[0]}
        means = self.frame[self.covariates].mean().to_dict()
        records = [
            {**means, **dict(zip(others, levels, strict=True)), **setting}
            for setting in settings
            for levels in itertools.product(*others.values())
        ]
        grid = pd.DataFrame(records, index=pd.RangeIndex(len(records)))
        for name, levels in self.factors.items():
            grid[name] = pd.Categorical(grid[name].map(trials.label), levels)
        rows = np.array(self._evaluate(self._spec, grid), float)
        if not np.isfinite(rows).all():
            raise MtssmError(f"The formula is not finite at {dict(settings[0])}. Try other values.")
        return rows.reshape(len(settings), -1, len(self.terms)).mean(1)

    def _evaluate(self, formula: Any, frame: pd.DataFrame) -> Any:
        frame = frame.assign(**{alias: frame[name] for alias, name in self._aliases.items()})
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                return formula.get_model_matrix(
                    frame, context=_CONTEXT, output="numpy", na_action="ignore"
                )
        except Exception as error:  # A transform can fail in any way on the wrong kind of column.
            kinds = f"Factors: {listing(self.factors) or 'none'}. "
            raise MtssmError(
                f"Cannot compute the formula {self.formula!r}: {str(error).splitlines()[0]} "
                f"{kinds}Arithmetic and transforms other than C() need numeric columns."
            ) from None

    def _check_levels(self, formula: Any) -> None:
        if not len(formula):
            raise MtssmError(
                f'The formula {self.formula!r} has no terms. Name a variable, or use "1" for the '
                "overall level alone."
            )
        for name, levels in self.factors.items():
            if len(levels) == 1:
                raise MtssmError(
                    f"{name!r} is {levels[0]!r} in every trial that is kept, so it has no effect "
                    "to estimate. Take it out of the formula, or keep trials of its other levels."
                )
        for term in formula:
            sizes = {
                f.expr: len(self.factors[f.expr]) for f in term.factors if f.expr in self.factors
            }
            if np.prod(list(sizes.values()), dtype=float) > MOST_TERMS:
                raise MtssmError(
                    f"The term {term} needs more than {MOST_TERMS} coefficients (levels: {sizes}). "
                    "If a column holds numbers, convert it from text; if not, simplify the formula."
                )

    def _check_rank(self) -> None:
        norms = np.linalg.norm(self.matrix, axis=0)
        if not norms.all():
            raise MtssmError(
                f"The design is empty for {listing(np.array(self.terms)[norms == 0])}: the term is "
                "0 in every trial that is kept. Take that variable or interaction out."
            )
        # Each term's distance from the span of those before it is on the diagonal of R.
        triangle = np.asarray(np.linalg.qr(self.matrix / norms, mode="r"))
        distance = np.zeros(len(self.terms))
        distance[: len(triangle)] = np.abs(triangle.diagonal())
        if (distance < 1e-7).any():
            first = int(np.argmax(distance < 1e-7))
            recipe = np.linalg.lstsq(triangle[:, :first], triangle[:, first])[0]
            sources = np.array(self.terms[:first])[np.abs(recipe) > 1e-6]
            raise MtssmError(
                f"The design is collinear: {self.terms[first]!r} follows from {listing(sources)}, "
                "so their effects cannot be told apart. Take one of them out of the formula, or "
                "center() a covariate that hardly varies about its mean."
            )
