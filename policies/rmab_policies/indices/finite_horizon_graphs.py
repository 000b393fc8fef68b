"""The finite-horizon index of observed and noisy arms, on their graphs of beliefs.

Backward induction at a grid of subsidies gives the gap of every node at every depth, and so a
bracket of each first root. The gap is piecewise linear in the subsidy, so secants close a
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

USUAL_STEPS = 5  # to close a bracket

_COARSE, _FINE = 16, 64  # subsidies in the two grids
_COLUMNS = 64
_TOLERANCE = 1e-12  # of the rewards' range
_STEPS = 100
_DENSE = 0.2  # with this share of all possible edges, a product of full matrices is the quicker


class _Brackets(NamedTuple):
    """The gap is positive at `low`, and not at `high`."""

    low: Floats
    high: Floats
    at_low: Floats
    at_high: Floats

    def roots(self) -> Floats:
        return self.low + (self.high - self.low) * self.at_low / (self.at_low - self.at_high)


class _Induction:
    def __init__(self, graph: Successors, discount: float) -> None:
        is_dense = len(graph.weights) > _DENSE * graph.rewards.size * len(graph.rewards)
        self.graph, self.discount = graph, discount
        self.moves = discount * graph.matrix().toarray() if is_dense else None

    def __call__(self, subsidies: Floats, slots: int) -> Iterator[tuple[int, Floats]]:
        """Each depth from 1, and its gaps by node and subsidy, which the next depth overwrites."""
        later, values, gaps = np.zeros((3, len(self.graph.rewards), len(subsidies)))
        for depth in range(1, slots + 1):
            stop_if_cancelled()
            if self.moves is None:
                _step(self.graph, self.discount, subsidies, later, values, gaps)
            else:
                totals = self.moves @ later + self.graph.rewards.reshape(-1, 1)
                passive, active = totals[::2] + subsidies, totals[1::2]
                values, gaps = np.maximum(passive, active), active - passive
            later, values = values, later
            yield depth, gaps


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
    induction = _Induction(graph, discount)
    bracket = functools.partial(_brackets, induction, depths, nodes)
    likely = np.quantile(bracket(grid).roots(), np.linspace(0, 1, _FINE // 2))
    grid = np.union1d(grid, np.append(likely, np.linspace(likely[0], likely[-1], _FINE // 2)))
    found = bracket(grid)
    pairs = depths.repeat(len(nodes)), np.tile(nodes, len(depths))
    roots = _closed(induction, *pairs, found) if exact else found.roots()
    roots = roots.reshape(len(depths), len(nodes))
    roots[depths == 1] = graph.rewards[nodes, 1] - graph.rewards[nodes, 0]
    return roots


def _brackets(induction: _Induction, depths: Ints, nodes: Ints, grid: Floats) -> _Brackets:
    parts, rows = [], np.arange(len(nodes))
    for depth, gaps in induction(grid, depths[-1]):
        if depth in depths:
            own = gaps[nodes]
            high = (own <= 0).argmax(axis=1)
            parts.append([grid[high - 1], grid[high], own[rows, high - 1], own[rows, high]])
    return _Brackets(*np.hstack(parts))


def _closed(induction: _Induction, depths: Ints, nodes: Ints, found: _Brackets) -> Floats:
    """The root in each bracket, by secants, or by halving where they leave it or are slow."""
    roots, unsettled, (low, high, at_low, at_high) = found.roots(), depths > 1, found
    before, gaps_before = np.where(at_low < -at_high, [low, at_low], [high, at_high])
    for step in range(_STEPS):
        if not unsettled.any():
            break
        gaps, asked = np.zeros(len(nodes)), np.flatnonzero(unsettled)
        for part in spans(len(asked), _COLUMNS):
            own = asked[part]  # each at its own subsidy, in a column of its own
            for depth, table in induction(roots[own], depths[own[-1]]):
                if depth >= depths[own[0]]:
                    due = np.flatnonzero(depths[own] == depth)
                    gaps[own[due]] = table[nodes[own[due]], due]
        low, high = np.where(gaps > 0, roots, low), np.where(gaps < 0, roots, high)
        unsettled = (np.abs(gaps) > _TOLERANCE) & (high - low > _TOLERANCE)
        with np.errstate(all="ignore"):
            secant = roots - gaps * (roots - before) / (gaps - gaps_before)
        trusted = (low < secant) & (secant < high) & (step < _STEPS // 4)
        following = np.where(trusted, secant, (low + high) / 2)
        before, gaps_before, roots = roots, gaps, np.where(unsettled, following, roots)
    return roots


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
