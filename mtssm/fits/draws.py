"""Summaries of posterior draws, as plain arrays."""

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.errors import check_count


def bounds(draws: Floats) -> Floats:
    """Return the central 95% interval over the first axis, as (2, ...)."""
    ordered = np.sort(np.moveaxis(draws, 0, -1).copy())  # Several times faster than np.quantile.
    places = np.array([0.025, 0.975]) * (len(draws) - 1)
    low, high = (ordered[..., edge(places).astype(int)] for edge in (np.floor, np.ceil))
    found = np.where(np.isnan(ordered[..., -1:]), np.nan, low + (high - low) * (places % 1))
    return np.moveaxis(found, -1, 0)


def band(draws: Floats, dims: tuple[str, ...], prefix: str = "") -> dict[str, tuple]:
    """Summarise draws as the `mean`, `lower` and `upper` variables of a Dataset."""
    parts = zip(("mean", "lower", "upper"), (draws.mean(0), *bounds(draws)), strict=True)
    return {prefix + name: (dims, values) for name, values in parts}


def simultaneous_band(draws: Floats) -> Floats:
    """Return (mean, lower, upper) by step, for the band that holds 95% of the curves whole."""
    mean, sd = draws.mean(0), draws.std(0).clip(1e-12)
    reach = np.quantile((np.abs(draws - mean) / sd).max(1), 0.95)
    return np.array([mean, mean - reach * sd, mean + reach * sd])


def interval(draws: Floats, model_draws: Floats) -> Floats:
    """Return the 95% interval of adjusted draws, which chance may not put inside the model's."""
    (lower, upper), (model_lower, model_upper) = bounds(draws), bounds(model_draws)
    return np.array([np.minimum(lower, model_lower), np.maximum(upper, model_upper)])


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
    from scipy.ndimage import gaussian_filter1d

    low, high = np.quantile(draws, [0.001, 0.999])
    margin = max(0.15 * (high - low), 1e-9)
    counts, edges = np.histogram(draws, 512, (low - margin, high + margin))
    width = edges[1] - edges[0]
    scott = max(min(draws.std(), high - low) * draws.size**-0.2, width)
    smooth = gaussian_filter1d(counts / (draws.size * width), scott / width, mode="constant")
    grid = np.linspace(edges[0], edges[-1], points)
    return grid, np.interp(grid, edges[:-1] + width / 2, smooth)


def autocorrelation(draws: Floats, lags: int) -> Floats:
    """Return the autocorrelation of (chains, draws, terms), averaged over chains, as (lags, terms).

    A chain that never moved counts as perfectly correlated.
    """
    check_count("lags", lags, 1)
    size = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * size, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : min(lags + 1, size)]
    moved = np.ptp(draws, axis=1, keepdims=True) > 0
    return np.where(moved, covariance / covariance[:, :1].clip(1e-300), 1).mean(0)


def steadied(edge: Floats, mean: Floats, axis: int) -> Floats:
    """Smooth a band's distance from its mean over 2% of the steps, within the band's own range."""
    from scipy.ndimage import gaussian_filter1d

    smooth = mean + gaussian_filter1d(edge - mean, 0.02 * edge.shape[axis], axis, mode="nearest")
    return smooth.clip(edge.min(axis, keepdims=True), edge.max(axis, keepdims=True))
