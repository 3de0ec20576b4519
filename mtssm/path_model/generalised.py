"""Logistic and Poisson fits of one number a trial: what they refuse, warn of, and answer.

Tests and contrasts are on the scale of the link, where effects add up. Means are turned back into
probabilities or counts, and are those of a typical subject and stimulus.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, FitAttrs, Floats, Message, MtssmError, Remedy
from mtssm.design import ContrastMatrix
from mtssm.fits import model_frame
from mtssm.path_model import checks, posterior, specification
from mtssm.path_model.families import FAMILIES, GeneralisedModel
from mtssm.study import outcomes, trials

_MOST_OF_THE_EVENTS, _OVERDISPERSED = 0.5, 1.3
_FEW_EVENTS, _LOW_RATE = 5, 0.01


class Specification(specification.Specification):
    """A GLMM with its labels. The arguments are those of `mtssm.fit`."""

    kind = "generalised"

    def __init__(self, data: xr.Dataset, formula: str, *, family: str, **options: Any) -> None:
        super().__init__(data, formula, **options)
        self.family, likelihood = family, FAMILIES[family]
        name, values = self.outcome.name, self.outcome.values[:, 0]
        odd = (values % 1 != 0) | (values < 0) | (values > likelihood.largest)
        if self.over_steps or odd.any():
            fault = "has a value at every step"
            if not self.over_steps:
                place = trials.locate(data, self.cells, int(odd.argmax()))
                fault = f"is {values[odd][0]:g} in {place}"
            takes = f"family={family!r} takes one number a trial, of {likelihood.values}"
            fix = "Choose another outcome, or", Remedy("leave out family=.", family=None)
            raise MtssmError(f"{takes}, but {name!r} {fault}.", *fix)
        self.rare = self._rare_cells(values)

    def _rare_cells(self, values: Floats) -> list[str]:
        """Describe each cell of a term that has few trials with the rarer value."""
        found, binary = [], FAMILIES[self.family].largest == 1
        for term in self.design.products:
            cells = {p.name: self.design.column(p.name) for p in term if p.levels}
            each = pd.Series(values).groupby([*cells.values()] or 0 * values, observed=True)
            events = np.minimum(each.sum(), each.size() - each.sum()) if binary else each.sum()
            few = events < (_LOW_RATE * each.size()).clip(_FEW_EVENTS, 2 * _FEW_EVENTS)
            for levels, count in events[few].items() if cells else ():
                where = " and ".join(map("{} = {}".format, cells, np.atleast_1d(levels)))
                found.append(f"{count:.0f} with {where}")
        return list(dict.fromkeys(found))

    @classmethod
    def of(cls, fit: xr.DataTree, **options: Any) -> Self:
        """Rebuild the specification that a fit, fresh or loaded, was made with."""
        spec = super().of(fit, **options | {"family": FitAttrs(fit).family})
        spec.rare = spec.rare if FitAttrs(fit).weak_priors else []
        return spec

    @cached_property
    def model(self) -> GeneralisedModel:
        """The model in plain arrays."""
        return GeneralisedModel(*self.arrays, family=self.family, rare=bool(self.rare))

    @property
    def trial_sd(self) -> float:
        """That of a logistic variable, or the log of a lognormal one with the counts' moments."""
        values = self.outcome.values
        lognormal = np.sqrt(np.log1p(values.var() / values.mean() ** 2))
        return model_frame.LOGISTIC_SD if self.family == "binomial" else float(lognormal)

    def about_values(self) -> Iterator[tuple[str, str]]:
        """Add what rests on one subject, and counts that the model's own intervals cannot bear."""
        values, likelihood = self.outcome.values[:, 0], FAMILIES[self.family]
        events = np.abs(values - (likelihood.largest == 1 and values.mean() > 0.5))
        by_subject = np.bincount(self.subject, events)
        if likelihood.largest == 1:
            yield from super().about_values()
        if self.rare:
            yield NOTES["rare_events"].format("; ".join(self.rare[:3])), ""
        if len(by_subject) > 3 and by_subject.max() > _MOST_OF_THE_EVENTS * events.sum():
            yield (
                f"Subject {self.subjects[by_subject.argmax()]} has {by_subject.max():.0f} of the "
                f"{events.sum():.0f} events, so the others say little and the estimates are rough.",
                "See whether that subject followed the instructions, and fit again without them.",
            )

    def cautions(self) -> Iterator[str]:
        """Add overdispersion, unless the intervals allow for it."""
        yield from super().cautions()
        mean = self.model.expected
        pearson = np.square(self.outcome.values[:, 0] - mean) / FAMILIES[self.family].variance(mean)
        if not self.model.robust and pearson.mean() > _OVERDISPERSED:
            yield Message(
                f"The trials vary {pearson.mean():.1f} times as much as the model assumes, so its "
                "own intervals may be too narrow.",
                Remedy('Fit with intervals="robust".', intervals="robust"),
            )


