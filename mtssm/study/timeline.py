"""Choose the times at which each trial is read: shares of its duration, or every few ms."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.errors import MtssmError, check_choice, warn
from mtssm.study import trajectories
from mtssm.study.selection import Selection
from mtssm.study.trajectories import Paths

MOST_STEPS, MOST_TIMED_STEPS = 100_000, 1000
_LONG_SHARE, _LONG_RANGES = 0.99, 3
_VARIED_START_MS = 50


class Normalised(NamedTuple):
    """Every trial is cut into the same number of steps."""

    steps: int
    trim: bool

    def times(self, paths: Paths, cells: np.ndarray) -> tuple[Floats, Floats]:
        """Return the times on (trial, step), and how long the trial runs from its time 0."""
        begin = trajectories.set_off(paths) if self.trim else paths.t[paths.first]
        end = paths.t[paths.last]
        return np.linspace(begin, end, self.steps, axis=1), end - begin


class Timed(NamedTuple):
    """Every trial is read at the same times from its own time 0."""

    ms: Floats
    per_ms: float  # the recording's time in a ms
    zero: Floats  # for each cell, on the clock of its path
    lasts: Floats  # for each cell, on the same clock

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.ms)

    def times(self, paths: Paths, cells: np.ndarray) -> tuple[Floats, Floats]:
        """Return the times on (trial, step), and how long the trial runs from its time 0."""
        return self.zero[cells, None] + self.ms * self.per_ms, self.lasts[cells]


def check_timing(every: object, align: object, until: object, time_unit: str) -> None:
    """Refuse options of real time that cannot be met."""
    if align is not None:
        check_choice("align", align, ("start", "movement", "end", "zero"))
    for name, value in (("every", every), ("until", until)):
        usable = (
            isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf
        )
        if value is not None and not usable:
            raise MtssmError(f"{name} must be a positive number of ms; got {value!r}.")
    if every is None and (align is not None or until is not None):
        raise MtssmError("align and until are for real time. Give the step too, as in every=10.")
    if every is not None and time_unit == "step":
        raise MtssmError(
            "These data have no real clock: no timestamps were read, so their samples only count "
            "as steps. Name the column of times with t= in mtssm.read, or leave out every=."
        )


def timed(
    selection: Selection,
    level: np.ndarray,
    every: float,
    align: str,
    until: float | None,
    time_unit: str,
    scale: bool = True,
) -> tuple[Timed, list[str]]:
    """Lay out steps of `every` ms that hold all but the longest trials; add notes for the data."""
    per_ms = 0.001 if time_unit == "s" else 1.0
    zero, end = np.zeros((2, len(level)))
    for cells, paths in selection.blocks():
        end[cells] = paths.t[paths.last]
        if align == "movement":
            paths = trajectories.scaled(paths, level[cells]) if scale else paths
            zero[cells] = trajectories.set_off(paths)
    active, first = selection.active, np.zeros(len(level))
    first[active] = selection.samples[2][selection.first[active]]
    restarts = _restarts(first[active] / per_ms, end[active] / per_ms)
    if align == "zero" and not restarts:
        raise MtssmError(
            'align="zero" needs a clock that starts again with each trial, but these trials begin '
            f'at times up to {first.max():g}. Use align="start".'
        )
    spread = np.subtract(*np.quantile(first[active], [0.9, 0.1])) / per_ms
    if align == "start" and restarts and spread > _VARIED_START_MS:
        warn(
            f"Time is counted from each trial's first sample, but that comes up to "
            f"{np.quantile(first[active], 0.9) / per_ms:.0f} ms after the recorder's time 0. If "
            'the recorder logs nothing until the mouse moves, use align="zero".'
        )
    zero = {"end": end, "zero": -first}.get(align, zero)
    lasts = end if align == "end" else end - zero
    each = lasts[active] / per_ms
    low, high, nearly_all = np.quantile(each, [0.25, 0.75, _LONG_SHARE], method="higher")
    reach = until or min(nearly_all, high + _LONG_RANGES * (high - low))
    steps = int(np.ceil(reach / every - 1e-9)) + 1
    if not 3 <= steps <= MOST_TIMED_STEPS:
        raise MtssmError(
            f"every={every:g} gives {steps:,} steps for {reach:.0f} ms, and from 3 to "
            f"{MOST_TIMED_STEPS:,} are possible. Change every, which is in ms, or set until=."
        )
    ms: Floats = np.arange(steps, dtype=float) * every
    cut = int((each > ms[-1] + 1e-6).sum())
    lost = "beginnings" if align == "end" else "ends"
    notes = [
        f"The steps cover {ms[-1]:g} ms. {cut} of {len(each)} trials last longer, and their {lost} "
        "are not in the data; until= sets the length."
    ]
    return Timed(0.0 - ms[::-1] if align == "end" else ms, per_ms, zero, lasts), notes * bool(cut)


def _restarts(first: Floats, lasts: Floats) -> bool:
    """Tell whether the recorder's clock starts again with each trial."""
    return bool(first.min() >= 0 and np.quantile(first, 0.9) < 3 * np.median(lasts))
