"""The exact filter: forward-backward on a grid that follows the states.

The density of z is kept at evenly spaced points. Predicting is a convolution with N(0, sigma^2),
updating is a product with the step's likelihood, and the sum of that product is the step's
marginal likelihood. Sums of smooth densities over an even grid converge faster than any power of
the spacing, so about one point for each posterior sd is enough.

The grid has no fixed range. Each step keeps the stretch of a fine lattice that holds any mass, at
a stride that suits the sharpness of its likelihood. Mass below exp(-depth) is dropped; when an
observation is so surprising that this could matter, the subject is run again, deeper and finer.
"""

import math

import numpy as np

from mtssm.common import Floats, Integers
from mtssm.side_model.filters.counts import Counts

from mtssm.side_model.filters.lanes import (  # isort: skip
    LANES, Lanes, anywhere, clip, exp, inlined, kernel, larger, load, log, room_for, single,
    smaller, splat, store,
)  # fmt: skip
from mtssm.side_model.filters.nodes import LOGIT_LIMIT, Nodes, place

_SPACING_IN_SDS = 1.2
_DEPTH, _GREATEST_DEPTH, _MARGIN = 21.0, 600.0, 10.0
_DONE, _NEEDS_DEPTH, _NEEDS_ROOM = range(3)

Grid = tuple[int, int, int, int]
"""Where a step's points are kept and where they lie: (first row, first point, stride, size)."""


