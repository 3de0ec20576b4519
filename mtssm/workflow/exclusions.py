"""Choose trials by conditions typed as text, such as "correct=1". Nothing is evaluated."""

import re
from collections.abc import Iterable

import xarray as xr
from pandas.api.types import infer_dtype

from mtssm.errors import MtssmError, unknown
from mtssm.study import measures, selection, trajectory_types
from mtssm.study.rules import trial_values
from mtssm.study.trials import variables
from mtssm.workflow.scripting import SIGNS


def keep_where(
    raw: xr.Dataset, conditions: Iterable[str]
) -> xr.DataArray | dict[str, xr.DataArray]:
    """Return `keep` for some conditions. One may begin with its reason, as in "slow: rt<900"."""
    rules: dict[str, xr.DataArray] = {}
    for condition in conditions:
        reason, condition = _split_reason(raw, condition)
        parts = re.fullmatch(rf"\s*(.+?)\s*({'|'.join(SIGNS)})\s*(.+?)\s*", condition)
        if parts is None:
            raise MtssmError(f"Cannot read the condition {condition!r}. Write it as correct=1.")
        name, sign, text = parts.groups()
        measured = name in measures.lacking(raw, name)
        if not measured and name not in variables(raw):
            raise unknown("trial variable", name, variables(raw))
        column = trial_values(raw, name) if measured else raw[name]
        rules[reason] = rules.get(reason, True) & _test(column, sign, text.strip("'\""))
    if set(rules) <= {selection.NOT_KEPT}:
        every = xr.ones_like(raw["n_samples"], bool)
        return rules[selection.NOT_KEPT].broadcast_like(every) if rules else every
    return rules


def _split_reason(raw: xr.Dataset, condition: str) -> tuple[str, str]:
    reason, colon, rest = condition.partition(":")
    in_name = any(condition.strip().startswith(name) for name in variables(raw) if ":" in name)
    named = colon and not in_name and not re.search("[=<>]", reason)
    return (reason.strip(), rest) if named else (selection.NOT_KEPT, condition)


def _test(column: xr.DataArray, sign: str, text: str) -> xr.DataArray:
    """Compare a variable with a value that was typed, as numbers or as text."""
    if infer_dtype(column.values.ravel()) == "boolean":  # With or without missing trials.
        column = column.astype(float)
    if column.dtype.kind in "iuf":
        try:
            value: float | str = float({"true": "1", "false": "0"}.get(text.lower(), text))
        except ValueError:
            raise MtssmError(f"{column.name!r} holds numbers, but {text!r} is not one.") from None
    else:
        levels = column.attrs.get("levels", ()) if column.name == trajectory_types.TYPE else ()
        column, value = column.astype(str), text
        if sign not in ("=", "==", "!="):
            raise MtssmError(f"{column.name!r} holds text, so compare it with = or != only.")
        if value not in levels and not (column == value).any():
            known = sorted(set(column.values.flat))
            raise unknown(f"value of {column.name!r} called", value, known)
    return SIGNS[sign](column, value)
