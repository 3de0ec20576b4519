"""What a study's variables can be used for, and the formula that a choice of them stands for."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, MtssmError, StudyAttrs, listing
from mtssm.design.formula import quote
from mtssm.reading import history, kinds, names, sources, tables
from mtssm.reading.log import Log
from mtssm.study import TYPE, TYPES, measures, trials
from mtssm.study.measures import measures_for
from mtssm.study.outcomes import courses

MOST_LEVELS, _PREVIEWED = 12, 5000
MEASURES = {name: measure.description for name, measure in measures_for(xr.Dataset()).items()}
_CALLS = {"log(RT)": "RT"} | {f"within_z({name})": name for name in ("MAD", "AUC", "RT")}
_COURSES = {"deviation": "bend towards the distractor", "x": "horizontal position"}
_COURSES |= {"y": "vertical position", "x_speed": "horizontal speed"}
CONDITION = names.SOUNDS["condition"]


def varying(data: xr.Dataset) -> pd.DataFrame:
    """Tabulate the trial variables that are not constant, for raw data or those of any fit."""
    is_raw = "angle" not in data and trials.ROW not in data
    cells = data["n_samples"].to_numpy() > 0 if is_raw else trials.analysed_mask(data)
    table = trials.table(data, trials.variables(data), cells)
    return table.loc[:, table.nunique(dropna=False) > 1]


def with_types(table: pd.DataFrame) -> pd.DataFrame:
    """Add to `varying` a stand-in for the trajectory types, which are measured only when used."""
    stand_in = pd.Categorical(np.resize(TYPES, len(table)), TYPES)
    return table if TYPE in table else table.assign(**{TYPE: stand_in})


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
    usable = groups + possible_covariates(first)
    return [name for name in first if constant[name] and name in usable]


def values(data: xr.Dataset, variable: str) -> list:
    """List a trial variable's different values as they are stored, in their order."""
    if variable == TYPE and TYPE not in data:
        return list(TYPES)
    distinct = pd.Series(data[variable].to_numpy().ravel()).dropna().unique()
    spelled = {kinds.label(v): v.item() if isinstance(v, np.generic) else v for v in distinct}
    order = trials.as_factor(pd.Series(distinct), data[variable].attrs.get("levels", ())).cat
    stored = map(spelled.get, order.categories)
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in stored]


def origins(raw: xr.Dataset, variable: str) -> dict[Any, list[str]]:
    """Map each of a variable's `values` to the labels that it had before any recoding."""
    earlier: dict[str, dict[str, list[str]]] = {}
    for record in history.records(raw):
        if record["step"] == "recode":
            step = record["arguments"]
            merged: dict[str, list[str]] = defaultdict(list)
            for old, new in step["levels"].items():
                merged[kinds.label(new)] += earlier.get(step["name"], {}).get(old, [old])
            earlier[step["into"]] = merged
    labels = {value: kinds.label(value) for value in values(raw, variable)}
    return {v: earlier.get(variable, {}).get(label, [label]) for v, label in labels.items()}


def write_formula(
    table: pd.DataFrame,
    factors: Sequence[str],
    covariates: Sequence[str] = (),
    interactions: Collection[tuple[str, ...]] = (),
    standardise: bool = False,
    outcome: str = "",
) -> str:
    """Write the formula for some columns of `varying`.

    Parameters
    ----------
    table : DataFrame
        From `varying`.
    factors, covariates : list of str
        Numbers among the factors become categories.
    interactions : list of tuples
        Pairs or triples of those variables.
    standardise : bool
        Measure each covariate in standard deviations from its mean, if its name allows.
    outcome : str
        The left side, for the path model.
    """
    terms = {}
    for name in (*factors, *covariates):
        term = quote(name)
        # A formula's functions cannot take names with quotation marks.
        scalable = not set(name) & set("'\"\\")
        if name in factors:
            coded = name in table and table[name].dtype != "category"
            terms[name] = f"C({term})" if coded else term
        else:
            terms[name] = f"scale({term})" if standardise and scalable else term
    products = [":".join(terms[name] for name in group) for group in interactions]
    if outcome:
        return f"{outcome} ~ {' + '.join([*terms.values(), *products]) or 1}"
    return " + ".join(["0" if factors else "1", *terms.values(), *products])


def crossed(names: Iterable[str]) -> str:
    """Label an interaction."""
    return " \N{MULTIPLICATION SIGN} ".join(names)


