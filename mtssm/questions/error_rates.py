"""The two error rates of a test: the power of a planned study, and the rate of false positives.

Power comes from the variance components of a pilot.

An estimate varies because the subjects are a sample, because the stimuli are, and because trials
are noisy. One fit of the pilot splits its variance into those three parts. With s times the
subjects and m times the stimuli, in the same design, the variance is

    subjects / s + stimuli / m + trials / (s m).

So more subjects cannot make up for too few stimuli. Resampling the pilot would not give this: a
subject or a stimulus that is drawn twice brings the same noise twice, which then passes for a real
difference between subjects or stimuli and never averages out.

Each run simulates what a study's interval depends on, and no trials: a normal estimate about the
true effect, and chi-square spreads between subjects and between stimuli. From these it forms the
interval by the rule of the model's robust intervals, and sees whether that excludes 0.

The rate of false positives comes from real trials. They are labelled at random and fitted, many
times over, and the intervals that exclude 0 are counted.
"""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import FitAttrs, Floats, Integers, arrays
from mtssm.common.parallel import Progress, Team, repeat, share_with_interval
from mtssm.design import contrasts
from mtssm.design.formula import split
from mtssm.errors import MtssmError, Remedy, check_choice, check_count, warn
from mtssm.fits import Fitted
from mtssm.fits.model_frame import FEW_CLUSTERS, KNOWN_DF, ModelFrame, Refit, VarianceParts
from mtssm.models import specify
from mtssm.study import trials

_MOSTLY = 0.8


