"""The relaxation's fast path for hidden arms, whose chains need no stored edges."""

from typing import NamedTuple

import numpy as np

from rmab_baselines.bound.graph_kernels import Pricing, Solved, smoothed_best, smoothed_share
from rmab_env.beliefs.chains import FIRST, LENGTH, LOOP, BeliefGraph
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.simulation.batch import Plain
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import dot
from rmab_env.support.threads import spans

_CELLS_PER_CALL = 1e6


class _ChainArms(NamedTuple):
    chains: Ints
    bounds: Ints
    counts: Floats  # how many arms are of each kind
    beliefs: Floats
    rewards: Floats  # (kinds, actions, K)
    costs: Floats  # (kinds, actions, resources)
    states: Ints


class _ChainArm(NamedTuple):
    """One kind, with its nodes numbered from `chains[0, FIRST]`."""

    chains: Ints
    beliefs: Floats
    rewards: Floats
    costs: Floats
    states: int  # its own, by which its chains are numbered
    copies: float


class _ChainScratch(NamedTuple):
    """For one arm at a time."""

    leads: Floats  # (slots, actions - 1, nodes) each action's value less the best before it
    by_node: Floats  # (3, nodes)
    by_state: Floats  # (actions, K)
    charges: Floats  # (actions,)


class ChainSolver:
    """Gives the results of `EdgeSolver` wherever an arm can be, without the values."""

    def __init__(self, graph: BeliefGraph, scale: float) -> None:
        count, kinds = len(graph.chains), graph.instance.kinds
        nodes = graph.chains, graph.bounds, graph.counts.astype(float), graph.beliefs(0, count)
        self._arms = _ChainArms(*nodes, _playable_rewards(graph) / scale, graph.costs, kinds.states)
        self._action_counts = kinds.action_counts if kinds.rewards.shape[1] > 2 else None
        self._widest, cells = int(np.diff(graph.bounds).max()), graph.size * graph.instance.horizon
        self.groups = spans(count, count * _CELLS_PER_CALL / cells)

    def solve(self, kinds: slice, pricing: Pricing, tables: bool) -> Solved:
        slots, widest, bounds = len(pricing.prices), self._widest, self._arms.bounds
        _, actions, width = self._arms.rewards.shape
        nodes = bounds[kinds.stop] - bounds[kinds.start]
        leads = np.zeros((slots * tables, actions - 1, nodes))
        shapes = (slots, actions - 1, widest), (3, widest), (actions, width), (actions,)
        scratch, used = tuple(map(np.empty, shapes)), np.zeros(pricing.prices.shape)
        plain = tuple(self._arms), tuple(pricing), scratch  # which Numba accepts sooner
        value = _solve(plain, self._action_counts, kinds.start, kinds.stop, leads, used)
        return Solved(value, used, leads, None)


def _playable_rewards(graph: BeliefGraph) -> Floats:
    """The rewards, but an action that no slot affords loses more than any episode can gain."""
    instance, playable = graph.instance, graph.playable[..., None]
    kept = np.where(playable, instance.kinds.rewards, instance.kinds.rewards[:, :1])
    never = kept.min() - instance.horizon * np.ptp(kept) - instance.reward_range
    return np.where(playable, kept, never)


@inlined
def _reachable(chains: Ints, origin: int, time: int) -> tuple[int, int]:
    """The positions on a chain that an arm can be at in a slot."""
    chain = chains[origin]
    if origin == len(chains) - 1:  # the initial belief's
        return (time, time + 1) if time < chain[LENGTH] else (chain[LOOP], chain[LENGTH])
    return 0, min(time, chain[LENGTH])


@inlined
def _after(arm: _ChainArm, action: int, state: int) -> int:
    """The node that follows an active action which showed this state."""
    return int(arm.chains[(action - ACTIVE) * arm.states + state, FIRST] - arm.chains[0, FIRST])


