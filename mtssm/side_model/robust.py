"""Widen the model's draws until their intervals hold on real data.

The model counts a trial's steps as independent, but a cursor stays on one side for dozens of
steps, and stimuli differ in ways that the formula does not know. So the spread of the estimate is
measured from the data, by a jackknife over subjects and by one over stimuli. The draws are then
stretched about their mean to a covariance that is at least as wide as both, and as the model's
own, in every direction, and are given the tails of a Student t.

The jackknife
-------------
Dropping a cluster with score s and information H_c from a posterior with information H moves the
mode by about -(H - H_c)^-1 s: one step of Fisher scoring, in place of a refit.

Trials share their subject's states. When theta moves by d, the most probable states move by -D d,
where D solves a tridiagonal system, and so a sample's logit moves by (x - D) d. With this *net*
regressor, a trial's score is the sum over steps of (x - D) (u - pi), and its information the sum
of pi (1 - pi) (x - D)(x - D)', as in a logistic regression. Subjects are independent, so their
scores come exactly from the filter.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mtssm.common import Floats, Integers, Rng, cluster_degrees_of_freedom, t_reach
from mtssm.fits import FEW_CLUSTERS
from mtssm.fits.draws import widest
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.mcmc import Mode
from mtssm.side_model.model import DEFAULT_PRIOR_SD, SPLINES, Model

# A cluster that holds more of a direction's information than this is all that defines it.
_MOST_LEVERAGE = 0.9
_LIGHTEST_DF = 5
_NO_MOVES = np.empty((0, 0))


class Shifts(NamedTuple):
    """What dropping each cluster of one kind does."""

    moves: Floats  # (clusters, parameters), of the estimate
    effective: float  # how many equally informative clusters would measure the spread as well


def shifts(model: Model, mode: Mode, crossed: Integers) -> tuple[Shifts, Shifts]:
    """Drop each subject in turn, and each of some clusters of trials that cross the subjects."""
    size = len(mode.point)
    scores = np.zeros((crossed.max() + 1, size))
    information = np.zeros((len(scores), size, size))
    by_subject = np.empty((len(mode.scores), size, size))
    linear = _Linearised(model, mode.point)
    for subject, trials in enumerate(map(slice, model.first_trial, model.first_trial[1:])):
        by_subject[subject], trial_scores, trial_information = linear.subject(subject, trials)
        np.add.at(scores, crossed[trials], trial_scores)
        np.add.at(information, crossed[trials], trial_information)

    lower = np.linalg.cholesky(by_subject.sum(0) + np.diag(model.prior[1] ** -2.0))
    root = np.linalg.inv(lower).T
    scores, information = scores @ root, root.T @ information @ root
    # The mode is the filter's; these scores balance at a point very near it.
    scores -= information @ scores.sum(0)
    by_subject = root.T @ by_subject @ root
    # The filter's own Hessian has the last word for subjects, since it alone knows of sigma.
    by_filter = lower.T @ mode.root @ mode.root.T
    moves = _one_step(mode.scores @ root, by_subject) @ by_filter
    # It also knows that the states are uncertain, which leaves less information on their slopes.
    back = by_filter if "slope" in model.blocks else root.T
    across = Shifts(_one_step(scores, information) @ back, _effective_clusters(information))
    return Shifts(moves, _effective_clusters(by_subject)), across


class _Linearised:
    """The model as a logistic regression on net regressors, about one theta and its states."""

    def __init__(self, model: Model, theta: Floats) -> None:
        self.model = model
        self.beta, self.offset, self.slope, sigma = (p[0] for p in model.parameters(theta[None]))
        self.z = model.states(theta[None]).smoothed_mean[0]
        self.departure = self.z - model.population(theta[None])
        self.stiffness = 1 / sigma**2
        # The precision of the states' prior: the band above the diagonal, then the diagonal.
        self.walk = np.outer([-1, 2], np.full(self.z.shape[1], self.stiffness))
        self.walk[1, [0, -1]] = 1 + self.stiffness, self.stiffness

    def subject(self, subject: int, trials: slice) -> tuple[Floats, Floats, Floats]:
        """Return a subject's information, and each of its trials' score and information."""
        model = self.model
        group, side = model.groups[0][trials], model.side[trials]
        slope, beta = self.slope[group, None], self.beta[model.rows[0][trials], None]
        logit = beta + self.offset[group] + slope * self.departure[subject]
        pi = (side != MISSING) / (1 + np.exp(np.minimum(-logit, 100)))
        weight, residual = pi * (1 - pi), (side == 1) - pi
        x, hold = self._regressors(trials, slope, self.z[subject]), weight * slope**2
        system = self.walk.copy()
        system[1] += hold.sum(0)
        follow = scipy.linalg.lapack.dpbsv(system, np.einsum("jn,jpn->np", weight * slope, x))[1]
        x -= follow.T if model.slope_level is None else slope[:, :, None] * follow.T
        each = x * weight[:, None] @ x.transpose(0, 2, 1)
        moves = follow[1:] - follow[:-1]
        whole = each.sum(0) + np.outer(follow[0], follow[0]) + self.stiffness * moves.T @ moves
        # Without a trial the states lean on the others, by the trial's share of the weight.
        boost = 1 / (1 - np.minimum(hold.sum(1) / (hold.sum() + 1), 0.5))[:, None]
        return whole, boost * (x @ residual[:, :, None])[..., 0], boost[:, :, None] * each

    def _regressors(self, trials: slice, slope: Floats, z: Floats) -> Floats:
        """Return the derivative of each logit in theta, as (trials, parameters, steps)."""
        model = self.model
        x = np.zeros((len(slope), len(model.prior[0]), len(z)))
        x[:, model.blocks["coef"]] = model.matrix[trials, :, None]
        if model.course_columns is not None and model.course_basis is not None:
            products = model.course_columns[trials, :, None, None] * model.course_basis.T
            x[:, model.blocks["course"]] = products.reshape(len(x), -1, len(z))
        if model.population_basis is not None:
            x[:, model.blocks["population"]] = slope[:, :, None] * model.population_basis.T
        if model.slope_level is not None:
            coding = model.slope_coding[model.slope_level[trials]]
            x[:, model.blocks["slope"]] = (coding * slope)[:, :, None] * z
        return x


def _one_step(scores: Floats, information: Floats) -> Floats:
    """Return -(I - H_c)^-1 s for each cluster, in coordinates where the total information is I."""
    leverage, axes = np.linalg.eigh(information)
    along = np.einsum("cpk,cp->ck", axes, scores) / (1 - leverage.clip(0, _MOST_LEVERAGE))
    return -np.einsum("cpk,ck->cp", axes, along)


def _effective_clusters(information: Floats) -> float:
    """Return the degrees of freedom of a Wishart that matches the clusters' squared scores.

    This is Satterthwaite's rule for all directions at once. It gives the number of clusters if
    they are alike, and less if a few hold most of the information.
    """

    def variance(parts: Floats) -> float:
        return float(np.square(np.trace(parts, axis1=-2, axis2=-1)).sum() + np.square(parts).sum())

    return variance(information.sum(0)) / max(variance(information), 1e-300)


class Spread(NamedTuple):
    """A jackknife covariance and its degrees of freedom."""

    covariance: Floats
    df: float
    moves: Floats = _NO_MOVES  # (clusters, parameters), about their mean


def spreads(model: Model, mode: Mode) -> dict[str, Spread]:
    """Measure the spread by each kind of cluster of which the study has enough."""
    name, crossed = _crossed_clusters(model)
    clusters = {"subject": model.subject, name: crossed}
    measured = {}
    for kind, dropped in zip(clusters, shifts(model, mode, crossed), strict=True):
        if (df := cluster_degrees_of_freedom(model.matrix, clusters[kind])) > 0:
            # The usual factor (G - 1) / G is left out: one step falls a little short of a refit.
            centred = dropped.moves - dropped.moves.mean(0)
            effective = max(min(df, dropped.effective), 1)
            measured[kind] = Spread(centred.T @ centred, effective, centred)
    return measured


def _crossed_clusters(model: Model) -> tuple[str, Integers]:
    """Choose the clusters besides the subjects: stimuli, else trials if the subjects are few."""
    if model.stimulus is not None and cluster_degrees_of_freedom(model.matrix, model.stimulus) > 0:
        return "stimulus", model.stimulus
    if model.subject[-1] + 1 < FEW_CLUSTERS:
        return "trial", np.arange(len(model.side))
    return "none", np.zeros_like(model.subject)


def adjust(
    draws: Floats, model: Model, mode: Mode, found: dict[str, Spread], rng: Rng
) -> tuple[Floats, float]:
    """Stretch (draws, parameters) to cover the spreads; return them with their tails' df."""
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
        ratio = t_reach(1, spread.df) / t_reach(1, df)
        wanted = widest(wanted, ratio**2 * whiten @ spread.covariance @ whiten.T)
    if "course" in model.blocks:
        wanted = widest(wanted, whiten @ _discounted(model, mode) @ whiten.T)
    values, axes = np.linalg.eigh(wanted)
    stretch = root @ (axes * np.sqrt(values)) @ axes.T @ whiten
    tails = np.sqrt(df / scipy.special.chdtri(df, (rng.permutation(len(draws)) + 0.5) / len(draws)))
    deviations = (draws - mean) @ stretch.T * tails[:, None]
    return mean + deviations - deviations.mean(0), df


def weak_sd(model: Model) -> Floats:
    """Return prior sds that leave the evidence alone: the default's, over each column's range."""
    weak = DEFAULT_PRIOR_SD / np.abs(model.matrix).max(0).clip(1e-12, 1)
    default = (model.coef_sd == DEFAULT_PRIOR_SD) & (model.coef_mean == 0)
    return np.where(default, model.coef_sd, np.maximum(model.coef_sd, weak))


def apply_prior(draws: Floats, mean: Floats, precision: Floats, rng: Rng) -> Floats:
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
