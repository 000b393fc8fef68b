"""The relaxation on any graph of beliefs. `relaxation` states it."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.interface import Graph
from rmab_env.beliefs.successors import Successors
from rmab_env.model.kinds import PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import dot
from rmab_env.support.threads import spans

_NODES_PER_CALL = 2_000
_CELLS_PER_CALL = 1e7


class Pricing(NamedTuple):
    """Where the dual is evaluated, in units of the rewards' range."""

    prices: Floats  # (slots, resources)
    smoothing: float
    discount: float


class Solved(NamedTuple):
    """Some kinds of arm, solved at given prices."""

    value: float  # of all their arms
    used: Floats  # (slots, resources) in expectation
    leads: Floats  # (slots, actions - 1, nodes) each action's value less the best before it
    values: Floats | None  # (slots + 1, nodes), where beliefs may fall between nodes


class _PricedArms(NamedTuple):
    graph: Successors
    costs: Floats  # (kinds, actions, resources)
    bounds: Ints
    stays: Ints  # (kinds, 2)
    earliest: Floats  # the slots after its arrival from which each node's value is needed


class _Tables(NamedTuple):
    """Those of `Solved`, and scratch."""

    leads: Floats
    values: Floats  # a ring, whose row of a kind's departure stays 0
    masses: Floats  # (2, nodes) the arms at each node in the first slot, then zeros
    used: Floats
    by_action: Floats


class EdgeSolver:
    """Solves the arms of any graph, by its successors. `allowed` is by kind and action.

    Attributes:
        groups: Ranges of kinds, each the work of one call.
    """

    def __init__(self, graph: Graph, allowed: NDArray[np.bool_], scale: float) -> None:
        edges, kinds = graph.successors.barring(graph.by_node(allowed)), len(allowed)
        edges.rewards[:] /= scale
        self._all = _PricedArms(edges, graph.costs, graph.bounds, graph.stays, np.zeros(graph.size))
        self._masses = graph.by_node(graph.counts) * graph.start
        self._ring = ring = graph.instance.longest_stay + 1
        arrivals = graph.by_node(graph.stays[:, 0])
        self._first_rows, self._weights = arrivals % ring, graph.instance.discount**arrivals
        nodes = min(_NODES_PER_CALL, _CELLS_PER_CALL / graph.instance.longest_stay)
        self.groups = spans(kinds, kinds * nodes / graph.size)

    @functools.cached_property
    def _reached(self) -> _PricedArms:
        return self._all._replace(earliest=self._all.graph.steps_from(self._masses > 0))

    def solve(self, kinds: slice, pricing: Pricing, tables: bool) -> Solved:
        """Without `tables`, it skips the nodes at which no arm can be yet."""
        arms = self._all if tables else self._reached
        first, stop = arms.bounds[[kinds.start, kinds.stop]].tolist()
        slots, actions = len(pricing.prices), arms.costs.shape[1]
        values, used = np.zeros((self._ring, stop - first)), np.zeros(pricing.prices.shape)
        leads = (np.zeros if tables else np.empty)(
            (min(slots, self._ring), actions - 1, stop - first)
        )
        masses = np.array([self._masses[first:stop], np.zeros(stop - first)])
        work = _Tables(leads, values, masses, used, np.empty(actions))
        _solve(arms, kinds.start, kinds.stop, pricing, work)
        at_arrival = values[self._first_rows[first:stop], np.arange(stop - first)]
        value = (self._masses[first:stop] * self._weights[first:stop]) @ at_arrival
        return Solved(float(value), used, leads, values)


@inlined
def smoothed_best(first: float, second: float, smoothing: float) -> float:
    """Their maximum, with its kink rounded off. A far lower value costs it no digits."""
    near = max(smoothing - abs(second - first), 0.0)
    return max(first, second) + near * near * (0.25 / smoothing)


@inlined
def smoothed_share(lead: float, smoothing: float) -> float:
    """The slope of `smoothed_best`: the share of arms that take the action with this lead."""
    return min(max(0.5 + lead * (0.5 / smoothing), 0.0), 1.0)


