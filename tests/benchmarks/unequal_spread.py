"""False positives and power of the path model's two intervals, where groups differ in spread."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import mtssm
from mtssm.common.parallel import repeat
from mtssm.errors import collected
from mtssm.fits.fitted import Fitted
from tests import real, unequal
from tests.benchmarks.common import line

RUNS, MOST_FALSE, MOST_LOST = 500, 0.075, 0.03


def term(name, fit):
    return mtssm.effects(fit).loc[name, "p"] < 0.05


def first_pair(fit, **options):
    return mtssm.contrasts(fit, "a", **options)["p"].iloc[0] < 0.05


def band(fit):
    return bool(mtssm.time_course(fit)["excludes_zero"].any())


@dataclass
class Cell:
    design: Any
    formula: str
    verdict: Any

    def __call__(self, team, rng):
        """Tell whether the model's intervals, and the robust ones, find the effect."""
        with collected():
            fit = mtssm.fit(self.design(rng), self.formula, stimuli="sample", chains=1, draws=10)
        opened = Fitted.of(fit)
        return self.verdict(opened.model_based()), self.verdict(opened)


def with_score(data, rng):
    return data.assign(score=("subject", rng.lognormal(size=data.sizes["subject"])))


def ten_subjects(data, factor, rng):
    """Keep 10 subjects, and exchange a factor's first and last level in half of them."""
    data = data.isel(subject=np.sort(rng.permutation(data.sizes["subject"])[:10]))
    first = data[factor] == data[factor].to_series().dropna().iloc[0]
    return data.assign(label=first != (data["subject"] * 0 + rng.integers(2, size=10)))


GROUP, A, AB = (partial(term, name) for name in ("group", "a", "a:b"))
NULL = {
    "12 against 36 subjects": Cell(partial(unequal.groups, ratio=1), "y ~ group", GROUP),
    "  sd ratio 2": Cell(partial(unequal.groups, ratio=2), "y ~ group", GROUP),
    "8, 20 and 20 subjects, sd ratio 2.5, joint test": Cell(
        partial(unequal.groups, ratio=2.5, sizes=(8, 20, 20)), "y ~ group", GROUP
    ),
    "6 against 13 stimuli": Cell(partial(unequal.stimulus_sets, ratio=1), "y ~ a", A),
    "  sd ratio 3": Cell(partial(unequal.stimulus_sets, ratio=3), "y ~ a", A),
    "accuracy 75% in 12 and 97% in 36, within": Cell(unequal.accuracy, "y ~ a * group", A),
    "12 subjects, 3 x 4 cells: pair": Cell(
        partial(unequal.cells, subjects=12, shape=(3, 4)), "y ~ a * b", first_pair
    ),
    "  joint test": Cell(partial(unequal.cells, subjects=12, shape=(3, 4)), "y ~ a * b", A),
    "24 subjects, 4 x 5 cells: pair": Cell(
        partial(unequal.cells, subjects=24, shape=(4, 5)), "y ~ a * b", first_pair
    ),
    "  joint test ": Cell(partial(unequal.cells, subjects=24, shape=(4, 5)), "y ~ a * b", A),
    "simple effect in the noisier group": Cell(
        unequal.noisy_effects, "y ~ a * group", partial(first_pair, by="group")
    ),
    "20 subjects x 20 stimuli": Cell(
        partial(unequal.stimulus_sets, ratio=1, sizes=(10, 10), subjects=20), "y ~ a", A
    ),
}
POWER = {
    "20 subjects x 20 stimuli": Cell(
        partial(unequal.stimulus_sets, ratio=1, sizes=(10, 10), subjects=20, effect=0.52),
        "y ~ a",
        A,
    ),
    "24 against 24 subjects": Cell(
        partial(unequal.groups, ratio=1, sizes=(24, 24), effect=0.7), "y ~ group", GROUP
    ),
    "12 against 36 subjects": Cell(
        partial(unequal.groups, ratio=1, effect=0.85), "y ~ group", GROUP
    ),
    "three groups of 16, joint test": Cell(
        partial(unequal.groups, ratio=1, sizes=(16, 16, 16), effect=0.9), "y ~ group", GROUP
    ),
    "a covariate of 40 subjects": Cell(
        partial(unequal.covariate, effect=0.4), "y ~ score", partial(term, "score")
    ),
    "24 subjects, 4 x 5 cells, joint test": Cell(
        partial(unequal.cells, subjects=24, shape=(4, 5), varies=0, effect=0.16), "y ~ a * b", A
    ),
}


def real_cells():
    for name in ("typicality", "scalar"):
        study = real.study(name)
        timed = mtssm.prepare(study.raw, keep=study.keep, every=40)
        yield (
            f"{name} in ms: band of a lognormal covariate",
            Cell(partial(with_score, timed), "deviation ~ score", band),
        )
        labelled = partial(ten_subjects, study.data, study.factors[0])
        yield f"{name}: band of x_speed, 10 subjects", Cell(labelled, "x_speed ~ label", band)


def rates(cell):
    return np.mean(repeat([cell], RUNS, 0, None, False)[0], 0)


def main():
    for label, cell in [*NULL.items(), *real_cells()]:
        model, robust = rates(cell)
        line(label, f"model {model:.1%}, robust {robust:.1%}", robust <= MOST_FALSE)
    for label, cell in POWER.items():
        model, robust = rates(cell)
        line(
            f"power: {label}",
            f"model {model:.1%}, robust {robust:.1%}",
            model - robust <= MOST_LOST,
        )
