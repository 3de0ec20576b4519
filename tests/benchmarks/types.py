"""What trajectory types add to the CPU time of `measures`, and how that grows with the samples."""

import time
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import mtssm
from mtssm.errors import collected
from mtssm.study import trajectory_types
from tests import real
from tests.benchmarks.common import line


def cpu_seconds(*calls, repeats=5):
    times = np.empty((repeats, len(calls)))
    for repeat, column in np.ndindex(times.shape):
        start = time.process_time()
        with collected():
            calls[column]()
        times[repeat, column] = time.process_time() - start
    return times.min(0)


def without_types(raw, keep):
    types = pd.Categorical.from_codes(np.zeros(raw["n_samples"].size, int), trajectory_types.TYPES)
    stubs = {"shapes": lambda *_: None, "nearest_prototype": lambda _: types}
    with mock.patch.multiple(trajectory_types, **stubs):
        mtssm.measures(raw, keep=keep)


def main():
    for name in real.TERMS:
        study = real.study(name)
        runs = [partial(run, study.raw, keep=study.keep) for run in (mtssm.measures, without_types)]
        ratio = np.divide(*cpu_seconds(*runs, repeats=3))
        line(f"{name}: measures with types against without", f"{ratio:.2f} x", ratio <= 1.3)
    studies = [mtssm.datasets.demo(subjects=subjects) for subjects in (160, 40)]
    growth = np.divide(*cpu_seconds(*(partial(mtssm.measures, raw) for raw in studies), repeats=3))
    line("measures of 4 times the samples", f"{growth:.2f} x", growth <= 5)
