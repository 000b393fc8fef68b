"""RL agents as policies. Only loading a saved one needs Stable-Baselines3."""

from __future__ import annotations

import functools
import inspect
import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from rmab_baselines.rl.arm_inputs import counts_after
from rmab_baselines.rl.saved import LAST_SEEN, TRAINED_ON
from rmab_baselines.rl.wrappers import (
    OWN_PREDICT,
    has_other_masks,
    refuse_other_wrappers,
    statistics_for,
)
from rmab_env import InputError, Instance, View
from rmab_env.envs.counts import Counts
from rmab_env.envs.observations import (
    CONTINUING,
    KIND,
    RESAMPLED,
    observation_space,
    observations_of,
    widths,
)
from rmab_env.envs.spaces import ActionForm, ScoreActions, action_counts, action_form
from rmab_env.model.view_checks import reachable_view
from rmab_env.simulation.branching import initial_view
from rmab_env.simulation.budget import budget_at
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.scalable import SCALABLE
from rmab_env.support.arrays import Floats, Ints, Observations
from rmab_policies import Policy
from rmab_policies.policy import choice_of

_DISCRETE = spaces.Discrete, spaces.MultiDiscrete


def training_record(instance: Instance) -> dict[str, Any]:
    """What an agent must remember of its instance, beyond the shapes of its spaces."""
    record = {
        "states": instance.kinds.states[instance.kind_of].tolist(),
        "budget": json.loads(json.dumps(instance.budget, default=dict)),  # as a saved agent has it
        "at_most": instance.at_most,
        "fingerprint": instance.fingerprint,
        "name": instance.name,
    }
    takes_requests = instance.has_costs or instance.rules is not None
    return record | ({"actions": action_counts(instance).tolist()} if takes_requests else {})


def _marked_clock(agent: Any) -> bool:
    """Whether the agent was trained with `continuing=True`, where the time left always reads 1."""
    marked = getattr(getattr(agent, "observation_space", None), CONTINUING, None)
    if marked is None and hasattr(agent, LAST_SEEN[0]) and not getattr(agent, TRAINED_ON, None):
        raise InputError(
            "the agent's observation space does not say what it saw, as it comes from a wrapper or "
            "from release 0.1.0. If it saw the environment's own observations, use AgentPolicy("
            "instance, agent, continuing=...), with the continuing and observations that it "
            f"trained with. Otherwise {OWN_PREDICT}"
        )
    return bool(marked)


