"""What a user must be told about a fit, in plain words and with what to do."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from mtssm.common.arrays import Floats
from mtssm.errors import listing
from mtssm.side_model.model import DEFAULT_PRIOR_SD
from mtssm.side_model.specification import Specification

HIGHEST_R_HAT, LOWEST_ESS = 1.01, 400


def about_data(spec: Specification, adjusted: bool) -> Iterator[str]:
    """Yield what the design and the data say about how far the result can be trusted."""
    yield from spec.about_design()
    yield from spec.about_subjects(adjusted)
    for name in spec.between if len(spec.subjects) > 1 else ():
        yield (
            f"{name!r} differs only between subjects. The model can tell its effect from the "
            "subjects' own states only at the first steps, so its coefficient says little. "
            f"Use mtssm.compare_profiles(fit, {name!r}) for this question, or the path model: "
            f"mtssm.fit(data, {spec.as_path!r})."
        )
    if spec.slopes in spec.time_varying:
        yield (
            f"{spec.slopes!r} has both slopes and a time course. The state falls with time, so the "
            "two describe much the same thing and each is poorly determined. Keep one of them."
        )
    if adjusted:
        yield from spec.about_stimuli()


def about_chains(spec: Specification, diagnostics: xr.Dataset, coef: Floats) -> Iterator[str]:
    """Yield what the chains say: poor mixing, and terms that the data hardly inform."""
    r_hat, ess = diagnostics["r_hat"].to_series(), diagnostics["ess"].to_series()
    if r_hat.max() > HIGHEST_R_HAT or ess.min() < LOWEST_ESS:
        yield (
            f"The chains are too short to trust: R-hat reaches {r_hat.max():.3f} for "
            f"{r_hat.idxmax()!r} (at most {HIGHEST_R_HAT} is wanted), and the effective sample "
            f"size (ESS) falls to {ess.min():.0f} for {ess.idxmin()!r} (at least {LOWEST_ESS} is "
            f"wanted). Fit again with draws={max(4 * coef.shape[1], 1000)} or more."
        )
    vague = (spec.coef_sd == DEFAULT_PRIOR_SD) & (coef.std((0, 1)) > 0.4 * DEFAULT_PRIOR_SD)
    if vague.any():
        yield (
            f"The data say little about {listing(np.array(spec.design.terms)[vague], 5)}, so the "
            "prior pulls the estimate towards 0. If a covariate is involved, wrap it in scale()."
        )
