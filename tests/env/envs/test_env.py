import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from samples import small_instance

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, random_instance
from rmab_env.envs.observations import observations_of
from rmab_experiments import make_policy

ID = "rmab_env:RestlessBandit-v0"
SETTINGS = [
    {},
    {"actions": "scores", "rewards": "expected"},
    {"instance": "maintenance", "continuing": True},
    {"budget": 3, "actions": "discrete"},
    {"instance": small_instance(1), "render_mode": "rgb_array"},
    {"horizon": 1, "budget": 6},
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_checker_passes_without_a_warning(settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(ID, **settings).unwrapped)


@pytest.mark.parametrize("settings", SETTINGS)
def test_an_episode_keeps_the_contracts(settings):
    env = gymnasium.make(ID, **settings).unwrapped
    with pytest.raises(ResetNeeded, match="not started"):
        env.step(env.action_space.sample())
    observations = [env.reset(seed=np.int64(1))[0]]
    for slot in range(1, env.instance.horizon + 1):
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        assert (type(reward), type(terminated), type(truncated), info) == (float, bool, bool, {})
        assert observation in env.observation_space
        assert not any(np.shares_memory(observation, earlier) for earlier in observations)
        observations.append(observation)
        assert (env.view().age == 1).sum() == env.instance.budget
        ended, continuing = slot == env.instance.horizon, settings.get("continuing", False)
        assert (terminated, truncated) == (ended and not continuing, ended and continuing)
        assert observation[-1] == pytest.approx(
            1 if continuing else 1 - slot / env.instance.horizon
        )
        assert continuing or (observations_of(env.view())[0] == observation).all()
    with pytest.raises(ResetNeeded, match="ended"):
        env.step(env.action_space.sample())


def test_default_action_spaces():
    assert gymnasium.make(ID).action_space == gymnasium.spaces.Discrete(6)
    assert gymnasium.make(ID, budget=2).action_space == gymnasium.spaces.Box(-1, 1, (6,))
    with pytest.raises(TooLargeError, match="use scores"):
        gymnasium.make(ID, instance=random_instance(60, budget=30), actions="discrete")
    with pytest.raises(InputError, match="did you mean 'horizon'"):
        gymnasium.make(ID, horizn=3)


@pytest.mark.parametrize(
    ("budget", "action"),
    [
        (1, 6),
        (1, -1),
        (1, 1.5),
        (1, None),
        (1, [0, 1]),
        (2, [1, 0]),
        (2, [np.nan] * 6),
        (2, "abcdef"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(budget, action):
    env = gymnasium.make(ID, budget=budget).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError):
        env.step(action)
    assert env.view().time == 0


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(clone):
    def play(env):
        rewards = []
        for _ in range(400):
            observation, reward, terminated, _, _ = env.step(np.zeros(6, dtype=np.float32))
            rewards.append((reward, observation.tolist()))
            if terminated:
                env.reset()
        return rewards

    env = gymnasium.make(ID, budget=2, render_mode="ansi")
    env.reset(seed=5)
    play(env)
    twin = clone(env)
    assert twin.render() == env.render()
    assert play(twin) == play(env)


def test_ties_use_a_stream_apart_from_the_dynamics():
    arm = Arm([[0.5, 0.5]] * 2, [0, 1], passive_reward=[0, 1])  # the reward shows the states alone
    instance = Instance([arm] * 50, 5, 1, 300)
    rewards, touched = [], []
    for scores in (np.zeros(50), np.linspace(-1, 1, 50)):
        env = gymnasium.make(ID, instance=instance).unwrapped
        env.reset(seed=0)
        rewards.append([env.step(scores)[1] for _ in range(300)])
        touched.append((env.view().last_state >= 0).sum())
    assert rewards[0] == rewards[1]
    assert touched == [50, 5]


def test_passive_arms_leak_nothing():
    env = gymnasium.make(ID)
    seen = set()
    for seed in range(20):
        env.reset(seed=seed)
        seen.add(env.step(0)[0][3:].tobytes())
    assert len(seen) == 1


@pytest.mark.parametrize(
    "name", ["random", "round-robin", "myopic", "t-step:2", "whittle", "optimal", "rollout"]
)
@pytest.mark.parametrize(
    "settings",
    [{}, {"budget": 2, "horizon": 4}, {"budget": 2, "horizon": 4, "actions": "discrete"}],
)
def test_any_policy_drives_the_environment(name, settings):
    env = gymnasium.make(ID, **settings)
    policy = make_policy(name, env.unwrapped.instance)
    env.reset(seed=0)
    for _ in range(env.unwrapped.instance.horizon):
        before, action = env.unwrapped.view(), policy.act(env)
        assert action in env.action_space
        env.step(action)
        if name != "random":
            assert (env.unwrapped.view().age[0, policy.choose(before)[0]] == 1).all()


def test_a_policy_for_another_instance_is_refused():
    env = gymnasium.make(ID, horizon=4)
    env.reset()
    with pytest.raises(InputError, match="built for"):
        make_policy("optimal", "six-arm").act(env)


def test_rendering_shows_activations_and_keeps_names_as_text():
    arm = Arm(np.eye(2), [0, 1], [0, 1], name="$x^$\x1b[2J")
    instance = Instance([arm, *load_instance("six-arm").arms], 1, 1, 3)
    text, picture = (
        gymnasium.make(ID, instance=instance, render_mode=mode) for mode in ("ansi", "rgb_array")
    )
    frames = []
    for env in (text, picture):
        env.reset(seed=0)
    for action in (0, 1):
        frames.append(picture.render())
        text.step(action)
        picture.step(action)
    assert r"$x^$\x1b[2J | 1 . | belief 0.00 1.00" in text.render()
    assert frames[0].shape == frames[1].shape
    assert (frames[0] != frames[1]).any()
