"""Each arm's own counts within an episode, from which an agent can tell what kind of arm it is."""

from collections.abc import Sequence

import numpy as np

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import NEVER, OBSERVED, PASSIVE
from rmab_env.model.view import View
from rmab_env.simulation.batch import signal_laws_of
from rmab_env.support.arrays import Ints, Observations
from rmab_env.support.errors import InputError, TooLargeError
from rmab_env.support.limits import MAX_BATCH_ENTRIES

_HALF_AT = 4  # a count n reads n / (n + 4)


def _tables_of(instance: Instance) -> tuple[int, int, int]:
    signals = int(instance.signal_counts.max())
    tables = instance.kinds.rewards.shape[1] if (instance.sights == OBSERVED).any() else 2
    return tables, signals, signals


def counts_width(instance: Instance) -> int:
    """The length of `Counts.entries` for one arm."""
    return int(np.prod(_tables_of(instance))) + 1 + int(instance.kinds.rewards[0].size)


class Counts:
    """What each arm has shown after what. It reads the views of a batch of episodes in turn.

    Args:
        instances: One for each episode, or one for all.

    Attributes:
        pairs: (episodes, arms, tables, earlier signal, later signal). Table 0 has the signals of
            adjacent slots, and table 1 those with a gap. An observed arm has a table per action.
        activations: (episodes, arms) the slots in which the arm was not passive.
        actions: (episodes, arms) what was done since the last view, which the player sets. It is
            read for observed arms alone, whose signals do not show it.
    """

    def __init__(self, instances: Sequence[Instance], episodes: int) -> None:
        first = instances[0]
        shape = episodes, len(first.arms)
        if (entries := episodes * shape[1] * counts_width(first)) > MAX_BATCH_ENTRIES:
            raise TooLargeError(
                f"the arms' counts need {entries:,} entries; the limit is {MAX_BATCH_ENTRIES:,}, "
                "so run fewer episodes at a time, or observe beliefs"
            )
        self.pairs = np.zeros((*shape, *_tables_of(first)), np.float32)
        self.activations = np.zeros(shape, np.float32)
        self.actions: Ints = np.zeros(shape, np.int8)
        paid = np.array([x.by_arm(x.kinds.rewards).reshape(shape[1], -1) for x in instances])
        self._rewards = np.broadcast_to(0.5 + 0.5 * paid / (1 + abs(paid)), (*shape, paid.shape[2]))
        self._rules = [x.rules for x in instances if x.rules]
        self._observed = first.sights == OBSERVED
        self._active_signals = signal_laws_of(first.kinds).firsts[first.kind_of, PASSIVE]
        self._time, self._last, self._age = -1, np.full(shape, NEVER), np.zeros(shape, np.int32)

    def see(self, view: View) -> None:
        """Count what is new in this view. A second look at the same slot adds nothing."""
        if view.time == self._time:
            return
        if view.time != self._time + 1:
            raise InputError(
                f"an agent that keeps counts must see every slot in turn, and slot {view.time} "
                f"came in place of slot {self._time + 1}"
            )
        last, age = np.array(view.last_state), np.array(view.age)
        if view.time:
            shown = age <= 1
            if self._rules:  # an absent arm's age stands still
                shown &= np.array([rules.present(self._time) for rules in self._rules])
            tables = np.where(self._observed, self.actions, self._age > 1)
            where = np.nonzero(shown & (self._last != NEVER))
            self.pairs[*where, tables[where], self._last[where], last[where]] += 1
            signalled = shown & (last < self._active_signals)
            self.activations += np.where(self._observed, self.actions != PASSIVE, signalled)
        self._time, self._last, self._age = view.time, last, age

    def entries(self) -> Observations:
        """(episodes, arms, width) the pairs, the activations and the rewards, within [0, 1]."""
        pairs = self.pairs.reshape(*self.activations.shape, -1)
        counts = np.concatenate([pairs, self.activations[..., None]], axis=2)
        return np.concatenate([counts / (counts + _HALF_AT), self._rewards], 2, dtype=np.float32)
