"""From recorded samples to movement angles on a common clock.

Each trial is moved to start at (0, 0) and scaled to end at (1, 1). That mirrors it, turns y
upward and removes the screen's units, so the chosen response lies at an angle of pi/4 and the
other one at 3 pi/4. A trial for which this makes no sense is left out, with its reason.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import GRID
from mtssm.errors import MtssmError, check_choice, check_count
from mtssm.study import trajectories
from mtssm.study.screening import screen
from mtssm.study.selection import select
from mtssm.study.trials import STEP_MS, notes_of


def prepare(
    raw: xr.Dataset, *, keep: Any = None, steps: int = 101, rest: str = "trim"
) -> xr.Dataset:
    """Put all trials on one scale and one clock, and compute their movement angles.

    Parameters
    ----------
    raw : xarray.Dataset
        What `read` or `datasets` returned, or a selection of its subjects and trials.
    keep : xarray.DataArray or array of bool, optional
        The trials to analyse, on `subject`, `trial` or both, such as ``raw["correct"] == 1``.
    steps : int
        Number of equal time steps in each trial.
    rest : {"trim", "keep"}
        With "trim", a trial's clock starts when the cursor has left the start by 5% of the
        start-end distance. With "keep" it starts at the first sample, and the resting steps take
        the direction of the first movement.

    Returns
    -------
    xarray.Dataset
        `x`, `y` and `angle` on `(subject, trial, step)`, NaN where there is no trial or it is
        left out; the trial variables; `ms_per_step`; and `exclusion`, which `exclusions` lists. An
        angle above pi/2 points to the distractor's side.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> data = mtssm.prepare(raw, keep=raw["correct"] == 1)
    """
    check_count("steps", steps, 2)
    check_choice("rest", rest, ["trim", "keep"])
    steps = int(steps)
    selection = select(raw, keep)
    for name in ("angle", "step"):
        if name in raw.variables:
            raise MtssmError(
                f"prepare needs the name {name!r} for its own result. "
                f'Rename your variable first: raw = raw.rename({name}="my_{name}").'
            )
    level, notes = screen(selection)

    arrays = [np.full((level.size, steps), np.nan) for _ in range(3)]
    duration = np.full(level.size, np.nan)
    for cells, paths in selection.blocks(steps):
        block = trajectories.normalise(paths, level[cells], steps, trim=rest == "trim")
        for array, values in zip([*arrays, duration], block, strict=True):
            array[cells] = values

    data = selection.variables.assign_coords(step=np.arange(steps))
    for name, array in zip(("x", "y", "angle"), arrays, strict=True):
        data[name] = (*GRID, "step"), array.reshape(*selection.shape, steps)
    if (unit := raw.attrs.get("time_unit", "ms")) != "step" and STEP_MS not in data:
        data[STEP_MS] = GRID, duration.reshape(selection.shape) * (1000 if unit == "s" else 1)
    data["exclusion"] = GRID, selection.reason.reshape(selection.shape)
    earlier = notes_of(raw)
    data.attrs = copy.deepcopy(raw.attrs) | {"notes": earlier + notes, "rest": rest, "steps": steps}
    return data


def exclusions(data: xr.Dataset | xr.DataTree) -> pd.DataFrame:
    """List the trials that were left out, and why.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataTree
        Prepared data or a fit. For raw data, the list holds only what reading found.

    Returns
    -------
    pandas.DataFrame
        One row a trial, with `subject`, `trial` and the first `reason` that applied.
    """
    if isinstance(data, xr.DataTree) and "observed_data" in data.children:
        data = data["observed_data"].to_dataset()
    if not isinstance(data, xr.Dataset) or "exclusion" not in data:
        raise MtssmError(
            "exclusions needs what mtssm.prepare, mtssm.read or mtssm.fit returned; "
            f"got a {type(data).__name__} with no record of exclusions."
        )
    reasons = data["exclusion"]
    reasons = reasons.expand_dims([dim for dim in GRID if dim not in reasons.dims])
    values = reasons.transpose(*GRID).values
    subject, trial = np.nonzero(pd.notna(values) & (values != ""))
    return pd.DataFrame(
        {
            "subject": reasons["subject"].values[subject],
            "trial": reasons["trial"].values[trial],
            "reason": pd.Series(values[subject, trial], dtype=str),
        }
    )
