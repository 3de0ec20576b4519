"""The classic measures of a cursor path, by one route from the raw samples.

`_measure` mends, screens and measures the trials. Every other function here and elsewhere calls it.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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

_LENGTH, _SPEED = "screen units", "screen units/ms"
_ACCELERATION = _SPEED + "\N{SUPERSCRIPT TWO}"


class Measure(NamedTuple):
    """One number for each trial, computed from its path."""

    unit: str  # a screen unit is the recording's own, usually a pixel
    description: str = ""  # menus offer the measures that have one
    timed: bool = False  # whether it needs timestamps
    compute: Callable[[Paths], np.ndarray] | None = None  # None for those of mousetrap
    sided: bool = False  # whether `compute` needs a response on the opposite side
    place: int = 99  # in menus


MEASURES = {
    "MAD": Measure(_LENGTH, "largest deviation", place=1),
    **dict.fromkeys(["MD_above", "MD_below"], Measure(_LENGTH)),
    "AD": Measure(_LENGTH, "average deviation", place=3),
    "total_dist": Measure(_LENGTH, "length of the path", place=11),
    **dict.fromkeys(["xpos_max", "xpos_min", "ypos_max", "ypos_min"], Measure(_LENGTH)),
    "AUC": Measure("squared screen units", "area under the path", place=2),
    "xpos_flips": Measure("", "changes of direction", place=8),
    "ypos_flips": Measure(""),
    "xpos_reversals": Measure("", "crossings of the midline", place=9),
    "ypos_reversals": Measure(""),
    "RT": Measure("ms", "response time", timed=True, place=4),
    "initiation_time": Measure("ms", "time to first movement", timed=True, place=5),
    "idle_time": Measure("ms", "time without movement", timed=True, place=7),
    "MAD_time": Measure("ms", "time of the largest deviation", timed=True, place=6),
    **{
        f"{peak}_time": Measure("ms", timed=True)
        for peak in ("MD_above", "MD_below", "vel_max", "vel_min", "acc_max", "acc_min")
    },
    "vel_max": Measure(_SPEED, "top speed", timed=True, place=12),
    "vel_min": Measure(_SPEED, timed=True),
    "acc_max": Measure(_ACCELERATION, "top acceleration", timed=True, place=13),
    "acc_min": Measure(_ACCELERATION, timed=True),
    "sample_entropy": Measure("", "irregularity", place=14),
    "changes_of_mind": Measure(
        "",
        "turns to the other response",
        compute=path_measures.changes_of_mind,
        sided=True,
        place=10,
    ),
}
"""Every measure. An entry with `compute` is all that a new one needs."""

UNITS = {name: measure.unit for name, measure in MEASURES.items()}


def measures_for(data: xr.Dataset) -> dict[str, Measure]:
    """Return the described measures that raw or prepared data can have, in the order of menus."""
    timed = data.attrs.get("time_unit") != "step"
    ordered = sorted(MEASURES.items(), key=lambda item: item[1].place)
    return {name: m for name, m in ordered if m.description and (timed or not m.timed)}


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
    timed, tables, moves = time_unit != "step", [], []
    for cells, paths in selection.blocks(ENTROPY_STEPS):
        sideless = screening.sideless[cells]
        paths = _oriented(paths, sideless, screening.layout.unsigned)
        paths = replace(paths, t=paths.t * (1000 if time_unit == "s" else 1))
        values = path_measures.geometry(paths)
        if timed:
            values |= path_measures.timing(paths)
        if entropy:
            values["sample_entropy"] = np.zeros(len(cells))  # Its tolerance needs all the blocks.
            moves.append(np.diff(resample(paths, np.zeros(len(cells)), ENTROPY_STEPS)[0]))
        for name, measure in MEASURES.items():
            if measure.timed and not timed:
                values.pop(name, None)
            elif measure.compute:
                values[name] = np.where(sideless & measure.sided, np.nan, measure.compute(paths))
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
