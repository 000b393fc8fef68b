"""Graphs whose size does not grow with the horizon, and whose values are at least the true ones.

A hidden arm that has rested for some slots ("ages") is shown its state. A noisy arm
stores as many beliefs as such an arm has. An observed arm's graph is small already.
"""

import numpy as np

from rmab_env.beliefs.arm_graph import arm_graph
from rmab_env.beliefs.successors import Successors, from_tables
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, HIDDEN, NEVER, NOISY, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.threads import spans

_EDGES_PER_GROUP = 3e5
_NOISY_NODES = 1_000
_SETTLED = 2e-15


class SmallGraphs:
    """Builds them for a group of kinds at a time, as all together might not fit in memory.

    Attributes:
        edges_per_age, fixed_edges: About how many edges they have in all.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, kinds = instance, instance.kinds
        _, actions, width = kinds.rewards.shape
        self._width, self._actions = width, actions
        self._chains = np.flatnonzero(kinds.sights == HIDDEN)
        self._others = np.flatnonzero(kinds.sights != HIDDEN)
        self._noisy = np.flatnonzero(kinds.sights == NOISY)
        signals = int(kinds.signal_counts[self._noisy].sum())
        edges_per_origin = len(self._chains) * ((actions - 1) * width + 1) + width * signals
        self.edges_per_age = (actions * width + 1) * edges_per_origin + 1
        self.fixed_edges = actions * width**2 * len(self._others)

    def full_cells(self, horizon: int) -> float:
        """About the work of backward induction on the graph of `graph_of`, at another horizon."""
        width, active, noisy = self._width, self._actions - 1, len(self._noisy)
        on_chains = len(self._chains) * (active * width + 1) * max(horizon, width)
        on_edges = (100 * noisy + len(self._others) - noisy) * width**2
        return float(horizon * active * (on_chains + on_edges))

    def groups(self, ages: int) -> list[Ints]:
        """Every kind, in groups whose graphs have one size."""
        edges = self._actions * (self._actions - 1) * self._width**2 * ages
        parts = spans(len(self._chains), _EDGES_PER_GROUP / edges)
        return [*(self._chains[part] for part in parts), *self._others[:, None]]

    def of(self, kinds: Ints, ages: int) -> tuple[Successors, Floats]:
        """A group's graphs one after another, and the law of the first node within each."""
        instance = self.instance
        if instance.kinds.sights[kinds[0]] == HIDDEN:
            edges = _cut_graph(instance, kinds, ages)
            return edges, np.eye(1, len(edges.rewards) // len(kinds))[0]
        arm = instance.arms[instance.first_arms[kinds[0]]]
        size = min((self._actions * self._width + 1) * ages, _NOISY_NODES)
        graph = arm_graph(arm, instance.horizon, max(size, 6 * arm.states))
        return graph.successors, graph.start


def _cut_graph(instance: Instance, kinds: Ints, most_ages: int) -> Successors:
    """For each kind, chains from its initial belief, and then from the rows of each matrix."""
    moves, rewards = instance.kinds.moves, instance.kinds.rewards
    passive, width = moves[kinds, PASSIVE, :NEVER], moves.shape[-1]
    active = moves[kinds, ACTIVE:, :NEVER].reshape(len(kinds), -1, width)
    origins = np.concatenate([moves[kinds, ACTIVE, NEVER:], active, passive], axis=1)
    # A padded state's chain is never reached, but its values must grow like the others.
    chains = [np.where(origins.any(axis=2, keepdims=True), origins, origins[:, :1])]
    for _ in range(most_ages):
        following = chains[-1] @ passive
        settled = np.abs(following - chains[-1]).sum(axis=2) <= _SETTLED
        if len(chains) == most_ages or settled.all():
            break
        chains.append(following)
    beliefs = np.stack(chains, axis=2)  # by arm, origin and age
    nodes = np.arange(beliefs[..., 0].size, dtype=np.int32).reshape(beliefs.shape[:3])
    targets = np.empty((*nodes.shape, moves.shape[1], width), dtype=np.int32)
    weights = np.zeros(targets.shape)
    targets[..., ACTIVE:, :] = nodes[:, 1:-width, 0].reshape(len(kinds), 1, 1, -1, width)
    weights[..., ACTIVE:, :] = beliefs[..., None, :]
    targets[..., PASSIVE, 0], weights[..., :-1, PASSIVE, 0] = nodes + 1, 1.0
    rests, shown = settled[..., None], nodes[:, None, -width:, 0]
    targets[:, :, -1, PASSIVE] = np.where(rests, nodes[:, :, -1:], shown)
    weights[:, :, -1, PASSIVE] = beliefs[:, :, -1]
    paid = np.einsum("nock,nak->noca", beliefs, rewards[kinds])
    return from_tables(paid.reshape(nodes.size, -1), targets, weights)
