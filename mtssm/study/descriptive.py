"""Plain summaries that charts draw: condition means, histograms, densities, autocorrelations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import Floats
from mtssm.errors import MtssmError, check_count, unknown
from mtssm.study import trials

_USUAL_NAMES, _MOST_DEFAULT_LEVELS = ("condition", "type"), 8


def step_coords(data: xr.Dataset) -> dict[str, Any]:
    """Return the coordinates `step` and `percent`."""
    steps = data["step"].to_numpy()
    return {"step": steps, "percent": ("step", percent(steps))}


def level_coords(data: xr.Dataset, factor: str | None, levels: Sequence[str]) -> dict[str, Any]:
    """Return the coordinate `level`, and each level's `place` among all that the study has.

    Trials that were left out count too, so a level keeps its place, and its colour, in a subset.
    """
    every = list(levels)
    if factor is not None:
        declared = np.atleast_1d(np.array(data[factor].attrs.get("levels", ()), object))
        found = trials.as_factor(pd.Series(data[factor].values.ravel())).cat.categories
        every = list(dict.fromkeys([*map(trials.label, declared), *found, *levels]))
    return {"level": list(levels), "place": ("level", [every.index(level) for level in levels])}


def usual_factor(frame: pd.DataFrame) -> str | None:
    """Name the column called condition or type, or else the only text column of few levels."""
    few = [name for name in frame if 2 <= frame[name].nunique() <= _MOST_DEFAULT_LEVELS]
    named = [name for name in few if str(name).casefold() in _USUAL_NAMES]
    text = [n for n in few if frame[n].dtype.kind == "O" and n not in ("subject", "stimulus")]
    return named[0] if named else text[0] if len(text) == 1 else None


def find_subject(subjects: np.ndarray, subject: object) -> int:
    """Return a subject's position, whether it is named by a number or as text."""
    names = [trials.label(name) for name in subjects.tolist()]
    if trials.label(subject) not in names:
        raise unknown("subject with trials called", subject, names)
    return names.index(trials.label(subject))


def by_condition(
    data: xr.Dataset, names: Sequence[str], factor: str | None, subject: object = None
) -> xr.Dataset:
    """Return variables of prepared data on (row, step), and as `<name>_mean` on (level, step).

    `code` gives each trial's level. Without a factor, all trials have the level "all".
    """
    cells = trials.present(data)
    if not cells.any():
        raise MtssmError("No trial is left to draw. mtssm.exclusions(data) gives the reasons.")
    if subject is not None:
        used = np.flatnonzero(cells.any(1))
        cells[
            np.arange(len(cells)) != used[find_subject(data["subject"].values[used], subject)]
        ] = 0
    column = trials.factor(data, factor, cells)
    code = column.cat.codes.to_numpy(np.int64)
    variables: dict[str, tuple] = {"code": (("row",), code)}
    for name in names:
        if name not in data:
            raise MtssmError(f"These data have no {name!r}. Use the result of mtssm.prepare.")
        values = data[name].transpose("subject", "trial", "step").values[cells]
        variables[name] = (("row", "step"), values)
        variables[f"{name}_mean"] = (("level", "step"), pd.DataFrame(values).groupby(code).mean())
    coords = level_coords(data, factor, column.cat.categories) | step_coords(data)
    return xr.Dataset(variables, coords, {"factor": factor or ""})


def shares(values: Floats, code: np.ndarray, edges: Floats) -> Floats:
    """Return the share of each level's values in each bin, as (levels, bins).

    Bins are closed above, so that straight up falls on the target's side as in the model.
    """
    counts = np.array(
        [np.histogram(-values[code == k], -edges[::-1])[0][::-1] for k in range(code.max() + 1)]
    )
    return counts / counts.sum(1, keepdims=True).clip(1)


def angle_shares(found: xr.Dataset, bins: int) -> tuple[Floats, Floats]:
    """Return the edges of equal bins from 0 to pi, and the `shares` of `by_condition`'s angles."""
    check_count("bins", bins, 2)
    edges = np.arange(bins + 1) / bins * np.pi
    return edges, shares(found["angle"].values, found["code"].values, edges)


def distribution(values: Floats, code: np.ndarray, bins: int) -> tuple[Floats, Floats, Floats]:
    """Return common bin edges, each level's `shares`, and each level's mean."""
    check_count("bins", bins, 2)
    edges = np.histogram_bin_edges(values, bins)
    return edges, shares(values, code, edges), np.bincount(code, values) / np.bincount(code)


def cluster_means(clusters: xr.Dataset) -> pd.DataFrame:
    """Return the mean profile of each cluster of `cluster_profiles`, as (clusters, steps)."""
    return pd.DataFrame(clusters["profile"].values).groupby(clusters["cluster"].values).mean()


def percent(steps: np.ndarray) -> Floats:
    """Return the steps as percentages of the movement."""
    return np.linspace(0, 100, len(steps))
