"""The model frame: the trials that a model is fitted to, with their design, subjects and stimuli.

As in R, a model frame holds the rows that are left after exclusions and the variables that the
formula names. Subjects and stimuli are its two crossed *groupings*, and one of them is a *unit*.
Each model's specification adds its outcome and options. `Refit` is the same in plain arrays.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, Floats, Integers, Mask, Rng, Team
from mtssm.common.arrays import by_cluster, constant_within, number_rows
from mtssm.common.wording import at_note, series
from mtssm.design import Design, Setting
from mtssm.design.formula import normal_priors, quote, with_intercept
from mtssm.errors import Message, MtssmError, Remedy, check_choice, listing
from mtssm.reading import history, kinds
from mtssm.study import measures, plausibility, trials

PLURALS = {"subject": "subjects", "stimulus": "stimuli", "trial": "trials"}
FEW_CLUSTERS = 10
_MOST_CODES, _MOST_CELLS = 4, 32
NOT_A_SAMPLE = Message(
    "If the stimuli are your conditions themselves and not a sample,",
    Remedy('fit with stimuli="fixed".', stimuli="fixed"),
)


KNOWN_DF = 1e9
"""The degrees of freedom of a grouping that adds no uncertainty, because the model has none."""


class VarianceParts(NamedTuple):
    """Some estimates, and the components of their variance: subjects, stimuli and trials."""

    estimate: Floats  # (rows,)
    measured: Floats  # (3, rows): the parts, as the subjects and the stimuli show them
    assumed: Floats  # (3, rows): the parts under the model
    df: Floats  # (2, rows): of the spread between subjects, and of that between stimuli
    two_way: bool  # whether an interval adds the two spreads, or takes the wider


class Influence(NamedTuple):
    """Some estimates, and how far each subject and each stimulus moves them."""

    estimates: dict[str, Floats]  # as from `Fitted.estimates`
    shifts: dict[str, Floats]  # by "subject", "stimulus" or "trial": (units, rows)
    trial_sd: float  # the spread of the trials on the estimates' scale


LOGISTIC_SD = np.pi / np.sqrt(3)


def split_variance(clustered: Floats, df: Floats, trials: Floats) -> Floats:
    """Take the trials' noise out of the variances by subject and by stimulus, which both hold."""
    if (df < KNOWN_DF).sum(0).max() == 1:  # One grouping's variance is the whole.
        trials = np.minimum(trials, clustered.sum(0))
    return np.vstack([(clustered - trials).clip(0), trials])


def renumbered(unit: Integers | None) -> Any:
    """Close the gaps in some codes of subjects or stimuli, if there are any codes."""
    return None if unit is None else np.unique(unit, return_inverse=True)[1]


class Refit(ABC):
    """A model in plain arrays, as studies that fit it hundreds of times need it."""

    subject: Integers
    stimulus: Integers | None
    tests: pd.Index
    """The names of the answers of `finds_labels`."""

    @abstractmethod
    def select(self, trials: Integers, subject: Integers, stimulus: Integers | None) -> Self:
        """Keep some trials, repeats allowed, under new subjects and stimuli."""

    @abstractmethod
    def variance_parts(self, rows: Floats, team: Team) -> VarianceParts:
        """Fit, and split the variance of some weighted sums of the coefficients."""

    @abstractmethod
    def finds_labels(self, labels: Floats, over_time: bool, team: Team, rng: Rng) -> list[bool]:
        """Fit an intercept and some columns alone, and tell which `tests` find their effect."""


