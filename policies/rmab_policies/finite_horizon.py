"""The policy that ranks arms by the index for the time that is left."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rmab_env import View
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.graph import graph_of
from rmab_env.model.view_checks import check_time_left, checked_view
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_DEPTH
from rmab_policies.indices.batches import check_work
from rmab_policies.indices.finite_horizon_graphs import graph_table, table_work
from rmab_policies.indices.hidden.lookahead import finite_horizon_work, stack_finite_horizon
from rmab_policies.indices.tables import stacked_indices, tabulate
from rmab_policies.indices.whittle import check_rankable, finite_horizon_index
from rmab_policies.policy import Policy, index_by_arm

__all__ = ["FiniteHorizon", "finite_horizon_index"]

_MAX_REMEMBERED = 30_000_000  # indices, over all depths


class FiniteHorizon(Policy):
    """Activates the arms with the highest `finite_horizon_index` for the slots that are left.

    It takes any discount, 1 included. With costs it ranks by index over cost.

    Args:
        instance: The instance to play.
        max_depth: The most slots left that it counts, so that a long horizon costs no more a slot.

    Raises:
        InputError: If there are more than two actions, or several resources.

    >>> round(exact_value("six-arm", FiniteHorizon), 3)
    5.096
    """

    name = "finite-horizon"
    thread_safe = True
    _others: Floats = np.empty((MAX_DEPTH, 0))  # by depth, the nodes that follow the chains

    def __init__(self, instance: InstanceLike, max_depth: int = 20) -> None:
        super().__init__(instance)
        check_rankable(self.instance)
        self.max_depth = checks.whole_number("max_depth", max_depth, limit=MAX_DEPTH)
        depth = min(self.max_depth, self.instance.horizon)
        discount, self._graph = self.instance.discount, graph_of(self.instance)

        def left_for_later(chains: BeliefGraph) -> Floats:
            check_work(len(chains.counts) * depth * finite_horizon_work(chains.width, depth))
            return np.empty((depth, 0))

        self._others = tabulate(
            self._graph,
            left_for_later,
            lambda arm, graph: graph_table(arm, graph, discount, depth),
            lambda graph: table_work(graph, depth),
        )
        # By depth. Few beliefs of the chains are ever met, so entries are NaN until one is.
        self._tables: dict[int, Floats] = {}

    def scores(self, view: View) -> Floats:
        view, graph = checked_view(view), self._graph
        check_time_left(view)
        depth = checks.whole_number("depth", min(view.slots_left, self.max_depth), limit=MAX_DEPTH)
        settings: dict[str, Any] = {"discount": self.instance.discount, "depth": depth}
        if not graph.covers(view):
            return index_by_arm(graph.instance, view, partial(finite_horizon_index, **settings))
        table = self._tables.get(depth)
        if table is None:
            table = np.full(graph.size, np.nan)
            table[graph.size - self._others.shape[1] :] = self._others[depth - 1]
            if len(self._tables) * graph.size < _MAX_REMEMBERED:
                table = self._tables.setdefault(depth, table)
        scores = graph.look_up(table, view)
        missing = np.isnan(scores)
        if not missing.any():
            return scores
        chains, new = graph.parts[0], np.unique(graph.nodes(view)[missing])
        assert isinstance(chains, BeliefGraph), "all other nodes were filled in advance"
        by_stack = partial(stack_finite_horizon, chains.instance.kinds, **settings)
        # Threads may race to fill an entry, but they write the same number.
        table[new] = stacked_indices(chains, new, by_stack)
        return graph.look_up(table, view)
