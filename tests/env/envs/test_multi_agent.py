import warnings

import gymnasium
import numpy as np
import pettingzoo.test
import pytest
from gymnasium.error import ResetNeeded
from pettingzoo.test.state_test import state_test
from samples import small_instance

from rmab_env import InputError, aec_env, parallel_env
from rmab_experiments import compare, exact_value, make_policy
from rmab_experiments.evaluate.estimates import Estimate

ID = "rmab_env:RestlessBandit-v0"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"actions": "scores", "budget": 2, "continuing": True},
        {"instance": small_instance(1), "shared_reward": False},
    ],
)
def test_pettingzoos_own_checks_pass_without_a_warning(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pettingzoo.test.parallel_api_test(parallel_env(**options), num_cycles=50)
        pettingzoo.test.api_test(aec_env(**options), num_cycles=50)
        pettingzoo.test.parallel_seed_test(lambda: parallel_env(**options), num_cycles=50)
        pettingzoo.test.seed_test(lambda: aec_env(**options), num_cycles=50)
        state_test(aec_env(**options), parallel_env(**options), num_cycles=3)


@pytest.mark.parametrize("asking", [set(), {4}, {1, 4}, {0, 1, 4, 5}])
def test_any_joint_action_meets_the_budget(asking):
    env = parallel_env(budget=2)
    ever = set()
    for seed in range(40):
        env.reset(seed=seed)
        infos = env.step({agent: int(n in asking) for n, agent in enumerate(env.agents)})[4]
        active = {n for n, info in enumerate(infos.values()) if info["active"]}
        assert len(active) == 2
        assert active <= asking or asking <= active
        ever |= active
    assert ever == (asking if len(asking) >= 2 else set(range(6)))


def test_own_rewards_add_up_to_the_shared_one():
    shared, own = (parallel_env("maintenance", shared_reward=flag) for flag in (True, False))
    for env in (shared, own):
        env.reset(seed=0)
    while shared.agents:
        actions = dict.fromkeys(shared.agents, 1)
        assert sum(own.step(actions)[1].values()) == pytest.approx(shared.step(actions)[1]["arm_3"])
    with pytest.raises(ResetNeeded):
        own.step(actions)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arm_1": 2}, "arm_1 must be 0 or 1"),
        ({"arm_1": None}, "arm_1"),
        ({"arm_9": 0}, "unknown agent"),
    ],
)
def test_bad_actions_name_the_agent(change, message):
    env = parallel_env()
    env.reset()
    with pytest.raises(InputError, match=message):
        env.step(dict.fromkeys(env.agents, 0) | change)


@pytest.mark.parametrize("seed", [1, 5])
def test_every_front_end_follows_the_same_law(seed):
    instance = small_instance(seed).replace(horizon=4)
    policy = make_policy("myopic", instance)
    weights = instance.discount ** np.arange(4)

    def returns(env, episodes, total):
        env.reset(seed=0)
        played = []
        for _ in range(episodes):
            played.append(weights @ [total(env.step(policy.act(env))[1]) for _ in weights])
            env.reset()
        return np.ravel(played)

    single = returns(gymnasium.make(ID, instance=instance), 800, float)
    agents = returns(parallel_env(instance), 100, lambda rewards: rewards["arm_0"])
    vector = returns(gymnasium.make_vec(ID, 10_000, instance=instance), 2, np.array)
    harness = compare(instance, [policy], 20_000)["myopic"].samples
    assert (agents == single[: len(agents)]).all()
    for samples in (single, vector, harness):
        estimate = Estimate.of(samples)
        assert abs(estimate.mean - exact_value(instance, policy)) < 4 * estimate.stderr
        assert samples.std() == pytest.approx(harness.std(), rel=0.1)
