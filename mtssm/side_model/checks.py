"""Posterior predictive checks: simulate the study again from a fit, and compare it with the data.

A replicate keeps the real subjects and trials. It takes one draw of the coefficients and of each
subject's states, and draws every sample's side and angle anew.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from mtssm.arrays import Floats, Integers, logistic
from mtssm.errors import MtssmError, check_count
from mtssm.fits.draws import band
from mtssm.side_model.angles import AngleLaws
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.filters.lanes import LANES
from mtssm.side_model.model import Model
from mtssm.side_model.posterior import Posterior, describe_intervals
from mtssm.study import trials
from mtssm.study.descriptive import step_coords
from mtssm.team import Team

_ANGLE_BINS, _MOST_CHANGES = 24, 40
_AT_ONCE = 4 * LANES
_STATISTICS = {
    "share": ("level", "step"),
    "angles": ("angle",),
    "changes": ("changes",),
    "mean_changes": (),
    "mean_angle": ("subject",),
}


def replicates(fit: xr.DataTree, count: int, *, seed: int = 0) -> Iterator[xr.DataArray]:
    """Simulate the study's angles from a fit, one replicate at a time.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    count, seed : int
        The number of replicates, and their seed.

    Yields
    ------
    DataArray
        Angles on (subject, trial, step), NaN where the data are.
    """
    posterior = Posterior(fit)
    template = posterior.spec.data["angle"].transpose("subject", "trial", "step")
    for angle in _simulated(fit, posterior, count, seed):
        values = np.full(template.shape, np.nan)
        values[posterior.spec.cells] = np.where(posterior.spec.model.side == MISSING, np.nan, angle)
        yield template.copy(data=values)


def _simulated(fit: xr.DataTree, posterior: Posterior, count: int, seed: int) -> Iterator[Floats]:
    check_count("replicates", count, 1)
    laws = AngleLaws(*(np.asarray(fit["constant_data"][name]) for name in ("mu", "kappa")))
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
    pi = logistic(model.logits(theta, z).astype(np.float32))
    return laws.draw(rng.random(pi.shape, np.float32) < pi, rng) * (model.side != MISSING)


def reconstruction(observed: Floats, simulated: Floats, cluster: Integers) -> Floats:
    """Return the paper's amount of reconstruction in percent: overall, then for each cluster.

    It compares the length of the observed vector with that of the simulated one projected on it.
    """
    own, shared = (
        np.bincount(cluster, np.einsum("ij,ij->i", observed, other))
        for other in (observed, simulated)
    )
    own, shared = np.append(own.sum(), own), np.append(shared.sum(), shared)
    return 100 * np.minimum(own, shared) / np.maximum(own, shared).clip(1e-300)


def check(
    fit: xr.DataTree, factor: str | None = None, *, replicates: int = 200, seed: int = 0
) -> xr.Dataset:
    """Compare the data with replicates simulated from the fit.

    Replicates are summarised as they are made, so thousands need little more memory than one.

    Parameters
    ----------
    fit : DataTree
        From `mtssm.fit`.
    factor : str, optional
        Any trial variable to split the shares by; by default the formula's first factor.
    replicates, seed : int
        The number of replicates (the paper has 5000), and their seed.

    Returns
    -------
    Dataset
        For each statistic, `<name>_observed` and the replicates' `<name>_mean`, `<name>_lower`
        and `<name>_upper` (95%): `share` of trials on the distractor's side (level, step); share
        of `angles` in each bin (angle); share of trials with each number of side `changes`
        (changes; the last is "that many or more"); `mean_changes`; `mean_angle` (subject). Also
        the paper's amount of reconstruction, `reconstruction` and `subject_reconstruction`, and
        the same scores for a constant angle, as `..._constant`. See `check_summary`.
    """
    posterior = Posterior(fit)
    spec, factor = posterior.spec, posterior.choose(factor)
    model, groups = spec.model, trials.factor(spec.data, factor, spec.cells)
    observed = np.nan_to_num(trials.angles(spec.data)[spec.cells])
    measure = _Statistics(model, groups.cat.codes.to_numpy())
    rows, scores = [], []
    for angle in _simulated(fit, posterior, replicates, seed):
        rows.append(measure(angle))
        scores.append(reconstruction(observed, angle, model.subject))
    variables: dict[str, tuple] = {}
    for k, (real, (name, dims)) in enumerate(
        zip(measure(observed), _STATISTICS.items(), strict=True)
    ):
        variables[f"{name}_observed"] = (dims, real)
        variables |= band(np.array([row[k] for row in rows]), dims, f"{name}_")
    flat = measure.seen * observed.sum() / measure.seen.sum()
    constant = reconstruction(observed, flat, model.subject)
    for suffix, score in (("", np.mean(scores, 0)), ("_constant", constant)):
        variables[f"reconstruction{suffix}"] = ((), score[0])
        variables[f"subject_reconstruction{suffix}"] = (("subject",), score[1:])
    coords = {
        "level": list(groups.cat.categories),
        **step_coords(posterior.steps),
        "angle": (np.arange(_ANGLE_BINS) + 0.5) * np.pi / _ANGLE_BINS,
        "changes": np.arange(_MOST_CHANGES + 1),
        "subject": spec.subjects,
    }
    attrs = {"factor": factor or "", "replicates": replicates, "intervals": describe_intervals(fit)}
    return xr.Dataset(variables, coords, attrs)


class _Statistics:
    """Computes `_STATISTICS` from angles on (trials, steps) that are 0 where missing."""

    def __init__(self, model: Model, level: Integers) -> None:
        self.subject, self.seen = model.subject, model.side != MISSING
        self.members = (level == np.arange(level.max() + 1)[:, None]).astype(np.float32)
        self.sizes = (self.members @ self.seen).clip(1)
        self.neighbours = self.seen[:, 1:] & self.seen[:, :-1]
        self.samples = np.bincount(self.subject, self.seen.sum(1))

    def __call__(self, angle: Floats) -> tuple:
        side = angle > np.pi / 2
        changes = ((side[:, 1:] != side[:, :-1]) & self.neighbours).sum(1)
        # Bins are closed above, so that straight up falls on the target's side as in the model.
        bins = (angle[self.seen] * (_ANGLE_BINS / np.pi) - 1e-9).astype(np.intp)
        return (
            self.members @ side / self.sizes,
            np.bincount(bins.clip(0, _ANGLE_BINS - 1), minlength=_ANGLE_BINS) / len(bins),
            np.bincount(changes.clip(0, _MOST_CHANGES), minlength=_MOST_CHANGES + 1) / len(changes),
            changes.mean(),
            np.bincount(self.subject, angle.sum(1)) / self.samples,
        )


def check_summary(checks: xr.Dataset) -> pd.DataFrame:
    """Put the checks in plain words.

    Parameters
    ----------
    checks : Dataset
        From `check`.

    Returns
    -------
    DataFrame
        One row for each check, with a `finding`.
    """
    if not isinstance(checks, xr.Dataset) or "share_observed" not in checks:
        raise MtssmError("check_summary takes the checks: mtssm.check_summary(mtssm.check(fit)).")

    def gap(name: str) -> xr.DataArray:
        return abs(checks[f"{name}_observed"] - checks[f"{name}_mean"])

    real, simulated = float(checks["mean_changes_observed"]), float(checks["mean_changes_mean"])
    if real < checks["mean_changes_lower"] / 2:
        verdict = (
            "The model is far too jumpy: it takes a trial's steps as independent. That is why its "
            "own intervals are too narrow, and why robust ones are the default."
        )
    elif checks["mean_changes_lower"] <= real <= checks["mean_changes_upper"]:
        verdict = "They agree."
    else:
        verdict = "The data lie outside the range of the replicates."
    findings = {
        "Side changes": f"{real:.2f} a trial in the data, {simulated:.2f} in the model. {verdict}",
        "Share on the distractor's side": (
            f"The model is off by {100 * gap('share').mean():.1f} percentage points on average, "
            f"and by {100 * gap('share').max():.1f} at worst."
        ),
        "Angles": f"The two distributions overlap by {100 - 50 * gap('angles').sum():.0f}%.",
        "Subjects' mean angles": (
            f"The model is off by {np.degrees(gap('mean_angle').mean()):.1f} degrees on average."
        ),
        "Amount of reconstruction": (
            f"{checks['reconstruction']:.1f}% overall and "
            f"{checks['subject_reconstruction'].mean():.1f}% by subject. A constant angle scores "
            f"{checks['reconstruction_constant']:.1f}% and "
            f"{checks['subject_reconstruction_constant'].mean():.1f}%, so a high score is no "
            "evidence of a good fit."
        ),
    }
    return pd.Series(findings, name="finding").rename_axis("check").to_frame()
