"""Decide which columns of a table hold the cursor's positions, and in which layout.

The x and y columns are a pair whose names differ only in that letter. Their cells give the layout:

- ``lists``: a row is a trial, and a cell is a list of samples. The fields of a JSON cell count
  as such columns, under the names ``column.field``.
- ``wide``: a row is a trial, and numbered columns such as ``X_1 ... X_101`` are its samples.
- ``long``: a row is a sample.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import Message, MtssmError, Remedy, listing, unknown
from mtssm.reading import names, parsing, recorders
from mtssm.reading.log import Log, NoTrajectoriesError, placed

_SUMMARY = re.compile(r"flips|reversals|(?<![a-z])(max|min|mean)(?![a-z])", re.IGNORECASE)
_UNSAVED = "[object Object]"
_NUMBER_LAST = re.compile(r"(?P<stem>.*?[^\W\d_])[\W_]*(?P<number>\d{1,7})\W*")
# R puts an X before a leading digit.
_NUMBER_FIRST = re.compile(r"X?(?P<number>\d{1,7})[\W_]+(?P<stem>[^\W\d].*)")


@dataclass
class Series:
    """A run of samples that could be x, y or t."""

    layout: str
    columns: list[str]
    key: str | None = None  # The field of a JSON cell.
    examples: dict[int, np.ndarray] = field(default_factory=dict)  # Some lists, by row.

    def length(self) -> float:
        """Return the usual number of samples that a row holds."""
        sizes = [len(example) for example in self.examples.values()]
        return float(np.median(sizes)) if sizes else len(self.columns)

    def matches(self, other: "Series") -> list[bool]:
        """Say for each row that both have as an example whether they are equally long in it."""
        if self.layout == "wide":
            return [len(self.columns) == len(other.columns)]
        shared = [row for row in self.examples if row in other.examples]
        return [len(self.examples[row]) == len(other.examples[row]) for row in shared]

    def rises(self) -> bool:
        """Say whether the examples run like a clock."""
        steps = np.concatenate([np.empty(0), *map(np.diff, self.examples.values())])
        return bool(len(steps) and np.mean(steps > 0) > 0.6 and np.mean(steps < 0) < 0.02)


Runs = dict[str, Series]
"""Runs of samples, by the names that a user would give them."""


def survey(cells: pd.DataFrame) -> Runs:
    """List everything in a table that could be a run of samples, by the name a user would give."""
    runs: Runs = {}
    for name in cells.columns:
        try:
            runs |= _runs_in(name, _examples(cells[name]))
        except MtssmError as error:
            raise MtssmError(placed(f"Column {name!r}", error.message)) from None
    for stem, columns in _numbered([name for name in runs if runs[name].layout == "long"]):
        if stem in runs and len(columns) >= 10:
            runs[f"{stem} (single)"] = runs.pop(stem)
        runs.setdefault(stem, Series("wide", columns))

    # Numbered columns without a twin, such as V1, V2, V3, remain columns of their own too.
    wide = [name for name, series in runs.items() if series.layout == "wide"]
    if paired := names.positions(wide):
        for name in (name for name in wide if name in paired or names.is_time(name)):
            for column in runs[name].columns:
                del runs[column]
    return runs


def _numbered(columns: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield the stem and the columns, in order, of each family such as X_1, X_2, X_3."""
    families: dict[str, dict[int, tuple[str, str]]] = defaultdict(dict)
    for name in columns:
        if match := _NUMBER_LAST.fullmatch(name) or _NUMBER_FIRST.fullmatch(name):
            families[match["stem"].lower()][int(match["number"])] = match["stem"], name
    for members in families.values():
        if len(members) >= 3:
            yield members[min(members)][0], [members[number][1] for number in sorted(members)]


def choose(cells: pd.DataFrame, found: Runs, given: names.Given, log: Log) -> dict[str, str]:
    """Return the names of x, y and, unless the layout is long or has no clock, t."""
    pairs = names.pairs(found)
    asked = {role: _lookup(role, getattr(given, role), found) for role in "xyt"}
    x = asked["x"] or {y: x for x, y in pairs.items()}.get(asked["y"] or "")
    x = x or _best(cells, pairs, found, asked["t"], log)
    y = asked["y"] or pairs.get(x)
    if y is None or y == x:
        fix = Remedy(f"Name the y column that goes with {x!r}, with y=.", y=...)
        raise NoTrajectoriesError(f"{x!r} has no y beside it.", fix, _hint(found))
    chosen = {"x": x, "y": y}
    if t := asked["t"] or _clock(x, y, found):
        chosen["t"] = t
    layouts = {found[name].layout for name in chosen.values()}
    if len(layouts) > 1 and "wide" in layouts:
        cause = f"The columns {listing(chosen.values())} must be alike: all numbered, as in X_1,"
        fix = Remedy("Name others with x=, y= and t=.", x=..., y=..., t=...)
        raise NoTrajectoriesError(f"{cause} X_2, or none.", fix)
    return chosen


