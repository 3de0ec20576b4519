"""Rename, merge and order the levels of a trial variable, or take a part of its codes."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mtssm.common.arrays import GRID
from mtssm.errors import MtssmError, listing, unknown, warn
from mtssm.reading import history
from mtssm.reading.kinds import level_named
from mtssm.reading.ragged import RESERVED
from mtssm.study import trials


def recode(
    data: xr.Dataset,
    name: str,
    mapping: Mapping[Any, Any] | Sequence[Any] | None = None,
    *,
    part: str | slice | None = None,
    into: str | None = None,
) -> xr.Dataset:
    """Rename, merge or order a variable's levels, or make a variable of a part of its codes.

    The order of the levels decides which is the baseline, the sign of "B - A", and the colours. It
    survives selecting, preparing and saving.

    Parameters
    ----------
    data : Dataset
        Raw or prepared data. It is not changed.
    name : str
        A trial variable.
    mapping : dict or list, optional
        A dict from old to new levels, in the order wanted. Old levels with one new name merge,
        None makes a level missing, and numbers alone make a covariate. A list only orders the
        levels. Levels that are not named stay, after the others, with a warning.
    part : str or slice, optional
        First take this part of each code: a regular expression, or its group in brackets if it has
        one, or a slice of the letters. From "CongiMNL81_91", both ``"^(Congi|Incon)"`` and
        ``slice(0, 5)`` take "Congi". Parts that are all numbers become numbers.
    into : str, optional
        The name of a new variable for the result. By default it replaces the old one.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> raw = mtssm.recode(raw, "condition", {1: "congruent", 2: "incongruent"})
    >>> raw = mtssm.recode(raw, "code", part="([0-9]+)_", into="left_number")
    """
    trials.check_study(data, "recode")
    target, cells = name if into is None else into, trials.held(data)
    if not isinstance(name, str) or not isinstance(target, str):
        raise MtssmError(f"recode takes one variable at a time, by its name; got {name!r}.")
    if target in (*RESERVED, "exclusion") or (into not in (None, name) and into in data.variables):
        raise MtssmError(f'The name {target!r} is taken. Name a new variable: into="my_{target}".')
    if mapping is None and part is None:
        raise MtssmError(
            'Say how to recode: a dict such as {1: "easy"}, a list of levels, or part=.'
        )
    column = trials.as_factor(trials.table(data, [name], cells)[name])
    levels = list(column.cat.categories)
    values: list[Any] = list(levels) if part is None else _parts(name, levels, part)
    order = list(dict.fromkeys(values)) if part is None else sorted(set(values))
    if mapping is not None:
        renamed = _renamed(name, order, mapping)
        values, order = [renamed[value] for value in values], list(renamed.values())
    elif all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", value) for value in values):
        values = order = [float(value) for value in values]
    known = [value for value in order if value is not None]
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in known)
    spell: Any = float if numeric else trials.label
    new = np.array(
        [np.nan if v is None else spell(v) for v in [*values, None]], float if numeric else object
    )
    grid = np.full(cells.shape, np.nan, new.dtype)
    grid[cells] = new[column.cat.codes]
    attrs = {} if numeric else {"levels": list(dict.fromkeys(map(spell, known)))}
    arguments = {"name": name, "into": target, "levels": dict(zip(levels, values, strict=True))}
    log = history.extended(data, history.record("recode", arguments, {"trials": cells.sum()}))
    return data.assign({target: (GRID, grid, attrs)}).assign_attrs(log=log)


def _parts(name: str, levels: list[str], part: str | slice) -> list[str]:
    if isinstance(part, slice):
        found = [level[part] for level in levels]
    else:
        try:
            pattern = re.compile(part)
        except (re.error, TypeError) as error:
            raise MtssmError(
                f"part must be a slice or a regular expression; {part!r} is not: {error}."
            ) from None
        matches = [pattern.search(level) for level in levels]
        found = [match[min(pattern.groups, 1)] if match else "" for match in matches]
    if missed := [level for level, piece in zip(levels, found, strict=True) if not piece]:
        raise MtssmError(
            f"{listing(missed, 5)} of {name!r} do(es) not have the part {part!r}. Change the "
            'pattern; "(Congi|Incon|practice)" takes any one of several words.'
        )
    return found


def _renamed(name: str, levels: list[str], mapping: Any) -> dict[str, Any]:
    """Return the new value of every level, in the new order."""
    if isinstance(mapping, list | tuple):
        mapping = {level: level_named(level, levels) for level in mapping}
    if not isinstance(mapping, Mapping) or not mapping:
        raise MtssmError(
            f'mapping must be a dict such as {{1: "easy"}} or a list of levels; got {mapping!r}.'
        )
    renamed = {level_named(old, levels): new for old, new in mapping.items()}
    rest = [level for level in levels if level not in renamed]
    absent = [old for old in renamed if old not in levels]
    if absent and rest:  # A level that these data merely lack is no mistake.
        raise unknown(f"level of {name!r} called", absent[0], levels)
    if rest:
        warn(f"recode was not told of {listing(rest)} in {name!r}. They stay as they are, last.")
    return renamed | {level: level for level in rest}
