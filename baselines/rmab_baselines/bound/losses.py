"""A policy's loss against the bound in each slot. `search` states the identity.

The dual less the discounted losses has the same mean as the return. It leaves out the luck of the
hidden states, which the single-arm values already account for, so for a good policy it varies
far less. It can vary more for a poor one, which does not collect what those values count on.

An arm whose belief is a node loses its best advantage less that of its action. Any other loses
its interpolated value less an exact look-ahead on those same values, which keeps the mean whatever
their error. Budget that is left unspent loses its price.
"""

import numpy as np

from rmab_baselines.bound.prices import default_prices
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import Instance, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.simulation.budget import budget_at
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel


class Losses:
    """The losses on one instance.

    Attributes:
        dual: What they are counted from.
    """

    def __init__(self, instance: Instance) -> None:
        relaxation = Relaxation(instance)
        self._graph = graph = relaxation.graph
        self._scale = relaxation.scale
        self._interpolated = interpolated_arms(instance)
        self._prices = default_prices(relaxation)[1]
        values = np.zeros((instance.horizon + 1, graph.size)) if len(self._interpolated) else None
        self.dual, self._advantages = relaxation.advantages(self._prices, np.float32, values)
        self._values = values
        if values is not None:
            # `shortfalls` leaves out the first values, as no signal comes before them.
            firsts = np.add.reduceat(graph.start * values[0], graph.bounds[:-1])
            self.dual -= float(firsts[graph.kind_of[self._interpolated]].sum())
            self._costs = graph.costs[graph.kind_of[self._interpolated]]

    def of(self, view: View, actions: Ints) -> Floats:
        """(episodes,) what these choices lose in this slot."""
        prices, lost = np.atleast_1d(self._prices[view.time]), np.zeros(len(actions))
        if view.instance.at_most:
            budget = budget_at(view)
            lost += (budget.limits - budget.used(actions)) @ prices
        if len(self._interpolated) < actions.shape[1]:
            lost += self._scale * self._at_nodes(view, actions)
        if self._values is not None:
            lost += self._graph.shortfalls(self._values, view, actions)
            charges, own = self._costs @ prices, actions[:, self._interpolated]
            for action in range(1, charges.shape[1]):
                lost += np.einsum("en,n->e", own == action, charges[:, action])
        return lost

    def _at_nodes(self, view: View, actions: Ints) -> Floats:
        tables = [self._graph.look_up(table, view).T for table in self._advantages[view.time]]
        gains = np.ascontiguousarray(tables if len(tables) > 1 else tables[0][None], float)
        if self._values is not None:
            gains[:, self._interpolated] = 0.0
        lost = np.zeros(len(view))
        _add_losses(gains, np.ascontiguousarray(actions.T, np.int8), lost)
        return lost


@kernel
def _add_losses(gains: Floats, actions: Ints, lost: Floats) -> None:
    """`gains` is (actions - 1, arms, episodes), and `actions` is (arms, episodes)."""
    for n in range(len(actions)):
        for e in range(len(lost)):
            best = taken = 0.0
            for a in range(len(gains)):
                best = max(best, gains[a, n, e])
                taken = gains[a, n, e] if actions[n, e] == a + 1 else taken
            lost[e] += best - taken
