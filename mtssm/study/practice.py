"""Find the practice trials, the fillers and the rows that are no trials.

These are *set aside*. They were never meant to be analysed, so a paper counts them neither as
excluded nor towards the total. To hide a real exclusion is the worse mistake, so a name must say
nothing but practice, and what it marks must be a part of an analysed subject's trials.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.reading import history
from mtssm.study import trials

_PRACTICE = r"pra[ck]t?(i[cs]e)?|train(ing)?|warm ?up|familiari[sz]ation|instructions?|fillers?"
_PRACTICE += "|(ü|ue?)bung"
_PARTS = "(trial|block|phase|item|round|loop|session|row)s?|first|is|no|not|and|or|the"
_ONLY_PRACTICE = re.compile(rf"({_PARTS}| )*({_PRACTICE})({_PRACTICE}|{_PARTS}| )*")
_NO_TRIAL = re.compile("no samples were|stale row")
_MOST_PHASES = 12


def names_practice(name: object) -> bool:
    """Tell whether a name is like "practice block 1", and not like "passed_practice"."""
    return bool(_ONLY_PRACTICE.fullmatch(re.sub(r"[\W\d_]+", " ", str(name).lower())))


def no_level(data: xr.Dataset, analysed: np.ndarray, unused: np.ndarray, factor: str) -> np.ndarray:
    """Mark the analysed subjects' `unused` trials that have no level of a factor."""
    sizes = dict(zip(GRID, unused.shape, strict=True))
    blank = pd.isna(data.variables[factor].set_dims(sizes).values)
    # A factor that only the analysed trials have may have been made from them.
    derived = blank[unused].all()
    return unused & blank & analysed.any(1, keepdims=True) & (not derived)


def left_out(data: xr.Dataset, analysed: np.ndarray) -> history.Record:
    """Record what a table of the analysed trials lacks.

    `aside` has ids. `excluded` counts the others by their reason and by the variables in which they
    have `no_level`, since a table does not know which will be factors.
    """
    aside, unused = set_aside(data, analysed), trials.recorded_mask(data) & ~analysed
    lost = unused & ~aside
    names = np.array(trials.variables(data), object)
    blanks = np.transpose([no_level(data, analysed, unused, name)[lost] for name in names])
    reasons = data["exclusion"].transpose(*GRID).values[lost]
    kinds = Counter(zip(reasons, (tuple(names[blank]) for blank in blanks), strict=True))
    excluded = [(*kind, count) for kind, count in kinds.items()]
    return {"aside": trials.ids(data)[aside.ravel()].tolist(), "excluded": excluded}


def set_aside(data: xr.Dataset, analysed: np.ndarray, factors: Sequence[str] = ()) -> np.ndarray:
    """Mark the recorded trials that are practice, hold no trial, or have no level of a factor."""
    recorded = trials.recorded_mask(data)
    used, aside = analysed[recorded], np.zeros(recorded.sum(), bool)
    stayed = np.any(analysed, 1)[np.nonzero(recorded)[0]]  # the trials of analysed subjects
    marks = []
    for name in trials.variables(data) if not used.all() else ():
        if data[name].dtype.kind in "OU" or names_practice(name):
            column = trials.table(data, [name], recorded)[name]
            if names_practice(name) and column.nunique() <= 2:
                marks.append(~column.isin(column[used]))
            elif column.dtype == "category" and column.nunique() <= _MOST_PHASES:
                marks += [column == level for level in filter(names_practice, column.unique())]
        if name in factors:
            aside |= no_level(data, analysed, recorded & ~analysed, name)[recorded]
    if "exclusion" in data:
        reasons = pd.Series(data["exclusion"].transpose(*GRID).values[recorded]).astype(object)
        marks += [reasons == reason for reason in filter(names_practice, reasons.unique())]
        aside |= reasons.isin(filter(_NO_TRIAL.search, reasons.dropna().unique())).to_numpy()
    for marked in marks:
        if marked[stayed].any() and not marked[used].any():
            aside |= marked.to_numpy()
    recorded[recorded] = aside & ~used
    return recorded
