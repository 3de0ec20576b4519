"""Compute a thing once, where several parts of one job ask for it.

Nothing is kept outside a `remembering` block, since a user may change data in place at any time.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mtssm.common.parallel import Result
from mtssm.errors import collected, warn

_known: ContextVar[dict[tuple, tuple]] = ContextVar("known")


@contextmanager
def remembering() -> Iterator[None]:
    """Keep what is `remembered` until the outermost such block ends."""
    token = _known.set(_known.get({}))
    try:
        yield
    finally:
        _known.reset(token)


def remembered(compute: Callable[[], Result], source: Any, *question: Any) -> Result:
    """Answer a question about some data or a fit. Its warnings are given each time it is asked."""
    if (known := _known.get(None)) is None:
        return compute()
    if (key := (id(source), repr(question))) not in known:
        with collected() as raised:
            # `compute` is held with all that it refers to, so their ids stay their own.
            known[key] = compute(), raised, compute, source
    for message in known[key][1]:
        warn(message)
    return known[key][0]
