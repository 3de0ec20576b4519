"""Time in prepared data and in results: percent of the movement, or milliseconds."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mtssm.arrays import GRID, Floats
from mtssm.errors import MtssmError
from mtssm.study import trials
from mtssm.wording import number

USUAL_WINDOW = (30, 50)
"""The default window. For data in ms it stands for that part of the median trial."""

_ZEROS = {
    "start": "the trial's start",
    "movement": "the start of the movement",
    "end": "the response",
    "zero": "the recorder's time 0",
}


class Clock(NamedTuple):
    """The steps as time."""

    name: str  # the coordinate, "percent" or "ms"
    values: Floats
    zero: str  # for ms, what they are counted from

    @property
    def unit(self) -> str:
        """What follows a number."""
        return "%" if self.name == "percent" else " ms"

    @property
    def origin(self) -> str:
        """What follows some times in a sentence."""
        return "of the movement" if self.name == "percent" else f"from {self.zero}"

    def at(self, time: float) -> str:
        """Write a time with its unit."""
        return number(round(time), 0) + self.unit


def percent(steps: np.ndarray) -> Floats:
    """Return the steps as percentages of the movement."""
    return np.linspace(0, 100, len(steps))


def step_coords(data: xr.Dataset) -> dict[str, Any]:
    """Return the coordinate `step` with `percent`, or with `ms` and the share still `running`."""
    steps = data["step"].to_numpy()
    if not in_ms(data):
        return {"step": steps, "percent": ("step", percent(steps))}
    ms, lasted = data["ms"].to_numpy(), durations(data)
    running = 1 - np.searchsorted(np.sort(lasted), np.abs(ms)) / max(len(lasted), 1)
    attrs = {"align": data.attrs.get("align", "start")}
    return {"step": steps, "ms": ("step", ms, attrs), "running": ("step", running)}


def in_ms(found: xr.Dataset) -> bool:
    """Tell whether data or a result are in real time."""
    return "ms" in found.coords and found["ms"].dims == ("step",)


def durations(data: xr.Dataset) -> Floats:
    """Return how long each trial of data in ms ran on their clock."""
    return data[trials.RUN_MS].transpose(*GRID).values[trials.present(data)]


def clock_of(found: xr.Dataset) -> Clock:
    """Return the clock of prepared data, or of a result with `step_coords`."""
    if in_ms(found):
        align = found["ms"].attrs.get("align", found.attrs.get("align", "start"))
        return Clock("ms", found["ms"].to_numpy(), _ZEROS[align])
    own = "percent" in found.coords
    return Clock("percent", found["percent"].values if own else percent(found["step"].values), "")


def usual_window(data: xr.Dataset, window: tuple[float, float]) -> tuple[float, float]:
    """Return a window as it is, unless it is the default and the data are in ms."""
    if window is not USUAL_WINDOW or not in_ms(data):
        return window
    ms = data["ms"].to_numpy()
    wanted = np.median(durations(data)) * np.array(USUAL_WINDOW) / 100
    first, last = sorted(ms[np.abs(np.abs(ms) - time).argmin()] for time in wanted)
    return float(first), float(last)


def window_steps(clock: Clock, window: tuple[float, float]) -> np.ndarray:
    """Tell which steps lie in a window, or say why none does."""
    low, high = (0, 100) if clock.name == "percent" else clock.values[[0, -1]]
    try:
        first, last = map(float, window)
    except (TypeError, ValueError):
        first = last = np.nan
    inside = (clock.values >= first - 1e-9) & (clock.values <= last + 1e-9)
    if not (first >= low and last <= high and inside.any()):
        raise MtssmError(
            f"window must be (first, last) in {clock.name}, from {low:g} to {high:g}, with at "
            f"least one of the {len(inside)} steps in it; got {window!r}."
        )
    return inside
