"""Train PPO, DQN or the shared agent on the batched simulator, scoring the agent as it learns."""

from __future__ import annotations

import functools
import inspect
import io
import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim

from rmab_baselines.rl.agents import training_record
from rmab_baselines.rl.saved import TRAINED_ON, stable_baselines
from rmab_env import InputError, Instance, TooLargeError
from rmab_env.envs.observations import observation_space
from rmab_env.files.atomic import write_atomically
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.resampling import FamilyLike, Resampler, source_of
from rmab_env.support import checks
from rmab_env.support.errors import located
from rmab_env.support.limits import MAX_TRAINING_STEPS, MAX_WEIGHTS
from rmab_env.support.progress import Progress
from rmab_experiments.evaluate.comparison import UNSETTLED, compare, sharpest_rewards
from rmab_experiments.evaluate.estimates import Estimate
from rmab_experiments.evaluate.spans import Span

DEFAULT_STEPS = {"ppo": 1_000_000, "dqn": 200_000}
ALGORITHMS = (*DEFAULT_STEPS, "shared")  # whose default steps depend on the instance

_CHECKPOINTS = 20
_SCORED_DRAWS, _CHECKPOINTS_ON_DRAWS = 5, 4
_HIDDEN_UNITS = 64  # in each layer of Stable-Baselines3's networks
_BUFFER_ENTRIES = 2.5e7  # observation entries that a learner may keep
_SCORING_ARM_STEPS = 2e6
CURVE_SLOTS = 1_000  # for a long-run average
_HIGHEST_GAMMA = 0.99  # without a horizon
_NOT_SETTINGS = {"policy", "env", "seed", "device"}


@dataclass(frozen=True)
class Trained:
    """The result of `train`: an agent and its learning curve, with the settings that made them.

    Attributes:
        agent: The agent, which `compare` takes as a policy.
        curve: A row for each checkpoint, with its `steps`, and the `mean` and 95% `margin` of the
            greedy policy's value.
        seconds: How long the training took.
        scored_on: The instances over which the curve is averaged.

    >>> train("six-arm", "dqn", steps=64, checkpoints=1).curve[0]["steps"]
    0
    """

    agent: Any
    algorithm: str
    seed: int
    curve: list[dict[str, Any]]
    seconds: float
    observations: str = "beliefs"
    resample: bool = False
    scored_on: tuple[Instance, ...] = ()

    def save(self, path: Path) -> Path:
        """Write the agent to a .zip file, whose path then serves as a policy."""
        archive = io.BytesIO()
        self.agent.save(archive)
        return write_atomically(path, archive.getvalue())


def check_network(
    instance: Instance, algorithm: str, observations: str, resample: bool = False
) -> None:
    """Refuse DQN unless an action is one arm, and networks that read too many arms at once."""
    if algorithm == "shared":
        with located("the algorithm shared"):
            instance.check_horizon("PPO")
            if instance.rules is not None:
                raise InputError(
                    "it cannot learn rules; use PPO, or train it on the arms without their rules, "
                    "as it is held to those of any instance that it plays"
                )
        return
    if algorithm == "dqn" and (units := budget_of(instance).units) != 1:
        has = "costs or more than two actions" if units is None else units
        raise InputError(f"DQN needs budget 1, and this instance has {has}; use PPO or shared")
    inputs = flatdim(observation_space(instance, kind=observations, resample=resample))
    outputs = math.prod(budget_of(instance).score_shape)
    if (weights := _HIDDEN_UNITS * (2 * inputs + outputs)) > MAX_WEIGHTS:
        raise TooLargeError(
            f"{algorithm.upper()} needs {weights:,} weights for {len(instance.arms):,} arms; the "
            f"limit is {MAX_WEIGHTS:,}. Train the algorithm shared on fewer arms: an agent that it "
            "trains on beliefs runs on any number"
        )


