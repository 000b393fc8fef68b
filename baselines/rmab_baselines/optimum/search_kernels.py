"""The pruned search's inner loop. `search` states the method.

The recursion is written out with a frame per slot, so that it can pause at any step, for progress,
Ctrl-C or a larger memo, and go on from there.

A `Knapsack` lists the actions where they have costs. At unit cost the arms' ranking does, which is
far quicker, and Numba then leaves the knapsack's code out.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_baselines.optimum.knapsack_kernels import (
    EXHAUSTED,
    FOUND,
    Knapsack,
    next_choice,
    start_listing,
)
from rmab_baselines.optimum.memo_kernels import row_of
from rmab_env.beliefs.successors import Successors
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel

ENTER, NEXT_ACTION, DESCEND, RETURN = range(4)  # what a frame does next
ROOT, SLOT, STEP, STORED = range(4)  # the entries of `Frames.cursor`
TIE = 1e-12  # of the ordinary rewards' range: an action must gain this much to count as better

_BEST, _FOUND, _FLOOR, _SUM, _WEIGHT, _KNOWN = range(6)  # the columns of `Frames.numbers`
FRAME_NUMBERS = 6


class Problem(NamedTuple):
    """Joint beliefs are sorted rows of nodes, so identical arms are interchangeable.

    Slot 0 comes before the episode and has no choice: its outcomes are the arms' first nodes.
    """

    graph: Successors
    advantages: Floats  # (slots, nodes) at unit cost; otherwise it has no columns
    discount: float
    layout: Ints  # (arms, 3) a place's first node, and the word and shift of its bits in a key


class Roots(NamedTuple):
    """The joint beliefs that are asked about, all in one slot, and the answers."""

    time: int
    nodes: Ints  # (roots, arms)
    losses: Floats  # the least expected loss from `time` on
    actions: Ints  # the best action's places, or with costs each place's action


class Frames(NamedTuple):
    """By slot, the joint belief that is being solved, and how far that has come."""

    cursor: Ints
    nodes: Ints  # (slots, arms)
    ranking: Ints  # (slots, arms) places by decreasing advantage
    action: Ints  # (slots, budget) increasing ranks, or with costs (slots, arms) actions
    edges: Ints  # (slots, 3, arms) the outcome's edge, and the first and the last + 1 possible
    numbers: Floats  # (slots, FRAME_NUMBERS)
    keys: Ints  # (slots, words)
    tops: Floats  # (budget,) scratch


@inlined
def _least_loss(advantages: Floats, nodes: Ints, tops: Floats) -> float:
    """The loss in this slot of activating the arms with the greatest advantages."""
    loss = 0.0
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
def _rank(advantages: Floats, nodes: Ints, ranking: Ints) -> None:
    for place in range(len(nodes)):
        rank = place
        while rank > 0 and advantages[nodes[ranking[rank - 1]]] < advantages[nodes[place]]:
            ranking[rank] = ranking[rank - 1]
            rank -= 1
        ranking[rank] = place


@inlined
def _loss_of(advantages: Floats, nodes: Ints, ranking: Ints, action: Ints) -> float:
    """A sum of positive terms, so that a huge advantage which is taken costs no digits."""
    loss, member = 0.0, 0
    for rank in range(len(nodes)):
        active = member < len(action) and action[member] == rank
        member += active
        lead = advantages[nodes[ranking[rank]]]
        loss += max(-lead if active else lead, 0.0)
    return loss


@inlined
def _move_on(nodes: Ints, ranking: Ints, action: Ints, member: int) -> bool:
    """Move a member of the action past the arms that equal it, with the later members behind it."""
    rank, node = action[member] + 1, nodes[ranking[action[member]]]
    while rank < len(nodes) and nodes[ranking[rank]] == node:
        rank += 1
    if rank + len(action) - member > len(nodes):
        return False
    for later in range(member, len(action)):
        action[later] = rank + later - member
    return True


@inlined
def _next_ranks(
    advantages: Floats, nodes: Ints, ranking: Ints, action: Ints, numbers: Floats
) -> bool:
    """Go to the next action that loses less than the best so far, if there is one.

    Moving a member on can only add to the loss, so once that is too great, the search turns to the
    member before it.
    """
    for member in range(len(action) - 1, -1, -1):
        if _move_on(nodes, ranking, action, member):
            numbers[_SUM] = _loss_of(advantages, nodes, ranking, action)
            if numbers[_SUM] < numbers[_BEST] - TIE:
                return True
            numbers[_FLOOR] = min(numbers[_FLOOR], numbers[_SUM])
    return False


@inlined
def _first_edge(graph: Successors, nodes: Ints, place: int, action: int, edges: Ints) -> None:
    row = graph.rewards.shape[1] * nodes[place] + action
    edges[0, place] = edges[1, place] = graph.starts[row]
    edges[2, place] = graph.starts[row + 1]


@inlined
def _first_outcome(
    graph: Successors, nodes: Ints, ranking: Ints, action: Ints, edges: Ints
) -> None:
    member = 0
    for rank in range(len(nodes)):
        active = member < len(action) and action[member] == rank
        member += active
        _first_edge(graph, nodes, ranking[rank], active, edges)


@inlined
def _next_outcome(edges: Ints) -> bool:
    """An odometer. Arms with the same edges take them in order, so each multiset comes once."""
    for place in range(edges.shape[1] - 1, -1, -1):
        if edges[0, place] + 1 < edges[2, place]:
            edges[0, place] += 1
            for later in range(place + 1, edges.shape[1]):
                twin = edges[1, later] == edges[1, later - 1]
                edges[0, later] = edges[0, later - 1] if twin else edges[1, later]
            return True
    return False


@inlined
def _follow(graph: Successors, edges: Ints, following: Ints) -> float:
    """Fill the outcome's sorted nodes, and return its multinomial probability."""
    weight, twins, repeats = 1.0, 1, 1
    for place in range(len(following)):
        edge = np.uint32(edges[0, place])
        weight *= graph.weights[edge]
        if place > 0 and edges[1, place] == edges[1, place - 1]:
            twins += 1
            repeats = repeats + 1 if edges[0, place] == edges[0, place - 1] else 1
            weight *= twins / repeats
        else:
            twins = repeats = 1
        node, spot = graph.targets[edge], place
        while spot > 0 and following[spot - 1] > node:
            following[spot] = following[spot - 1]
            spot -= 1
        following[spot] = node
    return weight


