"""The learner's interface: what it is told, what it sees, and what it must answer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_env import InputError, Instance
from rmab_env.model.arm import NOISY, OBSERVED
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints, frozen

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Task:
    """All that a learner is told. It holds no matrix, belief or state.

    Attributes:
        states: (arms,) each arm's number of states.
        signals: (arms,) how many signals each can show. They are its states, unless it is noisy.
        observed, noisy: (arms,) how each is seen. Any other shows its state when activated.
        reward, passive_reward: (arms, K) by state, padded with zeros to the largest K.
    """

    states: Ints
    signals: Ints
    observed: Flags
    noisy: Flags
    reward: Floats
    passive_reward: Floats
    budget: int
    at_most: bool
    discount: float
    horizon: int

    @property
    def arms(self) -> int:
        return len(self.states)


def task_of(instance: Instance) -> Task:
    """Its arrays are copies, so that none leads back to the instance."""
    kinds, rows = instance.kinds, instance.kind_of
    sights = kinds.sights[rows]
    return Task(
        frozen(kinds.states[rows]),
        frozen(instance.signal_counts.copy()),
        frozen(sights == OBSERVED),
        frozen(sights == NOISY),
        frozen(kinds.rewards[rows, ACTIVE]),
        frozen(kinds.rewards[rows, PASSIVE]),
        instance.budget,
        instance.at_most,
        instance.discount,
        instance.horizon,
    )


class History(NamedTuple):
    """A summary of this episode's signals, as in `View`. A learner may keep it.

    Attributes:
        last_signal: (arms,) or -1 if there was none.
        age: (arms,) slots since then: 1 right after it, and 0 for an observed arm.
        time: The slots of this episode that have been played.
    """

    last_signal: Ints
    age: Ints
    time: int


class Learner(ABC):
    """A rule that lives for one run of one or more episodes, and sees only its own signals.

    Attributes:
        name: The label in results. The default is the class's name.
        rng: This run's stream, apart from the dynamics.
    """

    name: str | None = None

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self.task, self.rng = task, rng

    @abstractmethod
    def scores(self, history: History) -> ArrayLike:
        """(arms,) priorities, ranked as a policy's are."""

    def learn(self, history: History, active: Flags, signals: Ints) -> None:  # noqa: B027
        """Take in a slot: the history before it, the arms activated, and what each showed or -1.

        An observed arm shows the state that it moved to, and any other one of the state that paid.
        """

    def carried_to(self, task: Task) -> "Learner | None":
        """Override to carry something over when the next episode has new arms from the same family.

        Args:
            task: What it is told of the new arms.

        Returns:
            The learner for that episode, which may be this one. None, the default, means that a
            new learner starts from nothing.
        """
        return None


def check_not_noisy(task: Task) -> None:
    for n in np.flatnonzero(task.noisy)[:1]:
        raise InputError(
            f"it learns observed arms and those of the paper's model, but arm {n} is noisy; "
            "write a Learner of your own for that, or train an agent on observations='history'"
        )
