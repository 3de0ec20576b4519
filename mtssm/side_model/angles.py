"""The two von Mises laws of the angle: one at the target's label and one at the distractor's.

Their means are the labels' positions. The maximum-likelihood concentration about a known mean
solves I1(kappa) / I0(kappa) = the average of cos(angle - mean).
"""

import numpy as np
import xarray as xr

from mtssm.common.arrays import Floats

SIDES = ("target", "distractor")
LABEL_ANGLES = (np.pi / 4, 3 * np.pi / 4)

_LARGEST_KAPPA = 1e6
_QUANTILES = 4096


def label_angles(data: xr.Dataset) -> Floats:
    """Return the labels' directions: where trials end and its mirror image, unless data say."""
    if "label_angles" in data.attrs:
        return np.array(data.attrs["label_angles"], float)
    if "x" in data and "y" in data:
        x, y = (data.variables[name].isel(step=-1).values for name in "xy")
        ends = np.arctan2(y, x)[np.isfinite(x + y)]
        if len(ends) and (end := max(float(np.median(ends)), 0.0)) < np.pi / 2:
            return np.array([end, np.pi - end])
    return np.array(LABEL_ANGLES)


def concentrations(angle: Floats, means: Floats) -> Floats:
    """Estimate kappa for each side; a side that is never visited takes the other's."""
    sums, sizes = np.zeros(2), np.zeros(2)
    for piece in np.array_split(angle.ravel(), 1 + angle.size // 2**16):
        for side, on_side in enumerate((piece <= np.pi / 2, piece > np.pi / 2)):
            # 1 - cos(d) = 2 sin(d / 2)^2 keeps its precision in the faster single floats.
            halves = np.sin((piece[on_side] - means[side]).astype(np.float32) / 2)
            sums[side] += len(halves) - 2 * float(np.square(halves).sum())
            sizes[side] += len(halves)
    average = np.where(sizes > 0, sums / sizes.clip(1), sums.sum() / sizes.sum())
    return np.array([_invert(value) for value in average])


def _invert(average: float) -> float:
    from scipy.optimize import brentq
    from scipy.special import i0e, i1e

    def excess(kappa: float) -> float:
        return i1e(kappa) / i0e(kappa) - average

    if average <= 0 or excess(_LARGEST_KAPPA) <= 0:
        return _LARGEST_KAPPA * (average > 0)
    return brentq(excess, 0, _LARGEST_KAPPA)


class AngleLaws:
    """Draws angles for given sides, from a table of each law's quantiles.

    Each law is restricted to its own side of the screen, so that an angle tells its side.
    """

    def __init__(self, means: Floats, kappas: Floats) -> None:
        tables = []
        for side, (mean, kappa) in enumerate(zip(means, kappas, strict=True)):
            edges = (side + np.linspace(0, 1, 8 * _QUANTILES)) * np.pi / 2
            mass = np.cumsum(np.exp(kappa * (np.cos((edges[1:] + edges[:-1]) / 2 - mean) - 1)))
            levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            tables.append(np.interp(levels * mass[-1], np.append(0, mass), edges))
        self.table = np.concatenate(tables)

    def draw(self, side: np.ndarray, rng: np.random.Generator) -> Floats:
        """Draw one angle for each element of `side` (true on the distractor's)."""
        picks = rng.integers(_QUANTILES, size=side.shape, dtype=np.uint16)
        return self.table.take(picks + side * np.uint16(_QUANTILES))
