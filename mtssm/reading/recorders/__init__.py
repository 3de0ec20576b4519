"""What single recorders need, kept out of the general rules of reading.

Every module of this package is imported with mtssm, and registers its own column names and
functions. Code outside mtssm may do the same. A function takes part at one stage of reading, if its
test `when` passes on what the stage has at hand. In the order in which the stages come:

=================  ==========  ================================================================
Stage              `when` of   The function
=================  ==========  ================================================================
``binary``         bytes       ``(data, log)`` returns a file's typed tables by name
``text``           UTF-8       ``(data, log)`` returns a file's table
``headings``       UTF-8       ``(data)`` says that the rows below the header are not units
``delimited``      UTF-8       ``(data, log)`` returns the text to be split into cells
``cells``          table       ``(cells, with_samples, log)`` returns the split text, unpacked
``table``          table       ``(cells, log)`` returns a table of any format, put right
``no_positions``   names       ``(names)`` returns why no cursor was found, or None
``sample_rows``    table       ``(cells, log)`` returns the samples among a long table's rows
``trials``         table       ``(recording, n_columns_of_x, log)`` amends the trials in place
``subject``        file name   ``(name)`` returns the subject of a file without ids, or None
=================  ==========  ================================================================

At ``binary`` and ``text``, the first function whose test passes reads the file. Most recorders
need only ``text``, or only their column names.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from mtssm.errors import check_choice
from mtssm.reading import names

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Test = Callable[[Any], bool]
_FILE_STAGES = ("binary", "text", "headings", "delimited", "cells")
_TABLE_STAGES = ("table", "no_positions", "sample_rows", "trials", "subject")
_FUNCTIONS: list[tuple[str, _Test | None, Callable[..., Any]]] = []
_COLUMNS: list[tuple[int, dict[str, Sequence[str]]]] = []
DATA_SUFFIXES: list[str] = []
IGNORED_FILES: list[str] = []


def register_recorder(stage: str, when: _Test | None = None) -> Callable[[_Function], _Function]:
    """Return a decorator that lets a function take part in `read`.

    Parameters
    ----------
    stage : str
        One of the stages in this module's table.
    when : callable, optional
        Says whether the bytes or the table at hand are this recorder's. By default, all are.

    See Also
    --------
    register_columns, register_files
    """
    check_choice("stage", stage, _FILE_STAGES + _TABLE_STAGES)

    def register(function: _Function) -> _Function:
        _FUNCTIONS.append((stage, when, function))
        return function

    return register


def register_columns(priority: int = 100, **roles: Sequence[str]) -> None:
    """Make a recorder's column names known to `read`.

    Parameters
    ----------
    priority : int
        Where a table has the names of several recorders for one role, the lowest wins.
    **roles : list of str
        The names for a role of `names.KNOWN`, such as ``trial=["count_trial"]``, the most trusted
        first. One that begins with ``*`` stands for all that end so, and is trusted least.
    """
    for role in roles:
        check_choice("role", role, names.KNOWN)
    _COLUMNS.append((priority, {r: [n] if isinstance(n, str) else n for r, n in roles.items()}))
    names.rank_known([columns for _, columns in sorted(_COLUMNS, key=lambda entry: entry[0])])


def register_files(suffixes: Iterable[str] = (), ignored: Iterable[str] = ()) -> None:
    """List the `suffixes` of a recorder's data files, and the names `ignored` in its archives."""
    DATA_SUFFIXES.extend(suffix.lower() for suffix in suffixes)
    IGNORED_FILES.extend(ignored)


def at(stage: str, content: Any) -> list[Callable[..., Any]]:
    """List the functions of a stage whose tests pass on the content at hand."""
    return [f for name, when, f in _FUNCTIONS if name == stage and (when is None or when(content))]


def import_all() -> None:
    """Import this package's modules, so that they register themselves."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
