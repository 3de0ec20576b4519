"""Views of a fit, as the workbench, the report and the command line all show them.

A view is a table, a chart or both. Its entry in `views.toml` says which fits can show it, which
controls it has, and which calls compute it. The entry also says where and how often the view stands
in the report, under which words, and whether the command line prints its table. To add a view,
write its chart and one entry::

    [views."Spread"]
    hint = "How much the trials vary."
    controls = ["factor"]
    can = "profiles"
    chart = "plot.spread(fit, factor)"
    report.section = "Results"
    report.caption = "The spread by $factor."
    report.each = "sized"
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mtssm import moved
from mtssm.common import FitAttrs, catalogue, warn
from mtssm.design.contrasts import count_differences
from mtssm.fits.fitted import Capability, Fit, Fitted, StateDraws
from mtssm.questions import analyses, effects, timing
from mtssm.study import USUAL_WINDOW, clock_of
from mtssm.study.measures import same_labels
from mtssm.workflow import choices, scripting
from mtssm.workflow.view_steps import STEPS, Chosen, Steps, written

STATES, MULTIVERSE = "Subjects and their states", "Does it depend on my choices?"
_CATALOGUE = catalogue("workflow/views")


Each = Callable[["Viewer"], Iterable[dict[str, Any]]]
"""Gives the values of some controls for each showing of a view. The others take their first."""


def once(viewer: "Viewer") -> list[dict[str, Any]]:
    """Show a view once."""
    return [{}]


class Place(NamedTuple):
    """Where and how a view stands in the report. A new section comes before the checks.

    The texts may name a control, as in "$factor", and anything else that `each` gives. Of the
    table they may name the $unit, the $limits, the $rows and the $notes.
    """

    section: str
    rank: float = np.inf  # within the section
    caption: str = ""
    can: Capability | None = None  # what the report asks of a fit, beyond what the view does
    each: Each = once
    heading: str = ""
    columns: str | None = None  # of the table: by default all, and "" leaves the table out
    figure: str | None = None  # the chart's caption, if it is not the table's; "" leaves it out


class View(NamedTuple):
    """What to show: `steps` gives a `chart`, a `table` or both, from the named controls."""

    hint: str
    controls: tuple[str, ...]
    steps: Callable[[Chosen], Steps]
    needs: str = ""  # Keys of `LACKING`: the view is listed, and says what it lacks.
    button: str = ""  # For a slow `table`, which is computed in the background on request.
    model: str = ""  # The older way to give `can`, by a key of `MODELS`.
    can: Capability | None = None  # Without it, the view is not listed.
    report: Place | None = None
    printed: bool | Each = False  # whether the command line prints the table, or for what

    def suits(self, opened: Fitted) -> bool:
        """Tell whether a fit can give this view."""
        capability = self.can or MODELS.get(self.model)
        return capability is None or opened.can(capability)


MODELS: dict[str, Capability] = {"side": "latent_states", "path": "individuals", "steps": "onsets"}
LACKING: dict[str, str] = _CATALOGUE["lacking"]

MOST_LEVELS, MOST_CELLS, MOST_COURSES = 8, 48, 9
_MOST_SUBJECTS, _MOST_TRACES, _MOST_PAIRED = 120, 12, 4
_UNASKED = ("against", "split", "replicates", "terms")  # Only the report sets these.
_ADJUST = [("none", ""), ("Holm", "holm"), ("Bonferroni", "bonferroni")]


class Viewer:
    """One fit as the views see it.

    Attributes
    ----------
    offers : dict
        Whether each key of `LACKING` is met.
    menus : dict
        The options of each control that is a list: plain, or as (label, value).
    initial : dict
        The first values of the other controls, where they have one.
    factors, sized, slopes : list of str
        The factors with few enough levels to show unasked, those of them whose effects the fit can
        size, and the first few such covariates.
    """

    def __init__(
        self, fit: Fit, raw: xr.Dataset | None = None, fits: Mapping[str, Any] | None = None
    ) -> None:
        self.draws = StateDraws.of(fit)
        self.fit, self.opened = self.draws.fit, self.draws.posterior
        opened, data = self.opened, self.opened.spec.data
        self.scope = scripting.Scope(fit=self.fit, draws=self.draws, data=data, raw=raw, fits=fits)
        self.levels, self.covariates = effects.factors(opened), effects.covariates(opened)
        subjects, table = np.asarray(opened.spec.subjects).tolist(), choices.varying(data)
        timed = {choices.crossed(n): n[0] if len(n) == 1 else tuple(n) for n in opened.timed}
        variables = [(name, name) for name in (*self.levels, *self.covariates)]
        self.factors = [name for name in self.levels if len(self.levels[name]) <= MOST_LEVELS]
        self.sized = [name for name in self.factors if name not in opened.unidentified_terms]
        sized_slopes = [name for name in self.covariates if name not in opened.unidentified_terms]
        self.slopes = sized_slopes[:3]
        groups = choices.likely(choices.subject_variables(table), opened.spec.between)
        within = [name for name in self.factors if name not in opened.spec.between]
        conditions = [(f"{n} = {level}", (n, level)) for n in within for level in self.levels[n]]
        counts = [(str(k), k) for k in range(2, min(8, len(subjects) - 1) + 1)]
        self.menus: dict[str, list] = {
            "factor": list(self.levels),
            "contrast": [contrast.title for contrast in analyses.contrasts_of(opened.spec.design)],
            "adjust": _ADJUST,
            "variable": [*variables, ("(their own level)", "")],
            "of": ["subject", *["stimulus"] * ("stimulus" in table)],
            "outcome": choices.outcomes(data, table, False)["path"],
            "covariate": list(self.covariates),
            "subject": [(str(subject), subject) for subject in subjects],
            "clusters": [("suggested", ""), *counts],
            "group": groups,
            "linked": [("(nothing)", ""), *((name, name) for name in groups)] * bool(groups),
            "condition": [("(average)", ""), *conditions] * bool(conditions),
            "varying": list(timed.items()),
            "scale": ["log-odds", "probability"] * opened.can("attraction"),
            "check": [*((text, key) for key, text in opened.charted.items()), ("all", "")],
            "measure": list(choices.MEASURES),
        }
        clock = clock_of(data).values if "step" in data.dims else np.array([0, 100])
        self.span = low, high = int(np.ceil(clock[0])), int(clock[-1])
        self.initial: dict[str, Any] = {
            "window": tuple(low + (high - low) * percent // 100 for percent in USUAL_WINDOW),
            "during": self.span,
            "shade": True,
            "subjects": ", ".join(str(max(round(len(subjects) * k), 4)) for k in (0.5, 1, 2)),
            "runs": 2000,
        }
        listed = ("factor", "covariate", "group", "contrast")
        self.offers = {name: bool(self.menus[name]) for name in listed}
        self.offers |= {
            "time_varying": bool(timed),
            "paths": opened.can("paths"),
            "profiles": opened.can("profiles"),
            "population": bool(FitAttrs(self.fit).population),
            "raw": raw is not None,
            "labels": raw is None or same_labels(raw, data, self.levels),
            "fits": len(fits or ()) > 1,
        }

    def lacking(self, view: View) -> list[str]:
        """List the needs of a view that are not met."""
        return [need for need in view.needs.split() if not self.offers[need]]

    def available(self) -> dict[str, View]:
        """Return the views that can be computed now."""
        return {n: v for n, v in VIEWS.items() if v.suits(self.opened) and not self.lacking(v)}

    def split(self, factors: list[str], most: int) -> list[str]:
        """Choose the first factors, as long as their cells can be shown."""
        sizes = np.cumprod([len(self.levels[name]) for name in factors[:most]])
        return factors[: int((sizes <= MOST_CELLS // (3 if most < 3 else 1)).sum())]

    def chosen(self, **values: Any) -> Chosen:
        """Return what `View.steps` takes: these values, and the first of every other control."""
        first = {name: menu[0] for name, menu in self.menus.items() if menu}
        first = {name: o[1] if isinstance(o, tuple) else o for name, o in first.items()}
        unset = (control for view in VIEWS.values() for control in view.controls)
        values = dict.fromkeys([*unset, *_UNASKED]) | first | self.initial | values
        values = {name: None if value == "" else value for name, value in values.items()}
        values["during"] = None if values["during"] == self.span else values["during"]
        return Chosen(**values, opened=self.opened, levels=self.levels, has_raw=self.offers["raw"])

    def computer(self, view: View, **values: Any) -> Callable[[str], Any]:
        """Return a function that gives a view's "table" or "chart", and runs no step twice."""
        steps = view.steps(self.chosen(**values))

        @cache
        def run(step: str) -> Any:
            for needed in set(steps[step].needs) & set(steps):
                run(needed)
            return self.scope.run({step: steps[step]})[step]

        return lambda part: run(part) if part in steps else None

    def compute(self, view: View, part: str, **values: Any) -> Any:
        """Compute only a view's "table" or its "chart"; None if it has no such part."""
        return self.computer(view, **values)(part)


