"""Arms as arrays: the arguments of `Instance.from_arrays`, or matrices with an axis of actions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmab_env.files.arms.header import with_one_cost
from rmab_env.files.json_format import SETTINGS, check_keys
from rmab_env.files.questions import ReadOptions, rewards_wanted
from rmab_env.files.typed_numbers import parse_horizon
from rmab_env.model.action import TWO_ACTIONS, checked_action_names
from rmab_env.model.arm import Arm
from rmab_env.model.costs import UNNAMED, by_resource
from rmab_env.model.instance import Instance
from rmab_env.model.rules import RULE_NAMES
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.containers import nested_shape
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.limits import MAX_ACTIONS, MAX_ARMS, MAX_COST

_OF_INSTANCE = (*SETTINGS, "at_most", *RULE_NAMES, "name", "description")
_NAMES = ("names", "state_names", "action_names")
_SHARED = ("initial_belief", "observed", "allowed", *_NAMES)  # by both constructors
_REWARDS = ("passive_reward", "reward")
_OF_ARM = (
    "transition",
    "active_transition",
    *_REWARDS,
    "observation",
    "passive_observation",
    "cost",
)
_OF_ACTIONS = ("transitions", "rewards", "observations", "costs")
KEYS = (*_OF_ARM, *_SHARED, *_OF_INSTANCE)

_AXES = ("arm", "action", "from", "to")
_SYNONYMS = {"arms": "arm", "actions": "action", "state": "from", "next": "to", "next_state": "to"}
_USUAL_AXES = ("arm,action,from,to", "arm,from,action,to", "action,arm,from,to", "action,from,to")
_PASSIVE_QUESTION = (
    "a reward without an axis of actions is what the active actions pay. Add --passive-reward: "
    "the same numbers if a state pays whatever is done, or else zeros"
)


def parse(data: Mapping[str, Any], options: ReadOptions) -> dict[str, Any]:
    """The arguments of `Instance` that the arrays give."""
    # scipy.io.loadmat adds keys such as "__header__".
    keys = [key for key in data if data[key] is not None and not str(key).startswith("__")]
    given = {key: _unwrapped(key, data[key]) for key in keys}
    settings = {key: given.pop(key) for key in _OF_INSTANCE if key in given}
    if "horizon" in data:
        with located("horizon"):
            settings["horizon"] = parse_horizon(settings.get("horizon"))
    options = options._replace(settings={**settings, **options.settings})
    # Without costs or names, "transitions" may well have an axis of arms and none of actions.
    if "transitions" in given and given.keys() & {"costs", "action_names"}:
        check_keys(given, (*_OF_ACTIONS, *_SHARED), required=("rewards",))
        options.refuse_axes()
        given |= {"costs" if key == "cost" else key: x for key, x in options.replaced.items()}
        return {"arms": _with_actions(given), **settings}
    given = with_one_cost(given.items(), options.settings.get("budget"))
    check_keys(given, (*KEYS, "arms"), required=("transition",))
    shape = nested_shape(given["transition"])
    order = () if options.axes is None else _stated_axes(options.axes, shape)
    has_actions = "action" in order or len(shape) == 4 or "action_names" in given
    for fields in (dict(given), options.replaced):
        given |= fields
        # A reward has an axis of actions only if it has every axis of the matrices but the last.
        if has_actions and len(nested_shape(fields.get("reward"))) == len(shape) - 1:
            if "passive_reward" in fields:
                raise InputError("passive_reward is given twice: by name, and along reward's axes")
            given["rewards"] = given.pop("reward")
    _ask_what_is_open(given, order, has_actions, options)
    if order:
        given["transition"] = _arranged("transition", given["transition"], order)
    if has_actions:
        return {"arms": _with_actions(_by_action(given, order)), **settings}
    return {"arms": Instance.from_arrays(**given, **_ample(given.get("cost"))).arms, **settings}


def _unwrapped(key: str, value: Any) -> Any:
    """Names as text, and no axes of length 1, which MATLAB gives to numbers, text and vectors."""
    if isinstance(value, np.ndarray):
        if not value.ndim or (value.size == 1 and key in (*_OF_INSTANCE, "observed", "cost")):
            return value.item()
        if (
            value.ndim == 2
            and len(value) == 1
            and key in (*_REWARDS, *_SHARED, *_OF_INSTANCE, "cost")
        ):
            value = np.asarray(value)[0]
    if key not in _NAMES or len(nested_shape(value)) != 1:
        return value
    checks.whole_number("the number of names", len(value), low=0, limit=MAX_ARMS)
    names = [x.item() if getattr(x, "size", 0) == 1 else x for x in value]
    names = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in names]
    return [str(name) if isinstance(name, int) else name for name in names]


def _ask_what_is_open(
    given: dict[str, Any], order: Sequence[str], has_actions: bool, options: ReadOptions
) -> None:
    shape, questions = nested_shape(given["transition"]), []
    if has_actions and "action" not in order:
        fitting = [f"--axes {axes}" for axes in _USUAL_AXES if _fits(axes.split(","), shape)]
        questions.append(
            f"transition has shape {shape}; say which axis is which, with one for the actions, as "
            f"in {' or '.join(fitting) or '--axes from,to,action,arm'}"
        )
    if not given.keys() & {"reward", "rewards"}:
        questions.append(rewards_wanted((shape or (2,))[order.index("to") if order else -1]))
    if has_actions and not given.keys() & {"passive_reward", "rewards"}:
        questions.append(_PASSIVE_QUESTION)
    if questions:
        options.ask(*questions)


def _stated_axes(axes: object, shape: tuple[int, ...]) -> tuple[str, ...]:
    words: Any = re.findall(r"\w+", axes.lower()) if isinstance(axes, str) else axes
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


def _fits(order: Sequence[str], shape: tuple[int, ...]) -> bool:
    sizes = dict(zip(order, shape, strict=False))
    is_square = len(order) == len(shape) and sizes["from"] == sizes["to"]
    return is_square and 2 <= sizes.get("action", 2) <= MAX_ACTIONS


def _arranged(field: str, value: Any, order: Sequence[str]) -> Floats:
    array = checks.number_array(field, value, finite=False)
    return array.transpose([order.index(axis) for axis in _AXES if axis in order])


def _by_action(given: dict[str, Any], order: Sequence[str]) -> dict[str, Any]:
    """The fields under the names that `Instance.from_action_arrays` has for them."""
    if "active_transition" in given:
        raise InputError("active_transition is given twice: by name, and along the axis of actions")
    if "allowed" in given:
        raise InputError("axes does not order allowed; use Instance.from_action_arrays")
    given["transitions"] = given.pop("transition")
    count = given["transitions"].shape[-3]
    if "rewards" in given:
        given["rewards"] = _arranged("reward", given["rewards"], [x for x in order if x != "to"])
    numbered = ["passive", *(f"action {n}" for n in range(1, count))]
    names = given.setdefault("action_names", TWO_ACTIONS if count == 2 else numbered)
    passive, *active = checked_action_names(names)
    given["observations"] = dict.fromkeys(active, given.pop("observation", None))
    given["observations"][passive] = given.pop("passive_observation", None)
    costs = dict(by_resource(given.pop("cost", 1)))
    for resource, cost in costs.items():
        if not (shape := nested_shape(cost)):  # that of every active action
            costs[resource] = [0, *[cost] * (count - 1)]
        elif len(shape) == 2 and "arm" in order[order.index("action") :]:
            costs[resource] = checks.number_array("cost", cost, finite=False).T
    return given | {"costs": costs.get(UNNAMED, costs)}


def _with_actions(given: dict[str, Any]) -> Sequence[Arm]:
    """The arms, where `reward` and `passive_reward` overrule their actions' parts of `rewards`."""
    if lone := {key: value for key in _REWARDS if (value := given.pop(key, None)) is not None}:
        *_, count, _, states = (0, 0, 0, *nested_shape(given["transitions"]))
        # Stand-in arms bring dicts and labelled arrays into the order of the states.
        fields = {"reward": np.zeros(states), "state_names": given.get("state_names"), **lone}
        stand_in = Instance.from_arrays(np.eye(states), **fields, observed=True, **_ample(None))
        paid = stand_in.by_arm(stand_in.kinds.rewards)[:, np.minimum(np.arange(count), 1)]
        is_lone = [["passive_reward" in lone], *[["reward" in lone]] * (count - 1)]
        own = checks.number_array("reward", given.get("rewards", 0), finite=False)
        try:
            given["rewards"] = np.where(is_lone, paid if len(paid) > 1 else paid[0], own)
        except ValueError:
            raise InputError(f"reward has shape {own.shape}, not {paid.shape}") from None
    return Instance.from_action_arrays(**given, **_ample(given.get("costs"))).arms


def _ample(cost: object) -> dict[str, Any]:
    """Settings that suit any arms with this cost. The user's own replace them afterwards."""
    resources = cost if isinstance(cost, Mapping) and cost else ["budget"]
    return {"budget": dict.fromkeys(resources, MAX_COST), "discount": 1, "horizon": 1}
