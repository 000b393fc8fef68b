"""The optimum with no horizon: which joint model is solved, and to what tolerance."""

import math

import numpy as np

from rmab_baselines.optimum.counts import LEAST_SWEEPS, CountModel, Group
from rmab_baselines.optimum.iteration import Iteration
from rmab_baselines.optimum.reachable import ReachableModel, closed_graph
from rmab_env import Instance, View
from rmab_env.model.kinds import HIDDEN
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Ints

_CUT_TOLERANCE = 9e-7  # of the rewards' range, in each slot
_OPERATIONS_PER_STEP, _EDGES_PER_STEP = 200, 1  # for each unit of `max_work`
_LIKELY_SPREAD = 40  # of the joint values, in ranges of the rewards


class EndlessProgramme:
    """By counts if `cheapest_grouping` allows it, or else on the joint beliefs that are reached."""

    def __init__(
        self, instance: Instance, operations: float, groups: list[Group], max_work: int
    ) -> None:
        self._model: CountModel | ReachableModel
        work = _OPERATIONS_PER_STEP * max_work
        if operations < math.inf:
            self._model = CountModel(instance, groups)
            solved = Iteration(instance, self._model, LEAST_SWEEPS * max(work / operations, 10))
        else:
            graph, spread = closed_graph(instance), _LIKELY_SPREAD * instance.ordinary_range
            while True:
                distance = _cut_distance(instance, spread)
                self._model = ReachableModel(graph, distance, _EDGES_PER_STEP * max_work)
                solved = Iteration(instance, self._model, work / (self._model.firsts[-1] + 10_000))
                if solved.spread <= spread or HIDDEN not in instance.kinds.sights:
                    break
                spread = 2 * solved.spread
        self.graph, self.value, self._best = self._model.graph, solved.value, solved.best

    def best_choice(self, view: View) -> Ints:
        """An optimal choice in each episode."""
        return self._model.choice(view, self._best)


def _cut_distance(instance: Instance, spread: float) -> float:
    """How near its limit a belief may be cut, if the joint values lie within `spread`."""
    rewards, states = instance.kinds.rewards, instance.kinds.states
    real = np.where(np.arange(rewards.shape[2]) < states[:, None, None], rewards, rewards[..., :1])
    spans = np.ptp(real, axis=2).max(axis=1)[instance.kind_of[instance.sights == HIDDEN]]
    acting = max(1, min(len(spans), budget_of(instance).units or math.inf))
    return float(_CUT_TOLERANCE * instance.ordinary_range / (spans.sum() + acting * spread))
