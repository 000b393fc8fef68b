"""The relaxation's fast path for hidden arms, whose chains need no stored edges."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_baselines.bound.graph_kernels import Pricing, Solved, smoothed_best, smoothed_share
from rmab_env.beliefs.chains import FIRST, LENGTH, LOOP, BeliefGraph
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import dot
from rmab_env.support.threads import spans

_CELLS_PER_CALL = 1e6


class _Arm(NamedTuple):
    """One kind. Its nodes are numbered from `base`, in `beliefs` and in the scratch."""

    base: int
    chains: Ints
    beliefs: Floats
    rewards: Floats  # (actions, K)
    costs: Floats  # (actions, resources)
    allowed: NDArray[np.bool_]
    states: int  # its own, by which its chains are numbered


class _Scratch(NamedTuple):
    leads: Floats  # as in `Solved`
    by_node: Floats  # (3, nodes)
    by_state: Floats  # (actions, K)
    charges: Floats  # (actions,)
    useful: Ints  # (slots, actions) the active actions that may be best, and then PASSIVE


class ChainSolver:
    """Gives the results of `EdgeSolver` wherever an arm can be, without the values."""

    def __init__(self, graph: BeliefGraph, allowed: NDArray[np.bool_], scale: float) -> None:
        count, kinds = len(graph.chains), graph.instance.kinds
        self._bounds, (_, self._actions, self._width) = graph.bounds, kinds.rewards.shape
        self._nodes = graph.bounds, graph.chains, graph.beliefs(0, count), graph.counts
        self._kinds = kinds.rewards / scale, graph.costs, allowed, kinds.states
        self._action_counts = kinds.action_counts if self._actions > 2 else None
        self._widest, cells = int(np.diff(graph.bounds).max()), graph.size * graph.instance.horizon
        self.groups = spans(count, count * _CELLS_PER_CALL / cells)

    def solve(self, kinds: slice, pricing: Pricing, tables: bool) -> Solved:
        """Without `tables`, each kind's leads replace those of the kind before."""
        first, stop, actions = kinds.start, kinds.stop, self._actions
        nodes = self._bounds[stop] - self._bounds[first] if tables else self._widest
        leads = (np.zeros if tables else np.empty)((len(pricing.prices), actions - 1, nodes))
        scratch = leads, np.empty((3, nodes)), np.empty((actions, self._width)), np.empty(actions)
        useful = np.empty((len(leads), actions), np.uint32)
        used = np.zeros(pricing.prices.shape)
        plain = (
            self._nodes,
            self._kinds,
            tuple(pricing),
            (*scratch, useful),
        )  # which Numba accepts sooner
        value = _solve(plain, self._action_counts, first, stop, tables, used)
        return Solved(value, used, leads, None)


@inlined
def _reachable(chains: Ints, origin: int, time: int) -> tuple[int, int]:
    """The positions on a chain that an arm can be at in a slot."""
    chain = chains[origin]
    if origin == len(chains) - 1:  # the initial belief's
        return (time, time + 1) if time < chain[LENGTH] else (chain[LOOP], chain[LENGTH])
    return 0, min(time, chain[LENGTH])


@inlined
def _list_useful(scratch: _Scratch, time: int, margin: float, width: int, actions: int) -> None:
    """Leave out each action that another beats by the margin in every state, so at any belief."""
    by_state, charges, count = scratch.by_state, scratch.charges, 0
    for action in range(ACTIVE, actions):
        is_beaten = False
        for other in range(ACTIVE, actions):
            least_lead = math.inf
            for s in range(width):
                least_lead = min(least_lead, by_state[other, s] - by_state[action, s])
            is_beaten |= least_lead - charges[other] + charges[action] > margin
        scratch.useful[time, count] = action
        count += not is_beaten
    scratch.useful[time, count] = PASSIVE


