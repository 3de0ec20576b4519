"""Posterior predictive checks: simulate the study again from a fit, and compare it with the data.

A replicate keeps the real subjects and trials. It takes one draw of the coefficients and of each
subject's states, and draws every sample's side and angle anew.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np
import xarray as xr

from mtssm.common.arrays import Floats, Integers, logistic
from mtssm.common.parallel import Team
from mtssm.fits.draws import beside_replicates
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.filters.lanes import LANES
from mtssm.side_model.model import Model
from mtssm.side_model.simulation import AngleLaws
from mtssm.side_model.specification import Specification
from mtssm.study import clock, trials

_ANGLE_BINS, _MOST_CHANGES = 24, 40
_AT_ONCE = 4 * LANES
_SLIGHT_POINTS, _SLIGHT_DEGREES = 3, 5
_STATISTICS = {
    "share": ("level", "step"),
    "angles": ("angle",),
    "changes": ("changes",),
    "mean_changes": (),
    "mean_angle": ("subject",),
}
CHARTED = {
    "share": "trials on the distractor's side",
    "angles": "angles",
    "changes": "side changes",
    "mean_angle": "mean angle of each subject",
    "reconstruction": "reconstruction",
}


class Sampled(Protocol):
    """What the checks need of an opened fit."""

    fit: xr.DataTree
    spec: Specification
    theta: Floats  # (draws, parameters)


def replicated_angles(posterior: Sampled, count: int, seed: int) -> Iterator[xr.DataArray]:
    """Yield simulated angles on (subject, trial, step), NaN where the data are."""
    template = posterior.spec.data["angle"].transpose("subject", "trial", "step")
    for angle in _simulated(posterior, count, seed):
        values = np.full(template.shape, np.nan)
        values[posterior.spec.cells] = np.where(posterior.spec.model.side == MISSING, np.nan, angle)
        yield template.copy(data=values)


def _simulated(posterior: Sampled, count: int, seed: int) -> Iterator[Floats]:
    laws = AngleLaws(*(np.asarray(posterior.fit["constant_data"][n]) for n in ("mu", "kappa")))
    rng, theta = np.random.default_rng(seed), posterior.spec.model.for_states(posterior.theta)
    for done in range(0, count, _AT_ONCE):
        points = rng.choice(theta, min(_AT_ONCE, count - done))
        with Team() as team:
            paths = posterior.spec.model.paths(points, team, rng)
        for point, z in zip(points, paths, strict=True):
            yield simulated_angles(posterior.spec.model, point, z, laws, rng)


def simulated_angles(
    model: Model, theta: Floats, z: Floats, laws: AngleLaws, rng: np.random.Generator
) -> Floats:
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


class _Statistics:
    """Computes `_STATISTICS` from angles on (trials, steps) that are 0 where missing."""

    def __init__(self, model: Model, level: Integers) -> None:
        self.subject, self.seen = model.subject, model.side != MISSING
        self.members = (level == np.arange(level.max() + 1)[:, None]).astype(np.float32)
        self.sizes = (self.members @ self.seen).clip(1)
        self.neighbours = self.seen[:, 1:] & self.seen[:, :-1]
        self.samples = np.bincount(self.subject, self.seen.sum(1)).astype(int)

    def __call__(self, angle: Floats) -> tuple:
        side = angle > np.pi / 2
        changes = ((side[:, 1:] != side[:, :-1]) & self.neighbours).sum(1)
        # Bins are closed above, so that straight up falls on the target's side as in the model.
        bins = (angle * (_ANGLE_BINS / np.pi) - 1e-9).astype(np.int8).clip(0, _ANGLE_BINS - 1)
        counts = np.bincount(bins.ravel(), minlength=_ANGLE_BINS)
        counts[0] -= self.seen.size - self.samples.sum()
        share = self.members @ side / self.sizes
        tally = np.bincount(changes.clip(0, _MOST_CHANGES), minlength=_MOST_CHANGES + 1)
        mean_angle = np.bincount(self.subject, angle.sum(1)) / self.samples
        return share, counts / counts.sum(), tally / len(changes), changes.mean(), mean_angle


def verdicts(checks: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Put the checks in words, each with its verdict."""

    def gap(name: str) -> xr.DataArray:
        return abs(checks[f"{name}_observed"] - checks[f"{name}_mean"])

    def judged(name: str, text: str, verdict: str, meaning: str) -> tuple[str, str]:
        real, low, high = (checks[f"{name}_{part}"] for part in ("observed", "lower", "upper"))
        within = ((real < low - 1e-3) | (real > high + 1e-3)).mean() <= 0.15
        return (text, "passes") if within else (f"{text} {meaning}", verdict)

    points, degrees = 100 * gap("share"), np.degrees(gap("mean_angle").mean())
    slight = "close", "That is too little to affect the results."
    share = "fails", "The formula may lack a term, or an effect may change with time."
    subjects = "fails", "Look in the chart for subjects who move unlike the others."
    return {
        "Side changes": _side_changes(checks),
        "Share on the distractor's side": judged(
            "share",
            f"The model is off by {points.mean():.1f} percentage points on average, and by "
            f"{points.max():.1f} at worst.",
            *(slight if points.max() < _SLIGHT_POINTS else share),
        ),
        "Angles": judged(
            "angles",
            f"The two distributions overlap by {100 - 50 * gap('angles').sum():.0f}%.",
            "expected",
            "The estimates use only the side that an angle is on, so they are not affected.",
        ),
        "Subjects' mean angles": judged(
            "mean_angle",
            f"The model is off by {degrees:.1f} degrees on average.",
            *(slight if degrees < _SLIGHT_DEGREES else subjects),
        ),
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
