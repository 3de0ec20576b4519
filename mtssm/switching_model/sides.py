"""From paths to what the switching model sees: sides, switches, and the time at risk of one."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mtssm.common import GRID, Floats, Integers, Mask, MtssmError
from mtssm.study import clock, trials

BINS = 20


class Exposure(NamedTuple):
    """The switches away from one side, and the time spent on it. Each is (trials, bins)."""

    events: Floats
    at_risk: Floats


def from_movement(data: xr.Dataset) -> xr.Dataset:
    """Move each trial of data in ms back by the steps in which its cursor still rested.

    Until it has a direction, a cursor points straight up. If a trial's end is not in the data, the
    steps that it then lacks are missing, as are all of a trial that has not begun to move.
    """
    steps, ms = data.sizes["step"], data["ms"].values
    moving = trials.angles(data) != np.pi / 2
    waited = np.where(moving.any(-1), moving.argmax(-1), steps)
    source = xr.Variable((*GRID, "step"), waited[..., None] + np.arange(steps))
    known = (source < steps) | (data.variables[trials.RUN_MS] <= ms[-1])
    courses = [name for name in data if set(data[name].dims) == {*GRID, "step"}]
    source = source.clip(max=steps - 1)
    moved = {name: data.variables[name].isel(step=source).where(known) for name in courses}
    lasted = data[trials.RUN_MS].transpose(*GRID) - ms[waited.clip(max=steps - 1)]
    data = data.assign({**moved, trials.RUN_MS: lasted.clip(min=0)})
    return data.assign_coords(ms=("step", ms - ms[0])).assign_attrs(align="movement")


def sides(data: xr.Dataset, cells: Mask, dead_zone: float) -> Floats:
    """Return 1 on the distractor's side and 0 on the target's, as (trials, steps).

    Within `dead_zone` of the midline a cursor keeps its side, and one that begins there has the
    side on which it first comes out.
    """
    angle = trials.by_step(data, "angle", cells)
    side = (angle > np.pi / 2).astype(float)
    if dead_zone:
        if "x" not in data:
            raise MtssmError("A dead zone needs the positions x, and these data have only angles.")
        clear = np.abs(trials.by_step(data, "x", cells)) > dead_zone
        clear[~clear.any(1), -1] = True
        side = pd.DataFrame(np.where(clear, side, np.nan).T).ffill().bfill().to_numpy().T
    return np.where(np.isnan(angle), np.nan, side)


def changes(side: NDArray) -> Integers:
    """Count each trial's changes of side."""
    return (np.abs(np.diff(side.astype(np.float32))) == 1).sum(1)


class Switches:
    """The sides of some trials on their clock, whose unit is a second or else a whole movement.

    Attributes
    ----------
    side : (trials, steps) array
    lengths : (steps - 1,) array
        The time from each step to the next.
    running : (trials, steps - 1) array
        Whether each trial had not yet ended at a step, and is seen at the next.
    bin : (steps - 1,) array
        Within a bin, a base rate is constant.
    """

    def __init__(self, data: xr.Dataset, cells: Mask, dead_zone: float) -> None:
        self.side, times = sides(data, cells, dead_zone), clock.clock_of(data).values
        self.unit = "second" if clock.in_ms(data) else "movement"
        self.lengths = np.diff(times) / (1000 if clock.in_ms(data) else 100)
        self.running = np.isfinite(np.diff(self.side))
        if clock.in_ms(data):
            self.running &= clock.durations(data)[:, None] > times[:-1]
        count = len(self.lengths)
        self.bin = np.arange(count) * min(BINS, count) // count

    @property
    def first(self) -> Floats:
        """The side on which each trial is first seen."""
        return self.side[np.arange(len(self.side)), np.isfinite(self.side).argmax(1)]

    def away_from(self, side: int) -> Exposure:
        """Count the switches away from a side, and the time at risk of one."""
        there = (self.side[:, :-1] == side) & self.running
        events, members = there & (self.side[:, 1:] != side), np.eye(self.bin[-1] + 1)[self.bin]
        return Exposure(events @ members, (there * self.lengths) @ members)

    def still_running(self, chosen: Mask) -> Floats:
        """Give the share of some trials on each side that can still leave it, as (2, steps - 1)."""
        there = self.side[chosen, :-1] == np.arange(2)[:, None, None]
        counts = there.sum(1)
        return np.where(counts, (there & self.running[chosen]).sum(1) / counts.clip(1), 1)
