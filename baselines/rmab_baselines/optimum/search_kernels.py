"""The pruned search's inner loop. `search` states the method.

The recursion is written out with a frame per slot, so that it can pause at any step, for progress,
Ctrl-C or a larger memo, and go on from there.

A slot's choices are listed by either a `Ranking` or a `Knapsack`. The other is None, and Numba
leaves its code out.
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
from rmab_baselines.optimum.ranking_kernels import Ranking, least_loss, next_ranked, start_ranking
from rmab_env.beliefs.successors import Successors
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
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
    last_slot: int
    discount: float
    layout: Ints  # (arms, 3) a place's first node, and the word and shift of its bits in a key
    detours: Ints  # (slots, arms) from an arm's row of the graph to the one that it follows


class Roots(NamedTuple):
    """The joint beliefs that are asked about, all in one slot, and the answers."""

    time: int
    nodes: Ints  # (roots, arms)
    losses: Floats  # the least expected loss from `time` on
    actions: Ints  # (roots, arms) the best choice


class Frames(NamedTuple):
    """By slot, the joint belief that is being solved, and how far that has come."""

    cursor: Ints
    nodes: Ints  # (slots, arms)
    actions: Ints  # (slots, arms) the choice that is being tried
    edges: Ints  # (slots, 3, arms) the outcome's edge, and the first and the last + 1 possible
    numbers: Floats  # (slots, FRAME_NUMBERS)
    keys: Ints  # (slots, words)


@inlined
def _row_of(key: Ints, memo: Ints) -> int:
    """The row that holds the key, or the free one where it belongs. Some always are.

    The memo is a hash table, whose rows hold a key of some words and then a value.
    """
    words, code = memo.shape[1] - 1, np.uint64(0)
    for word in range(words):
        code = (code ^ np.uint64(key[word])) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(32)
    code *= np.uint64(0xD6E8FEB86659FD93)
    row = int(np.int64(code >> np.uint64(24))) & (len(memo) - 1)
    for _ in range(len(memo)):
        same = True
        for word in range(words):
            same &= memo[row, word] == key[word]
        if same or memo[row, 0] == 0:
            break
        row = (row + 1) & (len(memo) - 1)
    return row


@kernel
def move_entries(old: Ints, new: Ints) -> None:
    """Copy rows of a memo into a larger one."""
    old, new = borrowed(old), borrowed(new)
    for entry in old:
        if entry[0] != 0:
            row = _row_of(entry, new)
            for word in range(len(entry)):
                new[row, word] = entry[word]


@inlined
def next_outcome(edges: Ints) -> bool:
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
def follow(graph: Successors, edges: Ints, following: Ints) -> float:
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
    ranking: Ranking | None,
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
    graph, last_slot, discount, layout, detours = problem
    graph, frames, memo = borrowed(graph), borrowed(frames), borrowed(memo)
    (time, roots, losses, best_actions), cursor = asked, frames.cursor
    root, slot, step = cursor[ROOT], cursor[SLOT], cursor[STEP]
    value, exact, steps = 0.0, True, 0
    while root < len(roots):
        nodes, numbers, edges = frames.nodes[slot], frames.numbers[slot], frames.edges[slot]
        actions, key = frames.actions[slot], frames.keys[slot]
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
            if ranking is not None:
                value, exact = least_loss(ranking, slot, nodes), slot == last_slot
                if slot > time and (exact or value >= numbers[_BEST]):
                    slot, step = slot - 1, RETURN
                    continue
            for word in range(len(key)):
                key[word] = 0
            key[0] = slot + 1
            for place in range(len(nodes)):
                own = np.int64(nodes[place] - layout[place, 0])
                key[layout[place, 1]] |= own << layout[place, 2]
            row = _row_of(key, memo)
            if slot > time and memo[row, 0] != 0:
                value, exact = abs(memo_values[row, -1]), memo[row, -1] >= 0
                if exact or value >= numbers[_BEST] - TIE:
                    slot, step = slot - 1, RETURN
                    continue
            numbers[_FOUND], numbers[_FLOOR], numbers[_KNOWN] = 0.0, math.inf, value
            if ranking is not None:
                start_ranking(ranking, slot, nodes)
            if knapsack is not None:
                start_listing(knapsack, slot)
            step = NEXT_ACTION

        if step == NEXT_ACTION:
            outcome, loss, to_beat = EXHAUSTED, math.inf, numbers[_BEST] - TIE
            if slot > 0 or not numbers[_FOUND]:
                if ranking is not None:
                    outcome, loss = next_ranked(ranking, slot, nodes, to_beat, actions)
                if knapsack is not None:
                    outcome, loss = next_choice(knapsack, slot, nodes, to_beat, actions)
            if outcome == FOUND and slot == last_slot:  # nothing follows
                numbers[_SUM], value, exact, step = loss, 0.0, True, RETURN
            elif outcome == FOUND:
                for place in range(len(nodes)):
                    row = graph.rewards.shape[1] * nodes[place] + actions[place]
                    row += detours[slot, place]
                    edges[0, place] = edges[1, place] = graph.starts[row]
                    edges[2, place] = graph.starts[row + 1]
                numbers[_SUM], step = loss, DESCEND
            elif outcome == EXHAUSTED:
                exact, floor = numbers[_FOUND] > 0, min(numbers[_FLOOR], loss)
                value = numbers[_BEST] if exact else max(floor, numbers[_KNOWN])
                row = _row_of(key, memo)
                cursor[STORED] += memo[row, 0] == 0
                for word in range(len(key)):
                    memo[row, word] = key[word]
                memo_values[row, -1] = value if exact else -value
                if slot > time:
                    slot, step = slot - 1, RETURN
                else:
                    losses[root] = value
                    root, step = root + 1, ENTER
                continue

        if step == DESCEND:
            # A weight that underflows leaves the child an infinite allowance, which is safe.
            weight = numbers[_WEIGHT] = discount * follow(graph, edges, frames.nodes[slot + 1])
            frames.numbers[slot + 1, _BEST] = max(numbers[_BEST] - numbers[_SUM], TIE) / weight
            slot, step = slot + 1, ENTER

        elif step == RETURN:
            numbers[_SUM] += numbers[_WEIGHT] * value
            step = NEXT_ACTION
            if not exact or numbers[_SUM] >= numbers[_BEST] - TIE:
                numbers[_FLOOR] = min(numbers[_FLOOR], numbers[_SUM])
            elif slot < last_slot and next_outcome(edges):
                step = DESCEND
            else:
                numbers[_BEST], numbers[_FOUND] = numbers[_SUM], 1.0
                for place in range(len(nodes) if slot == time else 0):
                    best_actions[root, place] = actions[place]
    cursor[ROOT], cursor[SLOT], cursor[STEP] = root, slot, step
    return steps
