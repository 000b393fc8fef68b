"""The graph of observed and noisy arms, whose edges are stored.

An observed arm's nodes are its states, and its edges the entries of its matrices that are not zero.
A noisy arm has its `arm_graph`, and a table is read between those nodes by the `locator`.
"""

import functools
import itertools
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.beliefs.arm_graph import ArmGraph, arm_graph, corners, observed_successors
from rmab_env.beliefs.interface import Graph, Table, interpolated_arms, slots_followed
from rmab_env.beliefs.locator import Locator, locator_of
from rmab_env.beliefs.look_ahead import Played, sum_shortfalls
from rmab_env.beliefs.successors import Successors, joined
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, NEVER, NOISY
from rmab_env.model.view import View
from rmab_env.support.arrays import Floats, Ints, read_only
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.errors import TooLargeError
from rmab_env.support.limits import MAX_STORED_EDGES
from rmab_env.support.threads import reported_map

_NOISY_EDGES = 8e5  # shared among the kinds of noisy arm
_NOISY_NODES = 60, 1_500  # for each
_AGREEMENT = 1e-6
_BYTES_PER_NODE = 1_200  # its edges, and the tables of a comparison over some 30 slots
_ARMS_PER_TILE = 8  # more rows that lie a power of two apart would share cache sets


class StoredGraph(Graph):
    """Nodes for an instance of observed and noisy arms. `exact_size` is that of `graph_of`."""

    def __init__(self, instance: Instance, exact_size: int = 0) -> None:
        self.instance, self.kind_of, kinds = instance, instance.kind_of, instance.kinds
        is_noisy = kinds.sights == NOISY
        noisy = np.flatnonzero(is_noisy).tolist()
        graphs = _noisy_graphs(instance, exact_size)
        self._noisy_graphs = dict(zip(noisy, graphs, strict=True))
        self._noisy_arms = interpolated_arms(instance)
        self._sets = (is_noisy.cumsum() - 1)[self.kind_of[self._noisy_arms]]  # in the locator
        self._width = int(kinds.states[noisy].max(initial=0))

        sizes = kinds.states.copy()
        sizes[noisy] = [len(graph.beliefs) for graph in graphs]
        self.bounds, self.size = np.append(0, sizes.cumsum()), int(sizes.sum())
        self._firsts = self.bounds[self.kind_of]

    @property
    def successors(self) -> Successors:
        return self._edges_and_start[0]

    @property
    def start(self) -> Floats:
        return self._edges_and_start[1]

    @functools.cached_property
    def _edges_and_start(self) -> tuple[Successors, Floats]:
        """Made on first use, as a table of indices needs neither."""
        kinds, noisy, edges, starts = self.instance.kinds, self._noisy_graphs, [], []
        # Each noisy kind is a run by itself, and observed kinds are taken many at a time.
        cuts = np.unique([0, *noisy, *(kind + 1 for kind in noisy), len(kinds.states)])
        for first, stop in itertools.pairwise(cuts.tolist()):
            if first in noisy:
                edges.append(noisy[first].successors)
                starts.append(noisy[first].start)
            else:
                moves, run = kinds.moves[first:stop], slice(first, stop)
                real = np.arange(moves.shape[3]) < kinds.states[run, None]
                edges.append(observed_successors(moves[:, :, :NEVER], kinds.rewards[run], real))
                starts.append(moves[:, ACTIVE, NEVER][real])
        return joined(edges), np.concatenate(starts)

    def of_kind(self, kind: int) -> ArmGraph:
        """One kind's graph, with its nodes numbered from 0."""
        if kind in self._noisy_graphs:
            return self._noisy_graphs[kind]
        nodes = slice(*self.bounds[kind : kind + 2].tolist())
        return ArmGraph.of_states(self.successors.part(nodes), self.start[nodes])

    def beliefs_of(self, kind: int) -> Floats:
        noisy = self._noisy_graphs.get(kind)
        return noisy.beliefs if noisy else corners(int(self.instance.kinds.states[kind]))

    def unreached_arms(self, view: View) -> list[int]:
        nodes, unreached = self.nodes(view) - self._firsts, []
        for n in self._noisy_arms.tolist():
            own = self._noisy_graphs[int(self.kind_of[n])]
            away = np.abs(own.beliefs[nodes[:, n]] - view.beliefs[:, n, : own.beliefs.shape[1]])
            if own.exact and (away.max() > _AGREEMENT or own.depths[nodes[:, n]].max() > view.time):
                unreached.append(n)
        return unreached

    def shortfalls(
        self, values: Floats, view: View, actions: Ints, shifts: Sequence[Ints] | None = None
    ) -> Floats:
        """`shifts` are those of `interpolated`, for this slot and the next."""
        if not len(self._noisy_arms):
            return np.zeros(len(view))
        history = map(self._by_noisy_arm, (view.last_state, view.age, actions))
        kinds = self.kind_of[self._noisy_arms]
        moved = None if shifts is None else np.ascontiguousarray(np.swapaxes(shifts, 1, 2))
        played = Played(kinds, self._sets, self._noisy_beliefs(view), *history)
        return sum_shortfalls(self.instance, self._locator, played, values, moved)

    def interpolated(self, table: Table, view: View, shifts: Ints | None = None) -> Floats:
        """(episodes, noisy arms) their entries, which lie `shifts` further on in the table."""
        moved = None if shifts is None else np.ascontiguousarray(shifts.T)
        return self._locator.read(table, self._sets, self._noisy_beliefs(view), moved)

    def _entries(self, table: Table, view: View) -> Floats:
        noisy = self._noisy_arms
        if len(noisy) == len(self.kind_of):
            return self.interpolated(table, view)
        # The simulator's arrays are by arm already. Numba would compile writable ones separately.
        states = read_only(np.ascontiguousarray(view.last_state.T, np.int32))
        if len(noisy):  # their signals are no nodes
            states = states.copy()
            states[noisy] = 0
        out = np.empty(view.age.shape)
        _look_up_states(self._firsts, read_only(states), table, out)
        if len(noisy):
            out[:, noisy] = self.interpolated(table, view)
        return out

    def _by_noisy_arm(self, by_episode: NDArray[Any]) -> NDArray[Any]:
        """Arm by arm, so that each one's tree stays in the cache."""
        arms = self._noisy_arms if len(self._noisy_arms) < len(self.kind_of) else slice(None)
        return read_only(np.ascontiguousarray(by_episode.swapaxes(0, 1)[arms]))

    def _noisy_beliefs(self, view: View) -> Floats:
        return self._by_noisy_arm(view.beliefs[..., : self._width])

    @functools.cached_property
    def _locator(self) -> Locator:
        """It leaves out the corners, whose edges may be cruder than a tree node's at one belief."""
        sets, nodes = [], []
        for kind, graph in self._noisy_graphs.items():
            states = graph.beliefs.shape[1]
            sets.append(np.pad(graph.beliefs[states:], ((0, 0), (0, self._width - states))))
            nodes.append(np.arange(self.bounds[kind] + states, self.bounds[kind + 1]))
        return locator_of(sets, np.concatenate(nodes))


