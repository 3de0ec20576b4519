"""Posterior predictive checks: simulate the study again from a fit, and compare it with the data.

A replicate keeps the real subjects and trials. It takes one draw of the coefficients and of each
subject's states, and draws every sample's side and angle anew.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar, Protocol

import numpy as np
import xarray as xr

from mtssm.common import NOTES, Floats, Integers, Mask, Rng, Team, logistic
from mtssm.fits.draws import beside_replicates
from mtssm.side_model.filters.counts import LANES, MISSING
from mtssm.side_model.model import Model
from mtssm.side_model.simulation import AngleLaws
from mtssm.side_model.specification import Specification
from mtssm.study import clock, trials

_ANGLE_BINS, _MOST_CHANGES = 24, 40
_AT_ONCE = 4 * LANES
_SLIGHT_POINTS, _SLIGHT_DEGREES = 3, 5
CHARTED = NOTES["side_checks"]


class Sampled(Protocol):
    """What the checks need of an opened fit."""

    fit: xr.DataTree
    spec: Specification
    theta: Floats  # (draws, parameters)


def replicated_angles(posterior: Sampled, count: int, seed: int) -> Iterator[xr.DataArray]:
    """Yield simulated angles on (subject, trial, step), NaN where the data are."""
    return map(posterior.spec.like_angles, _simulated(posterior, count, seed))


def _simulated(posterior: Sampled, count: int, seed: int) -> Iterator[Floats]:
    laws = AngleLaws(*(np.asarray(posterior.fit["constant_data"][n]) for n in ("mu", "kappa")))
    rng, theta = np.random.default_rng(seed), posterior.spec.model.for_states(posterior.theta)
    for done in range(0, count, _AT_ONCE):
        points = rng.choice(theta, min(_AT_ONCE, count - done))
        with Team() as team:
            paths = posterior.spec.model.paths(points, team, rng)
        for point, z in zip(points, paths, strict=True):
            yield simulated_angles(posterior.spec.model, point, z, laws, rng)


def simulated_angles(model: Model, theta: Floats, z: Floats, laws: AngleLaws, rng: Rng) -> Floats:
    """Draw one replicate on (trials, steps), with 0 where the data are missing."""
    first, alike = model.kinds
    pi = logistic(model.logits(theta, z, first).astype(np.float32))[alike]
    angles = laws.draw(rng.random(pi.shape, np.float32) < pi, rng)
    angles[model.side == MISSING] = 0
    return angles


def reconstruction(observed: Floats, simulated: Floats, cluster: Integers) -> Floats:
    """Return the paper's amount of reconstruction in percent: overall, then for each cluster.

    It compares the length of the observed vector with that of the simulated one projected on it.
    """
    by_trial = (np.einsum("ij,ij->i", observed, other) for other in (observed, simulated))
    by_cluster = (np.bincount(cluster, sums) for sums in by_trial)
    squares, products = (np.append(sums.sum(), sums) for sums in by_cluster)
    return 100 * np.minimum(squares, products) / np.maximum(squares, products).clip(1e-300)


def statistics(posterior: Sampled, level: Integers, replicates: int, seed: int) -> xr.Dataset:
    """Return each statistic of the data with its range in the replicates."""
    spec, model = posterior.spec, posterior.spec.model
    observed = np.nan_to_num(trials.angles(spec.data)[spec.cells])
    measure = _Statistics(model, level)
    rows, scores = [], []

    def take(angle: Floats) -> None:
        rows.append(measure(angle))
        scores.append(reconstruction(observed, angle, model.subject))

    with ThreadPoolExecutor(1) as helper:  # It measures one replicate while the next is drawn.
        measured = helper.submit(int)
        for angle in _simulated(posterior, replicates, seed):
            measured.result()
            measured = helper.submit(take, angle)  # type: ignore[arg-type]
        measured.result()
    variables = beside_replicates(_STATISTICS, measure(observed), rows)
    flat = measure.seen * observed.sum() / measure.seen.sum()
    constant = reconstruction(observed, flat, model.subject)
    for suffix, score in (("", np.mean(scores, 0)), ("_constant", constant)):
        variables[f"reconstruction{suffix}"] = ((), score[0])
        variables[f"subject_reconstruction{suffix}"] = (("subject",), score[1:])
    bins = (np.arange(_ANGLE_BINS) + 0.5) * np.pi / _ANGLE_BINS
    coords = {"angle": bins, "changes": np.arange(_MOST_CHANGES + 1), "subject": spec.subjects}
    return xr.Dataset(variables, clock.step_coords(spec.data) | coords)


class SideStatistics:
    """Measures which side some trials are on, and how often they change it, where they are seen."""

    DIMS: ClassVar[dict] = {"share": ("level", "step"), "changes": ("changes",), "mean_changes": ()}

    def __init__(self, seen: Mask, level: Integers, most_changes: int) -> None:
        self.seen, self.most_changes = seen, most_changes
        self.members = (level == np.arange(level.max() + 1)[:, None]).astype(np.float32)
        self.sizes, self.neighbours = (self.members @ seen).clip(1), seen[:, 1:] & seen[:, :-1]

    def of_sides(self, side: Mask) -> tuple[Floats, Floats, float]:
        """Return the statistics of `DIMS`."""
        changes = ((side[:, 1:] != side[:, :-1]) & self.neighbours).sum(1)
        tally = np.bincount(changes.clip(0, self.most_changes), minlength=self.most_changes + 1)
        return self.members @ side / self.sizes, tally / len(changes), changes.mean()


class _Statistics(SideStatistics):
    """Measures each of `_STATISTICS` in some angles, which are 0 where they are missing."""

    def __init__(self, model: Model, level: Integers) -> None:
        super().__init__(model.side != MISSING, level, _MOST_CHANGES)
        self.subject = model.subject
        self.samples = np.bincount(self.subject, self.seen.sum(1)).astype(int)

    def __call__(self, angle: Floats) -> tuple:
        # Bins are closed above, so that straight up falls on the target's side as in the model.
        bins = (angle * (_ANGLE_BINS / np.pi) - 1e-9).astype(np.int8).clip(0, _ANGLE_BINS - 1)
        counts = np.bincount(bins.ravel(), minlength=_ANGLE_BINS)
        counts[0] -= self.seen.size - self.samples.sum()
        mean_angle = np.bincount(self.subject, angle.sum(1)) / self.samples
        return *self.of_sides(angle > np.pi / 2), counts / counts.sum(), mean_angle


_STATISTICS = SideStatistics.DIMS | {"angles": ("angle",), "mean_angle": ("subject",)}


def gap(checks: xr.Dataset, name: str) -> xr.DataArray:
    """Return how far a statistic of the data lies from the replicates' mean."""
    return abs(checks[f"{name}_observed"] - checks[f"{name}_mean"])


