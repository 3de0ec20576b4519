"""Linear contrasts of estimated marginal means: weighted sums of conditions.

"B - A" is 1 times the model's mean where a factor is B, and -1 times its mean where it is A. Every
difference of differences, cell mean and slope is such a sum too, with each variable that is not
named averaged over. A contrast is therefore the same for any model and any coding.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mtssm.common import NOTES, Floats, MtssmError, Remedy, listing, unknown
from mtssm.design.matrix import FEW_VALUES, Design, Setting, Settings
from mtssm.reading.kinds import label, level_named

Names = str | Sequence[str] | None
Reference = str | Mapping[str, str] | None
Weights = Mapping[Any, Any] | None

MOST_ROWS = 20_000
HIGH_AND_LOW = NOTES["high_and_low"]


class Choice(NamedTuple):
    """What one variable contributes to a row: a weight for each of some of its values."""

    label: str
    names: tuple[str, ...]
    weights: dict[tuple, float]
    variable: str = ""  # the factor, if the label does not name it


class ContrastMatrix(NamedTuple):
    """Linear contrasts: rows to estimate, each a weighted sum over the same settings."""

    labels: list[str]
    settings: Settings
    weights: Floats  # (rows, settings)
    compared: list[str]  # the variables within which the weights sum to 0
    split: list[str]  # the variables at each of whose levels there are rows
    choices: Sequence[tuple[Choice, ...]] = ()  # for each row, one for each of split and compared

    @property
    def titles(self) -> list[str]:
        """Labels that name their variables, as in "type (B - A) at group = old"."""
        titles, count = [], len(self.split)
        for row in self.choices:
            where = [f"{c.variable} = {c.label}" if c.variable else c.label for c in row[:count]]
            what = [f"{c.variable} ({c.label})" if c.variable else c.label for c in row[count:]]
            titles.append(" at ".join(filter(None, [" x ".join(what), " and ".join(where)])))
        return titles

    def rows(self, design: Design) -> Floats:
        """Return the weight of each coefficient, as (rows, terms)."""
        marginals = design.marginals(self.settings)
        rows = self.weights @ marginals
        # What cancels must be exactly 0: a rounding error would be tested like any other effect.
        return np.where(np.abs(rows) > 1e-13 * (np.abs(self.weights) @ np.abs(marginals)), rows, 0)


def names_of(argument: str, given: Names) -> list[str]:
    """Accept one name or several."""
    if given is None:
        return []
    names: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise MtssmError(
            f'{argument} must be a name or a list of different names, such as "condition" or '
            f'["condition", "group"]; got {given!r}.'
        )
    return names


def level_pairs(levels: list[str], reference: str | None = None) -> list[tuple[str, str]]:
    """Pair each level with every earlier one, or with the reference alone."""
    if reference is None:
        return [(later, earlier) for earlier, later in itertools.combinations(levels, 2)]
    if (reference := level_named(reference, levels)) not in levels:
        raise unknown("level", reference, levels)
    return [(level, reference) for level in levels if level != reference]


def variables(design: Design, argument: str, given: Names) -> list[str]:
    """Accept names, and also "a:b" as the formula and `mtssm.effects` spell an interaction."""
    known, names = {*design.frame, *design.categories, *design.calls}, []
    for name in names_of(argument, given):
        parts = [part.strip() for part in name.split(":")]
        names += parts if name not in known and set(parts) <= known else [name]
    return names_of(argument, names)


def differences(
    design: Design,
    names: list[str],
    by: Names = None,
    at: Setting | None = None,
    reference: Reference = None,
    weights: Weights = None,
    covariates: str = "refuse",
) -> ContrastMatrix:
    """Ask for the differences in one variable, or the differences of differences in several.

    A covariate among them is refused, compared between a low and a high value ("span"), or gives
    its "slope". An "effect" is a span that is labelled by the covariate's name.
    """
    if not names:
        raise MtssmError(f"Name the factor to compare. Choose from {listing(design.categories)}.")
    at = checked_setting(at)
    if weights is None:
        references = _references(design, names, reference)
        groups = [_compare(design, name, references.get(name), at, covariates) for name in names]
    elif reference is None:
        groups = [_weighted(design, names, weights)]
    else:
        raise MtssmError("Give weights or a reference, not both.")
    split = variables(design, "by", by)
    if both := set(split) & set(names):
        raise MtssmError(f"{listing(both)} is compared, so it cannot also be in by=.")
    return _contrast_matrix(design, groups, at, names, split)


def _references(design: Design, names: list[str], reference: Reference) -> Mapping[str, Any]:
    """Return reference levels by factor. One level alone belongs to the first factor."""
    if not isinstance(reference, Mapping):
        return dict.fromkeys([name for name in names if not design.is_numeric(name)][:1], reference)
    for name in set(reference) - set(names):
        raise unknown("compared factor called", name, names)
    return reference


def _compare(design: Design, name: str, base: Any, at: Setting, covariates: str) -> list[Choice]:
    """List the differences within one variable: of pairs of levels, or a slope, or a span."""
    if not design.is_numeric(name) or covariates == "refuse":
        pairs = level_pairs(design.levels(name), base)
        return [Choice(f"{b} - {a}", (name,), {(b,): 1, (a,): -1}, name) for b, a in pairs]
    if covariates == "slope":
        return [_slope(design, name, at)]
    return [_span(design, name, short=covariates == "effect")]


def count_differences(design: Design, names: list[str]) -> int:
    """Count the rows of `differences`; a covariate gives one."""
    sizes = (len(design.categories[name]) for name in names if name in design.categories)
    return math.prod(math.comb(size, 2) for size in sizes)


def cells(design: Design, names: list[str], at: Setting | None = None) -> ContrastMatrix:
    """Ask for the mean in each combination of some factors' levels."""
    for name in names:
        design.levels(name)
    return _contrast_matrix(design, [], checked_setting(at), [], names)


