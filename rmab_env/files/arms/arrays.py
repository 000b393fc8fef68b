"""Arms as arrays: the arguments of `Instance.from_arrays`, or matrices with an axis of actions."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmab_env.files.arms.cost_columns import with_one_cost
from rmab_env.files.json_format import SETTINGS, check_keys
from rmab_env.model.action import TWO_ACTIONS, checked_action_names, fields_of_action
from rmab_env.model.action_arrays import fields_of_action_arrays
from rmab_env.model.arm_fields import ARRAY_FIELDS, SIGNAL_FIELDS
from rmab_env.model.costs import UNNAMED, by_resource
from rmab_env.model.from_arrays import arms_from_fields
from rmab_env.model.kinds import ACTIVE
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.containers import nested_shape
from rmab_env.support.errors import InputError, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_ACTIONS, MAX_ARMS

Axes = str | Sequence[str] | None

_FIELDS = (*ARRAY_FIELDS, *SIGNAL_FIELDS, "observed", "cost")
_OF_INSTANCE = (*SETTINGS, "at_most", "name", "description")
_NAMES = ("names", "state_names", "action_names")
KEYS = (*_FIELDS, *_NAMES, *_OF_INSTANCE)
NEEDS_REWARD = (
    "there are matrices but no rewards; give what each state pays, as in --reward 0,1 "
    "(reward= in Python)"
)

_OF_LOADMAT = ("__header__", "__version__", "__globals__")
_VECTORS = ("reward", "passive_reward", "initial_belief", "observed", "cost", *_NAMES)
# The arguments of `Instance.from_action_arrays` that `from_arrays` lacks.
_OF_ACTIONS = ("transitions", "rewards", "observations", "action_names")
_AXES = ("arm", "action", "from", "to")
_SYNONYMS = {"arms": "arm", "actions": "action", "state": "from", "next": "to", "next_state": "to"}
_USUAL_ORDERS = (_AXES, ("arm", "from", "action", "to"), ("action", "arm", "from", "to"))


def parse(data: Mapping[str, Any], axes: Axes, replaced: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Instance` that the arrays give, with the `replaced` fields."""
    if {"indices", "indptr", "data"} <= data.keys() or {"row", "col", "data"} <= data.keys():
        raise InputError(
            "it is a SciPy sparse matrix; read it with scipy.sparse.load_npz and pass that on"
        )
    if any(str(key).startswith("arr_") for key in data):
        raise InputError(
            "the arrays have no names; save them as numpy.savez(file, transition=..., reward=...)"
        )
    given = {key: _unwrapped(key, value) for key, value in data.items() if key not in _OF_LOADMAT}
    given["action_names"] = _texts(given.get("action_names"))
    # Without costs or names, "transitions" may well have an axis of arms and none of actions.
    if "transitions" in given and ("costs" in given or given["action_names"] is not None):
        given |= {"costs": replaced["cost"]} if "cost" in replaced else {}
        fields, action_names = _of_action_arrays(given, axes)
    else:
        check_keys(given := with_one_cost(given), KEYS, required=("transition",))
        fields = {key: given[key] for key in _FIELDS if key in given}
        fields |= {key: replaced[key] for key in replaced.keys() & {"cost"}}
        fields, action_names = _by_action(fields, axes, given["action_names"])
    fields |= {key: value for key, value in replaced.items() if key != "cost"}
    if "reward" not in fields:
        raise InputError(NEEDS_REWARD)
    if action_names:
        shared = {*replaced, *given.keys() & {"observation"}}
        fields = _for_every_action(fields, len(action_names), shared)
    names, state_names = _texts(given.get("names")), _texts(given.get("state_names"))
    arms = arms_from_fields(fields, names, state_names, action_names)
    return {"arms": arms, **{key: given[key] for key in _OF_INSTANCE if key in given}}


def _of_action_arrays(given: dict[str, Any], axes: Axes) -> tuple[dict[str, Any], Labels | None]:
    shared = ("initial_belief", "observed")
    known = (*_OF_ACTIONS, "costs", *shared, *_NAMES, *_OF_INSTANCE)
    check_keys(given, known, required=("rewards",))
    if axes is not None:
        raise InputError("axes applies to transition; transitions is (arms, actions, K, K)")
    fields, names = fields_of_action_arrays(*map(given.get, _OF_ACTIONS))
    return fields | {key: given.get(key) for key in shared} | {"cost": given.get("costs")}, names


def _for_every_action(fields: dict[str, Any], count: int, shared: set[str]) -> dict[str, Any]:
    """The fields, where the `shared` ones and a lone reward hold for every active action."""
    filled = dict(fields)
    for action in range(ACTIVE + 1, count):
        for first, own in zip(fields_of_action(ACTIVE), fields_of_action(action), strict=True):
            if first in shared or (first == "reward" and own not in fields):
                filled[own] = fields[first]
    if filled.get("passive_reward") is None:
        filled["passive_reward"] = np.zeros(nested_shape(fields["transition"])[-1])
        warnings.warn(
            "reward has no axis of actions, so the passive action pays 0. If a state pays whatever "
            "is done, repeat reward as passive_reward (or --passive-reward); if 0 is meant, give "
            "the zeros",
            stacklevel=2,
        )
    return filled


