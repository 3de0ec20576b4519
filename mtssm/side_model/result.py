"""`fit`: check the arguments, estimate, and label the result in ArviZ's layout."""

from collections.abc import Sequence
from functools import partial
from importlib.metadata import version

import numpy as np
import xarray as xr

from mtssm.arrays import Floats
from mtssm.errors import MtssmError, check_choice, check_count, warn
from mtssm.fits.layout import snapshot
from mtssm.side_model import angles, cautions, labels
from mtssm.side_model.estimate import Estimate, estimate
from mtssm.side_model.filters.lanes import LANES
from mtssm.side_model.specification import Priors, Specification
from mtssm.study import trials
from mtssm.team import Progress, Team, reporter

_STATE_DRAWS = 8 * LANES


def fit(
    data: xr.Dataset,
    formula: str,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: int | None = None,
    sampler: str = "independence",
    filter: str = "gaussian",
    intervals: str = "robust",
    progress: Progress = True,
    priors: Priors = None,
    time_varying: str | Sequence[str] | None = None,
    population: bool = False,
    sigma: float | str = 1.0,
    slopes: str | None = None,
    burn: int | None = None,
    cores: int | None = None,
) -> xr.DataTree:
    """Fit the state-space model. A positive coefficient means more pull towards the distractor.

    Parameters
    ----------
    data : Dataset
        From `mtssm.prepare` or `mtssm.simulate`: `angle` on (subject, trial, step).
    formula : str
        The trial variables that shift the attraction, such as ``"0 + type * bigram"``.
    chains, draws : int
        The number of chains, and of draws kept from each.
    seed : int, optional
        Gives the same draws on any number of cores. If left out, the one used is recorded in
        ``attrs["seed"]``.
    sampler : {"independence", "adaptive"}
        The default turns to the paper's adaptive random walk when it accepts too few proposals.
    filter : {"gaussian", "exact"}
        The paper's approximation, or a slower grid without approximation.
    intervals : {"robust", "model"}
        Robust draws allow for variation between subjects and between stimuli. The model's own
        intervals are far too narrow on real data.
    progress : bool or callable
        Show a bar, or call a function with the share done. An exception from it stops the fit.
    priors : (mean, sd), or dict of term to (mean, sd), optional
        Normal priors for all coefficients or for some. The default is (0, 5).
    time_varying : str or list of str, optional
        Variables of the formula whose effects follow a smooth course; see `mtssm.time_course`.
    population : bool
        Let the subjects' states vary around a smooth course that they share.
    sigma : float or "estimate"
        The sd of a state's change from one step to the next.
    slopes : str, optional
        A factor of the formula whose levels also scale the state; its first level has slope 1.
    burn : int, optional
        The adaptive sampler's burn-in; by default a third of the rest, and at least 500.
    cores : int, optional
        The most cores to use; by default all.

    Returns
    -------
    DataTree
        `posterior` (the draws to report; `coef` on (chain, draw, term)), `model_posterior` (the
        chains as sampled), `sample_stats`, `log_likelihood` by subject, `diagnostics`, `states`,
        `constant_data` (priors and von Mises laws) and `observed_data`. ``attrs["warnings"]``
        keeps every warning that was raised.
    """
    check_count("chains", chains, 1)
    check_count("draws", draws, 10)
    check_choice("sampler", sampler, ("independence", "adaptive"))
    check_choice("intervals", intervals, ("robust", "model"))
    for name, value, least in (("seed", seed, 0), ("burn", burn, 0), ("cores", cores, 1)):
        if value is not None:
            check_count(name, value, least)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    elif seed >= 2**63:
        raise MtssmError(f"seed must be below 2**63; got {seed}.")
    rng, adjusted = np.random.default_rng(seed), intervals == "robust"
    with reporter(progress, "Sampling") as report, Team(cores, report) as team:
        spec = Specification(
            data,
            formula,
            priors=priors,
            filter=filter,
            time_varying=time_varying,
            population=population,
            sigma=sigma,
            slopes=slopes,
        )
        model = spec.model
        about_data = team.meanwhile(lambda: list(cautions.about_data(spec, adjusted)))
        constants = team.meanwhile(lambda: _constants(spec))
        found = estimate(model, team, rng, chains, draws, burn, sampler, adjusted)
        diagnosing = team.meanwhile(lambda: _diagnostics(spec, found.chains.theta))
        states, diagnostics = _states(spec, found.draws, team), diagnosing()
        coef = found.chains.theta[..., model.blocks["coef"]]
        messages = [*about_data(), *cautions.about_chains(spec, diagnostics, coef)]
        groups = {"diagnostics": diagnostics, "states": states, "constant_data": constants()}
    attrs = spec.attrs | {
        "intervals": intervals,
        "clusters": found.clusters,
        "df": float(found.df),
        "sampler": found.sampler,
        "seed": int(seed),
        "warnings": messages,
        "mtssm_version": version("mtssm"),
    }
    for message in messages:
        warn(message)
    groups = _draws(spec, found) | groups | {"observed_data": snapshot(data)}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _draws(spec: Specification, found: Estimate) -> dict[str, xr.Dataset]:
    """Label the groups that are on (chain, draw)."""
    run, dims = found.chains, ("chain", "draw")
    posterior = labels.to_dataset(spec, found.draws)
    coords = posterior[list(dims)].coords
    stats = {"lp": (dims, run.log_posterior), "acceptance_rate": (dims, run.acceptance)}
    likelihood = xr.Dataset({"side": ((*dims, "subject"), run.log_likelihood)}, coords)
    return {
        "posterior": posterior,
        "model_posterior": labels.to_dataset(spec, run.theta.copy()),
        "sample_stats": xr.Dataset(stats, coords),
        "log_likelihood": likelihood.assign_coords(subject=spec.subjects),
    }


