"""The raw dataset: a grid of trials that point into one flat run of samples.

`x`, `y` and `t` lie end to end on the dimension ``sample``. The trial in cell (i, j) is the slice
that starts at ``first_sample[i, j]`` and is ``n_samples[i, j]`` long, so one very long trial costs
only its own size, and selecting subjects or trials never has to move a sample. A cell holds a
trial if it has samples or an ``exclusion``.

`assemble` builds such a dataset from a table of trials, and `to_frame` lays it out as a long table.
"""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.common import GRID, NOTES, MtssmError, StudyAttrs, listing, memory
from mtssm.reading.kinds import declared_levels, kind_attrs, table_column

RESERVED = (*GRID, "sample", "step", "x", "y", "t", "angle", "n_samples", "first_sample")
NO_SAMPLES = "no samples were recorded"
STALE = "it repeats the previous trial's trajectory (a stale row)"
BY_TRIAL = ("n_samples", "first_sample", "exclusion")
RENUMBERED = NOTES["renumbered"]


def assemble(
    trials: pd.DataFrame, n_samples: ArrayLike, x: ArrayLike, y: ArrayLike, t: ArrayLike
) -> xr.Dataset:
    """Build a raw dataset from a table of trials and their samples.

    Parameters
    ----------
    trials : DataFrame
        One row a trial, with the column ``subject``, optionally ``trial``, ``stimulus`` and
        ``exclusion``, and any others.
    n_samples : array of int
        The number of samples of each row.
    x, y, t : array of float
        The samples of all rows, end to end in row order.

    Returns
    -------
    Dataset
        As `mtssm.read` returns it, with ``attrs["time_unit"]`` set to ``"ms"``.
    """
    counts = np.asarray(n_samples, dtype=np.int64)
    samples = {name: np.asarray(v, dtype=np.float64) for name, v in (("x", x), ("y", y), ("t", t))}
    if len(counts) != len(trials) or any(len(v) != counts.sum() for v in samples.values()):
        raise MtssmError("n_samples needs one count a trial, and must add up to the samples given.")

    notes: list[str] = []
    trials = trials.rename(columns=str).reset_index(drop=True)
    grid = Grid(trials, notes)
    reasons = trials.pop("exclusion") if "exclusion" in trials else pd.Series("", trials.index)
    exclusion = reasons.fillna("").to_numpy(dtype=object, copy=True)
    exclusion[(counts == 0) & (exclusion == "")] = NO_SAMPLES
    variables = {name: xr.Variable("sample", values) for name, values in samples.items()}
    variables["n_samples"] = grid.spread(counts, 0)
    variables["first_sample"] = grid.spread(np.cumsum(counts) - counts, 0)
    variables["exclusion"] = grid.spread(exclusion, "")
    variables |= grid.variables(set_aside(trials, RESERVED, notes))
    attrs = {"time_unit": "ms", "notes": notes, "columns": json.dumps({})}
    return xr.Dataset(variables, grid.coords, attrs)


class Grid:
    """Where each row of a table of trials lies. Takes `subject` and `trial` out of the table."""

    def __init__(self, trials: pd.DataFrame, notes: list[str]) -> None:
        self.row, subjects = _positions(trials.pop("subject"), sort_text=True)
        if "trial" in trials and suits_grid(pd.Series(self.row), trials["trial"]):
            self.column, ids = _positions(trials.pop("trial"), sort_text=False)
        else:
            notes += [RENUMBERED] * ("trial" in trials)
            self.column = pd.Series(self.row).groupby(self.row).cumcount().to_numpy()
            ids = np.arange(1, self.column.max(initial=-1) + 2)
        self.shape, self.coords = (len(subjects), len(ids)), {"subject": subjects, "trial": ids}
        if len(subjects) and len(subjects) * len(ids) > 2 * len(trials):
            most = np.bincount(self.row).argmax()
            memory.require(
                24.0 * len(subjects) * len(ids) * (trials.shape[1] + 4),
                f"A grid of {len(subjects):,} subjects by {len(ids):,} trials",
                f"Subject {subjects[most]} has {np.sum(self.row == most):,} trials, and the "
                f"average is {len(trials) / len(subjects):.1f}. Check the subject column: rows "
                "without an id of their own may have been given this one.",
            )

    def spread(self, values: np.ndarray, padding: Any) -> xr.Variable:
        """Lay out one value for each row."""
        grid = np.full(self.shape, padding, dtype=values.dtype)
        grid[self.row, self.column] = values
        return xr.Variable(GRID, grid)

    def variables(self, table: pd.DataFrame) -> dict[str, xr.Variable]:
        """Lay out each column, with its kind and the order of its levels."""
        laid_out, padded = {}, len(self.row) < self.shape[0] * self.shape[1]
        for name, values in table.items():
            array = plain(values, padded)
            laid_out[str(name)] = self.spread(array, np.nan if array.dtype.kind in "fO" else 0)
            laid_out[str(name)].attrs = kind_attrs(str(name), values.dtype)
        return laid_out


