"""The multiverse: one contrast under every usual analysis, with one test that allows for them all.

This module settles the choices: outcomes, rules and preparations. `analyses` fits each combination,
and `agreement` tests them together and says what they show.
"""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, NOTES, Progress, StudyAttrs, run_tasks
from mtssm.design import contrasts, formula, matrix

from mtssm.errors import (  # isort: skip
    MtssmError, Remedy, check_choice, check_count, collected, listing, warn,
)  # fmt: skip
from mtssm.fits import Fit, Fitted
from mtssm.models import SWITCHING, suits_side_model
from mtssm.questions import agreement, analyses
from mtssm.questions.analyses import OUTCOMES, SIDE, Contrast, Study
from mtssm.questions.tables import ESTIMATE
from mtssm.reading import history, names
from mtssm.study import select, trials

from mtssm.study.measures import (  # isort: skip
    MEASURES, Measured, check_source, is_measure, is_scaled, lacking, measures_for, own_name,
    with_measure,
)  # fmt: skip
from mtssm.study.outcomes import courses
from mtssm.study.rules import measure_values, near_own_mean, trial_values

PREPARATIONS = {"rest trimmed": {"rest": "trim"}, "rest kept": {"rest": "keep"}}
AS_FITTED, NO_RULE = "as fitted", "no further rule"
_OTHER_OPTIONS = NOTES["other_options"]


