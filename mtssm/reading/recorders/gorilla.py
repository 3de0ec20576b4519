"""Gorilla's mouse-tracking files, and others in which a column says what kind of row each is."""

import numpy as np
import pandas as pd

from mtssm.errors import listing
from mtssm.reading import names, parsing
from mtssm.reading.log import Log
from mtssm.reading.recorders import register_columns, register_recorder

_KINDS = ("type", "event", "eventtype", "rowtype", "recordtype")
_ZONES = ("zonename", "zonex", "zonewidth", "zonexnormalised")
_SAMPLES = ("mouse", "cursor", "move", "sample", "pointer", "touch")

register_columns(60, subject=["Participant Private ID", "Participant Public ID"])
register_columns(60, trial=["Spreadsheet Row"])


@register_recorder("sample_rows")
def samples_only(cells: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Drop the rows that describe the screen or an event, where most rows are marked as samples."""
    for name in (name for name in cells.columns if names.fold(name) in _KINDS):
        codes, kinds = parsing.factorize(cells[name])
        marked = np.array([names.fold(str(kind)).startswith(_SAMPLES) for kind in kinds], bool)
        sample = marked[codes]
        # A condition called "mouse" fills whole trials; a row of another kind stands alone.
        runs = (sample[1:] != sample[:-1]).sum() / 2 + 1
        if 0.5 < sample.mean() < 1 and ((~sample).sum() / runs < 10 or "zone" in kinds):
            others = [kind for kind, is_sample in zip(kinds, marked, strict=True) if not is_sample]
            labels = listing(sorted(map(str, others)))
            log.note(f"Rows whose {name!r} is {labels} are no samples, and were skipped.")
            return cells[sample].drop(columns=name)
    for name in [name for name in cells.columns if names.fold(name) in _ZONES][:1]:
        codes, values = parsing.factorize(cells[name])
        zone = np.array([not parsing.is_missing(v) and str(v) != "0" for v in values])[codes]
        if 0 < zone.mean() < 0.5:
            log.warn(f"Rows with a {name!r} were taken to describe the screen, and were skipped.")
            return cells[~zone]
    return cells
