"""A trial in which every episode of training has new arms, and scoring uses yet others.

Sets of arms differ far more in what random play earns than in what skill adds. So a point of a
curve, which is measured on other sets than the score, is moved by the difference in random play.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rmab_baselines import AverageArm
from rmab_baselines.learners.learner import task_of
from rmab_baselines.rl.agents import AgentPolicy
from rmab_env import Instance, load_instance
from rmab_env.suite.resampling import Resampler
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.evaluate.estimates import Estimate
from rmab_experiments.evaluate.registry import LearnerFactory, PolicyLike, new_learner
from rmab_experiments.evaluate.regret import returns_on_new_arms
from rmab_experiments.evaluate.training import Trained
from rmab_experiments.runs.scoreboard.trials import (
    EPISODES,
    Measured,
    Point,
    Trial,
    points_of,
    random_values,
)

_TRAINING_STREAM = 2  # apart from the streams of the episodes


@dataclass(frozen=True)
class NewArmsTrial(Trial):
    """`draws` name the instances on which it is scored. The first also names their family."""

    draws: list[str] = field(default_factory=list)

    @functools.cached_property
    def _scored_on(self) -> list[Instance]:
        return [load_instance(name) for name in self.draws]

    def _arms(self, instance: Instance) -> dict[str, Any]:
        return super()._arms(instance) | {"instance": self.draws[0], "resample": True}

    def _policy(self, instance: Instance, player: PolicyLike) -> PolicyLike:
        if player == AverageArm.name:
            return AverageArm(instance, family=self.draws[0])
        if hasattr(player, "predict"):
            return AgentPolicy(instance, player, observations=self.observations, resample=True)
        return player

    def _simulated(self, instance: Instance, player: PolicyLike, seed: int) -> tuple[float, float]:
        """Controlled rewards would need a bound for every draw, and each takes seconds."""
        count = len(self.draws)
        results: list[Estimate] = []
        for own_seed, drawn in enumerate(self._scored_on, start=seed * count):
            named = {self.policy: self._policy(drawn, player)}
            results += compare(
                drawn, named, EPISODES // count, own_seed, rewards="expected"
            ).values()
        mean = math.fsum(each.mean for each in results) / count
        return mean, math.hypot(*(each.stderr for each in results)) / count

    def _curve_of(self, trained: Trained) -> list[Point]:
        shift = random_values(self._scored_on).mean() - random_values(trained.scored_on).mean()
        return [x._replace(mean=float(x.mean + shift)) for x in super()._curve_of(trained)]

    def _learn(self, instance: Instance, learner: LearnerFactory) -> Measured:
        """One episode on each draw. A learner that carries something over trains first."""
        carries = new_learner(learner, instance, [0]).carried_to(task_of(instance)) is not None
        training = math.ceil(self.steps / instance.horizon) if carries else 0
        family, rng = Resampler(self.draws[0]), np.random.default_rng([self.seed, _TRAINING_STREAM])
        played = [*(family.draw(rng) for _ in range(training)), *self._scored_on]
        random = random_values(played)
        returns = (
            returns_on_new_arms(played, learner, self.seed) - random + random[training:].mean()
        )
        scored = Estimate.of(returns[training:])
        curve = points_of(returns[:training], instance.horizon)
        last = Point((training + 1) * instance.horizon, scored.mean, scored.margin)
        return scored.mean, scored.stderr, [*curve, last]
