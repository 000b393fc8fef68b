"""Agents train under rules, and are scored as they played."""

import numpy as np
import pytest

from rmab_baselines.rl.agents import AgentPolicy
from rmab_env import InputError, load_instance
from rmab_env.envs.env import RestlessBanditEnv
from rmab_experiments import compare, make_policy, train

sb3_contrib = pytest.importorskip("sb3_contrib")

PLAIN = load_instance("six-arm")
RESTED = PLAIN.replace(min_rest=2, max_rest=5)
SEASONAL = PLAIN.replace(budget=[2, 0, 3, 1, 2, 2], min_rest=1, arrival=[0, 0, 0, 1, 2, 3])
SMALL = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}


def assert_plays_as_in_its_environment(instance, policy, act):
    env = RestlessBanditEnv(instance)
    for seed in range(3):
        seen, _ = env.reset(seed=seed)
        for _ in range(instance.horizon):
            action = act(seen, env)
            chosen = policy.act(env)
            if np.sum(action) <= env._episodes.budgets[0].units or np.ndim(action) == 0:
                assert np.array_equal(chosen, action)
            else:  # the budget grants some of the requests at random
                assert (chosen <= action).all()
            seen = env.step(chosen)[0]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("instance", [RESTED, SEASONAL])
def test_maskable_ppo_trains_and_is_scored_with_its_masks(instance, batched, tmp_path):
    from rmab_baselines.rl.sb3 import BatchedVecEnv

    env = BatchedVecEnv(instance, 3, normalise=True) if batched else RestlessBanditEnv(instance)
    agent = sb3_contrib.MaskablePPO("MlpPolicy", env, **SMALL).learn(24)
    assert not agent.rollout_buffer.action_masks.all()
    agent.save(path := tmp_path / "agent.zip")

    def act(seen, env):
        return agent.predict(seen, action_masks=env.action_masks(), deterministic=True)[0]

    for policy in make_policy(agent, instance), make_policy(str(path), instance, trust=True):
        assert_plays_as_in_its_environment(instance, policy, act)
    if instance is RESTED:  # a request that a mask would bar is dropped anyway
        unmasked = AgentPolicy(instance, agent, masks=False)
        results = compare(instance, {"masked": agent, "unmasked": unmasked}, episodes=50)
        assert results["masked"].mean != results["unmasked"].mean


def test_masks_from_a_wrapper_are_asked_for():
    from sb3_contrib.common.wrappers import ActionMasker

    env = ActionMasker(RestlessBanditEnv(RESTED), lambda _: np.arange(7) > 0)
    with pytest.raises(InputError, match="masks="):
        AgentPolicy(RESTED, sb3_contrib.MaskablePPO("MlpPolicy", env, **SMALL))


@pytest.mark.parametrize(
    ("instance", "algorithm"),
    [(RESTED, "dqn"), (SEASONAL, "ppo"), (SEASONAL.replace(budget={"budget": [1, 2] * 3}), "ppo")],
)
def test_a_trained_agent_is_read_back_as_data(instance, algorithm, tmp_path):
    trained = train(instance, algorithm, 64, checkpoints=1)
    path = trained.save(tmp_path / "agent.zip")
    results = compare(instance, {"live": trained.agent, "saved": str(path)}, episodes=20)
    assert results["live"].mean == results["saved"].mean
    with pytest.raises(InputError, match="does not fit"):
        make_policy(str(path), PLAIN)


def test_the_shared_agent_learns_without_rules_and_is_held_to_them():
    with pytest.raises(InputError, match="cannot learn rules"):
        train(RESTED, "shared")
    policy = make_policy(train(PLAIN, "shared", 12, checkpoints=1).agent, RESTED)
    env = RestlessBanditEnv(RESTED)
    env.reset(seed=0)
    for _ in range(RESTED.horizon):
        action = policy.act(env)
        assert env.action_masks()[action]
        env.step(action)
