"""The usual names of columns, and how a name is looked up.

Names are compared folded, without case or punctuation. The general ones are in `vocabulary.toml`,
and recorders add theirs to `KNOWN` through `recorders.register_columns`.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from mtssm.common import MtssmError, catalogue, unknown

ROLES = ("subject", "trial", "stimulus", "x", "y", "t")
FILE, FOLDER = "file", "folder"
VOCABULARY = catalogue("reading/vocabulary")

SOUNDS = {kind: re.compile(text, re.I) for kind, text in VOCABULARY["sounds_like"].items()}
"""Patterns for what a column's name suggests."""

KNOWN: dict[str, list[str]] = {role: [] for role in VOCABULARY["columns"]}
"""Folded names for each role, the most trusted first. `rank_known` fills it."""

CURSOR = re.compile(r"mouse|cursor|traj|track|path|coord|point|pos|sample", re.IGNORECASE)
_ENDINGS: dict[str, tuple[str, ...]] = {}
_TIME_WORD = re.compile(r"time|stamp|elapsed|clock|(?<![a-z])(t|ts|ms|msec|sec|seconds)(?![a-z])")


@dataclass(frozen=True)
class Given:
    """The column names that the user gave."""

    subject: str | None = None
    trial: str | None = None
    stimulus: str | None = None
    x: str | None = None
    y: str | None = None
    t: str | None = None
    joined: tuple[tuple[str, tuple[str, ...]], ...] = ()  # roles for which several were given

    def folded(self) -> set[str]:
        """Return the names as `fold` leaves them."""
        first = [getattr(self, role) for role in ROLES]
        further = [name for _, several in self.joined for name in several]
        return {fold(name) for name in first + further if name is not None}


@dataclass(frozen=True)
class Keys(Given):
    """What is known of a table without samples: the columns that it is to be joined on."""

    keys: tuple[str, ...] = ()

    def folded(self) -> set[str]:
        """Return the names as `fold` leaves them."""
        return set(map(fold, self.keys))


@lru_cache(maxsize=16384)
def fold(name: str) -> str:
    """Reduce a name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def match(name: str, columns: Iterable[str]) -> str | None:
    """Find the column that a user means: the same name, or else the same but for case and gaps."""
    columns = list(columns)
    if name in columns:
        return name
    alike = [column for column in columns if fold(column) == fold(name)]
    nested = [column for column in columns if column.endswith(f".{name}")]
    return alike[0] if alike else nested[0] if len(nested) == 1 else None


def require(name: str, columns: Iterable[str], error: type[MtssmError] = MtssmError) -> str:
    """Find the column that a user means, or raise an `error` that says what there is."""
    columns = list(columns)
    if (column := match(name, columns)) is None:
        raise error(str(unknown("column", name, columns)))
    return column


def rank_known(by_recorder: list[dict[str, Sequence[str]]]) -> None:
    """Fill `KNOWN` with the general names and those of the recorders, in this order."""
    for role, stems in VOCABULARY["columns"].items():
        general = [stem.replace("#", end) for stem in stems for end in VOCABULARY["id_endings"]]
        specific = [name for columns in by_recorder for name in columns.get(role, ())]
        _ENDINGS[role] = tuple(name[1:] for name in specific if name.startswith("*"))
        whole = [fold(name) for name in specific if not name.startswith("*")]
        KNOWN[role] = [*dict.fromkeys(general), *whole, *VOCABULARY["vague_columns"].get(role, ())]


def known(role: str, columns: Iterable[str]) -> list[str]:
    """List the columns that have a known name for a role, the most trusted first."""
    columns = list(columns)
    usual = [column for column in columns if fold(column) in KNOWN[role]]
    usual.sort(key=lambda column: (KNOWN[role].index(fold(column)), column != role))
    if endings := _ENDINGS[role]:
        usual += [name for name in columns if name.endswith(endings) and name not in usual]
    return usual


def positions(columns: Iterable[str]) -> list[str]:
    """List the names that are the x or the y of a pair."""
    return [name for pair in pairs(columns).items() for name in pair]


def pairs(columns: Iterable[str]) -> dict[str, str]:
    """Map each name with an x to the name that has a y in its place: ``mouse.x`` to ``mouse.y``."""
    return dict(_pairs(tuple(columns)))


@lru_cache(maxsize=64)  # Every record of a JSON file has the same names.
def _pairs(columns: tuple[str, ...]) -> dict[str, str]:
    by_fold = {fold(column): column for column in reversed(columns)}
    y_of = {}
    for column in columns:
        name = fold(column)
        for letter in re.finditer("x", name):
            twin = f"{name[: letter.start()]}y{name[letter.end() :]}"
            if twin in by_fold:
                exact = column.replace("x", "y").replace("X", "Y")
                y_of[column] = exact if exact in columns else by_fold[twin]
    return y_of


def is_time(name: str) -> bool:
    """Say whether a name has a word for time in it."""
    return bool(_TIME_WORD.search(snake_case(name)))


def snake_case(name: str) -> str:
    """Write a name in lower case, with the words of camelCase apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def distinct(names: Iterable[object]) -> list[str]:
    """Trim a header's names, name the blank ones and number the repeats."""
    result: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        first = unicodedata.normalize("NFC", str(name)).strip() or f"column {position}"
        label, copy = first, 1
        while label in result:
            copy += 1
            label = f"{first} ({copy})"
        result[label] = None
    return list(result)
