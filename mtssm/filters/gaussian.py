"""The Gaussian approximation filter, its smoother and its marginal likelihood.

Before step n the state is N(mean, var). The step's log posterior is

    F(z) = sum over trials of log P(u | z) - (z - mean)^2 / (2 var),

which is concave. The filter replaces it by the Gaussian at its mode, with variance
1 / (curvature + 1 / var), where the curvature is the sum of pi (1 - pi) over the trials. The same
Gaussian gives the Laplace integral for the step,

    log P(u[n] | earlier steps) = F(mode) - log(1 + var * curvature) / 2.

The mode is found by Newton's method with Halley's correction, kept inside a bracket.
"""

import math

from mtssm.filters.counts import Counts, Floats
from mtssm.filters.lanes import (
    Lanes,
    anywhere,
    clip,
    exp,
    inlined,
    kernel,
    larger,
    load,
    log,
    splat,
    store,
    where,
)
from mtssm.filters.nodes import LOGIT_LIMIT, Nodes, place

# A last move this short is finished by Taylor series, with an error near its cube.
_CLOSE = 5e-3
_LONGEST_MOVE = 4.0
_NEWTON_TRIES, _ALL_TRIES = 12, 100


@inlined
def _halley(score: Lanes, precision: Lanes, third: Lanes) -> Lanes:
    """Return the move towards the mode: Newton's, corrected by the third derivative."""
    square = precision * precision
    return clip(
        score * precision / larger(square + 0.5 * score * third, 0.5 * square), _LONGEST_MOVE
    )


@kernel(no_cpython_wrapper=True)
def _filter_subject(
    counts: Counts,
    subject: int,
    nodes: Nodes,
    offset: Floats,
    slope: Floats,
    sigma: Lanes,
    scratch: Floats,
    means: Floats,
    variances: Floats,
) -> Lanes:
    """Filter one subject into `means` and `variances`; return the sum of the steps' integrals."""
    first, odds, weight, product = nodes
    group, seen, hits = counts.group, counts.seen, counts.hits
    start, stop = counts.first_bundle[subject], counts.first_bundle[subject + 1]
    steps, course = hits.shape[1], offset.shape[1]
    # Logarithms are dear, so factors are multiplied up over the steps and logged late.
    for node in range(first[stop]):
        store(product, node, splat(1.0))
    total, shrinkage = splat(0.0), splat(1.0)
    mean, var = splat(0.0), splat(1.0)
    # d1 to d4 are the derivatives in z of the summed softplus. Those left by the step before
    # give the first move for nothing.
    d1 = d2 = d3 = d4 = splat(0.0)
    for n in range(steps):
        now = min(n, course - 1)
        pull = splat(0.0)
        for bundle in range(start, stop):
            pull += hits[bundle, n] * load(slope, group[bundle])
            total += hits[bundle, n] * load(offset, group[bundle] * course + now)
        prior = 1.0 / var
        z = mean + _halley(pull - d1, d2 + prior, d3)
        low, high = splat(-math.inf), splat(math.inf)
        for attempt in range(_ALL_TRIES):
            d1 = d2 = d3 = d4 = splat(0.0)
            for bundle in range(start, stop):
                if not seen[bundle, n]:
                    continue
                s = load(slope, group[bundle])
                v = s * z + load(offset, group[bundle] * course + now)
                state_odds = exp(clip(v, LOGIT_LIMIT))
                a1 = a2 = a3 = a4 = splat(0.0)
                for node in range(first[bundle], first[bundle + 1]):
                    factor = 1.0 + state_odds * load(odds, node)
                    store(scratch, node, factor)
                    q = 1.0 / factor
                    pq = q - q * q
                    w = load(weight, node)
                    a1 += w - w * q
                    a2 += w * pq
                    a3 += w * pq * q
                    a4 += w * pq * pq
                s2 = s * s
                d1, d2 = d1 + s * a1, d2 + s2 * a2
                d3, d4 = d3 + s * s2 * (2.0 * a3 - a2), d4 + s2 * s2 * (a2 - 6.0 * a4)
            score = pull - d1 - (z - mean) * prior
            move = _halley(score, d2 + prior, d3)
            far = move * move > _CLOSE**2
            if not anywhere(far) or attempt == _ALL_TRIES - 1:
                break
            low, high = where(score > 0.0, z, low), where(score > 0.0, high, z)
            target = z + move
            if attempt >= _NEWTON_TRIES:
                # The prior alone bounds the mode, so this end closes a bracket still open.
                end = z + score * var
                halfway = z + where(score > 0.0, where(high < end, high, end), larger(low, end))
                target = where(far, halfway * 0.5, target)
            z = where((target - low) * (target - high) > 0.0, (low + high) * 0.5, target)

        peak = shrinkage
        for bundle in range(start, stop):
            if seen[bundle, n]:
                for node in range(first[bundle], first[bundle + 1]):
                    grown = load(product, node) * load(scratch, node)
                    store(product, node, grown)
                    peak = larger(peak, grown)
                v = load(slope, group[bundle]) * z + load(offset, group[bundle] * course + now)
                total = where(v > LOGIT_LIMIT, -math.inf, total)
        gained = move * (d1 + move * (0.5 * d2 + move * d3 * (1 / 6)))
        d1 += move * (d2 + 0.5 * move * d3)
        d2 += move * (d3 + 0.5 * move * d4)
        z += move
        total += pull * z - gained - 0.5 * (z - mean) * (z - mean) * prior
        ratio = 1.0 + var * larger(d2, 0.0)
        shrinkage *= ratio
        mean, var = z, var / ratio
        store(means, n, mean)
        store(variances, n, var)
        var += sigma * sigma
        if n == steps - 1 or anywhere(peak > 1e150):
            total -= 0.5 * log(shrinkage)
            shrinkage = splat(1.0)
            for node in range(first[stop]):
                total -= load(weight, node) * log(load(product, node))
                store(product, node, splat(1.0))
    return total


@kernel(no_cpython_wrapper=True)
def _smooth(states: Floats, sigma: Lanes) -> None:
    """Run Rauch-Tung-Striebel backwards from the last filtered mean and variance."""
    steps = states.shape[1]
    smooth, smooth_var = splat(0.0), splat(0.0)
    for n in range(steps - 1, -1, -1):
        mean, var = load(states, n), load(states, steps + n)
        gain = var / (var + sigma * sigma) if n < steps - 1 else splat(0.0)
        smooth = mean + gain * (smooth - mean)
        smooth_var = var * (1.0 - gain) + gain * gain * smooth_var
        store(states, 2 * steps + n, smooth)
        store(states, 3 * steps + n, smooth_var)


def run(
    counts: Counts,
    nodes: Nodes,
    beta: Floats,
    offset: Floats,
    slope: Floats,
    sigma: Floats,
    scratch: Floats,
    result: Floats,
    states: Floats,
    smooth: bool,
) -> None:
    """Filter every subject for every batch; `mtssm.filters.driver` gives the shapes."""
    for batch in range(len(beta)):
        for subject in range(len(counts.first_bundle) - 1):
            own = states[subject if smooth else 0]
            spread = load(sigma, batch)
            free = place(counts, subject, beta[batch], nodes)
            rest = _filter_subject(
                counts, subject, nodes, offset[batch], slope[batch], spread, scratch, own[0], own[1]
            )
            store(result[batch], subject, free + rest)
            if smooth:
                _smooth(own, spread)
