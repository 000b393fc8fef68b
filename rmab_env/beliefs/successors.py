"""Arms as a planner sees them: for each node and action, a reward and weighted successors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy import sparse


class Successors(NamedTuple):
    """With A actions, action a at node i has the edges from `starts[A i + a]` to the next start.

    Edges have positive weights, and the likeliest comes first. The graph does not know the budget,
    so planners bar the actions that a slot does not allow, such as those that an arm lacks.
    """

    rewards: Floats  # (nodes, actions) expected
    starts: Ints
    targets: Ints
    weights: Floats

    def part(self, nodes: slice) -> "Successors":
        """The graph of a range of nodes that no edge leaves, numbered from 0."""
        actions = self.rewards.shape[1]
        starts = self.starts[actions * nodes.start : actions * nodes.stop + 1]
        edges = slice(starts[0], starts[-1])
        targets = self.targets[edges] - np.int32(nodes.start)
        return Successors(self.rewards[nodes], starts - starts[0], targets, self.weights[edges])

    def padded(self, actions: int) -> "Successors":
        """The graph with actions added that have no reward and no edges, up to so many."""
        if not (missing := actions - self.rewards.shape[1]):
            return self
        added = (0, 0), (0, missing)
        lengths = np.pad(np.diff(self.starts).reshape(self.rewards.shape), added)
        starts = np.append(0, lengths.cumsum())
        return self._replace(rewards=np.pad(self.rewards, added), starts=starts)

    def barring(self, allowed: NDArray[np.bool_]) -> "Successors":
        """The graph with a reward of minus infinity where (nodes, actions) `allowed` is false."""
        rewards = np.where(allowed[:, : self.rewards.shape[1]], self.rewards, -np.inf)
        return self._replace(rewards=rewards)

    def leading_to(self, targets: Ints) -> "Successors":
        """A graph of as many nodes, where all actions pay nothing and lead to the node's target."""
        rewards = np.zeros(self.rewards.shape)
        return from_tables(rewards, targets.repeat(self.rewards.shape[1]), np.ones(rewards.shape))

    def matrix(self) -> "sparse.csr_matrix":
        """Row A i + a is the law of the node that follows action a at node i."""
        from scipy import sparse  # slow to load, and few planners need it

        shape = self.rewards.size, len(self.rewards)
        return sparse.csr_matrix((self.weights, self.targets, self.starts), shape, copy=True)

    def of_rows(self, rows: Ints, kept: NDArray[np.bool_] | bool = True) -> tuple[Ints, Ints]:
        """The `starts` of some rows, and their edges' numbers. A row that is not kept is empty."""
        lengths = (self.starts[rows + 1] - self.starts[rows]) * kept
        starts = np.append(0, lengths.cumsum())
        return starts, np.arange(starts[-1]) + (self.starts[rows] - starts[:-1]).repeat(lengths)

    def rows_onto(self, rows: Ints, columns: Ints, width: int) -> "sparse.csr_matrix":
        """Some rows of `matrix`, in which the node that follows has its entry in `columns`."""
        from scipy import sparse

        starts, edges = self.of_rows(rows)
        entries = self.weights[edges], columns[self.targets[edges]], starts
        return sparse.csr_matrix(entries, (len(rows), width))

    def steps_from(self, sources: NDArray[np.bool_]) -> Floats:
        """The fewest slots in which each node is reached from some source. It may be infinite."""
        from scipy.sparse import csgraph, csr_matrix

        nodes, actions = self.rewards.shape
        edges = self.weights, self.targets, self.starts[::actions]
        links, first = csr_matrix(edges, (nodes, nodes), copy=True), np.flatnonzero(sources)
        return np.asarray(csgraph.dijkstra(links, indices=first, unweighted=True, min_only=True))


def from_tables(rewards: Floats, targets: Ints, weights: Floats) -> Successors:
    """From (nodes, actions, ...) tables of edges, in which a weight of zero is no edge."""
    targets, weights = targets.reshape(*rewards.shape, -1), weights.reshape(*rewards.shape, -1)
    order = np.argsort(-weights, axis=2, kind="stable")
    targets, weights = np.take_along_axis(targets, order, 2), np.take_along_axis(weights, order, 2)
    real = weights > 0
    starts = np.append(0, real.sum(axis=2).cumsum())
    return Successors(
        np.ascontiguousarray(rewards), starts, targets[real].astype(np.int32), weights[real]
    )


def joined(parts: Sequence[Successors]) -> Successors:
    """One graph, with each part's nodes numbered after those of the parts before it."""
    if len(parts) == 1:
        return parts[0]
    actions = max(part.rewards.shape[1] for part in parts)
    parts = [part.padded(actions) for part in parts]
    nodes = np.cumsum([0, *(len(part.rewards) for part in parts)])
    edges = np.cumsum([0, *(len(part.weights) for part in parts)])
    return Successors(
        np.concatenate([part.rewards for part in parts]),
        np.concatenate([[0], *(part.starts[1:] + edges[i] for i, part in enumerate(parts))]),
        np.concatenate([part.targets + np.int32(nodes[i]) for i, part in enumerate(parts)]),
        np.concatenate([part.weights for part in parts]),
    )
