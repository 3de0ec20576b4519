"""The views of a fit. Each turns the values of its controls into calls that a script could make."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

from mtssm.errors import MtssmError, listing, warn
from mtssm.workflow.scripting import NONE, Code, call, item, join, method, name

FIT, RAW, DRAWS, FOUND = name("fit"), name("raw"), name("draws"), name("found")
SHARED = {
    "draws": call("StateDraws", FIT),
    "data": method(item(FIT, "observed_data"), "to_dataset"),
}
"""Names that several views use."""

Chosen = SimpleNamespace
Steps = dict[str, Code]


class View(NamedTuple):
    """What to show: `steps` gives a `chart`, a `table` or both, from the named controls."""

    hint: str
    controls: tuple[str, ...]
    steps: Callable[[Chosen], Steps]
    needs: str = ""  # keys of `LACKING`
    button: str = ""  # For a slow `table`, which is computed in the background on request.
    model: str = ""  # "side", "path" or "steps", for a view that only such fits can show


LACKING = {
    "factor": "This view compares conditions. Fit a model that has a factor.",
    "covariate": "This view needs a covariate. Fit a model that has one.",
    "time_varying": "This fit has no course. Fit the whole path, or let an effect of the paper's "
    "model change over time, under Extensions.",
    "profiles": "One number a trial has no course. Fit the whole path or the paper's model.",
    "population": "Fit again with a population profile: under Extensions in the Fit panel, or "
    "with population=True in mtssm.fit.",
    "group": "The data have no variable that is constant within each subject and differs between "
    "them. Attach a participants' sheet with a column such as group or age.",
    "fits": "Fit another model to the same trials first, in the workbench; or pass several as "
    "ExplorePanel(fit, fits={name: fit, ...}).",
    "paths": "This view needs the cursor's paths, and this is a fit of a table. Fit the result of "
    'mtssm.prepare; mtssm.with_measure(data, raw, "MAD") adds a classic measure to it.',
    "raw": "Classic measures need the raw data. Pass them as ExplorePanel(fit, raw).",
}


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
    if c.factor in c.blind and (asked == [c.factor] or c.by in c.blind):
        warn(
            f"{c.factor!r} differs only between subjects, where the paper's model cannot size an "
            "effect. This is the test on the subjects' profiles instead. For a size, fit the whole "
            "path."
        )
        return {"chart": call("plot.compare_profiles", DRAWS, c.factor)}
    return {
        "table": call("contrasts", FIT, *asked, **options, adjust=c.adjust, p=c.side or None),
        "chart": call("plot.contrasts", FIT, *asked, **options),
    }


def _factors(c: Chosen) -> str | list[str]:
    return [c.factor, c.by] if c.by not in (None, c.factor) else c.factor


def _means(c: Chosen) -> Steps:
    return {"table": call("means", FIT, _factors(c)), "chart": call("plot.means", FIT, _factors(c))}


def _trends(c: Chosen) -> Steps:
    by = _factors(c)
    return {
        "table": call("trends", FIT, c.covariate, by=by, adjust=c.adjust),
        "chart": call("plot.trends", FIT, c.covariate, by=by),
    }


def _individuals(c: Chosen) -> Steps:
    return {
        "table": call("individual_effects", FIT, *[c.variable] * bool(c.variable), of=c.of),
        "chart": call("plot.individual_effects", name("table")),
    }


def _attraction(c: Chosen) -> Steps:
    found, window = call("attraction", DRAWS, c.factor, at=c.at), c.window if c.shade else NONE
    if c.at:  # Only a chart made from the fit can say at which values it was drawn.
        return {"chart": call("plot.attraction", DRAWS, c.factor, window=window, at=c.at)}
    return {"chart": call("plot.attraction", found, window=window)}


def _window(c: Chosen) -> Steps:
    table = call("window_attraction", DRAWS, c.factor, c.window, at=c.at)
    chart = call("plot.window_attraction", DRAWS, c.factor, c.window, at=c.at)
    return {
        "table": table,
        "chart": chart if c.at else call("plot.window_attraction", name("table")),
    }


def _by_covariate(c: Chosen) -> Steps:
    return {"chart": call("plot.probability_curves", FIT, c.factor, c.covariate)}


def _subject(c: Chosen) -> Steps:
    profile = call("plot.profiles", call("profiles", DRAWS), subject=c.subject)
    paths = call("plot.trajectories", FIT, c.factor, subject=c.subject)
    return {"chart": call("plot.resize", join("|", profile, paths), width=350, height=250)}


def _clusters(c: Chosen) -> Steps:
    found = call("cluster_profiles", DRAWS)
    return {
        "found": call("cluster_profiles", found, c.clusters) if c.clusters else found,
        "table": method(item(FOUND, ["cluster", "stability"]), "to_dataframe"),
        "chart": call("plot.clusters", FOUND),
    }


def _course(c: Chosen) -> Steps:
    asked, options = (
        _question(c, c.varying) if isinstance(c.varying, str) else ([list(c.varying)], {})
    )
    return {
        "found": call("time_course", FIT, *asked, by=options.get("by")),
        "table": call("spans", FOUND),
        "chart": call("plot.time_course", FOUND, scale=c.scale if c.side else None),
    }


def _checks(c: Chosen) -> Steps:
    return {
        "found": call("check", FIT),
        "table": call("check_summary", FOUND),
        "chart": call("plot.checks", FOUND, c.check),
    }


def _classic(c: Chosen) -> Steps:
    fitted = method(method(item(name("data"), "angle"), "notnull"), "any", "step")
    return {
        "table": call("two_step", RAW, FIT, c.factor, measure=c.measure),
        "chart": call("plot.measure", RAW, c.measure, c.factor, keep=fitted),
    }


def _power(c: Chosen) -> Steps:
    sizes = {"subjects": _sizes(c.subjects), "stimuli": _sizes(c.stimuli)}
    pilot = (name("data"), c.formula) if c.side and not c.fixed else (FIT, None)
    return {
        "table": call("power", *pilot, c.factor, **sizes, effect=_effect(c.effect), runs=c.runs),
        "chart": call("plot.power", name("table")),
    }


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


def _data(function: str) -> Callable[[Chosen], Steps]:
    return lambda c: {"chart": call(f"plot.{function}", FIT, _factors(c))}


VIEWS = {
    "Means": View("", ("factor", "by"), _means, "factor"),
    "Contrasts": View(
        "A difference is clear if its interval excludes 0. Holding another variable changes a "
        "contrast only if the model has their interaction.",
        ("factor", "by", "crossed", "reference", "weights", "adjust", "at"),
        _contrasts,
        "factor",
    ),
    "Main effects and interactions": View(
        "One test for each term of the model, whatever its coding.",
        (),
        lambda c: {"table": call("effects", DRAWS)},
    ),
    "Slopes of a covariate": View(
        "", ("covariate", "factor", "by", "adjust"), _trends, "covariate"
    ),
    "Time course of an effect": View(
        "The table lists the spans of time in which the band excludes 0.",
        ("varying", "by", "scale"),
        _course,
        "time_varying",
    ),
    "Onsets": View(
        "When each effect begins. An effect that is never clear has no onset.",
        ("by",),
        lambda c: {
            "table": call("onsets", FIT, by=c.by),
            "chart": call("plot.onsets", FIT, by=c.by),
        },
        model="steps",
    ),
    "Individual effects": View("", ("variable", "of"), _individuals, model="path"),
    "Attraction over time": View(
        "", ("factor", "window", "shade", "at"), _attraction, model="side"
    ),
    "Attraction in a window": View("", ("factor", "window", "at"), _window, model="side"),
    "Probability curves": View(
        "",
        ("factor", "at"),
        lambda c: {"chart": call("plot.probability_curves", FIT, c.factor, at=c.at)},
        model="side",
    ),
    "Probability curves by covariate": View(
        "", ("factor", "covariate"), _by_covariate, "covariate", model="side"
    ),
    "Coefficients": View(
        "A coefficient holds the other variables fixed, so it need not be a main effect.",
        (),
        lambda c: {"table": call("summary", FIT), "chart": call("plot.posterior", FIT)},
    ),
    "Trajectories": View("", ("factor", "by"), _data("trajectories"), "paths"),
    "Curves over time": View(
        "",
        ("outcome", "factor", "by"),
        lambda c: {"chart": call("plot.curves", FIT, c.outcome, _factors(c))},
        "paths",
    ),
    "Where the cursor goes": View(
        "",
        ("factor", "difference"),
        lambda c: {"chart": call("plot.heatmap", FIT, c.factor, difference=c.difference or None)},
        "paths",
    ),
    "Angles over time": View("", ("factor", "by"), _data("angles"), "paths"),
    "Rose diagrams": View("", ("factor",), _chart("rose", FIT, "factor"), "paths"),
    "One subject": View("", ("subject", "factor"), _subject, "profiles"),
    "A subject's latent state": View(
        "The filtered state knows only the steps so far, and the smoothed one all of them.",
        ("subject",),
        _chart("states", FIT, "subject"),
        model="side",
    ),
    "Profiles of all subjects": View(
        "", (), _chart("profiles", call("profiles", DRAWS)), "profiles"
    ),
    "Clusters of subjects": View(
        "“stability” is the share of posterior paths that keep a subject in their cluster.",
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
    "Population profile": View(
        "", (), _chart("population_profile", FIT), "population", model="side"
    ),
    "Checks against the data": View("", ("check",), _checks),
    "Chains": View(
        "Healthy chains overlap and show no trend.", (), _chart("trace", FIT), model="side"
    ),
    "Autocorrelation": View("", (), _chart("autocorrelation", FIT), model="side"),
    "Comparison of fits": View(
        "Best first, by prediction of left-out subjects. A fit is clearly worse only if "
        "it is behind by more than about twice that figure's error. Some may need a refit.",
        (),
        lambda c: {"table": call("compare", name("fits"))},
        "fits",
        "Compare the fits",
        "side",
    ),
    "Classic measures": View(
        "The table puts the t test on by-subject means beside the model's contrast.",
        ("factor", "measure"),
        _classic,
        "factor paths raw",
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
