"""A bound where a price per slot and a table per slot are too much: long horizons, or many arms.

Any prices give a bound, so they are taken from a shorter instance on a sample of the arms, with
one price stretched over the middle. Two further steps can only raise the dual, so it stays a bound:

- An arm that has rested for long is shown its state, which keeps its graph small.
- Under one price, if a slot adds at most d to every node's value, the next adds at most
  discount * d (MacQueen 1966). So once the values grow evenly, the other slots are skipped.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from rmab_baselines.bound.graph_kernels import action_value
from rmab_baselines.bound.prices import best_prices
from rmab_baselines.bound.relaxation import Relaxation
from rmab_baselines.bound.slots import PlannedSlots
from rmab_env import Instance, TooLargeError
from rmab_env.beliefs.small_graphs import SmallGraphs
from rmab_env.beliefs.successors import Successors
from rmab_env.model.kinds import PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.limits import MAX_STRETCHED_WORK
from rmab_env.support.linear import dot
from rmab_env.support.progress import stage
from rmab_env.support.threads import reported_map

_WORK = 4e9  # what the sizes below aim at
_SAMPLE_CELLS = 4e7
_PRICED_SLOTS = 100, 1_000
_RESTING_SLOTS = 6, 2_000
_EVEN = 1e-7  # of an arm's value: what skipping may add to the bound


class _Schedule(NamedTuple):
    """The prices of each slot: the first `head` rows, one for `stretch` slots, then the rest."""

    prices: Floats  # (rows, resources)
    head: int
    stretch: int
    steps: int  # of the stretch, after which the rest is skipped


def stretched_bound(instance: Instance, max_evaluations: int | None = None) -> float:
    """The dual at such prices, with the best middle price that the work allows."""
    graphs, slots = SmallGraphs(instance), PlannedSlots(instance)
    horizon, counts = len(slots), np.bincount(instance.kind_of)
    affordable = (t for t in range(1_000, 0, -50) if graphs.full_cells(t) <= _SAMPLE_CELLS)
    priced = min(horizon, int(np.clip(next(affordable, 0), *_PRICED_SLOTS)))
    least_slots = min(horizon, 2 * priced)
    ages = min(horizon, int(np.clip(_WORK / (graphs.edges_per_age * least_slots), *_RESTING_SLOTS)))
    edges = graphs.edges_per_age * ages + graphs.fixed_edges
    if (work := float(edges * least_slots)) > MAX_STRETCHED_WORK:
        raise TooLargeError(
            f"the bound takes {work:.0e} operations; the limit is {MAX_STRETCHED_WORK:.0e}. "
            "Use fewer distinct arms or states"
        )
    with stage("on a shorter horizon", 0, 2):
        prices = best_prices(_sample(graphs, priced), max_evaluations)[1]
    head, stretch = priced // 2, horizon - priced
    steps = min(stretch, max(priced, int(_WORK / 10 / edges)))
    parts = graphs.groups(ages)

    # The resources keep their proportions in the middle, so only one level is searched.
    typical, settled = slots.typical_costs, prices[priced // 4 : priced * 3 // 4 + 1]
    mix = np.median(settled, axis=0)
    middle = float(mix @ typical)
    mix = mix / middle if middle else 1 / (typical * len(typical))

    def dual(level: float) -> float:
        schedule = _Schedule(np.insert(prices, head, level * mix, axis=0), head, stretch, steps)

        def solve(kinds: Ints) -> float:
            graph, start = graphs.of(kinds, ages)
            graph = graph.barring(slots.allowed[instance.first_arms[kinds]].repeat(len(start), 0))
            arms = graph, instance.kinds.costs[kinds], start.copy(), instance.discount
            charges, work = np.empty(graph.rewards.shape[1]), np.empty((2, len(start)))
            _stretched_values(*arms, schedule, charges, work, values := np.empty(len(kinds)))
            return float(counts[kinds] @ values)

        repeats = np.insert(np.ones(priced, np.int64), head, stretch)
        every_price = schedule.prices.repeat(repeats, axis=0)
        with stage("over the whole horizon", 1, 2):
            total = sum(reported_map("arms", solve, parts), slots.worth(every_price))
        return total + slots.rounding_margin(every_price, total)

    best = dual(middle)
    tries = min(20, int(3 * _WORK / (edges * (priced + steps))))
    if stretch and tries >= 5 and instance.discount**head > 1e-3:
        reach = max(np.ptp(settled @ typical), 0.2 * abs(middle), 1e-3 * instance.ordinary_range)
        options = {"maxiter": tries, "xatol": 1e-5 * reach}
        around = max(middle - reach, 0 if instance.at_most else -math.inf), middle + reach
        best = min(best, minimize_scalar(dual, bounds=around, options=options).fun)
    return float(best)


def _sample(graphs: SmallGraphs, horizon: int) -> Relaxation:
    """The relaxation of a seeded sample of the arms, with the same budget per arm."""
    instance = graphs.instance.replace(horizon=horizon)
    arms, kinds = len(instance.arms), len(instance.first_arms)
    size = max(2, int(kinds * _SAMPLE_CELLS / graphs.full_cells(horizon)))
    if kinds <= size:
        return Relaxation(instance)
    picked = np.random.default_rng(0).choice(arms, size, replace=False)
    relaxation = Relaxation(instance.part(np.sort(picked)))
    relaxation.slots.limits = PlannedSlots(instance).limits * size / arms
    return relaxation


@kernel
def _stretched_values(
    graph: Successors,
    costs: Floats,
    start: Floats,
    discount: float,
    schedule: _Schedule,
    charges: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """The value of each of some kinds of arm, whose graphs have one size and one `start`."""
    size, (prices, head, stretch, steps) = len(start), schedule
    for arm in range(len(out)):
        later, values = work[0], work[1]
        for node in range(size):
            later[node] = 0.0
        slot = len(prices) - 1 + stretch
        while slot > 0:
            slot -= 1
            left = slot - head  # of the stretch
            row = slot if left < 0 else head if left < stretch else slot + 1 - stretch
            for action in range(1, len(charges)):
                charges[action] = dot(prices[row], costs[arm, action], prices.shape[1])
            for node in range(size):
                best = action_value(graph, arm * size, node, PASSIVE, discount, later)
                for action in range(1, len(charges)):
                    worth = action_value(graph, arm * size, node, action, discount, later)
                    best = max(best, worth - charges[action])
                values[node] = best
            if 0 < left < stretch:
                low, high = math.inf, -math.inf
                for node in range(size):
                    low = min(low, values[node] - later[node])
                    high = max(high, values[node] - later[node])
                skipped = float(left)
                if discount < 1:
                    skipped = -discount * math.expm1(left * math.log(discount)) / (1 - discount)
                slack = discount ** float(head) * skipped * (high - low)
                if stretch - left >= steps or slack <= _EVEN * abs(values[0] + skipped * high):
                    for node in range(size):
                        values[node] += skipped * high
                    slot = head
            later, values = values, later
        out[arm] = dot(start, later, size)
