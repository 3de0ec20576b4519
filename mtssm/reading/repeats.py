"""Samples that were saved more than once: rows that are there twice, and stale copies of a path."""

import hashlib
from collections import Counter

import numpy as np
import pandas as pd

from mtssm.reading import scalars
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

_REAL_PATHS = 3  # With fewer distinct paths, data are made up rather than faulty.


def fingerprints(recording: Recording) -> list[bytes]:
    """Return a digest of each trial's samples."""
    points = np.column_stack([recording.samples[role] for role in "xyt"])
    ends = np.cumsum(recording.counts).tolist()
    return [
        hashlib.sha1(points[a:b].data, usedforsecurity=False).digest()
        for a, b in zip([0, *ends], ends, strict=False)
    ]


def drop_copies(recording: Recording, numbered: bool, log: Log) -> None:
    """Drop rows that are in the table twice, and exclude those that repeat the path before."""
    filled = recording.counts > 0
    starts = (np.cumsum(recording.counts) - recording.counts)[filled]
    sums = {r: np.add.reduceat(recording.samples[r], starts) for r in "xyt" if filled.any()}
    if not pd.DataFrame(sums).duplicated().any():  # Far quicker than the fingerprints.
        return
    prints = np.array(fingerprints(recording), object)
    suspect = pd.Series(prints).duplicated().to_numpy() & (recording.counts > 1)
    if not suspect.any():
        return
    if len(set(prints)) >= _REAL_PATHS:
        others = [name for name in recording.trials if not name.startswith(("column ", "Unnamed"))]
        codes = {name: scalars.factorize(recording.trials[name])[0] for name in others}
        copy = (
            pd.DataFrame({**codes, "": pd.factorize(prints)[0]}).duplicated().to_numpy() & suspect
        )
        if not numbered:  # Without trial numbers, only a copy further down is surely no stale row.
            copy &= np.append(False, prints[1:] != prints[:-1]) | (copy.mean() > 0.4)
        if copy.any():
            log.warn(
                f"{copy.sum()} trial(s) are exact copies of earlier ones, first in row "
                f"{recording.trials.index[copy][0]}. Each was read once."
            )
            recording.keep(~copy)
            prints = prints[~copy]

    # A trajectory that also turns up elsewhere, or all over, is made up rather than stale.
    repeats = np.append(False, prints[1:] == prints[:-1])
    runs = Counter(prints[~repeats])
    repeats &= recording.counts > 1
    stale = repeats & np.array([runs[mark] == 1 for mark in prints], dtype=bool)
    if repeats.sum() > len(repeats) / 2 and len(runs) < _REAL_PATHS:
        stale[:] = False
    recording.exclude(stale, "it repeats the previous trial's trajectory (a stale row)")
    if stale.mean() > 0.4 and stale.sum() > 3:
        log.warn(
            "Many rows repeat the path of the row before, and are excluded as stale. If they are "
            "trials of another phase, their own paths are in other columns; name those with x=."
        )
    if (repeats & ~stale).any():
        log.warn(
            "Many trials have exactly the same samples, and were kept. Unless the data are "
            "simulated, check that the experiment saves a new trajectory on each trial."
        )