class AgentPolicy(Policy):
    """Plays a trained RL agent as a policy, so that it can be compared with the others.

    The agent gets the Gymnasium environment's observations, and acts deterministically if it can.
    If it returns a state, that is passed back in the next slot, as recurrent agents need.

    Args:
        instance: The instance to play.
        agent: Any object whose `predict` maps a batch of observations to actions, or to a pair of
            actions and a state.
        continuing: Whether it was trained with `continuing=True`. The default asks the agent.
        observations: "beliefs" or "history". The default asks its observation space.
        resample: Whether it was trained with `resample=True`, so that a history has counts. The
            default asks its observation space.
        statistics: The `VecNormalize` that it was trained behind, the path of a saved one, or False
            for raw observations. The default is the agent's own, if it has one.
        masks: For an agent whose `predict` takes `action_masks`, a function from a batch of raw
            observations to their masks, False if it trained with every action allowed, or True for
            the environment's own masks, which are the default under rules.
        trust: Whether a file of statistics may be unpickled, which can run any code.

    Raises:
        InputError: If the agent does not fit the instance, or would not be played as it trained.

    >>> class FirstArm:
    ...     def predict(self, observations):
    ...         return np.zeros(len(observations), dtype=int)
    >>> round(exact_value("six-arm", AgentPolicy("six-arm", FirstArm())), 3)
    3.911
    """

    def __init__(
        self,
        instance: InstanceLike,
        agent: Any,
        *,
        continuing: bool | None = None,
        observations: str | None = None,
        resample: bool | None = None,
        statistics: Any = None,
        masks: Callable[[Observations], Any] | bool | None = None,
        trust: bool = False,
    ) -> None:
        super().__init__(instance)
        self.name = type(agent).__name__
        self._agent = agent
        parameters = inspect.signature(agent.predict).parameters
        self._options = {"deterministic": True} if "deterministic" in parameters else {}
        self._scores = ScoreActions(self.instance)
        space = getattr(agent, "observation_space", None)
        self.observations: str = observations or getattr(space, KIND, "beliefs")
        self.resample = bool(getattr(space, RESAMPLED, False) if resample is None else resample)
        self._keeps_counts = self.resample and self.observations == "history"
        self._acts: Any = getattr(agent, "action_space", self._scores.space)
        self._check_agent_fits()
        refuse_other_wrappers(agent)
        self.continuing = _marked_clock(agent) if continuing is None else bool(continuing)
        beliefs = widths(self.instance, "beliefs").sum() if self.observations == "beliefs" else 0
        self._statistics = statistics_for(agent, statistics, beliefs, trust)
        if masks is None and self.instance.rules and "action_masks" in parameters:
            masks = None if has_other_masks(agent) else True
        if "action_masks" in parameters and not (isinstance(masks, bool) or callable(masks)):
            raise InputError(
                "the agent takes action masks, and does not keep the rule that made them; use "
                "AgentPolicy(instance, agent, masks=...), with a function from a batch of "
                "observations to their masks, True if it trained with the environment's own, or "
                "False if it trained with every action allowed"
            )
        self._masks, self._marks_starts = masks, "episode_start" in parameters
        view = initial_view(self.instance)
        counts = Counts([self.instance], 1) if self._keeps_counts else None
        first = observations_of(view, self.continuing, self.observations, counts)
        if self._statistics and (shape := self._statistics.obs_rms.mean.shape) != first.shape[1:]:
            raise InputError(f"the statistics have shape {shape}, not {first.shape[1:]}")
        # Most agents that take a state ignore it, and then return none.
        answer = self._predict(view, first) if "state" in parameters else None
        self._recurrent = isinstance(answer, tuple) and answer[1] is not None

    def new_memory(self, episodes: int) -> dict[str, Any] | None:
        counts = Counts([self.instance], episodes) if self._keeps_counts else None
        return {"state": None, "counts": counts} if self._recurrent or counts else None

    def _predict(self, view: View, seen: Observations, **options: Any) -> Any:
        if callable(self._masks):
            options["action_masks"] = self._masks(seen)
        elif self._masks:
            options["action_masks"] = self._discrete.masks(budget_at(view), len(view))
        if self._statistics:
            seen = self._statistics.normalize_obs(seen)
        return self._agent.predict(seen, **self._options, **options)

    @functools.cached_property
    def _discrete(self) -> ActionForm:
        """The form of the agent's space. One that has none acts as the environment's default."""
        if isinstance(self._acts, spaces.MultiDiscrete):
            return action_form(self.instance, "requests")
        has_default = self.instance.rules and not isinstance(self._acts, spaces.Discrete)
        return action_form(self.instance, None if has_default else "discrete")

    def _check_agent_fits(self) -> None:
        instance, agent, acts = self.instance, self._agent, self._acts
        misfit = "the agent does not fit this instance: it"
        wanted = observation_space(instance, kind=self.observations, resample=self.resample).shape
        observes = getattr(getattr(agent, "observation_space", None), "shape", wanted)
        if observes != wanted:
            raise InputError(
                f"{misfit} observes shape {observes}, and the instance gives {wanted}. If it "
                f"trained behind a wrapper, such as a stack of frames, {OWN_PREDICT}"
            )
        trained, here = getattr(agent, TRAINED_ON, None), training_record(instance)
        then = {"at_most": False} | (trained or here)  # 0.1.0 had no such key
        differences = {
            "actions": "on arms with other actions or costs",
            "budget": f"at budget {then['budget']}, not {here['budget']}",
            "at_most": f"to spend {'at most' if then['at_most'] else 'exactly'} its budget",
            "states": "on arms with other numbers of states",
        }
        for key, difference in differences.items():
            if then.get(key) != here.get(key):
                raise InputError(f"{misfit} was trained {difference}")
        form = self._discrete if isinstance(acts, _DISCRETE) else self._scores
        is_rescaled = isinstance(acts, spaces.Box) and acts.shape == form.space.shape
        if acts != form.space and not is_rescaled:
            raise InputError(f"{misfit} acts in {acts}, and the instance needs {form.space}")
        if trained and self.resample:  # only a shipped family can be told by its name
            family, own = ((x.get("name") or "").partition(":")[0] for x in (trained, here))
            if family in SCALABLE and family != own:
                warnings.warn("the agent was trained on draws of another family", stacklevel=2)
        elif trained and trained["fingerprint"] != instance.fingerprint:
            warnings.warn("the agent was trained on another instance of this shape", stacklevel=2)

    def _choose_actions(self, view: View) -> Ints:
        memory, view, options = view.memory, self.checked_view(view), {}
        if self.observations == "history":
            view = reachable_view(view)
        if self._recurrent:
            if memory is None:
                raise InputError("the agent is recurrent, so the view needs its new_memory")
            options["state"] = memory["state"]
            if self._marks_starts:
                options["episode_start"] = np.full(len(view), memory["state"] is None)
        counts = counts_after(view, memory and memory["counts"]) if self._keeps_counts else None
        seen = observations_of(view, self.continuing, self.observations, counts)
        actions = self._predict(view, seen, **options)
        if self._recurrent:
            memory["state"] = actions[1]
        if isinstance(actions, tuple):
            actions = actions[0]
        acts = self._acts
        form: ActionForm = self._scores
        # With one arm, a column of discrete actions has the shape of scores.
        if isinstance(acts, _DISCRETE) or np.shape(actions)[1:] != form.space.shape:
            form = self._discrete
        elif acts is not form.space and acts != form.space and acts.is_bounded():
            low = acts.low.astype(np.float64)  # as `RescaleAction` maps them to -1 and 1
            actions = 2 * (np.asarray(actions) - low) / (acts.high - low) - 1
        chosen = form.decode(budget_at(view), actions, (len(view),), lambda: view.rng)
        if counts:
            counts.actions = chosen
        return chosen

    def scores(self, view: View) -> Floats:
        chosen = choice_of(self, view)
        return budget_at(view).scores_for(chosen)
