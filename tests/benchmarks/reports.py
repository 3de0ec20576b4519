"""How long a report takes: beside its fit, and from the command line.

If MTSSM_BASELINE names another checkout, that one's times are taken too, in turns with these.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import mtssm
from tests.benchmarks.common import fit, in_new_process, line, seconds

COMMAND = """
import sys
from mtssm.cli import main
sys.argv = ["mtssm", "fit", "--report", {!r}]
main()
"""
WARM = """
import time, mtssm
raw = mtssm.datasets.typicality()
fit = mtssm.fit(mtssm.prepare(raw, keep=raw["correct"] == 1), {1!r}, progress=False)
for _ in range(3):
    start = time.perf_counter()
    mtssm.report(fit, {0!r}, raw=raw)
print(time.perf_counter() - start)
"""


def in_a_checkout(checkout):
    """Time the command with an empty cache and again, and then a warm report of each model."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
        env |= {"PYTHONSAFEPATH": "1"}
        path = str(Path(folder, "r.html"))
        times = [in_new_process(COMMAND.format(path), env)[0] for _ in range(2)]
        warm = (WARM.format(path, formula) for formula in ("Condition", "deviation ~ Condition"))
        return times + [float(in_new_process(code, env)[1]) for code in warm]


def command_line(repeats=2):
    checkouts = [Path(mtssm.__file__).parents[1], *filter(None, [os.environ.get("MTSSM_BASELINE")])]
    ours, *others = np.median([list(map(in_a_checkout, checkouts)) for _ in range(repeats)], 0)
    names = ["mtssm fit --report, first", "later", "a warm report, side model", "path model"]
    for k, name in enumerate(names):
        beside = "".join(f", {ours[k] / t[k]:.2f} x the baseline's {t[k]:.1f} s" for t in others)
        line(name, f"{ours[k]:.1f} s{beside}")


def main():
    command_line()
    studies = {
        "typicality": (mtssm.datasets.typicality(), "Condition", 3),
        "10,080 simulated trials": (mtssm.datasets.demo(subjects=105, stimuli=96), "type", 6),
    }
    for name, (raw, factor, limit) in studies.items():
        data = mtssm.prepare(raw, keep=raw["correct"] == 1 if name == "typicality" else None)
        for formula in (f"0 + {factor}", f"deviation ~ {factor}"):
            with tempfile.TemporaryDirectory() as folder:
                write = partial(mtssm.report, fit(data, formula), Path(folder, "r.html"), raw=raw)
                (first,) = seconds(write, repeats=1)
                fitting, report = seconds(partial(fit, data, formula), write)
            text = f"{report:.2f} s (first {first:.2f} s), {report / fitting:.0f} x the fit"
            line(f"{name}, {formula}", text, report < limit)
