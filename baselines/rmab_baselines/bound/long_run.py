"""The bound with no horizon, as the linear programme that policies are built on."""

from __future__ import annotations

import numpy as np

from rmab_baselines.bound.cutting_planes import best_mixture
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, View, load_instance
from rmab_env.model.view_checks import reachable_view
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support.arrays import Floats, Ints, frozen


class LongRunBound:
    """The `upper_bound` of an instance with no horizon, with the plan that reaches it.

    The plan keeps the budget only on average. Its tables have a row for each node, which is a state
    of an observed arm or a belief of any other. Identical arms share their nodes. Under `min_rest`
    or `max_rest`, a node also counts the slots rested.

    Args:
        instance: An `Instance`, a shipped name or a path.

    Attributes:
        value: The bound.
        prices: (resources,) what one more unit in every slot adds to the reward of a slot.
        shares: (nodes, actions) the share of its time that an arm spends at each node and action.
            With a discount, each slot counts by its weight.
        action_chances: (nodes, actions) the plan's chance of each action at a node. Where the plan
            never goes, all the arm's allowed actions that fit the budget are equally likely.

    Raises:
        InputError: If the instance has a horizon.
        TooLargeError: If there are too many distinct arms or beliefs.

    >>> bound = LongRunBound("whittle-cycle:arms=100,horizon=inf")
    >>> round(bound.value, 3), bound.action_chances[bound.nodes_of(0), 1].round(2).tolist()
    (12.38, [1.0, 0.3, 0.0])
    """

    def __init__(self, instance: InstanceLike) -> None:
        self.instance = instance = load_instance(instance)
        if not instance.is_endless:
            raise InputError(
                "it is for the long run, and this instance has a horizon; give horizon=math.inf, "
                "or use upper_bound, lagrangian or lp-update"
            )
        relaxation = Relaxation(instance)
        self.graph = graph = relaxation.graph
        self.value, prices, weights = best_mixture(relaxation)
        self.prices = frozen(prices[0])
        shares = np.zeros((graph.size, graph.costs.shape[1]))
        for group, nodes in relaxation.endless_groups():
            for evaluation in np.flatnonzero(weights > 0):
                group.add_shares(group.policies[evaluation], weights[evaluation], shares[nodes])
        self.shares = frozen(shares / graph.by_node(graph.counts)[:, None])
        allowed = graph.by_node(graph.by_kind(relaxation.slots.allowed))
        if instance.rules is not None:
            allowed &= np.isfinite(graph.successors.rewards)
        chances = np.where(shares.any(axis=1, keepdims=True), shares, allowed)
        self.action_chances = frozen(chances / chances.sum(axis=1, keepdims=True))

    def nodes_of(self, arm: int) -> slice:
        """The rows of the arm at a position. An observed arm's are its states, for each rest."""
        kind = self.graph.kind_of[arm]
        return slice(*self.graph.bounds[kind : kind + 2].tolist())

    def beliefs_of(self, arm: int) -> Floats:
        """(the arm's nodes, K) the belief at each."""
        states = self.instance.kinds.states[self.instance.kind_of[arm]]
        return self.graph.beliefs_of(int(self.graph.kind_of[arm]))[:, :states]

    def nodes(self, view: View) -> Ints:
        """(episodes, arms) the node that each arm is at. For a noisy arm, it is a near one."""
        return self.graph.nodes(reachable_view(view))
