"""Searches along a passive chain x, xP, xP^2, ... that skip the stretches where nothing happens.

A sticky chain at a discount near 1 matters for 400,000 slots, too many to visit. From y, the
second differences of (y P^i) . v never exceed |y (P - I)^2|_1 * (max v - min v) / 2, as P does not
expand the L1 norm. That parabola says how far it is safe to jump. Periodic chains have large second
differences: `first_crossing` takes them one residue at a time, with P^stride in the place of P, and
`best_late_wait` scans them in blocks until a belief recurs.
"""

import math

from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, shared, subroutine
from rmab_env.support.linear import copy, distance, dot, extremes, propagate, quick_dot
from rmab_policies.indices.hidden.reduction import FOREVER, ReducedArm, drift

BLOCK = 32
PLAIN_STEPS = 24  # most chains cross early, where a plain walk is the quickest

_SETTLED = 2e-15  # a belief that moves this little in L1 has stopped, to rounding


@inlined
def _safe_steps(margin: float, slope: float, curvature: float) -> float:
    """The largest n with i * slope + i * (i - 1) / 2 * curvature <= margin for every i <= n."""
    linear = slope - curvature / 2
    root = math.sqrt(linear * linear + 2 * curvature * margin)
    if linear > 0:
        return 2 * margin / (root + linear)
    return (root - linear) / curvature if curvature > 0 else math.inf


@inlined
def _jump_length(safe_steps: float, stride: int, longest: int) -> int:
    """A power of two times the stride, which takes few products, within the safe steps."""
    slots = stride
    while 2 * slots <= min((safe_steps + 1) * stride, longest):
        slots *= 2
    return slots


@subroutine
def _best_stride(arm: ReducedArm, belief: Floats) -> int:
    """The number of slots after which the belief has moved the least."""
    states, walk, passive = len(arm.gain), borrowed(arm.walk), borrowed(arm.powers)[0]
    stride, least = 1, math.inf
    copy(belief, walk[1], states)
    for slots in range(1, 2 * states + 1):
        propagate(walk[1], passive, walk[2], states)
        copy(walk[2], walk[1], states)
        moved = distance(belief, walk[1], states)
        if moved < least / 4:
            stride, least = slots, moved
        if least <= _SETTLED:
            break
    return stride


@subroutine
def _look_ahead(arm: ReducedArm, stride: int) -> float:
    """Put the two beliefs after `walk[1]` below it. Returns the norm of their second difference."""
    walk, powers = borrowed(arm.walk), borrowed(arm.powers)
    for row in range(1, 3):
        drift(powers, walk[row], stride, walk[-1], walk[row + 1])
    bend = 0.0
    for i in range(walk.shape[1]):
        bend += abs(walk[3, i] - 2 * walk[2, i] + walk[1, i])
    return bend


@inlined
def _inside(belief: Floats, normals: Floats, level: float) -> bool:
    for j in range(len(normals)):  # noqa: SIM110 (Numba has no generators)
        if quick_dot(belief, normals[j], normals.shape[1]) <= level:
            return False
    return True


@subroutine
def first_crossing(arm: ReducedArm, path: Floats, first: int, normals: Floats, level: float) -> int:
    """The least k >= first with (belief P^k) . normal > level for every normal, or FOREVER.

    `path` keeps the first beliefs between calls, each with the length of its next step, or in the
    last row the stride. It starts as the belief, and NaN for a length that is still to be found.
    """
    arm, path, normals = borrowed(arm), borrowed(path), borrowed(normals)
    states, walk = len(arm.gain), arm.walk
    origin, here, ahead = path[PLAIN_STEPS], walk[1], walk[2]
    for slot in range(PLAIN_STEPS):
        if slot >= first and _inside(path[slot], normals, level):
            return slot
        if math.isnan(path[slot, states]):
            propagate(path[slot], arm.powers[0], path[slot + 1], states)
            path[slot, states] = distance(path[slot], path[slot + 1], states)
            path[slot + 1, states] = math.nan
        if slot >= first and path[slot, states] <= _SETTLED:
            return FOREVER

    if math.isnan(origin[states]):
        origin[states] = _best_stride(arm, origin)
    stride = int(origin[states])
    found = arm.longest_wait
    for residue in range(stride):
        drift(arm.powers, origin, residue, walk[-1], here)
        slot = PLAIN_STEPS + residue
        while slot < found:
            if _inside(here, normals, level):
                found = slot
                break
            bend = _look_ahead(arm, stride)
            if distance(here, ahead, states) <= _SETTLED:
                break
            safe = 0.0
            for j in range(len(normals)):
                height = dot(here, normals[j], states)
                if height <= level:
                    low, high = extremes(normals[j], states)
                    slope = dot(ahead, normals[j], states) - height
                    safe = max(safe, _safe_steps(level - height, slope, bend * (high - low) / 2))
            jump = _jump_length(safe, stride, arm.longest_wait)
            drift(arm.powers, here, jump, walk[-1], here)
            slot += jump
    return found if found < arm.longest_wait else FOREVER


