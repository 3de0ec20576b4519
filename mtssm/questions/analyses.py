"""The analyses of a multiverse: from choices of outcome, rule and preparation to estimates.

Each analysis gives what `fit` and `contrasts` would, but the work is shared. Paths are prepared and
measured once, and a rule only masks trials, since screening judges the whole study whatever is
kept. The outcomes of one set of trials share the design. No time course or draw is computed that
the contrast does not need.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, Floats, MtssmError, Team, collected, listing, unknown
from mtssm.design import Design, contrasts
from mtssm.fits import ModelFrame
from mtssm.models import SWITCHING, specify_each
from mtssm.questions.tables import tested
from mtssm.reading.ragged import sample_variables
from mtssm.study import preparation, screening, trials
from mtssm.study.measures import Measured, add_measures, measure
from mtssm.study.outcomes import COURSES
from mtssm.study.selection import NOT_KEPT, Selection, select

SIDE = "side"
MAIN_OUTCOMES = (SIDE, "deviation", "MAD", "AUC")
OUTCOMES: tuple[str, ...] = (*MAIN_OUTCOMES, "AD", "within_z(MAD)", "within_z(AUC)")
OUTCOMES += ("total_dist", "xpos_flips", "changes_of_mind")
"""The default outcomes, which all grow with the pull of the wrong answer."""

_OF_PATHS = (SIDE, "deviation", *SWITCHING)

Data: TypeAlias = xr.Dataset | pd.DataFrame
_MOST_PAIRS = 200


class Contrast(NamedTuple):
    """One row of `contrasts` or `trends`, in terms that hold for any selection of the trials."""

    label: str
    title: str
    names: list[str]
    by: list[str]
    reference: str | None

    def row(self, spec: ModelFrame) -> Floats:
        """Return the weights of a model's coefficients, or say why it cannot give them."""
        if set(self.names) <= set(spec.unidentified):
            side = "The side model cannot size a difference between subjects."
            raise MtssmError(spec.untestable or side)
        for contrast, question, k in _rows(spec.design, self.names, self.by, self.reference):
            if contrast == self:
                return question.rows(spec.design)[k]
        raise MtssmError(f"These trials lack a level of {self.title}.")


def _rows(
    design: Design, names: list[str], by: list[str], reference: str | None = None
) -> Iterator[tuple[Contrast, contrasts.ContrastMatrix, int]]:
    question = contrasts.differences(design, names, by, None, reference, None, "slope")
    for k, (label, title) in enumerate(zip(question.labels, question.titles, strict=True)):
        yield Contrast(label, title, names, by, reference), question, k


def contrasts_of(design: Design, every: bool = False) -> list[Contrast]:
    """List a formula's pairs, slopes and interactions; `every` adds simple and reversed ones."""
    effects = [list(names) for names in dict.fromkeys(map(design.variables_of, design.effects()))]
    effects = [n for n in effects if contrasts.count_differences(design, n) <= _MOST_PAIRS]
    questions: list[tuple] = [(names, []) for names in effects]
    for names in effects * every:
        for name in names:
            others = [other for other in names if other != name]
            levels = [None, *design.categories.get(name, ())]
            if all(other in design.categories for other in others):
                questions += [([name], others, reference) for reference in levels]
    listed: dict[str, Contrast] = {}
    for question in questions:
        with suppress(MtssmError):  # A covariate that the formula cuts into parts has no slope.
            for contrast, _, _ in _rows(design, *question):
                listed.setdefault(contrast.title, contrast)
    return list(listed.values())


def find_contrasts(design: Design, wanted: contrasts.Names) -> list[Contrast]:
    """Return the contrast with some label, those of some variables, or else all the usual ones."""
    if not (usual := contrasts_of(design)):
        raise MtssmError(f"The formula {design.formula!r} has no contrast or slope to test.")
    if not (names := contrasts.variables(design, "contrast", wanted)):
        return usual
    if of_variables := [c for c in usual if set(c.names) == set(names)]:
        return [contrast for contrast, _, _ in _rows(design, names, [])] or of_variables
    named = [c for c in contrasts_of(design, every=True) if wanted in (c.label, c.title)]
    if len(named) > 1:
        titles = listing(contrast.title for contrast in named)
        raise MtssmError(f"Several contrasts are called {wanted!r}. Choose from {titles}.")
    if not named:
        raise unknown("contrast of this formula called", wanted, [c.label for c in usual])
    return named


