"""What a learner has seen, in the form that the estimator's likelihood takes.

Each arm gets one extra state, which is left for good before the first slot. Its row is then the
law of the first state, and an episode's first sighting is a move like any other.
"""

import numpy as np

from rmab_baselines.learners.learner import History, Task
from rmab_env.estimation.em import Peak, climb, normalised
from rmab_env.estimation.likelihood import (
    Stretches,
    counted_stretches,
    expected_counts,
    merged_moves,
)
from rmab_env.support.arrays import Flags, Floats, Ints

_TOLERANCE = 2e-3
_ARM, _FROM, _ACTION, _GAP, _TO = range(5)


class Evidence:
    """Counts of moves between sightings, and the matrices that they suggest.

    Attributes:
        allowed: (arms, 2 (K + 1) + 1, K + 1) 1 where a model's entry may be above zero.
        tied: (arms,) whether A is taken to be P. That is the paper's model, so it is assumed for a
            hidden arm that pays only when active, until the sightings speak against it.
        estimate: The likeliest models, with one move added to every entry.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._start = task, task.reward.shape[1]
        real = np.arange(self._start + 1) < task.states[:, None]
        self.allowed = np.repeat(real[:, None], 2 * self._start + 3, axis=1).astype(float)
        self.tied = ~task.observed & ~task.passive_reward.any(axis=1)
        self.estimate = normalised(self.allowed, self.allowed)
        self._moves, self._weights = np.empty((0, 5), dtype=np.int64), np.empty(0)
        self._fresh: list[tuple[Ints, Ints, Flags, Ints]] = []
        self._tested_at = 8.0

    def add(self, history: History, active: Flags, signals: Ints) -> None:
        self._fresh.append((history.last_signal, history.age, active, signals))

    def refit(self) -> None:
        """Bring `estimate` and `stretches` up to date."""
        if self._fresh:
            self._gather()
        if self.tied.any() and self._weights.sum() > 2 * self._tested_at:
            self._tested_at = self._weights.sum()
            self._untie()
        self.stretches = self._stretches(self.tied, self._weights)
        self.estimate = self._peak(self.stretches).models

    def support(self) -> Floats:
        """(arms, rows, 1) the sightings behind each row. A gap's slots share one sighting."""
        shared = self._stretches(self.tied, self._weights / self._moves[:, _GAP])
        return expected_counts(shared, self.estimate)[1].sum(axis=2, keepdims=True)

    def direct_counts(self) -> Floats:
        """Shaped like `estimate`: the moves that were seen from one slot to the next."""
        single, counts = self._moves[:, _GAP] == 1, np.zeros(self.allowed.shape)
        arms, source, action, _, target = self._moves[single].T
        rows = source + (self._start + 1) * action * ~self.tied[arms]
        counts[arms, rows, target] = self._weights[single]
        return counts

    def matrices(self, models: Floats) -> tuple[Floats, Floats, Floats]:
        """The models' P, A and law of the first state."""
        passive = models[:, : self._start + 1, :-1]
        active = np.where(self.tied[:, None, None], passive, models[:, self._start + 1 : -1, :-1])
        return passive[:, :-1], active[:, :-1], active[:, -1]

    def _gather(self) -> None:
        last, age, active, signals = map(np.array, zip(*self._fresh, strict=True))
        self._fresh.clear()
        shown = slots, arms = np.nonzero(signals >= 0)
        source = np.where(last[shown] < 0, self._start, last[shown])
        action = np.where(self._task.observed[arms], active[slots, arms], True)
        new = np.column_stack([arms, source, action, np.maximum(age[shown], 1), signals[shown]])
        moves, weights = np.vstack([self._moves, new]), np.append(self._weights, np.ones(len(new)))
        self._moves, self._weights = merged_moves(moves, weights)

    def _stretches(self, tied: Flags, weights: Floats) -> Stretches:
        moves = self._moves.copy()
        moves[tied[moves[:, _ARM]], _ACTION] = 0
        return counted_stretches(self._task.arms, self._start + 1, moves, weights)

    def _peak(self, stretches: Stretches) -> Peak:
        return climb(stretches, self.estimate, self.allowed, _TOLERANCE)

    def _untie(self) -> None:
        """By the Bayesian information criterion, with a margin for testing again and again."""
        one, two = (
            self._peak(self._stretches(tied, self._weights)).log_likelihoods
            for tied in (self.tied, np.zeros_like(self.tied))
        )
        sightings = np.bincount(self._moves[:, _ARM], self._weights, self._task.arms)
        added = self._task.states * (self._task.states - 1)
        self.tied &= two - one <= 2 + added * np.log1p(sightings) / 2
