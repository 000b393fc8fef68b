"""RL agents as policies. Only loading a saved one needs Stable-Baselines3."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from rmab_baselines.rl.normalising import statistics_for
from rmab_baselines.rl.saved import load_agent, stable_baselines
from rmab_env import InputError, Instance, View
from rmab_env.envs.counts import Counts
from rmab_env.envs.observations import (
    CONTINUING,
    KIND,
    RESAMPLED,
    observation_space,
    observations_of,
)
from rmab_env.envs.spaces import ActionForm, ScoreActions, action_counts, action_form
from rmab_env.model.view_checks import reachable_view
from rmab_env.simulation.branching import initial_view
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.suite.scalable import SCALABLE
from rmab_env.support.arrays import Floats, Ints, Observations
from rmab_policies import Policy

__all__ = ["TRAINED_ON", "AgentPolicy", "load_agent", "stable_baselines", "training_record"]

TRAINED_ON = "rmab_trained_on"  # an attribute of the agent, which Stable-Baselines3 saves with it

_DISCRETE = spaces.Discrete, spaces.MultiDiscrete


def training_record(instance: Instance) -> dict[str, Any]:
    """What an agent must remember of its instance, beyond the shapes of its spaces."""
    record = {
        "states": instance.kinds.states[instance.kind_of].tolist(),
        "budget": dict(budget) if isinstance(budget := instance.budget, Mapping) else budget,
        "at_most": instance.at_most,
        "fingerprint": instance.fingerprint,
        "name": instance.name,
    }
    return record | ({"actions": action_counts(instance).tolist()} if instance.has_costs else {})


def _is_of_another_family(instance: Instance, trained: dict[str, Any]) -> bool:
    """Only a shipped family can be told by its name."""
    family = (trained.get("name") or "").partition(":")[0]
    return family in SCALABLE and family != (instance.name or "").partition(":")[0]


def counts_after(view: View, counts: Counts | None) -> Counts:
    """A policy's memory of counts, brought up to this view."""
    if counts is None:
        raise InputError("the agent keeps counts, so the view needs its new_memory")
    counts.see(view)
    return counts


