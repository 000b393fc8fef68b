"""Read a table of stored beliefs at any belief: a near one's entry, moved along the local slope.

It is exact at a stored belief. Elsewhere it serves to rank arms and to cancel noise, and never
enters a bound. A k-d tree is descended once, without the backtracking that the very nearest needs.
Many episodes share a belief, so recent answers are remembered.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmab_env.beliefs.interface import Table
from rmab_env.support.arrays import Floats, Ints, read_only
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import propagate

_RIDGE = 0.01  # damps the slope in directions that the neighbours hardly span
_MEMO_BITS = 11
_SET, _VALUE, _BELIEF = range(3)  # the columns of a memo


class Reader(NamedTuple):
    """A table, and the answers that were last read from it."""

    table: Floats  # empty for the nodes' own numbers
    memo: Floats  # a power of two of rows
    scratch: Floats


class Locator(NamedTuple):
    """For several sets of beliefs. Set i has the rows from `bounds[i]` to `bounds[i + 1]`."""

    bounds: Ints
    nodes: Ints  # each row's place in a table
    beliefs: Floats
    rotation: Floats  # so that no two beliefs share a coordinate
    axes: Ints  # by the middle position of a range of `leaves`: the coordinate that splits it
    thresholds: Floats
    leaves: Ints
    neighbours: Ints  # (nodes, 2 K)
    slopes: Floats  # (nodes, 2 K, K): how much of each neighbour's lead a step from the node adds

    def reader(self, table: Table, reads: int) -> Reader:
        """For about so many calls of `value_at`."""
        width = len(self.rotation)
        memo = np.full((2 ** min(reads.bit_length(), _MEMO_BITS), _BELIEF + width), np.nan)
        return Reader(read_only(np.ascontiguousarray(table, float)), memo, np.empty(width))

    def read(self, table: Table, sets: Ints, beliefs: Floats, shifts: Ints | None = None) -> Floats:
        """(episodes, arms) the table at (arms, episodes, K) beliefs, each arm within its set."""
        out = np.empty(beliefs.shape[1::-1])
        _read(self, self.reader(table, out.size), sets, beliefs, shifts, out)
        return out


def locator_of(sets: Sequence[Floats], nodes: Ints) -> Locator:
    from scipy.spatial import KDTree  # slow to load, and only noisy arms need it

    width, bounds = sets[0].shape[1], np.cumsum([0, *map(len, sets)])
    beliefs = np.vstack(sets)
    rotation = np.ascontiguousarray(
        np.linalg.qr(np.random.default_rng(0).normal(size=(width, width)))[0]
    )
    neighbours = np.vstack(
        [
            first + KDTree(own).query(own, np.arange(2, 2 * width + 2).clip(max=len(own)))[1]
            for first, own in zip(bounds, sets, strict=False)
        ]
    )
    steps = beliefs[neighbours] - beliefs[:, None]
    gram = steps.swapaxes(1, 2) @ steps
    # The floor stops rounding between near-duplicates from passing for a slope.
    gram += (
        (_RIDGE * np.trace(gram, axis1=1, axis2=2) + 1e-8)[:, None, None] / width * np.eye(width)
    )
    slopes = np.ascontiguousarray(np.linalg.solve(gram, steps.swapaxes(1, 2)).swapaxes(1, 2))
    tree = _tree(beliefs @ rotation, bounds)
    return Locator(
        bounds, nodes, beliefs, rotation, *tree, nodes[neighbours].astype(np.int32), slopes
    )


def _tree(points: Floats, bounds: Ints) -> tuple[Ints, Floats, Ints]:
    """Halve every range along its widest coordinate, a level at a time."""
    leaves = np.arange(len(points))
    axes, thresholds = np.zeros(len(points), dtype=np.int64), np.zeros(len(points))
    for _ in range(len(points).bit_length()):
        starts, sizes = bounds[:-1], np.diff(bounds)
        ordered = points[leaves]
        spans = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
        widest, ranges = spans.argmax(axis=1), np.repeat(np.arange(len(sizes)), sizes)
        heights = ordered[np.arange(len(points)), widest[ranges]]
        order = np.lexsort((heights, ranges))
        leaves, heights = leaves[order], heights[order]
        middles = (starts + sizes // 2)[sizes > 1]
        axes[middles] = widest[sizes > 1]
        thresholds[middles] = (heights[middles - 1] + heights[middles]) / 2
        bounds = np.union1d(bounds, middles)
    return axes, thresholds, leaves


@inlined
def _interpolate(
    locator: Locator, reader: Reader, own_set: int, shift: int, belief: Floats, width: int
) -> float:
    table, turned = reader.table, reader.scratch
    low, high = locator.bounds[own_set], locator.bounds[own_set + 1]
    propagate(belief, locator.rotation, turned, width)
    while high - low > 1:
        middle = (low + high) >> 1
        split = np.uint32(middle)
        # Arithmetic, as a branch here would be unpredictable.
        above = -np.int64(turned[np.uint32(locator.axes[split])] >= locator.thresholds[split])
        low, high = low + (above & (middle - low)), middle + (above & (high - middle))
    near = np.uint32(locator.leaves[low])
    node = np.uint32(locator.nodes[near] + shift)
    if len(table) == 0:
        return float(node)
    value: float = table[node]
    for k in range(width):
        turned[k] = belief[k] - locator.beliefs[near, k]
    for j in range(2 * width):
        share = 0.0
        for k in range(width):
            share += locator.slopes[near, j, k] * turned[k]
        value += share * (table[np.uint32(locator.neighbours[near, j] + shift)] - table[node])
    return value


@inlined
def value_at(
    locator: Locator, reader: Reader, own_set: int, shift: int, belief: Floats, width: int
) -> float:
    """The table's value at a belief, from the entries `shift` after those of one set's beliefs."""
    mixed, key = 0.0, own_set + shift * len(locator.bounds)
    for k in range(width):
        mixed = 0.618 * mixed + belief[k]
    code = np.uint64(np.int64(mixed * 2.0**52) + key) * np.uint64(0x9E3779B97F4A7C15)
    row = reader.memo[(code >> np.uint64(64 - _MEMO_BITS)) & np.uint64(len(reader.memo) - 1)]
    known = row[_SET] == key
    for k in range(width):
        known &= row[_BELIEF + k] == belief[k]
    if not known:
        row[_SET], row[_VALUE] = key, _interpolate(locator, reader, own_set, shift, belief, width)
        for k in range(width):
            row[_BELIEF + k] = belief[k]
    return float(row[_VALUE])


@kernel
def _read(
    locator: Locator, reader: Reader, sets: Ints, beliefs: Floats, shifts: Ints | None, out: Floats
) -> None:
    locator, reader, beliefs = borrowed(locator), borrowed(reader), borrowed(beliefs)
    width = beliefs.shape[2]
    for n in range(len(sets)):
        for e in range(len(out)):
            shift = 0 if shifts is None else shifts[n, e]
            if width == 2:  # a constant unrolls the loops
                out[e, n] = value_at(locator, reader, sets[n], shift, beliefs[n, e], 2)
            else:
                out[e, n] = value_at(locator, reader, sets[n], shift, beliefs[n, e], width)
