"""Which variable says that an answer was right, that a trial was practice, or how long it took.

A role is what the user set, or else a guess from a variable's name and values. Nothing else decides
it, and `overview` shows what was decided.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import GRID, Message, MtssmError, Remedy, listing, unknown
from mtssm.reading import history, kinds, names, parsing
from mtssm.study import trials

TRUTH = {"1": 1.0, "true": 1.0, "0": 0.0, "false": 0.0}
_RIGHT = re.compile(r"(is_?)?(correct|corr|acc|accuracy)", re.I)
_WRONG = re.compile(r"(is_?)?(errors?|err|incorrect|wrong|mistake)", re.I)
_NO_RESPONSE = parsing.MISSING | set(names.VOCABULARY["no_response"])
_MOST_OTHER_CODES, _MANY = 0.2, 10


class Accuracy(NamedTuple):
    """A variable whose 1 marks the right answers or, if it is `inverted`, the wrong ones."""

    name: str
    inverted: bool


def set_roles(
    data: xr.Dataset,
    *,
    correct: str | bool | None = None,
    error: str | None = None,
    practice: str | bool | None = None,
    response_time: str | bool | None = None,
    response: str | bool | None = None,
) -> xr.Dataset:
    """Say what some variables are for, where their names do not, or mislead.

    False says that no variable has a role. A role that is left out stays as it is.

    Parameters
    ----------
    data : Dataset
        From `mtssm.read` or `mtssm.prepare`.
    correct, error : str, optional
        One or the other: a variable that is 1 or true for a right answer, or for a wrong one. It
        gives the error rates, and `min_accuracy` its default.
    practice : str, optional
        A variable that is 1 or true for practice trials and fillers. Those that are left out do not
        count as excluded. No name of a label or of a rule is then taken to mean practice.
    response_time : str, optional
        The variable whose medians `exclusions` gives.
    response : str, optional
        A variable that is missing, or has a code such as -1, where a trial ran into the deadline.
        With False, no trial is left out for having no response.

    Returns
    -------
    Dataset
        The same data, with the roles in their log.

    See Also
    --------
    overview : Shows the roles.

    Examples
    --------
    >>> raw = mtssm.datasets.demo()
    >>> raw = mtssm.set_roles(raw.assign(slip=1 - raw["correct"]), error="slip")
    >>> mtssm.overview(raw).sections["Roles"][0]
    'Accuracy: slip, where 1 is an error'
    """
    trials.check_study(data, "set_roles")
    if correct is not None and error is not None:
        raise MtssmError("Give correct= or error=, not both.")
    given = {"accuracy": correct if error is None else error, "practice": practice}
    given |= {"response_time": response_time, "response": response}
    given = {role: name for role, name in given.items() if name is not None}
    for role, name in given.items():
        if name is False:
            continue
        if name not in trials.variables(data):
            raise unknown("trial variable", name, trials.variables(data))
        if role in ("accuracy", "practice"):
            truth(data, str(name))
        elif role == "response_time" and data[name].dtype.kind not in "iuf":
            raise MtssmError(f"response_time must hold numbers, and {name!r} holds labels.")
    given |= {"inverted": error is not None} if "accuracy" in given else {}
    record = history.record("set_roles", _set(data) | given, {})
    return data.assign_attrs(log=history.extended(data, record))


def with_roles_of(raw: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Give raw data the roles that were set on data prepared from them."""
    record = history.record("set_roles", _set(raw) | _set(data), {})
    return raw.assign_attrs(log=history.extended(raw, record))


def _set(data: xr.Dataset) -> dict[str, Any]:
    """Return the roles that the user gave, but for variables that are gone."""
    given = history.latest(data, "set_roles").get("arguments", {})
    return {role: v for role, v in given.items() if not isinstance(v, str) or v in data.variables}


def _codes(data: xr.Dataset, name: str) -> dict[str, int]:
    """Count each value of a variable, as text."""
    counts: Counter[str] = Counter()
    for value, count in pd.Series(data.variables[name].values.ravel()).value_counts().items():
        counts[kinds.label(value).casefold()] += count
    return {code: counts[code] for code in sorted(counts) if code not in parsing.MISSING}


def _other_codes(data: xr.Dataset, name: str) -> dict[str, int]:
    return {code: count for code, count in _codes(data, name).items() if code not in TRUTH}


def names_accuracy(name: str) -> bool:
    """Tell whether a name is like "correct"."""
    return bool(_RIGHT.fullmatch(name))


def _candidates(data: xr.Dataset) -> list[Accuracy]:
    known = trials.variables(data)
    wrong = [Accuracy(name, True) for name in filter(_WRONG.fullmatch, known)]
    return [Accuracy(name, False) for name in filter(names_accuracy, known)] + wrong


