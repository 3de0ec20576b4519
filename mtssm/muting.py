"""Ignore other libraries' warnings in one thread, for one block.

`warnings.catch_warnings` swaps the filters of the whole process and swaps them back. When two
threads overlap in it, the last to leave restores the other's filters for good. Here nothing is
swapped: one filter stays in the list, and its category matches only inside `muted`.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mtssm.errors import MtssmWarning

_muting = ContextVar("muting", default=False)


class _WhileMuting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _muting.get() and not issubclass(category, MtssmWarning)


class _MutedWarning(Warning, metaclass=_WhileMuting):
    """Every warning but mtssm's, in a thread that is inside `muted`; elsewhere, none."""


@contextmanager
def muted() -> Iterator[None]:
    """Ignore the warnings that other libraries raise in a block. mtssm's own always pass."""
    warnings.simplefilter("ignore", _MutedWarning)  # Ahead of any filter added since.
    token = _muting.set(True)
    try:
        yield
    finally:
        _muting.reset(token)
