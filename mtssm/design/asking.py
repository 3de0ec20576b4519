"""Turn what a user asks into weighted sums of conditions.

"B - A" is 1 times the model's mean where a factor is B, and -1 times its mean where it is A. Every
difference of differences, cell mean and slope is such a sum too, with each variable that is not
named averaged over. A question is therefore the same for any model and any coding.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mtssm.arrays import Floats
from mtssm.design.matrix import Design, Setting
from mtssm.errors import MtssmError, listing, unknown
from mtssm.study.trials import label

Names = str | Sequence[str] | None
Reference = str | Mapping[str, str] | None
Weights = Mapping[Any, Any] | None

MOST_ROWS = 20_000
_NUDGE = 1e-3


class Choice(NamedTuple):
    """What one variable contributes to a row: a weight for each of some of its values."""

    label: str
    names: tuple[str, ...]
    weights: dict[tuple, float]


class Question(NamedTuple):
    """Some rows to estimate, each a weighted sum over the same settings."""

    labels: list[str]
    settings: Sequence[Setting]
    weights: Floats  # (rows, settings)
    compared: list[str]  # the variables within which the weights sum to 0
    split: list[str]  # the variables at each of whose levels there are rows

    def rows(self, design: Design) -> Floats:
        """Return the weight of each coefficient, as (rows, terms)."""
        return self.weights @ design.marginals(self.settings)


def names_of(argument: str, given: Names) -> list[str]:
    """Accept one name or several."""
    if given is None:
        return []
    found: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in found) or len(set(found)) < len(found):
        raise MtssmError(
            f'{argument} must be a name or a list of different names, such as "condition" or '
            f'["condition", "group"]; got {given!r}.'
        )
    return found


def level_pairs(levels: list[str], reference: str | None = None) -> list[tuple[str, str]]:
    """Pair each level with every earlier one, or with the reference alone."""
    if reference is None:
        return [(later, earlier) for earlier, later in itertools.combinations(levels, 2)]
    if (reference := label(reference)) not in levels:
        raise unknown("level", reference, levels)
    return [(level, reference) for level in levels if level != reference]


def variables(design: Design, argument: str, given: Names) -> list[str]:
    """Accept names, and also "a:b" as the formula and `mtssm.effects` spell an interaction."""
    known, found = {*design.frame, *design.categories}, []
    for name in names_of(argument, given):
        parts = [part.strip() for part in name.split(":")]
        found += parts if name not in known and set(parts) <= known else [name]
    return names_of(argument, found)


def differences(
    design: Design,
    names: list[str],
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
    covariates: str = "refuse",
) -> Question:
    """Ask for the differences in one variable, or the differences of differences in several.

    A covariate among them is refused, compared from one sd below to one above its mean ("span"),
    or gives its "slope".
    """
    if not names:
        raise MtssmError(f"Name the factor to compare. Choose from {listing(design.categories)}.")
    at, groups = held(at), []
    if weights is not None:
        if reference is not None:
            raise MtssmError("Give weights or a reference, not both.")
        groups.append(_weighted(design, names, weights))
    else:
        if not isinstance(reference, Mapping):
            factors = [name for name in names if name not in design.covariates]
            reference = dict.fromkeys(factors[:1], reference)  # type: ignore[assignment]
        for name in set(reference) - set(names):  # type: ignore[arg-type]
            raise unknown("compared factor called", name, names)
        for name in names:
            if name in design.covariates and covariates != "refuse":
                groups.append(
                    [_slope(design, name, at) if covariates == "slope" else _span(design, name)]
                )
            else:
                pairs = level_pairs(design.levels(name), reference.get(name))  # type: ignore[union-attr]
                groups.append(
                    [Choice(f"{b} - {a}", (name,), {(b,): 1, (a,): -1}) for b, a in pairs]
                )
    split = variables(design, "by", by)
    if both := set(split) & set(names):
        raise MtssmError(f"{listing(both)} is compared, so it cannot also be in by=.")
    return _question(groups, [each(design, name) for name in split], at, names)


def cells(design: Design, names: list[str], at: Setting | None = None) -> Question:
    """Ask for the mean in each combination of some factors' levels."""
    for name in names:
        design.levels(name)
    return _question([], [each(design, name) for name in names], held(at), [])


def held(at: Setting | None) -> dict[str, Any]:
    """Check the argument `at`."""
    if at is not None and not isinstance(at, Mapping):
        raise MtssmError(f'at must be a dict such as {{"frequency": 2.5}}; got {at!r}.')
    for name, value in (at or {}).items():
        if np.ndim(value):
            raise MtssmError(
                f"at takes one value for {name!r}; got {value!r}. For a row at each of its levels, "
                f"use by={name!r}."
            )
    return dict(at or {})


