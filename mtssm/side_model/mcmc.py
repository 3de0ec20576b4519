"""Markov chain Monte Carlo for a smooth, nearly Gaussian posterior, in plain arrays.

A `Target` is a likelihood by subject with independent normal priors. Both samplers start from its
mode and its curvature there, which are found from values of the likelihood alone.

The mode
--------
Work is done in *whitened* coordinates e, with theta = point + root @ e, where root @ root.T is
the current guess of the posterior covariance. One step size then suits every direction, whatever
the units of the covariates. A round takes the Hessian by finite differences, whitens again, and
climbs by BFGS; the search ends when a fresh Hessian finds nothing left to gain.

The independence sampler
------------------------
This is Metropolis-Hastings with proposals from one Student t, whatever the chain's position.
The posterior is nearly Gaussian, so a t at the mode is nearly always accepted, and since the
proposals do not depend on the chain, all of them are evaluated together. With the weight
w = posterior / proposal, a chain at a point of weight w moves to one of weight w' with
probability min(1, w' / w).

A pilot sample shows whether the weights are even. If not, the t is moved to the weighted mean
and covariance of the pilot and given heavier tails, and the chains are thinned to make up for
the rejections that remain.

The adaptive sampler
--------------------
This is the paper's: random-walk Metropolis-Hastings with Haario's adaptation.
A chain starts at the mode and proposes steps from N(0, 2.38^2 / d * covariance), where the
covariance is at first the inverse Hessian. Every 25 iterations of the burn-in it is replaced by
the covariance of the chain so far; after the burn-in it stays fixed.

Most steps are rejected, so the next several are evaluated together from the current point, and
those after the first accepted one are evaluated again. The chain is the same as one step at a
time would give.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from mtssm.common import Floats, Team

_STEP = 0.2
_LENGTHS = 2.0 ** np.array([2, 1, 0.5, 0, -0.5, -1, -2, -3, -4, -5, -6, -7.5, -9, -11, -13, -16])
_HESSIANS, _BFGS_MOVES, _CLOSE = 12, 30, 1e-2
_EVEN, _PILOTS, _MOST_THINNING = 0.7, 4, 5
ADAPT_EVERY = 25
_BLOCK = 500


class Chains(NamedTuple):
    """What a sampler returns. Each starts with (chains, draws)."""

    theta: Floats  # (..., parameters)
    log_likelihood: Floats  # (..., subjects)
    log_posterior: Floats
    acceptance: Floats  # the share of proposals taken since the draw before


@dataclass(frozen=True)
class Target:
    """A posterior that is evaluated at many points at once."""

    by_subject: Callable[[Floats], Floats]  # (points, parameters) -> (points, subjects)
    prior_mean: Floats
    prior_sd: Floats
    batch: int  # this many points cost as much as one
    piece: int  # the most points to give to one thread at a time
    team: Team

    def log_prior(self, points: Floats) -> Floats:
        """Return the log prior density, less its constant."""
        return -0.5 * np.square((points - self.prior_mean) / self.prior_sd).sum(-1)

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log posterior of each point, and its log-likelihood by subject."""
        size = self.piece if len(points) > 4 * self.piece else self.batch

        def evaluate(start: int) -> Floats:
            values = self.by_subject(points[start : start + size])
            self.team.advance(len(values))
            return values

        likelihood = np.concatenate(self.team.map(evaluate, range(0, len(points), size)))
        return likelihood.sum(1) + self.log_prior(points), likelihood


class Mode(NamedTuple):
    """The mode, the curvature there, and each subject's gradient."""

    point: Floats  # (parameters,)
    root: Floats  # (parameters, parameters); root @ root.T is the inverse Hessian
    scores: Floats  # (subjects, parameters)


def find_mode(target: Target, start: Floats, precision: Floats) -> Mode:
    """Climb to the mode from a start and a rough guess of the precision."""
    point, root = start, np.linalg.inv(np.linalg.cholesky(precision)).T
    for rounds_left in range(_HESSIANS, -1, -1):
        scores, information = _derivatives(target, point, root)
        if not np.isfinite(information).all():
            root = root / 8
            continue
        scaled = root / target.prior_sd[:, None]
        values, vectors = np.linalg.eigh(information + scaled.T @ scaled)
        whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
        root, scores = root @ whitening, scores @ whitening
        gradient = scores.sum(0) + (target.prior_mean - point) / target.prior_sd**2 @ root
        settled = values[0] > 0.05 and values[-1] < 20 and gradient @ gradient < 10 * _CLOSE
        if settled or not rounds_left:
            return Mode(point, root, np.linalg.solve(root.T, scores.T).T)
        point, root = _bfgs(target, point, root, gradient)
    raise FloatingPointError("The likelihood is not finite near the starting values.")


