"""Set the data beside studies simulated from a path fit.

A replicate keeps the real subjects, stimuli and conditions, draws their effects from the
posterior, and adds new normal noise to every trial. Real paths are not like that: most go straight
and some change course. The checks show where the two part.

Paths are simulated as a few smooth principal components, each with a mixed model of its own.
Effects need no such basis, but a subject's profile and a simulated path do: subjects may differ
little in their mean and much in their shape, and each must be shrunk by its own amount. The first
component is a trial's mean over the steps. The others are the principal components of what it
leaves, with every step scaled by its sd so that the quiet ones count too.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.common import NOTES, Floats, Integers, digits_for, number
from mtssm.fits.draws import beside_replicates
from mtssm.path_model.mixed import Effects, Mixed, NoResidualError
from mtssm.path_model.model import Model

MOST_COMPONENTS, _LEFT_OVER = 12, 1e-3
_BINS, _CELLS_AT_ONCE = 30, 4_000_000
_SLIGHT_GAP, _SLIGHT_SDS = 0.1, 0.05  # of a skew or a ratio; of a mean, in SDs of the trials
_WORDS = NOTES["path_checks"]
_STATISTICS = {
    "average": ("level", "step"),
    "spread": ("level", "step"),
    "distribution": ("value",),
    "subject_spread": ("subject",),
    "skew": (),
    "level_ratio": (),
    "subject_ratio": (),
}


class Components:
    """A model's outcome as `scores @ loadings`, with a fit of each column of the scores."""

    def __init__(self, model: Model) -> None:
        self.model, values = model, model.values
        self.centre = values.mean(0) * model.has_level
        centred = values - self.centre
        covariance = centred.T @ centred / len(values)
        mean = np.full(len(covariance), 1 / len(covariance))
        shape = covariance @ mean / (mean @ covariance @ mean)
        rest = np.eye(len(mean)) - np.outer(mean, shape)
        sd = np.sqrt(covariance.diagonal())
        sd = sd.clip(0.01 * sd.max())
        sizes, axes = np.linalg.eigh((rest / sd).T @ covariance @ (rest / sd))
        needed = np.cumsum(sizes) > _LEFT_OVER * len(sizes)
        axes = axes[:, needed][:, ::-1][:, : MOST_COMPONENTS - 1]
        self.scores = centred @ np.column_stack([mean, rest / sd @ axes])
        self.loadings = np.vstack([shape, axes.T * sd])
        self.fits = [self._fit(column) for column in self.scores.T]

    def draw(self, k: int, count: int, rng: np.random.Generator) -> tuple[Effects, float]:
        """Draw the fixed and the random effects of a component; add its residual sd."""
        return self.fits[k].draw(count, rng)

    def replicates(self, count: int, rng: np.random.Generator) -> Floats:
        """Simulate new trials of the same subjects and stimuli: (count, trials, components)."""
        scores = np.empty((count, *self.scores.shape))
        for k in range(len(self.fits)):
            effects, sd = self.draw(k, count, rng)
            noise = rng.standard_normal(scores.shape[:2], np.float32)
            scores[..., k] = self.model.products.predict(effects).T + sd * noise
        return scores

    def _fit(self, scores: Floats) -> Mixed:
        try:
            return self.model.mixed(scores)
        except NoResidualError:  # Made-up paths can have a shape with no noise in it.
            noise = np.random.default_rng(0).standard_normal(len(scores))
            return self.model.mixed(scores + 0.01 * scores.std() * noise)


def simulated(components: Components, count: int, seed: int) -> Iterator[Floats]:
    """Yield the scores of each replicate, on (trials, components)."""
    rng, at_once = np.random.default_rng(seed), 1 + _CELLS_AT_ONCE // components.scores.size
    for done in range(0, count, at_once):
        yield from components.replicates(min(at_once, count - done), rng)


def check(components: Components, level: Integers, count: int, seed: int) -> xr.Dataset:
    """Return each statistic of the data with its range in the replicates."""
    measure = _Statistics(components, level)
    rows = [measure(scores) for scores in simulated(components, count, seed)]
    real, averages = measure(components.scores), np.array([row[0] for row in rows])
    variables = beside_replicates(_STATISTICS, real, rows)
    centre, sd = averages.mean(0), averages.std(0)
    gaps = np.abs(np.concatenate([[real[0]], averages]) - centre)
    largest = (gaps / sd.clip(1e-6 * sd.max() + 1e-300)).max((1, 2))
    variables["average_p"] = ((), (largest >= largest[0]).mean())
    middles = (measure.edges[1:] + measure.edges[:-1]) / 2 + components.centre.mean()
    return xr.Dataset(variables, {"value": middles})


