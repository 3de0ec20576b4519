"""Label the vector theta for a fit's posterior groups, and turn those groups back into it."""

import numpy as np
import xarray as xr

from mtssm.common.arrays import Floats
from mtssm.side_model.model import RANGES, positive
from mtssm.side_model.specification import Specification

_DIMS = {"coef": "term", "course": "course_weight", "population": "increment", "slope": "level"}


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
    named = {
        "coef": spec.design.terms,
        "slope": [f"slope[{level}]" for level in spec.slope_levels[1:]],
        "sigma": ["sigma"],
    }
    return [
        label
        for name, block in spec.model.blocks.items()
        for label in named.get(name, [f"{name}[{k}]" for k in range(block.stop - block.start)])
    ]
