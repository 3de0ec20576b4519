"""The probability of being on the distractor's side: over time, in a window, and by state."""

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import Floats, logistic
from mtssm.design.matrix import Setting
from mtssm.errors import MtssmError, unknown, warn
from mtssm.fits.draws import band
from mtssm.fits.fitted import Fit, StateDraws
from mtssm.side_model.posterior import Posterior
from mtssm.side_model.shares import Condition
from mtssm.study.clock import USUAL_WINDOW, clock_of, step_coords, usual_window, window_steps
from mtssm.study.descriptive import level_coords, subject_band

COVARIATE_QUANTILES = {"low": 0.1, "middle": 0.5, "high": 0.9}
_ALPHA, _STATE_BIN, _FEW_SAMPLES = 0.05, 3, 200


def attraction(
    fit: Fit,
    factor: str | None = None,
    *,
    at: Setting | None = None,
    draws: int = 400,
    seed: int = 0,
) -> xr.Dataset:
    """Give the probability of being on the distractor's side, by subject, condition and step.

    With robust intervals, a subject's trials are the units of evidence. Their estimate moves from
    the effect that all share towards their own data, as far as subjects are seen to differ.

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
        On (subject, level, step): `mean`, `lower` and `upper`, beside the subject's own share,
        `subject_observed`. On (level, step): the model's average over subjects, `overall_mean`,
        `overall_lower` and `overall_upper`, beside the share that was `observed`. Observed shares
        are at any levels in `at`, whatever the covariates. The coordinate `percent` or `ms` gives
        the steps as time. A level of a between-subject factor has only its own subjects.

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

    It warns if the model misses the data there, as a constant effect does where the real one has
    not begun or is over.

    Parameters
    ----------
    fit, factor, at, draws, seed
        As for `attraction`.
    window : (float, float)
        The first and the last moment, in percent of the movement or, for data in real time, in ms.

    Returns
    -------
    DataFrame
        By (subject, level): `mean`, `lower` and `upper`, and the share of the window that the
        subject was `observed` to spend on the distractor's side. ``attrs["overall"]`` has the
        same for the model's average over subjects, as a dict by level.

    See Also
    --------
    attraction : The whole curves.
    mtssm.contrasts : With `window`, a test of the difference there.
    """
    states = StateDraws.of(fit, draws, seed)
    window = usual_window(states.posterior.spec.data, window)
    means = _attraction(states, factor, at, window).isel(step=0)
    places = means["place"].to_series().to_dict()
    means = means.drop_vars("place")
    columns = ["mean", "lower", "upper", "observed"]
    each = means[[*columns[:3], "subject_observed"]].to_dataframe(["subject", "level"])
    table = each.set_axis(columns, axis=1).dropna(subset="mean")
    overall = means[[*(f"overall_{name}" for name in columns[:3]), "observed"]].to_dataframe()
    overall = overall.set_axis(columns, axis=1)
    table.attrs = means.attrs | {
        "overall": overall.to_dict("index"),
        "places": places,
        "window": tuple(map(float, window)),
        "when": clock_of(states.posterior.spec.data).during(window),
    }
    if any(table.attrs["missed"]):
        table.attrs["misfit"] = _about_misfit(overall, table.attrs)
        warn(table.attrs["misfit"])
    return table


def _attraction(
    draws: StateDraws, factor: str | None, at: Setting | None, window: tuple[float, float] | None
) -> xr.Dataset:
    instead = (
        "mtssm.curves(fit) gives its outcome over time, mtssm.time_course(fit) its effects, and "
        "mtssm.contrasts(fit, window=(30, 50)) those in a window."
    )
    posterior = Posterior.only(draws, "The probability of the distractor's side", instead)
    factor, spec = posterior.choose(factor), posterior.spec
    levels, settings = posterior.settings(factor, at)
    for name in (n for n in at or () if n in spec.unidentified and spec.design.is_numeric(n)):
        warn(
            f"at= says little about {name}: the side model cannot tell a difference between "
            f"subjects from their own states. Use mtssm.compare_profiles(fit, {name!r})."
        )
    steps = None if window is None else window_steps(clock_of(spec.data), window)
    states = posterior.states(draws.draws, draws.seed)
    conditions = [Condition(posterior, states, setting, steps) for setting in settings]
    parts = []
    for condition in conditions:
        each = {name: (("subject", "step"), v) for name, v in condition.by_subject().items()}
        overall = {f"overall_{name}": ("step", v) for name, v in condition.overall().items()}
        parts.append(xr.Dataset(each | overall))
    result = xr.concat(parts, "level").transpose("subject", "level", "step")
    result = result.rename(observed="subject_observed", overall_observed="observed")
    result = result.assign_coords(subject=spec.subjects, **level_coords(spec.data, factor, levels))
    constant = int(factor is not None and [factor] not in posterior.timed)
    attrs = {"factor": factor or "", "intervals": posterior.intervals, "constant": constant}
    if window is None:
        result = result.assign_coords(step_coords(spec.data))
    else:
        attrs["missed"] = [c.misses(_ALPHA / max(len(levels) - 1, 1)) for c in conditions]
    about = {"subjects": len(spec.subjects), "resampled": int(posterior.resamples)}
    return result.assign_attrs(attrs, **about, at=spec.held(at))


def _about_misfit(overall: pd.DataFrame, attrs: dict) -> str:
    """Say which levels the model misses in a window, and what to do."""
    missed = [
        f"{row.mean:.2f} for {row.Index}, where the data have {row.observed:.2f}"
        for row in overall[attrs["missed"]].head(3).itertuples()
    ]
    cause = "Its courses are too smooth for this window, or the formula lacks a term."
    if attrs["constant"]:
        cause = (
            "It takes the effect to be the same at all times, and so shows it in every window. "
            f"Fit with time_varying={attrs['factor']!r} to let it change."
        )
    first, last = attrs["window"]
    test = f"mtssm.contrasts(fit, {attrs['factor']!r}, window=({first:g}, {last:g}))"
    return (
        f"The model misses the data {attrs['when']}: it gives {'; '.join(missed)}. {cause} For a "
        f"test in this window, use {test}."
    )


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
    cell, size = (
        (level.astype(int)[:, None] * len(z) + place)[used],
        (int(level.max()) + 1) * len(z),
    )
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