def masked(data: Data, kept: xr.DataArray) -> xr.Dataset:
    """Leave trials out of prepared data or of a table, as a rule in `keep` would have."""
    if isinstance(data, pd.DataFrame):
        rows = kept.sel({dim: xr.DataArray(data[dim].to_numpy()) for dim in GRID})
        if not rows.any():
            raise MtssmError("The rule leaves no trial with a usable path.")
        return trials.from_table(data[rows.to_numpy()])
    kept = kept.reindex({dim: data[dim] for dim in GRID}, fill_value=False)
    name, nothing = (trials.ROW, 0) if trials.ROW in data else ("angle", np.nan)
    return data.assign({name: data[name].where(kept, nothing)})


@dataclass(frozen=True)
class Study:
    """The trials that all analyses start from.

    `own` are the prepared data of a fit, which serve as they are for the preparation None.
    """

    raw: xr.Dataset | None
    kept: xr.DataArray
    terms: str
    own: xr.Dataset | None = None
    scale: bool = False  # as in `measures`
    measured: Measured | None = None  # of `own`, if the caller has that already

    def needs_steps(self, outcome: str) -> bool:
        """Tell whether an outcome comes from prepared paths, so that their preparation matters."""
        data = self.raw if self.own is None else self.own
        assert data is not None
        courses = {*COURSES, *(() if self.raw is None else sample_variables(self.raw))}
        name = re.sub(r"^(?:[\w.]+\s*\()+|\)+$|`", "", outcome).strip()
        return outcome in _OF_PATHS or name in courses - set(trials.variables(data))

    def data(self, options: Mapping | None, outcomes: Sequence[str], kept: xr.DataArray) -> Data:
        """Prepare some trials with the options of `prepare`; for None, measure them."""
        named, known = " ".join([self.terms, *outcomes]), None
        if options is None and self.own is not None:
            data, known = masked(self.own, kept), self.measured if kept is self.kept else None
        elif self.raw is None:
            raise MtssmError("Another preparation needs the raw data.")
        elif options is None:
            entropy = "sample_entropy" in self.terms or not set(outcomes) <= set(OUTCOMES)
            measured = measure(select(self.raw, kept), entropy=entropy, scale=self.scale)
            table = measured.table()
            for name in measured.ambiguous:  # As in prepared data, a name is the user's.
                table[name] = table.pop(f"source_{name}")
            if any(name.isidentifier() and name not in table for name in outcomes):
                return table  # An error can then offer every column.
            used = [name for name in table if name.replace("`", "``") in named]
            return table[[name for name in table if name in (*GRID, "stimulus", *used)]]
        else:
            data = preparation.prepare(self.raw, keep=kept, **options)
        return data if self.raw is None else add_measures(data, self.raw, named, self.scale, known)

    def loaders(
        self, options: Mapping | None, outcomes: Sequence[str], masks: Mapping[str, xr.DataArray]
    ) -> dict[str, Callable[[], xr.Dataset]]:
        """Return, for each rule, a function that gives its data."""
        # The span of steps in ms and the tolerance of sample entropy depend on what is kept.
        own_way = "every" in (options or ()) or "sample_entropy" in " ".join(outcomes)
        shared: Data | None = None
        with suppress(MtssmError):  # Each analysis will give its reason.
            shared = None if own_way else self.data(options, outcomes, self.kept)
        return {
            rule: partial(self._load, options, outcomes, kept)
            if shared is None or kept.attrs.get("alone")
            else partial(masked, shared, kept)
            for rule, kept in masks.items()
        }

    def _load(self, options: Mapping | None, outcomes: Sequence[str], kept: xr.DataArray) -> Any:
        return trials.from_table(self.data(options, outcomes, kept))

    def masks(self, rules: Mapping[str, Any]) -> tuple[dict[str, xr.DataArray], list[str]]:
        """Mark the trials of each rule that differs from all before it; add notes on the others."""
        if self.raw is None:
            if any(rule is not None for rule in rules.values()):
                raise MtssmError("Rules need the raw data, and a fit of prepared paths.")
            return {next(iter(rules)): self.kept}, []
        masks: dict[str, xr.DataArray] = {}
        screening.skip_stale_starts(whole := select(self.raw, None))
        notes, alone = [], _judged_alone(whole, self.kept)
        for name, rule in rules.items():
            try:
                met = [cells.reshape(whole.shape) for _, cells in whole.passing(rule)]
            except MtssmError as error:
                raise MtssmError(f"In rules, {name!r}:", error.message) from None
            kept = self.kept.copy(data=np.logical_and.reduce([self.kept.values, *met]))
            if same := [other for other in masks if np.array_equal(masks[other], kept)]:
                notes.append(f"“{name}” keeps the same trials as “{same[0]}”, and is not run.")
            else:
                masks[name] = kept.assign_attrs(alone=met and (alone or _judged_alone(whole, kept)))
        return masks, notes


