"""An agent, live or saved, acts as it does in the environment it trained in, or is refused."""

import importlib
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers

pytest.importorskip("stable_baselines3")

import stable_baselines3 as sb3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.rl.saved import load_agent
from rmab_env import InputError, load_instance
from rmab_experiments import make_policy

INSTANCE = load_instance("six-arm", budget=3).replace(at_most=True)
needs_contrib = pytest.mark.needs("sb3_contrib")


def new_env(actions="scores"):
    return gymnasium.make("rmab_env:RestlessBandit-v0", instance=INSTANCE, actions=actions)


def live_and_saved(agent):
    agent.save("agent.zip")
    return agent, load_agent("agent.zip", trust=True)


def assert_plays_as_in(env, agent, policy, masks=None):
    """The rewards of an episode in the agent's own environment, and of the policy in a bare one."""
    bare, state = new_env(), None
    seen, _ = env.reset(seed=0)
    bare.reset(seed=0)
    for _ in range(INSTANCE.horizon):
        options = {"action_masks": masks(seen[None])} if masks else {}
        action, state = agent.predict(seen, state, deterministic=True, **options)
        seen, reward, *_ = env.step(action)
        bare_seen, bare_reward, *_ = bare.step(policy.act(bare))
        assert (reward, seen.tolist()) == (bare_reward, bare_seen.tolist())


@pytest.mark.parametrize(
    "name",
    [
        *["A2C", "PPO", "DQN", "SAC", "TD3", "DDPG"],
        *(
            pytest.param(name, marks=needs_contrib)
            for name in ["ARS", "CrossQ", "QRDQN", "RecurrentPPO", "TQC", "TRPO"]
        ),
    ],
)
def test_each_algorithm_behind_rescaled_actions(folder, name):
    algorithm = getattr(sb3, name, None) or getattr(importlib.import_module("sb3_contrib"), name)
    low, high = np.float32([[-1, -2] * 3, [2, 1] * 3])  # so that 0 activates every other arm
    env = new_env("discrete") if "DQN" in name else wrappers.RescaleAction(new_env(), low, high)
    options = {"policy_kwargs": {"net_arch": [8]}} | (
        {"zero_policy": False} if name == "ARS" else {}
    )
    agent = algorithm(
        "MlpLstmPolicy" if "Recurrent" in name else "MlpPolicy", env, seed=0, **options
    )
    for each in live_and_saved(agent):
        assert_plays_as_in(env, agent, make_policy(each, INSTANCE))


@needs_contrib
def test_masks_are_asked_for_and_used(folder):
    from sb3_contrib import MaskablePPO

    env = new_env("discrete")
    agent = MaskablePPO("MlpPolicy", env, seed=0)

    def masks(seen):
        return np.arange(env.action_space.n) == np.round(6 * seen[:, -1:])

    for each in live_and_saved(agent):
        with pytest.raises(InputError, match="masks="):
            make_policy(each, INSTANCE)
        assert_plays_as_in(env, agent, AgentPolicy(INSTANCE, each, masks=masks), masks)
        assert_plays_as_in(env, agent, AgentPolicy(INSTANCE, each, masks=False))


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.NormalizeObservation,
        lambda env: wrappers.DelayObservation(env, 9),
        lambda env: wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)),
        lambda env: wrappers.TransformObservation(env, np.square, None),
        lambda env: wrappers.FrameStackObservation(env, 2),
        lambda env: VecFrameStack(DummyVecEnv([lambda: env]), 2),
        lambda env: VecNormalize(
            DummyVecEnv([lambda: wrappers.TransformObservation(env, np.square, None)])
        ),
    ],
)
def test_changed_observations_are_refused(folder, wrap):
    for each in live_and_saved(sb3.A2C("MlpPolicy", wrap(new_env()), seed=0).learn(5)):
        with pytest.raises(InputError, match=r"wrapper"):
            make_policy(each, INSTANCE)


@needs_contrib
def test_normalising_shows_even_if_the_last_observations_lie_within_bounds(folder):
    from sb3_contrib import ARS

    agent = ARS("MlpPolicy", VecNormalize(DummyVecEnv([new_env])), n_delta=2, seed=0).learn(10)
    with pytest.raises(InputError, match="trained behind VecNormalize"):
        make_policy(live_and_saved(agent)[1], INSTANCE)


def test_changed_actions_are_refused_with_a_way_on():
    env = wrappers.TransformAction(new_env(), np.negative, None)
    agent = sb3.A2C("MlpPolicy", wrappers.RecordEpisodeStatistics(env), seed=0)
    with pytest.raises(InputError, match="behind TransformAction; give an object whose predict"):
        make_policy(agent, INSTANCE)
    own = SimpleNamespace(predict=lambda seen: -agent.predict(seen, deterministic=True)[0])
    assert_plays_as_in(env, agent, make_policy(own, INSTANCE))
