"""A fit's terms, asked of one window of the movement alone.

A constant effect shows in every window, and a smooth course leaks into its neighbours. So each
trial is reduced to its mean over the window, and those means get a linear mixed model of their own.
No step outside the window enters it.
"""

from typing import Any

import numpy as np
import pandas as pd

from mtssm import models
from mtssm.common import GRID, MtssmError, collected, warn
from mtssm.fits import Fitted
from mtssm.study import clock_of, window_steps

_MEAN = "window_mean"  # It is lengthened until no variable can have that name.


def in_window(opened: Fitted, window: tuple[float, float]) -> Fitted:
    """Fit the same terms to each trial's mean over a window."""
    spec, attrs = opened.spec, opened.attrs
    if not spec.over_steps:
        cause = f"{spec.outcome_name} is one number a trial, so it has no window."
        fix = 'Leave out window=, or fit an outcome with steps, such as "deviation".'
        raise MtssmError(f"{cause} {fix}")
    clock, scale = clock_of(spec.data), opened.profile_scale
    means = pd.Series(spec.trial_means(opened.values[:, window_steps(clock, window)]))
    when = clock.during(window)
    if means.nunique() < 2:
        problem = f"All trials are alike in {scale.quantity} {when}, so there is no difference"
        raise MtssmError(f"{problem} to test. Choose a window in which they vary.")
    if unseen := int(means.isna().sum()):
        warn(f"{unseen} trial(s) have no sample {when}, and are left out.")
    if not np.allclose(spec.coef_sd, opened.default_prior[1]) or spec.coef_mean.any():
        warn("The fit's priors are about the whole movement, so they are left out in a window.")
    values = np.full(spec.cells.shape, np.nan)
    values[spec.cells] = means
    name = _MEAN + "_" * max(len(str(taken)) for taken in spec.data.variables)
    data = spec.data.assign({name: (GRID, values)})
    # The side model's states stand in for an intercept, so its formula need not have one.
    formula = f"{name} ~ {spec.design.formula.lstrip('~ ')} + 1"
    options: dict[str, Any] = {"stimuli": attrs.stimuli, "intervals": attrs.intervals}
    with collected():  # The fit has given its warnings about the design already.
        fit = models.fit(data, formula, chains=1, draws=10, seed=0, progress=False, **options)
    inside = Fitted.of(fit)
    inside.scale, inside.window = scale, when
    return inside
