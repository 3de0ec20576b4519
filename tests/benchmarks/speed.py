"""A fit on the real studies, what its options cost, and the paper's own runs."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import mtssm
from mtssm.side_model.specification import Specification
from tests.benchmarks.common import fit, headline_models, line, real_studies, seconds


def options(name, data, formula):
    run = partial(fit, data, formula)
    theta = run(filter="exact")["model_posterior"]["coef"].values[0, :320]
    run()
    basic, own, exact, varying, single = seconds(
        run,
        partial(run, intervals="model"),
        partial(run, filter="exact"),
        partial(run, time_varying=real_studies()[name][1]),
        partial(run, cores=1),
        repeats=9,
    )
    line(f"{name}: {formula}", f"{basic:.2f} s", basic < 2)
    line("  robust / model intervals", f"{basic / own:.2f}", basic / own <= 1.3)
    line("  time-varying / basic", f"{varying / basic:.1f}", varying / basic <= 10)
    line("  exact / Gaussian filter, whole fit", f"{exact / basic:.1f}", exact / basic <= 20)
    model = Specification(data, formula).model
    models = (model, replace(model, filter="exact"))
    gaussian, grid = seconds(*(partial(each.log_likelihood, theta) for each in models))
    text = f"{grid / gaussian:.1f} ({1e6 * gaussian / len(theta):.0f} us for the Gaussian)"
    line("  exact / Gaussian filter, one likelihood", text, grid / gaussian <= 20)
    line("  one core / all cores, default fit", f"{single / basic:.2f}", single / basic >= 1.6)
    one, every = seconds(partial(run, draws=10_000, cores=1), partial(run, draws=10_000))
    line("  one core / all cores, 4 x 10,000 draws", f"{one / every:.2f}", one / every >= 1.6)


def papers_run():
    raw = mtssm.datasets.lexical_decision()
    data = mtssm.prepare(raw, keep=raw["type"] != "PW")
    run = partial(
        fit, data, "0 + type * bigram", sampler="adaptive", chains=20, draws=7500, burn=2500
    )
    every, one = seconds(run, partial(run, cores=1), repeats=1)
    line("the paper's run: Model 3, adaptive, 20 x 10,000", f"{every:.1f} s", every < 60)
    line("  one core / all cores", f"{one / every:.2f}", one / every >= 1.6)


def papers_scenarios():
    print("the paper's timing scenarios: one adaptive chain, 1000 + 1000 iterations, 61 steps")
    rng = np.random.default_rng(0)
    for subjects, trials, levels in itertools.product((12, 25, 50), (12, 28), (2, 4)):
        design = pd.DataFrame({"d": np.arange(trials) * levels // trials})
        design["v"] = np.resize(np.arange(-3, 4), trials)
        times = []
        for formula, size in (("0 + C(d)", levels), ("0 + C(d) * v", 2 * levels)):
            truth = rng.standard_normal(size)
            data = mtssm.simulate(design, formula, truth, subjects=subjects, steps=61, seed=0)
            run = partial(fit, data, formula, sampler="adaptive", chains=1, burn=1000)
            times.append(seconds(run, repeats=1)[0])
        text = "categorical {:.2f} s, interaction {:.2f} s".format(*times)
        line(f"  {subjects} subjects, {trials} trials, {levels} levels", text)


def main():
    for name, (data, formula) in headline_models().items():
        options(name, data, formula)
    papers_run()
    papers_scenarios()
