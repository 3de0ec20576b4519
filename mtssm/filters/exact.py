"""The exact filter: forward-backward on a grid that follows the states.

The density of z is kept at evenly spaced points. Predicting is a convolution with N(0, sigma^2),
updating is a product with the step's likelihood, and the sum of that product is the step's
marginal likelihood. Sums of smooth densities over an even grid converge faster than any power of
the spacing, so about one point for each posterior sd is enough.

The grid has no fixed range. Each step keeps the stretch of a fine lattice that holds any mass, at
a stride that suits the sharpness of its likelihood. Mass below exp(-depth) is dropped; when an
observation is so surprising that this could matter, the subject is run again with more depth.
"""

import math

import numpy as np

from mtssm.filters.counts import Counts, Floats, Integers
from mtssm.filters.lanes import (
    LANES,
    Lanes,
    anywhere,
    clip,
    exp,
    inlined,
    kernel,
    larger,
    load,
    log,
    smaller,
    splat,
    store,
)
from mtssm.filters.nodes import LOGIT_LIMIT, Nodes, place

_SPACING_IN_SDS = 1.15
_DEPTH, _GREATEST_DEPTH, _MARGIN = 26.0, 600.0, 12.0


@inlined
def _convolve(
    density: Floats, grid: tuple[int, int, int, int], taps: Floats, reach: int, point: int
) -> Lanes:
    """Sum a density times the transition kernel around a lattice point."""
    row, origin, stride, size = grid
    first = max(0, (point - reach - origin + stride - 1) // stride)
    last = min(size - 1, (point + reach - origin) // stride)
    tap = origin + first * stride - point + reach
    even = odd = splat(0.0)
    for k in range(row + first, row + last, 2):
        even += load(density, k) * load(taps, tap)
        odd += load(density, k + 1) * load(taps, tap + stride)
        tap += 2 * stride
    if last >= first and (last - first) % 2 == 0:
        even += load(density, row + last) * load(taps, tap)
    return even + odd


@kernel(no_cpython_wrapper=True)
def _lattice(counts: Counts, subject: int, slope: Floats, sigma: Floats, grids: Integers) -> float:
    """Return the spacing of a subject's lattice, and put each step's stride in `grids`."""
    start, stop = counts.first_bundle[subject], counts.first_bundle[subject + 1]
    steps = len(grids)
    trials, steepest = 0.0, 1.0
    for entry in range(counts.first_entry[start], counts.first_entry[stop]):
        trials += counts.count[entry]
    for value in slope.flat:
        steepest = max(steepest, min(value, 20.0))
    floor = 2.0 * steepest**2 + 2.0 / max(min(sigma.min(), 1.0), 0.02) ** 2
    coarsest = _SPACING_IN_SDS / math.sqrt(floor)
    spacing = coarsest / math.ceil(math.sqrt(1.0 + steepest**2 * trials / (4.0 * floor)))
    for n in range(steps):
        hits, seen = 0.0, 0.0
        for bundle in range(start, stop):
            hits += counts.hits[bundle, n]
            for entry in range(counts.first_entry[bundle], counts.first_entry[bundle + 1]):
                seen += counts.count[entry] * counts.seen[bundle, n]
        curvature = steepest**2 * hits * (seen - hits) / max(seen, 1.0)
        grids[n, 2] = max(1, int(_SPACING_IN_SDS / math.sqrt(floor + curvature) / spacing + 1e-9))
    return spacing


@kernel(no_cpython_wrapper=True)
def _softplus_sum(
    counts: Counts, subject: int, n: int, nodes: Nodes, offset: Floats, slope: Floats, z: float
) -> Lanes:
    """Sum softplus(logit) over the trials that are seen at step n, for one value of the state."""
    total, course = splat(0.0), offset.shape[1]
    for bundle in range(counts.first_bundle[subject], counts.first_bundle[subject + 1]):
        if counts.seen[bundle, n]:
            group = counts.group[bundle]
            v = load(slope, group) * z + load(offset, group * course + min(n, course - 1))
            state_odds, excess = exp(clip(v, LOGIT_LIMIT)), larger(v - LOGIT_LIMIT, 0.0)
            for node in range(nodes.first[bundle], nodes.first[bundle + 1]):
                softplus = log(1.0 + state_odds * load(nodes.odds, node)) + excess
                total += load(nodes.weight, node) * softplus
    return total


@kernel(no_cpython_wrapper=True)
def _forward(
    counts: Counts,
    subject: int,
    nodes: Nodes,
    offset: Floats,
    slope: Floats,
    spacing: float,
    depth: float,
    taps: Floats,
    grids: Integers,
    room: Floats,
) -> tuple[Lanes, int]:
    """Filter one subject. Return its log-likelihood and 0, or 1 for more depth, 2 for more room.

    `grids[n]` is (first row in `room`, first lattice point, stride, points). `room[0]` takes the
    filtered masses, `room[1]` the likelihoods and `room[2]` the table of summed softplus.
    """
    mass, likelihood, table = room[0], room[1], room[2]
    start, stop = counts.first_bundle[subject], counts.first_bundle[subject + 1]
    reach, course = len(taps) // 2, offset.shape[1]
    tabled = np.full(len(table), -1)
    total, epoch, used, status = splat(0.0), 0, 0, 0
    grid, floor = (0, 0, 1, 1), math.exp(-depth)
    for n in range(len(grids)):
        pull, stale = splat(0.0), course > 1
        for bundle in range(start, stop):
            group = counts.group[bundle]
            pull += counts.hits[bundle, n] * load(slope, group)
            total += counts.hits[bundle, n] * load(offset, group * course + min(n, course - 1))
            stale |= counts.seen[bundle, n] != counts.seen[bundle, max(n - 1, 0)]
        epoch += stale
        stride = grids[n, 2]
        spread = reach if n else int(math.sqrt(2.0 * depth) / spacing)
        origin = (grid[1] - spread) // stride * stride
        size = (grid[1] + (grid[3] - 1) * grid[2] + spread - origin) // stride + 1
        if used + size > len(mass) or max(-origin, origin + size * stride) >= len(table) // 2:
            return total, 2

        peak = splat(-math.inf)
        for k in range(size):
            point = origin + k * stride
            slot = point + len(table) // 2
            if tabled[slot] != epoch:
                tabled[slot] = epoch
                z = point * spacing
                store(table, slot, _softplus_sum(counts, subject, n, nodes, offset, slope, z))
            value = pull * (point * spacing) - load(table, slot)
            store(likelihood, used + k, value)
            peak = larger(peak, value)
        evidence = splat(1e-300)
        for k in range(size):
            point, value = origin + k * stride, load(likelihood, used + k) - peak
            fit = joint = splat(0.0)
            if anywhere(value > -depth):
                fit = exp(larger(value, -700.0))
                if n:
                    joint = fit * _convolve(mass, grid, taps, reach, point)
                else:
                    joint = fit * (math.exp(-0.5 * (point * spacing) ** 2) / math.sqrt(math.tau))
            store(likelihood, used + k, fit)
            store(mass, used + k, joint)
            evidence += joint
        total += peak + log(evidence * (stride * spacing))
        if anywhere(evidence * (stride * spacing) < math.exp(_MARGIN - depth)):
            status = 1
            if depth < _GREATEST_DEPTH:
                return total, status

        first, last, least, scale = used, used + size - 1, evidence * floor, 1.0 / evidence
        while first < last and not anywhere(load(mass, first) > least):
            first += 1
        while first < last and not anywhere(load(mass, last) > least):
            last -= 1
        for k in range(first, last + 1):
            store(mass, k, load(mass, k) * scale)
        grid = (first, origin + (first - used) * stride, stride, last - first + 1)
        grids[n, 0], grids[n, 1], grids[n, 3] = grid[0], grid[1], grid[3]
        used = last + 1
    return total, status


@inlined
def _moments(density: Floats, grid: Integers, spacing: float) -> tuple[Lanes, Lanes]:
    """Return the mean and the variance of masses on a grid."""
    m0, m1, m2 = splat(1e-300), splat(0.0), splat(0.0)
    for k in range(grid[3]):
        z, value = (grid[1] + k * grid[2]) * spacing, load(density, grid[0] + k)
        m0, m1, m2 = m0 + value, m1 + value * z, m2 + value * (z * z)
    mean = m1 / m0
    return mean, larger(m2 / m0 - mean * mean, 0.0)


@kernel(no_cpython_wrapper=True)
def _backward(
    grids: Integers, room: Floats, taps: Floats, spacing: float, sigma: Lanes, states: Floats
) -> None:
    """Smooth, and draw a path by inverting each step's distribution at the given uniforms."""
    mass, message, weights = room[0], room[1], room[2]
    steps, reach, path = len(grids), len(taps) // 2, splat(0.0)
    for n in range(steps - 1, -1, -1):
        row, origin, stride, size = grids[n, 0], grids[n, 1], grids[n, 2], grids[n, 3]
        mean, var = _moments(mass, grids[n], spacing)
        store(states, n, mean)
        store(states, steps + n, var)

        tightness = 0.5 / (sigma * sigma) if n < steps - 1 else splat(0.0)
        norm = splat(0.0)
        for k in range(size):
            gap = path - (origin + k * stride) * spacing
            weight = load(mass, row + k) * exp(larger(0.0 - tightness * gap * gap, -700.0))
            store(weights, k, weight)
            norm += weight
        left, below = load(states, 4 * steps + n) * norm, splat(-0.5)
        for k in range(size):
            below += smaller(larger(left, 0.0) / (load(weights, k) + 1e-300), 1.0)
            left -= load(weights, k)
        path = (origin + below * stride) * spacing
        store(states, 4 * steps + n, path)

        after, norm = grids[min(n + 1, steps - 1)], splat(1e-300)
        for k in range(size):
            future = splat(1.0)
            if n < steps - 1:
                later = (after[0], after[1], after[2], after[3])
                future = _convolve(message, later, taps, reach, origin + k * stride)
            store(mass, row + k, load(mass, row + k) * future)
            store(message, row + k, load(message, row + k) * future)
            norm = larger(norm, load(message, row + k))
        for k in range(size):
            store(message, row + k, load(message, row + k) / norm)
        mean, var = _moments(mass, grids[n], spacing)
        store(states, 2 * steps + n, mean)
        store(states, 3 * steps + n, var)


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
    steps = counts.hits.shape[1]
    grids = np.empty((steps, 4), np.int64)
    room = np.empty((3, 4096, LANES))
    for batch in range(len(beta)):
        spread = load(sigma, batch)
        for subject in range(len(counts.first_bundle) - 1):
            free = place(counts, subject, beta[batch], nodes)
            spacing = _lattice(counts, subject, slope[batch], sigma[batch], grids)
            depth = _DEPTH
            while True:
                reach = int(math.sqrt(2.0 * depth) * min(sigma[batch].max(), 20.0) / spacing)
                taps = np.empty((2 * reach + 1, LANES))
                for tap in range(len(taps)):
                    gap = (tap - reach) * spacing / spread
                    density = exp(larger(-0.5 * gap * gap, -700.0))
                    store(taps, tap, density / (spread * math.sqrt(math.tau)))
                rest, status = _forward(
                    counts, subject, nodes, offset[batch], slope[batch], spacing, depth, taps,
                    grids, room,
                )  # fmt: skip
                if status == 2:
                    room = np.empty((3, 2 * room.shape[1], LANES))
                elif status == 1 and depth < _GREATEST_DEPTH:
                    depth = min(3.0 * depth, _GREATEST_DEPTH)
                else:
                    break
            store(result[batch], subject, free + rest)
            if smooth:
                _backward(grids, room, taps, spacing, spread, states[subject])
