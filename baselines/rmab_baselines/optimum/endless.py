"""The optimum with no horizon: which joint model is solved, and to what tolerance."""

import math

import numpy as np

from rmab_baselines.optimum.counts import LEAST_SWEEPS, CountModel, Group
from rmab_baselines.optimum.iteration import Iteration
from rmab_baselines.optimum.reachable import ReachableModel, closed_graph
from rmab_env import Instance
from rmab_env.model.kinds import HIDDEN, OBSERVED
from rmab_env.simulation.budget import budget_of

_TOLERANCE, _CUT_TOLERANCE = 1e-10, 1e-6  # of the rewards' range, in each slot
_OPERATIONS_PER_STEP, _EDGES_PER_STEP = 200, 0.6  # for each unit of `max_work`
_LIKELY_SPREAD = 4  # of the joint values, in ranges of the rewards


def endless_optimum(
    instance: Instance, operations: float, groups: list[Group], max_work: int
) -> Iteration:
    """Solve by counts if `cheapest_grouping` allows it, and otherwise on the reachable beliefs."""
    scale, budget, work = (
        instance.ordinary_range,
        budget_of(instance),
        _OPERATIONS_PER_STEP * max_work,
    )
    if operations < math.inf:
        sweeps = LEAST_SWEEPS * max(work / operations, 10)
        return Iteration(instance, CountModel(budget, groups), _TOLERANCE * scale, sweeps)
    graph, hidden = closed_graph(instance), instance.kind_of[instance.sights == HIDDEN]
    is_observed = (instance.kinds.sights == OBSERVED).all()
    tolerance = scale * (_TOLERANCE if is_observed else _CUT_TOLERANCE / 20)
    rewards, states = instance.kinds.rewards, instance.kinds.states
    real = np.where(np.arange(rewards.shape[2]) < states[:, None, None], rewards, rewards[..., :1])
    paid = np.ptp(real, axis=2).max(axis=1)[hidden].sum()
    acting, spread = min(len(hidden), budget.units or math.inf), _LIKELY_SPREAD * scale
    while True:
        distance = 0.9 * _CUT_TOLERANCE * scale / (paid + max(acting, 1) * spread)
        model = ReachableModel(graph, distance, _EDGES_PER_STEP * max_work)
        solved = Iteration(instance, model, tolerance, work / model.firsts[-1])
        if not len(hidden) or solved.spread <= spread:
            return solved
        spread = 2 * solved.spread
