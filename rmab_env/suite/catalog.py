"""Find an instance by name or path, and save one."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from rmab_env.files import csv_format, json_format
from rmab_env.files.atomic import write_atomically
from rmab_env.files.json_format import SETTINGS
from rmab_env.files.paths import PathLike, checked_path, note_input
from rmab_env.files.questions import ReadOptions
from rmab_env.files.sources import Data, from_data, from_file, is_data
from rmab_env.files.typed_numbers import parse_amounts, parse_flag, parse_horizon
from rmab_env.model.affordable import ample_budget
from rmab_env.model.arms import Arms
from rmab_env.model.costs import BudgetLike
from rmab_env.model.instance import Instance
from rmab_env.model.rules import RULE_NAMES, RuleSettings
from rmab_env.suite.action_families import ACTION_FAMILIES
from rmab_env.suite.scalable import SCALABLE
from rmab_env.support.errors import InputError, located, shown, unknown

InstanceLike = Instance | PathLike | Data

SELECTED = ("six-arm", "six-arm-separation", "six-arm-myopic-gap", "six-arm-separation-2")
ANY_BUDGET: Any = object()  # a budget for work that ignores it, such as listing indices

_DATA = Path(__file__).parent / "data"
_FAMILY_SETTINGS = ("arms", *SETTINGS, "seed", "at_most", "resources", *RULE_NAMES)
_OF_EVERY_ARM = ("reward", "passive_reward", "observed", "cost")
_READING = ("encoding", "sheet", "axes")


class Overrides(RuleSettings, total=False):
    """The keyword arguments of `load_instance`, for the functions that pass them on."""

    budget: BudgetLike | None
    discount: float | None
    horizon: float | None
    at_most: bool | None
    arms: int | None
    seed: int | None
    resources: int | None
    reward: Sequence[float] | Mapping[str, float] | None
    passive_reward: Sequence[float] | Mapping[str, float] | None
    observed: bool | None
    cost: float | Sequence[Any] | Mapping[str, Any] | None
    encoding: str | None
    sheet: str | None
    axes: str | Sequence[str] | None


def instance_names() -> list[str]:
    """List the names that `load_instance` knows.

    Returns:
        The four selected six-arm instances, and then the families that scale.

    >>> instance_names()[:2]
    ['six-arm', 'six-arm-separation']
    """
    return [*SELECTED, *SCALABLE]


def is_shipped(source: object) -> bool:
    """Whether `load_instance` takes this for a shipped name, and not for a path."""
    return isinstance(source, str) and (source in SELECTED or source.partition(":")[0] in SCALABLE)


def load_instance(
    source: InstanceLike,
    *,
    budget: BudgetLike | None = None,
    discount: float | None = None,
    horizon: float | None = None,
    at_most: bool | None = None,
    min_rest: ArrayLike | None = None,
    max_rest: ArrayLike | None = None,
    arrival: ArrayLike | None = None,
    departure: ArrayLike | None = None,
    rested: ArrayLike | None = None,
    arms: int | None = None,
    seed: int | None = None,
    resources: int | None = None,
    reward: Sequence[float] | Mapping[str, float] | None = None,
    passive_reward: Sequence[float] | Mapping[str, float] | None = None,
    observed: bool | None = None,
    cost: float | Sequence[Any] | Mapping[str, Any] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    axes: str | Sequence[str] | None = None,
    **overrides: Any,
) -> Instance:
    """Load an instance by its name, from a file, or from a data frame, a dict or an array.

    A setting that is left at None keeps the source's own value. A table holds only arms, so it
    needs `budget`, `discount` and `horizon`. Matrices alone also need `reward`.

    Args:
        source: One of `instance_names()`, a path, data or an `Instance`. A family's name can carry
            its settings, as in "adherence:arms=100,budget=5,seed=2".
        budget, discount, horizon, at_most: As in `Instance`.
        min_rest, max_rest, arrival, departure, rested: As in `Instance`. A `max_rest` of
            `math.inf` lifts the source's own.
        arms: For a family, the number of arms.
        seed: For a family, the seed from which its arms are drawn.
        resources: For the family "random-actions", the number of resources.
        reward, passive_reward, observed, cost: As in `Arm`, for the arms of your own file or data.
        encoding: A text file's encoding. The default detects it.
        sheet: A workbook's sheet. It is needed if several hold anything.
        axes: The order of the axes in an array of matrices, as in "arm,action,from,to". It is
            needed if there is an axis of actions.

    Returns:
        The `Instance`.

    Raises:
        InputError: If the source cannot be found or read, or a setting is missing, unknown or does
            not apply to it.

    >>> load_instance("adherence", arms=100, budget=5)
    Instance(name='adherence:arms=100', arms=<100 arms>, budget=5, discount=0.95, horizon=30)
    """
    given, known = locals(), Overrides.__annotations__
    settings: dict[str, Any] = {key: given[key] for key in known if given[key] is not None}
    for key in overrides:
        raise unknown("option", key, known)
    replaced = {key: settings.pop(key) for key in _OF_EVERY_ARM if key in settings}
    options = ReadOptions(replaced, settings, **{key: settings.pop(key, None) for key in _READING})
    if options.replaced and (isinstance(source, Instance) or is_shipped(source)):
        raise InputError(f"{next(iter(options.replaced))} applies only to your own files and data")
    if isinstance(source, str) and is_shipped(source) and os.path.isfile(source):  # noqa: PTH113
        warnings.warn(
            f"{source} was read as the shipped instance; write ./{source} for the file",
            stacklevel=2,
        )
    if isinstance(source, str) and source.partition(":")[0] in SCALABLE:
        with located(source):
            return _family_member(source, settings)
    for key in settings.keys() - {*SETTINGS, "at_most", *RULE_NAMES}:
        families = (
            "family random-actions" if key == "resources" else f"families {', '.join(SCALABLE)}"
        )
        raise InputError(f"{key} applies only to the {families}")
    if isinstance(source, Instance):
        settings = _with_budget(settings, source.arms, source.max_rest)
        return source.replace(**settings) if settings else source
    if is_data(source):
        return _instance(from_data(source, options), options)
    if not isinstance(source, str | bytes | os.PathLike):
        raise InputError(
            "expected an Instance, a name, a path, a data frame, a dict or an array, "
            f"not {shown(source)}"
        )
    path = _DATA / f"{source}.json" if is_shipped(source) else _existing(source)
    with located(os.fsdecode(source)):
        return _instance({"name": path.stem} | from_file(path, options), options)


def _instance(own: dict[str, Any], options: ReadOptions) -> Instance:
    options.ask(held=own)
    return Instance(**_with_budget({**own, **options.settings}, own["arms"], None))


def _with_budget(settings: dict[str, Any], arms: Any, max_rest: Any) -> dict[str, Any]:
    if settings.get("budget") is not ANY_BUDGET:
        return settings
    times = 1 if settings.get("max_rest", max_rest) is None else len(arms)  # all may be due at once
    return settings | {"budget": ample_budget(Arms.of(arms), times)}


def _family_member(source: str, settings: dict[str, Any]) -> Instance:
    name, _, written = source.partition(":")
    inline: dict[str, Any] = {}
    for pair in filter(None, written.split(",")):
        key, _, value = (part.strip() for part in pair.partition("="))
        if key not in _FAMILY_SETTINGS:
            raise unknown("setting", key, _FAMILY_SETTINGS)
        if key in inline:
            raise InputError(f"the setting {key!r} appears twice")
        with located(key):
            if key == "at_most":
                inline[key] = parse_flag(value)
            elif key in ("horizon", "max_rest") and ":" not in value:
                inline[key] = parse_horizon(value)
            else:
                inline[key] = parse_amounts(value, {"."})
    given: dict[str, Any] = inline | settings
    if given.get("budget") is ANY_BUDGET:
        given["budget"] = None if name in ACTION_FAMILIES else 1
        given["max_rest"] = math.inf  # which that need not be enough to keep
    if "resources" in given and name != "random-actions":
        raise InputError("resources applies only to the family random-actions")
    # The name is all it takes to make the same arms again.
    own = ",".join(f"{key}={given[key]}" for key in ("arms", "seed", "resources") if key in given)
    rule = {"at_most": given.pop("at_most")} if "at_most" in given else {}
    return SCALABLE[name](**given).replace(name=f"{name}:{own}" if own else name, **rule)


def _existing(source: PathLike) -> Path:
    if (path := checked_path(source)).exists():
        note_input(path, "instance")
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{os.fsdecode(source)}: there is no such file")
    if (name := str(path).partition(":")[0]) in SELECTED:
        raise InputError(f"only a family's name takes settings; give those of {name} separately")
    raise unknown("instance", name, instance_names())


def save_instance(instance: Instance, path: PathLike) -> None:
    """Save an instance to a file that `load_instance` reads.

    Args:
        instance: The instance to save.
        path: A .json file keeps everything. A .csv file keeps the arms but not the settings, and
            gives a warning if there are rules among those.

    Raises:
        InputError: If the path has another ending or cannot be written.

    >>> save_instance(load_instance("six-arm"), "mine.json")
    >>> load_instance("mine.json") == load_instance("six-arm")
    True
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance to save, not {shown(instance)}")
    path = checked_path(path)
    suffix = path.suffix.lower()
    if suffix == ".json":
        write_atomically(path, json_format.dumps(instance))
    elif suffix == ".csv":  # Excel needs the byte-order mark to read UTF-8
        write_atomically(path, "\ufeff" + csv_format.dumps(instance))
        if lost := ", ".join(instance.rule_settings):
            warnings.warn(f"{path} cannot keep {lost}; a .json file can", stacklevel=2)
    else:
        raise InputError(f"{path}: the name must end in .json or .csv")
