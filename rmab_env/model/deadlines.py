"""Keep `max_rest` without a dead end.

Each arm is due in some slot, and a slot has a number of places for such arms. Let a window be the
fewest slots between an arm's being free to act and its being overdue. If every window has a place
for each arm that is present at its start, serving the earliest deadlines first misses none beyond
the present window. So a choice leaves a legal future exactly if, for each j within the window, the
arms that it leaves due within j slots fit into the places of those slots.

Equal arms that start together under a constant budget come due no faster than they were served.
So their window is `max_rest + 1`, whatever their `min_rest`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.costs import COST_TOLERANCE
from rmab_env.model.kinds import ACTIVE, Kinds
from rmab_env.model.rules import UNLIMITED, Rules
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError


class Deadlines:
    """The places for the arms that have a `max_rest`. Making it refuses what cannot be kept."""

    def __init__(self, rules: Rules, kinds: Kinds, kind_of: Ints) -> None:
        self._rules, bound = rules, rules.max_rest < UNLIMITED
        costs = _cheapest_costs(rules, kinds, kind_of, bound)
        dearest, capacity = costs.max(axis=0), rules.limits * (1 + COST_TOLERANCE)
        places = (capacity[:, dearest > 0] / dearest[dearest > 0]).min(axis=1, initial=len(costs))
        self.places = places.astype(np.int64)
        least, most, arrival = rules.min_rest[bound], rules.max_rest[bound], rules.arrival[bound]
        are_alike = not any(np.ptp(each) for each in (least, most, arrival, self.places))
        self._window = int((most + 1 - (0 if are_alike else least)).min())
        if (costs != dearest).any():
            self._window = 1  # so all must fit at once, as places would not measure what fits
        self._check_windows(bound, costs, are_alike)
        self._check_start(bound)

    def _places_until(self, slot: int, slots: int) -> Ints:
        """The places in the first one, two and so on of some slots."""
        return self.places.take(np.arange(slot, slot + slots), mode="clip").cumsum()

    def _check_windows(self, bound: NDArray[np.bool_], costs: Floats, are_alike: bool) -> None:
        rules, window = self._rules, self._window
        arrival, departure = np.sort(rules.arrival[bound]), np.sort(rules.departure[bound])
        firsts = np.arange(1 if departure[-1] == UNLIMITED else departure[-1] - window + 1)
        present = arrival.searchsorted(firsts, "right") - departure.searchsorted(firsts, "right")
        places = np.append(0, self._places_until(0, len(firsts) + window))
        places = places[firsts + window] - places[firsts]
        if not (is_short := present > places).any():
            return
        first = int(is_short.argmax())
        arms, room, per_slot = present[first], places[first], self.places.min()
        if np.ptp(costs, axis=0).any():
            raise InputError(
                "max_rest cannot be guaranteed: the arms' cheapest actions differ in cost, and "
                f"slot {first} is not sure to afford one for each of its {arms:,} arms. Give those "
                "arms an action of one cost, or raise the budget"
            )
        if are_alike and per_slot and arms == len(costs):
            budget = f"at budget {per_slot}" if (costs == 1).all() else f"at {per_slot} a slot"
            needed = math.ceil(arms / per_slot) - 1
            raise InputError(f"{arms:,} arms {budget} need max_rest of {needed} or more")
        raise InputError(
            f"max_rest cannot be guaranteed: the {arms:,} arms that have one in slot {first} may "
            f"all come due by slot {first + window - 1}, and the budget of those slots serves "
            f"{room:,}. Raise the budget or the shortest max_rest, or lower min_rest"
        )

    def _check_start(self, bound: NDArray[np.bool_]) -> None:
        """Arms that have rested before the first slot may come due too close together."""
        rules, known = self._rules, bound & self._rules.was_active
        free_from = (rules.min_rest - rules.rested).clip(min=0) * rules.was_active
        due = rules.max_rest - rules.rested
        for first in np.unique([0, *free_from[known]]) if known.any() else ():
            waiting = bound & (rules.arrival == 0) & (free_from >= first)
            arms = np.bincount(due[waiting] - first).cumsum()
            room = self._places_until(first, len(arms))
            for last in np.flatnonzero(arms > room)[:1]:
                raise InputError(
                    f"max_rest cannot be kept: {arms[last]:,} arms are due in slots {first} to "
                    f"{first + last}, and the budget of those slots serves {room[last]:,}"
                )

    def room_after(self, slot: int) -> Ints:
        """(window,) the places in the next 0, 1 and so on slots."""
        places = self._places_until(slot, self._window)
        return np.asarray(places - places[0])


def _cheapest_costs(rules: Rules, kinds: Kinds, kind_of: Ints, bound: NDArray[np.bool_]) -> Floats:
    """(bound arms, resources) the cost of an action that is always allowed and never dearer."""
    is_owned = np.arange(ACTIVE, kinds.costs.shape[1]) < kinds.action_counts[:, None]
    least = kinds.costs[:, ACTIVE:].min(axis=1, where=is_owned[..., None], initial=np.inf)
    serves = is_owned & (kinds.costs[:, ACTIVE:] == least[:, None]).all(axis=2)
    if rules.allowed is not None:
        serves &= rules.allowed[:, ACTIVE:].all(axis=2)
    for n in np.flatnonzero(bound & ~serves.any(axis=1)[kind_of])[:1]:
        raise InputError(
            f"max_rest cannot be guaranteed for arm {n}: it needs an active action that is allowed "
            "in every state, and costs no more of any resource than its others"
        )
    return least[kind_of[bound]]
