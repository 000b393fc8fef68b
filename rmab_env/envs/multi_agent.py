"""PettingZoo environments with one agent per arm."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec

from rmab_env.envs.env import RestlessBanditEnv
from rmab_env.envs.episodes import Episodes, OnEpisodes
from rmab_env.envs.observations import RULE_ENTRIES, by_arm, widths
from rmab_env.envs.options import takes_options
from rmab_env.envs.rendering import RENDER_MODES
from rmab_env.envs.spaces import action_counts
from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.selection import as_array
from rmab_env.suite.catalog import InstanceLike, Overrides
from rmab_env.suite.resampling import FamilyLike, source_of
from rmab_env.support import checks
from rmab_env.support.arrays import Ints, Observations
from rmab_env.support.errors import InputError, shown, unknown

ByAgent = dict[str, Any]


class RestlessBanditParallelEnv(OnEpisodes, ParallelEnv):  # type: ignore[misc]
    """The PettingZoo environment, in which each arm is an agent that asks to be activated.

    The `budget` highest requests win, with ties broken at random. Under an at-most budget only
    those above 0 can. An agent observes its own belief, padded to the largest K, and the share of
    the horizon left. Its info says whether it was `active`.

    With costs, an agent asks for one of its arm's actions or scores them all, and the requests are
    settled as in `RestlessBanditEnv`. With costs or rules, its info adds the `action` taken, and
    what that `used`. With rules, it adds the `action_mask` of the next request.

    Args:
        actions: "discrete" (1 asks, 0 does not) or "scores" (one number from -1 to 1).
        shared_reward: Each agent gets the total of all arms. Otherwise it gets its own arm's.
        instance, rewards, continuing, render_mode, observations, resample, slots: As in
            `RestlessBanditEnv`.
        report_actions: Add `action` and `used` to the infos even without costs or rules.
        **overrides: Passed to `load_instance`.

    Raises:
        InputError: If the instance or an option is invalid.

    >>> parallel_env("six-arm", shared_reward=False).possible_agents[:2]
    ['arm_0', 'arm_1']
    """

    metadata = RestlessBanditEnv.metadata | {
        "render_modes": [*RENDER_MODES, "human"],
        "name": "restless_bandit_v0",
        "is_parallelizable": True,
    }

    @takes_options
    def __init__(
        self,
        instance: InstanceLike | FamilyLike = "six-arm",
        *,
        actions: str = "discrete",
        shared_reward: bool = True,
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
        self._play_on(Episodes(source, 1, *options, by_arm=True, slots=slots))
        self._discrete = actions != "scores"
        self.possible_agents = [f"arm_{n}" for n in range(len(self.instance.arms))]
        self.agents: list[str] = []
        self._plans: dict[int, tuple[Any, ByAgent]] = {}
        self._shared_reward = shared_reward
        own = widths(self.instance, observations, resample)
        self._rules_from, width = int(own.sum()), int(own.max())
        if self.instance.rules is not None:
            width += RULE_ENTRIES + len(self.instance.limits)
        self.state_space = self._episodes.observation_space()
        self.observation_spaces = {
            agent: spaces.Box(0.0, 1.0, (width + 1,)) for agent in self.possible_agents
        }
        scores = self._episodes.budgets[0].score_shape[1:] or (1,)
        self.action_spaces: dict[str, spaces.Space[Any]] = {
            agent: spaces.Discrete(count) if self._discrete else spaces.Box(-1.0, 1.0, scores)
            for agent, count in zip(self.possible_agents, action_counts(self.instance), strict=True)
        }

    @cached_property
    def np_random(self) -> np.random.Generator:
        """Made on first use, so that copies of an unstarted environment play different episodes."""
        return np.random.default_rng()

    def __getstate__(self) -> dict[str, Any]:
        plans = {key: (None, joint) for key, (_, joint) in self._plans.items()}
        return vars(self) | {"_plans": plans}  # a policy need not be picklable

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        if seed is not None:
            self.np_random = np.random.default_rng(checks.seed(seed))
        state = self._start(self.np_random)[0]
        self._plans.clear()
        self.agents = list(self.possible_agents)
        return self._observations(state), self._infos()

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        episodes, agents = self._episodes, self.possible_agents
        if not episodes.running:
            raise episodes.not_running()
        if not isinstance(actions, Mapping):
            raise InputError(f"expected a dict of actions by agent, not {shown(actions)}")
        for agent in actions.keys() - self.action_spaces.keys():
            raise unknown("agent", agent, agents[:100])
        requests = [self._request(actions, agent) for agent in agents]
        state = episodes.step(np.array(requests, np.int64 if self._discrete else np.float64), ())
        self._plans.clear()

        simulator, (terminated, truncated) = episodes.simulator, episodes.flags()
        paid = (
            simulator.rewards.repeat(len(agents)) if self._shared_reward else simulator.arm_rewards
        )
        if not episodes.running:
            self.agents = []
        return (
            self._observations(state),
            dict(zip(agents, paid.ravel().tolist(), strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            self._infos(),
        )

    def _infos(self) -> ByAgent:
        episodes, taken = self._episodes, self._episodes.chosen[0]
        infos: list[dict[str, Any]] = [{"active": action != PASSIVE} for action in taken.tolist()]
        if episodes.reports:
            costs = self.instance.kinds.costs[self.instance.kind_of, taken]
            for info, action, used in zip(infos, taken.tolist(), costs, strict=True):
                info.update(action=action, used=used)
        if self._discrete and self.instance.rules is not None:
            masks = np.split(episodes.masks()[0], action_counts(self.instance).cumsum()[:-1])
            for info, mask in zip(infos, masks, strict=True):
                info["action_mask"] = mask.astype(np.int8)
        return dict(zip(self.possible_agents, infos, strict=True))

    def _request(self, actions: Mapping[str, Any], agent: str) -> Any:
        """The agent's action as one number, or as a score for each of its arm's actions."""
        if agent not in actions:
            raise InputError(f"there is no action for {agent}")
        action, space = as_array(actions[agent]), self.action_spaces[agent]
        is_numeric = action.dtype.kind in "fiub"
        value = action.item() if is_numeric and action.size == 1 else math.nan
        if isinstance(space, spaces.Discrete):
            if 0 <= value < space.n and value % 1 == 0:
                return value
            wanted = "0 or 1" if space.n == 2 else f"a whole number from 0 to {space.n - 1}"
        elif self._episodes.form.costed:
            if is_numeric and action.shape == space.shape and not np.isnan(action).any():
                return action
            wanted = f"a score for each action, of shape {space.shape}"
        elif not math.isnan(value):
            return value
        else:
            wanted = "one number"
        raise InputError(f"the action of {agent} must be {wanted}, not {shown(actions[agent])}")

    def _observations(self, state: Observations) -> ByAgent:
        episodes, arms = self._episodes, len(self.possible_agents)
        entries = by_arm(episodes.simulator.view(), episodes.kind, episodes.counts)[0]
        common_from = self._rules_from + (arms * RULE_ENTRIES if self.instance.rules else 0)
        own_rules = state[self._rules_from : common_from].reshape(arms, -1)
        rows = np.hstack([entries, own_rules, state[None, common_from:].repeat(arms, axis=0)])
        return {
            agent: row.astype(np.float32)
            for agent, row in zip(self.possible_agents, rows, strict=True)
        }

    def state(self) -> Observations:
        """The single-agent observation: every arm's entries and the time left."""
        self._episodes.check_started()
        return self._episodes.observations()[0]

    def close(self) -> None:
        """There is nothing to release."""

    def action_for(self, chosen: Ints) -> ByAgent:
        """The joint action that carries out a choice, as `Policy.choose` gives it."""
        agents, joint = self.possible_agents, self._episodes.actions_for(chosen)[0]
        own = joint.tolist() if self._discrete else joint.reshape(len(agents), -1)
        return dict(zip(agents, own, strict=True))

    def action_in_turn(self, turns: AECEnv, policy: Any) -> Any:
        """The policy's action for the agent whose turn it is in `turns`, a wrapper of this.

        The policy decides once per slot, so that even a random one gives one joint action.
        """
        agent = turns.agent_selection
        if not turns.agents or turns.terminations[agent] or turns.truncations[agent]:
            return None
        if id(policy) not in self._plans:  # the policy is kept so that its id is not reused
            self._plans[id(policy)] = policy, policy.act(self)
        return self._plans[id(policy)][1][agent]


