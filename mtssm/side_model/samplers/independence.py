"""Metropolis-Hastings with proposals from one Student t, whatever the chain's position.

The posterior is nearly Gaussian, so a t at the mode is nearly always accepted, and since the
proposals do not depend on the chain, all of them are evaluated together. With the weight
w = posterior / proposal, a chain at a point of weight w moves to one of weight w' with
probability min(1, w' / w).

A pilot sample shows whether the weights are even. If not, the t is moved to the weighted mean
and covariance of the pilot and given heavier tails, and the chains are thinned to make up for
the rejections that remain.
"""

import math
from typing import NamedTuple

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.side_model.samplers.mode import Mode
from mtssm.side_model.samplers.target import Chains, Target

_EVEN, _ROUNDS, _MOST_THINNING = 0.7, 4, 5


class Proposal(NamedTuple):
    """A multivariate t, and the effective share of a pilot sample drawn from it."""

    centre: Floats
    root: Floats
    df: float
    efficiency: float = 1.0

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return points and their log density."""
        dims, df = len(self.centre), self.df
        noise = rng.standard_normal((size, dims)) * np.sqrt(df / rng.chisquare(df, (size, 1)))
        constant = math.lgamma((df + dims) / 2) - math.lgamma(df / 2)
        constant -= dims / 2 * math.log(df * math.pi) + np.linalg.slogdet(self.root)[1]
        density = constant - (df + dims) / 2 * np.log1p(np.square(noise).sum(1) / df)
        return self.centre + noise @ self.root.T, density


def tune(target: Target, mode: Mode, rng: np.random.Generator) -> Proposal:
    """Choose the proposal: the t at the mode, unless a pilot sample finds a better one."""
    dims = len(mode.point)
    proposal, size = Proposal(mode.point, mode.root, 30.0 + 4 * dims), 128 + 16 * dims
    tried: list[Proposal] = []
    for _ in range(_ROUNDS):
        points, density = proposal.draw(size, rng)
        log_weights = target(points)[0] - density
        tried.append(proposal._replace(efficiency=_effective(_weights(log_weights)) / size))
        if tried[-1].efficiency > _EVEN:
            return tried[-1]
        proposal, size = _refit(proposal, points, log_weights), 512 + 64 * dims
    return max(tried[1:], key=lambda candidate: candidate.efficiency)


def _weights(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _effective(weights: Floats) -> float:
    return float(1 / np.square(weights).sum())


def _refit(proposal: Proposal, points: Floats, log_weights: Floats) -> Proposal:
    """Match the weighted moments, as far as the pilot's effective size can be trusted."""
    dims = points.shape[1]
    while _effective(weights := _weights(log_weights)) < len(points) / 10 and log_weights.any():
        log_weights = np.where(np.isfinite(log_weights), 0.7 * log_weights, -1e3)
    white = np.linalg.solve(proposal.root, (points - proposal.centre).T).T
    shift = weights @ white
    spread = (white - shift).T * weights @ (white - shift)
    trust = _effective(weights) / (_effective(weights) + 2 * dims)
    root = proposal.root @ np.linalg.cholesky(trust * spread + (1 - trust) * np.eye(dims))
    return Proposal(proposal.centre + proposal.root @ shift, root, 8.0 + dims)


def sample(
    target: Target, proposal: Proposal, chains: int, draws: int, rng: np.random.Generator
) -> Chains:
    """Run the chains. Each starts from one proposal picked by weight, so none needs a burn-in."""
    thin = (
        1
        if proposal.efficiency > _EVEN
        else min(math.ceil(0.8 / proposal.efficiency), _MOST_THINNING)
    )
    length = draws * thin
    target.team.expect(chains * length)
    points, density = proposal.draw(chains * length, rng)
    posterior, likelihood = target(points)
    log_weights = posterior - density
    bars = (log_weights + rng.standard_exponential(len(points))).tolist()
    starts = rng.choice(len(points), chains, p=_weights(log_weights))
    visited, weight = np.empty((chains, length), np.int64), log_weights.tolist()
    for chain, at in enumerate(starts.tolist()):
        path = []
        for offer in range(chain * length, (chain + 1) * length):
            at = offer if bars[offer] > weight[at] else at
            path.append(at)
        visited[chain] = path
    moved = visited == np.arange(len(points)).reshape(chains, length)
    kept = visited[:, thin - 1 :: thin]
    acceptance = moved.reshape(chains, draws, thin).mean(-1)
    return Chains(points[kept], likelihood[kept], posterior[kept], acceptance)


def log_evidence(target: Target, proposal: Proposal, size: int, rng: np.random.Generator) -> float:
    """Estimate the log of the posterior's integral by importance sampling."""
    points, density = proposal.draw(size, rng)
    return float(np.logaddexp.reduce(target(points)[0] - density) - math.log(size))
