"""The batched simulator as a Stable-Baselines3 `VecEnv`. Importing this needs the rl extra."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from rmab_baselines.simple import Random, random_slot_rewards
from rmab_env import Instance
from rmab_env.envs.vector import RestlessBanditVectorEnv
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import block_streams, play
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.resampling import FamilyLike
from rmab_env.support.arrays import Floats, Observations

_NORMALISING_EPISODES = 16
_SETTLING_SLOTS = 200


def _random_play(instance: Instance) -> tuple[Floats, float]:
    """The random policy's mean reward in each slot, and how many arms it activates in one.

    Without a horizon the agent sees no clock, so one mean stands for every slot.
    """
    if instance.is_endless:
        early, arms = _random_play(instance.replace(horizon=_SETTLING_SLOTS))
        return early[_SETTLING_SLOTS // 2 :].mean(keepdims=True), arms
    if (units := budget_of(instance).units) is not None and instance.rules is None:
        return random_slot_rewards(instance), units
    # With costs or rules, an estimate serves, as no baseline changes the best policy.
    dynamics, own = block_streams(0, 0)
    simulator = Simulator(instance, _NORMALISING_EPISODES, dynamics, rewards="expected")
    simulator.reset()
    rewards, active = np.empty((2, instance.horizon))
    for slot, chosen in play(simulator, Random(instance)._choose_actions, instance.horizon, own):
        rewards[slot] = simulator.rewards.mean()
        active[slot] = np.count_nonzero(chosen) / len(chosen)
    return rewards, max(active.mean(), 1.0)


class BatchedVecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` that steps many episodes at once. It needs the `rl` extra.

    Args:
        instance: An `Instance`, a shipped name or a path.
        num_envs: The number of episodes.
        normalise: Subtract the random policy's expected reward in each slot, and divide by the
            arms that it activates times the range of the rewards. The best policy stays the same.
        **options: Those of the Gymnasium environment, such as `rewards="expected"`.

    Raises:
        InputError: If the instance or an option is invalid.

    >>> BatchedVecEnv("six-arm", num_envs=8).reset().shape
    (8, 19)
    """

    def __init__(
        self,
        instance: InstanceLike | FamilyLike,
        num_envs: int = 64,
        *,
        normalise: bool = False,
        **options: Any,
    ) -> None:
        self.env = RestlessBanditVectorEnv(num_envs, instance, autoreset_mode="SameStep", **options)
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        instance = self.env.instance
        self._baseline, self._scale = np.zeros(1), 1.0
        if normalise:
            self._baseline, active = _random_play(instance)
            self._scale = active * instance.reward_range
        has_closed_form = instance.rules is None and not instance.has_costs
        self._follows_draws = normalise and options.get("resample") and has_closed_form
        self._time = 0

    def _start_episodes(self) -> None:
        """New arms have their own baseline, or their luck would drown the agent's part."""
        self._time = 0
        if self._follows_draws:
            self._baseline = np.column_stack([_random_play(x)[0] for x in self.env.instances])

    def reset(self) -> Observations:
        observations, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        self._start_episodes()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        rewards = (rewards - self._baseline[self._time % len(self._baseline)]) / self._scale
        self._time += 1
        if "final_obs" in info:
            self._start_episodes()
        cut = bool(truncated[0] and not terminated[0])
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if outcome := info.get("final_info", info):
            for each, actions, used in zip(infos, outcome["actions"], outcome["used"], strict=True):
                each.update(actions=actions, used=used)
        for each, final in zip(infos, info.get("final_obs", ()), strict=False):
            each.update({"terminal_observation": final, "TimeLimit.truncated": cut})
        return observations, rewards.astype(np.float32), terminated | truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[NDArray[Any] | None]:
        return list(self.env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """The episodes share one environment, so this sets the attribute for all of them."""
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """The episodes share one environment, so the method is called once. Each has its masks."""
        result = getattr(self.env, method_name)(*args, **kwargs)
        by_episode = result if method_name == "action_masks" else [result] * self.num_envs
        return [by_episode[n] for n in self._get_indices(indices)]

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
