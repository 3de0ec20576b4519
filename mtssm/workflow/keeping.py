"""Choose trials by conditions typed as text, such as "correct=1". Nothing is evaluated."""

import operator
import re
from collections.abc import Iterable

import xarray as xr

from mtssm.errors import MtssmError, unknown
from mtssm.study.trials import variables

_TESTS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


def keep_where(raw: xr.Dataset, conditions: Iterable[str]) -> xr.DataArray:
    """Return the `keep` mask of the trials that meet every condition."""
    keep = xr.ones_like(raw["n_samples"], bool)
    for condition in conditions:
        parts = re.fullmatch(rf"\s*(.+?)\s*({'|'.join(_TESTS)})\s*(.+?)\s*", condition)
        if parts is None:
            raise MtssmError(f"Cannot read the condition {condition!r}. Write it as correct=1.")
        name, sign, text = parts.groups()
        if name not in variables(raw):
            raise unknown("trial variable", name, variables(raw))
        column, text = raw[name], text.strip("'\"")
        if column.dtype.kind in "iuf":
            try:
                value: float | str = float({"true": "1", "false": "0"}.get(text.lower(), text))
            except ValueError:
                raise MtssmError(f"{name!r} holds numbers, but {text!r} is not one.") from None
        else:
            column, value = column.astype(str), text
            if sign not in ("=", "==", "!="):
                raise MtssmError(f"{name!r} holds text, so compare it with = or != only.")
            if not (column == value).any():
                raise unknown(f"value of {name!r} called", value, sorted(set(column.values.flat)))
        keep = keep & _TESTS[sign](column, value)
    return keep