def _saw_a_still_clock(agent: Any, statistics: Any) -> bool:
    """Whether the agent was trained with `continuing=True`, where the time left always reads 1."""
    marked = getattr(getattr(agent, "observation_space", None), CONTINUING, None)
    if marked is not None:
        return bool(marked)
    if statistics:
        return bool(statistics.obs_rms.mean[-1] > 0.9999)
    # Spaces from 0.1.0 have no mark, but Stable-Baselines3 keeps the last observations. A running
    # clock reads 1 only in an episode's first slot, and so never twice in a row.
    last = getattr(agent, "_last_obs", None)
    if hasattr(agent, TRAINED_ON) or not isinstance(last, np.ndarray) or (last[:, -1] != 1).any():
        return False
    before = getattr(agent, "_last_original_obs", None)  # kept by off-policy algorithms
    if before is not None:
        return bool((before[:, -1] == 1).all())
    if not np.all(getattr(agent, "_last_episode_starts", True)):
        return True
    warnings.warn(
        "the agent does not show whether it was trained with continuing=True, so it gets a "
        "running clock; say which with AgentPolicy(instance, agent, continuing=...)",
        stacklevel=3,
    )
    return False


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

    Raises:
        InputError: If the agent's spaces do not fit the instance.

    >>> class FirstArm:
    ...     def predict(self, observations):
    ...         return np.zeros(len(observations), dtype=int)
    >>> round(exact_value("six-arm", AgentPolicy("six-arm", FirstArm())), 3)
    3.911
    """

    continuing, observations, resample, _recurrent = False, "beliefs", False, False
    _statistics: Any = False

    def __init__(
        self,
        instance: InstanceLike,
        agent: Any,
        *,
        continuing: bool | None = None,
        observations: str | None = None,
        resample: bool | None = None,
        statistics: Any = None,
    ) -> None:
        super().__init__(instance)
        self.name = type(agent).__name__
        self._agent = agent
        parameters = inspect.signature(agent.predict).parameters
        self._options = {"deterministic": True} if "deterministic" in parameters else {}
        self._scores = ScoreActions(self.instance)
        space = getattr(agent, "observation_space", None)
        self.observations = (
            getattr(space, KIND, "beliefs") if observations is None else observations
        )
        self.resample = bool(getattr(space, RESAMPLED, False) if resample is None else resample)
        self._statistics = statistics_for(agent, statistics)
        self._check_agent_fits()
        if continuing is None:
            continuing = _saw_a_still_clock(agent, self._statistics)
        self.continuing = bool(continuing)
        if "state" in parameters:  # most such agents ignore it, and then return none
            first = self._seen(initial_view(self.instance), self._new_counts(1))
            answer = agent.predict(first, **self._options)
            self._recurrent = isinstance(answer, tuple) and answer[1] is not None
            self._marks_starts = "episode_start" in parameters

    def new_memory(self, episodes: int) -> dict[str, Any] | None:
        counts = self._new_counts(episodes)
        return {"state": None, "counts": counts} if self._recurrent or counts else None

    @property
    def _keeps_counts(self) -> bool:
        return self.resample and self.observations == "history"

    def _new_counts(self, episodes: int) -> Counts | None:
        return Counts([self.instance], episodes) if self._keeps_counts else None

    def _seen(self, view: View, counts: Counts | None) -> Observations:
        raw = observations_of(view, self.continuing, self.observations, counts)
        return self._statistics.normalize_obs(raw) if self._statistics else raw

    @functools.cached_property
    def _discrete(self) -> ActionForm:
        return action_form(self.instance, "discrete")

    def _check_agent_fits(self) -> None:
        instance, agent = self.instance, self._agent
        misfit = "the agent does not fit this instance: it"
        wanted = observation_space(instance, kind=self.observations, resample=self.resample).shape
        observes = getattr(getattr(agent, "observation_space", None), "shape", wanted)
        if observes != wanted:
            raise InputError(f"{misfit} observes shape {observes}, and the instance gives {wanted}")
        if self._statistics and (shape := self._statistics.obs_rms.mean.shape) != wanted:
            raise InputError(f"the statistics have shape {shape}, and the instance gives {wanted}")
        trained, here = getattr(agent, TRAINED_ON, None), training_record(instance)
        if trained and trained.get("actions") != here.get("actions"):
            raise InputError(f"{misfit} was trained on arms with other actions or costs")
        if trained and trained["budget"] != here["budget"]:
            raise InputError(
                f"{misfit} was trained at budget {trained['budget']}, not {here['budget']}"
            )
        if trained and trained.get("at_most", False) != instance.at_most:  # 0.1.0 had no such key
            rule = "exactly" if instance.at_most else "at most"
            raise InputError(f"{misfit} was trained to spend {rule} its budget")
        if trained and trained["states"] != here["states"]:
            raise InputError(f"{misfit} was trained on arms with other numbers of states")
        acts = getattr(agent, "action_space", self._scores.space)
        form = self._discrete if isinstance(acts, _DISCRETE) else self._scores
        if acts != form.space and not (
            isinstance(acts, spaces.Box) and acts.shape == form.space.shape
        ):
            raise InputError(f"{misfit} acts in {acts}, and the instance needs {form.space}")
        if trained and self.resample:
            if _is_of_another_family(instance, trained):
                warnings.warn("the agent was trained on draws of another family", stacklevel=2)
        elif trained and trained["fingerprint"] != instance.fingerprint:
            warnings.warn("the agent was trained on another instance of this shape", stacklevel=2)

    def choose(self, view: View) -> Ints:
        memory, view, options = view.memory, self.checked_view(view), dict[str, Any](self._options)
        if self.observations == "history":
            view = reachable_view(view)
        if self._recurrent:
            if memory is None:
                raise InputError("the agent is recurrent, so the view needs its new_memory")
            options["state"] = memory["state"]
            if self._marks_starts:
                options["episode_start"] = np.full(len(view), memory["state"] is None)
        counts = counts_after(view, memory and memory["counts"]) if self._keeps_counts else None
        actions = self._agent.predict(self._seen(view, counts), **options)
        if self._recurrent:
            memory["state"] = actions[1]
        if isinstance(actions, tuple):
            actions = actions[0]
        # With one arm, a column of discrete actions has the shape of scores.
        is_discrete = isinstance(getattr(self._agent, "action_space", None), _DISCRETE)
        is_scores = np.shape(actions)[1:] == self._scores.space.shape and not is_discrete
        form = self._scores if is_scores else self._discrete
        chosen = form.decode(actions, (len(view),), lambda: view.rng)
        if counts:
            counts.actions = budget_of(self.instance).actions(chosen)
        return chosen

    def scores(self, view: View) -> Floats:
        return budget_of(self.instance).scores_for(self.choose(view))
