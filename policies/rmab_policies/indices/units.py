"""Rewards scaled to run from 0 to at most 1, so that tolerances can be absolute.

A constant added to an action's rewards only shifts the index, but would cost it digits.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.linear import extremes


class Rewards(NamedTuple):
    """One arm's rewards, by action and state."""

    given: tuple[Floats, Floats]
    scaled: Floats
    offset: float
    scale: float  # the wider of the two actions' ranges
    spread: float  # seen from the reward nearest to 0, the farthest other one over the closest

    def unscaled(self, indices: Floats) -> Floats:
        """Indices for the scaled rewards, in the arm's own units."""
        return self.offset + self.scale * indices


def scaled_rewards(passive: Floats, active: Floats) -> Rewards:
    scale_each(scaled := np.array([[passive, active]]), units := np.empty((1, 3)))
    return Rewards((passive, active), scaled[0], units.item(0), units.item(1), units.item(2))


@kernel
def scale_each(rewards: Floats, units: Floats) -> None:
    """Scale (N, 2, K) rewards in place, and fill each arm's offset, scale and spread."""
    states = rewards.shape[2]
    for n in range(len(rewards)):
        nearest, least, most = math.inf, math.inf, 0.0
        for reward in rewards[n].flat:
            nearest = reward if abs(reward) < abs(nearest) else nearest
        for reward in rewards[n].flat:
            if reward != nearest:
                least, most = min(least, abs(reward - nearest)), max(most, abs(reward - nearest))
        passive_low, passive_high = extremes(rewards[n, PASSIVE], states)
        active_low, active_high = extremes(rewards[n, ACTIVE], states)
        scale = max(passive_high - passive_low, active_high - active_low)
        for i in range(states):
            rewards[n, PASSIVE, i] = (rewards[n, PASSIVE, i] - passive_low) / (scale or 1.0)
            rewards[n, ACTIVE, i] = (rewards[n, ACTIVE, i] - active_low) / (scale or 1.0)
        units[n, 0], units[n, 1], units[n, 2] = active_low - passive_low, scale, most / least
