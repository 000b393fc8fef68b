"""The forms of action that the environments and RL agents share."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from rmab_env.model.instance import Instance
from rmab_env.simulation.budget import Budget, budget_of
from rmab_env.simulation.selection import (
    IDLE,
    TieStream,
    activated,
    as_array,
    checked_scores,
    position_sets,
    positions_of,
)
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_DISCRETE_ENTRIES

ACTION_FORMS = ("discrete", "requests", "scores")

_INTEGERS = np.int64, int
_ENTRIES_KEPT = 100_000


class ActionForm(ABC):
    """An action space, and the translation between its actions and a slot's choices.

    Attributes:
        costed: Whether actions have costs. They are then reported and drawn by name.
    """

    space: spaces.Space[Any]

    def __init__(self, instance: Instance) -> None:
        self.costed = instance.has_costs

    @abstractmethod
    def decode(self, budget: Budget, actions: Any, batch: tuple[int, ...], ties: TieStream) -> Ints:
        """The choices that a batch of actions makes. A `batch` of () means a single action."""

    @abstractmethod
    def encode(self, budget: Budget, chosen: Ints) -> NDArray[Any]:
        """The batch of actions that makes these choices."""

    def masks(self, budget: Budget, episodes: int) -> Flags:
        """A row for each episode of what may be done, laid out as sb3-contrib expects."""
        raise InputError('scores have no mask; use actions="discrete" or "requests"')


class DiscreteActions(ActionForm):
    """An action numbers a set of `budget` arms, in lexicographic order: at budget 1, the arm.

    Under an at-most budget the smaller sets follow, and the last action activates nothing.
    """

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        budget = budget_of(instance)
        self._units = budget.units or 0
        if (count := budget.count_choices()) * self._units > MAX_DISCRETE_ENTRIES:
            raise TooLargeError(
                f"there are too many sets of {self._units} out of {budget.arms} arms for discrete "
                f"actions (the limit on sets times budget is {MAX_DISCRETE_ENTRIES:,}); use scores"
            )
        self._sets = position_sets(budget.arms, self._units, instance.at_most)
        self._made: dict[int | None, Ints] = {}  # by action, as making one outweighs a small step
        self.space = spaces.Discrete(count)

    def decode(self, budget: Budget, actions: Any, batch: tuple[int, ...], ties: TieStream) -> Ints:
        number = int(actions) if not batch and type(actions) in _INTEGERS else None
        if (chosen := self._made.get(number)) is None:
            chosen = self._choices(actions, batch, budget.arms)
            if number is not None and len(self._made) * budget.arms < _ENTRIES_KEPT:
                self._made[number] = chosen
        may_all_be_done = budget.allowed is None and budget.units == self._units
        return chosen if may_all_be_done else budget.fit(chosen, ties)

    def _choices(self, actions: Any, batch: tuple[int, ...], arms: int) -> Ints:
        numbers, last = as_array(actions), len(self._sets) - 1
        if numbers.dtype.kind not in "iu" or numbers.shape not in (batch, (*batch, 1)):
            wanted = f"an integer array of shape {batch}" if batch else "one integer"
            raise InputError(f"the action must be {wanted} from 0 to {last}, not {shown(actions)}")
        numbers, unsigned = numbers.ravel(), numbers.astype(np.uint64)  # negative ones become huge
        if unsigned.item(unsigned.argmax()) > last:  # far quicker than `max` on a few
            wrong = numbers[(numbers < 0) | (numbers > last)][0]
            raise InputError(f"action {wrong} is out of range: actions are 0 to {last}")
        return activated(self._sets.take(numbers, axis=0), arms)

    def encode(self, budget: Budget, chosen: Ints) -> NDArray[Any]:
        positions = positions_of(chosen, self._units)
        if self._units == 1:
            return positions[:, 0] % len(self._sets)
        return np.array([(self._sets == each).all(axis=1).argmax() for each in positions])

    def masks(self, budget: Budget, episodes: int) -> Flags:
        permits = (self._sets != IDLE).sum(axis=1) <= budget.capacity
        if budget.restrictions is not None:
            permits = permits & budget.restrictions.permits_sets(self._sets)
        return np.broadcast_to(permits, (episodes, len(self._sets))).copy()


class RequestActions(ActionForm):
    """An action asks for one of each arm's actions. The budget makes it fit."""

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.space = spaces.MultiDiscrete(action_counts(instance))

    def decode(self, budget: Budget, actions: Any, batch: tuple[int, ...], ties: TieStream) -> Ints:
        numbers, shape = as_array(actions), (*batch, budget.arms)
        if numbers.dtype.kind not in "iub" or numbers.shape != shape:
            raise InputError(
                f"the action must be an integer array of shape {shape}, with the number of each "
                f"arm's action, not {shown(actions)}"
            )
        return budget.fit(numbers.reshape(-1, budget.arms), ties)

    def encode(self, budget: Budget, chosen: Ints) -> NDArray[Any]:
        return chosen.astype(np.int64)

    def masks(self, budget: Budget, episodes: int) -> Flags:
        permits = budget.affordable & (True if budget.allowed is None else budget.allowed)
        is_owned = np.arange(permits.shape[-1]) < action_counts(budget.instance)[:, None]
        return np.broadcast_to(permits, (episodes, *is_owned.shape))[:, is_owned]


class ScoreActions(ActionForm):
    """An action scores every arm. The top `budget` are activated, with ties broken at random.

    Under an at-most budget, only those above 0 are. With costs it scores each action of each arm,
    and the budget's knapsack chooses among them.
    """

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.space = spaces.Box(-1.0, 1.0, budget_of(instance).score_shape, np.float32)

    def decode(self, budget: Budget, actions: Any, batch: tuple[int, ...], ties: TieStream) -> Ints:
        scores = checked_scores(actions, batch + budget.score_shape, len(batch))
        return budget.choose(scores if batch else scores[None], ties)

    def encode(self, budget: Budget, chosen: Ints) -> NDArray[Any]:
        return budget.scores_for(chosen).astype(np.float32)


def action_form(instance: Instance, actions: str | None, *, by_arm: bool = False) -> ActionForm:
    """The form asked for. The default is discrete at budget 1, requests with rules, else scores.

    With costs, or if it must be `by_arm`, a discrete action is a request for each arm.
    """
    by_arm = by_arm or instance.has_costs
    if actions is None:
        many = "scores" if instance.rules is None else "requests"
        actions = "discrete" if by_arm or budget_of(instance).units == 1 else many
    if checks.one_of("form of actions", actions, ACTION_FORMS) == "scores":
        return ScoreActions(instance)
    return (
        RequestActions(instance) if by_arm or actions == "requests" else DiscreteActions(instance)
    )


def action_counts(instance: Instance) -> Ints:
    """(arms,) how many actions each arm has."""
    return instance.by_arm(instance.kinds.action_counts)
