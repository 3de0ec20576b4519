"""How often profiles give false findings."""

import numpy as np
import pandas as pd

import mtssm
from mtssm.questions.clusters import unimodality_p
from tests.benchmarks.common import real_studies

TIME = np.linspace(0, 1, 41)
SHAPES = np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, 4), TIME))
ORDER = np.arange(40)
POPULATIONS = {
    "normal": lambda rng: rng.normal(size=40),
    "lognormal, sigma 0.5": lambda rng: rng.lognormal(0, 0.5, 40) / 0.6,
    "lognormal, sigma 1": lambda rng: rng.lognormal(0, 1, 40) / 2.16,
    "gamma, shape 2": lambda rng: rng.gamma(2, size=40) / np.sqrt(2),
    "uniform": lambda rng: rng.uniform(0, np.sqrt(12), 40),
    "20 and 20, 4 sd apart": lambda rng: rng.normal(4 * (ORDER % 2)),
    "30 and 10, 4 sd apart": lambda rng: rng.normal(4 * (ORDER < 10)),
    "30 and 10, 6 sd apart": lambda rng: rng.normal(6 * (ORDER < 10)),
    "three groups, 4 sd apart": lambda rng: rng.normal(4 * (ORDER % 3)),
}


def cluster_rate(population, probabilities, runs):
    """Return how often clusters are claimed in curves whose height comes from a population."""
    rng, hits = np.random.default_rng(1), 0
    for _ in range(runs):
        height = POPULATIONS[population](rng)
        curves = np.column_stack([height, rng.normal(0, [0.5, 0.25], (40, 2))]) @ SHAPES
        if probabilities:
            curves = 1 / (1 + np.exp(1 + 4 * TIME**3 - 0.3 * (curves - curves.mean(0))))
        hits += unimodality_p(curves, rng) <= 0.05
    return hits / runs


def cluster_rates(runs=200):
    for population in POPULATIONS:
        paths, shares = (cluster_rate(population, side, runs) for side in (False, True))
        print(f"{population}: paths {paths:.1%}, probabilities {shares:.1%} of {runs}", flush=True)


def draws_of(data, formula, seed, paths):
    fit = mtssm.fit(data, formula, chains=1, draws=100, seed=seed, progress=False, cores=1)
    return mtssm.StateDraws(fit, draws=paths, seed=seed)


def found(draws, variable, seed):
    return float(mtssm.compare_profiles(draws, variable, permutations=199, seed=seed)["p"]) <= 0.05


def false_differences(name, data, factor, rng):
    subjects = data["subject"].values
    halves = np.resize(["a", "b"], len(subjects))
    draws = draws_of(data, f"0 + {factor}", 0, 64)
    for kind, draw in (
        ("groups", lambda: rng.permutation(halves)),
        ("covariate", lambda: rng.normal(size=len(subjects))),
    ):
        hits = [found(draws, pd.Series(draw(), subjects), run) for run in range(1000)]
        print(f"{name}, random {kind}: {np.mean(hits):.1%} of {len(hits)}", flush=True)
    hits = []
    for run in range(200):
        labelled = data.assign(half=("subject", rng.permutation(halves)))
        hits.append(found(draws_of(labelled, f"0 + {factor} * half", run, 16), "half", run))
    print(f"{name}, random groups in the formula: {np.mean(hits):.1%} of {len(hits)}", flush=True)


def false_links(name, data, factor, rng, runs=100):
    """Set clusters against groups that mean nothing, and that the formula knows."""
    halves = np.resize(["a", "b"], data.sizes["subject"])
    for outcome in ("0 +", "deviation ~"):
        hits = []
        for run in range(runs):
            labelled = data.assign(half=("subject", rng.permutation(halves)))
            draws = draws_of(labelled, f"{outcome} {factor} * half", run, 16)
            level = draws.posterior.spec.design.levels(factor)[-1]
            clusters = mtssm.cluster_profiles(draws, 3, at={factor: level} if run % 2 else None)
            hits.append(mtssm.compare_clusters(clusters, "half", seed=run).attrs["p"] <= 0.05)
        print(
            f"{name}, {outcome} ..., clusters by random groups: {sum(hits)} of {runs}", flush=True
        )


def false_clusters():
    hits = []
    for seed in range(60):
        draws = draws_of(mtssm.prepare(mtssm.datasets.demo(seed=seed)), "0 + type", seed, 32)
        hits.append(mtssm.cluster_profiles(draws).attrs["suggested"] > 1)
    print(f"demo studies with clusters suggested: {sum(hits)} of {len(hits)}", flush=True)


def main():
    rng = np.random.default_rng(0)
    for name, (data, factor) in real_studies().items():
        false_differences(name, data, factor, rng)
        false_links(name, data, factor, rng)
    cluster_rates()
    false_clusters()
