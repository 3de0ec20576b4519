"""The ways in to the models: `fit`, whose formula says which is meant, and `switching`."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import FitAttrs, Progress, Team, memory, reporter
from mtssm.design.formula import Priors, split
from mtssm.errors import MtssmError, Remedy, check_choice, check_count, listing, warn
from mtssm.fits import ModelFrame
from mtssm.fits.fitted import as_fit, check_fit, kind_of, observed
from mtssm.path_model import generalised
from mtssm.path_model import result as path_result
from mtssm.path_model.families import FAMILIES
from mtssm.path_model.specification import Specification as PathSpecification
from mtssm.side_model import posterior as _side_posterior  # noqa: F401  (It registers itself.)
from mtssm.side_model import result as side_result
from mtssm.side_model import specification
from mtssm.side_model.specification import Specification as SideSpecification
from mtssm.study.trials import from_table
from mtssm.switching_model import parts
from mtssm.switching_model import posterior as switching_result
from mtssm.switching_model.specification import MOVED, on_its_clock
from mtssm.switching_model.specification import Specification as SwitchingSpecification

MOST_CHAINS = 10_000
SWITCHING = {f"switching: {name}": name for name in parts.PARTS}
"""What a list of outcomes calls each part of the switching model."""


def fit(
    data: xr.Dataset | pd.DataFrame,
    formula: str,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: int | None = None,
    sampler: str = "independence",
    filter: str = "gaussian",
    intervals: str = "robust",
    progress: Progress = True,
    priors: Priors = None,
    time_varying: str | Sequence[str] | None = None,
    population: bool = False,
    sigma: float | str = 1.0,
    slopes: str | None = None,
    burn: int | None = None,
    cores: int | None = None,
    stimuli: str = "sample",
    family: str = "gaussian",
) -> xr.DataTree:
    """Fit the side model or, if the formula names an outcome, the path model.

    ``"0 + type"`` is the paper's state-space model of which side the cursor is on; a positive
    coefficient means more pull towards the distractor. ``"deviation ~ type * group"`` models the
    whole path, and ``"MAD ~ type * group"`` one number a trial. Write no random effects: those of
    subjects and stimuli follow from the design.

    Parameters
    ----------
    data : Dataset or DataFrame
        From `mtssm.prepare` or `mtssm.simulate`. For one number a trial, also a table with a row
        a trial and a `subject` column, such as that of `mtssm.measures`.
    formula : str
        Trial variables joined by ``+`` and ``*``. An outcome before a ``~`` is `deviation`, `x`,
        `y`, `angle`, `speed`, `x_speed`, or a numeric trial variable, also as in ``log(RT)``.
    chains, draws : int
        The number of chains, and of draws kept from each.
    seed : int, optional
        Gives the same draws on any number of cores. If left out, the one used is recorded in
        ``attrs["seed"]``. The path model's tables do not depend on it.
    stimuli : {"sample", "fixed"}
        Whether the stimuli are a sample to generalise from. "fixed" says that they are not, as
        when four displays are the four conditions.
    family : {"gaussian", "binomial", "poisson"}
        For one number a trial: "binomial" fits a logistic model to 0 and 1, such as errors, and
        "poisson" fits counts, such as flips. Effects are then in log-odds or log counts.
    priors : (mean, sd), or dict of term to (mean, sd), optional
        Normal priors for all coefficients or for some. The side model's default is (0, 5). The
        path model's is flat, and a prior given here acts on overall sizes, not on time courses.
        In both, it is weighed against the evidence as the robust intervals measure it.
    intervals : {"robust", "model"}
        Robust intervals measure the spread from the subjects and the stimuli themselves, so they
        hold when groups differ in spread. The path model's own are those of lme4. The side model's
        own are far too narrow on real data.
    progress : bool or callable
        Show a bar, or call a function with the share done. An exception from it stops the fit.
    cores : int, optional
        The most cores to use; by default all.

    Other Parameters
    ----------------
    sampler : {"independence", "adaptive"}
        This and the following are for the side model only. The default turns to the paper's
        adaptive random walk when it accepts too few proposals.
    filter : {"gaussian", "exact"}
        The paper's approximation, or a slower grid without approximation.
    time_varying : str or list of str, optional
        Variables of the formula, or interactions such as "a:b", whose effects follow a smooth
        course; see `mtssm.time_course`.
    population : bool
        Let the subjects' states vary around a smooth course that they share.
    sigma : float or "estimate"
        The sd of a state's change from one step to the next.
    slopes : str, optional
        A factor of the formula whose levels also scale the state. Each level's slope is reported
        as a ratio to the first's.
    burn : int, optional
        The adaptive sampler's burn-in; by default a third of the rest, and at least 500.

    Returns
    -------
    DataTree
        In ArviZ's layout: `posterior` has `coef` on (chain, draw, term), and `observed_data` the
        data. The manual's API page lists each model's other groups. ``attrs["warnings"]`` keeps
        every warning that was raised.

    See Also
    --------
    findings : What a fit shows, in sentences.
    effects, contrasts, means : Its tests and estimates, as tables.
    check : Set the data beside studies simulated from the fit.

    References
    ----------
    Calcagnì, A., Lombardi, L., & D'Alessandro, M. (2019). A state space approach to dynamic
    modeling of mouse-tracking data. arXiv:1907.08387.

    Baayen, R. H., Davidson, D. J., & Bates, D. M. (2008). Mixed-effects modeling with crossed
    random effects for subjects and items. Journal of Memory and Language, 59, 390-412.

    Bell, R. M., & McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology, 28, 169-181.

    Examples
    --------
    >>> data = mtssm.prepare(mtssm.datasets.demo())
    >>> fit = mtssm.fit(data, "deviation ~ type")
    >>> fit.attrs["lme4"]
    'deviation ~ 1 + type + (1 + type | subject) + (1 | stimulus)'
    >>> table = mtssm.contrasts(fit, "type")
    """
    check_count("chains", chains, 1, MOST_CHAINS)
    check_count("draws", draws, 10)
    check_choice("sampler", sampler, ("independence", "adaptive"))
    check_choice("intervals", intervals, ("robust", "model"))
    check_choice("family", family, ("gaussian", *FAMILIES))
    for name, value, least in (("burn", burn, 0), ("cores", cores, 1)):
        if value is not None:
            check_count(name, value, least)
    seed = _seed(seed)
    data, rng = from_table(data), np.random.default_rng(seed)
    shared: dict[str, Any] = {"priors": priors, "stimuli": stimuli}
    structure: dict[str, Any] = {"filter": filter, "time_varying": time_varying}
    structure |= {"population": population, "sigma": sigma, "slopes": slopes}
    sampling: dict[str, Any] = {"burn": burn, "sampler": sampler}
    if outcome := split(formula)[0]:
        _refuse_side_options(structure | sampling)
    elif family != "gaussian":
        cause = f'The {family} family needs an outcome, as in "correct ~ {formula}".'
        raise MtssmError(cause, "Name one, or", Remedy("leave out family=.", family=None))
    quiet = bool(outcome) and not callable(progress)  # The path model has no chains to wait for.
    with reporter(not quiet and progress, "Sampling") as report, Team(cores, report) as team:
        if outcome:
            team.advance(0)
            spec: Any = _path_model(data, formula, family, intervals=intervals, **shared)
            _check_size(chains * draws, 4 * len(spec.design.terms) + 2)
            groups, attrs = path_result.groups(spec, chains, draws, rng)
            report(1.0)
        else:
            spec = SideSpecification(data, formula, **shared, **structure)
            _check_size(chains * draws, 8 * len(spec.model.prior[0]) + 3 * len(spec.subjects) + 12)
            options = burn, sampler, intervals
            groups, attrs = side_result.groups(spec, team, rng, chains, draws, *options)
    for message in attrs["warnings"]:
        warn(message)
    return as_fit(spec, groups, attrs, seed)


def switching(
    data: xr.Dataset,
    terms: str,
    *,
    seed: int | None = None,
    progress: Progress = True,
    stimuli: str = "sample",
    intervals: str = "robust",
    dead_zone: float = 0.0,
) -> xr.DataTree:
    """Fit the switching model, of setting off the wrong way, straying later and staying longer.

    The side model lets a condition shift the pull of the wrong answer. Here it can change how the
    movement unfolds. There are three mixed models with the same terms: a logistic one of the side
    on which a trial starts, and Poisson ones of the rates of straying to the distractor's side and
    of returning. A rate is per movement or, for data in ms, per second until the trial ends.

    Parameters
    ----------
    data : Dataset
        From `mtssm.prepare`. Data in ms are counted from the start of each movement.
    terms : str
        Trial variables joined by ``+`` and ``*``, with no outcome. Groups of subjects can be among
        them. Write no random effects: those of subjects and stimuli follow from the design.
        Each part has an intercept, also after "0 +".
    seed, progress, stimuli, intervals
        As for `mtssm.fit`. The tables of effects do not depend on the seed.
    dead_zone : float
        Ignore jitter at the midline: the cursor changes sides only once it is further from it than
        this share of the way to a response, such as 0.05.

    Returns
    -------
    DataTree
        Its children `start`, `stray` and `return` are ordinary fits. Tables of the whole stack
        theirs, and `mtssm.effects` begins with the joint test. A part with fewer than 10 events is
        not fitted; a warning says so, and the others still answer.

    See Also
    --------
    findings : What the fit shows, in sentences.
    mtssm.plot.switching : The three parts, and the shares over time that they imply.
    check : Whether its trials switch as often as the real ones, and stay as long.

    References
    ----------
    Brown, M. B. (1975). A method for combining non-independent, one-sided tests of significance.
    Biometrics, 31, 987-992.

    Holford, T. R. (1980). The analysis of rates and of survivorship using log-linear models.
    Biometrics, 36, 299-305.

    Examples
    --------
    >>> switch = mtssm.switching(mtssm.prepare(mtssm.datasets.demo()), "type", seed=1)
    >>> mtssm.effects(switch).index.get_level_values("part").tolist()
    ['joint', 'start', 'stray', 'return']
    >>> table = mtssm.contrasts(switch["return"], "type")
    """
    check_choice("intervals", intervals, ("robust", "model"))
    seed, moved = _seed(seed), on_its_clock(data)
    options: dict[str, Any] = {"stimuli": stimuli, "intervals": intervals, "dead_zone": dead_zone}
    spec = SwitchingSpecification(moved, terms, **options)
    with reporter(callable(progress) and progress, "") as report, Team(None, report) as team:
        groups, attrs = switching_result.groups(spec, team, seed)
    attrs["warnings"] += [MOVED] * (moved is not data)
    for message in attrs["warnings"]:
        warn(message)
    return as_fit(spec, groups, attrs, seed)


def _seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    check_count("seed", seed, 0)
    if seed >= 2**63:
        raise MtssmError(f"seed must be below 2**63; got {seed}.")
    return int(seed)


def specify(
    source: xr.Dataset | pd.DataFrame | xr.DataTree, formula: str | None, fixed_stimuli: bool
) -> ModelFrame:
    """Return the plain model of some data. A fit brings its own data, formula and options."""
    intervals, family = "robust", "gaussian"
    if isinstance(source, xr.DataTree):
        check_fit(source)
        kept = FitAttrs(source)
        same = formula is None or split(formula)[0] == split(kept.formula)[0]
        family = kept.family if same else family
        fixed_stimuli |= kept.stimuli == "fixed"
        if kind_of(source) is switching_result.Posterior and same:
            return SwitchingSpecification.of(source, stimuli=("sample", "fixed")[fixed_stimuli])
        if kind_of(source) is parts.Posterior:
            raise MtssmError(parts.NOT_ALONE)
        intervals = kept.intervals if split(kept.formula)[0] else intervals
        source, formula = observed(source), formula or kept.formula
    data, stimuli = from_table(source), "fixed" if fixed_stimuli else "sample"
    if split(formula)[0]:  # type: ignore[arg-type]
        return _path_model(data, formula, family, stimuli=stimuli, intervals=intervals)  # type: ignore[arg-type]
    return SideSpecification(data, formula, stimuli=stimuli)  # type: ignore[arg-type]


def specify_each(
    data: xr.Dataset, terms: str, families: dict[str, str], stimuli: str
) -> Iterator[ModelFrame | MtssmError]:
    """Yield the plain model of each outcome in its family, or its error. "" is the side model.

    An outcome in `SWITCHING` is a part of that model. Linear models of the same trials share their
    design and its cross-products.
    """
    linear: PathSpecification | None = None
    whole = cache(lambda: SwitchingSpecification(on_its_clock(data), terms, stimuli=stimuli))
    for outcome, family in families.items():
        try:
            check_choice("family", family, ("gaussian", *FAMILIES))
            if not outcome:
                yield SideSpecification(data, terms, stimuli=stimuli)
            elif outcome in SWITCHING:
                yield whole().part(SWITCHING[outcome])
            elif linear is not None and family == "gaussian":
                yield linear.with_outcome(outcome)
            else:
                spec = _path_model(data, f"{outcome} ~ {terms}", family, stimuli=stimuli)
                linear = spec if family == "gaussian" else linear
                yield spec
        except MtssmError as error:
            yield error


def _path_model(data: xr.Dataset, formula: str, family: str, **options: Any) -> PathSpecification:
    if family == "gaussian":
        return PathSpecification(data, formula, **options)
    return generalised.Specification(data, formula, family=family, **options)


def suits_side_model(data: xr.Dataset, model: str = "side") -> bool:
    """Tell whether these data were prepared in a way that the side or switching model can take."""
    return specification.why_sideless(data if model == "side" else on_its_clock(data)) is None


def _refuse_side_options(options: dict[str, Any]) -> None:
    defaults = fit.__kwdefaults__ or {}
    if given := [name for name, value in options.items() if value != defaults[name]]:
        cause = "can be set only for the side model, whose formula has no left side."
        fix = Remedy("Leave that out:", **dict.fromkeys(given))
        why = "the path model needs no sampler or filter, and gives every effect a time course."
        raise MtssmError(f"{listing(given)} {cause}", fix, why)


def _check_size(draws: int, width: int) -> None:
    memory.require(8 * draws * width, f"{draws:,} draws", "Use fewer chains or fewer draws.")
