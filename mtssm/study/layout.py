"""Where a study's responses lie, and what that means for its outcomes.

The layout is decided once, from the end points of all recorded trials. It then settles which way a
deviation is positive and which measures have a meaning, alike for every trial.

=========  ========================================================
two        A left and a right response, as the models assume.
scattered  Mostly so, but many trials end elsewhere.
several    More than two responses, in a row or in the corners.
around     Responses on all sides, such as up, down, left and right.
line       A continuous response, such as a rating on a slider.
vertical   Two responses, one above the other.
ahead      One response, straight ahead of the start.
=========  ========================================================

Positive x points to the response that was chosen, to the right of the screen, or to the side that a
trial variable names. An accuracy variable names the correct side.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, Floats, Message, MtssmError, Remedy, StudyAttrs, listing, unknown
from mtssm.reading import history
from mtssm.study import roles, trajectories, trials
from mtssm.study.selection import Selection

SIDEWAYS = 0.05
"""Least sideways travel that names a side, as a share of the start-end distance."""

AHEAD = 0.1
"""Share of the trials from which reaches straight ahead, or in any direction, are a response."""

LEVEL = 0.15
"""Height below which a response is level with the start, as a share of the sideways travel."""

_SCATTERED, _CONTINUOUS = 0.8, 0.3
"""Spans of the middle 80% and 50% of the sideways travel, as shares of the subject's median."""

_MIDDLE, _LEAST_TRIALS, _FEW_LEVEL = 0.3, 20, 0.01
_SIGNED = ("MAD", "AD", "AUC")
_ONE_SIDED = ("MD_above", "MD_above_time", "MD_below", "MD_below_time", "xpos_reversals")
_SCALED = {"", "deviation", "x", "y", "angle", "speed", "x_speed"}


