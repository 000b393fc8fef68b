"""A slot's choices when the budget is a count of arms, which a ranking lists far more quickly.

A choice is a set of ranks by advantage. The top ranks lose least, and moving a member to a later
rank can only add to the loss.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_baselines.optimum.knapsack_kernels import EXHAUSTED, FOUND
from rmab_env.model.kinds import ACTIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined


class Ranking(NamedTuple):
    """What the choices lose, and by slot, how far their listing has come."""

    advantages: Floats  # (slots, nodes)
    order: Ints  # (slots, places) by decreasing advantage
    members: Ints  # (slots, budget) the increasing ranks of the active places
    floors: Floats  # (slots,) the least loss of the choices that were cut off
    tops: Floats  # (budget,) scratch


def ranking_of(advantages: Floats, places: int, budget: int) -> Ranking:
    order, members = (np.zeros((len(advantages), size), np.int64) for size in (places, budget))
    return Ranking(advantages, order, members, np.zeros(len(advantages)), np.zeros(budget))


@inlined
def least_loss(ranking: Ranking, slot: int, nodes: Ints) -> float:
    """The loss in this slot of activating the arms with the greatest advantages."""
    ranking = borrowed(ranking)
    advantages, tops, loss = ranking.advantages[slot], ranking.tops, 0.0
    for rank in range(len(tops)):
        tops[rank] = -math.inf
    for node in nodes:
        lead = advantages[np.uint32(node)]
        for rank in range(len(tops)):
            tops[rank], lead = max(tops[rank], lead), min(tops[rank], lead)
        loss += max(lead, 0.0)  # of an arm that rests
    for top in tops:
        loss += max(-top, 0.0)
    return loss


@inlined
def start_ranking(ranking: Ranking, slot: int, nodes: Ints) -> None:
    ranking = borrowed(ranking)
    advantages, order = ranking.advantages[slot], ranking.order[slot]
    for place in range(len(nodes)):
        rank = place
        while rank > 0 and advantages[nodes[order[rank - 1]]] < advantages[nodes[place]]:
            order[rank] = order[rank - 1]
            rank -= 1
        order[rank] = place
    ranking.members[slot, 0], ranking.floors[slot] = -1, math.inf


@inlined
def next_ranked(
    ranking: Ranking, slot: int, nodes: Ints, allowance: float, actions: Ints
) -> tuple[int, float]:
    """As `next_choice`. Once moving a member on loses too much, it turns to the member before."""
    ranking = borrowed(ranking)
    advantages, order, members = (
        ranking.advantages[slot],
        ranking.order[slot],
        ranking.members[slot],
    )
    for moving in range(len(members) - 1 if members[0] >= 0 else 0, -1, -1):
        first = members[moving] + 1
        while 0 < first < len(nodes) and nodes[order[first]] == nodes[order[first - 1]]:
            first += 1  # past the arms that equal it
        if first + len(members) - moving > len(nodes):
            continue
        for later in range(moving, len(members)):
            members[later] = first + later - moving
        # A sum of positive terms, so that a huge advantage which is taken costs no digits.
        loss, member = 0.0, 0
        for rank in range(len(nodes)):
            is_active = member < len(members) and members[member] == rank
            member += is_active
            actions[order[rank]], lead = ACTIVE * is_active, advantages[nodes[order[rank]]]
            loss += max(-lead if is_active else lead, 0.0)
        if loss < allowance:
            return FOUND, loss
        ranking.floors[slot] = min(ranking.floors[slot], loss)
    return EXHAUSTED, ranking.floors[slot]
