"""The one validator of arms. It checks the actions of one arm, or of many along a first axis."""

import functools
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.model.action import FIELD_NAMES, TWO_ACTIONS, Action
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.stationary import stationary_belief
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, frozen
from rmab_env.support.containers import as_vector, dict_states, listed, listed_matrix, refuse_masked
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.labels import Labels, StateOrder, label_text, states_of
from rmab_env.support.limits import (
    MAX_ARMS,
    MAX_MATRIX_ENTRIES,
    MAX_OBSERVED_STATES,
    MAX_REWARD,
    MAX_SIGNALS,
    MAX_STATES,
)

Field = ArrayLike | Mapping[Any, Any]

# An arm's checked actions, its initial belief and whether it is observed. For many arms of one
# shape, each array has a first axis of them or is shared by all.
Parts = tuple[Sequence[Action], Floats, Any]

_AXES = {"transition": 2, "reward": 1, "observation": 2, "allowed": 1}  # for one arm


class AsGiven(NamedTuple):
    """What the arguments of an arm say beyond its numbers."""

    state_labels: Labels | None
    state_names: Labels | None
    has_passive_reward: bool
    action_names: Labels | None = None


class Rule(NamedTuple):
    """How one of an arm's arrays is checked."""

    action: int
    part: str  # of that `Action`, or "initial_belief"
    title: str  # what errors call it
    axes: int  # for one arm
    is_required: bool


@functools.lru_cache(maxsize=64)
def _rules(action_names: Labels | None) -> list[Rule]:
    """In the order of checking. Without names, the actions are the two of `Arm`."""
    rules = [Rule(PASSIVE, "initial_belief", "initial_belief", 1, False)]
    for action, name in enumerate(action_names or TWO_ACTIONS):
        for part, axes in _AXES.items():
            if action_names:
                title = f"actions[{shown(name)}].{part}"
                is_required = part in ("transition", "reward")
            else:
                title = getattr(FIELD_NAMES[action], part)
                is_required = title in ("transition", "reward")
            if title:
                rules.append(Rule(action, part, title, axes, is_required))
    return sorted(rules, key=lambda rule: (rule.part != "transition", not rule.is_required))


def by_rule(
    actions: Sequence[Action], initial_belief: Any, action_names: Labels | None
) -> dict[Rule, Any]:
    """What was given for each array, and None for a required one that was not."""
    given = {}
    for rule in _rules(action_names):
        value = getattr(actions[rule.action], rule.part, initial_belief)  # which no action has
        if rule.is_required or not (value is None or _is_default_signals(rule, value)):
            given[rule] = value
    return given


def read_arrays(
    given: Mapping[Rule, Any],
    observed: bool,
    state_names: Any,
    action_names: Labels | None,
    labels: Labels | None = None,
    many: bool = False,
) -> tuple[dict[Rule, Floats], AsGiven]:
    """What was given, as new arrays of the right shapes in the order of the states.

    `labels` are those of the states if nothing else names them. With `many`, an array may have a
    first axis of arms, and the caller applies `check_values`, so that it can name the wrong arm.
    """
    passive = next(iter(given))
    if (keys := dict_states(value := given[passive])) is not None:  # a dict of rows
        if state_names is None and set(keys) != set(map(str, range(len(keys)))):
            state_names = keys
        state_names = _checked_state_names(state_names, len(keys))
        value = listed_matrix("transition", value, state_names)
    array = _numbers(passive, value, many)
    states = _square_size(passive.title, array.shape[-2:] if many else array.shape, observed)
    names = _checked_state_names(state_names, states)
    first = next(iter(value), None) if _lists_matrices(value, array) else value
    kept = labels if labels and len(labels) == states else None
    order = StateOrder(names or states_of(first) or kept)
    arrays, has_passive_reward = {}, False
    for rule, own in given.items():
        if rule is not passive:
            value = _plain(rule, own, order.states, states, many)
            array = _numbers(rule, value, many)
            _check_shape(rule, array.shape[-rule.axes :] if many else array.shape, states, observed)
        arrays[rule] = array = _in_order(rule, value, array, order)
        if not many:
            check_values(rule, array, observed)
        has_passive_reward |= rule.action == PASSIVE and rule.part == "reward"
    return arrays, AsGiven(order.states, names, has_passive_reward, action_names)


