"""A fit: what it holds, and how it is opened for computing.

A fit is a DataTree in ArviZ's layout, with its formula and its data. `Fitted.of` opens it as the
class of the model that made it, and that interface is all that the questions know of a model: they
ask what a fit `can` do, never which model it is. `StateDraws` adds the subjects' posterior curves,
which are slow to draw, so that several questions can share them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mtssm.common import NOTES, FitAttrs, Floats, Integers, memory, remembered
from mtssm.design import Setting, Settings
from mtssm.design.contrasts import ContrastMatrix, checked_setting
from mtssm.errors import MtssmError, check_count, listing
from mtssm.fits.aliases import aliases
from mtssm.fits.model_frame import ModelFrame
from mtssm.fits.shares import Condition
from mtssm.reading.kinds import declare_factors
from mtssm.study import clock, outcomes, trials
from mtssm.version import __version__


def check_fit(fit: object) -> None:
    """Refuse anything but a result of `mtssm.fit`."""
    if not isinstance(fit, xr.DataTree) or "posterior" not in fit or "formula" not in fit.attrs:
        if isinstance(fit, xr.DataTree) and FitAttrs(fit).unfitted:
            raise MtssmError(FitAttrs(fit).unfitted)
        raise MtssmError(f"Expected a result of mtssm.fit; got a {type(fit).__name__}.")


def group(fit: xr.DataTree, name: str) -> xr.Dataset:
    """Return one group of a fit as a Dataset."""
    return fit.children[name].to_dataset()


def snapshot(data: xr.Dataset) -> xr.Dataset:
    """Copy data for a fit to keep, so that no later change to them reaches it."""
    memory.require(data.nbytes, "The fit's own copy of the data", "Prepare fewer steps.")
    data = trials.respelled(data, "/", trials.SLASH)
    # xarray's own deep copy would copy each label in turn.
    return data.copy(deep=True, data={name: data.variables[name].values.copy() for name in data})


def as_fit(spec: ModelFrame, groups: dict[str, Any], attrs: dict, seed: int) -> xr.DataTree:
    """Add what every fit keeps to a model's groups and attributes."""
    stimuli, design = "fixed" if spec.fixed_stimuli else "sample", spec.design
    attrs |= {"stimuli": stimuli, "seed": seed, "mtssm_version": __version__}
    attrs["factors"] = [name for name in design.factors if name not in design.coded]
    groups = {"/": xr.Dataset(attrs=attrs), **groups, "observed_data": snapshot(spec.data)}
    return xr.DataTree.from_dict(groups)


def observed(fit: xr.DataTree) -> xr.Dataset:
    """Return the prepared data that a fit was made from, with the kinds that it gave variables."""
    data = trials.respelled(group(fit, "observed_data"), trials.SLASH, "/")
    # Releases that stored no decision took any variable with levels for a factor.
    with_levels = [name for name, values in data.data_vars.items() if "levels" in values.attrs]
    factors = FitAttrs(fit).factors
    return declare_factors(data, with_levels if factors is None else factors)


def term_draws(fit: xr.DataTree, group: str = "posterior") -> xr.DataArray:
    """Return the draws behind `summary` on (chain, draw, term), from one posterior group."""
    check_fit(fit)
    if group not in fit.children:
        cause = "The path model's draws are independent, so it has no chains to inspect."
        fix = "mtssm.check(fit) tests the fit, and mtssm.plot.posterior(fit) shows the draws."
        raise MtssmError(f"{cause} {fix}")
    posterior = fit.children[group].to_dataset()
    parts, names = [posterior["coef"].values], posterior["term"].values.tolist()
    if "slope" in posterior:
        parts.append(posterior["slope"].values)
        names += [f"slope[{level}]" for level in posterior["level"].values]
    if "sigma" in posterior:
        parts.append(posterior["sigma"].values[..., None])
        names.append("sigma")
    return xr.DataArray(np.concatenate(parts, -1), {"term": names}, ("chain", "draw", "term"))


