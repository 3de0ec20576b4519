"""The paper's sampler: random-walk Metropolis-Hastings with Haario's adaptation.

A chain starts at the mode and proposes steps from N(0, 2.38^2 / d * covariance), where the
covariance is at first the inverse Hessian. Every 25 iterations of the burn-in it is replaced by
the covariance of the chain so far; after the burn-in it stays fixed.

Most steps are rejected, so the next several are evaluated together from the current point, and
those after the first accepted one are evaluated again. The chain is the same as one step at a
time would give.
"""

import numpy as np

from mtssm.common.arrays import Floats
from mtssm.side_model.samplers.mode import Mode
from mtssm.side_model.samplers.target import Chains, Target

ADAPT_EVERY = 25
_BLOCK = 500


def sample(
    target: Target,
    mode: Mode,
    chains: int,
    draws: int,
    burn: int,
    thin: int,
    rng: np.random.Generator,
) -> Chains:
    """Run the chains side by side, each on its own random stream."""
    target.team.expect(chains * (burn + draws * thin))
    runs = target.team.map(
        lambda stream: _chain(target, mode, draws, burn, thin, stream), rng.spawn(chains)
    )
    return Chains(*map(np.stack, zip(*runs, strict=True)))


def _chain(
    target: Target, mode: Mode, draws: int, burn: int, thin: int, rng: np.random.Generator
) -> Chains:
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


def _walk(target: Target, start: Floats, steps: Floats, rng: np.random.Generator) -> Chains:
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
