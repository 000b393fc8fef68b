"""A policy's loss against the bound in each slot. `search` states the identity.

The dual less the discounted losses has the same mean as the return. It leaves out the luck of the
hidden states, which the single-arm values already account for, so for a good policy it varies
far less. It can vary more for a poor one, which does not collect what those values count on.

An arm whose belief is a node loses its best advantage less that of its action. Any other loses
its interpolated value less an exact look-ahead on those same values, which keeps the mean whatever
their error. Budget that is left unspent loses its price.

For a long-run average, it is the dual less the mean loss of a slot. An arm then also loses what its
gain has fallen by since the start, as it may have entered a worse closed class.
"""

import numpy as np

from rmab_baselines.bound.prices import default_prices
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import Instance, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import ACTIVE
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints

_SAME_GAIN = 1e-12


class Losses:
    """The losses on one instance.

    Attributes:
        dual: What they are counted from.
    """

    def __init__(self, instance: Instance) -> None:
        relaxation = Relaxation(instance)
        self._graph, self._slots = graph, _ = relaxation.graph, relaxation.slots
        self._prices, self._interpolated = (
            default_prices(relaxation)[1],
            interpolated_arms(instance),
        )
        self._scales = np.full(len(graph.kind_of), relaxation.scale)  # of the arms at nodes
        self._scales[self._interpolated] = 0.0
        kinds = graph.kind_of[self._interpolated]
        self._values = np.zeros((self._slots.ring, graph.size)) if len(kinds) else None
        self.dual, self._advantages = relaxation.advantages(self._prices, self._values)
        self._costs, self._fallen = graph.costs[kinds], None

        def at_start(table: Floats) -> Floats:
            return np.add.reduceat(graph.start * table, graph.bounds[:-1])

        if instance.is_averaged:
            gains = np.concatenate([group.gains for group, _ in relaxation.endless_groups()])
            self.dual -= relaxation.scale * float(at_start(gains)[kinds].sum())
            fallen = graph.by_node(at_start(gains)) - gains
            self._fallen = fallen if np.abs(fallen).max() > _SAME_GAIN else None
        elif self._values is not None:
            # `shortfalls` leaves out the first values, as no signal comes before them.
            arrivals = graph.stays[:, 0]
            firsts = self._values[
                graph.by_node(arrivals) % len(self._values), np.arange(graph.size)
            ]
            self.dual -= float((at_start(firsts) * instance.discount**arrivals)[kinds].sum())

    def of(self, view: View, chosen: Ints) -> Floats:
        """(episodes,) what these choices lose in this slot."""
        prices, rules = self._prices[self._slots.row(view.time)], view.instance.rules
        budget, lost = budget_of(view.instance, view.time), np.zeros(len(view))
        if view.instance.at_most:
            lost += (budget.limits - budget.used(chosen)) @ prices
        if self._scales.any():
            scales = self._scales * rules.present(view.time) if rules else self._scales
            lost += np.einsum("en,n->e", self._at_nodes(view, chosen), scales)
        if self._values is not None:
            rows = [self._slots.table_row(view.time + ahead) for ahead in (0, 1)]
            lost += self._graph.shortfalls(self._values[rows], view, chosen)
            charges, own = self._costs @ prices, chosen[:, self._interpolated]
            for action in range(ACTIVE, charges.shape[1]):
                lost += np.einsum("en,n->e", own == action, charges[:, action])
        return lost

    def _at_nodes(self, view: View, chosen: Ints) -> Floats:
        """(episodes, arms) the best advantage less that of the action taken."""
        tables = self._advantages[self._slots.table_row(view.time)]
        gains = [self._graph.look_up(table, view) for table in tables]
        lost, chosen = gains[0].clip(min=0), np.ascontiguousarray(chosen)
        for gain in gains[1:]:
            np.maximum(lost, gain, out=lost)
        for action, gain in enumerate(gains, start=ACTIVE):
            lost -= np.multiply(gain, chosen == action, out=gain)
        return lost if self._fallen is None else lost + self._graph.look_up(self._fallen, view)
