"""The finite-horizon index of observed and noisy arms, on their graphs of beliefs.

Backward induction at a grid of subsidies gives the gap of every node at every depth, and so a
bracket of each first root. The gap is piecewise linear in the subsidy, so false position closes a
bracket in a few steps. A table on a graph that is itself approximate only interpolates.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rmab_env import Arm
from rmab_env.beliefs.arm_graph import ArmGraph
from rmab_env.beliefs.successors import Successors
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.threads import spans, stop_if_cancelled
from rmab_policies.indices.outliers import APPROXIMATE, EXACT, beside_outliers
from rmab_policies.indices.units import Rewards, scaled_rewards

USUAL_STEPS = 5  # of false position

_COARSE, _FINE = 16, 64  # subsidies in the two grids
_COLUMNS = 64
_TOLERANCE = 1e-12  # of the rewards' range
_STEPS = 100


class _Brackets(NamedTuple):
    """The gap is positive at `low`, and not at `high`."""

    low: Floats
    high: Floats
    at_low: Floats
    at_high: Floats

    def roots(self) -> Floats:
        return self.low + (self.high - self.low) * self.at_low / (self.at_low - self.at_high)


def graph_indices(
    arm: Arm, graph: ArmGraph, discount: float, depths: Ints, nodes: Ints | None = None
) -> Floats:
    """(depths, nodes) the indices of some nodes, or of all, for increasing depths."""
    asked = np.arange(len(graph.beliefs)) if nodes is None else nodes

    def index_at(rewards: Rewards) -> Floats:
        edges = graph.successors._replace(rewards=graph.beliefs @ rewards.scaled.T)
        return rewards.unscaled(first_roots(edges, discount, depths, asked, graph.exact))

    rewards = scaled_rewards(arm.passive_reward, arm.reward)
    return beside_outliers(rewards, index_at, EXACT if graph.exact else APPROXIMATE)[0]


def graph_work(graph: ArmGraph, depths: Ints, nodes: Ints | None = None) -> float:
    """Roughly how many multiplications `graph_indices` takes."""
    closing = graph.exact * USUAL_STEPS * len(graph.beliefs if nodes is None else nodes)
    slots = (_COARSE + _FINE) * depths[-1] + closing * depths.sum()
    return float(slots) * len(graph.successors.weights)


def first_roots(
    graph: Successors, discount: float, depths: Ints, nodes: Ints, exact: bool = True
) -> Floats:
    """As `graph_indices`, for scaled rewards."""
    # With rewards in [0, 1], two nodes' values differ by at most 1 a slot.
    reach = np.arcsinh(4 * (1 + np.sum(discount ** np.arange(depths[-1]))))
    grid = np.sinh(np.linspace(-reach, reach, _COARSE)) / 4
    bracket = functools.partial(_brackets, graph, discount, depths, nodes)
    likely = np.quantile(bracket(grid).roots(), np.linspace(0, 1, _FINE // 2))
    grid = np.union1d(grid, np.append(likely, np.linspace(likely[0], likely[-1], _FINE // 2)))
    found = bracket(grid)
    pairs = depths.repeat(len(nodes)), np.tile(nodes, len(depths))
    roots = _closed(graph, discount, *pairs, found) if exact else found.roots()
    roots = roots.reshape(len(depths), len(nodes))
    roots[depths == 1] = graph.rewards[nodes, 1] - graph.rewards[nodes, 0]
    return roots


def _brackets(
    graph: Successors, discount: float, depths: Ints, nodes: Ints, grid: Floats
) -> _Brackets:
    parts, rows = [], np.arange(len(nodes))
    for depth, gaps in _induction(graph, discount, grid, depths[-1]):
        if depth in depths:
            own = gaps[nodes]
            high = (own <= 0).argmax(axis=1)
            parts.append([grid[high - 1], grid[high], own[rows, high - 1], own[rows, high]])
    return _Brackets(*np.hstack(parts))


def _closed(
    graph: Successors, discount: float, depths: Ints, nodes: Ints, found: _Brackets
) -> Floats:
    """The root in each bracket, by the Illinois variant of false position."""
    roots, unsettled, moved_low = found.roots(), np.flatnonzero(depths > 1), np.full(len(nodes), -1)
    for _ in range(_STEPS):
        if not len(unsettled):
            break
        gaps = np.zeros(len(nodes))
        for part in spans(len(unsettled), _COLUMNS):
            own = unsettled[part]  # each at its own subsidy, in a column of its own
            for depth, table in _induction(graph, discount, roots[own], depths[own[-1]]):
                if depth >= depths[own[0]]:
                    due = np.flatnonzero(depths[own] == depth)
                    gaps[own[due]] = table[nodes[own[due]], due]
        live = (np.abs(gaps) > _TOLERANCE) & (found.high - found.low > _TOLERANCE)
        up, down = live & (gaps > 0), live & (gaps < 0)
        found.low[up], found.at_low[up] = roots[up], gaps[up]
        found.high[down], found.at_high[down] = roots[down], gaps[down]
        found.at_high[up & (moved_low == 1)] /= 2
        found.at_low[down & (moved_low == 0)] /= 2
        roots, unsettled, moved_low = found.roots(), np.flatnonzero(live), up.astype(int)
    return roots


def _induction(
    graph: Successors, discount: float, subsidies: Floats, slots: int
) -> Iterator[tuple[int, Floats]]:
    """Each depth from 1, and its gaps by node and subsidy, which the next depth overwrites."""
    later, values, gaps = np.zeros((3, len(graph.rewards), len(subsidies)))
    for depth in range(1, slots + 1):
        stop_if_cancelled()
        _step(graph, discount, subsidies, later, values, gaps)
        later, values = values, later
        yield depth, gaps


@kernel
def _step(
    graph: Successors,
    discount: float,
    subsidies: Floats,
    later: Floats,
    values: Floats,
    gaps: Floats,
) -> None:
    """One slot of backward induction. Tables are by node and subsidy."""
    for node in range(len(values)):
        passive, active = values[node], gaps[node]
        for action in range(2):
            total, reward = active if action else passive, graph.rewards[node, action]
            for j in range(len(subsidies)):
                total[j] = reward + (1 - action) * subsidies[j]
            for edge in range(graph.starts[2 * node + action], graph.starts[2 * node + action + 1]):
                weight, following = discount * graph.weights[edge], later[graph.targets[edge]]
                for j in range(len(subsidies)):
                    total[j] += weight * following[j]
        for j in range(len(subsidies)):
            passive[j], active[j] = max(passive[j], active[j]), active[j] - passive[j]
