"""Costs and budgets. Each is a number, or an amount of each of some named resources."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.kinds import PASSIVE, Kinds
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, located, shown
from rmab_env.support.labels import Labels
from rmab_env.support.limits import MAX_COST, MAX_RESOURCES

Cost = float | Mapping[str, float]
BudgetLike = float | Sequence[float] | Mapping[str, float | Sequence[float]]

UNNAMED = ""  # the resource of a cost that is a number
COST_TOLERANCE = 1e-9  # relative to the limit, so that three costs of 0.1 fit a budget of 0.3


class Amounts(dict[str, float]):
    """A dict by resource that cannot be changed."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("costs and budgets are read-only; use instance.replace(budget=...)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def by_resource(cost: Any) -> Mapping[str, Any]:
    return cost if isinstance(cost, Mapping) else {UNNAMED: cost}


def playable_actions(kinds: Kinds, limits: Floats) -> NDArray[np.bool_]:
    """(kinds, actions) whether the arm has the action, and it fits if all others are passive."""
    owned = np.arange(kinds.costs.shape[1]) < kinds.action_counts[:, None]
    return np.asarray(owned & (kinds.costs <= limits * (1 + COST_TOLERANCE)).all(axis=2))


def checked_amounts(field: str, value: Any, by_slot: bool = False) -> Any:
    """A cost or a budget. Integers stay integers. If `by_slot`, a list becomes a tuple."""

    def amount(name: str, given: Any) -> Any:
        if by_slot and is_by_slot(given):
            if hasattr(given, "keys"):
                checks.in_order(name, given.keys(), "the slots")
            return tuple(_amount(f"{name}[{slot}]", each) for slot, each in enumerate(given))
        return _amount(name, given)

    if hasattr(value, "to_dict") and value.ndim == 1 and not (by_slot and is_by_slot(value)):
        value = value.to_dict()  # a pandas Series
    if not isinstance(value, Mapping):
        return amount(field, value)
    check_resources(field, value)
    return Amounts({str(key): amount(f"{field}[{shown(key)}]", x) for key, x in value.items()})


def is_by_slot(amount: Any) -> bool:
    """Whether it is a list of numbers. A pandas Series that has names is by resource instead."""
    if hasattr(amount, "keys") and any(isinstance(key, str) for key in amount.keys()):  # noqa: SIM118
        return False
    return isinstance(amount, list | tuple | range) or getattr(amount, "ndim", 0) == 1


def check_resources(field: str, amounts: Mapping[Any, Any]) -> None:
    checks.whole_number(f"the number of resources in {field}", len(amounts), 0, MAX_RESOURCES)
    for name in amounts:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{field} must name each resource by text, not by {shown(name)}")


def _amount(field: str, value: Any) -> float:
    value = checks.scalar(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if value is None or (is_number and value != value):
        raise InputError(f"{field} is missing ({value}); give a number")
    if not is_number:
        raise InputError(f"{field} must be a number, not {shown(value)}")
    amount = int(value) if isinstance(value, numbers.Integral) else float(value) + 0.0  # not -0.0
    if amount < 0:
        raise InputError(f"{field} is {shown(amount)}, but it cannot be negative")
    if amount > MAX_COST:
        raise InputError(f"{field} is {shown(amount)}, but it must be finite, at most {MAX_COST:g}")
    return amount


def checked_cost(value: Any, action: int, action_names: Labels) -> Cost:
    """What an action costs, where None stands for the default."""
    if value is None:
        return int(action != PASSIVE)
    with located(f"action {shown(action_names[action])}"):
        cost = checked_amounts("cost", value)
        if action == PASSIVE and any(by_resource(cost).values()):
            raise InputError(
                f"it costs {shown(cost)}, but the first action is the passive one, which is free"
            )
    return 0 if action == PASSIVE else cost
