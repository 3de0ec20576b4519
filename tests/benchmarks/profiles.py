"""How often profiles give false findings."""

import numpy as np
import pandas as pd

import mtssm
from tests.benchmarks.common import real_studies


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
    false_clusters()
