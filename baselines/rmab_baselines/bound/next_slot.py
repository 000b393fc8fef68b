"""Choosing among very few arms with costs, where prices misjudge the next slot.

Prices assume that any share of an action can be bought. With few arms, two actions that are each
worth their price may not fit together. So every feasible choice is weighed by what it loses against
the bound in this slot, plus what the best choice of the next slot will lose, over all outcomes.
"""

from collections.abc import Callable

import numpy as np

from rmab_env import View
from rmab_env.beliefs.interface import Graph
from rmab_env.simulation.branching import branch, distinct_episodes
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints

MAX_BRANCHES = 1e6  # slots x situations x choices x outcomes


def listed_choices(graph: Graph) -> Ints | None:
    """Every feasible choice, if there are costs and few enough branches to follow them all."""
    instance, budget = graph.instance, budget_of(graph.instance)
    if not instance.has_costs:
        return None
    situations, outcomes = np.diff(graph.bounds)[graph.kind_of], instance.signal_counts
    room = np.log(MAX_BRANCHES / instance.horizon) - np.log(1.0 * situations * outcomes).sum()
    return budget.all_choices() if room > 0 and np.log(budget.count_choices()) <= room else None


def look_ahead(
    view: View, chosen: Ints, choices: Ints, gains_at: Callable[[View], Floats], prices: Floats
) -> Ints:
    """`chosen`, or one of `choices` that loses less. `prices` are by slot, in the gains' unit."""
    if view.slots_left == 1:
        return chosen
    instance, budget = view.instance, budget_of(view.instance)

    def losses(gains: Floats, actions: Ints, time: int) -> Floats:
        net = gains - instance.by_arm(instance.kinds.costs) @ prices[time]
        shortfalls = net.max(axis=2) - np.take_along_axis(net, actions[..., None], axis=2)[..., 0]
        return np.asarray(
            shortfalls.sum(axis=1) + (budget.limits - budget.used(actions)) @ prices[time]
        )

    distinct = distinct_episodes(view)
    options = np.stack([np.vstack([own, choices]) for own in chosen[distinct.first]])
    tried = options.reshape(-1, budget.arms)
    now = view.take(distinct.first.repeat(options.shape[1]))
    parent, child, probability, following = branch(now, tried)
    gains = gains_at(following)
    later = losses(gains, budget.choose(gains), following.time)
    lost = losses(gains_at(now), tried, view.time)
    lost += instance.discount * np.bincount(parent, probability * later[child], len(tried))
    best = lost.reshape(len(options), -1).argmin(axis=1)
    return np.asarray(options[distinct.numbers, best[distinct.numbers]])
