"""An upper bound on the optimum at any size, and the policy that its prices induce."""

from __future__ import annotations

import numpy as np

from rmab_baselines.bound.long_horizon import stretched_bound
from rmab_baselines.bound.priced_policy import PricedPolicy, planned_view
from rmab_baselines.bound.prices import best_prices, default_prices
from rmab_baselines.bound.relaxation import Relaxation
from rmab_baselines.optimum.search import Search
from rmab_env import Instance, TooLargeError, View, load_instance
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats


def upper_bound(instance: InstanceLike, *, max_evaluations: int | None = None) -> float:
    """Compute a number that no policy's expected reward exceeds.

    It is the value of the problem in which each resource's budget need hold only on average in
    each slot. Any prices give a valid bound, so stopping early only loosens it. Where a price per
    slot is too much work, one price is stretched over most of the horizon. That bound leaves out
    any rules, so it is looser, and it does not serve arms that arrive or depart.

    With no horizon, the budget need hold only on average over time, and `LongRunBound` gives the
    prices and the plan. At discount 1 it then bounds the long-run average reward of a slot, which a
    finite run can exceed.

    Args:
        instance: An `Instance`, a shipped name or a path.
        max_evaluations: Roughly how often the optimiser may evaluate the dual. The default
            shrinks with the instance. A long search also ends once a few steps gain under 1e-5
            of the bound.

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
        rules = instance.rules
        if instance.is_endless or (
            rules and (rules.departure - rules.arrival < instance.horizon).any()
        ):
            raise
        return stretched_bound(instance.part(np.arange(len(instance.arms))), max_evaluations)
    if max_evaluations is None:
        return default_prices(relaxation)[0]
    return best_prices(relaxation, max_evaluations)[0]


def searched_bound(instance: Instance, max_work: int) -> tuple[float, int]:
    """`upper_bound`, tightened by searching the first slots, and how many the work allowed."""
    search = Search(instance, max_work, lambda relaxation: default_prices(relaxation)[1], False)
    return search.tightest_bound()


class Lagrangian(PricedPolicy):
    """Scores each action by its gain over the passive one, with later actions charged at a price.

    The prices are those of `upper_bound`. With costs, it takes the actions that fit the budget and
    gain the most together. With very few arms, it also checks what will fit in the next slot.

    Args:
        instance: The instance to play. It may have costs, several actions and several resources.

    Attributes:
        bound: The instance's `upper_bound`.
        prices: What one more unit of budget in a slot adds to the bound, in that slot's reward.
            The shape is (slots,), or (slots, resources) if the instance has costs. With no horizon
            there is one row, and this is the LP-priority policy.

    Raises:
        TooLargeError: If there are too many beliefs and slots to give each slot a price.

    >>> Lagrangian("six-arm").prices.shape
    (6,)
    """

    name = "lagrangian"
    thread_safe = True

    def __init__(self, instance: InstanceLike) -> None:
        super().__init__(instance)
        self.bound, prices = self._price(Relaxation(self.instance))
        self.prices = (prices if self.instance.has_costs else prices[:, 0]).copy()

    def scores(self, view: View) -> Floats:
        return self._gains(planned_view(self, view, self._graph))
