"""The single-arm problem with a subsidy m for passivity, reduced to K waiting times.

Count values from that of never activating, u = (I - bP)^-1 R + m / (1 - b), with b the discount.
Activating in state s is then worth a[s] more, where

    a = g - m + b D(A),    g = B - u0 + b A u0,    u0 = (I - bP)^-1 R,

and D(x) = b^L (x P^L) . a is the worth of belief x when the policy waits L slots there (0 if it
waits forever). Only the K rows of A follow an activation, so a policy is K waiting times, and
under it a = worth - m * usage, with (I - bG) [worth, usage] = [g, 1] and G[i] = b^L A[i] P^L.
`usage` is the expected discounted number of activations.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rmab_env import InputError, TooLargeError
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.stationary import stationary_belief
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel, subroutine
from rmab_env.support.limits import MAX_INDEX_DISCOUNT
from rmab_env.support.linear import copy, dot, extremes, propagate_in_place, square_chain

WORTH, USAGE = 0, 1
FOREVER = -1  # the waiting time of a policy that never activates

_NEGLIGIBLE = 1e-18  # waiting until the discount is below this is waiting forever


class ScaledArms(NamedTuple):
    """The arms of some beliefs, all with K states. An arm's beliefs are together."""

    passive: Floats  # (N, K, K)
    active: Floats
    rewards: Floats  # (N, 2, K), scaled
    places: Ints  # of each belief's arm

    def of_rows(self, rows: Ints) -> "ScaledArms":
        """The arms of some of the beliefs."""
        kept, places = np.unique(self.places[rows], return_inverse=True)
        return ScaledArms(self.passive[kept], self.active[kept], self.rewards[kept], places)


ScaledIndex = Callable[[ScaledArms, Floats], Floats]  # of each belief, for the scaled rewards


class ReducedArm(NamedTuple):
    """An arm in the form above, with rewards scaled to a range of 1. It includes scratch space.

    `reduce_arms` gives many in one, with a leading axis on the fields that `arm_at` indexes.
    """

    powers: Floats  # P, P^2, P^4, ...
    resets: Floats  # A
    stationary: Floats  # any stationary law of P
    gain: Floats  # g
    discount: float
    longest_wait: int
    lowest: Any  # below this subsidy activating is optimal at every belief
    highest: Any  # above this one, passivity is
    system: Floats  # (K + 1, K) scratch for a linear solve
    lines: Floats  # (2, K) its solution: WORTH and USAGE
    walk: Floats  # (6, K) scratch for beliefs, whose last row is for `drift`
    drifted: Floats  # (K, K + 1): each row of A after its latest wait, then that wait
    number: int  # its place on that axis


@inlined
def arm_at(arms: ReducedArm, n: int) -> ReducedArm:
    return ReducedArm(
        arms.powers[n],
        arms.resets[n],
        arms.stationary[n],
        arms.gain[n],
        arms.discount,
        arms.longest_wait,
        arms.lowest[n],
        arms.highest[n],
        arms.system,
        arms.lines,
        arms.walk,
        arms.drifted[n],
        n,
    )


def whittle_discount(discount: float) -> float:
    """A checked discount. 1 means the long-run average."""
    # The full check would take an eighth of the time of a small observed arm's indices.
    if type(discount) is not float or not 0 < discount <= 1:
        discount = checks.discount_factor(discount)
    if MAX_INDEX_DISCOUNT < discount < 1:
        raise TooLargeError(
            f"discount is {discount}; the limit for infinite-horizon indices is "
            f"{MAX_INDEX_DISCOUNT}. Lower it, or use the lagrangian policy"
        )
    return discount


def index_discount(discount: float) -> float:
    if (discount := whittle_discount(discount)) == 1:
        raise InputError(
            "this index needs a discount below 1, and this one is 1; "
            "lower it, as t-step:5:discount=0.99 does, or use the whittle policy"
        )
    return discount


def reduce_arms(scaled: ScaledArms, discount: float) -> ReducedArm:
    count, states, _ = scaled.passive.shape
    longest_wait = math.ceil(math.log(_NEGLIGIBLE) / math.log(discount))
    levels = (longest_wait + 8 * states + 64).bit_length()
    arms = ReducedArm(
        powers=np.empty((count, levels, states, states)),
        resets=scaled.active,
        stationary=stationary_belief(scaled.passive),
        gain=np.empty((count, states)),
        discount=discount,
        longest_wait=longest_wait,
        lowest=np.empty(count),
        highest=np.empty(count),
        system=np.empty((states + 1, states)),
        lines=np.empty((2, states)),
        walk=np.empty((6, states)),
        drifted=np.empty((count, states, states + 1)),
        number=0,
    )
    arms.powers[:, 0] = scaled.passive
    _reduce_each(arms, scaled.rewards)
    return arms


