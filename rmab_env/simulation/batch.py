"""What the stepping kernels read and write.

Numba takes three times as long to accept a named tuple as a plain one, which would double the cost
of a small step. So kernels receive these as plain tuples, and name them again.
"""

from typing import Any, NamedTuple

import numpy as np

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import OBSERVED, PASSIVE, Kinds
from rmab_env.support.arrays import Floats, Ints, Observations

Plain = tuple[Any, ...]

KIND, TRUE_KIND, STATES, COLUMN, KNOWN, ARRIVAL, DEPARTURE = range(7)  # in `Laws.places`

_SMALLEST_DRAW = 1024


class Laws(NamedTuple):
    """How the arms move and pay. `places` has a row for each arm.

    An arm's KIND is a row of `moves` and `payouts`, and its TRUE_KIND a row of `cutoffs`. Its
    STATES entries of an observation begin at COLUMN. It is KNOWN if it is observed.
    """

    places: Ints
    moves: Floats
    cutoffs: Floats
    payouts: Floats


class SignalLaws(NamedTuple):
    """What each kind of arm shows. A view numbers an action's signals from its `firsts`."""

    chances: Floats
    cutoffs: Floats
    counts: Ints
    firsts: Ints


class Batch(NamedTuple):
    """Episodes in lockstep. Kernels leave `beliefs` or `observations` alone if it is empty."""

    hidden: Ints  # (arms, episodes)
    history: Ints  # (2, arms, episodes) last state, age
    beliefs: Floats  # (arms, episodes, K)
    scratch: Floats  # (K,)
    rewards: Floats  # (episodes,)
    arm_rewards: Floats  # (arms, episodes)
    observations: Observations  # (episodes, sum of K + 1)


def laws_of(instance: Instance, truth: Instance) -> Laws:
    """The laws of arms that are believed to be `instance`, and whose states move as in `truth`."""
    kinds, kind_of = instance.kinds, instance.kind_of
    states, known = kinds.states[kind_of], instance.sights == OBSERVED
    stays = (instance.rules.arrival, instance.rules.departure) if instance.rules else (0, 2**62)
    columns = kind_of, truth.kind_of, states, states.cumsum() - states, known, *stays
    places = np.array(np.broadcast_arrays(*columns), np.int64).T.copy()
    return Laws(places, kinds.moves, truth.kinds.cutoffs, kinds.rewards)


def signal_laws_of(kinds: Kinds) -> SignalLaws:
    """Signals are numbered through an arm's active actions in order, and then its passive one."""
    owned = np.arange(kinds.signal_counts.shape[1]) < kinds.action_counts[:, None]
    active = kinds.signal_counts * owned
    active[:, PASSIVE] = 0
    firsts = active.cumsum(axis=1) - active
    firsts[:, PASSIVE] = active.sum(axis=1)
    return SignalLaws(kinds.signal_laws, kinds.signal_cutoffs, kinds.signal_counts, firsts)


class Draws:
    """Uniform draws by slot. Small batches draw ahead, as a call to NumPy outweighs their step."""

    def __init__(self, rng: np.random.Generator, per_slot: int) -> None:
        self.rng, self.per_slot = rng, per_slot
        self.uniforms = np.zeros(per_slot * (_SMALLEST_DRAW // per_slot + 1))
        self.used = len(self.uniforms)

    def next_slot(self) -> int:
        """Where the next slot's draws start in `uniforms`."""
        start = self.used
        if start == len(self.uniforms):
            self.rng.random(out=self.uniforms)
            start = 0
        self.used = start + self.per_slot
        return start
