"""Estimated arms, and how far to trust them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.estimation import effects, intervals
from rmab_env.estimation.cautions import CALLS_ALONE, ORDERS, VISITED
from rmab_env.estimation.em import Peak
from rmab_env.estimation.forecasts import HeldOut
from rmab_env.estimation.pooling import CERTAIN
from rmab_env.estimation.population import Population, Posterior, fit_population
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.stored import StoredFit, save_fit
from rmab_env.files.paths import PathLike
from rmab_env.model.arm import Arm
from rmab_env.model.instance import Instance
from rmab_env.model.log import Log
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, TooLargeError
from rmab_env.support.result import Result, Row, Table
from rmab_env.support.text import counted

FORMATS = dict.fromkeys(("probability", "low", "high", "effect"), ".4f") | {"visits": ",.1f"}
EFFECTS_TITLE = "What acting adds to the next slot's expected reward, with 95% intervals"


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(Result):
    """The result of `fit_arms`: estimated arms, and how far to trust them. It prints as a report.

    Attributes:
        arms: An `Arm` for each arm of the log, with its name.
        states: The states' names, in the order of the matrices.
        log_likelihood: That of the log under `arms`. It is conditional on each arm's first state,
            unless signals are noisy.
        groups: By name, the group's average arm, which also serves for a new member.
        strength: The weight of the group in each row of an arm, as a number of transitions. It is
            0 for no pooling, and infinite where arms are no different from their group.
        visits: (arms, actions, K) the expected transitions from each state, under each action.
        held_out: A `HeldOut`, or None if the log is too short to hold any of it out.
        notes: What was assumed or left out, and what the log cannot identify.

    >>> log = {"arm": ["a"] * 9, "time": list(range(9)), "state": [0, 0, 0, 0, 1, 1, 1, 1, 0]}
    >>> fitted = fit_arms(log, reward=[0, 1], pooling="all")
    >>> fitted.instance(budget=1, discount=0.9, horizon=10).arm_names
    ['a']
    """

    arms: Sequence[Arm]
    states: tuple[str, ...]
    log_likelihood: float
    groups: dict[str, Arm]
    strength: float
    visits: Floats
    held_out: HeldOut | None
    notes: tuple[str, ...]
    _problem: FitProblem
    _peaks: tuple[Peak, Peak]  # the groups', and the arms'
    _partial: Posterior | None = None  # what a partly pooled fit's arms come from
    _population: Population | None = None  # if it has been fitted already
    _reward_question: str = ""  # what must be answered before the rewards are used
    _is_effect_open: bool = False  # as in `StoredFit`

    @property
    def log(self) -> Log:
        """The log that was fitted."""
        return self._problem.log

    @property
    def action_effect(self) -> bool:
        """Whether the active matrix was fitted apart from the passive one."""
        return self._problem.action_effect

    @cached_property
    def _posterior(self) -> Posterior:
        """Whatever the pooling, effects and gains are judged by a model in which arms differ."""
        return self._partial or Posterior(
            self._population or fit_population(self._problem, self._peaks[0].counts)[0]
        )

    @cached_property
    def effects(self) -> list[Row]:
        """What acting adds to the next slot's expected reward, by group and state.

        Each row has `action`, `group`, `state`, `effect`, and the `low` and `high` ends of a 95%
        interval. An action's first row averages all arms and states. Without `action_effect` there
        are no rows. Nor are there if acting cannot be told from a change over time, and then
        `findings` says why.
        """
        if not self.action_effect or self._problem.doubt:
            return []
        arm = self.arms[0]
        rewards = arm.passive_reward if np.ptp(arm.passive_reward) else arm.reward
        return effects.effects(self._posterior, self.states, rewards)

    @cached_property
    def group_intervals(self) -> Floats:
        """(groups, actions, K, K, 2) like `intervals`, for each group's average arm."""
        partial = self._partial
        odds = partial.group_log_odds() if partial and partial.has_traits else self._group_log_odds
        return self._problem.by_action(intervals.ends(self._peaks[0].models, *odds))

    @cached_property
    def intervals(self) -> Floats:
        """(arms, actions, K, K, 2) the 95% interval of each entry of each action's matrix."""
        problem, (groups, arms), group_of = self._problem, self._peaks, self.log.group_of
        if self._partial is not None:
            strengths, near = self._partial.row_strengths(), self._partial.centres
            middles, centre_variances = self._partial.log_odds()
            if strengths.min() == math.inf:
                return problem.by_action(intervals.ends(arms.models, middles, centre_variances))
        elif self.strength == math.inf:
            return self.group_intervals[group_of]
        else:
            strengths, near = np.array(self.strength), groups.models[group_of]
            centre_variances = self._group_log_odds[1][group_of] if self.strength else np.array(0)
        strengths = np.minimum(strengths, CERTAIN**0.5).reshape(-1, 1, 1)
        middles, variances = intervals.log_odds(
            problem.by_arm(), arms.models, strengths * near + problem.prior, problem
        )
        lean = strengths / np.maximum(strengths + arms.counts.sum(axis=2, keepdims=True), 1e-300)
        if self._partial is not None:  # its estimate is not the peak under one Dirichlet prior
            by_counts = (strengths <= 1) | self._partial.by_traits.is_weighted_down[:, None, None]
            middles = np.where(by_counts, middles, intervals.logit(arms.models))
        variances += lean**2 * centre_variances  # the centre is itself an estimate
        if self._partial is None and problem.timeline is not None:
            variances += self._posterior.group_log_odds()[1][group_of]
        return self._problem.by_action(intervals.ends(arms.models, middles, variances))

    @cached_property
    def _group_log_odds(self) -> tuple[Floats, Floats]:
        problem, models = self._problem, self._peaks[0].models
        odds = intervals.log_odds(problem.by_group(), models, np.array(problem.prior), problem)
        if problem.timeline is None:
            return odds
        # The curvature takes the terms in time as known, and the refits do not.
        return odds[0], np.maximum(odds[1], self._posterior.group_log_odds()[1])

    def instance(self, budget: Any, discount: float, horizon: float, **more: Any) -> Instance:
        """The arms as an instance. Further arguments are those of `Instance`."""
        _check_rewards(self)
        return Instance(self.arms, budget, discount, horizon, **more)

    def save(self, path: PathLike, budget: Any, discount: float, horizon: float) -> None:
        """Write a .json instance file that also keeps all that `plan` needs of the fit.

        It has the arms' names, groups and matrices, but none of their rows. A new file is private.
        """
        save_fit(self.instance(budget, discount, horizon), stored_fit(self), path)

    def rows(self, *, with_intervals: bool = True) -> list[Row]:
        """A row for each entry of each arm's matrices, with its 95% interval."""
        ends = self.intervals if with_intervals else None
        return self._entries("arm", self.log.arms, self._peaks[1], ends)

    def group_rows(self, *, with_intervals: bool = True) -> list[Row]:
        """Like `rows`, for the groups."""
        ends = self.group_intervals if with_intervals else None
        return self._entries("group", self.log.groups, self._peaks[0], ends)

    def _entries(
        self, kind: str, names: Sequence[str], peak: Peak, ends: Floats | None
    ) -> list[Row]:
        matrices = self._problem.matrix_names
        chances = self._problem.by_action(peak.models)
        visits = self._problem.by_action(peak.counts).sum(axis=3, keepdims=True)
        low, high = (np.nan, np.nan) if ends is None else (ends[..., 0], ends[..., 1])
        columns = np.broadcast_arrays(chances, low, high, visits)
        numbers = (each[:, : len(matrices)].ravel().tolist() for each in columns)
        places = itertools.product(names, matrices, self.states, self.states)
        keys = kind, "matrix", "from", "to", "probability", "low", "high", "visits"
        return [
            dict(zip(keys, place + values, strict=True))
            for place, values in zip(places, zip(*numbers, strict=True), strict=True)
        ]

    def findings(self) -> list[str]:
        """The effect of acting, the pooling, unvisited rows and held-out scores, in words."""
        if self.strength == math.inf:
            pooled = "Each arm has its group's matrices."
        elif self.strength:
            pooled = (
                "Arms differ, and each one's estimate is shrunk toward its group's (prior weight: "
                f"about {self.strength:g} transitions)."
            )
        else:
            pooled = "Each arm is fitted alone."
        found = verdicts(self)
        found.append(f"{pooled} The log-likelihood is {self.log_likelihood:,.4f}.")
        if (unvisited := self.unvisited).any():
            found.append(
                f"{unvisited.sum():,} of the arms' {unvisited.size:,} matrix rows were never "
                "visited in the log, so they rest on the group or the prior."
            )
        return [*found, str(self.held_out or "The log is too short to hold any of it out.")]

    @property
    def unvisited(self) -> NDArray[np.bool_]:
        """(arms, matrices fitted, K) the rows with under half an expected move."""
        return self.visits[:, : self._problem.fitted_actions] < VISITED

    def _shown(self) -> list[Table | str]:
        try:
            rows, lacking = self.group_rows(), []
        except TooLargeError as error:
            rows, lacking = self.group_rows(with_intervals=False), [f"No intervals: {error}."]
        title = f"{counted(len(self.arms), 'fitted arm')}: the groups' matrices, with 95% intervals"
        tables = [Table("groups", rows, title, FORMATS)]
        if self.effects:
            tables.append(Table("effects", self.effects, EFFECTS_TITLE, FORMATS))
        return [*premises(self), *tables, *lacking, *self.findings(), *self.notes]


