"""The t-step gap r[t, m](w): active minus passive value with t slots left and subsidy m.

Count values from that of staying passive to the end, U[h] = R + b P U[h-1] plus the subsidies.
Activating in state s with h slots left is then worth a[h][s] more, where

    a[h]    = g[h] - m + b D[h-1](A),    g[h] = B - U[h] + b A U[h-1],
    D[h](x) = max(0, max over 0 <= k < h of b^k (x P^k) . a[h-k]),
    r[t](w) = w . a[t] - max(0, max over 1 <= k < t of b^k (w P^k) . a[t-k]).

One subsidy costs O(t^2 K^2). The gap is piecewise linear in m, and its slope comes with it.

Its root m[t] is the finite-horizon index. An infinite-horizon index keeps paying to explore when no
time is left to profit. This one is the myopic gain in the last slot, and tends to the Whittle
index as t grows.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel, spliced, subroutine
from rmab_env.support.linear import copy, dot, expect, propagate, quick_dot
from rmab_policies.indices.batches import paced
from rmab_policies.indices.hidden.reduction import ScaledArms

_ROOT_TOLERANCE = 1e-14
_ROOT_STEPS = 200
_REMEMBERED = 10  # steps of the search for a root; the last place serves all later ones


class Lookahead(NamedTuple):
    """Scratch space for one arm and one belief at a time. Row h - 1 is for h slots left."""

    gains: Floats  # (t, K): g
    advantages: Floats  # (t, K): a
    usage: Floats  # (t, K): minus the slope of a in m
    normals: Floats  # (t, K): see `fill_normals`
    chains: Floats  # (K + 1, t, K): b^k x P^k for the rows of A, then for the belief
    spare: Floats  # (4, K)
    tried: Floats  # the subsidy of each first step in the latest search, or NaN
    kept: Floats  # (steps, 2, t, K): its advantages and usage


def new_lookahead(states: int, depth: int) -> Lookahead:
    gains, advantages, usage, normals = np.zeros((4, depth, states))
    chains = np.empty((states + 1, depth, states))
    memory = np.empty(_REMEMBERED), np.empty((_REMEMBERED, 2, depth, states))
    return Lookahead(gains, advantages, usage, normals, chains, np.empty((4, states)), *memory)


def finite_horizon_work(states: int, depth: int) -> float:
    return 500 + 3 * (depth * states) ** 2 + depth * states**3


def finite_horizon_indices(
    arms: ScaledArms, beliefs: Floats, discount: float, depth: int
) -> Floats:
    """m[t] of each belief."""
    states, out = beliefs.shape[1], np.empty(len(beliefs))
    look = new_lookahead(states, depth)
    for part in paced(finite_horizon_work(states, depth), len(beliefs)):
        _fill_roots(look, arms, discount, arms.places[part], beliefs[part], out[part])
    return out


@kernel
def _fill_roots(
    look: Lookahead, arms: ScaledArms, discount: float, places: Ints, beliefs: Floats, out: Floats
) -> None:
    look, beliefs = borrowed(look), borrowed(beliefs)
    low = high = 0.0
    for row in range(len(places)):
        n = places[row]
        if row == 0 or n != places[row - 1]:
            low, high = load_arm(look, arms.passive[n], arms.active[n], arms.rewards[n], discount)
        fill_chain(beliefs[row], arms.passive[n], discount, look.chains[-1])
        myopic = dot(beliefs[row], look.gains[0], beliefs.shape[1])
        out[row] = indifference_subsidy(look, discount, low, high, myopic, 0)


@kernel
def fill_gaps(
    look: Lookahead,
    moves: Floats,
    rewards: Floats,
    discount: float,
    belief: Floats,
    subsidies: Floats,
    gaps: Floats,
) -> tuple[float, float]:
    """Fill one belief's gaps by subsidy and depth. Returns what `load_arm` does."""
    bracket = load_arm(look, moves[PASSIVE], moves[ACTIVE], rewards, discount)
    fill_chain(belief, moves[PASSIVE], discount, look.chains[-1])
    for row in range(len(subsidies)):
        set_subsidy(look, discount, subsidies[row])
        for column in range(gaps.shape[1]):
            gaps[row, column] = gap_at_depth(look, column + 1)[0]
    return bracket


@inlined
def fill_chain(belief: Floats, passive: Floats, discount: float, chain: Floats) -> None:
    states = chain.shape[1]
    copy(belief, chain[0], states)
    for k in range(1, len(chain)):
        propagate(chain[k - 1], passive, chain[k], states)
        for i in range(states):
            chain[k, i] *= discount


