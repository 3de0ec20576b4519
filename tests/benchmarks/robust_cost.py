"""What robust intervals add to the path model's own time and memory."""

import tracemalloc
from functools import partial

import numpy as np

import mtssm
from tests import real
from tests.benchmarks.common import line, seconds
from tests.benchmarks.path_speed import simulated

INTERVALS = ("robust", "model")


def peak(run):
    tracemalloc.start()
    run()
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return allocated


def main():
    for name in real.TERMS:
        study, ratios = real.study(name), []
        for outcome in ("MAD", "deviation"):
            runs = [partial(study.fit, outcome, intervals=kind) for kind in INTERVALS]
            ratios.append(np.divide(*seconds(*runs, repeats=9)))
        text = "MAD {:.2f} x, deviation {:.2f} x".format(*ratios)
        line(f"{name}: robust against the model's time", text, max(ratios) <= 1.5)
    data = simulated(300, 300)
    for formula in ("deviation ~ type * group", "deviation ~ type * group * load"):
        runs = [partial(mtssm.fit, data, formula, intervals=kind) for kind in INTERVALS]
        ratios = np.divide(*seconds(*runs, repeats=1)), np.divide(*map(peak, runs))
        text = "time {:.2f} x, memory {:.2f} x".format(*ratios)
        line(f"300 x 300, {formula}", text, max(ratios) <= 2)
