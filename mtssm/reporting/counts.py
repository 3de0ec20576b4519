"""The trials that a paper reports as excluded: in all, by reason, and by condition and group.

Practice trials, and rows that are no trials, are *set aside*. They were never meant to be analysed,
so they count neither as excluded nor towards the total.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.fits.model_frame import ModelFrame
from mtssm.study import layout, trials

_PRACTICE = re.compile(r"prac|train(ing)?(?![a-z])|warm.?up|familiari|instruction|[uü]e?bung", re.I)
_NO_TRIAL = re.compile(rf"^({_PRACTICE.pattern})\w*( trials?)?$|no samples were|stale row", re.I)
_MOST_PHASES = 12


def set_aside(data: xr.Dataset, analysed: np.ndarray, factors: list[str]) -> np.ndarray:
    """Mark the recorded trials that are practice, hold no trial, or belong to no condition."""
    recorded = trials.recorded_mask(data)
    used, aside = analysed[recorded], np.zeros(recorded.sum(), bool)
    for name in trials.variables(data) if not used.all() else ():
        if data[name].dtype.kind in "OU" or _PRACTICE.search(name) or name in factors:
            column = trials.table(data, [name], recorded)[name]
            if _PRACTICE.search(name) and column.nunique() <= 2:
                aside |= ~column.isin(column[used]).to_numpy()
            elif column.dtype == "category" and column.nunique() <= _MOST_PHASES:
                marked = column.isin(filter(_PRACTICE.match, column.cat.categories)).to_numpy()
                aside |= marked & ~marked[used].any()
            # Fillers have no condition. A subject who has no group is excluded, though.
            if name in factors and column.count() > used.sum():
                aside |= column.isna().to_numpy() & np.any(analysed, 1)[np.nonzero(recorded)[0]]
    if "exclusion" in data:
        reasons = pd.Series(data["exclusion"].transpose(*GRID).values[recorded])
        aside |= reasons.isin(filter(_NO_TRIAL.search, reasons.unique())).to_numpy()
    recorded[recorded] = aside & ~used
    return recorded


def aside_of(spec: ModelFrame) -> np.ndarray:
    """Mark what a fit's own data set aside."""
    return set_aside(spec.data, trials.analysed_mask(spec.data), list(spec.design.factors))


def by_cell(data: xr.Dataset, analysed: np.ndarray, factors: list[str]) -> pd.DataFrame:
    """Count each cell's `recorded` and `excluded` trials, with that `share` and the `errors` in %.

    The errors are those of the subjects who were analysed.
    """
    cells = trials.recorded_mask(data) & ~set_aside(data, analysed, factors)
    table = pd.DataFrame({"recorded": 1, "excluded": ~analysed[cells]})
    if layout.accuracy_variable(data):
        wrong = 100 - 100 * layout.correctness(data, None).values
        table["errors"] = np.where(analysed.any(1, keepdims=True), wrong, np.nan)[cells]
    keys = [trials.as_factor(column) for _, column in trials.table(data, factors, cells).items()]
    each = table.groupby(keys or np.full(len(table), "all"), observed=True)
    counts = each.mean().assign(**each[["recorded", "excluded"]].sum())
    return counts.assign(share=100 * counts["excluded"] / counts["recorded"])
