"""Find the trials that have no usable path, and layouts that do not suit the model."""

import re

import numpy as np
import xarray as xr

from mtssm.errors import MtssmError, warn
from mtssm.study import mending, trajectories
from mtssm.study.mending import usual
from mtssm.study.selection import Selection, tally
from mtssm.study.trials import notes_of

SIDEWAYS = 0.05
"""Least sideways travel that names a side, as a share of the start-end distance."""

AHEAD = 0.1
"""Share of the trials from which reaches straight ahead count as a response."""

ABSURD = 5
"""A path is not scaled if that would take it further than this from its start along an axis."""

_SOME, _SCATTERED = 0.005, 0.8

SHORT = 0.15
"""Least travel, as a share of the subject's median and of the trial's own furthest point."""

LEVEL = 0.15
"""Height below which a response is level with the start, as a share of the sideways travel."""


def screen(selection: Selection, *, sides: bool = True) -> tuple[np.ndarray, list[str]]:
    """Exclude the trials that have no usable path, and warn of them and of an unusual layout.

    Without `sides`, trials that end straight ahead stay in if they are common enough to be a
    response. Returns the mask of trials whose response is level with the start, and the layout
    warnings.
    """
    asked = selection.active
    notes = mending.drop_stale_starts(selection) + mending.cut_at_response(selection)
    width, height, reach = _end_points(selection)
    offsets = mending.start_offsets(selection)
    ahead = np.abs(width) < SIDEWAYS * np.hypot(width, height)
    if not sides and (ahead & selection.active).sum() > AHEAD * selection.active.sum():
        notes.append(
            f"{(ahead & selection.active).sum()} of {selection.active.sum()} trials end straight "
            "ahead of the start. They are measured too, with deviations to the left as positive."
        )
        level = np.zeros_like(ahead)
    else:
        notes += _layout_notes(width, height, selection)
        no_side = "ends at or near its starting x"
        selection.exclude(ahead, no_side)
        selection.exclude(np.abs(width) < SHORT * usual(np.abs(width), selection), no_side)
        if trajectories.response_positions(width[asked], height[asked]) > 2:
            selection.exclude(np.abs(width) < SHORT * usual(np.abs(width), selection, 0.9), no_side)
        level = _level(width, height, selection.active)
        scales = np.abs([width, np.where(level, width, height)])
        selection.exclude(
            np.logical_or(*(reach > ABSURD * scales)) & sides,
            f"goes over {ABSURD} times as far as where it ends, so it cannot be scaled to its end",
        )
    selection.require_trials()
    active = selection.active
    if (level := level & active).any():
        notes.append(
            f"In {level.sum()} of {active.sum()} trials the response is level with the start, so y "
            "has the scale of x and the path ends near (1, 0). Which side the cursor is on, and so "
            "every coefficient of the side model, is unaffected."
        )
    if (away := active & (offsets > mending.NEAR)).sum() > _SOME * active.sum():
        notes.append(
            f"{away.sum()} of {active.sum()} trials start away from their subject's usual start, "
            f"by over {mending.NEAR:.0%} of the way to a response; a browser cannot put the cursor "
            "back. Their paths are measured from where they begin. To leave them out, add "
            '"starts elsewhere": mtssm.usual_start(raw) to keep.'
        )
    for note in notes:
        warn(note)
    if lost := tally(selection.reason[asked]):
        warn(
            f"{np.sum(asked & ~selection.active)} of {asked.sum()} trials have no usable path: "
            f"{lost}. mtssm.exclusions lists them for the prepared data."
        )
    return level, notes


def _end_points(selection: Selection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Exclude trials with no usable movement; return where each ends, and its reach by axis."""
    extent = np.zeros((2, selection.n.size))
    count, width, height, reach, backward, jump = np.zeros((6, selection.n.size))
    for cells, paths in selection.blocks():
        count[cells] = paths.n
        width[cells], height[cells] = paths.x[paths.last], paths.y[paths.last]
        reach[cells] = np.sqrt(paths.each(np.maximum, paths.x**2 + paths.y**2))
        extent[:, cells] = [paths.each(np.maximum, np.abs(v)) for v in (paths.x, paths.y)]
        backward[cells] = paths.each(np.minimum, paths.change(paths.t)) < 0
        arrived = (paths.x == paths.spread(width[cells])) & (paths.y == paths.spread(height[cells]))
        jump[cells] = ~paths.each(np.logical_or, trajectories.away(paths) & ~arrived)

    distance = np.hypot(width, height)
    selection.exclude(count < 3, "fewer than 3 samples with different timestamps")
    selection.exclude(backward > 0, "the clock runs backward")
    selection.exclude(reach == 0, "the cursor never moves")
    expected = np.fmax(reach, usual(distance, selection))
    selection.exclude(distance < SHORT * expected, "ends at or near its start")
    selection.exclude(jump > 0, "jumps to the response with no sample on the way")
    return width, height, extent


def _layout_notes(width: np.ndarray, height: np.ndarray, selection: Selection) -> list[str]:
    """Say so if the trials' end points do not suit a left and a right response."""
    active, own = selection.active, usual(np.abs(width), selection)
    relative = np.abs(width[active]) / np.where(own[active] > 0, own[active], np.inf)
    width, height = width[active], height[active]
    positions = trajectories.response_positions(width, height)
    if positions > 2:
        return [
            f"The trials end at {positions} response positions, but the model assumes two, left "
            "and right of the start. Each trial's distractor is taken to be the mirror image of "
            "its response; use keep to choose the trials for which that is true."
        ]
    margin = LEVEL * np.hypot(width, height)
    left, right, below, above = (
        np.sum(way > margin) > 0.1 * width.size for way in (-width, width, -height, height)
    )
    if below and above and not (left and right):
        advice = (
            "The responses seem to lie above and below each other, but the model assumes left "
            "and right. If so, exchange the x and y columns in mtssm.read."
        )
        if not (left or right):
            raise MtssmError(advice)
        return [advice]
    if len(width) >= 20 and np.ptp(np.quantile(relative, [0.1, 0.9])) > _SCATTERED:
        return [
            "The trials do not end at two response positions, but spread along a line or over an "
            "area. Each path is scaled to its own end and its mirror image taken as the "
            "distractor, which suits only two buttons. For a rating scale, model the classic "
            "measures or the response itself."
        ]
    return []


def _level(width: np.ndarray, height: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Mark the trials whose response is level with the start. If most are, nearly level will do."""
    level = active & (np.abs(height) < LEVEL * np.abs(width))
    return (
        active & (np.abs(height) < 2 * LEVEL * np.abs(width))
        if level.sum() > active.sum() / 2
        else level
    )


def level_trials(data: xr.Dataset) -> tuple[int, int]:
    """Read from the notes of prepared data how many trials were level, and of how many."""
    pattern = r"In (\d+) of (\d+) trials the response is level with the start"
    found = [match for note in notes_of(data) if (match := re.match(pattern, note))]
    return (int(found[-1][1]), int(found[-1][2])) if found else (0, 0)
