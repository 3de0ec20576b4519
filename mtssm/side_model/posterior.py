"""A fit opened for computing: its draws as arrays, state paths, and logits by level."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import Floats
from mtssm.errors import MtssmError, check_count
from mtssm.fits.layout import check_fit, group
from mtssm.side_model import courses, labels
from mtssm.side_model.specification import Specification
from mtssm.study import trials
from mtssm.team import Team

Setting = Mapping[str, Any]


class Logit(NamedTuple):
    """logit pi = shift + course + slope * z, for each draw and each of some settings."""

    shift: Floats  # (draws, settings)
    course: Floats  # (draws, settings, steps or 1)
    slope: Floats  # (draws, settings)

    def at(self, setting: int, z: Floats) -> Floats:
        """Return one setting's logit for states z on (draws, subjects, steps)."""
        level = self.shift[:, setting, None] + self.course[:, setting]
        return level[:, None] + self.slope[:, setting, None, None] * z


class Posterior:
    """The specification of a fit with its draws, as (draws, parameters)."""

    def __init__(self, fit: xr.DataTree) -> None:
        self.spec = Specification.of(fit)
        self.theta = labels.to_theta(self.spec, group(fit, "posterior"))
        self.model_theta = labels.to_theta(self.spec, group(fit, "model_posterior"))
        self.steps = self.spec.data["step"].to_numpy()

    def paths(self, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return evenly spaced draws of theta, each with a path on (draws, subjects, steps)."""
        check_count("draws", draws, 2)
        spaced = np.linspace(0, len(self.theta) - 1, draws).astype(int)
        theta = self.spec.model.for_states(self.theta)[spaced]
        with Team() as team:
            return theta, self.spec.model.paths(theta, team, rng)

    def choose(self, factor: str | None) -> str | None:
        """Return the factor asked for, or else the formula's first, or None if it has none."""
        return next(iter(self.spec.design.factors), None) if factor is None else factor

    def settings(self, factor: str | None, at: Setting | None) -> tuple[list[str], list[Setting]]:
        """Return a factor's levels and the setting of each; without a factor, one called "all"."""
        if at is not None and not isinstance(at, Mapping):
            raise MtssmError(f'at must be a dict such as {{"frequency": 2.5}}; got {at!r}.')
        if factor is None:
            return ["all"], [dict(at or {})]
        levels = self.spec.design.levels(factor)
        return levels, [{**(at or {}), factor: level} for level in levels]

    def logit(self, theta: Floats, settings: list[Setting]) -> Logit:
        """Return the logit's parts at settings of some variables, averaged over the others."""
        spec, model = self.spec, self.spec.model
        shift = theta[:, model.blocks["coef"]] @ spec.design.marginals(settings).T
        given = pd.DataFrame(settings, index=range(len(settings)))
        for name in given.columns.intersection(list(spec.design.factors)):
            given[name] = given[name].map(trials.label)
        columns = courses.course_columns(spec.design.frame, spec.time_varying, given)
        slopes = model.slopes(theta)
        if spec.slopes in given:
            slopes = slopes[:, pd.Index(spec.slope_levels).get_indexer(given[spec.slopes])]
        else:
            slopes = slopes.mean(1, keepdims=True).repeat(len(settings), 1)
        return Logit(shift, model.courses(theta, columns), slopes)


def describe_intervals(fit: xr.DataTree) -> str:
    """Say in a phrase which intervals a fit reports.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.

    Returns
    -------
    str
        Such as "robust 95% intervals, clustered by subject and stimulus".
    """
    check_fit(fit)
    if clusters := list(fit.attrs["clusters"]):
        return f"robust 95% intervals, clustered by {' and '.join(clusters)}"
    return "the model's own 95% intervals, which are too narrow on real data"


def paths(fit: xr.DataTree, *, draws: int = 200, seed: int = 0) -> xr.DataArray:
    """Draw whole paths of the latent states, each under its own draw of the coefficients.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    draws : int
        The number of paths for each subject.
    seed : int
        Seeds the paths.

    Returns
    -------
    DataArray
        On (draw, subject, step).
    """
    posterior = Posterior(fit)
    z = posterior.paths(draws, np.random.default_rng(seed))[1]
    coords = {"subject": posterior.spec.subjects, "step": posterior.steps}
    return xr.DataArray(z, coords, ("draw", "subject", "step"), name="state")
