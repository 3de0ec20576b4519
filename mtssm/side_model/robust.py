"""Widen the model's draws until their intervals hold on real data.

The model counts a trial's steps as independent, but a cursor stays on one side for dozens of
steps, and stimuli differ in ways that the formula does not know. So the spread of the estimate is
measured from the data, by a jackknife over subjects and by one over stimuli. The draws are then
stretched about their mean to a covariance that is at least as wide as both, and as the model's
own, in every direction, and are given the tails of a Student t.
"""

from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats, Integers, cluster_degrees_of_freedom
from mtssm.fits.draws import widest
from mtssm.fits.sample import FEW_CLUSTERS
from mtssm.side_model.courses import SPLINES
from mtssm.side_model.influence import Shifts, shifts
from mtssm.side_model.model import DEFAULT_PRIOR_SD, Model
from mtssm.side_model.samplers.mode import Mode

_LIGHTEST_DF = 5


class Spread(NamedTuple):
    """A jackknife covariance and its degrees of freedom."""

    covariance: Floats
    df: float


def spreads(model: Model, mode: Mode) -> dict[str, Spread]:
    """Measure the spread by each kind of cluster of which the study has enough."""
    name, crossed = _crossed_clusters(model)
    kinds = zip(
        ("subject", name), (model.subject, crossed), shifts(model, mode, crossed), strict=True
    )
    return {
        kind: _jackknife(found, df)
        for kind, cluster, found in kinds
        if (df := cluster_degrees_of_freedom(model.matrix, cluster)) > 0
    }


def _crossed_clusters(model: Model) -> tuple[str, Integers]:
    """Choose the clusters besides the subjects: stimuli, else trials if the subjects are few."""
    if model.stimulus is not None and cluster_degrees_of_freedom(model.matrix, model.stimulus) > 0:
        return "stimulus", model.stimulus
    if model.subject[-1] + 1 < FEW_CLUSTERS:
        return "trial", np.arange(len(model.side))
    return "none", np.zeros_like(model.subject)


def adjust(
    draws: Floats, model: Model, mode: Mode, found: dict[str, Spread], rng: np.random.Generator
) -> tuple[Floats, float]:
    """Stretch (draws, parameters) to cover the spreads; return them with their tails' df."""
    from scipy.special import chdtri, stdtrit

    if not found:
        return draws, 0.0
    df = max(min(spread.df for spread in found.values()), _LIGHTEST_DF)
    mean = draws.mean(0)
    white = np.linalg.solve(mode.root, (draws - mean).T)
    root = mode.root @ np.linalg.cholesky(white @ white.T / len(draws) + 1e-9 * np.eye(len(mean)))
    whiten = np.linalg.inv(root)
    wanted = np.eye(len(mean))
    for spread in found.values():
        # Rescale so that each spread keeps its own 95% interval under the common tails.
        ratio = stdtrit(spread.df, 0.975) / stdtrit(df, 0.975)
        wanted = widest(wanted, ratio**2 * whiten @ spread.covariance @ whiten.T)
    if "course" in model.blocks:
        wanted = widest(wanted, whiten @ _discounted(model, mode) @ whiten.T)
    values, axes = np.linalg.eigh(wanted)
    stretch = root @ (axes * np.sqrt(values)) @ axes.T @ whiten
    tails = np.sqrt(df / chdtri(df, (rng.permutation(len(draws)) + 0.5) / len(draws)))
    deviations = (draws - mean) @ stretch.T * tails[:, None]
    return mean + deviations - deviations.mean(0), df


def weak_sd(model: Model) -> Floats:
    """Return prior sds that leave the evidence alone: the default's, over each column's range."""
    weak = DEFAULT_PRIOR_SD / np.abs(model.matrix).max(0).clip(1e-12, 1)
    default = (model.coef_sd == DEFAULT_PRIOR_SD) & (model.coef_mean == 0)
    return np.where(default, model.coef_sd, np.maximum(model.coef_sd, weak))


def apply_prior(draws: Floats, mean: Floats, precision: Floats, rng: np.random.Generator) -> Floats:
    """Combine corrected draws with a normal prior on their first columns; precision 0 is none.

    Widening would undo a prior that had acted before it. So each draw moves towards a draw of the
    prior by the Kalman gain, which adds the two precisions.
    """
    given = np.flatnonzero(precision)
    noise, centred = rng.standard_normal((len(draws), len(given))), draws - draws.mean(0)
    if len(draws) > 2 * len(given) + 1:  # Exact moments, so that chance cannot widen the result.
        columns = np.column_stack([np.ones(len(draws)), centred[:, given], noise])
        noise = np.linalg.qr(columns)[0][:, -len(given) :] * np.sqrt(len(draws) - 1)
    covariance = centred[:, given].T @ centred / (len(draws) - 1)
    gain = np.linalg.solve(covariance[:, given] + np.diag(1 / precision[given]), covariance)
    return draws + (mean[given] + noise / np.sqrt(precision[given]) - draws[:, given]) @ gain


def _discounted(model: Model, mode: Mode) -> Floats:
    """Return the covariance of the courses when a whole stay on the distractor's side counts once.

    Late in the movement only two or three trials may be on the distractor's side. If chance puts
    them in one condition they agree with each other, and no jackknife can see how little they say.
    """
    hit, block = model.side == 1, model.blocks["course"]
    stay = hit.sum() / max(hit[:, 0].sum() + (hit[:, 1:] & ~hit[:, :-1]).sum(), 1)
    stay = min(stay, hit.shape[1] / SPLINES)  # A spline sees only its own stretch of a stay.
    covariance = mode.root @ mode.root.T
    prior = np.diag(model.prior[1][block] ** -2.0)
    values, axes = np.linalg.eigh(np.linalg.inv(covariance[block, block]) - prior)
    discounted = np.zeros_like(covariance)
    discounted[block, block] = np.linalg.inv(axes * values.clip(0) @ axes.T / max(stay, 1) + prior)
    return discounted


def _jackknife(found: Shifts, df: int) -> Spread:
    # The usual factor (G - 1) / G is left out: one step falls a little short of a real refit.
    centred = found.moves - found.moves.mean(0)
    return Spread(centred.T @ centred, max(min(df, found.effective), 1))
