"""The classic measures of a cursor path, by one route from the raw samples.

`_measure` mends, screens and measures the trials. Every other function here and elsewhere calls it.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.common.arrays import GRID
from mtssm.errors import MtssmError, collected, warn
from mtssm.reading import history
from mtssm.reading.kinds import table_column
from mtssm.reading.ragged import set_aside
from mtssm.study import layout, path_measures, trials
from mtssm.study.screening import Screening, survey
from mtssm.study.selection import Selection, criterion, select
from mtssm.study.trajectories import Paths, mirrored, resample, upward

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
    response, goes a quarter of the way to the other. A measure that has no meaning in the
    study's layout, as this one with responses up, down, left and right, is missing, with a warning.
    As in mousetrap, the tolerance of sample entropy comes from the trials that are measured.

    Parameters
    ----------
    raw : xarray.Dataset
        What `read` or `datasets` returned.
    keep : xarray.DataArray or array of bool, optional
        The trials to measure, as in `prepare`. Trials that `prepare` leaves out get no row, except
        where reaches straight ahead are a response.

    Returns
    -------
    pandas.DataFrame
        One row a trial: `subject`, `trial`, the trial variables and the measures.
    """
    selection = select(raw, keep)
    values, screening = _measure(selection, raw.attrs.get("time_unit", "ms"), entropy=True)
    notes = [note for note in trials.notes_of(raw) if note in history.SIMULATED]
    notes += screening.announce(layout.measure_notes(screening.layout))
    renamed: list[str] = []
    variables = set_aside(tabulate(selection.variables, selection.active), tuple(values), renamed)
    if renamed:
        warn(" ".join(renamed))
    table = pd.concat([variables, values.reset_index(drop=True)], axis=1)
    record = _record("measures", list(values), screening) | {
        "criterion": criterion(selection, keep)
    }
    table.attrs = {"measured": True, "notes": notes, "files": list(raw.attrs.get("files", []))}
    table.attrs["log"] = history.extended(raw, screening.record, record)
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


def _measure(selection: Selection, time_unit: str, entropy: bool) -> tuple[pd.DataFrame, Screening]:
    """Screen a selection, and measure the trials that stay. The index gives their cells."""
    screening = survey(selection, scale=False)
    tables, moves = [], []
    for cells, paths in selection.blocks(ENTROPY_STEPS):
        sideless = screening.sideless[cells]
        paths = _oriented(paths, sideless, screening.layout.unsigned)
        paths = replace(paths, t=paths.t * (1000 if time_unit == "s" else 1))
        values = path_measures.geometry(paths)
        if time_unit == "step":
            values = {name: column for name, column in values.items() if not name.endswith("_time")}
        else:
            values |= path_measures.timing(paths)
        if entropy:
            values["sample_entropy"] = np.zeros(len(cells))  # Its tolerance needs all the blocks.
            moves.append(np.diff(resample(paths, np.zeros(len(cells)), ENTROPY_STEPS)[0]))
        values["changes_of_mind"] = np.where(sideless, np.nan, path_measures.changes_of_mind(paths))
        tables.append(pd.DataFrame(values, cells))
    table = pd.concat(tables)
    if entropy:
        tolerance = path_measures.TOLERANCE * np.concatenate(moves).std(ddof=1)
        table["sample_entropy"] = np.concatenate(
            [path_measures.sample_entropy(block, tolerance) for block in moves]
        )
    table[table.columns.intersection(screening.layout.meaningless)] = np.nan
    return table, screening


def _oriented(paths: Paths, sideless: np.ndarray, unsigned: bool) -> Paths:
    """Mirror paths to end at the top left, so that a deviation to the other side is positive.

    A `sideless` path has no such side. Its positive side is the left or, if `unsigned`, the side of
    its largest deviation.
    """
    width, height = paths.x[paths.last], paths.y[paths.last]
    across = np.where(sideless | (width > 0), -1.0, 1.0)
    paths = mirrored(paths, across, upward(paths, np.abs(height) < layout.LEVEL * np.abs(width)))
    if not unsigned:
        return paths
    turn = np.where(sideless & (path_measures.geometry(paths)["MAD"] < 0), -1.0, 1.0)
    upright = np.abs(height) > np.abs(width)
    return mirrored(paths, np.where(upright, turn, 1), np.where(upright, 1, turn))


