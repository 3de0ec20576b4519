"""False positives of the path model on the five real studies."""

import mtssm
from tests.benchmarks.common import line
from tests.real import TERMS, study

RUNS = 500
SCHEMES = ("trial", "stimulus", "subject", "exchange")


def rates(found, by, **options):
    options |= {"factor": found.factors[0], "stimuli": found.stimuli}
    return mtssm.false_positives(found.data, by, runs=RUNS, progress=False, **options)["rate"]


def main():
    for name in TERMS:
        found = study(name)
        # Flanker's four stimuli are its conditions, so labels for them are real effects.
        schemes = [by for by in SCHEMES if by != "stimulus" or found.stimuli == "sample"]
        for subjects, most in ((None, 0.07), (10, 0.075)):
            for by in schemes:
                overall, band = rates(found, by, outcome="deviation", subjects=subjects)
                met = max(overall, band) <= most and (overall >= 0.01 or bool(subjects))
                label = f"{name}, by {by}" + f", {subjects} subjects" * bool(subjects)
                line(label, f"overall {overall:.1%}, band {band:.1%}", met)
        for by in schemes[:-1]:
            path = rates(found, by, outcome="deviation", levels=4)["overall"]
            line(f"{name}, joint test of 4 labels by {by}", f"{path:.1%}", path <= 0.075)
