"""The slots that are planned for, and what may be spent and done in them."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rmab_env import Instance
from rmab_env.model.kinds import ACTIVE, NEVER
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats

ROUNDING = 1e-13  # of the terms in a backward induction

_NEGLIGIBLE_SHARE = 1e-3  # of a budget


class PlannedSlots:
    """The bound and the search take the horizon and the budget from here. Each slot has prices.

    With no horizon, one slot stands for them all.

    Attributes:
        weights: (slots,) the discount of each.
        limits: (slots, resources) their budgets. A sample of the arms may be given its share.
        ring: Tables by slot and node start again after so many slots, as no arm stays that long.
        units: How many arms may be active, or None unless the budget simply counts them.
        allowed: (arms, actions) what plans may use. Prices hold a budget only on average, so a plan
            would otherwise count on taking an unaffordable action now and then.
        has_huge_rewards: Whether a few rewards dwarf the rest, as a large penalty does.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, budget = instance, budget_of(instance)
        if instance.is_endless:
            self.weights = np.array([1 / (1 - instance.discount or 1)])
        else:
            self.weights = instance.discount ** np.arange(instance.horizon, dtype=float)
        limits = instance.rules.limits if instance.rules else budget.limits
        self.limits = np.broadcast_to(limits, (len(self), len(budget.limits))).copy()
        self.ring = min(len(self), instance.longest_stay) + 1
        self.units, self.allowed = budget.units, budget.affordable
        self.has_huge_rewards = instance.ordinary_range < instance.reward_range

    def __len__(self) -> int:
        return len(self.weights)

    def row(self, time: int) -> int:
        """Where a slot is in the prices and the limits."""
        return 0 if self.instance.is_endless else time

    def table_row(self, time: int) -> int:
        """Where a slot is in the tables by node. An absent arm's entries there mean nothing."""
        return self.row(time) % self.ring

    def worth(self, prices: Floats) -> float:
        """The discounted price of all the slots' budgets."""
        return float((self.weights[:, None] * prices * self.limits).sum())

    @cached_property
    def binding(self) -> NDArray[np.bool_]:
        """(kinds, actions, resources) the costs that would matter if every arm paid them."""
        negligible = _NEGLIGIBLE_SHARE * self.limits.max(axis=0) / len(self.allowed)
        return np.asarray(self.instance.kinds.costs > negligible)

    @cached_property
    def typical_costs(self) -> Floats:
        """(resources,) a unit for each: the median of its binding costs, if that fits."""
        limits = self.limits.max(axis=0)
        units = np.where(limits > 0, limits, 1.0)
        for resource, limit in enumerate(limits):
            if len(costs := self.instance.kinds.costs[..., resource][self.binding[..., resource]]):
                units[resource] = min(np.median(costs), limit or costs.min())
        return units

    def rounding_margin(self, prices: Floats, value: float) -> float:
        """More than the rounding error of a `value` of the dual, so it stays above the optimum.

        Its negative terms add up to the positive ones less itself, so unpaid penalties add nothing.
        """
        subsidies = -len(self.allowed) * prices.clip(max=0).sum(axis=1)
        positive = self.worth(np.abs(prices)) + float(self.weights @ (self._upside + subsidies))
        return ROUNDING * (positive + abs(value))

    @cached_property
    def _upside(self) -> float:
        """No policy's positive rewards add up to more in a slot."""
        instance = self.instance
        rewards, moves = instance.kinds.rewards, instance.kinds.moves
        if self.has_huge_rewards:  # they may be out of reach
            reached = newest = moves[:, ACTIVE, NEVER] > 0
            for _ in range(min(instance.horizon, moves.shape[-1]) - 1):
                (kinds, states), following = np.nonzero(newest), np.zeros_like(reached)
                np.logical_or.at(following, kinds, moves[kinds, :, states].any(axis=1))
                reached, newest = reached | following, following & ~reached
            rewards = rewards * self.allowed[instance.first_arms, :, None] * reached[:, None]
        return float(rewards.max(axis=(1, 2)).clip(min=0)[instance.kind_of].sum())
