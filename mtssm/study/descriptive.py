"""Plain summaries that charts draw: condition means with their bands, histograms and densities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import Floats, MtssmError, Remedy, check_count, t_reach, unknown
from mtssm.reading import kinds
from mtssm.study import clock, trials

_Factors = str | Sequence[str] | None
_USUAL_NAMES, _MOST_DEFAULT_LEVELS = ("condition", "type"), 8


def level_coords(data: xr.Dataset, factor: str | None, levels: Sequence[str]) -> dict[str, Any]:
    """Return the coordinate `level`, and each level's `place` among all that the study has.

    Trials that were left out count too, so a level keeps its place, and its colour, in a subset.
    """
    every = list(levels)
    if factor is not None and factor in data.variables:  # A call such as C(x > 0) is not.
        column = kinds.typed_column(data, factor, data[factor].values.ravel())
        declared = kinds.declared_levels(data, factor) if column.dtype == "category" else []
        every = list(dict.fromkeys([*declared, *kinds.as_factor(column).cat.categories, *levels]))
    return {"level": list(levels), "place": ("level", [every.index(level) for level in levels])}


def usual_factor(frame: pd.DataFrame) -> str | None:
    """Name the column called condition or type, or else the only text column of few levels."""
    few = [name for name in frame if 2 <= frame[name].nunique() <= _MOST_DEFAULT_LEVELS]
    named = [name for name in few if str(name).casefold() in _USUAL_NAMES]
    text = [n for n in few if frame[n].dtype.kind == "O" and n not in ("subject", "stimulus")]
    return named[0] if named else text[0] if len(text) == 1 else None


def find_subject(subjects: np.ndarray, subject: object) -> int:
    """Return a subject's position, whether it is named by a number or as text."""
    names = [kinds.label(name) for name in subjects.tolist()]
    if kinds.label(subject) not in names:
        raise unknown("subject with trials called", subject, names)
    return names.index(kinds.label(subject))


def subject_band(
    values: Floats, code: np.ndarray, subject: np.ndarray, *, by_trial: bool = False
) -> tuple[Floats, Floats]:
    """Return each level's mean curve and the half width of its pointwise 95% t interval.

    Subjects count equally, unless `by_trial` is set. Either way the interval is over subjects, and
    NaN for a level with only one.
    """
    grouped = pd.DataFrame(values, copy=False).groupby([code, subject])
    means = grouped.mean()
    weights = grouped.count() if by_trial else means.notna().astype(float)
    weights /= weights.groupby(level=0).transform("sum")
    centre = (means * weights).groupby(level=0).sum(min_count=1)
    squares = np.square(weights * means.sub(centre, level=0)).groupby(level=0).sum()
    count = means.groupby(level=0).count().astype(float).where(lambda n: n > 1)
    reach = t_reach(np.sqrt(squares * count / (count - 1)), count - 1)
    centre, reach = (part.reindex(range(code.max() + 1)) for part in (centre, reach))
    return centre.to_numpy(), reach.to_numpy()


def conditions(
    data: xr.Dataset, factors: Sequence[str], cells: np.ndarray
) -> tuple[np.ndarray, dict[str, Any], dict[str, str]]:
    """Return each trial's cell of up to two factors, and the cells' coordinates and attributes.

    The dimension is `level`. With two factors, its labels join both, and `colour` and `panel` give
    each. Without a factor, all trials have the level "all".
    """
    if len(factors) > 2:
        raise MtssmError(f"At most two factors can be drawn; got {list(factors)}.")
    first, *rest = [trials.factor(data, name, cells).cat for name in factors or [None]]  # type: ignore[list-item]
    coords = level_coords(data, factors[0] if factors else None, first.categories)
    code, attrs = first.codes.to_numpy(np.int64), {"factor": factors[0] if factors else ""}
    if rest:
        crossed = rest[0].codes.to_numpy(np.int64) * len(first.categories) + code
        used, code = np.unique(crossed, return_inverse=True)
        panel, level = np.divmod(used, len(first.categories))
        panels, levels = rest[0].categories[panel], first.categories[level]
        coords = {
            "level": [f"{one}, {other}" for one, other in zip(levels, panels, strict=True)],
            "place": ("level", np.array(coords["place"][1])[level]),
            "colour": ("level", list(levels)),
            "panel": ("level", [f"{factors[1]} = {name}" for name in panels]),
        }
    return code, coords, attrs


