"""Stated reliabilities beside split halves and beside a simulated truth."""

import numpy as np
import pandas as pd

import mtssm
from mtssm.fits.fitted import Fitted
from tests import real

KINDS = ("difference", "interaction", "slope", "level", "stimulus")


def simulated(kind, true_sd, seed, units=60):
    """Return `individual_effects` and the true effects, with 13 trials of sd 1 and 5 of sd 2."""
    rng = np.random.default_rng(seed)
    trials = 36 if kind == "interaction" else 18
    unit, trial = np.divmod(np.arange(units * trials), trials)
    rare, second, x = trial % 18 >= 13, trial >= 18, rng.normal(size=len(unit))
    formula, variable, column, sd = {
        "interaction": ("a * b", ["a", "b"], (rare - 0.5) * (second - 0.5), 1 + rare),
        "slope": ("x", "x", x, 0.5 + abs(x)),
        "level": ("a", None, 1, 1 + rare),
    }.get(kind, ("a", "a", rare - 0.5, 1 + rare))
    truth = rng.normal(0, true_sd, units)
    score = truth[unit] * column + rng.normal(0, sd)
    score += (kind != "level") * rng.normal(0, 0.5, units)[unit]
    table = pd.DataFrame({"subject": unit, "x": x, "score": score})
    table = table.assign(a=np.where(rare, "B", "A"), b=np.where(second, "D", "C"))
    of = "stimulus" if kind == "stimulus" else "subject"
    if of == "stimulus":
        table = table.assign(subject=trial, stimulus=unit)
    stimuli = "sample" if of == "stimulus" else "fixed"
    fit = mtssm.fit(table, f"score ~ {formula}", stimuli=stimuli, intervals="model")
    return mtssm.individual_effects(fit, variable, of=of), truth


def split_halves(study, outcome, contrast, runs=200):
    """Correlate a contrast between random halves of each cell, within groups of subjects."""
    factor, (high, low) = study.factors[0], contrast.split(" - ")
    table = study.table.reset_index(drop=True)
    if outcome not in table:
        fit = Fitted.of(study.fit(outcome))
        table = fit.spec.design.frame.reset_index(drop=True)
        table = table.assign(subject=fit.spec.subject, **{outcome: fit.spec.model.values.mean(1)})
    rng, correlations = np.random.default_rng(0), []
    cell = table.groupby(["subject", *study.factors], observed=True).ngroup().to_numpy()
    subject, values = pd.factorize(table["subject"])[0], table[outcome].to_numpy()
    group = pd.Series(table.get("group", 0), table.index).groupby(subject).first().to_numpy()
    for _ in range(runs):
        order = np.lexsort((rng.random(len(cell)), cell))
        half = (np.argsort(order) + rng.integers(2, size=cell.max() + 1)[cell]) % 2

        def means(level, side, half=half):
            chosen = (table[factor] == level).to_numpy() & (half == side)
            counts = np.bincount(subject, chosen)
            return np.bincount(subject, chosen * values) / np.where(counts, counts, np.nan)

        effects = pd.DataFrame({side: means(high, side) - means(low, side) for side in (0, 1)})
        effects -= effects.groupby(group).transform("mean")
        correlations.append(effects.corr().iloc[0, 1])
    r = max(np.mean(correlations), 0)
    return 2 * r / (1 + r)


def real_studies(runs=200):
    for name in real.TERMS:
        study = real.study(name)
        for outcome in ("MAD", "deviation"):
            effects = mtssm.individual_effects(study.fit(outcome), study.factors[0])
            for contrast, stated in effects.attrs["reliability"].items():
                halves = split_halves(study, outcome, contrast, runs)
                print(f"{name}, {outcome}, {contrast}: {stated:.2f}, split halves {halves:.2f}")


def simulations(runs=40, kinds=KINDS):
    for kind in kinds:
        for true_sd in (0, 1):
            rows = []
            for seed in range(runs):
                effects, truth = simulated(kind, true_sd, seed)
                (stated,) = effects.attrs["reliability"].values()
                noise = np.square(effects["unshrunk"] - truth).mean()
                covered = ((effects["lower"] <= truth) & (truth <= effects["upper"])).mean()
                (limits,) = effects.attrs["reliability_interval"].values()
                rows.append([stated, noise, covered, *limits])
            stated, noise, covered, lower, upper = np.transpose(rows)
            true = true_sd**2 / (true_sd**2 + noise.mean())
            print(
                f"{kind}: true {true:.2f}, stated {stated.mean():.2f}, in its interval "
                f"{np.mean((lower <= true) & (true <= upper)):.0%}; effects covered "
                f"{covered.mean():.1%} ({runs} runs)",
                flush=True,
            )


def main():
    real_studies()
    simulations()
