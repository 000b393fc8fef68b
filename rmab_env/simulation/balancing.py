"""The greedy rule at prices that suit each episode, when there are several resources.

Given prices suit the average episode. In any one episode, some resource then runs out first, and
the rest are wasted. So the prices are moved by Newton's method toward those at which the arms'
demand meets every limit. The greedy rule runs again at these, and the better choice is kept.

At prices p, each arm demands its action with the highest score less priced cost. The demand's
slope in p is estimated from the arms whose two best actions are within a band of each other.
"""

import numpy as np

from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.knapsack import Menu, fits, greedy_choices, keep_better
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel

_STEPS = 4
_BAND = 0.2  # as a share of a typical action's priced cost


def try_clearing_prices(
    menu: Menu, scores: Floats, weights: Floats, cutoffs: Floats, orders: Ints, chosen: Ints
) -> None:
    """Improve the choices that the greedy rule made at these weights, with these cut-offs."""
    usable = (cutoffs > 0) & np.isfinite(cutoffs)  # otherwise everything fits, or nothing ranks
    if usable.any():
        # In units of the rate at which the budget ran out, the weights are prices.
        prices = _clearing_prices(menu, scores, np.where(usable, cutoffs, 1.0), weights)
        other = greedy_choices(menu, scores, prices, orders)[0]
        other[~usable] = chosen[~usable]
        keep_better(scores, chosen, other)


def _clearing_prices(menu: Menu, scores: Floats, units: Floats, weights: Floats) -> Floats:
    """(episodes, resources) positive prices, in each episode's unit of score."""
    resources = len(weights)
    typical = np.minimum(menu.costs, menu.capacity).max(axis=1).mean(axis=0)
    typical[typical == 0] = typical.max()
    band = _BAND * float(typical @ weights)
    prices, identity = np.tile(weights, (len(scores), 1)), np.eye(resources)
    floor = 1e-6 * band / typical
    for step in range(_STEPS):
        demand, slopes = np.zeros(prices.shape), np.zeros((*prices.shape, resources))
        _add_demand(menu, scores, prices * units[:, None], band * units, demand, slopes)
        # Each resource is counted in typical costs, and its price in bands per typical cost.
        excess = (demand - menu.capacity) / typical
        moving = (excess > 0) | (prices > floor)
        slopes *= moving[:, None] * moving[..., None] / (2 * np.outer(typical, typical))
        change = np.linalg.solve(slopes + identity, (excess * moving)[..., None])[..., 0]
        change /= np.maximum(np.abs(change).max(axis=1, keepdims=True), 1.0)
        prices = np.maximum(prices + change * band / typical / (1 + step / 2), floor)
    return prices


@kernel
def _add_demand(
    menu: Menu, scores: Floats, prices: Floats, bands: Floats, demand: Floats, slopes: Floats
) -> None:
    """Add each arm's demand, and the square of its change in cost if it is near to switching."""
    resources = len(menu.capacity)
    for e in range(len(scores)):
        for n in range(len(menu.kind_of)):
            kind = np.uint32(menu.kind_of[n])
            costs, best, second = menu.costs[kind], PASSIVE, PASSIVE
            highest, next_highest = scores[e, n, PASSIVE], -np.inf
            for action in range(1, menu.counts[kind]):
                net = (
                    scores[e, n, action] if fits(costs, PASSIVE, action, menu.capacity) else -np.inf
                )
                for r in range(resources):
                    net -= prices[e, r] * costs[action, r]
                second = best if net > highest else action if net > next_highest else second
                best = action if net > highest else best
                highest, next_highest = max(highest, net), max(next_highest, min(highest, net))
            for r in range(resources):
                demand[e, r] += costs[best, r]
            for r in range(resources if highest - next_highest < bands[e] else 0):
                change = costs[best, r] - costs[second, r]
                for q in range(resources):
                    slopes[e, r, q] += change * (costs[best, q] - costs[second, q])
