"""What the filters need of the data: counts, in place of trials.

In its most general form the model says, for a trial in group g of subject i,

    logit P(u = 1) = beta[row] + slope[g] * z[i, n] + offset[g, n].

A *group* is a set of trials with one slope and one course in time; the basic model has a single
group, with slope 1 and offset 0. A *bundle* is one subject's trials of one group that are
observed at the same steps. Given the parameters, a bundle adds to the log-likelihood of step n

    hits[n] * v - sum over rows of trials * softplus(v + beta[row]),    v = slope * z + offset[n],

and, once for all steps, the sum over rows of `row_hits * beta[row]`. A *hit* is a trial on the
distractor's side, and a *row* is a distinct row of the design matrix.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mtssm.common import Floats, Integers, Mask, number_rows

LANES = 16
"""How many parameter values the filters compute at once."""

MISSING = -1
"""The side of a sample that was not observed. The target's is 0 and the distractor's 1."""


class Counts(NamedTuple):
    """Trials merged by subject, bundle and design row."""

    first_bundle: Integers  # (subjects + 1,)
    group: Integers  # (bundles,)
    seen: Mask  # (bundles, steps)
    hits: Floats  # (bundles, steps)
    first_entry: Integers  # (bundles + 1,); an entry is a design row within a bundle
    row: Integers  # (entries,)
    trials: Floats  # (entries,)
    row_hits: Floats  # (entries,)


def merge(side: NDArray[np.int8], subject: Integers, row: Integers, group: Integers) -> Counts:
    """Merge trials into counts.

    Parameters
    ----------
    side : (trials, steps) array
        1 on the distractor's side, 0 on the target's, `MISSING` where unobserved.
    subject, row, group : (trials,) arrays
        Codes that count from 0.
    """
    seen = side != MISSING
    gaps = np.zeros(len(side), np.int64) if seen.all() else number_rows(np.packbits(seen, 1))[0]
    order = np.lexsort((row, gaps, group, subject))
    keys = np.stack([subject, group, gaps, row])[:, order]
    changes = np.diff(keys, prepend=-1) != 0
    bundles, entries = np.flatnonzero(changes[:3].any(0)), np.flatnonzero(changes.any(0))
    hit = side[order] == 1
    return Counts(
        first_bundle=np.searchsorted(keys[0, bundles], np.arange(subject.max() + 2)),
        group=keys[1, bundles],
        seen=seen[order[bundles]],
        hits=np.add.reduceat(hit, bundles, dtype=np.int32).astype(float),
        first_entry=np.searchsorted(entries, np.append(bundles, len(side))),
        row=keys[3, entries],
        trials=np.diff(entries, append=len(side)).astype(float),
        row_hits=np.add.reduceat(hit.sum(1), entries).astype(float),
    )
