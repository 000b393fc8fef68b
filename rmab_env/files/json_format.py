"""Instances as JSON: the constructors' argument names, plus "format"."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from rmab_env.files.arm_records import arm_records, checked_together, given_parts, plain_amounts
from rmab_env.files.json_text import loads, too_deep
from rmab_env.files.typed_numbers import parse_horizon
from rmab_env.model.action import ARRAY_FIELDS, SIGNAL_FIELDS, Action
from rmab_env.model.arm import Arm
from rmab_env.model.arms import Arms
from rmab_env.model.instance import Instance
from rmab_env.model.rules import RULE_NAMES
from rmab_env.support import checks
from rmab_env.support.errors import InputError, TooLargeError, located, shown, unknown
from rmab_env.support.limits import MAX_ARMS, MAX_HORIZON, MAX_NESTING, MAX_OBSERVED_STATES
from rmab_env.support.spelling import parse_number
from rmab_env.support.text import typed_name

FORMAT = 4  # 2 added signals and observed arms, 3 costs and actions, 4 rules and a null horizon
SETTINGS = ("budget", "discount", "horizon")

_NOT_NUMBERS = ("observed", "state_names", "allowed")
_REQUIRED = ("transition", "reward")
_BESIDE_ACTIONS = ("initial_belief", "observed", "state_names")
_OF_ARM = ("name", *ARRAY_FIELDS, *SIGNAL_FIELDS, *_NOT_NUMBERS, "cost", "actions")
_LABELS = ("name", "description")
_WORTH_ARRAYS = 100  # distinct arms
_LONGEST = {"budget": MAX_HORIZON} | dict.fromkeys(RULE_NAMES, MAX_ARMS)


def to_dict(instance: Instance, editable: bool = False) -> dict[str, Any]:
    """The instance as JSON data."""
    arms = arm_records(instance.arms, editable)
    fields = {key: getattr(instance, key) for key in (*_LABELS, *SETTINGS)}
    given = {key: value for key, value in fields.items() if value is not None}
    given["budget"] = plain_amounts(instance.budget)
    given["horizon"] = None if instance.is_endless else instance.horizon
    if instance.at_most:
        given["at_most"] = True
    given |= {key: list(x) if type(x) is tuple else x for key, x in instance.rule_settings.items()}
    return {"format": FORMAT, **given, "arms": arms}


def arm_to_dict(arm: Arm) -> dict[str, Any]:
    return arm_records([arm])[0]


def editable_arm(arm: Arm) -> dict[str, Any]:
    return arm_records([arm], editable=True)[0]


def dumps(instance: Instance, fit: dict[str, Any] | None = None) -> str:
    """JSON text with a line per setting and arm. `fit` is what a fit keeps beside its arms."""
    data = to_dict(instance, editable=True)
    encode = json.JSONEncoder(ensure_ascii=False, check_circular=False).encode
    arms = ",\n".join(f"    {encode(arm)}" for arm in data.pop("arms"))
    data |= {} if fit is None else {"fit": fit}
    settings = "".join(f'  "{key}": {encode(value)},\n' for key, value in data.items())
    return f'{{\n{settings}  "arms": [\n{arms}\n  ]\n}}\n'


def from_dict(data: Mapping[str, Any], replaced: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Instance`. From Python, `data` may hold `Arm`s and any container."""
    # The format is checked first: a newer file may well have keys that are unknown here.
    version = checks.whole_number("format", _numbers("format", data.get("format", FORMAT)))
    if version > FORMAT:
        raise InputError(
            f"the file has format {version}, and this version reads up to {FORMAT}; "
            "upgrade rmab-env"
        )
    known = ("format", *_LABELS, *SETTINGS, "at_most", *RULE_NAMES, "fit", "arms")
    check_keys(data, known, required=("arms",))
    if not isinstance(data["arms"], list | tuple | Arms):
        raise InputError(f"arms must be a list, not {shown(data['arms'])}")
    checks.whole_number("the number of arms", len(data["arms"]), limit=MAX_ARMS)
    arms = _arms(data["arms"], replaced)
    settings = {key: _numbers(key, data[key]) for key in (*SETTINGS, *RULE_NAMES) if key in data}
    if "at_most" in data:
        settings["at_most"] = checks.flag("at_most", data["at_most"])
    return {"arms": arms, **settings, **{key: data[key] for key in _LABELS if key in data}}


def parse_fit(text: str) -> tuple[list[Arm], dict[str, Any], Any] | None:
    """What "fit" holds, if the text has it: each group's arm, the reading and the population."""
    data = loads(text)
    if not isinstance(data, dict) or (fit := data.get("fit")) is None:
        return None
    with located("fit"):
        kinds = {"groups": list, "reading": dict}
        population = fit.pop("population", None) if isinstance(fit, dict) else None
        if not isinstance(fit, dict) or {key: type(fit[key]) for key in fit} != kinds:
            raise InputError('expected an object with a list "groups" and an object "reading"')
        return [_arm(*_read(x, {}, {})) for x in fit["groups"]], fit["reading"], population


