"""Set the data beside trials simulated from a switching fit.

A replicate keeps the real subjects, stimuli and conditions. The model was fitted to when trials
switch, so it should change sides as often as they do, and stay as long.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mtssm.common.arrays import Integers
from mtssm.fits.draws import beside_replicates
from mtssm.study.clock import clock_of, step_coords
from mtssm.switching_model.specification import Specification

CHARTED = {
    "share": "trials on the distractor's side",
    "changes": "side changes",
    "stays": "lengths of stays",
}
_STATISTICS = {
    "share": ("level", "step"),
    "changes": ("changes",),
    "mean_changes": (),
    "stays": ("stay",),
    "mean_stay": (),
}
_MOST_CHANGES, _STAY_BINS = 8, 10
_SLIGHT_RATIO, _SLIGHT_POINTS, _LEAST_OVERLAP = 0.15, 5, 0.85


def check(spec: Specification, level: Integers, replicates: Iterable[NDArray]) -> xr.Dataset:
    """Return each statistic of the data with its range in some replicates of the sides."""
    seen, times = np.isfinite(spec.switches.side), clock_of(spec.data).values
    members = (level == np.arange(level.max() + 1)[:, None]).astype(np.float32)
    sizes, neighbours = (members @ seen).clip(1), seen[:, 1:] & seen[:, :-1]
    width, step = -(-len(times) // _STAY_BINS), np.diff(times).mean()
    bins = -(-len(times) // width)

    def measure(side: NDArray) -> tuple:
        side = (side == 1) & seen
        changes = ((side[:, 1:] != side[:, :-1]) & neighbours).sum(1)
        tally = np.bincount(changes.clip(0, _MOST_CHANGES), minlength=_MOST_CHANGES + 1)
        edges = np.flatnonzero(np.diff(side, prepend=False, append=False))
        stays = edges[1::2] - edges[::2]
        lengths = np.bincount((stays - 1) // width, minlength=bins) / max(len(stays), 1)
        mean_stay = step * stays.sum() / max(len(stays), 1)
        return members @ side / sizes, tally / len(side), changes.mean(), lengths, mean_stay

    variables = beside_replicates(
        _STATISTICS, measure(spec.switches.side), [*map(measure, replicates)]
    )
    middles = step * (width * np.arange(bins) + (width + 1) / 2)
    coords = step_coords(spec.data) | {"changes": np.arange(_MOST_CHANGES + 1), "stay": middles}
    return xr.Dataset(variables, coords)


def verdicts(checks: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Put the checks in words, each with its verdict."""

    def judged(names: str, text: str, slight: bool, advice: str) -> tuple[str, str]:
        parts = [
            [checks[f"{n}_{p}"] for p in ("observed", "lower", "upper")] for n in names.split()
        ]
        outside = [((real < low - 1e-3) | (real > high + 1e-3)).mean() for real, low, high in parts]
        if max(outside) <= 0.15:
            return text, "passes"
        if slight:
            return f"{text} The gap is too small to affect the results.", "close"
        return f"{text} {advice}", "fails"

    def pair(name: str) -> tuple[float, float, bool]:
        real, model = float(checks[f"{name}_observed"]), float(checks[f"{name}_mean"])
        return real, model, abs(model - real) <= _SLIGHT_RATIO * real

    points = 100 * abs(checks["share_observed"] - checks["share_mean"])
    overlap = 1 - float(abs(checks["stays_observed"] - checks["stays_mean"]).sum()) / 2
    (changes, simulated, as_often), (stay, lasted, as_long) = map(
        pair, ("mean_changes", "mean_stay")
    )
    unit = clock_of(checks).unit
    return {
        "Side changes": judged(
            "mean_changes",
            f"{changes:.2f} a trial in the data, {simulated:.2f} in the model.",
            as_often,
            "Trials differ in how restless they are, in a way that the formula lacks.",
        ),
        "Share on the distractor's side": judged(
            "share",
            f"The model is off by {points.mean():.1f} percentage points on average, and by "
            f"{points.max():.1f} at worst.",
            bool(points.max() < _SLIGHT_POINTS),
            "The formula may lack a term, or an effect on a rate may change with time. Its ratio "
            "is then an average; mtssm.contrasts with a window tests one part of the movement.",
        ),
        "Lengths of stays": judged(
            "mean_stay stays",
            f"A stay on the distractor's side lasts {stay:.0f}{unit} in the data and "
            f"{lasted:.0f}{unit} in the model, and their distributions overlap by {overlap:.0%}.",
            as_long and overlap >= _LEAST_OVERLAP,
            "The return depends on how long a stay has lasted, as with jitter at the midline, so "
            "read its rate as a rough summary. A dead zone may help.",
        ),
    }
