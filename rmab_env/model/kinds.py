"""An instance's distinct arms as padded columns, the form that kernels read."""

from typing import NamedTuple

import numpy as np

from rmab_env.support.arrays import Floats, Ints

HIDDEN, NOISY, OBSERVED = range(3)  # an arm's sight: the paper's perfect look, signals, or always
PASSIVE, ACTIVE = 0, 1
NEVER = -1  # the `last_state` of an arm that has not been activated


class Kinds(NamedTuple):
    """The distinct arms in order of first appearance, padded with zeros to the largest K.

    `moves[k, action, s]` is the law of the state after s. The initial belief is the extra row
    `moves[k, ACTIVE, NEVER]`, so `moves[k, ACTIVE, last_state]` is where any belief's passive drift
    began. `signal_laws[k, action, s, z]` is the chance of signal z in state s, before the arm
    moves. An observed arm has no such signal: it shows the state that it moves to. An action past
    an arm's `action_counts` is a copy of its passive one, at no cost.
    """

    moves: Floats  # (kinds, actions, K + 1, K)
    cutoffs: Floats  # `moves` as cumulative sums, for drawing states
    rewards: Floats  # (kinds, actions, K)
    states: Ints  # (kinds,)
    sights: Ints  # (kinds,)
    signal_laws: Floats  # (kinds, actions, K, most signals)
    signal_cutoffs: Floats  # `signal_laws` as cumulative sums, for drawing signals
    signal_counts: Ints  # (kinds, actions)
    costs: Floats  # (kinds, actions, resources)
    action_counts: Ints  # (kinds,)


class PackedArms(NamedTuple):
    """The moves and rewards in `Kinds`, with a row for every arm."""

    moves: Floats
    cutoffs: Floats
    rewards: Floats
    states: Ints


class PackedSignals(NamedTuple):
    sights: Ints
    laws: Floats
    cutoffs: Floats
    counts: Ints


def cutoffs_of(laws: Floats) -> Floats:
    """Cutoffs such that a uniform draw picks the state numbered by how many of them it reaches.

    From the last possible state on they are infinite, so rounding never picks an impossible one.
    """
    if laws.shape[-1] <= 4 and laws.size > 10_000:  # NumPy is slow along many short rows
        cutoffs = laws.copy()
        for state in range(1, laws.shape[-1]):
            cutoffs[..., state] += cutoffs[..., state - 1]
    else:
        cutoffs = np.cumsum(laws, axis=-1)
    cutoffs[cutoffs >= cutoffs[..., -1:]] = np.inf
    return cutoffs
