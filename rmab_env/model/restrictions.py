"""What the rules allow in one slot of some episodes, and why."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Ints
from rmab_env.support.text import counted


def _tighter_spans(excess: Ints) -> Ints:
    """The numbers of slots ahead that make more arms act, in some episode, than any fewer do."""
    return 1 + np.flatnonzero(np.diff(np.maximum.accumulate(excess, axis=1), axis=1).any(axis=0))


class Restrictions:
    """For an instance with rules. `last_state` and `rested` are those of a view.

    Attributes:
        allowed: (episodes or 1, arms, actions) what each arm may do, whatever the others do.
    """

    def __init__(
        self, instance: Instance, slot: int, last_state: Ints, rested: Ints | None
    ) -> None:
        assert instance.rules is not None
        self._instance, self._rules, self.slot = instance, instance.rules, slot
        self._last_state, self._rested = last_state, rested
        rules, kinds = self._rules, instance.kinds
        may_act, may_rest = rules.present(slot)[None], np.ones(1, bool)
        if rested is not None:
            may_act = may_act & ~rules.must_wait(slot, rested)
            may_rest = ~may_act | (rested < rules.max_rest)
        actions = kinds.rewards.shape[1]
        rows = len(may_act if rules.allowed is None else last_state)
        # By action in memory, as NumPy is slow along a short last axis.
        by_action = np.empty((actions, rows, len(instance.kind_of)), bool)
        by_action[PASSIVE], by_action[ACTIVE:] = may_rest, may_act
        for action in range(ACTIVE, actions):
            if actions > 2:
                by_action[action] &= (action < kinds.action_counts)[instance.kind_of]
            if rules.allowed is not None:
                states = last_state.clip(0, rules.allowed.shape[2] - 1)  # any, if not observed
                by_action[action] &= rules.allowed[instance.kind_of, action, states]
        self.allowed = np.moveaxis(by_action, 0, 2)

    def reason(self, e: int, n: int, action: int) -> str:
        """The rule by which an arm may not take an action in an episode."""
        rules = self._rules
        if self.slot < rules.arrival[n]:
            return f"its arrival is in slot {rules.arrival[n]}"
        if self.slot >= rules.departure[n]:
            return f"its departure was in slot {rules.departure[n]}"
        if self._rested is not None:
            rested = self._rested[e % len(self._rested)]
            so_far = f"it has rested for {counted(int(rested[n]), 'slot')}"
            if action == PASSIVE:
                return f"{so_far}, and its max_rest is {rules.max_rest[n]}"
            if rules.must_wait(self.slot, rested)[n]:
                return f"{so_far}, and its min_rest is {rules.min_rest[n]}"
        state = self._last_state[e % len(self._last_state), n]
        return f"its allowed states do not include state {state}"

    @cached_property
    def _pressing(self) -> tuple[Ints, Ints] | None:
        """The slots until each arm is due, and `Deadlines.excess`, if any must act early."""
        if (deadlines := self._instance.deadlines) is None or self._rested is None:
            return None
        until_due = deadlines.slots_until_due(self.slot, self._rested)
        excess = deadlines.excess(self.slot, until_due)
        return (until_due, excess) if (excess > excess[:, :1]).any() else None

    @property
    def is_pressing(self) -> bool:
        """Whether some arms must act before they are due, so that the others still fit later."""
        return self._pressing is not None

    def allowed_given(self, order: Ints) -> NDArray[np.bool_]:
        """`allowed`, where the arms that must act early are the first in each episode's order."""
        assert self._pressing is not None
        (until_due, excess), allowed = self._pressing, self.allowed
        may_act = allowed[..., ACTIVE:].any(axis=2)
        until_due = np.where(may_act, until_due, excess.shape[1])
        until_due = np.take_along_axis(until_due, order, axis=1)
        must_act = until_due == 0
        for within in _tighter_spans(excess):
            spare = (until_due <= within) & ~must_act
            missing = excess[:, within] - must_act.sum(axis=1)
            must_act |= spare & (spare.cumsum(axis=1) <= missing[:, None])
        allowed = np.broadcast_to(allowed, (*order.shape, allowed.shape[2])).copy()
        np.put_along_axis(allowed[..., PASSIVE], order, ~must_act, axis=1)
        return allowed

    def dead_ends(self, chosen: Ints, episode: int | None = None) -> Ints:
        """(choices, window) how many arms too many each choice leaves due within j slots.

        There is a choice for each episode, unless all are for the given one.
        """
        assert self._pressing is not None
        assert self._instance.deadlines is not None
        until_due = self._pressing[0] if episode is None else self._pressing[0][episode]
        until_due = np.broadcast_to(until_due, chosen.shape)
        return self._instance.deadlines.excess(self.slot, until_due, chosen == PASSIVE).clip(min=0)

    def permits_sets(self, sets: Ints) -> NDArray[np.bool_]:
        """(episodes or 1, sets) whether just the arms at each row of positions may be activated.

        A position of -1 stands for no arm. The budget of this slot is not checked.
        """

        def among(flags: NDArray[np.bool_]) -> Ints:
            padded = np.column_stack([flags, np.zeros(len(flags), bool)])
            return np.asarray(padded[:, sets].sum(axis=2))

        due = ~self.allowed[..., PASSIVE]
        permits = among(~self.allowed[..., ACTIVE]) == 0
        permits &= among(due) == due.sum(axis=1, keepdims=True)
        if self._pressing is not None:
            until_due, excess = self._pressing
            for within in _tighter_spans(excess):
                permits &= among(until_due <= within) >= excess[:, within, None]
        return np.asarray(permits)

    def dead_end_text(self, chosen: Ints) -> str | None:
        """What goes wrong after the first of these choices that leaves no legal future, if any."""
        if self._pressing is not None:
            for e, within in np.argwhere(excess := self.dead_ends(chosen))[:1]:
                until_due = self._pressing[0][e % len(self._pressing[0])]
                left = np.flatnonzero((until_due <= within) & (chosen[e] == PASSIVE))
                return (
                    f"in slot {self.slot}, max_rest could no longer be kept: the choice leaves "
                    f"{len(left):,} arms due by slot {self.slot + within}, such as arm {left[0]}, "
                    f"so activate {excess[e, within]:,} more of them now"
                )
        return None