def companions(found: Runs, chosen: dict[str, str]) -> Runs:
    """Return the other runs that have a number for each of the chosen samples, such as pressure."""
    path = found[chosen["x"]]
    taken = {*chosen.values(), *names.positions(found)}
    others = {}
    for name, series in found.items():
        if name in taken or not series.layout == path.layout != "long":
            continue
        same_cell = series.key is None or series.columns == path.columns
        if (alike := path.matches(series)) and all(alike) and same_cell and not series.rises():
            others[name if series.key is None or series.key.isdigit() else series.key] = series
    return others


def _examples(column: pd.Series) -> dict[int, Any]:
    """Pick a few filled cells from all over a column."""
    if column.dtype.kind != "O":
        return {}
    step = max(len(column) // 2000, 1)
    cells = column.iloc[::step].to_numpy(dtype=object)
    parts = np.array_split(np.arange(len(cells)), 8)
    firsts = [next((int(row) for row in part if _filled(cells[row])), None) for part in parts]
    return {row: cells[row] for row in firsts if row is not None}


def _runs_in(name: str, examples: dict[int, Any]) -> Runs:
    """Return a column's series: the fields of its JSON, or else its lists or its single values."""
    if any(map(parsing.is_nested, examples.values())):
        return _fields(name, examples)
    parsed = _parsed({row: cell for row, cell in examples.items() if parsing.is_list(cell)})
    return {name: Series("lists" if parsed else "long", [name], examples=parsed)}


def _filled(cell: Any) -> bool:
    if not parsing.is_list(cell):
        return not parsing.is_missing(cell)
    return cell.strip() not in ("[]", "{}", "()") if isinstance(cell, str) else len(cell) > 0


def _parsed(examples: dict[int, Any]) -> dict[int, np.ndarray]:
    parsed = {}
    for row, cell in examples.items():
        with suppress(parsing.UnreadableError):
            parsed[row] = parsing.parse_list(cell, clock=True)
    return parsed


def _fields(name: str, examples: dict[int, Any]) -> Runs:
    """List the numeric fields of a column of JSON cells."""
    by_key: dict[str, dict[int, Any]] = defaultdict(dict)
    for row, cell in examples.items():
        with suppress(parsing.UnreadableError):
            for key, items in parsing.parse_points(cell).items():
                by_key[key][row] = items
    fields = {key: Series("lists", [name], key, _parsed(cells)) for key, cells in by_key.items()}
    fields = {key: series for key, series in fields.items() if series.examples}
    labels = list(fields)
    if labels == ["0", "1"]:
        labels = ["x", "y"]
    elif labels[:3] == ["0", "1", "2"]:
        time_first = fields["0"].rises() and not fields["2"].rises()
        labels[:3] = "txy" if time_first else "xyt"
    return {f"{name}.{label}": s for label, s in zip(labels, fields.values(), strict=True)}


def _lookup(role: str, name: str | None, runs: Runs) -> str | None:
    """Find a user's name: a column, a JSON column or field, or one of the numbered columns."""
    if name is None:
        return None
    if exact := names.match(name, runs):
        return exact
    inside = [label for label, series in runs.items() if names.match(name, series.columns)]
    if inside and runs[inside[0]].layout == "wide":
        return inside[0]
    if inside:
        pairs = names.pairs(inside)
        clocks = [label for label in inside if names.is_time(label.rpartition(".")[2])]
        inside = {"x": list(pairs), "y": list(pairs.values()), "t": clocks}[role]
    keyed = [label for label, s in runs.items() if s.key and names.match(name, [s.key])]
    if inside or len(keyed) == 1:
        return (inside or keyed)[0]
    raise NoTrajectoriesError(str(unknown("column of samples", name, keyed or runs)))


def _rank(x: str, series: Series) -> int:
    """Rate from 0 to 5 how much a run of x looks like a cursor's."""
    usual, cursor = names.fold(x) in names.KNOWN["x"], bool(names.CURSOR.search(x))
    unnamed = series.key is not None and series.key.isdigit()
    if re.search("gaze|eye", x, re.IGNORECASE) or (unnamed and not cursor):
        return 0
    if series.layout != "long" and series.length() >= 3:
        return 5 if series.length() >= 5 or usual or cursor else 2
    return 3 + (series.layout == "lists") if usual else int(cursor and not _SUMMARY.search(x))


def _best(cells: pd.DataFrame, pairs: dict[str, str], runs: Runs, t: str | None, log: Log) -> str:
    """Pick the pair that most looks like a cursor's path, and ask if several do."""

    def merit(series: Series) -> tuple[bool, int, float]:
        values = parsing.factorize(cells[series.columns[0]])[1]
        ends = pd.DataFrame([path[[0, -1]] for path in series.examples.values() if len(path)])
        returns = len(ends) > 1 and ends[0].std() > 2 * ends[1].std()  # to a start button
        return not returns, sum(not parsing.is_missing(v) for v in values), series.length()

    ranks = {x: _rank(x, runs[x]) for x in pairs}
    if not (top := max(ranks.values(), default=0)):
        for explain in recorders.at("no_positions", list(runs)):
            if cause := explain(list(runs)):
                raise NoTrajectoriesError(cause)
        for name in (name for name in cells if _UNSAVED in str(_examples(cells[name]))):
            cause = f"The column {name!r} has {_UNSAVED} for each sample: the positions are lost."
            fix = "Have the experiment save them as JSON, with JSON.stringify."
            raise NoTrajectoriesError(cause, "No option can recover them.", fix)
        if list(cells.columns[:2]) == ["column 1", "column 2"]:
            example = "x='column 1', y='column 2', t='column 3', trial='column 4'"
            how = "It has no header row. Name its columns by their position:"
            fix = Remedy(f"pass, for example, {example}.", x=..., y=..., t=..., trial=...)
            first = f"Its first row is {listing(cells.iloc[0])}."
            raise NoTrajectoriesError(how, fix, first)
        fix = Remedy("Name their columns with x=, y= and t=.", x=..., y=..., t=...)
        raise NoTrajectoriesError("No cursor positions were found.", fix, _hint(runs))
    best = [x for x in pairs if ranks[x] == top]
    if t is not None:
        best = [x for x in best if _clock(x, pairs[x], runs) == t] or best
    # Several fields of one JSON cell, such as x and pageX, describe the same path.
    if runs[best[0]].key and len({runs[x].columns[0] for x in best}) == 1:
        best = [min(best, key=len)]
    if len(best) > 1:
        likeliest = max(reversed(best), key=lambda x: merit(runs[x]))
        cause = f"It has more than one tracked screen or cursor: {listing(best)}."
        fix = Remedy(f"Say which to read, for example x={likeliest!r},", x=likeliest)
        why = "whose paths look most like choices; y and t follow from it."
        joined = Remedy("list them in order: x=[first, second].", x=[..., ...])
        raise MtssmError(cause, fix, why, "If one movement runs over several,", joined)
    if others := [x for x in pairs if x != best[0] and runs[x].layout == "lists"]:
        cause = f"The positions in {listing(others)} were passed over."
        log.note(Message(cause, "To read those,", Remedy("pass x=.", x=...)))
    return best[0]


def _clock(x: str, y: str, runs: Runs) -> str | None:
    """Find the times that go with lists or numbered columns of positions."""
    path = runs[x]

    def fits(name: str) -> bool:
        return any(path.matches(runs[name]))

    def named(name: str) -> bool:
        return names.is_time(name.rpartition(".")[2] if runs[name].key else name)

    def merit(name: str) -> tuple[bool, bool, bool, float]:
        likeness = SequenceMatcher(None, names.fold(x), names.fold(name)).ratio()
        return named(name), fits(name), runs[name].columns == path.columns, likeness

    taken = {x, y, *names.positions(runs)}
    others = [name for name, s in runs.items() if s.layout == path.layout and name not in taken]
    clocks = [name for name in others if named(name) or (fits(name) and runs[name].rises())]
    return None if path.layout == "long" else max(clocks, key=merit, default=None)


def _hint(runs: Runs) -> str:
    likely = [name for name, s in runs.items() if s.layout != "long" and s.length() >= 3]
    likely += [name for name in names.positions(runs) if name not in likely]
    hint = f"Likely candidates: {listing(likely, 20)}. " if likely else ""
    return f"{hint}The columns are {listing(runs, 40) or 'all nested'}."
