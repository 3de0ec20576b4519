"""The trials that a paper reports as excluded: by reason, and by condition and group."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.fits.model_frame import ModelFrame
from mtssm.reading import history
from mtssm.study import layout, trials
from mtssm.study.practice import set_aside
from mtssm.study.rules import exclusions
from mtssm.study.selection import NOT_KEPT


def aside_of(spec: ModelFrame) -> np.ndarray:
    """Mark what a fit's own data set aside."""
    return set_aside(spec.data, trials.analysed_mask(spec.data), list(spec.design.factors))


def aside_earlier(data: xr.Dataset) -> list[tuple]:
    """List the (subject, trial) of what was set aside when a table of measures was made."""
    return list(map(tuple, history.latest(data, "measures").get("aside", ())))


def by_reason(data: xr.Dataset, skipped: np.ndarray | bool = False) -> pd.DataFrame:
    """Count the excluded `trials` and whole `subjects` by reason, apart from some `skipped`.

    A table of trials has lost those that were excluded. Its log has their numbers, but no subjects.
    """
    counts = pd.DataFrame({"trials": [], "subjects": []}, dtype=int)
    record = history.latest(data, "measures" if trials.ROW in data else "prepare")
    if "exclusion" in data:
        reasons = data["exclusion"].transpose(*GRID)
        counts = exclusions(data.assign(exclusion=reasons.where(~np.array(skipped), "")), "reason")
        counts = counts[(counts["trials"] > 0) | ~counts.index.isin(reasons.values[skipped].flat)]
    elif trials.ROW in data and record:
        screened = history.latest(data, "screen")["counts"]
        for reason, count in record.get("excluded", screened.get("excluded", {})).items():
            counts.loc[reason] = count, 0
        if (dropped := screened["trials"] - trials.analysed_mask(data).sum()) > 0:
            counts.loc["rows removed from the table of measures"] = dropped, 0
    return counts.rename({NOT_KEPT: record.get("criterion") or "the analyst's criteria"})


def by_cell(
    data: xr.Dataset, analysed: np.ndarray, factors: list[str], aside: list[tuple]
) -> pd.DataFrame:
    """Count each cell's `recorded` and `excluded` trials, with that `share` and the `errors` in %.

    The errors are those of the subjects who were analysed. `aside` is from `aside_earlier`.
    """
    cells = trials.recorded_mask(data) & ~set_aside(data, analysed, factors)
    grid = pd.MultiIndex.from_product([data.indexes[dim] for dim in GRID])
    cells &= ~grid.isin(aside).reshape(cells.shape)
    table = pd.DataFrame({"recorded": 1, "excluded": ~analysed[cells]})
    if layout.accuracy_variable(data):
        wrong = 100 - 100 * layout.correctness(data, None).values
        table["errors"] = np.where(analysed.any(1, keepdims=True), wrong, np.nan)[cells]
    keys = [trials.as_factor(column) for _, column in trials.table(data, factors, cells).items()]
    each = table.groupby(keys or np.full(len(table), "all"), observed=True)
    counts = each.mean().assign(**each[["recorded", "excluded"]].sum())
    return counts.assign(share=100 * counts["excluded"] / counts["recorded"])