def checked_setting(at: Setting | None) -> dict[str, Any]:
    """Check the argument `at`."""
    if at is not None and not isinstance(at, Mapping):
        raise MtssmError(f'at must be a dict such as {{"frequency": 2.5}}; got {at!r}.')
    for name, value in (at or {}).items():
        if np.ndim(value):
            advice = f"For a row at each of its levels, use by={name!r}."
            raise MtssmError(f"at takes one value for {name!r}; got {value!r}. {advice}")
    return dict(at or {})


def level_choices(design: Design, name: str) -> list[Choice]:
    """List a factor's levels, a covariate's few values, or else its mean and one sd either side."""
    if not design.is_numeric(name):
        return [Choice(level, (name,), {(level,): 1}, name) for level in design.levels(name)]
    values = shown = np.unique(design.column(name))
    if len(values) > FEW_VALUES:
        name, values = _usual_values(design, name)
        shown = values.round(2 - math.floor(math.log10(np.diff(values).min() or 1)))
    labels = [f"{name} = {number + 0.0:.12g}" for number in shown]
    return [Choice(text, (name,), {(v,): 1}) for text, v in zip(labels, values, strict=True)]


def _usual_values(design: Design, covariate: str) -> tuple[str, Floats]:
    """Return a covariate's name on the formula's scale, and its mean and one sd either side."""
    column = design.column(name := design.entered(covariate))
    if column.nunique() == 2:  # A cut, such as I(x > 5).
        return name, np.unique(column)
    return name, design.usual_values(name)


def _span(design: Design, covariate: str, *, short: bool) -> Choice:
    """Compare a covariate's two values, or else those one sd either side of its mean."""
    name, values = covariate, np.unique(design.column(covariate))
    if len(values) > 2:
        name, values = _usual_values(design, covariate)
    direction = 1 if name == covariate else design.calls[name].direction
    title, sign = covariate if direction else name, direction or 1
    text = title if short else f"high {title} - low {title}"
    return Choice(text, (name,), {(values[-1],): sign, (values[0],): -sign})


def _slope(design: Design, name: str, at: Setting) -> Choice:
    value = design.grid([{name: at.get(name, design.usual_values(name)[1])}]).iloc[0, 0]
    step = design.around(name, value)[1] - value
    rows = design.marginals([{name: value + k * step} for k in (-2, 2, -1, 1)])
    far, near = rows[1] - rows[0], rows[3] - rows[2]
    jumps = np.abs(far - 2 * near) > 0.1 * np.abs(far).max()
    cuts = ["<" in p.spelled or ">" in p.spelled for p in design.using(name)]
    if jumps.any() or (cuts and all(cuts)):
        cause = f"The formula cuts {name!r} into parts, so it has no slope at {value:.4g}."
        other = Remedy("see mtssm.effects(fit).", view="Main effects and interactions")
        raise MtssmError(cause, "For the effect of each term,", other)
    return Choice(name, (name,), {(value + step,): 0.5 / step, (value - step,): -0.5 / step})


def _weighted(design: Design, names: list[str], weights: Weights) -> list[Choice]:
    """Read one contrast, a weight for each level or cell, or several such by name."""
    example = {"B and C - A": {"A": -1, "B": 0.5, "C": 0.5}}
    if not isinstance(weights, Mapping) or not weights:
        raise MtssmError(f"weights must be a dict such as {example}; got {weights!r}.")
    named = all(isinstance(value, Mapping) for value in weights.values())
    choices = []
    for title, given in (weights if named else {"weighted": weights}).items():
        by_cell = {}
        for cell, weight in given.items():
            levels = tuple(map(label, cell if isinstance(cell, tuple) else (cell,)))
            finite = isinstance(weight, Real) and math.isfinite(weight)
            if len(levels) != len(names) or not finite:
                raise MtssmError(
                    f"Each weight needs one level of each of {listing(names)} and a number, as in "
                    f"{example}; got {cell!r}: {weight!r}. For several factors, use tuples of "
                    "levels."
                )
            for name in names:
                design.levels(name)
            checked = design.grid([dict(zip(names, levels, strict=True))]).iloc[0]
            by_cell[tuple(checked)] = float(weight)
        size = sum(map(abs, by_cell.values()))
        if not size or abs(sum(by_cell.values())) > 1e-6 * size:
            cause = f"The weights of {title!r} must add up to 0 and not all be 0; they add up to"
            cause += f" {sum(by_cell.values()):g}."
            other = "For the levels themselves,", Remedy("see mtssm.means.", view="Means")
            raise MtssmError(cause, "Write thirds as 1/3.", *other)
        choices.append(Choice(str(title), tuple(names), by_cell, " x ".join(names)))
    return choices


def _contrast_matrix(
    design: Design, compared: list[list[Choice]], at: Setting, names: list[str], by: list[str]
) -> ContrastMatrix:
    """Make a row of every combination of one choice from each group and each of `by`."""
    split = [level_choices(design, name) for name in by]
    if (count := math.prod(map(len, [*compared, *split]))) > MOST_ROWS:
        problem = f"That would be {count:,} rows, and at most {MOST_ROWS:,} are given."
        fix = Remedy("Name a reference= to compare the other levels with,", reference=...)
        raise MtssmError(problem, fix, "or name fewer variables.")
    places: dict[tuple, int] = {}
    labels, entries, rows = [], [], list(itertools.product(*split, *compared))
    for row, choices in enumerate(rows):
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
    return ContrastMatrix(labels, settings, weights, names, by, rows)