def _pairs(v: Viewer) -> list[dict[str, Any]]:
    """Take the factors whose contrasts say more than their row of the effects does."""
    return [{"factor": n} for n in v.sized if len(v.levels[n]) > 2 or v.opened.scale.ratio]


def _testable(v: Viewer) -> list[dict[str, Any]]:
    return [{"factor": name} for name in (v.sized if v.opened.spec.untestable else v.factors)]


def _first_factor(v: Viewer) -> list[dict[str, Any]]:
    shown = [*v.sized, *v.factors][:1] if v.levels else [None]
    return [{"factor": name, "shade": False} for name in shown]


def _timed(v: Viewer) -> Iterator[dict[str, Any]]:
    scale = next(reversed(v.menus["scale"]), None)  # Only probabilities have the data beside them.
    for names in (n for n in v.opened.timed if not set(n) <= set(v.opened.unidentified_terms)):
        if count_differences(v.opened.spec.design, names) > MOST_COURSES:
            warn(f"{' x '.join(names)} has too many levels to draw its time courses.")
        else:
            yield {"varying": tuple(names), "scale": scale, "effect": " x ".join(names)}


def _within_subjects(v: Viewer) -> Iterator[dict[str, Any]]:
    spec, crowded = v.opened.spec, set(v.levels) - set(v.factors)
    within = [name for name in spec.design.frame if name not in {*spec.between, *crowded}]
    for variable in (within[:2] or [""]) * ("subject" in FitAttrs(v.fit).clusters):
        levels = v.levels.get(variable, [])  # Many levels are each compared with the first.
        against = levels[0] if len(levels) > _MOST_PAIRED else None
        own = f"effect of {variable}" if variable else "level"
        yield {"variable": variable, "against": against, "own": own}


