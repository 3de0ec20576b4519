"""What was done to the data, as one record a step.

``attrs["log"]`` is JSON text, so it survives selecting, saving and the way through a table. A
record has the `step`, its `arguments`, its `counts` at that time, and whatever the step decided.
Sentences are written from the records, and never read back.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import StudyAttrs

Record = dict[str, Any]

SIMULATED = {"Simulated from the model.", "These data are simulated."}
"""The notes of simulated data."""

_COUNTED_IN_NOTES = {
    "stale_start": "trials the first sample was left over",
    "cut": "trials, tracking went on",
    "level": "trials the response is level",
}


def records(data: xr.Dataset | pd.DataFrame) -> list[Record]:
    """Return the records of some data or of a table of measures, the oldest first."""
    about = StudyAttrs(data)
    logged = json.loads(about.log) if about.log else _before_logs(about.notes)
    # Users mark their own simulations by adding one of the notes.
    marked = SIMULATED.intersection(about.notes)
    if marked and all(entry["step"] != "simulate" for entry in logged):
        logged.insert(0, record("simulate", {}, {}))
    return logged


def latest(data: xr.Dataset | pd.DataFrame, step: str) -> Record:
    """Return the last record of a step, or an empty one if the data never went through it."""
    return next((entry for entry in reversed(records(data)) if entry["step"] == step), {})


def of_measure(data: xr.Dataset | pd.DataFrame, name: str) -> Record:
    """Return the record of the step that measured a variable, or an empty one."""
    return next((step for step in reversed(records(data)) if name in step.get("measures", ())), {})


def remarks(data: xr.Dataset, names: Iterable[object]) -> list[str]:
    """Return what reading had to say about some free-text variables, now that they are used."""
    waiting = latest(data, "read").get("remarks", {})
    return [sentence for name in names for sentence in waiting.get(name, ())]


def record(step: str, arguments: Record, counts: Record, **decisions: Any) -> Record:
    """Describe one step."""
    return {"step": step, "arguments": arguments, "counts": counts, **decisions}


def extended(data: xr.Dataset | pd.DataFrame, *more: Record) -> str:
    """Return the log of some data with further records, as the text for ``attrs["log"]``."""
    return json.dumps([*records(data), *more], default=_plain)


def mark_simulated(data: xr.Dataset, source: str) -> xr.Dataset:
    """Record that data are simulated, from the "model" or as a sample study."""
    note = "Simulated from the model." if source == "model" else "These data are simulated."
    log = extended(data, record("simulate", {"source": source}, {}))
    return data.assign_attrs(log=log, notes=[*StudyAttrs(data).notes, note])


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else str(value)


def _before_logs(notes: Iterable[str]) -> list[Record]:
    """Recover records for files that were saved without a log, whose notes are all there is."""
    counts: Record = {}
    for name, words in _COUNTED_IN_NOTES.items():
        if match := re.search(rf"^In (\d+) of (\d+) {words}", "\n".join(notes), re.MULTILINE):
            counts |= {name: int(match[1]), "trials": int(match[2])}
    return [record("screen", {}, counts)] if counts else []
