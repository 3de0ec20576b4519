"""The fixed-effects design matrix X of a formula, and its rows for the conditions asked about.

X has one row a trial and one column a coefficient. The row of a condition, its *marginal*, averages
over whatever the condition does not name, so that row @ coefficients is an estimated marginal mean.
Effects are tested by differences of such rows, which no coding of the factors changes.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, Floats, Mask, MtssmError, Remedy, listing, memory, unknown
from mtssm.design.formula import parse, quote
from mtssm.design.predictors import MOST_TERMS, Predictor, cross, model_matrix
from mtssm.reading.kinds import factor_type, level_named
from mtssm.study import trials

Setting = Mapping[str, Any]
Settings = Sequence[Setting]
Term = tuple[Predictor, ...]
_Columns = Callable[[Predictor, bool], Floats]  # a predictor's, in full or reduced

FEW_VALUES = 5
"""A covariate with no more values than this is taken at those values."""

_NUDGE = 1e-3
_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "log1p": np.expm1,
    "sqrt": np.square,
}


class Design:
    """A formula's terms applied to the trials at some cells of a dataset's grid.

    Attributes
    ----------
    frame : DataFrame
        The formula's variables, one row a trial.
    factors : dict
        The levels of each categorical variable, in order.
    covariates : list of str
        The numeric variables.
    coded : list of str
        The factors that are numbers in the data, and that C() takes as levels.
    calls : dict
        By name, the calls that stand for their variables as a column would, such as log(freq).
    matrix : (trials, terms) array
    terms : list of str
        The names of the matrix's columns.
    products : list of tuple
        The predictors that each term of the formula multiplies; none for the intercept.
    """

    def __init__(self, data: xr.Dataset, formula: str, cells: Mask) -> None:
        known = trials.variables(data)
        stray = [str(n) for n, v in data.variables.items() if set(v.dims) - {*GRID, "step"}]
        parsed = parse(formula, [*known, *stray])
        self.formula, self._aliases = formula, parsed.aliases
        self.frame = trials.table(data, parsed.columns, cells)
        trials.check_complete(data, self.frame, cells)
        self.coded = [n for n in parsed.as_factors if self.frame[n].dtype != "category"]
        for name in self.coded:
            self.frame[name] = trials.as_factor(self.frame[name])
        labelled = self.frame.select_dtypes("category")
        self.factors = {str(name): list(labelled[name].cat.categories) for name in labelled}
        self.covariates = [name for name in parsed.columns if name not in self.factors]
        self._predictors = {
            f.expr: Predictor(f, parsed.spelled[f.expr], uses, self.frame, self._evaluate)
            for f in dict.fromkeys(f for term in parsed.formula for f in term.factors)
            if (uses := parsed.uses.get(f.expr)) is not None
        }
        self.products: list[Term] = [
            tuple(self._predictors[f.expr] for f in term.factors if f.expr in self._predictors)
            for term in parsed.formula
        ]
        self._check_terms()
        built = self._evaluate(parsed.formula, self.frame)
        self._spec = built.model_spec
        self.terms = _spelled_terms(self._spec.column_names, parsed.spelled)
        self.matrix = np.array(built, float).reshape(len(self.frame), len(self.terms))
        if len(bad := np.argwhere(~np.isfinite(self.matrix))):
            raise MtssmError(
                f"The term {self.terms[bad[0, 1]]!r} is not finite in "
                f"{trials.locate(data, cells, bad[0, 0])}. Change the transform, or leave out the "
                "trials that it cannot take."
            )
        self._check_rank()
        self._curves = {name: self._curve(name) for name in self.covariates}
        for name, parts in self._curves.items():
            for predictor in parts:
                predictor.centres[name] = self.usual_values(name)[1]
        self.calls = {
            p.name: p
            for p in self._predictors.values()
            if not (p.levels or p.centres or p.width > 1 or p.name in self.frame)
            and all(self.using(name) == [p] for name in p.variables)
        }

    def _curve(self, covariate: str) -> list[Predictor]:
        """List the predictors that together give a covariate several columns. A cut is none."""
        numeric = [p for p in self.using(covariate) if not p.levels]
        parts = [p for p in numeric if p.direction or len(np.unique(p.table(False))) > 2]
        return parts if sum(p.width for p in parts) > 1 else []

    def _inner_call(self, covariate: str) -> str:
        """Name the function that a whole curve is drawn through, as log is in poly(log(x), 2)."""
        name = re.escape(quote(covariate))
        spelled = " ".join(p.spelled for p in self._curves.get(covariate, ()))
        for function in _INVERSES if spelled else ():
            rest = re.sub(rf"\b{function}\({name}\)", "", spelled)
            if not re.search(rf"(?<![\w.]){name}(?![\w(])", rest):
                return function
        return ""

    def centred(self, covariate: str) -> str:
        """Name that at whose mean a curve stands: its covariate, or a call such as log(x)."""
        function = self._inner_call(covariate)
        return f"{function}({covariate})" if function else covariate

    def usual_values(self, name: str) -> Floats:
        """Return a covariate's or a call's mean, and one sd either side, on a curve's own scale."""
        function = self._inner_call(name)
        column = getattr(np, function)(self.column(name)) if function else self.column(name)
        values = column.mean() + np.array([-1, 0, 1]) * column.std()
        # A curve may have no value beyond the data, as a spline or x + log(x) has none.
        if not all(predictor.linear or predictor.levels for predictor in self.using(name)):
            values = values.clip(column.min(), column.max())
        if not function:
            return values
        return _INVERSES[function](values).clip(*self.column(name).agg(["min", "max"]))

    def carries_slope(self, predictor: Predictor) -> bool:
        """Tell whether a predictor is the plainest part of a curve, as x is of x + I(x**2)."""
        steady = [p for p in self._curves.get(predictor.variables[0], ()) if p.direction]
        plainest = sorted(steady, key=lambda p: (len(p.name), p.name))[:1]
        return predictor in ([p for p in steady if p.linear] or plainest)

    def entered(self, covariate: str) -> str:
        """Name a covariate on the formula's scale: "log(freq)" for "freq", unless it is linear."""
        calls = (p for p in self.calls.values() if p.variables == [covariate] and not p.linear)
        return next((p.name for p in calls), covariate)

    def is_numeric(self, name: str) -> bool:
        """Tell whether a name is a covariate's, or that of a call which stands for some."""
        return name in self.covariates or name in self.calls

    @property
    def categories(self) -> dict[str, list[str]]:
        """The levels of the factors, and of categorical calls such as C(age > 60)."""
        return self.factors | {p.name: p.levels for p in self._predictors.values() if p.levels}

    def column(self, name: str) -> pd.Series:
        """Return each trial's value of a variable or of a call."""
        if name in self.frame:
            return self.frame[name]
        if name in self.calls:
            return pd.Series(self.calls[name].table(False)[:, 0])
        predictor = next(p for p in self._predictors.values() if p.name == name)
        return pd.Series(pd.Categorical.from_codes(predictor.codes, predictor.levels))

    def levels(self, factor: str) -> list[str]:
        """Return a factor's levels, or say why it is not a factor of the formula."""
        if factor in self.covariates:
            problem = f"{factor!r} is numeric, so the formula treats it as a covariate."
            if calls := [p.name for p in self.using(factor) if p.levels]:
                advice = f"Ask for {calls[0]!r} to compare the levels that the formula makes of it."
                raise MtssmError(f"{problem} {advice}")
            slope = f"mtssm.trends(fit, {factor!r}) gives its slope."
            codes = f"If its numbers are codes for conditions, write C({quote(factor)})"
            fix = Remedy(slope, view="Slopes of a covariate")
            raise MtssmError(problem, fix, codes, "in the formula.")
        if factor not in self.categories:
            raise unknown("factor in the formula called", factor, self.categories)
        return self.categories[factor]

    def using(self, variable: str) -> list[Predictor]:
        """List the predictors that use a variable."""
        return [p for p in self._predictors.values() if variable in p.variables]

    def variables_of(self, term: Term) -> tuple[str, ...]:
        """Return the names by which a question asks for a term."""
        whole = [p for p in term if p.levels or (p.name in self.calls and p.variables[1:])]
        names = (name for p in term for name in ([p.name] if p in whole else p.variables))
        return tuple(dict.fromkeys(names))

    def crosses(self, names: Sequence[str]) -> bool:
        """Tell whether some term of the formula holds all of some variables."""
        terms = ({n for p in term for n in (p.name, *p.variables)} for term in self.products)
        return any(set(names) <= term for term in terms)

    def relabelled(self, factor: str, level: str) -> pd.DataFrame:
        """Return the trials' variables as they would be if all had one level of a factor."""
        labels = pd.Categorical([level] * len(self.frame), self.factors[factor])
        return self.frame.assign(**{factor: labels})

    def matrix_for(self, frame: pd.DataFrame) -> Floats:
        """Return the matrix for other values of the variables."""
        return np.array(self._evaluate(self._spec, frame), float)

    def marginals(self, settings: Settings) -> Floats:
        """Return the design row at each setting of some variables, averaged over the others.

        Other factors' levels count equally, and other covariates stand at their means.
        """
        grid = self.grid(settings)
        rows = self._multiply(len(grid), lambda predictor, reduced: predictor.at(grid, reduced))
        if not np.isfinite(rows).all():
            raise MtssmError(f"The formula is not finite at {dict(settings[0])}. Try other values.")
        return rows

    def grid(self, settings: Settings) -> pd.DataFrame:
        """Check some settings of the same variables, and return them as a table."""
        grid, categories = {}, self.categories
        for name in settings[0]:
            values = [setting[name] for setting in settings]
            if name in categories:
                values = [level_named(value, categories[name]) for value in values]
                for value in sorted(set(values) - set(categories[name])):
                    raise unknown(f"level of {name!r} called", value, categories[name])
                codes = list(map(categories[name].index, values))
                grid[name] = pd.Categorical.from_codes(codes, dtype=factor_type(*categories[name]))
            elif self.is_numeric(name):
                for value in values:
                    if not isinstance(value, int | float | np.number):
                        raise MtssmError(f"The covariate {name!r} needs a number; got {value!r}.")
                grid[name] = np.array(values, float)
            else:
                raise unknown("variable in the formula called", name, self.frame)
        return pd.DataFrame(grid, index=pd.RangeIndex(len(settings)))

    def effects(self) -> dict[Term, Floats]:
        """Return each main effect and interaction with independent rows that test it.

        The rows compare marginal means, so they do not depend on how the formula is coded. A term
        such as a:b also holds the main effects of a and of b, and the row of x in x + I(x**2) is
        the curve's slope at the mean of x.
        """
        terms: dict[frozenset[str], Term] = {}
        for product in self.products:
            optional = [(True, False) if p.levels else (True,) for p in product]
            for kept in itertools.product(*optional):
                if term := tuple(itertools.compress(product, kept)):
                    terms.setdefault(frozenset(p.name for p in term), term)
        order = [p.name for p in self._predictors.values()]
        ranked = sorted(terms.values(), key=lambda t: (len(t), [order.index(p.name) for p in t]))
        return {term: rows for term in ranked if len(rows := self._hypothesis(term))}

    def _hypothesis(self, term: Term) -> Floats:
        """Return the hypothesis matrix L of a term: it has no effect if L @ coefficients is 0."""
        shared = Counter(name for p in term for name in p.variables)
        sloped = [p for p in term if self.carries_slope(p) and shared[p.variables[0]] == 1]
        sizes = {p.name: len(p.changes(False)) for p in term if p not in sloped}
        size = math.prod(sizes.values())
        picks = dict(zip(sizes, np.indices(list(sizes.values())).reshape(-1, size), strict=True))

        def rows_at(centres: Setting) -> Floats:
            moved, nothing = self.grid([centres]), self.grid([{}])

            def columns(predictor: Predictor, reduced: bool) -> Floats:
                if predictor.name in picks:
                    return predictor.changes(reduced)[picks[predictor.name]]
                return predictor.at(moved if predictor.centres else nothing, reduced)

            return self._multiply(size, columns, list(sizes))

        rows = np.zeros((size, len(self.terms)))
        for ends in itertools.product(*map(self._slope_weights, sloped)):
            centres = {name: value for name, value, _ in ends}
            rows += math.prod(weight for *_, weight in ends) * rows_at(centres)
        norms = np.linalg.norm(self.matrix, axis=0)
        _, spans, axes = np.linalg.svd(rows / norms, full_matrices=False)
        rank = int((spans > 1e-9 * spans[0]).sum())
        return rows if rank == len(rows) else axes[:rank] * norms

    def around(self, name: str, value: float) -> tuple[float, float]:
        """Return two values of a covariate so near another that a curve is straight between."""
        column = self.column(name)
        step = _NUDGE * (min(column.std(), value) if min(column.min(), value) > 0 else column.std())
        return value - step, value + step

    def _slope_weights(self, predictor: Predictor) -> list[tuple[str, float, float]]:
        """Return each (variable, value, weight) of the slope at the mean, per unit of a call."""
        name = predictor.variables[0]
        low, high = self.around(name, predictor.centres[name])
        run = np.diff(predictor.at(self.grid([{name: low}, {name: high}]), False)[:, 0]).item()
        return [(name, low, -1 / run), (name, high, 1 / run)]

    def _multiply(self, size: int, columns: _Columns, needs: Sequence[str] = ()) -> Floats:
        """Build rows from their predictors' columns; a product that lacks one it `needs` is 0."""
        blocks = []
        for part in (part for term in self._spec.structure for part in term.scoped_terms):
            used = [(self._predictors[f.factor.expr], f.reduced) for f in part.factors]
            block = cross(size, [columns(*pair) for pair in used]) * part.scale
            blocks.append(block * (set(needs) <= {predictor.name for predictor, _ in used}))
        return np.hstack(blocks)

    def _evaluate(self, formula: Any, frame: pd.DataFrame) -> Any:
        stand_ins = {alias: frame[name] for alias, name in self._aliases.items() if name in frame}
        try:
            return model_matrix(formula, frame.assign(**stand_ins))
        except Exception as error:  # A transform can fail in any way on the wrong kind of column.
            if isinstance(error.__cause__, MtssmError):
                raise error.__cause__ from None
            cause = str(error.__cause__ or error).splitlines()[0].rstrip(".")
            raise MtssmError(
                f"Cannot compute the formula {self.formula!r}: {cause}. Factors: "
                f"{listing(self.factors) or 'none'}. Arithmetic and transforms other than C() need "
                "numeric columns."
            ) from None

    def _check_terms(self) -> None:
        if not self.products:
            advice = 'Name a variable, or use "1" for the overall level alone.'
            raise MtssmError(f"The formula {self.formula!r} has no terms. {advice}")
        for name, levels in self.categories.items():
            if len(levels) == 1:
                raise MtssmError(
                    f"{name!r} is {levels[0]!r} in every trial that is kept, so it has no effect "
                    "to estimate. Take it out of the formula, or keep trials of its other levels."
                )
        for predictor in self._predictors.values():
            uses_coded = set(predictor.variables) & set(self.coded)
            if uses_coded and not predictor.spelled.startswith("C("):
                raise MtssmError(
                    f"The formula {self.formula!r} uses {listing(predictor.variables)} both as "
                    "numbers and, in C(), as a factor. Write C() everywhere, or copy the column."
                )
        widths = [np.prod([p.width for p in term], dtype=float) for term in self.products]
        for term, width in zip(self.products, widths, strict=True):
            if width > MOST_TERMS:
                raise MtssmError(
                    f"The term {':'.join(p.spelled for p in term)} needs more than {MOST_TERMS} "
                    f"coefficients (levels: { ({p.name: p.width for p in term}) }). If a column "
                    "holds numbers, convert it from text; if not, simplify the formula."
                )
        what = f"The formula {self.formula!r}, with up to {sum(widths):,.0f} coefficients,"
        memory.require(40 * sum(widths) * (len(self.frame) + sum(widths)), what, "Simplify it.")

    def _check_rank(self) -> None:
        norms = np.linalg.norm(self.matrix, axis=0)
        # Each term's distance from the span of those before it is on the diagonal of R.
        triangle = np.asarray(np.linalg.qr(self.matrix / np.where(norms, norms, 1), mode="r"))
        distance = np.zeros(len(self.terms))
        distance[: len(triangle)] = np.abs(triangle.diagonal())
        if (distance >= 1e-7).all():
            return
        self._check_cells()
        if not norms.all():
            cause = f"The design is empty for {listing(np.array(self.terms)[norms == 0])}:"
            fix = "Take that variable or interaction out."
            raise MtssmError(f"{cause} the term is 0 in every trial that is kept. {fix}")
        first = int(np.argmax(distance < 1e-7))
        recipe = np.linalg.lstsq(triangle[:, :first], triangle[:, first])[0]
        sources = np.array(self.terms[:first])[np.abs(recipe) > 1e-6]
        raise MtssmError(
            f"The design is collinear: {self.terms[first]!r} follows from {listing(sources)}, "
            "so their effects cannot be told apart. Take one of them out of the formula, or "
            "center() a covariate that hardly varies about its mean."
        )

    def _check_cells(self) -> None:
        for product in self.products:
            crossed = [p for p in product if p.levels]
            if len(crossed) < 2:
                continue
            counts = np.zeros([p.width for p in crossed], int)
            np.add.at(counts, tuple(p.codes for p in crossed), 1)
            if len(empty := np.argwhere(counts == 0)):
                cell = [f"{p.name} = {p.levels[k]}" for p, k in zip(crossed, empty[0], strict=True)]
                first, second = (p.variables[0] for p in crossed[:2])
                more = f" and {len(empty) - 1} more cell(s)" * (len(empty) > 1)
                cause = f"The design is empty for {' with '.join(cell)}{more}, so the interaction"
                added = f"Write {' + '.join(p.spelled for p in crossed)}, or"
                fewer = Remedy("leave out a level with keep= in mtssm.prepare,", keep=...)
                joined = Remedy(
                    f"or fit one factor of the cells that exist: data['cell'] = data[{first!r}] + "
                    f"' ' + data[{second!r}], then mtssm.contrasts(fit, 'cell')."
                )
                raise MtssmError(f"{cause} cannot be estimated.", added, fewer, joined)


def _spelled_terms(names: Sequence[str], spelled: dict[str, str]) -> list[str]:
    """Write each factor in formulaic's names of the columns as the user wrote it."""
    factors = "|".join(map(re.escape, sorted(spelled, key=len, reverse=True)))
    pattern = rf"(?:^|(?<=:))(?:{factors})(?=$|[:\[])"
    return [re.sub(pattern, lambda match: spelled[match[0]], name) for name in names]
