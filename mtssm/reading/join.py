"""Join the trials of a study's files into one table, on one clock."""

import re
from collections import ChainMap, Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES
from mtssm.errors import Message, MtssmError, Remedy, listing
from mtssm.reading import identity, names, ragged, recorders, records, sources, tables, variables
from mtssm.reading.file_names import check_apart, people, tasks
from mtssm.reading.layouts import OTHER, Recording
from mtssm.reading.log import Log
from mtssm.reading.names import FILE, FOLDER, SOUNDS, Given
from mtssm.reading.recording import fingerprints, infer_unit
from mtssm.reading.trial_limits import END, START

_BLOCK = re.compile("block|session|phase|part$|task|prac|run|loop|rep|trial_name", re.IGNORECASE)


@dataclass
class Part:
    """A recording and where it came from."""

    name: str
    file: str
    sheet: str
    typed: bool
    recording: Recording
    nested: bool = False
    folders: tuple[str, ...] = ()

    @property
    def stem(self) -> str:
        """The file's place among the study's folders, without its suffix."""
        return "/".join([*self.folders, sources.stem(self.file).rpartition("/")[2]])


def common_unit(parts: list[Part], asked: str | None, log: Log) -> str:
    """Return the study's time unit. Where files differ, those in seconds are converted."""
    by_unit = defaultdict(list)
    for part in parts:
        own = part.recording.time_unit
        unit = own if own == "step" else asked or own or infer_unit(part.recording, log)
        by_unit[unit].append(part)
    fix = Remedy("pass time_unit=.", time_unit=...)
    if "s" in by_unit and "ms" in by_unit:
        for part in by_unit["s"]:
            part.recording.samples["t"] = part.recording.samples["t"] * 1000
            for limit in part.recording.trials.columns.intersection([START, END]):
                part.recording.trials[limit] *= 1000
        files = listing(part.name for part in by_unit["s"])
        cause = f"The times in {files} look like seconds and the others like milliseconds"
        log.warn(Message(f"{cause}, so they were converted.", "To give all one unit,", fix))
    unit = next((unit for unit in ("step", "ms", "s") if unit in by_unit), "ms")
    if asked is None and unit != "step":
        log.note(Message(f"Times were taken to be in {unit}.", "If that is wrong,", fix))
    return unit


