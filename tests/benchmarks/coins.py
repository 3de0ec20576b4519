"""The side model's extensions, `compare` and windows, where there is nothing to find."""

import functools
import warnings

import numpy as np
import pandas as pd

import mtssm
from mtssm.common.parallel import repeat
from tests import helpers, sticky
from tests.benchmarks.common import line
from tests.real import TERMS, study

MOST = 0.075


def with_coin(data, by, rng):
    """Label half of the trials, the stimuli or the subjects "heads", and the others "tails"."""
    shape = data["angle"].shape[:2]
    units = np.arange(np.prod(shape))
    if by != "trial":
        units = pd.factorize(data[by].broadcast_like(data["angle"][..., 0]).values.ravel())[0]
    heads = rng.permutation(units.max() + 1)[units] % 2
    return data.assign(
        coin=(("subject", "trial"), np.where(heads, "heads", "tails").reshape(shape))
    )


def excludes(row, value=0):
    return bool(row["lower"] > value or row["upper"] < value)


def fitter(name, by, rng):
    found = study(name)
    data = with_coin(found.data, by, rng)
    return functools.partial(helpers.fit, data, stimuli=found.stimuli, chains=2, draws=500, cores=1)


def slopes(name, by, _, rng):
    fit = fitter(name, by, rng)
    rows = (mtssm.summary(fit("0 + coin", slopes="coin", sigma=s)) for s in (1.0, "estimate"))
    return [excludes(table.loc["slope[tails]"], 1) for table in rows]


def population(name, by, _, rng):
    fit = fitter(name, by, rng)("0 + coin", population=True)
    return [excludes(mtssm.contrasts(fit).iloc[0])]


def others(name, by, _, rng):
    fit = fitter(name, by, rng)
    plain, timed = fit("0 + coin"), fit("0 + coin", time_varying="coin")
    found = [bool(mtssm.time_course(timed)["excludes_zero"].any())]
    found += [excludes(mtssm.contrasts(plain, window=(30, 50)).iloc[0])]
    for small, large in (fit("1"), plain), (plain, fit("0 + coin", slopes="coin")), (plain, timed):
        behind = mtssm.compare({"small": small, "large": large}).loc["small"]
        found.append(behind["elpd_diff"] > 2 * behind["dse"])
    return found


def early_window(_, rng):
    data, _ = sticky.study(seed=int(rng.integers(2**31)), effect=1.5, onset=45)
    options = {"stimuli": "fixed", "chains": 1, "cores": 1}
    fits = helpers.fit(data, **options), helpers.fit(data, "deviation ~ type", **options)
    windows = (20, 40), (55, 75)
    return [excludes(mtssm.contrasts(fit, window=w).iloc[0]) for w in windows for fit in fits]


def quietly(job, *arguments):
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        return job(*arguments)


def rates(job, runs, *arguments):
    return np.mean(
        repeat([functools.partial(quietly, job, *arguments)], runs, 0, None, False)[0], 0
    )


def report(label, found):
    line(label, ", ".join(f"{rate:.1%}" for rate in found), max(found) <= MOST)


def main():
    cells = [(name, by) for name in TERMS for by in ("trial", "stimulus")]
    cells.remove(("flanker", "stimulus"))
    found = rates(early_window, 400)
    report("a window before the effect: side, path", found[:2])
    line("a window after its onset: side, path", ", ".join(f"{rate:.1%}" for rate in found[2:]))
    print("A slope, with sigma at 1 and estimated (200 runs)")
    for cell in cells:
        report(", by ".join(cell), rates(slopes, 200, *cell))
    print("A contrast with population=True (200 runs)")
    for cell in cells:
        report(", by ".join(cell), rates(population, 200, *cell))
    print("A course, a window; and compare's preference for")
    print("the labels, their slopes and their course (60 runs)")
    for cell in cells:
        report(", by ".join(cell), rates(others, 60, *cell))
