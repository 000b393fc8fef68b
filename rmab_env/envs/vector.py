"""A native Gymnasium vector environment: one kernel call steps every episode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rmab_env.envs.env import RestlessBanditEnv
from rmab_env.envs.episodes import Episodes, OnEpisodes
from rmab_env.envs.options import SpecAttribute, takes_options
from rmab_env.envs.rendering import RENDER_MODES
from rmab_env.suite.catalog import InstanceLike, Overrides
from rmab_env.suite.resampling import FamilyLike, source_of
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Floats, Ints, Observations
from rmab_env.support.errors import InputError


class RestlessBanditVectorEnv(OnEpisodes, VectorEnv[Any, Any, Any]):
    """The Gymnasium vector environment, which steps many episodes at once. They all end together.

    Args:
        num_envs: The number of episodes.
        autoreset_mode: An `AutoresetMode` or its value: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: Truncate the episodes after so many slots, as `TimeLimit` does.
        instance, actions, rewards, continuing, render_mode, observations, resample, slots: As in
            `RestlessBanditEnv`.
        report_actions: Likewise.
        **overrides: Passed to `load_instance`.

    Raises:
        InputError: If the instance or an option is invalid.

    >>> envs = gymnasium.make_vec("rmab_env:RestlessBandit-v0", num_envs=64, instance="six-arm")
    >>> envs.reset(seed=0)[0].shape
    (64, 19)
    """

    metadata = RestlessBanditEnv.metadata | {
        "render_modes": [*RENDER_MODES, "human"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    spec: Any = SpecAttribute()

    @takes_options
    def __init__(
        self,
        num_envs: int = 1,
        instance: InstanceLike | FamilyLike = "six-arm",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        actions: str | None = None,
        rewards: str = "sampled",
        continuing: bool = False,
        render_mode: str | None = None,
        observations: str = "beliefs",
        resample: bool = False,
        slots: int | None = None,
        report_actions: bool = False,
        **overrides: Unpack[Overrides],
    ) -> None:
        source = source_of(instance, resample, **overrides)
        self.num_envs = count = checks.whole_number("num_envs", num_envs)
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.one_of("autoreset mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.max_episode_steps = None
        if max_episode_steps not in (None, -1):  # -1 is Gymnasium's word for no limit
            self.max_episode_steps = checks.whole_number("max_episode_steps", max_episode_steps)
        options = actions, rewards, continuing, render_mode, observations, report_actions
        self._play_on(Episodes(source, count, *options, slots=slots, cut=self.max_episode_steps))
        self.single_action_space = self._episodes.form.space
        self.single_observation_space = self._episodes.observation_space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observations, dict[str, Any]]:
        if options and not np.all(options.get("reset_mask", True)):
            raise InputError(
                "these episodes run in lockstep, so reset_mask must cover them all; "
                "use vectorization_mode='sync' to reset some"
            )
        if isinstance(seed, np.ndarray):
            seed = seed.tolist()
        if isinstance(seed, Sequence):  # the episodes share one stream, seeded by all that is given
            if given := [checks.seed(each) for each in seed if each is not None]:
                # An episode without a seed must not repeat, so it draws one from the old stream.
                drawn = self.np_random.integers(2**63, size=len(seed) - len(given)).tolist()
                self.np_random = np.random.default_rng(given + drawn)
        elif seed is not None:
            super().reset(seed=checks.seed(seed))
        return self._start(self.np_random), self._masked(self._episodes.outcome())

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        episodes, count = self._episodes, self.num_envs
        terminated, truncated = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        resets_itself = episodes.started and self.autoreset_mode is not AutoresetMode.DISABLED
        if not episodes.running and resets_itself:
            observations, info = self.reset()
            return observations, np.zeros(count), terminated, truncated, info
        observations, rewards = episodes.step(actions, (count,)), episodes.simulator.rewards.copy()
        info = self._masked(episodes.outcome()) if episodes.reports else {}
        if not episodes.running:
            terminated[:], truncated[:] = episodes.flags()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                final = np.fromiter(observations, dtype=object, count=count)
                observations, first = self.reset()
                info = self._masked({"final_obs": final, "final_info": info}) | first
        return observations, rewards, terminated, truncated, info

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """With Gymnasium's mask for each key, which says that every episode has it."""
        return info | {f"_{key}": np.ones(self.num_envs, dtype=bool) for key in info}

    def render(self) -> tuple[Any, ...] | None:
        """A frame per episode."""
        if self.render_mode is None:
            return None
        self._episodes.check_started()
        return tuple(map(self._episodes.render, range(self.num_envs)))

    def action_masks(self) -> Flags:
        """A row for each episode, as `RestlessBanditEnv.action_masks` gives it."""
        return self._episodes.masks()

    def action_for(self, chosen: Ints) -> Any:
        """The actions that carry out the choices, as `Policy.choose` gives them."""
        return self._episodes.actions_for(chosen)
