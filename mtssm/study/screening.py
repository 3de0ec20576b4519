"""Screen the recorded paths: mend them, exclude those of no use, and decide the study's layout.

A path is mended only where the cause is plain: a first sample left over from the last click, or
tracking that went on after the response. Each judgement is against the subject's own usual start
and response, since screens differ.

`screen_trials` judges every recorded trial, whatever the rules keep. A trial's path, and so each of
its measures, is therefore the same along every route. Only if the rules pick one task out of a file
that holds several, with other buttons, is that task judged alone.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from mtssm.common import Floats, Message, MtssmError, Remedy, warn
from mtssm.reading import history, trial_limits
from mtssm.study import roles, trajectories, trials
from mtssm.study.layout import AHEAD, LEVEL, Layout, classify, measure_notes, scaling_notes
from mtssm.study.plausibility import about_paths, sampling_interval
from mtssm.study.selection import AT_START, WENT_BACK, Selection, tally
from mtssm.study.trials import Flag, flag_notes

NEAR, FAR, AT_RESPONSE = 0.25, 0.5, 0.12
"""Distances, as shares of the subject's usual way from the start to a response."""

_LEAST_TRIALS, _MOST_STALE, _AT_DEADLINE, _PILE = 4, 10, 0.97, 3
_SAME_TIME, _CHANCE, _NEVER = 0.012, 1e-3, 1e15
NO_RESPONSE = "no response before the deadline"
_KEEP_THEM = Remedy("To keep those with no response: raw = mtssm.set_roles(raw, response=False).")


class Ends(NamedTuple):
    """A point of each cell's raw samples; NaN for a cell that is not in play."""

    x: Floats
    y: Floats


def subject_quantile(values: np.ndarray, selection: Selection, quantile: float = 0.5) -> np.ndarray:
    """Give each cell its subject's median, or another quantile, over the active trials."""
    ordered = np.sort(np.where(selection.active, values, np.nan).reshape(selection.shape))
    place = quantile * (np.count_nonzero(~np.isnan(ordered), axis=1) - 1).clip(0)
    low, high = (ordered[range(len(place)), f(place).astype(int)] for f in (np.floor, np.ceil))
    return np.repeat(low + (high - low) * (place % 1), selection.shape[1])


def points(selection: Selection, index: np.ndarray) -> Ends:
    """Return the raw samples at some positions, one for each cell."""
    active, (x, y, _) = selection.active, selection.samples
    return Ends(*(np.where(active, v[np.where(active, index, 0)], np.nan) for v in (x, y)))


def _start_and_end(selection: Selection) -> tuple[Ends, Ends]:
    return points(selection, selection.first), points(selection, selection.first + selection.n - 1)


def _landmarks(selection: Selection, start: Ends, end: Ends) -> tuple[Ends, Floats, Floats, Floats]:
    """Return each subject's usual start, their responses' width and y, and the distance between."""
    home = Ends(subject_quantile(start.x, selection), subject_quantile(start.y, selection))
    width = subject_quantile(np.abs(end.x - home.x), selection)
    top = subject_quantile(end.y, selection)
    return home, width, top, np.hypot(width, top - home.y)


def has_enough_trials(selection: Selection) -> np.ndarray:
    """Mark the cells of subjects who have enough trials for "usual" to mean something."""
    counts = selection.active.reshape(selection.shape).sum(1)
    return np.repeat(counts >= _LEAST_TRIALS, selection.shape[1])


def skip_stale_starts(selection: Selection) -> np.ndarray:
    """Skip first samples that still lie on a response, from where the cursor jumps to the start."""
    first, last = selection.first, selection.first + selection.n - 1
    before, end = _start_and_end(selection)
    skipped = np.zeros(len(first), int)
    for k in range(_MOST_STALE, 0, -1):
        after = points(selection, np.minimum(first + k, last))
        skipped[(after.x != before.x) | (after.y != before.y)] = k
    start = points(selection, np.minimum(first + skipped, last))
    home, width, top, distance = _landmarks(selection, start, end)
    at_start = np.hypot(start.x - home.x, start.y - home.y) < NEAR * distance
    on_response = np.hypot(np.abs(before.x - home.x) - width, before.y - top) < NEAR * distance
    jumps = np.hypot(start.x - before.x, start.y - before.y) > FAR * distance
    can_judge = (selection.n - skipped >= 3) & has_enough_trials(selection)
    stale = at_start & on_response & jumps & can_judge
    selection.first[stale] += skipped[stale]
    selection.n[stale] -= skipped[stale]
    return stale