def by_condition(
    data: xr.Dataset, names: Sequence[str], factor: _Factors, subject: object = None
) -> xr.Dataset:
    """Return variables of prepared data on (row, step), and their means on (level, step).

    Those are `<name>_mean`, with the half width `<name>_reach` of a band. `code` gives each
    trial's level, and `who`, `which` and `what` its subject, trial and stimulus.
    """
    trials.angles(data)  # Refuses a table of trials.
    cells = trials.analysed_mask(data)
    if not cells.any():
        remedy = Remedy("mtssm.exclusions(data) gives the reasons.", exclusions=...)
        raise MtssmError("No trial is left to draw.", remedy)
    if subject is not None:
        used = np.flatnonzero(cells.any(1))
        chosen = used[find_subject(data["subject"].values[used], subject)]
        cells[np.arange(len(cells)) != chosen] = False
    timed = data if subject is None else data.isel(subject=cells.any(1))
    factors = [factor] if isinstance(factor, str) else factor or []
    code, coords, attrs = conditions(data, factors, cells)
    who, which = np.nonzero(cells)
    ids = {"code": code, "who": data["subject"].values[who], "which": data["trial"].values[which]}
    if "stimulus" in trials.variables(data):
        ids["what"] = trials.table(data, ["stimulus"], cells)["stimulus"].to_numpy(object)
    variables: dict[str, tuple] = {name: ("row", values) for name, values in ids.items()}
    for name in names:
        if name not in data:
            remedy = Remedy("Use the result of mtssm.prepare.")
            raise MtssmError(f"These data have no {name!r}.", remedy)
        values = trials.by_step(data, name, cells)
        mean, reach = subject_band(values, code, who, by_trial=True)
        variables[name] = ("row", "step"), values
        variables[f"{name}_mean"] = ("level", "step"), mean
        variables[f"{name}_reach"] = ("level", "step"), reach
    return xr.Dataset(variables, coords | clock.step_coords(timed), attrs)


def outline(found: xr.Dataset) -> xr.Dataset:
    """Return a closed outline round each mean path of `by_condition`, at right angles to it."""
    path = found["x_mean"].values + 1j * found["y_mean"].values
    heading = np.gradient(path, axis=1)
    across = 1j * heading / np.abs(heading).clip(1e-12)
    reach = np.hypot(across.real * found["x_reach"].values, across.imag * found["y_reach"].values)
    edge = np.hstack([path + reach * across, (path - reach * across)[:, ::-1]])
    edges = {"x": (("level", "corner"), edge.real), "y": (("level", "corner"), edge.imag)}
    closed = xr.Dataset(edges, found.drop_dims(["row", "step"]).coords)
    return closed.assign_coords(corner=np.arange(edge.shape[1]))


def visits(found: xr.Dataset, x_edges: Floats, y_edges: Floats) -> Floats:
    """Return the share of each level's trials that pass through each bin, as (levels, x, y)."""
    shape = len(x_edges) - 1, len(y_edges) - 1
    counts = np.zeros((found.sizes["level"], shape[0] * shape[1]))
    for rows in np.array_split(np.arange(found.sizes["row"]), 1 + found.sizes["row"] // 2000):
        places, inside = [], np.array(True)
        for name, edges in (("x", x_edges), ("y", y_edges)):
            values = found[name].values[rows]  # A fast stretch must not jump over bins.
            values = values[:, :-1, None] + np.diff(values)[..., None] * np.linspace(0, 1, 5)
            place = np.floor((values.reshape(len(rows), -1) - edges[0]) / (edges[1] - edges[0]))
            inside = inside & (place >= 0) & (place < len(edges) - 1)
            places.append(place)
        passed = np.zeros((len(rows), counts.shape[1]), bool)
        passed[np.nonzero(inside)[0], (places[0] * shape[1] + places[1])[inside].astype(int)] = True
        code = found["code"].values[rows]
        counts += (code == np.arange(len(counts))[:, None]).astype(np.float32) @ passed
    return (counts / np.bincount(found["code"].values)[:, None]).reshape(-1, *shape)


def shares(values: Floats, code: np.ndarray, edges: Floats) -> Floats:
    """Return the share of each level's values in each bin, as (levels, bins).

    Bins are closed above, so that straight up falls on the target's side as in the model.
    """
    by_level = (values[code == k] for k in range(code.max() + 1))
    counts = np.array([np.histogram(-level, -edges[::-1])[0][::-1] for level in by_level])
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
