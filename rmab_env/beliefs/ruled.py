"""The graph that planners see under rules: a node is a belief and how long the arm has rested.

A kind's rests are counted in "levels": one for each number of passive slots that a rule tells
apart, and then one for each slot of a first rest in which `min_rest` would otherwise bar the arm.
An action that a rule bars has no edges, and a reward of minus infinity.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.interface import Graph, Table, interpolated_arms, part_of_view
from rmab_env.beliefs.look_ahead import ABSENT
from rmab_env.beliefs.stored import StoredGraph
from rmab_env.beliefs.successors import Successors
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, HIDDEN, OBSERVED, PASSIVE
from rmab_env.model.rules import UNLIMITED, Rules
from rmab_env.model.view import View
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, TooLargeError
from rmab_env.support.limits import MAX_STORED_EDGES

_NO_LEVEL = -1


def planning_graph(instance: Instance, exact_size: int = 0) -> Graph:
    """`graph_of`, with any rules in it. The instance keeps the usual one."""
    if instance.rules is None:
        return graph_of(instance, exact_size)
    if exact_size:
        return RuledGraph(graph_of(instance, exact_size), instance.rules)
    if "_ruled_graph" not in vars(instance):
        vars(instance)["_ruled_graph"] = RuledGraph(graph_of(instance), instance.rules)
    graph: Graph = vars(instance)["_ruled_graph"]
    return graph


class RuledGraph(Graph):
    """Arms are of one kind here if they also have the same rules.

    Each level has a place for every belief of its kind. A hidden arm's belief nearly tells its
    rest, so only the places that it can reach are nodes.
    """

    def __init__(self, beliefs: Graph, rules: Rules) -> None:
        self.instance, self._beliefs, self._rules = beliefs.instance, beliefs, rules
        settings = rules.min_rest, rules.max_rest, rules.arrival, rules.departure, rules.rested
        rows = np.column_stack([beliefs.kind_of, *settings, rules.was_active])
        _, arms, self.kind_of = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        self._is_bound = rules.max_rest < UNLIMITED
        self._last_level = np.where(self._is_bound, rules.max_rest, rules.min_rest)
        counts = (self._last_level + 1 + self._is_bound * rules.min_rest)[arms]
        sizes = np.diff(beliefs.bounds)[beliefs.kind_of[arms]]
        if (places := float(counts @ sizes)) > MAX_STORED_EDGES:
            raise TooLargeError(
                f"the arms have {places:.0e} pairs of a belief and a rest; the limit is "
                f"{MAX_STORED_EDGES:.0e}. Use shorter rests or fewer distinct arms"
            )
        self._first_level = (counts.cumsum() - counts)[self.kind_of]
        self._arm_of, sizes = arms.repeat(counts), sizes.repeat(counts)  # by level
        first_places = sizes.cumsum() - sizes
        # A belief's node in `beliefs`, plus the shift of a level, is its place.
        self._shifts = first_places - beliefs.bounds[beliefs.kind_of[self._arm_of]]
        self._link_levels()

        edges, first_levels = beliefs.successors, self._levels(rules.rested, ~rules.was_active)
        levels = np.arange(len(sizes), dtype=np.int32).repeat(sizes)
        nodes = np.arange(len(levels)) - self._shifts[levels]
        start = beliefs.start[nodes] * (levels == first_levels[self._arm_of[levels]])
        is_node = self._reachable(edges, nodes, levels, start > 0)
        self._node_at = np.where(is_node, is_node.cumsum(dtype=np.int32) - 1, -1)
        self._belief_of, self._level_of, self._start = (
            nodes[is_node],
            levels[is_node],
            start[is_node],
        )
        self.size = len(self._start)
        self.bounds = self._level_of.searchsorted(np.append(0, counts.cumsum()))
        self._successors = self._linked(edges)

    def _link_levels(self) -> None:
        """By level: whether the arm may act, and the level after a rest."""
        arms, levels = self._arm_of, np.arange(len(self._arm_of))
        least, last = self._rules.min_rest[arms], self._last_level[arms]
        own = levels - self._first_level[arms]
        self._may_act = own >= least
        self._after_rest = np.select(
            [(own == last) & self._is_bound[arms], own == last, own == last + least],
            [_NO_LEVEL, levels, levels - last],
            levels + 1,
        )

    def _levels_in(self, view: View) -> Ints:
        if view.rested is None:
            return self._first_level
        return self._levels(view.rested, view.restrictions.waits == 0)

    def _levels(self, rested: Ints, is_free: NDArray[np.bool_]) -> Ints:
        """Each arm's level, from its rest and whether `min_rest` lets it act."""
        is_exempt = (rested < self._rules.min_rest) & is_free
        exempt = self._last_level + (1 + rested) * self._is_bound
        return self._first_level + np.where(is_exempt, exempt, rested.clip(max=self._last_level))

    def _reachable(
        self, edges: Successors, nodes: Ints, levels: Ints, is_start: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """By place. A hidden arm rests along one path from its start, and from each activation."""
        arms, actions = self._arm_of, edges.rewards.shape[1]
        is_final = self._after_rest == np.arange(len(arms))
        is_node = (is_final | (self.instance.sights[arms] != HIDDEN))[levels]
        is_active = (np.arange(edges.rewards.size) % actions != PASSIVE).repeat(
            np.diff(edges.starts)
        )
        is_shown = np.bincount(edges.targets[is_active], minlength=len(edges.rewards)) > 0
        is_fresh = is_shown[nodes] & (levels == self._first_level[arms][levels])
        places = np.flatnonzero((is_start | is_fresh) & ~is_node)
        while len(places):
            is_node[places] = True
            places = places[self._after_rest[levels[places]] != _NO_LEVEL]
            following = edges.targets[edges.starts[actions * nodes[places]]]
            places = following + self._shifts[self._after_rest[levels[places]]]
            places = places[~is_node[places]]
        return is_node

    def _linked(self, edges: Successors) -> Successors:
        beliefs, levels, actions = self._belief_of, self._level_of, edges.rewards.shape[1]
        arms = self._arm_of[levels]
        following = self._first_level[arms][:, None].repeat(actions, axis=1)
        following[:, PASSIVE] = self._after_rest[levels]
        is_allowed = following != _NO_LEVEL
        is_allowed[:, ACTIVE:] = self._may_act[levels, None]
        if self._rules.allowed is not None:
            seen = self.instance.sights[arms] == OBSERVED
            states = (beliefs - self._beliefs.bounds[self._beliefs.kind_of[arms]])[seen]
            is_allowed[seen] &= self._rules.allowed[
                self.instance.kind_of[arms[seen]], :actions, states
            ]
        rows = (actions * beliefs[:, None] + np.arange(actions)).ravel()
        starts, picked = edges.of_rows(rows, is_allowed.ravel())
        places = edges.targets[picked] + self._shifts[following.ravel()].repeat(np.diff(starts))
        found = edges.rewards[beliefs], starts, self._node_at[places], edges.weights[picked]
        return Successors(*found).barring(is_allowed)

    @property
    def successors(self) -> Successors:
        return self._successors

    @property
    def start(self) -> Floats:
        return self._start

    @property
    def stays(self) -> Ints:
        return self.by_kind(np.column_stack([self._rules.arrival, self._rules.departure])).astype(
            int
        )

    def beliefs_of(self, kind: int) -> Floats:
        own = self.by_kind(self._beliefs.kind_of)[kind]
        nodes = self._belief_of[self.bounds[kind] : self.bounds[kind + 1]]
        return self._beliefs.beliefs_of(own)[nodes - self._beliefs.bounds[own]]

    def moved(self, move: Callable[[Graph], Ints]) -> Ints:
        """By node, the one with its rest and the belief that `move` gives it, or else itself."""
        nodes = self._node_at[move(self._beliefs)[self._belief_of] + self._shifts[self._level_of]]
        return np.where(nodes < 0, np.arange(self.size), nodes)

    def unreached_arms(self, view: View) -> list[int]:
        return self._beliefs.unreached_arms(view)

    def shortfalls(self, values: Floats, view: View, actions: Ints) -> Floats:
        stored, arms, own = self._stored(view)
        now = np.broadcast_to(self._levels_in(view), actions.shape)
        later = np.where(actions == PASSIVE, self._after_rest[now], self._first_level)
        shifts = [self._noisy_shifts(levels, stored) for levels in (now, later)]
        actions = np.where(self._rules.present(view.time), actions, ABSENT)
        return stored.shortfalls(values, own, actions[:, arms], shifts)

    def _entries(self, table: Table, view: View) -> Floats:
        levels = self._levels_in(view)
        nodes = self._node_at[self._beliefs.nodes(view) + self._shifts[levels]]
        if nodes.min() < 0:
            n = np.argwhere(nodes < 0)[0, 1]
            raise InputError(f"the view: arm {n} cannot have both that age and that rest")
        entries = np.asarray(table[nodes] if len(table) else nodes, float)
        if len(table) and len(noisy := interpolated_arms(self.instance)):
            stored, _, own = self._stored(view)
            shifts = self._noisy_shifts(np.broadcast_to(levels, nodes.shape), stored)
            entries[:, noisy] = stored.interpolated(table, own, shifts)
        return entries

    def _stored(self, view: View) -> tuple[StoredGraph, Ints, View]:
        """The part of the beliefs' graph that has the noisy arms, with its arms and its view."""
        stored, arms = self._beliefs.parts[-1], np.flatnonzero(self.instance.sights != HIDDEN)
        assert isinstance(stored, StoredGraph)
        return stored, arms, part_of_view(view, stored.instance, arms)

    def _noisy_shifts(self, levels: Ints, stored: StoredGraph) -> Ints:
        """(episodes, noisy arms) from their nodes in `stored` to ours, which fill a level."""
        noisy = interpolated_arms(self.instance)
        firsts = self._beliefs.bounds[self._beliefs.kind_of[noisy]]
        nodes = self._node_at[firsts + self._shifts[levels[:, noisy]]]
        return np.asarray(nodes - firsts + self._beliefs.size - stored.size)
