"""An instance without a horizon is a continuing task."""

import math

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test

from rmab_env import InputError, aec_env, load_instance, parallel_env

ID = "rmab_env:RestlessBandit-v0"
NAMES = [f"{x}:arms=4,horizon=inf" for x in ("adherence", "noisy-channels", "conveyor", "outreach")]


@pytest.mark.parametrize(
    ("options", "slots"),
    [
        ({}, 1_000),
        ({"slots": 1_200, "observations": "history"}, 1_200),
        ({"slots": 90, "observations": "history", "resample": True}, 90),
        ({"max_episode_steps": 7}, 7),
    ],
)
def test_an_episode_is_truncated_and_shows_no_clock(options, slots):
    env = gymnasium.make(ID, instance=NAMES[0], **options)
    env.reset(seed=0)
    for slot in range(1, slots + 1):
        seen, _, terminated, truncated, _ = env.step(0)
        assert seen in env.observation_space
        assert (seen[-1], terminated, truncated) == (1, False, slot == slots)


@pytest.mark.parametrize("name", NAMES)
def test_it_plays_as_a_continuing_task_with_a_horizon_does(name):
    endless = gymnasium.make_vec(ID, 3, instance=name, slots=5)
    cut = gymnasium.make_vec(ID, 3, instance=name, horizon=5, continuing=True)
    np.testing.assert_array_equal(endless.reset(seed=1)[0], cut.reset(seed=1)[0])
    for _ in range(13):
        actions = cut.action_space.sample()
        np.testing.assert_equal(endless.step(actions), cut.step(actions))


@pytest.mark.filterwarnings("ignore::UserWarning")  # advice on the style of spaces
@pytest.mark.parametrize("name", NAMES)
def test_the_libraries_own_checks_pass(name):
    check_env(gymnasium.make(ID, instance=name).unwrapped, skip_render_check=True)
    parallel_api_test(parallel_env(name, slots=9), num_cycles=20)
    api_test(aec_env(name, slots=9), num_cycles=20)


def test_a_rendering_names_no_last_slot():
    env = gymnasium.make(ID, instance=NAMES[0], render_mode="ansi")
    env.reset(seed=0)
    assert env.render().startswith("slot 0, total reward 0")


def test_a_spec_keeps_the_instance():
    instance = load_instance("six-arm", horizon=math.inf)
    text = gymnasium.make(ID, instance=instance).spec.to_json()
    assert gymnasium.make(EnvSpec.from_json(text)).unwrapped.instance == instance


@pytest.mark.parametrize("slots", [0, 2.5, math.inf, 7])
def test_slots_must_be_a_count_within_the_horizon(slots):
    with pytest.raises(InputError, match="slots"):
        gymnasium.make(ID, instance="six-arm", slots=slots)