def _record(step: str, names: list[str], screening: Screening) -> history.Record:
    counts = {"trials": screening.record["counts"]["trials"]}
    return history.record(step, {}, counts, measures=names, layout=screening.layout._asdict())


def measure_active(selection: Selection, time_unit: str, entropy: bool) -> pd.DataFrame:
    """Measure the active trials, in the order of the grid; NaN for one with no usable path."""
    cells = np.flatnonzero(selection.active)
    values = _measure(replace(selection, reason=selection.reason.copy()), time_unit, entropy)[0]
    return values.reindex(cells).reset_index(drop=True)


def measures_on_grid(raw: xr.Dataset, entropy: bool, like: xr.Dataset | None = None) -> xr.Dataset:
    """Lay the measures out on (subject, trial), without the warnings that `prepare` gives too.

    With `like`, which must have been prepared from `raw`, they lie on its subjects and trials.
    """
    with collected():
        selection = select(raw, None)
        if like is not None:
            _check_source(selection, like)
            analysed = xr.DataArray(trials.present(like), {dim: like[dim] for dim in GRID}, GRID)
            selection = select(raw, analysed.reindex_like(selection.variables, fill_value=False))
        values, screening = _measure(selection, raw.attrs.get("time_unit", "ms"), entropy)
    values = values.reindex(range(len(selection.n)))
    grid = xr.Dataset({name: selection.on_grid(values[name].to_numpy(float)) for name in values})
    grid.attrs["log"] = history.extended(grid, _record("with_measure", list(values), screening))
    return grid if like is None else grid.reindex({dim: like[dim] for dim in GRID})


def _check_source(selection: Selection, data: xr.Dataset) -> None:
    """Refuse raw data that do not hold the trials of some prepared data."""
    cells, labels = trials.present(data), {dim: data[dim] for dim in GRID}
    recorded = selection.on_grid(selection.active).reindex(labels, fill_value=False).values
    if absent := int((cells & ~recorded).sum()):
        raise MtssmError(f"raw lacks {absent} of these trials. Pass the data that they came from.")
    if "stimulus" in selection.variables and "stimulus" in trials.variables(data):
        pairs = pd.DataFrame(
            {
                side: trials.table(source, ["stimulus"], cells)["stimulus"].factorize()[0]
                for side, source in enumerate((selection.variables.reindex(labels), data))
            }
        ).drop_duplicates()
        if len(pairs) > pairs.nunique().max():  # Neither is a relabelling of the other.
            raise MtssmError(
                "raw is not the data that these trials came from: they have different stimuli."
            )


def is_measure(data: xr.Dataset, name: str) -> bool:
    """Tell whether a variable is a classic measure, and not the user's own of the same name."""
    if any("measures" in entry for entry in history.records(data)):
        return layout.of_measure(data, name) is not None
    return name in UNITS and bool(data.attrs.get("measured"))


def lacking(data: xr.Dataset, outcome: str) -> list[str]:
    """List the classic measures that an outcome names and that the data do not hold."""
    names = dict.fromkeys(re.findall(r"\w+", outcome))
    return [name for name in names if name in UNITS and name not in data]


def with_measure(data: xr.Dataset, raw: xr.Dataset, outcome: str) -> xr.Dataset:
    """Add a classic measure to prepared data, so that it can be fitted on the very same trials.

    Parameters
    ----------
    data, raw : Dataset
        From `mtssm.prepare`, and what that was given.
    outcome : str
        A column of `measures`, or any text that names some, such as "log(RT)" or "MAD ~ RT". If the
        data need nothing for it, they are returned as they are.

    Examples
    --------
    >>> fit = mtssm.fit(mtssm.with_measure(data, raw, "MAD"), "MAD ~ type")
    """
    if not (wanted := lacking(data, outcome)):
        return data
    trials.check_study(data, "with_measure")
    grid = measures_on_grid(raw, "sample_entropy" in wanted, like=data)
    if untimed := [name for name in wanted if name not in grid]:
        raise MtssmError(f"{untimed[0]} needs timestamps, and these data have none.")
    cells = trials.present(data)
    record = history.latest(grid, "with_measure") | {"measures": wanted}
    record |= {"arguments": {"outcome": outcome}, "counts": {"trials": cells.sum()}}
    data = data.assign({name: (GRID, np.where(cells, grid[name], np.nan)) for name in wanted})
    return data.assign_attrs(measured=1, log=history.extended(data, record))
