"""`fit`: the one way in to both models. The formula says which is meant."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import memory
from mtssm.common.attributes import FitAttrs
from mtssm.common.parallel import Progress, Team, reporter
from mtssm.design.formula import Priors, split
from mtssm.errors import MtssmError, check_choice, check_count, listing, warn
from mtssm.fits.fitted import check_fit, observed, snapshot
from mtssm.fits.model_frame import ModelFrame
from mtssm.path_model import generalised
from mtssm.path_model import posterior as _path_posterior  # noqa: F401  (It registers itself.)
from mtssm.path_model import result as path_result
from mtssm.path_model.families import FAMILIES
from mtssm.path_model.specification import Specification as PathSpecification
from mtssm.path_model.specification import intervals_of
from mtssm.side_model import posterior as _side_posterior  # noqa: F401
from mtssm.side_model import result as side_result
from mtssm.side_model.specification import Specification as SideSpecification
from mtssm.side_model.specification import why_sideless
from mtssm.study.trials import from_table
from mtssm.version import __version__

MOST_CHAINS = 10_000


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
    for name, value, least in (("seed", seed, 0), ("burn", burn, 0), ("cores", cores, 1)):
        if value is not None:
            check_count(name, value, least)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    elif seed >= 2**63:
        raise MtssmError(f"seed must be below 2**63; got {seed}.")
    data, rng = from_table(data), np.random.default_rng(seed)
    shared: dict[str, Any] = {"priors": priors, "stimuli": stimuli}
    structure: dict[str, Any] = {"filter": filter, "time_varying": time_varying}
    structure |= {"population": population, "sigma": sigma, "slopes": slopes}
    sampling: dict[str, Any] = {"burn": burn, "sampler": sampler}
    if outcome := split(formula)[0]:
        _refuse_side_options(structure | sampling)
    elif family != "gaussian":
        raise MtssmError(f'family= needs an outcome, as in "correct ~ {formula}".')
    quiet = bool(outcome) and not callable(progress)  # The path model has no chains to wait for.
    with reporter(not quiet and progress, "Sampling") as report, Team(cores, report) as team:
        if outcome:
            team.advance(0)
            path = _path_model(data, formula, family, intervals=intervals, **shared)
            design = path.design
            _check_size(chains * draws, 4 * len(design.terms) + 2)
            groups, attrs = path_result.groups(path, chains, draws, rng)
            report(1.0)
        else:
            side = SideSpecification(data, formula, **shared, **structure)
            design = side.design
            _check_size(chains * draws, 8 * len(side.model.prior[0]) + 3 * len(side.subjects) + 12)
            options = burn, sampler, intervals
            groups, attrs = side_result.groups(side, team, rng, chains, draws, *options)
    attrs |= {"stimuli": stimuli, "seed": int(seed), "mtssm_version": __version__}
    attrs["factors"] = [name for name in design.factors if name not in design.coded]
    for message in attrs["warnings"]:
        warn(message)
    groups["observed_data"] = snapshot(data)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def specify(
    source: xr.Dataset | pd.DataFrame | xr.DataTree, formula: str | None, fixed_stimuli: bool
) -> ModelFrame:
    """Return the plain model of some data. A fit brings its own data, formula and options."""
    intervals, family = "robust", "gaussian"
    if isinstance(source, xr.DataTree):
        check_fit(source)
        same = formula is None or split(formula)[0] == split(FitAttrs(source).formula)[0]
        family = FitAttrs(source).family if same else family
        fixed_stimuli |= FitAttrs(source).stimuli == "fixed"
        intervals = intervals_of(source) if split(FitAttrs(source).formula)[0] else intervals
        source, formula = observed(source), formula or FitAttrs(source).formula
    data, stimuli = from_table(source), "fixed" if fixed_stimuli else "sample"
    if split(formula)[0]:  # type: ignore[arg-type]
        return _path_model(data, formula, family, stimuli=stimuli, intervals=intervals)  # type: ignore[arg-type]
    return SideSpecification(data, formula, stimuli=stimuli)  # type: ignore[arg-type]


def specify_each(
    data: xr.Dataset, terms: str, families: dict[str, str], stimuli: str
) -> Iterator[ModelFrame | MtssmError]:
    """Yield the plain model of each outcome in its family, or its error. "" is the side model.

    Linear models of the same trials share their design and its cross-products.
    """
    linear: PathSpecification | None = None
    for outcome, family in families.items():
        try:
            check_choice("family", family, ("gaussian", *FAMILIES))
            if not outcome:
                yield SideSpecification(data, terms, stimuli=stimuli)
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


def suits_side_model(data: xr.Dataset) -> bool:
    """Tell whether these data were prepared in a way that the side model can take."""
    return why_sideless(data) is None


def _refuse_side_options(options: dict[str, Any]) -> None:
    defaults = fit.__kwdefaults__ or {}
    if given := [name for name, value in options.items() if value != defaults[name]]:
        raise MtssmError(
            f"{listing(given)} can be set only for the side model, whose formula has no left side. "
            "Leave that out: the path model needs no sampler or filter, and gives every effect a "
            "time course."
        )


def _check_size(draws: int, width: int) -> None:
    memory.require(8 * draws * width, f"{draws:,} draws", "Use fewer chains or fewer draws.")