class _Replicates(checks.Components):
    """Draws each trial anew, about the mean that the fit gives its subject and stimulus."""

    def __init__(self, model: GeneralisedModel) -> None:
        self.model, self.scores, self.expected = model, model.values, model.expected
        self.centre, self.loadings = np.zeros(1), np.ones((1, 1))
        self.family = FAMILIES[model.family]

    def replicates(self, count: int, rng: np.random.Generator) -> Floats:
        return self.family.draw(rng, np.tile(self.expected[:, None], (count, 1, 1))).astype(float)


class Posterior(posterior.Posterior):
    """A logistic or Poisson fit, opened for computing."""

    kind = Specification.kind
    specification: ClassVar[Any] = Specification
    spec: Specification
    _simulator = _Replicates

    def __init__(self, fit: xr.DataTree) -> None:
        super().__init__(fit)
        self.family = family = FAMILIES[self.spec.family]
        quantity = family.quantity.format(self.spec.outcome.name)
        title = quantity[0].upper() + quantity[1:]
        meaning = f"Effects are in {family.unit}, and means are for a typical subject and stimulus."
        axis = f"{family.unit.capitalize()} of {self.spec.outcome.name}"
        ratios: dict[str, Any] = {"odds": family.largest == 1, "ratio": family.ratio}
        words = "higher", "lower"
        self.scale = outcomes.Scale(f"the {quantity}", axis, family.unit, meaning, words, **ratios)
        self.profile_scale = outcomes.Scale(f"the {quantity}", title, meaning=meaning)
        self.capabilities.remove("individuals")

    def as_means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Undo the link. The standard error follows by the delta method."""
        limits = {name: self.family.mean(table[name]) for name in ("mean", "lower", "upper")}
        return table.assign(**limits, sd=table["sd"] * self.family.variance(limits["mean"]))

    def individuals(self, question: ContrastMatrix, of: str) -> NoReturn:
        """Refuse: a few events each cannot give them."""
        cause = f"A {self.family.model} fit gives no individual effects."
        purpose = f"For each {of}'s difference in plain means, and its reliability,"
        fix = Remedy("fit the same formula without family=.", family=None)
        raise MtssmError(cause, purpose, fix)

    def check(self, groups: pd.Series, replicates: int, seed: int) -> xr.Dataset:
        """Set the means and the spreads beside replicates'. A histogram would add nothing."""
        return super().check(groups, replicates, seed).drop_dims("value")

    @staticmethod
    def verdicts(table: xr.Dataset) -> dict[str, tuple[str, str]]:
        """Judge the means, and whether the trials vary as the family says."""
        observed, replicated = table["spread_observed"], table["spread_mean"]
        ratio = float(np.square(observed).sum() / np.square(replicated).sum())
        text = f"The trials vary {ratio:.2f} times as much as in the model."
        if ratio <= _OVERDISPERSED:
            spread = text, "passes"
        elif table.attrs["intervals"].startswith("robust"):
            spread = f"{text} The robust intervals allow for it, so the results stand.", "expected"
        else:
            spread = f"{text} So its own intervals are too narrow. Use robust ones.", "fails"
        return {"Means": checks.verdicts(table)["Means"], "Dispersion": spread}
