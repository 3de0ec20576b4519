"""Reproduce the results table of Calcagnì, Lombardi & D'Alessandro (arXiv:1907.08387).

The table comes from a computation that differs from the paper's text, and so from `mtssm.fit`:

- logit pi = z - beta, so a positive coefficient means less attraction to the distractor.
- z = 0 with variance v = 0.5 at the first step, which gets no update.
- At a later step, with J trials, w = J / (v + 2 * 5.5). The mode solves
  sum_j (u - pi) = w (z - z_previous), and then v = 1 / (sum_j pi (1 - pi) + w).
- The likelihood is that of u at the filtered modes, with no integral over z.
- The coefficients' prior sd is 100, and bigram frequency is rescaled to [-3, 3].

Use this module to check the table, and `mtssm.fit` to analyse data. No other module imports it.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from mtssm.common import MtssmError, catalogue, check_count
from mtssm.datasets import fetch
from mtssm.datasets.studies import TYPES, fetch_all

__all__ = [
    "FIRST_VARIANCE", "MISSING", "PRINTED", "PRIOR_SD", "STEP_VARIANCE", "STIMULI", "array",
    "filter_states", "log_likelihood", "mismatch", "table",
]  # fmt: skip

FIRST_VARIANCE = 0.5
STEP_VARIANCE = 2 * 5.5
PRIOR_SD = 100
STIMULI = 72
MISSING = 999

_TABLE = catalogue("published")
PRINTED = {int(k): {term: tuple(row) for term, row in rows.items()} for k, rows in _TABLE.items()}
"""The paper's posterior mean, lower and upper limit, by model and term."""


def array() -> xr.Dataset:
    """Load the array that the paper analysed: 22 subjects, 72 stimuli and 71 steps.

    It does not match the study's raw file (see `mismatch`), so use it only to check the table.

    Returns
    -------
    xarray.Dataset
        `angle` and the side indicator `u` on `(subject, stimulus, step)`; `type` and `bigram` on
        `stimulus`; `recorded`, False where the authors filled in a missing trial. Subjects are
        numbered by position, and step 0 is step 30 of the recording.
    """
    source = scipy.io.loadmat(fetch("barca2012_nomissin_full.mat"), squeeze_me=True)
    dims, used = ("subject", "stimulus", "step"), slice(STIMULI)
    u = source["Z"][:, used]
    data = xr.Dataset({"angle": (dims, source["Y"][:, used]), "u": (dims, u.astype(int))})
    data["recorded"] = dims[:2], source["X_coord"][:, used, 0] != MISSING
    data["type"] = "stimulus", np.array(list(TYPES.values()))[source["D1"][used].argmax(axis=1)]
    data["bigram"] = "stimulus", source["bigF_cov"][used]
    subjects, steps = np.arange(1, u.shape[0] + 1), np.arange(u.shape[2])
    return data.assign_coords(subject=subjects, stimulus=source["stm_ALL"][used], step=steps)


def filter_states(coef: ArrayLike, *, model: int = 1) -> pd.DataFrame:
    """Run the authors' filter on their array.

    Parameters
    ----------
    coef : array
        The model's coefficients, in the order of `table`.
    model : {1, 2, 3}
        Stimulus type, bigram frequency, or both with their interaction.

    Returns
    -------
    pandas.DataFrame
        The filtered `mode` and `variance` for each `subject` and `step`.
    """
    data = array()
    beta = _beta(data, model, coef)
    states = np.array(list(_filter(data["u"].values.sum(axis=1), beta[None])))[:, :, 0]
    index = pd.MultiIndex.from_product([data.indexes["subject"], data.indexes["step"]])
    columns = {"mode": states[:, 0].T.ravel(), "variance": states[:, 1].T.ravel()}
    return pd.DataFrame(columns, index).reset_index()


def log_likelihood(coef: ArrayLike, *, model: int = 1) -> float:
    """Compute the authors' log-likelihood on their array. Arguments are as in `filter_states`."""
    data = array()
    return float(_log_likelihood(data["u"].values, _beta(data, model, coef)[None])[0])


