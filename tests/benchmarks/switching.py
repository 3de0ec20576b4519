"""The switching model: beside glmer, on simulated and on relabelled studies, and at scale."""

import shutil
import subprocess
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mtssm
from mtssm.common.parallel import repeat
from mtssm.errors import collected
from tests import real, sticky
from tests.benchmarks import individuals
from tests.benchmarks.common import line, seconds

PARTS, RUNS, LABELLINGS = ["start", "stray", "return"], 200, 300
GLMER = """
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
rows <- read.csv(given[1])
rate <- "bin" %in% names(rows)
terms <- paste("n ~", given[2], if (rate) "+ factor(bin) + offset(log(at_risk))")
family <- if (rate) poisson else binomial
control <- glmerControl(optimizer = "bobyqa")
fitting <- system.time(glmer(as.formula(terms), rows, family, control, nAGQ = as.integer(!rate)))
cat(fitting[["elapsed"]])
"""
fit = partial(mtssm.switching, seed=1)


def reference():
    table = pd.concat(map(real.switching_beside_glmer, real.TERMS))
    gap, errors = table["gap"].abs().max(), table["error"]
    text = f"within {gap:.3f} SE; robust SEs {errors.min():.2f} to {errors.max():.2f} x"
    line(f"{len(table)} contrasts of glmer", text, gap <= 0.3)


def glmer_seconds(data, rows, folder):
    factor, total = rows["factor"].iloc[0], 0.0
    names = [name for name in (factor, "stimulus") if name in data]
    first = data["angle"].isel(step=0, drop=True)
    trials = data[names].assign(n=(first > np.pi / 2).where(first.notnull())).to_dataframe()
    trials = trials.dropna(subset="n")
    for part, leaves in zip(PARTS, (None, 0, 1), strict=True):
        table = trials.reset_index()
        if leaves is not None:
            table = sticky.by_bin(data, leaves).join(trials[names], on=["subject", "trial"])
        table.to_csv(folder / "rows.csv")
        terms = f"{factor} + {rows.loc[part, 'random']}"
        command = ["Rscript", folder / "glmer.R", folder / "rows.csv", terms]
        total += float(subprocess.run(command, capture_output=True, check=True).stdout)
    return total


def speed():
    if not shutil.which("Rscript"):
        print("  For glmer's times: apt-get install --no-install-recommends r-cran-lme4")
        return
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "glmer.R").write_text(GLMER)
        for name in real.TERMS:
            rows, data = real.for_switching(name)
            theirs = glmer_seconds(data, rows, Path(folder))
            (ours,) = seconds(
                partial(fit, data, rows["factor"].iloc[0], stimuli=real.study(name).stimuli)
            )
            ratios.append(ours / theirs)
            line(name, f"{ours:.2f} s; glmer {theirs:.2f} s; {ratios[-1]:.2f} x")
    line("  the median study", f"{np.median(ratios):.2f} x", np.median(ratios) <= 0.2)


def scale():
    rng, peaks = np.random.default_rng(0), []
    studies = [sticky.switching_study(rng, (0.5, 1, -0.4), n, 60) for n in (60, 600)]
    times = seconds(*(partial(fit, data, "type") for data in studies), repeats=3)
    for data in studies:
        tracemalloc.start()
        fit(data, "type")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    time, memory = times[1] / times[0], peaks[1] / peaks[0]
    text = f"{time:.1f} x the time, {memory:.1f} x the memory"
    line("600 subjects against 60", text, max(time, memory) <= 10)


def planted(effects, team, rng):
    """Tell, for each part, whether its interval holds the truth, and whether it excludes 0."""
    with collected():
        table = mtssm.contrasts(fit(sticky.switching_study(rng, effects), "type"))
    return (table["lower"] <= effects) & (effects <= table["upper"]), table["p"] < 0.05


def recovery():
    for k, effects in enumerate(np.diag([0.8, 1.0, -0.5])):
        holds, found = np.mean(repeat([partial(planted, effects)], RUNS, k, None, False)[0], 0)
        each = zip(PARTS, holds, found, strict=True)
        text = "; ".join(f"{part} holds {a:.1%}, found {b:.1%}" for part, a, b in each)
        met = holds.min() >= 0.9 and np.delete(found, k).max() <= 0.075
        line(f"an effect planted in {PARTS[k]}", text, met)


def labels():
    for name in real.TERMS:
        found = real.study(name)
        switch = fit(found.data, found.factors[0], stimuli=found.stimuli)
        for by in ("stimulus" if found.stimuli == "sample" else "trial", "subject"):
            rates = mtssm.false_positives(switch, by, runs=LABELLINGS, progress=False)["rate"]
            text = ", ".join(f"{test} {rate:.1%}" for test, rate in rates.items())
            line(f"{name}, random labels by {by}", text, rates.max() <= 0.075)


def replicates():
    for name in real.TERMS:
        found = real.study(name)
        checks = mtssm.check(fit(found.data, found.terms, stimuli=found.stimuli))
        ratio = float(checks["mean_changes_mean"] / checks["mean_changes_observed"])
        share = 100 * abs(checks["share_mean"] - checks["share_observed"])
        overlap = 1 - abs(checks["stays_mean"] - checks["stays_observed"]).sum() / 2
        text = (
            f"changes {ratio:.2f} x; shares off by {share.mean():.1f} points, at worst "
            f"{share.max():.1f}; stays overlap by {overlap:.0%}; "
        )
        line(name, text + ", ".join(mtssm.check_summary(checks)["verdict"]), abs(ratio - 1) <= 0.15)


def judge(label, cases, factor, least):
    """Score the subjects' intervals, and set their squared error beside the side model's."""
    rows = []
    for data, truth in cases:
        tables = [sticky.windows(data, factor, factor, model) for model in (fit, None)]
        ours, side = (sticky.scores(table, truth(table)) for table in tables)
        rows.append(ours | {"side": side["error"]})
    mean = pd.DataFrame(rows).mean()
    error = mean["error"] / mean["side"]
    text = (
        f"holds {mean['holds']:.0%}, width {mean['width']:.2f} (bootstrap {mean['bootstrap']:.2f}),"
        f" squared error {error:.2f} x the side model's"
    )
    line(label, text, mean["holds"] >= least and mean["width"] <= mean["bootstrap"])


def subjects():
    for trials in individuals.SIZES:
        judge(f"flanker, {trials} trials", individuals.real("flanker", trials), "congruity", 0.85)
    kinds = {"one effect": {"spread": 0}, "own effects": {}, "a late effect": {"onset": 45}}
    for kind, options in kinds.items():
        for trials in individuals.SIZES:
            cases = individuals.simulated(trials, **options)
            judge(f"simulated, {kind}, {trials} trials", cases, "type", 0.9)


def main():
    for part in (reference, speed, scale, replicates, subjects, recovery, labels):
        part()