@inlined
def _back_up(
    arm: _ChainArm, pricing: Pricing, scratch: _ChainScratch, width: int, actions: int
) -> float:
    """Backward induction, which fills `leads`. Returns the value of the initial belief."""
    (prices, smoothing, discount), (leads, work, by_state, charges) = pricing, scratch
    chains, beliefs, rewards = arm.chains, arm.beliefs, arm.rewards
    base, resting = chains[0, FIRST], work[2]
    for each in range(len(beliefs)):
        work[0, each] = work[1, each] = 0.0
        resting[each] = dot(beliefs[each], rewards[PASSIVE], width)
    for time in range(len(prices) - 1, -1, -1):
        values, later, lead = work[time % 2], work[1 - time % 2], leads[time]
        for action in range(ACTIVE, actions):
            charges[action] = dot(prices[time], arm.costs[action], prices.shape[1])
            for s in range(width):
                by_state[action, s] = rewards[action, s] + discount * later[_after(arm, action, s)]
        for origin in range(len(chains)):
            chain = chains[origin]
            first, length = chain[FIRST] - base, chain[LENGTH]
            for position in range(*_reachable(chains, origin, time)):
                node = np.uint32(first + position)
                following = np.uint32(node + 1 if position + 1 < length else first + chain[LOOP])
                best = resting[node] + discount * later[following]
                for action in range(ACTIVE, actions):
                    worth = dot(beliefs[node], by_state[action], width) - charges[action]
                    lead[action - ACTIVE, node] = worth - best
                    best = smoothed_best(best, worth, smoothing)
                values[node] = best
    return work[0, chains[NEVER, FIRST] - base]


@inlined
def _add_usage(
    arm: _ChainArm, smoothing: float, scratch: _ChainScratch, used: Floats, width: int, actions: int
) -> None:
    """Run the smoothed policy forward, adding its expected costs to `used`."""
    (leads, work, seen, _), chains, beliefs = scratch, arm.chains, arm.beliefs
    base = chains[0, FIRST]
    for each in range(len(beliefs)):
        work[0, each] = work[1, each] = 0.0
    work[0, chains[NEVER, FIRST] - base] = arm.copies
    for time in range(len(used)):
        mass, moved, lead = work[time % 2], work[1 - time % 2], leads[time]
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
                    for action in range(actions - 1, PASSIVE, -1):
                        taking = left * smoothed_share(lead[action - ACTIVE, node], smoothing)
                        left -= taking
                        for s in range(width):
                            seen[action, s] += taking * beliefs[node, s]
                    moved[node + 1 if position + 1 < length else first + chain[LOOP]] += left
        for action in range(ACTIVE, actions):
            for s in range(width):
                moved[_after(arm, action, s)] += seen[action, s]
                for resource in range(used.shape[1]):
                    used[time, resource] += seen[action, s] * arm.costs[action, resource]


@inlined
def _copy_leads(chains: Ints, leads: Floats, actions: int, offset: int, out: Floats) -> None:
    """Copy those that the arm can reach. Its nodes start at `offset`."""
    for time in range(len(out)):
        for origin in range(len(chains)):
            for position in range(*_reachable(chains, origin, time)):
                node, best = chains[origin, FIRST] - chains[0, FIRST] + position, 0.0
                for row in range(out.shape[1]):  # an action that it lacks copies the passive one
                    lead = leads[time, row, node] if row < actions - 1 else -best
                    out[time, row, offset + node], best = lead, best + max(lead, 0.0)


@kernel
def _solve(
    plain: Plain, action_counts: Ints | None, first: int, stop: int, leads: Floats, used: Floats
) -> float:
    """`action_counts` is None if all are two. Constants unroll the loops."""
    arms, pricing, scratch = _ChainArms(*plain[0]), Pricing(*plain[1]), _ChainScratch(*plain[2])
    total, width = 0.0, arms.rewards.shape[2]
    for kind in range(first, stop):
        actions = 2 if action_counts is None else action_counts[kind]
        chains, count, base = arms.chains[kind], arms.counts[kind], arms.bounds[kind]
        beliefs = arms.beliefs[base : arms.bounds[kind + 1]]
        rewards, costs = arms.rewards[kind], arms.costs[kind]
        arm = _ChainArm(chains, beliefs, rewards, costs, arms.states[kind], count)
        if width == 3:
            total += count * _back_up(arm, pricing, scratch, 3, actions)
            _add_usage(arm, pricing.smoothing, scratch, used, 3, actions)
        elif action_counts is not None and width == 2:
            total += count * _back_up(arm, pricing, scratch, 2, actions)
            _add_usage(arm, pricing.smoothing, scratch, used, 2, actions)
        else:
            total += count * _back_up(arm, pricing, scratch, width, actions)
            _add_usage(arm, pricing.smoothing, scratch, used, width, actions)
        _copy_leads(chains, scratch.leads, actions, base - arms.bounds[first], leads)
    return total