def power(
    data: xr.Dataset | pd.DataFrame | xr.DataTree,
    formula: str | None = None,
    factor: contrasts.Names = None,
    *,
    subjects: int | Sequence[int] | None = None,
    stimuli: int | Sequence[int] | str | None = None,
    effect: float | None = None,
    shuffle: bool = False,
    runs: int = 2000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> pd.DataFrame:
    """Estimate how often a study of a given size would find a contrast, interaction or slope.

    The planned study has the pilot's design, with its conditions in the same proportions, and its
    subjects, stimuli and trials vary as much as the pilot's. An effect is found if the 95%
    interval of `mtssm.fit`, with the default priors and no extensions, would exclude 0.

    Parameters
    ----------
    data : Dataset, DataFrame or DataTree
        The pilot, as for `mtssm.fit`; or a fit of it.
    formula : str, optional
        As for `mtssm.fit`, of either model; by default the fit's.
    factor : str or list of str, optional
        A factor for its contrasts, a covariate for its slope, or several (also as "a:b") for their
        interaction. By default the formula's first factor, or else its first covariate.
    subjects, stimuli : int or list of int, optional
        The sizes to try, in all combinations; by default the pilot's. Stimuli are counted over
        all conditions, and a subject's trials grow in proportion. If no two subjects share a
        stimulus, they are counted for one subject. ``stimuli="fixed"`` keeps the pilot's own, for
        stimuli that are no sample.
    effect : float, optional
        The true size of each contrast, in the unit of `mtssm.contrasts` or `mtssm.trends`: the
        smallest that is of interest. 0 gives the rate of false positives. By default it is the
        pilot's estimate, so that a lucky pilot gives too hopeful an answer.
    shuffle : bool
        The same as ``effect=0``. To relabel and refit real trials, see `mtssm.false_positives`.
    runs, seed, executor, progress
        As for `mtssm.false_positives`. Runs are quick, so by default they stay in this process.

    Returns
    -------
    DataFrame
        One row for each `subjects`, `stimuli` and `contrast`: the `power`, and its Monte Carlo 95%
        interval `lower` to `upper`, which leaves out the pilot's own uncertainty. If the stimuli
        are fixed or unknown, `stimuli` is 0. ``attrs["effect"]`` is `effect`.

    See Also
    --------
    false_positives : How often an effect is found where there is none.
    mtssm.plot.power : Power against the size of the study.

    References
    ----------
    Westfall, J., Kenny, D. A., & Judd, C. M. (2014). Statistical power and optimal design in
    experiments in which samples of participants respond to samples of stimuli. Journal of
    Experimental Psychology: General, 143, 2020-2045.

    Examples
    --------
    >>> pilot = mtssm.measures(mtssm.datasets.demo())
    >>> plan = mtssm.power(pilot, "MAD ~ bigram", subjects=[20, 40], runs=200, progress=False)
    >>> plan["subjects"].tolist()
    [20, 40]
    """
    if effect is not None and not (isinstance(effect, Real) and math.isfinite(effect)):
        raise MtssmError(f"effect must be one number, in the contrasts' unit; got {effect!r}.")
    if shuffle and effect:
        raise MtssmError("shuffle=True stands for effect=0. Give only one of them.")
    effect = 0 if shuffle else effect
    fixed = isinstance(stimuli, str) and stimuli == "fixed"
    spec, stimuli = specify(data, formula, fixed), None if fixed else stimuli
    question = _planned_contrast(spec, factor)
    checked = partial(_sizes, spec, question.compared)
    sizes = list(itertools.product(checked("subjects", subjects), checked("stimuli", stimuli)))
    with Team(cores=1) as team:
        pilot = spec.refit.variance_parts(question.rows(spec.design), team)
    _warn_of_limits(spec)
    if not pilot.two_way and set(question.compared) <= set(spec.between):
        remedy = Remedy(f"Plan for {spec.as_path!r}.", formula=...)
        warn("The side model cannot size an effect between subjects.", remedy)
        pilot = pilot._replace(assumed=pilot.assumed[::-1])  # Only more subjects narrow it.
    if effect is not None:
        pilot = pilot._replace(estimate=np.full(len(pilot.estimate), float(effect)))
    jobs = [partial(_rejects, _resized(pilot, spec, *size)) for size in sizes]
    with ThreadPoolExecutor(1) as here:
        results = repeat(jobs, runs, seed, here if executor is None else executor, progress)
    rows = []
    for size, hits in zip(sizes, results, strict=True):
        shares = share_with_interval(np.array(hits)).T
        rows += [(*size, name, *share) for name, share in zip(question.labels, shares, strict=True)]
    table = pd.DataFrame(rows, None, ["subjects", "stimuli", "contrast", "power", "lower", "upper"])
    table.attrs["effect"] = effect
    return table


def _planned_contrast(spec: ModelFrame, factor: contrasts.Names) -> contrasts.ContrastMatrix:
    design = spec.design
    usual = [*design.factors, *design.covariates][:1]
    names = contrasts.variables(design, "factor", factor) or usual
    if not names:
        raise MtssmError(f"The formula {design.formula!r} has no factor or covariate to test.")
    spec.check_testable(names)
    question = contrasts.differences(design, names, covariates="slope")
    if not question.rows(design).any(1).all():
        raise MtssmError(f"The formula forces that effect to be 0. Add {' * '.join(names)} to it.")
    return question


def _warn_of_limits(spec: ModelFrame) -> None:
    for fact, _ in spec.caveats():
        warn(fact)
    if spec.stimulus is None and not spec.fixed_stimuli:
        warn("There is no stimulus column, so this power holds only for the pilot's own stimuli.")
    for name, unit in (("subject(s)", spec.subject), ("stimuli", spec.stimulus)):
        if unit is not None and (count := unit.max() + 1) < FEW_CLUSTERS:
            warn(f"The pilot has only {count} {name}, so this power is a rough guide.")


def _nested(spec: ModelFrame) -> bool:
    """Tell whether subjects mostly have stimuli of their own, and new subjects bring new ones."""
    if spec.stimulus is None or len(spec.subjects) < 2:
        return False
    viewers = pd.Series(spec.subject).groupby(spec.stimulus).transform("nunique")
    return bool((viewers == 1).mean() > _MOSTLY)


def _sizes(
    spec: ModelFrame, compared: list[str], name: str, given: int | Sequence[int] | str | None
) -> list[int]:
    """List the numbers of "subjects", or of "stimuli", to try."""
    unit = spec.subject if name == "subjects" else spec.stimulus
    if unit is None:
        if given is not None:
            remedy = Remedy("Use mtssm.read(..., stimulus=...).", stimulus=...)
            raise MtssmError("The pilot names no stimuli.", remedy)
        return [0]
    by_subject = name == "stimuli" and _nested(spec)
    if given is None:
        return [round((unit.max() + 1) / (len(spec.subjects) if by_subject else 1))]
    if by_subject:
        warn("Subjects have stimuli of their own, so a number of stimuli is that of one subject.")
    factors = set(compared) & set(spec.design.factors) & set(spec.constant(unit))
    cells = math.prod(len(spec.design.levels(factor)) for factor in factors)
    sizes = np.ravel(given).tolist() or [given]
    for size in sizes:
        check_count(name, size, 1 if by_subject else cells + _df_spent(spec, unit))
    return sizes


def _df_spent(spec: ModelFrame, unit: Integers) -> int:
    """Count the degrees of freedom that the terms take from the subjects, or from the stimuli."""
    return int(unit.max()) + 1 - arrays.cluster_degrees_of_freedom(spec.design.matrix, unit)


def _resized(pilot: VarianceParts, spec: ModelFrame, subjects: int, stimuli: int) -> VarianceParts:
    """Carry the pilot's variances and degrees of freedom over to a study of another size."""
    nested, growth, df = _nested(spec), np.ones(3), pilot.df.copy()
    sizes = subjects, stimuli * subjects if nested else stimuli
    for k, unit in enumerate((spec.subject, spec.stimulus)):
        if unit is not None:
            count, spent = unit.max() + 1, _df_spent(spec, unit)
            growth[k] = sizes[k] / count
            df[k, df[k] < KNOWN_DF] *= max(sizes[k] - spent, 1) / max(count - spent, 1)
    growth[2] = growth[1] if nested else growth[0] * growth[1]
    measured, assumed = (parts / growth[:, None] for parts in (pilot.measured, pilot.assumed))
    return pilot._replace(measured=measured, assumed=assumed, df=df.clip(1))


def _rejects(study: VarianceParts, team: Team, rng: np.random.Generator) -> np.ndarray:
    """Tell which effects one simulated study finds."""
    estimate = rng.normal(study.estimate, np.sqrt(study.measured.sum(0)))
    chance = rng.chisquare(study.df) / study.df
    if study.two_way:
        variances = study.measured, study.assumed
        reaches = [_two_way_margin(parts, chance, study.df) for parts in variances]
    else:
        spreads = (study.measured[:2] + study.measured[2]) * chance * (study.df < KNOWN_DF)
        model_based = arrays.t_reach(np.sqrt(study.assumed.sum(0)), study.df.min(0).clip(5))
        reaches = [model_based, *arrays.t_reach(np.sqrt(spreads), study.df)]
    return np.abs(estimate) > np.max(reaches, 0)


def _two_way_margin(parts: Floats, chance: Floats, df: Floats) -> Floats:
    """Return half the interval from subjects + stimuli - trials, on Satterthwaite's df."""
    spreads = (parts[:2] + parts[2]) * chance
    variance = np.maximum(spreads.sum(0) - parts[2], spreads.max(0))
    df = np.square(variance) / (np.square(spreads) / df).sum(0)
    return arrays.t_reach(np.sqrt(variance), df.clip(1))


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
        outcome = outcome or split(FitAttrs(data).formula)[0]
    spec = specify(data, f"{outcome} ~ 1" if outcome else "1", stimuli == "fixed")
    model, real = spec.refit, None
    if by == "stimulus" and model.stimulus is None:
        cause = "The data name no stimuli, or they are fixed."
        remedy = Remedy("Use mtssm.read(..., stimulus=...)", stimulus=...)
        raise MtssmError(cause, remedy, "or", Remedy('by="trial".'))
    if by == "exchange":
        if covariate or levels > 2:
            remedy = Remedy("Leave out covariate and levels.")
            raise MtssmError('by="exchange" uses two real labels.', remedy)
        model, real = _two_levels(spec, factor)
    _check_units(model, by, levels, subjects)
    job = _Relabelling(model, by, 0 if covariate else levels, subjects, time_varying, real)
    hits = np.array(repeat([job], runs, seed, executor, progress)[0])
    return pd.DataFrame(share_with_interval(hits).T, model.tests, ["rate", "lower", "upper"])


def _check_units(model: Refit, by: str, levels: int, subjects: int | None) -> None:
    """Refuse more subjects than the study has, and more labels than things to label."""
    if subjects is not None:
        check_count("subjects", subjects, 2)
        if subjects > (most := model.subject[-1] + 1):
            raise MtssmError(f"subjects must be at most the study's {most}; got {subjects}.")
    units = len(model.subject) if by == "trial" else subjects or model.subject[-1] + 1
    if by == "stimulus":
        units = model.stimulus.max() + 1  # type: ignore[union-attr]
    if units < levels and by != "exchange":
        raise MtssmError(f"{levels} labels need as many of each {by}, and there are {units}.")


def _two_levels(spec: ModelFrame, factor: str | None) -> tuple[Refit, Floats]:
    """Keep the trials of a factor's first and last levels, and label them 0 and 1."""
    if factor is None:
        cause = 'by="exchange" needs the factor whose labels to exchange:'
        raise MtssmError(cause, Remedy('factor="...".'))
    codes = trials.factor(spec.data, factor, spec.cells).cat.codes.to_numpy()
    if arrays.constant_within(codes, spec.subject):
        cause = f"No subject has two levels of {factor!r} to exchange."
        raise MtssmError(cause, Remedy('Use by="subject".'))
    kept = np.flatnonzero((codes == 0) | (codes == codes.max()))
    return _subset(spec.refit, kept), (codes[kept] > 0).astype(float)


def _subset(model: Refit, kept: Integers) -> Refit:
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
            model, real = _subset(model, kept), None if real is None else real[kept]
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
