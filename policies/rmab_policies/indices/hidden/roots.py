"""Every subsidy at which a belief is indifferent, in the paper's model at a discount below 1.

With the advantage a(m) of `reduction`, active minus passive value at a belief w is

    gap(m) = w . a(m) - max(0, max over k >= 1 of b^k (w P^k) . a(m)).

Both terms are convex in m, so chords and tangents at the `knots` bound the gap between them. The
search runs from the lowest subsidy up. It passes an interval only when the bounds prove that the
sign holds throughout, so it misses no root. Where a(m) is linear the gap is concave and piecewise
linear, and Newton's method lands on the root.
"""

import math

import numpy as np

from rmab_env import TooLargeError
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel, spliced, subroutine
from rmab_env.support.linear import dot
from rmab_policies.indices.batches import paced
from rmab_policies.indices.hidden.banded import Bands, diagonals
from rmab_policies.indices.hidden.knots import (
    HIGHEST,
    LINEAR,
    LOWEST,
    NO_ROOM,
    PROBE,
    Knots,
    add_outermost,
    best_wait,
    doubled,
    new_knots,
    place_probe,
    sandwich,
    splitter,
)
from rmab_policies.indices.hidden.reduction import ReducedArm, after_waiting, arm_at, reduce_arms
from rmab_policies.indices.units import ScaledArms

MAX_KNOT_BYTES = 2**29
MAX_ROOTS = 31

_FIRST_CAPACITY = 128
_MAX_NEWTON_STEPS = 100
_REENTRY = 1e-10  # of the rewards' range: a gap must climb this far to count as positive again


def whittle_work(states: int) -> float:
    """Roughly how many multiplications one more index takes on a mixing arm."""
    return 2000 + 200 * states**2


def gap_roots(scaled: ScaledArms, beliefs: Floats, discount: float, most: int) -> Floats:
    """(count, most) the first roots of each belief's gap for scaled rewards, padded with NaN."""
    arms, states = reduce_arms(scaled, discount), beliefs.shape[1]
    bands, knots = diagonals(scaled.passive, scaled.active), new_knots(states, _FIRST_CAPACITY)
    roots, done, fresh_at = np.full((len(beliefs), most), np.nan), 0, 0
    for part in paced(whittle_work(states), len(beliefs), lambda: done):  # noqa: B023
        if knots.used[0] == len(knots.subsidy):
            if 2 * knots.delayed.nbytes <= MAX_KNOT_BYTES:
                knots = doubled(knots)
            elif done > fresh_at:  # knots are only a cache, so start afresh
                knots.used[0], fresh_at = 0, done
            else:
                raise TooLargeError(
                    f"one index of this arm needs over {MAX_KNOT_BYTES >> 20} MB, the limit; "
                    "lower the discount, or use t_step_index"
                )
        pending = np.empty((len(knots.subsidy), 2), dtype=np.int64), np.empty(len(knots.subsidy))
        queries = beliefs, scaled.places, roots
        done = _fill_roots(arms, bands, knots, done, part.stop - done, *pending, queries)
    return roots


@inlined
def _gap(arm: ReducedArm, knots: Knots, knot: int, belief: Floats) -> tuple[float, int]:
    """The gap at a knot, and the wait that is best if the belief stays passive now."""
    passive, wait = best_wait(arm, knots, knot, belief, 1)
    return dot(belief, knots.delayed[knot, 0], len(belief)) - passive, wait


@subroutine
def _gap_line(
    arm: ReducedArm, knots: Knots, left: int, right: int, belief: Floats, wait: int
) -> tuple[float, float]:
    """The gap at both knots if the wait were fixed. It is never below the true gap."""
    states, weights = len(belief), knots.walk[0]
    after_waiting(arm, belief, wait, weights)
    for i in range(states):
        weights[i] = belief[i] - weights[i]
    at_left = dot(weights, knots.delayed[left, 0], states)
    return at_left, dot(weights, knots.delayed[right, 0], states)


@spliced
def _root_where_linear(
    arm: ReducedArm, knots: Knots, left: int, right: int, belief: Floats, wait: int
) -> float:
    """The root nearest to the end at which the gap is negative and `wait` is best."""
    share = 0.0
    for _ in range(_MAX_NEWTON_STEPS):
        at_left, at_right = _gap_line(arm, knots, left, right, belief, wait)
        if at_left == at_right:
            break
        share = min(max(at_right / (at_right - at_left), 0.0), 1.0)
        place_probe(arm, knots, left, right, share)
        gap, better = _gap(arm, knots, PROBE, belief)
        if better == wait or gap >= -knots.slack[PROBE]:
            break
        wait = better
    return knots.subsidy[right] + share * (knots.subsidy[left] - knots.subsidy[right])


