"""From data and a formula with an outcome to a `Model`, and what a user must be told about it."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from mtssm.common import NOTES, FitAttrs, Floats, Integers, Team, constant_within, number_rows
from mtssm.design import formula as formulas
from mtssm.design.formula import Priors, normal_priors
from mtssm.design.random_effects import RandomEffectsDesign
from mtssm.errors import Message, MtssmError, Remedy
from mtssm.fits import observed
from mtssm.fits.model_frame import NOT_A_SAMPLE, PLURALS, Influence, ModelFrame
from mtssm.path_model import families, inference, mixed
from mtssm.path_model.model import KINDS, Model, RandomTerms
from mtssm.study import outcomes, trials

_WILD_SDS, _WILD_SHARE, _MOST_WILD, _RARE, _MOST_BETWEEN = 8, 0.25, 0.02, 10, 0.2
_UNMEASURED = {
    "subject": ("The result describes these people and no one else.", ""),
    "stimulus": ("The result holds for these stimuli only.", NOT_A_SAMPLE),
}
"""What follows if the terms leave a grouping no variation, and any advice."""


def intervals_of(fit: xr.DataTree) -> str:
    """Say which intervals a path fit has. One that does not say has the model's own."""
    return FitAttrs(fit).intervals


class Specification(ModelFrame):
    """A path model with its labels. The arguments are those of `mtssm.fit`."""

    kind, family = "path", "gaussian"
    rare: Sequence[str] = ()  # The cells with so few events that the model has weak priors.

    def __init__(
        self,
        data: xr.Dataset,
        formula: str,
        *,
        priors: Priors = None,
        stimuli: str = "sample",
        intervals: str = "robust",
    ) -> None:
        left, terms = formulas.split(formula)
        self.formula, self.intervals, values = formula, intervals, outcomes.outcome(data, left)
        super().__init__(data, terms, values.cells, stimuli)
        self.coef_mean, self.coef_sd = normal_priors(priors, self.design.terms, np.inf)
        self._set_outcome(values)

    def _set_outcome(self, values: outcomes.Outcome) -> None:
        self.outcome, self.outcome_name, self.over_steps = values, values.name, values.over_steps
        self.untestable = values.standardised * NOTES["within_z_between"]
        means = self.outcome.values.mean(1)
        if np.ptp(means) <= 1e-12 * np.abs(self.outcome.values).max():
            raise MtssmError(
                f"{self.outcome.name!r} is {means[0]:g} in every trial that is kept, so there is "
                "nothing to explain. Choose another outcome, or keep the trials in which it "
                "differs: if the errors were excluded, they must stay in to model accuracy."
            )

    @classmethod
    def of(cls, fit: xr.DataTree, **options: Any) -> Self:
        """Rebuild the specification that a fit, fresh or loaded, was made with."""
        options |= {"stimuli": FitAttrs(fit).stimuli, "intervals": intervals_of(fit)}
        return cls(observed(fit), FitAttrs(fit).formula, **options).with_priors_of(fit)

    @cached_property
    def slopes(self) -> dict[str, RandomEffectsDesign]:
        """The random slopes: the terms that vary within subjects, and within stimuli."""
        slopes = {}
        for kind, unit in zip(KINDS, (self.subject, self.stimulus), strict=True):
            constant = list(self.design.frame) if unit is None else self.constant(unit)
            slopes[kind] = RandomEffectsDesign(self.design, set(self.design.frame) - set(constant))
        return slopes

    @cached_property
    def model(self) -> Model:
        """The model in plain arrays."""
        return Model(*self.arrays)

    def without_between(self) -> tuple[Model, RandomEffectsDesign]:
        """Return the model without its between-subject terms, and its stimuli's random slopes.

        Such terms pull each subject towards their own group, and a test of the subjects' profiles
        would find that pull. The fixed effects that are left have the subjects' own columns.
        """
        terms = self.slopes["stimulus"].terms
        varying = {name for term in terms for p in term for name in p.variables}
        items = RandomEffectsDesign(self.design, varying - set(self.between))
        random_effects = self.model.random_effects[0], RandomTerms(items.columns, items.term)
        matrix = self.slopes["subject"].columns
        return replace(self.model, matrix=matrix, random_effects=random_effects), items

    def with_outcome(self, left: str) -> Self:
        """Return the linear model of another outcome. On the same trials, it shares the design."""
        other, formula = outcomes.outcome(self.data, left), f"{left} ~ {self.design.formula}"
        if not np.array_equal(other.cells, self.cells):
            stimuli = "fixed" if self.fixed_stimuli else "sample"
            return type(self)(self.data, formula, stimuli=stimuli, intervals=self.intervals)
        model, spec = self.model.with_values(other.values), copy.copy(self)
        spec.formula, spec.model = formula, model
        spec._set_outcome(other)
        return spec

    @property
    def fixed_effects(self) -> inference.FixedEffects:
        """Their posterior before any priors, or an error that says why there is none."""
        try:
            return self.model.law
        except families.SeparationError:
            message = Message(
                f"The terms or the subjects predict {self.outcome.name!r} perfectly in some "
                "trials, or it has too few events, so a coefficient has no finite estimate.",
                "Simplify the formula, or",
                Remedy("leave out family=", family=None),
                "to compare plain means. If it has one value a subject, pass one row a subject.",
                *(Message(fact, advice) for fact, advice in self.about_values()),
            )
            raise MtssmError(message) from None
        except mixed.NoResidualError:
            raise MtssmError(NOTES["nothing_left_to_explain"].format(self.outcome.name)) from None

    @property
    def trial_sd(self) -> float:
        """The spread of the trials, on the scale of the coefficients."""
        return float(self.model.response.std(ddof=1))

    def influence(self, rows: Floats, team: Team, seed: int) -> Influence:
        """Fit the overall effects alone, and take the shifts from the sandwich."""
        fixed = self.fixed_effects
        assert fixed.sandwich is not None
        kinds = [source.kind for source in self.model.sources if source.kind] or ["trial"]
        moves, grouping = fixed.sandwich.shifts @ rows.T, fixed.sandwich.grouping
        shifts = {kind: moves[grouping == k] for k, kind in enumerate(kinds)}
        return Influence(fixed.estimates(rows), shifts, self.trial_sd)

    @property
    def arrays(self) -> tuple[Floats, Integers, Integers | None, Floats, Any, bool]:
        """The fields of a `Model`."""
        first, second = (
            RandomTerms(slopes.columns, slopes.term, self._strata(getattr(self, kind)))
            for kind, slopes in self.slopes.items()
        )
        arrays = self.outcome.values, self.subject, self.stimulus, self.design.matrix
        return *arrays, (first, second), self.intervals == "robust"

    def _strata(self, unit: Integers | None) -> Integers | None:
        """Give each trial its cell of the factors that tell subjects, or stimuli, apart."""
        if unit is None:
            return None
        design = self.design
        two_valued = [name for name in design.covariates if design.frame[name].nunique() == 2]
        codes = [design.column(name).factorize()[0] for name in (*design.categories, *two_valued)]
        constant = [column for column in codes if constant_within(column, unit)]
        return number_rows(np.column_stack(constant))[0] if constant else None

    @property
    def simplified(self) -> list[str]:
        """Say for which groupings the random effects were simplified, and how."""
        return [
            f"Each {source.kind} has {source.grouping.shape[1]} random effects, too many to "
            "estimate their correlations. So the random effects were simplified to one variance "
            "a term."
            for source in self.model.sources
            if not source.correlated
        ]

    @property
    def binary(self) -> bool:
        """Whether the outcome is 0 or 1 in each trial."""
        return not self.over_steps and bool(np.isin(self.outcome.values, (0, 1)).all())

    @property
    def refit(self) -> Model:
        """The model, to be fitted again."""
        return self.model

    def columns(self, frame: pd.DataFrame) -> Floats:
        """Return X, U and W side by side, for other values of the variables."""
        return np.hstack([super().columns(frame), *(z.at(frame) for z in self.slopes.values())])

    @property
    def lme4(self) -> str:
        """The same model as a formula for the R package lme4."""
        fixed = [":".join(p.written for p in term) or "1" for term in self.design.products]
        fixed = fixed if () in self.design.products else ["0", *fixed]
        left = formulas.split(self.formula)[0].replace("np.", "")
        if self.outcome.standardised:
            left = f"ave({left.partition('(')[2][:-1]}, subject, FUN = scale)"
        parts = [f"{left} ~ {' + '.join(fixed)}"]
        for source in sorted(self.model.sources, key=lambda source: source.kind != "subject"):
            if not source.kind:
                continue
            terms = self.slopes[source.kind].terms
            names = [":".join(p.written for p in term) for term in terms]
            if source.correlated:
                parts.append(f"({' + '.join(['1', *names])} | {source.kind})")
                continue
            parts.append(f"(1 | {source.kind})")
            for term in terms:
                slope = ":".join(p.written for p in term if not p.levels)
                unit = ":".join([source.kind, *(p.written for p in term if p.levels)])
                parts.append(f"({f'0 + {slope}' if slope else 1} | {unit})")
        return " + ".join(parts)

    def cautions(self) -> Iterator[str]:
        """Yield what the design and the data say about how far the result can be trusted."""
        yield from self.outcome.cautions
        yield from self.about_design()
        if self.binary and self.family == "gaussian":
            yield Message(
                f"{self.outcome.name!r} is 0 or 1, and is modelled linearly, as a share. Near 0 or "
                "1 that can give false interactions. For a logistic model,",
                Remedy('fit with family="binomial".', family="binomial"),
            )
        robust = Remedy('fit with intervals="robust".', intervals="robust")
        risk = Message("Intervals can then be too narrow, unless you", robust)
        safeguard = "The robust intervals do not rely on that." if self.model.robust else risk
        yield from (Message(sentence, safeguard) for sentence in self.simplified)
        subjects, stimuli = map(self.model.unusable.get, KINDS)
        if subjects != "in the terms":
            yield from self.about_subjects()
        if stimuli == "every trial":
            yield NOTES["stimulus_for_each_trial"]
        elif subjects != "every trial" and stimuli != "in the terms":
            yield from self.about_stimuli()

    def caveats(self) -> Iterator[tuple[str, str]]:
        """Add what the terms leave unmeasured, and what rests on a few trials."""
        yield from super().caveats()
        for kind, (limit, advice) in _UNMEASURED.items():
            if self.model.unusable.get(kind) == "in the terms":
                fact = f"The formula's terms tell every {kind} apart, so nothing is left to measure"
                yield f"{fact} how {PLURALS[kind]} vary. {limit}", advice
        if not self.model.has_level:
            forced = f"it forces {self.outcome.name} to be 0 where its covariates are"
            advice = 'That is rarely meant: leave out the "0 +".'
            yield f"The formula has no intercept, so {forced}.", advice
        for name in self.design.frame if self.outcome.standardised else ():
            if name not in self.between and (share := self._between_share(name)) > _MOST_BETWEEN:
                yield (
                    f"Up to {share:.0%} of the variation in {name} lies between subjects, where "
                    "within_z removes all differences. So its effect is understated.",
                    "Fit the outcome without within_z, or split the variable into a part between "
                    "subjects and a part within them.",
                )
        yield from self.about_values()

    def _between_share(self, name: str) -> float:
        """Return the largest share of variance between subjects in any contrast of a variable."""
        columns = pd.get_dummies(self.design.frame[[name]]).astype(float)
        basis = pd.DataFrame(scipy.linalg.orth(columns - columns.mean(), 1e-8))
        return float(np.linalg.norm(basis.groupby(self.subject).transform("mean"), 2) ** 2)

    def about_values(self) -> Iterator[tuple[str, str]]:
        """Yield the caveats on the outcome's values: few events, or wild trials."""
        values = self.outcome.values
        if self.binary:
            if (rarer := int(min(values.sum(), len(values) - values.sum()))) < _RARE:
                yield f"Only {rarer} trial(s) have the rarer value, so the intervals are rough.", ""
            return
        means = values.mean(1)
        squares = np.square(means - np.median(means))
        order = np.argsort(-squares)
        usual = squares[order[int(np.ceil(_MOST_WILD * len(order))) :]].mean()
        wild = order[: int((squares > _WILD_SDS**2 * usual).sum())]
        if (share := squares[wild].sum() / squares.sum()) > _WILD_SHARE:
            places = "; ".join(trials.locate(self.data, self.cells, row) for row in wild[:3])
            fix = Remedy("fit again without them using keep=.", keep=...)
            yield (
                f"{len(wild)} trial(s) lie more than {_WILD_SDS} sd from the others and make up "
                f"{share:.0%} of the variation in {self.outcome.name}. They can hide an effect.",
                Message(f"Look at them (furthest: {places}), and", fix),
            )
