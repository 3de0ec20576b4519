"""The probability of being on the distractor's side: over time, in a window, and by state."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import Floats, logistic
from mtssm.common.wording import at_note
from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, unknown
from mtssm.fits.draws import band
from mtssm.fits.fitted import Fit, StateDraws
from mtssm.reading.kinds import level_named
from mtssm.side_model.posterior import Posterior
from mtssm.study.clock import USUAL_WINDOW, clock_of, step_coords, usual_window, window_steps
from mtssm.study.descriptive import level_coords, subject_band

COVARIATE_QUANTILES = {"low": 0.1, "middle": 0.5, "high": 0.9}


def attraction(
    fit: Fit,
    factor: str | None = None,
    *,
    at: Setting | None = None,
    draws: int = 400,
    seed: int = 0,
) -> xr.Dataset:
    """Give the probability of being on the distractor's side, by subject, condition and step.

    Parameters
    ----------
    fit : DataTree or StateDraws
        From `mtssm.fit`, or its `mtssm.StateDraws`, which bring their own draws and seed.
    factor : str, optional
        The conditions; by default the formula's first factor.
    at : dict, optional
        Values for other variables; by default they are averaged over, as in `mtssm.contrasts`,
        except that subjects keep their own values of between-subject variables.
    draws, seed : int
        The number of posterior draws, each with its own state paths, and their seed.

    Returns
    -------
    Dataset
        `mean`, `lower` and `upper` on (subject, level, step), and their average over subjects,
        `overall_mean`, `overall_lower` and `overall_upper`, on (level, step), beside the share
        that was `observed` at any levels in `at`, whatever the covariates. The coordinate `percent`
        or `ms` gives the steps as time. With a between-subject factor, each level averages its own
        subjects, and the others are NaN.

    See Also
    --------
    window_attraction : Its mean within a window of the movement.
    mtssm.plot.attraction : The chart of these curves.
    curves : The outcome over time, for the path model.

    References
    ----------
    Calcagnì, A., Lombardi, L., & D'Alessandro, M. (2019). A state space approach to dynamic
    modeling of mouse-tracking data. arXiv:1907.08387.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo(subjects=10, stimuli=12))
    >>> fit = mtssm.fit(data, "0 + type", seed=1, progress=False)
    >>> curves = mtssm.attraction(fit, "type", draws=50)
    >>> curves["overall_mean"].dims, curves["level"].values.tolist()
    (('level', 'step'), ['HF', 'LF', 'NW'])
    """
    return _attraction(StateDraws.of(fit, draws, seed), factor, at, None)


def window_attraction(
    fit: Fit,
    factor: str | None = None,
    window: tuple[float, float] = USUAL_WINDOW,
    *,
    at: Setting | None = None,
    draws: int = 400,
    seed: int = 0,
) -> pd.DataFrame:
    """Give the mean attraction within a window of the movement, by subject and condition.

    Parameters
    ----------
    fit, factor, at, draws, seed
        As for `attraction`.
    window : (float, float)
        The first and the last moment, in percent of the movement or, for data in real time, in ms.

    Returns
    -------
    DataFrame
        `mean`, `lower` and `upper` by (subject, level). ``attrs["overall"]`` has the average over
        subjects, as a dict by level.

    See Also
    --------
    attraction : The whole curves.
    """
    states = StateDraws.of(fit, draws, seed)
    window = usual_window(states.posterior.spec.data, window)
    means = _attraction(states, factor, at, window).isel(step=0)
    places = means["place"].to_series().to_dict()
    means = means.drop_vars("place")
    columns = ["mean", "lower", "upper"]
    table = means[columns].to_dataframe(["subject", "level"]).dropna()
    overall = means[[f"overall_{name}" for name in columns]].to_dataframe()
    clock = clock_of(states.posterior.spec.data)
    table.attrs = means.attrs | {
        "overall": overall.set_axis(columns, axis=1).to_dict("index"),
        "places": places,
        "window": tuple(map(float, window)),
        "when": f"from {clock.at(window[0])} to {clock.at(window[1])} {clock.origin}",
    }
    return table


def _attraction(
    draws: StateDraws, factor: str | None, at: Setting | None, window: tuple[float, float] | None
) -> xr.Dataset:
    instead = (
        "mtssm.curves(fit) gives its outcome over time, and mtssm.time_course(fit) its effects. "
        "For a window, fit those steps alone: data.sel(step=slice(30, 50))."
    )
    posterior = Posterior.only(draws, "The probability of the distractor's side", instead)
    factor, spec = posterior.choose(factor), posterior.spec
    levels, settings = posterior.settings(factor, at)
    inside = slice(None) if window is None else window_steps(clock_of(spec.data), window)
    theta, z = draws.paths
    by_subject = draws.between.to_dict("records") or [{}]
    # Random weights for the subjects (a Bayesian bootstrap) let the average speak for others too.
    weights = np.random.default_rng([draws.seed, 1]).exponential(size=(len(z), 1, z.shape[1]))
    parts = []
    for level, setting in zip(levels, settings, strict=True):
        shift, course, slope = posterior.logit(theta, [{**row, **setting} for row in by_subject])
        course = course if course.shape[-1] == 1 else course[..., inside]
        pi = logistic(shift[..., None] + course + slope[..., None] * z[..., inside])
        if window is not None:
            pi = pi.mean(-1, keepdims=True)
        member = np.ones(z.shape[1], bool)
        if factor in draws.between:
            member = (draws.between[factor] == level).to_numpy()
        share = weights * member / (weights * member).sum(-1, keepdims=True)
        overall = band((share @ pi)[:, 0], ("step",), "overall_")
        overall["overall_mean"] = (("step",), pi.mean(0)[member].mean(0))
        each = xr.Dataset(band(pi, ("subject", "step"))).where(xr.DataArray(member, dims="subject"))
        parts.append(each.assign(overall))
    result = xr.concat(parts, "level").transpose("subject", "level", "step")
    result = result.assign_coords(subject=spec.subjects, **level_coords(spec.data, factor, levels))
    if window is None:
        result = result.assign_coords(step_coords(spec.data))
        codes = np.zeros_like(spec.subject) if factor is None else spec.column(factor).cat.codes
        sides = posterior.values.astype(float)
        for name in set(at or ()) & set(spec.design.factors) - {factor}:
            level = level_named(settings[0][name], spec.design.levels(name))
            sides[spec.column(name) != level] = np.nan
        shares = subject_band(sides, np.asarray(codes), spec.subject)
        result["observed"] = ("level", "step"), shares[0]
    constant = int(factor is not None and [factor] not in posterior.timed)
    attrs = {"factor": factor or "", "intervals": posterior.intervals, "constant": constant}
    return result.assign_attrs(attrs, subjects=len(spec.subjects), at=at_note(at))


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
        As for `attraction`.
    covariate : str, optional
        Repeat the curves at this covariate's 10th, 50th and 90th percentiles.
    states : array, optional
        The values of the state; by default from -5 to 5.

    Returns
    -------
    Dataset
        `mean`, `lower` and `upper` on (level, state), or with a covariate on (setting, level,
        state), where the coordinate `value` holds the covariate at "low", "middle" and "high".
        A time-varying effect stands at its average.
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
    return xr.Dataset(band(pi, ("level", "state")), labels, attrs)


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
        raise MtssmError("This fit has no population profile. Fit again with population=True.")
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
