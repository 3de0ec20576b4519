"""Fit the side model, and label the result in ArviZ's layout."""

from functools import partial

import numpy as np
import xarray as xr

from mtssm.common.arrays import Floats
from mtssm.common.parallel import Team
from mtssm.side_model import angles, cautions, labels
from mtssm.side_model.estimate import Estimate, estimate
from mtssm.side_model.filters.lanes import LANES
from mtssm.side_model.specification import Specification
from mtssm.study import trials

_STATE_DRAWS = 8 * LANES


def groups(
    spec: Specification,
    team: Team,
    rng: np.random.Generator,
    chains: int,
    draws: int,
    burn: int | None,
    sampler: str,
    intervals: str,
) -> tuple[dict[str, xr.Dataset], dict]:
    """Return the groups of a fit, and its attributes."""
    model, adjusted = spec.model, intervals == "robust"
    about_data = team.meanwhile(lambda: list(cautions.about_data(spec, adjusted)))
    constants = team.meanwhile(lambda: _constants(spec))
    found = estimate(model, team, rng, chains, draws, burn, sampler, adjusted)
    diagnosing = team.meanwhile(lambda: _diagnostics(spec, found.chains.theta))
    states, diagnostics = _states(spec, found.draws, team), diagnosing()
    coef = found.chains.theta[..., model.blocks["coef"]]
    attrs = spec.attrs | {
        "model": "side",
        "course_scale": "formula",
        "intervals": intervals,
        "clusters": found.clusters,
        "df": float(found.df),
        "sampler": found.sampler,
        "prior_after_widening": int(found.prior_after_widening),
        "warnings": [*about_data(), *cautions.about_chains(spec, diagnostics, coef)],
    }
    more = {"diagnostics": diagnostics, "states": states, "constant_data": constants()}
    return _draws(spec, found) | more, attrs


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
