"""From prepared data and the arguments of `fit` to a `Model`, and back from a fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import FitAttrs, Floats, StudyAttrs, Team
from mtssm.design import contrasts, matrix
from mtssm.design.formula import Priors, normal_priors
from mtssm.errors import Message, MtssmError, Remedy, check_choice, listing, unknown
from mtssm.fits import check_fit, observed
from mtssm.fits.model_frame import LOGISTIC_SD, Influence, ModelFrame, Refit
from mtssm.side_model.estimate import Refitted, estimate, summarise
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.model import DEFAULT_PRIOR_SD, RANGES, Model, course_columns, population_basis
from mtssm.study import trials

_LARGEST_PRIOR_LOGIT = 100.0


class SidesFrame(ModelFrame):
    """The trials of a model of which side the cursor is on."""

    kind = "side"

    def __init__(self, data: xr.Dataset, terms: str, stimuli: str, least_steps: int) -> None:
        if (steps := trials.angles(data).shape[-1]) < least_steps:
            raise MtssmError(f"The data need at least {least_steps} steps; got {steps}.")
        super().__init__(data, terms, trials.analysed_mask(data), stimuli)
        if objection := why_sideless(data, self.as_path.replace("deviation", "x", 1), self.kind):
            raise MtssmError(objection)


class Specification(SidesFrame):
    """A model with its labels. The arguments are those of `mtssm.fit`."""

    centred_slopes = True

    def __init__(
        self,
        data: xr.Dataset,
        formula: str,
        *,
        priors: Priors = None,
        filter: str = "gaussian",
        time_varying: str | Sequence[str] | None = None,
        population: bool = False,
        sigma: float | str = 1.0,
        slopes: str | None = None,
        stimuli: str = "sample",
    ) -> None:
        check_choice("filter", filter, ("gaussian", "exact"))
        low, high = RANGES["sigma"]
        if sigma != "estimate" and not (isinstance(sigma, Real) and low <= float(sigma) <= high):
            raise MtssmError(f'sigma must be "estimate" or from {low} to {high}; got {sigma!r}.')
        super().__init__(data, formula, stimuli, least_steps=2)
        self.timed = _timed(self.design, time_varying)
        self.time_varying = [":".join(names) for names in self.timed]
        if slopes is not None and not isinstance(slopes, str):
            raise MtssmError(f'slopes takes one factor, as in slopes="type"; got {slopes!r}.')
        self.slope_levels = self.design.levels(slopes) if slopes else []
        self.filter, self.population, self.sigma, self.slopes = filter, population, sigma, slopes
        self.coef_mean, self.coef_sd = normal_priors(priors, self.design.terms, DEFAULT_PRIOR_SD)
        if (largest := np.abs(self.design.matrix @ self.coef_mean).max()) > _LARGEST_PRIOR_LOGIT:
            problem = f"The priors' means give some trials a shift of {largest:.3g}."
            advice = "Give them on the log-odds scale, where effects are rarely above 5."
            raise MtssmError(f"{problem} {advice}")

    @classmethod
    def of(cls, fit: xr.DataTree) -> Self:
        """Rebuild the specification that a fit, fresh or loaded, was made with."""
        check_side(fit, "This", "See the manual's guide to the two models.")
        kept = FitAttrs(fit)
        options: dict[str, Any] = {"filter": kept.filter, "time_varying": kept.time_varying}
        options |= {"sigma": kept.sigma, "slopes": kept.slopes, "stimuli": kept.stimuli}
        spec = cls(observed(fit), kept.formula, population=bool(kept.population), **options)
        if spec.timed and not kept.course_scale:
            spec.design.calls = {}  # Such a fit gave freq itself a course, and not log(freq).
        spec.centred_slopes = bool(kept.slope_scale)
        return spec.with_priors_of(fit)

    def caveats(self) -> Iterator[tuple[str, str]]:
        """Add the levels in which the cursor keeps to one side."""
        yield from super().caveats()
        side = self.model.side
        hits, seen = (side == 1).sum(1), (side != MISSING).sum(1)
        factors = [(name, self.design.frame[name]) for name in self.design.factors]
        for name, factor in factors or [("", trials.factor(self.data, None, self.cells))]:
            share = np.bincount(factor.cat.codes, hits) / np.bincount(factor.cat.codes, seen)
            for value, where in ((0, "target"), (1, "distractor")):
                if len(levels := factor.cat.categories[share == value]):
                    which = f"Where {name!r} is {listing(levels, 5)}" if name else "In these data"
                    fact = f"{which}, the cursor never leaves the {where}'s side."
                    effect = "The size of that effect is set by the prior and not by the data."
                    yield f"{fact} {effect}", "Report only its direction."

    @property
    def refit(self) -> Refit:
        """The model, to be fitted again."""
        return Refitted(self.model)

    @property
    def unidentified(self) -> list[str]:
        """The between-subject variables, whose effects the subjects' states absorb."""
        return self.of_subjects if len(self.subjects) > 1 else []

    def influence(self, rows: Floats, team: Team, seed: int) -> Influence:
        """Sample, and measure the shifts by the jackknife."""
        result = estimate(self.model, team, np.random.default_rng(seed), chains=4)
        if not result.spreads:
            raise MtssmError("There are too few trials for the side model's robust intervals.")
        both = (draws.reshape(-1, rows.shape[1]) for draws in (result.draws, result.chains.theta))
        adjusted, unadjusted = (draws @ rows.T for draws in both)
        shifts = {kind: spread.moves @ -rows.T for kind, spread in result.spreads.items()}
        return Influence(summarise(adjusted, unadjusted, result.df), shifts, LOGISTIC_SD)

    @property
    def attrs(self) -> dict[str, Any]:
        """What a fit records so that `of` can rebuild this."""
        return {
            "formula": self.design.formula,
            "filter": self.filter,
            "time_varying": self.time_varying,
            "population": int(bool(self.population)),
            "sigma": self.sigma if self.sigma == "estimate" else float(self.sigma),
            "slopes": self.slopes or "",
        }

    def course_columns(self, settings: pd.DataFrame) -> Floats:
        """Return the columns that multiply the courses, with covariates on the formula's scale."""
        frame = self.design.frame
        for name in self.design.covariates:
            if call := self.design.calls.get(self.design.entered(name)):
                values = np.broadcast_to(call.at(settings, False)[:, 0], len(settings))
                frame = frame.assign(**{name: self.design.column(call.name)})
                settings = settings.assign(**{name: values})
        return course_columns(frame, self.timed, settings)

    @cached_property
    def model(self) -> Model:
        """The model in plain arrays."""
        angle = trials.angles(self.data)
        side = (angle > np.pi / 2).view(np.int8)[self.cells]
        side[np.isnan(angle)[self.cells]] = MISSING
        sigma = None if self.sigma == "estimate" else float(self.sigma)
        arrays = side, self.subject, self.stimulus, self.design.matrix
        model = Model(*arrays, self.coef_mean, self.coef_sd, filter=self.filter, sigma=sigma)
        if self.population:
            model = replace(model, population_basis=population_basis(side.shape[1]))
        if self.slopes:
            level = self.design.column(self.slopes).cat.codes.to_numpy(np.int64)
            model = model.with_slopes(level, self.centred_slopes)
        return model.with_courses(self.course_columns(self.design.frame)) if self.timed else model