def sample_variables(raw: xr.Dataset) -> list[str]:
    """List the numbers that raw data have for each sample, besides its position and time."""
    along = {str(name): v for name, v in raw.data_vars.items() if v.dims == ("sample",)}
    return [name for name, v in along.items() if name not in RESERVED and v.dtype.kind in "biuf"]


def set_aside(table: pd.DataFrame, names: tuple[str, ...], notes: list[str]) -> pd.DataFrame:
    """Rename the columns that have one of `names`, and add a note that says so."""
    renamed = {}
    for name in (name for name in names if name in table.columns):
        renamed[name] = f"source_{name}"
        while renamed[name] in table.columns:
            renamed[name] += "_"
        notes.append(f"The column {name!r} is called {renamed[name]!r} here: mtssm uses its name.")
    return table.rename(columns=renamed)


def suits_grid(subjects: pd.Series, ids: pd.Series) -> bool:
    """Say whether trial ids are complete, unique within subjects and shared enough for a grid."""
    pairs = pd.DataFrame({"subject": np.asarray(subjects), "trial": np.asarray(ids)})
    if ids.isna().any() or pairs.duplicated().any():
        return False
    return bool(ids.nunique() <= 2 * max(subjects.value_counts(), default=0) + 10)


def _positions(ids: pd.Series, sort_text: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's place among the distinct ids, and those ids. Numbers are always sorted."""
    if ids.isna().any():
        rows = listing(np.flatnonzero(ids.isna()) + 1, 5)
        raise MtssmError(f"The {ids.name} is missing in trials {rows}. Fill it in or drop them.")
    values = np.asarray(ids)
    if values.dtype.kind == "O":
        values = np.asarray(pd.Series(values, dtype=object).infer_objects())
    if values.dtype.kind not in "iuf":
        values = np.array([str(value) for value in values], dtype=object)
    return pd.factorize(values, sort=sort_text or values.dtype.kind != "O")


def plain(values: pd.Series, padded: bool) -> np.ndarray:
    """Turn a column into numbers or objects, with NaN for what is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object).map(str, na_action="ignore")
    if values.dtype.kind in "biu" and not padded and values.notna().all():
        return np.asarray(values.to_numpy(), dtype=bool if values.dtype.kind == "b" else np.int64)
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    if values.dtype.kind in "mM":
        values = values.map(str, na_action="ignore")
    return values.to_numpy(dtype=object, na_value=np.nan)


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
        variables. `read` takes it back. If reading excluded any trial, the column ``exclusion``
        holds the reasons, and a trial without samples has one row with no position.

    See Also
    --------
    read : The way back.
    measures : A table with one row a trial.

    Examples
    --------
    >>> table = mtssm.to_frame(mtssm.datasets.demo(subjects=2, stimuli=6))
    >>> list(table.columns[:7])
    ['subject', 'trial', 't', 'x', 'y', 'stimulus', 'type']
    """
    needed = ("x", "y", "t", *BY_TRIAL)
    if not isinstance(raw, xr.Dataset) or any(name not in raw for name in needed):
        fix = "For prepared data, use xarray's data.to_dataframe()."
        raise MtssmError(f"to_frame needs raw data, as mtssm.read returns it. {fix}")
    grid = trial_grid(raw)
    counts, first, reasons = (by_cell(grid, name) for name in BY_TRIAL)
    rows = np.where((counts == 0) & (reasons != ""), 1, counts)
    cell = np.repeat(np.arange(len(rows)), rows)
    sample = np.arange(len(cell)) + np.repeat(first - (np.cumsum(rows) - rows), rows)
    recorded = counts[cell] > 0

    def repeated(name: str) -> pd.Series:
        column = table_column(grid, name, by_cell(grid, name)[rows > 0])
        if column.dtype == "category":  # Levels that no trial has are kept too.
            levels = [*declared_levels(grid, name), *column.cat.categories]
            column = column.cat.set_categories(list(dict.fromkeys(levels)))
        return column.repeat(rows[rows > 0]).reset_index(drop=True)

    table = {name: repeated(name) for name in GRID}
    for name in (*"txy", *sample_variables(raw)):
        values = np.full(len(cell), np.nan)
        values[recorded] = raw[name].to_numpy()[sample[recorded]]
        table[name] = pd.Series(values)
    for key, variable in grid.data_vars.items():
        if key not in needed and set(variable.dims) <= set(GRID):
            table[str(key)] = repeated(str(key))
    if (reasons != "").any():
        table["exclusion"] = repeated("exclusion")
    frame = pd.DataFrame(table, copy=False)
    if StudyAttrs(raw).time_unit == "step":
        frame.attrs["time_unit"] = "step"
    return frame


def trial_grid(raw: xr.Dataset) -> xr.Dataset:
    """Return all but the samples, on (subject, trial) even after ``raw.sel(subject=1)``."""
    grid = raw.drop_dims("sample")
    grid = grid.expand_dims([dim for dim in GRID if dim not in grid.dims])
    return grid.assign_coords({dim: grid[dim] for dim in GRID}).transpose(*GRID, ...)


def by_cell(grid: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable of `trial_grid` with one value for each cell, flattened."""
    return grid[name].broadcast_like(grid["n_samples"]).transpose(*GRID).to_numpy().ravel()
