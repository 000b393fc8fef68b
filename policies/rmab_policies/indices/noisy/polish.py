"""Sharpen a noisy arm's index at one belief, from a subsidy near it.

Mixing stored values cuts across the kinks of the value function, and a nearly flat gap magnifies
that error. Here each stored belief keeps a plan instead: its value in every state (an alpha-vector)
and the slope of that in the subsidy. Any other belief takes the best plan of the stored ones around
it, so a kink between them is kept. Value iteration improves the plans, and the subsidy follows the
root of the gap. Values are counted from the first plan's, so they settle as fast as the arm mixes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from rmab_env import Arm
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.threads import stop_if_cancelled
from rmab_policies.indices.batches import shared_cache
from rmab_policies.indices.noisy.graph import Trees, branches, covering_beliefs

USUAL_SWEEPS = 200

_SETTLED = {2: 1e-7, 3: 1e-5}  # by states: a root that twice moves less in a round is final
_HIGHEST_DISCOUNT = 0.999  # above it, a slow arm would take too many sweeps
_SWEEPS_PER_ROUND = 20
_HORIZONS = 18  # after this many times 1 / (1 - discount) sweeps, the start is forgotten
_DAMPING = 0.15  # the share of its old plan that a belief keeps, which breaks cycles
_LEAST_SHARE, _FADING, _WIDTH = 0.1, (0.9, 0.8), 32  # of the exact tree
_REACH = 0.25  # how far from the subsidy a root is sought
_VALUE, _SLOPE = range(2)


class _Model(NamedTuple):
    moves: Floats  # (2, signals, K, K) the discounted chance of a signal and a next state
    rewards: Floats  # (2, K)
    discount: float


def can_polish(arm: Arm, discount: float) -> bool:
    return arm.states in _SETTLED and discount <= _HIGHEST_DISCOUNT


def polished(arm: Arm, beliefs: Floats, discount: float, size: int, starts: Floats) -> Floats:
    """The root near each start, or NaN where there is none."""
    stored, graph, moves = _stored_nodes(arm, size)
    rewards, out = np.array([arm.passive_reward, arm.reward]), np.empty(len(beliefs))
    model = _Model(discount * moves, rewards, discount)
    for row, belief in enumerate(beliefs):
        tree = branches(arm, belief[None], stored, _LEAST_SHARE, _FADING, _WIDTH)
        out[row] = _follow_root(graph, tree, model, starts[row])
    return out


@shared_cache(4)
def _stored_nodes(arm: Arm, size: int) -> tuple[Floats, Trees, Floats]:
    """Also (2, signals, K, K): by action and state, the chance of a signal and a next state."""
    stored, laws = covering_beliefs(arm, size), arm.kinds.signal_laws[0]
    moves = np.einsum("asz,ast->azst", laws, [arm.transition, arm.active_transition])
    return stored, branches(arm, stored, stored, 1.0), np.ascontiguousarray(moves)


def _follow_root(graph: Trees, tree: Trees, model: _Model, subsidy: float) -> float:
    moves, rewards, discount = model
    plans, spare = np.zeros((2, len(graph.rewards), 2, rewards.shape[1]))
    chosen, values = np.empty(moves.shape[:2], np.int64), np.empty(len(tree.rewards))
    # Near discount 1, slow progress must not pass for none.
    settled = _SETTLED[rewards.shape[1]] * min(1, 100 * (1 - discount))
    root, calm = math.nan, 0
    for _ in range(3 + math.ceil(_HORIZONS / (1 - discount) / _SWEEPS_PER_ROUND)):
        stop_if_cancelled()
        _improve(graph, model, subsidy, plans, spare, chosen)
        before, root = root, _root_near(tree, plans, discount, subsidy, values)
        calm = calm + 1 if abs(root - before) < settled else 0
        if calm == 2:
            break
        # Until the plans have taken shape, their roots would lead the subsidy astray.
        if abs(root - before) < abs(root - subsidy) / 2:
            plans[:, _VALUE] += (root - subsidy) * plans[:, _SLOPE]
            subsidy = root
    return root


def _root_near(
    tree: Trees, plans: Floats, discount: float, subsidy: float, values: Floats
) -> float:
    def gap(step: float) -> float:
        return _gap(tree, plans, discount, subsidy, step, values)

    side, near = 1 if gap(0.0) > 0 else -1, 0.0
    for far in side * _REACH * max(abs(subsidy), 1) / 8.0 ** np.arange(6, -1, -1):
        if side * gap(far) <= 0:
            return subsidy + scipy.optimize.brentq(gap, near, far, xtol=1e-11, disp=False)
        near = far
    return math.nan


@kernel
def _gap(
    tree: Trees, plans: Floats, discount: float, subsidy: float, step: float, values: Floats
) -> float:
    """The gap at a tree's root, a `step` from the subsidy that the plans are for."""
    rewards, reached, around, _, _ = tree
    base = plans[0, _VALUE, 0] + step * plans[0, _SLOPE, 0]
    passive = active = 0.0
    for node in range(len(rewards) - 1, -1, -1):
        for action in range(2):
            later = -base
            for signal in range(reached.shape[2]):
                belief, best = reached[node, action, signal], -math.inf
                for plan in around[node, action, signal]:
                    value = 0.0
                    if plan >= len(plans):
                        for chance in belief:
                            value += chance * values[plan - len(plans)]
                        best = value
                        break
                    for k in range(len(belief)):
                        value += belief[k] * (
                            plans[plan, _VALUE, k] + step * plans[plan, _SLOPE, k]
                        )
                    best = max(best, value)
                later += best
            passive, active = active, rewards[node, action] + discount * later
        values[node] = max(passive + subsidy + step, active)
    return active - passive - subsidy - step


