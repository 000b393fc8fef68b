"""Learners that estimate the matrices, and rank arms by the Whittle index of what they estimate.

They plan again after the square root of twice the slots played. An arm unseen for longer than 30
slots counts as 30.

If hidden arms pay while they rest, a wrong estimate confirms itself: an arm that is always
activated never shows how it rests, and a neglected one shows nothing. The learners then play some
spells at random, and fewer as time passes.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy.special import gammaln

from rmab_baselines.learners.evidence import Evidence
from rmab_baselines.learners.learner import History, Learner, Task, check_not_noisy
from rmab_env import Instance
from rmab_env.estimation.em import normalised
from rmab_env.estimation.likelihood import expected_counts
from rmab_env.model.view import simulated_view
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Floats, Ints
from rmab_policies import Whittle

_OLDEST = 30
_CANDIDATES = 32
_SPELL, _EXPLORING = 25, 20  # in slots, and in activations of each arm


class ModelLearner(Learner):
    """Subclasses choose the models to plan with.

    Args:
        max_discount: Indices are taken at this discount, or at the task's if that is less.
    """

    def __init__(self, task: Task, rng: np.random.Generator, max_discount: float = 0.99) -> None:
        super().__init__(task, rng)
        check_not_noisy(task)
        self.max_discount = checks.share("max_discount", max_discount)
        self.evidence, self.played = Evidence(task), 0
        self._plan_at, self._arms = 0.0, np.arange(task.arms)
        self._ages = min(task.horizon, _OLDEST)
        self._explores, self._in_spell = task.passive_reward[~task.observed].any(), False

    @abstractmethod
    def models(self) -> list[Floats]:
        """Models shaped like `evidence.estimate`. An arm's score is its highest index in any."""

    def scores(self, history: History) -> Floats:
        if self._explores and self.played % _SPELL == 0:
            visits = self.played * self.task.budget / self.task.arms
            self._in_spell = self.rng.random() ** 2 * visits <= _EXPLORING
        if self._in_spell:
            return self.rng.random(self.task.arms)
        if self.played >= self._plan_at:
            self._plan_at = self.played + math.sqrt(2 * self.played)
            self.evidence.refit()
            self._table = self._indices(self.models())
            # Alike estimates would otherwise always favour the first arms.
            self._table -= 1e-9 * (np.ptp(self._table) or 1.0) * self.rng.random(self.task.arms)
        return self._table[history.last_signal, np.minimum(history.age, self._ages), self._arms]

    def learn(self, history: History, active: Flags, signals: Ints) -> None:
        self.evidence.add(history, active, signals)
        self.played += 1

    def _indices(self, models: list[Floats]) -> Floats:
        """The highest in any model, by last signal (-1 included), age and arm."""
        # The models' arms go in one instance, as setting up costs more than the indices.
        task, whose = self.task, np.tile(self._arms, len(models))
        matrices = zip(*map(self.evidence.matrices, models), strict=True)
        passive, active, first = map(np.concatenate, matrices)
        table = np.zeros((task.reward.shape[1] + 1, self._ages + 1, len(whose)))
        discount = min(task.discount, self.max_discount)
        settings: dict[str, Any] = {"budget": 1, "discount": discount, "horizon": self._ages}
        for states, observed in set(zip(task.states.tolist(), task.observed.tolist(), strict=True)):
            arms = np.flatnonzero(((task.states == states) & (task.observed == observed))[whose])
            paid, matrix = np.s_[whose[arms], :states], np.s_[arms, :states, :states]
            fields = passive[matrix], task.reward[paid], first[arms, :states], active[matrix]
            instance = Instance.from_arrays(
                *fields, task.passive_reward[paid], observed=observed, **settings
            )
            signals, ages = (
                np.mgrid[:states, :1] if observed else np.mgrid[-1:states, 1 : self._ages + 1]
            )
            signals, ages = signals.reshape(-1, 1), ages.reshape(-1, 1)
            last, age = signals.repeat(len(arms), axis=1), ages.repeat(len(arms), axis=1)
            unread = np.zeros((*age.shape, states))  # the policy's tables go by history
            view = simulated_view(instance, unread, last, age, 0, None)
            table[signals, ages, arms] = Whittle(instance).scores(view)
        return table.reshape(*table.shape[:2], len(models), task.arms).max(axis=2)


class PlugIn(ModelLearner):
    """Takes its estimate for the truth (certainty equivalence), so it may give up on a good arm.

    Args:
        task, rng: As in `Learner`.
        opening: It plays at random until each arm has been activated about so many times.
        **settings: `max_discount`, the highest discount at which indices are taken.

    Raises:
        InputError: If an arm is noisy, or a setting is invalid.

    >>> list(regret("six-arm", [PlugIn], runs=2))
    ['plug-in']
    """

    name = "plug-in"

    def __init__(
        self, task: Task, rng: np.random.Generator, opening: int = 20, **settings: float
    ) -> None:
        super().__init__(task, rng, **settings)
        self.opening = checks.whole_number("opening", opening, low=0)

    def scores(self, history: History) -> Floats:
        if self.played * self.task.budget < self.opening * self.task.arms:
            return self.rng.random(self.task.arms)
        return super().scores(history)

    def models(self) -> list[Floats]:
        return [self.evidence.estimate]