class ModelFrame(ABC):
    """The model frame: a formula's terms on some trials. Each model adds outcome and options."""

    outcome_name = ""  # The side model's has none.
    over_steps = True
    untestable = ""  # Why differences between subjects cannot be tested, if they cannot.

    def __init__(self, data: xr.Dataset, terms: str, cells: Mask, stimuli: str) -> None:
        check_choice("stimuli", stimuli, ("sample", "fixed"))
        if not cells.any():
            reasons = Remedy("mtssm.exclusions(data) gives the reasons.", exclusions=...)
            raise MtssmError("No trial is left to fit.", reasons)
        if re.search(r"\bwithin_z\s*\(", terms):
            cause = 'within_z is for the outcome only, as in "within_z(MAD) ~ condition".'
            fix = "For a term, add the standardised variable to the data first, or use scale()."
            raise MtssmError(f"{cause} {fix}")
        self.data, self.cells, self.fixed_stimuli = data, cells, stimuli == "fixed"
        self.design = Design(data, terms, cells)
        self.coef_mean, self.coef_sd = normal_priors(None, self.design.terms, np.inf)  # Flat ones.
        self._about_names = list(measures.about_names(data, self.design.frame))
        self.subjects = data["subject"].to_numpy()[cells.any(1)]
        self.subject: Integers = np.nonzero(cells[cells.any(1)])[0]

    @property
    @abstractmethod
    def refit(self) -> Refit:
        """The model, to be fitted again."""

    def influence(self, rows: Floats, team: Team, seed: int) -> Influence:
        """Fit as `mtssm.fit` does by default, but only as far as some contrasts need."""
        raise NotImplementedError

    def like_angles(self, angles: Floats) -> xr.DataArray:
        """Lay the trials' simulated angles out as the data's, with NaN wherever those have it."""
        real = self.data["angle"].transpose("subject", "trial", "step")
        values = real.to_numpy().astype(float)
        values[self.cells] = np.where(np.isnan(values[self.cells]), np.nan, angles)
        return real.copy(data=values)

    def unit_labels(self, kind: str) -> list[str]:
        """Name each "subject", "stimulus" or "trial" alike in every selection of the trials."""
        if kind == "subject":
            return [f"subject {subject}" for subject in self.subjects]
        named, unnamed = [], np.argwhere(self.cells)
        if kind == "stimulus" and self.stimuli is not None:
            named, unnamed = list(self.stimuli.cat.categories), unnamed[self.stimuli.isna()]
        ids = self.data["subject"].values, self.data["trial"].values
        return [f"stimulus {s}" for s in named] + [f"{ids[0][i]}, {ids[1][j]}" for i, j in unnamed]

    @property
    def priors(self) -> xr.Dataset:
        """The coefficients' priors, as a fit keeps them in `constant_data`."""
        moments = {"prior_mean": ("term", self.coef_mean), "prior_sd": ("term", self.coef_sd)}
        return xr.Dataset(moments, {"term": self.design.terms})

    def with_priors_of(self, fit: xr.DataTree) -> Self:
        """Take over the priors that a fit kept."""
        kept = fit.children["constant_data"].to_dataset()
        self.coef_mean, self.coef_sd = kept["prior_mean"].values, kept["prior_sd"].values
        return self

    @property
    def as_path(self) -> str:
        """The same terms in a formula of the path model."""
        return f"deviation ~ {with_intercept(self.design.formula)}"

    def columns(self, frame: pd.DataFrame) -> Floats:
        """Return all that the model needs of the design, for other values of the variables."""
        return self.design.matrix_for(frame)

    def column(self, name: str) -> pd.Series:
        """Return any trial variable for the model's trials, as the formula sees it if it does."""
        if name in self.design.frame or name in self.design.categories:
            return self.design.column(name)
        return trials.table(self.data, [name], self.cells)[name]

    @cached_property
    def stimuli(self) -> pd.Series | None:
        """Each trial's stimulus, if the data say."""
        if "stimulus" not in trials.variables(self.data):
            return None
        column = trials.as_factor(self.column("stimulus"))
        return column if column.notna().any() else None

    @cached_property
    def stimulus(self) -> Integers | None:
        """Codes for the stimuli, if they are a sample. A trial without one has its own."""
        if self.stimuli is None or self.fixed_stimuli:
            return None
        codes = self.stimuli.cat.codes.to_numpy(np.int64, copy=True)
        codes[codes < 0] = codes.max() + 1 + np.arange((codes < 0).sum())
        return codes

    @cached_property
    def between(self) -> list[str]:
        """The formula's variables that are constant within subjects."""
        return self.constant(self.subject)

    @cached_property
    def constant_categories(self) -> list[str]:
        """The factors, and the calls such as C(age > 50), that are constant within subjects."""
        codes = {name: self.design.column(name).cat.codes for name in self.design.categories}
        return [name for name, c in codes.items() if constant_within(c.to_numpy(), self.subject)]

    @property
    def of_subjects(self) -> list[str]:
        """Every name by which a question can ask for something that is constant within subjects."""
        calls = [n for n, p in self.design.calls.items() if set(p.variables) <= set(self.between)]
        return list(dict.fromkeys([*self.between, *self.constant_categories, *calls]))

    @property
    def unidentified(self) -> list[str]:
        """The variables whose main effects the coefficients cannot give."""
        return self.of_subjects if self.untestable else []

    def check_testable(self, names: list[str]) -> None:
        """Refuse a difference that lies wholly between subjects, if the outcome has lost those."""
        if self.untestable and names and set(names) <= set(self.of_subjects):
            raise MtssmError(f"{' x '.join(names)} cannot be tested. {self.untestable}")

    def constant(self, unit: Integers) -> list[str]:
        """List the formula's variables that are constant within each subject, or each stimulus."""
        frame = self.design.frame
        return [name for name in frame if constant_within(pd.factorize(frame[name])[0], unit)]

    def by_unit(self, unit: Integers) -> pd.DataFrame:
        """Return the `constant` variables, with one row a subject or a stimulus."""
        return self.design.frame[self.constant(unit)].iloc[by_cluster(np.arange(len(unit)), unit)]

    @cached_property
    def subject_settings(self) -> list[dict]:
        """Each subject's values of the variables between subjects, or one empty setting for all."""
        return self.by_unit(self.subject).to_dict("records") or [{}]

    @cached_property
    def condition(self) -> Integers:
        """Number each trial's cell of the formula's factors."""
        codes = [self.design.column(name).cat.codes for name in self.design.factors]
        return number_rows(np.column_stack([np.zeros(len(self.subject)), *codes]))[0]

    def having(self, setting: Setting, few_values: int = 0) -> Mask:
        """Mark the trials with a setting's levels, and its values of covariates with so few."""
        chosen = np.ones(len(self.subject), bool)
        for name, value in self.design.grid([setting]).iloc[0].items() if setting else ():
            column = self.design.column(str(name))
            same = (column == value).to_numpy()
            if name in self.design.categories or (same.any() and column.nunique() <= few_values):
                chosen &= same
        return chosen

    def other_cells(self, setting: Setting) -> list[dict[str, str]]:
        """List the cells of the factors within subjects that a setting leaves open, if few."""
        taken = {*setting, *self.between}
        others = {n: levels for n, levels in self.design.factors.items() if n not in taken}
        if math.prod(map(len, others.values())) > _MOST_CELLS:
            return [{}]
        return [dict(zip(others, levels, strict=True)) for levels in product(*others.values())]

    def held(self, at: Setting | None) -> str:
        """Say where a model's means hold the other variables, which no observed mean does."""
        free = [n for n in self.design.covariates if n not in (*(at or ()), *self.between)]
        free = [name for name in free if not all(p.levels for p in self.design.using(name))]
        means = f"The model holds {series(free)} at the mean." if free else ""
        return f"{at_note(at)} {means}".strip()

    def trial_means(self, values: Floats) -> Floats:
        """Average each trial over the steps, NaN if it has none.

        A trial with gaps is taken to lie as far from its condition's curve in them as elsewhere.
        Its plain mean would depend on when the gaps are.
        """
        if not np.isnan(values).any():
            return values.mean(1)
        table = pd.DataFrame(values)
        usual = table.groupby(self.condition).transform("mean").fillna(table.mean())
        return (usual.mean(axis=1) + (table - usual).mean(axis=1)).to_numpy()

    def subject_means(self, values: Floats, chosen: Mask | None = None) -> Floats:
        """Average each subject's trials, or the chosen ones. The factors' cells count equally."""
        cell, first = number_rows(np.column_stack([self.subject, self.condition]))
        rows = slice(None) if chosen is None else chosen
        cells = pd.DataFrame(values[rows]).groupby(cell[rows]).mean()
        means = cells.groupby(self.subject[first][cells.index]).mean()
        return means.reindex(range(len(self.subjects))).to_numpy()

    def caveats(self) -> Iterator[tuple[str, str]]:
        """Yield each fact that changes what the findings mean, with any advice about it."""
        if len(self.subjects) == 1:
            fact = "There is a single subject, so the result describes that person and no one else."
            yield fact, ""
        if len(twice := pd.Index(self.subjects)[pd.Index(self.subjects).duplicated()]):
            yield (
                f"The subjects {listing(twice, 3)} occur twice, as after joining two studies, and "
                "each counts as two people.",
                'If they are the same people, join along "trial". If not, give them other ids.',
            )
        for kind, unit in (("subject", self.subject), ("stimulus", self.stimulus)):
            if unit is not None and (alone := _alone(self.design.matrix, unit)).any():
                yield (
                    f"{listing(np.array(self.design.terms)[alone], 5)}: each rests on a single "
                    f"{kind}, whose spread cannot be measured, so its interval describes that "
                    f"{kind} and does not carry over to others.",
                    "",
                )

    def cautions(self) -> Iterator[str]:
        """Yield what the design and the data say about how far a result can be trusted."""
        for part in (self.about_design(), self.about_subjects(), self.about_stimuli()):
            yield from part

    def about_design(self) -> Iterator[str]:
        """Yield the `caveats` as warnings, and one for each covariate that looks like codes."""
        yield from (Message(fact, advice) for fact, advice in self.caveats())
        design = self.design
        yield from history.remarks(self.data, design.frame)
        yield from plausibility.about_measures(self.data, design.frame)
        yield from self._about_names
        terms = [(p, len(term) > 1) for term in design.products for p in term]
        for name in dict.fromkeys(p.name for p, _ in terms if design.is_numeric(p.name)):
            values = np.unique(design.column(name))
            plain = all(p.name == name for p in design.using(name))
            crossed = any(p.name == name and shared for p, shared in terms)
            spelled = quote(name) if name in design.frame else name.removeprefix("I(")[:-1]
            plain &= name in design.frame or name.startswith("I(")
            # Two values make one difference either way, but they weight other effects unequally.
            if plain and (values % 1 == 0).all() and 3 - crossed <= len(values) <= _MOST_CODES:
                yield (
                    f"{name!r} has only the values {series(map(kinds.label, values))}. It is "
                    "fitted as a covariate: a straight line, with other effects at its mean of "
                    f"{design.column(name).mean():.3g}. If those numbers are codes for groups or "
                    f"conditions, write C({spelled}) in the formula."
                )

    def about_subjects(self, clustered: bool = True) -> Iterator[str]:
        """Yield a warning if there are few subjects."""
        if 1 < (subjects := len(self.subjects)) < FEW_CLUSTERS and clustered:
            yield _too_few(subjects, "subjects")

    def about_stimuli(self) -> Iterator[str]:
        """Yield a warning if the stimuli are unknown or few, unless they are no sample."""
        if self.fixed_stimuli:
            return
        if self.stimuli is None or self.stimulus is None:
            yield Message(
                NOTES["no_stimulus_column"],
                Remedy('Name the column: mtssm.read(..., stimulus="...").', stimulus=...),
                NOT_A_SAMPLE,
            )
        elif unnamed := self.stimuli.isna().sum():
            yield f"{unnamed} trial(s) name no stimulus; each counts as a stimulus of its own."
        elif (stimuli := self.stimulus.max() + 1) < FEW_CLUSTERS:
            yield Message(_too_few(stimuli, "stimuli"), NOT_A_SAMPLE)


def _too_few(count: int, units: str) -> str:
    return NOTES["few_clusters"].format(count, units, FEW_CLUSTERS)


def _alone(matrix: Floats, cluster: Integers) -> np.ndarray:
    """Tell which terms could not be estimated without some one of several clusters."""
    norms = np.linalg.norm(matrix, axis=0)
    basis, triangle = np.linalg.qr(matrix / norms)
    lost = np.zeros(len(norms), bool)
    for candidate in np.flatnonzero(np.bincount(cluster, np.square(basis).sum(1)) > 1 - 1e-8):
        _, shares, axes = np.linalg.svd(basis[cluster == candidate], full_matrices=False)
        if (shares > 1 - 1e-8).any():
            lost |= (np.abs(np.linalg.solve(triangle, axes[shares > 1 - 1e-8].T)) > 1e-6).any(1)
    return lost & (cluster.max() > 0)
