"""Fit the path model, and label the result in ArviZ's layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mtssm.common import memory
from mtssm.fits.fitted import group
from mtssm.path_model.inference import Curves, FixedEffects, Sandwich
from mtssm.path_model.model import KINDS
from mtssm.path_model.specification import Specification

_FIXED_EFFECTS = {
    "coef": ("term",),
    "parts": ("variance", "term", "other_term"),
    "variances": ("variance",),
    "uncertainty": ("variance", "other_variance"),
}
_CURVES = {
    "coef": ("term", "step"),
    "variances": ("variance", "step", "other_step"),
    "source": ("variance",),
}
_SANDWICH = {
    "shifts": ("unit", "term"),
    "expected": ("unit", "term", "other_term"),
    "left_out": ("unit", "term", "other_term"),
    "grouping": ("unit",),
    "stratum": ("unit",),
    "trials": ("term", "other_term"),
    "known": ("term", "other_term"),
}
_ROBUST_CURVES = {"shifts": ("unit", "term", "step")}


def groups(
    spec: Specification, chains: int, draws: int, rng: np.random.Generator
) -> tuple[dict[str, xr.Dataset], dict]:
    """Return the groups of a fit, and its attributes."""
    model, fixed, terms = spec.model, spec.fixed_effects, {"term": spec.design.terms}
    coef = fixed.with_priors(spec.coef_mean, spec.coef_sd).draw(chains * draws, rng)
    sds = {
        source.kind: np.sqrt(np.trace(sigma) * source.grouping.shape[0] / len(model.subject))
        for source, sigma in zip(model.sources, model.overall.point.system.sigmas, strict=True)
    }
    kinds = [kind for kind in KINDS if kind in sds]
    posterior = {"coef": (("chain", "draw", "term"), coef.reshape(chains, draws, -1))}
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws), **terms}
    sd = np.sqrt(fixed.variances[-1]) * np.array([*map(sds.get, kinds), 1])
    datasets = {
        "posterior": xr.Dataset(posterior, coords),
        "variation": xr.Dataset({"sd": ("source", sd)}, {"source": [*kinds, "trial"]}),
        "overall": _labelled(fixed, _FIXED_EFFECTS, terms),
        "constant_data": spec.priors,
    }
    if spec.family != "gaussian":  # A trial's variance follows from its mean.
        datasets["variation"] = datasets["variation"].drop_sel(source="trial")
    if model.robust:
        datasets["robust"] = _labelled(fixed.sandwich, _SANDWICH, terms)
    if spec.outcome.over_steps:
        steps = model.values.shape[1]
        size = 24 * steps * (steps * len(fixed.variances) + len(model.values))
        advice = "Prepare the data with fewer steps."
        memory.require(size, f"The time courses at {steps:,} steps", advice)
        layout = _CURVES | (_ROBUST_CURVES if model.robust else {})
        coords = {"step": spec.data["step"].values, **terms}
        datasets["courses"] = _labelled(model.curves, layout, coords)
    attrs = {
        "model": spec.kind,
        "family": spec.family,
        "formula": spec.formula,
        "outcome": spec.outcome.name,
        "lme4": spec.lme4,
        "clusters": kinds,
        "intervals": spec.intervals,
        "weak_priors": int(bool(spec.rare)),
        "warnings": list(spec.cautions()),
    }
    return datasets, attrs


def _labelled(arrays: Any, layout: Mapping[str, tuple], coords: Mapping[str, Any]) -> xr.Dataset:
    variables = {name: (dims, getattr(arrays, name)) for name, dims in layout.items()}
    return xr.Dataset(variables, coords)


def _arrays(fit: xr.DataTree, name: str) -> dict[str, Any]:
    return {str(key): variable.values for key, variable in group(fit, name).data_vars.items()}


def fixed_effects_of(fit: xr.DataTree) -> FixedEffects:
    """Return the posterior of the fixed effects, before any priors of the user's."""
    sandwich = Sandwich(**_arrays(fit, "robust")) if "robust" in fit.children else None
    return FixedEffects(**_arrays(fit, "overall"), sandwich=sandwich)


def curves_of(fit: xr.DataTree) -> Curves:
    """Return the fixed effects and the variance components by step."""
    return Curves(**_arrays(fit, "courses"))
