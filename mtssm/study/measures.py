"""The classic measures of a cursor path, and the two-step analysis that is built on them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.arrays import GRID
from mtssm.errors import MtssmError, MtssmWarning, warn
from mtssm.reading.kinds import table_column
from mtssm.reading.ragged import set_aside
from mtssm.study import path_measures
from mtssm.study.screening import LEVEL, SIDEWAYS, screen
from mtssm.study.selection import Selection, select
from mtssm.study.trajectories import Paths, resample, upward
from mtssm.study.trials import SIMULATED, notes_of

ENTROPY_STEPS = 101

_EXTREMES = [f"{name}_{end}" for name in ("vel", "acc") for end in ("max", "min")]
_DEVIATIONS = ["MAD", "MD_above", "MD_below"]
UNITS = {
    **dict.fromkeys([*_DEVIATIONS, "AD", "total_dist"], "screen units"),
    **dict.fromkeys(["xpos_max", "xpos_min", "ypos_max", "ypos_min"], "screen units"),
    "AUC": "squared screen units",
    **dict.fromkeys(["xpos_flips", "ypos_flips", "xpos_reversals", "ypos_reversals"], ""),
    **dict.fromkeys(["RT", "initiation_time", "idle_time"], "ms"),
    **{f"{name}_time": "ms" for name in (*_DEVIATIONS, *_EXTREMES)},
    **{name: "screen units/ms" + "\N{SUPERSCRIPT TWO}" * ("acc" in name) for name in _EXTREMES},
    "sample_entropy": "",
    "changes_of_mind": "",
}
"""Each measure's unit. A screen unit is the recording's own, usually a pixel."""


def measures(raw: xr.Dataset, *, keep: Any = None) -> pd.DataFrame:
    """Compute MAD, AUC, flips, times, speeds and sample entropy for each trial.

    Names and definitions are those of the R package mousetrap. Each path is moved to start at
    (0, 0) and mirrored to end at the top left. Lengths are in the recording's unit and times in
    ms from the first sample; data with no timestamps get no times, speeds or accelerations.

    mtssm adds `changes_of_mind`: how often the cursor, having gone a quarter of the way to one
    response, goes a quarter of the way to the other. A reach straight ahead has none, and its
    deviations are positive to the left.

    Parameters
    ----------
    raw : xarray.Dataset
        What `read` or `datasets` returned.
    keep : xarray.DataArray or array of bool, optional
        The trials to measure, as in `prepare`. Trials that `prepare` leaves out get no row, except
        where reaches straight ahead are a response of their own.

    Returns
    -------
    pandas.DataFrame
        One row a trial: `subject`, `trial`, the trial variables and the measures.
    """
    selection = select(raw, keep)
    screen(selection, sides=False)
    found = measure_active(selection, raw.attrs.get("time_unit", "ms"), entropy=True)
    notes: list[str] = []
    trials = set_aside(tabulate(selection.variables, selection.active), tuple(found), notes)
    if notes:
        warn(" ".join(notes))
    table = pd.concat([trials, found], axis=1)
    table.attrs = {"measured": True, "notes": [n for n in notes_of(raw) if n in SIMULATED]}
    table.attrs["files"] = list(raw.attrs.get("files", []))
    return table


def bimodality(values: ArrayLike) -> float:
    """Compute the bimodality coefficient, from the bias-corrected skewness and kurtosis.

    A normal distribution gives 1/3 and a uniform one 5/9. Values above 5/9 are usually read as a
    sign of two kinds of trial, though strong skew alone raises the coefficient too.

    Parameters
    ----------
    values : array or pandas.Series
        At least four numbers, not all equal. Missing values are skipped with a warning.

    Examples
    --------
    >>> mtssm.measures(raw).groupby("type")["MAD"].agg(mtssm.bimodality)
    """
    try:
        series = pd.Series(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise MtssmError(
            'bimodality needs one column of numbers, such as mtssm.measures(raw)["MAD"].'
        ) from None
    finite = series[np.isfinite(series)]
    n = len(finite)
    if n < 4 or finite.min() == finite.max():
        raise MtssmError(
            "bimodality needs at least 4 numbers that are not all equal; "
            f"got {n}, with {finite.nunique()} distinct value(s)."
        )
    if n < len(series):
        warn(f"bimodality skipped {len(series) - n} missing or infinite value(s).")
    scores = (finite - finite.mean()) / finite.std()
    return float((scores.skew() ** 2 + 1) / (scores.kurt() + 3 * (n - 1) ** 2 / (n - 2) / (n - 3)))


def tabulate(data: xr.Dataset, active: np.ndarray) -> pd.DataFrame:
    """Tabulate the ids and trial variables of the active cells."""
    shape = {dim: data.sizes[dim] for dim in GRID}
    names = [*GRID, *(name for name in data.variables if name not in GRID)]
    return pd.DataFrame(
        {
            name: table_column(
                data, name, data[name].variable.set_dims(shape).values.ravel()[active]
            )
            for name in names
            if set(data[name].dims) <= set(GRID)
        }
    )


def measure_active(selection: Selection, time_unit: str, entropy: bool) -> pd.DataFrame:
    """Measure the active trials, in the order of the grid."""
    tables, moves, minds = [], [], []
    for _, paths in selection.blocks(ENTROPY_STEPS):
        width, height = paths.x[paths.last], paths.y[paths.last]
        up = upward(paths, np.abs(height) < LEVEL * np.abs(width))
        ahead = np.abs(width) < SIDEWAYS * np.hypot(width, height)
        mirror = np.where(ahead, -1.0, -np.sign(width))
        x, y = paths.x * paths.spread(mirror) + 0.0, paths.y * paths.spread(up) + 0.0
        paths = Paths(paths.n, x, y, paths.t * (1000 if time_unit == "s" else 1))
        found = path_measures.geometry(paths)
        if time_unit == "step":
            found = {name: values for name, values in found.items() if not name.endswith("_time")}
        else:
            found |= path_measures.timing(paths)
        tables.append(pd.DataFrame(found))
        minds.append(np.where(ahead, np.nan, path_measures.changes_of_mind(paths)))
        if entropy:
            moves.append(np.diff(resample(paths, np.zeros(paths.n.size), ENTROPY_STEPS)[0]))
    table = pd.concat(tables, ignore_index=True)
    if entropy:
        tolerance = path_measures.TOLERANCE * np.concatenate(moves).std(ddof=1)
        table["sample_entropy"] = np.concatenate(
            [path_measures.sample_entropy(block, tolerance) for block in moves]
        )
    return table.assign(changes_of_mind=np.concatenate(minds))


def lacking(data: xr.Dataset, outcome: str) -> list[str]:
    """List the classic measures that an outcome names and that the data do not hold."""
    return [name for name in re.findall(r"\w+", outcome) if name in UNITS and name not in data]


def with_measure(data: xr.Dataset, raw: xr.Dataset, outcome: str) -> xr.Dataset:
    """Add a classic measure to prepared data, so that it can be fitted on the very same trials.

    Parameters
    ----------
    data, raw : Dataset
        From `mtssm.prepare`, and what that was given.
    outcome : str
        A column of `measures`, or an outcome that holds one, such as "log(RT)". If the data need
        nothing for this outcome, they are returned as they are.

    Examples
    --------
    >>> fit = mtssm.fit(mtssm.with_measure(data, raw, "MAD"), "MAD ~ type")
    """
    if not (wanted := lacking(data, outcome)):
        return data
    with warnings.catch_warnings(action="ignore", category=MtssmWarning):  # prepare gave them.
        table = measures(raw, keep=data["angle"].notnull().any("step")).set_index(list(GRID))
    if wanted[0] not in table:
        raise MtssmError(f"{wanted[0]} needs timestamps, and these data have none.")
    values = table[wanted[0]].to_xarray().reindex({dim: data[dim] for dim in GRID})
    return data.assign({wanted[0]: (GRID, values.values)}).assign_attrs(measured=1)
