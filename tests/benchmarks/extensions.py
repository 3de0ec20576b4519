"""Recovery of the extensions in simulation, and whether they help on the real studies."""

import numpy as np

import mtssm
from tests import helpers
from tests.benchmarks.common import fit, line, real_studies

STEP, DATASETS = np.arange(101), 40
PROFILE = 1.5 * np.sin(STEP / 100 * np.pi) - 3 * (STEP / 100) ** 2


def fits(truth, **options):
    for seed in range(DATASETS):
        data = helpers.study(30, 20, steps=101, seed=seed, **truth)
        yield fit(data, "0 + type", draws=250, **options)


def recovered(term, truth, results):
    rows = [mtssm.summary(result).loc[term] for result in results]
    covered = np.mean([row["lower"] < truth < row["upper"] for row in rows])
    mean = np.mean([row["mean"] for row in rows])
    line(f"{term} = {truth}", f"mean estimate {mean:.3f}, covered in {covered:.0%}")


def recovery():
    print(f"{DATASETS} simulated studies of 30 subjects and 20 trials")
    window = {"type": {"B": 1.0 * ((STEP >= 30) & (STEP <= 50))}}
    results = fits({"effect": 0, "sigma": 0.3, "courses": window}, time_varying="type")
    found = [mtssm.spans(mtssm.time_course(result)) for result in results]
    hits = [t.query("start <= 40 <= end and sign == 1")[["start", "end"]].values for t in found]
    hits, others = (
        np.concatenate(hits),
        sum(len(t) > len(h) for t, h in zip(found, hits, strict=True)),
    )
    text = f"found in {len(hits)}, median span {np.median(hits, 0)}; other spans in {others}"
    line("an effect of 1 from 30% to 50%", text)
    results = list(fits({"sigma": 0.2, "population": PROFILE}, population=True, sigma="estimate"))
    recovered("sigma", 0.2, results)
    bands = [mtssm.population_profile(result).isel(step=slice(1, None)) for result in results]
    covered = np.mean([(b["lower"] < PROFILE[1:]) & (b["upper"] > PROFILE[1:]) for b in bands])
    bias = abs(np.mean([band["mean"] for band in bands], 0) - PROFILE[1:]).max()
    line("population profile", f"largest bias {bias:.2f}, covered at {covered:.0%} of steps")
    truth = {"sigma": 0.3, "slopes": {"type": {"B": 1.5}}}
    recovered("slope[B]", 1.5, fits(truth, slopes="type", sigma=0.3))


def real():
    for name, (data, factor) in real_studies().items():
        variants = [
            {},
            {"time_varying": factor},
            {"slopes": factor},
            {"population": True},
            {"sigma": "estimate"},
            {"population": True, "sigma": "estimate"},
        ]
        results = [fit(data, f"0 + {factor}", **options) for options in variants]
        print(name, mtssm.compare(results).round(1).to_string(), sep="\n")
        against_basic = [mtssm.compare([results[0], other]).iloc[1] for other in results[1:]]
        print(
            "against the basic model:", *(f"{r.elpd_diff:.0f} ({r.dse:.0f})" for r in against_basic)
        )
        print("sigma:", *(f"{mtssm.summary(r).loc['sigma', 'mean']:.3f}" for r in results[-2:]))
        print(mtssm.spans(mtssm.time_course(results[1])).to_string())
        changes = mtssm.check_summary(mtssm.check(results[0]))["finding"]
        print(changes["Side changes"], changes["Amount of reconstruction"], sep="\n")


def main():
    recovery()
    real()
