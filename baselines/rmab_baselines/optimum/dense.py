"""The optimum by backward induction on every joint belief, for where the search prunes little.

A joint belief is fixed by a pattern, which gives each arm's age (0 if never seen), and by the last
state of each seen arm. A pattern's values are one dense tensor with an axis per seen arm. An action
leads to a single next pattern, and its expectation averages that pattern's tensor along the axes
of the activated arms, so no state is ever hashed or searched for.
"""

import math
from typing import NamedTuple

import numpy as np

from rmab_baselines.optimum.dense_kernels import (
    Drifted,
    NextSlot,
    Patterns,
    add_slot_rewards,
    back_up,
)
from rmab_env import InputError, Instance, View
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.simulation.budget import budget_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_INDUCTION_BYTES, MAX_INDUCTION_WORK, MAX_PATTERN_ENTRIES
from rmab_env.support.progress import report
from rmab_env.support.row_set import RowSet
from rmab_env.support.threads import spans, thread_each

_OPERATIONS_PER_ENTRY = 10
_WORK_PER_CALL = 2e7
_HUGE_PENALTY = 1e5  # for resting: an active arm's is added and taken away, which costs digits


class Slot(NamedTuple):
    patterns: RowSet
    offsets: Ints  # where each pattern's tensor starts, then the number of states


def operations(instance: Instance) -> float:
    """The programme's multiplications, or infinity past a limit or outside the paper's model.

    A state gives each arm seen so far an age and a last state. Exactly `budget` arms have age 1,
    and at most `budget` share any other age.
    """
    arms, budget, horizon = len(instance.arms), budget_of(instance).units, instance.horizon
    if budget is None or instance.is_general:
        return math.inf
    actions = math.comb(arms, min(budget, arms - budget, 32))
    # Each slot has at least one pattern more than the slot before.
    if actions * arms * horizon * (horizon - 1) // 2 > MAX_PATTERN_ENTRIES:
        return math.inf
    if budget > math.log2(MAX_INDUCTION_BYTES):  # too many states after one slot to be counted
        return math.inf
    resting, active = instance.kinds.rewards.swapaxes(0, 1)
    if min(-resting.min(), (active - resting).max()) > _HUGE_PENALTY * instance.ordinary_range:
        return math.inf

    # By j: the ways to pick j arms, to pick them with a last state each, and to give them ages.
    most_seen = min(arms, budget * (horizon - 1), 64)  # 64 seen arms are past every limit
    subsets, labelled = np.zeros((2, most_seen + 1))
    subsets[0] = labelled[0] = 1
    ages = np.zeros(most_seen + 1)
    ages[budget] = 1
    sizes = instance.kinds.states[instance.kind_of].tolist()
    widest = max(sizes)
    with np.errstate(over="ignore", invalid="ignore"):
        for size in sizes:
            subsets[1:] = subsets[1:] + subsets[:-1]
            labelled[1:] = labelled[1:] + size * labelled[:-1]
        next_age = np.zeros((most_seen + 1, most_seen + 1))
        for j in range(most_seen + 1):
            for added in range(min(budget, j) + 1):
                next_age[j, j - added] = math.comb(j, added)

        patterns, states, stored, entries, work = 1.0, 1.0, 0.0, 0.0, 0.0
        for _ in range(1, horizon):
            possible = ages > 0
            following = float(ages[possible] @ labelled[possible])
            stored += states
            entries += patterns * actions * arms
            work += states * actions * budget * widest + following
            held = 8 * (states + following) + 4 * stored
            fits = entries <= MAX_PATTERN_ENTRIES and held <= MAX_INDUCTION_BYTES
            if not (fits and work <= MAX_INDUCTION_WORK):
                return math.inf
            patterns, states = float(ages[possible] @ subsets[possible]), following
            ages = next_age @ ages
    return work + _OPERATIONS_PER_ENTRY * entries


class DenseProgramme:
    """The programme of an instance that `operations` admits. `value` is the optimum."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self._slots: list[Slot] = []
        self._best: dict[int, Ints] = {}  # by slot, but for the last
        self._choices = budget_of(instance).all_choices()
        self._active_arms = np.nonzero(self._choices)[1].reshape(len(self._choices), -1).copy()
        self.value = self._solve()

    def best_choice(self, view: View) -> Ints:
        """An optimal choice in each episode."""
        slot, seen = self._slots[view.time], view.last_state != NEVER
        state = np.zeros(len(view), dtype=np.int64)
        for n, states in enumerate(self.instance.kinds.states[self.instance.kind_of].tolist()):
            state = np.where(seen[:, n], state * states + view.last_state[:, n], state)
        if (patterns := slot.patterns.find(view.age * seen)).min() < 0:
            raise InputError("the view's ages cannot arise at this budget")
        return self._choices[self._best[view.time][state + slot.offsets[patterns]]]

    def _solve(self) -> float:
        instance = self.instance
        arms, active = _drifted(instance), self._choices == ACTIVE
        patterns = RowSet(np.zeros((1, len(instance.arms)), dtype=np.int32))
        for time in range(instance.horizon):
            if time > 0:
                ages = patterns.rows[:, None]
                following = np.where(active, np.int32(1), ages + (ages > 0))
                patterns = RowSet(following.reshape(-1, len(instance.arms)))
            sizes = np.where(patterns.rows > 0, arms.states, 1).prod(axis=1)
            self._slots.append(Slot(patterns, np.append(0, sizes.cumsum())))

        values = np.empty(0)
        for time in reversed(range(instance.horizon)):
            report("solving for the optimum", 1 - (time + 1) / instance.horizon)
            values = self._solve_slot(arms, time, values)
        return float(values[0])

    def _solve_slot(self, arms: Drifted, time: int, next_values: Floats) -> Floats:
        instance, (patterns, offsets) = self.instance, self._slots[time]
        count, is_last = len(instance.arms), time == instance.horizon - 1
        values = np.zeros(offsets[-1])
        budget = self._active_arms.shape[1]
        work = len(values) * budget
        if not is_last:
            self._best[time] = np.zeros(len(values), dtype=np.int32)
            following = self._slots[time + 1]
            children = following.patterns.numbers.reshape(len(patterns.rows), -1)
            largest = np.diff(following.offsets).max()
            work *= len(self._active_arms) * arms.beliefs.shape[-1]

        def solve(part: slice) -> None:
            own = Patterns(time, patterns.rows[part], offsets[part.start : part.stop + 1], values)
            if not is_last:
                later = NextSlot(self._active_arms, children[part], following.offsets, next_values)
                scratch = np.empty((2, largest))
                back_up(arms, instance.discount, own, later, scratch, self._best[time])
            order, digits = np.empty((2, count), dtype=np.int64)
            tops = np.empty((count, budget if is_last else 0))
            add_slot_rewards(arms, own, order, digits, np.empty(count), tops)

        thread_each(solve, spans(len(patterns.rows), len(patterns.rows) * _WORK_PER_CALL / work))
        return values


def _drifted(instance: Instance) -> Drifted:
    kinds, rows = instance.kinds, instance.kind_of
    moves, rewards, states = kinds.moves[rows], kinds.rewards[rows], kinds.states[rows]
    chain = [moves[:, ACTIVE]]
    for _ in range(1, instance.horizon):
        chain.append(chain[-1] @ moves[:, PASSIVE, :NEVER])
    beliefs = np.stack(chain, axis=1)
    resting, active = np.einsum("ntok,nak->anto", beliefs, rewards, order="C")
    return Drifted(beliefs, active - resting, resting, states)
