"""What one action does to an arm, and what `Arm` calls the parts of its first two actions."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_ACTIONS

TWO_ACTIONS = ("passive", "active")
# In the order in which they are hashed and saved.
ARRAY_FIELDS = ("transition", "reward", "initial_belief", "active_transition", "passive_reward")
SIGNAL_FIELDS = ("observation", "passive_observation")
_ORDER = ARRAY_FIELDS + SIGNAL_FIELDS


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
        allowed: By state, True or False (or 1 or 0): whether the action may be taken there. Only
            an observed arm's actions can be restricted, and never the passive one.

    >>> Action([[0, 1], [0, 1]], reward=[0, 1], cost={"hours": 3, "cars": 1}).cost["hours"]
    3
    """

    transition: Any
    reward: Any
    cost: Any = None
    observation: Any = None
    allowed: Any = None


FIELD_NAMES = (
    Action("transition", "passive_reward", None, "passive_observation"),
    Action("active_transition", "reward", "cost", "observation", "allowed"),
)


def two_actions(fields: Mapping[str, Any]) -> list[Action]:
    """The passive and the active action that the arguments of `Arm` give."""
    return [Action._make(map(fields.get, names)) for names in FIELD_NAMES]


def arm_arrays(actions: Sequence[Action], initial_belief: Floats) -> dict[str, Floats]:
    """The arrays of the first two actions, under the names that `Arm` has for them."""
    passive, active = actions[:2]
    arrays = passive.transition, active.reward, initial_belief, active.transition, passive.reward
    found = zip(_ORDER, (*arrays, active.observation, passive.observation), strict=True)
    return {name: array for name, array in found if array is not None}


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
