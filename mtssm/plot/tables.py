"""From results to the small tables inside charts. Their column names are never the user's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.errors import MtssmError, listing
from mtssm.fits import Fitted, StateDraws
from mtssm.fits.draws import steadied
from mtssm.plot.display import drawable
from mtssm.reading.kinds import label
from mtssm.study import SIDE, clock_of

MOST_ROWS = 5000
BUDGET = MOST_ROWS - 200
"""The rows that a chart's main table may have; the rest is for labels and guides."""

_SMOOTH, _DOTS = 20, 26

BAND = ["mean", "lower", "upper"]


def fit_of(source: Any) -> Any:
    """Return the fit inside `StateDraws`, and anything else as it is."""
    return source.fit if isinstance(source, StateDraws | Fitted) else source


def result(source: Any, compute: Callable, needs: set[str], **options: Any) -> Any:
    """Compute a result from a fit with the options that were given, or accept a finished one."""
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(source, xr.DataTree | StateDraws | Fitted):
        return compute(source, **given)
    name = f"mtssm.{compute.__name__}"
    if not has(source, needs):
        cause = f"Expected a result of mtssm.fit or of {name};"
        raise MtssmError(f"{cause} got a {type(source).__name__} that is neither.")
    if given:
        cause = f"{listing(given)} cannot change a finished result."
        raise MtssmError(f"{cause} Pass that to {name}, or plot the fit itself.")
    return source


def about(source: xr.Dataset) -> dict[str, Any]:
    """Return a result's attributes, with those that tell a chart what its numbers measure.

    They are the `axis`, whether the values are a `share`, whether a difference is in log `odds`,
    and whether `latent_states` lie behind them. Earlier releases wrote at most the axis. A result
    of theirs that has none, or that has probabilities beside its estimates, gets the side model's.
    """
    side = "axis" not in source.attrs or "probability_mean" in source
    return {"axis": SIDE.axis, "share": side, "odds": side, "latent_states": side} | source.attrs


def has(source: Any, names: set[str]) -> bool:
    """Tell whether a Dataset or a DataFrame has all these variables, columns or attributes."""
    if not isinstance(source, xr.Dataset | pd.DataFrame):
        return False
    return all(name in source or name in source.attrs for name in names)


def spaced(size: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced positions, with the first and the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def thin(found: xr.Dataset, dim: str, lines: int) -> tuple[xr.Dataset, str]:
    """Keep as many points along `dim` as fit for this many lines, with a note if that shows."""
    size = found.sizes[dim]
    kept = spaced(size, max(BUDGET // lines, 3))
    what = "points in time" if dim == "step" else f"of the {size:,} {dim}s"
    shows = len(kept) < (min(size, _SMOOTH) if dim in ("step", "state") else size)
    return found.isel({dim: kept}), f"Drawn at {len(kept)} {what}." * shows


def when(found: xr.Dataset) -> dict[str, str]:
    """Return the column of time, as `long` takes it."""
    return {clock_of(found).name: clock_of(found).name}


def which(found: xr.Dataset) -> dict[str, str]:
    """Return the columns of the conditions, as `long` takes them."""
    return {"level": "colour", "panel": "panel"} if "colour" in found.coords else {"level": "level"}


def seen(found: xr.Dataset, **columns: str) -> pd.DataFrame:
    """Tabulate what was `observed` at a few steps, if the result has that."""
    if "observed" not in found:
        return pd.DataFrame()
    some = found.isel(step=spaced(found.sizes["step"], _DOTS))
    return long(some, observed="observed", **when(found), **columns)


def steady(found: xr.Dataset, prefix: str = "") -> xr.Dataset:
    """Take the chance of the draws out of a band's edges."""
    mean = found[f"{prefix}mean"]
    edges = {name: found[name] for name in (f"{prefix}lower", f"{prefix}upper")}
    axis = mean.get_axis_num("step")
    return found.assign(
        {n: edge.copy(data=steadied(edge.values, mean.values, axis)) for n, edge in edges.items()}
    )


def long(found: xr.Dataset, **columns: str) -> pd.DataFrame:
    """Tabulate variables and coordinates, given as column="name", over all their dimensions."""
    arrays = {column: found[name].variable for column, name in columns.items()}
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    table = pd.DataFrame({c: array.set_dims(sizes).values.ravel() for c, array in arrays.items()})
    if "subject" in table:
        table["subject"] = table["subject"].map(label)
    return table


def banded(found: xr.Dataset, prefix: str = "", **columns: str) -> pd.DataFrame:
    """Tabulate `mean`, `lower` and `upper` with other columns, where there is a mean."""
    return long(found, **{name: prefix + name for name in BAND}, **columns).dropna(subset="mean")


def timed(course: xr.Dataset, prefix: str = "", **columns: str) -> pd.DataFrame:
    """Tabulate as `banded` does, with the time as the last column."""
    return banded(course, prefix, **columns, **when(course))


def small(table: pd.DataFrame) -> pd.DataFrame:
    """Round each column to 4 digits of its range, and refuse a table that Altair would refuse."""
    if len(table) > MOST_ROWS:
        cause = f"This chart would need {len(table)} rows, and at most {MOST_ROWS} can be drawn."
        fix = "Choose a variable with fewer levels, or fewer terms, subjects or bins."
        raise MtssmError(f"{cause} {fix}")
    for name in table.columns[[kind.kind == "O" for kind in table.dtypes]]:
        texts = {text: drawable(text) for text in table[name].dropna().unique()}
        if any(text != shown for text, shown in texts.items()):
            table = table.assign(**{name: table[name].map(texts)})
    panel = table["panel"].to_numpy() if "panel" in table else np.zeros(len(table))
    numbers = table.select_dtypes("float")
    panels = numbers.groupby(panel)  # They may each have a scale of their own.
    ranges = panels.max().to_numpy(float) - panels.min().to_numpy(float)
    narrowest = zip(numbers, ranges.min(0, where=ranges > 0, initial=np.inf), strict=True)
    digits = {n: 3 - int(np.floor(np.log10(reach))) for n, reach in narrowest if reach < np.inf}
    return table.round(digits).reset_index(drop=True)
