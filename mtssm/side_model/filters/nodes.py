"""Shorten the sum over a bundle's design rows to a few weighted nodes.

Every step needs the sum of count * f(beta) over a bundle's rows, where f is softplus(v + beta) or
one of its derivatives. A covariate can make that sum as long as the list of trials. But f is
analytic within pi of the real axis, so the polynomial through a few Chebyshev points across the
range of beta matches it closely, for every v at once. The sum over rows then equals a sum over
those points, with weights that do not depend on v: the work of a step stops growing with the
trials. Bundles with few rows keep them as their nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from mtssm.common import Floats, Integers
from mtssm.side_model.filters.counts import Counts

from mtssm.side_model.filters.lanes import (  # isort: skip
    LANES, Lanes, clip, exp, inlined, kernel, larger, load, room_for, smaller, splat, store, where,
)  # fmt: skip

LOGIT_LIMIT = 170.0
"""Logits are held within this, so that a product of four odds cannot overflow."""

_LOG_ACCURACY = 15.0


class Nodes(NamedTuple):
    """Room for the nodes of one subject."""

    first: Integers  # (bundles + 1,), indexed by the study's bundles
    odds: Floats  # (nodes, LANES): exp(beta)
    weight: Floats  # (nodes, LANES)
    factor: Floats  # (nodes, LANES): for the Gaussian filter
    scratch: Floats  # (nodes, LANES)


def allocate(counts: Counts) -> Nodes:
    """Make room for the subject with the most design rows."""
    most = np.diff(counts.first_entry[counts.first_bundle]).max()
    return Nodes(np.zeros_like(counts.first_entry), *room_for(4, most))


@kernel(no_cpython_wrapper=True)
def place(counts: Counts, subject: int, beta: Floats, nodes: Nodes) -> Lanes:
    """Fill `nodes` for a subject, and return the part of its log-likelihood that is free of z."""
    first, odds, weight, _, moments = nodes
    row, count = counts.row, counts.trials
    row_hits, first_entry = counts.row_hits, counts.first_entry
    free, used = splat(0.0), 0
    for bundle in range(counts.first_bundle[subject], counts.first_bundle[subject + 1]):
        start, stop = first_entry[bundle], first_entry[bundle + 1]
        low, high = splat(math.inf), splat(-math.inf)
        for entry in range(start, stop):
            value = load(beta, row[entry])
            free += row_hits[entry] * value
            low, high = smaller(low, value), larger(high, value)
        free = where(high > LOGIT_LIMIT, -math.inf, free)
        middle, radius = (high + low) * 0.5, larger((high - low) * 0.5, 1e-9)
        size = _nodes_needed(radius, moments)
        first[bundle] = used
        if size >= stop - start:
            for entry in range(start, stop):
                store(odds, used, exp(clip(load(beta, row[entry]), LOGIT_LIMIT)))
                store(weight, used, splat(count[entry]))
                used += 1
        else:
            for degree in range(size):
                store(moments, degree, splat(0.0))
            scale = 1.0 / radius
            for entry in range(start, stop):
                x = (load(beta, row[entry]) - middle) * scale
                before, now = x * count[entry], splat(count[entry])
                for degree in range(size):
                    store(moments, degree, load(moments, degree) + now)
                    before, now = now, 2.0 * x * now - before
            for node in range(size):
                point = math.cos(math.pi * (node + 0.5) / size)
                store(odds, used, exp(clip(middle + radius * point, LOGIT_LIMIT)))
                store(weight, used, _chebyshev_weight(moments, size, point))
                used += 1
        first[bundle + 1] = used
    return free


@inlined
def _nodes_needed(radius: Lanes, scratch: Floats) -> int:
    """Count the Chebyshev points that the widest lane needs, from the rate of convergence."""
    store(scratch, 0, smaller(radius, 1e6))
    widest = 0.0
    for lane in range(LANES):
        widest = max(widest, scratch[0, lane])
    return int(_LOG_ACCURACY / math.asinh(math.pi / widest)) + 2


@inlined
def _chebyshev_weight(moments: Floats, size: int, point: float) -> Lanes:
    """Turn the rows' Chebyshev moments into the weight of one point."""
    total, before, now = load(moments, 0) * 0.5, 1.0, point
    for degree in range(1, size):
        total += load(moments, degree) * now
        before, now = now, 2.0 * point * now - before
    return total * (2.0 / size)