def end_at_response_time(selection: Selection) -> np.ndarray:
    """End the trials at the recorder's time of the response, if reading found one."""
    before = selection.n.copy()
    if (end := selection.recorded_limit(trial_limits.END)) is not None:
        counts = trial_limits.samples_until(selection.samples[2], selection.first, before, end)
        selection.n[:] = counts.clip(before > 0)
    return selection.n < before


def _ends_away(selection: Selection, share: float) -> np.ndarray:
    """Mark the trials that end further than this from a response, if most end close to two."""
    start, end = _start_and_end(selection)
    home, width, top, distance = _landmarks(selection, start, end)
    gap = np.hypot(np.abs(end.x - home.x) - width, end.y - top)
    two_places = subject_quantile(gap, selection) < AT_RESPONSE * distance
    return (gap > share * distance) & two_places & has_enough_trials(selection)


def end_at_response(selection: Selection) -> np.ndarray:
    """End at the response those trials that reach one and are then tracked far away from it."""
    x, y, _ = selection.samples
    home, width, top, distance = _landmarks(selection, *_start_and_end(selection))
    strayed = _ends_away(selection, FAR)
    cut = np.zeros_like(strayed)
    for cell in np.flatnonzero(strayed):
        samples = slice(selection.first[cell], selection.first[cell] + selection.n[cell])
        gaps = np.hypot(np.abs(x[samples] - home.x[cell]) - width[cell], y[samples] - top[cell])
        if len(near := np.flatnonzero(gaps < AT_RESPONSE * distance[cell])) and near[0] > 1:
            visit = np.split(near, np.flatnonzero(np.diff(near) > 1) + 1)[-1]
            # The response is where the cursor comes to rest, which is its shortest step there.
            steps = np.hypot(np.diff(x[samples]), np.diff(y[samples]))[visit - 1]
            selection.n[cell], cut[cell] = visit[len(visit) - 1 - steps[::-1].argmin()] + 1, True
    return cut


