"""A path fit opened for computing."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common.arrays import GRID, Floats, Integers
from mtssm.common.parallel import Team
from mtssm.design.asking import Question
from mtssm.design.slopes import Slopes
from mtssm.errors import MtssmError
from mtssm.fits.fitted import Capability, Fitted, Joint
from mtssm.path_model import checks, individuals, methods, result
from mtssm.path_model.components import Components
from mtssm.path_model.curves import Course
from mtssm.path_model.model import Columns
from mtssm.path_model.specification import Specification, intervals_of
from mtssm.study.clock import step_coords
from mtssm.study.trials import ROW


class Posterior(Fitted):
    """The specification of a path fit with the laws of its effects."""

    kind = "path"
    spec: Specification
    verdicts = staticmethod(checks.verdicts)

    def __init__(self, fit: xr.DataTree) -> None:
        super().__init__(fit)
        self.spec = Specification.of(fit)
        self.scale = self.profile_scale = self.spec.outcome.scale
        self._from_data = result.law_of(fit)
        self.law = self._from_data.with_priors(self.spec.coef_mean, self.spec.coef_sd)

    @staticmethod
    def name_intervals(fit: xr.DataTree) -> str:
        """Say which intervals a fit reports."""
        plurals = {"subject": "subjects", "stimulus": "stimuli"}
        kinds = " and ".join(plurals[kind] for kind in fit.attrs["clusters"]) or "trials"
        which = {"robust": "robust", "model": "model-based"}[intervals_of(fit)]
        return f"{which} 95% intervals that allow for variation between {kinds}"

    @property
    def capabilities(self) -> set[Capability]:
        """Individuals, and what the data and the outcome allow."""
        paths: set[Capability] = set() if ROW in self.spec.data else {"paths"}
        courses: set[Capability] = {"profiles", "onsets"} if self.spec.over_steps else set()
        return {"individuals", *paths, *courses}

    def methods(self) -> Iterator[str]:
        """Describe the model, its priors and its estimation."""
        return methods.sentences(self.fit, self.spec)

    def model_based(self) -> "Posterior | None":
        """Return the same fit with lme4's intervals, unless it has those."""
        if self._from_data.sandwich is None:
            return None
        plain = copy.copy(self)
        plain._from_data = self._from_data._replace(sandwich=None)
        plain.law = plain._from_data.with_priors(self.spec.coef_mean, self.spec.coef_sd)
        return plain

    @property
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
        """Return the t law of each row."""
        return self.law.estimates(rows)

    def joint(self, rows: Floats) -> Joint:
        """Test some rows together."""
        statistic, df = self.law.joint(rows)
        return Joint(statistic, len(rows), df)

    def course(self, question: Question) -> dict[str, Floats]:
        """Return each row's curve with its band."""
        with Team():
            rows = question.rows(self.spec.design)
            found = np.array([self._course(row[None]).band() for row in rows])
        return dict(zip(("mean", "lower", "upper"), found.transpose(1, 0, 2), strict=True))

    def curve_draws(self, rows: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draw the curves of some rows together, as (count, rows, steps)."""
        with Team():
            return self._course(rows).draw(count, rng).reshape(count, len(rows), -1)

    def _course(self, rows: Floats) -> Course:
        self._need_steps("time course", "mtssm.contrasts(fit) gives its effects")
        return result.curves_of(self.fit).course(self._from_data, rows)

    def observed(self, group: Integers) -> Floats:
        """Return the mean outcome in each group of trials."""
        return np.bincount(group, self.values.mean(1)) / np.bincount(group)

    def profiles(self, draws: Any) -> dict[str, Floats]:
        """Draw each subject's curve in the average condition.

        The model is fitted again without its between-subject terms. They would pull each subject
        towards their own group, and a test of the profiles would find that pull.
        """
        self._need_steps("profiles", "mtssm.individual_effects(fit) gives each subject's level")
        slopes, rng = self.spec.slopes["subject"], np.random.default_rng(draws.seed)
        varying = {
            name
            for term in self.spec.slopes["stimulus"].terms
            for p in term
            for name in p.variables
        }
        items = Slopes(self.spec.design, varying - set(self.spec.between))
        own = self.spec.model.own[0], Columns(items.columns, items.term)
        model = replace(self.spec.model, matrix=slopes.columns, own=own)
        if model.unusable.get("subject") == "every trial":
            raise MtssmError("Each subject has one trial, so its path is their profile already.")
        row = slopes.at(self.spec.design.grid([{}]))[0]
        with Team():
            components, scores = Components(model), []
            for k in range(len(components.fits)):
                effects = components.draw(k, draws.draws, rng)[0]
                level = (row @ model.turn @ effects.coef)[None]
                for source, units in zip(model.sources, effects.units, strict=True):
                    if source.kind == "subject":
                        level = level + row @ source.turn @ units
                scores.append(level.T)
            return {"": components.centre + np.stack(scores, -1) @ components.loadings}

    def individuals(self, question: Question, of: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return each unit's own answer to a question, and its reliability."""
        with Team():
            return individuals.individuals(self.spec, question, of)

    def replicates(self, count: int, seed: int) -> Iterator[xr.DataArray]:
        """Simulate the outcome again, on the grid of the data."""
        dims = (*GRID, "step") if self.spec.outcome.over_steps else GRID
        coords, found = {dim: self.spec.data[dim].to_index() for dim in dims}, self._components
        for scores in checks.simulated(found, count, seed):
            values = found.centre + scores @ found.loadings
            yield checks.on_grid(values, self.spec.cells, coords).rename(self.spec.outcome.name)

    def check(self, groups: pd.Series, replicates: int, seed: int) -> xr.Dataset:
        """Set the data beside replicates."""
        with Team():
            found = checks.check(self._components, groups.cat.codes.to_numpy(), replicates, seed)
        found = found.assign_attrs(model=self.kind, axis=self.scale.axis)
        if not self.spec.outcome.over_steps:
            return found.isel(step=0)
        return found.assign_coords(step_coords(self.spec.data))

    @cached_property
    def _components(self) -> Components:
        with Team():
            return Components(self.spec.model)

    def _need_steps(self, what: str, instead: str) -> None:
        if not self.spec.outcome.over_steps:
            raise MtssmError(
                f"{self.spec.outcome.name} is one number a trial, so it has no {what}; {instead}. "
                'For the whole path, fit prepared data with "deviation ~ ...".'
            )
