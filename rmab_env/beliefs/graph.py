"""The graph of an instance: chains for hidden arms, and stored edges for the others."""

from collections.abc import Iterator

import numpy as np

from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.interface import Graph, Table, part_of_view
from rmab_env.beliefs.stored import StoredGraph
from rmab_env.beliefs.successors import Successors, joined
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import HIDDEN
from rmab_env.model.view import View
from rmab_env.support.arrays import Floats, Ints


def graph_of(instance: Instance, exact_size: int = 0) -> Graph:
    """The instance's graph. Stored edges take time and memory, so the instance keeps those.

    Args:
        exact_size: If given, noisy arms keep their whole trees, which may have this many nodes.
    """
    on_chains = instance.kinds.sights == HIDDEN
    if on_chains.all():
        return BeliefGraph(instance)
    build = InstanceGraph if on_chains.any() else StoredGraph
    if exact_size:
        return build(instance, exact_size)
    if "_graph" not in vars(instance):
        vars(instance)["_graph"] = build(instance)
    graph: Graph = vars(instance)["_graph"]
    return graph


class InstanceGraph(Graph):
    """For arms of both sorts: the nodes of the chains, and then those with stored edges."""

    def __init__(self, instance: Instance, exact_size: int = 0) -> None:
        self.instance, on_chains = instance, instance.sights == HIDDEN
        self._arms = np.flatnonzero(on_chains), np.flatnonzero(~on_chains)
        hidden, others = map(instance.part, self._arms)
        self._parts = BeliefGraph(hidden), StoredGraph(others, exact_size)
        self.kind_of, self.bounds = np.empty(len(instance.arms), np.int64), np.zeros(1, np.int64)
        for part, arms in zip(self.parts, self._arms, strict=True):
            self.kind_of[arms] = len(self.bounds) - 1 + part.kind_of
            self.bounds = np.append(self.bounds, self.bounds[-1] + part.bounds[1:])
        self.size = int(self.bounds[-1])

    @property
    def parts(self) -> tuple[Graph, ...]:
        return self._parts

    @property
    def successors(self) -> Successors:
        return joined([part.successors for part in self.parts])

    @property
    def start(self) -> Floats:
        return np.concatenate([part.start for part in self.parts])

    @property
    def work_per_slot(self) -> float:
        return sum(part.work_per_slot for part in self.parts)

    def beliefs_of(self, kind: int) -> Floats:
        (chains, stored), hidden = self.parts, len(self.parts[0].bounds) - 1
        return chains.beliefs_of(kind) if kind < hidden else stored.beliefs_of(kind - hidden)

    def unreached_arms(self, view: View) -> list[int]:
        views = self._views(view)
        return [int(arms[n]) for part, _, arms, own in views for n in part.unreached_arms(own)]

    def shortfalls(self, values: Floats, view: View, actions: Ints) -> Floats:
        total = np.zeros(len(view))
        for part, nodes, arms, own in self._views(view):
            total += part.shortfalls(values[:, nodes], own, actions[:, arms])
        return total

    def _entries(self, table: Table, view: View) -> Floats:
        out = np.empty(view.age.shape)
        for part, nodes, arms, own in self._views(view):
            entries = part._entries(table[nodes], own)
            out[:, arms] = entries if len(table) else nodes.start + entries
        return out

    def _views(self, view: View) -> Iterator[tuple[Graph, slice, Ints, View]]:
        """Each part, with its nodes, its arms and its own view."""
        first = 0
        for part, arms in zip(self.parts, self._arms, strict=True):
            own = part_of_view(view, part.instance, arms)
            yield part, slice(first, first + part.size), arms, own
            first += part.size
