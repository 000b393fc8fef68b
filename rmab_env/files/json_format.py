"""Instances as JSON: the constructors' argument names, plus "format"."""

import json
from typing import Any

from rmab_env.arm import ARRAY_FIELDS, Arm
from rmab_env.errors import InputError, located, unknown
from rmab_env.instance import Instance

FORMAT = 1


def to_dict(instance: Instance) -> dict[str, Any]:
    """The instance as JSON data. Fields at their default are left out, but for the belief."""
    fields = ("name", "description", "budget", "discount", "horizon")
    settings = {key: value for key in fields if (value := getattr(instance, key)) is not None}
    return {"format": FORMAT, **settings, "arms": [_arm_to_dict(arm) for arm in instance.arms]}


def _arm_to_dict(arm: Arm) -> dict[str, Any]:
    data = {field: getattr(arm, field).tolist() for field in ARRAY_FIELDS}
    if data["active_transition"] == data["transition"]:
        del data["active_transition"]
    if not arm.passive_reward.any():
        del data["passive_reward"]
    return data if arm.name is None else {"name": arm.name, **data}


def dumps(instance: Instance) -> str:
    """JSON text with one arm per line."""
    data = to_dict(instance)
    arms = ",\n".join(f"    {json.dumps(arm, ensure_ascii=False)}" for arm in data.pop("arms"))
    settings = json.dumps(data, indent=2, ensure_ascii=False).removesuffix("\n}")
    return f'{settings},\n  "arms": [\n{arms}\n  ]\n}}\n'


def parse(text: str) -> dict[str, Any]:
    """The arguments of `Instance` that the text gives."""
    data = json.loads(text)
    if data.pop("format", FORMAT) != FORMAT:
        raise InputError(f"this version reads format {FORMAT} only")
    for key in data:
        if key not in ("name", "description", "budget", "discount", "horizon", "arms"):
            raise unknown("key", key, ("name", "description", "budget", "discount", "horizon"))
    arms = []
    for position, fields in enumerate(data["arms"]):
        with located(f"arms[{position}]"):
            arms.append(Arm(**fields))
    return {**data, "arms": arms}
