"""What reading guessed, skipped or changed, told once however many files it concerns."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mtssm.common import Message, MtssmError, listing, memory, warn


class NoTrajectoriesError(MtssmError):
    """A table without cursor positions. Among other files it is skipped; alone it is an error."""


class Log:
    """Sentences for ``attrs["notes"]``. Those that may change a result are also warnings."""

    def __init__(self) -> None:
        self.place, self.attaching = "", False
        self._places: dict[str, dict[str, None]] = {}  # Only warnings have any, if only "".
        self._lists: dict[str, dict[str, None]] = {}
        self._counts: Counter[str] = Counter()
        self.about: dict[str, list[str]] = {}  # The warnings on each trial variable.
        self.unread: list[Path] = []  # Folders whose subfolders were passed over.
        self.quiet: set[str] = set()  # The variables whose warnings wait until they are used.

    def note(self, sentence: str) -> None:
        """Record a sentence about the study."""
        self._places.setdefault(sentence, {})

    def warn(self, sentence: str, column: object = None) -> None:
        """Record a sentence about the current `place`, or a column, that the user has to see."""
        self._places.setdefault(sentence, {})[self.place] = None
        if column is not None:
            self.about.setdefault(str(column), []).append(sentence)

    def remarks(self) -> dict[str, list[str]]:
        """Return the warnings that wait, by variable."""
        return {name: sentences for name, sentences in self.about.items() if name in self.quiet}

    def count(self, what: str, number: int) -> None:
        """Add to a total over all files."""
        if number:
            self._counts[what] += int(number)

    def gather(self, what: str, name: str) -> None:
        """Add a name to a list over all files."""
        self._lists.setdefault(what, {})[name] = None

    def close(self) -> list[str]:
        """Raise the warnings and return all sentences."""
        notes, waiting = [], [sentence for each in self.remarks().values() for sentence in each]
        for sentence, places in self._places.items():
            where = listing(filter(None, places), 5)
            notes.append(placed(where, sentence) if where else sentence)
            if places and sentence not in waiting:
                warn(notes[-1])
        notes += [f"{what}: {listing(items)}." for what, items in self._lists.items()]
        return notes + [f"{what}: {number}." for what, number in self._counts.items()]


def placed(place: str, message: str) -> Message:
    """Put a place in front of a message's cause."""
    cause, *advice = Message(message).parts
    return Message(f"{place}: {cause}", *advice)


@contextmanager
def naming(place: str, log: Log) -> Iterator[None]:
    """Put the file's name in front of the errors and warnings from a block."""
    log.place = "" if place == "DataFrame" else place
    try:
        yield
    except MtssmError as error:
        raise type(error)(placed(place, error.message)) from None
    except MemoryError:
        room = f"the {memory.room() / 1e9:.1f} GB of memory that are the limit here"
        fix = "Split it, for example by subject, or keep only the columns that you need."
        raise MtssmError(f"{place}: It does not fit into {room}. {fix}") from None
    finally:
        log.place = ""
