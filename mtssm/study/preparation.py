"""From recorded samples to movement angles on a common clock: space and time normalisation.

Each trial is moved to start at (0, 0) and scaled to end at (1, 1). That mirrors it, turns y
upward and removes the screen's units, so the chosen response lies at an angle of pi/4 and the
other one at 3 pi/4. A trial for which this makes no sense is left out, with its reason. For
responses along a line, the paths can stay in the recording's unit.

A trial is then read at equal shares of its duration (`Normalised`), or every few ms (`Timed`).
"""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mtssm.common import GRID, Floats, StudyAttrs, memory
from mtssm.errors import Message, MtssmError, Remedy, check_choice, check_count, warn
from mtssm.reading import history, ragged
from mtssm.study import layout, plausibility, practice, trajectories
from mtssm.study.screening import Screening, screen_trials
from mtssm.study.selection import Selection, criterion, is_number, rules_of, select
from mtssm.study.trials import FAILED, FLAGS, RUN_MS, STEP_MS, notes_of, recorded_mask

MOST_STEPS, MOST_TIMED_STEPS = 100_000, 1000
_LONG_SHARE, _LONG_RANGES = 0.99, 3
_VARIED_START_MS = 50


class Normalised(NamedTuple):
    """Every trial is cut into the same number of steps."""

    steps: int
    trim: bool

    def times(self, paths: trajectories.Paths, cells: np.ndarray) -> tuple[Floats, Floats]:
        """Return the times on (trial, step), and how long the trial runs from its time 0."""
        begin = trajectories.movement_onset(paths) if self.trim else paths.t[paths.first]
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

    def times(self, paths: trajectories.Paths, cells: np.ndarray) -> tuple[Floats, Floats]:
        """Return the times on (trial, step), and how long the trial runs from its time 0."""
        return self.zero[cells, None] + self.ms * self.per_ms, self.lasts[cells]


def check_timing(every: object, align: object, until: object, time_unit: str) -> None:
    """Refuse options of real time that cannot be met."""
    if align is not None:
        check_choice("align", align, ("start", "movement", "end", "zero"))
    for name, value in (("every", every), ("until", until)):
        if value is not None and not (is_number(value) and 0 < value < np.inf):
            raise MtssmError(f"{name} must be a positive number of ms; got {value!r}.")
    if every is None and (align is not None or until is not None):
        remedy = Remedy("Give the step too, as in every=10.", every=10)
        raise MtssmError("align and until are for real time.", remedy)
    if every is not None and time_unit == "step":
        cause = "no timestamps were read, so their samples only count as steps"
        read = Remedy("Name the column of times with t= in mtssm.read,", t=...)
        drop = Remedy("leave out every=.", every=None)
        raise MtssmError(f"These data have no real clock: {cause}.", read, "or", drop)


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
            zero[cells] = trajectories.movement_onset(paths)
    active, first = selection.active, np.zeros(len(level))
    first[active] = selection.samples[2][selection.first[active]]
    if align == "start" and (waited := plausibility.delays(selection)) is not None:
        zero = -waited
    else:
        _check_zero(align, first[active], end[active], per_ms)
    zero = {"end": end, "zero": -first}.get(align, zero)
    lasts = end if align == "end" else end - zero
    durations = lasts[active] / per_ms
    low, high, nearly_all = np.quantile(durations, [0.25, 0.75, _LONG_SHARE], method="higher")
    span = until or min(nearly_all, high + _LONG_RANGES * (high - low))
    steps = int(np.ceil(span / every - 1e-9)) + 1
    if not 3 <= steps <= MOST_TIMED_STEPS:
        cause = f"A step every {every:g} ms gives {steps:,} steps for {span:.0f} ms"
        limits = f"from 3 to {MOST_TIMED_STEPS:,} are possible"
        remedy = Remedy("Change every, which is in ms, or set until=.", every=..., until=...)
        raise MtssmError(f"{cause}, and {limits}.", remedy)
    ms: Floats = np.arange(steps, dtype=float) * every
    cut = int((durations > ms[-1] + 1e-6).sum())
    lost = "beginnings" if align == "end" else "ends"
    note: str = Message(
        f"The steps cover {ms[-1]:g} ms. {cut} of {len(durations)} trials last longer, and their "
        f"{lost} are not in the data;",
        Remedy("until= sets the length.", until=...),
    )
    return Timed(0.0 - ms[::-1] if align == "end" else ms, per_ms, zero, lasts), [note] * bool(cut)


