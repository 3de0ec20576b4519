"""The trials of a study: which cells of the grid hold one, their variables, and their flags.

Data lie on a (subject, trial) grid with empty cells. `recorded_mask` marks the cells that hold any
trial, `analysed_mask` those whose trial was kept, and `table` gives the variables at some cells,
one row a trial in the order of the grid. What screening noticed stays with each trial as a `Flag`,
so that the counts in the notes follow any later selection.
"""

import json
from collections.abc import Hashable, Iterable
from enum import IntFlag, auto

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mtssm.common import GRID, NOTES, Floats, Mask, StudyAttrs, catalogue
from mtssm.errors import Message, MtssmError, Remedy, listing, unknown
from mtssm.reading import history
from mtssm.reading.kinds import as_factor, typed_column
from mtssm.reading.ragged import NO_SAMPLES, STALE, Grid, set_aside

FLAGS = "path_flags"
"""In prepared data, the sum of each trial's `Flag` values."""


class Flag(IntFlag):
    """A fact about a path. Its name is its key among the counts of a record."""

    stale_start = auto()
    cut = auto()
    level = auto()
    starts_elsewhere = auto()
    straight_ahead = auto()


WORDS = catalogue("study/words")
_USUAL_START = Remedy('add "starts elsewhere": mtssm.usual_start(raw) to keep.', keep=...)


def flag_notes(flag: Flag, flagged: int, total: int) -> list[str]:
    """Write the note for a flag, if any trial has it."""
    remedy = _USUAL_START if flag is Flag.starts_elsewhere else ""
    return [Message(WORDS["flags"][flag.name].format(flagged, total), remedy)] if flagged else []


def count_when_screened(data: xr.Dataset, flag: Flag) -> tuple[int, int]:
    """Return how many trials had a flag when they were screened, and of how many."""
    counts = history.latest(data, "screen").get("counts", {})
    return counts.get(flag.name, 0), counts.get("trials", 0)


def count_flagged(data: xr.Dataset, flag: Flag, cells: np.ndarray) -> tuple[int, int]:
    """Return how many of some trials have a flag, and how many they are.

    A table of measures has no flags, so for it the counts are those of all measured trials.
    """
    if FLAGS not in data:
        return count_when_screened(data, flag)
    values = grid_values(data, FLAGS)[cells].astype(int)
    return int(np.count_nonzero(values & flag)), len(values)


STEP_MS = "ms_per_step"
"""In prepared data, how long one step of each trial lasted."""
RUN_MS = "ms_running"
"""In data prepared in ms, for how long each trial ran on their clock."""
ROW = "row_of_table"
"""In data made from a table, each trial's row from 1, and 0 where there is no trial."""
FAILED = "rules_failed"
"""In prepared data, every rule that each trial failed, as a JSON list; "" where there is none."""
EMPTIED = "removed after preparing"
SLASH = "\N{DIVISION SLASH}"
"""In the data that a fit keeps, it stands in for "/", which a DataTree forbids in names."""

_BOOKKEEPING = ("exclusion", "n_samples", "first_sample", STEP_MS, RUN_MS, ROW, FLAGS, FAILED)


def respelled(data: xr.Dataset, old: str, new: str) -> xr.Dataset:
    """Replace a character in the names of all variables, as "/" with `SLASH`."""
    names = {name: str(name).replace(old, new) for name in data.variables if old in str(name)}
    return data.rename(names) if names else data


def angles(data: xr.Dataset) -> Floats:
    """Return the angles as (subjects, trials, steps), or say that the data are not prepared."""
    if isinstance(data, pd.DataFrame) or ROW in getattr(data, "variables", ()):
        cause = "This needs the cursor's paths, and a table of trials has none."
        advice = "Use the result of mtssm.prepare, or name a column of the table as the outcome"
        raise MtssmError(cause, Remedy(f'{advice}: "MAD ~ condition".', formula=...))
    if not isinstance(data, xr.Dataset) or "angle" not in data:
        cause = "Expected prepared data, with an 'angle' variable;"
        remedy = Remedy("Use mtssm.prepare(mtssm.read(...)) first.")
        raise MtssmError(f"{cause} got a {type(data).__name__} without one.", remedy)
    if set(data.variables["angle"].dims) != {*GRID, "step"}:
        cause = f"'angle' must be on (subject, trial, step); got {data['angle'].dims}."
        remedy = Remedy("To select one subject or trial, give a list, as in data.sel(subject=[1]).")
        raise MtssmError(cause, remedy)
    if "exclusion" in data and "step" in data.variables["exclusion"].dims:
        cause = "The trial variables now vary over the steps, as after data.where(data.step < 50)."
        raise MtssmError(cause, Remedy("Choose steps with data.sel(step=slice(0, 49)) instead."))
    ms = data.variables.get("ms") if RUN_MS in data else None
    if ms is not None and (STEP_MS in data or ms.dims != ("step",) or ms.isnull().any()):
        raise MtssmError(NOTES["different_clocks"])
    return data.variables["angle"].transpose(*GRID, "step").to_numpy()


