"""The policy that ranks arms by the index for the time that is left."""

from __future__ import annotations

from functools import partial

import numpy as np

from rmab_env import View
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.stored import StoredGraph
from rmab_env.model.view_checks import check_time_left, checked_view
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.limits import MAX_DEPTH
from rmab_policies.indices.batches import check_work
from rmab_policies.indices.finite_horizon_graphs import graph_indices, graph_work
from rmab_policies.indices.hidden.lookahead import finite_horizon_indices, finite_horizon_work
from rmab_policies.indices.tables import (
    kinds_on_edges,
    look_up_filling,
    stacked_indices,
    tables_on_edges,
)
from rmab_policies.indices.whittle import check_rankable, finite_horizon_index
from rmab_policies.policy import Policy, index_by_arm

_REMEMBERED = 30_000_000  # indices, over all depths


class FiniteHorizon(Policy):
    """Activates the arms with the highest `finite_horizon_index` for the slots that are left.

    It takes any discount, 1 included. With costs it ranks by index over cost. An arm that departs
    counts the slots until then.

    Args:
        instance: The instance to play.
        max_depth: The most slots left that it counts, so that a long horizon costs no more a slot.

    Raises:
        InputError: If there are more than two actions, several resources, or no horizon.

    >>> round(exact_value("six-arm", FiniteHorizon), 3)
    5.096
    """

    name = "finite-horizon"
    thread_safe = True

    def __init__(self, instance: InstanceLike, max_depth: int = 20) -> None:
        super().__init__(instance)
        self.instance.check_horizon("whittle or lagrangian")
        check_rankable(self.instance)
        self.max_depth = checks.whole_number("max_depth", max_depth, limit=MAX_DEPTH)
        depth = min(self.max_depth, self.instance.longest_stay)
        self._graph = graph = graph_of(self.instance)
        if isinstance(chains := graph.parts[0], BeliefGraph):
            check_work(len(chains.counts) * depth * finite_horizon_work(chains.width, depth))
        depths = np.arange(1, depth + 1)
        of_kind = StoredGraph.of_kind
        check_work(sum(graph_work(own, depths) for _, own in kinds_on_edges(graph, of_kind)))
        table_of = partial(graph_indices, discount=self.instance.discount, depths=depths)
        self._others = np.hstack([np.empty((depth, 0)), *tables_on_edges(graph, of_kind, table_of)])
        # By depth. Few beliefs of the chains are ever met, so entries are NaN until one is.
        self._tables: dict[int, Floats] = {}

    def scores(self, view: View) -> Floats:
        view = checked_view(view)
        check_time_left(view)
        if (rules := view.instance.rules) is None:
            return self._indices(view, min(view.slots_left, self.max_depth))
        depths = (rules.departure - view.time).clip(max=self.max_depth) * rules.present(view.time)
        scores = np.zeros(np.shape(view.age))
        for depth in np.unique(depths[depths > 0]).tolist():
            np.copyto(scores, self._indices(view, depth, depths == depth), where=depths == depth)
        return scores

    def _indices(self, view: View, depth: int, wanted: Flags | bool = True) -> Floats:
        graph, depth = self._graph, checks.whole_number("depth", depth, limit=MAX_DEPTH)
        by_arm = partial(finite_horizon_index, discount=self.instance.discount, depth=depth)
        if not graph.covers(view):
            return index_by_arm(graph.instance, view, by_arm)
        table = self._tables.get(depth)
        if table is None:
            table = np.full(graph.size, np.nan)
            table[graph.size - self._others.shape[1] :] = self._others[depth - 1]
            if len(self._tables) * graph.size < _REMEMBERED:
                table = self._tables.setdefault(depth, table)
        by_stack = partial(finite_horizon_indices, discount=self.instance.discount, depth=depth)

        def fill(chains: BeliefGraph, new: Ints) -> None:
            table[new] = stacked_indices(chains, new, by_arm, by_stack)

        return look_up_filling(graph, table, view, fill, wanted)
