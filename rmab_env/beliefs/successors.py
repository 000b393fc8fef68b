"""Arms as a planner sees them: for each node and action, a reward and weighted successors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.costs import playable_actions
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import PASSIVE
from rmab_env.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy import sparse


class Successors(NamedTuple):
    """With A actions, action a at node i has the edges from `starts[A i + a]` to the next start.

    Edges have positive weights, and the likeliest comes first. An action that an arm lacks is a
    copy of its passive one. In the graph of an instance, so is one that its budget cannot afford.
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
        """The graph with copies of the passive action added, up to so many actions."""
        nodes, own = self.rewards.shape
        if own == actions:
            return self
        return self.keeping(np.broadcast_to(np.arange(actions) < own, (nodes, actions)))

    def keeping(self, kept: NDArray[np.bool_]) -> "Successors":
        """The graph with a copy of the passive action where (nodes, actions) `kept` is false."""
        nodes, own = self.rewards.shape
        sources = np.where(kept, np.arange(kept.shape[1]), PASSIVE)
        rows = (own * np.arange(nodes)[:, None] + sources).ravel()
        lengths = np.diff(self.starts)[rows]
        starts = np.append(0, lengths.cumsum())
        edges = np.arange(starts[-1]) + (self.starts[rows] - starts[:-1]).repeat(lengths)
        rewards = np.take_along_axis(self.rewards, sources, axis=1)
        return Successors(rewards, starts, self.targets[edges], self.weights[edges])

    def matrix(self) -> "sparse.csr_matrix":
        """Row A i + a is the law of the node that follows action a at node i."""
        from scipy import sparse  # slow to load, and few planners need it

        shape = self.rewards.size, len(self.rewards)
        return sparse.csr_matrix((self.weights, self.targets, self.starts), shape, copy=True)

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


def playable(edges: Successors, instance: Instance, kinds: Ints) -> Successors:
    """The graph without the actions that an arm lacks or no slot affords. `kinds` is by node.

    Prices hold a budget only on average, so a planner would otherwise count on taking such an
    action now and then.
    """
    kept = playable_actions(instance.kinds, instance.limits)[:, : edges.rewards.shape[1]]
    return edges if kept.all() else edges.keeping(kept[kinds])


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
