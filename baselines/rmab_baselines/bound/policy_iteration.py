"""Single arms with no horizon, solved at one price for each resource by policy iteration.

Most of a hidden arm's nodes can be entered only by resting at the node before. So a policy is
valued on the other nodes alone, the "hubs": from each, the arm rests along a run of nodes and then
moves to a hub. One backward sweep improves every run. At discount 1 an action is judged first by
the gain that it leads to, and then by its relative value (Howard 1960), which serves any chain.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_baselines.bound.graph_kernels import Pricing, Solved
from rmab_baselines.markov import MarkovChain
from rmab_env import TooLargeError
from rmab_env.beliefs.interface import Graph
from rmab_env.beliefs.successors import Successors
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.limits import MAX_HORIZON, MAX_STORED_EDGES
from rmab_env.support.threads import spans

_TIE = 1e-10  # in ordinary rewards: an action must be this much better to replace another
_ROUNDING = 1e-13  # of a value
_WORK_PER_CALL = 1e6


class _Runs(NamedTuple):
    """A policy, as what follows each hub."""

    ends: Ints  # the last node of the run
    actions: Ints  # taken there


class _Arms(NamedTuple):
    graph: Successors
    bounds: Ints
    is_hub: NDArray[np.bool_]  # with a last entry past the nodes
    hubs: Ints
    discount: float
    tie: float


class EndlessSolver:
    """Gives the results of `EdgeSolver` for one row of prices, which holds in every slot."""

    def __init__(self, graph: Graph, allowed: NDArray[np.bool_], scale: float) -> None:
        if (edges := graph.work_per_slot * 4) > MAX_STORED_EDGES:
            raise TooLargeError(
                f"with no horizon, the arms' graphs have about {edges:.0e} edges; the limit is "
                f"{MAX_STORED_EDGES:.0e}. Use fewer distinct arms, or give a horizon"
            )
        self._graph, self._allowed, self._scale = graph, allowed, scale
        self._masses, self._costs = graph.by_node(graph.counts) * graph.start, graph.costs
        self.groups = spans(len(allowed), len(allowed) * _WORK_PER_CALL / graph.work_per_slot)
        self._built: dict[int, Group] = {}

    def group(self, kinds: slice) -> "Group":
        """One of the `groups`, which keeps its policy from one price to the next."""
        if kinds.start not in self._built:
            instance, bounds = (
                self._graph.instance,
                self._graph.bounds[kinds.start : kinds.stop + 1],
            )
            allowed = self._allowed[kinds].repeat(np.diff(bounds), axis=0)
            edges = self._graph.successors_of(kinds).barring(allowed)
            edges.rewards[:] /= self._scale
            masses, tie = self._masses[bounds[0] : bounds[-1]], instance.ordinary_range * _TIE
            is_hub = np.append(_is_hub(edges) | (masses > 0), True)
            hubs = np.flatnonzero(is_hub[:-1])
            arms = edges, bounds - bounds[0], is_hub, hubs, instance.discount, tie / self._scale
            self._built[kinds.start] = Group(_Arms(*arms), self._costs[kinds], masses)
        return self._built[kinds.start]

    def solve(self, kinds: slice, pricing: Pricing, tables: bool) -> Solved:
        return self.group(kinds).solve(pricing.prices[0], tables)


def _is_hub(graph: Successors) -> NDArray[np.bool_]:
    nodes, actions = graph.rewards.shape
    firsts = graph.starts[PASSIVE:-1:actions]
    is_certain = graph.starts[PASSIVE + 1 :: actions] == firsts + 1
    rests_on = is_certain & (graph.targets.take(firsts, mode="clip") == np.arange(1, nodes + 1))
    return np.asarray((np.bincount(graph.targets, minlength=nodes) != 1) | ~np.roll(rests_on, 1))


class Group:
    """Some kinds of arm.

    Attributes:
        policies: The best one at each of the prices so far.
        gains: (nodes,) those of the last `solve` with tables. They are 0 if there is a discount.
    """

    def __init__(self, arms: _Arms, costs: Floats, masses: Floats) -> None:
        self._arms, self._masses = arms, masses[arms.hubs]
        self._costs, self._kinds = costs, arms.bounds.searchsorted(arms.hubs, "right") - 1
        self.policies: list[_Runs] = []
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._actions = np.isfinite(self._arms.graph.rewards).argmax(axis=1).astype(np.int8)
        self._follow()

    def _follow(self) -> None:
        ends, self._rewards = np.empty_like(self._arms.hubs), np.empty(len(self._arms.hubs))
        _follow_runs(self._arms, self._actions, ends, self._rewards)
        self._runs = _Runs(ends, self._actions[ends])

    @cached_property
    def _moves_to_hubs(self) -> Ints:
        return self._arms.is_hub.cumsum(dtype=np.int32) - 1

    def _chain(self, runs: _Runs) -> MarkovChain:
        graph, hubs = self._arms.graph, self._arms.hubs
        rows = runs.ends * graph.rewards.shape[1] + runs.actions
        moves = graph.rows_onto(rows, self._moves_to_hubs, len(hubs))
        if self._arms.discount == 1:  # what rounding leaves of a settled belief joins no classes
            moves.data[moves.data < self._arms.tie / 100] = 0.0
        return MarkovChain(moves, self._arms.discount, runs.ends - hubs + 1.0)

    def solve(self, prices: Floats, tables: bool) -> Solved:
        """Where several policies are best, tables must not depend on the prices tried before."""
        arms, charges = self._arms, self._costs @ prices
        if tables:
            self._start_afresh()
        gains, values = np.zeros((2, len(self._actions)))
        unsettled = np.arange(len(charges))
        tried = set()  # only rounding can bring back any but the last
        while (key := b"".join(map(bytes, self._runs))) not in tried:
            tried.add(key)
            runs, chain = self._runs, self._chain(self._runs)
            spent = self._costs[self._kinds, runs.actions]
            spent *= arms.discount ** (runs.ends - arms.hubs)[:, None]
            gains[arms.hubs], values[arms.hubs] = chain.values(self._rewards - spent @ prices)
            _improve(arms, unsettled, charges, gains, values, self._actions)
            self._follow()
            unsettled = np.unique(self._kinds[np.not_equal(runs, self._runs).any(axis=0)])
        self.policies.append(runs)
        value = self._masses @ (gains if arms.discount == 1 else values)[arms.hubs]
        value += self._masses.sum() * arms.tie / (1 - arms.discount or 1)  # what ties may hide
        used = chain.visits(self._masses) @ spent
        if not tables:
            return Solved(float(value), used[None], np.empty(0), None)
        self.gains = gains
        return Solved(float(value), used[None], self._leads(charges, values)[None], values[None])

    def _leads(self, charges: Floats, values: Floats) -> Floats:
        """(actions - 1, nodes). A change of gain counts as lasting for the longest horizon."""
        graph, bounds = self._arms.graph, self._arms.bounds
        later = (graph.matrix() @ np.c_[values, self.gains]).reshape(*graph.rewards.shape, 2)
        worths = graph.rewards - charges.repeat(np.diff(bounds), axis=0)
        worths += self._arms.discount * later[..., 0]
        forgone = self.gains[:, None] - later[..., 1]
        worths -= MAX_HORIZON * forgone * (forgone > self._arms.tie)
        active, before = worths[:, ACTIVE:], np.maximum.accumulate(worths, axis=1)[:, :-1]
        return np.subtract(active, before, out=active, where=active > -np.inf).T

    def add_shares(self, runs: _Runs, weight: float, shares: Floats) -> None:
        """Add to (nodes, actions) how many arms take each action at each node, in a mean slot."""
        hubs, visits = self._arms.hubs, weight * self._chain(runs).visits(self._masses)
        lengths = runs.ends - hubs + 1
        run = np.arange(len(hubs)).repeat(lengths)
        rested = np.arange(len(run)) - (lengths.cumsum() - lengths)[run]
        actions = np.where(rested == lengths[run] - 1, runs.actions[run], PASSIVE)
        shares[hubs[run] + rested, actions] += visits[run] * self._arms.discount**rested


@kernel
def _follow_runs(arms: _Arms, actions: Ints, ends: Ints, rewards: Floats) -> None:
    """Each run's last node, and its discounted reward."""
    for run in range(len(arms.hubs)):
        node, weight = arms.hubs[run], 1.0
        total = arms.graph.rewards[node, actions[node]]
        while actions[node] == PASSIVE and not arms.is_hub[node + 1]:
            node, weight = node + 1, weight * arms.discount
            total += weight * arms.graph.rewards[node, actions[node]]
        ends[run], rewards[run] = node, total