class Thompson(ModelLearner):
    """Plans with a draw from the posterior, after Jung, Abeille and Tewari (arXiv:1910.05654).

    The prior is uniform. An observed arm's posterior is Dirichlet. A hidden arm's is approximated
    by importance resampling, in the place of their grid, which serves only two states. A draw
    never ranks a hidden arm below its estimate (May et al., 2012).

    Args:
        task, rng: As in `Learner`.
        sampled_share: The chance that an arm is planned on a draw, and not on its estimate. The
            default is 1 if every arm is observed, and otherwise 0.5.
        **settings: `max_discount`, the highest discount at which indices are taken.

    Raises:
        InputError: If an arm is noisy, or a setting is invalid.

    >>> list(regret("six-arm", [Thompson], runs=2))
    ['thompson']
    """

    name = "thompson"

    def __init__(
        self,
        task: Task,
        rng: np.random.Generator,
        sampled_share: float | None = None,
        **settings: float,
    ) -> None:
        super().__init__(task, rng, **settings)
        if sampled_share is None:
            sampled_share = 1 if task.observed.all() else 0.5
        self.sampled_share = checks.share("sampled_share", sampled_share)

    def models(self) -> list[Floats]:
        evidence, arms = self.evidence, self._arms
        direct = evidence.direct_counts()
        if self.task.observed.all():
            drawn = normalised(self.rng.gamma(direct + evidence.allowed), evidence.estimate)
            return [self._in_part(drawn)]
        # Gaps can leave ridges and second peaks, so half the candidates heed direct moves only.
        totals = evidence.support() + self.task.states[:, None, None]
        counts = np.stack([direct, np.maximum(evidence.estimate * totals - 1, 0)])
        shapes, each = counts + evidence.allowed, _CANDIDATES // 2
        drawn = normalised(self.rng.gamma(shapes.repeat(each, axis=0)), evidence.estimate)
        flat = drawn.reshape(-1, *direct.shape[1:])
        fits = expected_counts(evidence.stretches, flat, np.tile(arms, _CANDIDATES))[0]
        scales = gammaln(shapes.sum(axis=3)).sum(axis=2) - gammaln(counts + 1).sum(axis=(2, 3))
        logs = np.log(np.maximum(drawn, 1e-300))
        densities = np.einsum("qnij,cnij->qcn", counts, logs) + scales[:, None]
        weights = fits.reshape(_CANDIDATES, -1) - np.logaddexp(*densities)
        picked = drawn[(weights + self.rng.gumbel(size=weights.shape)).argmax(axis=0), arms]
        return [self._in_part(picked), evidence.estimate]

    def _in_part(self, drawn: Floats) -> Floats:
        """The drawn models for the sampled share of the arms, and the estimate for the others."""
        if (share := self.sampled_share) == 1:
            return drawn
        return np.where(self.rng.random((len(drawn), 1, 1)) < share, drawn, self.evidence.estimate)


class Optimistic(ModelLearner):
    """Plans as if every row leaned toward the best-paying state, as far as its sightings allow.

    Args:
        task, rng: As in `Learner`.
        radius: Multiplies how far a row leans, which at 1 is Hoeffding's radius.
        doubt_resting: Also try passive rows that lean toward the worst state, and take the higher
            index. By default only for hidden arms, whose passive rows are learnt by activating
            them. An observed arm's are learnt by resting it, which the doubt would prevent.
        **settings: `max_discount`, the highest discount at which indices are taken.

    Raises:
        InputError: If an arm is noisy, or a setting is invalid.

    >>> list(regret("six-arm", [Optimistic], runs=2))
    ['optimistic']
    """

    name = "optimistic"

    def __init__(
        self,
        task: Task,
        rng: np.random.Generator,
        radius: float = 0.3,
        doubt_resting: bool | None = None,
        **settings: float,
    ) -> None:
        super().__init__(task, rng, **settings)
        self.radius = checks.positive_number("radius", radius)
        self.doubt_resting = (
            None if doubt_resting is None else checks.flag("doubt_resting", doubt_resting)
        )

    def models(self) -> list[Floats]:
        evidence, task = self.evidence, self.task
        paid = np.where(evidence.allowed[:, 0, :-1], task.reward + task.passive_reward, np.nan)
        best, worst = (
            np.eye(paid.shape[1] + 1)[pick(paid, axis=1), None]
            for pick in (np.nanargmax, np.nanargmin)
        )
        # Hoeffding's radius for one probability, at a risk of one over the slots played.
        hoeffding = np.sqrt(math.log(self.played + 2) / (2 * evidence.support() + 1e-9))
        lean = (self.radius * hoeffding).clip(max=0.9)
        rosy = (1 - lean) * evidence.estimate + lean * best
        doubts = ~task.observed if self.doubt_resting is None else self.doubt_resting
        if not (doubted := doubts & ~evidence.tied).any():
            return [rosy]
        bleak = (1 - lean) * evidence.estimate + lean * worst
        passive_rows = np.arange(rosy.shape[1]) < paid.shape[1]
        return [rosy, np.where(passive_rows[:, None] & doubted[:, None, None], bleak, rosy)]
