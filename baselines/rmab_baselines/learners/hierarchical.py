"""A learner that finds out how a family's arms differ, and so learns a new arm in a few sightings.

Its prior is the estimator's model of traits, fitted to every arm that it has met. Bootstrap refits
are mixed, so that the prior also holds what those arms leave open. The result is a set of models,
over which each present arm has a posterior. Under one model, an activation's gain is its advantage
if play were random afterwards. An arm's score is the posterior mean of that gain plus a multiple of
its standard deviation, which stands for what a sighting would teach.
"""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy.special import softmax

from rmab_baselines.learners.learner import History, Learner, Task, check_not_noisy
from rmab_baselines.simple import random_worths
from rmab_env import InputError, TooLargeError
from rmab_env.estimation.em import climb
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.trait_fitting import Fitter
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.model.log import Log
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_env.support.limits import MAX_HIERARCHICAL_ARMS, MAX_HIERARCHICAL_STATES

_OLDEST = 100  # an arm unseen for longer counts as this
_HIGHEST_DISCOUNT = 0.99
_FIRST_FIT, _GROWTH = 200, 4  # it fits at so many sightings, and as they grow by this factor
_REFITS, _MODELS = 8, 256
_ADDED_MOVES = 0.5  # to every entry, so that no move is ruled out for not having been seen
_OPENING_PER_ARM = 100  # sightings; more of the same arms teach less than they cost
_PANEL, _PANEL_SLOTS = 3, 100  # the opening follows so many arms per unit of budget, for so long


