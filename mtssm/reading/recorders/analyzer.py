"""Exports of MouseTracker's Analyzer: one row a trial, with numbered columns of positions.

Analyzer writes a code over the condition of each trial that it excludes. A time-normalised export
has 101 steps. One in raw time has bins of a fixed length, which it does not state, and the means
of each subject and condition follow its trials with no line between.
"""

import numpy as np
import pandas as pd

from mtssm.reading import names, scalars, variables
from mtssm.reading.layouts import Recording
from mtssm.reading.log import Log

CODES = {
    "999": "Analyzer excluded it as an error (999)",
    "950": "Analyzer excluded it for a time out of range (950)",
    "900": "Analyzer excluded it as a time-out (900)",
    "888": "it was excluded by hand in Analyzer (888)",
    "666": "Analyzer's screening excluded it (666)",
    "0": "Analyzer put it in neither condition (0)",
}


def recognises(cells: pd.DataFrame) -> bool:
    """Say whether a table has Analyzer's columns."""
    own = {"subject", "condition", "rt", "inittime", "x1", "y1"}
    return own <= set(map(names.fold, cells.columns))


def without_means(cells: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Take off the last rows if they name no trial, or are the means of the rows above."""
    find = {names.fold(name): name for name in cells.columns}
    labels = [find[name] for name in ("trial", "stimfile") if name in find]
    unnamed = cells[labels].map(scalars.is_missing).all(axis=1).to_numpy() & bool(labels)
    keys = cells[[find["subject"], find["condition"]]].map(variables.text)
    columns = [find[name] for k in range(1, 200) if (name := f"x{k}") in find]
    values = scalars.numbers(cells[columns].to_numpy().ravel(), "", Log())[0]
    x, end = pd.DataFrame(values.reshape(len(cells), -1)), len(cells)
    while end > 1:
        alike = (keys.iloc[: end - 1] == keys.iloc[end - 1]).all(axis=1).to_numpy()
        others = x.iloc[: end - 1][alike]
        gaps = (others.mean() - x.iloc[end - 1]).abs()
        # Analyzer may mirror the trials or not, but a mean of several is never a trial itself.
        if not (unnamed[end - 1] or (len(others) > 1 and gaps.max() < 0.002 < others.std().max())):
            break
        end -= 1
    if end < len(cells):
        log.warn("The rows of means that Analyzer writes below the trials were left out.")
    return cells.iloc[:end]


def apply_codes(recording: Recording, log: Log) -> None:
    """Exclude the trials whose condition is one of Analyzer's codes."""
    column = names.require("condition", recording.trials.columns)
    labels = recording.trials[column].map(variables.text).str.removesuffix(".0").to_numpy()
    if not np.isin(labels, ["1", "2", *CODES]).all():  # Someone has put their own conditions in.
        return
    for code, reason in CODES.items():
        recording.exclude(labels == code, reason)
    if (coded := np.isin(labels, list(CODES))).any():
        recording.trials = recording.trials.assign(**{column: recording.trials[column].mask(coded)})
        log.warn(
            "Trials that Analyzer had excluded stay excluded; mtssm.exclusions gives its codes."
        )


def add_bins(recording: Recording, width: int, log: Log) -> None:
    """If trials with longer response times fill more columns, date the samples by the bins."""
    rt = scalars.numbers(recording.trials[names.require("rt", recording.trials.columns)], "", log)[
        0
    ]
    owners, counts = recording.owners(), recording.counts
    step = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    x, y = recording.samples["x"], recording.samples["y"]
    # After its end, a trial's bins are empty, are 0, or repeat its last position.
    moves = np.append(False, (np.diff(x) != 0) | (np.diff(y) != 0)) & ((x != 0) | (y != 0))
    used = np.zeros(len(counts))
    np.maximum.at(used, owners, (step + 1) * moves)
    short = (used > 2) & (used < width) & np.isfinite(rt)
    if (
        short.sum() < 3
        or np.ptp(used[short]) < 2
        or np.corrcoef(used[short], rt[short])[0, 1] < 0.9
    ):
        return
    length = float(np.median(rt[short] / used[short]))
    length = round(length) if length > 5 else length
    inside = step < np.repeat(np.where(short, used, counts), counts)
    recording.samples = {role: values[inside] for role, values in recording.samples.items()}
    recording.samples["t"], recording.time_unit = step[inside] * float(length), "ms"
    recording.counts = np.bincount(owners[inside], minlength=len(counts))
    recording.exclude(rt > (width + 1) * length, "it lasted longer than the export's last bin")
    log.warn(
        f"This looks like Analyzer's export in raw time. From the response times, its bins are "
        f"{length:g} ms long."
    )
