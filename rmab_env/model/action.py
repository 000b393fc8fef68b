"""What one action does to an arm, and which of an arm's fields belong to each action.

The first two actions have the fields of `Arm`. Those of a further action are named like the active
one's, with its number: "reward 2".
"""

import functools
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support import checks
from rmab_env.support.errors import InputError, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_ACTIONS

TWO_ACTIONS = ("passive", "active")
_PASSIVE_FIELDS = ("transition", "passive_reward", "passive_observation")
_ACTIVE_FIELDS = ("active_transition", "reward", "observation")


class Action(NamedTuple):
    """One thing that can be done to an arm in a slot. `Arm.from_actions` checks it.

    Args:
        transition: K-by-K matrix. Row i is the law of the state after taking the action in i.
        reward: What the action pays, by state.
        cost: A number, or a dict by resource in which an absent resource costs nothing. The
            default is 0 for an arm's first action, which is passive, and 1 for the others.
        observation: K-by-signals matrix. Row s is the law of what the action shows in state s,
            before the arm moves. By default the first action shows nothing, and the others show
            the state.

    >>> Action([[0, 1], [0, 1]], reward=[0, 1], cost={"hours": 3, "cars": 1}).cost["hours"]
    3
    """

    transition: Any
    reward: Any
    cost: Any = None
    observation: Any = None


@functools.cache
def fields_of_action(action: int) -> tuple[str, ...]:
    """The names of the fields that hold an action's transition, reward and observation."""
    if action <= ACTIVE:
        return _PASSIVE_FIELDS if action == PASSIVE else _ACTIVE_FIELDS
    return tuple(f"{field} {action}" for field in _ACTIVE_FIELDS)


def actions_of(fields: Mapping[str, Any], costs: Iterable[Any]) -> tuple[Action, ...]:
    """The actions that have these fields and costs, the passive one first."""
    actions = []
    for action, cost in enumerate(costs):
        transition, reward, observation = fields_of_action(action)
        actions.append(Action(fields[transition], fields[reward], cost, fields.get(observation)))
    return tuple(actions)


def fields_of(actions: Iterable[Action], first: int = PASSIVE) -> dict[str, Any]:
    """The fields that some actions give, if they are numbered from `first`."""
    fields = {}
    for number, action in enumerate(actions, first):
        transition, reward, observation = fields_of_action(number)
        fields[transition], fields[reward] = action.transition, action.reward
        fields[observation] = action.observation
    return {field: value for field, value in fields.items() if value is not None}


def checked_actions(actions: Any) -> dict[str, Action]:
    if not isinstance(actions, Mapping):
        raise InputError(f"actions must be a dict of Actions by name, not {shown(actions)}")
    names = checked_action_names(actions)
    for name, action in actions.items():
        if not isinstance(action, Action):
            raise InputError(f"actions[{shown(name)}] is {shown(action)}, not an Action")
    return dict(zip(names, actions.values(), strict=True))


def checked_action_names(given: Any) -> Labels:
    """A distinct text for each of two or more actions."""
    if isinstance(given, str | bytes | Set) or not isinstance(given, Iterable):
        raise InputError(f"action_names must be a list of each action's name, not {shown(given)}")
    names = tuple(given)
    if len(names) < 2:
        raise InputError("an arm needs a passive action and at least one other")
    checks.whole_number("the number of actions", len(names), limit=MAX_ACTIONS)
    for n, name in enumerate(names):
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"an action's name must be text that is not blank, not {shown(name)}")
        if name in names[:n]:
            raise InputError(f"two actions are called {shown(name)}; each needs its own name")
    return tuple(map(str, names))
