"""Logistic and Poisson fits beside R's glmer, and their false positives."""

import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import mtssm
from mtssm.common.parallel import repeat
from mtssm.errors import collected
from tests import real
from tests.benchmarks.common import line, seconds
from tests.unequal import crossed

RUNS = 300
GLMER = """
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
trials <- read.csv(given[1])
control <- glmerControl(optimizer = "bobyqa")
cat(system.time(glmer(as.formula(given[2]), trials, given[3], control))[["elapsed"]])
"""


def groups(rng, levels, spreads, effect):
    """Errors of 12 and 36 subjects, with one effect of `a` in log-odds for both groups."""
    table, subject, trial = crossed(48, 40)
    first = np.arange(48) < 12
    level = rng.normal(np.where(first, *levels), np.where(first, *spreads))
    own = rng.normal(effect, 0.3, 48)[subject] * (trial % 2 - 0.5)
    return table.assign(
        group=np.where(first[subject], "p", "q"),
        a=np.where(trial % 2, "p", "q"),
        y=rng.binomial(1, expit(level[subject] + own)),
    )


def counts(rng):
    """Counts of 24 subjects and 24 stimuli, with several times Poisson's variance."""
    table, subject, stimulus = crossed(24, 24)
    mean = np.exp(1 + rng.normal(0, 0.3, 24)[subject] + rng.normal(0, 0.1, 24)[stimulus])
    return table.assign(
        stimulus=stimulus,
        a=np.where(stimulus % 2, "p", "q"),
        b=rng.choice(["p", "q"], len(table)),
        y=rng.poisson(mean * rng.gamma(1, 1, len(table))),
    )


def rare(rng, rates, between=False, spread=0.7, own=0.0, every=2):
    """Errors of 30 subjects and 80 stimuli, of which one in `every` is in the first condition."""
    table, subject, stimulus = crossed(30, 80)
    hard = np.sign((subject if between else stimulus) % every)
    level = rng.normal(-(spread**2) / 2, spread, 30)[subject] + rng.normal(0, 0.3, 80)[stimulus]
    level += logit(rates)[hard] + rng.normal(0, own, 30)[subject] * (hard - 0.5)
    return table.assign(
        stimulus=stimulus, a=np.where(hard, "q", "p"), y=rng.binomial(1, expit(level))
    )


def rare_effect(options, team, rng):
    """Tell whether the difference is found, and give its log odds ratio."""
    while not (table := rare(rng, **options))["y"].any():
        pass
    with collected():
        fit = mtssm.fit(table, "y ~ a", family="binomial", draws=10)
    row = mtssm.contrasts(fit).iloc[0]
    return row["p"] < 0.05, row["mean"]


RARE = {
    "2 errors against 48": {"rates": (2 / 1200, 0.04)},
    "0 against 48": {"rates": (1e-9, 0.04)},
    "2 against 48, between subjects": {"rates": (2 / 1200, 0.04), "between": True},
    "3 against 3": {"rates": (0.0025, 0.0025)},
    "0.3% of 120 against 0.3% of 2280": {"rates": (0.003, 0.003), "every": 20},
    "6 against 6, and subjects' effects differ": {"rates": (0.005, 0.005), "own": 0.8},
    "10 against 10, between subjects": {"rates": (0.008, 0.008), "between": True, "spread": 1.2},
}


def rare_events():
    for label, options in RARE.items():
        found, sizes = np.transpose(repeat([partial(rare_effect, options)], 200, 0, None, False)[0])
        ratios = np.exp(np.quantile(sizes, [0.5, 0, 1]))
        text = "found in {:.1%}; odds ratio {:.1f} ({:.1f} to {:.1f})".format(found.mean(), *ratios)
        null = len(set(options["rates"])) == 1
        line(label, text, found.mean() <= 0.075 if null else found.mean() >= 0.9)


@dataclass
class Cell:
    design: Any
    formula: str
    family: str
    terms: list

    def __call__(self, team, rng):
        """Tell which terms are found. A study that is refused finds none."""
        try:
            with collected():
                fit = mtssm.fit(self.design(rng), self.formula, family=self.family, draws=10)
        except mtssm.MtssmError:
            return [False] * len(self.terms) + [True]
        return [*(mtssm.effects(fit).loc[self.terms, "p"] < 0.05), False]


CELLS = {
    "errors of 25% and 5%, additive in log-odds": Cell(
        partial(groups, levels=(-1.1, -3), spreads=(0.5, 0.5), effect=1),
        "y ~ a * group",
        "binomial",
        ["a:group"],
    ),
    "12 against 36 subjects, sd ratio 2": Cell(
        partial(groups, levels=(-1, -1), spreads=(1.2, 0.6), effect=0),
        "y ~ a * group",
        "binomial",
        ["group", "a"],
    ),
    "overdispersed counts": Cell(counts, "y ~ a + b", "poisson", ["a", "b"]),
}


def false_positives():
    for label, cell in CELLS.items():
        *rates, refused = np.mean(repeat([cell], RUNS, 0, None, False)[0], 0)
        text = ", ".join(f"{term} {rate:.1%}" for term, rate in zip(cell.terms, rates, strict=True))
        line(label, f"{text}; refused {refused:.1%}", max(rates) <= 0.075)


def beside_glmer(folder):
    for intervals in ("model", "robust"):
        table = real.beside_glmer(intervals=intervals)
        gap, widths = table["gap"].abs().max(), table["width"]
        text = f"within {gap:.3f} SE, {widths.min():.2f} to {widths.max():.2f} x as wide"
        line(
            f"{len(table)} contrasts of glmer, {intervals}",
            text,
            gap < 0.2 and widths.between(0.9, 1.3).all(),
        )
    if not shutil.which("Rscript"):
        print("  For glmer's times: apt-get install --no-install-recommends r-cran-lme4")
        return
    reference, ratios = pd.read_csv(real.SHARED / "reference" / "glmer_contrasts.csv"), []
    (folder / "glmer.R").write_text(GLMER)
    for (name, trials, family, formula), rows in reference.groupby(list(reference)[:4]):
        table = real.for_glmer(name, trials)
        table.to_csv(folder / "trials.csv")
        command = ["Rscript", folder / "glmer.R", folder / "trials.csv", formula, family]
        theirs = float(subprocess.run(command, capture_output=True, check=True).stdout)
        (ours,) = seconds(
            partial(mtssm.fit, table, formula.split(" + (")[0], family=family), repeats=3
        )
        ratios += [theirs / ours] * len(rows)
        line(f"{name}: {formula.split(' + (')[0]}", f"{ours:.2f} s; glmer {theirs:.2f} s")
    line("  the median row", f"{np.median(ratios):.1f} x as fast", np.median(ratios) >= 3)


def main():
    with tempfile.TemporaryDirectory() as folder:
        beside_glmer(Path(folder))
    false_positives()
    rare_events()
