"""One method on one task with one seed: its value, and its learning curve.

On a task with `draws`, every episode of training has new arms, and scoring uses yet others. Sets of
arms differ far more in what random play earns than in what skill adds. So a point of a curve, which
is measured on other sets than the score, is moved by the difference in random play.
"""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from rmab_baselines import AverageArm
from rmab_baselines.learners.learner import task_of
from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.simple import random_value
from rmab_env import InputError, Instance, __version__
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.resampling import Resampler
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import shown
from rmab_env.support.limits import MAX_CHECKPOINTS
from rmab_experiments.evaluate import registry
from rmab_experiments.evaluate.comparison import UNSETTLED, compare
from rmab_experiments.evaluate.estimates import Estimate, student_factor
from rmab_experiments.evaluate.exact import exact_value
from rmab_experiments.evaluate.registry import LearnerFactory, PolicyLike, blamed_on
from rmab_experiments.evaluate.regret import episode_returns, returns_on_new_arms
from rmab_experiments.evaluate.spans import RUNS, Span
from rmab_experiments.evaluate.training import CURVE_SLOTS, train
from rmab_experiments.runs.digests import fingerprint
from rmab_experiments.runs.jobs import Job, Outcome
from rmab_experiments.runs.scoreboard.methods import Kind
from rmab_experiments.runs.scoreboard.tuning import Settings

EPISODES = 500  # that score a policy or a trained agent

_RANDOM_EPISODES = 10_000
_STRETCH = 100  # the slots of a learner's long run that count as an episode
_LEARNER_POINTS = 10
_SCORED_SHARE = 0.2  # a learner's last episodes
_TRAINING_STREAM = 2  # apart from the streams of the episodes


class Point(NamedTuple):
    steps: int
    mean: float
    margin: float


Measured = tuple[float, float, list[Point]]  # a value, its standard error, and the curve


