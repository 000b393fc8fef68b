"""A noisy arm's interpolated value, less an exact look-ahead of one slot on those same values.

Summed over an episode, this has the mean of the first value less the rewards, whatever the values'
error. Over the slots in which the arm shows nothing, a look-ahead cancels the next slot's value,
so both are worked out only around a signal.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.beliefs.bayes import update_belief
from rmab_env.beliefs.locator import Locator, Reader, value_at
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import NEVER, PASSIVE, Kinds
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.linear import dot

ABSENT = -1  # in place of an action


class Played(NamedTuple):
    """One slot of some noisy arms. Arrays are by arm, and then by episode."""

    kinds: Ints
    sets: Ints  # in the locator
    beliefs: Floats
    last_signals: Ints
    ages: Ints
    actions: Ints


def sum_shortfalls(
    instance: Instance, locator: Locator, played: Played, values: Floats, shifts: Ints | None
) -> Floats:
    """(episodes,) the sum over the arms. `values` is by node, for this slot and then the next."""
    arms, episodes, width = played.beliefs.shape
    now, later = (locator.reader(table, arms * episodes) for table in values[:2])
    discount, scratch, out = float(instance.discount), np.zeros((2, width)), np.zeros(episodes)
    _add_shortfalls(instance.kinds, discount, locator, played, now, later, shifts, scratch, out)
    return out


@kernel
def _add_shortfalls(
    kinds: Kinds,
    discount: float,
    locator: Locator,
    played: Played,
    now: Reader,
    later: Reader,
    shifts: Ints | None,
    scratch: Floats,
    out: Floats,
) -> None:
    kinds, locator, played, now, later = borrowed((kinds, locator, played, now, later))
    width, work, following = scratch.shape[1], scratch[0], scratch[1]
    for n in range(len(played.kinds)):
        kind, own = played.kinds[n], played.sets[n]
        states = kinds.states[kind]
        for state in range(states, width):
            following[state] = 0.0
        rewards, counts = kinds.rewards[kind], kinds.signal_counts[kind]
        for e in range(len(out)):
            if played.actions[n, e] == ABSENT:
                continue
            shift, next_shift = (0, 0) if shifts is None else (shifts[0, n, e], shifts[1, n, e])
            belief, action = played.beliefs[n, e], np.uint32(played.actions[n, e])
            lost = -dot(belief, rewards[action], states)
            if played.ages[n, e] == 1 and played.last_signals[n, e] != NEVER:
                lost += value_at(locator, now, own, shift, belief, width)
            if action != PASSIVE or counts[PASSIVE] > 1:
                law, moves = kinds.signal_laws[kind, action], kinds.moves[kind, action]
                for signal in range(counts[action]):
                    chance = update_belief(belief, law, signal, moves, work, following, states)
                    if chance > 0:
                        value = value_at(locator, later, own, next_shift, following, width)
                        lost -= discount * chance * value
            out[e] += lost
