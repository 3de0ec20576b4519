"""A fit opened for computing. This is all that the questions know of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import Floats, Integers
from mtssm.design.asking import Question
from mtssm.errors import MtssmError
from mtssm.fits.layout import check_fit
from mtssm.fits.sample import Sample
from mtssm.study.clock import clock_of
from mtssm.study.outcomes import Scale

Capability = Literal[
    "paths",  # Its data hold the cursor's paths, and are no table.
    "profiles",  # Each subject has a curve over the steps.
    "individuals",  # It has random effects and variance components.
    "onsets",
    "latent_states",  # With them come attraction and probability curves.
    "chains",  # It was sampled by MCMC.
    "comparison",  # `mtssm.compare` takes it.
]


class Joint(NamedTuple):
    """An F test that several weighted sums of the coefficients are all 0."""

    statistic: float
    rows: int
    df: float

    @property
    def p(self) -> float:
        """The chance of an F as large."""
        from scipy.special import fdtrc

        return float(fdtrc(self.rows, min(self.df, 1e9), self.statistic))

    @classmethod
    def hotelling(cls, wald: float, rows: int, df: float) -> Self:
        """Refer a Wald statistic to Hotelling's law, for a covariance with `df` of freedom."""
        left = max(min(df, 1e9) - rows + 1, 1)
        return cls(wald * left / (rows * (left + rows - 1)), rows, left)


class Fitted(ABC):
    """A fit with its design. Each model has a subclass, which registers itself by its `kind`.

    Attributes
    ----------
    spec : Sample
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
    """

    KINDS: ClassVar[dict[str, type["Fitted"]]] = {}
    kind: ClassVar[str]
    spec: Sample
    scale: Scale
    profile_scale: Scale
    default_prior = 0.0, np.inf
    interval_label = "95% CI"
    pairs_have_p = reports_t = True
    courses_on_request = False

    def __init_subclass__(cls) -> None:
        Fitted.KINDS[cls.kind] = cls

    def __init__(self, fit: xr.DataTree) -> None:
        self.fit = fit

    @classmethod
    def of(cls, source: Any) -> "Fitted":
        """Open a fit. One that is open already, alone or in `StateDraws`, is used as it is."""
        if isinstance(opened := getattr(source, "__dict__", {}).get("posterior", source), Fitted):
            return opened
        check_fit(source)
        return kind_of(source)(source)

    def can(self, capability: Capability) -> bool:
        """Tell whether this fit can give something. Ask this, and never which model it is."""
        return capability in self.capabilities

    @property
    @abstractmethod
    def capabilities(self) -> set[Capability]:
        """All that `can` says yes to."""

    @abstractmethod
    def methods(self) -> Iterator[str]:
        """Yield the sentences of a methods paragraph on the model and its estimation."""

    @property
    def how_to_read(self) -> list[str]:
        """Sentences that a reader of the estimates needs, beyond their scale."""
        return []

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

    @property
    def window(self) -> str:
        """The times that an overall size is averaged over, unless they are the whole movement."""
        return clock_of(self.spec.data).window if self.spec.over_steps else ""

    @property
    def blind(self) -> list[str]:
        """The variables whose own effects the coefficients cannot give."""
        return []

    @property
    @abstractmethod
    def timed(self) -> list[list[str]]:
        """The effects that have a time course, each as its variables."""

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
    def course(self, question: Question) -> dict[str, Floats]:
        """Return at least `mean` and the simultaneous `lower` and `upper`, on (rows, steps)."""

    @abstractmethod
    def curve_draws(self, rows: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw the curves of weighted sums of the coefficients, as (count, rows, steps)."""

    @abstractmethod
    def observed(self, group: Integers) -> Floats:
        """Return what the data show in each group of trials, on the scale of the estimates."""

    @abstractmethod
    def profiles(self, draws: Any) -> dict[str, Floats]:
        """Draw each subject's curve on (draws, subjects, steps), by the prefix of its name."""

    @abstractmethod
    def individuals(self, question: Question, of: str) -> tuple[pd.DataFrame, pd.DataFrame]:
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
            raise MtssmError(
                f"This takes the name of one factor; got {factor!r}. For several at once, use "
                f"mtssm.means(fit, {factor!r}), mtssm.contrasts or mtssm.time_course."
            )
        return next(iter(self.spec.design.factors), None) if factor is None else factor


def kind_of(result: xr.DataTree | xr.Dataset) -> type[Fitted]:
    """Return the class for the model that made a result. The first release had only one."""
    kind = result.attrs.get("model", "side")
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
