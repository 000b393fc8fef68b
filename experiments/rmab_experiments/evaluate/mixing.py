"""How slowly the arms forget where they were, which no run can show if it is too short.

Each action's matrix, and their mean, is squared until it stops changing. It is first averaged with
the identity, which damps cycles and halves its speed. Distances are in total variation, from the
worst state.
"""

from typing import NamedTuple

import numpy as np

from rmab_env import Instance
from rmab_env.model.kinds import NEVER
from rmab_env.support.arrays import Floats

_TIMES = 2.0 ** np.arange(-1, 50)  # the slots that each square stands for
_STILL = 1e-13


class Mixing(NamedTuple):
    """At each of `_TIMES`, under each arm's slowest matrix.

    Attributes:
        distances: How far the arms' laws are from their limits, summed over the arms.
        spreads: How much any one arm's law still depends on its first state.
    """

    distances: Floats
    spreads: Floats

    def distance_at(self, slots: Floats) -> Floats:
        return np.exp(np.interp(slots, _TIMES, np.log(self.distances + _STILL)))

    @property
    def memory(self) -> float:
        """For about how many slots one chance event can matter. It is vast if chains absorb."""
        return float(1 + self.spreads @ _TIMES)


def mixing_of(instance: Instance) -> Mixing:
    moves = instance.kinds.moves[:, :, :NEVER]
    is_real = (np.arange(moves.shape[-1]) < instance.kinds.states[:, None])[..., None]
    distances, spreads = np.zeros((len(moves), len(_TIMES))), np.zeros(len(_TIMES))
    for matrix in (*moves.swapaxes(0, 1), moves.mean(axis=1)):
        power = (matrix + np.eye(moves.shape[-1])) / 2
        power, changes = np.where(is_real, power, power[:, :1]), np.zeros_like(distances)
        spread = np.empty(len(_TIMES))
        for step in range(len(_TIMES)):
            spread[step:] = min(1.0, np.ptp(power, axis=1).sum(axis=1).max() / 2)
            before, power = power, power @ power
            power /= power.sum(axis=2, keepdims=True)
            changes[:, step] = np.abs(power - before).sum(axis=2).max(axis=1) / 2
            if changes[:, step].max() < _STILL:
                break
        distances = np.maximum(distances, changes[:, ::-1].cumsum(axis=1)[:, ::-1].clip(max=1))
        spreads = np.maximum(spreads, spread * (spread > 100 * _STILL))
    return Mixing(np.bincount(instance.kind_of) @ distances, spreads)
