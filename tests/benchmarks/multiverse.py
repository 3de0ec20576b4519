"""The multiverse: its speed, its joint test beside Holm's and sign flips, and its false positives.

MTSSM_RUNS sets the relabellings of each study, and MTSSM_STUDIES which studies to take.
"""

import os
from functools import cache, partial

import numpy as np
import pandas as pd

import mtssm
from mtssm.common.parallel import run_tasks
from mtssm.questions.analyses import OUTCOMES, contrasts_of
from mtssm.questions.multiverse import Multiverse
from mtssm.questions.tables import adjusted
from tests import real
from tests.benchmarks.common import line, seconds
from tests.oracles import sign_flip_p

RUNS = int(os.environ.get("MTSSM_RUNS", "300"))
STUDIES = os.environ.get("MTSSM_STUDIES", " ".join(real.TERMS)).split()
MEASURED = list(OUTCOMES[2:])


def speed():
    raw, keep = real.study("typicality")[:2]
    limits = np.linspace(1.5, 3.5, 9)
    rules = {"all": None} | {f"{k} sd": mtssm.within_sd(raw, "RT", k, among=keep) for k in limits}
    kept = [keep if rule is None else keep & rule for rule in rules.values()]
    ready = [(mtssm.prepare(raw, keep=k), mtssm.measures(raw, keep=k)) for k in kept]

    def singly(sources):
        for data, table in sources:
            for outcome in OUTCOMES:
                formula = "Condition" if outcome == "side" else f"{outcome} ~ Condition"
                source = table if outcome in MEASURED else data
                mtssm.contrasts(mtssm.fit(source, formula, seed=0, progress=False), p=True)

    def together():
        many = mtssm.multiverse(
            raw, "Condition", keep=keep, rules=rules, preparations={}, progress=False
        )
        assert many["p"].count() == 100

    def from_raw():
        singly((mtssm.prepare(raw, keep=k), mtssm.measures(raw, keep=k)) for k in kept)

    together()
    ours, whole, fits = seconds(together, from_raw, partial(singly, ready), repeats=3)
    line("100 analyses of typicality", f"{ours:.1f} s")
    line("over one by one", f"{ours / whole:.2f} x ({whole:.1f} s)", ours <= whole / 2)
    line("over their fits alone", f"{ours / fits:.2f} x ({fits:.1f} s)")


def beside_holm(name):
    study = real.study(name)
    universe = Multiverse(study.raw, study.terms, study.keep, study.stimuli)
    for many in universe.run(contrasts_of(universe.design)):
        rows = many.dropna(subset="p")
        holm, ours = adjusted(rows, "holm")[0]["p_adjusted"], rows["p_adjusted"]
        text = f"p {ours.min():.2g}, Holm {holm.min():.2g}; clear {(ours < 0.05).sum()} and "
        text += f"{(holm < 0.05).sum()} of {len(rows)}"
        line(f"{name}: {many.attrs['contrast']}"[:57], text, (ours <= holm + 1e-12).all())


def relabelled(name, by, run):
    """Return a study's raw data with a `label` that has no effect, and the trials that have it."""
    study, rng = real.study(name), np.random.default_rng(run)
    raw, factor = study.raw, study.factors[0]
    keep = raw["n_samples"] > 0 if study.keep is None else study.keep
    if by == "exchange":
        first, second = sorted(set(study.table[factor]))[:2]
        exchanged = raw["subject"].copy(data=rng.random(raw.sizes["subject"]) < 0.5)
        label, keep = (raw[factor] == second) ^ exchanged, keep & raw[factor].isin([first, second])
    else:
        unit = raw["stimulus"] if study.stimuli == "sample" else raw["first_sample"]
        codes = pd.factorize(unit.where(keep).values.ravel())[0].reshape(keep.shape)
        label = keep.copy(data=rng.permutation(codes.max() + 1)[codes] % 2 == 1)
    return raw.assign(label=label.drop_attrs()), keep


@cache
def measured(name):
    """Prepared data with every measure, so that no run has to make them again."""
    return mtssm.with_measure(real.study(name).data, real.study(name).raw, " ".join(MEASURED))


def null_run(name, by, rules, run):
    raw, keep = relabelled(name, by, run)
    data = measured(name).assign(label=raw["label"], angle=measured(name)["angle"].where(keep))
    fit = mtssm.fit(data, "MAD ~ label", stimuli=real.study(name).stimuli, seed=run, draws=10)
    many = mtssm.multiverse(raw, fit, rules=rules, preparations={}, progress=False)
    return many.attrs["p"], many["p"].min(), many["p"].count()


def false_positives(name, labellings=("exchange", "stimulus")):
    study = real.study(name)
    rules = Multiverse(study.raw, study.terms, study.keep).outlier_rules(2)
    for by in labellings:
        tasks = [partial(null_run, name, by, rules, run) for run in range(RUNS)]
        joint, best, count = np.transpose(run_tasks(tasks, None, False))
        rate = (joint < 0.05).mean()
        text = f"joint {rate:.1%}, best of {count.max():.0f} {(best < 0.05).mean():.1%}"
        by = "trial" if by == "stimulus" and study.stimuli == "fixed" else by
        line(f"{name}, {RUNS} runs by {by}", text, rate <= 0.075)


def beside_sign_flips(name, runs=30):
    pairs = []
    for run in range(runs):
        raw, keep = relabelled(name, "exchange", run)
        options = {"outcomes": MEASURED[:3] + MEASURED[5:], "rules": {}, "stimuli": "fixed"}
        many = mtssm.multiverse(raw, "label", keep=keep, **options, progress=False)
        table = mtssm.measures(raw, keep=keep)
        pairs.append([many.attrs["p"], sign_flip_p(table, "label", options["outcomes"])])
    ours, flips = np.transpose(pairs)
    gap, same = np.abs(ours - flips), ((ours < 0.05) == (flips < 0.05)).sum()
    text = f"median gap in p {np.median(gap):.3f}, largest {gap.max():.3f}; {same} verdicts agree"
    line(f"{name}, {runs} runs beside sign flips", text)


def main():
    speed()
    for part in (beside_holm, beside_sign_flips, false_positives):
        for name in STUDIES:
            part(name)
