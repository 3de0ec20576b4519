"""What the side model says of single subjects: held-out trials, and simulated truths.

If MTSSM_BASELINE names another checkout, a fit with its profiles is timed beside that one's.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mtssm
from tests import sticky
from tests.benchmarks.common import fit, in_new_process, line
from tests.real import TERMS, study

SIZES, RUNS = (10, 30, 100), 8
TIMED = """
import statistics, timeit, mtssm
data = mtssm.load({0!r})
work = lambda: mtssm.profiles(mtssm.fit(data, {1!r}, stimuli={2!r}, seed=1, progress=False))
print(statistics.median(timeit.repeat(work, number=1, repeat=6)[1:]))
"""


def judge(label, cases, formula, factor, least):
    """Score the robust intervals, and the model's own, on (data, truth for a table) pairs."""
    rows = {"robust": [], "model": []}
    for data, truth in cases:
        for intervals, found in rows.items():
            table = sticky.windows(data, formula, factor, intervals=intervals)
            found.append(sticky.scores(table, truth(table)))
    robust, model = (pd.DataFrame(found).mean() for found in rows.values())
    error = robust["error"] / model["error"]
    text = (
        f"holds {robust['holds']:.0%} (model's own {model['holds']:.0%}), width "
        f"{robust['width']:.2f} (bootstrap {robust['bootstrap']:.2f}), squared error {error:.3f} x"
    )
    met = robust["holds"] >= least and robust["width"] <= robust["bootstrap"] and error <= 1
    line(label, text, met)


def real(name, trials):
    found, rng = study(name), np.random.default_rng(trials)
    for _ in range(RUNS):
        data, others = sticky.split(found.data, trials, rng)
        yield data, lambda table, o=others: sticky.held_out(found.data, o, found.factors[0], table)


def simulated(trials, **options):
    for seed in range(RUNS):
        data, truth = sticky.study(trials=trials, seed=seed, **options)
        yield data, lambda _, truth=truth: sticky.in_window(truth).ravel()


def population(name):
    """Set the population profiles of two halves of the subjects against each other."""
    found, rng, agree = study(name), np.random.default_rng(0), []
    for _ in range(RUNS):
        halves = np.array_split(rng.permutation(found.data.sizes["subject"]), 2)
        fits = (fit(found.data.isel(subject=np.sort(h)), "1", population=True) for h in halves)
        a, b = (mtssm.population_profile(half).isel(step=slice(1, None)) for half in fits)
        reach = np.hypot(a["upper"] - a["lower"], b["upper"] - b["lower"]) / 2
        agree.append((abs(a["mean"] - b["mean"]) < reach).mean())
    line(f"{name}, population profiles of two halves", f"agree at {np.mean(agree):.0%} of steps")


def cost(baseline):
    """Time a default fit with its profiles, here and in another checkout."""
    for name in TERMS:
        found, times = study(name), []
        with tempfile.TemporaryDirectory() as folder:
            path = mtssm.save(found.data, Path(folder, "data.nc"))
            code = TIMED.format(str(path), found.terms, found.stimuli)
            for checkout in (Path(mtssm.__file__).parents[1], baseline) * 3:
                env = os.environ | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
                times.append(float(in_new_process(code, env)[1]))
        ours, theirs = np.median(np.reshape(times, (-1, 2)), 0)
        text = f"{ours:.2f} s, {ours / theirs:.2f} x the baseline's"
        line(f"{name}, a fit with its profiles", text, ours <= 1.5 * theirs)


def main():
    if baseline := os.environ.get("MTSSM_BASELINE"):
        cost(baseline)
    for name in TERMS:
        population(name)
    for trials in SIZES:
        for formula in ("0 + congruity", "congruity * target_side"):
            judge(
                f"flanker, {formula}, {trials}", real("flanker", trials), formula, "congruity", 0.85
            )
    kinds = {"one effect": {"spread": 0}, "own effects": {}, "a late effect": {"onset": 45}}
    for kind, options in kinds.items():
        for trials in SIZES:
            cases = simulated(trials, **options)
            judge(f"simulated, {kind}, {trials}", cases, "0 + type", "type", 0.9)
