"""The catalogue of views, which the workbench, the report and the command line all read.

A view is a table, a chart or both. Its entry in `VIEWS` says which fits can show it, which controls
it has, and which calls compute it. The calls are `Code`, so the workbench prints what it runs. The
entry also says where and how often the view stands in the report, under which words, and whether
the command line prints its table. To add a view, write its chart and one entry::

    "Spread": View(
        "How much the trials vary.",
        ("factor",),
        _chart("spread", FIT, "factor"),
        can="profiles",
        report=Place("Results", 7, "The spread by $factor.", each=_every("factor", "factors")),
    )
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mtssm.common.attributes import FitAttrs
from mtssm.design.contrasts import count_differences
from mtssm.errors import MtssmError, listing, warn
from mtssm.fits.fitted import Capability, Fit, Fitted, StateDraws, observed
from mtssm.questions import effects
from mtssm.questions.analyses import contrasts_of
from mtssm.questions.timing import dates_onsets
from mtssm.study.clock import USUAL_WINDOW, clock_of
from mtssm.study.measures import is_scaled, same_labels
from mtssm.workflow import choices
from mtssm.workflow.scripting import NONE, Code, Scope, call, item, join, method, name

FIT, RAW, DRAWS, FOUND = name("fit"), name("raw"), name("draws"), name("found")
TABLE = name("table")
SHARED = {
    "draws": call("StateDraws", FIT),
    "data": method(item(FIT, "observed_data"), "to_dataset"),
}
"""Names that several views use."""

ANALYSED = method(method(item(name("data"), "angle"), "notnull"), "any", "step")
STATES, MULTIVERSE = "Subjects and their states", "Does it depend on my choices?"
Chosen = SimpleNamespace
Steps = dict[str, Code]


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
LACKING = {
    "factor": "This view compares conditions. Fit a model that has a factor.",
    "contrast": "This view needs an effect. Fit a model that has a factor or a covariate.",
    "covariate": "This view needs a covariate. Fit a model that has one.",
    "time_varying": "This fit has no course. Fit the path model, or let an effect of the side "
    "model change over time, under “Extensions”.",
    "profiles": "One number a trial has no course. Fit the path model or the side model.",
    "population": "Fit again with a population profile, under “Extensions” in the Fit tab.",
    "group": "The data have no variable that is constant within each subject and differs between "
    "them. Attach a participants' sheet with a column such as group or age.",
    "fits": "Fit another model to the same trials first, in the workbench's Fit tab.",
    "paths": "This view needs the cursor's paths, and this is a fit of a table. Load the study in "
    "the workbench, and fit it there.",
    "raw": "This view needs the raw data, which a fit does not hold. Load the study in the "
    "workbench, and fit it there.",
    "labels": "This view needs raw data with the fit's labels. Recode the raw data, and fit again.",
}

MOST_LEVELS, MOST_CELLS, MOST_COURSES = 8, 48, 9
_MOST_SUBJECTS, _MOST_TRACES, _MOST_PAIRED = 120, 12, 4
_MEANS = {"table": "means", "chart": "plot.means"}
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
        opened, data = self.opened, observed(self.fit)
        self.scope = Scope(fit=self.fit, draws=self.draws, data=data, raw=raw, fits=fits)
        self.levels, self.covariates = effects.factors(opened), effects.covariates(opened)
        subjects, table = np.asarray(opened.spec.subjects).tolist(), choices.varying(data)
        timed = {choices.crossed(n): n[0] if len(n) == 1 else tuple(n) for n in opened.timed}
        variables = [(name, name) for name in (*self.levels, *self.covariates)]
        self.factors = [name for name in self.levels if len(self.levels[name]) <= MOST_LEVELS]
        self.sized = [name for name in self.factors if name not in opened.unidentified_terms]
        sized_slopes = [name for name in self.covariates if name not in opened.unidentified_terms]
        self.slopes = sized_slopes[:3]
        counts = [(str(k), k) for k in range(2, min(8, len(subjects) - 1) + 1)]
        self.menus: dict[str, list] = {
            "factor": list(self.levels),
            "contrast": [contrast.title for contrast in contrasts_of(opened.spec.design)],
            "adjust": _ADJUST,
            "variable": [*variables, ("(their own level)", "")],
            "of": ["subject", *["stimulus"] * ("stimulus" in table)],
            "outcome": choices.outcomes(data, table, False)["path"],
            "covariate": list(self.covariates),
            "subject": [(str(subject), subject) for subject in subjects],
            "clusters": [("suggested", ""), *counts],
            "group": choices.likely(choices.subject_variables(table), opened.spec.between),
            "varying": list(timed.items()),
            "scale": ["log-odds", "probability"] * opened.can("attraction"),
            "check": [*((text, key) for key, text in opened.charted.items()), ("all", "")],
            "measure": list(choices.MEASURES),
        }
        clock = clock_of(data).values if "step" in data.dims else np.array([0, 100])
        self.span = low, high = int(np.ceil(clock[0])), int(clock[-1])
        self.initial: dict[str, Any] = {
            "window": tuple(low + (high - low) * percent // 100 for percent in USUAL_WINDOW),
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


def _question(c: Chosen, variable: str) -> tuple[list[Any], dict[str, Any]]:
    """Return the arguments that ask for a difference, a simple effect or an interaction."""
    by = None if c.by == variable else c.by
    at = {key: value for key, value in (c.at or {}).items() if key not in (variable, by)}
    options = {"at": at or None, "reference": c.reference if variable == c.factor else None}
    if by and c.crossed:
        return [[variable, by]], options | {"reference": None}
    if c.weights and variable == c.factor:
        options |= {"reference": None, "weights": _weights(c.weights, c.levels[variable])}
    return [variable], {"by": by} | options


def _weights(text: str, levels: list[str]) -> dict[str, float]:
    try:
        return dict(zip(levels, map(float, text.replace(",", " ").split()), strict=True))
    except ValueError:
        raise MtssmError(f"Write one number for each of {listing(levels)}; got {text!r}.") from None


def _contrasts(c: Chosen) -> Steps:
    asked, options = _question(c, c.factor)
    blind, p = c.opened.unidentified_terms, None if c.opened.pairs_have_p else True
    between = c.factor in blind and (asked == [c.factor] or c.by in blind)
    if between and not c.opened.spec.untestable:
        warn(
            f"{c.factor!r} differs only between subjects, where the side model cannot size an "
            "effect. This is the test on the subjects' profiles instead. For a size, fit the path "
            "model."
        )
        return {"chart": call("plot.compare_profiles", DRAWS, c.factor)}
    table = call("contrasts", FIT, *asked, **options, adjust=c.adjust, p=p)
    return {"table": table, "chart": call("plot.contrasts", TABLE)}


def _by(c: Chosen) -> str | None:
    return None if c.by == c.factor else c.by


def _factors(c: Chosen) -> str | list[str]:
    return [c.factor, c.by] if _by(c) else c.factor


def _means(c: Chosen) -> Steps:
    return {part: call(name, DRAWS, _factors(c)) for part, name in _MEANS.items()}


def _trends(c: Chosen) -> Steps:
    table = call("trends", FIT, c.covariate, by=_factors(c), adjust=c.adjust)
    return {"table": table, "chart": call("plot.trends", DRAWS, c.covariate, by=_factors(c))}


def _onsets(c: Chosen) -> Steps:
    return {"table": call("onsets", FIT, by=c.by), "chart": call("plot.onsets", FIT, by=c.by)}


def _individuals(c: Chosen) -> Steps:
    asked = [c.variable] * bool(c.variable)
    table = call("individual_effects", FIT, *asked, of=c.of, reference=c.against)
    return {"table": table, "chart": call("plot.individual_effects", TABLE)}


def _attraction(c: Chosen) -> Steps:
    curves, window = call("attraction", DRAWS, c.factor, at=c.at), c.window if c.shade else NONE
    return {"chart": call("plot.attraction", curves, window=window)}


def _window(c: Chosen) -> Steps:
    table = call("window_attraction", DRAWS, c.factor, c.window, at=c.at)
    return {"table": table, "chart": call("plot.window_attraction", TABLE)}


def _window_contrasts(c: Chosen) -> Steps:
    table = call("contrasts", FIT, c.factor, by=_by(c), adjust=c.adjust, window=c.window)
    return {"table": table, "chart": call("plot.contrasts", TABLE)}


def _trajectories(c: Chosen) -> Steps:
    if "x" not in c.opened.spec.data:  # Data from `simulate` are angles alone.
        return _angles(c)
    return {"chart": call("plot.trajectories", FIT, _factors(c), paths=0 if c.alone else None)}


def _subject(c: Chosen) -> Steps:
    profile = call("plot.profiles", call("profiles", DRAWS), subject=c.subject)
    paths = call("plot.trajectories", FIT, c.factor, subject=c.subject)
    return {"chart": call("plot.resize", join("|", profile, paths), width=350, height=250)}


def _clusters(c: Chosen) -> Steps:
    suggested = call("cluster_profiles", DRAWS)
    clusters = call("cluster_profiles", suggested, c.clusters) if c.clusters else suggested
    return {
        "found": clusters,
        "table": call("members", FOUND),
        "chart": call("plot.clusters", FOUND),
    }


def _course(c: Chosen) -> Steps:
    single = isinstance(c.varying, str)
    asked, options = _question(c, c.varying) if single else ([list(c.varying)], {})
    course = call("time_course", FIT, *asked, by=options.get("by"))
    chart = call("plot.time_course", FOUND, scale=c.scale)
    return {"found": course, "table": call("spans", FOUND, sizes=True), "chart": chart}


def _checks(c: Chosen) -> Steps:
    table, chart = call("check_summary", FOUND), call("plot.checks", FOUND, c.check)
    found = call("check", FIT, factor=c.split, replicates=c.replicates)
    return {"found": found, "table": table, "chart": chart}


def _classic(c: Chosen) -> Steps:
    table = call("two_step", RAW, FIT, c.factor, measure=c.measure)
    measured = call("measures", RAW, keep=ANALYSED, **_scale(c)) if _scale(c) else RAW
    keep = None if _scale(c) else ANALYSED
    return {"table": table, "chart": call("plot.measure", measured, c.measure, c.factor, keep=keep)}


def _scale(c: Chosen) -> dict[str, bool]:
    return {"scale": True} if is_scaled(c.opened.spec.data) else {}


def _power(c: Chosen) -> Steps:
    sizes = {"subjects": _sizes(c.subjects), "stimuli": _sizes(c.stimuli)}
    table = call("power", FIT, None, c.factor, **sizes, effect=_effect(c.effect), runs=c.runs)
    return {"table": table, "chart": call("plot.power", TABLE)}


def _multiverse(c: Chosen) -> Steps:
    table = call("multiverse", RAW if c.has_raw else NONE, FIT, c.contrast)
    return {"table": table, "chart": call("plot.multiverse", TABLE)}


def _effect(text: str | None) -> float | None:
    try:
        return float(text) if text and text.strip() else None
    except ValueError:
        raise MtssmError(f"Write the effect as one number, such as 0.25; got {text!r}.") from None


def _sizes(text: str | None) -> list[int] | None:
    words = (text or "").replace(",", " ").split()
    if not all(word.isdecimal() for word in words):
        raise MtssmError(f"Write the sizes as whole numbers, such as 20, 40, 60; got {text!r}.")
    return [int(word) for word in words] or None


def _chart(function: str, source: Code, *controls: str) -> Callable[[Chosen], Steps]:
    return lambda c: {"chart": call(f"plot.{function}", source, *(vars(c)[n] for n in controls))}


def _angles(c: Chosen) -> Steps:
    return {"chart": call("plot.angles", FIT, _factors(c))}


def _every(control: str, among: str, most: int | None = None, **others: Any) -> Each:
    """Show a view for each name in one of the viewer's lists."""
    return lambda v: [{control: name, **others} for name in getattr(v, among)[:most]]