def missed_deadline(selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """Mark the trials that show two of the three signs of having run into a deadline.

    Their response has a code for none; they are late; and they end far from two buttons. The first
    mask is of those with such a code. The second is of all that show the other two signs.
    """
    data, active, t = selection.variables, selection.active, selection.samples[2]
    if roles.keeps_unanswered(data):
        return np.zeros_like(active), np.zeros_like(active)
    missed, far = np.zeros_like(active), _ends_away(selection, NEAR)
    clocks = [t[active * (selection.first + selection.n - 1)] - t[active * selection.first]]
    if name := roles.response_time(data):
        clocks.append(np.nan_to_num(trials.grid_values(data, name).ravel(), nan=_NEVER))
    for cells, coded in roles.responses(data):
        # Where a subject has no other value, the variable says nothing of them.
        others = (active & ~cells).reshape(selection.shape).any(1)
        cells = cells & active & np.repeat(others, selection.shape[1])
        late = _late(cells, active, clocks)
        signs = (late | far) if coded else (late & far)
        # A third button ends far from the other two as well, but it has times of all kinds.
        telling = late if coded and name and cells.sum() >= _PILE else signs
        missed |= cells & (signs if telling[cells].sum() > cells.sum() / 2 else late & far & coded)
    return missed, _late(active & far, active, clocks)


def _late(cells: np.ndarray, active: np.ndarray, clocks: list[Floats]) -> np.ndarray:
    """Mark those of some cells that last as long as any, or pile up at a time that is theirs."""
    late, usual = np.zeros_like(cells), cells.sum() / max(active.sum(), 1)
    for times in clocks:
        longest = active & (times >= _AT_DEADLINE * times[active].max(initial=0))
        late |= longest & (longest.sum() < active.sum() / 2)
        band = np.multiply.outer([1 - _SAME_TIME, 1 + _SAME_TIME], times[cells])
        own, every = (np.ptp(np.sort(times[k]).searchsorted(band), 0) for k in (cells, active))
        by_chance = scipy.special.bdtrc(own - 1, every, usual)
        late[cells] |= (own >= _PILE) & (own > every / 2) & (by_chance < _CHANCE)
    return late & cells


def drop_stale_starts(selection: Selection) -> list[str]:
    """Run `skip_stale_starts`, and return its note."""
    return flag_notes(Flag.stale_start, skip_stale_starts(selection).sum(), selection.active.sum())


def cut_at_response(selection: Selection) -> list[str]:
    """Run `end_at_response`, and return its note."""
    return flag_notes(Flag.cut, end_at_response(selection).sum(), selection.active.sum())


def start_offsets(selection: Selection) -> Floats:
    """Return how far each trial starts from its subject's usual start, as a share of the way."""
    start, end = _start_and_end(selection)
    home = Ends(subject_quantile(start.x, selection), subject_quantile(start.y, selection))
    distance = subject_quantile(np.hypot(end.x - home.x, end.y - home.y), selection)
    distance = np.where(distance > 0, distance, np.nan)
    offsets = np.hypot(start.x - home.x, start.y - home.y) / distance
    return np.where(has_enough_trials(selection), offsets, 0)


ABSURD = 5
"""A path is not scaled if that would take it further than this from its start along an axis."""

_SOME, _OFTEN = 0.005, 0.1
_UNSCALABLE = f"goes over {ABSURD} times as far as where it ends, so it cannot be scaled to its end"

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
    doubts: tuple[str, ...] = ()  # signs that the wrong columns or rows were read
    reaches: tuple[float, float] = (1, 1)  # the subjects' shortest and longest usual reach
    alone: bool = False  # whether the kept trials were judged as a task of their own

    def announce(self, layout_notes: list[str]) -> list[str]:
        """Warn of what was found in the kept trials, and return the notes for the data."""
        counts = self.record["counts"]
        notes = [n for f in Flag for n in flag_notes(f, counts[f.name], counts["trials"])]
        notes += self.doubts or layout_notes  # A wrong column would explain an odd layout.
        for message in filter(None, [*notes, self.lost]):
            warn(message)
        return notes


def screen_trials(selection: Selection, *, scale: bool) -> Screening:
    """Mend the paths of a selection, and exclude those that are of no use.

    With `scale`, a path must also end on one side, so that it can be scaled to its end.
    """
    study, asked = selection.whole_study(), selection.active
    responded = end_at_response_time(study)
    marks = {Flag.stale_start: skip_stale_starts(study)}
    coded, piled = in_study = missed_deadline(study)
    if alone := is_separate_task(selection, study):
        study.exclude(~asked, "another task")
        marks[Flag.stale_start] |= skip_stale_starts(study)
        coded, piled = missed_deadline(study)
    study.exclude(coded, NO_RESPONSE)
    marks[Flag.cut] = end_at_response(study) | responded
    piled &= ~marks[Flag.cut]  # Those reached a response, and were tracked beyond it.
    study.exclude(piled & (piled.sum() >= _PILE), NO_RESPONSE)
    width, height, reach = _end_points(study)
    offsets = start_offsets(study)
    _carry_over(study, selection)
    _tell_from_errors(selection, in_study[0] | (study.reason == NO_RESPONSE))
    moving, kept = study.active, selection.active
    layout, kept_layout = (_layout(study, width, height, cells) for cells in (moving, kept))
    ahead, sideless = np.zeros((2, len(width)), bool)
    ahead[moving] = layout.straight_ahead(width[moving], height[moving])
    sideless[moving] = layout.sideless(width[moving], height[moving])
    upright = (np.abs(width) < LEVEL * np.hypot(width, height))[kept]
    if scale and kept_layout.kind == "vertical" and upright.mean() > 1 - AHEAD:
        raise MtssmError(scaling_notes(kept_layout)[0])
    if scale or not (layout.central or layout.kind == "line"):
        _require_side(study, layout, width, ahead)
    elif layout.kind != "line":
        marks[Flag.straight_ahead] = ahead
    level = _level(width, height, study.active)
    if scale:
        marks[Flag.level] = level
        too_far = np.any(reach > ABSURD * np.abs([width, np.where(level, width, height)]), axis=0)
        study.exclude(too_far, _UNSCALABLE)
    _carry_over(study, selection)

    usable, elsewhere = selection.active, offsets > NEAR
    if elsewhere[usable].sum() > _SOME * usable.sum():
        marks[Flag.starts_elsewhere] = elsewhere
    bits = np.asarray(sum(int(flag) * mask for flag, mask in marks.items()), np.int8)
    counts: history.Record = {str(f.name): np.count_nonzero(bits[usable] & f) for f in Flag}
    counts.update(trials=usable.sum(), excluded=Counter(selection.reason[selection.reason != ""]))
    record = history.record("screen", {"scale": scale}, counts, layout=layout._asdict())
    record |= sampling_interval(selection)
    up = -1.0 if (height < 0)[moving].mean() > 1 - AHEAD else 1.0
    usual = subject_quantile(np.hypot(width, height), selection, 0.75)
    usual = usual[usable & has_enough_trials(selection)]
    reaches = (usual.min(), usual.max()) if len(usual) and layout.has_buttons else (1, 1)
    doubts = _warning_of_lost(selection, asked), tuple(about_paths(selection)), reaches, alone
    return Screening(layout, kept_layout, sideless, level, up, offsets, bits, record, *doubts)


def _layout(study: Selection, width: Floats, height: Floats, cells: np.ndarray) -> Layout:
    """Classify some trials' ends. Starts that stray do not make two responses more."""
    start = _start_and_end(study)[0]
    strays = [values - subject_quantile(values, study) for values in start]
    own, from_usual_start = (
        classify(w[cells], h[cells], subject_quantile(np.abs(w), study)[cells])
        for w, h in ((width, height), np.nan_to_num(strays) + np.array([width, height]))
    )
    return from_usual_start if from_usual_start == Layout() else own


def _require_side(study: Selection, layout: Layout, width: np.ndarray, ahead: np.ndarray) -> None:
    """Exclude the trials that end on neither side, or far less to one side than is usual."""
    reason = "ends at or near its starting x"
    study.exclude(ahead, reason)
    for quantile in (0.5, 0.9) if layout.positions > 2 else (0.5,):
        usual = subject_quantile(np.abs(width), study, quantile)
        study.exclude(np.abs(width) < SHORT * usual, reason)


def _warning_of_lost(selection: Selection, asked: np.ndarray) -> str:
    if not (lost := np.sum(asked & ~selection.active)):
        return ""
    reasons = selection.reason[asked]
    return Message(
        f"{lost} of {asked.sum()} trials have no usable path: {tally(reasons)}.",
        Remedy("mtssm.exclusions lists them for the prepared data.", exclusions=...),
        WENT_BACK if np.mean(reasons == AT_START) > _OFTEN else "",
        _KEEP_THEM if NO_RESPONSE in reasons else "",
    )


def screen(selection: Selection, *, sides: bool = True) -> tuple[np.ndarray, list[str]]:
    """Screen with warnings; return the trials that are level with the start, and the notes."""
    screening = screen_trials(selection, scale=sides)
    notes = scaling_notes(screening.kept_layout) if sides else measure_notes(screening.layout)
    return screening.level & selection.active, screening.announce(notes)


def is_separate_task(selection: Selection, study: Selection) -> bool:
    """Tell whether the kept trials have two responses, and not where the whole study has them."""
    if (selection.active == study.active).all():
        return False
    start, end = _start_and_end(study)
    width, height = end.x - start.x, end.y - start.y
    places = start.x, start.y, np.abs(width), height
    kept = np.array([subject_quantile(values, selection) for values in places])
    whole = np.array([subject_quantile(values, study) for values in places])
    moved = np.hypot(width, height) > 0
    if not (cells := moved & selection.active & has_enough_trials(selection)).any():
        return False
    kept_kind = classify(width[cells], height[cells], kept[2, cells]).kind
    whole_kind = classify(width[moved], height[moved], whole[2, moved]).kind
    elsewhere = np.abs(kept - whole).max(0) > AT_RESPONSE * np.hypot(*kept[2:])
    differs = whole_kind != "two" or elsewhere[cells].mean() > 0.5
    return kept_kind == "two" and whole_kind != "around" and bool(differs)


def _tell_from_errors(selection: Selection, missed: np.ndarray) -> None:
    """Count a missed deadline as such where a rule has left it out with the wrong answers."""
    if missed.any() and roles.accuracy(selection.variables):
        right = roles.correctness(selection.variables, None).values.ravel() == 1
        by_answer = ~np.isin(selection.reason, ["", *set(selection.reason[right])])
        selection.reason[missed & by_answer] = NO_RESPONSE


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
    expected = np.fmax(reach, subject_quantile(distance, selection))
    selection.exclude(distance < SHORT * expected, AT_START)
    selection.exclude(jump > 0, "jumps to the response with no sample on the way")
    return width, height, extent


def _level(width: np.ndarray, height: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Mark the trials whose response is level with the start. If most are, nearly level will do."""
    level = active & (np.abs(height) < LEVEL * np.abs(width))
    mostly = level.sum() > active.sum() / 2
    return active & (np.abs(height) < 2 * LEVEL * np.abs(width)) if mostly else level


def level_trials(data: xr.Dataset) -> tuple[int, int]:
    """Count the prepared trials whose response is level with the start, and all of them."""
    return trials.count_flagged(data, Flag.level, trials.analysed_mask(data))
