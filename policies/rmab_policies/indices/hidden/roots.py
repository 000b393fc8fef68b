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
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel, subroutine
from rmab_env.support.limits import MAX_KNOT_BYTES
from rmab_env.support.linear import dot
from rmab_policies.indices.average import long_run_limit
from rmab_policies.indices.batches import paced
from rmab_policies.indices.hidden.banded import Bands, diagonals
from rmab_policies.indices.hidden.knots import (
    HIGHEST,
    LINEAR,
    LOWEST,
    PROBE,
    UNSPLIT,
    Knots,
    best_wait,
    doubled,
    new_knots,
    place_outermost,
    restart_table,
    sandwich,
    solve,
    split,
)
from rmab_policies.indices.hidden.reduction import (
    ReducedArm,
    ScaledArms,
    after_waiting,
    arm_at,
    reduce_arms,
)

_FIRST_CAPACITY = 128
_NEWTON_STEPS = 100
_REENTRY = 1e-10  # of the rewards' range: a gap must climb this far to count as positive again


def whittle_work(states: int) -> float:
    """Roughly how many multiplications one more index takes on a mixing arm."""
    return 2000 + 200 * states**2


def whittle_indices(arms: ScaledArms, beliefs: Floats, discount: float) -> Floats:
    """The first root of each belief's gap, or at discount 1 its limit."""
    if discount < 1:
        return gap_roots(arms, beliefs, discount, 1)[:, 0]

    def index_at(rows: Ints, near: float) -> Floats:
        unsettled = arms.of_rows(rows) if len(rows) < len(beliefs) else arms
        return gap_roots(unsettled, beliefs[rows], near, 1)[:, 0]

    return long_run_limit(index_at, len(beliefs))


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


@subroutine
def _crossing(
    arm: ReducedArm, knots: Knots, near: int, far: int, belief: Floats, wait: int, level: float
) -> float:
    """Where a(m) is linear, the subsidy nearest to one knot at which the gap rises to a level.

    `wait` is best at that knot. The other knot's subsidy is returned if the gap stays below.
    """
    arm, knots, belief = borrowed(arm), borrowed(knots), borrowed(belief)
    states, share, weights = len(belief), 0.0, arm.walk[0]
    start, end, probe = knots.delayed[near, 0], knots.delayed[far, 0], knots.delayed[PROBE, 0]
    for _ in range(_NEWTON_STEPS):
        # With the wait fixed the gap is a line, which is never below the true gap.
        after_waiting(arm, belief, wait, weights)
        for i in range(states):
            weights[i] = belief[i] - weights[i]
        below = max(level - dot(weights, start, states), 0.0)
        above = dot(weights, end, states) - level
        if above <= 0:
            return knots.subsidy[far]
        share = below / (below + above)
        for i in range(states):
            probe[i] = start[i] + share * (end[i] - start[i])
        restart_table(arm, knots, PROBE)
        passive, better = best_wait(arm, knots, PROBE, belief, 1)
        if better == wait or dot(belief, probe, states) - passive >= level - knots.slack[PROBE]:
            break
        wait = better
    return knots.subsidy[near] + share * (knots.subsidy[far] - knots.subsidy[near])


@inlined
def _deepest(
    knots: Knots, ends: tuple[int, int], weights: tuple[Floats, Floats], states: int
) -> tuple[float, float]:
    """The `sandwich` of the value `weights . a` between two knots, with weights for each."""
    left, right = np.uint32(ends[0]), np.uint32(ends[1])  # unsigned: no check for wrap-around
    return sandwich(
        knots.subsidy[right] - knots.subsidy[left],
        dot(weights[0], knots.delayed[left, 0], states)
        - dot(weights[1], knots.delayed[right, 0], states),
        dot(weights[0], knots.usage[left], states),
        dot(weights[1], knots.usage[right], states),
    )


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
    arms, knots, beliefs = borrowed(arms), borrowed(knots), borrowed(beliefs)
    stop, states = min(start + allowance, len(beliefs)), beliefs.shape[1]
    for row in range(start, stop):
        n = places[row]
        arm = arm_at(arms, n)
        if knots.used[0] == 0:
            place_outermost(arm, knots)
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
                if knots.tabulated[right] == 0:
                    solve(arm, bands, knots, right)
                passive, pending[top, 1] = best_wait(arm, knots, right, belief, 1)
                pending_gaps[top] = dot(belief, knots.delayed[right, 0], states) - passive
            right_wait, right_gap = pending[top, 1], pending_gaps[top]
            active, ends = found % 2 == 0, (left, right)
            if right == LOWEST:
                holds = True
            elif active and right_gap <= 0:
                holds = False
            elif active:  # the tangents of the active value bound the gap from below
                share, depth = _deepest(knots, ends, (belief, belief), states)
                holds = left_gap + share * (right_gap - left_gap) > depth
            else:  # those of the passive value bound it from above
                after_waiting(arm, belief, left_wait, arm.walk[0])
                after_waiting(arm, belief, right_wait, arm.walk[1])
                share, depth = _deepest(knots, ends, (arm.walk[0], arm.walk[1]), states)
                holds = (
                    max(right_gap, left_gap + share * (right_gap - left_gap) + depth) <= _REENTRY
                )
            if not holds:
                made_by = (left, 1) if left > right else (right, 0)  # the newer end
                if knots.children[made_by] == UNSPLIT:
                    if knots.used[0] >= room:
                        return row
                    knots.children[made_by] = split(arm, knots, left, right)
                if knots.children[made_by] != LINEAR:
                    top += 1
                    pending[top, 0], pending_gaps[top] = knots.children[made_by], math.nan
                    continue
                if not active and (
                    right_gap > _REENTRY
                    or _crossing(arm, knots, left, right, belief, left_wait, _REENTRY)
                    < knots.subsidy[right]
                ):
                    roots[row, found] = _crossing(arm, knots, left, right, belief, left_wait, 0.0)
                    found += 1
                if found % 2 == 0 and right_gap <= 0 and found < roots.shape[1]:
                    roots[row, found] = _crossing(arm, knots, right, left, belief, right_wait, 0.0)
                    found += 1
            left, left_wait, left_gap = right, right_wait, right_gap
            top -= 1
        allowance -= knots.used[0] - before
        if row + 1 < len(places) and places[row + 1] != n:
            knots.used[0] = 0
    return stop