def analysed_mask(data: xr.Dataset) -> Mask:
    """Tell which cells of the (subject, trial) grid hold a trial with any angle."""
    if isinstance(data, xr.Dataset) and ROW in data:
        return grid_values(data, ROW) > 0
    return np.logical_not(np.isnan(angles(data)).all(-1))


def variables(data: xr.Dataset) -> list[str]:
    """List the variables that a formula can use."""
    on_grid = (str(n) for n, v in data.variables.items() if v.dims and set(v.dims) <= set(GRID))
    return [name for name in on_grid if name not in _BOOKKEEPING]


def by_step(data: xr.Dataset, name: str, cells: Mask) -> Floats:
    """Return a course of some trials, on (trials, steps)."""
    return data.variables[name].transpose(*GRID, "step").values[cells]


def grid_values(data: xr.Dataset, name: Hashable) -> NDArray:
    """Return a variable on (subject, trial), repeated along any of the two that it lacks."""
    sizes = {dim: data.sizes.get(dim, 1) for dim in GRID}
    return np.asarray(data.variables[name].set_dims(sizes).values)


def table(data: xr.Dataset, names: Iterable[str], cells: Mask) -> pd.DataFrame:
    """Return trial variables at some cells; factors are categorical and covariates are floats."""
    known, columns = variables(data), {}
    for name in names:
        if name not in known:
            explain_stray(data, name)
            raise unknown("trial variable", name, known)
        columns[name] = typed_column(data, name, grid_values(data, name)[cells])
    return pd.DataFrame(columns, index=pd.RangeIndex(int(cells.sum())))


def factor(data: xr.Dataset, name: str | None, cells: Mask) -> pd.Series:
    """Return a trial variable as a complete factor; for None, the level "all" for every trial."""
    if name is None:
        return pd.Series(pd.Categorical.from_codes(np.zeros(cells.sum(), int), ["all"]))
    frame = table(data, [name], cells)
    check_complete(data, frame, cells)
    return as_factor(frame[name])


def check_complete(data: xr.Dataset, frame: pd.DataFrame, cells: Mask) -> None:
    """Refuse a table of `table` in which any value is missing or infinite."""
    for name, column in frame.items():
        bad = column.isna() if column.dtype == "category" else ~np.isfinite(column)
        if bad.any():
            cause = f"{name!r} is missing or infinite in {affected(data, cells, bad)}."
            advice = f"leave those trials out: mtssm.prepare(raw, keep=raw[{name!r}].notnull())."
            raise MtssmError(cause, "Fill it in, or", Remedy(advice, keep=...))


def on_grid(data: xr.Dataset, values: np.ndarray) -> xr.DataArray:
    """Label an array on (subject, trial) with the ids of some data."""
    return xr.DataArray(values, {dim: data[dim] for dim in GRID}, GRID)


def lined_up(data: xr.Dataset, cells: Mask, other: xr.Dataset) -> xr.DataArray:
    """Mark some of the data's cells on the grid of other data, by their ids."""
    return on_grid(data, cells).reindex({dim: other[dim] for dim in GRID}, fill_value=False)


def ids(data: xr.Dataset) -> pd.MultiIndex:
    """Return the (subject, trial) of every cell, in the order of the grid."""
    return pd.MultiIndex.from_product([data.indexes[dim] for dim in GRID])


def locate(data: xr.Dataset, cells: Mask, row: int) -> str:
    """Name the subject and the trial of a row of `table`."""
    subject, trial = np.argwhere(cells)[row]
    return f"subject {data['subject'].values[subject]}, trial {data['trial'].values[trial]}"


def affected(data: xr.Dataset, cells: Mask, rows: np.ndarray | pd.Series) -> str:
    """Count the marked rows of `table` for a message, and name the first."""
    return f"{rows.sum()} trial(s), first in {locate(data, cells, int(rows.argmax()))}"


