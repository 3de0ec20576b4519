"""The latent states, and the probability of the distractor's side that goes with each."""

import numpy as np
import xarray as xr

from mtssm.common import Floats, MtssmError, Remedy, logistic, unknown
from mtssm.design import Setting
from mtssm.fits import Fit
from mtssm.fits.draws import band
from mtssm.side_model.posterior import Posterior
from mtssm.study import step_coords
from mtssm.study.descriptive import level_coords, subject_band

COVARIATE_QUANTILES = {"low": 0.1, "middle": 0.5, "high": 0.9}
_STATE_BIN, _FEW_SAMPLES = 3, 200


def probability_curves(
    fit: Fit,
    factor: str | None = None,
    covariate: str | None = None,
    *,
    at: Setting | None = None,
    states: Floats | None = None,
) -> xr.Dataset:
    """Give the distractor's probability as a function of the latent state, as the paper draws it.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factor, at
        As for `mtssm.attraction`.
    covariate : str, optional
        Repeat the curves at this covariate's 10th, 50th and 90th percentiles.
    states : array, optional
        The values of the state; by default from -5 to 5.

    Returns
    -------
    Dataset
        `mean`, `lower` and `upper` on (level, state), or with a covariate on (setting, level,
        state), where the coordinate `value` holds the covariate at "low", "middle" and "high".
        A time-varying effect stands at its average. With no other arguments than `factor`, the
        share that was `observed` at some states stands beside them.
    """
    posterior = Posterior.only(fit, "The latent state", "Use mtssm.means and mtssm.trends.")
    factor, design = posterior.choose(factor), posterior.spec.design
    if covariate is not None:
        if covariate not in design.covariates:
            raise unknown("covariate in the formula called", covariate, design.covariates)
        values = design.frame[covariate].quantile(list(COVARIATE_QUANTILES.values())).to_numpy()
        settings_at = [{**(at or {}), covariate: value} for value in values]
        curves = [probability_curves(fit, factor, at=one, states=states) for one in settings_at]
        coords = {"setting": list(COVARIATE_QUANTILES), "value": ("setting", values)}
        return xr.concat(curves, "setting").assign_coords(coords).assign_attrs(covariate=covariate)
    z = np.linspace(-5, 5, 61) if states is None else np.asarray(states, float)
    levels, settings = posterior.settings(factor, at)
    logit = posterior.logit(posterior.theta[:: 1 + len(posterior.theta) // 2001], settings)
    pi = logistic(logit.shift[..., None] + logit.slope[..., None] * z)
    attrs = {"factor": factor or "", "intervals": posterior.intervals}
    labels = level_coords(posterior.spec.data, factor, levels) | {"state": z}
    graph = xr.Dataset(band(pi, ("level", "state")), labels, attrs)
    if at or states is not None:
        return graph
    return graph.assign(observed=(("level", "state"), _shares_by_state(posterior, factor, z)))


def _shares_by_state(posterior: Posterior, factor: str | None, z: Floats) -> Floats:
    """Give each level's share where the subject's state was near every third value of z."""
    spec, gap = posterior.spec, _STATE_BIN * (z[1] - z[0])
    state = np.asarray(posterior.fit["states"]["smoothed_mean"])[spec.subject]
    place = np.rint((state - z[0]) / gap).astype(int) * _STATE_BIN
    level = np.zeros(len(state), int) if factor is None else spec.column(factor).cat.codes.values
    sides = posterior.values
    used = ~np.isnan(sides) & (place >= 0) & (place < len(z))
    cell = (level.astype(int)[:, None] * len(z) + place)[used]
    size = (int(level.max()) + 1) * len(z)
    counts = np.bincount(cell, minlength=size)
    shares = np.bincount(cell, sides[used], size) / np.where(counts < _FEW_SAMPLES, np.nan, counts)
    return shares.reshape(-1, len(z))


def population_profile(fit: Fit) -> xr.Dataset:
    """Give the course around which the subjects' states vary. It is 0 at the first step.

    Parameters
    ----------
    fit : DataTree
        From ``mtssm.fit(..., population=True)``.

    Returns
    -------
    Dataset
        `mean` and the pointwise 95% interval `lower` to `upper`, on (step).
    """
    instead = "Use mtssm.curves(fit, factors=False)."
    posterior = Posterior.only(fit, "The population profile", instead)
    if not posterior.spec.population:
        fix = Remedy("Fit again with population=True.", population=True)
        raise MtssmError("This fit has no population profile.", fix)
    course = band(posterior.spec.model.population(posterior.theta), ("step",))
    return xr.Dataset(course, step_coords(posterior.spec.data), {"intervals": posterior.intervals})


def latent_states(fit: Fit) -> xr.Dataset:
    """Return the filtered and smoothed states with 95% bands, and the state that the data imply.

    `floor` is the state at which 1% of a subject's trials would be on the distractor's side. Once
    the state is well below it for good, the data no longer hold it, and it is NaN.
    """
    instead = "mtssm.plot.profiles(fit) shows its subjects."
    posterior = Posterior.only(fit, "The latent state", instead)
    spec, states, kinds = posterior.spec, posterior.fit["states"], ["filtered", "smoothed"]
    mean, sd = (np.array([states[f"{kind}_{part}"] for kind in kinds]) for part in ("mean", "sd"))
    shift = np.bincount(spec.subject, posterior.trial_shifts) / np.bincount(spec.subject)
    share = subject_band(posterior.values, spec.subject, spec.subject)[0]
    with np.errstate(divide="ignore"):
        implied = np.log(share / (1 - share)) - shift[:, None]
    floor = np.log(0.01) - shift
    informed = np.maximum.accumulate((mean[1] > floor[:, None] - 1)[:, ::-1], 1)[:, ::-1]
    mean = np.where(informed, mean, np.nan)
    parts = {"mean": mean, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
    result = xr.Dataset({name: (("level", "subject", "step"), v) for name, v in parts.items()})
    result["observed"] = ("subject", "step"), np.where(np.isfinite(implied), implied, np.nan)
    result["floor"] = "subject", floor
    return result.assign_coords(level=kinds, subject=spec.subjects, **step_coords(spec.data))
