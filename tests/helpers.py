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
