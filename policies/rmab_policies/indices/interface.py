"""What can be asked about one arm's indices, however the arm is seen."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm, InputError
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_policies.indices.outliers import Solved, has_overwhelming_penalty, refusal
from rmab_policies.indices.units import scaled_rewards

_ENTRIES_SHOWN = 20  # of a one-hot belief


@dataclass(frozen=True, eq=False)
class Witness:
    """Evidence that an arm is not indexable: a belief whose optimal action changes more than once.

    Attributes:
        belief: The belief, of shape (K,).
        subsidies: The subsidies at which the optimal action changes, in increasing order.

    >>> arm = load_instance("non-indexable").arms[0]
    >>> len(check_indexability(arm, discount=0.95, max_age=3).witness.subsidies)
    3
    """

    belief: Floats
    subsidies: Floats


@dataclass(frozen=True)
class Verdict:
    """The result of `check_indexability`. It says nothing of beliefs that were not checked.

    Attributes:
        indexable: Whether every belief that was checked has only one indifference subsidy.
        beliefs_checked: Their number. Beliefs within 1e-10 of the one before count as one.
        max_age: How many slots after an observation, or after the start, were followed.
        complete: Whether every chain of beliefs settled or repeated before `max_age`.
        witness: The `Witness` of the first belief that failed, or None.

    >>> bool(check_indexability(load_instance("non-indexable").arms[0], discount=0.95, max_age=3))
    False
    """

    indexable: bool
    beliefs_checked: int
    max_age: int
    complete: bool
    witness: Witness | None

    def __bool__(self) -> bool:
        return self.indexable

    def __str__(self) -> str:
        if self.witness is not None:
            belief, subsidies = (
                ", ".join(f"{number:.6g}" for number in numbers)
                for numbers in (self.witness.belief, self.witness.subsidies)
            )
            weights = self.witness.belief
            is_long = len(weights) > _ENTRIES_SHOWN and weights.max() == 1
            place = f"state {weights.argmax()}" if is_long else f"belief ({belief})"
            return f"not indexable: {place} is indifferent at subsidies {subsidies}"
        if self.complete:
            return f"indexable at all {self.beliefs_checked:,} reachable beliefs"
        return f"indexable at the {self.beliefs_checked:,} beliefs up to age {self.max_age:,}"


class ArmIndices(ABC):
    """The indices of one arm at a checked discount. `whittle.indices_of` picks the subclass.

    Beliefs have shape (..., K), and results shape (...).
    """

    seen: ClassVar[str]  # how the arm is seen, in a word
    is_exact: ClassVar[bool] = True
    has_t_step: ClassVar[bool] = False
    has_known_state: ClassVar[bool] = False
    test_to_use: ClassVar[str] = "whittle_index, which needs no test"  # in place of a refused one

    def __init__(self, arm: Arm, discount: float) -> None:
        self.arm, self.discount = arm, discount
        self.rewards = scaled_rewards(arm.passive_reward, arm.reward)

    def whittle(self, beliefs: ArrayLike) -> Floats:
        """The smallest subsidy at which passivity is optimal."""
        return self._whittle(beliefs)[0]

    @abstractmethod
    def error(self, beliefs: ArrayLike) -> Floats:
        """How far `whittle` may be from the truth."""

    @abstractmethod
    def _whittle(self, beliefs: ArrayLike) -> Solved: ...

    @abstractmethod
    def finite_horizon(self, beliefs: ArrayLike, depth: int) -> Floats:
        """The subsidy at which a belief is indifferent with `depth` slots left."""

    def table(self, beliefs: Floats, kinds: int) -> Floats:
        """`whittle` for a policy's table, in which `kinds` distinct arms are interpolated."""
        return self.whittle(beliefs)

    def by_state(self) -> Floats:
        """The index of each state, which can be infinite. It is empty unless the state is known."""
        return np.empty(0)

    @property
    def is_testable(self) -> bool:
        """Whether `subsidies` and `verdict` can answer."""
        return self.is_exact and not has_overwhelming_penalty(self.rewards)

    def subsidies(self, belief: Floats) -> Floats:
        """Every subsidy at which the optimal action at a checked belief changes."""
        raise self.refusal("the exact test of hidden states", self.test_to_use)

    def verdict(self, max_age: int, also: ArrayLike | None) -> Verdict:
        """The exact test of indexability, at the reachable beliefs and at those in `also`."""
        raise self.refusal("the exact test of hidden states", self.test_to_use)

    def first_belief(self) -> Floats:
        """The belief at which to rank the arm when nothing more is said."""
        return self.arm.initial_belief

    def content(self) -> Hashable:
        """Equal for arms with the same indices."""
        return plain_arm(self.arm, *self.rewards.given).digest

    def refusal(self, what: str, instead: str) -> InputError:
        """The error for a method that needs the paper's model."""
        return InputError(
            f"{what} needs an arm that shows its state when activated, and nothing otherwise; "
            f"this one is {self.seen}, so use {instead}"
        )

    def checked(self, beliefs: ArrayLike) -> Floats:
        return checks.belief_array("belief", beliefs, self.arm.states, self.arm.state_labels)

    def checked_one(self, belief: ArrayLike) -> Floats:
        vector = self.checked(belief)
        if vector.ndim != 1:
            raise InputError(f"expected one belief, not an array of shape {vector.shape}")
        return vector

    def check_penalties(self) -> None:
        """Refuse a test of indexability, whose tolerances are shares of the rewards' range."""
        if has_overwhelming_penalty(self.rewards):
            raise refusal(self.rewards, "the test of indexability")

    def _error_at(self, beliefs: ArrayLike, tolerance: float) -> Floats:
        """A tolerance is a share of the rewards' range, or of the index if that is larger."""
        indices, ranges = self._whittle(beliefs)
        return tolerance * np.maximum(np.abs(indices), ranges)


def plain_arm(arm: Arm, passive_reward: ArrayLike, reward: ArrayLike) -> Arm:
    """The arm with these rewards, and without costs or `allowed`, which no index reads."""
    return Arm(
        arm.transition,
        reward,
        arm.initial_belief,
        arm.active_transition,
        passive_reward,
        observation=None if arm.observed else arm.observation,
        passive_observation=None if arm.observed else arm.passive_observation,
        observed=arm.observed,
    )
