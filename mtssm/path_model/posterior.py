"""A path fit opened for computing.

`Posterior` gives the path model's answers to `Fitted`, its methods paragraph among them. A fit
keeps the fixed effects and the variance components; the random effects are computed when asked for.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, NOTES, FitAttrs, Floats, MtssmError, Remedy, Team, series
from mtssm.design import ContrastMatrix
from mtssm.fits import PLURALS, Fitted, Joint
from mtssm.path_model import checks, families, individuals, inference, result
from mtssm.path_model.specification import Specification, intervals_of
from mtssm.study import clock, trials

_DEFINED = NOTES["path_outcomes"]


class Posterior(Fitted):
    """The specification of a path fit with the posterior of its fixed effects."""

    kind = Specification.kind
    specification: ClassVar[Any] = Specification
    spec: Specification
    verdicts = staticmethod(checks.verdicts)
    _simulator: ClassVar[Any] = checks.Components

    def __init__(self, fit: xr.DataTree) -> None:
        super().__init__(fit)
        self.spec = self.specification.of(fit)
        self.scale = self.profile_scale = self.spec.outcome.scale
        self.capabilities, self.charted = {"individuals", "refitting", "plain_means"}, {}
        if trials.ROW not in self.spec.data:
            self.capabilities.add("paths")
        if self.spec.over_steps:
            self.capabilities |= {"profiles", "onsets"}
            self.charted |= {"average": "mean course", "spread": "spread over time"}
        self.charted |= {"distribution": "distribution", "subject_spread": "spread of each subject"}
        self._from_data = result.fixed_effects_of(fit)
        self.law = self._from_data.with_priors(self.spec.coef_mean, self.spec.coef_sd)

    @staticmethod
    def name_intervals(fit: xr.DataTree) -> str:
        """Say which intervals a fit reports."""
        kinds = " and ".join(PLURALS[kind] for kind in FitAttrs(fit).clusters) or "trials"
        which = {"robust": "robust", "model": "model-based"}[intervals_of(fit)]
        return f"{which} 95% intervals that allow for variation between {kinds}"

    def methods(self) -> Iterator[str]:
        """Describe the model, its priors and its estimation."""
        return sentences(self.fit, self.spec)

    def model_based(self) -> "Posterior | None":
        """Return the same fit with lme4's intervals, unless it has those."""
        if self._from_data.sandwich is None:
            return None
        plain = copy.copy(self)
        plain._from_data = self._from_data._replace(sandwich=None)
        plain.law = plain._from_data.with_priors(self.spec.coef_mean, self.spec.coef_sd)
        return plain

    @cached_property
    def timed(self) -> list[list[str]]:
        """Every effect of the formula, if the outcome has steps."""
        design = self.spec.design
        terms = design.effects() if self.spec.outcome.over_steps else {}
        return [list(names) for names in dict.fromkeys(map(design.variables_of, terms))]

    @property
    def values(self) -> Floats:
        """The outcome on (trials, steps or 1)."""
        return self.spec.outcome.values

    def coefficients(self) -> pd.DataFrame:
        """Summarise the coefficients of the overall effects."""
        terms = pd.Index(self.spec.design.terms, name="term")
        return pd.DataFrame(self.estimates(np.eye(len(terms))), terms)

    def estimates(self, rows: Floats) -> dict[str, Floats]:
        """Return each row's t interval, with its degrees of freedom."""
        return self.law.estimates(rows)

    def joint(self, rows: Floats) -> Joint:
        """Test some rows together."""
        statistic, df = self.law.joint(rows)
        return Joint(statistic, len(rows), df)

    def course(self, question: ContrastMatrix) -> dict[str, Floats]:
        """Return each row's curve with its band."""
        with Team():
            rows = question.rows(self.spec.design)
            bands = np.array([self._course(row[None]).band() for row in rows])
        return dict(zip(("mean", "lower", "upper"), bands.transpose(1, 0, 2), strict=True))

    def curve_draws(self, rows: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw the curves of some rows together, as (count, rows, steps)."""
        with Team():
            return self._course(rows).draw(count, rng).reshape(count, len(rows), -1)

    def _course(self, rows: Floats) -> inference.Course:
        self._need_steps("time course", "mtssm.contrasts(fit) gives its effects")
        return result.curves_of(self.fit).course(self._from_data, rows)

    def profiles(self, draws: Any) -> dict[str, Floats]:
        """Draw each subject's curve in the average condition, or in that of the draws."""
        self._need_steps("profiles", "mtssm.individual_effects(fit) gives each subject's level")
        slopes, rng = self.spec.slopes["subject"], np.random.default_rng(draws.seed)
        model = self.spec.without_between()[0]
        if model.unusable.get("subject") == "every trial":
            raise MtssmError("Each subject has one trial, so its path is their profile already.")
        row = slopes.at(self.spec.design.grid([draws.at]))[0]
        with Team():
            components, scores = checks.Components(model), []
            for k in range(len(components.fits)):
                effects = components.draw(k, draws.draws, rng)[0]
                level = (row @ model.basis_transform @ effects.coef)[None]
                for source, units in zip(model.sources, effects.units, strict=True):
                    if source.kind == "subject":
                        level = level + row @ source.basis_transform @ units
                scores.append(level.T)
            return {"": components.centre + np.stack(scores, -1) @ components.loadings}

    def individuals(self, question: ContrastMatrix, of: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return each unit's own answer to a question, and its reliability."""
        with Team():
            return individuals.individuals(self.spec, question, of)

    def replicates(self, count: int, seed: int) -> Iterator[xr.DataArray]:
        """Simulate the outcome again, on the grid of the data."""
        dims = (*GRID, "step") if self.spec.outcome.over_steps else GRID
        coords = {dim: self.spec.data[dim].to_index() for dim in dims}
        for scores in checks.simulated(self._components, count, seed):
            values = self._components.centre + scores @ self._components.loadings
            yield checks.on_grid(values, self.spec.cells, coords).rename(self.spec.outcome.name)

    def check(self, groups: pd.Series, replicates: int, seed: int) -> xr.Dataset:
        """Set the data beside replicates."""
        with Team():
            table = checks.check(self._components, groups.cat.codes.to_numpy(), replicates, seed)
        table = table.assign_attrs(model=self.kind, axis=self.mean_scale.axis)
        if not self.spec.outcome.over_steps:
            return table.isel(step=0)
        return table.assign_coords(clock.step_coords(self.spec.data))

    @cached_property
    def _components(self) -> checks.Components:
        with Team():
            return self._simulator(self.spec.model)

    def _need_steps(self, what: str, instead: str) -> None:
        if not self.spec.outcome.over_steps:
            problem = f"{self.spec.outcome.name} is one number a trial, so it has no {what}"
            fix = Remedy('fit prepared data with "deviation ~ ...".', formula=...)
            raise MtssmError(f"{problem}; {instead}.", "For the whole path,", fix)


def sentences(fit: xr.DataTree, spec: Specification) -> Iterator[str]:
    """Yield the model, its priors and how it was estimated."""
    outcome = spec.outcome
    if outcome.over_steps:
        window = f" {window}" if (window := clock.clock_of(spec.data).window) else ""
        quantity = _DEFINED.get(outcome.name, outcome.scale.quantity)
        size = f"An effect's overall size is its mean over the steps{window}."
        yield f"The outcome was {quantity}, at every step. {size}"
    elif spec.binary and spec.family == "gaussian":
        yield f"The outcome {outcome.name} was 0 or 1, and was modelled linearly, as a share."
    if outcome.standardised:
        yield NOTES["method_within_z"]
    family = families.FAMILIES.get(spec.family)
    what = "each trial's mean" if outcome.over_steps else outcome.name
    model = f"{family.model if family else 'linear'} mixed model"
    yield f"We fitted a {model} to {what}, equivalent to the lme4 formula {FitAttrs(fit).lme4}."
    yield from estimation(fit, spec)
    if outcome.over_steps:
        yield NOTES["method_time_course"]
    if outcome.over_steps and clock.in_ms(spec.data):
        yield NOTES["method_onset"]
    yield f"The analysis used mtssm {FitAttrs(fit).mtssm_version}."


def estimation(fit: xr.DataTree, spec: Specification) -> Iterator[str]:
    """Yield a mixed model's priors, and how its variances and its intervals were found."""
    yield from spec.simplified
    if spec.fixed_stimuli:
        yield "The stimuli were treated as fixed."
    elif spec.model.unusable.get("stimulus") not in (None, "every trial"):
        yield "The intervals do not allow for variation between stimuli."
    given = [
        f"{term} (mean {mean:g} and SD {sd:g})"
        for term, mean, sd in zip(spec.design.terms, spec.coef_mean, spec.coef_sd, strict=True)
        if np.isfinite(sd)
    ]
    exceptions = f", except for normal ones on {series(given)}" if given else ""
    yield f"Coefficients had {'weak' if spec.rare else 'flat'} priors{exceptions}."
    if spec.rare:
        yield NOTES["method_rare_events"]
    laplace = "maximum likelihood under Laplace's approximation,"
    how = laplace if spec.family in families.FAMILIES else "restricted maximum likelihood"
    yield NOTES["method_variances"].format(how)
    if spec.model.robust:
        clusters = series(FitAttrs(fit).clusters or ["trial"])
        yield NOTES["method_cluster_robust"].format(clusters)
