"""Arrays with an axis of actions, and costs by arm, as the actions of many arms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rmab_env.model.action import TWO_ACTIONS, Action, checked_action_names
from rmab_env.model.costs import UNNAMED, by_resource, check_resources, checked_cost
from rmab_env.model.kinds import PASSIVE
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.containers import nested_shape
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_COST


def split_by_action(
    transitions: Any, rewards: Any, observations: Any, allowed: Any, action_names: Any
) -> tuple[list[Action], Labels]:
    """Each action's unchecked arrays, and the actions' names."""
    matrices = _by_action("transitions", transitions, ("K", "K"))
    if action_names is None:
        numbered = ("passive", *(f"action {n}" for n in range(1, len(matrices))))
        action_names = TWO_ACTIONS if len(matrices) == 2 else numbered
    names = checked_action_names(action_names)
    signals = _optional("observations", observations, ("K", "signals"), names)
    flags = _optional("allowed", _in_order(allowed, names), ("K",), names)
    paid = _by_action("rewards", _in_order(rewards, names), ("K",))
    given = {"action_names": names, "rewards": paid, "observations": signals, "allowed": flags}
    for field, parts in given.items():
        if (count := len(parts)) != len(matrices):
            raise InputError(f"{field} has {count} actions, but transitions has {len(matrices)}")
    return list(map(Action, matrices, paid, [None] * len(names), signals, flags)), names


def _optional(field: str, value: Any, axes: tuple[str, ...], names: Labels) -> list[Any]:
    """`_by_action` for a field that may be absent, or a dict that names only some actions."""
    if value is not None and not isinstance(value, Mapping):
        return _by_action(field, value, axes)
    with located(field):
        by_name = {checks.one_of("action", name, names): x for name, x in (value or {}).items()}
    return [by_name.get(name) for name in names]


def _in_order(value: Any, action_names: Labels) -> Any:
    """A pandas object with an axis that is labelled by action, with that axis in their order."""
    for axis, labels in enumerate(value.axes if hasattr(value, "iloc") else ()):
        if len(labels) == len(action_names) and set(labels) == set(action_names):
            return value.reindex(action_names, axis=axis)
    return value


def _by_action(field: str, value: Any, axes: tuple[str, ...]) -> list[Any]:
    """Each action's part, with the axis of arms if there is one. Labelled parts stay labelled."""
    if isinstance(value, list | tuple) and any(part is None for part in value):
        return list(value)
    shape, own = nested_shape(value), ", ".join(["actions", *axes])
    if len(shape) - len(axes) not in (1, 2):
        raise InputError(f"{field} has shape {shape}, not (arms, {own}) or ({own})")
    if hasattr(value, "iterrows"):
        return [row for _, row in value.iterrows()]
    if not isinstance(value, list | tuple | np.ndarray):
        value = checks.number_array(field, value, finite=False)
    if len(shape) == len(axes) + 1:
        return list(value)
    if isinstance(value, np.ndarray):
        return list(value.swapaxes(0, 1))
    by_arm = [_by_action(f"{field}[{n}]", parts, axes) for n, parts in enumerate(value)]
    for n, parts in enumerate(by_arm):
        if len(parts) != shape[1]:
            raise InputError(
                f"{field}[{n}] has {len(parts)} actions, but {field}[0] has {shape[1]}; for arms "
                "that differ in their actions, use Arm.from_actions"
            )
    return [list(parts) for parts in zip(*by_arm, strict=True)]


def cost_array(given: Any, action_names: Labels | None) -> tuple[Floats, Labels]:
    """Unchecked (actions, resources) costs, by arm if any are, and the resources.

    Without `action_names`, what is given is the cost of the one active action.
    """
    field, actions = ("costs", len(action_names)) if action_names else ("cost", 2)
    if given is None:
        return np.minimum(np.arange(actions), 1.0)[:, None], (UNNAMED,)
    if hasattr(given, "iterrows") and (not action_names or set(given.index) == set(action_names)):
        given = dict(given.items())  # a frame with a column for each resource
    if isinstance(given, Mapping):
        check_resources(field, given)
        given = given or np.zeros(actions if action_names else ())
    columns = {}
    for resource, value in by_resource(given).items():
        title = f"{field}[{shown(resource)}]" if resource else field
        value = _none_as_nan(_in_order(value, action_names) if action_names else value)
        amounts = checks.number_array(title, value, finite=False)
        column = amounts if action_names else np.stack([np.zeros_like(amounts), amounts], axis=-1)
        if column.ndim > 2 or column.shape[-1:] != (actions,):
            wanted = f"(arms, {actions}) or ({actions},)" if action_names else "(arms,) or a number"
            raise InputError(f"{title} has shape {amounts.shape}, not {wanted}")
        columns[resource] = column + 0.0  # not -0.0
    if len(counts := {len(column) for column in columns.values() if column.ndim == 2}) > 1:
        raise InputError(f"the resources of {field} differ in their arms: {sorted(counts)}")
    return np.stack(np.broadcast_arrays(*columns.values()), axis=-1), tuple(columns)


def _none_as_nan(value: Any, depth: int = 2) -> Any:
    if isinstance(value, list | tuple) and depth:
        return [_none_as_nan(part, depth - 1) for part in value]
    return np.nan if value is None else value


def check_costs(costs: Floats, resources: Labels, action_names: Labels) -> None:
    """Check (..., actions, resources) costs at once. The first wrong one is then checked alone."""
    is_wrong = ~((costs >= 0) & (costs <= MAX_COST))
    is_wrong[..., PASSIVE, :] |= costs[..., PASSIVE, :] != 0
    for *arm, action, _ in np.argwhere(is_wrong)[:1].tolist():
        cost = dict(zip(resources, costs[*arm, action].tolist(), strict=True))
        checked_cost(cost.get(UNNAMED, cost), action, action_names)
