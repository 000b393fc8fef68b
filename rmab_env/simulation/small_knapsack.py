"""The best choice of a small knapsack, as a longest path.

Serve the arms in order. A node stands for what the arms so far have spent, and each action that
still fits leads to a node of the next arm. Two nodes are merged if the same choices remain open to
the later arms. The paths are then exactly the feasible choices. This decision diagram
depends on the costs alone, so it is built once and serves every score.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.knapsack import Menu
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.row_set import RowSet

# A knapsack is small up to these. Its edges, nodes x actions, are the work of one choice.
_SMALL_ARMS, _SMALL_EDGES, _SMALL_EDGES_BEFORE_MERGING = 64, 2**14, 2**17
_SAME_SPENDING = 1e-12  # of the budget
_OVERSPENT, _END = 0, 1
_EPISODES_PER_TILE = 64
_LARGEST_SCORE = 1e300  # infinite scores count as this, so that they can be subtracted
_PRIORITY = 1e-13  # what a place in the order adds to a gain, as a share of it


class Diagram(NamedTuple):
    """Nodes are numbered from the end, so the last is where every path starts."""

    arms: Ints  # (nodes,) whose turn it is
    following: Ints  # (nodes, actions)


def diagram_of(menu: Menu) -> Diagram | None:
    """The feasible choices, or None if they take too many nodes."""
    if len(menu.kind_of) > _SMALL_ARMS:
        return None
    actions, unit = menu.costs.shape[1], np.where(menu.capacity > 0, menu.capacity, 1.0)
    spent, layers, edges = np.zeros((1, len(unit))), [], 0
    for kind in menu.kind_of:
        if (edges := edges + len(spent) * actions) > _SMALL_EDGES_BEFORE_MERGING:
            return None
        totals = spent[:, None] + menu.costs[kind]
        fitting = (totals <= menu.capacity).all(axis=2) & (np.arange(actions) < menu.counts[kind])
        totals = totals[fitting]
        alike = RowSet(np.rint(totals / unit / _SAME_SPENDING).astype(np.int64).view(np.int32))
        layers.append(np.full(fitting.shape, -1))
        layers[-1][fitting], spent = alike.numbers, totals[alike.first]

    arms, following = [0, 0], [np.full((2, actions), _OVERSPENT)]
    nodes = np.full(len(spent), _END)
    for n, layer in reversed(list(enumerate(layers))):
        alike = RowSet(np.where(layer < 0, _OVERSPENT, nodes[layer]))
        nodes = len(arms) + alike.numbers
        arms += [n] * len(alike.rows)
        following.append(alike.rows)
    if len(arms) * actions > _SMALL_EDGES:
        return None
    return Diagram(np.array(arms), np.vstack(following))


def make_best(diagram: Diagram, scores: Floats, orders: Ints, chosen: Ints, episodes: Ints) -> None:
    """In these episodes, replace `chosen` by the choice of the highest total score, if it is not.

    Of several better choices that tie, the one that favours the first arms of `orders` is made.
    """
    tile = min(len(episodes), _EPISODES_PER_TILE)
    changes, totals = np.zeros((*scores.shape[1:], tile)), np.zeros((len(diagram.arms), tile))
    totals[_OVERSPENT] = -np.inf
    _longest_paths(diagram, scores, orders, episodes, changes, totals, chosen)


@inlined
def _bounded(score: float) -> float:
    return min(max(score, -_LARGEST_SCORE), _LARGEST_SCORE)


@inlined
def _fill_changes(scores: Floats, order: Ints, chosen: Ints, changes: Floats, column: int) -> None:
    """Each score less that of the arm's chosen action, so that a huge one hides no small one."""
    for place, n in enumerate(order):
        held, weight = _bounded(scores[n, chosen[n]]), 1 + _PRIORITY * (len(order) - place)
        for action in range(scores.shape[1]):
            gains = action == PASSIVE or scores[n, action] > scores[n, PASSIVE]
            change = weight * (_bounded(scores[n, action]) - held)
            changes[n, action, column] = change if gains else -np.inf


@kernel
def _longest_paths(
    diagram: Diagram,
    scores: Floats,
    orders: Ints,
    episodes: Ints,
    changes: Floats,
    totals: Floats,
    chosen: Ints,
) -> None:
    """A tile of episodes at a time, along the last axis, so that the inner loop is vectorised."""
    (arms, following), tile = borrowed(diagram), totals.shape[1]
    scores, changes, totals, chosen = borrowed((scores, changes, totals, chosen))
    for start in range(0, len(episodes), tile):
        own = episodes[start : start + tile]
        for column, e in enumerate(own):
            _fill_changes(scores[e], orders[e % len(orders)], chosen[e], changes, column)
        for node in range(_END + 1, len(arms)):
            best = totals[node]
            for column in range(tile):
                best[column] = -np.inf
            for action, after in enumerate(following[node]):
                change, later = changes[arms[node], action], totals[after]
                for column in range(0 if after == _OVERSPENT else tile):
                    total = change[column] + later[column]
                    best[column] = total if total > best[column] else best[column]
        for column, e in enumerate(own):
            node = len(arms) - 1 if totals[-1, column] > 0 else _END
            while node != _END:
                n, taken, highest = arms[node], PASSIVE, -np.inf
                for action, after in enumerate(following[node]):
                    total = changes[n, action, column] + totals[after, column]
                    if total > highest:
                        taken, highest = action, total
                chosen[e, n], node = taken, following[node, taken]
