"""The error and the warning that mtssm raises, and the wording they share.

`warnings.catch_warnings` swaps the filters of the whole process and swaps them back. When two
threads overlap in it, the last to leave restores the other's filters for good. So nothing is
swapped here: `collected` and `muted` act on one thread. For `muted`, one filter stays in the list,
and its category matches only inside the block.
"""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from numbers import Integral
from pathlib import Path
from traceback import walk_stack

_PACKAGE = str(Path(__file__).parent) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class Remedy(str):
    """A clause of advice in Python's words, with the `settings` that it asks for.

    The workbench and the command line put their own clause in its place, such as "set “Draws” to
    4000 under “Advanced”" or "use --draws 4000", and keep its closing mark. So it begins with a
    verb, or is a whole sentence, and what it is for stands outside it. Where they lack a setting,
    they mark the clause as being for Python.

    Parameters
    ----------
    python : str
        The clause, as in "Fit again with draws=4000."
    **settings
        Each argument with its value, or with `...` if the value is for the user to choose. A list
        stands for several columns in a row, and None for leaving the argument out. All are asked
        for together; alternatives are separate remedies. Any argument of `read`, `prepare` or `fit`
        can be named (`keep=...`, `scale=False`, `family="gaussian"`, `formula=...` for another
        model), and `on`, `into`, `reference`, `contrast` and `width`. `scale_measures=True` is the
        `scale` of `measures`. A function is named in the same way: `recode=...`, `attach=...`,
        `exclusions=...`, `load=...`, `demo=...`. A result is named by its key in
        `workflow.views.VIEWS`: `view="Means"`. Advice that only Python can follow has none.
    """

    settings: dict[str, object]

    def __new__(cls, python: str, /, **settings: object) -> "Remedy":
        """Make the clause."""
        remedy = super().__new__(cls, python)
        remedy.settings = settings
        return remedy


class Message(str):
    """The text of an error, a warning or a note, which keeps its cause and its remedies apart.

    As a string it is its `parts` with spaces between them. The first is the cause; the others are
    each a `Remedy`, or words that hold everywhere. Formatting or joining gives a plain string,
    which is shown as it is, so extend a message by making it a part of another. It keeps its parts
    in a list, in `attrs` and in a pickle, but not in a NumPy array, in JSON or in a saved file.

    Examples
    --------
    >>> remedy = Remedy('fit with intervals="model".', intervals="model")
    >>> error = MtssmError("There are too few subjects.", "Drop a term, or", remedy)
    >>> print(error)
    There are too few subjects. Drop a term, or fit with intervals="model".
    >>> Message("In block 2:", error.message).remedies[0].settings
    {'intervals': 'model'}
    """

    parts: list[str]

    def __new__(cls, *parts: str) -> "Message":
        """Join the parts that are not empty."""
        message = super().__new__(cls, " ".join(filter(None, parts)))
        message.parts = [one for part in parts for one in getattr(part, "parts", [part]) if one]
        return message

    def __deepcopy__(self, memo: dict) -> "Message":
        return self  # xarray and pandas copy the attrs that hold notes at nearly every step.

    @property
    def cause(self) -> str:
        """What is the matter."""
        return self.parts[0]

    @property
    def remedies(self) -> list[Remedy]:
        """The parts that ask for something to be done."""
        return [part for part in self.parts if isinstance(part, Remedy)]


def worded(message: str, clause: Callable[[dict[str, object]], str | None]) -> str:
    """Word each remedy of a message by `clause`, which gives None for settings that it lacks."""
    text = ""
    for part in getattr(message, "parts", [message]):
        if isinstance(part, Remedy):
            python, own = part.rstrip(".,;:"), clause(part.settings)
            if own and text[-1:] in ".?":
                own = own[0].upper() + own[1:]
            part = (own or f"{python} (in Python)") + part[len(python) :]
        text += f" {part}" if text else part
    return text


class MtssmError(ValueError):
    """Input that mtssm cannot use. The message gives the place, the cause and the fix.

    Several arguments are the parts of a `Message`.
    """

    def __init__(self, *parts: str) -> None:
        super().__init__(*[Message(*parts)] if parts[1:] else parts)

    @property
    def message(self) -> str:
        """The text as it was raised: unlike `str(error)`, a `Message` keeps its remedies."""
        return self.args[0] if self.args and isinstance(self.args[0], Message) else str(self)


class MtssmWarning(UserWarning):
    """Something to know before trusting a result."""


def warn(message: str, *advice: str) -> None:
    """Raise an `MtssmWarning` that points at the user's own line, or add it to the `collected`."""
    message = Message(message, *advice) if advice else message
    if (messages := _collected.get()) is not None:
        messages.append(message)
    else:
        warnings.warn(message, MtssmWarning, stacklevel=_levels_to_user())


@contextmanager
def collected() -> Iterator[list[str]]:
    """Yield a list that takes mtssm's warnings from a block, in place of raising them.

    It acts on the current thread alone. `warnings.catch_warnings` changes the filters of the whole
    process, and two threads that overlap in it can leave warnings silenced for good.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def _levels_to_user() -> int:
    """Count the frames from `warn` out to the first one that is not mtssm's."""
    frames = walk_stack(sys._getframe(1))
    ours = takewhile(lambda found: found[0].f_code.co_filename.startswith(_PACKAGE), frames)
    return len(list(ours)) + 1


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote items for a message, and count those past the first `most`."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def unknown(kind: str, name: object, choices: Iterable[object]) -> MtssmError:
    """Build the error for a name that is not among the choices, with the nearest one."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    known = f" Choose from {listing(names, 30)}." if names else " There are none to choose from."
    return MtssmError(f"There is no {kind} {str(name)!r}.{hint}{known}")


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of an argument's choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise MtssmError(f"{argument} must be one of {listing(choices)}; got {value!r}.")


def check_count(argument: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MtssmError(f"{argument} must be a whole number of at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise MtssmError(f"{argument} can be at most {most:,} here; got {int(value):,}.")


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
