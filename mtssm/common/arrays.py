"""The array types and dimension names that every layer shares, and a few helpers for them."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Rng = np.random.Generator

GRID = ("subject", "trial")
"""The dimensions on which trials lie."""


def number_rows(table: NDArray) -> tuple[Integers, Integers]:
    """Give equal rows equal numbers; return each row's number and each number's first row."""
    codes = np.zeros(len(table), np.int64)
    for column in table.T:
        values, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + values)[0]
    return codes, np.unique(codes, return_index=True)[1]


def by_cluster(values: NDArray, cluster: Integers) -> NDArray:
    """Return the value in each cluster's first trial; clusters count from 0 without gaps."""
    return values[np.unique(cluster, return_index=True)[1]]


def constant_within(values: NDArray, cluster: Integers) -> bool:
    """Tell whether all trials of each cluster have one value."""
    return bool((values == by_cluster(values, cluster)[cluster]).all())


def t_reach(standard_error: Any, df: Any, level: float = 0.975) -> Any:
    """Return half the width of a t interval, by default of the central 95% one."""
    from scipy.special import stdtrit

    return stdtrit(np.minimum(df, 1e9), level) * standard_error


def logistic(logit: Floats) -> Floats:
    """Turn log-odds into probabilities."""
    return np.tanh(0.5 * logit) * 0.5 + 0.5


def cluster_degrees_of_freedom(matrix: Floats, cluster: Integers) -> int:
    """Count the clusters, less the coefficients that only compare whole clusters."""
    first = by_cluster(matrix, cluster)
    within = (matrix - first[cluster]) / np.linalg.norm(matrix, axis=0).clip(1e-300)
    varying = int((np.linalg.eigvalsh(within.T @ within) > 1e-12).sum())
    return len(first) - max(matrix.shape[1] - varying, 1)
