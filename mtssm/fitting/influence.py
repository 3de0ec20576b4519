"""How far the estimate would move without each subject, or without each stimulus.

Dropping a cluster with score s and information H_c from a posterior with information H moves the
mode by about -(H - H_c)^-1 s: one Newton step, in place of a refit.

Subjects are independent, so their scores and information come with the mode. Stimuli are not:
their trials share each subject's states. When theta moves by d, the most probable states move by
-D d, where D solves a tridiagonal system, and so a sample's logit moves by (x - D) d. With this
*net* regressor, a trial's score is the sum over steps of (x - D) (u - pi), and its information
the sum of pi (1 - pi) (x - D)(x - D)', as in a logistic regression.
"""

import numpy as np

from mtssm.filters.counts import MISSING, Floats, Integers
from mtssm.fitting.model import Model
from mtssm.samplers.mode import Mode

# A cluster that holds more of a direction's information than this is all that defines it.
_MOST_LEVERAGE = 0.9


def subject_shifts(mode: Mode) -> Floats:
    """Return the move of the estimate without each subject, as (subjects, parameters)."""
    return _one_step(mode.scores, mode.information) @ mode.root.T


def cluster_shifts(model: Model, mode: Mode, cluster: Integers) -> Floats:
    """Return the move of the estimate without each cluster of trials that crosses subjects."""
    from scipy.linalg import solveh_banded

    theta, size, steps = mode.point, len(mode.point), model.side.shape[1]
    beta, offset, slope, sigma = (part[0] for part in model.parameters(theta[None]))
    z = model.states(theta[None]).smoothed_mean[0]
    own = z - model.population(theta[None])
    walk = np.full((2, steps), 2 / sigma**2)  # the banded precision of the states' prior
    walk[0], walk[1, 0], walk[1, -1] = -1 / sigma**2, 1 + 1 / sigma**2, 1 / sigma**2

    scores, information = (
        np.zeros((cluster.max() + 1, size)),
        np.zeros((cluster.max() + 1, size, size)),
    )
    total = np.diag(model.prior[1] ** -2.0)
    for subject, trials in enumerate(map(slice, model.first_trial, model.first_trial[1:])):
        group, side = model.groups[0][trials], model.side[trials]
        scale = slope[group, None]
        logit = beta[model.rows[0][trials], None] + offset[group] + scale * own[subject]
        pi = (side != MISSING) / (1 + np.exp(-logit.clip(-40, 40)))
        weight, residual = pi * (1 - pi), (side == 1) - pi
        x = _regressors(model, trials, scale, z[subject])
        curvature = (weight * scale**2).sum(0)
        pushed = np.einsum("jn,jpn->np", weight * scale, x)
        follow = solveh_banded(walk + [[0], [1]] * curvature, pushed, check_finite=False)
        x = x - scale[:, :, None] * follow.T
        weighted = x * weight[:, None]
        total += np.tensordot(weighted, x, ([0, 2], [0, 2])) + np.outer(follow[0], follow[0])
        total += np.diff(follow, axis=0).T @ np.diff(follow, axis=0) / sigma**2
        # Without the trial, the states would also lean on the other trials a little more.
        boost = 1 / (1 - np.minimum(weight * scale**2 / (curvature + 0.1), 0.5))
        np.add.at(scores, cluster[trials], (x @ (residual * boost)[:, :, None])[..., 0])
        np.add.at(information, cluster[trials], weighted * boost[:, None] @ x.transpose(0, 2, 1))

    root = np.linalg.inv(np.linalg.cholesky(total)).T
    scores, information = scores @ root, root.T @ information @ root
    # The mode above is the filter's; these scores balance at a point very near it.
    scores -= information @ scores.sum(0)
    return _one_step(scores, information) @ root.T


def _regressors(model: Model, trials: slice, slope: Floats, z: Floats) -> Floats:
    """Return the derivative of each logit in theta, as (trials, parameters, steps)."""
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
