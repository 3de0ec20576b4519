"""The trials that a paper reports as excluded: by reason, and by condition and group."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, StudyAttrs
from mtssm.reading import history
from mtssm.study import layout, roles, selection, trials
from mtssm.study.practice import names_practice, set_aside
from mtssm.study.rules import exclusions


def knows_exclusions(data: xr.Dataset) -> bool:
    """Tell whether data say what was excluded. pandas drops a table's log when it is merged."""
    if trials.ROW not in data:
        return True
    if not history.latest(data, "measures"):
        return False
    removed = _removed(data)  # Fewer rows with no trial numbers may be means.
    return removed == 0 or (removed > 0 and bool(StudyAttrs(data).trial_ids))


def _removed(table: xr.Dataset) -> int:
    return history.latest(table, "screen")["counts"]["trials"] - trials.analysed_mask(table).sum()


def joined(data: xr.Dataset) -> bool:
    """Tell whether prepared data have outgrown their log, which is then that of the first part."""
    grid = history.latest(data, "prepare").get("grid", ())
    return any(data.sizes[dim] > size for dim, size in zip(GRID, grid, strict=False))


def _gone(data: xr.Dataset) -> tuple[int, int]:
    """Count the trials that `sel` or `where` took from prepared data: the practice, and others."""
    logged = history.latest(data, "prepare").get("counts", {})
    gone = logged.get("recorded", 0) - trials.recorded_mask(data).sum()
    if gone <= 0 or joined(data):
        return 0, 0
    practice = np.clip(logged.get("aside", 0) - aside_in(data, data, []).sum(), 0, gone)
    return int(practice), int(gone - practice)


def _logged(data: xr.Dataset, key: str) -> list:
    """Return a part of `practice.left_out`, for a table of measures."""
    if trials.ROW not in data or not knows_exclusions(data):
        return []
    older = history.latest(data, "screen")["counts"].get("excluded", {}).items()
    record: dict = {"aside": [], "excluded": [(reason, [], count) for reason, count in older]}
    return (record | history.latest(data, "measures"))[key]


def aside_in(source: xr.Dataset, data: xr.Dataset, factors: list[str]) -> np.ndarray:
    """Mark what some data set aside. For a table of measures, `source` may be its raw data."""
    if trials.ROW in data:
        marked = trials.ids(source).isin(list(map(tuple, _logged(data, "aside"))))
        return marked.reshape(source.sizes["subject"], -1)
    if "angle" not in data:  # Raw data have no rules yet.
        return np.zeros_like(trials.recorded_mask(data))
    return set_aside(data, trials.analysed_mask(data), factors)


def count_aside(data: xr.Dataset, factors: list[str]) -> int:
    """Count the practice trials and the like."""
    if trials.ROW not in data:
        return int(aside_in(data, data, factors).sum()) + _gone(data)[0]
    fillers = (count for _, blank, count in _logged(data, "excluded") if {*blank} & {*factors})
    return len(_logged(data, "aside")) + sum(fillers)


def by_reason(data: xr.Dataset, factors: list[str]) -> pd.DataFrame:
    """Count the excluded `trials` and whole `subjects` by reason, apart from those set aside.

    A table of trials has lost those that were excluded. Its log has their numbers, but no subjects.
    """
    counts = pd.DataFrame({"trials": [], "subjects": []}, dtype=int)
    if "exclusion" in data:
        reasons, skipped = trials.reasons(data), aside_in(data, data, factors)
        rest = data.drop_vars(trials.FAILED, errors="ignore")
        counts = exclusions(rest.assign(exclusion=(GRID, np.where(skipped, "", reasons))), "reason")
        counts = counts[(counts["trials"] > 0) | ~counts.index.isin(reasons[skipped])]
        practice, gone = _gone(data)
        if practice:  # Their rule is no longer known by its trials.
            counts = counts[(counts["trials"] > 0) | ~counts.index.map(names_practice).astype(bool)]
        if gone:
            row = counts.reindex([trials.EMPTIED], fill_value=0).iloc[0]
            counts.loc[trials.EMPTIED] = row + np.array([gone, 0])
    for reason, blank, count in _logged(data, "excluded"):
        if not {*blank} & {*factors}:
            counts.loc[reason] = counts["trials"].get(reason, 0) + count, 0
    if trials.ROW in data and knows_exclusions(data) and _removed(data):
        counts.loc["rows removed from the table of measures"] = _removed(data), 0
    record = history.latest(data, "measures" if trials.ROW in data else "prepare")
    return counts.rename({selection.NOT_KEPT: record.get("criterion") or "the analyst's criteria"})


def by_cell(
    data: xr.Dataset, analysed: np.ndarray, factors: list[str], aside: np.ndarray
) -> pd.DataFrame:
    """Count each cell's `recorded` and `excluded` trials, with that `share` and the `errors` in %.

    The errors are those of the subjects who were analysed.
    """
    cells = trials.recorded_mask(data) & ~aside
    table = pd.DataFrame({"recorded": 1, "excluded": ~analysed[cells]})
    if layout.accuracy_variable(data):
        wrong = 100 - 100 * roles.correctness(data, None).values
        table["errors"] = np.where(analysed.any(1, keepdims=True), wrong, np.nan)[cells]
    keys = [trials.as_factor(column) for _, column in trials.table(data, factors, cells).items()]
    each = table.groupby(keys or np.full(len(table), "all"), observed=True)
    counts = each.mean().assign(**each[["recorded", "excluded"]].sum())
    return counts.assign(share=100 * counts["excluded"] / counts["recorded"])