class Hierarchical(Learner):
    """Learns a prior over arms from all those that it meets, and each arm's model under that prior.

    Args:
        task: What it is told of its first arms.
        rng: Its random numbers.
        optimism: How many posterior standard deviations are added to an arm's expected gain.
        opening: If hidden arms pay while they rest, its first so many sightings go to an experiment
            on a few arms at a time, but at most 100 for each arm that it has met. Greedy play would
            seldom show how a resting arm moves.

    Attributes:
        prior: (models, 2 K + 1, K) equally likely models, each the passive rows, the active rows
            and the law of the first state. It is None until the first fit.

    Raises:
        InputError: If an arm is noisy, or the arms differ in their number of states.
        TooLargeError: With over 8 states or 5,000 arms.

    >>> from rmab_experiments import regret
    >>> list(regret("adherence", [Hierarchical], runs=2, episodes=3, resample=True))
    ['hierarchical']
    """

    name = "hierarchical"

    def __init__(
        self, task: Task, rng: np.random.Generator, optimism: float = 0.5, opening: int = 12_000
    ) -> None:
        super().__init__(task, rng)
        self.optimism = checks.positive_number("optimism", optimism)
        self.opening = checks.whole_number("opening", opening, low=0)
        self.prior: Floats | None = None
        self._states = int(task.states[0])
        self._rows: list[Ints] = []  # of the log, in which every episode has arms of its own
        self._logged_arms = self._sightings = self._arms_met = 0
        self._experiments = task.passive_reward[~task.observed].any()
        self.carried_to(task)

    def carried_to(self, task: Task) -> Self:
        check_not_noisy(task)
        if (task.states != self._states).any():
            raise InputError("its arms must all have the same number of states; use thompson")
        if self._states > MAX_HIERARCHICAL_STATES or task.arms > MAX_HIERARCHICAL_ARMS:
            limit = f"{MAX_HIERARCHICAL_ARMS:,} arms of {MAX_HIERARCHICAL_STATES} states"
            raise TooLargeError(f"the limit is {limit}; use thompson")
        self.task, self._arms_met = task, self._arms_met + task.arms
        self._moves: list[Ints] = []  # the present arms' sightings
        if self.prior is None:
            opening = min(self.opening, _OPENING_PER_ARM * self._arms_met)
            self._fit_at = max(_FIRST_FIT, opening if self._experiments else 0)
        else:
            self._weigh_models(self.prior)
        return self

    def scores(self, history: History) -> Floats:
        if self._sightings >= self._fit_at:
            self._fit_at, self.prior = _GROWTH * self._sightings, self._fitted()
            self._weigh_models(self.prior)
        if self.prior is None:
            if history.time % _PANEL_SLOTS == 0:
                self._panel = self.rng.permutation(self.task.arms) < _PANEL * self.task.budget
            return self._panel + self.rng.random(self.task.arms)
        beliefs = self._laws[ACTIVE, history.last_signal, np.minimum(history.age, _OLDEST)]
        gains, weights = (beliefs * self._gains).sum(axis=1), softmax(self._log_weights, axis=1)
        mean = (weights * gains).sum(axis=1)
        variance = (weights * np.square(gains - mean[:, None])).sum(axis=1)
        return np.asarray(mean + self.optimism * np.sqrt(variance))

    def learn(self, history: History, active: Flags, signals: Ints) -> None:
        if history.time == 0:
            self._logged_arms += self.task.arms
        arms, last, observed = np.arange(self.task.arms), history.last_signal, self.task.observed
        states, gaps = np.where(observed, last, signals), history.age.clip(1, _OLDEST)
        logged, slots = self._logged_arms - len(arms) + arms, np.full_like(arms, history.time)
        self._rows.append(np.array([logged, slots, states, active])[:, signals >= 0])
        self._moves.append(np.array([arms, active, last, gaps, signals])[:, signals >= 0])
        self._sightings += self._moves[-1].shape[1]
        if self.prior is not None:
            self._update(self._moves[-1])

    def _fitted(self) -> Floats:
        rows = np.hstack(self._rows)
        self._rows = [rows]
        arm, slot, state, action = rows[:, rows[0].argsort(kind="stable")]
        names = ("",) * self._logged_arms, ("",) * self._states, ("",)
        group_of = np.zeros(self._logged_arms, dtype=np.int64)
        log = Log(*names, group_of, arm, slot, state, action, has_actions=True)
        problem = FitProblem(log, self._states, True, None, _ADDED_MOVES)
        allowed = problem.allowed()[None]
        pooled = climb(problem.by_group(), allowed / self._states, allowed, 1e-4)
        fitter = Fitter(problem, pooled.counts)
        fitter.learn_curvature(peak := fitter.fit(fitter.start))
        refits = [fitter.fit(peak, self.rng) for _ in range(_REFITS)]
        models = np.concatenate([np.moveaxis(fit.models()[0], -1, 0) for fit in refits])
        shares = np.concatenate([fit.chances() for fit in refits]).cumsum() / _REFITS
        return np.asarray(models[shares.searchsorted((np.arange(_MODELS) + 0.5) / _MODELS)])

    def _weigh_models(self, models: Floats) -> None:
        """Tabulate what each model predicts, and weigh the models for each of the present arms."""
        task, moves = self.task, models[:, :-1].reshape(len(models), 2, self._states, -1)
        # The law of the state by age, model, action and last sighting, where -1 is none.
        laws = np.empty((_OLDEST + 1, len(models), 2, self._states + 1, self._states))
        laws[0] = np.eye(self._states + 1, self._states)
        laws[1, :, :, :-1], laws[1, :, :, -1] = moves, models[:, None, -1]
        for age in range(1, _OLDEST):
            laws[age + 1] = laws[age] @ moves[:, None, PASSIVE]
        self._laws = laws.transpose(2, 3, 0, 4, 1).copy()  # by action, sighting, age and state

        rewards = np.stack([task.passive_reward, task.reward], axis=1)[:, None]
        discount = min(task.discount, _HIGHEST_DISCOUNT)
        worths = random_worths(moves, rewards, task.budget / task.arms, discount)
        later = np.einsum("qij,nqj->niq", moves[:, ACTIVE] - moves[:, PASSIVE], worths)
        self._gains = (task.reward - task.passive_reward)[..., None] + discount * later
        self._log_weights = np.zeros((task.arms, len(models)))
        for seen in self._moves:
            self._update(seen)

    def _update(self, seen: Ints) -> None:
        arms, *move = seen
        self._log_weights[arms] += np.log(self._laws[tuple(move)])
