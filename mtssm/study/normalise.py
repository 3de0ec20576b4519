"""From recorded samples to movement angles on a common clock.

Each trial is moved to start at (0, 0) and scaled to end at (1, 1). That mirrors it, turns y
upward and removes the screen's units, so the chosen response lies at an angle of pi/4 and the
other one at 3 pi/4. A trial for which this makes no sense is left out, with its reason. For
responses along a line, the paths can stay in the recording's unit.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mtssm.common import memory
from mtssm.common.arrays import GRID
from mtssm.errors import MtssmError, check_choice, check_count
from mtssm.reading import history
from mtssm.reading.ragged import sample_variables
from mtssm.study import timeline, trajectories
from mtssm.study.flags import FLAGS
from mtssm.study.layout import scaling_notes
from mtssm.study.screening import survey
from mtssm.study.selection import criterion, select
from mtssm.study.sides import positive_sides
from mtssm.study.trials import RUN_MS, STEP_MS, notes_of


def prepare(
    raw: xr.Dataset,
    *,
    keep: Any = None,
    steps: int = 101,
    rest: str = "trim",
    every: float | None = None,
    align: str | None = None,
    until: float | None = None,
    towards: str | None = None,
    scale: bool = True,
) -> xr.Dataset:
    """Put all trials on one scale and one clock, and compute their movement angles.

    Parameters
    ----------
    raw : xarray.Dataset
        What `read` or `datasets` returned, or a selection of its subjects and trials.
    keep : condition, or dict of reason to condition, optional
        The trials to analyse, on `subject`, `trial` or both, such as ``raw["correct"] == 1``. With
        named rules, as in ``{"wrong answer": raw["correct"] == 1, "too slow": raw["rt"] < 3000}``,
        a trial that is left out gets the first reason whose condition it fails. See also
        `mtssm.within_sd`, `mtssm.min_accuracy` and `mtssm.usual_start`.
    steps : int
        Number of equal time steps in each trial.
    rest : {"trim", "keep"}
        With "trim", a trial's clock starts when the cursor has left the start by 5% of the
        start-end distance. With "keep" it starts at the first sample, and the resting steps take
        the direction of the first movement.
    every : float, optional
        Use real time in place of `steps` and `rest`: one step every this many ms. A trial that has
        ended holds its last position.
    align : {"start", "movement", "end", "zero"}, optional
        With `every`, what time is counted from: the trial's first sample (the default), the moment
        that the cursor leaves the start, the response (times are then negative), or the recorder's
        own time 0, for recorders that log nothing until the mouse moves.
    until : float, optional
        With `every`, how many ms to cover. By default all but the very longest trials fit.
    towards : str, optional
        What positive x points to: the "choice", the screen's "right", or the side that a trial
        variable names with left and right. An accuracy variable such as "correct" names the
        correct side, so that errors can be analysed with the other trials. By default it is the
        choice, or without `scale` the right.
    scale : bool
        With False, paths are moved to start at (0, 0) and stay in the recording's unit, with y
        towards the responses. Use it for responses along a line, and fit ``"x ~ ..."``.

    Returns
    -------
    xarray.Dataset
        `x`, `y` and `angle` on `(subject, trial, step)`, NaN where there is no trial or it is
        left out; the trial variables; `ms_per_step`; and `exclusion`, which `exclusions` lists. An
        angle above pi/2 points to the distractor's side. Other values of the samples, such as
        pressure, are put on the steps too. With `every`, the coordinate `ms` gives the times, and
        `ms_running` how long each trial ran.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> data = mtssm.prepare(raw, keep=raw["correct"] == 1)
    """
    check_count("steps", steps, 2, timeline.MOST_STEPS)
    check_choice("rest", rest, ["trim", "keep"])
    if not isinstance(scale, bool | np.bool_):
        raise MtssmError(f"scale must be True or False; got {scale!r}.")
    if towards is None:
        towards = "choice" if scale else "right"
    selection = select(raw, keep)
    unit = raw.attrs.get("time_unit", "ms")
    timeline.check_timing(every, align, until, unit)
    if every is not None and (steps != 101 or rest != "trim"):
        raise MtssmError("every replaces steps and rest. Use align= to say where time begins.")
    for name in ("angle", "step", FLAGS, *(("ms", RUN_MS) if every else ())):
        if name in raw.variables:
            raise MtssmError(
                f"prepare needs the name {name!r} for its own result. "
                f'Rename your variable first: raw = raw.rename({name}="my_{name}").'
            )
    screening = survey(selection, scale=scale)
    level, notes = (
        screening.level,
        screening.announce(scaling_notes(screening.kept_layout) if scale else []),
    )
    sides, relative = positive_sides(selection, towards)
    clock: timeline.Normalised | timeline.Timed = timeline.Normalised(int(steps), rest == "trim")
    attrs: dict[str, Any] = {"rest": rest} | ({} if towards == "choice" else {"towards": towards})
    if isinstance(keep, Mapping):
        attrs["rules"] = list(keep)
    if every is not None:
        align = align or "start"
        clock, more_notes = timeline.timed(selection, level, every, align, until, unit, scale)
        attrs |= {"every": float(every), "align": align}
        notes += more_notes
    others = sample_variables(raw)
    memory.require(
        8 * clock.steps * (level.size * (3 + len(others)) + 20),
        f"{level.size:,} trials at {clock.steps:,} steps",
        "Use fewer steps or fewer trials.",
    )

    arrays = [np.full((level.size, clock.steps), np.nan) for _ in range(3 + len(others))]
    lasted = np.full(level.size, np.nan)
    ahead = every is None or align == "movement"  # In real time a later direction must not leak.
    for cells, paths in selection.blocks(clock.steps, tuple(raw[name].values for name in others)):
        side = sides[cells] * (np.where(paths.x[paths.last] < 0, -1, 1) if relative else 1)
        if scale:
            paths = trajectories.scaled(paths, level[cells], side)
        else:
            paths = trajectories.mirrored(paths, side, np.full(len(cells), screening.up))
        times, lasted[cells] = clock.times(paths, cells)
        x, y, *more = trajectories.interpolate(paths, times)
        block = x, y, trajectories.angles(paths, x, y, ahead=ahead), *more
        for array, values in zip(arrays, block, strict=True):
            array[cells] = values

    data = selection.variables.assign_coords(step=np.arange(clock.steps))
    for name, array in zip(("x", "y", "angle", *others), arrays, strict=True):
        data[name] = (*GRID, "step"), array.reshape(*selection.shape, clock.steps)
    lasted = lasted.reshape(selection.shape) * (1000 if unit == "s" else 1)
    if isinstance(clock, timeline.Timed):
        data = data.assign({RUN_MS: (GRID, lasted)}).assign_coords(ms=("step", clock.ms))
    elif unit != "step" and STEP_MS not in data:
        data[STEP_MS] = GRID, lasted / (clock.steps - 1)
    data["exclusion"] = GRID, selection.reason.reshape(selection.shape)
    data[FLAGS] = GRID, screening.flags.reshape(selection.shape)
    record = history.record(
        "prepare",
        attrs | {"steps": clock.steps, "until": until, "towards": towards, "scale": scale},
        {"trials": selection.active.sum()},
        layout=screening.kept_layout._asdict(),
        criterion=criterion(selection, keep),
    )
    attrs |= {"notes": notes_of(raw) + notes, "steps": clock.steps}
    attrs["log"] = history.extended(raw, screening.record, record)
    data.attrs = copy.deepcopy(raw.attrs) | attrs
    return data
