"""Whether a trial variable is a factor or a covariate. Nothing else decides that.

Text, and true and false, are factors. Numbers are covariates, with two exceptions:

- A grid with empty cells holds true and false as 1, 0 and NaN. Such a variable is marked with its
  own name in ``attrs["true_false"]``.
- Numbers are codes for levels if ``attrs["levels"]`` lists every one of them.

xarray hands attributes on through arithmetic, so neither attribute counts unless the values bear
it out.
"""

import functools
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TRUE_FALSE = "true_false"


def typed_column(data: xr.Dataset, name: Hashable, values: np.ndarray) -> pd.Series:
    """Return some values of a trial variable as a factor (categorical) or a covariate (floats)."""
    column, levels = stored_column(data, name, values), declared_levels(data, name)
    numeric = column.dtype.kind in "iuf" and name != "subject"
    if numeric and not (levels and {label(v) for v in column.dropna().unique()} <= set(levels)):
        return column.astype(float)
    return as_factor(column, levels)


def stored_column(data: xr.Dataset, name: Hashable, values: np.ndarray) -> pd.Series:
    """Return some values of a trial variable with the type that they had before any padding."""
    column = pd.Series(values).infer_objects()
    source = data.variables[name].attrs.get(_TRUE_FALSE)
    # Under another name it was computed from the source, unless the source itself was renamed.
    marked = source is not None and (source == name or source not in data.variables)
    if marked and column.dtype.kind == "f" and column.dropna().isin([0, 1]).all():
        return column.astype("boolean" if column.hasnans else bool)
    return column


def table_column(data: xr.Dataset, name: Hashable, values: np.ndarray) -> pd.Series:
    """Return some values of a trial variable for a user's table, with the variable's kind."""
    column = stored_column(data, name, values)
    if column.dtype.kind == "b" or not declared_levels(data, name):
        return column
    typed = typed_column(data, name, values)
    return typed if typed.dtype == "category" else column


def declared_levels(data: xr.Dataset, name: Hashable) -> list[str]:
    """Return the levels whose order a variable declares."""
    variable = data.variables[name]
    levels = variable.attrs.get("levels", getattr(variable.dtype, "categories", ()))
    return [label(level) for level in np.atleast_1d(np.array(levels, object))]


def kind_attrs(name: Hashable, dtype: Any) -> dict[str, Any]:
    """Return the attributes with which a column of some dtype keeps its kind on a grid."""
    if isinstance(dtype, pd.CategoricalDtype):
        return {"levels": [str(level) for level in dtype.categories]}
    return {_TRUE_FALSE: name} if dtype.kind == "b" else {}


def declare_factors(data: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """Make factors of those of some variables that would be covariates."""
    for name in names:
        column = typed_column(data, name, np.asarray(data.variables[name].values).ravel())
        if column.dtype != "category":
            levels = list(as_factor(column, declared_levels(data, name)).cat.categories)
            data = data.assign({name: data[name].assign_attrs(levels=levels)})
    return data


def as_factor(values: pd.Series, order: Iterable = ()) -> pd.Series:
    """Label values as text, with the levels in `order` first and the rest sorted.

    Values that are categorical already keep their own order, after those in `order`.
    """
    codes, distinct = pd.factorize(values)
    labels = [label(value) for value in distinct]
    numeric = all(isinstance(value, int | float | np.number) for value in distinct)
    ranked = [labels[k] for k in np.argsort(distinct if numeric else np.array(labels))]
    declared = values.cat.categories if values.dtype == "category" else ()
    first = [label(level) for level in (*np.atleast_1d(np.array(order, object)), *declared)]
    candidates = dict.fromkeys([*first, *ranked])
    levels = [level for level in candidates if level.strip() and level in labels]
    places = {level: k for k, level in enumerate(levels)}
    recode = np.array([*(places.get(text, -1) for text in labels), -1])
    return pd.Series(pd.Categorical.from_codes(recode[codes], dtype=factor_type(*levels)))


@functools.lru_cache(256)
def factor_type(*levels: str) -> pd.CategoricalDtype:
    """Return the type of a factor with these levels. Making one takes longer than using it."""
    return pd.CategoricalDtype(list(levels))


def label(value: object) -> str:
    """Spell a level, without the decimal point that padding gives to whole numbers."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def level_named(value: object, levels: Iterable[str]) -> str:
    """Spell a level that a user names. As in Python, 1 and 0 also stand for True and False."""
    text, levels = label(value), set(levels)
    other = {"1": "True", "0": "False", "True": "1", "False": "0"}.get(text)
    return other if text not in levels and other in levels else text
