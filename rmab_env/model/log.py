"""A log of what arms showed and what was done to them, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rmab_env.model.action import TWO_ACTIONS
from rmab_env.model.clock import Clock
from rmab_env.support.arrays import Ints

UNSEEN = -1


@dataclass(frozen=True, eq=False)
class Log:
    """A record of what arms showed and what was done to them, as `read_log` returns it.

    It has at most one row for an arm and a slot, sorted by arm and then by slot. A row's state is
    the one before its action took effect. A slot without a row was passive.

    Attributes:
        arms: The arms' names.
        states: The states' names.
        groups: The groups' names.
        group_of: For each arm, its group's position in `groups`.
        arm: For each row, its arm's position in `arms`.
        slot: For each row, the number of its slot.
        state: For each row, the position in `states` of what it showed, or -1 if nothing.
        action: For each row, the position of its action in `actions`, or 0 if passive.
        has_actions: Whether actions were recorded. If not, each sighting counts as an activation.
        notes: How it was read: which columns were used, and which cells and rows were not.
        clock: Turns slots into the log's own times, and back.
        reading: The arguments with which `read_log` reads a later log in the same way.
        carried: For each column that was asked for, its heading and each arm's latest text in it.
        actions: The actions' names, the passive one first.
        is_ordered: Whether the states are numbers, yes and no, or in an order that was stated.
        state_seen: "after" if the source's states followed the actions in their rows. Each has then
            been moved to the next slot, and so is again the state before that slot's action.

    >>> log = read_log({"arm": ["a", "a", "b"], "time": [0, 1, 1], "state": [0, 1, 1]})
    >>> [log.arms[n] for n in log.arm]
    ['a', 'a', 'b']
    """

    arms: tuple[str, ...]
    states: tuple[str, ...]
    groups: tuple[str, ...]
    group_of: Ints
    arm: Ints
    slot: Ints
    state: Ints
    action: Ints
    has_actions: bool
    notes: tuple[str, ...] = ()
    clock: Clock = field(default_factory=Clock)
    reading: dict[str, Any] = field(default_factory=dict)
    carried: tuple[tuple[str, tuple[str, ...]], ...] = ()
    actions: tuple[str, ...] = TWO_ACTIONS
    is_ordered: bool = True
    state_seen: str = "before"

    @property
    def next_slot(self) -> int:
        """The first slot whose action the log does not give."""
        return int(self.slot.max()) + (self.state_seen == "before")

    def take(self, rows: Ints) -> Log:
        """The log of these rows alone, as increasing positions. Every arm keeps its number."""
        arm, slot, state, action = (
            np.asarray(each)[rows] for each in (self.arm, self.slot, self.state, self.action)
        )
        return replace(self, arm=arm, slot=slot, state=state, action=action)
