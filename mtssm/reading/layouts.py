"""Take the trials and their samples out of a table whose rows are trials."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError
from mtssm.reading import lists, scalars
from mtssm.reading.detect import Series
from mtssm.reading.log import Log

OTHER = "+"
"""Marks a value of the samples that is neither a position nor a time, such as pressure."""


@dataclass
class Recording:
    """The trials of one table. The samples lie end to end, `counts` of them for each trial."""

    trials: pd.DataFrame
    counts: np.ndarray
    samples: dict[str, np.ndarray]  # x, y, t if there is a clock, and others under OTHER + name.
    reasons: np.ndarray  # Why each trial is excluded, or "".
    time_unit: str | None = None  # Set where it need not be inferred.
    columns: dict[str, str] = field(default_factory=dict)

    def owners(self) -> np.ndarray:
        """Return the trial that each sample belongs to."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def keep(self, which: np.ndarray) -> None:
        """Drop all but the marked trials."""
        samples = np.repeat(which, self.counts)
        self.samples = {role: values[samples] for role, values in self.samples.items()}
        self.trials, self.counts, self.reasons = (
            part[which] for part in (self.trials, self.counts, self.reasons)
        )

    def exclude(self, which: np.ndarray, reason: str) -> None:
        """Give a reason to those of the chosen trials that have none yet."""
        chosen = np.zeros(len(self.counts), dtype=bool)
        chosen[which] = True
        self.reasons[chosen & (self.reasons == "")] = reason


def from_lists(cells: pd.DataFrame, series: dict[str, Series], log: Log) -> Recording:
    """Read a table whose cells are lists or JSON."""
    others = {role: one for role, one in series.items() if role.startswith(OTHER)}
    sources = {s.columns[0]: cells[s.columns[0]].to_numpy(dtype=object) for s in series.values()}
    parts: dict[str, list[np.ndarray]] = {role: [np.empty(0)] for role in series}
    counts = np.zeros(len(cells), dtype=np.int64)
    reasons = np.full(len(cells), "", dtype=object)
    before: dict[str, np.ndarray] = {}
    for row, number in enumerate(cells.index):
        points, values = {}, {}
        try:
            for role, one in series.items():
                if role in others:
                    continue
                column = one.columns[0]
                cell = sources[column][row]
                if one.key is not None:
                    if column not in points:
                        points[column] = lists.parse_points(cell)
                    cell = points[column].get(one.key)
                values[role] = lists.parse_list(cell, clock=role == "t")
        except lists.UnreadableError as problem:
            reasons[row] = f"the cell in row {number}, column {column!r}, {problem}"
            continue
        except MtssmError as error:
            raise MtssmError(f"Row {number}, column {column!r}: {error}") from None
        if np.isnan(values["x"]).all() and np.isnan(values["y"]).all():
            continue
        values, before = _new_part(values, before), values
        if skipped := len(before["x"]) - len(values["x"]):
            log.warn(
                "Lists begin with all the samples of the trial before, so the experiment never "
                "cleared them. Only each trial's new samples were kept."
            )
        size = min(map(len, values.values()))
        if all(np.isnan(items[size:]).all() for items in values.values()):
            counts[row] = size
            for role, items in values.items():
                parts[role].append(items[:size])
            for role, one in others.items():
                cell = (
                    sources[one.columns[0]][row]
                    if one.key is None
                    else points[one.columns[0]].get(one.key)
                )
                parts[role].append(_beside(cell, size, skipped))
        else:
            sizes = ", ".join(f"{role} has {len(items)}" for role, items in values.items())
            reasons[row] = f"the lists of samples have unequal lengths ({sizes})"
    samples = {role: np.concatenate(arrays) for role, arrays in parts.items()}
    return Recording(cells.drop(columns=list(sources)), counts, samples, reasons)


