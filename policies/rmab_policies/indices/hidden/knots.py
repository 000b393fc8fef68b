"""The single-arm problem solved exactly at chosen subsidies, the "knots".

The advantage a(m) (see `reduction`) belongs to the arm, not to a belief, and each of its entries is
convex and piecewise linear in m. Between two knots it lies below their chord and above their
tangents. An interval is split where the tangents cross, until the two agree. Knots are made only
where some belief needs them, and then serve every other belief.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, spliced, subroutine
from rmab_env.support.linear import distance, dot, expect, extremes
from rmab_policies.indices.hidden.banded import BEST, SWEEP_ROWS, WAIT, Bands, sweep_waits
from rmab_policies.indices.hidden.reduction import (
    FOREVER,
    USAGE,
    WORTH,
    ReducedArm,
    after_waiting,
    evaluate_waits,
)
from rmab_policies.indices.hidden.waiting import BLOCK, best_late_wait

PROBE, LOWEST, HIGHEST = 0, 1, 2  # PROBE is scratch, for a point between two knots
UNSPLIT, LINEAR = -1, -2

_PEAK, _CENTRE, _RADIUS = 0, 1, 2  # the largest entry, the stationary mean, half the range
_ROUNDING = 4e-16
_POLICY_ROUNDS = 200
_PADDING = 0.01  # keeps every root strictly between the outermost knots


class Knots(NamedTuple):
    used: Ints  # (1,) how many knots there are
    subsidy: Floats
    usage: Floats  # (knots, K): minus the slope of a
    waits: Ints  # (knots, K): the optimal policy
    delayed: Floats  # (knots, BLOCK, K + 3): (bP)^k a, then its _PEAK, _CENTRE and _RADIUS
    tabulated: Ints  # how many rows of `delayed` are filled; none until `solve` has run
    slack: Floats  # the rounding error of values at this knot
    children: Ints  # (knots, 2): what splits the intervals that this knot made, left and right
    block: Floats  # scratch
    swept: Floats  # scratch


def new_knots(states: int, capacity: int) -> Knots:
    return Knots(
        np.zeros(1, dtype=np.int64),
        np.empty(capacity),
        np.empty((capacity, states)),
        np.empty((capacity, states), dtype=np.int64),
        np.empty((capacity, BLOCK, states + 3)),
        np.empty(capacity, dtype=np.int64),
        np.empty(capacity),
        np.empty((capacity, 2), dtype=np.int64),
        np.empty((states + 1, BLOCK)),
        np.zeros((SWEEP_ROWS, 2 * states)),
    )


def doubled(knots: Knots) -> Knots:
    """The same knots, with room for as many again."""
    capacity, states = knots.usage.shape
    larger = new_knots(states, 2 * capacity)
    for old, new in zip(knots, larger, strict=True):
        new[: len(old)] = old
    return larger


@inlined
def _summarise(row: Floats, stationary: Floats, states: int) -> None:
    low, high = extremes(row, states)
    row[states + _PEAK] = high
    row[states + _CENTRE] = dot(stationary, row, states)
    row[states + _RADIUS] = (high - low) / 2


@inlined
def restart_table(arm: ReducedArm, knots: Knots, knot: int) -> None:
    states, row = len(arm.gain), knots.delayed[knot, 0]
    _summarise(row, arm.stationary, states)
    knots.tabulated[knot] = 1
    knots.slack[knot] = _ROUNDING * (abs(row[states + _PEAK]) + 2 * row[states + _RADIUS])


@inlined
def _scan(
    arm: ReducedArm, knots: Knots, knot: int, belief: Floats, first: int, states: int
) -> tuple[float, int, bool]:
    delayed, slack = knots.delayed[knot], knots.slack[knot]
    tabulated = knots.tabulated[knot]
    away = distance(belief, arm.stationary, states)
    best, wait = 0.0, FOREVER
    for k in range(first, BLOCK):
        row = delayed[np.uint32(k)]
        if k == tabulated:
            expect(arm.powers[0], delayed[k - 1], arm.discount, row, states)
            _summarise(row, arm.stationary, states)
            tabulated = knots.tabulated[knot] = k + 1
        # Two bounds on this term and every later one that is positive. The second is the
        # quicker near the stationary belief, where most reachable beliefs are.
        near = row[states + _CENTRE] + away * row[states + _RADIUS]
        if min(row[states + _PEAK], near) <= best + slack:
            return best, wait, True
        term = dot(belief, row, states)
        wait = k if term > best else wait
        best = max(best, term)
    return best, wait, False


@spliced
def best_wait(
    arm: ReducedArm, knots: Knots, knot: int, belief: Floats, first: int
) -> tuple[float, int]:
    """The largest of 0 and b^k (belief P^k) . a over k >= first (0 or 1), and that k."""
    if len(belief) == 3:  # a constant unrolls the loops
        best, wait, certain = _scan(arm, knots, knot, belief, first, 3)
    else:
        best, wait, certain = _scan(arm, knots, knot, belief, first, len(belief))
    if certain:
        return best, wait
    delayed, slack = knots.delayed[knot], knots.slack[knot]
    return best_late_wait(arm, belief, delayed, best, wait, slack, knots.block)


@spliced
def solve(arm: ReducedArm, bands: Bands | None, knots: Knots, knot: int) -> None:
    """Policy iteration, from the waits that the knot holds."""
    states, subsidy = len(arm.gain), knots.subsidy[knot]
    waits, values = knots.waits[knot], knots.delayed[knot, 0]
    for attempt in range(_POLICY_ROUNDS):
        evaluate_waits(arm, waits)
        noise = 0.0
        for i in range(states):
            usage = knots.usage[knot, i] = arm.lines[USAGE, i]
            values[i] = arm.lines[WORTH, i] - subsidy * usage
            noise = max(noise, _ROUNDING * (abs(arm.lines[WORTH, i]) + abs(subsidy) * usage))
        restart_table(arm, knots, knot)
        improved, later, slack = False, np.inf, knots.slack[knot]
        if bands is not None and bands.reach[arm.number] >= 0:
            delayed = knots.delayed[knot]
            band, reach = bands.diagonals[arm.number], bands.reach[arm.number]
            later = sweep_waits(band, reach, arm.discount, delayed, slack, knots.swept)
            for k in range(1, BLOCK):
                _summarise(delayed[k], arm.stationary, states)
            knots.tabulated[knot] = BLOCK
        for i in range(states):
            best, wait = knots.swept[BEST, i], int(knots.swept[WAIT, i])
            if later > best + slack:
                best, wait = best_wait(arm, knots, knot, arm.resets[i], 0)
            if wait != waits[i]:
                after_waiting(arm, arm.resets[i], waits[i], arm.walk[0])
                # The bar grows, so that rounding cannot make two equal policies alternate.
                if best > dot(arm.walk[0], values, states) + noise * (1 + attempt**2 / 4):
                    waits[i] = wait
                    improved = True
        if not improved:
            return
    raise RuntimeError("policy iteration did not settle")


@inlined
def _place(knots: Knots, knot: int, subsidy: float) -> None:
    knots.subsidy[knot], knots.tabulated[knot], knots.used[0] = subsidy, 0, knot + 1
    knots.children[knot, 0] = knots.children[knot, 1] = UNSPLIT


@inlined
def place_outermost(arm: ReducedArm, knots: Knots) -> None:
    for i in range(len(arm.gain)):
        knots.waits[LOWEST, i], knots.waits[HIGHEST, i] = 0, FOREVER
    _place(knots, LOWEST, arm.lowest - _PADDING)
    _place(knots, HIGHEST, arm.highest + _PADDING)


@inlined
def sandwich(
    width: float, drop: float, left_usage: float, right_usage: float
) -> tuple[float, float]:
    """Where the end tangents of a convex function cross (0 to 1), and how far below its chord.

    The function falls by `drop` over `width`, with slopes of minus the usage at its ends.
    """
    left, right = left_usage * width - drop, drop - right_usage * width
    if left <= 0 or right <= 0:
        return 0.5, 0.0
    return right / (left + right), left * right / (left + right)


@subroutine
def split(arm: ReducedArm, knots: Knots, left: int, right: int) -> int:
    """Place a knot where the tangents cross, and return it, or LINEAR if none is needed."""
    arm, knots = borrowed(arm), borrowed(knots)
    drop = left_usage = right_usage = size = 0.0
    for i in range(len(arm.gain)):
        drop += knots.delayed[left, 0, i] - knots.delayed[right, 0, i]
        size += abs(knots.delayed[left, 0, i]) + abs(knots.delayed[right, 0, i])
        left_usage += knots.usage[left, i]
        right_usage += knots.usage[right, i]
    low, high = knots.subsidy[left], knots.subsidy[right]
    share, depth = sandwich(high - low, drop, left_usage, right_usage)
    subsidy = low + share * (high - low)
    # A gap can fall as slowly as 1 - b per unit of subsidy, which magnifies an error in a.
    tolerance = 1e-10 * (1 - arm.discount) + _ROUNDING * (size + abs(subsidy) * left_usage)
    if depth <= tolerance or not low < subsidy < high:
        return LINEAR
    knot = knots.used[0]
    for i in range(len(arm.gain)):
        knots.waits[knot, i] = knots.waits[left, i]
    _place(knots, knot, subsidy)
    return knot
