"""The Gymnasium environment."""

from __future__ import annotations

from typing import Any, Unpack

import gymnasium
import numpy as np

from rmab_env.envs.episodes import Episodes, OnEpisodes
from rmab_env.envs.options import SpecAttribute, takes_options
from rmab_env.envs.rendering import RENDER_MODES
from rmab_env.suite.catalog import InstanceLike, Overrides
from rmab_env.suite.resampling import FamilyLike, source_of
from rmab_env.support import checks
from rmab_env.support.arrays import Flags, Ints, Observations


class RestlessBanditEnv(OnEpisodes, gymnasium.Env[Observations, Any]):
    """The Gymnasium environment, which plays one episode of a restless bandit at a time.

    Every action is made to fit the budget and the rules. With costs or rules, `info["actions"]` is
    what each arm did, and `info["used"]` is the amount spent of each of `instance.resources`.

    Args:
        instance: An `Instance`, a shipped name or a path; or one dict of all these options.
        actions: "discrete", "requests" or "scores". The default is discrete at budget 1, requests
            with costs or rules, and otherwise scores.
        rewards: "sampled" pays by the hidden states. "expected" pays their mean under the beliefs.
        continuing: Treat the horizon as a cut of an endless task: the episode is truncated, not
            terminated, and the time left reads 1 throughout. It always holds without a horizon.
        render_mode: "ansi", "rgb_array", "human" or None.
        observations: "beliefs", or "history": each arm's last signal and its age, which need no
            model.
        resample: Draw new arms at each reset. `instance` is then a family's name or a function of
            `seed`, and a history also has each arm's counts and rewards.
        slots: Truncate an episode after so many. The default is the horizon, or 1,000 without one.
        report_actions: Fill `info` even without costs or rules. At a reset it holds zeros.
        **overrides: Passed to `load_instance`, such as `horizon=20`.

    Raises:
        InputError: If the instance or an option is invalid.

    >>> env = gymnasium.make("rmab_env:RestlessBandit-v0", instance="six-arm", horizon=1)
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(2)  # activate arm 2
    >>> terminated
    True
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 2}  # noqa: RUF012
    spec: Any = SpecAttribute()

    @takes_options
    def __init__(
        self,
        instance: InstanceLike | FamilyLike = "six-arm",
        *,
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
        options = actions, rewards, continuing, render_mode, observations, report_actions
        self._play_on(Episodes(source, 1, *options, slots=slots))
        self.action_space = self._episodes.form.space
        self.observation_space = self._episodes.observation_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        if seed is not None:
            super().reset(seed=checks.seed(seed))
        return self._start(self.np_random)[0], self._info()

    def _info(self) -> dict[str, Any]:
        return {key: values[0] for key, values in self._episodes.outcome().items()}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        episodes = self._episodes
        observation, reward = episodes.step(action, ()), episodes.simulator.rewards.item()
        info = self._info() if episodes.reports else {}
        if episodes.running:
            return observation, reward, False, False, info
        return observation, reward, *episodes.flags(), info

    def action_masks(self) -> Flags:
        """Which actions may be taken now. For requests, each arm's flags come in turn."""
        return np.asarray(self._episodes.masks()[0])

    def action_for(self, chosen: Ints) -> Any:
        """The action that carries out a choice, as `Policy.choose` gives it for one episode."""
        return self._episodes.actions_for(chosen)[0]
