"""The paper's simulation study, and where the Gaussian filter parts from the exact one."""

from dataclasses import replace

import numpy as np

import mtssm
from mtssm.common.parallel import Team
from mtssm.side_model.estimate import posterior_mode
from mtssm.side_model.specification import Specification
from tests import helpers
from tests.benchmarks.common import line, real_studies


def simulation_study():
    study = mtssm.simulation_study(datasets=200, progress=False)
    table = study[["coverage", "reconstruction"]].assign(
        least_overlap=study["overlap"].min("term"),
        largest_bias=abs(study["bias"]).max("term"),
        least_tenth=study["ranks"].min("rank"),
        largest_tenth=study["ranks"].max("rank"),
    )
    print(table.to_dataframe().round(3).to_string())
    coverage, overlap = study["coverage"], float(study["overlap"].min())
    met = bool(coverage.min() >= 0.92 and coverage.max() <= 0.98)
    line("coverage", f"{coverage.min():.1%} to {coverage.max():.1%}", met)
    line("overlap", f"{overlap:.2f} to {study['overlap'].max():.2f}", overlap >= 0.85)


def modes(data, formula, **options):
    """Return the Gaussian filter's mode, the exact filter's, and the exact posterior sd."""
    model = Specification(data, formula, **options).model
    with Team() as team:
        models = (model, replace(model, filter="exact"))
        gaussian, exact = (posterior_mode(each, each.target(team)) for each in models)
    return np.array([gaussian.point, exact.point, np.linalg.norm(exact.root, axis=1)])


def show(label, found, back=lambda value: value):
    gaussian, exact, sd = found
    text = (
        f"Gaussian {back(gaussian):.3f}, exact {back(exact):.3f}: {(gaussian - exact) / sd:+.2f} sd"
    )
    line(label, text)


def filter_bias():
    for name, (data, factor) in real_studies().items():
        found = modes(data, factor)
        show(f"{name}: worst coefficient", found[:, np.argmax(abs(found[0] - found[1]) / found[2])])
        show(f"{name}: sigma", modes(data, factor, sigma="estimate")[:, -1], np.exp)
        show(f"{name}: last slope", modes(data, factor, slopes=factor)[:, -1], np.exp)
    print("simulated, 25 subjects, 61 steps, mean of 20 data sets; effect, sigma and slope are 1")
    for trials in (2, 4, 12, 28):
        studies = [helpers.study(25, trials, steps=61, seed=seed) for seed in range(20)]
        for label, options, back in (
            ("effect", {}, lambda value: value),
            ("sigma", {"sigma": "estimate"}, np.exp),
            ("slope", {"slopes": "type"}, np.exp),
        ):
            found = np.mean([modes(data, "type", **options)[:, -1] for data in studies], 0)
            show(f"  {trials} trials a subject: {label}", found, back)


def main():
    filter_bias()
    simulation_study()