def _new_part(
    values: dict[str, np.ndarray], before: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Take the previous trial's lists off the front of lists that begin with them."""
    size = len(before.get("x", ()))
    if not 2 < size < len(values["x"]) or before["x"][-1] != values["x"][size - 1]:
        return values
    carried = all(np.array_equal(values[r][:size], before[r], equal_nan=True) for r in "xy")
    if not carried or not np.ptp(before["x"]) or len(values["x"]) - size < 3:
        return values
    if "t" in values and len(values["t"]) == len(values["x"]):
        steps = np.diff(values["t"])  # In made-up data, one steady movement can extend another.
        if 0 < steps[size - 1] <= np.median(steps) and abs(
            values["x"][size] - values["x"][0]
        ) > abs(before["x"][-1] - values["x"][0]):
            return values
    return {r: v[size:] if len(v) == len(values["x"]) else v for r, v in values.items()}


def joined(parts: list[Recording]) -> Recording:
    """Join the stretches of each trial that consecutive trackers recorded."""
    owners = np.concatenate([part.owners() for part in parts])
    order = np.argsort(owners, kind="stable")
    roles = [role for role in parts[0].samples if all(role in part.samples for part in parts)]
    samples = {
        role: np.concatenate([part.samples[role] for part in parts])[order] for role in roles
    }
    owners, tracker = (
        owners[order],
        np.repeat(range(len(parts)), [p.counts.sum() for p in parts])[order],
    )
    if "t" in samples:  # If each tracker has its own clock, one stretch follows on the other.
        t, same = samples["t"], np.diff(owners) == 0
        restart = same & (np.diff(tracker) > 0) & (np.diff(t) < 0)
        usual = np.median(np.diff(t)[same & ~restart]) if restart.any() else 0
        shift = np.append(0, np.cumsum(np.where(restart, usual - np.diff(t), 0)))
        samples["t"] = t + shift - shift[np.searchsorted(owners, owners)]
    reasons = np.array(
        [next(filter(None, own), "") for own in zip(*(p.reasons for p in parts), strict=True)],
        object,
    )
    shared = [name for name in parts[0].trials if all(name in part.trials for part in parts)]
    counts = np.sum([part.counts for part in parts], axis=0)
    return Recording(parts[0].trials[shared], counts, samples, reasons, parts[0].time_unit)


def _beside(cell: object, size: int, skipped: int) -> np.ndarray:
    """Read another list of a trial's samples. One that does not match them is missing."""
    with suppress(lists.UnreadableError):
        if len(items := lists.parse_list(cell)) in (size, size + skipped):
            return items[len(items) - size :]
    return np.full(size, np.nan)


def from_wide(cells: pd.DataFrame, series: dict[str, Series], log: Log) -> Recording:
    """Read a table with one numbered column for each sample."""
    widths = {role: len(one.columns) for role, one in series.items()}
    if len(set(widths.values())) > 1:
        sizes = ", ".join(f"{role} has {width}" for role, width in widths.items())
        raise MtssmError(
            f"The numbered columns are of unequal number ({sizes}). Export the table again; old "
            "spreadsheets keep only 256 columns."
        )
    used = [column for one in series.values() for column in one.columns]
    counts = np.full(len(cells), widths["x"], dtype=np.int64)
    recording = Recording(cells.drop(columns=used), counts, {}, np.full(len(cells), "", object))
    rows = np.repeat(cells.index.to_numpy(), counts)
    for role, one in series.items():
        flat = pd.Series(cells[one.columns].to_numpy().ravel(), index=rows)
        add_samples(recording, role, flat, f"{one.columns[0]}...", log)

    # Shorter trials leave their last columns empty; those are no lost samples.
    filled = np.stack([~np.isnan(recording.samples[role]) for role in "xy"]).any(axis=0)
    inside = np.maximum.accumulate(filled.reshape(len(cells), -1)[:, ::-1], axis=1)[:, ::-1]
    recording.samples = {role: flat[inside.ravel()] for role, flat in recording.samples.items()}
    recording.counts = inside.sum(axis=1)
    return recording


def add_samples(recording: Recording, role: str, cells: pd.Series, name: str, log: Log) -> None:
    """Read one cell a sample into a recording. A cell that is no number excludes its trial."""
    if role == "t":
        values, unreadable, dated = scalars.times(cells, name, log)
        recording.time_unit = "ms" if dated else None
    else:
        values, unreadable = scalars.numbers(cells, name, log)
    recording.samples[role] = values
    places = np.flatnonzero(unreadable)
    if role.startswith(OTHER):
        if len(places) and not np.isnan(values).all():
            log.warn(
                f"In the column {name!r}, cells that are no number count as missing, first "
                f"{str(cells.iloc[places[0]])[:30]!r} in row {cells.index[places[0]]}."
            )
        return
    if len(places) and np.isnan(values).all():
        raise MtssmError(
            f"The column {name!r} holds no numbers: row {cells.index[places[0]]} has "
            f"{str(cells.iloc[places[0]])[:30]!r}. Name another column with {role}=."
        )
    trials, firsts = np.unique(recording.owners()[places], return_index=True)
    for trial, place in zip(trials, places[firsts], strict=True):
        recording.reasons[trial] = recording.reasons[trial] or (
            f"the cell in row {cells.index[place]}, column {name!r}, has "
            f"{str(cells.iloc[place])[:30]!r}, which is not a number"
        )
