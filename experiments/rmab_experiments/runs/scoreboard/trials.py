"""One method on one task with one seed: its discounted reward, and its learning curve."""

import functools
import itertools
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.simple import random_slot_rewards
from rmab_env import InputError, Instance, __version__
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import shown
from rmab_experiments.evaluate.comparison import compare
from rmab_experiments.evaluate.estimates import Estimate, student_factor
from rmab_experiments.evaluate.exact import exact_value
from rmab_experiments.evaluate.registry import (
    LearnerFactory,
    PolicyLike,
    blamed_on,
    imported,
    learner_factory,
    module_of,
)
from rmab_experiments.evaluate.regret import episode_returns
from rmab_experiments.evaluate.training import Trained, train
from rmab_experiments.runs.jobs import Job, Outcome
from rmab_experiments.runs.scoreboard.tasks import Kind
from rmab_experiments.runs.scoreboard.tuning import Settings

EPISODES = 500  # that score a policy or a trained agent
MAX_CHECKPOINTS = 1_000

_LEARNER_POINTS = 10
_SCORED_SHARE = 0.2  # a learner's last episodes


class Point(NamedTuple):
    steps: int
    mean: float
    margin: float


Measured = tuple[float, float, list[Point]]  # a value, its standard error, and the curve


@dataclass(frozen=True)
class Trial(Job):
    policy: str
    kind: Kind
    observations: str
    steps: int
    seed: int
    exact: bool
    settings: Settings = field(default_factory=dict)
    checkpoints: int | None = None
    library: str = __version__  # any other may train differently

    def measure(self, instance: Instance) -> Outcome:
        began = time.process_time()
        mean, stderr, curve = self._measured(instance)
        seconds = time.process_time() - began
        return {"mean": mean, "stderr": stderr, "seconds": seconds, "curve": curve}

    def is_sound(self, outcome: Outcome) -> bool:
        has_curve = {tuple(map(type, point)) for point in outcome["curve"]} == {(int, float, float)}
        is_whole = outcome["curve"] == [] if self.kind == "policy" else has_curve
        return super().is_sound(outcome) and is_whole and isinstance(outcome["seconds"], float)

    def _measured(self, instance: Instance) -> Measured:
        if self.kind == "learner":
            return self._learn(instance, self._learner())
        if self.kind == "policy":
            return *self._value(instance, self.policy), []
        if module_of(self.policy):
            with blamed_on(self.policy, "agent"):
                agent, curve = self._train_users(instance)
        else:
            agent, curve = self._train_shipped(instance)
        return *self._value(instance, agent), curve

    def _learner(self) -> LearnerFactory:
        factory = learner_factory(self.policy)
        tuned = functools.partial(factory, **self.settings)
        return functools.update_wrapper(tuned, factory, ("__name__",), ())

    def _arms(self, instance: Instance) -> dict[str, Any]:
        """The options that tell an environment, or `train`, what to play and to show."""
        return {"instance": instance, "observations": self.observations}

    def _policy(self, instance: Instance, player: PolicyLike) -> PolicyLike:
        """An agent is shown the task's observations, whatever it may ask for."""
        if hasattr(player, "predict"):
            return AgentPolicy(instance, player, observations=self.observations)
        return player

    def _value(self, instance: Instance, player: PolicyLike) -> tuple[float, float]:
        """On other episodes than the curve's. One with memory cannot be evaluated exactly."""
        policy = self._policy(instance, player)
        has_memory = isinstance(policy, AgentPolicy) and policy.new_memory(1) is not None
        if self.exact and not has_memory:
            return float(exact_value(instance, policy)), 0.0
        return self._simulated(instance, player, self.seed + 1)

    def _simulated(self, instance: Instance, player: PolicyLike, seed: int) -> tuple[float, float]:
        named = {self.policy: self._policy(instance, player)}
        result = compare(instance, named, EPISODES, seed, rewards="controlled")[self.policy]
        return result.mean, result.stderr

    def _learn(self, instance: Instance, learner: LearnerFactory) -> Measured:
        episodes = max(math.ceil(self.steps / instance.horizon), 2 * _LEARNER_POINTS)
        returns = episode_returns(instance, learner, episodes, self.seed)
        last = Estimate.of(returns[-round(_SCORED_SHARE * episodes) :])
        return last.mean, last.stderr, points_of(returns, instance.horizon)

    def _train_shipped(self, instance: Instance) -> tuple[Any, list[Point]]:
        trained = train(
            **self._arms(instance),
            algorithm=self.policy.lower(),
            steps=self.steps,
            seed=self.seed,
            settings=self.settings,
            checkpoints=self.checkpoints,
        )
        return trained.agent, self._curve_of(trained)

    def _curve_of(self, trained: Trained) -> list[Point]:
        return [Point(**point) for point in trained.curve]

    def _train_users(self, instance: Instance) -> tuple[Any, list[Point]]:
        """The function returns an agent, or yields (steps so far, agent) as it trains."""
        env = gymnasium.make("RestlessBandit-v0", rewards="expected", **self._arms(instance))
        given = imported(*self.policy.split(":"))(env.unwrapped, self.steps, self.seed)
        if not isinstance(given, Iterator):
            given = [(getattr(given, "num_timesteps", self.steps), given)]
        curve: list[Point] = []
        for checkpoint in given:
            if len(curve) == MAX_CHECKPOINTS:
                raise InputError(f"it yielded over {MAX_CHECKPOINTS:,} times; yield less often")
            steps, agent = _checked(checkpoint)
            mean, stderr = self._simulated(instance, agent, self.seed)
            curve.append(Point(steps, mean, stderr * student_factor(EPISODES)))
        if not curve:
            raise InputError("it yielded no agent")
        return agent, curve


def points_of(returns: Floats, horizon: int) -> list[Point]:
    """A learner's curve: the mean of each tenth of its episodes, or of each two if that is more."""
    parts = min(_LEARNER_POINTS, len(returns) // 2)
    ends = np.linspace(0, len(returns), parts + 1).astype(int).tolist()
    means = {end: Estimate.of(returns[start:end]) for start, end in itertools.pairwise(ends)}
    return [Point(end * horizon, each.mean, each.margin) for end, each in means.items()]


def random_values(instances: Iterable[Instance]) -> Floats:
    """The expected discounted reward of random play on each instance."""
    return np.array(
        [x.discount ** np.arange(x.horizon) @ random_slot_rewards(x) for x in instances]
    )


def _checked(checkpoint: Any) -> tuple[int, Any]:
    if not isinstance(checkpoint, tuple) or len(checkpoint) != 2:
        raise InputError(f"it must yield (steps so far, agent), not {shown(checkpoint)}")
    steps, agent = checkpoint
    # A policy would be shown the true beliefs, even where the task gives only the history.
    if not hasattr(agent, "predict"):
        raise InputError(f"it gave {shown(agent)}, not an agent with a predict method")
    return checks.whole_number("the steps so far", steps, low=0), agent