@kernel
def _improve(
    arms: _Arms, kinds: Ints, charges: Floats, gains: Floats, values: Floats, actions: Ints
) -> None:
    """Change each action that another beats, given the hubs' values, and fill in the others'."""
    (rewards, starts, targets, weights), count = arms.graph, charges.shape[1]
    for kind in kinds:
        for node in range(arms.bounds[kind + 1] - 1, arms.bounds[kind] - 1, -1):
            best_gain, best, action = -math.inf, -math.inf, int(actions[node])
            for _ in range(count):  # from the present action, which so wins ties
                gain, later, row = 0.0, 0.0, np.uint64(count * node + action)
                for edge in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                    gain += weights[edge] * gains[np.uint32(targets[edge])]
                    later += weights[edge] * values[np.uint32(targets[edge])]
                worth = rewards[node, action] - charges[kind, action] + arms.discount * later
                tie = arms.tie + _ROUNDING * abs(gain)
                is_better = gain >= best_gain - tie and worth > best + tie + _ROUNDING * abs(worth)
                if worth > -math.inf and (gain > best_gain + tie or is_better):
                    best_gain, best, actions[node] = gain, worth, action
                action = action + 1 if action + 1 < count else 0
            if not arms.is_hub[node]:
                gains[node], values[node] = best_gain, best - best_gain
