"""Mend the recorded paths, find those that are of no use, and decide the study's layout.

All of that is judged on every recorded trial, whatever the rules keep. A trial's path, and so each
of its measures, is therefore the same along every route. Only if the rules pick one task out of a
file that holds several, with other buttons, is that task judged alone.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import xarray as xr

from mtssm.errors import MtssmError, warn
from mtssm.reading import history
from mtssm.study import flags, mending, trajectories, trials
from mtssm.study.flags import Flag
from mtssm.study.layout import AHEAD as AHEAD
from mtssm.study.layout import LEVEL, Layout, classify, measure_notes, scaling_notes
from mtssm.study.layout import SIDEWAYS as SIDEWAYS
from mtssm.study.mending import usual
from mtssm.study.selection import Selection, tally

ABSURD = 5
"""A path is not scaled if that would take it further than this from its start along an axis."""

_SOME = 0.005

SHORT = 0.15
"""Least travel, as a share of the subject's median and of the trial's own furthest point."""


class Screening(NamedTuple):
    """What screening found. The arrays have one item for each cell of the grid."""

    layout: Layout
    kept_layout: Layout  # of the trials that the rules keep
    sideless: np.ndarray
    level: np.ndarray
    up: float  # the sign of y that points to the responses, or 1 if they lie in no one direction
    offsets: np.ndarray  # from the subject's usual start
    flags: np.ndarray
    record: history.Record
    lost: str  # a warning of the kept trials that have no usable path

    def announce(self, layout_notes: list[str]) -> list[str]:
        """Warn of what was found in the kept trials, and return the notes for the data."""
        counts = self.record["counts"]
        notes = [
            note
            for flag in Flag
            for note in flags.describe(flag, counts[flag.name], counts["trials"])
        ] + layout_notes
        for message in filter(None, [*notes, self.lost]):
            warn(message)
        return notes


def survey(selection: Selection, *, scale: bool) -> Screening:
    """Mend the paths of a selection, and exclude those that are of no use.

    With `scale`, a path must also end on one side, so that it can be scaled to its end.
    """
    study, asked = selection.whole_study(), selection.active
    marks = {Flag.stale_start: mending.skip_stale_starts(study)}
    if _is_separate_task(selection, study):
        study.exclude(~asked, "another task")
        marks[Flag.stale_start] |= mending.skip_stale_starts(study)
    marks[Flag.cut] = mending.end_at_response(study)
    width, height, reach = _end_points(study)
    offsets, usual_width = mending.start_offsets(study), usual(np.abs(width), study)
    _carry_over(study, selection)
    layout, kept_layout = (
        classify(width[cells], height[cells], usual_width[cells])
        for cells in (study.active, selection.active)
    )
    moving, (ahead, sideless) = study.active, np.zeros((2, len(width)), bool)
    ahead[moving] = layout.straight_ahead(width[moving], height[moving])
    sideless[moving] = layout.sideless(width[moving], height[moving])
    upright = (np.abs(width) < LEVEL * np.hypot(width, height))[selection.active]
    if scale and kept_layout.kind == "vertical" and upright.mean() > 1 - AHEAD:
        raise MtssmError(scaling_notes(kept_layout)[0])
    if scale or not (layout.central or layout.kind == "line"):
        no_side = "ends at or near its starting x"
        study.exclude(ahead, no_side)
        study.exclude(np.abs(width) < SHORT * usual(np.abs(width), study), no_side)
        if layout.positions > 2:
            study.exclude(np.abs(width) < SHORT * usual(np.abs(width), study, 0.9), no_side)
    elif layout.kind != "line":
        marks[Flag.straight_ahead] = ahead
    level = _level(width, height, study.active)
    if scale:
        marks[Flag.level] = level
        study.exclude(
            np.logical_or(*(reach > ABSURD * np.abs([width, np.where(level, width, height)]))),
            f"goes over {ABSURD} times as far as where it ends, so it cannot be scaled to its end",
        )
    _carry_over(study, selection)

    kept = selection.active
    if ((elsewhere := offsets > mending.NEAR) & kept).sum() > _SOME * kept.sum():
        marks[Flag.starts_elsewhere] = elsewhere
    bits = np.asarray(sum(int(flag) * mask for flag, mask in marks.items()), np.int8)
    counts: history.Record = {str(flag.name): np.count_nonzero(bits[kept] & flag) for flag in Flag}
    excluded = Counter(selection.reason[selection.reason != ""])
    counts |= {"trials": kept.sum(), "excluded": excluded}
    record = history.record("screen", {"scale": scale}, counts, layout=layout._asdict())
    lost = (
        f"{np.sum(asked & ~kept)} of {asked.sum()} trials have no usable path: "
        f"{tally(selection.reason[asked])}. mtssm.exclusions lists them for the prepared data."
    ) * bool((asked & ~kept).any())
    up = -1.0 if (height < 0)[moving].mean() > 1 - AHEAD else 1.0
    return Screening(layout, kept_layout, sideless, level, up, offsets, bits, record, lost)


def screen(selection: Selection, *, sides: bool = True) -> tuple[np.ndarray, list[str]]:
    """Run `survey` with its warnings; return the trials level with the start, and the notes."""
    screening = survey(selection, scale=sides)
    notes = scaling_notes(screening.kept_layout) if sides else measure_notes(screening.layout)
    return screening.level & selection.active, screening.announce(notes)


def _is_separate_task(selection: Selection, study: Selection) -> bool:
    """Tell whether the kept trials have two responses, and not where the whole study has them."""
    if (selection.active == study.active).all():
        return False
    start, end = (mending.points(study, study.first + k) for k in (0, study.n - 1))
    width, height = end.x - start.x, end.y - start.y
    places = start.x, start.y, np.abs(width), height
    kept, whole = (np.array([usual(v, part) for v in places]) for part in (selection, study))
    moved = np.hypot(width, height) > 0
    if not (cells := moved & selection.active & mending.enough(selection)).any():
        return False
    kept_kind = classify(width[cells], height[cells], kept[2, cells]).kind
    whole_kind = classify(width[moved], height[moved], whole[2, moved]).kind
    elsewhere = np.abs(kept - whole).max(0) > mending.AT_RESPONSE * np.hypot(*kept[2:])
    differs = whole_kind != "two" or elsewhere[cells].mean() > 0.5
    return kept_kind == "two" and whole_kind != "around" and bool(differs)


def _carry_over(study: Selection, selection: Selection) -> None:
    """Give the kept trials the study's reasons. A rule's reason comes first."""
    kept = selection.active
    selection.reason[kept] = study.reason[kept]
    selection.require_trials()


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


def _level(width: np.ndarray, height: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Mark the trials whose response is level with the start. If most are, nearly level will do."""
    level = active & (np.abs(height) < LEVEL * np.abs(width))
    return (
        active & (np.abs(height) < 2 * LEVEL * np.abs(width))
        if level.sum() > active.sum() / 2
        else level
    )


def level_trials(data: xr.Dataset) -> tuple[int, int]:
    """Count the prepared trials whose response is level with the start, and all of them."""
    return flags.count(data, Flag.level, trials.present(data))
