"""Agents trained behind VecNormalize are scored as the library itself would feed them."""

import copy
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

import stable_baselines3 as sb3
from stable_baselines3.common.vec_env import VecNormalize

from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.rl.saved import load_agent
from rmab_baselines.rl.sb3 import BatchedVecEnv
from rmab_env import InputError, load_instance
from rmab_experiments import compare, exact_value
from rmab_experiments.evaluate.registry import trusting


@pytest.fixture(autouse=True)
def trusted():
    with trusting(True):
        yield


def trained(algorithm="A2C", env=None, **options):
    env = VecNormalize(env or BatchedVecEnv("six-arm", 4), **options)
    settings = {"buffer_size": 100} if algorithm == "DQN" else {}
    agent = getattr(sb3, algorithm)("MlpPolicy", env, seed=0, **settings).learn(40)
    agent.save("agent.zip")
    env.save("statistics.pkl")
    return agent, env


def mean(policy):
    return compare("six-arm", {"x": policy}, 50)["x"].mean


def fed(agent, change=lambda seen: seen):
    return SimpleNamespace(predict=lambda seen: agent.predict(change(seen), deterministic=True))


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_statistics_are_used_however_they_come(rmab, algorithm):
    agent, env = trained(algorithm, clip_obs=1.5)
    before = copy.deepcopy(env.obs_rms)

    def by_hand(seen):
        return np.clip((seen - before.mean) / np.sqrt(before.var + 1e-8), -1.5, 1.5)

    right, raw, loaded = (
        mean(fed(agent, by_hand)),
        mean(fed(agent)),
        load_agent("agent.zip", trust=True),
    )
    assert right != raw
    assert mean(agent) == mean("agent.zip+statistics.pkl") == right
    for given in (env, "statistics.pkl"):
        assert mean(AgentPolicy("six-arm", loaded, statistics=given, trust=True)) == right
    assert mean(AgentPolicy("six-arm", agent, statistics=False)) == raw
    assert exact_value("six-arm", agent) == exact_value("six-arm", fed(agent, by_hand))
    assert env.obs_rms.count == before.count
    shown = rmab("compare six-arm -p agent.zip+statistics.pkl --exact --no-gap --json")
    assert str(exact_value("six-arm", agent)) in shown.out

    assert "AGENT.zip+STATISTICS.pkl" in rmab("compare six-arm -p agent.zip", status=2).err
    with pytest.raises(InputError, match="trained behind VecNormalize"):
        mean(loaded)


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_normalised_rewards_alone_need_no_statistics(folder, algorithm):
    agent, _ = trained(algorithm, norm_obs=False)
    assert mean(agent) == mean("agent.zip") == mean("agent.zip+statistics.pkl") == mean(fed(agent))


def test_a_predict_that_may_normalise_already_must_say_so(folder):
    agent, env = trained()
    right, predict = mean(agent), agent.predict
    agent.predict = lambda seen: predict(env.normalize_obs(seen), deterministic=True)
    with pytest.raises(InputError, match="predict of your own"):
        mean(agent)
    assert mean(AgentPolicy("six-arm", agent, statistics=False)) == right


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_an_agent_reloaded_without_its_statistics_is_refused(folder, algorithm):
    agent, env = trained(algorithm)
    load, plain = getattr(sb3, algorithm).load, gymnasium.make("rmab_env:RestlessBandit-v0")
    for other, message in [
        (None, "trained behind VecNormalize"),
        (plain, "loaded into an environment"),
        (VecNormalize(BatchedVecEnv("six-arm", 4)), "too few steps"),
    ]:
        loaded = load("agent.zip", other)
        with pytest.raises(InputError, match=message):
            mean(loaded)
        assert mean(AgentPolicy("six-arm", loaded, statistics=env)) == mean(agent)
    restored = VecNormalize.load("statistics.pkl", BatchedVecEnv("six-arm", 4))
    assert mean(load("agent.zip", restored)) == mean(agent)


def test_statistics_that_do_not_fit_are_refused(folder):
    agent, _ = trained()
    other = VecNormalize(BatchedVecEnv(load_instance("adherence:arms=3"), 1))
    other.save("other.pkl")
    (folder / "text.pkl").write_text("text")
    for given, message in [
        (other, "statistics have shape"),
        ("other.pkl", "no VecNormalize that fits"),
        ("text.pkl", "no VecNormalize that fits"),
        ("absent.pkl", "no such file"),
        (True, "must be a VecNormalize"),
    ]:
        with pytest.raises(InputError, match=message):
            AgentPolicy("six-arm", agent, statistics=given, trust=True)
