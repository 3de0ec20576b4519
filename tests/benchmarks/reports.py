"""How long a report takes: beside its fit, and from the command line.

If MTSSM_BASELINE names another checkout, that one's times are taken too, in turns with these.
Against the release d9dd482, each warm time is to be at most `TARGET` of its own.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import mtssm
from tests.benchmarks.common import fit, in_new_process, line, seconds

TARGET = 0.7
COMMAND = """
import runpy, sys
sys.argv = ["mtssm", "fit", "--report", {!r}, "--formula", {!r}, *{!r}]
runpy.run_module("mtssm", run_name="__main__")
"""
WARM = """
import time, mtssm
raw = mtssm.datasets.typicality()
fit = mtssm.fit(mtssm.prepare(raw, keep=raw["correct"] == 1), {1!r}, progress=False)
times = []
for _ in range(4):
    start = time.perf_counter()
    mtssm.report(fit, {0!r}, raw=raw)
    times.append(time.perf_counter() - start)
print(sorted(times[1:])[1])
"""
FOLDER = ["typicality", "--keep", "correct=1"]
CASES = {
    "mtssm fit --report, first": (COMMAND, "0 + type + bigram"),
    "later, side model": (COMMAND, "0 + type + bigram"),
    "later, path model": (COMMAND, "deviation ~ type + bigram"),
    "from a folder, side model": (COMMAND, "0 + Condition", FOLDER),
    "from a folder, path model": (COMMAND, "deviation ~ Condition", FOLDER),
    "a warm report, side model": (WARM, "Condition"),
    "a warm report, path model": (WARM, "deviation ~ Condition"),
}


def in_a_checkout(checkout, folder, code, formula, files=()):
    """Time the command's whole process, or else take the time that the code prints."""
    env = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(checkout)}
    files = [str(Path(folder, files[0])), *files[1:]] if files else []
    source = code.format(str(Path(folder, "r.html")), formula, files)
    whole, printed, _ = in_new_process(source, env | {"PYTHONSAFEPATH": "1"})
    return whole if code is COMMAND else float(printed)


def command_line(repeats=5):
    """Time each case in each checkout by turns. The first finds the cache empty, and fills it."""
    checkouts = [Path(mtssm.__file__).parents[1], *filter(None, [os.environ.get("MTSSM_BASELINE")])]
    with tempfile.TemporaryDirectory() as folder:
        (study := Path(folder, FOLDER[0])).mkdir()
        for subject, rows in mtssm.to_frame(mtssm.datasets.typicality()).groupby("subject"):
            rows.to_csv(study / f"subject-{subject}.csv", index=False)
        for k, (name, case) in enumerate(CASES.items()):
            rounds = range(repeats if k else 1)
            times = [[in_a_checkout(one, folder, *case) for one in checkouts] for _ in rounds]
            ours, *others = np.median(times, 0)
            ratio = np.median([each[0] / each[-1] for each in times])  # A machine's speed drifts.
            beside = "".join(f", {ratio:.2f} x the baseline's {t:.1f} s" for t in others)
            met = ratio <= TARGET if k and others else None
            line(name, f"{ours:.1f} s{beside}", met)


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
