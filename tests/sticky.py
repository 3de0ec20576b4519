"""Studies whose trials stay on a side as real ones do, and the tests of a subject's intervals."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import mtssm
from tests import helpers

WINDOW = (20, 40)


def study(subjects=30, trials=30, seed=0, effect=0.8, spread=0.4, onset=0, steps=101):
    """Simulate a two-state chain for each trial; return the data and each subject's true shares.

    Level B strays `effect` log units more often from `onset` percent on, and that effect has an sd
    of `spread` between subjects. The shares are on (subject, level, step).
    """
    rng, time = np.random.default_rng(seed), np.linspace(0, 100, steps)
    level, own = rng.normal(0, [[0.7], [spread]], (2, subjects))[..., None, None]
    pull = level + (effect + own) * np.arange(2)[:, None] * (time >= onset)
    stray = (0.006 * np.exp(pull) * (time < 70) * time[1]).clip(max=0.9)
    back = (0.02 * np.exp(rng.normal(0, 0.3, (subjects, 1, 1)) + (time / 60) ** 4) * time[1]).clip(
        max=0.9
    )
    kind = np.arange(trials) % 2
    truth, side = np.empty(pull.shape), np.empty((subjects, trials, steps), bool)
    truth[..., 0] = expit(pull[..., 0] - 1.3)
    side[..., 0] = rng.random((subjects, trials)) < truth[:, kind, 0]
    for n in range(1, steps):
        was = truth[..., n - 1]
        truth[..., n] = was * (1 - back[..., n]) + (1 - was) * stray[..., n]
        chance = np.where(side[..., n - 1], 1 - back[..., n], stray[:, kind, n])
        side[..., n] = rng.random((subjects, trials)) < chance
    design = pd.DataFrame({"type": np.array(["A", "B"])[kind]})
    data = mtssm.simulate(design, "0 + type", [0, 0], subjects=subjects, steps=steps, seed=0)
    angle = np.where(side, 2.3, 0.8) + rng.normal(0, 0.1, side.shape)
    data = data.drop_vars("state").assign(angle=data["angle"].copy(data=angle))
    return data.assign(x=np.cos(data["angle"]), y=np.sin(data["angle"])), truth


def switching_study(rng, effects=(0, 0, 0), subjects=30, stimuli=24, steps=101, restless=1):
    """Simulate the switching model itself. Level B of `type` has the effects on its three parts.

    Subjects differ in their levels and their effects, and stimuli in their levels.
    """
    kind, time = np.arange(stimuli) % 2, np.linspace(0, 1, steps)
    level, own = rng.normal(0, [[[0.5]], [[0.2]]], (2, 3, subjects))[..., None]
    eta = level + rng.normal(0, 0.2, (3, 1, stimuli))
    eta += (np.array(effects)[:, None, None] + own * [[[1]], [[1]], [[0.5]]]) * (kind - 0.5)
    stray, back = 0.5 * restless * (time < 0.7), restless * 1.5 * np.exp(2 * time**2)
    side = np.empty((subjects, stimuli, steps), bool)
    side[..., 0] = rng.random(eta[0].shape) < expit(eta[0] - 0.9)
    for n in range(steps - 1):
        rate = np.where(side[..., n], back[n] * np.exp(eta[2]), stray[n] * np.exp(eta[1]))
        side[..., n + 1] = side[..., n] ^ (rng.random(rate.shape) < rate * time[1])
    return with_sides(side, np.array(["A", "B"])[kind], rng)


def with_sides(side, labels, rng):
    """Return prepared data of a `type` for each stimulus, with paths on the given sides."""
    design = pd.DataFrame({"type": labels, "stimulus": np.arange(len(labels))})
    subjects, _, steps = side.shape
    data = mtssm.simulate(design, "0 + type", [0, 0], subjects=subjects, steps=steps, seed=0)
    angle = np.where(side, 2.3, 0.8) + rng.normal(0, 0.1, side.shape)
    data = data.drop_vars("state").assign(angle=data["angle"].copy(data=angle))
    return data.assign(x=np.cos(data["angle"]), y=np.sin(data["angle"]))


def by_bin(data, leaves, bins=20):
    """Count the switches from a side, with the steps at risk, for each trial and bin that has any.

    This is the table that glmer needs.
    """
    side = (data["angle"] > np.pi / 2).where(data["angle"].notnull())
    before, after = side.isel(step=slice(-1)), side.shift(step=-1).isel(step=slice(-1))
    table = data[[]].assign(at_risk=before == leaves, n=(before == leaves) & (after == 1 - leaves))
    table = table.coarsen(step=before.sizes["step"] // bins).sum().to_dataframe()
    table = table[table["at_risk"] > 0].reset_index().rename(columns={"step": "bin"})
    return table[table.groupby("bin")["n"].transform("sum") > 0]


def in_window(values, window=WINDOW):
    time = np.linspace(0, 100, values.shape[-1])
    return values[..., (time >= window[0]) & (time <= window[1])].mean(-1)


def split(data, trials, rng):
    """Return data with only some random trials of each subject, and a mask of their others."""
    analysed = data["angle"].notnull().any("step")
    ranks = np.where(analysed, rng.random(analysed.shape), 2).argsort(1).argsort(1)
    kept = analysed & (ranks < trials)
    return data.assign(angle=data["angle"].where(kept)), analysed & ~kept


def trial_shares(data, window=WINDOW):
    side = (data["angle"] > np.pi / 2).where(data["angle"].notnull())
    return in_window(side.values, window)


def windows(data, formula, factor, model=None, **options):
    """Fit, and return the subjects' windows with the `bootstrap` width of their raw trials."""
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        model = model or partial(helpers.fit, chains=1)
        fit = model(data, formula, stimuli="fixed", **options)
        table = mtssm.window_attraction(fit, factor, WINDOW)
    rng, shares, widths = np.random.default_rng(0), trial_shares(data), []
    for subject, level in table.index:
        row = data.indexes["subject"].get_loc(subject)
        own = shares[row, (data[factor].values[row] == level) & ~np.isnan(shares[row])]
        draws = rng.dirichlet([0.5, 0.5, *np.ones(len(own))], 2000) @ [0, 1, *own]
        widths.append(np.ptp(np.quantile(draws, [0.025, 0.975])))
    return table.assign(bootstrap=widths)


def held_out(data, others, factor, table):
    """Return the share in each subject's other trials, for the rows of `windows`."""
    labels = data[factor].values[others.values]
    subjects = data["subject"].values[np.nonzero(others.values)[0]]
    shares = pd.Series(trial_shares(data)[others.values]).groupby([subjects, labels]).mean()
    return shares.reindex(table.index).to_numpy()


def scores(table, truth):
    """Judge the rows of `windows` by what they should have given."""
    return {
        "holds": ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
        "width": (table["upper"] - table["lower"]).mean(),
        "bootstrap": table["bootstrap"].mean(),
        "error": np.square(table["mean"] - truth).mean(),
    }
