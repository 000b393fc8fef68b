"""Rewards scaled to run from 0 to at most 1, so that tolerances can be absolute.

A constant added to an action's rewards only shifts the index, but would cost it digits.
"""

from typing import NamedTuple, Protocol

import numpy as np

from rmab_env import Arm
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.linear import extremes


class KindColumns(Protocol):
    """What the indices read of `instance.kinds`."""

    @property
    def moves(self) -> Floats: ...

    @property
    def rewards(self) -> Floats: ...


class ScaledArms(NamedTuple):
    """The arms of some beliefs, all with K states, as the kernels of hidden arms read them."""

    passive: Floats  # (N, K, K)
    active: Floats
    rewards: Floats  # (N, 2, K), scaled
    units: Floats  # (N, 2): the offset and the scale
    places: Ints  # of each belief's arm

    def unscaled(self, indices: Floats) -> Floats:
        """The beliefs' indices in their arms' own units."""
        offset, scale = self.units[0] if len(self.units) == 1 else self.units[self.places].T
        return offset + scale * indices


def scaled_arms(kinds: KindColumns, owners: Ints, states: int) -> ScaledArms:
    """The kind of each run of equal `owners`."""
    chosen: slice | Ints = slice(None)
    if len(kinds.moves) > 1:  # finding the runs is a noticeable part of a small arm's time
        starts = np.append(True, owners[1:] != owners[:-1])[: len(owners)]
        chosen, owners = owners[starts], starts.cumsum() - 1
    # Writable copies, as Numba compiles read-only arrays separately.
    moves = kinds.moves[chosen, :, :states, :states]
    rewards, units = kinds.rewards[chosen, :, :states].copy(), np.empty((len(moves), 2))
    _scale_each(rewards, units)
    return ScaledArms(moves[:, PASSIVE].copy(), moves[:, ACTIVE].copy(), rewards, units, owners)


def scaled_rewards(arm: Arm) -> tuple[Floats, float, float]:
    """(2, K) rewards, an offset and a scale. An index maps back as `offset + scale * index`."""
    rewards = np.array([[arm.passive_reward, arm.reward]])
    _scale_each(rewards, units := np.empty((1, 2)))
    return rewards[0], units.item(0), units.item(1)


@kernel
def _scale_each(rewards: Floats, units: Floats) -> None:
    """Scale (N, 2, K) rewards in place, and fill each arm's offset and scale."""
    states = rewards.shape[2]
    for n in range(len(rewards)):
        passive_low, passive_high = extremes(rewards[n, PASSIVE], states)
        active_low, active_high = extremes(rewards[n, ACTIVE], states)
        scale = max(passive_high - passive_low, active_high - active_low)
        divisor = scale if scale > 0 else 1.0
        for i in range(states):
            rewards[n, PASSIVE, i] = (rewards[n, PASSIVE, i] - passive_low) / divisor
            rewards[n, ACTIVE, i] = (rewards[n, ACTIVE, i] - active_low) / divisor
        units[n, 0], units[n, 1] = active_low - passive_low, scale


def reward_units(arm: Arm) -> tuple[Floats, float]:
    """What to take from each action's rewards, and then divide by, to scale them."""
    rewards = np.array([arm.passive_reward, arm.reward])
    return rewards.min(axis=1), float(np.ptp(rewards, axis=1).max()) or 1.0
