"""Arms to and from plain dicts and lists, with the keys that a file has."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rmab_env.files.typed_numbers import whole_as_int
from rmab_env.model.action import TWO_ACTIONS, Action, arm_arrays, two_actions
from rmab_env.model.arm import Arm
from rmab_env.model.arms import Arms
from rmab_env.model.columns import ArmColumns
from rmab_env.model.costs import UNNAMED, Cost, by_resource, check_resources, checked_cost
from rmab_env.model.from_arrays import arms_from_arrays
from rmab_env.model.kinds import ACTIVE
from rmab_env.model.stationary import stationary_belief
from rmab_env.support.errors import InputError

_OF_WHOLE_ARM = ("name", "state_names", "initial_belief", "observed")
_PLAIN = (list, float, int, bool, str)  # entries that bring no labels of their own


def arm_records(given: Iterable[Arm], editable: bool = False) -> list[dict[str, Any]]:
    """Each arm's fields, without those at their default.

    The record of a run keeps the initial belief. In an `editable` file a default one would go
    stale, and a passive reward of zeros is written if it was given.
    """
    arms = Arms.of(given)
    columns, kinds = arms.columns, _own_fields(arms.columns, editable)
    if isinstance(given, Arms):  # they came as arrays, so one arm says how all were given
        kind = next((n for n, kind in enumerate(kinds) if "active_transition" in kind), 0)
        models: Iterable[Arm] = [arms[int(columns.first_arms[kind])]] * len(arms)
    else:
        models = arms
    found = []
    for name, kind, model in zip(arms.names, columns.kind_of.tolist(), models, strict=True):
        data: dict[str, Any] = {} if name is None else {"name": name}
        if model.state_names:
            data["state_names"] = list(model.state_names)
        data |= kinds[kind]
        # Zeros that were meant come last.
        if editable and "active_transition" in data and not model.omits_passive_reward:
            data.setdefault("passive_reward", [0.0] * len(data["reward"]))
        found.append(_with_costs(data, model.action_names, columns.costs_of(kind)))
    return found


def _own_fields(columns: ArmColumns, editable: bool) -> list[dict[str, Any]]:
    """The fields of each distinct arm that are not at their default, bit for bit.

    Any actions beyond the first two are under "actions".
    """
    kinds: list[dict[str, Any]] = [{} for _ in columns.states]
    for rows in columns.by_shape(np.arange(len(kinds))):
        actions, initial_belief, observed = columns.parts(rows)
        transition = np.ascontiguousarray(actions[0].transition)
        defaults = {"active_transition": transition, "passive_reward": np.zeros(1)}
        if editable:
            defaults["initial_belief"] = stationary_belief(transition)
        for field, array in arm_arrays(actions, initial_belief).items():
            own = np.ones(len(rows), dtype=bool)
            if field in defaults:
                differs = array.view(np.int64) != defaults[field].view(np.int64)
                own = differs.reshape(len(rows), -1).any(axis=1)
            for row, values in zip(rows[own].tolist(), array[own].tolist(), strict=True):
                kinds[row][field] = values
        if (allowed := actions[ACTIVE].allowed) is not None:
            for row, flags in zip(rows.tolist(), allowed.tolist(), strict=True):
                kinds[row]["allowed"] = flags
        for action in actions[ACTIVE + 1 :]:
            by_arm = [[None] * len(rows) if part is None else part.tolist() for part in action]
            for row, *parts in zip(rows.tolist(), *by_arm, strict=True):
                kinds[row].setdefault("actions", []).append(Action(*parts))
        for row in rows.tolist() if observed else ():
            kinds[row]["observed"] = True
    return kinds


def _with_costs(
    data: dict[str, Any], action_names: Sequence[str], costs: Sequence[Cost]
) -> dict[str, Any]:
    """An arm's fields with its cost, or regrouped by action if its actions have names."""
    if action_names == TWO_ACTIONS:
        return data if costs[ACTIVE] == 1 else data | {"cost": plain_amounts(costs[ACTIVE])}
    zeros = [0.0] * len(data["reward"])
    fields = {"active_transition": data["transition"], "passive_reward": zeros} | data
    actions = [*two_actions(fields), *data.get("actions", ())]
    named = {
        name: given_parts(action._replace(cost=plain_amounts(cost)))
        for name, action, cost in zip(action_names, actions, costs, strict=True)
    }
    return {key: data[key] for key in _OF_WHOLE_ARM if key in data} | {"actions": named}


def checked_together(arms: Sequence[Mapping[str, Any]], names: Sequence[str | None]) -> Arms:
    """From the arms' arguments. It refuses all but lists with the first arm's shapes and labels."""
    if len({(*arm.get("actions", ()), repr(arm.get("state_names"))) for arm in arms}) > 1:
        raise InputError("the arms differ in the names of their actions or states")
    named = tuple(arms[0].get("actions", ()))
    titles, actions, amounts = named or TWO_ACTIONS, [], []
    by_arm = (arm["actions"].values() if named else two_actions(arm) for arm in arms)
    for n, same in enumerate(zip(*by_arm, strict=True)):
        parts = Action(*zip(*same, strict=True))
        actions.append(Action(*map(_lists, parts._replace(cost=[None]))))
        each = (x if type(x) in (int, float) else checked_cost(x, n, titles) for x in parts.cost)
        amounts.append([*map(by_resource, each)])
    used = {name: None for own in amounts for cost in own for name in cost if cost[name]}
    check_resources("cost", dict.fromkeys(filter(None, used)))  # before a table is made for each
    tables = {name: np.array([[x.get(name, 0) for x in own] for own in amounts]).T for name in used}
    costs = {name: table if named else table[:, ACTIVE] for name, table in tables.items()}
    beliefs, states = (_lists([x.get(k) for x in arms]) for k in ("initial_belief", "state_names"))
    whole = beliefs, [arm.get("observed", False) for arm in arms], names, states and states[0]
    cost = costs[UNNAMED] if [*used] == [UNNAMED] else costs
    return arms_from_arrays(actions, cost, *whole, named or None)


def _lists(values: Sequence[Any]) -> list[Any] | None:
    if all(x is None for x in values):
        return None
    if not all(type(x) is list and x and type(x[0]) in _PLAIN for x in values):
        raise InputError("the arms do not all give a field as a plain list")
    return list(values)


def given_parts(action: Action) -> dict[str, Any]:
    return {part: value for part, value in action._asdict().items() if value is not None}


def plain_amounts(amounts: Any) -> Any:
    """A cost or a budget as JSON data."""
    if isinstance(amounts, Mapping):
        return {resource: plain_amounts(amount) for resource, amount in amounts.items()}
    return [*map(whole_as_int, amounts)] if isinstance(amounts, tuple) else whole_as_int(amounts)