@inlined
def _sweep(
    graph: Trees,
    model: _Model,
    subsidy: float,
    plans: Floats,
    out: Floats,
    chosen: Ints,
    states: int,
) -> None:
    expected, reached, around, _, _ = graph
    moves, rewards, discount = model
    for node in range(len(plans)):
        gap = expected[node, 1] - expected[node, 0] - subsidy
        for action in range(2):
            for signal in range(moves.shape[1]):
                best, choice = -math.inf, np.uint32(0)
                for corner in range(states):
                    plan, value = np.uint32(around[node, action, signal, corner]), 0.0
                    for k in range(states):
                        value += reached[node, action, signal, k] * plans[plan, _VALUE, k]
                    choice, best = plan if value > best else choice, max(best, value)
                chosen[action, signal] = choice
                gap += (2 * action - 1) * discount * best
        acts = np.uint32(gap > 0)
        for k in range(states):
            slope = 1.0 - acts
            value = rewards[acts, k] + slope * subsidy - discount * plans[0, _VALUE, 0]
            slope -= discount * plans[0, _SLOPE, 0]
            for signal in range(moves.shape[1]):
                plan = np.uint32(chosen[acts, signal])
                for j in range(states):
                    value += moves[acts, signal, k, j] * plans[plan, _VALUE, j]
                    slope += moves[acts, signal, k, j] * plans[plan, _SLOPE, j]
            out[node, _VALUE, k] = value + _DAMPING * (plans[node, _VALUE, k] - value)
            out[node, _SLOPE, k] = slope + _DAMPING * (plans[node, _SLOPE, k] - slope)


@kernel
def _improve(
    graph: Trees, model: _Model, subsidy: float, plans: Floats, spare: Floats, chosen: Ints
) -> None:
    """A round of sweeps. Their number is even, so the last one fills `plans`."""
    for _ in range(_SWEEPS_PER_ROUND):
        if model.rewards.shape[1] == 2:  # a constant unrolls the loops
            _sweep(graph, model, subsidy, plans, spare, chosen, 2)
        else:
            _sweep(graph, model, subsidy, plans, spare, chosen, 3)
        plans, spare = spare, plans