def _unwrapped(key: str, value: Any) -> Any:
    """Without the axes of length 1 that MATLAB gives to numbers, text and vectors."""
    if not isinstance(value, np.ndarray):
        return value
    if not value.ndim or (value.size == 1 and key in (*_OF_INSTANCE, "observed", "cost")):
        return value.item()
    is_row = value.ndim == 2 and len(value) == 1 and key in _VECTORS
    return np.asarray(value)[0] if is_row else value


def _texts(names: Any) -> Any:
    """Names that an array holds as numbers or bytes, as text."""
    if not hasattr(names, "tolist") or np.ndim(names) != 1:
        return names
    checks.whole_number("the number of names", len(names), low=0, limit=MAX_ARMS)
    names = [x.item() if isinstance(x, np.ndarray) and x.size == 1 else x for x in names.tolist()]
    names = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in names]
    return [str(name) if isinstance(name, int) else name for name in names]


def _by_action(
    fields: dict[str, Any], axes: Axes, action_names: Any
) -> tuple[dict[str, Any], Labels | None]:
    """The fields with their axes in the order of `Arm`'s, and the names of an axis of actions."""
    names = None if action_names is None else checked_action_names(action_names)
    order: tuple[str, ...] = ()
    if axes is not None or len(nested_shape(fields["transition"])) == 4:
        matrices = checks.number_array("transition", fields["transition"], finite=False)
        shape = matrices.shape
        order = (
            _guessed(shape, _stated_actions(fields, names))
            if axes is None
            else _checked(axes, shape)
        )
        fields = fields | {"transition": _arranged(matrices, order)}
    if "action" not in order:
        if names:
            raise InputError(
                "action_names needs an axis of actions; give --axes (axes= in Python), such as "
                "action,from,to"
            )
        return fields, None
    count = shape[order.index("action")]
    rewards: Any = [None] * count
    # A reward has an axis of actions only if it has every axis of the matrices but the last.
    if len(nested_shape(fields.get("reward"))) == len(order) - 1:
        rewards = checks.number_array("reward", fields.pop("reward"), finite=False)
        own = tuple(axis for axis in order if axis != "to")
        if rewards.shape[own.index("action")] != count:
            raise InputError(f"reward has shape {rewards.shape}, which is not ({', '.join(own)})")
        rewards = _arranged(rewards, own)
    split, labels = fields_of_action_arrays(fields.pop("transition"), rewards, None, names)
    for key in sorted(split.keys() & fields.keys()):
        raise InputError(f"{key} is given twice: by name, and along the axis of actions")
    if "cost" in fields:
        costs = {
            x: _cost_by_action(y, order, count) for x, y in by_resource(fields["cost"]).items()
        }
        split["cost"] = costs.get(UNNAMED, costs)
    elif count == len(TWO_ACTIONS) and not names:
        return fields | split, None
    return fields | split, labels


def _cost_by_action(cost: Any, order: tuple[str, ...], count: int) -> Any:
    """(actions,) or (arms, actions). A number is the cost of every active action."""
    if not (axes := len(nested_shape(cost))):
        return [0, *[cost] * (count - 1)]
    if axes == 2 and "arm" in order[order.index("action") :]:
        return checks.number_array("cost", cost, finite=False).T
    return cost


def _stated_actions(fields: Mapping[str, Any], names: Labels | None) -> int:
    """How many actions the names or a list of costs say that there are, or else two."""
    shapes = map(nested_shape, by_resource(fields.get("cost")).values())
    return len(names) if names else next((x[0] for x in shapes if len(x) == 1), len(TWO_ACTIONS))


def _arranged(array: Floats, order: tuple[str, ...]) -> Floats:
    return array.transpose([order.index(axis) for axis in _AXES if axis in order])


def _fits(order: tuple[str, ...], shape: tuple[int, ...], actions: int | None = None) -> bool:
    sizes = dict(zip(order, shape, strict=False))
    return (
        len(order) == len(shape)
        and sizes["from"] == sizes["to"]
        and 2 <= sizes.get("action", 2) <= MAX_ACTIONS
        and actions in (None, sizes.get("action"))
    )


def _guessed(shape: tuple[int, ...], actions: int) -> tuple[str, ...]:
    """The one usual order with so many actions, or else the one with any number."""
    possible = [order for order in _USUAL_ORDERS if _fits(order, shape)]
    fitting = [order for order in possible if _fits(order, shape, actions)] or possible
    if len(fitting) == 1:
        return fitting[0]
    if not fitting:
        raise InputError(
            f"transition has shape {shape}, not (arms, actions, K, K) or (arms, K, actions, K). "
            "For another order, give --axes (axes= in Python), such as from,to,action,arm"
        )
    raise InputError(
        f"transition has shape {shape}, so the order of its axes cannot be told; give "
        f"{' or '.join('--axes ' + ','.join(order) for order in fitting)} (axes= in Python)"
    )


def _checked(axes: Axes, shape: tuple[int, ...]) -> tuple[str, ...]:
    words = re.findall(r"\w+", axes.lower()) if isinstance(axes, str) else axes
    order = tuple(_SYNONYMS.get(str(w), str(w)) for w in words) if np.iterable(words) else ()
    if len({*order}) != len(order) or not {"from", "to"} <= {*order} <= {*_AXES}:
        raise InputError(
            "axes must list from and to, and arm and action if there are such axes, as in "
            f"arm,action,from,to, not {shown(axes)}"
        )
    if not _fits(order, shape):
        raise InputError(
            f"transition has shape {shape}, which does not fit the axes {','.join(order)}: "
            f"from and to have one length, and action has from 2 to {MAX_ACTIONS} entries"
        )
    return order