def _states(spec: Specification, draws: Floats, team: Team) -> xr.Dataset:
    """Average the filter and the smoother over draws, adding the variance between the draws."""
    flat = spec.model.for_states(draws.reshape(-1, draws.shape[-1]))
    points = flat[np.linspace(0, len(flat) - 1, _STATE_DRAWS).astype(int)]
    points += flat.mean(0) - points.mean(0)

    def moments(batch: Floats) -> list[tuple[Floats, Floats]]:
        team.advance(0)
        states, total = spec.model.states(batch), partial(np.einsum, "dsn->sn")
        return [
            (total(mean), total(var) + np.einsum("dsn,dsn->sn", mean, mean))
            for mean, var in (states[:2], states[2:])
        ]

    averages = np.sum(team.map(moments, np.split(points, len(points) // LANES)), 0) / len(points)
    variables = {}
    for name, (mean, square) in zip(("filtered", "smoothed"), averages, strict=True):
        variables[f"{name}_mean"] = (("subject", "step"), mean)
        variables[f"{name}_sd"] = (("subject", "step"), np.sqrt(square - mean**2))
    return xr.Dataset(variables, {"subject": spec.subjects, "step": spec.data["step"].values})


def _diagnostics(spec: Specification, theta: Floats) -> xr.Dataset:
    from arviz_stats.base import array_stats

    if len(theta) == 1:  # R-hat compares chains, so a lone one is cut in two.
        theta = theta[0, : theta.shape[1] // 2 * 2].reshape(2, -1, theta.shape[-1])
    with np.errstate(all="ignore"):  # A chain that never moved has no variance.
        r_hat = array_stats.rhat(theta, chain_axis=0, draw_axis=1)
        ess = array_stats.ess(theta, chain_axis=0, draw_axis=1)
    return xr.Dataset(
        {
            "r_hat": ("parameter", np.nan_to_num(r_hat, nan=99.0, posinf=99.0)),
            "ess": ("parameter", np.nan_to_num(ess, nan=1.0)),
        },
        {"parameter": labels.parameter_names(spec)},
    )


def _constants(spec: Specification) -> xr.Dataset:
    means = angles.label_angles(spec.data)
    return xr.Dataset(
        {
            "prior_mean": ("term", spec.coef_mean),
            "prior_sd": ("term", spec.coef_sd),
            "mu": ("side", means),
            "kappa": ("side", angles.concentrations(trials.angles(spec.data), means)),
        },
        {"term": spec.design.terms, "side": list(angles.SIDES)},
    )