def accuracy(data: xr.Dataset) -> Accuracy | None:
    """Find the variable that says which answers were right."""
    if "accuracy" in (given := _set(data)):
        return Accuracy(given["accuracy"], given["inverted"]) if given["accuracy"] else None
    for candidate in _candidates(data):
        counts = _codes(data, candidate.name)
        other = sum(count for code, count in counts.items() if code not in TRUTH)
        # Beside 1 alone, a code such as -1 or 2 may well be the wrong answer.
        both = {TRUTH.get(code) for code in counts} >= {0, 1}
        if candidate.inverted and not both:
            continue  # It may flag a fault of the program, or be blank for right answers.
        if counts and other <= _MOST_OTHER_CODES * sum(counts.values()) * both:
            return candidate
    return None


def truth(data: xr.Dataset, name: str) -> xr.DataArray:
    """Return a variable as 1, 0 and NaN for anything else, on (subject, trial)."""
    shape = tuple(data.sizes[dim] for dim in GRID)
    column = trials.as_factor(trials.table(data, [name], np.ones(shape, bool))[name]).cat
    known = [TRUTH.get(level.casefold(), np.nan) for level in column.categories]
    if np.isnan(known).all():
        problem = f"{name!r} must be 1 or 0, but it has {listing(column.categories, 4)}."
        raise MtssmError(problem, Remedy("Translate it first with mtssm.recode.", recode=...))
    values = np.array([*known, np.nan])[column.codes]
    return trials.on_grid(data, values.reshape(shape))


def correctness(data: xr.Dataset, variable: str | None) -> xr.DataArray:
    """Return 1 for a right answer, 0 for a wrong one and NaN for neither, on (subject, trial).

    A row that holds `no_trial` has neither, whatever it says.
    """
    found = accuracy(data)
    if variable and (found is None or found.name != variable):
        found = Accuracy(variable, bool(_WRONG.fullmatch(variable)))
    if found is None:
        cause = "No variable is known to say which answers were right."
        remedy = Remedy("Name one that is 1 or 0 with variable=, or with mtssm.set_roles.")
        raise MtssmError(cause, remedy, f"There are {listing(trials.variables(data), 30)}.")
    right = abs(found.inverted - truth(data, found.name).values)
    return trials.on_grid(data, np.where(trials.no_trial(data), np.nan, right))


def about_accuracy(data: xr.Dataset, variable: str | None = None) -> str:
    """Say which answers count as neither right nor wrong, or why a likely variable is not used."""
    if found := accuracy(data):
        variable = variable or found.name
    if variable and len(other := _other_codes(data, variable)):
        return Message(
            f"{variable!r} is {listing(other, 3)} in {sum(other.values()):,} trial(s), which "
            "count as neither right nor wrong. If they are errors,",
            Remedy("say so with mtssm.recode.", recode=...),
        )
    if variable and len(codes := _codes(data, variable)) == 1:
        blank = np.isnan(truth(data, variable).values) & trials.recorded_mask(data)
        if blank.any():
            return (
                f"{variable!r} is {listing(codes)} or blank, and the {blank.sum():,} blank "
                "trial(s) count as neither right nor wrong. If they are the other, fill them in."
            )
    unused = [] if variable or "accuracy" in _set(data) else _candidates(data)
    for name in (name for name, _ in unused if len(_codes(data, name))):
        return Message(
            f"There is no error rate, since {name!r} has {listing(_codes(data, name), 4)} "
            "and not 1 and 0. If it says which answers were right,",
            Remedy("translate it with mtssm.recode.", recode=...),
        )
    return ""


def practice(data: xr.Dataset) -> str | bool | None:
    """Name the variable that was set to mark practice; False for none, and None if it is unset."""
    return _set(data).get("practice")


def response_time(data: xr.Dataset) -> str | None:
    """Name the user's variable of response times."""
    known = (n for n in names.known("rt", trials.variables(data)) if data[n].dtype.kind in "iuf")
    return _set(data).get("response_time", next(known, None)) or None


def responses(data: xr.Dataset) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield the cells with each response, and whether it is missing or a usual code for none."""
    named = _set(data).get("response")
    likely = filter(names.SOUNDS["response"].search, trials.variables(data))
    for name in [named] if named else likely:
        each, values = pd.factorize(trials.grid_values(data, name).ravel())
        coded = [kinds.label(value).casefold() in _NO_RESPONSE for value in values]
        for code in range(len(values)) if len(values) < _MANY else np.flatnonzero(coded):
            yield each == code, coded[code]
        yield each < 0, True


def keeps_unanswered(data: xr.Dataset) -> bool:
    """Tell whether the user asked to keep the trials with no response."""
    return _set(data).get("response") is False


def described(data: xr.Dataset) -> Iterator[str]:
    """Yield a line for each role that a variable has."""
    if found := accuracy(data):
        meaning = "an error" if found.inverted else "a right answer"
        yield f"Accuracy: {found.name}, where 1 is {meaning}"
    yield from filter(None, [about_accuracy(data)])
    if name := response_time(data):
        yield f"Response time: {name}"
