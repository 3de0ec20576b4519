"""The sentences of the methods paragraph that describe the path model."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mtssm.common.wording import series
from mtssm.path_model.specification import Specification
from mtssm.study.clock import clock_of, in_ms

_DEFINED = {
    "deviation": "the deviation towards the distractor, (y - x) / 2",
    "speed": "the cursor's speed",
    "x_speed": "the cursor's horizontal speed",
}


def sentences(fit: xr.DataTree, spec: Specification) -> Iterator[str]:
    """Yield the model, its priors and how it was estimated."""
    outcome = spec.outcome
    if outcome.over_steps:
        window = f" {window}" if (window := clock_of(spec.data).window) else ""
        yield (
            f"The outcome was {_DEFINED.get(outcome.name, outcome.scale.quantity)}, at every step. "
            f"An effect's overall size is its mean over the steps{window}."
        )
    elif outcome.scale.quantity != outcome.name:
        yield f"The outcome {outcome.name} was 0 or 1, and was modelled linearly, as a share."
    what = "each trial's mean" if outcome.over_steps else outcome.name
    yield (
        f"We fitted a linear mixed model to {what}, equivalent to the lme4 formula "
        f"{fit.attrs['lme4']}."
    )
    yield from spec.simplified
    if spec.fixed_stimuli:
        yield "The stimuli were treated as fixed."
    elif (
        "stimulus" not in fit.attrs["clusters"] and spec.model.unusable["stimulus"] != "every trial"
    ):
        yield "The intervals do not allow for variation between stimuli."
    given = [
        f"{term} (mean {mean:g} and SD {sd:g})"
        for term, mean, sd in zip(spec.design.terms, spec.coef_mean, spec.coef_sd, strict=True)
        if np.isfinite(sd)
    ]
    yield "Coefficients had flat priors" + (
        f", except for normal ones on {series(given)}." if given else "."
    )
    yield (
        "Variances were estimated by restricted maximum likelihood with a weak, scale-free prior "
        "that keeps them off 0. Intervals and p values are from t distributions with "
        "Satterthwaite's degrees of freedom, and terms with several levels were tested by F tests "
        "of type III with Kenward and Roger's approximation."
    )
    if spec.model.robust:
        clusters = series(fit.attrs["clusters"] or ["trial"])
        yield (
            "To allow for unequal variances, we also computed cluster-robust standard errors by "
            f"{clusters}, with the small-sample correction of Bell and McCaffrey (2002) and "
            "Welch-Satterthwaite degrees of freedom, and corrected the F tests by them as Rao and "
            "Scott (1984) do. We report the wider of the model-based and the robust interval, and "
            "its p."
        )
    if outcome.over_steps:
        yield (
            "Time courses weighted the trials as that model does, with variances estimated for "
            "every pair of steps, and were judged by simultaneous 95% bands."
        )
    if outcome.over_steps and in_ms(spec.data):
        yield (
            "An effect's onset is where a line through the times at which its course reaches 10% "
            "and 30% of its peak meets 0."
        )
    yield f"The analysis used mtssm {fit.attrs['mtssm_version']}."
