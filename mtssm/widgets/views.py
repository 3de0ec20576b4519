"""The views of a fit. Each turns the values of its controls into calls that a script could make."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

from mtssm.errors import MtssmError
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


LACKING = {
    "factor": "This view compares conditions. Fit a model that has a factor.",
    "covariate": "This view needs a covariate. Fit a model that has one.",
    "time_varying": "Fit again with an effect that changes over time: under Extensions in the "
    "Fit panel, or with time_varying= in mtssm.fit.",
    "population": "Fit again with a population profile: under Extensions in the Fit panel, or "
    "with population=True in mtssm.fit.",
    "group": "The data have no variable that is constant within each subject and differs between "
    "them. Add a column such as group or age to the files.",
    "fits": "Fit another model to the same trials first, in the workbench; or pass several as "
    "ExplorePanel(fit, fits={name: fit, ...}).",
    "raw": "Classic measures need the raw data. Pass them as ExplorePanel(fit, raw).",
}


def _contrasts(c: Chosen) -> Steps:
    options = {"at": c.at, "reference": c.reference}
    return {
        "table": call("contrasts", FIT, c.factor, **options),
        "chart": call("plot.contrasts", FIT, c.factor, **options),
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
    return {
        "found": call("time_course", FIT, c.varying),
        "table": call("spans", FOUND),
        "chart": call("plot.time_course", FOUND, scale=c.scale),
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
    return {
        "table": call("power", name("data"), c.formula, c.factor, **sizes, runs=c.runs),
        "chart": call("plot.power", name("table")),
    }


def _sizes(text: str | None) -> list[int] | None:
    words = (text or "").replace(",", " ").split()
    if not all(word.isdecimal() for word in words):
        raise MtssmError(f"Write the sizes as whole numbers, such as 20, 40, 60; got {text!r}.")
    return [int(word) for word in words] or None


def _chart(function: str, source: Code, *controls: str) -> Callable[[Chosen], Steps]:
    return lambda c: {"chart": call(f"plot.{function}", source, *(vars(c)[n] for n in controls))}


VIEWS = {
    "Contrasts": View(
        "A difference is clear if its interval excludes 0. Holding another variable changes a "
        "contrast only if the model has their interaction.",
        ("factor", "reference", "at"),
        _contrasts,
        "factor",
    ),
    "Attraction over time": View("", ("factor", "window", "shade", "at"), _attraction),
    "Attraction in a window": View("", ("factor", "window", "at"), _window),
    "Time course of an effect": View(
        "The table lists the spans, in percent of the movement, where the band excludes 0.",
        ("varying", "scale"),
        _course,
        "time_varying",
    ),
    "Probability curves": View(
        "",
        ("factor", "at"),
        lambda c: {"chart": call("plot.probability_curves", FIT, c.factor, at=c.at)},
    ),
    "Probability curves by covariate": View(
        "", ("factor", "covariate"), _by_covariate, "covariate"
    ),
    "Coefficients": View(
        "", (), lambda c: {"table": call("summary", FIT), "chart": call("plot.posterior", FIT)}
    ),
    "Trajectories": View("", ("factor",), _chart("trajectories", FIT, "factor")),
    "Angles over time": View("", ("factor",), _chart("angles", FIT, "factor")),
    "Rose diagrams": View("", ("factor",), _chart("rose", FIT, "factor")),
    "One subject": View("", ("subject", "factor"), _subject),
    "Profiles of all subjects": View("", (), _chart("profiles", call("profiles", DRAWS))),
    "Clusters of subjects": View(
        "“stability” is the share of posterior paths that keep a subject in their cluster.",
        ("clusters",),
        _clusters,
    ),
    "Groups of subjects": View(
        "The test for between-subject questions. The variable need not be in the model.",
        ("group",),
        _chart("compare_profiles", DRAWS, "group"),
        "group",
    ),
    "Population profile": View("", (), _chart("population_profile", FIT), "population"),
    "Checks against the data": View("", ("check",), _checks),
    "Chains": View("Healthy chains overlap and show no trend.", (), _chart("trace", FIT)),
    "Autocorrelation": View("", (), _chart("autocorrelation", FIT)),
    "Comparison of fits": View(
        "Best first, by prediction of left-out subjects. A fit is clearly worse only if "
        "“elpd_diff” is more than about twice “dse”. Some subjects may need a refit.",
        (),
        lambda c: {"table": call("compare", name("fits"))},
        "fits",
        "Compare the fits",
    ),
    "Classic measures": View(
        "The table puts the t test on by-subject means beside the model's contrast in log-odds.",
        ("factor", "measure"),
        _classic,
        "factor raw",
    ),
    "Power of a future study": View(
        "Takes these data as a pilot and resamples its subjects and stimuli. It fits the formula "
        "without extensions, and takes the pilot's effect as true. With few subjects it is a rough "
        "guide, and without a stimulus column it holds only for the pilot's own stimuli.",
        ("factor", "subjects", "stimuli", "runs"),
        _power,
        "factor",
        "Estimate the power",
    ),
}
