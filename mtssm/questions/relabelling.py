"""How often an interval finds an effect of labels that were given at random."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import Floats, Integers, constant_within
from mtssm.common.parallel import Progress, Team, repeat, share_with_interval
from mtssm.design.formula import split
from mtssm.errors import MtssmError, check_choice, check_count
from mtssm.fits.fitted import Fitted
from mtssm.fits.sample import Refit, Sample
from mtssm.models import specify
from mtssm.study import trials


def false_positives(
    data: xr.Dataset | pd.DataFrame | xr.DataTree,
    by: str = "stimulus",
    *,
    outcome: str | None = None,
    factor: str | None = None,
    levels: int = 2,
    covariate: bool = False,
    subjects: int | None = None,
    stimuli: str = "sample",
    time_varying: bool = False,
    runs: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> pd.DataFrame:
    """Label the data at random many times, and count the fits that find an effect.

    A 95% interval that holds should find one in about 5% of the runs or fewer. Each run fits the
    random labels alone.

    Parameters
    ----------
    data : Dataset, DataFrame or DataTree
        As for `mtssm.fit`; or a fit, which brings its data, its outcome and its first factor.
    by : {"stimulus", "trial", "subject", "exchange"}
        What gets the labels, in equal shares. "exchange" keeps the real labels of `factor`, but a
        coin decides for each subject whether two of them change places. Subjects then differ in
        their effects as real ones do, and the average effect is 0.
    outcome : str, optional
        Test the path model of this outcome, such as "deviation"; by default the side model.
    factor : str, optional
        For "exchange": a within-subject factor, whose first and last levels are used.
    levels : int
        The number of labels. With more than 2, the joint test of `mtssm.effects` is counted.
    covariate : bool
        Give each a standard normal value in place of a label.
    subjects : int, optional
        Use only this many subjects, picked anew in each run.
    stimuli : {"sample", "fixed"}
        As for `mtssm.fit`.
    time_varying : bool
        In the side model, fit a time-varying effect and count the bands that exclude 0 at any step.
    runs, seed : int
        The number of relabellings, and their seed.
    executor : concurrent.futures.Executor, optional
        Where to run the fits; by default on the local cores. The result does not depend on it.
    progress : bool or callable
        As for `mtssm.fit`.

    Returns
    -------
    DataFrame
        The `rate`, and its 95% interval `lower` to `upper`. The side model has rows for the
        "robust" and the "model" intervals, and the path model for the "overall" effect and, if
        the outcome has steps, for the band at "any step".
    """
    check_choice("by", by, ("stimulus", "trial", "subject", "exchange"))
    check_choice("stimuli", stimuli, ("sample", "fixed"))
    check_count("levels", levels, 2, 16)
    if isinstance(data, xr.DataTree):
        factor = Fitted.of(data).choose(factor)
        outcome = outcome or split(data.attrs["formula"])[0]
    spec = specify(data, f"{outcome} ~ 1" if outcome else "1", stimuli == "fixed")
    model, real = spec.refit, None
    if by == "stimulus" and model.stimulus is None:
        raise MtssmError(
            "The data name no stimuli, or they are fixed. Use mtssm.read(..., stimulus=...) or "
            'by="trial".'
        )
    if by == "exchange":
        if covariate or levels > 2:
            raise MtssmError('by="exchange" uses two real labels. Leave out covariate and levels.')
        model, real = _two_levels(spec, factor)
    if subjects is not None:
        check_count("subjects", subjects, 2)
        if subjects > (most := model.subject[-1] + 1):
            raise MtssmError(f"subjects must be at most the study's {most}; got {subjects}.")
    units = len(model.subject) if by == "trial" else subjects or model.subject[-1] + 1
    if by == "stimulus":
        units = model.stimulus.max() + 1  # type: ignore[union-attr]
    if units < levels and by != "exchange":
        raise MtssmError(f"{levels} labels need as many of each {by}, and there are {units}.")
    job = _Relabelling(model, by, 0 if covariate else levels, subjects, time_varying, real)
    found = np.array(repeat([job], runs, seed, executor, progress)[0])
    return pd.DataFrame(share_with_interval(found).T, model.tests, ["rate", "lower", "upper"])


def _two_levels(spec: Sample, factor: str | None) -> tuple[Refit, Floats]:
    """Keep the trials of a factor's first and last levels, and label them 0 and 1."""
    if factor is None:
        raise MtssmError('by="exchange" needs the factor whose labels to exchange: factor="...".')
    codes = trials.factor(spec.data, factor, spec.cells).cat.codes.to_numpy()
    if constant_within(codes, spec.subject):
        raise MtssmError(f'No subject has two levels of {factor!r} to exchange. Use by="subject".')
    kept = np.flatnonzero((codes == 0) | (codes == codes.max()))
    return _some(spec.refit, kept), (codes[kept] > 0).astype(float)


def _some(model: Refit, kept: Integers) -> Refit:
    stimulus = None if model.stimulus is None else model.stimulus[kept]
    return model.select(kept, model.subject[kept], stimulus)


@dataclass(frozen=True)
class _Relabelling:
    model: Refit
    by: str
    levels: int  # 0 for a covariate
    subjects: int | None
    time_varying: bool
    real: Floats | None

    def __call__(self, team: Team, rng: np.random.Generator) -> list[bool]:
        """Tell which of the model's tests find an effect of one labelling."""
        model, real = self.model, self.real
        if self.subjects is not None:
            picked = rng.permutation(model.subject[-1] + 1)[: self.subjects]
            kept = np.flatnonzero(np.isin(model.subject, picked))
            model, real = _some(model, kept), None if real is None else real[kept]
        if real is not None:
            exchanged = rng.integers(2, size=model.subject[-1] + 1)[model.subject]
            labels = np.abs(real - exchanged)[:, None]
        else:
            unit = np.arange(len(model.subject)) if self.by == "trial" else getattr(model, self.by)
            size = unit.max() + 1
            if self.levels:
                labels = np.eye(self.levels)[rng.permutation(size) % self.levels, 1:][unit]
            else:
                labels = rng.standard_normal((size, 1))[unit]
        return model.finds_labels(labels, self.time_varying, team, rng)
