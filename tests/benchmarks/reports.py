"""How long a report takes, beside the fit that it describes."""

import tempfile
from functools import partial
from pathlib import Path

import mtssm
from tests.benchmarks.common import fit, line, seconds


def main():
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
