"""What the policies that plan with the bound's prices have in common.

Prices assume that any share of an action can be bought. With costs and very few arms, two actions
that are each worth their price may not fit together. So every feasible choice is then weighed by
what it loses against the bound now, plus what the next slot's best choice will lose.
"""

import numpy as np

from rmab_baselines.bound.prices import default_prices
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, View
from rmab_env.beliefs.interface import Graph
from rmab_env.model.kinds import ACTIVE
from rmab_env.model.view_checks import reachable_view
from rmab_env.simulation.branching import branch, distinct_episodes
from rmab_env.simulation.budget import budget_at, budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_policies import Policy

_FEW_BRANCHES = 1e6  # slots x situations x choices x outcomes
_LONG_RUN = 1_000  # slots
_REFUNDED = 1 - 1e-6  # so that the tables' rounding gives no gain to an action that has none


class PricedPolicy(Policy):
    """A subclass calls `_price` when it is built, and makes its scores from `_gains`."""

    def _price(self, relaxation: Relaxation) -> tuple[float, Floats]:
        """Fill the tables, and return the bound and its prices."""
        bound, prices = default_prices(relaxation)
        self._graph, self._slots = graph, slots = relaxation.graph, relaxation.slots
        self._prices, self._advantages = prices / relaxation.scale, relaxation.advantages(prices)[1]
        self._looks_ahead = False
        if slots.units is None:
            branches = 1.0 * np.diff(graph.bounds)[graph.kind_of] * self.instance.signal_counts
            room = (
                np.log(_FEW_BRANCHES / min(self.instance.horizon, _LONG_RUN))
                - np.log(branches).sum()
            )
            self._looks_ahead = room > 0 and np.log(budget_of(self.instance).count_choices()) < room
        return bound, prices

    def _gains(self, view: View) -> Floats:
        """Scores: each action's gain over the passive one, with later actions charged for."""
        # The tables charge this slot's action too, but budget left unspent forfeits its price.
        tables = self._advantages[self._slots.table_row(view.time)]
        prices = _REFUNDED * self._prices_in(view.time)
        if self._slots.units is not None:
            gains = self._graph.look_up(tables[0], view)
            return np.add(gains, prices, out=gains) if self.instance.at_most else gains
        refunds = _REFUNDED * self._charges(view.time) * self._slots.allowed
        gains = np.zeros((len(view), *refunds.shape))
        for action, table in enumerate(tables, start=ACTIVE):
            np.add(self._graph.look_up(table, view), refunds[:, action], out=gains[..., action])
        return gains

    def _prices_in(self, slot: int) -> Floats:
        return self._prices[self._slots.row(slot)]

    def _charges(self, slot: int) -> Floats:
        """(arms, actions) the price of each action."""
        return (self.instance.kinds.costs @ self._prices_in(slot))[self.instance.kind_of]

    def _choose_actions(self, view: View) -> Ints:
        scores = self.checked_scores(view)
        chosen = budget_at(view).choose(scores, weights=self._prices_in(view.time))
        if self._looks_ahead and view.slots_left > 1:
            return self._looking_ahead(planned_view(self, view, self._graph), chosen)
        return chosen

    def _looking_ahead(self, view: View, chosen: Ints) -> Ints:
        """`chosen`, or a choice that loses less in this slot and the next."""
        distinct = distinct_episodes(view)
        choices = budget_of(self.instance, view.time).all_choices()
        options = np.stack([np.vstack([own, choices]) for own in chosen[distinct.first]])
        if self.instance.rules is not None:  # an illegal choice gives way to the first
            budget = budget_at(view.take(distinct.first.repeat(options.shape[1])))
            is_legal = budget.keeps_rules(options.reshape(-1, budget.arms))
            options = np.where(is_legal.reshape(len(options), -1, 1), options, options[:, :1])
        tried = options.reshape(-1, options.shape[2])
        now = view.take(distinct.first.repeat(options.shape[1]))
        parent, child, probability, following = branch(now, tried)
        later = np.bincount(parent, probability * self._losses(following)[child], len(tried))
        lost = self._losses(now, tried) + self.instance.discount * later
        best = lost.reshape(len(options), -1).argmin(axis=1)
        return np.asarray(options[distinct.numbers, best[distinct.numbers]])

    def _losses(self, view: View, chosen: Ints | None = None) -> Floats:
        """(episodes,) what choices lose against the bound. By default, those of the gains."""
        budget, gains = budget_at(view), self._gains(view)
        chosen = budget.choose(gains) if chosen is None else chosen
        net = np.where(view.allowed, gains - self._charges(view.time), -np.inf)
        shortfalls = net.max(axis=2) - np.take_along_axis(net, chosen[..., None], axis=2)[..., 0]
        unspent = budget.limits - budget.used(chosen)
        return np.asarray(shortfalls.sum(axis=1) + unspent @ self._prices_in(view.time))


def planned_view(policy: Policy, view: View, graph: Graph | None) -> View:
    """A view that the policy's tables answer for."""
    reachable = reachable_view(policy.checked_view(view))
    if not view.simulated and graph is not None and (arms := graph.unreached_arms(reachable)):
        raise InputError(
            f"the view: no signals lead to the belief of arm {arms[0]} by time {view.time}; "
            "use a policy that takes any belief, such as finite-horizon or whittle"
        )
    return reachable
