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

from mtssm.common import Floats
from mtssm.side_model.filters.counts import Counts

from mtssm.side_model.filters.lanes import (  # isort: skip
    Lanes, align_stack, anywhere, clip, exp, inlined, kernel, larger, load, log, smaller, splat,
    store, where,
)  # fmt: skip
from mtssm.side_model.filters.nodes import LOGIT_LIMIT, Nodes, place

# A last move this short is finished by Taylor series, with an error near its cube.
_CLOSE = 2e-2
_LONGEST_MOVE = 4.0
_NEWTON_TRIES, _ALL_TRIES = 12, 100


@inlined
def _halley(score: Lanes, precision: Lanes, third: Lanes) -> Lanes:
    """Return the move towards the mode: Newton's, corrected by the third derivative."""
    square = precision * precision
    return clip(
        score * precision / larger(square + 0.5 * score * third, 0.5 * square), _LONGEST_MOVE
    )


@inlined
def _derivatives(
    counts: Counts, bundles: range, n: int, nodes: Nodes, offset: Floats, slope: Floats, z: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Return the first four derivatives in z of step n's summed softplus, and the highest logit.

    Each node's 1 + odds, whose logarithm is its softplus, is left in `nodes.factor`.
    """
    course = offset.shape[1]
    d1 = d2 = d3 = d4 = highest = splat(0.0)
    for bundle in bundles:
        group, seen = counts.group[bundle], counts.seen[bundle, n]
        s = load(slope, group)
        v = s * z + load(offset, group * course + min(n, course - 1))
        state_odds = exp(clip(v, LOGIT_LIMIT)) if seen else splat(0.0)
        a1 = a2 = a3 = a4 = splat(0.0)
        for node in range(nodes.first[bundle], nodes.first[bundle + 1]):
            factor = 1.0 + state_odds * load(nodes.odds, node)
            store(nodes.factor, node, factor)
            q, w = 1.0 / factor, load(nodes.weight, node)
            pq = q - q * q
            a1, a2, a3, a4 = a1 + (w - w * q), a2 + w * pq, a3 + w * pq * q, a4 + w * pq * pq
        s2 = s * s
        d1, d2 = d1 + s * a1, d2 + s2 * a2
        d3, d4 = d3 + s * s2 * (2.0 * a3 - a2), d4 + s2 * s2 * (a2 - 6.0 * a4)
        highest = larger(highest, v)
    return d1, d2, d3, d4, highest


@kernel(no_cpython_wrapper=True)
def _filter_subject(
    counts: Counts,
    subject: int,
    nodes: Nodes,
    offset: Floats,
    slope: Floats,
    sigma: Lanes,
    means: Floats,
    precisions: Floats,
) -> Lanes:
    """Filter one subject into `means` and `precisions`; return the sum of the steps' integrals."""
    align_stack()
    product, group, hits = nodes.scratch, counts.group, counts.hits
    bundles = range(counts.first_bundle[subject], counts.first_bundle[subject + 1])
    steps, course = hits.shape[1], offset.shape[1]
    size = nodes.first[counts.first_bundle[subject + 1]]
    # Logarithms are dear, so factors are multiplied up over the steps and logged late.
    for node in range(size):
        store(product, node, splat(1.0))
    total, shrinkage = splat(0.0), splat(1.0)
    mean, prior = splat(0.0), splat(1.0)
    # The summed softplus is carried along as a Taylor series: its derivatives at the last mode,
    # how far that is from where it was last evaluated, and how much it has gained since.
    d1 = d2 = d3 = d4 = drift = gained = highest = splat(0.0)
    for n in range(steps):
        pull, stale = splat(0.0), n == 0 or course > 1
        for bundle in bundles:
            pull += hits[bundle, n] * load(slope, group[bundle])
            total += hits[bundle, n] * load(offset, group[bundle] * course + min(n, course - 1))
            stale |= counts.seen[bundle, n] != counts.seen[bundle, n - 1]
        z, move = mean, _halley(pull - d1, d2 + prior, d3)
        drift += move
        if stale or anywhere(drift * drift > _CLOSE**2):
            z, low, high = z + move, splat(-math.inf), splat(math.inf)
            for attempt in range(_ALL_TRIES):
                d1, d2, d3, d4, highest = _derivatives(counts, bundles, n, nodes, offset, slope, z)
                score = pull - d1 - (z - mean) * prior
                move = _halley(score, d2 + prior, d3)
                far = move * move > _CLOSE**2
                if not anywhere(far) or attempt == _ALL_TRIES - 1:
                    break
                low, high = where(score > 0.0, z, low), where(score > 0.0, high, z)
                target = z + move
                if attempt >= _NEWTON_TRIES:
                    # The prior alone bounds the mode, which closes a bracket that is still open.
                    end = smaller(larger(z + score / prior, low), high)
                    target = where(far, (z + end) * 0.5, target)
                z = where((target - low) * (target - high) > 0.0, (low + high) * 0.5, target)
            # A logit past its limit was cut short, so those parameters are ruled out.
            drift, gained = move, where(highest > LOGIT_LIMIT, math.inf, 0.0)

        half, third = 0.5 * move, (1 / 3) * move
        gained += move * (d1 + half * (d2 + third * d3))
        d1 += move * (d2 + half * (d3 + third * d4))
        d2 += move * (d3 + half * d4)
        d3 += move * d4
        z += move
        total += pull * z - gained - 0.5 * (z - mean) * (z - mean) * prior
        # Over all steps, the ratios precision / prior multiply to the same as these ratios do.
        precision = larger(d2, 0.0) + prior
        ratio = 1.0 + sigma * sigma * precision if n < steps - 1 else precision
        mean, prior = z, precision / ratio
        store(means, n, mean)
        store(precisions, n, precision)

        peak = shrinkage = shrinkage * ratio
        for node in range(size):
            grown = load(product, node) * load(nodes.factor, node)
            store(product, node, grown)
            peak = larger(grown, peak)
        if n == steps - 1 or anywhere(peak > 1e150):
            total -= 0.5 * log(shrinkage)
            shrinkage = splat(1.0)
            for node in range(size):
                total -= load(nodes.weight, node) * log(load(product, node))
                store(product, node, splat(1.0))
    return total


@kernel(no_cpython_wrapper=True)
def _smooth(states: Floats, sigma: Lanes) -> None:
    """Run Rauch-Tung-Striebel backwards from the last filtered mean and variance."""
    steps = states.shape[1]
    smooth, smooth_var = splat(0.0), splat(0.0)
    for n in range(steps - 1, -1, -1):
        mean, var = load(states, n), 1.0 / load(states, steps + n)
        store(states, steps + n, var)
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
    result: Floats,
    states: Floats,
    smooth: bool,
) -> None:
    """Filter every subject for every batch; `mtssm.side_model.filters.driver` gives the shapes."""
    for batch in range(len(beta)):
        for subject in range(len(counts.first_bundle) - 1):
            own = states[subject if smooth else 0]
            spread = load(sigma, batch)
            free = place(counts, subject, beta[batch], nodes)
            rest = _filter_subject(
                counts, subject, nodes, offset[batch], slope[batch], spread, own[0], own[1]
            )
            store(result[batch], subject, free + rest)
            if smooth:
                _smooth(own, spread)
