"""What screening noticed in each trial, kept with the trial so that counts follow any selection."""

from enum import IntFlag, auto

import numpy as np
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.reading import history

FLAGS = "path_flags"
"""In prepared data, the sum of each trial's `Flag` values."""


class Flag(IntFlag):
    """A fact about a path. Its name is its key among the counts of a record."""

    stale_start = auto()
    cut = auto()
    level = auto()
    starts_elsewhere = auto()
    straight_ahead = auto()


_NOTES = {
    Flag.stale_start: (
        "In {} of {} trials the first sample was left over from the last click: it lies on a "
        "response, and the cursor then jumps to the start. It was skipped."
    ),
    Flag.cut: (
        "In {} of {} trials, tracking went on after the cursor had reached a response and left it "
        "again. They were cut at the response."
    ),
    Flag.level: (
        "In {} of {} trials the response is level with the start, so y has the scale of x and the "
        "path ends near (1, 0). Which side the cursor is on, and so every coefficient of the side "
        "model, is unaffected."
    ),
    Flag.starts_elsewhere: (
        "{} of {} trials start away from their subject's usual start, by over 25% of the way to a "
        "response; a browser cannot put the cursor back. Their paths are measured from where they "
        'begin. To leave them out, add "starts elsewhere": mtssm.usual_start(raw) to keep.'
    ),
    Flag.straight_ahead: "{} of {} trials end straight ahead of the start, and count as responses.",
}


def describe(flag: Flag, flagged: int, total: int) -> list[str]:
    """Write the note for a flag, if any trial has it."""
    return [_NOTES[flag].format(flagged, total)] if flagged else []


def count_when_screened(data: xr.Dataset, flag: Flag) -> tuple[int, int]:
    """Return how many trials had a flag when they were screened, and of how many."""
    counts = history.latest(data, "screen").get("counts", {})
    return counts.get(flag.name, 0), counts.get("trials", 0)


def count(data: xr.Dataset, flag: Flag, cells: np.ndarray) -> tuple[int, int]:
    """Return how many of some trials have a flag, and how many they are.

    A table of measures has no flags, so for it the counts are those of all measured trials.
    """
    if FLAGS not in data:
        return count_when_screened(data, flag)
    values = data[FLAGS].transpose(*GRID).values[cells].astype(int)
    return int(np.count_nonzero(values & flag)), len(values)