def _new_agent(
    source: Instance | Resampler,
    algorithm: str,
    steps: int,
    seed: int,
    observations: str,
    settings: dict[str, Any],
) -> Any:
    instance, family = (source.example, source) if isinstance(source, Resampler) else (source, None)
    kind = getattr(stable_baselines(), algorithm.upper())
    from stable_baselines3.common.utils import LinearSchedule

    from rmab_baselines.rl.sb3 import BatchedVecEnv

    room = _BUFFER_ENTRIES / flatdim(observation_space(instance, False, observations, bool(family)))
    most = checks.whole_number("envs", settings.pop("envs", 256 if algorithm == "ppo" else 32))
    envs = int(np.clip(min(room, steps / 4) / 32, 1, most))
    # Expected rewards have the same mean as sampled ones, and less noise to learn through.
    options: dict[str, Any] = {"rewards": "expected", "observations": observations}
    gamma = instance.discount
    if instance.is_endless:  # values stay finite, and episodes last well beyond what they count
        gamma = min(gamma, _HIGHEST_GAMMA)
        options["slots"] = math.ceil(4 / (1 - gamma))
    env = BatchedVecEnv(
        family.at if family else instance, envs, normalise=True, resample=bool(family), **options
    )
    rate = checks.positive_number("learning_rate", settings.pop("learning_rate", 1e-3))
    defaults = {"gamma": gamma, "learning_rate": LinearSchedule(rate, rate / 10, 1.0)}
    if algorithm == "ppo":
        explore = 0.02 if budget_of(instance).units == 1 else 0.0
        defaults |= {"n_steps": 32, "batch_size": 4 * envs, "n_epochs": 4, "ent_coef": explore}
    else:
        defaults |= {
            "buffer_size": int(np.clip(room, envs, 100_000)),
            "batch_size": 256,
            "learning_starts": min(2_000, steps // 10),
            "train_freq": 1,
            "target_update_interval": 100 * envs,
            "exploration_fraction": 0.5,
            "exploration_final_eps": 0.1,
        }
    for name in settings:
        checks.one_of("setting", name, {*inspect.signature(kind).parameters} - _NOT_SETTINGS)
    agent = kind("MlpPolicy", env, seed=seed, device="cpu", **defaults | settings)
    setattr(agent, TRAINED_ON, training_record(instance))
    return agent


def scoring_episodes(instance: Instance, scale: float = 1.0) -> int:
    affordable = _SCORING_ARM_STEPS / (len(instance.arms) * Span.of(instance).slots)
    return int(scale * np.clip(affordable, 2, 2_000))


def train(
    instance: InstanceLike | FamilyLike,
    algorithm: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    progress: Progress = lambda label, share: None,
    observations: str = "beliefs",
    *,
    settings: Mapping[str, Any] | None = None,
    checkpoints: int | None = None,
    resample: bool = False,
) -> Trained:
    """Train an RL agent on an instance, and score it as it learns.

    Args:
        instance: An `Instance`, a shipped name or a path.
        algorithm: "ppo", "dqn" or "shared".
        steps: The number of environment steps, which is rounded up to whole batches. The default
            is a million for PPO and 200,000 for DQN, and depends on the instance for "shared".
        seed: The seed of the agent and of its episodes.
        progress: Called with the latest score and the share of the steps done.
        observations: "beliefs" or "history", as in the environments.
        settings: For PPO and DQN, arguments of the Stable-Baselines3 class, and `envs`, the most
            environments to step at once. `learning_rate` falls to a tenth. For "shared", the
            fields of `SharedSettings`.
        checkpoints: How many times the agent is scored after the start, for its curve. The
            default is 20, or 4 with `resample`.
        resample: Train on new arms in every episode. `instance` is then a family's name or a
            function of `seed`, and the curve is scored on its instances with seeds 0 to 4.

    Returns:
        A `Trained`, with the agent and its learning curve.

    Raises:
        InputError: If a setting is unknown or invalid, or Stable-Baselines3 is not installed.

    >>> trained = train("six-arm", "dqn", steps=64, checkpoints=1)
    >>> list(compare("six-arm", {"dqn": trained.agent}, episodes=100))
    ['dqn']
    """
    source = source_of(instance, resample)
    instance, family = (source.example, source) if isinstance(source, Resampler) else (source, None)
    scored_on = tuple(map(family.at, range(_SCORED_DRAWS))) if family else (instance,)
    algorithm = checks.one_of("algorithm", algorithm, ALGORITHMS)
    check_network(instance, algorithm, observations, resample)
    if algorithm == "shared":
        stable_baselines()
        from rmab_baselines.rl import shared_learning
    if steps is None:
        steps = DEFAULT_STEPS.get(algorithm) or shared_learning.default_steps(instance)
    total = checks.whole_number("steps", steps, limit=MAX_TRAINING_STEPS)
    seed = checks.whole_number("seed", seed, low=0, limit=2**32 - 1)
    usual = _CHECKPOINTS_ON_DRAWS if family else _CHECKPOINTS
    points = checks.whole_number("checkpoints", usual if checkpoints is None else checkpoints)
    settings = dict(settings or {})
    if algorithm == "shared":
        for name, value in settings.items():
            check = checks.share if name == "trace" else checks.positive_number
            check(checks.one_of("setting", name, shared_learning.SharedSettings._fields), value)
        own = shared_learning.SharedSettings(**settings)
        learner = shared_learning.SharedLearner(source, total, seed, observations, own)
        agent, learn = learner.agent, learner.learn
    else:
        agent = _new_agent(source, algorithm, total, seed, observations, settings)
        learn = functools.partial(agent.learn, total)
    curve: list[dict[str, Any]] = []

    rewards = "expected" if family else sharpest_rewards(instance)  # a bound for each draw is slow
    # The shared network runs once for every arm, so scoring would take longer than learning.
    share = (0.1 if algorithm == "shared" else 1.0) / (20 if family else 1)
    episodes = max(2, scoring_episodes(instance, share))
    slots = CURVE_SLOTS if instance.is_averaged else None
    scoring = functools.partial(compare, episodes=episodes, seed=seed, slots=slots, rewards=rewards)

    def score() -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", UNSETTLED)  # the curve's margin allows for it
            each = [scoring(x, {"": agent})[""] for x in scored_on]
        # The draws share their random numbers, so it is the episodes' means that are independent.
        result = Estimate.of(np.mean([x.samples for x in each], axis=0)) if family else each[0]
        curve.append({"steps": agent.num_timesteps, "mean": result.mean, "margin": result.margin})

    def on_step(*_: Any) -> bool:
        # Checkpoints are closest at the start, where the curve moves the most.
        if total * (len(curve) / points) ** 2 <= agent.num_timesteps < total:
            score()
        label = f"training {algorithm.upper()}, return {curve[-1]['mean']:.4g}"
        progress(label, min(agent.num_timesteps / total, 1.0))
        return True

    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # these networks are too small to share, and results then repeat
    try:
        began = time.perf_counter()
        score()
        learn(callback=on_step)
        score()
    finally:
        torch.set_num_threads(threads)
    seconds = time.perf_counter() - began
    return Trained(agent, algorithm, seed, curve, seconds, observations, bool(family), scored_on)
