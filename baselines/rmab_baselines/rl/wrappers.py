"""Find what stood between a Stable-Baselines3 agent and the environment in which it trained."""

import os
from typing import Any

import gymnasium
import numpy as np

from rmab_baselines.rl.saved import LAST_SEEN, load_statistics, stable_baselines
from rmab_env import InputError
from rmab_env.support.errors import shown

OWN_PREDICT = "give an object whose predict does what the wrapper does, and calls the agent's"

_GIVE_STATISTICS = (
    "name it as AGENT.zip+STATISTICS.pkl, with the file that VecNormalize.save wrote, or use "
    "AgentPolicy(instance, agent, statistics=...), where False asks for raw observations"
)
_CHANGING = gymnasium.ActionWrapper, gymnasium.ObservationWrapper
_FOLLOWED = gymnasium.wrappers.RescaleAction, gymnasium.wrappers.FlattenObservation


def refuse_other_wrappers(agent: Any) -> None:
    """A live agent still has its environment, whose wrappers may leave no other trace."""
    env: Any = getattr(agent, "env", None)
    if not hasattr(env, "env_is_wrapped"):
        return
    if hasattr(env.unwrapped, "envs"):
        layer = env.unwrapped.envs[0]
        while isinstance(layer, gymnasium.Wrapper):
            changes = isinstance(layer, _CHANGING) or layer.action_space != layer.env.action_space
            if changes and not isinstance(layer, _FOLLOWED):
                raise InputError(f"the agent trained behind {layer.class_name()}; {OWN_PREDICT}")
            layer = layer.env
    elif not getattr(env.unwrapped, "closed", False):  # other processes tell only of classes
        for kind, followed in zip(_CHANGING, _FOLLOWED, strict=True):
            if env.env_is_wrapped(kind, 0)[0] and not env.env_is_wrapped(followed, 0)[0]:
                raise InputError(f"the agent trained behind an {kind.__name__}; {OWN_PREDICT}")


def has_other_masks(agent: Any) -> bool:
    """Whether a wrapper in a live agent's environment gives masks, as `ActionMasker` does."""
    envs = getattr(getattr(getattr(agent, "env", None), "unwrapped", None), "envs", ())
    own = "action_masks"
    return any(env.get_wrapper_attr(own) != getattr(env.unwrapped, own, None) for env in envs[:1])


def statistics_for(agent: Any, given: Any, beliefs: int, trust: bool) -> Any:
    """The `VecNormalize` to pass the agent's observations through, or False if there is none.

    The first so many entries of an observation are `beliefs`.
    """
    if given is None:
        given = _own_statistics(agent, beliefs)
    elif isinstance(given, str | os.PathLike):
        given = load_statistics(given, agent, trust)
    if given is not False and not isinstance(given, stable_baselines().common.vec_env.VecNormalize):
        raise InputError(
            f"statistics must be a VecNormalize, the path of one, or False, not {shown(given)}"
        )
    return given if given and given.norm_obs else False


def _own_statistics(agent: Any, beliefs: int) -> Any:
    """A saved agent has lost its statistics, but its last observations show that it had some."""
    attached = getattr(agent, "_vec_normalize_env", None)
    last, original = (getattr(agent, name, None) for name in LAST_SEEN)
    if attached is not None and attached.norm_obs:
        if not agent.predict.__module__.startswith(("stable_baselines3.", "sb3_contrib.")):
            problem = "has a VecNormalize and a predict of your own, which may normalise already"
        elif attached.obs_rms.count < agent.num_timesteps / 2:
            problem = "has a VecNormalize that saw too few steps to be the one it trained behind"
        elif isinstance(original, np.ndarray) and not _is_raw(original, beliefs):
            raise InputError(f"the agent trained on changed observations; {OWN_PREDICT}")
        else:
            return attached
    elif last is None and original is not None:
        problem = (
            "was loaded into an environment, which erased the signs of whether it trained behind "
            "VecNormalize. If it did not, load it without one"
        )
    elif isinstance(last, np.ndarray) and not _is_raw(last, beliefs):
        problem = "was trained behind VecNormalize, or another wrapper of observations"
    else:
        return False
    raise InputError(f"the agent {problem}; to give it statistics, {_GIVE_STATISTICS}")


def _is_raw(seen: Any, beliefs: int) -> bool:
    """Whether an environment could have given these. The agent may be from another instance."""
    totals = seen[:, :beliefs].sum(axis=1, dtype=np.float64)  # the number of arms
    is_whole = np.allclose(totals, totals[0].round().clip(1), rtol=1e-5)
    return bool(((seen >= 0) & (seen <= 1)).all()) and (is_whole or not beliefs)
