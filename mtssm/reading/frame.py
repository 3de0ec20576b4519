"""A raw dataset as a long table."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.errors import MtssmError
from mtssm.reading.kinds import declared_levels, table_column
from mtssm.reading.ragged import sample_variables

_BOOKKEEPING = ("n_samples", "first_sample", "exclusion")


def to_frame(raw: xr.Dataset) -> pd.DataFrame:
    """Lay raw data out as a long table, one row a sample.

    Parameters
    ----------
    raw : Dataset
        As `read` returns it, or a selection of its subjects and trials.

    Returns
    -------
    DataFrame
        The columns ``subject, trial, t, x, y``, any other values of the samples, and the trial
        variables. `read` takes it back. If
        reading excluded any trial, the column ``exclusion`` holds the reasons, and a trial without
        samples has one row with no position.
    """
    needed = ("x", "y", "t", *_BOOKKEEPING)
    if not isinstance(raw, xr.Dataset) or any(name not in raw for name in needed):
        raise MtssmError(
            "to_frame needs raw data, as mtssm.read returns it. For prepared data, use xarray's "
            "data.to_dataframe()."
        )
    for name in GRID:
        if name not in raw.dims:  # One subject or trial was selected.
            grid = [key for key, v in raw.data_vars.items() if "sample" not in v.dims]
            raw = (
                raw[grid]
                .expand_dims(name)
                .assign({key: raw[key].variable for key in raw if "sample" in raw[key].dims})
            )
    raw = raw.transpose(*GRID, ...)
    counts, first, reasons = (raw[name].to_numpy().ravel() for name in _BOOKKEEPING)
    rows = np.where((counts == 0) & (reasons != ""), 1, counts)
    cell = np.repeat(np.arange(len(rows)), rows)
    sample = np.arange(len(cell)) + np.repeat(first - (np.cumsum(rows) - rows), rows)
    recorded = counts[cell] > 0

    def repeated(name: str) -> pd.Series:
        values = raw[name].broadcast_like(raw["n_samples"]).transpose(*GRID).to_numpy().ravel()
        column = table_column(raw, name, values[rows > 0])
        if column.dtype == "category":  # Levels that no trial has are kept too.
            levels = [*declared_levels(raw, name), *column.cat.categories]
            column = column.cat.set_categories(list(dict.fromkeys(levels)))
        return column.repeat(rows[rows > 0]).reset_index(drop=True)

    table = {name: repeated(name) for name in GRID}
    for name in (*"txy", *sample_variables(raw)):
        values = np.full(len(cell), np.nan)
        values[recorded] = raw[name].to_numpy()[sample[recorded]]
        table[name] = pd.Series(values)
    for key, variable in raw.data_vars.items():
        if key not in needed and set(variable.dims) <= set(GRID):
            table[str(key)] = repeated(str(key))
    if (reasons != "").any():
        table["exclusion"] = repeated("exclusion")
    frame = pd.DataFrame(table, copy=False)
    if raw.attrs.get("time_unit") == "step":
        frame.attrs["time_unit"] = "step"
    return frame
