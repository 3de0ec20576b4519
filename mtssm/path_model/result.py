"""Fit the path model, and label the result in ArviZ's layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mtssm.common import memory
from mtssm.errors import MtssmError
from mtssm.fits.layout import group
from mtssm.path_model.curves import Curves
from mtssm.path_model.inference import Law
from mtssm.path_model.model import KINDS
from mtssm.path_model.sandwich import Sandwich
from mtssm.path_model.specification import Specification
from mtssm.path_model.variances import NoResidualError

_LAW = {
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
    model, terms = spec.model, {"term": spec.design.terms}
    try:
        law = model.law
    except NoResidualError:
        raise MtssmError(
            f"The terms, the subjects and the stimuli explain all of {spec.outcome.name!r}, so "
            "nothing is left to judge an effect by. If it has one value a subject, pass a table "
            'with one row a subject: table.groupby("subject", as_index=False).first(). If it is '
            "computed from the terms, or there are as many terms as trials, simplify the formula."
        ) from None
    coef = law.with_priors(spec.coef_mean, spec.coef_sd).draw(chains * draws, rng)
    sds = {
        source.kind: np.sqrt(np.trace(sigma) * source.grouping.shape[0] / len(model.subject))
        for source, sigma in zip(model.sources, model.overall.point.system.sigmas, strict=True)
    }
    kinds = [kind for kind in KINDS if kind in sds]
    found = {
        "posterior": xr.Dataset(
            {"coef": (("chain", "draw", "term"), coef.reshape(chains, draws, -1))},
            {"chain": np.arange(chains), "draw": np.arange(draws), **terms},
        ),
        "variation": xr.Dataset(
            {"sd": ("source", np.sqrt(law.variances[-1]) * np.array([*map(sds.get, kinds), 1]))},
            {"source": [*kinds, "trial"]},
        ),
        "overall": _labelled(law, _LAW, terms),
        "constant_data": xr.Dataset(
            {"prior_mean": ("term", spec.coef_mean), "prior_sd": ("term", spec.coef_sd)}, terms
        ),
    }
    if model.robust:
        found["robust"] = _labelled(law.sandwich, _SANDWICH, terms)
    if spec.outcome.over_steps:
        steps = model.values.shape[1]
        memory.require(
            24 * steps * (steps * len(law.variances) + len(model.values)),
            f"The time courses at {steps:,} steps",
            "Prepare the data with fewer steps.",
        )
        layout = _CURVES | (_ROBUST_CURVES if model.robust else {})
        found["courses"] = _labelled(
            model.curves, layout, {"step": spec.data["step"].values, **terms}
        )
    attrs = {
        "model": "path",
        "formula": spec.formula,
        "outcome": spec.outcome.name,
        "lme4": spec.lme4,
        "clusters": kinds,
        "intervals": spec.intervals,
        "warnings": list(spec.cautions()),
    }
    return found, attrs


def _labelled(arrays: Any, layout: Mapping[str, tuple], coords: Mapping[str, Any]) -> xr.Dataset:
    return xr.Dataset(
        {name: (dims, getattr(arrays, name)) for name, dims in layout.items()}, coords
    )


def _arrays(fit: xr.DataTree, name: str) -> dict[str, Any]:
    return {str(key): variable.values for key, variable in group(fit, name).data_vars.items()}


def law_of(fit: xr.DataTree) -> Law:
    """Return the law of the overall effects, before any priors of the user's."""
    sandwich = Sandwich(**_arrays(fit, "robust")) if "robust" in fit.children else None
    return Law(**_arrays(fit, "overall"), sandwich=sandwich)


def curves_of(fit: xr.DataTree) -> Curves:
    """Return the coefficients and the variances by step."""
    return Curves(**_arrays(fit, "courses"))
