"""From the values of a view's controls to the calls that compute it.

Most entries of `views.toml` write their calls out, and `written` fills them in. The others have a
function here. Either way the calls are `Code`, so the workbench prints what it runs.
"""

import ast
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from mtssm.common import NOTES
from mtssm.errors import MtssmError, listing, warn
from mtssm.study import is_scaled
from mtssm.workflow.scripting import NONE, Code, call, item, method, name

FIT, RAW, DRAWS, FOUND = name("fit"), name("raw"), name("draws"), name("found")
TABLE = name("table")
SHARED = {
    "draws": call("StateDraws", FIT),
    "data": method(item(FIT, "observed_data"), "to_dataset"),
}
"""Names that several views use."""

ANALYSED = method(method(item(name("data"), "angle"), "notnull"), "any", "step")
Chosen = SimpleNamespace
Steps = dict[str, Code]


def written(calls: dict[str, str], c: Chosen) -> Steps:
    """Fill in some calls. An argument that is None, or a box that is not ticked, is left out."""
    values = vars(c) | {n: name(n) for n in ("fit", "fits", "raw", "draws", "data", *calls)}
    values |= {"factors": _factors(c), "second": None if c.by == c.factor else c.by}
    values["analysed"] = ANALYSED

    def filled(node: Any) -> Any:
        if isinstance(node, ast.Name):
            return is_scaled(c.opened.spec.data) if node.id == "scaled" else values[node.id]
        options = {keyword.arg: filled(keyword.value) for keyword in node.keywords}
        options = {key: value for key, value in options.items() if value is not False}
        return call(ast.unparse(node.func), *map(filled, node.args), **options)

    return {step: filled(ast.parse(text, mode="eval").body) for step, text in calls.items()}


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
        warn(NOTES["between_in_side_model"].format(c.factor))
        return {"chart": call("plot.compare_profiles", DRAWS, c.factor)}
    table = call("contrasts", FIT, *asked, **options, adjust=c.adjust, p=p)
    return {"table": table, "chart": call("plot.contrasts", TABLE)}


def _factors(c: Chosen) -> str | list[str]:
    return [c.factor, c.by] if c.by not in (None, c.factor) else c.factor


def _individuals(c: Chosen) -> Steps:
    asked = [c.variable] * bool(c.variable)
    table, chart = (
        call(function, FIT, *asked, of=c.of, reference=c.against)
        for function in ("individual_effects", "plot.individual_effects")
    )
    return {"table": table, "chart": chart}


def _attraction(c: Chosen) -> Steps:
    window = c.window if c.shade else NONE
    return {"chart": call("plot.attraction", DRAWS, c.factor, window=window, at=c.at)}


def _trajectories(c: Chosen) -> Steps:
    if "x" not in c.opened.spec.data:  # Data from `simulate` are angles alone.
        return {"chart": call("plot.angles", FIT, _factors(c))}
    return {"chart": call("plot.trajectories", FIT, _factors(c), paths=0 if c.alone else None)}


def _clusters(c: Chosen) -> Steps:
    options = {"window": c.during, "at": dict([c.condition]) if c.condition else None}
    suggested = call("cluster_profiles", DRAWS, **options)
    clusters = call("cluster_profiles", suggested, c.clusters) if c.clusters else suggested
    chart = call("plot.clusters", DRAWS, *[c.clusters] * bool(c.clusters), **options)
    linked = {"summary": call("compare_clusters", FOUND, c.linked)} if c.linked else {}
    return {"found": clusters, "table": call("members", FOUND), **linked, "chart": chart}


def _course(c: Chosen) -> Steps:
    single = isinstance(c.varying, str)
    asked, options = _question(c, c.varying) if single else ([list(c.varying)], {})
    course = call("time_course", FIT, *asked, by=options.get("by"))
    chart = call("plot.time_course", FIT, *asked, by=options.get("by"), scale=c.scale)
    return {"found": course, "table": call("spans", FOUND, sizes=True), "chart": chart}


def _classic(c: Chosen) -> Steps:
    table = call("two_step", RAW, FIT, c.factor, measure=c.measure)
    scaled = is_scaled(c.opened.spec.data)
    measured = call("measures", RAW, keep=ANALYSED, scale=True) if scaled else RAW
    keep = None if scaled else ANALYSED
    return {"table": table, "chart": call("plot.measure", measured, c.measure, c.factor, keep=keep)}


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


_ALL = [_contrasts, _individuals, _attraction, _trajectories, _clusters, _course]
_ALL += [_classic, _power, _multiverse]
STEPS: dict[str, Callable[[Chosen], Steps]] = {steps.__name__[1:]: steps for steps in _ALL}
