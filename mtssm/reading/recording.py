"""From one table to its trials, whatever the layout."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError, listing
from mtssm.reading import (
    detect,
    faults,
    identity,
    layouts,
    long,
    names,
    repeats,
    variables,
)
from mtssm.reading.layouts import OTHER, Recording
from mtssm.reading.log import Log, NoTrajectoriesError
from mtssm.reading.recorders import analyzer
from mtssm.reading.tables import Table

_OWN_EXPORT = ["subject", "trial", "t", "x", "y"]


def extract(table: Table, given: names.Given, log: Log, counted: bool = True) -> Recording:
    """Find a table's layout, take out its trials and screen them.

    Unless the clock may be `counted` in frames, it is taken to be a real one.
    """
    cells, given = _with_joined_ids(table.cells, given)
    if cells.empty:
        raise NoTrajectoriesError("It has no rows of data.")
    if from_analyzer := analyzer.recognises(cells):
        cells = analyzer.without_means(cells, log)
    found = detect.survey(cells)
    stretches = [detect.choose(cells, found, own, log) for own in _trackers(given)]
    columns = stretches[0]
    if subject := identity.subject_column(cells, given, log):
        columns["subject"] = subject
        ids, blank = identity.subject_ids(cells, subject, table.typed, log)
        cells = cells.assign(**{subject: ids})

    parts = [_samples(cells, found, own, given, log) for own in stretches]
    recording = parts[0] if len(parts) == 1 else layouts.joined(parts)
    if from_analyzer:
        analyzer.apply_codes(recording, log)
        if "t" not in recording.samples:
            analyzer.add_bins(recording, len(found[columns["x"]].columns), log)
    if list(cells.columns[:5]) == _OWN_EXPORT and "exclusion" in recording.trials:
        earlier = recording.trials.pop("exclusion").map(variables.text).to_numpy(dtype=object)
        recording.reasons = np.where(earlier != "", earlier, recording.reasons)
    if cells.attrs.get("time_unit") == "step":
        recording.time_unit = "step"

    if found[columns["x"]].layout == "lists":
        _lend_to_trials(recording, subject)
    faults.drop_gaps(recording, log)
    if not len(recording.counts):
        raise NoTrajectoriesError(f"No row has a trajectory in {columns['x']!r}.")
    if "t" not in recording.samples:
        faults.add_clock(recording, log)
    elif counted and "t" in columns:
        faults.check_frames(recording, columns["t"], log)
    faults.screen(recording, log)
    numbered = bool(given.trial or names.known("trial", recording.trials.columns))
    repeats.drop_copies(recording, numbered, log)
    _keep_signals(recording, log)

    trials = recording.trials
    if subject:
        identity.check_subjects(trials[subject], blank[trials.index], log)
    if given.trial == identity.FILE and identity.FILE not in cells:
        trials = trials.drop(columns=identity.FILE, errors="ignore")
        columns.pop("trial", None)
    elif given.trial is not None:
        columns["trial"] = names.require(given.trial, trials.columns)
    elif "trial" not in columns and (usual := names.known("trial", trials.columns)):
        columns["trial"] = usual[0]

    runs = [one for one in found.values() if one.layout == "lists" and one.length() > 10]
    bulky = [name for name in trials.columns if any(name in one.columns for one in runs)]
    if bulky := [name for name in bulky if names.fold(name) not in given.folded()]:
        log.note(f"Other columns with a list of samples a trial were left out: {listing(bulky)}.")
    if not table.typed:
        trials = trials.astype(object)
    recording.trials, recording.columns = trials.drop(columns=bulky), columns
    return recording


def _with_joined_ids(cells: pd.DataFrame, given: names.Given) -> tuple[pd.DataFrame, names.Given]:
    """Make one column of the several that together name a subject or a trial."""
    for role, several in given.joined:
        if role in ("subject", "trial"):
            try:
                parts = [cells[names.require(name, cells.columns)] for name in several]
            except MtssmError as error:
                raise NoTrajectoriesError(str(error)) from None
            texts = [variables.texts(part, variables.whole) for part in parts]
            ids = texts[0].str.cat(texts[1:], "_").where(sum(text != "" for text in texts) > 0, "")
            name = " + ".join(several)
            cells = cells.assign(**{name: ids.astype(object)})
            given = replace(given, **{role: name})  # type: ignore[arg-type]
    return cells, given


def _trackers(given: names.Given) -> list[names.Given]:
    """Return the names for each of the consecutive trackers that recorded one movement."""
    several: dict[str, Any] = {role: own for role, own in given.joined if role in "xyt"}
    count = max(map(len, several.values()), default=1)
    return [replace(given, **{role: own[k] for role, own in several.items()}) for k in range(count)]  # type: ignore[arg-type]


def _samples(
    cells: pd.DataFrame,
    found: dict[str, detect.Series],
    columns: dict[str, str],
    given: names.Given,
    log: Log,
) -> Recording:
    series = {role: found[columns[role]] for role in "xyt" if role in columns}
    kinds = {one.layout for one in series.values()}
    series |= {OTHER + name: one for name, one in detect.companions(found, columns).items()}
    if "lists" in kinds:
        return layouts.from_lists(cells, series, log)
    if "wide" in kinds:
        return layouts.from_wide(cells, series, log)
    if len(_trackers(given)) > 1:
        raise MtssmError(
            "Only columns of lists can be joined. In a long table, name one x and one y."
        )
    return long.from_long(cells, columns, given, log)


def _lend_to_trials(recording: Recording, subject: str | None) -> None:
    """Give a subject's trials what only their other rows say, such as a closing questionnaire."""
    table, trial = recording.trials, (recording.counts > 0) | (recording.reasons != "")
    if trial.all() or not trial.any():
        return
    people, lent = table[subject].to_numpy() if subject else np.zeros(len(table)), {}
    for name in table.columns[(table.dtypes == "object").to_numpy()]:
        cells = table[name].to_numpy()
        if all(isinstance(cell, str) and not cell for cell in cells[trial]):
            said = pd.Series(
                [c if isinstance(c, str) and c else None for c in cells], table.index, object
            )
            if (by_subject := said.groupby(people)).nunique().max() == 1:
                lent[name] = by_subject.transform("first").fillna("")
    recording.trials = table.assign(**lent)


def _keep_signals(recording: Recording, log: Log) -> None:
    """Of the samples' other values, leave out those that never change or only count upwards."""
    others = [role for role in recording.samples if role.startswith(OTHER)]
    within = np.diff(recording.owners()) == 0 if others else None
    for role in others:
        steps = np.diff(recording.samples[role])[within]
        steps = steps[np.isfinite(steps)]
        if not steps.any() or (steps > 0).mean() > 0.95:
            del recording.samples[role]
            log.gather(
                "Values of the samples that never change or only count, and were left out", role[1:]
            )
