"""Stored beliefs and their values, from which a noisy arm's index is found at any belief.

The arms here and in `polish` have scaled rewards.
"""

from typing import NamedTuple

import numpy as np
import scipy

from rmab_env import Arm, TooLargeError
from rmab_env.beliefs.arm_graph import both_actions, edge_tables, with_visited
from rmab_env.beliefs.mixtures import mixtures, spread_sample
from rmab_env.beliefs.successors import Successors, from_tables
from rmab_env.model.stationary import stationary_belief
from rmab_env.support.arrays import Floats, Ints
from rmab_policies.indices.batches import shared_cache
from rmab_policies.indices.observed.parametric import SWITCHES_PER_STATE, trace_subsidy

LEAST_SHARE = 0.2

_SIZE = 2_000
_STARTS = 256
_SHORT_WALK, _LONG_WALK = 3, 60
_FADING = 0.85, 0.6  # how much a slot's exactness counts after resting and after acting
_WORK = 1e10  # multiplications to join the beliefs


class Trees(NamedTuple):
    """The nodes of exact trees, numbered after the stored beliefs: roots first, parents first."""

    rewards: Floats  # (nodes, 2) expected
    reached: Floats  # (nodes, 2, signals, K) each next belief times its chance
    targets: Ints  # the mixture that stands for each of those, or its own node first
    weights: Floats  # of the mixture, times that chance
    owners: Ints  # the root that each node is under


class ValuePath(NamedTuple):
    """Values are linear between two subsidies. Every index lies between the first and the last."""

    subsidies: Floats
    values: Floats  # (subsidies, nodes)


def signal_count(arm: Arm) -> int:
    """Over all actions."""
    return arm.observation.shape[1] + arm.passive_observation.shape[1]


def default_size(arm: Arm) -> int:
    """How many beliefs to store: fewer where many states and signals make them slow to join."""
    signals = signal_count(arm)
    return max(6 * arm.states, min(_SIZE, int((_WORK / (4 * signals)) ** 0.5 / arm.states)))


@shared_cache(8)
def covering_graph(arm: Arm, size: int) -> tuple[Floats, Successors]:
    stored = covering_beliefs(arm, size)
    return stored, from_tables(*edge_tables(arm, stored, stored))


@shared_cache(8)
def covering_beliefs(arm: Arm, size: int) -> Floats:
    """Up to about `size` beliefs, the corners first.

    Half are a few slots from anywhere, and half are where the arm goes in the long run.
    """
    rng, kept = np.random.default_rng(0), np.eye(arm.states)
    # Values have their sharpest kinks where a belief stays put.
    settled = stationary_belief(np.array([arm.transition, arm.active_transition]))
    kept = np.vstack([kept, spread_sample(kept, settled, 2, rng)])
    spreads = rng.choice([0.3, 1.0], (_STARTS, 1))
    starts = rng.gamma(spreads, size=(_STARTS, arm.states)) + 1e-12
    starts = np.vstack([kept, starts / starts.sum(axis=1, keepdims=True)])
    kept = with_visited(arm, kept, starts, size // 2, _SHORT_WALK)
    return with_visited(arm, kept, starts[: size // 8 + 1], size, _LONG_WALK)


@shared_cache(6)
def value_path(arm: Arm, size: int, discount: float) -> ValuePath:
    """The optimal values on `covering_graph` at every subsidy.

    They are the values of always acting, with what resting would gain paid as a further reward.
    Values h are counted from the first node's, h + b h[0] = r + b P h, so they stay small as the
    discount b nears 1. It must be below 1.
    """
    graph = covering_graph(arm, size)[1]
    rewards, moves = graph.rewards, graph.matrix()
    nodes, reach = len(rewards), 2 + 1 / (1 - discount)
    passive, active = moves[::2].toarray(), moves[1::2].toarray()
    gaps: list[Floats] = []
    trace = trace_subsidy(passive, active, rewards.T.copy(), discount, gaps)
    if np.isinf(trace.error):
        raise TooLargeError(
            f"the best action of a noisy arm changes over {SWITCHES_PER_STATE} times a belief as "
            "the subsidy rises, or too sharply to follow; lower the discount, or use the "
            "lagrangian policy"
        )
    subsidies, first = np.unique(trace.switches[:, 0], return_index=True)
    gains = np.maximum(-np.vstack(gaps)[first], 0) + rewards[:, 1]
    system = np.eye(nodes) - discount * active
    system[:, 0] += discount
    values = scipy.linalg.lapack.dgesv(system, gains.T, True, True)[2].T
    resting = values[-1] + reach - subsidies[-1]
    return ValuePath(np.r_[-reach, subsidies, reach], np.vstack([values[0], values, resting]))


def branches(
    arm: Arm,
    beliefs: Floats,
    stored: Floats,
    least: float,
    fading: tuple[float, float] = _FADING,
    width: int | None = None,
) -> Trees:
    """A small exact tree from each belief, which ends in mixtures of stored ones.

    A branch goes on while its chance, faded with each slot, is above `least`, and is among the
    `width` highest of its slot in all the trees.
    """
    owners, shares = np.arange(len(beliefs)), np.ones(len(beliefs))
    levels, numbered = [], len(stored) + len(beliefs)
    payouts = np.array([arm.passive_reward, arm.reward])
    while len(beliefs):
        chances, following = both_actions(arm, beliefs)
        later = shares[:, None, None] * chances * np.array(fading)[:, None]
        inner = later > least
        if width:
            inner.flat[np.argsort(-later, axis=None, kind="stable")[width:]] = False
        leaves = (chances > 0) & ~inner
        targets, weights = np.zeros(following.shape, np.int32), np.zeros(following.shape)
        targets[leaves], weights[leaves] = mixtures(stored, following[leaves])
        targets[inner, 0], weights[inner, 0] = numbered + np.arange(inner.sum()), 1.0
        rewards = (beliefs[:, None] * payouts).sum(axis=2)  # BLAS would round by the row
        chance = chances[..., None]
        levels.append((rewards, chance * following, targets, chance * weights, owners))
        beliefs, shares, owners = following[inner], later[inner], owners[np.nonzero(inner)[0]]
        numbered += len(beliefs)
    return Trees(*map(np.concatenate, zip(*levels, strict=True)))


def looking_ahead(
    arm: Arm, beliefs: Floats, stored: Floats, least: float
) -> tuple[Successors, Ints]:
    """The edges of `branches`, and the row of `beliefs` that each node is for."""
    trees = branches(arm, beliefs, stored, least)
    return from_tables(trees.rewards, trees.targets, trees.weights), trees.owners
