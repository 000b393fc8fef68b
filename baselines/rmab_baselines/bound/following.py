"""Two policies of Hong, Xie, Chen and Wang, which follow the plan of `LongRunBound` where they can.

The plan gives each node a chance of each action, and keeps the budget on average. A priority rule
can drift away from its shares of time for good. These two keep most arms on the plan, whose shares
then hold by the law of large numbers. They are meant for plans with one closed class.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rmab_baselines.bound.long_run import LongRunBound
from rmab_env import InputError, View, load_instance
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.budget import budget_at
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support.arrays import Floats, Ints
from rmab_policies import Policy


class _Laws:
    """Laws side by side: law i is over the `weights` from `starts[i]` to the next start."""

    def __init__(self, weights: Floats, starts: Ints) -> None:
        self._sums, self._starts = np.append(0, weights.cumsum()), starts

    def draw(self, laws: Ints, rng: np.random.Generator) -> Ints:
        """A position in the weights, drawn from each of these laws."""
        low, high = self._sums[self._starts[laws]], self._sums[self._starts[laws + 1]]
        points = low + (high - low) * (1 - 1e-6) * rng.random(laws.shape)  # never rounded to `high`
        return self._sums.searchsorted(points, side="right") - 1


class _Follower(Policy):
    thread_safe = True
    effort = 10.0

    def __init__(self, instance: InstanceLike) -> None:
        super().__init__(instance)
        self._plan = LongRunBound(self.instance)
        chances = self._plan.action_chances
        self._actions = chances.shape[1]
        self._chances = _Laws(chances.ravel(), np.arange(0, chances.size + 1, self._actions))

    def _planned(self, nodes: Ints, view: View) -> Ints:
        """An action for each node, drawn by the plan's chances."""
        return self._chances.draw(nodes, view.rng) - self._actions * nodes


class IDPolicy(_Follower):
    """Draws each arm's action from the long-run plan; the last arms give way to the budget.

    This is the ID policy of Hong et al. (arXiv:2402.05689).

    Args:
        instance: An instance with no horizon. It may have costs and several actions.

    Raises:
        InputError: If the instance has a horizon.

    >>> IDPolicy("whittle-cycle:horizon=inf").name
    'id'
    """

    name = "id"

    def scores(self, view: View) -> Floats:
        view = self.checked_view(view)
        budget, wishes = budget_at(view), self._planned(self._plan.nodes(view), view)
        if budget.units is not None:
            return np.where(wishes == PASSIVE, -1.0, 1.0) * np.arange(budget.arms, 0, -1)
        spent = self.instance.kinds.costs[self.instance.kind_of, wishes].cumsum(axis=1)
        return budget.scores_for(np.where((spent <= budget.capacity).all(axis=2), wishes, PASSIVE))


@dataclass
class _Copies:
    """What the latest slot left behind. Each array is by episode and arm."""

    time: int
    nodes: Ints
    advice: Ints
    chosen: Ints
    agreed: NDArray[np.bool_]  # in node and in action


class FTVA(_Follower):
    """Follows the virtual advice: each arm does what a copy of it does with no budget to keep.

    This is the policy of Hong et al. (arXiv:2306.00196). The copies follow the long-run plan. Where
    the budget forbids some advice, arms that are where their copies are keep theirs first. A copy
    moves with its arm if they agree in state and action, and otherwise alone.

    Args:
        instance: An instance with no horizon. It may have costs and several actions.

    Raises:
        InputError: If the instance has a horizon, or an arm is noisy.

    >>> FTVA("whittle-cycle:horizon=inf").name
    'ftva'
    """

    name = "ftva"

    def __init__(self, instance: InstanceLike) -> None:
        instance = load_instance(instance)
        if instance.is_endless and len(interpolated_arms(instance)):
            raise InputError("a noisy arm seldom has the belief of its copy; use id or lagrangian")
        super().__init__(instance)
        graph = self._plan.graph
        edges = graph.successors
        self._moves, self._targets = _Laws(edges.weights, edges.starts), edges.targets
        self._stationary = _Laws(self._plan.shares.sum(axis=1), graph.bounds)

    def new_memory(self, episodes: int) -> list[_Copies]:
        return []

    def scores(self, view: View) -> Floats:
        return budget_at(view).scores_for(self._choose_actions(view))

    def _choose_actions(self, view: View) -> Ints:
        if (kept := self.checked_view(view).memory) is None:
            raise InputError("its copies need a running episode; play it with compare or act")
        if not kept or kept[0].time != view.time:
            kept[:] = [self._next(view, *kept)]
        return kept[0].chosen.copy("K")

    def _next(self, view: View, last: _Copies | None = None) -> _Copies:
        own, budget = self._plan.nodes(view), budget_at(view)
        nodes = own.copy()  # with a discount, the plan starts where the arms do
        if last is not None:
            rows = (self._actions * last.nodes + last.advice)[~last.agreed]
            nodes[~last.agreed] = self._targets[self._moves.draw(rows, view.rng)]
        elif self.instance.is_averaged:
            kinds = np.broadcast_to(self._plan.graph.kind_of, own.shape)
            nodes = self._stationary.draw(kinds, view.rng)
        advice, matched = self._planned(nodes, view), nodes == own
        urgency = 1 + matched + view.rng.random(own.shape) / 2
        if budget.units is None:
            chosen = budget.choose(budget.scores_for(advice) * urgency[..., None])
        else:
            chosen = budget.choose(np.where(advice == PASSIVE, -urgency, urgency))
        return _Copies(view.time, nodes, advice, chosen, matched & (chosen == advice))
