"""Read a study: find its files, take the trials out of each, and join them."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import MtssmError, Remedy, StudyAttrs, check_choice, listing
from mtssm.reading import detect, history, join, names, ragged, sources, tables, trial_limits
from mtssm.reading.log import Log, NoTrajectoriesError, naming
from mtssm.reading.names import Given
from mtssm.reading.recording import ONE_POSITION, extract

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Columns: TypeAlias = str | Sequence[str] | None


def read(
    source: Source | Iterable[Source],
    *,
    subject: Columns = None,
    trial: Columns = None,
    stimulus: str | None = None,
    x: Columns = None,
    y: Columns = None,
    t: Columns = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    start: str | int | None = None,
    end: str | None = None,
) -> xr.Dataset:
    """Read mouse-tracking data as the recorder saved it.

    The format, the layout and the columns are recognised from the content. What was guessed or
    skipped is listed in ``attrs["notes"]``, and raises a warning if it could change a result.

    Parameters
    ----------
    source : path, folder, pattern, DataFrame, or a list of those
        CSV, TSV, JSON, workbooks, Parquet, R data, MouseTracker .mt files, exports of Qualtrics,
        JATOS, PCIbex or Gorilla, or zip archives of those, with one row a sample or one row a
        trial. Among several files, those without trajectories are skipped.
    subject : str or list of str, optional
        The column of subject ids, or several that together are one. Without one, or with
        ``"file"``, it is the file's name; with ``"folder"``, that of the file's folder.
    trial : str or list of str, optional
        The column of trial ids, or several that together are one; ``"file"`` if each file is a
        trial.
    stimulus : str, optional
        The column that tells stimuli apart. It is copied to the variable ``stimulus``.
    x, y, t : str or list of str, optional
        The columns of positions and times. For numbered columns give the stem (``"X"`` for
        ``X_1``); for JSON cells, the column or ``"column.field"``. `y` and `t` usually follow
        from `x`. A list names the consecutive trackers of one movement, in order.
    time_unit : {"ms", "s"}, optional
        The unit of the times. By default it is inferred from the time between samples.
    encoding : str, optional
        The code page of text files, such as ``"cp1250"``.
    start : 0 or str, optional
        When each trial began, for recorders that log nothing until the mouse moves: at the clock's
        0, or at the time in a column. Times are then counted from there.
    end : str, optional
        A column with the time of the response, on the samples' clock or since the trial began.
        Later samples are cut off.

    Returns
    -------
    Dataset
        ``x``, ``y``, ``t`` and any other numbers of the samples, such as pressure, on ``sample``,
        as recorded. On ``(subject, trial)``: ``first_sample`` and ``n_samples``, which locate a
        trial's samples; ``exclusion``, the reason why a trial is unusable or ""; and the file's
        other columns.

    Raises
    ------
    MtssmError
        If a file is damaged or ambiguous. The message names the place, the cause and the fix.

    See Also
    --------
    attach : Add the columns of another table, such as the participants' ages.
    prepare : The next step, which screens, aligns and time-normalises the trials.
    to_frame : The way back to a table.
    mtssm.reading.register_recorder : Teach `read` another recorder's files.

    Examples
    --------
    >>> table = mtssm.to_frame(mtssm.datasets.demo(subjects=3, stimuli=6))
    >>> table.to_csv("study.csv", index=False)
    >>> raw = mtssm.read("study.csv")
    >>> raw.sizes["subject"], raw.sizes["trial"], raw.attrs["time_unit"]
    (3, 6, 'ms')
    """
    given = _given(subject=subject, trial=trial, stimulus=stimulus, x=x, y=y, t=t)
    if time_unit is not None:
        check_choice("time_unit", time_unit, ("ms", "s"))
    if not (isinstance(start, str | None) or repr(start) == "0") or not isinstance(end, str | None):
        raise MtssmError(f"start must be 0 or a column, and end a column; got {start!r}, {end!r}.")

    log = Log()
    try:
        parts = _parts(sources.find(source, log), given, encoding, time_unit is None, log)
    except NoTrajectoriesError:  # A stray file must not hide the subfolders beside it.
        if not (below := [file for folder in log.unread for file in sources.all_in(folder)]):
            raise
        parts = _parts(sources.find(below, log := Log()), given, encoding, time_unit is None, log)
    recordings = [part.recording for part in parts]
    for part in parts:
        with naming(part.name, log):
            trial_limits.settle(part.recording, start, end, log)
    reasons = np.concatenate([recording.reasons for recording in recordings])
    if (reasons == ONE_POSITION).all():
        cause = f"{parts[0].name}: Every trial has one position in {recordings[0].columns['x']!r}."
        cause += " Only the final position was saved, so there is no trajectory."
        fix = "Set the experiment to save the mouse on every frame, or"
        other = Remedy("name the column of whole paths with x=.", x=...)
        raise MtssmError(cause, fix, other)
    if (reasons != "").all():
        log.warn(f"Every trial is excluded, the first because {reasons[0]}.")
    unit = join.common_unit(parts, time_unit, log)
    trials, roles = join.trials(parts, given, log)
    trial_limits.describe(trials, reasons == "", log)
    n_samples = np.concatenate([recording.counts for recording in recordings])
    samples = (np.concatenate([one.samples[role] for one in recordings]) for role in "xyt")
    raw = ragged.assemble(trials.assign(exclusion=reasons), n_samples, *samples)
    raw = join.with_signals(raw, recordings, log)
    if guessed := [f"{role}={name!r}" for role, name in roles.items() if not getattr(given, role)]:
        log.note(f"Columns that were recognised: {', '.join(guessed)}.")
    log.count("Trials excluded while reading", (reasons != "").sum())
    notes = [*log.close(), *StudyAttrs(raw).notes]
    files = sources.file_names(part.file for part in parts)
    counts = {"trials": len(reasons), "excluded": (reasons != "").sum()}
    record = history.record("read", {"columns": roles, "time_unit": unit}, counts)
    record |= {"remarks": remarks} if (remarks := log.remarks()) else {}
    raw.attrs["log"] = history.extended(raw, record)
    return raw.assign_attrs(time_unit=unit, notes=notes, columns=json.dumps(roles), files=files)


def _given(**roles: Columns) -> Given:
    """Check the names that the user gave."""
    lists = {}
    for role, value in roles.items():
        labels = [value] if isinstance(value, str) else value or ()
        several = isinstance(labels, list | tuple) and all(isinstance(name, str) for name in labels)
        if not several or (role == "stimulus" and len(labels) > 1):
            kind = "one column" if role == "stimulus" else "one column, or a list of names"
            raise MtssmError(f"{role} must be the name of {kind}, as text; got {value!r}.")
        lists[role] = tuple(labels)
    if len({len(lists[role]) for role in "xyt" if lists[role]}) > 1:
        raise MtssmError("x, y and t must name equally many columns. Usually x alone is enough.")
    joined = tuple((role, labels) for role, labels in lists.items() if len(labels) > 1)
    first = {role: labels[0] for role, labels in lists.items() if labels}
    return Given(**first, joined=joined)


def columns(source: Source | Iterable[Source], *, encoding: str | None = None) -> list[str]:
    """List the column names of a source's first table of data, even if `read` cannot decide.

    Parameters
    ----------
    source, encoding
        As for `read`.

    Returns
    -------
    list of str
        Names that `read` accepts. Fields of JSON cells follow as ``column.field``, and the stems
        of numbered columns stand for those columns.
    """
    log, first = Log(), None
    skipped: dict[str, str] = {}
    items = sources.find(source, log)
    for table in tables.load_all(items, Given(), encoding, log, skipped.setdefault):
        with naming(table.file, log):
            runs = detect.survey(table.cells)
        numbered = {name for run in runs.values() if run.layout == "wide" for name in run.columns}
        labels = [name for name in table.cells if name in runs or name not in numbered]
        labels += [name for name, run in runs.items() if run.columns[0] not in runs]
        fields = [name for name in runs if "." in name and runs[name].layout == "long"]
        if names.pairs(runs.keys() - (fields if table.nested else [])):
            return labels
        first = first or labels
    if first is None and skipped:
        raise NoTrajectoriesError(next(iter(skipped.values())))
    return first or []


def _parts(
    items: dict[str, sources.Item], given: Given, encoding: str | None, counted: bool, log: Log
) -> list[join.Part]:
    """Extract every table that has trajectories, and tell of those that have none."""
    parts: list[join.Part] = []
    skipped: dict[str, str] = {}
    for table in tables.load_all(items, given, encoding, log, skipped.setdefault):
        try:
            with naming(table.place, log):
                recording = extract(table, given, log, counted)
        except NoTrajectoriesError as error:
            skipped[table.place] = error.message
        else:
            origin = table.place, table.file, table.sheet
            parts.append(join.Part(*origin, table.typed, recording, table.nested))

    if not parts:
        # In a folder, the data file is likelier to be the one that offers candidates.
        telling = max(skipped.values(), key=lambda problem: ("Likely" in problem, len(problem)))
        others = f"The other {len(skipped) - 1} could not be read either." * (len(skipped) > 1)
        raise NoTrajectoriesError(telling, others)
    folders = sources.folders({part.file: items[part.file] for part in parts})
    for part in parts:
        part.folders = folders.get(part.file, ())
    if skipped:
        # A read-me or a settings file beside the data is no cause for alarm.
        suffixes = {Path(part.file).suffix.lower() for part in parts}
        beside = all(Path(s).suffix.lower() in {".json", ".txt"} - suffixes for s in skipped)
        tell = log.note if beside else log.warn
        fix = "To see why, read one of them alone."
        tell(f"Skipped, because no trajectories were found: {listing(skipped)}. {fix}")
    return parts
