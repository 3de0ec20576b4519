"""Find recorded paths that are not what they seem, and mend them where the cause is plain.

Every judgement is against the subject's own usual start and response, since screens differ. Each
mending changes the selection, and marks the trials that it changed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mtssm.common.arrays import Floats
from mtssm.study.flags import Flag, describe
from mtssm.study.selection import Selection

NEAR, FAR, AT_RESPONSE = 0.25, 0.5, 0.12
"""Distances, as shares of the subject's usual way from the start to a response."""

_LEAST_TRIALS, _MOST_STALE = 4, 10


class Ends(NamedTuple):
    """A point of each cell's raw samples; NaN for a cell that is not in play."""

    x: Floats
    y: Floats


def usual(values: np.ndarray, selection: Selection, quantile: float = 0.5) -> np.ndarray:
    """Give each cell its subject's median, or another quantile, over the active trials."""
    by_subject = np.where(selection.active, values, np.nan).reshape(selection.shape)
    return np.repeat(pd.DataFrame(by_subject.T).quantile(quantile).to_numpy(), selection.shape[1])


def points(selection: Selection, index: np.ndarray) -> Ends:
    """Return the raw samples at some positions, one for each cell."""
    active, (x, y, _) = selection.active, selection.samples
    return Ends(*(np.where(active, v[np.where(active, index, 0)], np.nan) for v in (x, y)))


def enough(selection: Selection) -> np.ndarray:
    """Mark the cells of subjects who have enough trials for "usual" to mean something."""
    counts = selection.active.reshape(selection.shape).sum(1)
    return np.repeat(counts >= _LEAST_TRIALS, selection.shape[1])


def skip_stale_starts(selection: Selection) -> np.ndarray:
    """Skip first samples that still lie on a response, from where the cursor jumps to the start."""
    first, last = selection.first, selection.first + selection.n - 1
    before, end = points(selection, first), points(selection, last)
    moved = np.zeros(len(first), int)
    for k in range(_MOST_STALE, 0, -1):
        after = points(selection, np.minimum(first + k, last))
        moved[(after.x != before.x) | (after.y != before.y)] = k
    start = points(selection, np.minimum(first + moved, last))
    home = Ends(usual(start.x, selection), usual(start.y, selection))
    width, top = usual(np.abs(end.x - home.x), selection), usual(end.y, selection)
    way = np.hypot(width, top - home.y)
    stale = (
        (np.hypot(start.x - home.x, start.y - home.y) < NEAR * way)
        & (np.hypot(np.abs(before.x - home.x) - width, before.y - top) < NEAR * way)
        & (np.hypot(start.x - before.x, start.y - before.y) > FAR * way)
        & (selection.n - moved >= 3)
        & enough(selection)
    )
    selection.first[stale] += moved[stale]
    selection.n[stale] -= moved[stale]
    return stale


def end_at_response(selection: Selection) -> np.ndarray:
    """End at the response those trials that reach one and are then tracked far away from it."""
    x, y, _ = selection.samples
    start, end = (points(selection, selection.first + k) for k in (0, selection.n - 1))
    home = usual(start.x, selection)
    width, top = usual(np.abs(end.x - home), selection), usual(end.y, selection)
    way = np.hypot(width, top - usual(start.y, selection))
    gap = np.hypot(np.abs(end.x - home) - width, end.y - top)
    # Only where most trials end close to two places is there a response to be tracked past.
    strayed = (gap > FAR * way) & (usual(gap, selection) < AT_RESPONSE * way) & enough(selection)
    cut = np.zeros_like(strayed)
    for cell in np.flatnonzero(strayed):
        own = slice(selection.first[cell], selection.first[cell] + selection.n[cell])
        gaps = np.hypot(np.abs(x[own] - home[cell]) - width[cell], y[own] - top[cell])
        if len(there := np.flatnonzero(gaps < AT_RESPONSE * way[cell])) and there[0] > 1:
            visit = np.split(there, np.flatnonzero(np.diff(there) > 1) + 1)[-1]
            # The response is where the cursor comes to rest, which is its shortest step there.
            steps = np.hypot(np.diff(x[own]), np.diff(y[own]))[visit - 1]
            selection.n[cell], cut[cell] = visit[len(visit) - 1 - steps[::-1].argmin()] + 1, True
    return cut


def drop_stale_starts(selection: Selection) -> list[str]:
    """Run `skip_stale_starts`, and return its note."""
    return describe(Flag.stale_start, skip_stale_starts(selection).sum(), selection.active.sum())


def cut_at_response(selection: Selection) -> list[str]:
    """Run `end_at_response`, and return its note."""
    return describe(Flag.cut, end_at_response(selection).sum(), selection.active.sum())


def start_offsets(selection: Selection) -> Floats:
    """Return how far each trial starts from its subject's usual start, as a share of the way."""
    start, end = (points(selection, selection.first + k) for k in (0, selection.n - 1))
    home = Ends(usual(start.x, selection), usual(start.y, selection))
    way = usual(np.hypot(end.x - home.x, end.y - home.y), selection)
    offsets = np.hypot(start.x - home.x, start.y - home.y) / np.where(way > 0, way, np.nan)
    return np.where(enough(selection), offsets, 0)
