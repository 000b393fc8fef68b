"""With no horizon, the best price of each resource, by the decomposition of Dantzig and Wolfe.

At each price, the arms' best policies earn a reward and use some resources. A small linear
programme mixes the policies so far within the budget, and its dual gives the next price. The dual
function is a bound from above and the mixture one from below, so they show when to stop.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from rmab_baselines.bound.relaxation import UNSMOOTHED, Relaxation
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import report

_GOOD_ENOUGH = 1e-8  # in ordinary rewards, for each slot and each arm that can be served
_EVALUATIONS_PER_RESOURCE = 100
_FIRST_FINE, _FINE_GROWTH = 2.0, 10.0  # for a unit over the budget, which caps the prices
_LARGEST_NUMBER = 1e15  # that the solver is given
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Mixture(NamedTuple):
    bound: float
    prices: Floats  # (1, resources)
    weights: Floats  # of the policies of each evaluation


def best_mixture(relaxation: Relaxation, max_evaluations: int | None = None) -> Mixture:
    """The least bound found, its prices, and the best mixture of policies that keeps the budget."""
    instance, slots = relaxation.instance, relaxation.slots
    typical, resources = slots.typical_costs, slots.limits.shape[1]
    if max_evaluations is None:
        max_evaluations = _EVALUATIONS_PER_RESOURCE * resources
    # The programme's units are an ordinary reward and a typical cost, for each arm that is served.
    served = np.clip((slots.limits / typical).min(), 1, len(instance.arms))
    unit = instance.ordinary_range * slots.weights[0] * served
    level, fine, best = np.zeros(resources), _FIRST_FINE, (np.inf, np.zeros((1, resources)))
    rewards, spare = [], []
    for done in range(max_evaluations + 1):
        report("pricing the budget", done / (done + 10 * resources))
        prices = (level * instance.ordinary_range / typical)[None]
        value, unused = relaxation.evaluate(prices, UNSMOOTHED)
        if (bound := value + slots.rounding_margin(prices, value)) < best[0]:
            best = bound, prices
        spare.append(unused[0] / typical / served)
        rewards.append(value / unit - level @ spare[-1])
        while True:
            mixed, weights, level, excess = _mixed(rewards, spare, fine, instance.at_most)
            has_met = best[0] / unit - mixed <= _GOOD_ENOUGH + (bound - value) / unit
            if not has_met or excess <= _GOOD_ENOUGH or fine > _LARGEST_NUMBER:
                break
            fine *= _FINE_GROWTH
        if has_met or np.array_equal(prices[0], level * instance.ordinary_range / typical):
            break
    return Mixture(*best, weights)


def _mixed(
    rewards: list[float], spare: list[Floats], fine: float, at_most: bool
) -> tuple[float, Floats, Floats, float]:
    """The best mixture's reward less its fines, its weights, the prices, and what is fined."""
    count, resources, top = len(rewards), len(spare[0]), max(rewards)
    each = np.eye(resources)
    rows = np.block([[np.transpose(spare), each, -each], [np.ones(count), np.zeros(2 * resources)]])
    losses = np.minimum(top - np.array(rewards), _LARGEST_NUMBER)
    fines = np.repeat([fine, 0.0 if at_most else fine], resources)
    totals = np.append(np.zeros(resources), 1.0)
    found = linprog(np.append(losses, fines), A_eq=rows, b_eq=totals, options=_TOLERANCES)
    level = found.eqlin.marginals[:resources].clip(min=0 if at_most else None)
    return top - found.fun, found.x[:count], level, float(found.x[count:] @ (fines > 0))
