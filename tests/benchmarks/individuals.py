"""What the side model says of single subjects: held-out trials, and simulated truths."""

import numpy as np
import pandas as pd

from tests import sticky
from tests.benchmarks.common import line
from tests.real import study

SIZES, RUNS = (10, 30, 100), 8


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
        f"{robust['width']:.2f} (bootstrap {robust['bootstrap']:.2f}), squared error {error:.2f} x"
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


def main():
    for trials in SIZES:
        for formula in ("0 + congruity", "congruity * target_side"):
            judge(
                f"flanker, {formula}, {trials}", real("flanker", trials), formula, "congruity", 0.85
            )
    for trials in (10, 30):
        cases = real("lexical_decision", trials)
        judge(f"lexical decision, {trials}", cases, "0 + type", "type", 0)
    kinds = {"one effect": {"spread": 0}, "own effects": {}, "a late effect": {"onset": 45}}
    for kind, options in kinds.items():
        for trials in SIZES:
            cases = simulated(trials, **options)
            judge(f"simulated, {kind}, {trials}", cases, "0 + type", "type", 0.9)