@inlined
def action_value(
    graph: Successors, first: int, node: int, action: int, discount: float, later: Floats
) -> float:
    """The reward and the discounted value after it. `node` and `later` count from `first`."""
    # Unsigned indices skip the check for wrap-around.
    row, total = np.uint32(graph.rewards.shape[1] * (first + node) + action), 0.0
    for edge in range(np.uint64(graph.starts[row]), np.uint64(graph.starts[np.uint32(row + 1)])):
        total += graph.weights[edge] * later[np.uint32(graph.targets[edge] - first)]
    return graph.rewards[np.uint32(first + node), np.uint32(action)] + discount * total


@inlined
def _back_up(
    arms: _PricedArms, kind: int, first: int, pricing: Pricing, tables: _Tables, actions: int
) -> None:
    """Backward induction on one kind. Each action in turn meets the best of those before it."""
    graph, (prices, smoothing, discount), charges = arms.graph, pricing, tables.by_action
    low, high = np.uint32(arms.bounds[kind] - first), np.uint32(arms.bounds[kind + 1] - first)
    arrival, ring = arms.stays[kind, 0], len(tables.values)
    for time in range(arms.stays[kind, 1] - 1, arrival - 1, -1):
        leads, values = tables.leads[time % ring], tables.values[time % ring]
        later = tables.values[(time + 1) % ring]
        for action in range(1, actions):
            charges[action] = dot(prices[time], arms.costs[kind, action], prices.shape[1])
        for node in range(low, high):
            if arms.earliest[np.uint32(first + node)] > time - arrival:
                continue
            best = action_value(graph, first, node, PASSIVE, discount, later)
            for action in range(1, actions):
                worth = action_value(graph, first, node, action, discount, later) - charges[action]
                is_barred = worth == -math.inf  # as those before it may be
                leads[action - 1, node] = worth if is_barred else worth - best
                best = best if is_barred else smoothed_best(best, worth, smoothing)
            values[node] = best


@inlined
def _add_usage(
    arms: _PricedArms, kind: int, first: int, smoothing: float, tables: _Tables, actions: int
) -> None:
    """Run one kind's smoothed policy forward."""
    graph, costs, used, flows = arms.graph, arms.costs[kind], tables.used, tables.by_action
    low, high = np.uint32(arms.bounds[kind] - first), np.uint32(arms.bounds[kind + 1] - first)
    for time in range(arms.stays[kind, 0], arms.stays[kind, 1]):
        turn, leads = (time - arms.stays[kind, 0]) % 2, tables.leads[time % len(tables.values)]
        mass, moved = tables.masses[turn], tables.masses[1 - turn]
        for node in range(low, high):
            if mass[node] == 0:
                continue
            flows[PASSIVE] = mass[node]
            for action in range(1, actions):
                share = smoothed_share(leads[action - 1, node], smoothing)
                for earlier in range(action):
                    flows[earlier] *= 1 - share
                flows[action] = share * mass[node]
            mass[node] = 0.0
            for action in range(actions):
                flow, row = flows[action], np.uint32(actions * (first + node) + action)
                for resource in range(used.shape[1] if action != PASSIVE else 0):
                    used[time, resource] += flow * costs[action, resource]
                if flow > 1e-200:  # far smaller numbers are slow to multiply
                    for edge in range(
                        np.uint64(graph.starts[row]), np.uint64(graph.starts[row + 1])
                    ):
                        moved[np.uint32(graph.targets[edge] - first)] += flow * graph.weights[edge]


@kernel
def _solve(
    arms: _PricedArms, first_kind: int, stop_kind: int, pricing: Pricing, tables: _Tables
) -> None:
    first, actions = arms.bounds[first_kind], arms.costs.shape[1]
    for kind in range(first_kind, stop_kind):
        if actions == 2:  # a constant unrolls the loops
            _back_up(arms, kind, first, pricing, tables, 2)
            _add_usage(arms, kind, first, pricing.smoothing, tables, 2)
        else:
            _back_up(arms, kind, first, pricing, tables, actions)
            _add_usage(arms, kind, first, pricing.smoothing, tables, actions)