def trials(parts: list[Part], given: Given, log: Log) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the table that `assemble` takes, and the source column of each role."""
    typed = all(part.typed for part in parts)
    stems = [part.stem for part in parts]
    by_name = given.subject is None and not any("subject" in p.recording.columns for p in parts)
    named = people(stems) if by_name and given.trial != FILE else {}
    subjects = _subjects(parts, typed, given, named, log)
    table = _stack(parts)
    sizes = [len(part.recording.counts) for part in parts]
    files = pd.Series(np.repeat(np.array([p.name for p in parts], object), sizes), dtype=object)
    roles = dict(ChainMap(*(part.recording.columns for part in parts)))

    asked = given.stimulus and names.require(given.stimulus, table.columns)
    short = _short_names(table, parts)
    table = table.rename(columns=short)
    roles = {r: short.get(name, name) if r == "trial" else name for r, name in roles.items()}
    stimulus = short.get(asked, asked) if asked else _guess_stimulus(table, subjects, log)
    places = tables.row_places([(part.name, part.recording.trials) for part in parts])
    table = variables.typed(table, typed, log, places, stimulus)
    remarked = [name for name in log.about if name in table and name != stimulus]
    log.quiet = {name for name in remarked if variables.is_free_text(table[name], subjects)}

    design = {"subject": subjects}
    if stimulus is not None:
        roles["stimulus"], design["stimulus"] = stimulus, table[stimulus]
    identifiers = dict(design)
    if "trial" in roles and (trial := names.match(roles["trial"], table.columns)):
        numbers = table[trial] if typed else variables.ids(table[trial])
        identifiers["trial"] = numbers
        if ragged.suits_grid(subjects, numbers):
            design["trial"] = numbers
            table = table.drop(columns=trial) if trial.lower() == "trial" else table
        else:
            log.note(ragged.RENUMBERED)
    if stimulus == "stimulus":
        table = table.drop(columns=stimulus)
    reserved = (*ragged.RESERVED, "exclusion", "stimulus")
    if len(parts) > 1 and FILE not in table:
        design[FILE] = files
    for level, folders in pd.DataFrame([part.folders for part in parts], dtype=object).items():
        if (name := f"{FOLDER}_{level + 1}" if level else FOLDER) not in table:
            design[name] = folders.repeat(sizes).set_axis(table.index)
    for name, values in tasks(stems).items():
        table[f"{FILE}_{name}" if name in table else name] = values.repeat(sizes).to_numpy()
    if by_name:
        check_apart(list(map(str, subjects.unique())), log)
    if given.trial != FILE and not named:
        identity.check_shared_ids(pd.DataFrame(identifiers), files, log)
    if "subject" in roles:
        identity.check_reused_ids(table, subjects, roles["subject"], log)
    elif given.subject is None and not named:
        keys = {"trial": table["key"]} if "outer key" in table else {}
        blocks = {name: table[name] for name in table if _BLOCK.search(name)}
        identity.check_unnamed(pd.DataFrame(keys | identifiers | blocks), log)

    notes: list[str] = []
    table = pd.concat([pd.DataFrame(design), ragged.set_aside(table, reserved, notes)], axis=1)
    for note in notes:
        log.note(note)
    if len(parts) > 1:
        _check_copies(parts, log)
    return table, {role: roles[role] for role in names.ROLES if role in roles}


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
        frame = part.recording.trials.drop(columns=part.recording.columns.get("subject", []))
        cases = Counter(name.casefold() for name in frame.columns)
        single = [name for name in frame.columns if cases[name.casefold()] == 1]
        respelt = {name: spellings.setdefault(name.casefold(), name) for name in single}
        frames.append(frame.rename(columns=respelt))
    table = pd.concat(frames, ignore_index=True)
    return table.reindex(range(sum(len(frame) for frame in frames)))


def _subjects(parts: list[Part], typed: bool, given: Given, named: dict, log: Log) -> pd.Series:
    """Return the subject of every trial: from its column, or else from the name of its file."""
    sheets = Counter(part.file for part in parts)
    pieces, unnamed = [], []
    for part in parts:
        if column := part.recording.columns.get("subject"):
            ids = part.recording.trials[column]
            apart = column == records.RESULT and len(parts) > 1
            pieces.append(ids.map(f"{sources.stem(part.file)} ".__add__) if apart else ids)
            continue
        label = named.get(part.stem) or _subject_of_file(part, sheets, given, log)
        pieces.append(pd.Series([label] * len(part.recording.counts), dtype=object))
        unnamed.append(part.name)

    subjects = pd.concat(pieces, ignore_index=True)
    if unnamed or not typed:
        subjects = variables.ids(subjects)
    if len(unnamed) == len(parts):
        cause = "No subject column was read, so subjects go by their files."
        log.note(Message(cause, "To name one,", Remedy("pass subject=.", subject=...)))
    elif unnamed:
        log.warn(f"{listing(unnamed)} have no subject id, so their names stand for it.")
    elif len(parts) > 2 and subjects.nunique() == 1:
        cause = f"All {len(parts)} files have the subject {str(subjects[0])!r}."
        fix = Remedy(f"pass subject={FILE!r} to go by the file names.", subject=FILE)
        log.warn(Message(cause, "If each is another person,", fix))

    alike = defaultdict(list)
    for subject in subjects.unique():
        alike[re.sub(r"^0+(?=\d)", "", variables.spelling(str(subject)))].append(subject)
    if twins := [group for group in alike.values() if len(group) > 1]:
        cause = f"The subject ids {listing(twins[0])} differ only by case, spaces or leading zeros"
        advice = "If they are one person, make them equal in the files."
        log.warn(f"{cause}, and were kept apart. {advice}")
    return subjects.rename("subject")


def _subject_of_file(part: Part, sheets: Counter[str], given: Given, log: Log) -> str:
    """Name the subject of a table that has no ids. `sheets` counts the tables of each file."""
    label = sources.stem(part.file)
    if given.subject == FOLDER or (given.trial == FILE and given.subject is None):
        return _by_folder(part, given, log)
    for subject_of in recorders.at("subject", label):
        if given.subject is None and (subject := subject_of(label)):
            return subject
    if sources.FRAME_NAME.fullmatch(part.file):
        return label.removeprefix("DataFrame").strip() or "1"
    if sheets[part.file] > 1:
        return part.sheet if len(sheets) == 1 else f"{label} {part.sheet}"
    return label


def _by_folder(part: Part, given: Given, log: Log) -> str:
    """Name the subject of a file by its folder, or else by the first number in its name."""
    if part.folders:
        return "/".join(part.folders)
    if given.subject == FOLDER:
        need = f"The subject {FOLDER!r} needs a folder for each subject"
        raise MtssmError(f"{need}, but {part.name} is in none of its own.")
    log.warn(NOTES["subject_by_number"])
    return next(iter(re.findall(r"\d+", part.file)), "1")


def _short_names(table: pd.DataFrame, parts: list[Part]) -> dict[str, str]:
    """Call a nested field by its last name, such as "polarity", unless another column has it."""
    nested = {name for part in parts if part.nested for name in part.recording.trials}
    leaves = {name: name.rpartition(".")[2] for name in table if name in nested and "." in name}
    counts = Counter([*leaves.values(), *table.columns, *ragged.RESERVED])
    return {name: leaf for name, leaf in leaves.items() if counts[leaf] == 1 and not leaf.isdigit()}


def _guess_stimulus(table: pd.DataFrame, subjects: pd.Series, log: Log) -> str | None:
    """Take the first well-known column that tells trials apart, and does not just count them."""
    for name in names.known("stimulus", table.columns):
        labels = variables.texts(table[name])
        if SOUNDS["position"].search(name) and _only_counts(table, labels, subjects):
            fix = Remedy(f"pass stimulus={name!r}.", stimulus=name)
            log.warn(Message(f"{name!r} only counts the trials. If it names the stimuli too,", fix))
        elif labels[labels != ""].nunique() > 1 and (labels != "").mean() > 0.5:
            if labels.str.isdigit().all() and _only_counts(table, labels, subjects):
                fix = Remedy("name the stimuli's column with stimulus=.", stimulus=...)
                log.warn(Message(NOTES["stimulus_counts"].format(name), fix))
            return name
    return None


def _only_counts(table: pd.DataFrame, labels: pd.Series, subjects: pd.Series) -> bool:
    """Tell whether numbers rise through each subject's trials, whatever these showed."""
    steps = pd.to_numeric(labels, errors="coerce").groupby(subjects).diff().dropna()
    order = table[names.known("trial", table.columns)[:1]].apply(pd.to_numeric, errors="coerce")
    sorted_by_item = (order.groupby(subjects).diff() < 0).to_numpy().sum() > len(table) / 4
    shown = table.filter(regex=f"(?i){SOUNDS['condition'].pattern}|{SOUNDS['stimulus'].pattern}")
    by_number, by_subject = (shown.groupby(key).nunique().max() > 1 for key in (labels, subjects))
    return bool((steps > 0).all() and (by_number & by_subject).any() and not sorted_by_item)


def _check_copies(parts: list[Part], log: Log) -> None:
    """Warn of files that hold the same trials, such as a backup or a merged copy of the rest."""
    seen: dict[bytes, str] = {}
    copies = []
    for part in parts:
        prints = fingerprints(part.recording)
        earlier = [seen[mark] for mark in prints if mark in seen]
        if len(earlier) > len(prints) / 2:
            copies.append((part.name, earlier[0]))
        seen |= dict.fromkeys(prints, part.name)
    if copies:
        files = listing(name for name, _ in copies)
        cause = f"The trajectories in {files} are also in other files, such as {copies[0][1]!r}"
        log.warn(f"{cause}, and now count twice. Leave out the copies.")
