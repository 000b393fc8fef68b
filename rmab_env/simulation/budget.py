"""What may be done in a slot.

A choice is an (episodes, arms) array of integers: each arm's action, where 0 is the passive one.
Scores are (episodes, arms, actions), or, with two actions, the active one's lead as (episodes,
arms). `public_shapes` converts both to and from what users' policies take and give.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_env.model.costs import COST_TOLERANCE, playable_actions
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.restrictions import Restrictions
from rmab_env.model.view import View
from rmab_env.simulation.balancing import try_clearing_prices
from rmab_env.simulation.knapsack import Menu, costs_of, greedy_choices, served_in_order
from rmab_env.simulation.large_actions import large_actions, try_large_first
from rmab_env.simulation.selection import TieStream, activated, position_sets, top_arms
from rmab_env.simulation.small_knapsack import diagram_of, make_best
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_CHOICE_COUNTING_WORK

TOO_MANY_CHOICES = 10**18

_COUNTING_WORK_PER_ARM = 500
_SUMMING_ERROR = 1e-10  # a choice that fits must pass the check, which adds in another order
_LEAST_WEIGHT = 1e-6  # a resource without a price still runs out
_ORDINARY_SCORE = 1e290  # beside a mask, scores are kept within this, so that none outweighs it


@dataclass(frozen=True, eq=False)
class Budget:
    """What may be done in one slot. It checks a choice, makes one from scores, and lists them all.

    Get it from `budget_at(view)` to decide or check a slot that is being played, and from
    `budget_of(instance, slot)` to plan a slot without a view.

    Attributes:
        limits: (resources,) what the actions may cost together. Unless the instance is `at_most`,
            they cost exactly this.
        allowed: (episodes or 1, arms, actions) which actions may be taken, or None for all. An arm
            whose passive action is not allowed must act, so its cheapest action is paid for first.
        restrictions: The rules behind `allowed`. Under `max_rest`, they may also require that some
            of a group of arms act, and the scores then decide which.
    """

    instance: Instance
    limits: Floats
    allowed: NDArray[np.bool_] | None = None
    restrictions: Restrictions | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Budget, (
            self.instance,
            self.limits,
            self.allowed,
            self.restrictions,
        )  # not the caches

    @cached_property
    def arms(self) -> int:
        return len(self.instance.kind_of)

    @cached_property
    def units(self) -> int | None:
        """How many arms may be active, if the budget simply counts them. Top-k then chooses."""
        return None if self.instance.has_costs else min(int(self.capacity[0]), self.arms)

    @cached_property
    def capacity(self) -> Floats:
        """`limits` with the tolerance for rounding, so that three costs of 0.1 fit 0.3."""
        return np.maximum(self.limits, 0.0) * (1 + COST_TOLERANCE)

    @cached_property
    def score_shape(self) -> tuple[int, ...]:
        """The shape of one episode's scores: the compact one if the budget counts arms."""
        return (self.arms, self._menu.costs.shape[1]) if self.units is None else (self.arms,)

    @property
    def is_forced(self) -> bool:
        """Whether every arm must be active, so that there is only one choice."""
        return self.units == self.arms and not self.instance.at_most

    @property
    def affordable(self) -> NDArray[np.bool_]:
        """(arms, actions) whether the arm has the action, and it fits if all others are passive."""
        return playable_actions(self.instance.kinds, self.limits)[self.instance.kind_of]

    @property
    def has_large_actions(self) -> bool:
        """Whether one action can take a large share of the budget, so that rounding matters."""
        return bool(self._kept(large_actions).any())

    @cached_property
    def shares(self) -> Floats:
        """(arms, actions) each action's cost as one number, with each resource by its limit."""
        return (self._menu.costs @ self._by_limit)[self.instance.kind_of]

    @cached_property
    def _menu(self) -> Menu:
        kinds = self.instance.kinds
        return Menu(self.instance.kind_of, kinds.action_counts, kinds.costs, self.capacity)

    def _kept(self, derive: Callable[[Menu], Any]) -> Any:
        """What follows from the menu alone. The instance keeps it, as a mask lasts one slot."""
        kept, key = vars(self.instance).setdefault("_of_menu", {}), (derive, self.limits.tobytes())
        if key not in kept:
            kept[key] = derive(self._menu)
        return kept[key]

    def choose(
        self, scores: Floats, tie_stream: TieStream | None = None, weights: ArrayLike | None = None
    ) -> Ints:
        """The choices that checked scores make: the highest total, unless the knapsack is large.

        Then it is the greedy rule of `knapsack`, or a better start from `large_actions`.

        Where budget may be saved, an action is taken only if it scores above the passive one. Ties
        go to the first arms, or at random if `tie_stream` is given. `weights` are the resources'
        prices, which `balancing` then adapts to each episode. By default, a cost counts as its
        share of the budget.
        """
        units, allowed, at_most = self.units, self.allowed, self.instance.at_most
        if self._is_pressing:
            best = self._masked(scores)[..., ACTIVE:].max(axis=2)
            return self._settled(best, tie_stream).choose(scores, tie_stream, weights)
        if units is None:
            return self._packed(scores, tie_stream, weights)
        if allowed is None and scores.ndim == 2:
            return top_arms(scores, units, at_most, tie_stream)
        if scores.ndim == 3:
            scores = np.subtract(
                *np.moveaxis(scores.clip(-_ORDINARY_SCORE, _ORDINARY_SCORE), 2, 0)[::-1]
            )
        leads = np.clip(scores, -_ORDINARY_SCORE, _ORDINARY_SCORE, out=np.empty(scores.shape))
        if allowed is not None:
            np.copyto(leads, np.inf, where=~allowed[..., PASSIVE])
            np.copyto(leads, -np.inf, where=~allowed[..., ACTIVE])
        chosen = top_arms(leads, units, at_most, tie_stream)
        # An instance's rules are sure to leave a legal choice.
        return chosen if self.instance.rules else self.checked(chosen)

    @property
    def _is_pressing(self) -> bool:
        return self.restrictions is not None and self.restrictions.is_pressing

    def _settled(self, priorities: Floats, stream: TieStream | None = None) -> "Budget":
        """The budget in which the arms that must act early are those of the highest priorities."""
        assert self.restrictions is not None
        orders = np.broadcast_to(self._orders(len(priorities), stream), priorities.shape)
        allowed = self.restrictions.allowed_given(np.lexsort((orders, -priorities)))
        return replace(self, allowed=allowed, restrictions=None)

    def _masked(self, scores: Floats) -> Floats:
        """(episodes, arms, actions) the scores, with minus infinity for what is not allowed."""
        if scores.ndim == 2:
            scores = np.stack([np.zeros(scores.shape), scores], axis=2)
        if scores.shape[1:] != (shape := (self.arms, self._menu.costs.shape[1])):
            raise InputError(f"expected scores of shape {shape} for each episode")
        if self.allowed is not None:
            scores = np.where(self.allowed, scores.clip(-_ORDINARY_SCORE, _ORDINARY_SCORE), -np.inf)
        return np.require(scores, np.float64, ["C", "W"])

    def _packed(
        self, scores: Floats, tie_stream: TieStream | None, weights: ArrayLike | None
    ) -> Ints:
        """`choose` as a knapsack."""
        menu, scores, start = self._menu, self._masked(scores), self._least(len(scores))
        shares = self._by_limit if weights is None else self._weights(weights)
        orders = self._orders(len(scores), tie_stream)
        chosen, cutoffs = greedy_choices(menu, scores, shares[None], orders, start)
        if not cutoffs.any():  # every arm has its best action
            return chosen
        if (diagram := self._kept(diagram_of)) is not None:
            make_best(diagram, scores, orders, chosen, np.flatnonzero(cutoffs))
            if np.isinf(scores).any():  # beside these, finite gains were lost in the totals
                greedy_choices(menu, scores, shares[None], orders, start=chosen)
            return chosen
        if weights is not None and len(self.limits) > 1:
            try_clearing_prices(menu, scores, shares, cutoffs, orders, chosen)
        if self.has_large_actions:
            try_large_first(menu, scores, shares, cutoffs, orders, chosen)
        return chosen

    def _least(self, episodes: int) -> Ints | None:
        """The choices of each arm's cheapest allowed action, or None if all may be passive."""
        if self.allowed is None or self.allowed[..., PASSIVE].all():
            return None
        least = np.where(self.allowed & self.affordable, self.shares, np.inf).argmin(axis=2)
        return self.checked(np.broadcast_to(least, (episodes, self.arms)).copy())

    @cached_property
    def _by_limit(self) -> Floats:
        """The weights without prices, by which a cost counts as its share of the limit."""
        return self._weights(0.0)

    def _weights(self, prices: ArrayLike) -> Floats:
        """Positive weights, of which the largest is 1, so that one resource ranks by cost alone."""
        limits = np.where(self.limits > 0, self.limits, max(self.limits.max(), 1.0))
        worth = np.maximum(prices, 0.0) * limits
        if not 0 < worth.max() < np.inf:
            worth = np.ones(len(limits))
        weights = np.maximum(worth / worth.max(), _LEAST_WEIGHT) * (limits.min() / limits)
        return np.asarray(weights / weights.max())

    def _orders(self, episodes: int, stream: TieStream | None) -> Ints:
        """A random order of the arms for each episode, or without a stream, their own for all."""
        if stream is None:
            return np.arange(self.arms)[None]
        orders = np.tile(np.arange(self.arms), (episodes, 1))
        return stream().permuted(orders, axis=1, out=orders)

    def scores_for(self, chosen: Ints) -> Floats:
        """Scores from which `choose` makes these choices."""
        if self.units is not None:
            return chosen.astype(np.float64, order="C")
        scores = (chosen[..., None] == np.arange(self.score_shape[1])).astype(np.float64)
        scores[..., PASSIVE] = 0.0
        return np.asarray(scores)

    def fit(self, requests: Ints, stream: TieStream) -> Ints:
        """The choices that come of asking for an action for each arm. What may be done is kept.

        The arms are served in a random order. Each gets its request if that is allowed and still
        fits, and otherwise its cheapest action. `stream` is called only if the order matters.
        """
        self._check_owned(requests)
        if self.units is not None:
            return self.choose(self.scores_for(requests), stream)
        if self._is_pressing:
            return self._settled(1.0 * (requests != PASSIVE), stream).fit(requests, stream)
        chosen, least = requests.astype(np.int64, order="C"), self._least(len(requests))
        if self.allowed is not None:
            chosen = np.where(self._permits(chosen), chosen, PASSIVE if least is None else least)
        if (over := (self.used(chosen) > self.capacity).any(axis=1)).any():
            orders = self._orders(int(over.sum()), stream)
            start = None if least is None else least[over]
            chosen[over] = served_in_order(self._menu, chosen[over, :, None], orders, start)
        return chosen

    def serve(self, wishes: Ints, order: Ints) -> Ints:
        """The choice in which each arm in `order` gets its first wish that is allowed and fits.

        `wishes` is (arms, wishes). There is a row for each row of `allowed`, or else one, and
        `order` may have a row for each.
        """
        if self._is_pressing and self.allowed is not None:
            places = np.broadcast_to(order.argsort(), self.allowed.shape[:2])
            return self._settled(-places.astype(float)).serve(wishes, order)
        wishes = wishes[None]
        if self.allowed is not None:  # an action past the last is passed over
            permitted = np.take_along_axis(self.allowed, wishes, axis=2)
            wishes = np.where(permitted, wishes, self.allowed.shape[2])
        orders = np.broadcast_to(order, wishes.shape[:2])
        return served_in_order(self._menu, wishes, orders, self._least(len(wishes)))

    def used(self, chosen: Ints) -> Floats:
        """(episodes, resources) what each choice costs."""
        if self.units is not None:
            return np.asarray(chosen.sum(axis=1, keepdims=True, dtype=np.int32), dtype=float)
        return costs_of(self._menu, chosen)

    def checked(self, chosen: Ints) -> Ints:
        """The (episodes, arms) integers, if they may be done. They are then safe for kernels."""
        self._check_owned(chosen)
        self.check_allowed(chosen)
        instance, ceiling = self.instance, self.capacity * (1 + _SUMMING_ERROR)
        used = self.used(chosen)
        if (over := used > ceiling).any():
            e, r = np.argwhere(over)[0]
            spent = self._menu.costs[instance.kind_of, chosen[e], r].cumsum()
            n = int((spent > ceiling[r]).argmax())
            raise InputError(
                f"the chosen actions use {spent[-1]:.10g} of {instance.resources[r]!r}, but its "
                f"limit is {self.limits[r]:.10g}; counting from the first arm, it runs out at "
                f"{self._action_text(n, chosen[e, n])}"
            )
        if not instance.at_most and used.min() != self.units:
            raise InputError(f"{used.min():.0f} arms are active, but the budget is {self.units}")
        return chosen

    def check_allowed(self, chosen: Ints) -> None:
        """The part of `checked` that reads the rules."""
        rules = self.restrictions
        if self.allowed is not None:
            for e, n in np.argwhere(~self._permits(chosen))[:1]:
                why = (
                    f"in slot {rules.slot}: {rules.reason(e, n, chosen[e, n])}" if rules else "now"
                )
                raise InputError(f"{self._action_text(n, chosen[e, n])} is not allowed {why}")
        if rules is not None and (problem := rules.dead_end_text(chosen)):
            raise InputError(problem)

    def keeps_rules(self, chosen: Ints) -> NDArray[np.bool_]:
        """(episodes,) whether `check_allowed` would pass each choice."""
        keeps = np.ones(len(chosen), bool) if self.allowed is None else self._permits(chosen).all(1)
        if self.restrictions is not None and self.restrictions.is_pressing:
            keeps &= ~self.restrictions.dead_ends(chosen).any(axis=1)
        return np.asarray(keeps)

    def _permits(self, chosen: Ints) -> NDArray[np.bool_]:
        assert self.allowed is not None
        return np.take_along_axis(self.allowed, chosen[..., None], axis=2)[..., 0]

    def _check_owned(self, chosen: Ints) -> None:
        if (lacking := (chosen < 0) | (chosen >= self._menu.counts[self._menu.kind_of])).any():
            e, n = np.argwhere(lacking)[0]
            names = enumerate(self.instance.action_names(n))
            listed = ", ".join(f"{action} ({name!r})" for action, name in names)
            raise InputError(f"{self.arm_text(n)} has no action {chosen[e, n]}; it has {listed}")

    def arm_text(self, n: int) -> str:
        """How an error names an arm."""
        name = self.instance.arms[int(n)].name
        return f"arm {n} ({name!r})" if name else f"arm {n}"

    def _action_text(self, n: int, action: int) -> str:
        return f"action {self.instance.action_names(n)[action]!r} of {self.arm_text(n)}"

    def _extended(self, used: Floats, n: int, episode: int) -> tuple[Ints, Ints, Floats]:
        """Add each action of arm n to each row of `used`. The feasible: rows, actions and sums."""
        kind = self.instance.kind_of[n]
        totals = used[:, None] + self._menu.costs[kind, : self._menu.counts[kind]]
        feasible = (totals <= self.capacity).all(axis=2)
        if self.allowed is not None:
            feasible &= self.allowed[episode % len(self.allowed), n, : feasible.shape[1]]
        if self.units and not self.instance.at_most:  # the later arms must spend the rest
            feasible &= totals[..., 0] + (self.arms - 1 - n) >= self.units
        rows, actions = np.nonzero(feasible)
        return rows, actions, totals[rows, actions]

    def count_choices(self, episode: int = 0) -> int:
        """The choices in an episode, dead ends included, or TOO_MANY_CHOICES if too many."""
        if (units := self.units) is not None and self.allowed is None:
            if self.instance.at_most:
                return sum(math.comb(self.arms, size) for size in range(min(units, 64) + 1))
            return math.comb(self.arms, min(units, self.arms - units, 32))
        used, ways, work = np.zeros((1, len(self.limits))), np.ones(1), 0
        for n in range(self.arms):
            work += len(used) * self._menu.costs.shape[1] + _COUNTING_WORK_PER_ARM
            if work > MAX_CHOICE_COUNTING_WORK or ways.sum() > 2**53:
                return TOO_MANY_CHOICES
            rows, _, used = self._extended(used, n, episode)
            used, alike = np.unique(used, axis=0, return_inverse=True)
            ways = np.bincount(alike.ravel(), ways[rows]).astype(float)
        return int(ways.sum())

    def all_choices(self, episode: int = 0) -> Ints:
        """(choices, arms) every choice in an episode. The first arms act in the first ones."""
        if self.units is not None and self.allowed is None:
            return activated(position_sets(self.arms, self.units, self.instance.at_most), self.arms)
        used, steps = np.zeros((1, len(self.limits))), []
        for n in range(self.arms):
            rows, actions, used = self._extended(used, n, episode)
            steps.append((rows, actions))
        choices, at = np.empty((len(used), self.arms), np.int64), np.arange(len(used))[::-1]
        for n, (rows, actions) in reversed(list(enumerate(steps))):
            choices[:, n], at = actions[at], rows[at]
        if self.restrictions is not None and self.restrictions.is_pressing:
            return choices[~self.restrictions.dead_ends(choices, episode).any(axis=1)]
        return choices


def budget_of(instance: Instance, slot: int | None = None) -> Budget:
    """The limits of a slot, or by default the highest of any, without the other rules."""
    if instance.rules is not None and slot is not None:
        return Budget(instance, instance.rules.limits_in(slot))
    kept: dict[str, Budget] = vars(instance)  # a policy asks several times in each slot
    if "_slot_budget" not in kept:
        kept["_slot_budget"] = Budget(instance, instance.limits)
    return kept["_slot_budget"]


def budget_at(view: View) -> Budget:
    """What may be done now in the episodes of a view."""
    if (rules := view.instance.rules) is None:
        return budget_of(view.instance)
    now = view.restrictions
    return Budget(view.instance, rules.limits_in(now.slot), now.allowed, now)
