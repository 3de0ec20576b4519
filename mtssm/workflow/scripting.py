"""Steps of an analysis that can be both run and printed, so that the code shown is the code run.

Nothing here evaluates text: a `Code` carries a function beside its source, and a user's names and
values enter the source only as literals.
"""

import importlib
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from textwrap import indent
from typing import Any

import numpy as np

_WIDTH, _REMEMBERED = 88, 32
SIGNS = {"==": operator.eq, "!=": operator.ne, "<=": operator.le, ">=": operator.ge}
SIGNS |= {"=": operator.eq, "<": operator.lt, ">": operator.gt}  # The longer ones come first.
_SIGNS = SIGNS | {"&": operator.and_, "|": operator.or_}


@dataclass(frozen=True)
class Code:
    """A Python expression, with the function that computes it and the names that it needs."""

    source: str
    compute: Callable[["Scope"], Any] = field(compare=False, repr=False)
    needs: tuple[str, ...] = ()
    wrapped: str = ""  # The same over several lines.
    earlier: tuple["Code", ...] = ()  # What was assigned to the same name before.


NONE = Code("None", lambda scope: None)
"""The None to pass to `call` for an option that must not be left out."""


class Scope:
    """Named values for `Code` to run on. The latest results are kept, so a repeat costs nothing.

    Parameters
    ----------
    **names
        The values of the names that the code uses.
    """

    def __init__(self, **names: Any) -> None:
        self.names = names
        self.extra: dict[str, Any] = {}
        self._results: dict[str, Any] = {}
        self._assigned: set[str] = set()

    def run(self, steps: Mapping[str, Code]) -> dict[str, Any]:
        """Assign each step's value to its name, in order, and return these values."""
        self._assigned |= set(steps)
        for variable, code in steps.items():
            for each in (*code.earlier, code):
                self.names[variable] = self(each)
        return {variable: self.names[variable] for variable in steps}

    def __call__(self, code: Any) -> Any:
        """Return the value of some code, and anything else as it is."""
        if not isinstance(code, Code):
            return code
        if self._assigned.intersection(code.needs):  # The same source may now mean another thing.
            return code.compute(self)
        known = self._results
        value = known.pop(code.source) if code.source in known else code.compute(self)
        known[code.source] = value
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return value


def literal(value: Any) -> str:
    """Spell a value as Python."""
    match value:
        case Code():
            return value.source
        case np.generic():
            return literal(value.item())
        case str() if '"' not in value and "'" not in value:
            return f'"{repr(value)[1:-1]}"'
        case float() if not np.isfinite(value):
            return f'float("{value}")'
        case dict():
            return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
        case list():
            return f"[{', '.join(map(literal, value))}]"
        case tuple():
            return f"({', '.join(map(literal, value))}{',' * (len(value) == 1)})"
    return repr(value)


def _needs(parts: Iterable[Any]) -> tuple[str, ...]:
    return tuple(name for part in parts if isinstance(part, Code) for name in part.needs)


def name(variable: str) -> Code:
    """Refer to a variable of the scope."""
    return Code(variable, lambda scope: scope.names[variable], (variable,))


def call(function: str, /, *args: Any, **options: Any) -> Code:
    """Call a function of mtssm, such as "plot.contrasts". Options that are None are left out."""
    options = {key: value for key, value in options.items() if value is not None}
    parts = [*map(literal, args), *(f"{key}={literal(value)}" for key, value in options.items())]

    def compute(scope: Scope) -> Any:
        called = operator.attrgetter(function)(importlib.import_module("mtssm"))
        extra, scope.extra = scope.extra, {}  # They are for the outermost call alone.
        return called(*map(scope, args), **{k: scope(v) for k, v in options.items()}, **extra)

    long = [_unfolded(arg) for arg in args] + [f"{k}={_unfolded(v)}" for k, v in options.items()]
    lines = "".join(indent(f"{part},\n", "    ") for part in long)
    source, wrapped = f"mtssm.{function}({', '.join(parts)})", f"mtssm.{function}(\n{lines})"
    return Code(source, compute, _needs([*args, *options.values()]), wrapped)


def _unfolded(value: Any) -> str:
    """Spell an argument, over several lines if it is long."""
    wide = isinstance(value, Code) and len(value.source) > _WIDTH - 12
    return value.wrapped or value.source if wide else literal(value)


def _then(code: Code, suffix: str, function: Callable[[Any], Any]) -> Code:
    """Continue an expression with a suffix that does what `function` does."""
    return Code(code.source + suffix, lambda scope: function(scope(code)), code.needs)


def item(code: Code, key: Any) -> Code:
    """Index an expression."""
    return _then(code, f"[{literal(key)}]", operator.itemgetter(key))


def method(code: Code, called: str, *args: Any) -> Code:
    """Call a method of an expression."""
    suffix = f".{called}({', '.join(map(literal, args))})"
    return _then(code, suffix, operator.methodcaller(called, *args))


def join(sign: str, *parts: Any) -> Code:
    """Join expressions with one of ``& | >= <= !=``, in brackets unless the sign is ``&``."""
    source = f" {sign} ".join(map(literal, parts))
    source = source if sign == "&" or len(parts) == 1 else f"({source})"
    return Code(source, lambda scope: reduce(_SIGNS[sign], map(scope, parts)), _needs(parts))


def mapping(entries: Mapping[str, Code]) -> Code:
    """Build a dict of expressions."""

    def compute(scope: Scope) -> dict[str, Any]:
        return {key: scope(code) for key, code in entries.items()}

    lines = "".join(f"    {literal(key)}: {code.source},\n" for key, code in entries.items())
    return Code(literal(dict(entries)), compute, _needs(entries.values()), f"{{\n{lines}}}")


def script(definitions: Mapping[str, Code], wanted: Iterable[str]) -> str:
    """Write the assignments of the wanted names, after those of the names that they need.

    Parameters
    ----------
    definitions : dict of name to Code
        A name that is needed but not defined here is taken to be the user's own.
    wanted : list of str
        The names to arrive at.
    """
    return "import mtssm\n\n" + assignments(definitions, wanted)


def assignments(definitions: Mapping[str, Code], wanted: Iterable[str]) -> str:
    """Write a `script` without its import."""
    lines: dict[str, str] = {}

    def define(variable: str) -> None:
        if variable in definitions and variable not in lines:
            codes = [*definitions[variable].earlier, definitions[variable]]
            for needed in _needs(codes):
                if needed != variable:
                    define(needed)
            room = _WIDTH - len(variable) - 3
            sources = (c.source if len(c.source) <= room else c.wrapped or c.source for c in codes)
            lines[variable] = "\n".join(f"{variable} = {source}" for source in sources)

    for variable in wanted:
        define(variable)
    return "".join(f"{line}\n" for line in lines.values())