@inlined
def _back_up(
    arm: _Arm, pricing: Pricing, scratch: _Scratch, margin: float, width: int, actions: int
) -> float:
    """Backward induction, which fills `leads`. Returns the value of the initial belief."""
    base, chains, beliefs, rewards, costs, allowed, states = arm
    (prices, smoothing, discount), (leads, work, by_state, charges, useful) = pricing, scratch
    resting = work[2]
    for each in range(chains[0, FIRST] - base, len(beliefs)):
        work[0, each] = work[1, each] = 0.0
        resting[each] = dot(beliefs[each], rewards[PASSIVE], width)
    for time in range(len(prices) - 1, -1, -1):
        values, later, lead = work[time % 2], work[1 - time % 2], leads[time]
        for action in range(ACTIVE, actions):
            charge = dot(prices[time], costs[action], prices.shape[1])
            charges[action] = charge if allowed[action] else math.inf
            for s in range(width):
                shown = chains[(action - ACTIVE) * states + s, FIRST] - base
                by_state[action, s] = rewards[action, s] + discount * later[shown]
        if actions > 2:
            _list_useful(scratch, time, margin, width, actions)
        for origin in range(len(chains)):
            chain = chains[origin]
            first, length = chain[FIRST] - base, chain[LENGTH]
            for position in range(*_reachable(chains, origin, time)):
                node = np.uint32(first + position)
                following = np.uint32(node + 1 if position + 1 < length else first + chain[LOOP])
                best = resting[node] + discount * later[following]
                for place in range(actions - 1):
                    if (action := useful[time, place] if actions > 2 else ACTIVE) == PASSIVE:
                        break
                    worth = dot(beliefs[node], by_state[action], width) - charges[action]
                    lead[action - ACTIVE, node] = worth - best
                    best = smoothed_best(best, worth, smoothing)
                values[node] = best
    return work[0, chains[NEVER, FIRST] - base]


@inlined
def _add_usage(
    arm: _Arm,
    copies: int,
    smoothing: float,
    scratch: _Scratch,
    used: Floats,
    width: int,
    actions: int,
) -> None:
    """Run the smoothed policy forward, adding its expected costs to `used`."""
    (base, chains, beliefs, _, costs, _, states), (leads, work, seen, _, useful) = arm, scratch
    for each in range(chains[0, FIRST] - base, len(beliefs)):
        work[0, each] = work[1, each] = 0.0
    work[0, chains[NEVER, FIRST] - base] = copies
    for time in range(len(used)):
        mass, moved, lead = work[time % 2], work[1 - time % 2], leads[time]
        count = 1
        while actions > 2 and useful[time, count] != PASSIVE:
            count += 1
        for action in range(ACTIVE, actions):
            for s in range(width):
                seen[action, s] = 0.0
        for origin in range(len(chains)):
            chain = chains[origin]
            first, length = chain[FIRST] - base, chain[LENGTH]
            for position in range(*_reachable(chains, origin, time)):
                node = np.uint32(first + position)
                if mass[node] > 0:
                    left, mass[node] = mass[node], 0.0
                    for place in range(count - 1, -1, -1):
                        action = useful[time, place] if actions > 2 else ACTIVE
                        taking = left * smoothed_share(lead[action - ACTIVE, node], smoothing)
                        left -= taking
                        for s in range(width):
                            seen[action, s] += taking * beliefs[node, s]
                    moved[node + 1 if position + 1 < length else first + chain[LOOP]] += left
        for action in range(ACTIVE, actions):
            for s in range(width):
                moved[chains[(action - ACTIVE) * states + s, FIRST] - base] += seen[action, s]
                for resource in range(used.shape[1]):
                    used[time, resource] += seen[action, s] * costs[action, resource]


@kernel
def _solve(
    plain: Any, action_counts: Ints | None, first: int, stop: int, tables: bool, used: Floats
) -> float:
    """`action_counts` is None if all are two. Constants unroll the loops."""
    (bounds, chains, beliefs, copies), (rewards, costs, allowed, states) = plain[0], plain[1]
    pricing, scratch = Pricing(*plain[2]), _Scratch(*plain[3])
    total, width = 0.0, rewards.shape[2]
    margin = math.inf if tables else 3 * pricing.smoothing
    for kind in range(first, stop):
        actions = 2 if action_counts is None else action_counts[kind]
        base, count = bounds[first if tables else kind], copies[kind]
        own = beliefs[base : bounds[kind + 1]]
        arm = _Arm(base, chains[kind], own, rewards[kind], costs[kind], allowed[kind], states[kind])
        if width == 3:
            total += count * _back_up(arm, pricing, scratch, margin, 3, actions)
            _add_usage(arm, count, pricing.smoothing, scratch, used, 3, actions)
        elif action_counts is not None and width == 2:
            total += count * _back_up(arm, pricing, scratch, margin, 2, actions)
            _add_usage(arm, count, pricing.smoothing, scratch, used, 2, actions)
        else:
            total += count * _back_up(arm, pricing, scratch, margin, width, actions)
            _add_usage(arm, count, pricing.smoothing, scratch, used, width, actions)
    return total