@kernel(no_cpython_wrapper=True)
def _convolve(
    values: Floats, source: Grid, taps: Floats, reach: int, target: Grid, out: Floats
) -> None:
    """Sum values times the transition density around each point of another grid.

    Four points are done together, so that each value is read once for all four. `taps` is padded
    with zeros for this, and `out` needs three spare rows.
    """
    row, origin, stride, size = source
    apart = target[2]
    for k in range(0, target[3], 4):
        point = target[1] + k * apart
        first = max(0, (point - reach - origin + stride - 1) // stride)
        last = min(size - 1, (point + 3 * apart + reach - origin) // stride)
        tap = origin + first * stride - point + len(taps) // 2
        a = b = c = d = splat(0.0)
        if taps.shape[1] == 1:  # All lanes have one sigma, which halves the reading again.
            for j in range(row + first, row + last + 1):
                value = load(values, j)
                a, b = a + value * single(taps, tap), b + value * single(taps, tap - apart)
                c += value * single(taps, tap - 2 * apart)
                d += value * single(taps, tap - 3 * apart)
                tap += stride
        else:
            for j in range(row + first, row + last + 1):
                value = load(values, j)
                a, b = a + value * load(taps, tap), b + value * load(taps, tap - apart)
                c += value * load(taps, tap - 2 * apart)
                d += value * load(taps, tap - 3 * apart)
                tap += stride
        store(out, target[0] + k, a)
        store(out, target[0] + k + 1, b)
        store(out, target[0] + k + 2, c)
        store(out, target[0] + k + 3, d)


@kernel(no_cpython_wrapper=True)
def _transition(sigma: Floats, spacing: float, depth: float, pad: int) -> tuple[Floats, int]:
    """Return the N(0, sigma^2) density along the lattice, and how far it reaches."""
    widest, narrowest = sigma.max(), sigma.min()
    reach = int(math.sqrt(2.0 * depth) * widest / spacing)
    taps = np.zeros((2 * (reach + pad) + 1, 1 if widest == narrowest else LANES))
    for tap in range(-reach, reach + 1):
        for lane in range(taps.shape[1]):
            density = math.exp(-0.5 * min((tap * spacing / sigma[lane]) ** 2, 2.0 * depth + 20.0))
            taps[tap + reach + pad, lane] = density / (sigma[lane] * math.sqrt(math.tau))
    return taps, reach


@kernel(no_cpython_wrapper=True)
def _lattice(counts: Counts, subject: int, slope: Floats, sigma: Floats, grids: Integers) -> float:
    """Return the spacing of a subject's lattice, and put each step's stride in `grids`."""
    start, stop = counts.first_bundle[subject], counts.first_bundle[subject + 1]
    steps = len(grids)
    trials, steepest = 0.0, 1.0
    for entry in range(counts.first_entry[start], counts.first_entry[stop]):
        trials += counts.trials[entry]
    for value in slope.flat:
        steepest = max(steepest, min(value, 20.0))
    floor = 2.0 * steepest**2 + 2.0 / max(min(sigma.min(), 1.0), 0.02) ** 2
    coarsest = _SPACING_IN_SDS / math.sqrt(floor)
    spacing = coarsest / math.ceil(math.sqrt(1.0 + steepest**2 * trials / (4.0 * floor)))
    for n in range(steps):
        hits, seen, jump = 0.0, 0.0, 0.0
        for bundle in range(start, stop):
            hits += counts.hits[bundle, n]
            for other in (max(n - 1, 0), min(n + 1, steps - 1)):
                jump += abs(counts.hits[bundle, other] - counts.hits[bundle, n])
            for entry in range(counts.first_entry[bundle], counts.first_entry[bundle + 1]):
                seen += counts.trials[entry] * counts.seen[bundle, n]
        # A neighbour with very different counts pulls the state to where the likelihood is steep.
        curvature = steepest**2 * max(hits * (seen - hits) / max(seen, 1.0), min(jump, 40.0) / 4)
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
    reach: int,
    grids: Integers,
    room: Floats,
    keep: bool,
) -> tuple[Lanes, int]:
    """Filter one subject; return its log-likelihood and whether that can be trusted.

    `room[0]` takes the filtered masses, `room[1]` the likelihoods and `room[2]` the table of summed
    softplus. With `keep`, every step's stay there, at the `Grid` in `grids[n]`.
    """
    mass, likelihood, table = room[0], room[1], room[2]
    start, stop = counts.first_bundle[subject], counts.first_bundle[subject + 1]
    course, centre = offset.shape[1], len(table) // 2
    tabled = np.full(len(table), -1)
    total, epoch, used, status = splat(0.0), 0, 0, _DONE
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
        if not keep and size + 3 < grid[0]:
            used = 0
        if used + size + 3 > len(mass) or max(-origin, origin + size * stride) >= centre:
            return total, _NEEDS_ROOM

        peak = splat(-math.inf)
        for k in range(size):
            point = origin + k * stride
            if tabled[centre + point] != epoch:
                tabled[centre + point] = epoch
                value = _softplus_sum(counts, subject, n, nodes, offset, slope, point * spacing)
                store(table, centre + point, value)
            value = pull * (point * spacing) - load(table, centre + point)
            store(likelihood, used + k, value)
            peak = larger(peak, value)
        first, last = _trim(likelihood, used, used + size - 1, peak - depth)
        predicted = (first, origin + (first - used) * stride, stride, last - first + 1)
        if n:
            _convolve(mass, grid, taps, reach, predicted, mass)
        evidence = splat(1e-300)
        for k in range(first, last + 1):
            if n == 0:
                z = (origin + (k - used) * stride) * spacing
                store(mass, k, splat(math.exp(-0.5 * z * z) / math.sqrt(math.tau)))
            fit = load(likelihood, k) - peak  # Often next to 0, in the long tail of z.
            fit = exp(larger(fit, -700.0)) if anywhere(fit < -1e-4) else 1.0 + fit + 0.5 * fit * fit
            store(likelihood, k, fit)
            store(mass, k, fit * load(mass, k))
            evidence += load(mass, k)
        total += peak + log(evidence * (stride * spacing))
        if anywhere(evidence * (stride * spacing) < floor * math.exp(_MARGIN)):
            status = _NEEDS_DEPTH
            if depth < _GREATEST_DEPTH:
                return total, status

        first, last = _trim(mass, first, last, evidence * floor)
        scale = 1.0 / evidence
        for k in range(first, last + 1):
            store(mass, k, load(mass, k) * scale)
        grid = (first, origin + (first - used) * stride, stride, last - first + 1)
        grids[n, 0], grids[n, 1], grids[n, 3] = grid[0], grid[1], grid[3]
        used = last + 1
    return total, status


@inlined
def _trim(values: Floats, first: int, last: int, least: Lanes) -> tuple[int, int]:
    """Narrow a stretch of rows to those from the first to the last that exceed `least`."""
    while first < last and not anywhere(load(values, first) > least):
        first += 1
    while first < last and not anywhere(load(values, last) > least):
        last -= 1
    return first, last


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
def _draw(grids: Integers, room: Floats, spacing: float, sigma: Lanes, uniforms: Floats) -> None:
    """Turn uniforms into a path, by inverting each step's distribution from the last one back."""
    mass, weights, path = room[0], room[2], splat(0.0)
    for n in range(len(grids) - 1, -1, -1):
        row, origin, stride, size = grids[n, 0], grids[n, 1], grids[n, 2], grids[n, 3]
        tightness = 0.5 / (sigma * sigma) if n < len(grids) - 1 else splat(0.0)
        norm = splat(0.0)
        for k in range(size):
            gap = path - (origin + k * stride) * spacing
            weight = load(mass, row + k) * exp(larger(0.0 - tightness * gap * gap, -700.0))
            store(weights, k, weight)
            norm += weight
        left, below = load(uniforms, n) * norm, splat(-0.5)
        for k in range(size):
            below += smaller(larger(left, 0.0) / (load(weights, k) + 1e-300), 1.0)
            left -= load(weights, k)
        path = (origin + below * stride) * spacing
        store(uniforms, n, path)


@kernel(no_cpython_wrapper=True)
def _smooth(
    grids: Integers, room: Floats, taps: Floats, reach: int, spacing: float, states: Floats
) -> None:
    """Put the filtered and the smoothed mean and variance of each step in `states`."""
    mass, message, weights, steps = room[0], room[1], room[2], len(grids)
    for n in range(steps - 1, -1, -1):
        row, origin, stride, size = grids[n, 0], grids[n, 1], grids[n, 2], grids[n, 3]
        mean, var = _moments(mass, grids[n], spacing)
        store(states, n, mean)
        store(states, steps + n, var)
        if n < steps - 1:
            later = (grids[n + 1, 0], grids[n + 1, 1], grids[n + 1, 2], grids[n + 1, 3])
            _convolve(message, later, taps, reach, (np.int64(0), origin, stride, size), weights)
            norm = splat(1e-300)
            for k in range(size):
                store(mass, row + k, load(mass, row + k) * load(weights, k))
                store(message, row + k, load(message, row + k) * load(weights, k))
                norm = larger(norm, load(message, row + k))
            norm = 1.0 / norm
            for k in range(row, row + size):
                store(message, k, load(message, k) * norm)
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
    result: Floats,
    states: Floats,
    smooth: bool,
) -> None:
    """Filter every subject for every batch; `mtssm.side_model.filters.driver` gives the shapes."""
    steps = counts.hits.shape[1]
    grids = np.empty((steps, 4), np.int64)
    room = room_for(3, 1000)
    for batch in range(len(beta)):
        for subject in range(len(counts.first_bundle) - 1):
            free = place(counts, subject, beta[batch], nodes)
            spacing = _lattice(counts, subject, slope[batch], sigma[batch], grids)
            depth = _DEPTH
            while True:
                taps, reach = _transition(sigma[batch], spacing, depth, 3 * grids[:, 2].max())
                rest, status = _forward(
                    counts, subject, nodes, offset[batch], slope[batch], spacing, depth, taps,
                    reach, grids, room, smooth,
                )  # fmt: skip
                if status == _NEEDS_ROOM:
                    room = room_for(3, 2 * room.shape[1])
                elif status == _NEEDS_DEPTH and depth < _GREATEST_DEPTH:
                    depth = min(2.0 * depth, _GREATEST_DEPTH)
                    grids[:, 2] = 1
                else:
                    break
            store(result[batch], subject, free + rest)
            if smooth and states.shape[1] == 1:
                _draw(grids, room, spacing, load(sigma, batch), states[subject])
            elif smooth:
                _smooth(grids, room, taps, reach, spacing, states[subject])