def judged(
    checks: xr.Dataset, name: str, text: str, slight: bool, meaning: str, verdict: str = "fails"
) -> tuple[str, str]:
    """Pass a statistic that lies mostly within the replicates' range. A slight miss is close."""
    real, low, high = (checks[f"{name}_{part}"] for part in ("observed", "lower", "upper"))
    if ((real < low - 1e-3) | (real > high + 1e-3)).mean() <= 0.15:
        return text, "passes"
    if slight:
        return f"{text} That is too little to affect the results.", "close"
    return f"{text} {meaning}", verdict


def judged_share(checks: xr.Dataset, slight: float, more: str = "") -> tuple[str, str]:
    """Judge the shares over time. A miss by fewer percentage points than `slight` is close."""
    points = 100 * gap(checks, "share")
    text = (
        f"The model is off by {points.mean():.1f} percentage points on average, and by "
        f"{points.max():.1f} at worst."
    )
    meaning = f"The formula may lack a term, or an effect may change with time.{more}"
    return judged(checks, "share", text, bool(points.max() < slight), meaning)


def verdicts(checks: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Put the checks in words, each with its verdict."""
    degrees = float(np.degrees(gap(checks, "mean_angle").mean()))
    off = f"The model is off by {degrees:.1f} degrees on average."
    look = "Look in the chart for subjects who move unlike the others."
    overlap = f"The two distributions overlap by {100 - 50 * gap(checks, 'angles').sum():.0f}%."
    harmless = "The estimates use only the side that an angle is on, so they are not affected."
    return {
        "Side changes": _side_changes(checks),
        "Share on the distractor's side": judged_share(checks, _SLIGHT_POINTS),
        "Angles": judged(checks, "angles", overlap, False, harmless, "expected"),
        "Subjects' mean angles": judged(checks, "mean_angle", off, degrees < _SLIGHT_DEGREES, look),
        "Amount of reconstruction": (
            f"{checks['reconstruction']:.1f}% overall and "
            f"{checks['subject_reconstruction'].mean():.1f}% by subject. A constant angle scores "
            f"{checks['reconstruction_constant']:.1f}% and "
            f"{checks['subject_reconstruction_constant'].mean():.1f}%, so a high score is no "
            "evidence of a good fit.",
            "no test",
        ),
    }


def _side_changes(checks: xr.Dataset) -> tuple[str, str]:
    parts = "observed", "mean", "lower", "upper"
    real, simulated, low, high = (float(checks[f"mean_changes_{part}"]) for part in parts)
    text = f"{real:.2f} a trial in the data, {simulated:.2f} in the model."
    if low <= real <= high:
        return f"{text} They agree.", "passes"
    if 0.9 * low <= real <= 1.1 * high:
        return f"{text} The gap is too small to affect the results.", "close"
    if real > high:
        return f"{text} The paths jitter more than the model can. Look at the recording.", "fails"
    text += " Real paths are smooth, and the side model takes a trial's steps as independent."
    if checks.attrs["intervals"].startswith("robust"):
        return f"{text} The robust intervals allow for that, so the results stand.", "expected"
    return f"{text} So its own intervals are far too narrow. Use robust ones.", "fails"
