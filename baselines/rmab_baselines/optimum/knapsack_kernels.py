"""A slot's choices when actions have costs, listed for the search by branch and bound.

A choice loses its arms' shortfalls from their best priced actions, plus the price of what it leaves
unspent. The choice that loses least comes first. Then come all others that lose under an allowance.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_env.model.costs import COST_TOLERANCE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, subroutine

FOUND, PAUSED, EXHAUSTED = range(3)  # how the look for a choice ends

_PLACE, _BEST_IS_KNOWN = range(2)  # the columns of `Knapsack.cursors`
_LEAST, _FLOOR = range(2)  # the columns of `Knapsack.losses`


class Knapsack(NamedTuple):
    """What the choices cost and lose, and by slot, how far their listing has come."""

    shortfalls: Floats  # (slots, nodes, actions) infinite for an action that is not allowed
    options: Ints  # (slots, nodes, actions) by increasing shortfall
    prices: Floats  # (slots, resources)
    costs: Floats  # (places, actions, resources)
    limits: Floats  # (slots, resources)
    spendable: Floats  # (places, resources) the most that the later places can spend

    cursors: Ints  # (slots, 2)
    losses: Floats  # (slots, 2) the least of any choice, and of the branches that were cut off
    ranks: Ints  # (slots, 2, places) in `options`: the choice being built, and the best one
    lost: Floats  # (slots, places + 1) the shortfalls of the places before
    used: Floats  # (slots, places + 1, resources) their costs


def knapsack_of(shortfalls: Floats, prices: Floats, costs: Floats, limits: Floats) -> Knapsack:
    slots, (places, _, resources), most = len(prices), costs.shape, costs.max(axis=1)
    return Knapsack(
        shortfalls,
        options=np.array([each.argsort(kind="stable").astype(np.int8) for each in shortfalls]),
        prices=prices,
        costs=costs,
        limits=limits,
        spendable=most[::-1].cumsum(axis=0)[::-1] - most,
        cursors=np.zeros((slots, 2), dtype=np.int64),
        losses=np.zeros((slots, 2)),
        ranks=np.zeros((slots, 2, places), dtype=np.int64),
        lost=np.zeros((slots, places + 1)),
        used=np.zeros((slots, places + 1, resources)),
    )


@inlined
def start_listing(knapsack: Knapsack, slot: int) -> None:
    knapsack.cursors[slot, _BEST_IS_KNOWN], knapsack.losses[slot, _LEAST] = False, math.inf
    _rewind(knapsack, slot)


@inlined
def _rewind(knapsack: Knapsack, slot: int) -> None:
    knapsack.cursors[slot, _PLACE], knapsack.ranks[slot, 0, 0] = 0, -1
    knapsack.losses[slot, _FLOOR] = math.inf


@inlined
def _advance(knapsack: Knapsack, slot: int, nodes: Ints, allowance: float) -> tuple[int, float]:
    """Move on to the next choice that fits and loses less than the allowance, depth first.

    Equal arms take their options in order, so each multiset of actions comes once.
    """
    ranks, lost, used = knapsack.ranks[slot, 0], knapsack.lost[slot], knapsack.used[slot]
    place, floor = knapsack.cursors[slot, _PLACE], knapsack.losses[slot, _FLOOR]
    outcome, loss = PAUSED, 0.0
    for _ in range(16 + 2 * len(nodes)):  # about as long as another step of the search
        ranks[place] += 1
        node, action, loss = nodes[place], 0, math.inf
        if ranks[place] < knapsack.options.shape[2]:
            action = knapsack.options[slot, node, ranks[place]]
            loss = lost[place + 1] = lost[place] + knapsack.shortfalls[slot, node, action]
        if loss >= allowance:  # as are this place's later options
            floor, place = min(floor, loss), place - 1
            if place < 0:
                outcome = EXHAUSTED
                break
            continue
        fits = True
        for resource in range(used.shape[1]):
            spent = used[place, resource] + knapsack.costs[place, action, resource]
            used[place + 1, resource], limit = spent, knapsack.limits[slot, resource]
            fits &= spent <= limit * (1 + COST_TOLERANCE)
            unspent = limit - knapsack.spendable[place, resource] - spent
            loss += knapsack.prices[slot, resource] * max(unspent, 0)
        if not fits:
            continue
        if loss >= allowance:
            floor = min(floor, loss)
        elif place == len(nodes) - 1:
            outcome = FOUND
            break
        else:
            place += 1
            ranks[place] = ranks[place - 1] - 1 if nodes[place] == node else -1
    knapsack.cursors[slot, _PLACE], knapsack.losses[slot, _FLOOR] = place, floor
    return outcome, loss


@subroutine
def next_choice(
    knapsack: Knapsack, slot: int, nodes: Ints, allowance: float, actions: Ints
) -> tuple[int, float]:
    """Fill each place's action in the next choice that loses less than the allowance.

    With FOUND comes that choice's loss, and with EXHAUSTED a lower bound on the loss of the rest.
    """
    ranks, best = knapsack.ranks[slot, 0], knapsack.ranks[slot, 1]
    least, best_is_known = knapsack.losses[slot, _LEAST], knapsack.cursors[slot, _BEST_IS_KNOWN]
    if best_is_known and least >= allowance:
        return EXHAUSTED, least
    if not best_is_known:
        allowance = min(allowance, least)
    outcome, loss = _advance(knapsack, slot, nodes, allowance)
    if outcome == PAUSED:
        return PAUSED, 0.0
    if outcome == EXHAUSTED:
        if best_is_known or least == math.inf:
            return EXHAUSTED, knapsack.losses[slot, _FLOOR]
        _rewind(knapsack, slot)
        knapsack.cursors[slot, _BEST_IS_KNOWN], ranks, loss = True, best, least
    elif best_is_known:
        is_new = False
        for place in range(len(nodes)):
            is_new |= ranks[place] != best[place]
        if not is_new:
            return PAUSED, 0.0
    else:
        knapsack.losses[slot, _LEAST] = loss
        for place in range(len(nodes)):
            best[place] = ranks[place]
        return PAUSED, 0.0
    for place in range(len(nodes)):
        actions[place] = knapsack.options[slot, nodes[place], ranks[place]]
    return FOUND, loss
