"""Test whether curves come from a population with one mode, however skewed.

The curves are scored on their leading principal components. On each, the scores are cut by least
squares (k-means) into two groups and into three, each with at least a tenth of the sample. Two
groups are judged by Ashman's D, the distance between their means over the root of their mean
variance: a long tail is far off but also wide, so it earns little. Three are judged by the share of
the variance that they leave.

The null law is Silverman's smoothed bootstrap: samples from the kernel density of the scores, at
the smallest bandwidth that leaves it one mode. That law is conservative, so the bandwidth is
widened by a factor set by simulation. The statistics are standardised by those samples and the
largest is tested, so one p covers all the looks. Looks beyond the first, which is two groups on
the first component, have a fixed handicap that keeps most of the power for that commonest case.

A flat population is on the edge of having two modes, and is often taken for groups. So
`evenness_p` sets the same scores against an even spread, for the finding to say so.
"""

from itertools import combinations

import numpy as np

from mtssm.common.arrays import Floats

_SAMPLES, _MOST_CUTS, _HANDICAP, _WIDENING = 399, 30, 0.6, 1.3
_LEAST_GROUP, _LEAST_COMPONENT = 0.1, 0.1  # shares of the sample, and of the variance


def unimodality_p(curves: Floats, rng: np.random.Generator) -> float:
    """Return the p of one mode, for curves on (subjects, steps)."""
    if not np.ptp(curves, axis=0).any():
        return 1.0
    components, sizes, _ = np.linalg.svd(curves - curves.mean(0), full_matrices=False)
    leading = max(np.sum(sizes**2 > _LEAST_COMPONENT * np.sum(sizes**2)), 1)
    looks = []
    for rank, scores in enumerate(map(_without_outliers, components.T[:leading])):
        samples = rng.choice(scores, (_SAMPLES, len(scores)))
        samples += rng.normal(0, _WIDENING * critical_bandwidth(scores), samples.shape)
        for groups in range(2, min(3, len(scores) // 2) + 1):
            values = np.log(separation(np.vstack([scores, samples]), groups))
            handicap = _HANDICAP * (min(rank, 1) + groups - 2)
            looks.append((values - values[1:].mean()) / values[1:].std() - handicap)
    largest = np.max(looks, axis=0)
    return float(np.mean(largest >= largest[0]))


def _without_outliers(scores: Floats) -> Floats:
    """Draw in the few scores beyond a gap as wide as most of the sample. They would hide groups."""
    ordered, few = np.sort(scores), int(_LEAST_GROUP * len(scores))
    gaps = np.flatnonzero(np.diff(ordered) > 0.75 * (ordered[-1 - few] - ordered[few]))
    low, high = gaps[gaps < few - 1] + 1, gaps[gaps >= len(scores) - few]
    return scores.clip(ordered[low.max(initial=0)], ordered[high.min(initial=len(scores) - 1)])


def evenness_p(curves: Floats, groups: int, rng: np.random.Generator) -> float:
    """Return how often uniform scores on the first component fall into groups as clearly."""
    scores = np.linalg.svd(curves - curves.mean(0), full_matrices=False)[0][:, 0]
    scores = _without_outliers(scores)
    samples = np.vstack([scores, rng.random((_SAMPLES, len(scores)))])
    values = separation(samples, min(groups, 3, len(scores) // 2))
    return float(np.mean(values >= values[0]))


def critical_bandwidth(scores: Floats) -> float:
    """Return the smallest bandwidth, to within 8%, at which the kernel density has one mode."""
    gaps = np.linspace(scores.min(), scores.max(), 128)[:, None] - scores
    for bandwidth in np.geomspace(0.05, 1, 41) * np.ptp(scores) / 2:
        rising = np.diff(np.exp(-0.5 * (gaps / bandwidth) ** 2).sum(1)) > 0
        if not (~rising[:-1] & rising[1:]).any():
            break
    return float(bandwidth)


def separation(samples: Floats, groups: int) -> Floats:
    """Return for each row Ashman's D of its two groups, or total over within squares of three."""
    size = samples.shape[1]
    least = max(int(_LEAST_GROUP * size), 2)
    cuts = np.unique(np.linspace(least, size - least, _MOST_CUTS).round().astype(int))
    edges = np.array([(0, *inner, size) for inner in combinations(cuts, groups - 1)])
    edges = edges[np.diff(edges).min(1) >= least]
    ordered, counts = np.pad(np.sort(samples), ((0, 0), (1, 0))), np.diff(edges)
    means = np.diff(ordered.cumsum(1)[:, edges]) / counts
    squares = (np.diff(np.square(ordered).cumsum(1)[:, edges]) - counts * means**2).clip(1e-12)
    if groups > 2:
        return size * samples.var(1) / squares.sum(-1).min(1)
    distances = np.diff(means)[..., 0] / np.sqrt((squares / (counts - 1)).mean(-1))
    return distances[np.arange(len(samples)), squares.sum(-1).argmin(1)]
