"""Set the data beside trials simulated from a switching fit.

A replicate keeps the real subjects, stimuli and conditions. The model was fitted to when trials
switch, so it should change sides as often as they do, and stay as long.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mtssm.common import NOTES, Integers
from mtssm.fits.draws import beside_replicates
from mtssm.side_model.checks import SideStatistics, gap, judged, judged_share
from mtssm.study import clock_of, step_coords
from mtssm.switching_model.specification import Specification

CHARTED = NOTES["switching_checks"]
_STATISTICS = SideStatistics.DIMS | {"stays": ("stay",), "mean_stay": ()}
_MOST_CHANGES, _STAY_BINS = 8, 10
_SLIGHT_RATIO, _SLIGHT_POINTS, _LEAST_OVERLAP = 0.15, 5, 0.85
_RESTLESS = "Trials differ in how restless they are, in a way that the formula lacks."
_AVERAGED = " A ratio is then an average over time; contrasts in a window test one part of it."
_STAYS_MATTER = NOTES["stays_matter"]


def check(spec: Specification, level: Integers, replicates: Iterable[NDArray]) -> xr.Dataset:
    """Return each statistic of the data with its range in some replicates of the sides."""
    seen, times = np.isfinite(spec.switches.side), clock_of(spec.data).values
    statistics = SideStatistics(seen, level, _MOST_CHANGES)
    width, step = -(-len(times) // _STAY_BINS), np.diff(times).mean()
    bins = -(-len(times) // width)

    def measure(side: NDArray) -> tuple:
        side = (side == 1) & seen
        edges = np.flatnonzero(np.diff(side, prepend=False, append=False))
        stays = edges[1::2] - edges[::2]
        lengths = np.bincount((stays - 1) // width, minlength=bins) / max(len(stays), 1)
        return *statistics.of_sides(side), lengths, step * stays.sum() / max(len(stays), 1)

    observed = measure(spec.switches.side)
    variables = beside_replicates(_STATISTICS, observed, [*map(measure, replicates)])
    middles = step * (width * np.arange(bins) + (width + 1) / 2)
    coords = step_coords(spec.data) | {"changes": np.arange(_MOST_CHANGES + 1), "stay": middles}
    return xr.Dataset(variables, coords)


def verdicts(checks: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Put the checks in words, each with its verdict."""

    def pair(name: str) -> tuple[float, float, bool]:
        real, model = float(checks[f"{name}_observed"]), float(checks[f"{name}_mean"])
        return real, model, abs(model - real) <= _SLIGHT_RATIO * real

    real, model, as_often = pair("mean_changes")
    changes = f"{real:.2f} a trial in the data, {model:.2f} in the model."
    real, model, as_long = pair("mean_stay")
    overlap, unit = 1 - float(gap(checks, "stays").sum()) / 2, clock_of(checks).unit
    stays = (
        f"A stay on the distractor's side lasts {real:.0f}{unit} in the data and {model:.0f}{unit} "
        f"in the model, and their distributions overlap by {overlap:.0%}."
    )
    alike = as_long and overlap >= _LEAST_OVERLAP
    return {
        "Side changes": judged(checks, "mean_changes", changes, as_often, _RESTLESS),
        "Share on the distractor's side": judged_share(checks, _SLIGHT_POINTS, _AVERAGED),
        "Lengths of stays": judged(checks, "stays", stays, alike, _STAYS_MATTER),
    }
