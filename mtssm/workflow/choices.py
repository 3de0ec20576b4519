"""What a study's variables can be used for, and the formula that a choice of them stands for."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import GRID
from mtssm.design.formula import quote
from mtssm.errors import listing
from mtssm.study import trials
from mtssm.study.measures import UNITS, measures

MOST_LEVELS = 12


def varying(data: xr.Dataset) -> pd.DataFrame:
    """Tabulate the trial variables that are not constant, for raw or prepared data."""
    cells = trials.present(data) if "angle" in data else data["n_samples"].to_numpy() > 0
    table = trials.table(data, trials.variables(data), cells)
    return table.loc[:, table.nunique(dropna=False) > 1]


def possible_factors(table: pd.DataFrame) -> list[str]:
    """List the columns of `varying` that have few enough values to be conditions."""
    return [n for n in table if 2 <= table[n].nunique() <= MOST_LEVELS and n != "subject"]


def possible_covariates(table: pd.DataFrame) -> list[str]:
    """List the columns of `varying` that hold more than two different numbers."""
    return [n for n in table.select_dtypes("number") if table[n].nunique() > 2]


def subject_variables(table: pd.DataFrame) -> list[str]:
    """List the columns of `varying` that tell groups of subjects apart, or measure subjects."""
    if "subject" not in table:
        return []
    subjects = table.groupby("subject", observed=True)
    constant, first = (subjects.nunique() <= 1).all(), subjects.first()
    groups = [name for name in possible_factors(first) if first[name].duplicated().any()]
    return [
        name for name in first if constant[name] and name in groups + possible_covariates(first)
    ]


def values(data: xr.Dataset, variable: str) -> list:
    """List a trial variable's different values as they are stored, in their order."""
    found = pd.Series(data[variable].to_numpy().ravel()).dropna().unique()
    spelled = {trials.label(v): v.item() if isinstance(v, np.generic) else v for v in found}
    order = trials.as_factor(pd.Series(found), data[variable].attrs.get("levels", ())).cat
    return [
        int(value) if isinstance(value, float) and value.is_integer() else value
        for value in map(spelled.get, order.categories)
    ]


def write_formula(
    table: pd.DataFrame,
    factors: Sequence[str],
    covariates: Sequence[str] = (),
    interactions: Collection[tuple[str, str]] = (),
    standardise: bool = False,
) -> str:
    """Write the formula for some columns of `varying`.

    Parameters
    ----------
    table : DataFrame
        From `varying`.
    factors, covariates : list of str
        Numbers among the factors become categories.
    interactions : list of (str, str)
        Pairs of those variables.
    standardise : bool
        Measure each covariate in standard deviations from its mean, if its name allows.
    """
    terms = {}
    for name in (*factors, *covariates):
        term = quote(name)
        # A formula's functions cannot take names with quotation marks.
        scalable = not set(name) & set("'\"\\")
        if name in factors:
            terms[name] = term if table[name].dtype == "category" else f"C({term})"
        else:
            terms[name] = f"scale({term})" if standardise and scalable else term
    crossed = [f"{terms[first]}:{terms[second]}" for first, second in interactions]
    return " + ".join(["0" if factors else "1", *terms.values(), *crossed])


def describe_variables(raw: xr.Dataset) -> str:
    """List the variables that a formula could use, each with what it holds."""
    table, lines = varying(raw), ["The trial variables:"]
    between = subject_variables(table)
    for name, column in table.drop(columns="subject", errors="ignore").items():
        holds = listing(column.cat.categories, 6) if column.dtype == "category" else ""
        if not holds:
            few = column.nunique() <= 6
            holds = (
                ", ".join(f"{v:g}" for v in sorted(column.dropna().unique()))
                if few
                else f"{column.min():g} to {column.max():g}"
            )
        lines.append(f"  {quote(str(name))}: {holds}" + " (between subjects)" * (name in between))
    return "\n".join(lines)


def with_measure(data: xr.Dataset, raw: xr.Dataset, outcome: str) -> xr.Dataset:
    """Add the classic measure that an outcome names, if the prepared data lack it."""
    wanted = [name for name in re.findall(r"\w+", outcome) if name in UNITS and name not in data]
    if not wanted:
        return data
    table = measures(raw, keep=data["angle"].notnull().any("step")).set_index(list(GRID))
    values = table[wanted[0]].to_xarray().reindex({dim: data[dim] for dim in GRID})
    return data.assign({wanted[0]: (GRID, values.values)}).assign_attrs(measured=1)
