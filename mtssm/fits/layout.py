"""What every fit holds: a DataTree in ArviZ's layout, with its formula and its data."""

import numpy as np
import xarray as xr

from mtssm.errors import MtssmError
from mtssm.reading.kinds import declare_factors

_SLASH = "\N{DIVISION SLASH}"  # stands in for "/", which a DataTree forbids in names


def check_fit(fit: object) -> None:
    """Refuse anything but a result of `mtssm.fit`."""
    if not isinstance(fit, xr.DataTree) or "posterior" not in fit or "formula" not in fit.attrs:
        raise MtssmError(f"Expected a result of mtssm.fit; got a {type(fit).__name__}.")


def group(fit: xr.DataTree, name: str) -> xr.Dataset:
    """Return one group of a fit as a Dataset."""
    return fit.children[name].to_dataset()


def snapshot(data: xr.Dataset) -> xr.Dataset:
    """Copy data for a fit to keep. Only the large arrays, which users do not edit, are shared."""
    copy = _respell(data, "/", _SLASH).copy()
    for variable in copy.variables.values():
        if "step" not in variable.dims and not isinstance(variable, xr.IndexVariable):
            variable.values = variable.values.copy()
    return copy


def observed(fit: xr.DataTree) -> xr.Dataset:
    """Return the prepared data that a fit was made from, with the kinds that it gave variables."""
    data = _respell(group(fit, "observed_data"), _SLASH, "/")
    # Releases that stored no decision took any variable with levels for a factor.
    with_levels = [name for name, values in data.data_vars.items() if "levels" in values.attrs]
    return declare_factors(data, fit.attrs.get("factors", with_levels))


def _respell(data: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {name: str(name).replace(old, new) for name in data.variables if old in str(name)}
    return data.rename(names) if names else data


def term_draws(fit: xr.DataTree, group: str = "posterior") -> xr.DataArray:
    """Return the draws behind `summary` on (chain, draw, term), from one posterior group."""
    check_fit(fit)
    if group not in fit.children:
        raise MtssmError(
            "The path model's draws are independent, so it has no chains to inspect. "
            "mtssm.check(fit) tests the fit, and mtssm.plot.posterior(fit) shows the draws."
        )
    posterior = fit.children[group].to_dataset()
    parts, names = [posterior["coef"].values], posterior["term"].values.tolist()
    if "slope" in posterior:
        parts.append(posterior["slope"].values)
        names += [f"slope[{level}]" for level in posterior["level"].values]
    if "sigma" in posterior:
        parts.append(posterior["sigma"].values[..., None])
        names.append("sigma")
    return xr.DataArray(np.concatenate(parts, -1), {"term": names}, ("chain", "draw", "term"))