def from_table(data: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    """Lay a table with one row a trial out on the grid. Anything else is returned as it is."""
    if not isinstance(data, pd.DataFrame):
        return data
    indexed = [name for name in data.index.names if name is not None and name not in data]
    frame = data.reset_index(indexed).rename(columns=str).reset_index(drop=True)
    if "subject" not in frame or frame.empty or frame.columns.has_duplicates:
        cause = (
            "The table needs one row a trial, columns with different names, and one called "
            f"'subject' (and 'stimulus', if there are any). It has {len(frame)} row(s) and the "
            f"columns {listing(frame.columns)}."
        )
        raise MtssmError(cause, Remedy("Rename with table.rename(columns={...})."))
    attrs = {"notes": list(StudyAttrs(data).notes), "measured": int(StudyAttrs(data).measured)}
    attrs |= {"files": list(StudyAttrs(data).files), "log": history.extended(data)}
    attrs["trial_ids"] = int("trial" in frame)
    grid = Grid(frame, [])
    frame = set_aside(frame, ("trial", "step", *_BOOKKEEPING), attrs["notes"])  # type: ignore[arg-type]
    rows = grid.spread(np.arange(len(frame)) + 1, 0)
    return xr.Dataset({ROW: rows, **grid.variables(frame)}, grid.coords, attrs)


def notes_of(data: xr.Dataset) -> list[str]:
    """Return what reading and preparation noted, with the counts of the trials that are there."""
    notes = list(StudyAttrs(data).notes)
    if FLAGS not in data or not set(GRID) <= set(data.dims):
        return notes
    cells = analysed_mask(data)
    recounted = {
        note: flag_notes(flag, *count_flagged(data, flag, cells))
        for flag in Flag
        for note in flag_notes(flag, *count_when_screened(data, flag))
    }
    return [current for note in notes for current in recounted.get(note, [note])]


def scaled(data: xr.Dataset) -> bool:
    """Tell whether prepared paths are scaled to their ends, and not in the recording's unit."""
    return bool(history.latest(data, "prepare").get("arguments", {}).get("scale", True))


def recorded_mask(data: xr.Dataset) -> Mask:
    """Tell which cells of raw or prepared data hold a trial, be it left out or not."""
    kept = grid_values(data, "n_samples") > 0 if "n_samples" in data else analysed_mask(data)
    if "exclusion" not in data:
        return kept
    return kept | (_text(data, "exclusion") != "") | (_text(data, FAILED) != "")


def no_trial(data: xr.Dataset) -> Mask:
    """Mark the rows that reading found to hold no trial. Their variables are another trial's."""
    return np.isin(_text(data, "exclusion"), [NO_SAMPLES, STALE])


def _text(data: xr.Dataset, name: str) -> NDArray:
    """Return a variable of labels on the grid, with "" where it or its value is missing."""
    if name not in data:
        return np.full([data.sizes.get(dim, 1) for dim in GRID], "", object)
    values = grid_values(data, name).astype(object)
    return np.where(pd.isna(values), "", values)


def reasons(data: xr.Dataset) -> NDArray:
    """Return why each trial is left out, also if its path was emptied after preparing."""
    given = _text(data, "exclusion")
    if "angle" not in data or not set(GRID) <= set(data.dims):
        return given
    emptied = (_text(data, FAILED) != "") & ~analysed_mask(data)
    return np.where(emptied & (given == ""), EMPTIED, given)


def failures(data: xr.Dataset) -> dict[str, Mask]:
    """Mark the trials that fail each rule. Data that lack this know only a trial's first reason."""
    if FAILED not in data:
        given = _text(data, "exclusion")
        return {reason: given == reason for reason in filter(None, pd.unique(given.ravel()))}
    text = _text(data, FAILED)
    masks = {rule: np.zeros(text.shape, bool) for rule in StudyAttrs(data).rules}
    for rules in filter(None, pd.unique(text.ravel())):
        for rule in json.loads(rules):
            masks[rule] = masks.get(rule, False) | (text == rules)
    return masks


def check_study(data: object, function: str) -> None:
    """Refuse anything but raw or prepared data with their subjects and trials."""
    if not isinstance(data, xr.Dataset) or not {"n_samples", "angle", ROW} & set(data.data_vars):
        again = "measure them" if isinstance(data, pd.DataFrame) else "fit"
        cause = f"{function} takes what mtssm.read or mtssm.prepare returned;"
        fix = f"got a {type(data).__name__}. Change those data, and {again} again."
        raise MtssmError(f"{cause} {fix}")
    if not set(GRID) <= set(data.dims):
        remedy = Remedy("Select with lists: raw.sel(subject=[1]).")
        raise MtssmError(f"{function} needs subjects and trials.", remedy)


def explain_stray(data: xr.Dataset, name: object) -> None:
    """Refuse a variable that was assigned from a table's column, and so belongs to no trial."""
    dims = data.variables[name].dims if isinstance(name, str) and name in data.variables else ()
    if stray := [dim for dim in dims if dim not in (*GRID, "sample", "step")]:
        raise MtssmError(stray_advice(name, stray[0]))


def stray_advice(name: object, dim: object) -> str:
    """Say why a variable lies on a dimension of its own, and what to do."""
    return Message(
        f"{name!r} is not tied to any subject or trial: it lies on a dimension of its own, "
        f"{dim!r}, as happens after raw[{name!r}] = table[{name!r}].",
        Remedy(f"Drop it with raw = raw.drop_dims({dim!r}),"),
        "and join the table by its ids:",
        Remedy('raw = mtssm.attach(raw, table, on={"subject": "ID"}).', attach=...),
    )
