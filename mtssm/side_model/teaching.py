"""A tiny simulation that shows what each of the model's parameters does."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import logistic
from mtssm.side_model.simulation import simulate
from mtssm.study.clock import percent

_LEVELS, _TRIALS = ["baseline", "with beta"], 3


def one_subject(beta: float, sigma: float, kappa: float, *, seed: int = 1) -> xr.Dataset:
    """Simulate one subject in two conditions that differ by beta.

    Parameters
    ----------
    beta : float
        The second condition's shift towards the distractor, in log-odds.
    sigma : float
        The sd of the state's change from one step to the next.
    kappa : float
        How tightly the angles gather at each label.
    seed : int
        Fixes the noise, which is then the same whatever the other values are.

    Returns
    -------
    Dataset
        `logit` (z + beta) and `probability` on (level, step), and the angles in `degrees` on
        (level, repeat, step).
    """
    design = pd.DataFrame({"shifted": np.repeat([0.0, 1.0], _TRIALS)})
    data = simulate(
        design, "0 + shifted", [beta], subjects=1, sigma=sigma, kappa=(kappa, kappa), seed=seed
    )
    logit = data["state"].to_numpy() + np.array([[0.0], [beta]])
    degrees = np.degrees(data["angle"].to_numpy()).reshape(2, _TRIALS, -1)
    return xr.Dataset(
        {
            "logit": (("level", "step"), logit),
            "probability": (("level", "step"), logistic(logit)),
            "degrees": (("level", "repeat", "step"), degrees),
        },
        {"level": _LEVELS, "percent": ("step", percent(data["step"].to_numpy()))},
    )
