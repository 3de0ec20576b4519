"""The probability of being on the distractor's side: over time, and in a window."""

from typing import Any

import pandas as pd
import xarray as xr

from mtssm.design import Setting, cells
from mtssm.errors import Message, Remedy, warn
from mtssm.fits import Fit, StateDraws
from mtssm.questions.profiles import ALPHA
from mtssm.study import level_coords
from mtssm.study.clock import USUAL_WINDOW, clock_of, step_coords, usual_window, window_steps


def attraction(
    fit: Fit,
    factor: str | None = None,
    *,
    at: Setting | None = None,
    draws: int = 400,
    seed: int = 0,
) -> xr.Dataset:
    """Give the probability of being on the distractor's side, by subject, condition and step.

    A subject's trials are the units of evidence, unless a side fit has the model's own intervals.
    Their estimate moves from the effect that all share towards their own data, as far as subjects
    are seen to differ.

    Parameters
    ----------
    fit : DataTree or StateDraws
        A side or switching fit, or its `mtssm.StateDraws`, which bring their own draws and seed.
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


def average_attraction(fit: Fit, factor: str | None = None, at: Any = None) -> xr.Dataset:
    """Give `attraction` without the subjects' own curves, which take most of its time."""
    return _attraction(StateDraws.of(fit), factor, at, None, each=False)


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
    draws: StateDraws, factor: str | None, at: Setting | None, window: Any, each: bool = True
) -> xr.Dataset:
    posterior = draws.posterior
    factor, spec = posterior.choose(factor), posterior.spec
    question = cells(spec.design, [] if factor is None else [factor], at)
    steps = None if window is None else window_steps(clock_of(spec.data), window)
    conditions = [posterior.condition(draws, setting, steps) for setting in question.settings]
    levels = question.labels
    for name in (n for n in at or () if n in spec.unidentified and spec.design.is_numeric(n)):
        warn(
            f"at= says little about {name}: the side model cannot tell a difference between "
            f"subjects from their own states. Use mtssm.compare_profiles(fit, {name!r})."
        )
    parts = []
    for condition in conditions:
        own = condition.by_subject() if each else {}
        part = {name: (("subject", "step"), values) for name, values in own.items()}
        overall = {f"overall_{name}": ("step", v) for name, v in condition.overall().items()}
        parts.append(xr.Dataset(part | overall))
    result = xr.concat(parts, "level").transpose(..., "level", "step")
    result = result.rename({"observed": "subject_observed"} if each else {})
    result = result.rename(overall_observed="observed")
    result = result.assign_coords(subject=spec.subjects, **level_coords(spec.data, factor, levels))
    constant = int(posterior.courses_on_request and [factor] not in [[None], *posterior.timed])
    attrs = {"factor": factor or "", "intervals": posterior.intervals, "constant": constant}
    if window is None:
        result = result.assign_coords(step_coords(spec.data))
    else:
        attrs["missed"] = [c.misses(ALPHA / max(len(levels) - 1, 1)) for c in conditions]
    about = {"subjects": len(spec.subjects), "resampled": int(posterior.resamples)}
    return result.assign_attrs(attrs, **about, at=spec.held(at))


def _about_misfit(overall: pd.DataFrame, attrs: dict) -> str:
    """Say which levels the model misses in a window, and what to do."""
    missed = [
        f"{row.mean:.2f} for {row.Index}, where the data have {row.observed:.2f}"
        for row in overall[attrs["missed"]].head(3).itertuples()
    ]
    factor, (first, last) = attrs["factor"], attrs["window"]
    cause = "Its courses are too smooth for this window, or the formula lacks a term."
    if attrs["constant"]:
        cause = Message(
            "It takes the effect to be the same at all times, and so shows it in every window.",
            Remedy(f"Fit with time_varying={factor!r}", time_varying=factor),
            "to let it change.",
        )
    test = f"use mtssm.contrasts(fit, {factor!r}, window=({first:g}, {last:g}))."
    misses = f"The model misses the data {attrs['when']}: it gives {'; '.join(missed)}."
    remedy = Remedy(test, view="Contrasts in a window")
    return Message(misses, cause, "For a test in this window,", remedy)