@subroutine
def load_arm(
    look: Lookahead, passive: Floats, active: Floats, rewards: Floats, discount: float
) -> tuple[float, float]:
    """Prepare for an arm. Returns subsidies between which every belief's gap has a root.

    They are the least and the greatest reward in the paper's model.
    """
    depth, states = look.gains.shape
    resting, always = look.spare[0], look.spare[1]
    after_rest, after_action = look.spare[2], look.spare[3]
    for i in range(states):
        fill_chain(active[i], passive, discount, look.chains[i])
        resting[i] = always[i] = 0.0
    for step in range(_REMEMBERED):
        look.tried[step] = math.nan
    lowest, highest = math.inf, -math.inf
    for h in range(depth):
        expect(passive, resting, discount, after_rest, states)
        expect(active, resting, discount, after_action, states)
        for i in range(states):
            resting[i] = rewards[PASSIVE, i] + after_rest[i]
            look.gains[h, i] = rewards[ACTIVE, i] + after_action[i] - resting[i]
            highest = max(highest, look.gains[h, i])
        expect(passive, always, discount, after_rest, states)
        expect(active, always, discount, after_action, states)
        for i in range(states):
            always[i] = look.gains[h, i] + after_action[i]
            lowest = min(lowest, always[i] - after_rest[i])
    return min(lowest, highest), highest


@inlined
def _best_wait(
    look: Lookahead, chain: Floats, first: int, slots: int, states: int
) -> tuple[float, float]:
    """The worth and usage of the best first activation from `first` on, with `slots` left."""
    best, wait = 0.0, -1
    for k in range(first, slots):
        worth = quick_dot(chain[np.uint32(k)], look.advantages[np.uint32(slots - 1 - k)], states)
        best, wait = (worth, k) if worth > best else (best, wait)
    return best, 0.0 if wait < 0 else quick_dot(chain[wait], look.usage[slots - 1 - wait], states)


@inlined
def _fill_advantages(look: Lookahead, discount: float, subsidy: float, states: int) -> None:
    for h in range(len(look.gains)):
        for i in range(states):
            worth, usage = _best_wait(look, look.chains[i], 0, h, states)
            look.advantages[h, i] = look.gains[h, i] - subsidy + discount * worth
            look.usage[h, i] = 1 + discount * usage


@spliced
def set_subsidy(look: Lookahead, discount: float, subsidy: float) -> None:
    states = look.gains.shape[1]
    if states == 3:  # a constant unrolls the loops
        _fill_advantages(look, discount, subsidy, 3)
    else:
        _fill_advantages(look, discount, subsidy, states)


@inlined
def gap_at_depth(look: Lookahead, depth: int) -> tuple[float, float]:
    """The gap at the loaded belief and subsidy, and its slope in the subsidy."""
    states = look.gains.shape[1]
    chain = look.chains[states]
    worth, usage = _best_wait(look, chain, 1, depth, states)
    return (
        dot(chain[0], look.advantages[depth - 1], states) - worth,
        usage - dot(chain[0], look.usage[depth - 1], states),
    )


@subroutine
def indifference_subsidy(
    look: Lookahead, discount: float, low: float, high: float, start: float, bisections: int
) -> float:
    """The root m[t] of the gap, by safeguarded Newton steps. It leaves its advantages in `look`.

    The gap can have several roots. Opening with `bisections` halvings picks the one that plain
    bisection would, unless they are closer than the bracket that is left.
    """
    look = borrowed(look)
    subsidy = min(max(start, low), high)
    for step in range(_ROOT_STEPS):
        place = min(step, _REMEMBERED - 1)
        kept = look.kept[place]
        own = Lookahead(look.gains, kept[0], kept[1], *look[3:])
        if look.tried[place] != subsidy:
            look.tried[place] = subsidy
            set_subsidy(own, discount, subsidy)
        gap, slope = gap_at_depth(own, len(look.gains))
        tolerance = _ROOT_TOLERANCE * max(1.0, abs(subsidy))
        if gap > 0:
            low = subsidy
        else:
            high = subsidy
        if abs(gap) <= tolerance * abs(slope) or high - low <= tolerance:
            break
        newton = subsidy - gap / slope if slope < 0 else math.nan
        # The last half of the steps all bisect, which is sure to close the bracket.
        if bisections <= step < _ROOT_STEPS // 2 and low - tolerance <= newton <= high + tolerance:
            following = min(max(newton, low), high)
            subsidy = following if following != subsidy else (low + high) / 2
        else:
            subsidy = (low + high) / 2
    for h in range(len(look.gains)):
        copy(kept[0, h], look.advantages[h], kept.shape[2])
    return subsidy


@inlined
def fill_normals(look: Lookahead, passive: Floats, discount: float) -> None:
    """Fill t vectors such that the gap at any belief x is the least of x . normal."""
    normals, (depth, states) = look.normals, look.normals.shape
    for k in range(depth):
        # Normal k is for waiting k slots; normal 0 is for never activating.
        copy(look.advantages[depth - 1 - k], normals[k], states)
        for _ in range(k):
            copy(normals[k], look.spare[0], states)
            for i in range(states):
                normals[k, i] = discount * quick_dot(passive[i], look.spare[0], states)
        if k > 0:
            for i in range(states):
                normals[k, i] = normals[0, i] - normals[k, i]