def multiverse(
    raw: xr.Dataset | None,
    terms: str | Fit,
    contrast: contrasts.Names = None,
    *,
    keep: Any = None,
    outcomes: Sequence[str] | Mapping[str, str] | None = None,
    rules: Mapping[str, Any] | None = None,
    preparations: Mapping[str, Mapping] | None = None,
    stimuli: str = "sample",
    scale: bool = False,
    seed: int = 0,
    progress: Progress = True,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Estimate one contrast under many analyses, and test it once, allowing for them all.

    Parameters
    ----------
    raw : Dataset
        From `mtssm.read`. With a fit it may be None, and then only the fit's own data are used.
    terms : str or DataTree
        A formula with no outcome, such as "type * group". Or a fit, which brings its terms, trials,
        fixed stimuli and `seed`, and whose analysis is added and marked as `yours`.
    contrast : str or list of str, optional
        A row of `mtssm.contrasts` such as "NW - HF" or "NW - HF, at old", a covariate for its
        slope, or variables for their interaction. By default, the formula's first.
    keep : condition, or dict of reason to condition, optional
        The trials that every analysis starts from, as in `mtssm.prepare`.
    outcomes : list of str, or dict of outcome to family, optional
        "side" for the side model, "switching" for that model's three parts, or anything that can
        stand before a formula's ``~``. By default side, deviation, MAD, AUC, AD, MAD and AUC
        standardised within subjects, and the path's length, flips and changes of mind.
    rules : dict of name to condition or None, optional
        Further exclusions, of which each analysis has one. By default none, and response times
        within 3 and within 2 sd of the subject's mean.
    preparations : dict of name to dict, optional
        Options of `mtssm.prepare`. By default the rest before the movement is trimmed, and kept.
        One number a trial does not depend on them, so it is fitted once for each rule.
    stimuli : {"sample", "fixed"}
        As for `mtssm.fit`.
    scale : bool
        As for `mtssm.measures`. A fit's own measures decide this.
    seed : int
        Of the side model's draws, as in `mtssm.fit`, and of the joint test's.
    progress : bool or callable
        As for `mtssm.fit`.
    executor : concurrent.futures.Executor, optional
        Runs the fits elsewhere, with the same result. For Dask, pass ``client.get_executor()``.

    Returns
    -------
    DataFrame
        One row an analysis: its `outcome`, `rule` and `preparation`; `trials`; the columns of
        `mtssm.contrasts`; `p_adjusted`; `effect` with `effect_lower` and `effect_upper`, in SDs of
        the trials; the evidence `z`; and the `reason` if it could not be fitted. In ``attrs``, `p`
        is the joint test and `finding` says it in words. `comparison` sets the methods side by
        side, from `evidence`, `correlation` and `importance`.

    See Also
    --------
    mtssm.plot.multiverse : The specification curve.

    References
    ----------
    Pipper, C. B., Ritz, C., & Bisgaard, H. (2012). A versatile method for confirmatory evaluation
    of the effects of a covariate in multiple models. Applied Statistics, 61, 315-326.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> choices = {"keep": raw["correct"] == 1, "outcomes": ["MAD", "AUC"]}
    >>> many = mtssm.multiverse(raw, "type", "NW - HF", **choices, progress=False)
    >>> len(many), many.attrs["p"] < 0.001
    (6, True)
    """
    universe = Multiverse(raw, terms, keep, stimuli, seed)
    own = universe.study.own
    scale = is_scaled(own) if own is not None and StudyAttrs(own).measured else scale
    universe.study = replace(universe.study, scale=scale)
    first, *others = analyses.find_contrasts(universe.design, contrast)
    if others:
        choices = listing((other.label for other in others), 6)
        remedy = Remedy("give contrast=:", contrast=...)
        warn(f"The multiverse is of {first.title}.", "For another,", remedy, f"{choices}.")
    (table,) = universe.run([first], outcomes, rules, preparations, progress, executor)
    for message in table.attrs["warnings"]:
        warn(message)
    return table


def _parts_of(outcome: str) -> list[str]:
    return list(SWITCHING) if outcome == "switching" else [outcome]


class Multiverse:
    """A study and a formula's terms, from which any number of contrasts can be had at once.

    With a fit, `measured` takes what `measure_like` gave for its data, to save measuring again.
    """

    own: Fitted | None = None

    def __init__(
        self,
        raw: Any,
        terms: Any,
        keep: Any = None,
        stimuli: str = "sample",
        seed: int = 0,
        measured: Measured | None = None,
    ) -> None:
        check_choice("stimuli", stimuli, ("sample", "fixed"))
        check_count("seed", seed, 0)
        self.stimuli, self.seed = stimuli, seed
        if isinstance(terms, str):
            self._from_terms(raw, terms, keep)
        elif keep is not None:
            raise MtssmError("A fit brings its own trials. Leave out keep=, or add rules=.")
        else:
            self._from_fit(raw, Fitted.of(terms), measured)

    def _from_terms(self, raw: xr.Dataset, terms: str, keep: Any) -> None:
        outcome, terms = formula.split(terms)
        if outcome:
            advice = f"Pass {terms!r} with outcomes=[{outcome!r}, ...], or pass a fit."
            raise MtssmError(f"A multiverse's formula has no outcome. {advice}")
        selection = select(raw, keep)
        self.study = Study(raw, kept := selection.on_grid(selection.active), terms)
        data = with_measure(selection.variables.assign({trials.ROW: kept.astype(int)}), raw, terms)
        # A trial that lacks a variable is refused only by the analyses that keep it.
        for name in formula.parse(terms, list(map(str, data.variables))).columns:
            kept = kept & data[name].notnull() if name in trials.variables(data) else kept
        self.design = matrix.Design(data, terms, kept.values)

    def _from_fit(self, raw: xr.Dataset | None, opened: Fitted, measured: Measured | None) -> None:
        spec, data = opened.spec, opened.spec.data
        if not opened.can("refitting"):
            raise MtssmError("A multiverse takes the whole switching fit, and not one part.")
        self.own, self.design, self.seed = opened, spec.design, int(opened.attrs.seed)
        self.stimuli = "fixed" if spec.fixed_stimuli else self.stimuli
        kept = trials.on_grid(data, trials.analysed_mask(data))
        raw = raw if opened.can("paths") else None
        if raw is not None:
            selection = measured.selection if measured else select(raw, None)
            if not measured:  # Else it is checked already.
                check_source(selection, data)
            kept = trials.lined_up(data, kept.values, selection.variables)
            added = data[[name for name in trials.variables(data) if name in data.data_vars]]
            raw = raw.assign(added.reindex({dim: kept[dim] for dim in GRID}).data_vars)
        self.study = Study(raw, kept, spec.design.formula, data, measured=measured)

    def outlier_rules(self, *limits: float) -> dict[str, Any]:
        """Return no rule, and a rule on response times for each limit in sd, if there are times."""
        rules: dict[str, Any] = {NO_RULE: None}
        if (raw := self.study.raw) is None:
            return rules
        numeric = [name for name in trials.variables(raw) if raw[name].dtype.kind in "iuf"]
        for time in ["RT"] if "RT" in measures_for(raw) else names.known("rt", numeric)[:1]:
            # A trial's time is the same whatever is kept, unless its task is screened alone.
            if (known := self.study.measured) and not (known.screening.alone or time in raw):
                times = measure_values(known.on_grid(), time)
            else:
                times = trial_values(raw, time)
            for k in limits:
                rules[f"{time} within {k:g} sd"] = near_own_mean(times, self.study.kept.values, k)
        return rules

    def _choices(self, outcomes: Any, rules: Any, preparations: Any) -> tuple[Mapping, ...]:
        """Check the choices, fill in the defaults, and put a fit's own first."""
        for name, given in (("rules", rules), ("preparations", preparations)):
            if not isinstance(given, Mapping | None):
                raise MtssmError(f"{name} must be a dict with a name for each; got {given!r:.60}.")
        analyses.check_preparations(preparations or {})
        families = self.possible(OUTCOMES) if outcomes is None else outcomes
        if not isinstance(families, Mapping):
            families = dict.fromkeys(contrasts.names_of("outcomes", families), "gaussian")
        families = {part: family for n, family in families.items() for part in _parts_of(n)}
        rules = self.outlier_rules(3, 2) if rules is None else rules or {NO_RULE: None}
        preparations = self._usual_preparations() if preparations is None else preparations
        if self.own is None:
            if not contrasts.names_of("outcomes", list(families)):
                raise MtssmError('outcomes is empty. Name some, as in ["side", "MAD"].')
            return families, rules, preparations or {"default": {}}
        if not any(rule is None for rule in rules.values()):
            rules = {NO_RULE: None, **rules}
        fitted = {name: own.attrs.family for name, own in self.own_fits.items()}
        return {**fitted, **families, **fitted}, rules, {AS_FITTED: None, **preparations}

    def _usual_preparations(self) -> dict[str, dict]:
        """Return both ways with the rest or, beside a fit, those that it did not take."""
        if (own := self.study.own) is None:
            return PREPARATIONS
        steps = own.sizes.get("step")  # Another clock or window would ask another question.
        if self.study.raw is None or StudyAttrs(own).every or steps != StudyAttrs(own).steps:
            return {}
        used = history.latest(own, "prepare").get("arguments", {})
        same = {key: used[key] for key in ("towards", "scale", "steps") if key in used}
        return {n: same | o for n, o in PREPARATIONS.items() if o["rest"] != StudyAttrs(own).rest}

    @property
    def own_outcome(self) -> str:
        """The outcome of the fit, as `outcomes` names it."""
        assert self.own is not None
        outcome = formula.split(self.own.attrs.formula)[0]
        return f"`{outcome}`" if outcome in (SIDE, "switching") else outcome or SIDE

    @property
    def own_fits(self) -> dict[str, Fitted]:
        """The fit or its parts, by their names in `outcomes`."""
        assert self.own is not None
        parts = {n: self.own.parts[p] for n, p in SWITCHING.items() if p in self.own.parts}
        return parts or {self.own_outcome: self.own}

    def possible(self, outcomes: Sequence[str]) -> list[str]:
        """Keep those outcomes that the data of a fit allow, and that answer the same question."""
        source: Any = self.study.raw if self.own is None else self.own.spec.data
        theirs = {name for name in MEASURES if name in source and not is_measure(source, name)}
        outcomes = [re.sub(r"\w+", lambda n: own_name(theirs, n[0]), text) for text in outcomes]
        if self.own is None:
            return outcomes
        data, paths = self.own.spec.data, self.own.can("paths")
        stepped = [*[SIDE] * (paths and suits_side_model(data)), *courses(data)]
        if StudyAttrs(data).towards == "right":
            return []
        # The measures see attraction to the other response, whichever side is positive.
        single = [n for n in outcomes if not self.study.needs_steps(n)]
        single *= StudyAttrs(data).towards == "choice"
        single = [n for n in single if self.study.raw is not None or not lacking(data, n)]
        return [name for name in outcomes if name in (*stepped, *single)]

    def run(
        self,
        wanted: Sequence[Contrast],
        outcomes: Any = None,
        rules: Any = None,
        preparations: Any = None,
        progress: Progress = False,
        executor: Executor | None = None,
    ) -> list[pd.DataFrame]:
        """Return the table of `multiverse` for each contrast."""
        study, tasks, keys = self.study, [], []
        with collected() as raised:
            families, rules, preparations = self._choices(outcomes, rules, preparations)
            masks, notes = study.masks(rules)
            stepped = {name: f for name, f in families.items() if study.needs_steps(name)}
            groups = [(name, options, stepped) for name, options in preparations.items()]
            groups.append(("", None, {n: f for n, f in families.items() if n not in stepped}))
            for preparation, options, some in (group for group in groups if group[2]):
                for k, (rule, load) in enumerate(study.loaders(options, [*some], masks).items()):
                    keys += [(outcome, rule, preparation) for outcome in some]
                    fixed = study.terms, some, wanted, self.stimuli, self.seed
                    tasks.append(partial(analyses.run, load, *fixed, k == 0))
        results = [each for task in run_tasks(tasks, executor, progress) for each in task]
        order = [list(families), list(masks), [*preparations, ""]]
        by_key = dict(zip(keys, results, strict=True))
        keys.sort(key=lambda key: list(map(list.index, order, key)))
        unruled = next((name for name in masks if masks[name].equals(study.kept)), None)
        known, tables = list(self.own.attrs.warnings if self.own else ()), []
        for k, contrast in enumerate(wanted):
            answers = {key: by_key[key][k] for key in keys}
            table, cautions = self._marked(agreement.tabulate(answers), contrast, unruled)
            cautions += [*raised, *(text for each in answers.values() for text in each.cautions)]
            title = contrast.title + ", per unit" * any(map(self.design.is_numeric, contrast.names))
            cautions = [text for text in cautions if text not in known]
            tables.append(agreement.summarised(table, answers, title, notes, cautions, self.seed))
        return tables

    def _marked(self, table: pd.DataFrame, contrast: Contrast, rule: Any) -> tuple[Any, list[str]]:
        """Mark a fit's own analysis, and say so if the fit's options give another answer."""
        if self.own is None:
            return table, []
        yours = table["outcome"].isin(self.own_fits) & (table["rule"] == rule)
        yours &= table["preparation"].isin(["", AS_FITTED])
        for outcome, row in table[yours].set_index("outcome")[ESTIMATE].dropna().iterrows():
            own = self.own_fits[outcome].estimates(contrast.row(self.own.spec)[None])
            if not np.allclose([own[name].item() for name in ESTIMATE], row, rtol=1e-6, atol=0):
                return table.assign(yours=yours), [_OTHER_OPTIONS]
        return table.assign(yours=yours), []
