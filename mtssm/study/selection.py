"""Check a raw dataset and settle which of its trials a user asked for.

`keep` is one condition, or several by the reason that a trial gets if it fails them. `select` turns
it into a `Selection`, on which screening then works; a trial keeps the first reason it was given.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Real
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, Message, MtssmError, Remedy, listing, number_rows, series, warn
from mtssm.reading import history, kinds, ragged
from mtssm.study import trajectories, trials

NOT_KEPT = "left out by keep"
AT_START = "ends at or near its start"
WENT_BACK = Message(
    "If the hand went back to the start after the click,",
    Remedy("cut the trials with end= in mtssm.read,", end=...),
    "at the column that has the response's time.",
)
_CHECK_KEEP = Remedy("Check that the value in the keep comparison occurs in that column.", keep=...)
_PASS_RAW = Remedy("Pass what mtssm.read returned.")
_FEW_VALUES = 8
_EXAMPLE = 'such as keep=raw["correct"] == 1'
_Block = tuple[np.ndarray, trajectories.Paths]


@dataclass(frozen=True)
class Selection:
    """A raw dataset taken apart. The arrays have one item for each cell of the grid, flattened.

    `reason` is "" for a trial that is still in play; `exclude` adds to it. `faults` are the reasons
    that reading gave, before any rule.
    """

    variables: xr.Dataset
    samples: tuple[np.ndarray, np.ndarray, np.ndarray]
    first: np.ndarray
    n: np.ndarray
    reason: np.ndarray
    faults: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Numbers of subjects and trials."""
        return self.variables.sizes["subject"], self.variables.sizes["trial"]

    @property
    def active(self) -> np.ndarray:
        """Mark the trials that nothing has excluded."""
        return (self.n > 0) & (self.reason == "")

    def whole_study(self) -> "Selection":
        """Put the trials that rules left out back in play. Mending either selection mends both."""
        return replace(self, reason=(self.reason if self.faults is None else self.faults).copy())

    def passing(self, keep: Any) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each rule of `keep` with the cells that meet it."""
        for rule, condition in rules_of(keep).items():
            grid = self.on_grid(self.n)
            if isinstance(keep, xr.Dataset):  # Its rules know nothing of trials that it lacks.
                condition = condition.reindex_like(grid, fill_value=rule != trials.EMPTIED)
            try:
                yield rule, _mask(condition, grid).ravel()
            except MtssmError as error:
                prefix = "" if rule == NOT_KEPT else f"The rule {rule!r}:"
                raise MtssmError(prefix, error.message) from None

    def failed(self, keep: Any) -> xr.DataArray:
        """Return `trials.FAILED`."""
        passed = dict(self.passing(keep))
        table = np.column_stack([(self.n > 0) | (self.reason != ""), *passed.values()])
        kind, first = number_rows(table)
        lists = [json.dumps(list(compress(passed, ~row[1:]))) * int(row[0]) for row in table[first]]
        return self.on_grid(np.array(lists, object)[kind])

    def on_grid(self, values: np.ndarray) -> xr.DataArray:
        """Label one value for each cell with its subject and trial."""
        return trials.on_grid(self.variables, values.reshape(self.shape))

    def recorded_limit(self, name: str) -> np.ndarray | None:
        """Return each cell's `START` or `END` on the samples' clock, if reading found one."""
        if name not in self.variables or self.variables[name].dtype.kind not in "iuf":
            return None
        return trials.grid_values(self.variables, name).ravel()

    def exclude(self, mask: np.ndarray, reason: str) -> None:
        """Leave out the trials in `mask`. A trial keeps the first reason that it was given."""
        self.reason[mask & self.active] = reason

    def blocks(self, steps: int = 0, more: tuple[np.ndarray, ...] = ()) -> Iterator[_Block]:
        """Yield the active trials in blocks, as their cells and their paths."""
        return trajectories.blocks(*self.samples, self.first, self.n * self.active, steps, more)

    def require_trials(self) -> None:
        """Refuse to go on with no trial."""
        if not self.active.any():
            reasons = tally(self.reason) or "the data hold no trial"
            hint = WENT_BACK if AT_START in self.reason else ""
            hint = _CHECK_KEEP if NOT_KEPT in self.reason else hint
            raise MtssmError(f"No trial is left to analyse: {reasons}.", hint)


def select(raw: xr.Dataset, keep: Any) -> Selection:
    """Check `raw` and apply `keep`, without changing either."""
    _check_raw(raw)
    grid = ragged.trial_grid(raw)
    n, first, reason = (trials.grid_values(grid, name).ravel() for name in ragged.BY_TRIAL)
    if np.any((first + n)[n > 0] > raw.sizes["sample"]):
        problem = "raw has lost some of its samples, as after selecting along 'sample'."
        remedy = Remedy("Read the files again, and select along 'subject' and 'trial' only.")
        raise MtssmError(problem, remedy)
    variables = grid.drop_vars(ragged.BY_TRIAL).copy(deep=True)
    samples, faults = (raw["x"].values, raw["y"].values, raw["t"].values), reason.astype(object)
    # Mending and excluding write into these arrays, so each is a copy.
    selection = Selection(variables, samples, first.copy(), n.copy(), faults.copy(), faults)
    for rule, passed in selection.passing(keep):
        selection.exclude(~passed, rule)
    # A comparison carries the name of its variable.
    for remark in history.remarks(raw, (getattr(c, "name", "") for c in rules_of(keep).values())):
        warn(remark)
    selection.require_trials()

    gaps = np.flatnonzero(~np.logical_and.reduce([np.isfinite(v) for v in selection.samples]))
    missing = (np.searchsorted(gaps, first + n) - np.searchsorted(gaps, first)) * selection.active
    if missing.any():
        where = f"in {np.count_nonzero(missing)} trial(s)"
        warn(f"Skipped {missing.sum()} sample(s) with a missing x, y or t, {where}.")
    return selection


def rules_of(keep: Any) -> dict[str, Any]:
    """Return `keep` as conditions by the reason that a trial gets if it fails them."""
    if isinstance(keep, xr.Dataset) and "angle" in keep:  # The trials of some prepared data.
        masks = {rule: ~failed for rule, failed in trials.failures(keep).items()}
        masks[trials.EMPTIED] = trials.analysed_mask(keep)
        return {rule: trials.on_grid(keep, mask) for rule, mask in masks.items()}
    if not isinstance(keep, Mapping):
        return {} if keep is None else {NOT_KEPT: keep}
    if not all(isinstance(reason, str) and reason.strip() for reason in keep):
        raise MtssmError(
            'The keys of keep are the reasons for leaving trials out, as in keep={"wrong answer": '
            f'raw["correct"] == 1}}; got {listing(keep)}.'
        )
    return dict(keep)


def criterion(selection: Selection, keep: Any) -> str:
    """Say which values an unnamed rule leaves out, as in "correct = 0", or "" if that is not sure.

    A comparison on one variable carries that variable's name. The values are given only if they
    mark exactly the trials that the rule leaves out.
    """
    name = getattr(rules_of(keep).get(NOT_KEPT), "name", None)
    if name not in trials.variables(selection.variables):
        return ""
    recorded = selection.whole_study().active
    column = trials.table(selection.variables, [name], recorded.reshape(selection.shape))[name]
    passed = dict(selection.passing(keep))[NOT_KEPT][recorded]
    dropped = column[~passed].drop_duplicates().sort_values()
    few = column.nunique() <= _FEW_VALUES or (name == "subject" and len(dropped) <= 3)
    if not few or dropped.empty or dropped.isin(column[passed]).any():
        return ""
    labels = ["missing" if pd.isna(value) else kinds.label(value) for value in dropped]
    return f"{name} = {series(labels, 'or')}"


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether a value is a real number, which True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def tally(reasons: np.ndarray) -> str:
    """Count reasons for a message, the commonest first."""
    counts = pd.Series(reasons[reasons != ""]).value_counts()
    parts = [f"{reason} ({count})" for reason, count in counts.head(6).items()]
    if len(counts) > 6:
        parts.append(f"other reasons ({counts.iloc[6:].sum()})")
    return "; ".join(parts)


def _keep_error(cause: str, advice: str) -> MtssmError:
    """Build an error whose advice on `keep` ends with an example."""
    return MtssmError(cause, Remedy(f"{advice}, {_EXAMPLE}.", keep=...))


def _check_raw(raw: object) -> None:
    if not isinstance(raw, xr.Dataset):
        problem = f"raw must be the Dataset that mtssm.read returns; got a {type(raw).__name__}."
        raise MtssmError(problem, Remedy("Pass files and tables through mtssm.read first."))
    if "step" in raw.dims and "sample" not in raw.dims:
        raise MtssmError("These data are already prepared.", _PASS_RAW)
    if absent := [name for name in ("x", "y", "t", *ragged.BY_TRIAL) if name not in raw]:
        raise MtssmError(f"raw lacks {listing(absent)}.", _PASS_RAW)
    flat = all(raw[name].dims == ("sample",) for name in "xyt")
    if not flat or any(raw[name].dtype.kind not in "iu" for name in ("n_samples", "first_sample")):
        problem = "raw no longer has the layout that mtssm.read gave it, as after raw.where(...)."
        raise _keep_error(problem, "Pass it unchanged and choose trials with keep")


def _mask(keep: Any, grid: xr.DataArray) -> np.ndarray:
    """Turn `keep` into booleans on (subject, trial)."""
    keep = _label(keep, grid) if isinstance(keep, np.ndarray | list | tuple) else keep
    if not isinstance(keep, xr.DataArray):
        allowed = f"a comparison on the raw dataset, {_EXAMPLE}, or a boolean array"
        raise MtssmError(f"keep must be {allowed}; got a {type(keep).__name__}.")
    if keep.dtype != bool:
        problem = f"keep must hold True and False; got {keep.dtype} values."
        raise _keep_error(problem, "Write a comparison")
    if extra := [dim for dim in keep.dims if dim not in GRID]:
        if keep.name is not None and not set(extra) & {"sample", "step"}:
            raise MtssmError(trials.stray_advice(keep.name, extra[0]))
        problem = f"keep chooses whole trials, so it cannot vary along {listing(extra)}."
        raise _keep_error(problem, "Compare a trial variable")
    for dim in keep.dims:
        if dim in keep.indexes:
            wanted, given = grid.indexes[dim], keep.indexes[dim]
            if not given.is_unique:
                raise _keep_error(f"keep names a {dim} twice.", "Build it from raw")
            if not wanted.isin(given).all():
                cause = f"keep says nothing about {dim} {listing(wanted[~wanted.isin(given)], 5)}."
                raise _keep_error(cause, "Build it from the same dataset")
            keep = keep.isel({dim: given.get_indexer(wanted)})
        elif keep.sizes[dim] != grid.sizes[dim]:
            has, needs = keep.sizes[dim], grid.sizes[dim]
            raise MtssmError(f"keep has {has} values along {dim!r}, but raw has {needs}.")
    return keep.variable.set_dims(dict(grid.sizes)).transpose(*GRID).values


def _label(keep: Any, grid: xr.DataArray) -> xr.DataArray:
    """Name the axes of a plain array, if its shape leaves no doubt."""
    try:
        values = np.asarray(keep)
    except ValueError:
        raise _keep_error("keep has rows of unequal length.", "Use a mask") from None
    options = [GRID, ("subject",), ("trial",)]
    fits = [dims for dims in options if values.shape == tuple(grid.sizes[dim] for dim in dims)]
    if len(fits) > 1:
        problem = f"keep has {values.size} values, which could be subjects or trials."
        remedy = Remedy('Say which: keep=xarray.DataArray(values, dims="subject").')
        raise MtssmError(problem, remedy)
    if not fits:
        size = f"{grid.shape[0]} subjects by {grid.shape[1]} trials"
        problem = f"keep has shape {values.shape}, but raw has {size}."
        raise _keep_error(problem, "Give True or False for each subject, each trial or each pair")
    return xr.DataArray(values, dims=fits[0])