def why_sideless(data: xr.Dataset, instead: str = "", model: str = "side") -> str | None:
    """Say why a model of sides cannot take these data, if so, and name the formula `instead`."""
    other = partial(Remedy, formula=...)
    if not trials.scaled(data):
        return Message(
            f"The {model} model needs paths that are scaled to one of two responses, and these "
            "were prepared with scale=False.",
            other(f"Fit {instead!r}."),
        )
    if StudyAttrs(data).towards == "right":
        return Message(
            f'The {model} model measures the pull of a wrong answer, and with towards="right" '
            "neither side is one.",
            other(f"Fit {instead!r},"),
            "or",
            Remedy("name the correct side with towards=.", towards=...),
        )
    if StudyAttrs(data).align not in (None, "movement"):
        return Message(
            f"The {model} model needs the cursor on one side at every step, but with "
            f"align={StudyAttrs(data).align!r} many steps find it resting at the start.",
            Remedy('Prepare with align="movement",', align="movement"),
            "or",
            other(f"fit the path model, {instead!r}."),
        )
    return None


def _timed(design: matrix.Design, given: str | Sequence[str] | None) -> list[list[str]]:
    """List the effects that get a course. An interaction brings the effects within it."""
    effects: dict[frozenset[str], list[str]] = {}
    for text in dict.fromkeys([given] if isinstance(given, str) else given or ()):
        names = contrasts.variables(design, "time_varying", text)
        for name in names:
            if name not in design.frame:
                raise unknown("variable in the formula called", name, design.frame)
        if not design.crosses(names):
            advice = f"Add it: {' * '.join(names)}."
            raise MtssmError(f"The formula has no interaction {text!r} to vary over time. {advice}")
        for size in range(1, len(names) + 1):
            for part in combinations(names, size):
                effects.setdefault(frozenset(part), list(part))
    return list(effects.values())


def check_side(fit: Any, what: str, instead: str) -> None:
    """Refuse anything but a fit of the side model, and say what to use for another."""
    check_fit(fit)
    if FitAttrs(fit).model != "side":
        raise MtssmError(
            f"{what} belongs to the side model, whose formula has no left side, and this is a fit "
            f"of {FitAttrs(fit).formula!r}. {instead}"
        )
