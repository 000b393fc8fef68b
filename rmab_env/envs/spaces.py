"""The forms of action that the environments and RL agents share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from rmab_env.envs.observations import observation_space as observation_space
from rmab_env.envs.observations import observations_of as observations_of
from rmab_env.model.instance import Instance
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.selection import (
    TieStream,
    activated,
    as_array,
    checked_scores,
    position_sets,
    positions_of,
)
from rmab_env.support import checks
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, TooLargeError, shown

ACTION_FORMS = ("discrete", "scores")
MAX_DISCRETE_ENTRIES = 1_000_000  # sets of arms x budget


class ActionForm(ABC):
    """An action space, and the translation between its actions and the budget's choices."""

    space: spaces.Space[Any]

    @abstractmethod
    def __init__(self, instance: Instance) -> None: ...

    def on(self, instance: Instance) -> Self:
        """The same form for another draw of a family, whose costs may differ."""
        return type(self)(instance)

    @abstractmethod
    def decode(self, actions: Any, batch: tuple[int, ...], tie_stream: TieStream) -> Ints:
        """The choices that a batch of actions makes."""

    @abstractmethod
    def encode(self, chosen: Ints) -> NDArray[Any]:
        """The batch of actions that makes these choices."""

    def decode_one(self, action: Any, tie_stream: TieStream) -> Ints:
        return self.decode(action, (), tie_stream)


class DiscreteActions(ActionForm):
    """An action numbers a set of `budget` arms, in lexicographic order: at budget 1, the arm.

    Under an at-most budget the smaller sets follow, and the last action activates nothing.
    """

    def __init__(self, instance: Instance) -> None:
        budget, units = budget_of(instance), instance.budget
        if budget.count_choices() * units > MAX_DISCRETE_ENTRIES:
            raise TooLargeError(
                f"there are too many sets of {units} out of {budget.arms} arms for discrete "
                f"actions (the limit on sets times budget is {MAX_DISCRETE_ENTRIES:,}); use scores"
            )
        self._sets, self._arms = position_sets(budget.arms, units, instance.at_most), budget.arms
        self._count = len(self._sets)
        self.space = spaces.Discrete(self._count)

    def decode_one(self, action: Any, tie_stream: TieStream) -> Ints:
        if (type(action) is np.int64 or type(action) is int) and 0 <= action < self._count:
            return activated(self._sets[action, None], self._arms)
        return self.decode(action, (), tie_stream)

    def decode(self, actions: Any, batch: tuple[int, ...], tie_stream: TieStream) -> Ints:
        numbers = as_array(actions)
        if numbers.dtype.kind not in "iu" or numbers.shape not in (batch, (*batch, 1)):
            wanted = f"an integer array of shape {batch}" if batch else "one integer"
            raise InputError(
                f"the action must be {wanted} from 0 to {self._count - 1}, not {shown(actions)}"
            )
        numbers = numbers.ravel()
        if numbers.astype(np.uint64).max() >= self._count:  # negative numbers wrap to huge ones
            wrong = numbers[(numbers < 0) | (numbers >= self._count)][0]
            raise InputError(f"action {wrong} is out of range: actions are 0 to {self._count - 1}")
        return activated(self._sets.take(numbers, axis=0), self._arms)

    def encode(self, chosen: Ints) -> NDArray[Any]:
        chosen = positions_of(chosen, self._sets.shape[1])
        if chosen.shape[1] == 1:
            return chosen[:, 0] % self._count
        sets = np.sort(self._sets)
        return np.array([(sets == arms).all(axis=1).argmax() for arms in np.sort(chosen)])


class RequestActions(ActionForm):
    """With costs, an action asks for one of each arm's actions. The budget makes it fit."""

    def __init__(self, instance: Instance) -> None:
        self._budget = budget_of(instance)
        self.space = spaces.MultiDiscrete(action_counts(instance))

    def decode(self, actions: Any, batch: tuple[int, ...], tie_stream: TieStream) -> Ints:
        numbers, shape = as_array(actions), (*batch, self._budget.arms)
        if numbers.dtype.kind not in "iub" or numbers.shape != shape:
            raise InputError(
                f"the action must be an integer array of shape {shape}, with the number of each "
                f"arm's action, not {shown(actions)}"
            )
        return self._budget.fit(numbers.reshape(-1, self._budget.arms), tie_stream)

    def encode(self, chosen: Ints) -> NDArray[Any]:
        return chosen.astype(np.int64)


class ScoreActions(ActionForm):
    """An action scores every arm. The top `budget` are activated, with ties broken at random.

    Under an at-most budget, only those above 0 are. With costs it scores each action of each arm,
    and the budget's knapsack chooses among them.
    """

    def __init__(self, instance: Instance) -> None:
        self._budget = budget_of(instance)
        self.space = spaces.Box(-1.0, 1.0, self._budget.score_shape, np.float32)

    def decode_one(self, action: Any, tie_stream: TieStream) -> Ints:
        budget = self._budget
        return budget.choose(checked_scores(action, budget.score_shape, 0)[None], tie_stream)

    def decode(self, actions: Any, batch: tuple[int, ...], tie_stream: TieStream) -> Ints:
        shape = self._budget.score_shape
        scores = checked_scores(actions, (*batch, *shape), len(batch))
        return self._budget.choose(scores.reshape(-1, *shape), tie_stream)

    def encode(self, chosen: Ints) -> NDArray[Any]:
        return self._budget.scores_for(chosen).astype(np.float32)


def action_form(instance: Instance, actions: str | None) -> ActionForm:
    """The form asked for. The default is discrete with costs or at budget 1, or else scores."""
    if actions is None:
        actions = "discrete" if instance.has_costs or instance.budget == 1 else "scores"
    if checks.one_of("form of actions", actions, ACTION_FORMS) == "scores":
        return ScoreActions(instance)
    return RequestActions(instance) if instance.has_costs else DiscreteActions(instance)


def action_counts(instance: Instance) -> Ints:
    """(arms,) how many actions each arm has."""
    return instance.by_arm(instance.kinds.action_counts)