def parallel_env(
    instance: InstanceLike | FamilyLike = "six-arm", **options: Any
) -> RestlessBanditParallelEnv:
    """Make a PettingZoo environment with an agent for each arm, in which all agents act at once.

    Args:
        instance: An `Instance`, a shipped name or a path.
        **options: Those of `RestlessBanditParallelEnv`.

    Returns:
        A `RestlessBanditParallelEnv`.

    Raises:
        InputError: If the instance or an option is invalid.

    >>> env = parallel_env("six-arm")
    >>> observations, infos = env.reset(seed=0)
    >>> *_, infos = env.step({agent: int(agent == "arm_2") for agent in env.agents})
    >>> infos["arm_2"]
    {'active': True}
    """
    return RestlessBanditParallelEnv(instance, **options)


def aec_env(instance: InstanceLike | FamilyLike = "six-arm", **options: Any) -> AECEnv:
    """Make a PettingZoo environment with an agent for each arm, in which the agents act in turn.

    Args:
        instance: An `Instance`, a shipped name or a path.
        **options: Those of `RestlessBanditParallelEnv`.

    Returns:
        An `AECEnv`, which plays the slot once the last agent has acted.

    Raises:
        InputError: If the instance or an option is invalid.

    >>> env = aec_env("six-arm")
    >>> env.reset(seed=0)
    >>> env.step(1)
    >>> env.agent_selection
    'arm_1'
    """
    return parallel_to_aec(parallel_env(instance, **options))
