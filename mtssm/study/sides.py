"""Which side of the screen counts as positive x in each trial."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID, Floats
from mtssm.errors import MtssmError, listing, unknown
from mtssm.reading import scalars
from mtssm.study import trials
from mtssm.study.selection import Selection

_SIDES = {"right": 1.0, "r": 1.0, "1": 1.0, "left": -1.0, "l": -1.0, "-1": -1.0}
_ACCURACY = {"1": 1.0, "true": 1.0, "0": -1.0, "false": -1.0}


def positive_sides(selection: Selection, towards: str) -> tuple[Floats, bool]:
    """Return 1 or -1 for each cell, and whether that is relative to the side that was chosen."""
    sides, data = np.ones(selection.n.size), selection.variables
    if not isinstance(towards, str) or towards not in ("choice", "right", *trials.variables(data)):
        raise unknown(
            "side or trial variable", towards, ["choice", "right", *trials.variables(data)]
        )
    if towards in ("choice", "right"):
        return sides, towards == "choice"
    cells = selection.active.reshape(selection.shape)
    column = trials.factor(data, towards, cells)
    labels = [label.strip().casefold() for label in column.cat.categories]
    accuracy = _is_accuracy(towards) and set(labels) <= set(_ACCURACY)
    meanings = _ACCURACY if accuracy else _SIDES
    if odd := [label for label in labels if label not in meanings]:
        raise MtssmError(
            f"towards needs a variable that says left or right (or L and R, or -1 and 1), but "
            f"{towards!r} has {listing(odd, 4)}. Translate it first: mtssm.recode(raw, "
            f'{towards!r}, {{{column.cat.categories[0]!r}: "left", ...}}).'
        )
    sides[selection.active] = np.array([meanings[label] for label in labels])[column.cat.codes]
    return sides, accuracy


def _is_accuracy(name: str) -> bool:
    return name.casefold() in ("correct", "corr", "acc", "accuracy", "is_correct", "iscorrect")


def positive_side(data: xr.Dataset) -> str:
    """Say what positive x points to in prepared data."""
    towards = data.attrs.get("towards", "choice")
    if _is_accuracy(towards):
        return "the correct response"
    known = {"choice": "the response that was chosen", "right": "the right of the screen"}
    return known.get(towards, f"the side that {towards} names")


def accuracy_variable(data: xr.Dataset) -> str | None:
    """Name the trial variable that says by its name and its values whether an answer was right."""
    for name in filter(_is_accuracy, trials.variables(data)):
        values = pd.Series(data[name].values.ravel()).dropna().unique()
        labels = {trials.label(value).casefold() for value in values.tolist()} - scalars.MISSING
        if labels and labels <= set(_ACCURACY):
            return name
    return None


def correctness(data: xr.Dataset, variable: str | None) -> xr.DataArray:
    """Return 1 for a right answer, 0 for a wrong one and NaN for neither, on (subject, trial)."""
    if (variable := variable or accuracy_variable(data)) is None:
        raise MtssmError(
            "No variable is known to say which answers were right. Name one that is 1 or 0 with "
            f"variable=. There are {listing(trials.variables(data), 30)}."
        )
    shape = tuple(data.sizes[dim] for dim in GRID)
    column = trials.as_factor(trials.table(data, [variable], np.ones(shape, bool))[variable]).cat
    known = [_ACCURACY.get(level.casefold(), np.nan) for level in column.categories]
    if np.isnan(known).all():
        raise MtssmError(
            f"{variable!r} must be 1 or 0, but it has {listing(column.categories, 4)}. Translate "
            "it first with mtssm.recode."
        )
    values = (np.array([*known, np.nan])[column.codes] + 1) / 2
    return xr.DataArray(values.reshape(shape), {dim: data[dim] for dim in GRID}, GRID)
