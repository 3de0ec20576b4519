"""Small simulated studies and quiet fits."""

import warnings

import numpy as np
import pandas as pd

import mtssm


def stimuli(count=12, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "stimulus": [f"s{k:02}" for k in range(count)],
            "type": np.resize(["A", "B"], count),
            "size": np.resize(["big", "big", "small", "small"], count),
            "freq": rng.normal(size=count),
        }
    )


def study(subjects=12, count=12, effect=1.0, steps=21, seed=0, **options):
    coefficients = [-0.5, effect - 0.5]
    return mtssm.simulate(
        stimuli(count),
        "0 + type",
        coefficients,
        subjects=subjects,
        steps=steps,
        seed=seed,
        **options,
    )


def fit(data, formula="0 + type", **options):
    """Fit with a seed; the warnings stay in the fit's attrs."""
    with warnings.catch_warnings(action="ignore", category=mtssm.MtssmWarning):
        return mtssm.fit(data, formula, **{"seed": 1, "progress": False, **options})


def finite(fit):
    groups = set(fit.children) - {"observed_data"}
    return all(np.isfinite(v).all() for name in groups for v in fit[name].data_vars.values())


def trials(subjects=16, count=12, seed=0, effect=0.5, slope_sd=0.4, stimulus_sd=0.3, repeats=1):
    """A table with one row a trial, from a mixed model: `type` by stimulus, `group` by subject."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "subject": range(1, subjects + 1),
            "group": np.resize(["old", "young"], subjects),
            "age": rng.normal(40, 10, subjects).round(),
            "own_level": rng.normal(0, 0.7, subjects),
            "own_effect": rng.normal(effect, slope_sd, subjects),
        }
    )
    items = stimuli(count, seed).assign(item_level=rng.normal(0, stimulus_sd, count))
    table = people.merge(pd.concat([items] * repeats), how="cross")
    level = table["own_level"] + table["item_level"] + table["own_effect"] * (table["type"] == "B")
    return table.assign(score=level + rng.normal(size=len(table)))


def with_curves(table, values):
    """Prepared data whose x holds one row of `values` for each row of a balanced table."""
    data = mtssm.simulate(table, "1", [0], steps=values.shape[1], seed=0)
    return data.assign(x=data["x"].copy(data=values.reshape(data["x"].shape)))