@spliced
def _peaks_where_linear(
    arm: ReducedArm,
    knots: Knots,
    left: int,
    right: int,
    belief: Floats,
    left_wait: int,
    right_wait: int,
) -> bool:
    """Whether a concave gap that is low at both knots is positive between them."""
    rising = _gap_line(arm, knots, left, right, belief, left_wait)
    falling = _gap_line(arm, knots, left, right, belief, right_wait)
    for _ in range(_MAX_NEWTON_STEPS):
        rise, fall = rising[1] - rising[0], falling[0] - falling[1]
        if rise <= 0 or fall <= 0:
            break
        share = min(max((rising[1] - falling[1]) / (rise + fall), 0.0), 1.0)
        if falling[1] + share * fall <= _REENTRY:
            break
        place_probe(arm, knots, left, right, share)
        gap, wait = _gap(arm, knots, PROBE, belief)
        if gap > _REENTRY:
            return True
        line = _gap_line(arm, knots, left, right, belief, wait)
        if line[1] > line[0]:
            rising = line
        else:
            falling = line
    return False


@inlined
def _at_deepest(
    knots: Knots,
    ends: tuple[int, int],
    weights: tuple[Floats, Floats],
    gaps: tuple[float, float],
    states: int,
) -> tuple[float, float]:
    """Where the end tangents of the value `weights . a` cross: the gap's chord, and their depth."""
    left, right = np.uint32(ends[0]), np.uint32(ends[1])  # unsigned: no check for wrap-around
    share, depth = sandwich(
        knots.subsidy[right] - knots.subsidy[left],
        dot(weights[0], knots.delayed[left, 0], states)
        - dot(weights[1], knots.delayed[right, 0], states),
        dot(weights[0], knots.usage[left], states),
        dot(weights[1], knots.usage[right], states),
    )
    return gaps[0] + share * (gaps[1] - gaps[0]), depth


@inlined
def _stays_positive(
    knots: Knots, left: int, right: int, belief: Floats, gaps: tuple[float, float], states: int
) -> bool:
    """Whether the gap is surely positive between two knots, by the active value's tangents."""
    if gaps[1] <= 0:
        return False
    chord, depth = _at_deepest(knots, (left, right), (belief, belief), gaps, states)
    return chord > depth


@subroutine
def _greatest_gap(
    arm: ReducedArm,
    knots: Knots,
    ends: tuple[int, int],
    belief: Floats,
    gaps: tuple[float, float],
    waits: tuple[int, int],
) -> float:
    """An upper bound between two knots: the passive value is above its tangents."""
    weights = knots.walk[0], knots.walk[1]
    after_waiting(arm, belief, waits[0], weights[0])
    after_waiting(arm, belief, waits[1], weights[1])
    chord, depth = _at_deepest(knots, ends, weights, gaps, len(belief))
    return max(gaps[1], chord + depth)


@kernel
def _fill_roots(
    arms: ReducedArm,
    bands: Bands | None,
    knots: Knots,
    start: int,
    allowance: int,
    pending: Ints,
    pending_gaps: Floats,
    queries: tuple[Floats, Ints, Floats],
) -> int:
    """Returns the first row not finished within the allowance of rows and of new knots.

    `pending` is a stack of the (knot, best wait) to the right that the search has still to reach.
    Their gaps are NaN until needed. After an even number of roots, activating is optimal.
    """
    beliefs, places, roots = queries
    stop = min(start + allowance, len(beliefs))
    for row in range(start, stop):
        n = places[row]
        arm = arm_at(arms, n)
        if knots.used[0] == 0:
            add_outermost(arm, bands, knots)
        before = knots.used[0]
        room = min(len(knots.subsidy), before + allowance)
        belief, found = beliefs[row], 0
        left, left_gap, left_wait = PROBE, 0.0, 0
        pending[0, 0], pending[1, 0] = HIGHEST, LOWEST
        pending_gaps[0] = pending_gaps[1] = math.nan
        top = 1
        while top >= 0 and found < roots.shape[1]:
            right = pending[top, 0]
            if math.isnan(pending_gaps[top]):
                pending_gaps[top], pending[top, 1] = _gap(arm, knots, right, belief)
            right_wait, right_gap = pending[top, 1], pending_gaps[top]
            active, gaps = found % 2 == 0, (left_gap, right_gap)
            if right == LOWEST:
                holds = True
            elif not active:
                waits = (left_wait, right_wait)
                holds = _greatest_gap(arm, knots, (left, right), belief, gaps, waits) <= _REENTRY
            elif len(belief) == 3:  # a constant unrolls the loops
                holds = _stays_positive(knots, left, right, belief, gaps, 3)
            else:
                holds = _stays_positive(knots, left, right, belief, gaps, len(belief))
            if not holds:
                middle = splitter(arm, bands, knots, left, right, room)
                if middle == NO_ROOM:
                    return row
                if middle != LINEAR:
                    top += 1
                    pending[top, 0], pending_gaps[top] = middle, math.nan
                    continue
                if not active and (
                    right_gap > _REENTRY
                    or _peaks_where_linear(arm, knots, left, right, belief, left_wait, right_wait)
                ):
                    roots[row, found] = _root_where_linear(
                        arm, knots, left, right, belief, left_wait
                    )
                    found += 1
                if found % 2 == 0 and right_gap <= 0 and found < roots.shape[1]:
                    roots[row, found] = _root_where_linear(
                        arm, knots, left, right, belief, right_wait
                    )
                    found += 1
            left, left_wait, left_gap = right, right_wait, right_gap
            top -= 1
        allowance -= knots.used[0] - before
        if row + 1 < len(places) and places[row + 1] != n:
            knots.used[0] = 0
    return stop
