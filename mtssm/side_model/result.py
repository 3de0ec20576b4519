"""Fit the side model, label the result in ArviZ's layout, and say how far it can be trusted.

The samplers know only the vector theta. `to_dataset` labels its blocks for a fit's posterior
groups, and `to_theta` turns those back. The warnings are in plain words, each with what to do.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from mtssm.common import NOTES, Floats, Message, Remedy, Rng, Team, listing
from mtssm.side_model import convergence
from mtssm.side_model.estimate import Estimate, estimate
from mtssm.side_model.filters.counts import LANES
from mtssm.side_model.individuals import least_variance
from mtssm.side_model.model import DEFAULT_PRIOR_SD, RANGES, positive
from mtssm.side_model.simulation import SIDES, concentrations, label_angles
from mtssm.side_model.specification import Specification
from mtssm.study import trials

_STATE_DRAWS = 8 * LANES
_DIMS = {"coef": "term", "course": "course_weight", "population": "increment", "slope": "level"}
HIGHEST_R_HAT, LOWEST_ESS = 1.01, 400


def groups(
    spec: Specification,
    team: Team,
    rng: Rng,
    chains: int,
    draws: int,
    burn: int | None,
    sampler: str,
    intervals: str,
) -> tuple[dict[str, xr.Dataset], dict]:
    """Return the groups of a fit, and its attributes."""
    model, adjusted = spec.model, intervals == "robust"
    cautioning = team.meanwhile(lambda: list(about_data(spec, adjusted)))
    constants = team.meanwhile(lambda: _constants(spec))
    result = estimate(model, team, rng, chains, draws, burn, sampler, adjusted)
    diagnosing = team.meanwhile(lambda: _diagnostics(spec, result.chains.theta))
    states, diagnostics = _states(spec, result.draws, team, adjusted), diagnosing()
    coef = result.chains.theta[..., model.blocks["coef"]]
    attrs = spec.attrs | {
        "model": "side",
        "course_scale": "formula",
        "slope_scale": "centred",
        "intervals": intervals,
        "clusters": result.clusters,
        "df": float(result.df),
        "sampler": result.sampler,
        "prior_after_widening": int(result.prior_after_widening),
        "warnings": [*cautioning(), *about_chains(spec, diagnostics, coef)],
    }
    more = {"diagnostics": diagnostics, "states": states, "constant_data": constants()}
    return _draws(spec, result) | more, attrs


def _draws(spec: Specification, result: Estimate) -> dict[str, xr.Dataset]:
    """Label the groups that are on (chain, draw)."""
    run, dims = result.chains, ("chain", "draw")
    posterior = to_dataset(spec, result.draws)
    coords = posterior[list(dims)].coords
    stats = {"lp": (dims, run.log_posterior), "acceptance_rate": (dims, run.acceptance)}
    likelihood = xr.Dataset({"side": ((*dims, "subject"), run.log_likelihood)}, coords)
    return {
        "posterior": posterior,
        "model_posterior": to_dataset(spec, run.theta.copy()),
        "sample_stats": xr.Dataset(stats, coords),
        "log_likelihood": likelihood.assign_coords(subject=spec.subjects),
    }


def _states(spec: Specification, draws: Floats, team: Team, adjusted: bool) -> xr.Dataset:
    """Average the filter and the smoother over draws, adding the variance between the draws."""
    flat = spec.model.for_states(draws.reshape(-1, draws.shape[-1]))
    points = flat[np.linspace(0, len(flat) - 1, _STATE_DRAWS).astype(int)]
    points += flat.mean(0) - points.mean(0)

    def moments(batch: Floats) -> list[tuple[Floats, ...]]:
        team.advance(0)
        states, total = spec.model.states(batch), partial(np.einsum, "dsn->sn")
        both = states[:2], states[2:]
        return [(total(z), total(var), np.einsum("dsn,dsn->sn", z, z)) for z, var in both]

    averages = np.sum(team.map(moments, np.split(points, len(points) // LANES)), 0) / len(points)
    variables, least = {}, least_variance(spec.model) if adjusted else 0
    for name, (mean, variance, square) in zip(("filtered", "smoothed"), averages, strict=True):
        variables[f"{name}_mean"] = (("subject", "step"), mean)
        sd = np.sqrt(np.maximum(variance, least) + square - mean**2)
        variables[f"{name}_sd"] = (("subject", "step"), sd)
    return xr.Dataset(variables, {"subject": spec.subjects, "step": spec.data["step"].values})


def _diagnostics(spec: Specification, theta: Floats) -> xr.Dataset:
    if len(theta) == 1:  # R-hat compares chains, so a lone one is cut in two.
        theta = theta[0, : theta.shape[1] // 2 * 2].reshape(2, -1, theta.shape[-1])
    with np.errstate(all="ignore"):  # A chain that never moved has no variance.
        r_hat, ess = convergence.r_hat(theta), convergence.effective_size(theta)
    r_hat, ess = np.nan_to_num(r_hat, nan=99.0, posinf=99.0), np.nan_to_num(ess, nan=1.0)
    variables = {"r_hat": ("parameter", r_hat), "ess": ("parameter", ess)}
    return xr.Dataset(variables, {"parameter": parameter_names(spec)})


def _constants(spec: Specification) -> xr.Dataset:
    means = label_angles(spec.data)
    kappas = concentrations(trials.angles(spec.data), means)
    return spec.priors.assign(mu=("side", means), kappa=("side", kappas), side=list(SIDES))


def to_dataset(spec: Specification, theta: Floats) -> xr.Dataset:
    """Label (chains, draws, parameters); slopes and sigma are given on their own scale."""
    coords = {"chain": np.arange(theta.shape[0]), "draw": np.arange(theta.shape[1])}
    names = {"coef": spec.design.terms, "slope": spec.slope_levels[1:]}
    variables: dict[str, tuple] = {}
    for name, block in spec.model.blocks.items():
        values = positive(name, theta[..., block]) if name in RANGES else theta[..., block]
        if name in _DIMS:
            variables[name] = (("chain", "draw", _DIMS[name]), values)
            coords[_DIMS[name]] = np.array(names.get(name, range(values.shape[-1])))
        else:
            variables[name] = (("chain", "draw"), values[..., 0])
    return xr.Dataset(variables, coords)


def to_theta(spec: Specification, posterior: xr.Dataset) -> Floats:
    """Return a posterior group as (draws of all chains, parameters)."""
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    parts = {name: posterior[name].values.reshape(size, -1) for name in spec.model.blocks}
    return np.hstack([np.log(part) if name in RANGES else part for name, part in parts.items()])


def parameter_names(spec: Specification) -> list[str]:
    """Name each element of theta."""
    slopes = [f"slope[{level}]" for level in spec.slope_levels[1:]]
    named = {"coef": spec.design.terms, "slope": slopes, "sigma": ["sigma"]}
    labels = []
    for name, block in spec.model.blocks.items():
        labels += named.get(name, [f"{name}[{k}]" for k in range(block.stop - block.start)])
    return labels


def about_data(spec: Specification, adjusted: bool) -> Iterator[str]:
    """Yield what the design and the data say about how far the result can be trusted."""
    yield from spec.about_design()
    yield from spec.about_subjects(adjusted)
    for name in (name for name in spec.unidentified if name in spec.between):
        yield Message(
            f"{name!r} differs only between subjects. The model can tell its effect from the "
            "subjects' own states only at the first steps, so its coefficient says little.",
            Remedy(f"Use mtssm.compare_profiles(fit, {name!r})", view="Groups of subjects"),
            "for this question, or the path model:",
            Remedy(f"mtssm.fit(data, {spec.as_path!r}).", formula=...),
        )
    if spec.slopes in spec.time_varying:
        yield NOTES["slopes_and_course"].format(spec.slopes)
    if adjusted:
        yield from spec.about_stimuli()


def about_chains(spec: Specification, diagnostics: xr.Dataset, coef: Floats) -> Iterator[str]:
    """Yield what the chains say: poor mixing, and terms that the data hardly inform."""
    r_hat, ess = diagnostics["r_hat"].to_series(), diagnostics["ess"].to_series()
    apart = f"R-hat reaches {r_hat.max():.3f} for {r_hat.idxmax()!r} (at most {HIGHEST_R_HAT}"
    few = f"the effective sample size (ESS) falls to {ess.min():.0f} for {ess.idxmin()!r}"
    faults = [f"{apart} is wanted)"] * bool(r_hat.max() > HIGHEST_R_HAT)
    faults += [f"{few} (at least {LOWEST_ESS} is wanted)"] * bool(ess.min() < LOWEST_ESS)
    if faults:
        draws = max(4 * coef.shape[1], 1000)
        yield Message(
            f"The chains are too short to trust: {', and '.join(faults)}.",
            Remedy(f"Fit again with draws={draws} or more.", draws=draws),
        )
    vague = (spec.coef_sd == DEFAULT_PRIOR_SD) & (coef.std((0, 1)) > 0.4 * DEFAULT_PRIOR_SD)
    if vague.any():
        yield NOTES["vague_terms"].format(listing(np.array(spec.design.terms)[vague], 5))