def table(models: Sequence[int] = (1, 2, 3), *, draws: int = 512, seed: int = 0) -> pd.DataFrame:
    """Recompute the paper's posterior means and intervals, beside the printed ones.

    The posterior is explored by importance sampling from a slightly widened normal distribution
    at its mode, with scrambled Sobol points.

    Parameters
    ----------
    models : sequence of {1, 2, 3}
        The models to compute.
    draws : int
        Importance draws for each model, rounded up to a power of 2.
    seed : int
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        Indexed by `model` and `term`: the `mean`, `sd`, 95% limits `lower` and `upper` and the
        effective number of draws `ess`; then `printed_mean`, `printed_lower` and `printed_upper`.
        The paper labels its limits the 0.05 and 0.975 quantiles.
    """
    check_count("draws", draws, 64)
    check_count("seed", seed, 0)
    data = array()
    u = data["u"].values
    designs = {model: _design(data, model) for model in np.atleast_1d(models).tolist()}
    if not designs:
        raise MtssmError("models is empty. Name one or more of 1, 2 and 3.")
    rows = {}
    for model, design in designs.items():

        def log_posterior(coef: np.ndarray, design: np.ndarray = design) -> np.ndarray:
            return _log_likelihood(u, coef @ design.T) - np.sum(coef**2, axis=1) / PRIOR_SD**2 / 2

        sample, weights = _importance(log_posterior, design.shape[1], draws, seed)
        for values, (term, printed) in zip(sample.T, PRINTED[model].items(), strict=True):
            mean = weights @ values
            sd = np.sqrt(weights @ (values - mean) ** 2)
            limits = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
            rows[model, term] = mean, sd, *limits, round(1 / np.sum(weights**2)), *printed
    ours = ["mean", "sd", "lower", "upper", "ess"]
    columns = [*ours, "printed_mean", "printed_lower", "printed_upper"]
    index = pd.MultiIndex.from_tuples(rows, names=["model", "term"])
    return pd.DataFrame(list(rows.values()), index, columns)


def mismatch() -> pd.DataFrame:
    """Look up each recorded path of the authors' array in the study's raw file.

    A path matches a raw trial of the same subject if all 202 coordinates are equal. Most cells
    that the array labels LF or NW hold a path that the raw file labels HF, which would explain
    why Model 1 finds the types alike. This can be checked only because the authors publish both
    files, and it concerns the case study's data, not their method.

    Returns
    -------
    pandas.DataFrame
        A row for each type in the array: its `recorded` cells, how many of them hold a path of
        each type in the raw file, and how many are `unmatched`.
    """
    analysed, recordings = fetch_all("barca2012_nomissin_full.mat", "barca2012_rawdata.mat")
    source = scipy.io.loadmat(analysed)
    rows = scipy.io.loadmat(recordings, variable_names=["DATA"])["DATA"]
    subjects, types = np.unique(rows[:, 0]), list(TYPES.values())
    raw_type = {(row[0], *row[6:]): TYPES[row[2]] for row in rows}
    paths = np.concatenate([source["X_coord"], source["Y_coord"]], axis=2)[:, :STIMULI]
    column_type = source["D1"][:STIMULI].argmax(axis=1)
    cells = [
        (types[column_type[j]], raw_type.get((subjects[i], *paths[i, j]), "unmatched"))
        for i, j in np.argwhere(paths[..., 0] != MISSING)
    ]
    counts = pd.crosstab(*np.transpose(cells), rownames=["in the array"], colnames=["in raw file"])
    counts = counts.reindex(columns=[*types, "unmatched"], fill_value=0)
    counts.insert(0, "recorded", counts.sum(axis=1))
    return counts


