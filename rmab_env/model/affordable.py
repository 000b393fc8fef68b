"""Check a budget against the arms that it pays for."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rmab_env.model.arms import Arms
from rmab_env.model.costs import (
    COST_TOLERANCE,
    UNNAMED,
    Cost,
    by_resource,
    checked_amounts,
    is_by_slot,
)
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, frozen
from rmab_env.support.errors import InputError, shown, unknown
from rmab_env.support.labels import Labels

_INSIDE = ("rmab_env", "dataclasses")


def checked_budget(
    budget: Any, at_most: object, arms: Arms, has_rules: bool
) -> tuple[Any, bool, bool, bool]:
    """The budget, and whether the instance has costs, has rules, and has a ceiling for a budget."""
    budget = checks.scalar(budget)
    at_most = None if at_most is None else checks.flag("at_most", at_most)
    if arms.has_unit_costs and not hasattr(budget, "keys") and not is_by_slot(budget):
        # Below 1 no arm could be active, and a share of the arms was more likely meant.
        is_fraction = isinstance(budget, float | np.floating) and 1 < float(budget) < np.inf
        is_fraction = is_fraction and bool(budget % 1) and at_most is not False
        budget = float(budget) if is_fraction else checks.whole_number("budget", budget)
        if budget > len(arms):
            raise InputError(f"budget is {budget}, above the number of arms, {len(arms)}")
        has_costs = is_fraction
    else:
        budget = checked_amounts("budget", budget, by_slot=True)
        amounts = by_resource(budget).values()
        if not any(np.any(amount) for amount in amounts):
            raise InputError(f"budget is {shown(budget)}, but there must be something to spend")
        has_rules = has_rules or any(map(is_by_slot, amounts))
        has_costs = not (arms.has_unit_costs and isinstance(budget, tuple))
        if not has_costs:
            budget = tuple(checks.whole_number(f"budget[{t}]", x, 0) for t, x in enumerate(budget))
    if at_most is False and (has_costs or has_rules):
        raise InputError(
            f"at_most is False, but {'there are rules' if has_rules else _cause_of_costs(arms)}, "
            "and then the budget is a ceiling that a slot may not be able to meet exactly; leave "
            "at_most out"
        )
    return budget, has_costs, has_rules, has_costs or has_rules or bool(at_most)


def limits_by_slot(budget: Any, horizon: float) -> Floats:
    """(slots, resources) a checked budget, with one row if it is the same in every slot."""
    amounts = by_resource(budget)
    for resource, amount in amounts.items():
        if is_by_slot(amount) and len(amount) != horizon:
            raise InputError(
                f"budget{f'[{shown(resource)}]' if resource else ''} has {len(amount):,} entries, "
                f"but the horizon is {horizon:,}; give one number, or one for each slot"
            )
    return np.column_stack(np.broadcast_arrays(*amounts.values())).astype(float)


def ample_budget(arms: Arms, times: int = 1) -> Cost:
    """A budget that affords any action so many times, for work that ignores the budget."""
    if arms.has_unit_costs:
        return times
    columns = arms.columns
    largest = dict(
        zip(columns.resources, (times * columns.costs.max((0, 1))).tolist(), strict=True)
    )
    return {name: x for name, x in largest.items() if name != UNNAMED} or largest.get(UNNAMED, 1)


def _cause_of_costs(arms: Arms) -> str:
    if arms.has_unit_costs:
        return "the budget is by resource"
    columns = arms.columns
    actions = np.arange(columns.costs.shape[1])
    is_unit = columns.costs[..., 0] == 1 if columns.resources[:1] == (UNNAMED,) else False
    is_cause = (actions > 1) | ((actions == 1) & np.logical_not(is_unit))
    place = arms.place_of(is_cause & (actions < columns.action_counts[:, None]))
    return f"there are costs or more than two actions ({place})"


def costs_within(budget: Cost, arms: Arms) -> Floats:
    """(kinds, actions, resources) the arms' costs, with the budget's resources on the last axis."""
    costs, resources, known = arms.columns.costs, arms.columns.resources, resources_of(budget)
    # Beside costs by resource, a number is more likely a cost that was left out.
    takes_numbers = not isinstance(budget, Mapping) or len(known) == len(resources) == 1
    arranged = np.zeros((*costs.shape[:2], len(known)))
    for resource, amounts in zip(resources, costs.transpose(2, 0, 1), strict=True):
        if resource not in known and not (resource == UNNAMED and takes_numbers):
            raise InputError(f"{arms.place_of(amounts > 0)}: {_mismatch(resource, budget)}")
        arranged[..., known.index(resource) if resource else 0] += amounts
    return frozen(arranged)


def resources_of(budget: Cost) -> Labels:
    return tuple(budget) if isinstance(budget, Mapping) else ("budget",)


def warn_if_unaffordable(arms: Arms, costs: Floats, limits: Floats, resources: Labels) -> None:
    """Warn of actions that cost more than the whole budget, once for these arms and limits."""
    exceeds: Any = costs > limits * (1 + COST_TOLERANCE)
    if not exceeds.any() or limits.tobytes() in arms.checked_limits:
        return
    kind, action, resource = np.argwhere(exceeds)[0]
    unit = "" if resources == ("budget",) else f" of {shown(resources[resource])}"
    others = int(exceeds.any(axis=2)[arms.columns.kind_of].sum()) - 1
    warnings.warn(
        f"{arms.place_of(exceeds.any(axis=2))} costs {costs[kind, action, resource]:g}{unit}, but "
        f"the budget is {limits[resource]:g}, so it can never be taken"
        + f" (nor can {others:,} more of the arms' actions)"
        * (others > 0),
        stacklevel=_level_of_caller(),
    )
    arms.checked_limits.add(limits.tobytes())


def _level_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    return level


def _mismatch(resource: str, budget: Cost) -> InputError:
    if not isinstance(budget, Mapping):
        return InputError(
            f"unknown resource {shown(resource)}: the budget is a number, so it names none; "
            f"give budget={shown({resource: budget})} (--budget {shown(f'{resource}={budget}')}), "
            "with an entry for every resource that an action costs"
        )
    if resource != UNNAMED:
        return unknown("resource", resource, budget)
    return InputError(
        f"its cost by resource is missing; the budget is {shown(budget)}, so give a dict such as "
        f"cost={shown({next(iter(budget)): 1})}"
    )
