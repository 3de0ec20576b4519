"""Summaries of posterior draws, as plain arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from mtssm.common import Floats, check_count


def bounds(draws: Floats) -> Floats:
    """Return the central 95% interval over the first axis, as (2, ...)."""
    ordered = np.sort(np.moveaxis(draws, 0, -1).copy())  # Several times faster than np.quantile.
    places = np.array([0.025, 0.975]) * (len(draws) - 1)
    low, high = (ordered[..., edge(places).astype(int)] for edge in (np.floor, np.ceil))
    limits = np.where(np.isnan(ordered[..., -1:]), np.nan, low + (high - low) * (places % 1))
    return np.moveaxis(limits, -1, 0)


def band(draws: Floats, dims: tuple[str, ...], prefix: str = "") -> dict[str, tuple]:
    """Summarise draws as the `mean`, `lower` and `upper` variables of a Dataset."""
    parts = zip(("mean", "lower", "upper"), (draws.mean(0), *bounds(draws)), strict=True)
    return {prefix + name: (dims, values) for name, values in parts}


def band_about(mean: Floats, draws: Floats) -> dict[str, Floats]:
    """Give an estimate the interval of some draws, stretched to hold it if need be."""
    lower, upper = bounds(draws)
    return {"mean": mean, "lower": np.minimum(lower, mean), "upper": np.maximum(upper, mean)}


def beside_replicates(
    layout: Mapping[str, tuple], observed: tuple, replicates: Sequence[tuple]
) -> dict[str, tuple]:
    """Label the data's statistics and their ranges in replicates, by their names and dims."""
    variables: dict[str, tuple] = {}
    for (name, dims), real, *simulated in zip(layout.items(), observed, *replicates, strict=True):
        variables[f"{name}_observed"] = (dims, real)
        variables |= band(np.array(simulated), dims, f"{name}_")
    return variables


def simultaneous_band(draws: Floats) -> Floats:
    """Return (mean, lower, upper) by step, for the band that holds 95% of the curves whole."""
    mean, sd = draws.mean(0), draws.std(0).clip(1e-12)
    reach = np.quantile((np.abs(draws - mean) / sd).max(1), 0.95)
    return np.array([mean, mean - reach * sd, mean + reach * sd])


def interval(draws: Floats, model_draws: Floats) -> Floats:
    """Return the 95% interval of adjusted draws, which chance may not put inside the model's."""
    (lower, upper), (model_lower, model_upper) = bounds(draws), bounds(model_draws)
    return np.array([np.minimum(lower, model_lower), np.maximum(upper, model_upper)])


def excludes_zero(lower: Floats, upper: Floats) -> bool:
    """Tell whether an interval, or a band at any step, leaves out 0."""
    return bool(np.any((lower > 0) | (upper < 0)))


def widest(first: Floats, second: Floats) -> Floats:
    """Return a covariance that no linear contrast finds narrower than either of two.

    On the axes where both are diagonal it takes the larger variance, so it does not depend on
    how the formula codes its terms. The first must have full rank.
    """
    root = np.linalg.cholesky(first)
    values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, second).T))
    return root @ (axes * np.maximum(values, 1.0)) @ axes.T @ root.T


def density(draws: Floats, points: int) -> tuple[Floats, Floats]:
    """Return a grid over the central 99.8% of some draws, and their kernel density on it."""
    from arviz_stats.base import array_stats

    low, high = np.quantile(draws, [0.001, 0.999])
    margin = max(0.15 * (high - low), 1e-9)
    grid = np.linspace(low - margin, high + margin, points)
    shown = draws[(grid[0] <= draws) & (draws <= grid[-1])]
    if not np.ptp(shown):  # A chain that never moved has no bandwidth, and shows as a spike.
        return grid, (np.arange(points) == points // 2) / (grid[1] - grid[0])
    smooth = array_stats.kde(shown, bw="scott", custom_lims=(grid[0], grid[-1]))
    return grid, np.interp(grid, *smooth[:2])


def autocorrelation(draws: Floats, lags: int) -> Floats:
    """Return the autocorrelation of (chains, draws, terms), averaged over chains, as (lags, terms).

    A chain that never moved counts as perfectly correlated.
    """
    check_count("lags", lags, 1)
    moved, covariance = np.ptp(draws, axis=1, keepdims=True) > 0, autocovariance(draws)
    return np.where(moved, covariance / covariance[:, :1].clip(1e-300), 1)[:, : lags + 1].mean(0)


def autocovariance(draws: Floats) -> Floats:
    """Return the autocovariance of (chains, draws, terms) at every lag, in the same shape."""
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, axis=1)
    return np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length] / length


def steadied(edge: Floats, mean: Floats, axis: int) -> Floats:
    """Smooth a band's distance from its mean over 2% of the steps, within the band's own range."""
    width = 0.02 * edge.shape[axis]
    smooth = mean + scipy.ndimage.gaussian_filter1d(edge - mean, width, axis, mode="nearest")
    return smooth.clip(edge.min(axis, keepdims=True), edge.max(axis, keepdims=True))
