"""The start, the straying and the return, each as an ordinary logistic or Poisson fit.

Every part has all the trials, also those that were never at risk. So the parts have one design, and
an effect means the same in each.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
import xarray as xr

from mtssm.common import NOTES, FitAttrs, Floats, Integers, MtssmError, Rng, number
from mtssm.fits.fitted import group
from mtssm.path_model import families, generalised, mixed, posterior, result, specification
from mtssm.study.outcomes import Scale
from mtssm.switching_model.rates import NEVER, RateModel
from mtssm.switching_model.sides import Exposure

NOT_ALONE = NOTES["not_alone"]


class Part(NamedTuple):
    """One of the three things that a condition can change, and the words for it."""

    event: str
    title: str
    quantity: str
    infinitive: str
    verb: str
    leaves: int | None = None  # the side on which a trial is at risk; the start is no rate

    def did(self, ratio: float | None) -> str:
        """Say what the hand did at a ratio of odds or rates, or that nothing was clear."""
        how, more, less = "often", "more often", "less often"
        if self.leaves:
            how, more, less = "fast", "faster", "more slowly"
        if ratio is None:
            return f"did not clearly {self.infinitive} {more.removesuffix(' often')} or {less}"
        if self.leaves is None:  # A ratio of odds is none of frequencies.
            return f"{self.verb} {more if ratio > 1 else less}"
        if ratio >= 2:
            return f"{self.verb} {number(ratio, 1)} times as {how}"
        return f"{self.verb} {number(100 * abs(ratio - 1), 0)}% {more if ratio > 1 else less}"


_WRONG = "set off the wrong way"
PARTS = {
    "start": Part("wrong start", "the start", "probability of a wrong start", _WRONG, _WRONG),
    "stray": Part("stray", "straying", "rate of straying", "stray", "strayed", 0),
    "return": Part("return", "the return", "rate of return", "come back", "came back", 1),
}


class Specification(generalised.Specification):
    """One part with its labels. Rates have an `exposure`, in some `unit` of time."""

    kind = "switching part"
    exposure: Exposure | None

    def __init__(self, *given: Any, part: str, exposure: Any, unit: str, **options: Any) -> None:
        self.name, self.part, self.exposure, self.unit = part, PARTS[part], exposure, unit
        super().__init__(*given, **options)

    @classmethod
    def of(cls, fit: xr.DataTree, **options: Any) -> Self:
        """Rebuild the specification that a fit, fresh or loaded, was made with."""
        kept = group(fit, "rates") if "rates" in fit.children else None
        exposure = kept and Exposure(*(kept[name].values for name in Exposure._fields))
        about = {"part": FitAttrs(fit).part, "unit": FitAttrs(fit).rate_per}
        return super().of(fit, **options, **about, exposure=exposure)

    @cached_property
    def model(self) -> families.GeneralisedModel:
        """The model in plain arrays."""
        if self.exposure is None:
            return super().model
        return RateModel(*self.arrays, self.family, bool(self.rare), self.exposure)

    @property
    def fixed_effects(self) -> Any:
        """Their posterior, or an error that says why there is none."""
        if self.exposure is not None:
            at_risk = self.design.matrix[self.exposure.at_risk.sum(1) > 0]
            if np.linalg.matrix_rank(at_risk) < len(self.design.terms):
                side = ("target", "distractor")[self.part.leaves or 0]
                raise MtssmError(f"In some condition, no trial was ever on the {side}'s side.")
        try:
            return self.model.law
        except mixed.NoResidualError:
            cause = f"Some condition, subject or end of a covariate has too few {self.part.event}s"
            raise MtssmError(f"{cause} for this formula. Simplify it.") from None

    @property
    def lme4(self) -> str:
        """The same model for lme4. A rate takes a table with a row for each trial and bin."""
        return super().lme4 + " + bin + offset(log(at_risk))" * (self.exposure is not None)

    def cautions(self) -> Iterator[str]:
        """Leave out overdispersion: a count that ends its own exposure has no plain variance."""
        return specification.Specification.cautions(self)

    def groups(self, rng: Rng, dead_zone: float) -> tuple[dict[str, xr.Dataset], dict]:
        """Return the groups of this part's fit, and its attributes."""
        groups, attrs = result.groups(self, 4, 1000, rng)
        if isinstance(self.model, RateModel):
            dims, exposure = ("fitted_trial", "bin"), self.model.exposure._asdict()
            arrays = {name: (dims, values) for name, values in exposure.items()}
            groups["rates"] = xr.Dataset(arrays | {"base": ("bin", self.model.base)})
        return groups, attrs | {"part": self.name, "rate_per": self.unit, "dead_zone": dead_zone}


class Posterior(generalised.Posterior):
    """One part, opened for computing."""

    kind = Specification.kind
    specification: ClassVar[Any] = Specification
    spec: Specification

    def __init__(self, fit: xr.DataTree) -> None:
        super().__init__(fit)
        part, is_rate = self.spec.part, self.spec.exposure is not None
        self.title, self.did = part.title, part.did
        quantity, unit = f"the {part.quantity}", "log rate" if is_rate else "log-odds"
        per = f" (per {self.spec.unit} at risk)" * is_rate
        meaning = f"Effects are in {unit}, and means{per} are for a typical subject and stimulus."
        axis = f"Log {part.quantity}" if is_rate else "Log-odds of a wrong start"
        self.scale = self.scale._replace(quantity=quantity, axis=axis, unit=unit, meaning=meaning)
        self.mean_scale = Scale(quantity, part.quantity.capitalize() + per, meaning=meaning)
        counts = Scale(f"the number of {part.event}s", f"{part.event.capitalize()}s in a trial")
        self.profile_scale = counts if is_rate else self.mean_scale
        self.name = f"switching model's {self.spec.name} part"
        # A number of events ignores for how long a trial was at risk, so its means mislead.
        self.capabilities = set() if is_rate else {"plain_means"}

    def observed(self, group: Integers) -> Floats:
        """Divide each group's events by its time at risk, which the base rates weight."""
        if self.spec.exposure is None:
            return super().observed(group)
        base = np.asarray(self.fit["rates"]["base"])
        at_risk = np.bincount(group, self.spec.exposure.at_risk @ base)
        return np.bincount(group, self.values[:, 0]) / np.where(at_risk > NEVER, at_risk, np.nan)

    def methods(self) -> Iterator[str]:
        """Describe this part alone."""
        yield (
            f"As one part of a switching model, we fitted a {self.family.model} mixed model to the "
            f"{self.spec.part.quantity}, equivalent to the lme4 formula {self.attrs.lme4}."
        )
        yield from posterior.estimation(self.fit, self.spec)
        yield f"The analysis used mtssm {self.attrs.mtssm_version}."

    def individuals(self, question: Any, of: str) -> NoReturn:
        """Refuse: a few events each cannot give them."""
        raise MtssmError(NOTES["no_individual_switching"].format(self.spec.as_path))

    @property
    def _components(self) -> NoReturn:
        raise MtssmError(NOT_ALONE)
