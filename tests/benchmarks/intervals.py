"""False positives on the real studies when labels are given at random."""

import mtssm
from tests.benchmarks.common import fit, line, real_studies
from tests.benchmarks.path_intervals import rates
from tests.real import TERMS, study

# What gets the labels, the options, and the range that the robust rate must lie in.
CELLS = [
    ("trial", {}, (0.01, 0.07)),
    ("stimulus", {}, (0.01, 0.07)),
    ("stimulus", {"covariate": True}, (0.01, 0.07)),
    ("subject", {}, (0, 0.07)),
    ("trial", {"subjects": 10}, (0, 0.09)),
    ("stimulus", {"subjects": 10}, (0, 0.09)),
    ("subject", {"subjects": 10}, (0, 0.09)),
    ("trial", {"time_varying": True, "runs": 300}, (0, 0.08)),
    ("stimulus", {"time_varying": True, "runs": 300}, (0, 0.08)),
]


def main():
    for name, (data, factor) in real_studies().items():
        print(mtssm.contrasts(fit(data, f"0 + {factor}"), factor).round(3).to_string())
        for by, options, (least, most) in CELLS:
            robust, model = mtssm.false_positives(data, by, progress=False, **options)["rate"]
            text = f"robust {robust:.1%}, model {model:.1%}"
            line(f"{name}, by {by} {options or ''} ", text, least <= robust <= most)
    for name in TERMS:
        found = study(name)
        for by in ("trial", "stimulus", "subject"):
            if by != "stimulus" or found.stimuli == "sample":
                rate = rates(found, by, levels=4)["robust"]
                line(f"{name}, joint test of 4 labels by {by}", f"{rate:.1%}", rate <= 0.07)
