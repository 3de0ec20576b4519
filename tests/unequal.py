"""Simulated studies whose groups differ in spread, and which have no effect unless one is given.

Each design takes a random generator and returns a table of trials with the outcome `y`.
"""

import numpy as np
import pandas as pd


def crossed(subjects, trials):
    subject, trial = np.indices((subjects, trials)).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "trial": trial}), subject, trial


def groups(rng, ratio, sizes=(12, 36), effect=0.0):
    """Groups of subjects, of which the first varies `ratio` times as much."""
    table, subject, _ = crossed(sum(sizes), 10)
    group = np.repeat(range(len(sizes)), sizes)
    level = rng.normal(effect * (group == 0), np.where(group == 0, ratio, 1))
    names = np.array(list("pqrs"))[group[subject]]
    return table.assign(group=names, y=level[subject] + rng.normal(size=len(table)))


def stimulus_sets(rng, ratio, sizes=(6, 13), subjects=30, effect=0.0):
    """Two kinds of stimuli, of which the first varies `ratio` times as much."""
    table, subject, stimulus = crossed(subjects, sum(sizes))
    first = np.repeat([True, False], sizes)
    level = rng.normal(effect * first, 0.4 * np.where(first, ratio, 1))
    own = (
        rng.normal(0, 0.5, subjects)[subject]
        + rng.normal(0, 0.3, subjects)[subject] * first[stimulus]
    )
    y = level[stimulus] + own + rng.normal(size=len(table))
    return table.assign(stimulus=stimulus, a=np.where(first[stimulus], "p", "q"), y=y)


def accuracy(rng):
    """Accuracy of 75% in 12 subjects and 97% in 36, in two conditions each."""
    table, subject, trial = crossed(48, 40)
    return table.assign(
        group=np.where(subject < 12, "p", "q"),
        a=np.where(trial % 2, "p", "q"),
        y=1.0 * (rng.random(len(table)) < np.where(subject < 12, 0.75, 0.97)),
    )


def cells(rng, subjects, shape, varies=1.0, effect=0.0):
    """Two factors within subjects. The first level of `a` alone has an effect of each subject's."""
    table, subject, trial = crossed(subjects, 4 * np.prod(shape))
    a, b = np.unravel_index(trial % np.prod(shape), shape)
    own = rng.normal(size=subjects)[subject] + rng.normal(effect, varies, subjects)[subject] * (
        a == 0
    )
    names = np.array(list("pqrst"))
    return table.assign(a=names[a], b=names[b], y=own + rng.normal(size=len(table)))


def noisy_effects(rng):
    """Two equal groups; an effect within subjects varies three times as much in the first."""
    table, subject, trial = crossed(40, 20)
    first = np.arange(40) < 20
    own = rng.normal(0, np.where(first, 0.9, 0.3))[subject] * (trial % 2 - 0.5)
    return table.assign(
        group=np.where(first[subject], "p", "q"),
        a=np.where(trial % 2, "p", "q"),
        y=rng.normal(size=40)[subject] + own + rng.normal(size=len(table)),
    )


def covariate(rng, effect=0.0):
    """A normal covariate of 40 subjects."""
    table, subject, _ = crossed(40, 10)
    score = rng.normal(size=40)
    level = rng.normal(effect * score)
    return table.assign(score=score[subject], y=level[subject] + rng.normal(size=len(table)))