@shared
def best_late_wait(
    arm: ReducedArm,
    belief: Floats,
    delayed: Floats,
    best: float,
    wait: int,
    slack: float,
    block: Floats,
) -> tuple[float, int]:
    """Improve (best, wait) by the largest b^k (belief P^k) . a with k >= BLOCK, to within `slack`.

    `delayed[r]` is (bP)^r a, so one belief gives the terms of BLOCK slots at K products each.
    `block` is (K + 1, BLOCK) scratch.
    """
    arm, delayed, block = borrowed(arm), borrowed(delayed), borrowed(block)
    states, walk = len(belief), arm.walk
    marked, here, terms = walk[0], walk[1], block[states]
    for i in range(states):
        for r in range(BLOCK):
            block[i, r] = delayed[r, i]
    low, high = extremes(delayed[0], states)
    centre = dot(arm.stationary, delayed[0], states)
    copy(belief, marked, states)
    copy(belief, here, states)
    slot, jump, mark, next_try = 0, BLOCK, 0, 0
    for _ in range(arm.longest_wait // BLOCK):
        drift(arm.powers, here, jump, walk[-1], here)
        slot += jump
        weight = arm.discount ** float(slot)
        # A belief never moves away from a stationary one, which bounds every later term.
        near = centre + distance(here, arm.stationary, states) * (high - low) / 2
        if slot > arm.longest_wait or weight * min(high, near) <= best + slack:
            break
        # Brent's cycle detection: once a belief recurs, every term does, further discounted.
        if distance(here, marked, states) <= _SETTLED:
            break
        if slot > 2 * mark:
            mark = slot
            copy(here, marked, states)

        for r in range(BLOCK):
            terms[r] = 0.0
        for i in range(states):
            share = weight * here[i]
            for r in range(BLOCK):
                terms[r] += share * block[i, r]
        for r in range(BLOCK):
            if terms[r] > best:
                best, wait = terms[r], slot + r

        jump = BLOCK
        if slot >= next_try:
            safe = _steps_without_a_peak(arm, delayed[0], (best + slack) / weight)
            jump = _jump_length(safe / BLOCK - 1, BLOCK, arm.longest_wait)
            if safe < BLOCK:  # as on a periodic chain, where trying again soon is wasted
                next_try = slot + slot // 8
    return best, wait


@subroutine
def _steps_without_a_peak(arm: ReducedArm, values: Floats, bar: float) -> float:
    """For how many slots from `walk[1]` the terms surely stay under the bar, or keep rising."""
    arm, values = borrowed(arm), borrowed(values)
    states, discount, walk = len(arm.gain), arm.discount, arm.walk
    bend = _look_ahead(arm, 1)
    if distance(walk[1], walk[2], states) <= _SETTLED:
        return math.inf
    low, high = extremes(values, states)
    radius = (high - low) / 2
    first, second = dot(walk[1], values, states), dot(walk[2], values, states)
    # Set against undiscounted terms, the bar keeps rising.
    slope = second - first - bar * (1 / discount - 1)
    under = _safe_steps(max(bar - first, 0.0), slope, bend * radius)
    rise = discount * second - first
    if rise <= 0:
        return under
    next_rise = discount * dot(walk[3], values, states) - second
    drift(arm.powers, walk[3], 1, walk[-1], walk[4])
    bend = 0.0
    for i in range(states):
        later = walk[4, i] - 2 * walk[3, i] + walk[2, i]
        bend += abs(discount * later - (walk[3, i] - 2 * walk[2, i] + walk[1, i]))
    return max(under, _safe_steps(rise, rise - next_rise, bend * radius))
