"""Whittle indices by Q-learning, after Avrachenkov and Borkar (arXiv:2004.14427).

For each situation x there is a subsidy m[x] and a table Q[x] of the arm under that subsidy. Every
move updates all the tables by relative Q-learning, and more slowly m[x] follows the gap between
the two actions at x. Unlike theirs, each arm has its own tables, as arms are not known to be alike,
the task's discount applies, exploration fades, and the indices are running averages of m. A value
is kept as a worth plus m times a slope, so that a change of m takes effect at once.

A hidden arm's situation is its last state and its age up to 8, and its passive reward is judged by
the states that were seen in that situation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmab_baselines.learners.learner import History, Learner, Task, check_not_noisy
from rmab_env import TooLargeError
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.limits import MAX_Q_ENTRIES

_OLDEST = 8
_FAST = 0.7  # the step of a value is its visits to minus this power
_SLOW = 0.7  # the step of a subsidy, as a share of that


class _Learnt(NamedTuple):
    """What has been learnt, by arm and situation."""

    resting: Floats  # the passive reward, where the state is not seen
    visits: Floats  # by action
    values: Floats  # by action and subsidy, as a worth and a slope
    subsidies: Floats
    averages: Floats


class QWhittle(Learner):
    """Learns each arm's Whittle indices by Q-learning, with no model of its moves.

    Args:
        task, rng: As in `Learner`.
        exploring: In slot t it plays at random with probability sqrt(exploring / t).
        spell: For how many slots it keeps to that choice, as some states take several to reach.

    Attributes:
        indices: (arms, situations). An observed arm's situations are its states.

    Raises:
        InputError: If an arm is noisy, or a setting is invalid.
        TooLargeError: If there are too many arms or states for its tables.

    >>> list(regret("six-arm", [QWhittle], runs=2))
    ['q-whittle']
    """

    name = "q-whittle"

    def __init__(
        self, task: Task, rng: np.random.Generator, exploring: int = 50, spell: int = 12
    ) -> None:
        super().__init__(task, rng)
        check_not_noisy(task)
        self.exploring = checks.whole_number("exploring", exploring, low=0)
        self.spell = checks.whole_number("spell", spell)
        self._ages = np.where(task.observed, 0, min(task.horizon, _OLDEST))
        self._sizes = np.where(self._ages, (task.states + 1) * self._ages, task.states)
        size = int(self._sizes.max())
        if (entries := task.arms * size**2) > MAX_Q_ENTRIES:
            raise TooLargeError(
                f"its tables have {entries:.0e} entries; the limit is {MAX_Q_ENTRIES:.0e}. "
                "Use fewer arms or states, or thompson"
            )
        self.indices = np.zeros((task.arms, size))
        self._subsidies = np.zeros_like(self.indices)
        self._values = np.zeros((task.arms, size, 2, size, 2))
        self._visits = np.zeros((task.arms, size, 2))
        self._resting = (task.passive_reward.sum(axis=1) / task.states)[:, None].repeat(size, 1)
        self._rewards = np.stack([task.passive_reward, task.reward], axis=1)
        self._arms, self._played = np.arange(task.arms), 0

    def _situations(self, last: Ints, age: Ints) -> Ints:
        hidden = (last + 1) * self._ages + np.minimum(age, self._ages) - 1
        return np.where(self._ages, hidden, last)

    def scores(self, history: History) -> Floats:
        if self._played % self.spell == 0:
            self._exploring = self.rng.random() ** 2 * self._played <= self.exploring
        if self._exploring:
            return self.rng.random(self.task.arms) - 0.5 * self.task.at_most
        return self.indices[self._arms, self._situations(history.last_signal, history.age)]

    def learn(self, history: History, active: Flags, signals: Ints) -> None:
        self._played += 1
        shown = signals >= 0
        after = np.where(shown, signals, history.last_signal), np.where(shown, 1, history.age + 1)
        before = self._situations(history.last_signal, history.age)
        present = (self.task.arrival <= history.time) & (history.time < self.task.departure)
        slot = np.array([before, self._situations(*after), active, signals, present], np.int64)
        tables = _Learnt(self._resting, self._visits, self._values, self._subsidies, self.indices)
        _update(slot, self._ages, self._sizes, self._rewards, self.task.discount, tables)


@inlined
def _gap(values: Floats, subsidy: float) -> float:
    return values[1, 0] - values[0, 0] + subsidy * (values[1, 1] - values[0, 1])


@kernel
def _update(
    slot: Ints, ages: Ints, sizes: Ints, rewards: Floats, discount: float, tables: _Learnt
) -> None:
    before, after, actions, signals = slot[0], slot[1], slot[2], slot[3]
    resting, visits, values, subsidies, averages = tables
    for n in range(len(before)):
        if not slot[4, n]:  # it is absent
            continue
        here, action, table = before[n], actions[n], values[n]
        visits[n, here, action] += 1
        if ages[n] == 0:
            reward = rewards[n, action, here]
        elif action:
            reward = rewards[n, 1, signals[n]]
            resting[n, here] += (rewards[n, 0, signals[n]] - resting[n, here]) / visits[n, here, 1]
        else:
            reward = resting[n, here]
        step = visits[n, here, action] ** -_FAST
        for x in range(sizes[n]):
            later, subsidy = table[after[n], :, x], subsidies[n, x]
            best = int(_gap(later, subsidy) > 0)
            for part in range(2):
                level = 0.0
                for y in range(sizes[n]):
                    level += table[y, 0, x, part] + table[y, 1, x, part]
                earned = 1.0 - action if part else reward
                target = earned + discount * later[best, part] - level / (2 * sizes[n])
                table[here, action, x, part] += step * (target - table[here, action, x, part])
        if action == (visits[n, here, 1] < visits[n, here, 0]):  # the rarer action sets the pace
            subsidies[n, here] += _SLOW * step * _gap(table[here, :, here], subsidies[n, here])
            weight = 3 / (visits[n, here, action] + 2)  # later subsidies count for more
            averages[n, here] += weight * (subsidies[n, here] - averages[n, here])
