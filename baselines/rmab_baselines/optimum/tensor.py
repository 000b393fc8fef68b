"""The optimum of observed arms by backward induction on a tensor with an axis per arm.

Every arm moves in every slot, so the search must list K^N outcomes for each state. Here the
expectation is taken one axis at a time.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rmab_env import Instance, View
from rmab_env.beliefs.graph import graph_of
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_INDUCTION_BYTES, MAX_INDUCTION_WORK
from rmab_env.support.progress import report
from rmab_env.support.threads import stop_if_cancelled

_CALL_OVERHEAD = 2_000  # in operations


class _Axis(NamedTuple):
    """One arm's graph as dense arrays."""

    moves: Floats  # (actions, nodes, nodes)
    rewards: Floats  # (actions, nodes)
    start: Floats


def operations(instance: Instance) -> float:
    """Its work, in the units of `dense.operations`, or infinity if it passes a limit."""
    states, budget = instance.kinds.states[instance.kind_of], budget_of(instance)
    if len(states) > 32 or (actions := budget.count_choices()) > 1e6:
        return math.inf
    size = math.prod(states.tolist())
    served = (budget.limits / instance.kinds.costs.max(axis=(0, 1)).clip(min=1e-9)).min()
    products = min(len(states), 2 + len(states) / (served + 1)) * actions
    work = instance.horizon * products * (size * (1 + states.max() / 30) + _CALL_OVERHEAD)
    fits = size * (4 * instance.horizon + 8 * (len(states) + 4)) <= MAX_INDUCTION_BYTES
    return float(work) if fits and work <= MAX_INDUCTION_WORK else math.inf


class TensorProgramme:
    """The programme of observed arms that `operations` admits. `value` is the optimum."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        axes = _axes(instance)
        size = math.prod(len(axis.start) for axis in axes)
        self._best = np.zeros((instance.horizon, size), dtype=np.int32)
        choices = budget_of(instance).all_choices()
        self._actions = choices[np.lexsort(choices.T[::-1])[::-1]]
        values = np.zeros(size)
        for time in reversed(range(instance.horizon)):
            report("solving for the optimum", 1 - (time + 1) / instance.horizon)
            options = _options(axes, self._actions, instance.discount * values)
            values = np.full(size, -np.inf)
            for choice, option in enumerate(options):
                stop_if_cancelled()
                self._best[time, option > values] = choice
                np.maximum(values, option, out=values)
        for axis in axes:
            values = axis.start @ values.reshape(len(axis.start), -1)
        self.value = float(values[0])

    def best_choice(self, view: View) -> Ints:
        """An optimal choice in each episode."""
        graph = graph_of(self.instance)
        nodes, sizes = graph.nodes(view) - graph.bounds[graph.kind_of], np.diff(graph.bounds)
        state = np.ravel_multi_index(tuple(nodes.T), sizes[graph.kind_of].tolist())
        return self._actions[self._best[view.time, state]]


def _options(axes: list[_Axis], actions: Ints, later: Floats) -> Iterator[Floats]:
    """The values of each row of actions. A row reuses the arms that begin as in the row before.

    Each arm's axis is first when its turn comes, and ends last.
    """
    partial = [later]
    shared = (np.diff(actions, axis=0, prepend=-1) != 0).argmax(axis=1)
    for row, kept in zip(actions, shared.tolist(), strict=True):
        del partial[kept + 1 :]
        for (moves, rewards, start), action in zip(axes[kept:], row[kept:].tolist(), strict=True):
            turned = partial[-1].reshape(len(start), -1).T
            partial.append((turned @ moves[action].T + rewards[action]).ravel())
        yield partial[-1]


def _axes(instance: Instance) -> list[_Axis]:
    graph, by_kind = graph_of(instance), []
    for first, stop in itertools.pairwise(graph.bounds.tolist()):
        own = graph.successors.part(slice(first, stop))
        moves = own.matrix().toarray().reshape(*own.rewards.shape, -1).swapaxes(0, 1)
        by_kind.append(_Axis(moves.copy(), own.rewards.T, graph.start[first:stop]))
    return [by_kind[kind] for kind in graph.kind_of.tolist()]
