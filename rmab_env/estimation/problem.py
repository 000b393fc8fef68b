"""What a fit is asked: a log, and which matrices are unknown."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmab_env.beliefs.from_log import fingerprints, rows_of
from rmab_env.estimation.likelihood import Stretches, consecutive_sightings, stretches_of
from rmab_env.estimation.timeline import Timeline
from rmab_env.model.log import UNSEEN, Log
from rmab_env.support.arrays import Floats, Ints

_FEWEST_SAMPLED = 20  # arms


@dataclass(frozen=True)
class FitProblem:
    """A log, with what is assumed of it.

    Attributes:
        timeline: None if time is taken to change nothing.
        terms: (TERMS, K, K) the timeline's terms, once they have been fitted.
        joined: Each arm's first slot, if that is not the slot of its first row.
        doubt: Why no effect or gain should be stated, if there is a reason.
    """

    log: Log
    states: int
    action_effect: bool
    observation: Floats | None
    prior: float
    timeline: Timeline | None = None
    terms: Floats | None = None
    joined: Ints | None = None
    doubt: str = ""

    @cached_property
    def cells(self) -> tuple[Ints, Floats]:
        """As `Timeline.cells`. Without a timeline there is one cell, and no term."""
        log = self.log
        if self.timeline is None or not len(log.arm):
            return np.zeros(len(log.arm), dtype=np.int64), np.empty((1, 0))
        own = log.slot[log.arm.searchsorted(log.arm)]
        return self.timeline.cells(log, own if self.joined is None else self.joined[log.arm])

    @cached_property
    def shuffled(self) -> Ints:
        """The arms in an order that is as good as random, but depends only on their rows.

        Random numbers are dealt in this order, so that no result depends on the arms' names.
        """
        log = self.log
        keys = fingerprints(log.arm, len(log.arms), log.slot, log.state, log.action)
        order = np.lexsort((log.group_of, keys))  # arms with equal rows are still side by side
        return order[np.random.default_rng(0).permutation(len(order))]

    def sample(self, rows: float) -> "FitProblem":
        """The problem of enough arms to have so many rows."""
        sizes = np.bincount(self.log.arm, minlength=len(self.log.arms))[self.shuffled]
        return self.of_arms(
            self.shuffled[: max(_FEWEST_SAMPLED, sizes.cumsum().searchsorted(rows) + 1)]
        )

    @property
    def actions(self) -> int:
        """How many matrices a model has. Without an action effect, the second goes unused."""
        return len(self.log.actions) if self.action_effect else 2

    @property
    def fitted_actions(self) -> int:
        return len(self.log.actions) if self.action_effect else 1

    @property
    def matrix_names(self) -> tuple[str, ...]:
        """What reports call the fitted matrices."""
        is_plain = len(self.log.actions) == 2
        names = ("transition", "active_transition") if is_plain else self.log.actions
        return names[: self.fitted_actions]

    def by_action(self, rows: Floats) -> Floats:
        """(models, the log's actions, K, ...) from the rows of models."""
        matrices = rows[:, :-1].reshape(len(rows), self.actions, self.states, *rows.shape[2:])
        return matrices[:, np.arange(len(self.log.actions)) * self.action_effect]

    def by_arm(self) -> Stretches:
        return self._stretches(np.arange(len(self.log.arms)), len(self.log.arms))

    def by_group(self) -> Stretches:
        return self._stretches(self.log.group_of, len(self.log.groups))

    def _stretches(self, model_of: Ints, models: int) -> Stretches:
        (cell, design), actives = self.cells, self.fitted_actions - 1
        cells = len(design)
        by_row = model_of[self.log.arm] * cells + cell
        found = stretches_of(self.log, by_row, models * cells, actives, self.observation)
        if self.terms is not None and design.size:
            found = found._replace(factors=np.exp(np.tensordot(design, self.terms, 1)))
        cell = np.arange(models * cells).repeat(np.diff(found.by_model)) % cells
        return found._replace(by_model=found.by_model[::cells].copy(), cell=cell)

    def sightings(self) -> Ints:
        """How many times each arm was seen."""
        return np.bincount(self.log.arm[self.log.state != UNSEEN], minlength=len(self.log.arms))

    def of_arms(self, kept: Ints) -> "FitProblem":
        """The problem of these arms alone, in this order."""
        rows, arm = rows_of(self.log.arm, kept)
        groups = self.log.group_of[kept]
        log = replace(self.log.take(rows), arms=("",) * len(kept), group_of=groups, arm=arm)
        return replace(self, log=log)

    @cached_property
    def never_left(self) -> Ints:
        """States after which no arm was seen again, such as death. They are taken to absorb."""
        if self.observation is not None:
            return np.empty(0, dtype=np.int64)
        left = self.log.state[consecutive_sightings(self.log.arm, self.log.state)[0]]
        return np.setdiff1d(np.arange(self.states), left)

    def allowed(self) -> Floats:
        """1 where a model's entry may be above zero."""
        chain = np.ones((self.states, self.states))
        if not self.prior:
            chain[self.never_left] = np.eye(self.states)[self.never_left]
        return np.vstack([chain] * self.actions + [np.ones(self.states)])
