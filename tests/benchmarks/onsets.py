"""Onsets in simulated free choices, and flanker in real time."""

import numpy as np
import pandas as pd

import mtssm
from tests import real
from tests.benchmarks.common import line, peak_of

STUDIES = 100
FLANKER = """
import time, warnings
warnings.simplefilter("ignore")
raw = mtssm.read({path!r})
start = time.perf_counter()
data = mtssm.prepare(raw, keep=raw["correct"] == 1, every=10)
fit = mtssm.fit(data, "deviation ~ congruity * target_side", stimuli="fixed")
mtssm.time_course(fit, "congruity")
print(time.perf_counter() - start)
"""


def studies(first_seed, **options):
    """Return each study's onsets, and when its first spans start."""
    onsets, starts = [], []
    for seed in range(first_seed, first_seed + STUDIES):
        raw = mtssm.datasets.free_choice(seed=seed, **options)
        fit = mtssm.fit(mtssm.prepare(raw, every=10, towards="right"), "x ~ taste + health")
        onsets.append(mtssm.onsets(fit))
        spans = [mtssm.spans(mtssm.time_course(fit, name)) for name in ("taste", "health")]
        starts.append([found["start"].min() for found in spans])
    return pd.concat(onsets).groupby(level=0), np.array(starts)


def main():
    truth, means = np.array([250, 450]), []
    for subjects in (30, 60):
        found, starts = studies(10 * subjects, subjects=subjects)
        means.append(found["mean"].mean()[["taste", "health"]].to_numpy())
        text = "{:.0f} and {:.0f} ms".format(*means[-1])
        line(
            f"{subjects} subjects: onsets of 250 and 450 ms",
            text,
            abs(means[-1] - truth).max() < 50,
        )
        gaps = found.get_group("health - taste")
        order = (gaps["lower"] > 0).mean()
        line("  their order is found", f"{order:.0%}", order >= 0.9)
        held = ((gaps["lower"] < 200) & (gaps["upper"] > 200)).mean()
        line("  the interval holds the difference of 200 ms", f"{held:.0%}")
        early = (starts < truth - 50).mean(0)
        line(
            "  a span starts over 50 ms early",
            "{:.0%} and {:.0%}".format(*early),
            early.max() <= 0.07,
        )
    moved = abs(means[1] - means[0]).max()
    line("doubling the subjects moves an onset by", f"{moved:.1f} ms", moved < 15)
    gaps = studies(0, onsets=(350, 350), weights=(1.4, 0.7))[0].get_group("health - taste")
    claimed = (gaps["lower"] * gaps["upper"] > 0).mean()
    line("equal onsets, one effect twice as strong: they differ", f"{claimed:.0%}", claimed <= 0.1)

    data, gap = real.flanker_in_ms()
    line("flanker in ms: gap from the subjects' plain means", f"{gap:.2%} of the peak", gap < 0.05)
    for by in ("trial", "subject", "exchange"):
        options = {"outcome": "deviation", "factor": "congruity", "stimuli": "fixed"}
        rate = mtssm.false_positives(data, by, runs=500, progress=False, **options)["rate"].iloc[1]
        line(f"  false bands, by {by}", f"{rate:.1%}", rate <= 0.07)
    megabytes, seconds = peak_of(FLANKER.format(path=str(real.SHARED / "studies/flanker.parquet")))
    text = f"{seconds:.1f} s, {megabytes:.0f} MB"
    line("  prepare, fit and course in a new process", text, seconds < 5 and megabytes < 1000)