@dataclass(frozen=True)
class Trial(Job):
    """With a `family` it trains on new arms, and is scored on the `draws`."""

    policy: Any  # like `family`, a name, in whose place `Cell.measure` puts any object
    kind: Kind
    observations: str
    steps: int
    seed: int
    exact: bool
    settings: Settings = field(default_factory=dict)
    checkpoints: int | None = None
    family: Any = None
    draws: Sequence[Instance] = ()
    library: str = __version__  # any other may train differently

    def key_fields(self) -> dict[str, Any]:
        draws = fingerprint(" ".join(each.fingerprint for each in self.draws))
        return asdict(replace(self, draws=())) | {"draws": draws}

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
            factory = registry.learner_factory(self.policy)
            tuned = functools.partial(factory, **self.settings)
            functools.update_wrapper(tuned, factory, ("__name__",), ())
            return (self._learn_on_new_arms if self.draws else self._learn)(instance, tuned)
        if self.kind == "policy":
            return *self._value(instance, self.policy), []
        if callable(self.policy) or registry.module_of(self.policy):
            with blamed_on(registry.label_of(self.policy), "agent"):
                agent, curve = self._train_users(instance)
        else:
            agent, curve = self._train_shipped(instance)
        return *self._value(instance, agent), curve

    def _arms(self, instance: Instance) -> dict[str, Any]:
        """The options that tell an environment, or `train`, what to play and to show."""
        played = self.family or instance
        return {"instance": played, "observations": self.observations, "resample": bool(self.draws)}

    def _policy(self, instance: Instance, player: PolicyLike) -> PolicyLike:
        """An agent is shown the task's observations, whatever it may ask for."""
        if self.kind == "agent" and hasattr(player, "predict"):  # a shared agent has none
            resample = True if self.draws else None
            return AgentPolicy(instance, player, observations=self.observations, resample=resample)
        if isinstance(self.family, str) and player == AverageArm.name:
            return AverageArm(instance, family=self.family)
        return player

    def _value(self, instance: Instance, player: PolicyLike) -> tuple[float, float]:
        """On other episodes than the curve's. One with memory cannot be evaluated exactly."""
        if self.exact:
            policy = registry.make_policy(self._policy(instance, player), instance)
            if policy.new_memory(1) is None:
                return float(exact_value(instance, policy)), 0.0
        return self._simulated(instance, player, self.seed + 1)[:2]

    def _simulated(
        self, instance: Instance, player: PolicyLike, seed: int, slots: int | None = None
    ) -> tuple[float, float, float]:
        """The mean, its standard error and its margin."""
        # Controlled rewards would need a bound for every draw.
        scored_on, rewards = (self.draws, "expected") if self.draws else ([instance], "controlled")
        count, results = len(scored_on), list[Estimate]()
        episodes = _episodes_each(scored_on, EPISODES)
        for own_seed, each in enumerate(scored_on, start=seed * count):
            named = {registry.label_of(self.policy): self._policy(each, player)}
            found = compare(each, named, episodes, own_seed, slots=slots, rewards=rewards)
            results += found.values()
        stderr = math.hypot(*(each.stderr for each in results)) / count
        margin = stderr * student_factor(count * (episodes - 1) + 1)
        return math.fsum(each.mean for each in results) / count, stderr, margin

    def _learn(self, instance: Instance, learner: LearnerFactory) -> Measured:
        slots = _STRETCH if instance.is_averaged else Span.of(instance).slots
        episodes = max(math.ceil(self.steps / slots), 2 * _LEARNER_POINTS)
        returns = episode_returns(instance, learner, episodes, self.seed, slots)
        last = Estimate.of(returns[-round(_SCORED_SHARE * episodes) :])
        return last.mean, last.stderr, _points_of(returns, slots)

    def _learn_on_new_arms(self, instance: Instance, learner: LearnerFactory) -> Measured:
        """One episode on each draw. A learner that carries something over trains first."""
        instance.check_horizon("one instance, as a learner never finishes with its first draw")
        carries = registry.new_learner(learner, instance, [0]).carried_to(task_of(instance))
        training = 0 if carries is None else math.ceil(self.steps / instance.horizon)
        family, rng = Resampler(self.family), np.random.default_rng([self.seed, _TRAINING_STREAM])
        played = [*(family.draw(rng) for _ in range(training)), *self.draws]
        random = random_values(played)
        returns = (
            returns_on_new_arms(played, learner, self.seed) - random + random[training:].mean()
        )
        scored = Estimate.of(returns[training:])
        last = Point((training + 1) * instance.horizon, scored.mean, scored.margin)
        return scored.mean, scored.stderr, [*_points_of(returns[:training], instance.horizon), last]

    def _train_shipped(self, instance: Instance) -> tuple[Any, list[Point]]:
        trained = train(
            **self._arms(instance),
            algorithm=self.policy.lower(),
            steps=self.steps,
            seed=self.seed,
            settings=self.settings,
            checkpoints=self.checkpoints,
        )
        shift = 0.0
        if self.draws:
            shift = random_values(self.draws).mean() - random_values(trained.scored_on).mean()
        curve = [Point(x["steps"], float(x["mean"] + shift), x["margin"]) for x in trained.curve]
        return trained.agent, curve

    def _train_users(self, instance: Instance) -> tuple[Any, list[Point]]:
        """The function returns an agent, or yields (steps so far, agent) as it trains."""
        env = gymnasium.make("RestlessBandit-v0", rewards="expected", **self._arms(instance))
        env.reset(seed=self.seed)  # so that a function that seeds only its own agent repeats too
        own = self.policy if callable(self.policy) else registry.imported(*self.policy.split(":"))
        given = own(env.unwrapped, self.steps, self.seed)
        if not isinstance(given, Iterator):
            given = [(getattr(given, "num_timesteps", self.steps), given)]
        curve: list[Point] = []
        slots = CURVE_SLOTS if instance.is_averaged else None
        for checkpoint in given:
            if len(curve) == MAX_CHECKPOINTS:
                raise InputError(f"it yielded over {MAX_CHECKPOINTS:,} times; yield less often")
            steps, agent = _checked(checkpoint)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", UNSETTLED)  # the margin allows for it
                mean, _, margin = self._simulated(instance, agent, self.seed, slots)
            curve.append(Point(steps, mean, margin))
        if not curve:
            raise InputError("it yielded no agent")
        return agent, curve


def _points_of(returns: Floats, slots: int) -> list[Point]:
    """A learner's curve: the mean of each tenth of its episodes, or of each two if that is more."""
    parts = min(_LEARNER_POINTS, len(returns) // 2)
    ends = np.linspace(0, len(returns), parts + 1).astype(int).tolist()
    means = {end: Estimate.of(returns[start:end]) for start, end in itertools.pairwise(ends)}
    return [Point(end * slots, each.mean, each.margin) for end, each in means.items()]


def _episodes_each(instances: Sequence[Instance], total: int) -> int:
    """A long-run average needs only a few runs."""
    return max(2, (RUNS if instances[0].is_averaged else total) // len(instances))


def random_values(instances: Sequence[Instance]) -> Floats:
    """The value of random play on each. With costs or rules it is simulated, with fixed seeds."""
    if budget_of(instances[0]).units is not None and instances[0].rules is None:
        return np.array([random_value(each) for each in instances])
    episodes = _episodes_each(instances, _RANDOM_EPISODES)
    rewards = "expected" if instances[1:] else "controlled"
    found = (compare(x, "random", episodes, n, rewards=rewards) for n, x in enumerate(instances))
    return np.array([each["random"].mean for each in found])


def _checked(checkpoint: Any) -> tuple[int, Any]:
    if not isinstance(checkpoint, tuple) or len(checkpoint) != 2:
        raise InputError(f"it must yield (steps so far, agent), not {shown(checkpoint)}")
    steps, agent = checkpoint
    # A policy would be shown the true beliefs, even where the task gives only the history.
    if not hasattr(agent, "predict"):
        raise InputError(f"it gave {shown(agent)}, not an agent with a predict method")
    return checks.whole_number("the steps so far", steps, low=0), agent