def _arms(given: Sequence[Any], replaced: Mapping[str, Any]) -> Sequence[Arm]:
    """Many arms of one shape are checked together. Any that the data repeats is held once."""
    known: dict[object, Any] = {}
    read = []
    for position, fields in enumerate(given):
        with located(f"arms[{position}]"):
            read.append(_read(fields, replaced, known))
    if len(known) >= _WORTH_ARRAYS and not any(isinstance(arm, Arm) for arm, _ in read):
        with suppress(InputError):  # they differ, or one is wrong and is named below
            _arm(*read[0])
            return checked_together(*zip(*read, strict=True))
    made: dict[int, Arm] = {}
    for position, (arm, name) in enumerate(read):
        if id(arm) not in made:
            with located(f"arms[{position}]"):
                made[id(arm)] = arm if isinstance(arm, Arm) else _arm(arm, name)
    return [made[id(arm)].renamed(name) for arm, name in read]


def _arm(arguments: Mapping[str, Any], name: str | None) -> Arm:
    return (Arm.from_actions if "actions" in arguments else Arm)(**arguments, name=name)


def _read(given: Any, replaced: Mapping[str, Any], known: dict[object, Any]) -> tuple[Any, Any]:
    """An arm or its arguments, and its name. `known` holds the arguments so far."""
    if isinstance(given, Arm) and not replaced:
        return given, given.name
    own = editable_arm(given) if isinstance(given, Arm) else _object(given)
    has_actions = "actions" in own
    check_keys(fields := {**own, **replaced}, _OF_ARM, () if has_actions else _REQUIRED)
    for key in own if has_actions else ():
        if key not in ("name", "actions", *_BESIDE_ACTIONS):
            raise InputError(f'it has "actions", so give {key} as a part of each action')
    name = fields.pop("name", None)
    name = typed_name(str(name)) if type(name) in (int, str) else name
    # Only a dict keeps its values alive, so that no other object can get the same id.
    identity = (*fields, *map(id, fields.values())) if type(given) is dict else object()
    with located(None if name is None else f"arm {shown(name)}"):
        if identity not in known:
            kept = {k: x for k, x in fields.items() if k in _BESIDE_ACTIONS or not has_actions}
            known[identity] = arguments = _arguments(kept)
            if has_actions:
                arguments["actions"] = _actions(fields["actions"], replaced)
        return known[identity], checks.optional_text("name", name)


def _actions(given: Any, replaced: Mapping[str, Any]) -> dict[str, Action]:
    """A replaced `reward` is that of every active action, and `passive_reward` the first one's."""
    if not isinstance(given, Mapping):
        raise InputError(
            f"actions must be an object by name, the passive action first, not {shown(given)}"
        )
    if "cost" in replaced:
        raise InputError("its actions have their own costs, which cost cannot replace")
    actions: dict[str, Action] = {}
    for name, action in given.items():
        with located(f"action {shown(name)}"):
            fields = given_parts(action) if isinstance(action, Action) else dict(_object(action))
            if (reward := "reward" if actions else "passive_reward") in replaced:
                fields["reward"] = replaced[reward]
            check_keys(fields, Action._fields, _REQUIRED)
            actions[name] = Action(**_arguments(fields))
    return actions


def _object(fields: Any) -> Mapping[str, Any]:
    if not isinstance(fields, Mapping):
        raise InputError(f'expected an object with "transition" and "reward", not {shown(fields)}')
    return fields


def _arguments(fields: Mapping[str, Any]) -> dict[str, Any]:
    read = {key: x if key in _NOT_NUMBERS else _numbers(key, x) for key, x in fields.items()}
    if read.get("cost", 0) is None:  # a gap in the data, which the default must not fill
        read["cost"] = math.nan
    return read


def check_keys(data: Mapping[str, Any], known: Collection[str], required: Collection[str]) -> None:
    for key in data:
        if key not in known:
            raise unknown("key", key, known)
    for key in required:
        if key not in data:
            raise InputError(f"the key {key!r} is missing")


def _numbers(field: str, value: Any, depth: int = 0) -> Any:
    """The value with strings such as "1/3" read as numbers."""
    if isinstance(value, list):
        if depth >= MAX_NESTING:
            raise too_deep()
        if len(value) > (limit := _LONGEST.get(field.partition("[")[0], MAX_OBSERVED_STATES)):
            raise TooLargeError(f"{field} has {len(value):,} entries; the limit is {limit:,}")
        if {*map(type, value)} <= {float, int}:
            return value
        return [_numbers(f"{field}[{i}]", item, depth + 1) for i, item in enumerate(value)]
    if field in ("cost", "budget") and isinstance(value, Mapping):
        return {name: _numbers(f"{field}[{shown(name)}]", x) for name, x in value.items()}
    if isinstance(value, bool):
        raise InputError(f"{field} is {json.dumps(value)}, not a number")
    if isinstance(value, str) or field == "horizon":
        with located(field):
            return parse_horizon(value) if field == "horizon" else parse_number(value, marks=set())
    return value