Capability = Literal[
    "paths",  # Its data hold the cursor's paths, and are no table.
    "profiles",  # Each subject has a curve over the steps.
    "individuals",  # It has random effects and variance components.
    "onsets",
    "attraction",  # It gives the probability of the distractor's side over time.
    "latent_states",  # With them come the probability curves.
    "chains",  # It was sampled by MCMC.
    "comparison",  # `mtssm.compare` takes it.
    "parts",  # It is several fits of the same terms.
    "refitting",  # It stands alone: it can be fitted again, and simulated.
    "plain_means",  # The means of its trials' `values` compare conditions fairly.
]


class Joint(NamedTuple):
    """An F test that several weighted sums of the coefficients are all 0."""

    statistic: float
    rows: int
    df: float

    @property
    def p(self) -> float:
        """The chance of an F as large."""
        return float(scipy.special.fdtrc(self.rows, min(self.df, 1e9), self.statistic))

    @classmethod
    def hotelling(cls, wald: float, rows: int, df: float) -> Self:
        """Test a Wald statistic as Hotelling's T^2; its covariance has `df` degrees of freedom."""
        left = max(min(df, 1e9) - rows + 1, 1)
        return cls(wald * left / (rows * (left + rows - 1)), rows, left)


@aliases(blind="unidentified_terms")
class Fitted(ABC):
    """A fit with its design. Each model has a subclass, which registers itself by its `kind`.

    Attributes
    ----------
    spec : ModelFrame
    attrs : FitAttrs
    capabilities : set
        All that `can` says yes to.
    scale : Scale
        What the estimates measure.
    profile_scale : Scale
        What the subjects' profiles and `values` measure.
    default_prior : (float, float)
        The mean and the sd of a coefficient's prior, unless the user gave one.
    interval_label : str
        What a sentence calls an interval.
    pairs_have_p, reports_t : bool
        Whether plain contrasts come with p unasked, and whether a sentence gives t.
    courses_on_request : bool
        Whether only the effects that the user named have a time course.
    resamples : bool
        Whether a subject's intervals come from resampling their trials.
    charted : dict
        What a menu calls each statistic of `check` that has a chart.
    main_view : str
        The view that the workbench opens first.
    how_to_read : list of str
        Sentences that a reader of the estimates needs, beyond their scale.
    grave_faults : list of str
        What must be read before any of this fit's results, ahead of its warnings.
    """

    KINDS: ClassVar[dict[str, type["Fitted"]]] = {}
    kind: ClassVar[str]
    spec: ModelFrame
    capabilities: set[Capability]
    scale: outcomes.Scale
    profile_scale: outcomes.Scale
    default_prior = 0.0, np.inf
    interval_label = "95% CI"
    pairs_have_p = reports_t = True
    courses_on_request = resamples = False
    charted: dict[str, str]
    main_view = "Means"
    how_to_read: Sequence[str] = ()
    grave_faults: Sequence[str] = ()

    def __init_subclass__(cls) -> None:
        Fitted.KINDS[cls.kind] = cls

    def __init__(self, fit: xr.DataTree) -> None:
        self.fit, self.attrs = fit, FitAttrs(fit)
        self.known_courses: dict[str, dict[str, Floats]] = {}

    @classmethod
    def of(cls, source: Any) -> "Fitted":
        """Open a fit. One that is open already, alone or in `StateDraws`, is used as it is."""
        if isinstance(opened := getattr(source, "__dict__", {}).get("posterior", source), Fitted):
            return opened
        check_fit(source)
        return remembered(lambda: kind_of(source)(source), source, "opened")

    @cached_property
    def name(self) -> str:
        """What the manual calls this fit's model."""
        return f"{self.kind} model"

    def can(self, capability: Capability) -> bool:
        """Tell whether this fit can give something. Ask this, and never which model it is."""
        return capability in self.capabilities

    @abstractmethod
    def methods(self) -> Iterator[str]:
        """Yield the sentences of a methods paragraph on the model and its estimation."""

    def convergence(self) -> tuple[bool, str]:
        """Tell whether the estimation can be trusted, with a sentence if there is any doubt."""
        return True, ""

    def more_findings(self) -> Iterator[str]:
        """Yield a sentence on each estimate that is no effect of the formula."""
        yield from ()

    @cached_property
    def parts(self) -> dict[str, "Fitted"]:
        """The fits that this one consists of, by name."""
        return {}

    def condition(self, draws: Any, setting: Setting, steps: Any, thin: int = 1) -> Condition:
        """Give the probability of the distractor's side at a setting, if it `can("attraction")`."""
        raise MtssmError(NOTES["no_attraction"].format(self.attrs.formula))

    def shares(self, draws: Any, settings: Settings, thin: int = 1) -> dict[str, Floats]:
        """Give `mean`, `lower` and `upper` on `mean_scale`, if `as_means` cannot reach that scale.

        With `thin`, only every so many of the draws are used.
        """
        if not self.can("attraction"):
            return {}
        steps, question = np.ones(len(self.steps), bool), (settings, draws.draws, draws.seed, thin)
        averages = (self.condition(draws, setting, steps, thin).average() for setting in settings)
        rows = remembered(lambda: list(averages), self, "shares", question)
        names = "mean", "lower", "upper"
        return {name: np.concatenate([row[name] for row in rows]) for name in names}

    @cached_property
    def mean_scale(self) -> outcomes.Scale:
        """What `as_means` and `observed` measure."""
        return self.profile_scale

    def as_means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put the estimates of some conditions on the scale on which means are reported."""
        return table

    def model_based(self) -> "Fitted | None":
        """Return the same fit with the model's own intervals, if those are worth comparing with."""
        return None

    @property
    def steps(self) -> np.ndarray:
        """The steps of the data."""
        return self.spec.data["step"].to_numpy()

    @property
    def intervals(self) -> str:
        """A phrase that names the intervals."""
        return self.name_intervals(self.fit)

    @cached_property
    def window(self) -> str:
        """The times that an overall size is averaged over, unless they are the whole movement."""
        return clock.clock_of(self.spec.data).window if self.spec.over_steps else ""

    @property
    def unidentified_terms(self) -> list[str]:
        """The variables whose main effects the coefficients cannot give."""
        return self.spec.unidentified

    @cached_property
    def timed(self) -> list[list[str]]:
        """The effects that have a time course, each as its variables."""
        return []

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The outcome on (trials, steps or 1), NaN where it is missing."""

    @staticmethod
    @abstractmethod
    def name_intervals(fit: xr.DataTree) -> str:
        """Say which intervals a fit reports."""

    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """Summarise the parameters."""

    @abstractmethod
    def estimates(self, rows: Floats) -> dict[str, Floats]:
        """Return `mean`, `sd`, `lower`, `upper`, `t` and `df` of weighted sums of coefficients."""

    @abstractmethod
    def joint(self, rows: Floats) -> Joint:
        """Test that some independent weighted sums of the coefficients are all 0."""

    @abstractmethod
    def course(self, question: ContrastMatrix) -> dict[str, Floats]:
        """Return at least `mean` and the simultaneous `lower` and `upper`, on (rows, steps)."""

    @abstractmethod
    def curve_draws(self, rows: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw the curves of weighted sums of the coefficients, as (count, rows, steps)."""

    def observed(self, group: Integers) -> Floats:
        """Return what the data show in each group of trials, on the scale of the means."""
        return np.bincount(group, self.spec.trial_means(self.values)) / np.bincount(group)

    def mean_profiles(self, draws: Any) -> dict[str, Floats]:
        """Return the estimates that go with `profiles`, on (subjects, steps)."""
        return {prefix: curves.mean(0) for prefix, curves in draws.curves.items()}

    @abstractmethod
    def profiles(self, draws: Any) -> dict[str, Floats]:
        """Draw each subject's curve on (draws, subjects, steps), by the prefix of its name."""

    @abstractmethod
    def individuals(self, question: ContrastMatrix, of: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return each subject's or stimulus's own answer to a question, and its reliability."""

    @abstractmethod
    def replicates(self, count: int, seed: int) -> Iterator[xr.DataArray]:
        """Simulate the outcome again, on the grid of the data."""

    @abstractmethod
    def check(self, groups: pd.Series, replicates: int, seed: int) -> xr.Dataset:
        """Set statistics of the data, some by the levels of `groups`, beside the replicates'."""

    @staticmethod
    @abstractmethod
    def verdicts(checks: xr.Dataset) -> dict[str, tuple[str, str]]:
        """Put each part of the result of `check` in words, and give its verdict."""

    def choose(self, factor: str | None) -> str | None:
        """Return the factor asked for, or else the formula's first, or None if it has none."""
        if isinstance(factor, list | tuple):
            problem = f"This takes the name of one factor; got {factor!r}."
            calls = f"mtssm.means(fit, {factor!r}), mtssm.contrasts or mtssm.time_course"
            raise MtssmError(f"{problem} For several at once, use {calls}.")
        return next(iter(self.spec.design.factors), None) if factor is None else factor


def kind_of(result: xr.DataTree | xr.Dataset) -> type[Fitted]:
    """Return the class for the model that made a result. The first release had only one."""
    kind = FitAttrs(result).model
    if kind not in Fitted.KINDS:
        raise MtssmError(f"This mtssm does not know the {kind!r} model. Upgrade mtssm.")
    return Fitted.KINDS[kind]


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
    return kind_of(fit).name_intervals(fit)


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
        self.clusters: dict[str, xr.Dataset] = {}
        self.at: Setting = {}  # The condition of the profiles, if it is not the average one.

    def held(self, at: Setting | None) -> "StateDraws":
        """Return draws whose profiles are those of one condition within subjects."""
        spec, held = self.posterior.spec, StateDraws(self, draws=self.draws, seed=self.seed)
        held.at = checked_setting(at)
        spec.design.grid([held.at])  # It refuses unknown variables and levels.
        if between := [name for name in held.at if name in spec.of_subjects]:
            problem = f"Each subject has one value of {listing(between)}, so no profile at another."
            raise MtssmError(f"{problem} Set the clusters against it with mtssm.compare_clusters.")
        return held if at else self

    @classmethod
    def of(cls, source: "Fit", draws: int = 400, seed: int = 0) -> Self:
        """Wrap a fit, unless it is wrapped already."""
        return source if isinstance(source, cls) else cls(source, draws=draws, seed=seed)

    @cached_property
    def paths(self) -> tuple[Floats, Floats]:
        """For a side fit, draws of theta and their states on (draws, subjects, steps)."""
        return self.posterior.state_paths(self.draws, self.seed)

    @cached_property
    def between(self) -> pd.DataFrame:
        """The formula's variables that are constant within subjects, one row a subject."""
        return self.posterior.spec.by_unit(self.posterior.spec.subject)

    @cached_property
    def curves(self) -> dict[str, Floats]:
        """The profiles under "", and any states under `"state_"`: (draws, subjects, steps)."""
        return self.posterior.profiles(self)

    @cached_property
    def estimates(self) -> dict[str, Floats]:
        """The estimates that go with `curves`, on (subjects, steps)."""
        return self.posterior.mean_profiles(self)

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        """The latent states, or the profiles if the model has none, and the profiles."""
        return self.curves.get("state_", self.curves[""]), self.curves[""]


Fit = xr.DataTree | Fitted | StateDraws
"""A fit, as it was made or opened already."""