def with_defaults(arrays: Mapping[Rule, Floats], costs: Iterable[Any], observed: Any) -> Parts:
    """Checked arrays as read-only actions, with the defaults of those that were not given."""
    parts = [{"cost": cost} for cost in costs]
    for rule, array in arrays.items():
        if rule.part == "allowed":
            parts[rule.action]["allowed"] = None if array.all() else frozen(array == 1)
        elif rule.part != "observation" or differ_from_default(rule.action, array).any():
            parts[rule.action][rule.part] = frozen(array)
    transition = parts[PASSIVE]["transition"]
    parts[ACTIVE].setdefault("transition", transition)
    parts[PASSIVE].setdefault("reward", _no_reward(transition.shape[-1]))
    if (initial_belief := parts[PASSIVE].pop("initial_belief", None)) is None:
        initial_belief = frozen(stationary_belief(transition))
    return tuple([Action(**own) for own in parts]), initial_belief, observed


def check_values(rule: Rule, array: Floats, observed: Any) -> None:
    """Check an array's numbers, and renormalise its rounded rows in place."""
    title = rule.title
    if rule.part == "allowed":
        if rule.action == PASSIVE and not array.all():
            raise InputError(f"{title} forbids the passive action, which must always be allowed")
        if not np.all(array.all(axis=-1) | observed):
            raise InputError(f"{title} goes by state, so it needs an arm with observed=True")
    elif rule.part != "reward":
        checks.probability_rows(title, array, is_matrix=rule.axes == array.ndim == 2)
    elif not (size := np.abs(array).max()) <= MAX_REWARD:
        checks.all_finite(title, array)
        raise TooLargeError(f"{title} reaches {size:g}; the limit is {MAX_REWARD:g}, so rescale it")
    if rule.part == "observation" and np.any(differ_from_default(rule.action, array) & observed):
        raise InputError(f"it is observed, so it has no {title}; give one only")


def _plain(rule: Rule, value: Any, labels: Labels | None, states: int, many: bool) -> Any:
    """The value without dicts by state, and a single row or column as a vector."""
    if type(value) is np.ndarray and value.ndim == rule.axes and value.dtype.kind == "f":
        return value
    if rule.part == "transition":
        return listed_matrix(rule.title, value, labels)
    if many and getattr(value, "ndim", 0) == 1 and getattr(value, "dtype", None) == np.dtype("O"):
        is_by_arm = any(np.ndim(entry) or isinstance(entry, Mapping) for entry in value)
        value = list(value) if is_by_arm else value  # its labels are then those of arms
    if rule.axes == 1 and (states > 1 or not many):
        value = as_vector(value, states)
    return listed(rule.title, value, labels, states, fill=rule.part == "initial_belief")


def _numbers(rule: Rule, value: Any, many: bool) -> Floats:
    field = rule.title
    if rule.part == "allowed":
        value = _state_flags(field, value)
    array = checks.number_array(field, value, finite=False)
    if many and array.ndim - rule.axes not in (0, 1):
        own = "K, signals" if rule.part == "observation" else ", ".join(["K"] * rule.axes)
        hint = ""
        if field == "transition" and array.ndim == 4:
            hint = '; for an axis of actions, use load_instance(array, axes="arm,action,from,to")'
            hint += " or Instance.from_action_arrays"
        raise InputError(f"{field} has shape {array.shape}, not (arms, {own}) or ({own}){hint}")
    return array


def _state_flags(field: str, value: Any) -> Floats:
    """Booleans, or zeros and ones, as numbers like an arm's other arrays."""
    refuse_masked(field, value)
    with suppress(ValueError):  # ragged lists
        array = np.asarray(value)
        array = np.array(array.tolist()) if array.dtype == object else array
        if array.ndim and array.dtype.kind in "bfiu" and ((array == 0) | (array == 1)).all():
            return np.where(array, 1.0, 0.0)
    raise InputError(
        f"{field} must hold True or False (or 1 or 0) for every state, not {shown(value)}; "
        "it is not a list of the states' numbers or names"
    )


def _square_size(field: str, shape: tuple[int, ...], observed: bool) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{field} must be a square matrix, but its shape is {shape}")
    if shape[0] > (MAX_OBSERVED_STATES if observed else MAX_STATES):
        raise TooLargeError(
            f"{field} has {shape[0]:,} states; the limit is {MAX_STATES}, "
            f"or {MAX_OBSERVED_STATES:,} for an observed arm"
        )
    return shape[0]