def _check_zero(align: str, first: Floats, lasts: Floats, per_ms: float) -> None:
    """Check the choice of time 0 against when, on the recorder's clock, the trials begin."""
    early, late = np.quantile(first, [0.1, 0.9]) / per_ms
    restarts = first.min() >= 0 and late < 3 * np.median(lasts) / per_ms
    if align == "zero" and not restarts:
        needs = (
            "Counting from the recorder's time 0 needs a clock that starts again with each trial"
        )
        cause = f"{needs}, but these trials begin at times up to {first.max():g}."
        raise MtssmError(cause, Remedy('Use align="start".', align="start"))
    if align == "start" and restarts and late - early > _VARIED_START_MS:
        cause = (
            f"Time is counted from each trial's first sample, but that comes up to {late:.0f} ms "
            "after the recorder's time 0. If the recorder logs nothing until the mouse moves,"
        )
        warn(cause, Remedy('use align="zero".', align="zero"))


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
        With `every`, what time is counted from: the trial's start (the default), the moment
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

    See Also
    --------
    exclusions : The trials that were left out, and why.
    measures : One number a trial, such as MAD, from the same raw data.

    References
    ----------
    Spivey, M. J., Grosjean, M., & Knoblich, G. (2005). Continuous attraction toward phonological
    competitors. *Proceedings of the National Academy of Sciences*, 102, 10393-10398.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> data = mtssm.prepare(raw, keep={"wrong answer": raw["correct"] == 1})
    >>> data["angle"].shape
    (24, 48, 101)
    >>> in_real_time = mtssm.prepare(raw, every=20, until=1000)
    """
    check_count("steps", steps, 2, MOST_STEPS)
    check_choice("rest", rest, ["trim", "keep"])
    if not isinstance(scale, bool | np.bool_):
        raise MtssmError(f"scale must be True or False; got {scale!r}.")
    towards = ("choice" if scale else "right") if towards is None else towards
    selection = select(raw, keep)
    unit = StudyAttrs(raw).time_unit
    check_timing(every, align, until, unit)
    if every is not None and (steps != 101 or rest != "trim"):
        remedy = Remedy("Use align=", align=...), "to say where time begins."
        raise MtssmError("every replaces steps and rest.", *remedy)
    for name in ["angle", "step", FLAGS, FAILED, *(("ms", RUN_MS) if every else ())]:
        if name in raw.variables:
            advice = f'Rename your variable first: raw = raw.rename({name}="my_{name}").'
            raise MtssmError(f"prepare needs the name {name!r} for its own result.", Remedy(advice))
    screening = screen_trials(selection, scale=scale)
    notes = screening.announce(layout.scaling_notes(screening.kept_layout) if scale else [])
    sides = layout.positive_sides(selection, towards)
    clock: Normalised | Timed = Normalised(int(steps), rest == "trim")
    attrs: dict[str, Any] = {"rest": rest} | ({} if towards == "choice" else {"towards": towards})
    if isinstance(keep, Mapping):
        attrs["rules"] = list(rules_of(keep))
    if every is not None:
        align = align or "start"
        clock, more_notes = timed(selection, screening.level, every, align, until, unit, scale)
        attrs |= {"every": float(every), "align": align}
        notes += more_notes
    ahead = every is None or align == "movement"  # In real time a later direction must not leak.
    data, lasted = _on_steps(raw, selection, screening, sides, clock, scale, ahead)
    lasted *= 1000 if unit == "s" else 1
    if isinstance(clock, Timed):
        data = data.assign({RUN_MS: (GRID, lasted)}).assign_coords(ms=("step", clock.ms))
    elif unit != "step" and STEP_MS not in data:
        data[STEP_MS] = GRID, lasted / (clock.steps - 1)
    data["exclusion"] = GRID, selection.reason.reshape(selection.shape)
    data[FAILED] = selection.failed(keep)
    data[FLAGS] = GRID, screening.flags.reshape(selection.shape)
    arguments = attrs | {"steps": clock.steps, "until": until, "towards": towards, "scale": scale}
    details = {"layout": screening.kept_layout._asdict(), "criterion": criterion(selection, keep)}
    data.attrs = copy.deepcopy(raw.attrs) | attrs
    counts = {"trials": selection.active.sum(), "recorded": recorded_mask(data).sum()}
    counts["aside"] = practice.set_aside(data, selection.active.reshape(selection.shape)).sum()
    record = history.record("prepare", arguments, counts, grid=selection.shape, **details)
    data.attrs |= {"notes": notes_of(raw) + notes, "steps": clock.steps}
    data.attrs["log"] = history.extended(raw, screening.record, record)
    return data


def _on_steps(
    raw: xr.Dataset,
    selection: Selection,
    screening: Screening,
    towards: tuple[Floats, bool],
    clock: Normalised | Timed,
    scale: bool,
    ahead: bool,
) -> tuple[xr.Dataset, Floats]:
    """Orient the paths and read them at the clock's times; also return how long each ran."""
    others, size, (sides, relative) = ragged.sample_variables(raw), selection.n.size, towards
    names = "x", "y", "angle", *others
    needed = 8 * clock.steps * (size * len(names) + 20)
    what = f"{size:,} trials at {clock.steps:,} steps"
    memory.require(needed, what, "Use fewer steps or fewer trials.")
    arrays, lasted = [np.full((size, clock.steps), np.nan) for _ in names], np.full(size, np.nan)
    for cells, paths in selection.blocks(clock.steps, tuple(raw[name].values for name in others)):
        side = sides[cells] * (np.where(paths.x[paths.last] < 0, -1, 1) if relative else 1)
        if scale:
            paths = trajectories.scaled(paths, screening.level[cells], side)
        else:
            paths = trajectories.mirrored(paths, side, np.full(len(cells), screening.up))
        times, lasted[cells] = clock.times(paths, cells)
        x, y, *more = trajectories.interpolate(paths, times)
        block = x, y, trajectories.angles(paths, x, y, ahead=ahead), *more
        for array, values in zip(arrays, block, strict=True):
            array[cells] = values
    data = selection.variables.assign_coords(step=np.arange(clock.steps))
    for name, array in zip(names, arrays, strict=True):
        data[name] = (*GRID, "step"), array.reshape(*selection.shape, clock.steps)
    return data, lasted.reshape(selection.shape)