def _derivatives(target: Target, point: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Take each subject's gradient and the total negative Hessian by central differences."""
    size = len(point)
    i, j = np.triu_indices(size, 1)
    moves = _STEP * np.vstack([root.T, root.T[i] + root.T[j]])
    values = target(point + np.vstack([np.zeros(size), moves, -moves]))[1]
    with np.errstate(invalid="ignore"):
        ahead, behind = np.split(values[1:] - values[0], 2)
        bend = -(ahead + behind).sum(1) / _STEP**2
        information = np.diag(bend[:size])
        information[i, j] = information[j, i] = (bend[size:] - bend[i] - bend[j]) / 2
        return (ahead - behind)[:size].T / (2 * _STEP), information


def _bfgs(target: Target, point: Floats, root: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Climb by BFGS, trying many lengths of each move at once; return the new point and root."""
    inverse = np.eye(len(point))
    for _ in range(_BFGS_MOVES):
        direction = inverse @ gradient
        if direction @ gradient < _CLOSE:
            break
        heights = target(point + np.outer(_LENGTHS, root @ direction))[0]
        move = _LENGTHS[heights.argmax()] * direction
        around = point + root @ move + _STEP * np.vstack([root.T, -root.T])
        ahead, behind = np.split(target(around)[0], 2)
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


class Proposal(NamedTuple):
    """A multivariate t, and the effective share of a pilot sample drawn from it."""

    centre: Floats
    root: Floats
    df: float
    efficiency: float = 1.0

    def draw(self, size: int, rng: Generator) -> tuple[Floats, Floats]:
        """Return points and their log density."""
        dims, df = len(self.centre), self.df
        noise = rng.standard_normal((size, dims)) * np.sqrt(df / rng.chisquare(df, (size, 1)))
        constant = math.lgamma((df + dims) / 2) - math.lgamma(df / 2)
        constant -= dims / 2 * math.log(df * math.pi) + np.linalg.slogdet(self.root)[1]
        density = constant - (df + dims) / 2 * np.log1p(np.square(noise).sum(1) / df)
        return self.centre + noise @ self.root.T, density


def tune(target: Target, mode: Mode, rng: Generator) -> Proposal:
    """Choose the proposal: the t at the mode, unless a pilot sample finds a better one."""
    dims = len(mode.point)
    proposal, size = Proposal(mode.point, mode.root, 30.0 + 4 * dims), 128 + 16 * dims
    tried: list[Proposal] = []
    for _ in range(_PILOTS):
        points, density = proposal.draw(size, rng)
        log_weights = target(points)[0] - density
        tried.append(proposal._replace(efficiency=_ess(_weights(log_weights)) / size))
        if tried[-1].efficiency > _EVEN:
            return tried[-1]
        proposal, size = _refit(proposal, points, log_weights), 512 + 64 * dims
    return max(tried[1:], key=lambda candidate: candidate.efficiency)


def _weights(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _ess(weights: Floats) -> float:
    """Return the effective sample size of some importance weights."""
    return float(1 / np.square(weights).sum())


def _refit(proposal: Proposal, points: Floats, log_weights: Floats) -> Proposal:
    """Match the weighted moments, as far as the pilot's effective size can be trusted."""
    dims = points.shape[1]
    while _ess(weights := _weights(log_weights)) < len(points) / 10 and log_weights.any():
        log_weights = np.where(np.isfinite(log_weights), 0.7 * log_weights, -1e3)
    white = np.linalg.solve(proposal.root, (points - proposal.centre).T).T
    shift = weights @ white
    spread = (white - shift).T * weights @ (white - shift)
    trust = _ess(weights) / (_ess(weights) + 2 * dims)
    root = proposal.root @ np.linalg.cholesky(trust * spread + (1 - trust) * np.eye(dims))
    return Proposal(proposal.centre + proposal.root @ shift, root, 8.0 + dims)


def sample_independence(
    target: Target, proposal: Proposal, chains: int, draws: int, rng: Generator
) -> Chains:
    """Run the chains. Each starts from one proposal picked by weight, so none needs a burn-in."""
    uneven = proposal.efficiency <= _EVEN
    thin = min(math.ceil(0.8 / proposal.efficiency), _MOST_THINNING) if uneven else 1
    length = draws * thin
    target.team.expect(chains * length)
    points, density = proposal.draw(chains * length, rng)
    posterior, likelihood = target(points)
    log_weights = posterior - density
    bars = (log_weights + rng.standard_exponential(len(points))).tolist()
    starts = rng.choice(len(points), chains, p=_weights(log_weights))
    path, weight = [], log_weights.tolist()
    for chain, at in enumerate(starts.tolist()):
        for offer in range(chain * length, (chain + 1) * length):
            at = offer if bars[offer] > weight[at] else at
            path.append(at)
    visited = np.array(path).reshape(chains, length)
    moved = visited == np.arange(len(points)).reshape(chains, length)
    kept = visited[:, thin - 1 :: thin]
    acceptance = moved.reshape(chains, draws, thin).mean(-1)
    return Chains(points[kept], likelihood[kept], posterior[kept], acceptance)


def log_evidence(target: Target, proposal: Proposal, size: int, rng: Generator) -> float:
    """Estimate the log of the posterior's integral by importance sampling."""
    points, density = proposal.draw(size, rng)
    return float(np.logaddexp.reduce(target(points)[0] - density) - math.log(size))


def sample_adaptive(
    target: Target, mode: Mode, chains: int, draws: int, burn: int, thin: int, rng: Generator
) -> Chains:
    """Run the chains side by side, each on its own random stream."""
    target.team.expect(chains * (burn + draws * thin))
    runs = target.team.map(partial(_chain, target, mode, draws, burn, thin), rng.spawn(chains))
    return Chains(*map(np.stack, zip(*runs, strict=True)))


def _chain(target: Target, mode: Mode, draws: int, burn: int, thin: int, rng: Generator) -> Chains:
    dims = len(mode.point)
    scale, root = 2.38 / np.sqrt(dims), mode.root
    walked = _walk(target, mode.point, np.zeros((1, dims)), rng)
    # The inverse Hessian counts as this many iterations, which keeps early estimates of full rank.
    seen = 20.0 * dims**2
    total, products = np.zeros(dims), seen * np.eye(dims)
    for done in range(0, burn, ADAPT_EVERY):
        noise = rng.standard_normal((min(ADAPT_EVERY, burn - done), dims))
        walked = _walk(target, walked.theta[-1], scale * noise @ root.T, rng)
        white = np.linalg.solve(mode.root, (walked.theta - mode.point).T).T
        seen, total, products = seen + len(white), total + white.sum(0), products + white.T @ white
        root = mode.root @ np.linalg.cholesky(products / seen - np.outer(total, total) / seen**2)
    blocks = []
    for done in range(0, draws, _BLOCK):
        noise = rng.standard_normal((min(_BLOCK, draws - done) * thin, dims))
        walked = _walk(target, walked.theta[-1], scale * noise @ root.T, rng)
        kept = (part[thin - 1 :: thin].copy() for part in walked[:3])
        blocks.append((*kept, walked.acceptance.reshape(-1, thin).mean(1)))
    return Chains(*map(np.concatenate, zip(*blocks, strict=True)))


def _walk(target: Target, start: Floats, steps: Floats, rng: Generator) -> Chains:
    """Offer each step in turn, and return the chain's state after each."""
    allowances = rng.standard_exponential(len(steps))
    accepted, done = np.zeros(len(steps)), 0
    points = [start]
    likelihoods: list[Floats] = []
    heights: list[float] = []
    while done < len(steps):
        offers = points[-1] + steps[done : done + target.batch - 1]
        if not heights:
            offers = np.vstack([offers, start])
        likelihood = target.by_subject(offers)
        height = likelihood.sum(1) + target.log_prior(offers)
        if not heights:
            likelihoods, heights, height = [likelihood[-1]], [height[-1]], height[:-1]
        taken = np.flatnonzero(height + allowances[done : done + len(height)] > heights[-1])
        used = int(taken[0]) + 1 if len(taken) else len(height)
        if len(taken):
            accepted[done + used - 1] = 1
            points.append(offers[used - 1])
            likelihoods.append(likelihood[used - 1].copy())
            heights.append(height[used - 1])
        done += used
        target.team.advance(used)
    at = np.cumsum(accepted, dtype=int)
    return Chains(np.array(points)[at], np.array(likelihoods)[at], np.array(heights)[at], accepted)
