"""Find the practice trials, the fillers and the rows that are no trials.

These are *set aside*. They were never meant to be analysed, so a paper counts them neither as
excluded nor towards the total. To hide a real exclusion is the worse mistake, so a name must say
nothing but practice, and what it marks must be a part of an analysed subject's trials. A rule must
also go by the design. If the user has set the role, nothing is guessed.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import constant_within
from mtssm.reading import history
from mtssm.study import roles, trials

_PRACTICE = r"pra[ck]t?(i[cs]e)?|train(ing)?|warm ?up|familiari[sz]ation|instructions?|fillers?"
_PRACTICE += "|(ü|ue?)bung"
_PARTS = "(trial|block|phase|item|round|loop|session|row)s?|first|is|no|not|and|or|the"
_ONLY_PRACTICE = re.compile(rf"({_PARTS}| )*({_PRACTICE})({_PRACTICE}|{_PARTS}| )*")
_MAY_BE_A_FAULT = re.compile("instruction", re.I)  # As a rule's name: they were not followed.
_MOST_PHASES = 12


def names_practice(name: object) -> bool:
    """Tell whether a name is like "practice block 1", and not like "passed_practice"."""
    return bool(_ONLY_PRACTICE.fullmatch(_words(name)))


def _words(name: object) -> str:
    return re.sub(r"[\W\d_]+", " ", str(name).lower())


def no_level(data: xr.Dataset, analysed: np.ndarray, unused: np.ndarray, factor: str) -> np.ndarray:
    """Mark the analysed subjects' `unused` trials that have no level of a factor."""
    blank = pd.isna(trials.grid_values(data, factor))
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
    reasons = trials.grid_values(data, "exclusion")[lost]
    kinds = Counter(zip(reasons, (tuple(names[blank]) for blank in blanks), strict=True))
    excluded = [(*kind, count) for kind, count in kinds.items()]
    return {"aside": trials.ids(data)[aside.ravel()].tolist(), "excluded": excluded}


def set_aside(data: xr.Dataset, analysed: np.ndarray, factors: Sequence[str] = ()) -> np.ndarray:
    """Mark the recorded trials that are practice, hold no trial, or have no level of a factor."""
    recorded = trials.recorded_mask(data)
    aside = trials.no_trial(data)
    for name in set(factors) & set(trials.variables(data)):
        aside |= no_level(data, analysed, recorded & ~analysed, name)
    for marked in marks(data, analysed).values():
        aside |= marked
    return aside & recorded & ~analysed


def marks(data: xr.Dataset, analysed: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the practice trials, by the variable, the label or the rule that says so."""
    recorded = trials.recorded_mask(data)
    if (name := roles.practice(data)) is not None:
        return {str(name): roles.truth(data, str(name)).values == 1} if name else {}
    if not (recorded & ~analysed).any():
        return {}
    found = {}
    for name in trials.variables(data):
        values = data.variables[name].values
        labels = pd.unique(values.ravel()).tolist() if values.dtype.kind in "OU" else []
        if not re.search(_PRACTICE, _words(" ".join(map(str, [name, *labels])))):
            continue  # To type a variable takes far longer than this search.
        if labels or names_practice(name):
            column = trials.table(data, [name], recorded)[name]
            if names_practice(name) and column.nunique() <= 2:
                found[name] = ~column.isin(column[analysed[recorded]])
            elif column.dtype == "category" and column.nunique() <= _MOST_PHASES:
                levels = filter(names_practice, column.unique())
                found |= {f"{name} = {level}": column == level for level in levels}
    for rule, failed in trials.failures(data).items() if "exclusion" in data else ():
        named = names_practice(rule) and not _MAY_BE_A_FAULT.search(rule)
        if named and _by_design(data, failed, recorded):
            found[f"the rule {rule!r}"] = failed[recorded]
    on_grid = {source: recorded.copy() for source in found}
    for source, marked in on_grid.items():
        marked[recorded] = found[source]
    stayed = analysed.any(1)
    return {s: m for s, m in on_grid.items() if m[stayed].any() and not m[analysed].any()}


def _by_design(data: xr.Dataset, failed: np.ndarray, recorded: np.ndarray) -> bool:
    """Tell whether a rule goes by a trial's place, label or stimulus, and not by how it went."""
    if trials.FAILED not in data:
        return True  # Its mask is not known.
    if not (failed & (np.cumsum(recorded & ~failed, 1) > 0)).any():
        return True  # It takes each subject's first trials.
    if found := roles.accuracy(data):
        right = roles.correctness(data, None).values[recorded]
        if (right == 0).any() and (failed[recorded] != right)[np.isfinite(right)].all():
            return False  # It takes the errors, which a second variable may mark too.
    names = set(trials.variables(data)) - {"subject", found.name if found else None}
    columns = trials.table(data, names, recorded)
    for name, column in columns.items():
        labels = name == "trial" or column.dtype == "category" or column.nunique() <= _MOST_PHASES
        if labels and constant_within(failed[recorded], column.factorize(False, False)[0]):
            return True
    return False
