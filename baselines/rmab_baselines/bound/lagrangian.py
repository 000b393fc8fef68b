"""An upper bound on the optimum at any size, and the policy that its prices induce."""

from __future__ import annotations

import numpy as np

from rmab_baselines.bound.long_horizon import stretched_bound
from rmab_baselines.bound.next_slot import listed_choices, look_ahead
from rmab_baselines.bound.prices import best_prices, default_prices, rounding_margin
from rmab_baselines.bound.relaxation import Relaxation
from rmab_baselines.optimum.search import Search
from rmab_env import InputError, Instance, TooLargeError, View, load_instance
from rmab_env.beliefs.interface import Graph
from rmab_env.model.view_checks import reachable_view
from rmab_env.simulation.budget import budget_at
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_policies import Policy


def upper_bound(instance: InstanceLike, *, max_evaluations: int | None = None) -> float:
    """Compute a number that no policy's expected discounted reward exceeds.

    It is the value of the problem in which each resource's budget need hold only on average in
    each slot. Any prices give a valid bound, so stopping early only loosens it. Where a price per
    slot is too much work, one price is stretched over most of the horizon.

    Args:
        instance: An `Instance`, a shipped name or a path.
        max_evaluations: Roughly how often the optimiser may evaluate the dual. The default
            shrinks with the instance, to keep the time under about half a minute.

    Returns:
        The bound.

    Raises:
        TooLargeError: If there are too many distinct arms or states.

    >>> round(upper_bound("six-arm"), 2)
    5.15
    """
    instance = load_instance(instance)
    if max_evaluations is not None:
        max_evaluations = checks.whole_number(
            "max_evaluations", max_evaluations, low=0, limit=10**6
        )
    try:
        relaxation = Relaxation(instance)
    except TooLargeError:
        return stretched_bound(instance, max_evaluations)
    if max_evaluations is None:
        return default_prices(relaxation)[0]
    return best_prices(relaxation, max_evaluations)[0]


def searched_bound(instance: Instance, max_work: int) -> tuple[float, int]:
    """`upper_bound`, tightened by searching the first slots, and how many the work allowed."""
    search = Search(instance, max_work, lambda relaxation: default_prices(relaxation)[1], False)
    bound, slots = search.tightest_bound()
    return bound + rounding_margin(instance, search.prices), slots


class Lagrangian(Policy):
    """Scores each action by its gain over the passive one, with later actions charged at a price.

    The prices are those of `upper_bound`. With costs, it takes the actions that fit the budget and
    gain the most together. With very few arms, it also checks what will fit in the next slot.

    Args:
        instance: The instance to play. It may have costs, several actions and several resources.

    Attributes:
        bound: The instance's `upper_bound`.
        prices: What one more unit of budget in a slot adds to the bound, in that slot's reward.
            The shape is (slots,), or (slots, resources) if the instance has costs.

    Raises:
        TooLargeError: If there are too many beliefs and slots to give each slot a price.

    >>> Lagrangian("six-arm").prices.shape
    (6,)
    """

    name = "lagrangian"
    thread_safe = True

    def __init__(self, instance: InstanceLike) -> None:
        super().__init__(instance)
        relaxation = Relaxation(self.instance)
        self._graph, self._scale = relaxation.graph, relaxation.scale
        self.bound, prices = default_prices(relaxation)
        self.prices, self._choices = prices.copy(), listed_choices(self._graph)
        advantages = relaxation.advantages(prices, np.float32)[1]
        self._advantages = advantages if self.instance.has_costs else advantages[:, 0]

    def scores(self, view: View) -> Floats:
        return self._gains(planned_view(self, view, self._graph))

    def _gains(self, view: View) -> Floats:
        instance, tables = self.instance, self._advantages[view.time]
        # The tables charge this slot's action too, but budget left unspent forfeits its price.
        refund = self.prices[view.time] / self._scale
        if not instance.has_costs:
            scores = self._graph.look_up(tables, view)
            return np.add(scores, refund, out=scores) if instance.at_most else scores
        refunds = instance.by_arm(instance.kinds.costs @ refund)
        scores = np.zeros((len(view), *refunds.shape))
        for action, table in enumerate(tables, start=1):
            np.add(self._graph.look_up(table, view), refunds[:, action], out=scores[..., action])
        return scores

    def _choose_actions(self, view: View) -> Ints:
        scores, prices = self.checked_scores(view), self.prices[view.time]
        chosen = budget_at(view).choose(scores, weights=prices)
        if self._choices is None:
            return chosen
        view = planned_view(self, view, self._graph)
        return look_ahead(view, chosen, self._choices, self._gains, self.prices / self._scale)


def planned_view(policy: Policy, view: View, graph: Graph | None) -> View:
    """A view that the policy's tables answer for."""
    reachable = reachable_view(policy.checked_view(view))
    if not view.simulated and graph is not None and (arms := graph.unreached_arms(reachable)):
        raise InputError(
            f"the view: no signals lead to the belief of arm {arms[0]} by time {view.time}; "
            "use a policy that takes any belief, such as finite-horizon or whittle"
        )
    return reachable
