"""An instance's rules, checked and laid out by arm and by slot."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints, frozen
from rmab_env.support.errors import InputError
from rmab_env.support.limits import MAX_HORIZON

ByArm = int | tuple[int | None, ...] | None

UNLIMITED = 2**30  # slots


class RuleSettings(TypedDict, total=False):
    """The rules that `Instance` takes, for the functions that pass them on."""

    min_rest: ArrayLike | None
    max_rest: ArrayLike | None
    arrival: ArrayLike | None
    departure: ArrayLike | None
    rested: ArrayLike | None


RULE_NAMES = tuple(RuleSettings.__annotations__)


def checked_rule(field: str, value: Any, names: Sequence[str | None]) -> ByArm:
    """A number of slots, or one for each arm. None and infinity set no limit."""

    def number(name: str, given: Any) -> int | None:
        if given is None or (field in ("max_rest", "departure") and given == math.inf):
            return None
        return checks.whole_number(name, given, low=0, limit=MAX_HORIZON)

    value, arms = checks.scalar(value), len(names)
    if not isinstance(value, list | tuple | range) and np.ndim(value) == 0:
        return number(field, value)
    if len(value) != arms:
        raise InputError(f"{field} has {len(value):,} entries, but there are {arms:,} arms")
    if hasattr(value, "keys") and tuple(labels := value.keys()) != tuple(names):  # a pandas Series
        checks.in_order(field, labels, "the arms' names")
    return tuple(number(f"{field}[{n}]", each) for n, each in enumerate(value))


@dataclass(frozen=True, eq=False)
class Rules:
    """Arrays by arm, in which a rule that can never bind is UNLIMITED or 0.

    Attributes:
        departure: At most the horizon.
        rested: The slots that each arm has been passive for when it arrives.
        was_active: Whether those slots follow an activation, so that `min_rest` counts them.
        limits: (slots or 1, resources) the budget.
        allowed: (kinds, actions, K) by state, or None.
    """

    min_rest: Ints
    max_rest: Ints
    arrival: Ints
    departure: Ints
    rested: Ints
    was_active: NDArray[np.bool_]
    limits: Floats
    allowed: NDArray[np.bool_] | None

    @classmethod
    def of(
        cls,
        given: Mapping[str, ByArm],
        arms: int,
        horizon: float,
        limits: Floats,
        allowed: NDArray[np.bool_] | None,
    ) -> Self:
        def by_arm(name: str, default: int) -> Ints:
            numbers = np.nan_to_num(np.array(given[name], dtype=float), nan=default)
            return np.broadcast_to(numbers, arms).astype(np.int32)

        arrival, departure = by_arm("arrival", 0), by_arm("departure", UNLIMITED)
        least, most, rested = (
            by_arm("min_rest", 0),
            by_arm("max_rest", UNLIMITED),
            by_arm("rested", -1),
        )
        if horizon == math.inf and (arrival.any() or (departure < UNLIMITED).any()):
            raise InputError("arrivals and departures need a horizon, and this instance has none")
        for n in np.flatnonzero(departure <= arrival)[:1]:
            raise InputError(
                f"arm {n} has departure {departure[n]} and arrival {arrival[n]}, but it must "
                "depart after it arrives; it is present for arrival <= slot < departure"
            )
        for n in np.flatnonzero(least > most)[:1]:
            raise InputError(f"arm {n} has min_rest {least[n]}, above its max_rest of {most[n]}")
        for n in np.flatnonzero((rested >= 0) & (arrival > 0))[:1]:
            raise InputError(f"arm {n} arrives in slot {arrival[n]}, so it cannot have rested yet")
        end = int(min(horizon, UNLIMITED))
        arrival, departure, was_active = arrival.clip(max=end), departure.clip(max=end), rested >= 0
        rested = rested.clip(0, most)  # an arm that is overdue is due at once
        longest = rested + departure - arrival
        least, most = least.clip(max=longest), np.where(most < longest, most, UNLIMITED)
        arrays: list[Any] = [least, most, arrival, departure, rested, was_active, limits]
        return cls(*map(frozen, arrays), allowed=allowed)  # type: ignore[misc]

    @cached_property
    def has_rests(self) -> bool:
        return bool(self.min_rest.any() or (self.max_rest < UNLIMITED).any())

    def limits_in(self, slot: int) -> Floats:
        """(resources,) the budget of a slot."""
        return self.limits[min(slot, len(self.limits) - 1)]

    def present(self, slot: int | Ints) -> NDArray[np.bool_]:
        """(arms,) whether each is there in a slot."""
        return (self.arrival <= slot) & (slot < self.departure)

    def slots_present(self, slot: int) -> Ints:
        """(arms,) for how many slots before this one each has been there."""
        return np.clip(slot, self.arrival, self.departure) - self.arrival

    @cached_property
    def table(self) -> Ints:
        """For a kernel: the two rests, the arrival, the departure and `was_active` as rows."""
        return np.array(
            [self.min_rest, self.max_rest, self.arrival, self.departure, self.was_active]
        )
