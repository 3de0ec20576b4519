"""How far the estimate would move without each subject, or without each stimulus.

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

from mtssm.common.arrays import Floats, Integers
from mtssm.side_model.filters.counts import MISSING
from mtssm.side_model.model import Model
from mtssm.side_model.samplers.mode import Mode

# A cluster that holds more of a direction's information than this is all that defines it.
_MOST_LEVERAGE = 0.9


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
    moves = _one_step(mode.scores @ root, by_subject) @ lower.T @ mode.root @ mode.root.T
    return (
        Shifts(moves, _effective(by_subject)),
        Shifts(_one_step(scores, information) @ root.T, _effective(information)),
    )


class _Linearised:
    """The model as a logistic regression on net regressors, about one theta and its states."""

    def __init__(self, model: Model, theta: Floats) -> None:
        self.model = model
        self.beta, self.offset, self.slope, sigma = (p[0] for p in model.parameters(theta[None]))
        self.z = model.states(theta[None]).smoothed_mean[0]
        self.own = self.z - model.population(theta[None])
        self.stiffness = 1 / sigma**2
        # The precision of the states' prior: the band above the diagonal, then the diagonal.
        self.walk = np.outer([-1, 2], np.full(self.z.shape[1], self.stiffness))
        self.walk[1, [0, -1]] = 1 + self.stiffness, self.stiffness

    def subject(self, subject: int, trials: slice) -> tuple[Floats, Floats, Floats]:
        """Return a subject's information, and each of its trials' score and information."""
        from scipy.linalg.lapack import dpbsv

        model = self.model
        group, side = model.groups[0][trials], model.side[trials]
        slope, beta = self.slope[group, None], self.beta[model.rows[0][trials], None]
        logit = beta + self.offset[group] + slope * self.own[subject]
        pi = (side != MISSING) / (1 + np.exp(np.minimum(-logit, 100)))
        weight, residual = pi * (1 - pi), (side == 1) - pi
        x, hold = self._regressors(trials, slope, self.z[subject]), weight * slope**2
        system = self.walk.copy()
        system[1] += hold.sum(0)
        follow = dpbsv(system, np.einsum("jn,jpn->np", weight * slope, x))[1]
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
            member = model.slope_level[trials, None] == np.arange(1, model.slope_levels)
            x[:, model.blocks["slope"]] = (member * slope)[:, :, None] * z
        return x


def _one_step(scores: Floats, information: Floats) -> Floats:
    """Return -(I - H_c)^-1 s for each cluster, in coordinates where the total information is I."""
    leverage, axes = np.linalg.eigh(information)
    along = np.einsum("cpk,cp->ck", axes, scores) / (1 - leverage.clip(0, _MOST_LEVERAGE))
    return -np.einsum("cpk,ck->cp", axes, along)


def _effective(information: Floats) -> float:
    """Match the summed squares of the clusters' scores to a Wishart law, and return its df.

    This is Satterthwaite's rule for all directions at once. It gives the number of clusters if
    they are alike, and less if a few hold most of the information.
    """

    def variance(parts: Floats) -> float:
        return float(np.square(np.trace(parts, axis1=-2, axis2=-1)).sum() + np.square(parts).sum())

    return variance(information.sum(0)) / max(variance(information), 1e-300)
