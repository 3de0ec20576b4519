"""Find the posterior's mode and its curvature there, from values of the likelihood alone.

Work is done in *whitened* coordinates e, with theta = point + root @ e, where root @ root.T is
the current guess of the posterior covariance. One step size then suits every direction, whatever
the units of the covariates. A round takes the Hessian by finite differences, whitens again, and
climbs by BFGS; the search ends when a fresh Hessian finds nothing left to gain.
"""

from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.side_model.samplers.target import Target

_STEP = 0.2
_LENGTHS = 2.0 ** (
    np.array([4, 2, 1, 0, -1, -2, -4, -6, -8, -10, -12, -15, -18, -22, -26, -32]) / 2
)
_ROUNDS, _CLIMBS, _CLOSE = 12, 30, 1e-2


class Mode(NamedTuple):
    """The mode, the curvature there, and each subject's gradient."""

    point: Floats  # (parameters,)
    root: Floats  # (parameters, parameters); root @ root.T is the inverse Hessian
    scores: Floats  # (subjects, parameters)


def find_mode(target: Target, start: Floats, precision: Floats) -> Mode:
    """Climb to the mode from a start and a rough guess of the precision."""
    point, root = start, np.linalg.inv(np.linalg.cholesky(precision)).T
    for rounds_left in range(_ROUNDS, -1, -1):
        scores, information = _derivatives(target, point, root)
        if not np.isfinite(information).all():
            root = root / 8
            continue
        scaled = root / target.prior_sd[:, None]
        values, vectors = np.linalg.eigh(information + scaled.T @ scaled)
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
        root, scores = root @ turn, scores @ turn
        gradient = scores.sum(0) + _prior_gradient(target, point, root)
        settled = values[0] > 0.05 and values[-1] < 20 and gradient @ gradient < 10 * _CLOSE
        if settled or not rounds_left:
            return Mode(point, root, np.linalg.solve(root.T, scores.T).T)
        point, root = _climb(target, point, root, gradient)
    raise FloatingPointError("The likelihood is not finite near the starting values.")


def _prior_gradient(target: Target, point: Floats, root: Floats) -> Floats:
    return (target.prior_mean - point) / target.prior_sd**2 @ root


def _derivatives(target: Target, point: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Take each subject's gradient and the total negative Hessian by central differences."""
    size = len(point)
    i, j = np.triu_indices(size, 1)
    moves = _STEP * np.vstack([root.T, root.T[i] + root.T[j]])
    values = target(point + np.vstack([np.zeros(size), moves, -moves]))[1]
    with np.errstate(invalid="ignore"):
        ahead, behind = np.split(values[1:] - values[0], 2)
        bend = -(ahead + behind).sum(1) / _STEP**2
        information = np.empty((size, size))
        information[np.diag_indices(size)] = bend[:size]
        information[i, j] = information[j, i] = (bend[size:] - bend[i] - bend[j]) / 2
        return (ahead - behind)[:size].T / (2 * _STEP), information


def _climb(target: Target, point: Floats, root: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Climb by BFGS, trying many lengths of each move at once; return the new point and root."""
    inverse = np.eye(len(point))
    for _ in range(_CLIMBS):
        direction = inverse @ gradient
        if direction @ gradient < _CLOSE:
            break
        heights = target(point + np.outer(_LENGTHS, root @ direction))[0]
        move = _LENGTHS[heights.argmax()] * direction
        ahead, behind = np.split(
            target(point + root @ move + _STEP * np.vstack([root.T, -root.T]))[0], 2
        )
        if not np.isfinite([ahead, behind]).all():
            break
        point, change = point + root @ move, gradient - (ahead - behind) / (2 * _STEP)
        gradient = gradient - change
        if heights.argmax() == len(_LENGTHS) - 1:
            break
        if (agreement := move @ change) > 1e-10:
            forget = np.eye(len(point)) - np.outer(move, change) / agreement
            inverse = forget @ inverse @ forget.T + np.outer(move, move) / agreement
    return point, root @ np.linalg.cholesky(inverse)