@kernel
def _reduce_each(arms: ReducedArm, rewards: Floats) -> None:
    states, discount, value = rewards.shape[2], arms.discount, arms.lines[WORTH]
    for n in range(len(rewards)):
        powers, resets, gain = arms.powers[n], arms.resets[n], arms.gain[n]
        for level in range(1, len(powers)):
            square_chain(powers[level - 1], powers[level], states)
        _discounted_sum(arms, powers[0], rewards[n, PASSIVE])
        for i in range(states):
            gain[i] = rewards[n, ACTIVE, i] - value[i] + discount * dot(resets[i], value, states)
            arms.drifted[n, i, states] = math.nan  # no wait yet
        # Always activating is optimal as long as one slot's delay gains nothing in any state.
        _discounted_sum(arms, resets, gain)
        lowest = highest = extremes(gain, states)[1]
        for i in range(states):
            lowest = min(lowest, value[i] - discount * dot(powers[0, i], value, states))
        arms.lowest[n], arms.highest[n] = lowest, highest


@subroutine
def _discounted_sum(arms: ReducedArm, matrix: Floats, rewards: Floats) -> None:
    for i in range(len(rewards)):
        for j in range(len(rewards)):
            arms.system[i, j] = arms.discount * matrix[i, j]
        arms.system[-1, i] = 1 - arms.discount
    _solve(arms.system, rewards, arms.lines)


@subroutine
def _solve(system: Floats, rewards: Floats, lines: Floats) -> None:
    """Solve (I - M) lines = [rewards, 1]. `system` holds M, then a row of 1 - its row sums.

    Pivots are sums of non-negative terms, as in Grassmann, Taksar and Heyman's elimination, so a
    discount near 1 loses no digits to cancellation.
    """
    system, rewards, lines = borrowed(system), borrowed(rewards), borrowed(lines)
    states, leak = len(rewards), system[-1]
    for i in range(states):
        lines[WORTH, i] = rewards[i]
        lines[USAGE, i] = 1.0
    for p in range(states):
        pivot = leak[p]
        for j in range(p + 1, states):
            pivot += system[p, j]
        system[p, p] = pivot
        for i in range(p + 1, states):
            factor = system[i, p] / pivot
            if factor == 0:
                continue
            for j in range(np.uint64(p + 1), np.uint64(states)):  # unsigned, so that it vectorises
                system[i, j] += factor * system[p, j]
            leak[i] += factor * leak[p]
            lines[WORTH, i] += factor * lines[WORTH, p]
            lines[USAGE, i] += factor * lines[USAGE, p]
    for p in range(states - 1, -1, -1):
        for line in range(2):
            total = lines[line, p]
            for j in range(p + 1, states):
                total += system[p, j] * lines[line, j]
            lines[line, p] = total / system[p, p]


@inlined
def drift(powers: Floats, belief: Floats, slots: int, spare: Floats, out: Floats) -> None:
    """out = belief @ P^slots, in one product per set bit of `slots`. `out` may be `belief`."""
    states = len(out)
    copy(belief, out, states)
    for level in range(len(powers)):
        if slots >> level == 0:
            break
        if (slots >> level) & 1:
            propagate_in_place(out, powers[level], spare, states)


@inlined
def after_waiting(arm: ReducedArm, belief: Floats, wait: int, out: Floats) -> None:
    """out = b^wait * belief @ P^wait, or zero if the wait is forever."""
    drift(arm.powers, belief, max(wait, 0), arm.walk[-1], out)
    weight = 0.0 if wait == FOREVER else arm.discount ** float(wait)
    for i in range(len(out)):
        out[i] *= weight


@subroutine
def evaluate_waits(arm: ReducedArm, waits: Ints) -> None:
    """Fill `arm.lines` for the policy that waits `waits[i]` after state i."""
    arm, states = borrowed(arm), len(waits)
    log_discount = math.log(arm.discount)
    for i in range(states):
        drifted, slots = arm.drifted[i], max(waits[i], 0)
        if drifted[states] != slots:  # one policy differs from the last in few states
            drift(arm.powers, arm.resets[i], slots, arm.walk[-1], drifted[:states])
            drifted[states] = slots
        leak = 1.0 if waits[i] == FOREVER else -math.expm1((waits[i] + 1) * log_discount)
        for j in range(states):
            arm.system[i, j] = drifted[j] * (1 - leak)
        arm.system[states, i] = leak
    _solve(arm.system, arm.gain, arm.lines)
