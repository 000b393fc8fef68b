"""Each arm's belief at a slot, from the rows of a log before it.

A row first weighs the belief by what it showed, and then moves it by the action's matrix. Slots
without a row are passive. An arm's initial belief is that of the slot of its first row.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, NEVER, NOISY, OBSERVED, PASSIVE
from rmab_env.model.log import UNSEEN
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import copy, propagate_in_place, square_chain
from rmab_env.support.threads import spans, thread_each

_WORK_PER_CALL = 1e8


def rows_of(arm: Ints, kept: Ints) -> tuple[Ints, Ints]:
    """From each row's arm: the rows of some arms in their order, and each row's place in it."""
    places = np.full(max(arm.max(initial=0), kept.max(initial=0)) + 1, -1)
    places[kept] = np.arange(len(kept))
    rows = np.flatnonzero(places[arm] >= 0)
    rows = rows[np.argsort(places[arm[rows]], kind="stable")]
    return rows, places[arm[rows]]


def fingerprints(arm: Ints, arms: int, slot: Ints, shown: Ints, action: Ints) -> Floats:
    """(arms,) numbers that put arms in an order by their rows alone, whatever they are called."""
    since = slot - (slot.min() if len(slot) else 0)
    marks = np.sin(1e3 * np.sqrt(since + 2) + 2**0.5 * shown + np.e * action)
    return np.bincount(arm, marks, arms).astype(float)


class LoggedRows(NamedTuple):
    """Rows sorted by arm and slot, in an instance's own numbers.

    `shown` is a state, a noisy arm's signal, or UNSEEN.
    """

    arm: Ints
    slot: Ints
    shown: Ints
    action: Ints

    def take(self, rows: Ints) -> "LoggedRows":
        return LoggedRows(*(column[rows] for column in self))

    def of_arms(self, kept: Ints) -> "LoggedRows":
        """The rows of these arms, which are numbered afresh in this order."""
        rows, arm = rows_of(self.arm, kept)
        return self.take(rows)._replace(arm=arm)

    def last(self, wanted: Ints, arms: int) -> Ints:
        """(arms,) each arm's last row of those that a mask wants, or -1."""
        rows, out = np.flatnonzero(wanted), np.full(arms, -1)
        np.maximum.at(out, self.arm[rows], rows)
        return out


def known_by(instance: Instance, history: LoggedRows, now: int, seen_after: bool = False) -> Ints:
    """A mask of the rows that precede the decision of slot `now`.

    A sighting in that very slot counts if its arm is observed, or if states are `seen_after` an
    action, and so at the end of the slot before.
    """
    is_early = (instance.sights[history.arm] == OBSERVED) | seen_after
    return (history.slot < now) | ((history.slot == now) & is_early & (history.shown != UNSEEN))


def signal_actions(instance: Instance, history: LoggedRows) -> Ints:
    """Whose signal matrix each row is read by.

    A sighting under an action that shows nothing is read as one under the first active action.
    """
    counts = instance.kinds.signal_counts[instance.kind_of[history.arm], history.action]
    return np.where(counts > 1, history.action, ACTIVE)


def beliefs_at(instance: Instance, history: LoggedRows, now: int) -> Floats:
    """(arms, K) zero-padded beliefs, from rows that are `known_by` then and show possible signals.

    Where the earlier rows rule out a sighting, the sighting alone is believed.
    """
    kinds, kind_of = instance.kinds, instance.kind_of
    arms, width, noisy = len(kind_of), kinds.moves.shape[-1], instance.sights == NOISY
    # A state that was seen makes everything before it irrelevant.
    bounds = np.searchsorted(history.arm, np.arange(arms + 1))
    seen = history.last((history.shown != UNSEEN) & ~noisy[history.arm], arms)
    starts = np.maximum(bounds[:-1], seen)
    by_arm = np.column_stack([kind_of, kinds.states[kind_of], noisy, starts, bounds[1:]])
    rows = np.column_stack([*history[1:], signal_actions(instance, history)]).astype(np.int64)
    laws = np.array(kinds.signal_laws if noisy.any() else np.empty((0, 0, 0, 0)), order="C")
    beliefs = kinds.moves[kind_of, ACTIVE, NEVER]

    def fill(part: slice) -> None:
        scratch = np.empty((3, width, width))
        _filter(kinds.moves, laws, by_arm[part], rows, now, scratch, beliefs[part])

    work = float((bounds[1:] - starts).sum() + arms) * (width**3 + 16)
    thread_each(fill, spans(arms, arms * _WORK_PER_CALL / work))
    return beliefs / beliefs.sum(axis=1, keepdims=True)


@inlined
def _rest(belief: Floats, passive: Floats, slots: int, scratch: Floats, states: int) -> None:
    """Move the belief through passive slots, squaring the matrix while that is the cheaper way."""
    for i in range(states):
        copy(passive[i], scratch[0, i], states)
    side = 0
    while slots > 2 * states:
        if slots % 2:
            propagate_in_place(belief, scratch[side], scratch[2, 0], states)
        square_chain(scratch[side], scratch[1 - side], states)
        side, slots = 1 - side, slots // 2
    for _ in range(slots):
        propagate_in_place(belief, scratch[side], scratch[2, 0], states)


@inlined
def _weigh(belief: Floats, law: Floats, signal: int, states: int) -> None:
    chance = alone = 0.0
    for s in range(states):
        chance += belief[s] * law[s, signal]
        alone += law[s, signal]
    for s in range(states):
        if chance > 1e-290:
            belief[s] = belief[s] * law[s, signal] / chance
        else:
            belief[s] = law[s, signal] / alone


@kernel
def _filter(
    moves: Floats, laws: Floats, arms: Ints, rows: Ints, now: int, scratch: Floats, beliefs: Floats
) -> None:
    for n in range(len(beliefs)):
        belief, (kind, states, noisy, start, stop) = beliefs[n], arms[n]
        for row in range(start, stop):
            slot, shown, action, read_by = rows[row]
            if shown != UNSEEN and noisy:
                _weigh(belief, laws[kind, read_by], shown, states)
            elif shown != UNSEEN:
                for s in range(states):
                    belief[s] = s == shown
            if slot < now:
                propagate_in_place(belief, moves[kind, action], scratch[2, 0], states)
                until = rows[row + 1, 0] if row + 1 < stop else now
                _rest(belief, moves[kind, PASSIVE], until - slot - 1, scratch, states)
