"""How often an interval finds an effect of labels that were given at random."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, check_choice, check_count
from mtssm.fits.draws import interval, simultaneous_band
from mtssm.runs import repeat, share_with_interval
from mtssm.side_model.courses import effect_basis
from mtssm.side_model.estimate import estimate
from mtssm.side_model.model import DEFAULT_PRIOR_SD, Model, step_information
from mtssm.side_model.specification import Specification
from mtssm.team import Progress, Team

_DRAWS = 1000


def false_positives(
    data: xr.Dataset,
    by: str = "stimulus",
    *,
    covariate: bool = False,
    subjects: int | None = None,
    time_varying: bool = False,
    runs: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> pd.DataFrame:
    """Label the data at random many times, and count the fits that find an effect.

    A 95% interval that holds should find one in about 5% of the runs or fewer.

    Parameters
    ----------
    data : Dataset
        From `mtssm.prepare`.
    by : {"stimulus", "trial", "subject"}
        What gets the labels; half get each.
    covariate : bool
        Give each a standard normal value in place of a label.
    subjects : int, optional
        Use only this many subjects, picked anew in each run.
    time_varying : bool
        Fit a time-varying effect, and count the bands that exclude 0 at any step.
    runs, seed : int
        The number of relabellings, and their seed.
    executor : concurrent.futures.Executor, optional
        Where to run the fits; by default on the local cores. The result does not depend on it.
    progress : bool or callable
        As for `mtssm.fit`.

    Returns
    -------
    DataFrame
        For the "robust" and the "model" intervals: the `rate`, and its 95% interval `lower` to
        `upper`.
    """
    check_choice("by", by, ("stimulus", "trial", "subject"))
    model = Specification(data, "1").model
    if by == "stimulus" and model.stimulus is None:
        raise MtssmError(
            'The data name no stimuli. Use mtssm.read(..., stimulus=...) or by="trial".'
        )
    if subjects is not None:
        check_count("subjects", subjects, 2)
        if subjects > (most := model.subject[-1] + 1):
            raise MtssmError(f"subjects must be at most the study's {most}; got {subjects}.")
    job = _Relabelling(model, by, covariate, subjects, time_varying)
    found = np.array(repeat([job], runs, seed, executor, progress)[0])
    index = pd.Index(["robust", "model"], name="intervals")
    return pd.DataFrame(share_with_interval(found).T, index, ["rate", "lower", "upper"])


@dataclass(frozen=True)
class _Relabelling:
    model: Model
    by: str
    covariate: bool
    subjects: int | None
    time_varying: bool

    def __call__(self, team: Team, rng: np.random.Generator) -> list[bool]:
        """Tell whether the robust interval, and the model's, find an effect of one labelling."""
        model = self._labelled(rng)
        found = estimate(model, team, rng, draws=_DRAWS)
        both = (found.draws[0], found.chains.theta[0])
        if self.time_varying:
            curves = (theta[:, 1:2] + model.courses(theta, np.ones((1, 1)))[:, 0] for theta in both)
            limits = [simultaneous_band(curve)[1:] for curve in curves]
        else:
            limits = [interval(theta[:, 1], both[1][:, 1]) for theta in both]
        return [bool(np.any((lower > 0) | (upper < 0))) for lower, upper in limits]

    def _labelled(self, rng: np.random.Generator) -> Model:
        model = self.model
        if self.subjects is not None:
            picked = rng.permutation(model.subject[-1] + 1)[: self.subjects]
            kept = np.flatnonzero(np.isin(model.subject, picked))
            stimulus = None if model.stimulus is None else model.stimulus[kept]
            model = model.select(kept, model.subject[kept], stimulus)
        unit = np.arange(len(model.side)) if self.by == "trial" else getattr(model, self.by)
        size = unit.max() + 1
        value = (rng.standard_normal(size) if self.covariate else rng.permutation(size) % 2.0)[unit]
        model = replace(
            model,
            matrix=np.column_stack([np.ones(len(value)), value]),
            coef_mean=np.zeros(2),
            coef_sd=np.full(2, DEFAULT_PRIOR_SD),
        )
        if self.time_varying:
            basis = effect_basis(step_information(model.side))
            model = replace(
                model, course_columns=(value - value.mean())[:, None], course_basis=basis
            )
        return model