def memory_left() -> float:
    """Bytes under the cap of `ulimit -v`. Infinite without a cap, or where use cannot be read."""
    usage = Path("/proc/self/statm")
    if sys.platform != "linux" or not usage.exists():
        return math.inf
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    if allowed == resource.RLIM_INFINITY:
        return math.inf
    return allowed - int(usage.read_text().split()[0]) * resource.getpagesize()


def _noisy_graphs(instance: Instance, exact_size: int) -> list[ArmGraph]:
    """The graph of each noisy kind, if the graphs of all the kinds fit."""
    kinds = instance.kinds
    noisy = kinds.sights == NOISY
    edges_per_node = (kinds.states * kinds.signal_counts.sum(axis=1))[noisy]
    size = int(np.clip(_NOISY_EDGES / max(edges_per_node.sum(), 1), *_NOISY_NODES))
    sizes = np.maximum(size, 6 * kinds.states[noisy])
    edges = float(sizes @ edges_per_node + np.count_nonzero(kinds.moves, (1, 2, 3))[~noisy].sum())
    if edges > MAX_STORED_EDGES:
        raise TooLargeError(
            f"the arms' graphs have about {edges:.0e} edges; the limit is {MAX_STORED_EDGES:.0e}. "
            "Use fewer distinct arms, or a policy without tables, such as myopic"
        )
    needed = _BYTES_PER_NODE * float(sizes.sum() + kinds.states[~noisy].sum())
    if needed > memory_left():
        raise TooLargeError(
            f"the arms' tables need about {needed / 1e9:.1f} GB, more than is left under this "
            "process's limit (ulimit -v). Use fewer distinct arms, or a policy without tables, "
            "such as myopic"
        )
    arms, slots = instance.first_arms[noisy].tolist(), slots_followed(instance)

    def build(i: int) -> ArmGraph:
        return arm_graph(instance.arms[arms[i]], slots, int(sizes[i]), exact_size)

    return reported_map("listing beliefs", build, range(len(arms)))


@kernel
def _look_up_states(firsts: Ints, states: Ints, table: Table, out: Floats) -> None:
    """A few arms at a time, as `states` is by arm and `out` by episode."""
    for start in range(0, len(firsts), _ARMS_PER_TILE):
        for e in range(len(out)):
            for n in range(np.uint32(start), np.uint32(min(start + _ARMS_PER_TILE, len(firsts)))):
                node = np.uint32(firsts[n] + states[n, e])
                out[e, n] = table[node] if len(table) else node
