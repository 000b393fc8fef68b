"""The rule of someone who knows what arms are like on average, but cannot tell them apart."""

from __future__ import annotations

import functools

import numpy as np

from rmab_env import InputError, Instance, View, load_instance
from rmab_env.model.kinds import ACTIVE, NEVER, NOISY, OBSERVED, PASSIVE
from rmab_env.model.view import simulated_view
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.scalable import SCALABLE
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_policies import Policy, Whittle

_SAMPLE_ARMS, _SAMPLE_SEED = 4_000, 2**32  # a seed apart from those of benchmark instances


class AverageArm(Policy):
    """Ranks arms by the Whittle index that they would have if each moved like the average arm.

    Each arm keeps its own rewards. Beliefs follow from the history under the average matrices and
    the average first belief, so it is a baseline for methods that are not told the matrices.

    Args:
        instance: The instance to play.
        family: The name of a family, of which a fixed sample of 4,000 arms is averaged. By default
            the instance's own arms are averaged.

    Raises:
        InputError: If there are costs or noisy arms, or the arms differ in their number of states
            or in whether they are observed.

    >>> policy = AverageArm("adherence:arms=5", family="adherence")
    >>> policy.average.arms[0].transition.round(1).tolist()
    [[0.9, 0.1], [0.2, 0.8]]
    """

    name = "average-arm"
    thread_safe = True

    def __init__(self, instance: InstanceLike, family: str | None = None) -> None:
        super().__init__(instance)
        own = self.instance
        moves, observed = _average(own)
        if family is not None:
            checks.one_of("family", str(family).partition(":")[0], SCALABLE)
            form, (moves, observed) = (moves.shape, observed), _family_average(family)
            if form != (moves.shape, observed):
                raise InputError(f"the arms of {family} have other states, or are seen otherwise")
        rewards = own.by_arm(own.kinds.rewards)
        averaged = Instance.from_arrays(
            transition=moves[PASSIVE, :NEVER],
            active_transition=moves[ACTIVE, :NEVER],
            initial_belief=moves[ACTIVE, NEVER],
            reward=rewards[:, ACTIVE],
            passive_reward=rewards[:, PASSIVE],
            observed=observed,
            budget=own.budget,
            discount=own.discount,
            horizon=own.horizon,
        )
        self.average, self._whittle = averaged, Whittle(averaged)

    def scores(self, view: View) -> Floats:
        view = self.checked_view(view)
        if not (view.simulated and view.slots_left):
            raise InputError("it reads the history, so it needs the view of an episode in play")
        unread = np.empty(0)  # the policy's tables go by history
        return self._whittle.scores(
            simulated_view(self.average, unread, view.last_state, view.age, view.time, None)
        )


def _average(instance: Instance) -> tuple[Floats, bool]:
    """The mean over the arms of `Kinds.moves`, and whether the arms are observed."""
    kinds = instance.kinds
    if budget_of(instance).units is None or (kinds.sights == NOISY).any():
        raise InputError("it needs two actions at unit cost, and arms that are not noisy")
    if np.ptp(kinds.states) or np.ptp(kinds.sights):
        raise InputError("arms that differ in their states or in how they are seen have no average")
    moves = np.average(kinds.moves, axis=0, weights=np.bincount(instance.kind_of))
    return moves, bool(kinds.sights[0] == OBSERVED)


@functools.lru_cache(maxsize=16)
def _family_average(family: str) -> tuple[Floats, bool]:
    return _average(load_instance(family, arms=_SAMPLE_ARMS, seed=_SAMPLE_SEED))