def each(design: Design, name: str) -> list[Choice]:
    """List a factor's levels, or a covariate at its mean and one sd either side."""
    if name in design.covariates:
        values = design.frame[name].mean() + np.array([-1, 0, 1]) * design.frame[name].std()
        digits = 2 - math.floor(math.log10(values[2] - values[1] or 1))
        shown = values.round(digits) + 0.0
        return [
            Choice(f"{name} = {s:.12g}", (name,), {(v,): 1})
            for s, v in zip(shown, values, strict=True)
        ]
    return [Choice(level, (name,), {(level,): 1}) for level in design.levels(name)]


def _span(design: Design, name: str) -> Choice:
    mean, sd = design.frame[name].mean(), design.frame[name].std()
    return Choice(f"high {name} - low {name}", (name,), {(mean + sd,): 1, (mean - sd,): -1})


def _slope(design: Design, name: str, at: Setting) -> Choice:
    value = design.grid([{name: at.get(name, design.frame[name].mean())}]).iloc[0, 0]
    step = _NUDGE * design.frame[name].std()
    far, near = np.diff(
        design.marginals([{name: value + k * step} for k in (-2, 2, -1, 1)]).reshape(2, 2, -1),
        axis=1,
    )[:, 0]
    jumps = np.abs(far - 2 * near) > 0.1 * np.abs(far).max()
    if jumps.any() or all("<" in p.spelled or ">" in p.spelled for p in design.using(name)):
        raise MtssmError(
            f"The formula cuts {name!r} into parts, so it has no slope at {value:.4g}. "
            "mtssm.effects(fit) gives the effect of each term."
        )
    return Choice(name, (name,), {(value + step,): 0.5 / step, (value - step,): -0.5 / step})


def _weighted(design: Design, names: list[str], weights: Weights) -> list[Choice]:
    """Read one contrast, a weight for each level or cell, or several such by name."""
    example = {"B and C - A": {"A": -1, "B": 0.5, "C": 0.5}}
    if not isinstance(weights, Mapping) or not weights:
        raise MtssmError(f"weights must be a dict such as {example}; got {weights!r}.")
    named = all(isinstance(value, Mapping) for value in weights.values())
    choices = []
    for title, given in (weights if named else {"weighted": weights}).items():
        found = {}
        for cell, weight in given.items():
            levels = tuple(map(label, cell if isinstance(cell, tuple) else (cell,)))
            if len(levels) != len(names) or not (
                isinstance(weight, Real) and math.isfinite(weight)
            ):
                raise MtssmError(
                    f"Each weight needs one level of each of {listing(names)} and a number, as in "
                    f"{example}; got {cell!r}: {weight!r}. For several factors, use tuples of "
                    "levels."
                )
            for name, level in zip(names, levels, strict=True):
                if level not in design.levels(name):
                    raise unknown(f"level of {name!r} called", level, design.levels(name))
            found[levels] = float(weight)
        size = sum(map(abs, found.values()))
        if not size or abs(sum(found.values())) > 1e-6 * size:
            raise MtssmError(
                f"The weights of {title!r} must add up to 0 and not all be 0; they add up to "
                f"{sum(found.values()):g}. Write thirds as 1/3. mtssm.means gives the levels "
                "themselves."
            )
        choices.append(Choice(str(title), tuple(names), found))
    return choices


def _question(
    compared: list[list[Choice]], split: list[list[Choice]], at: Setting, names: list[str]
) -> Question:
    if (count := math.prod(map(len, [*compared, *split]))) > MOST_ROWS:
        raise MtssmError(
            f"That would be {count:,} rows, and at most {MOST_ROWS:,} are given. Name a reference= "
            "to compare the other levels with, or fewer variables."
        )
    places: dict[tuple, int] = {}
    labels, entries = [], []
    for row, choices in enumerate(itertools.product(*split, *compared)):
        where, what = choices[: len(split)], choices[len(split) :]
        text = " x ".join(f"({c.label})" if len(what) > 1 else c.label for c in what)
        place = ", ".join(choice.label for choice in where)
        labels.append(f"{text}, at {place}" if text and place else text or place or "all")
        for parts in itertools.product(*(choice.weights.items() for choice in choices)):
            values = tuple(value for cell, _ in parts for value in cell)
            weight = math.prod(weight for _, weight in parts)
            entries.append((row, places.setdefault(values, len(places)), weight))
    weights = np.zeros((len(labels), len(places)))
    for row, column, weight in entries:
        weights[row, column] = weight
    keys = [name for group in (*split, *compared) for name in group[0].names]
    settings: list[Setting] = [{**at, **dict(zip(keys, values, strict=True))} for values in places]
    return Question(labels, settings, weights, names, keys[: len(split)])
