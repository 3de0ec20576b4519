"""Time in prepared data and in results: percent of the movement, or milliseconds."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mtssm.common import Floats, MtssmError, StudyAttrs, number
from mtssm.study import trials

USUAL_WINDOW = (30, 50)
"""The default window. For data in ms it stands for that part of the median trial."""

_ZEROS = trials.WORDS["zeros"]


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

    @property
    def window(self) -> str:
        """The times as "from 0 ms to 900 ms", or nothing if they are the whole movement."""
        first, last = self.values.min(), self.values.max()
        span = f"from {self.at(first)} to {self.at(last)}"
        if first == last:
            return f"at {self.at(first)}"
        if np.ptp(np.diff(np.sort(self.values))) > 1e-6:
            return f"over {len(self.values)} chosen steps {span}"
        return "" if self.name == "percent" and (first, last) == (0, 100) else span

    def during(self, window: tuple[float, float]) -> str:
        """Write a window as "from 30% to 50% of the movement"."""
        return f"from {self.at(float(window[0]))} to {self.at(float(window[1]))} {self.origin}"

    def at(self, time: float) -> str:
        """Write a time with its unit."""
        return number(round(time), 0) + self.unit


def percent(steps: np.ndarray, total: int | None = None) -> Floats:
    """Return some of a movement's `total` steps as percentages of it. By default they end it."""
    return 100 * steps / max(total - 1 if total else steps.max(initial=0), 1)


def step_coords(data: xr.Dataset) -> dict[str, Any]:
    """Return the coordinate `step` with `percent`, or with `ms` and the share still `running`."""
    steps = data["step"].to_numpy()
    if not in_ms(data):
        return {"step": steps, "percent": ("step", clock_of(data).values)}
    ms, lasted = data["ms"].to_numpy(), durations(data)
    running = 1 - np.searchsorted(np.sort(lasted), np.abs(ms)) / max(len(lasted), 1)
    attrs = {"align": StudyAttrs(data).align or "start"}
    return {"step": steps, "ms": ("step", ms, attrs), "running": ("step", running)}


def in_ms(found: xr.Dataset) -> bool:
    """Tell whether data or a result are in real time."""
    return "ms" in found.coords and found["ms"].dims == ("step",)


def durations(data: xr.Dataset) -> Floats:
    """Return how long each trial of data in ms ran on their clock."""
    return trials.grid_values(data, trials.RUN_MS)[trials.analysed_mask(data)]


def clock_of(found: xr.Dataset) -> Clock:
    """Return the clock of prepared data, or of a result with `step_coords`."""
    if in_ms(found):
        align = found["ms"].attrs.get("align", StudyAttrs(found).align or "start")
        return Clock("ms", found["ms"].to_numpy(), _ZEROS[align])
    if "percent" in found.coords and found["percent"].dims == ("step",):
        return Clock("percent", found["percent"].values, "")
    return Clock("percent", percent(found["step"].values, StudyAttrs(found).steps), "")


def usual_window(data: xr.Dataset, window: tuple[float, float]) -> tuple[float, float]:
    """Return a window as it is. The default is moved to where the data have steps."""
    if window is not USUAL_WINDOW:
        return window
    times = clock_of(data).values
    if not in_ms(data):
        first, last = np.clip(USUAL_WINDOW, times.min(), times.max()).tolist()
        return (first, last) if first < last else (times.min(), times.max())
    wanted = np.median(durations(data)) * np.array(USUAL_WINDOW) / 100
    first, last = sorted(times[np.abs(np.abs(times) - time).argmin()] for time in wanted)
    return float(first), float(last)


def window_steps(clock: Clock, window: tuple[float, float]) -> np.ndarray:
    """Tell which steps lie in a window, or say why none does."""
    low, high = clock.values.min(), clock.values.max()
    try:
        first, last = map(float, window)
    except (TypeError, ValueError):
        first = last = np.nan
    inside = (clock.values >= first - 1e-9) & (clock.values <= last + 1e-9)
    if not (first >= low - 1e-9 and last <= high + 1e-9 and inside.any()):
        raise MtssmError(
            f"window must be (first, last) in {clock.name}, from {low:g} to {high:g}, with at "
            f"least one of the {len(inside)} steps in it; got {window!r}."
        )
    return inside