def _check_shape(rule: Rule, shape: tuple[int, ...], states: int, observed: bool) -> None:
    field = rule.title
    if rule.part == "observation":
        if len(shape) != 2 or shape[0] != states or not shape[1]:
            raise InputError(
                f"{field} must have a row for each of the {states} states and a column for each "
                f"signal, but its shape is {shape}"
            )
        checks.whole_number(f"the number of signals in {field}", shape[1], limit=MAX_SIGNALS)
    elif rule.part == "transition":
        if (own := _square_size(field, shape, observed)) != states:
            passive = "transition" if field == "active_transition" else "the passive one"
            raise InputError(f"{field} has {own} states, but {passive} has {states}")
    elif shape != (states,):
        found = f"{shape[0]} entries" if len(shape) == 1 else f"shape {shape}"
        raise InputError(f"{field} has {found}, but the arm has {states} states")


def _lists_matrices(value: Any, array: Floats) -> bool:
    """Whether it holds each arm's matrix as an object of its own, which may have labels."""
    return array.ndim == 3 and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1)


def _in_order(rule: Rule, value: Any, array: Floats, order: StateOrder) -> Floats:
    """The array with its labelled axes in the order of the first arm's states."""
    if type(value) is np.ndarray and value.dtype.kind == "f":  # it has no labels
        return array
    if rule.axes == 1:
        return order.vectors(rule.title, value, array)
    ordered = order.rows if rule.part == "observation" else order.matrix
    if array.ndim == 2:
        return ordered(rule.title, value, array)
    if _lists_matrices(value, array):
        for n, matrix in enumerate(value):
            if states_of(matrix) is not None:
                array[n] = ordered(f"{rule.title}[{n}]", matrix, array[n])
    return array


@functools.cache
def _no_reward(states: int) -> Floats:
    return frozen(np.zeros(states))


@functools.cache
def default_signals(is_passive: bool, states: int) -> Floats:
    return frozen(np.ones((states, 1)) if is_passive else np.eye(states))


def _is_default_signals(rule: Rule, value: Any) -> bool:
    """Whether it is some arm's default, which `dataclasses.replace` hands on at any K."""
    if rule.part != "observation" or not isinstance(value, np.ndarray) or value.ndim != 2:
        return False
    is_passive = rule.action == PASSIVE
    return len(value) <= MAX_OBSERVED_STATES and value is default_signals(is_passive, len(value))


def differ_from_default(action: int, matrices: Floats) -> Any:
    """Whether each of the (..., K, signals) matrices is other than the action's default."""
    default = default_signals(action == PASSIVE, matrices.shape[-2])
    if default.shape != matrices.shape[-2:]:
        return np.ones(matrices.shape[:-2], dtype=bool)
    return (matrices != default).any(axis=(-2, -1))


def _checked_state_names(given: Any, states: int) -> Labels | None:
    """A distinct text for each state. Numbers stand for their digits."""
    if given is None:
        return None
    if isinstance(given, str | bytes | Set | Mapping) or not np.iterable(given):
        raise InputError(f"state_names must be a list of each state's name, not {shown(given)}")
    limit, names = MAX_OBSERVED_STATES, []
    for n, name in enumerate(given):
        if n == limit:
            raise TooLargeError(f"state_names has more entries than the limit, {limit:,}")
        is_number = isinstance(name, numbers.Real | np.bool_) and name == name  # not NaN
        if not (isinstance(name, str) or is_number) or not (text := label_text(name)):
            raise InputError(f"state_names[{n}] must be text that is not blank, not {shown(name)}")
        names.append(text)
    if len(names) != states:
        raise InputError(f"state_names has {len(names)} entries, but the arm has {states} states")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"state_names has {shown(name)} twice; each state needs its own")
    return tuple(names)


def check_size(arms: int, states: int, actions: int = 2) -> None:
    """Refuse distinct arms too large to hold. Generators call this before they draw them."""
    check_count(arms)
    if (entries := arms * states**2 * actions // 2) > MAX_MATRIX_ENTRIES:
        size = f"{states} states" + f" and {actions} actions" * (actions > 2)
        raise TooLargeError(
            f"{arms:,} arms of up to {size} need {entries:,} matrix entries; "
            f"the limit is {MAX_MATRIX_ENTRIES:,}, so use fewer distinct arms or fewer states"
        )


def check_count(arms: int) -> None:
    checks.whole_number("the number of arms", arms, limit=MAX_ARMS)
