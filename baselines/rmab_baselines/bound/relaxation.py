"""The Lagrangian dual of the budget, with a price for each slot and resource.

Charge price[t] . cost for each action in slot t, and refund price[t] . budget. A policy that keeps
the budget earns at least as much as before, and the arms no longer interact, so for any prices

    optimum <= sum over t of b^t price[t] . budget + sum over arms of their best priced value.

Each arm is a small dynamic programme over its graph of beliefs. The dual is convex but has kinks,
so max(0, x) can be rounded off over a width `smoothing`. That only raises it, so it stays a bound.
An at-most budget needs prices of 0 or more. With no horizon, one row of prices holds in every slot.
"""

import numpy as np

from rmab_baselines.bound.chain_kernels import ChainSolver
from rmab_baselines.bound.graph_kernels import EdgeSolver, Pricing
from rmab_baselines.bound.policy_iteration import EndlessSolver, Group
from rmab_baselines.bound.slots import PlannedSlots
from rmab_env import Instance, TooLargeError
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.ruled import planning_graph
from rmab_env.model.kinds import ACTIVE
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_RELAXED_CELLS, MAX_RELAXED_CELLS_PER_ARM
from rmab_env.support.threads import thread_map

UNSMOOTHED = 1e-200  # its square is 0, so it adds nothing to a value

# One call: a solver, some of its kinds, and their nodes in the whole graph. Tasks depend on the
# instance alone, so sums are the same on any threads.
_Task = tuple[ChainSolver | EdgeSolver | EndlessSolver, slice, slice]


class Relaxation:
    """The dual function of an instance. `exact_size` is that of `graph_of`.

    Prices are (slots, resources).

    Attributes:
        cells: The work of one evaluation.
        scale: The range of the rewards, which is the unit of smoothing and of leads.
    """

    def __init__(self, instance: Instance, exact_size: int = 0) -> None:
        self.instance, self.slots = instance, PlannedSlots(instance)
        self.graph = graph = planning_graph(instance, exact_size)
        self.table_rows = min(len(self.slots), self.slots.ring)
        self.cells, self.scale = graph.work_per_slot * self.table_rows, instance.reward_range
        beliefs_held = (x.size * x.width for x in graph.parts if isinstance(x, BeliefGraph))
        if (
            max([self.cells, *beliefs_held]) > MAX_RELAXED_CELLS
            or int(np.diff(graph.bounds).max()) * self.table_rows > MAX_RELAXED_CELLS_PER_ARM
        ):
            raise TooLargeError(
                f"the relaxation has {self.cells:.1e} pairs of a slot and a belief; the limit is "
                f"{MAX_RELAXED_CELLS:.1e}, and {MAX_RELAXED_CELLS_PER_ARM:.0e} for one arm. "
                "Shorten the horizon or use fewer distinct arms"
            )
        self._allowed = graph.by_kind(self.slots.allowed)
        self._tasks: list[_Task] = []
        first = 0
        for part in graph.parts:
            allowed = self._allowed[first : first + len(part.bounds) - 1]
            bounds = graph.bounds[first:]
            solver: ChainSolver | EdgeSolver | EndlessSolver
            if instance.is_endless:
                solver = EndlessSolver(part, allowed, self.scale)
            elif isinstance(part, BeliefGraph):
                solver = ChainSolver(part, allowed, self.scale)
            else:
                solver = EdgeSolver(part, allowed, self.scale)
            self._tasks += [(solver, x, slice(*bounds[[x.start, x.stop]])) for x in solver.groups]
            first += len(allowed)

    def endless_groups(self) -> list[tuple[Group, slice]]:
        """With no horizon, the groups of kinds that are solved together, and their nodes."""
        tasks = self._tasks
        return [
            (x.group(kinds), nodes) for x, kinds, nodes in tasks if isinstance(x, EndlessSolver)
        ]

    def leads(
        self, prices: Floats, dtype: type[np.floating], values: Floats | None = None
    ) -> tuple[float, Floats]:
        """The dual, and (slots, actions - 1, nodes) each action's priced lead over those before it.

        So a passive penalty blurs no other lead. That of an action which is not allowed is minus
        infinity, and that of the first allowed one infinity. The table has double precision if the
        rewards span several scales. If given, `values` (ring, nodes) is filled for the nodes of
        `interpolated_arms`.
        """
        barred = ~self.graph.by_node(self._allowed[:, ACTIVE:]).T
        precision = np.float64 if self.slots.has_huge_rewards else dtype
        table = np.zeros((self.table_rows, *barred.shape), precision)
        dual = self.evaluate(prices, UNSMOOTHED, table, values)[0]
        table[:, barred] = -np.inf
        return dual, table

    def advantages(self, prices: Floats, values: Floats | None = None) -> tuple[float, Floats]:
        """As `leads` in single precision, but over the first allowed action, or 0 if barred."""
        dual, table = self.leads(prices, np.float32, values)
        if self.instance.deadlines is not None:
            table[table == np.inf] = 0
        best = np.zeros((), table.dtype)
        for action in range(1, table.shape[1]):
            table[:, action] += (best := np.maximum(best, table[:, action - 1]))
        table[np.isinf(table)] = 0
        return dual, table

    def evaluate(
        self,
        prices: Floats,
        smoothing: float,
        leads: Floats | None = None,
        values: Floats | None = None,
    ) -> tuple[float, Floats]:
        """The dual's value, and (slots, resources) the budget that is left unused.

        Times the slots' weights, the latter is the gradient. The tables are filled if given.
        """
        pricing = Pricing(prices / self.scale, smoothing, self.instance.discount)

        def solve(task: _Task) -> tuple[float, Floats]:
            solver, kinds, nodes = task
            solved = solver.solve(kinds, pricing, leads is not None)
            if leads is not None:
                # A part's arms may all have fewer actions than the instance's.
                leads[:, : solved.leads.shape[1], nodes] = solved.leads
            if values is not None and solved.values is not None:
                values[:, nodes] = self.scale * solved.values
            return solved.value, solved.used

        value, unused = self.slots.worth(prices), self.slots.limits.copy()
        for arms_value, used in thread_map(solve, self._tasks):
            value += self.scale * arms_value
            unused -= used
        return value, unused


def shortfalls_of(leads: Floats) -> Floats:
    """(slots, nodes, actions) how far each action falls short of the best, without cancellation."""
    slots, active, nodes = leads.shape
    shortfalls = np.zeros((slots, nodes, active + 1))
    for action in range(ACTIVE, active + 1):
        shortfalls[..., action] = (-leads[:, action - ACTIVE]).clip(min=0)
        shortfalls[..., :action] += leads[:, action - ACTIVE, :, None].clip(min=0)
    return shortfalls