def _poor_chains(v: Viewer) -> list[dict[str, Any]]:
    good = v.opened.convergence()[0]
    return [] if good else [{"terms": list(effects.summary(v.opened).index[:_MOST_TRACES])}]


def _cells(factors: list[str], **others: Any) -> list[dict[str, Any]]:
    return [{"factor": factors, **others}] if factors else []


EACH: dict[str, Each] = {
    "sized": lambda v: [{"factor": name} for name in v.sized],
    "one factor": lambda v: [{"factor": name} for name in v.factors[:1]],
    "sized cells": lambda v: _cells(v.split(v.sized, 3)),
    "curves": lambda v: _cells(v.split(v.factors, 2), outcome=""),
    "conditions": lambda v: [{"factor": v.split(v.factors, 2) or False}],
    "slopes": lambda v: [{"covariate": name, "factor": v.sized[:1]} for name in v.slopes],
    "coding": lambda v: [{"coding": effects.about_coefficients(v.opened)}],
    "checked": lambda v: [{"split": next(iter(v.factors), None), "replicates": 100, "check": ""}],
    "if dated": lambda v: [{}] * bool(v.opened.timed and timing.dates_onsets(v.opened)),
    "if few subjects": lambda v: [{}] * (len(v.menus["subject"]) <= _MOST_SUBJECTS),
}
_NAMED = _pairs, _testable, _first_factor, _timed, _within_subjects, _poor_chains
EACH |= {each.__name__[1:].replace("_", " "): each for each in _NAMED}


def _view(hint: str = "", controls: Iterable[str] = (), **entry: Any) -> View:
    """Make a view from its entry in the catalogue."""
    calls: dict = {step: entry.pop(step) for step in ("found", "table", "chart") if step in entry}
    steps = partial(written, calls) if calls else STEPS[entry.pop("steps")]
    if place := entry.get("report"):
        entry["report"] = Place(
            **place | {"each": EACH[place["each"]] if "each" in place else once}
        )
    if isinstance(printed := entry.get("printed"), str):
        entry["printed"] = EACH[printed]
    return View(hint, tuple(controls), steps, **entry)


VIEWS = {name: _view(**entry) for name, entry in _CATALOGUE["views"].items()}

moved.serve()
