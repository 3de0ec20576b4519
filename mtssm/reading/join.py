"""Join the trials of a study's files into one table, on one clock."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import listing
from mtssm.reading import faults, names, ragged, sources, variables
from mtssm.reading.layouts import OTHER, Recording
from mtssm.reading.log import Log
from mtssm.reading.recording import FILE


@dataclass
class Part:
    """A recording and where it came from."""

    name: str
    file: str
    sheet: str
    typed: bool
    recording: Recording


def common_unit(parts: list[Part], asked: str | None, log: Log) -> str:
    """Return the study's time unit. Where files differ, those in seconds are converted."""
    by_unit = defaultdict(list)
    for part in parts:
        recording = part.recording
        if recording.time_unit == "step":
            by_unit["step"].append(part)
        elif unit := asked or recording.time_unit or faults.infer_unit(recording, log):
            by_unit[unit].append(part)
    if "s" in by_unit and "ms" in by_unit:
        for part in by_unit["s"]:
            part.recording.samples["t"] = part.recording.samples["t"] * 1000
        log.warn(
            f"The times in {listing(part.name for part in by_unit['s'])} look like seconds and the "
            "others like milliseconds, so they were converted. time_unit= sets one for all."
        )
    unit = next((unit for unit in ("step", "ms", "s") if unit in by_unit), "ms")
    if asked is None and unit != "step":
        log.note(f"Times were taken to be in {unit}; time_unit= overrides that.")
    return unit


def trials(parts: list[Part], given: names.Given, log: Log) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the table that `assemble` takes, and the source column of each role."""
    typed = all(part.typed for part in parts)
    subjects = _subjects(parts, typed, log)
    table = _stack(parts)
    roles: dict[str, str] = {}
    for part in reversed(parts):
        roles |= part.recording.columns

    if given.stimulus is not None:
        stimulus: str | None = names.require(given.stimulus, table.columns)
    else:
        stimulus = _guess_stimulus(table, subjects)
    table = variables.unify(
        pd.DataFrame(
            {
                name: variables.from_typed(column)
                if typed
                else variables.from_text(column, log, keep_words=name == stimulus)
                for name, column in table.items()
            },
            index=table.index,
        ),
        log,
    )

    ours = {"subject": subjects}
    if stimulus is not None:
        roles["stimulus"], ours["stimulus"] = stimulus, table[stimulus]
    if "trial" in roles and (trial := names.match(roles["trial"], table.columns)):
        numbers = table[trial] if typed else variables.ids(table[trial])
        if ragged.suits_grid(subjects, numbers):
            ours["trial"] = numbers
            table = table.drop(columns=trial) if trial.lower() == "trial" else table
        else:
            log.note(ragged.RENUMBERED)
    if stimulus == "stimulus":
        table = table.drop(columns=stimulus)
    reserved = (*ragged.RESERVED, "exclusion", "stimulus")
    if len(parts) > 1 and FILE not in table:
        sizes = [len(part.recording.counts) for part in parts]
        ours[FILE] = pd.Series([part.name for part in parts]).repeat(sizes).set_axis(table.index)

    notes: list[str] = []
    table = pd.concat([pd.DataFrame(ours), ragged.set_aside(table, reserved, notes)], axis=1)
    for note in notes:
        log.note(note)
    _check_copies(parts, log)
    return table, {role: roles[role] for role in vars(given) if role in roles}


def with_signals(raw: xr.Dataset, recordings: list[Recording], log: Log) -> xr.Dataset:
    """Add the samples' other values, such as pressure. They are NaN in a file that lacks them."""
    for role in dict.fromkeys(r for one in recordings for r in one.samples if r.startswith(OTHER)):
        name = role.removeprefix(OTHER)
        while name in raw.variables or name in (*ragged.RESERVED, "ms"):
            name = f"sample_{name}"
        parts = [one.samples.get(role, np.full(one.counts.sum(), np.nan)) for one in recordings]
        raw[name] = "sample", np.concatenate(parts)
        log.gather("Kept with each sample", name)
    return raw


def _stack(parts: list[Part]) -> pd.DataFrame:
    """Put the files' trials under each other. A name keeps the case that it first had."""
    spellings: dict[str, str] = {}
    frames = []
    for part in parts:
        frame = part.recording.trials
        frame = frame.drop(columns=part.recording.columns.get("subject", []))
        cases = Counter(name.casefold() for name in frame.columns)
        single = [name for name in frame.columns if cases[name.casefold()] == 1]
        frames.append(
            frame.rename(columns={n: spellings.setdefault(n.casefold(), n) for n in single})
        )
    table = pd.concat(frames, ignore_index=True)
    return table.reindex(range(sum(len(frame) for frame in frames)))


def _subjects(parts: list[Part], typed: bool, log: Log) -> pd.Series:
    """Return the subject of every trial: from its column, or else from the name of its file."""
    sheets = Counter(part.file for part in parts)
    pieces, unnamed = [], []
    for part in parts:
        recording = part.recording
        if "subject" in recording.columns:
            pieces.append(recording.trials[recording.columns["subject"]])
            continue
        label = sources.stem(part.file)
        if re.fullmatch(r"DataFrame( \d+)?", part.file):
            label = label.removeprefix("DataFrame").strip() or "1"
        elif sheets[part.file] > 1:
            label = part.sheet if len(sheets) == 1 else f"{label} {part.sheet}"
        pieces.append(pd.Series([label] * len(recording.counts), dtype=object))
        unnamed.append(part.name)

    subjects = pd.concat(pieces, ignore_index=True)
    if unnamed or not typed:
        subjects = variables.ids(subjects)
    if len(unnamed) == len(parts):
        log.note("No subject column was read: each file is one subject. subject= names a column.")
    elif unnamed:
        log.warn(f"{listing(unnamed)} have no subject id, so their names stand for it.")
    elif len(parts) > 2 and subjects.nunique() == 1:
        log.warn(
            f"All {len(parts)} files have the subject {str(subjects[0])!r}. If each is another "
            f"person, pass subject={FILE!r} to go by the file names."
        )

    alike = defaultdict(list)
    for subject in subjects.unique():
        alike[re.sub(r"^0+(?=\d)", "", variables.spelling(str(subject)))].append(subject)
    if twins := [group for group in alike.values() if len(group) > 1]:
        log.warn(
            f"The subject ids {listing(twins[0])} differ only by case, spaces or leading zeros, "
            "and were kept apart. If they are one person, make them equal in the files."
        )
    return subjects.rename("subject")


def _guess_stimulus(table: pd.DataFrame, subjects: pd.Series) -> str | None:
    """Take the first well-known column that tells trials apart."""
    for name in names.known("stimulus", table.columns):
        labels = table[name].astype(object).map(variables.text)
        labels = labels[labels != ""]
        if labels.nunique() > 1 and len(labels) > len(subjects) / 2:
            return name
    return None


def _check_copies(parts: list[Part], log: Log) -> None:
    """Warn of files that hold the same trials, such as a backup or a merged copy of the rest."""
    if len(parts) < 2:
        return
    seen: dict[bytes, str] = {}
    copies = []
    for part in parts:
        prints = faults.fingerprints(part.recording)
        earlier = [seen[mark] for mark in prints if mark in seen]
        if len(earlier) > len(prints) / 2:
            copies.append((part.name, earlier[0]))
        seen |= dict.fromkeys(prints, part.name)
    if copies:
        log.warn(
            f"The trajectories in {listing(name for name, _ in copies)} are also in other files, "
            f"such as {copies[0][1]!r}, and now count twice. Leave out the copies."
        )
