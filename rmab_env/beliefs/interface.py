"""What a planner knows of an instance: one graph of beliefs, however each arm is seen.

Identical arms are one kind, and share their nodes. At each node, each action has a reward, a cost
and weighted successors. A table by node can be read at the beliefs of a view.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.successors import Successors
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import NOISY
from rmab_env.model.view import View, simulated_view
from rmab_env.support.arrays import Floats, Ints, read_only
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_HORIZON

Table = NDArray[np.floating[Any]]

_LONG_TABLE = 10_000
_EDGES_PER_CHAIN_NODE = 2  # which take as long


class Graph(ABC):
    """Numbered beliefs ("nodes") for each kind of arm. `graph_of` makes one.

    Attributes:
        kind_of: (arms,) each arm's kind.
        bounds: (kinds + 1,) kind i has the nodes from `bounds[i]` to `bounds[i + 1]`.
        size: The number of nodes.
    """

    instance: Instance
    kind_of: Ints
    bounds: Ints
    size: int

    @property
    def parts(self) -> tuple["Graph", ...]:
        """Runs of kinds that are each held in one way, for choosing a kernel or an index."""
        return (self,)

    @property
    def counts(self) -> Ints:
        """(kinds,) how many arms are of each kind."""
        return np.bincount(self.kind_of)

    @property
    def costs(self) -> Floats:
        """(kinds, actions, resources) what an action takes from the budget, at any node."""
        return self.instance.kinds.costs[self.by_kind(self.instance.kind_of)]

    def by_kind(self, by_arm: NDArray[Any]) -> NDArray[Any]:
        """One row for each kind, from rows by arm. Its order need not be the instance's."""
        arms = np.empty(len(self.bounds) - 1, np.int64)
        arms[self.kind_of] = np.arange(len(self.kind_of))
        return by_arm[arms]

    def by_node(self, by_kind: NDArray[Any]) -> NDArray[Any]:
        """Each kind's row, repeated for its nodes."""
        return by_kind.repeat(np.diff(self.bounds), axis=0)

    @property
    @abstractmethod
    def successors(self) -> Successors:
        """Every node's rewards and edges."""

    def successors_of(self, kinds: slice) -> Successors:
        """Those of a range of kinds, with their nodes numbered from 0."""
        return self.successors.part(slice(*self.bounds[[kinds.start, kinds.stop]].tolist()))

    @abstractmethod
    def beliefs_of(self, kind: int) -> Floats:
        """(the kind's nodes, K or more) their zero-padded beliefs."""

    @property
    @abstractmethod
    def start(self) -> Floats:
        """(nodes,) the chance that an arm of the node's kind starts there."""

    @property
    def stays(self) -> Ints:
        """(kinds, 2) the slots of each kind's arrival and departure."""
        return np.tile([0, slots_followed(self.instance)], (len(self.bounds) - 1, 1))

    @property
    def work_per_slot(self) -> float:
        """The time of one slot of backward induction, in that of a two-action chain's node."""
        return len(self.successors.weights) / _EDGES_PER_CHAIN_NODE

    def covers(self, view: View) -> bool:
        """Whether the view's history is sure to lead to its beliefs' nodes."""
        return covers(self.instance, view)

    def look_up(self, table: Table, view: View) -> Floats:
        """(episodes, arms) a table by node at a simulated view; between nodes, interpolated."""
        if table.shape != (self.size,):
            raise InputError(f"the table has shape {table.shape}, not ({self.size},)")
        # A short table is sooner converted than a kernel is compiled for it.
        as_it_is = table.dtype == np.float32 and self.size > _LONG_TABLE
        table = np.ascontiguousarray(table, None if as_it_is else float)
        return self._entries(read_only(table), self._covered(view))

    def nodes(self, view: View) -> Ints:
        """(episodes, arms) the node of every belief of a simulated view, or a near one."""
        return self._entries(read_only(np.empty(0)), self._covered(view)).astype(np.int64)

    def unreached_arms(self, view: View) -> list[int]:
        """Those of `interpolated_arms` whose graphs show that a belief cannot have arisen."""
        return []

    def shortfalls(self, values: Floats, view: View, actions: Ints) -> Floats:
        """(episodes,) the sum over `interpolated_arms` of value less an exact look-ahead on it.

        `values` is by node, for this slot and the next, and `actions` by episode and arm. An arm's
        value is left out of both terms where it has just shown nothing, as those cancel over time.
        """
        return np.zeros(len(view))

    def _covered(self, view: View) -> View:
        if not self.covers(view):
            raise InputError(f"the tables are for the episodes of {self.instance} alone")
        return view

    @abstractmethod
    def _entries(self, table: Table, view: View) -> Floats:
        """`look_up` without its checks. An empty table stands for the nodes' own numbers."""


def slots_followed(instance: Instance) -> int:
    """How far beliefs are followed. With no horizon, they must settle within the longest one."""
    return int(min(instance.longest_stay, MAX_HORIZON))


def interpolated_arms(instance: Instance) -> Ints:
    """The arms whose beliefs may fall between the nodes of their graph."""
    return np.flatnonzero(instance.sights == NOISY)


def covers(own: Instance, view: View) -> bool:
    """Whether the view is the simulator's, within the horizon of this instance."""
    same = view.instance is own or view.instance.fingerprint == own.fingerprint
    return same and view.simulated and view.time < own.horizon


def part_of_view(view: View, part: Instance, arms: Ints) -> View:
    """A simulated view of `part`, the instance of some of its arms."""
    width, history = part.kinds.rewards.shape[2], (view.last_state[:, arms], view.age[:, arms])
    return simulated_view(
        part, lambda: view.beliefs[:, arms, :width], *history, view.time, view.stream
    )