def _judged_alone(whole: Selection, kept: xr.DataArray) -> bool:
    """Tell whether some trials are a task of their own, so that screening depends on them."""
    selection = whole.whole_study()
    selection.exclude(~kept.values.ravel(), NOT_KEPT)
    return screening.is_separate_task(selection, whole)


def check_preparations(preparations: Mapping[str, Any]) -> None:
    """Refuse options that `prepare` does not have."""
    known = set(inspect.signature(preparation.prepare).parameters) - {"raw", "keep"}
    for name, options in preparations.items():
        if not isinstance(options, Mapping):
            raise MtssmError(f"The preparation {name!r} must be a dict of prepare's options.")
        for option in set(options) - known:
            raise unknown(f"option, in the preparation {name!r}, called", option, sorted(known))


class Answer(NamedTuple):
    """What one analysis says of one contrast. Without `numbers`, `reason` says why it is silent."""

    numbers: dict[str, float] = {}  # noqa: RUF012
    shifts: pd.Series | None = None
    reason: str = ""
    cautions: Sequence[str] = ()


def run(
    load: Callable[[], xr.Dataset],
    terms: str,
    families: dict[str, str],
    wanted: Sequence[Contrast],
    stimuli: str,
    seed: int,
    first: bool,
) -> list[list[Answer]]:
    """Answer each contrast for each outcome, which is a key of `families`, on one set of trials.

    The `first` set gives the cautions of every outcome, and later ones those of one.
    """
    left_sides = {"" if name == SIDE else name: family for name, family in families.items()}
    with collected(), Team() as team:
        try:
            specs = list(specify_each(load(), terms, left_sides, stimuli))
        except MtssmError as error:
            specs = [error] * len(families)
        rows: dict[tuple, Any] = {}  # They are the same for all outcomes that share a design.
        answers: list[list[Answer]] = []
        for spec in specs:
            cautious = first or not any(each.numbers for done in answers for each in done)
            answers.append(_answers(spec, wanted, rows, team, seed, cautious))
        return answers


def _answers(
    spec: ModelFrame | MtssmError,
    wanted: Sequence[Contrast],
    known: dict[tuple, Any],
    team: Team,
    seed: int,
    cautious: bool,
) -> list[Answer]:
    if isinstance(spec, MtssmError):
        return [Answer(reason=spec.message)] * len(wanted)
    answers, rows = {}, {}
    for k, contrast in enumerate(wanted):
        key = id(spec.design), tuple(spec.unidentified), k
        try:
            rows[k] = known[key] = known[key] if key in known else contrast.row(spec)
        except MtssmError as error:
            answers[k] = Answer(reason=error.message)
    try:
        if rows:
            estimates, by_kind, trial_sd = spec.influence(np.array([*rows.values()]), team, seed)
            units = np.concatenate([spec.unit_labels(kind) for kind in by_kind])
            shifts = np.vstack([*by_kind.values()])
            cautions = [*spec.cautions()] if cautious else []
            records = tested(estimates).to_dict("records")
            for j, (k, row) in enumerate(zip(rows, records, strict=True)):
                numbers = {"trials": len(spec.subject), **row, "trial_sd": trial_sd}
                answers[k] = Answer(numbers, pd.Series(shifts[:, j], units), "", cautions)
    except MtssmError as error:
        answers |= dict.fromkeys(rows, Answer(reason=error.message))
    return [answers[k] for k in range(len(wanted))]
