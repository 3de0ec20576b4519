"""The slow part of attraction and profiles, computed once: posterior curves of the subjects."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import Floats, by_cluster
from mtssm.errors import check_count
from mtssm.fits.fitted import Fitted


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

    def __init__(self, fit: "Fit", *, draws: int = 400, seed: int = 0) -> None:
        check_count("draws", draws, 2)
        check_count("seed", seed, 0)
        self.posterior: Any = Fitted.of(fit)
        self.fit, self.draws, self.seed = self.posterior.fit, draws, seed
        self.tests: dict[tuple[str, ...], Any] = {}  # Slow answers that were given already.

    @classmethod
    def of(cls, source: "Fit", draws: int = 400, seed: int = 0) -> Self:
        """Wrap a fit, unless it is wrapped already."""
        return source if isinstance(source, cls) else cls(source, draws=draws, seed=seed)

    @cached_property
    def paths(self) -> tuple[Floats, Floats]:
        """For a side fit, draws of theta and their states on (draws, subjects, steps)."""
        return self.posterior.paths(self.draws, np.random.default_rng(self.seed))

    @cached_property
    def between(self) -> pd.DataFrame:
        """The formula's variables that are constant within subjects, one row a subject."""
        spec = self.posterior.spec
        return spec.design.frame[spec.between].iloc[
            by_cluster(np.arange(len(spec.subject)), spec.subject)
        ]

    @cached_property
    def curves(self) -> dict[str, Floats]:
        """The profiles under "", and any latent states under "state_": (draws, subjects, steps)."""
        return self.posterior.profiles(self)

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        """The latent states, or the profiles if the model has none, and the profiles."""
        return self.curves.get("state_", self.curves[""]), self.curves[""]


Fit = xr.DataTree | Fitted | StateDraws
"""A fit, as it was made or opened already."""
