"""R's data files (.rda, .RData, .rds): their data frames, and the objects of mousetrap.

A mousetrap object holds a data frame of the trials, and an array of trials by samples by variables
such as xpos. Its first version had the last two the other way round. Nothing in a file is run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mtssm.errors import MtssmError, muted
from mtssm.reading.log import Log, NoTrajectoriesError
from mtssm.reading.recorders import register_columns, register_recorder

_STARTS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0")

register_columns(30, trial=["mt_id"])


def recognises(data: bytes) -> bool:
    """Say whether unpacked bytes are R's serialisation."""
    return data.startswith(_STARTS)


@register_recorder("binary", when=recognises)
def parse(data: bytes, log: Log) -> dict[str, pd.DataFrame]:
    """Return each table of a file by its name."""
    import rdata

    try:
        with muted():  # About R's classes that Python lacks.
            suffix = ".rds" if data.startswith(b"X") else ".rda"
            content = rdata.conversion.convert(rdata.parser.parse_data(data, extension=suffix))
    except MemoryError:
        raise
    except Exception as error:  # The parser fails in many ways on what it does not know.
        cause = f"It is an R data file that is damaged, or holds more than data ({error})."
        fix = "In R, save the trials alone: saveRDS(trials, 'trials.rds')."
        raise MtssmError(f"{cause} {fix}") from None
    if tables := dict(_tables("data", content, log)):
        return tables
    raise NoTrajectoriesError("It is an R data file with no data frame and no mousetrap object.")


def _tables(name: str, value: Any, log: Log) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(value, pd.DataFrame):
        yield name, _plain(value)
    elif isinstance(value, dict):
        has_trials = isinstance(value.get("data"), pd.DataFrame)
        if has_trials and (arrays := [key for key in value if key.endswith("trajectories")]):
            chosen = "trajectories" if "trajectories" in arrays else arrays[0]
            log.note(f"The array {str(chosen)!r} of a mousetrap object was read.")
            yield name, _mousetrap(value["data"], value[chosen])
        else:
            for key, item in value.items():
                yield from _tables(str(key), item, log)


def _mousetrap(trials: pd.DataFrame, array: Any) -> pd.DataFrame:
    axes = [d for d in getattr(array, "dims", ()) if d in array.coords and "xpos" in array[d]]
    if len(axes) != 1 or array.ndim != 3:
        fix = "Export them with mt_export_long."
        raise MtssmError(f"Its trajectories have no variable 'xpos'. {fix}")
    first, trials = array.dims[0], _plain(trials)
    if "mt_id" in trials and first in array.coords:  # The array may hold fewer, in another order.
        ids = pd.Index(array[first].values.astype(str), name="mousetrap_id")
        trials = trials.set_index(trials.pop("mt_id").astype(str)).reindex(ids).reset_index()
    lengths = (~np.isnan(array.sel({axes[0]: "xpos"}).values)).sum(1)
    for name in array[axes[0]].values.tolist():
        values = np.ma.filled(array.sel({axes[0]: name}).values.astype(float), np.nan)
        rows = [row[:length] for row, length in zip(values, lengths, strict=True)]
        trials[name] = pd.Series(rows, dtype=object)
    return trials


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """Give columns the types that they would have from a CSV file. R's numbers are all floats."""
    table = table.rename(columns=str).reset_index(drop=True)
    for name, column in table.items():
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
            table[name] = values.astype(np.int64) if whole else values
        elif column.dtype.kind == "O" and column.dtype != "category":
            table[name] = column.astype(object).where(column.notna(), np.nan)
    return table
