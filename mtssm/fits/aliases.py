"""Keep the names that attributes and methods had in earlier releases."""

from collections.abc import Callable
from functools import wraps
from inspect import isfunction
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def aliases(**new_names: str) -> Callable[[Class], Class]:
    """Let a class answer to old names, given as ``old="new"``, also as constructor keywords."""

    def translating(method: Callable) -> Callable:
        def call(*arguments: Any, **keywords: Any) -> Any:
            # An old name wins: `dataclasses.replace` passes the present value under the new one.
            renamed = {new: keywords.pop(old) for old, new in new_names.items() if old in keywords}
            return method(*arguments, **keywords | renamed)

        return wraps(method)(call)

    def decorate(cls: Class) -> Class:
        for old, new in new_names.items():
            member = vars(cls).get(new)
            setattr(cls, old, member if isfunction(member) else _forwarding(new))
        for name in ("__new__", "_replace") if issubclass(cls, tuple) else ("__init__",):
            setattr(cls, name, translating(getattr(cls, name)))
        return cls

    return decorate


def _forwarding(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, new: setattr(self, name, new))
