"""The learner's interface: what it is told, what it sees, and what it must answer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import InputError, Instance
from rmab_env.model.kinds import ACTIVE, NOISY, OBSERVED, PASSIVE
from rmab_env.model.rules import UNLIMITED
from rmab_env.support.arrays import Flags, Floats, Ints, frozen


@dataclass(frozen=True, eq=False)
class Task:
    """What a learner is told about an instance. It holds no matrix, belief or state.

    Attributes:
        states: (arms,) each arm's number of states.
        signals: (arms,) how many signals each can show. They are its states, unless it is noisy.
        observed: (arms,) whether its state is seen before every decision.
        noisy: (arms,) whether it shows noisy signals. Any other shows its state when activated.
        reward: (arms, K) what an active slot pays by state, padded with zeros to the largest K.
        passive_reward: The same for a passive slot.
        budget: The instance's, as are `at_most`, `discount` and `horizon`, which may be infinite.
            Of a budget by slot, it is the highest. A learner's choices are held to any rules.
        arrival, departure: (arms,) an arm is there for `arrival <= time < departure`.

    >>> class Curious(Thompson):
    ...     def __init__(self, task, rng):
    ...         super().__init__(task, rng)
    ...         seen.add((task.arms, task.budget))
    >>> seen = set()
    >>> results = regret("six-arm", [Curious], runs=2)
    >>> seen
    {(6, 1)}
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
    horizon: Any
    arrival: Ints
    departure: Ints

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.states)


def task_of(instance: Instance) -> Task:
    """Its arrays are copies, so that none leads back to the instance."""
    kinds, rows = instance.kinds, instance.kind_of
    sights, rules = kinds.sights[rows], instance.rules
    stay = (rules.arrival, rules.departure) if rules else (0, min(instance.horizon, UNLIMITED))
    return Task(
        frozen(kinds.states[rows]),
        frozen(instance.signal_counts.copy()),
        frozen(sights == OBSERVED),
        frozen(sights == NOISY),
        frozen(kinds.rewards[rows, ACTIVE]),
        frozen(kinds.rewards[rows, PASSIVE]),
        min(int(instance.limits[0]), len(rows)),
        instance.at_most,
        instance.discount,
        instance.horizon,
        *(frozen(np.full(len(rows), slots)) for slots in stay),
    )


class History(NamedTuple):
    """What a learner sees when it decides: each arm's last signal in this episode, and its age.

    Attributes:
        last_signal: (arms,) numbered as in `View.last_state`, or -1 if there was none.
        age: (arms,) slots since then: 1 right after it, and 0 for an observed arm.
        time: The slots of this episode that have been played.

    >>> History(last_signal=np.array([1, -1]), age=np.array([1, 4]), time=3).age.tolist()
    [1, 4]
    """

    last_signal: Ints
    age: Ints
    time: int


class Learner(ABC):
    """The base class of rules that do not know the matrices, and learn from their own signals.

    A subclass defines `scores`, and usually `learn`. `regret` makes a new learner for each run.

    Args:
        task: What it is told about the instance.
        rng: Its random numbers for this run, which are independent of the dynamics.

    Attributes:
        name: The label in results. The default is the class's name.

    >>> class LongestUnseen(Learner):
    ...     def scores(self, history):
    ...         return history.age
    >>> regret("six-arm", [LongestUnseen], runs=5)["LongestUnseen"].mean > 0
    True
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
        An absent arm shows nothing, and does not move.
        """

    def carried_to(self, task: Task) -> Learner | None:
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
