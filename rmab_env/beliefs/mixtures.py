"""Approximate each belief by a mixture of stored beliefs.

A belief is replaced by a mixture of stored ones with the same mean. That is a gift of information,
so values can only rise, and a bound stays a bound. The mixture taken is the least spread, which is
the enclosing simplex of the Delaunay triangulation, found by the simplex method in any dimension.
"""

import math

import numpy as np

from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import copy, dot, quick_dot
from rmab_env.support.threads import spans, stop_if_cancelled

_SMALLEST_PIVOT = 1e-6
_SLACK = 1e-14
_NO_SPREAD = 1e-12
_SAME_MEAN = 1e-12
_PIVOTS_PER_STATE = 30
_WORK_PER_CALL = 1e8
_BLOCK = 64  # points that the vector units rule out together, before any is looked at alone
_LAST_BITS = np.uint64(2**24 - 1)  # more than there are stored beliefs


def mixtures(stored: Floats, beliefs: Floats) -> tuple[Ints, Floats]:
    """(beliefs, K) rows of `stored` and their weights. Its first K rows must be the corners."""
    states = stored.shape[1]
    rows, weights = np.empty(beliefs.shape, dtype=np.int32), np.empty(beliefs.shape)
    columns, beliefs = np.array(stored.T, order="C"), np.array(beliefs, order="C")
    scratch = np.empty((2, len(stored))), np.empty((states + 4, states))
    for part in spans(len(beliefs), _WORK_PER_CALL / (4 * states * stored.size)):
        stop_if_cancelled()
        _fill_mixtures(columns, beliefs[part], *scratch, rows[part], weights[part])
    return rows, weights


def spread_sample(kept: Floats, pool: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` beliefs of the pool, drawn by their squared distance from those before them.

    This is the seeding of k-means++, which leaves the least error where the pool is dense.
    """
    points = np.array(np.vstack([kept, pool]).T, order="C")
    picked = np.empty(max(count, 0), dtype=np.int64)
    found = _fill_sample(
        points, len(kept), rng.random(len(picked)), np.ones((3, points.shape[1])), picked
    )
    return points.T[picked[:found]]


@inlined
def _squared_distances(columns: Floats, point: Floats, out: Floats) -> None:
    for k in range(len(columns)):
        column, centre = columns[k], point[k]
        for i in range(len(out)):
            out[i] = (out[i] if k else 0.0) + (column[i] - centre) ** 2


@kernel
def _fill_sample(columns: Floats, kept: int, draws: Floats, work: Floats, picked: Ints) -> int:
    columns, work = borrowed(columns), borrowed(work)
    nearest, distances, ones = work[0], work[1], work[2]
    for i in range(len(nearest)):
        nearest[i] = math.inf
    for turn in range(kept + len(picked)):
        point = turn
        if turn >= kept:
            total = quick_dot(nearest, ones, len(ones))
            if total < 1e-20:
                return turn - kept
            left, point = draws[turn - kept] * total, 0
            for stop in range(_BLOCK, len(nearest), _BLOCK):
                within = quick_dot(nearest[point:], ones, _BLOCK)
                if left < within:
                    break
                left, point = left - within, stop
            while point < len(nearest) - 1 and left >= nearest[point]:
                left -= nearest[point]
                point += 1
            picked[turn - kept] = point
        _squared_distances(columns, columns[:, point], distances)
        for i in range(len(nearest)):
            nearest[i] = min(nearest[i], distances[i])
    return len(picked)


@inlined
def _miss(columns: Floats, point: Floats, basis: Ints, shares: Floats, out: Floats) -> float:
    """Fill the point less the mixture's mean, and return its L1 norm."""
    error = 0.0
    for k in range(len(point)):
        out[k] = point[k]
        for i in range(len(point)):
            out[k] -= shares[i] * columns[k, basis[i]]
        error += abs(out[k])
    return error


@inlined
def _entering(columns: Floats, costs: Floats, basis: Ints, inverse: Floats, reduced: Floats) -> int:
    """The stored belief that lowers the spread the fastest, or -1."""
    for k in range(len(basis)):
        price, column = 0.0, columns[k]
        for i in range(len(basis)):
            price += costs[basis[i]] * inverse[i, k]
        for point in range(len(costs)):
            reduced[point] = (reduced[point] if k else costs[point]) - price * column[point]
    for member in basis:
        reduced[member] = 0.0
    # As unsigned integers, negative floats rise as they fall. With the point's number in the last
    # bits, one maximum finds it, which the vector units can take.
    best = np.uint64(0)
    for point in range(len(costs)):
        bits = np.float64(reduced[point]).view(np.uint64)
        best = max(best, (bits | _LAST_BITS) - np.uint64(point))
    entering = int(np.int64(~best & _LAST_BITS))
    return entering if reduced[entering] < -_NO_SPREAD else -1


@inlined
def _leaving(shares: Floats, direction: Floats) -> int:
    """Harris's ratio test: of the shares that run out about first, the firmest pivot, or -1."""
    reach = math.inf
    for i in range(len(shares)):
        if direction[i] > 0:
            reach = min(reach, (shares[i] + _SLACK) / direction[i])
    leaving, pivot = -1, _SMALLEST_PIVOT
    for i in range(len(shares)):
        if direction[i] > pivot and shares[i] <= reach * direction[i]:
            leaving, pivot = i, direction[i]
    return leaving


@kernel
def _fill_mixtures(
    columns: Floats, beliefs: Floats, work: Floats, small: Floats, rows: Ints, weights: Floats
) -> None:
    """Starts from the corners, and takes only steps that are seen to keep the mean."""
    columns, work, small = borrowed(columns), borrowed(work), borrowed(small)
    states, costs = len(columns), work[0]
    inverse, point, direction = small[:states], small[states], small[states + 1]
    residual, moved = small[states + 2], small[states + 3]
    for row in range(len(beliefs)):
        belief, basis, shares = beliefs[row], rows[row], weights[row]
        _squared_distances(columns, belief, costs)
        for i in range(states):
            basis[i], shares[i] = i, belief[i]
            for j in range(states):
                inverse[i, j] = i == j
        for _ in range(_PIVOTS_PER_STATE * states):
            spread = 0.0
            for i in range(states):
                spread += shares[i] * costs[basis[i]]
            entering = _entering(columns, costs, basis, inverse, work[1])
            if entering < 0 or spread <= _NO_SPREAD:
                break
            for k in range(states):
                point[k], direction[k] = columns[k, entering], 0.0
            for _ in range(2):  # the second pass refines the first
                _miss(columns, point, basis, direction, residual)
                for i in range(states):
                    direction[i] += dot(inverse[i], residual, states)
            leaving = max(_leaving(shares, direction), 0)
            step, left = shares[leaving] / direction[leaving], basis[leaving]
            for i in range(states):
                moved[i] = max(shares[i] - step * direction[i], 0.0)
            basis[leaving], moved[leaving] = entering, step
            error = _miss(columns, belief, basis, moved, residual)
            if not (direction[leaving] > _SMALLEST_PIVOT and error <= _SAME_MEAN):
                basis[leaving], costs[entering] = left, math.inf  # too thin a simplex
                continue
            copy(moved, shares, states)
            for k in range(states):
                inverse[leaving, k] /= direction[leaving]
            for i in range(states):
                for k in range(states if i != leaving else 0):
                    inverse[i, k] -= direction[i] * inverse[leaving, k]
