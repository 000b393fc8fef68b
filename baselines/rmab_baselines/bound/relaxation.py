"""The Lagrangian dual of the budget, with a price for each slot and resource.

Charge price[t] . cost for each action in slot t, and refund price[t] . budget. A policy that keeps
the budget earns at least as much as before, and the arms no longer interact, so for any prices

    optimum <= sum over t of b^t price[t] . budget + sum over arms of their best priced value.

Each arm is a small dynamic programme over its graph of beliefs. The dual is convex but has kinks,
so max(0, x) can be rounded off over a width `smoothing`. That only raises it, so it stays a bound.
An at-most budget needs prices of 0 or more.
"""

from typing import NamedTuple

import numpy as np

from rmab_baselines.bound.chain_kernels import ChainSolver
from rmab_baselines.bound.graph_kernels import EdgeSolver, Pricing
from rmab_env import Instance, TooLargeError
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.interface import Graph
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.threads import thread_map

MAX_CELLS = 2.5e8  # slots x beliefs, over all kinds of arm
MAX_CELLS_PER_ARM = 5e7
UNSMOOTHED = 1e-200  # its square is 0, so it adds nothing to a value


class _Task(NamedTuple):
    """One call. They depend on the instance alone, so sums are the same on any threads."""

    solver: ChainSolver | EdgeSolver
    kinds: slice  # in the solver's part of the graph
    nodes: slice  # in the whole graph


class Relaxation:
    """The dual function of an instance. `exact_size` is that of `graph_of`.

    Prices are by slot, with an axis of resources if the instance has costs.

    Attributes:
        cells: The work of one evaluation.
        limits: (resources,) the budget. A sample of the arms may be given its share of it.
        scale: The range of the rewards, which is the unit of smoothing and of advantages.
        weights: The discount of each slot.
    """

    def __init__(self, instance: Instance, exact_size: int = 0) -> None:
        self.instance, self.limits = instance, instance.limits
        self.graph = graph = graph_of(instance, exact_size)
        self.cells = graph.work_per_slot * instance.horizon
        if (
            max(self.cells, *map(_entries_held, graph.parts)) > MAX_CELLS
            or int(np.diff(graph.bounds).max()) * instance.horizon > MAX_CELLS_PER_ARM
        ):
            raise TooLargeError(
                f"the relaxation has {self.cells:.1e} pairs of a slot and a belief; the limit is "
                f"{MAX_CELLS:.1e}, and {MAX_CELLS_PER_ARM:.0e} for one arm. Shorten the horizon "
                "or use fewer distinct arms"
            )
        self.scale = instance.reward_range
        self.weights = instance.discount ** np.arange(instance.horizon, dtype=float)
        self._tasks: list[_Task] = []
        first = 0
        for part in graph.parts:
            solver, bounds = _solver_for(part, self.scale), first + part.bounds
            for kinds in solver.groups:
                nodes = slice(bounds[kinds.start], bounds[kinds.stop])
                self._tasks.append(_Task(solver, kinds, nodes))
            first += part.size

    def advantages(
        self, prices: Floats, dtype: type[np.floating], values: Floats | None = None
    ) -> tuple[float, Floats]:
        """The dual's value, and (slots, actions - 1, nodes) priced gains over the passive action.

        If given, `values` (slots + 1, nodes) is filled for the nodes of `interpolated_arms`.
        """
        dual, table = self.leads(prices, dtype, values)
        for action in range(table.shape[1] - 1, 0, -1):
            table[:, action] += table[:, :action].clip(min=0).sum(axis=1)
            table[:, action, self.action_counts() <= action + 1] = 0
        return dual, table

    def leads(
        self, prices: Floats, dtype: type[np.floating], values: Floats | None = None
    ) -> tuple[float, Floats]:
        """As `advantages`, but over the best earlier action, so a passive penalty blurs no other.

        The table has double precision, whatever `dtype`, if the rewards span several scales.
        """
        shape = self.instance.horizon, self.graph.costs.shape[1] - 1, self.graph.size
        table = np.zeros(shape, dtype if self.instance.ordinary_range == self.scale else float)
        return self.evaluate(prices, UNSMOOTHED, table, values)[0], table

    def action_counts(self) -> Ints:
        """(nodes,) how many actions the arm of each node has."""
        instance, graph = self.instance, self.graph
        counts = np.empty(len(graph.bounds) - 1, dtype=np.int64)
        counts[graph.kind_of] = instance.kinds.action_counts[instance.kind_of]
        return counts.repeat(np.diff(graph.bounds))

    def evaluate(
        self,
        prices: Floats,
        smoothing: float,
        leads: Floats | None = None,
        values: Floats | None = None,
    ) -> tuple[float, Floats]:
        """The dual's value, and the budget left unused in each slot, in the shape of `prices`.

        Times `weights`, the latter is the gradient. The tables are filled if given.
        """
        instance, limits = self.instance, self.limits
        scaled = (prices / self.scale).reshape(instance.horizon, -1)
        pricing = Pricing(scaled, smoothing, instance.discount)

        def solve(task: _Task) -> tuple[float, Floats]:
            solved = task.solver.solve(task.kinds, pricing, leads is not None)
            if leads is not None:
                # A part's arms may all have fewer actions than the instance's.
                leads[:, : solved.advantages.shape[1], task.nodes] = solved.advantages
            if values is not None and solved.values is not None:
                values[:, task.nodes] = self.scale * solved.values
            return solved.value, solved.used

        value = limits.dot(self.weights @ prices).item()
        unused = np.full(scaled.shape, limits)
        for arms_value, used in thread_map(solve, self._tasks):
            value += self.scale * arms_value
            unused -= used
        return value, unused.reshape(prices.shape)


def _solver_for(part: Graph, scale: float) -> ChainSolver | EdgeSolver:
    return ChainSolver(part, scale) if isinstance(part, BeliefGraph) else EdgeSolver(part, scale)


def _entries_held(part: Graph) -> int:
    """The chains' solver holds every belief, and the other only what the graph already has."""
    return part.size * part.width if isinstance(part, BeliefGraph) else 0