class _Statistics:
    """Computes `_STATISTICS` from scores, whose first column is the trial's mean."""

    def __init__(self, components: Components, level: Integers) -> None:
        self.centre, self.loadings = components.centre, components.loadings
        self.subject = components.model.subject
        self.sizes = np.bincount(self.subject)
        self.members = [np.flatnonzero(level == k) for k in range(level.max() + 1)]
        means = components.scores[:, 0]
        low, high = np.quantile(means, [0.002, 0.998])
        centre, reach = means.mean(), 3 * means.std()
        self.edges = np.linspace(min(low, centre - reach), max(high, centre + reach), _BINS + 1)

    def __call__(self, scores: Floats) -> tuple:
        averages, spreads, sds = [], [], []
        for rows in self.members:
            mean = np.full(len(rows), 1 / len(rows)) @ (inside := scores.take(rows, 0))
            covariance = inside.T @ inside / len(rows) - np.outer(mean, mean)
            averages.append(self.centre + mean @ self.loadings)
            spreads.append(np.sqrt((covariance @ self.loadings * self.loadings).sum(0).clip(0)))
            sds += [np.sqrt(max(covariance[0, 0], 0))] * (len(rows) > 1)
        means = scores[:, 0].copy()
        bins = ((means - self.edges[0]) / (self.edges[1] - self.edges[0])).astype(int)
        first, second = (np.bincount(self.subject, v) / self.sizes for v in (means, means * means))
        by_subject = np.sqrt((second - first**2).clip(0))
        means -= means.mean()
        squares = means * means
        shares = np.bincount(bins.clip(0, _BINS - 1), minlength=_BINS) / len(means)
        skew = squares @ means / len(means) / squares.mean() ** 1.5
        ratios = _ratio(np.array(sds), 0), _ratio(by_subject[self.sizes > 1], 0.1)
        return np.array(averages), np.array(spreads), shares, by_subject, skew, *ratios


def _ratio(sds: Floats, tail: float) -> float:
    """Divide a high sd by a low one."""
    if len(sds) < 2:
        return 1.0
    ordered, place = np.sort(sds), int(tail * len(sds))
    return float(min(ordered[-1 - place] / max(ordered[place], 1e-300), 1e3))


def verdicts(checks: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Put the checks in words, each with its verdict."""
    usual = {"skew": 3}
    if checks.sizes["level"] > 1:
        usual["level_ratio"] = 3 if checks.attrs["intervals"].startswith("robust") else 1
    if checks["subject_ratio_upper"] > 1:
        usual["subject_ratio"] = 10
    judged = {_WORDS[name]["title"]: _compared(checks, name, size) for name, size in usual.items()}
    return {"Means": _means(checks), **judged}


def _compared(checks: xr.Dataset, name: str, usual: float) -> tuple[str, str]:
    """Judge a statistic that does no harm up to a `usual` size."""
    what, calm, loud = (_WORDS[name][part] for part in ("what", "calm", "loud"))
    real, low, high = (float(checks[f"{name}_{p}"]) for p in ("observed", "lower", "upper"))
    text = f"{what} {real:.2f} in the data, and {low:.2f} to {high:.2f} in the model."
    if low <= real <= high:
        return text, "passes"
    if low - _SLIGHT_GAP <= real <= high + _SLIGHT_GAP:
        return f"{text} The gap is too small to affect the results.", "close"
    return (f"{text} {calm}", "expected") if abs(real) < usual else (f"{text} {loud}", "fails")


def _means(checks: xr.Dataset) -> tuple[str, str]:
    gap = float(abs(checks["average_observed"] - checks["average_mean"]).max())
    text = f"The model is off by {number(gap, digits_for(gap))} at worst."
    if checks["average_p"] > 0.05:
        return text, "passes"
    if gap < _SLIGHT_SDS * checks["spread_observed"].mean():
        return f"{text} That is too little to affect the results.", "close"
    advice = f"The formula misses something about {checks.attrs['factor']}"
    return f"{text} {advice}: add it, or its interactions.", "fails"


def on_grid(values: Floats, cells: np.ndarray, coords: dict[str, pd.Index]) -> xr.DataArray:
    """Lay values of the fitted trials out on the grid, with NaN elsewhere."""
    full = np.full((*cells.shape, values.shape[1]), np.nan)
    full[cells] = values
    return xr.DataArray(full if "step" in coords else full[..., 0], coords, list(coords))