def _cells(among: str, most: int, **others: Any) -> Each:
    """Show a view once, by as many factors from one of the viewer's lists as there is room for."""
    return lambda v: [{"factor": n, **others} for n in [v.split(getattr(v, among), most)] if n]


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


def _checked(v: Viewer) -> list[dict[str, Any]]:
    return [{"split": next(iter(v.factors), None), "replicates": 100, "check": ""}]


_of_states = partial(View, can="latent_states")
VIEWS = {
    "Start, straying and return": View(
        "", ("factor",), _chart("switching", DRAWS, "factor"), can="parts"
    ),
    "Means": View(
        "",
        ("factor", "by"),
        _means,
        "factor",
        report=Place(
            "Results",
            2,
            "The model's means in $unit. $limits They can overlap where a contrast is clear. $rows",
            each=_cells("sized", 3),
            heading="Means",
            columns="cell mean lower upper trials subjects",
            figure="The means, beside the subjects'.",
        ),
    ),
    "Contrasts": View(
        "A difference is clear if its interval excludes 0. Holding another variable changes a "
        "contrast only if the model has their interaction.",
        ("factor", "by", "crossed", "reference", "weights", "adjust", "at"),
        _contrasts,
        "factor",
        report=Place(
            "Results",
            3,
            "Contrasts of $factor in $unit. $limits",
            each=_pairs,
            heading="Differences by $factor",
            columns="contrast mean lower upper odds_ratio rate_ratio ratio p",
            figure="Contrasts of $factor.",
        ),
        printed=_every("factor", "sized"),
    ),
    "Main effects and interactions": View(
        "One test for each term of the model, whatever its coding.",
        (),
        lambda c: {"table": call("effects", DRAWS)},
        report=Place(
            "Results",
            1,
            "Tests of the formula's terms. Sizes are in $unit. $limits",
            columns="term contrast mean lower upper F df1 df2 p",
        ),
    ),
    "Slopes of a covariate": View(
        "",
        ("covariate", "factor", "by", "adjust"),
        _trends,
        "covariate",
        report=Place(
            "Results",
            4,
            "The model and the data along $covariate.",
            each=lambda v: [{"covariate": name, "factor": v.sized[:1]} for name in v.slopes],
            heading="The covariate $covariate",
            columns="",
        ),
    ),
    "Time course of an effect": View(
        "The table lists the spans of time in which the band excludes 0, with the mean over each.",
        ("varying", "by", "scale"),
        _course,
        "time_varying",
        report=Place(
            "Time course",
            2,
            "The effect of $effect over time. The band allows for looking at every step.",
            each=_timed,
            columns="",
        ),
    ),
    "Onsets": View(
        "When each effect begins. An effect that is never clear has no onset.",
        ("by",),
        _onsets,
        can="onsets",
        report=Place(
            "Time course",
            3,
            "The onset of each effect.",
            each=lambda v: [{}] * bool(v.opened.timed and dates_onsets(v.opened)),
            columns="",
        ),
    ),
    "Individual effects": View(
        "",
        ("variable", "of"),
        _individuals,
        can="individuals",
        report=Place(
            "Individuals",
            1,
            "Each subject's own $own. With a reliability below about 0.7, these are too noisy to "
            "rank people by.",
            each=_within_subjects,
            columns="",
        ),
    ),
    "Attraction over time": View(
        "",
        ("factor", "window", "shade", "at"),
        _attraction,
        can="attraction",
        report=Place(
            "Results",
            5,
            "The probability of being on the distractor's side, averaged over subjects. These "
            "bands include differences between subjects, so they can overlap where a contrast is "
            "clear.",
            each=_first_factor,
            heading="Attraction to the distractor",
        ),
    ),
    "Attraction in a window": View("", ("factor", "window", "at"), _window, can="attraction"),
    "Contrasts in a window": View(
        "The difference in this window alone. Choose the window before you look at the data.",
        ("factor", "by", "window", "adjust"),
        _window_contrasts,
        "factor profiles",
    ),
    "Probability curves": _of_states(
        "",
        ("factor", "at"),
        lambda c: {"chart": call("plot.probability_curves", FIT, c.factor, at=c.at)},
    ),
    "Probability curves by covariate": _of_states(
        "",
        ("factor", "covariate"),
        _chart("probability_curves", FIT, "factor", "covariate"),
        "covariate",
    ),
    "Coefficients": View(
        "A coefficient holds the other variables fixed, so it need not be a main effect.",
        (),
        lambda c: {"table": call("summary", FIT), "chart": call("plot.posterior", FIT)},
        report=Place(
            "More results",
            6,
            "Coefficients in $unit. $coding$limits $notes",
            each=lambda v: [{"coding": effects.about_coefficients(v.opened)}],
            columns="term mean lower upper r_hat ess",
            figure="",
        ),
        printed=True,
    ),
    "Trajectories": View(
        "",
        ("factor", "by", "alone"),
        _trajectories,
        "paths",
        report=Place(
            "Data",
            1,
            "The analysed trials.",
            each=lambda v: [{"factor": v.split(v.factors, 2) or False}],
        ),
    ),
    "Curves over time": View(
        "",
        ("outcome", "factor", "by"),
        lambda c: {"chart": call("plot.curves", FIT, c.outcome, _factors(c))},
        "paths",
        report=Place(
            "Time course", 1, "The data's mean curves.", "onsets", _cells("factors", 2, outcome="")
        ),
    ),
    "Where the cursor goes": View(
        "",
        ("factor", "difference"),
        lambda c: {"chart": call("plot.heatmap", FIT, c.factor, difference=c.difference or None)},
        "paths",
    ),
    "Angles over time": View("", ("factor", "by"), _angles, "paths"),
    "Rose diagrams": View("", ("factor",), _chart("rose", FIT, "factor"), "paths"),
    "One subject": View("", ("subject", "factor"), _subject, "profiles"),
    "A subject's latent state": _of_states(
        "The filtered state knows only the steps so far, and the smoothed one all of them.",
        ("subject",),
        _chart("states", FIT, "subject"),
    ),
    "Profiles of all subjects": View(
        "",
        (),
        _chart("profiles", call("profiles", DRAWS)),
        "profiles",
        report=Place(
            STATES,
            2,
            "Each subject's profile, with the conditions held at their average.",
            "attraction",
            lambda v: [{}] * (len(v.menus["subject"]) <= _MOST_SUBJECTS),
        ),
    ),
    "Clusters of subjects": View(
        "“stability” is how often a subject stays in their cluster over the drawn profiles.",
        ("clusters",),
        _clusters,
        "profiles",
    ),
    "Groups of subjects": View(
        "Tests whether the subjects' profiles differ. The variable need not be in the model.",
        ("group",),
        _chart("compare_profiles", DRAWS, "group"),
        "profiles group",
    ),
    "Population profile": _of_states(
        "",
        (),
        _chart("population_profile", FIT),
        "population",
        report=Place(STATES, 3, "The course around which the subjects' latent states vary."),
    ),
    "Checks against the data": View(
        "",
        ("check",),
        _checks,
        can="refitting",
        report=Place(
            "Checks",
            2,
            "The data beside $replicates studies simulated from the fit.",
            each=_checked,
            columns="check verdict finding",
        ),
    ),
    "Chains": View(
        "Healthy chains overlap and show no trend.",
        (),
        lambda c: {"chart": call("plot.trace", FIT, terms=c.terms)},
        can="chains",
        report=Place("Checks", 1, f"Traces of up to {_MOST_TRACES} terms.", each=_poor_chains),
    ),
    "Autocorrelation": View("", (), _chart("autocorrelation", FIT), can="chains"),
    "Comparison of fits": View(
        "Best first, by prediction of left-out subjects. A fit is clearly worse only if "
        "it is behind by more than about twice that figure's error. Some may need a refit.",
        (),
        lambda c: {"table": call("compare", name("fits"))},
        "fits",
        "Compare the fits",
        can="comparison",
    ),
    "Classic measures": View(
        "The table puts the t test on by-subject means beside the model's contrast.",
        ("factor", "measure"),
        _classic,
        "factor paths raw labels",
    ),
    MULTIVERSE: View(
        "Repeats your analysis with other outcomes, outlier rules and preparations, all on top of "
        "your own exclusions. One test allows for having tried them all.",
        ("contrast",),
        _multiverse,
        "contrast",
        "Run all the analyses",
        can="refitting",
    ),
    "Descriptives": View(
        "The classic measures of the analysed trials, and the error rate.",
        ("factor", "by"),
        lambda c: {"table": call("descriptives", RAW, _factors(c), keep=name("data"), **_scale(c))},
        "factor paths raw labels",
        printed=True,
    ),
    "Effect sizes": View(
        "Cohen's d, from the subjects' means. It treats the stimuli as fixed.",
        ("factor", "by"),
        lambda c: {"table": call("effect_sizes", FIT, c.factor, by=_by(c))},
        "factor",
        can="plain_means",
        report=Place(
            "Results",
            3.5,
            "$notes Lower and upper: 95% intervals.",
            each=_testable,
            heading="Effect sizes of $factor",
            columns="contrast d lower upper kind subjects",
        ),
        printed=_testable,
    ),
    "Trajectory types": View(
        "Shows whether a mean curve stands for bent paths, or for a few changes of mind.",
        ("factor",),
        lambda c: {"chart": call("plot.trajectory_types", RAW, c.factor, keep=ANALYSED)},
        "factor paths raw labels",
        report=Place(
            "More on the data",
            3,
            "The analysed paths by type, and the types' shares.",
            each=_every("factor", "factors", 1),
        ),
    ),
    "Power of a future study": View(
        "Takes these data as a pilot, and simulates studies whose subjects, stimuli and trials "
        "vary as much, under the formula without extensions. Give the smallest effect of interest, "
        "in the unit of the contrasts: the pilot's own may be lucky. With few subjects it is a "
        "rough guide, and without a stimulus column it holds only for the pilot's own stimuli.",
        ("factor", "subjects", "stimuli", "effect", "runs"),
        _power,
        "factor",
        "Estimate the power",
    ),
}
