"""Bayes' rule for any arm.

With T the action's matrix and O its signal matrix, signal z has probability sum(w * O[:, z]), and
the next belief is (w * O[:, z]) T, normalised. An observed arm's signal is its next state. The
paper's model has O = I if active and one signal if passive.
"""

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import NOISY, OBSERVED
from rmab_env.model.view import View
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined
from rmab_env.support.linear import propagate

_UNDERFLOW = 1e-290


def noisy_arms(instance: Instance) -> NDArray[np.bool_]:
    """(arms,) whether signals are not states, so that the last one does not give the belief."""
    return np.asarray(instance.sights == NOISY)


def signal_chances(view: View, actions: Ints) -> Floats:
    """(episodes, arms, signals) the law of what each arm shows under these actions."""
    kinds, kind_of = view.instance.kinds, view.instance.kind_of
    known, signals = view.instance.sights == OBSERVED, kinds.signal_laws.shape[3]
    width = kinds.moves.shape[3]
    chances = np.zeros((*actions.shape, max(width, signals)))
    states = view.last_state[:, known]
    chances[:, known, :width] = kinds.moves[kind_of[known], actions[:, known], states]
    if not known.all():
        beliefs = view.beliefs[:, ~known].swapaxes(0, 1)
        by_action = beliefs[:, None] @ kinds.signal_laws[kind_of[~known]]
        arms, episodes = np.arange(len(beliefs)), np.arange(len(view))[:, None]
        chances[:, ~known, :signals] = by_action[arms, actions[:, ~known], episodes]
    return chances


@inlined
def update_belief(
    belief: Floats,
    law: Floats,
    signal: int,
    moves: Floats,
    scratch: Floats,
    out: Floats,
    states: int,
) -> float:
    """Fill the next belief, and return the signal's probability. `out` may be `belief`."""
    column = np.uint32(signal)
    if 2 <= states <= 3:  # in registers, as a trip through `scratch` would double the time
        first, second = belief[0] * law[0, column], belief[1] * law[1, column]
        third = belief[2] * law[2, column] if states == 3 else 0.0
        chance = first + second + third
        if chance >= _UNDERFLOW:
            first, second, third = first / chance, second / chance, third / chance
            for j in range(states):
                out[j] = first * moves[0, j] + second * moves[1, j] + third * moves[states - 1, j]
            return float(chance)
    chance = 0.0
    for s in range(states):
        scratch[s] = belief[s] * law[s, column]
        chance += scratch[s]
    total = chance
    if chance < _UNDERFLOW:  # the true state's belief has underflowed, so only the signal counts
        for s in range(states):
            scratch[s] = law[s, column]
            total += scratch[s]
    for s in range(states):
        scratch[s] /= max(total, 1e-320)
    propagate(scratch, moves, out, states)
    return float(chance)