@kernel
def search(
    problem: Problem,
    knapsack: Knapsack | None,
    frames: Frames,
    memo: Ints,
    memo_values: Floats,
    asked: Roots,
    allowance: int,
) -> int:
    """Fill the answers for the roots.

    It pauses after `allowance` steps, which store an entry each at most, and returns the steps
    taken. `memo_values` is `memo` read as floats. Its last column holds the least loss, or minus
    a lower bound on it.
    """
    graph, advantages, discount, layout = problem
    time, roots, losses, actions = asked
    cursor, tops = frames.cursor, frames.tops
    root, slot, step = cursor[ROOT], cursor[SLOT], cursor[STEP]
    value, exact, steps = 0.0, True, 0
    while root < len(roots):
        nodes, numbers, leads = frames.nodes[slot], frames.numbers[slot], advantages[slot]
        ranking, action, edges = frames.ranking[slot], frames.action[slot], frames.edges[slot]
        key = frames.keys[slot]
        if step != RETURN:
            if steps >= allowance:
                break
            steps += step != DESCEND

        if step == ENTER:
            if slot == time:
                numbers[_BEST] = math.inf
                for place in range(len(nodes)):
                    nodes[place] = roots[root, place]
            value = 0.0
            if knapsack is None:
                value, exact = _least_loss(leads, nodes, tops), slot == len(advantages) - 1
                if slot > time and (exact or value >= numbers[_BEST]):
                    slot, step = slot - 1, RETURN
                    continue
            for word in range(len(key)):
                key[word] = 0
            key[0] = slot + 1
            for place in range(len(nodes)):
                key[layout[place, 1]] |= (
                    np.int64(nodes[place] - layout[place, 0]) << layout[place, 2]
                )
            row = row_of(key, memo)
            if slot > time and memo[row, 0] != 0:
                value, exact = abs(memo_values[row, -1]), memo[row, -1] >= 0
                if exact or value >= numbers[_BEST] - TIE:
                    slot, step = slot - 1, RETURN
                    continue
            numbers[_FOUND], numbers[_FLOOR], numbers[_KNOWN] = 0.0, math.inf, value
            if knapsack is not None:
                start_listing(knapsack, slot)
                step = NEXT_ACTION
                continue
            _rank(leads, nodes, ranking)
            for member in range(len(action)):
                action[member] = member
            numbers[_SUM] = _loss_of(leads, nodes, ranking, action)
            _first_outcome(graph, nodes, ranking, action, edges)
            step = DESCEND

        if step == DESCEND:
            # A weight that underflows leaves the child an infinite allowance, which is safe.
            weight = numbers[_WEIGHT] = discount * _follow(graph, edges, frames.nodes[slot + 1])
            frames.numbers[slot + 1, _BEST] = max(numbers[_BEST] - numbers[_SUM], TIE) / weight
            slot, step = slot + 1, ENTER

        elif step == RETURN:
            numbers[_SUM] += numbers[_WEIGHT] * value
            step = NEXT_ACTION
            if not exact or numbers[_SUM] >= numbers[_BEST] - TIE:
                numbers[_FLOOR] = min(numbers[_FLOOR], numbers[_SUM])
            elif slot < len(advantages) - 1 and _next_outcome(edges):
                step = DESCEND
            else:
                numbers[_BEST], numbers[_FOUND] = numbers[_SUM], 1.0
                for member in range(len(action) if slot == time else 0):
                    actions[root, member] = (
                        ranking[action[member]] if knapsack is None else action[member]
                    )

        else:
            if knapsack is None:
                if slot > 0 and _next_ranks(leads, nodes, ranking, action, numbers):
                    _first_outcome(graph, nodes, ranking, action, edges)
                    step = DESCEND
                    continue
            elif slot > 0 or not numbers[_FOUND]:
                outcome, loss = next_choice(knapsack, slot, nodes, numbers[_BEST] - TIE, action)
                if outcome == FOUND:
                    for place in range(len(nodes)):
                        _first_edge(graph, nodes, place, action[place], edges)
                    numbers[_SUM], step = loss, DESCEND
                    if slot == len(advantages) - 1:  # nothing follows
                        value, exact, step = 0.0, True, RETURN
                if outcome != EXHAUSTED:
                    continue
                numbers[_FLOOR] = min(numbers[_FLOOR], loss)
            exact = numbers[_FOUND] > 0
            value = numbers[_BEST] if exact else max(numbers[_FLOOR], numbers[_KNOWN])
            row = row_of(key, memo)
            cursor[STORED] += memo[row, 0] == 0
            for word in range(len(key)):
                memo[row, word] = key[word]
            memo_values[row, -1] = value if exact else -value
            if slot > time:
                slot, step = slot - 1, RETURN
            else:
                losses[root] = value
                root, step = root + 1, ENTER
    cursor[ROOT], cursor[SLOT], cursor[STEP] = root, slot, step
    return steps
