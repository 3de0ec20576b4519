"""Time and memory as simulated studies grow."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mtssm
from tests.benchmarks.common import fit, in_new_process, line, seconds

FORMULA = "0 + type + freq"
PEAK = """
import re, mtssm
data = {data}
mtssm.fit(data, {formula!r}, seed=1, progress=False)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def study(subjects, trials, by_trial):
    rng = np.random.default_rng(0)
    subject, stimulus = np.divmod(np.arange(subjects * trials), trials)
    freq = rng.normal(size=len(subject)) if by_trial else rng.normal(size=trials)[stimulus]
    kind = np.array(["A", "B"])[stimulus % 2]
    design = pd.DataFrame({"subject": subject, "stimulus": stimulus, "type": kind, "freq": freq})
    return mtssm.simulate(design, FORMULA, [-1, 0, 0.3], seed=0)


def cost(data):
    run = partial(fit, data, FORMULA)
    tracemalloc.start()
    run(cores=1)  # With more, the peak depends on which threads happen to overlap.
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(run, repeats=3)[0], peak / 1e6])


def whole_process(label, data, formula, most):
    """Measure resident memory as Linux reports it, with the data and the libraries."""
    elapsed, kilobytes, _ = in_new_process(PEAK.format(data=data, formula=formula))
    megabytes = int(kilobytes) * 1024 / 1e6
    line(label, f"{megabytes:.0f} MB, {elapsed:.1f} s in a new process", megabytes < most)


def main():
    fit(study(5, 10, False), FORMULA)
    for by_trial in (False, True):
        base = cost(study(30, 40, by_trial))
        label = f"30 subjects x 40 trials, a covariate by {'trial' if by_trial else 'stimulus'}"
        line(label, "{:.2f} s, {:.0f} MB allocated".format(*base))
        for label, size in (("subjects", (300, 40)), ("trials", (30, 400))):
            ratio = cost(study(*size, by_trial)) / base
            line(
                f"  10 x the {label}",
                "time {:.1f} x, memory {:.1f} x".format(*ratio),
                ratio.max() <= 10,
            )
    if not Path("/proc/self/status").exists():
        print("Resident memory is measured on Linux only.")
        return
    lexical = "mtssm.prepare(mtssm.datasets.lexical_decision())"
    whole_process("lexical: 0 + type * bigram", lexical, "0 + type * bigram", 500)
    with tempfile.TemporaryDirectory() as folder:
        path = mtssm.save(study(1000, 200, True), Path(folder) / "large.nc")
        label = "1000 subjects x 200 trials, a covariate by trial"
        whole_process(label, f"mtssm.load({str(path)!r})", FORMULA, 2000)
