"""Read a study."""

from typing import Any

import pandas as pd
import xarray as xr

from mtssm.reading.ragged import assemble


def read(
    source: Any,
    *,
    subject: str = "subject",
    trial: str = "trial",
    stimulus: str | None = None,
    x: str = "x",
    y: str = "y",
    t: str = "t",
) -> xr.Dataset:
    """Read a long table, one row a sample."""
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    groups = table.groupby([subject, trial], sort=False).ngroup()
    table = table.iloc[groups.argsort(kind="stable")]
    trials = table.drop_duplicates([subject, trial]).drop(columns=[x, y, t])
    trials = trials.rename(columns={subject: "subject", trial: "trial"})
    if stimulus:
        trials["stimulus"] = trials[stimulus]
    return assemble(trials, groups.value_counts().sort_index(), table[x], table[y], table[t])


def columns(source: Any) -> list[str]:
    """List the columns of a table."""
    return list(source if isinstance(source, pd.DataFrame) else pd.read_csv(source, nrows=0))
