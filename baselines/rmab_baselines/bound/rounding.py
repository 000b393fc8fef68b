"""How far rounding may have moved a value of the dual."""

import numpy as np

from rmab_env import Instance
from rmab_env.model.costs import COST_TOLERANCE
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.support.arrays import Floats

ROUNDING = 1e-13  # of the terms in a backward induction


def _upside(instance: Instance) -> float:
    """No policy's positive rewards add up to more in a slot."""
    kinds = instance.kinds
    rewards = kinds.rewards
    if instance.ordinary_range < instance.reward_range:  # a huge reward may be out of reach
        affordable = (kinds.costs <= instance.limits * (1 + COST_TOLERANCE)).all(axis=2)
        rewards = rewards * affordable[..., None] * _reached_states(instance)[:, None]
    return float(rewards.max(axis=(1, 2)).clip(min=0)[instance.kind_of].sum())


def rounding_margin(instance: Instance, prices: Floats, value: float = 0.0) -> float:
    """More than the rounding error of a `value` of the dual, so that it stays above the optimum.

    The negative terms add up to the positive ones less the value, so unpaid penalties add nothing.
    """
    prices = prices.reshape(instance.horizon, -1)
    charges = np.abs(prices) @ instance.limits - len(instance.arms) * prices.clip(max=0).sum(axis=1)
    return ROUNDING * (instance.discounted(_upside(instance) + charges) + abs(value))


def _reached_states(instance: Instance) -> Floats:
    """(kinds, K) 1 for the states that some actions can lead to within the horizon."""
    moves = instance.kinds.moves
    reached = np.zeros(moves[:, PASSIVE, NEVER].shape)
    kinds, states = np.nonzero(moves[:, ACTIVE, NEVER])
    for _ in range(min(instance.horizon, reached.shape[1])):
        reached[kinds, states] = 1
        rows, targets = np.nonzero(moves[kinds, :, states].any(axis=1))
        following = np.zeros(reached.shape)
        following[kinds[rows], targets] = 1
        kinds, states = np.nonzero(following > reached)
    return reached