def _design(data: xr.Dataset, model: int) -> np.ndarray:
    """Build the model's matrix of stimuli by terms."""
    if not isinstance(model, int | np.integer) or model not in PRINTED:
        raise MtssmError(f"model must be 1, 2 or 3; got {model!r}.")
    bigram = data["bigram"].values
    bigram = 6 * (bigram - bigram.min()) / np.ptp(bigram) - 3
    terms = {"bigram": bigram}
    for name in TYPES.values():
        terms[name] = data["type"].values == name
        terms[f"{name}:bigram"] = terms[name] * bigram
    return np.column_stack([terms[term] for term in PRINTED[model]]).astype(float)


def _beta(data: xr.Dataset, model: int, coef: ArrayLike) -> np.ndarray:
    design = _design(data, model)
    values = np.atleast_1d(coef)
    numbers = values.shape == design.shape[1:] and values.dtype.kind in "iuf"
    if not (numbers and all(abs(values) < 50)):
        raise MtssmError(
            f"coef must give Model {model} a number between -50 and 50 for each of "
            f"{', '.join(PRINTED[model])}; got {coef!r}."
        )
    return design @ values


def _filter(counts: np.ndarray, beta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each step's modes and variances on (draw, subject).

    `counts` is the sum of u on (subject, step), and `beta` is on (draw, stimulus).
    """
    odds = np.exp(beta)[:, None, :]
    z = np.zeros((len(beta), len(counts)))
    variance = np.full_like(z, FIRST_VARIANCE)

    def moments(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pi = 1 / (1 + odds * np.exp(-z)[..., None])
        total = pi.sum(axis=2)
        return total, total - np.einsum("dij,dij->di", pi, pi)

    yield z, variance
    expected, information = moments(z)
    for count in counts.T[1:]:
        previous, weight = z, beta.shape[1] / (variance + STEP_VARIANCE)
        # The slope is between w and w + J/4, and w is near J/11, so capped Newton steps converge.
        for _ in range(100):
            step = (count - expected - weight * (z - previous)) / (information + weight)
            if np.abs(step).max() < 1e-7:
                break
            z = z + np.clip(step, -1, 1)
            expected, information = moments(z)
        variance = 1 / (information + weight)
        yield z + step, variance


def _log_likelihood(u: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Sum log P(u | z, beta) at the filtered modes, for each row of `beta`."""
    counts = u.sum(axis=1)
    total = -beta @ u.sum(axis=(0, 2))
    for first in range(0, len(beta), 32):  # a batch of this size stays in the processor's cache
        batch = slice(first, first + 32)
        odds = np.exp(-beta[batch])[:, None, :]
        for count, (z, _) in zip(counts.T, _filter(counts, beta[batch]), strict=True):
            total[batch] += z @ count - np.log(1 + odds * np.exp(z)[..., None]).sum(axis=(1, 2))
    return total


def _importance(
    log_density: Callable[[np.ndarray], np.ndarray], size: int, draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws on (draw, term) and their weights, which sum to 1."""
    # Newton's method, with central differences from one batch of evaluations at each step.
    mode, h = np.zeros(size), 1e-3
    shift = h * np.eye(size)
    corners = np.array([a * shift[:, None] + b * shift for a in (1, -1) for b in (1, -1)])
    points, position = np.unique(corners.reshape(-1, size), axis=0, return_inverse=True)
    for _ in range(50):
        up, up_down, down_up, down = log_density(mode + points)[position].reshape(4, size, size)
        covariance = np.linalg.inv((up_down + down_up - up - down) / (4 * h**2))
        step = covariance @ np.diag(up - down) / (4 * h)
        mode = mode + step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-3:
            break

    sobol = scipy.stats.qmc.Sobol(size, seed=seed).random_base2(int(np.ceil(np.log2(draws))))
    normal = scipy.stats.norm.ppf(sobol)
    sample = mode + 1.2 * normal @ np.linalg.cholesky(covariance).T
    log_weights = log_density(sample) + np.sum(normal**2, axis=1) / 2
    return sample, scipy.special.softmax(log_weights)