def premises(fitted: Fitted) -> list[str]:
    """What to know of how the log was taken, before any result."""
    has_order = fitted.log.has_actions or fitted.action_effect
    return [ORDERS[fitted.log.state_seen]] * has_order + [CALLS_ALONE] * fitted._is_effect_open


def verdicts(fitted: Fitted) -> list[str]:
    """Each action's effect in words, or why none is stated."""
    doubt = fitted._problem.doubt
    return [doubt] if doubt else effects.verdicts(fitted.effects)


def stored_fit(fitted: Fitted, *, with_error: bool = True) -> StoredFit:
    """What a plan needs beside the arms. The error may take further fitting."""
    _check_rewards(fitted)
    log, population = fitted.log, None
    if with_error:
        is_pooled = fitted._partial is None and fitted.strength == math.inf
        basis = "group" if is_pooled else "traits" if fitted._posterior.has_traits else "counts"
        population = Population(fitted._problem, fitted._posterior.fits, basis)
    reading = log.reading | {"state_seen": log.state_seen}
    rows_per_arm = len(log.arm) / len(log.arms)
    return StoredFit(fitted.groups, reading, fitted._is_effect_open, population, rows_per_arm)


def _check_rewards(fitted: Fitted) -> None:
    """Refuse rewards that were matched to states by the alphabet."""
    if fitted._reward_question:
        raise InputError(f"fit again: {fitted._reward_question}")
