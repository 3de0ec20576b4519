"""The slow part of attraction and profiles, computed once: posterior paths of the states."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import Floats, logistic
from mtssm.errors import check_count
from mtssm.side_model import courses
from mtssm.side_model.model import Model
from mtssm.side_model.posterior import Posterior


class StateDraws:
    """A fit with posterior paths of its states, which are drawn on first use and then kept.

    Pass it in place of the fit to `attraction`, `window_attraction`, `profiles`,
    `cluster_profiles`, `compare_profiles` or any plot, so that they share the paths.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    draws, seed : int
        The number of paths for each subject, and their seed.
    """

    def __init__(self, fit: xr.DataTree, *, draws: int = 400, seed: int = 0) -> None:
        check_count("draws", draws, 2)
        check_count("seed", seed, 0)
        self.fit, self.draws, self.seed, self.posterior = fit, draws, seed, Posterior(fit)

    @classmethod
    def of(cls, source: "xr.DataTree | Self", draws: int = 400, seed: int = 0) -> Self:
        """Wrap a fit, unless it is wrapped already."""
        return source if isinstance(source, cls) else cls(source, draws=draws, seed=seed)  # type: ignore[arg-type]

    @cached_property
    def paths(self) -> tuple[Floats, Floats]:
        """Draws of theta, and their states on (draws, subjects, steps)."""
        return self.posterior.paths(self.draws, np.random.default_rng(self.seed))

    @cached_property
    def between(self) -> pd.DataFrame:
        """The formula's variables that are constant within subjects, one row a subject."""
        spec = self.posterior.spec
        return spec.design.frame[spec.between].iloc[spec.model.first_trial[:-1]]

    @cached_property
    def profiles(self) -> tuple[Floats, Floats]:
        """The states, and the probabilities in the average condition, on (draws, subjects, steps).

        A between-subject term takes part of the level from the states and pulls each subject
        towards its own group. So the states are drawn as if all subjects had the average value
        of such variables, which leaves every difference between subjects in the states.
        """
        posterior = self.posterior
        if self.between.empty:
            theta, z = self.paths
        else:
            posterior = Posterior(self.fit)
            posterior.spec.model = self._blind_model()
            theta, z = posterior.paths(self.draws, np.random.default_rng(self.seed))
        logit = posterior.logit(theta, [{}])
        if posterior.spec.slopes in self.between:
            logit = logit._replace(slope=np.ones_like(logit.slope))
        return z, logistic(logit.at(0, z))

    def _blind_model(self) -> Model:
        spec = self.posterior.spec
        within = spec.design.frame.drop(columns=self.between.columns)
        rows = spec.design.marginals(within.to_dict("records") or [{}])
        model = replace(spec.model, matrix=np.broadcast_to(rows, spec.model.matrix.shape).copy())
        if spec.time_varying:
            columns = courses.course_columns(spec.design.frame, spec.time_varying, within)
            model = replace(model, course_columns=columns)
        if spec.slopes in self.between:
            model = replace(model, slope_level=np.zeros(len(within), np.int64))
        return model
