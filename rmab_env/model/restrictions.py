"""What the rules allow in one slot of some episodes, and why."""

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Ints, read_only
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.text import counted

_NO_DEADLINES = np.zeros(0, np.int64)


def _tighter_spans(excess: Ints) -> Ints:
    """The numbers of slots ahead that make more arms act, in some episode, than any fewer do."""
    return 1 + np.flatnonzero(np.diff(np.maximum.accumulate(excess, axis=1), axis=1).any(axis=0))


class Restrictions:
    """For an instance with rules. `last_state` and `rested` are those of a view.

    Attributes:
        allowed: (episodes or 1, arms, actions) what each arm may do, whatever the others do.
        waits: (episodes or 1, arms) for how many more slots `min_rest` bars each.
        is_pressing: Whether some arms must act before they are due, so that the others fit later.
    """

    def __init__(
        self, instance: Instance, slot: int, last_state: Ints, rested: Ints | None
    ) -> None:
        assert instance.rules is not None
        self._instance, self._rules, self.slot = instance, instance.rules, slot
        self._last_state, self._rested = last_state, rested
        rules, kinds, arms = self._rules, instance.kinds, len(instance.kind_of)
        rested = np.zeros((1, arms), np.int32) if rested is None else rested
        actions, rows = kinds.rewards.shape[1], len(rested if rules.allowed is None else last_state)
        # By action in memory, as NumPy is slow along a short last axis.
        by_action = np.empty((actions, rows, arms), bool)
        self.waits, self._until_due = np.empty((2, *rested.shape), np.int32)
        room = instance.deadlines.room_after(slot) if instance.deadlines else _NO_DEADLINES
        self._excess = np.zeros((len(rested), len(room)), np.int64)
        found = by_action[:2, : len(rested)], self.waits, self._until_due, self._excess
        self.is_pressing = _apply_rules(rules.table, slot, read_only(rested), room, *found)
        by_action[:2, len(rested) :] = by_action[:2, :1]
        for action in range(actions - 1, PASSIVE, -1):
            if actions > 2:
                is_owned = (action < kinds.action_counts)[instance.kind_of]
                by_action[action] = by_action[ACTIVE] & is_owned
            if rules.allowed is not None:
                states = last_state.clip(0, rules.allowed.shape[2] - 1)  # any, if not observed
                by_action[action] &= rules.allowed[instance.kind_of, action, states]
        self.allowed = by_action.transpose(1, 2, 0)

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
            if self.waits[e % len(self.waits), n]:
                return f"{so_far}, and its min_rest is {rules.min_rest[n]}"
        state = self._last_state[e % len(self._last_state), n]
        return f"its allowed states do not include state {state}"

    def allowed_given(self, order: Ints) -> NDArray[np.bool_]:
        """`allowed`, where the arms that must act early are the first in each episode's order."""
        until_due, excess, allowed = self._until_due, self._excess, self.allowed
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
        episodes = np.arange(len(chosen)) if episode is None else np.full(len(chosen), episode)
        episodes, window = episodes % len(self._excess), self._excess.shape[1]
        rows, arms = np.nonzero(chosen)
        served = np.zeros((len(chosen), window + 1), np.int64)
        np.add.at(served, (rows, self._until_due[episodes[rows], arms]), 1)
        return np.maximum(self._excess[episodes] - served[:, :window].cumsum(axis=1), 0)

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
        for within in _tighter_spans(self._excess) if self.is_pressing else ():
            permits &= among(self._until_due <= within) >= self._excess[:, within, None]
        return np.asarray(permits)

    def dead_end_text(self, chosen: Ints) -> str | None:
        """What goes wrong after the first of these choices that leaves no legal future, if any."""
        if self.is_pressing:
            for e, within in np.argwhere(excess := self.dead_ends(chosen))[:1]:
                until_due = self._until_due[e % len(self._until_due)]
                left = np.flatnonzero((until_due <= within) & (chosen[e] == PASSIVE))
                return (
                    f"in slot {self.slot}, max_rest could no longer be kept: the choice leaves "
                    f"{len(left):,} arms due by slot {self.slot + within}, such as arm {left[0]}, "
                    f"so activate {excess[e, within]:,} more of them now"
                )
        return None


@kernel
def _apply_rules(
    rules: Ints,
    slot: int,
    rested: Ints,
    room: Ints,
    allowed: NDArray[np.bool_],
    waits: Ints,
    until_due: Ints,
    excess: Ints,
) -> bool:
    """Fill what the rests and the stays imply, and say whether any arm must act early.

    `until_due` stops at the window. `excess[e, j]` arms of those due within j slots must act now.
    """
    window, is_pressing = len(room), False
    for e in range(len(rested)):
        for n in range(rested.shape[1]):
            least, most, arrival = rules[0, n], rules[1, n], rules[2, n]
            departure, was_active, so_far = rules[3, n], rules[4, n], rested[e, n]
            is_present = (arrival <= slot) & (slot < departure)
            has_acted = (was_active != 0) | (so_far < min(slot, departure) - arrival)
            waits[e, n] = wait = max(least - so_far, 0) * has_acted
            is_due = is_present & (slot + most - so_far < departure) & (most - so_far < window)
            until_due[e, n] = most - so_far if is_due else window
            allowed[PASSIVE, e, n] = not (is_due & (so_far == most))
            allowed[ACTIVE, e, n] = is_present & (wait == 0)
            if is_due:
                excess[e, most - so_far] += 1
        due = 0
        for within in range(window):
            due += excess[e, within]
            excess[e, within] = due - room[within]
            is_pressing |= excess[e, within] > excess[e, 0]
    return is_pressing