class Layout(NamedTuple):
    """The arrangement of the responses."""

    kind: str = "two"
    positions: int = 2
    central: bool = False  # whether reaches straight ahead are a response of their own

    @property
    def description(self) -> str:
        """The start of a sentence about the layout."""
        return trials.WORDS["layouts"][self.kind].format(self.positions)

    @property
    def has_buttons(self) -> bool:
        """Whether the responses lie at fixed places, so that all reaches are about as long."""
        return self.kind not in ("line", "scattered")

    @property
    def unsigned(self) -> bool:
        """Whether a reach with no side has other responses on both of its sides."""
        return self.kind in ("around", "several")

    @property
    def meaningless(self) -> tuple[str, ...]:
        """The measures that no trial has in this layout."""
        if self.kind == "around":
            return ("changes_of_mind", *_ONE_SIDED, "ypos_reversals")
        return ("changes_of_mind",) if self.kind in ("line", "vertical", "ahead") else ()

    @property
    def sign(self) -> str:
        """A sentence on which way deviations are positive, where that is not the usual way."""
        if self.kind == "around":
            return NOTES["bends_to_either_side"].format(self.description)
        if not self.central or self.kind == "line":
            return ""
        side = "whichever side the path bent to" if self.unsigned else "the left"
        return f"In reaches straight ahead, MAD, AD and AUC were positive towards {side}."

    def straight_ahead(self, width: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Mark the end points on neither side. A middle response takes in the clicks around it."""
        sideways = np.abs(width) / np.hypot(width, height)
        middle = _MIDDLE * np.quantile(sideways, 0.9) if self.central and self.kind != "line" else 0
        return sideways < max(SIDEWAYS, middle)

    def sideless(self, width: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Mark the reaches that have no opposite response to be mirrored away from."""
        if self.kind == "around" or (self.central and self.kind in ("vertical", "ahead")):
            return np.ones(len(width), bool)
        return self.straight_ahead(width, height) & (self.kind != "line")


def classify(width: np.ndarray, height: np.ndarray, usual_width: np.ndarray) -> Layout:
    """Decide the layout from each trial's end point and its subject's median sideways travel."""

    def common(mask: np.ndarray) -> bool:
        return bool(mask.sum() > AHEAD * mask.size)

    distance = np.hypot(width, height)
    margin, positions = LEVEL * distance, trajectories.response_positions(width, height)
    left, right, below, above = (common(way > margin) for way in (-width, width, -height, height))
    central = common(np.abs(width) < SIDEWAYS * distance)
    upright, level = common(np.abs(width) < margin), common(np.abs(height) < margin)
    relative = np.abs(width) / np.where(usual_width > 0, usual_width, np.inf)
    spans = np.zeros(2)
    if len(width) >= _LEAST_TRIALS:
        spans = np.quantile(relative, [0.9, 0.75]) - np.quantile(relative, [0.1, 0.25])
    scattered = spans[0] > _SCATTERED
    slider = left != right and spans[0] > _SCATTERED / 2  # It lies wholly on one side.

    if positions <= 2 and below and above and not (left and right):
        kind = "vertical"
    elif (positions > 2 or scattered) and upright and (level or (below and above)):
        kind, central = "around", True
    elif positions > 2:
        kind = "several"
    elif central and not (left or right):
        kind = "ahead"
    elif scattered or slider:
        kind = "line" if spans[1] > (_CONTINUOUS if scattered else spans[0] / 2) else "scattered"
    else:
        kind = "two"
    return Layout(kind, positions, central)


def scaling_notes(layout: Layout) -> list[str]:
    """Warn if a layout does not suit paths that are scaled to their own ends."""
    if layout.kind == "two":
        return []
    if layout.kind == "vertical":
        note = Message(
            NOTES["responses_above_and_below"],
            Remedy("exchange the x and y columns in mtssm.read.", x=..., y=...),
        )
    elif layout.positions > 2:
        note = Message(
            f"The trials end at {layout.positions} response positions, but the model assumes two, "
            "left and right of the start. Each trial's distractor is taken to be the mirror image "
            "of its response;",
            Remedy("use keep", keep=...),
            "to choose the trials for which that is true. To leave the paths as they are,",
            Remedy("prepare them with scale=False.", scale=False),
        )
    else:
        note = Message(
            NOTES["spread_ends"],
            Remedy("prepare the paths with scale=False.", scale=False),
        )
    return [note]


def measure_notes(layout: Layout) -> list[str]:
    """Warn of what a layout changes in the classic measures."""
    notes = scaling_notes(layout) if layout.kind == "vertical" else []
    if layout.kind == "several":
        notes.append(f"{layout.description}; a deviation is positive towards the other side.")
    if layout.meaningless:
        notes.append(f"{_no_opposite(layout)} Missing for that: {', '.join(layout.meaningless)}.")
    return [*notes, layout.sign] if layout.sign else notes


def _no_opposite(layout: Layout) -> str:
    return f"{layout.description}, so a trial has no one other response on the opposite side."


def of_measure(data: xr.Dataset | pd.DataFrame, name: str) -> Layout | None:
    """Return the layout in which mtssm measured a variable, or None if it did not measure it."""
    return Layout(**entry["layout"]) if (entry := history.of_measure(data, name)) else None


def why_missing(data: xr.Dataset | pd.DataFrame, name: str) -> str:
    """Give the layout's reason for which a measure is missing, or "" if there is none."""
    layout = of_measure(data, name) or Layout()
    name = "changes_of_mind" if name == "changed_mind" else name
    if name in layout.meaningless:
        return _no_opposite(layout)
    if name == "changes_of_mind" and layout.central:
        return "A reach straight ahead has no opposite response to turn from."
    return ""


def caveats(data: xr.Dataset, outcome: str) -> list[str]:
    """List the facts of layout and preparation that change what a finding on an outcome means.

    Parameters
    ----------
    data : Dataset
        The data of a fit.
    outcome : str
        The left side of its formula; "" for the side model.

    Returns
    -------
    list of str
        Sentences for a paper's results. Usually there are none.
    """
    names = set(re.findall(r"\w+", outcome) or [""])
    layouts = (of_measure(data, name) for name in _SIGNED if name in names)
    sentences = list(dict.fromkeys(layout.sign for layout in layouts if layout and layout.sign))
    courses = (names & _SCALED) - set(trials.variables(data))
    if not courses or not trials.scaled(data):
        return sentences
    layout = Layout(**history.latest(data, "prepare").get("layout", {}))
    if layout.kind in ("line", "scattered", "ahead"):
        sentences.append(NOTES["method_scaled_ends"].format(layout.description))
    elif layout.kind != "two":
        sentences.append(NOTES["method_mirror_image"].format(layout.description))
    level, total = trials.count_flagged(data, trials.Flag.level, trials.analysed_mask(data))
    if _FEW_LEVEL * total < level < total and courses - {"", "x", "x_speed"}:
        sentences.append(
            f"In {level:,} of {total:,} trials the response was level with the start, so their "
            "vertical positions are on another scale than the rest."
        )
    return sentences


_SIDES = {"right": 1.0, "r": 1.0, "1": 1.0, "left": -1.0, "l": -1.0, "-1": -1.0}


def positive_sides(selection: Selection, towards: str) -> tuple[Floats, bool]:
    """Return 1 or -1 for each cell, and whether that is relative to the side that was chosen."""
    sides, data = np.ones(selection.n.size), selection.variables
    known = ["choice", "right", *trials.variables(data)]
    if not isinstance(towards, str) or towards not in known:
        raise unknown("side or trial variable", towards, known)
    if towards in ("choice", "right"):
        return sides, towards == "choice"
    cells = selection.active.reshape(selection.shape)
    column = trials.factor(data, towards, cells)
    labels = [label.strip().casefold() for label in column.cat.categories]
    if _is_accuracy(data, towards) and set(labels) <= set(roles.TRUTH):
        sides[selection.active] = 2 * roles.correctness(data, towards).values[cells] - 1
        return sides, True
    if odd := [label for label in labels if label not in _SIDES]:
        needs = "towards needs a variable that says left or right (or L and R, or -1 and 1)"
        call = f'mtssm.recode(raw, {towards!r}, {{{column.cat.categories[0]!r}: "left", ...}})'
        remedy = Remedy(f"Translate it first: {call}.", recode=...)
        raise MtssmError(f"{needs}, but {towards!r} has {listing(odd, 4)}.", remedy)
    sides[selection.active] = np.array([_SIDES[label] for label in labels])[column.cat.codes]
    return sides, False


def _is_accuracy(data: xr.Dataset, name: str) -> bool:
    return roles.names_accuracy(name) or name == accuracy_variable(data)


def positive_side(data: xr.Dataset) -> str:
    """Say what positive x points to in prepared data."""
    towards = StudyAttrs(data).towards
    if _is_accuracy(data, towards):
        return "the correct response"
    known = {"choice": "the response that was chosen", "right": "the right of the screen"}
    return known.get(towards, f"the side that {towards} names")


def accuracy_variable(data: xr.Dataset) -> str | None:
    """Name the trial variable that says whether an answer was right."""
    return found.name if (found := roles.accuracy(data)) else None