def describe_variables(raw: xr.Dataset) -> str:
    """List the variables that a formula could use, each with what it holds."""
    lines = (f"  {name}: {holds}" for name, holds in variable_contents(raw).items())
    return "\n".join(["The trial variables:", *lines])


def variable_contents(raw: xr.Dataset) -> dict[str, str]:
    """Say what each variable that a formula could use holds, under its name in a formula."""
    table, described = varying(raw), {}
    table = table[likely(table)]
    between = subject_variables(table)
    for name, column in table.drop(columns="subject", errors="ignore").items():
        if column.dtype == "category":
            holds = listing(column.cat.categories, 6)
        elif column.nunique() <= 6:
            holds = ", ".join(f"{v:g}" for v in sorted(column.dropna().unique()))
        else:
            holds = f"{column.min():g} to {column.max():g}"
        described[quote(str(name))] = holds + " (between subjects)" * (name in between)
    return described


def likely(columns: Iterable[str], first: Collection[str] = ()) -> list[str]:
    """Order names: `first`, those that sound like a design, others, a recorder's bookkeeping."""

    def rank(name: str) -> tuple[bool, ...]:
        bookkeeping = bool(names.SOUNDS["bookkeeping"].search(name))
        unlike = (not names.SOUNDS[kind].search(name) for kind in ("condition", "answer"))
        return name not in first, bookkeeping, *unlike

    return sorted(columns, key=rank)


def likely_columns(role: str, columns: Sequence[str]) -> list[str]:
    """List the columns whose names suit one of the roles in `mtssm.read`."""
    pairs = names.pairs(columns)
    if role in ("x", "y"):
        return list(pairs if role == "x" else pairs.values())
    return list(dict.fromkeys(filter(names.SOUNDS[role].search, columns)))


def outcomes(data: xr.Dataset, table: pd.DataFrame, measured: bool) -> dict[str, list]:
    """List the left sides on offer as (label, text), over the steps and of one number a trial."""
    free = StudyAttrs(data).towards == "right"  # No side is the distractor's.
    steps = [name for name in courses(data) if not (free and name in ("deviation", "angle"))]
    single = [name for name in measures_for(data) if measured and name not in table]
    variables = [name for name in table if name not in GRID]
    recorded = [name for name in variables if table[name].dtype == float or _binary(table[name])]
    paths = [(f"{n}: {_COURSES[n]}" if n in _COURSES else n, quote(n)) for n in steps]
    numbers = [(f"{name}: {MEASURES[name]}", name) for name in single]
    numbers += [(call, call) for call, name in _CALLS.items() if name in single]
    return {"path": paths, "measure": numbers + [(name, quote(name)) for name in recorded]}


def _binary(column: pd.Series) -> bool:
    return set(map(kinds.label, column.dropna().unique())) in ({"0", "1"}, {"False", "True"})


def family_of(outcome: str, table: pd.DataFrame) -> str:
    """Choose the family for a left side: by its values if `varying` has it, else by the measure."""
    for name in table:
        if outcome in (name, quote(name)):
            return "binomial" if _binary(table[name]) else "gaussian"
    return measures.MEASURES.get(outcome, measures.Measure("")).family


def many_codes(table: pd.DataFrame) -> list[str]:
    """List the columns of `varying` that sound like conditions, but have too many labels."""
    labels = table.select_dtypes("category")
    return [n for n in labels if CONDITION.search(n) and labels[n].nunique() > MOST_LEVELS]


def first_table(source: str, encoding: str | None = None) -> pd.DataFrame:
    """Return the widest table of a source's first files as it is written, for a preview."""
    candidates = [pd.DataFrame()]
    for item in islice(sources.find(source, Log()).values(), 3):
        with suppress(MtssmError):
            loaded = tables.load(item, names.Given(), encoding, Log())
            candidates += [table.cells for table in loaded]
    return max(candidates, key=lambda cells: cells.shape[1])


def preview(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """Tabulate the first few different values of some columns."""
    rows = {}
    for name in columns:
        cells = table.iloc[:_PREVIEWED, list(table.columns).index(name)].dropna()
        values = [text for text in dict.fromkeys(kinds.label(v)[:40] for v in cells) if text]
        text = ", ".join(values[:6]) + ", …" * (len(values) > 6)
        rows[name] = text[:38] + "…" * (len(text) > 38)
    return pd.Series(rows, name="first values", dtype=object).rename_axis("column").to_frame()
