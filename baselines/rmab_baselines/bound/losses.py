"""A policy's loss against the bound in each slot. `search` states the identity.

The dual less the discounted losses has the same mean as the return. It leaves out the luck of the
hidden states, which the single-arm values already account for, so it varies far less.

An arm whose belief is a node loses its best advantage less that of its action. Any other loses
its interpolated value less an exact look-ahead on those same values, which keeps the mean whatever
their error. Budget that is left unspent loses its price.
"""

import functools

import numpy as np

from rmab_baselines.bound.prices import default_prices
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import Instance, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints


class Losses:
    """The losses on one instance.

    Attributes:
        dual: What they are counted from.
    """

    def __init__(self, instance: Instance) -> None:
        relaxation = Relaxation(instance)
        self._graph = graph = relaxation.graph
        self._scale = relaxation.scale
        self._budget, self._interpolated = budget_of(instance), interpolated_arms(instance)
        self._prices = default_prices(relaxation)[1]
        values = np.zeros((instance.horizon + 1, graph.size)) if len(self._interpolated) else None
        self.dual, self._advantages = relaxation.advantages(self._prices, np.float32, values)
        self._values = values
        if values is not None:
            # `shortfalls` leaves out the first values, as no signal comes before them.
            firsts = np.add.reduceat(graph.start * values[0], graph.bounds[:-1])
            self.dual -= float(firsts[graph.kind_of[self._interpolated]].sum())
            self._costs = graph.costs[graph.kind_of[self._interpolated]]

    def of(self, view: View, chosen: Ints) -> Floats:
        """(episodes,) what these choices lose in this slot."""
        actions, prices = self._budget.actions(chosen), np.atleast_1d(self._prices[view.time])
        lost = (self._budget.limit - self._budget.used(chosen)) @ prices
        if len(self._interpolated) < actions.shape[1]:
            lost += self._scale * self._at_nodes(view, actions)
        if self._values is not None:
            lost += self._graph.shortfalls(self._values, view, actions)
            charges, own = self._costs @ prices, actions[:, self._interpolated]
            for action in range(1, charges.shape[1]):
                lost += np.einsum("en,n->e", own == action, charges[:, action])
        return lost

    def _at_nodes(self, view: View, actions: Ints) -> Floats:
        advantages = [self._graph.look_up(table, view) for table in self._advantages[view.time]]
        taken = np.zeros(len(view))
        for action, gains in enumerate(advantages, start=1):
            gains[:, self._interpolated] = 0.0
            taken += np.einsum("en,en->e", gains, actions == action)
        best = functools.reduce(np.maximum, advantages)
        return np.einsum("en->e", np.maximum(best, 0.0, out=best)) - taken
