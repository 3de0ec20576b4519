"""The path model's speed beside mgcv and mixedlm, and as simulated studies grow."""

import importlib.util
import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mtssm
from tests import real
from tests.benchmarks.common import line, peak_of, seconds

BAM = """
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1])
for (name in c("subject", "stimulus")) d[[name]] <- factor(d[[name]])
d$atypical <- as.numeric(d$Condition == "Atypical")
d$pair <- interaction(d$subject, d$Condition)
took <- system.time(bam(
  deviation ~ s(step) + s(step, by = atypical) + s(step, subject, bs = "fs", m = 1) +
    s(step, pair, bs = "fs", m = 1) + s(step, stimulus, bs = "fs", m = 1),
  data = d, discrete = TRUE, nthreads = 2))
cat(took[["elapsed"]])
"""
LARGE = """
import time
data = mtssm.load({path!r})
start = time.perf_counter()
mtssm.time_course(mtssm.fit(data, {formula!r}))
print(time.perf_counter() - start)
"""


def course(data, formula):
    return mtssm.time_course(mtssm.fit(data, formula, seed=1))


def beside_bam(folder):
    data = real.study("typicality").data
    (ours,) = seconds(partial(course, data, "deviation ~ Condition"), repeats=9)
    line("typicality: fit and time course", f"{ours:.3f} s", ours < 1)
    if not shutil.which("Rscript"):
        print("  For mgcv: apt-get install --no-install-recommends r-cran-mgcv")
        return
    long = data[["stimulus", "Condition"]].assign(deviation=(data["y"] - data["x"]) / 2)
    long.to_dataframe().dropna().to_csv(folder / "long.csv")
    (folder / "bam.R").write_text(BAM)
    command = ["Rscript", folder / "bam.R", folder / "long.csv"]
    theirs = float(subprocess.run(command, capture_output=True, check=True).stdout)
    line("  mgcv's bam", f"{theirs:.1f} s, {theirs / ours:.0f} x as long", theirs > 30 * ours)


def beside_mixedlm():
    if not importlib.util.find_spec("mixedlm"):
        print('For mixedlm: pip install -e ".[peers]"')
        return
    import mixedlm

    reference, ratios = pd.read_csv(real.SHARED / "reference" / "lme4_contrasts.csv"), []
    for name, random in reference.groupby("study", sort=False)["random"].first().items():
        study = real.study(name)
        table = study.table.astype(dict.fromkeys(["subject", "stimulus", *study.factors], str))
        peer = partial(mixedlm.lmer, f"MAD ~ {study.terms} + {random}", table)
        with warnings.catch_warnings(action="ignore"):
            ours, theirs = seconds(partial(study.fit, "MAD"), peer)
        ratios.append(theirs / ours)
        line(f"{name}: MAD", f"{ours:.3f} s; mixedlm {theirs:.3f} s, {ratios[-1]:.1f} x")
    line("  the median study", f"{np.median(ratios):.1f} x", np.median(ratios) >= 1)


def simulated(subjects, stimuli):
    raw = mtssm.datasets.demo(subjects=subjects, stimuli=stimuli)
    half = (raw["trial"] + raw["subject"] // 2) % 2 == 0
    return mtssm.prepare(raw.assign(load=half))


def cost(data):
    run = partial(course, data, "deviation ~ type * group")
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(run, repeats=3)[0], peak / 1e6])


def growth(folder):
    base = cost(simulated(30, 42))
    line("30 subjects x 42 stimuli", "{:.2f} s, {:.0f} MB allocated".format(*base))
    for label, size in (("subjects", (300, 42)), ("trials", (30, 420))):
        ratio = cost(simulated(*size)) / base
        line(
            f"  10 x the {label}", "time {:.1f} x, memory {:.1f} x".format(*ratio), max(ratio) <= 10
        )
    path = str(mtssm.save(simulated(300, 300), folder / "large.nc"))
    for formula in ("deviation ~ type * group", "deviation ~ type * group * load"):
        megabytes, took = peak_of(LARGE.format(path=path, formula=formula))
        line(
            f"300 x 300, {formula}",
            f"{took:.1f} s, {megabytes:.0f} MB",
            took < 20 and megabytes < 2000,
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        beside_bam(Path(folder))
        beside_mixedlm()
        growth(Path(folder))
