"""A saved agent plays as it did, and no code in its file runs without trust."""

import base64
import functools
import importlib
import io
import json
import pickle
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium
import pytest

pytest.importorskip("stable_baselines3")

import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import VecNormalize

from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.rl.saved import load_agent
from rmab_baselines.rl.sb3 import BatchedVecEnv
from rmab_env import InputError
from rmab_env.envs.observations import CONTINUING
from rmab_experiments import compare, exact_value, make_policy, study, train
from rmab_experiments.evaluate.registry import trusting, with_present_trust

ID = "rmab_env:RestlessBandit-v0"
NEEDS_TRUST = "--trust, or trust=True"


class Marker:
    """Unpickling this makes a file in the working folder."""

    def __reduce__(self):
        return Path.touch, (Path("marker"),)


def rewrite(member, change):
    with zipfile.ZipFile("agent.zip") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile("agent.zip", "w") as archive:
        for name, content in (members | {member: change(members[member])}).items():
            archive.writestr(name, content)


def rewrite_data(**entries):
    rewrite("data", lambda old: json.dumps(json.loads(old) | entries))


def marker_entry():
    return {":serialized:": base64.b64encode(pickle.dumps(Marker())).decode()}


@functools.cache
def ours():
    return train("six-arm", "dqn", 64, checkpoints=1)


@pytest.fixture
def saved(folder):
    return ours().save(folder / "agent.zip")


@pytest.mark.parametrize(
    ("instance", "algorithm", "options"),
    [
        ("six-arm", "dqn", {"settings": {"policy_kwargs": {"net_arch": [5]}}}),
        ("six-arm", "ppo", {"observations": "history"}),
        ("adherence:arms=4,budget=2,horizon=3", "ppo", {"settings": {"use_sde": True}}),
        ("outreach:arms=3,horizon=3", "ppo", {}),
    ],
)
def test_our_agents_load_whole_without_unpickling(
    folder, monkeypatch, instance, algorithm, options
):
    trained = train(instance, algorithm, 400, checkpoints=1, **options)
    trained.save(folder / "agent.zip")
    with monkeypatch.context() as patch:
        for unpickler in ("pickle.loads", "pickle.load", "cloudpickle.loads", "torch.load"):
            patch.delattr(unpickler)
        loaded = load_agent("agent.zip")
    torch.testing.assert_close(
        loaded.state_dict(), trained.agent.policy.state_dict(), atol=0, rtol=0
    )
    results = compare(instance, {"live": trained.agent, "saved": "agent.zip"}, 20)
    assert (results["live"].samples == results["saved"].samples).all()


@pytest.mark.parametrize("trust", [False, True])
def test_a_file_that_claims_to_be_ours_runs_nothing(saved, trust):
    with zipfile.ZipFile(saved) as archive:
        data = json.loads(archive.read("data"))
    pickled = ("policy_class", "observation_space", "action_space", "lr_schedule")
    rewrite_data(extra=marker_entry(), **{key: data[key] | marker_entry() for key in pickled})
    assert load_agent(saved, trust=trust).action_space.n == 6
    torch.save(Marker(), weights := io.BytesIO())
    rewrite("policy.pth", lambda _: weights.getvalue())
    with pytest.raises(InputError, match="damaged"):
        load_agent(saved, trust=trust)
    assert not Path("marker").exists()


@pytest.mark.parametrize("key", ["policy_class", "policy_kwargs"])
def test_a_pickled_network_runs_only_with_trust(saved, rmab, key):
    rewrite_data(**{key: marker_entry()})
    assert NEEDS_TRUST in rmab("compare six-arm -p agent.zip", status=2).err
    assert not Path("marker").exists()
    with pytest.raises(InputError, match="not an agent"):
        make_policy(saved, "six-arm", trust=True)
    assert Path("marker").exists()


def test_statistics_run_only_with_trust(saved):
    Path("statistics.pkl").write_bytes(pickle.dumps(Marker()))
    by_name = functools.partial(make_policy, "agent.zip+statistics.pkl", "six-arm")
    by_hand = functools.partial(AgentPolicy, "six-arm", ours().agent, statistics="statistics.pkl")
    for load in (by_name, by_hand):
        with pytest.raises(InputError, match=NEEDS_TRUST):
            load()
        with pytest.raises(InputError, match="trust must be"):
            load(trust="no")
        assert not Path("marker").exists()
        with pytest.raises(InputError, match="no VecNormalize"):
            load(trust=True)
        Path("marker").unlink()


def test_trust_ends_with_its_block_and_travels_only_when_sent(folder):
    sb3.A2C("MlpPolicy", gymnasium.make(ID)).save("agent.zip")
    with trusting(True), ThreadPoolExecutor(1) as pool:
        sent = pickle.dumps(with_present_trust(make_policy))
        assert NEEDS_TRUST in str(pool.submit(make_policy, "agent.zip", "six-arm").exception())
    assert pickle.loads(sent)("agent.zip", "six-arm").observations == "beliefs"
    with pytest.raises(InputError, match=NEEDS_TRUST):
        make_policy("agent.zip", "six-arm")


def test_a_network_too_large_for_its_file_is_never_built(saved):
    rewrite_data(policy_kwargs={"net_arch": [10**6, 10**6]})
    with pytest.raises(InputError, match="larger than its weights"):
        load_agent(saved)


def test_our_agent_is_refused_once_it_trains_on_behind_normalising(saved):
    sb3.DQN.load(saved, VecNormalize(BatchedVecEnv("six-arm", 2))).learn(10).save(saved)
    with pytest.raises(InputError, match="trained behind VecNormalize"):
        make_policy(saved, "six-arm")


@pytest.mark.parametrize("continuing", [False, True])
def test_an_agent_is_scored_on_the_clock_that_it_saw(folder, continuing):
    sb3.A2C("MlpPolicy", gymnasium.make(ID, continuing=continuing)).save("agent.zip")
    agent, shown = load_agent("agent.zip", trust=True), set()
    predict = agent.predict
    agent.predict = lambda seen: (shown.update(seen[:, -1].tolist()), predict(seen))[1]
    compare("six-arm", {"agent": agent}, 4)
    assert (max(shown), len(shown)) == (1, 1 if continuing else 6)

    delattr(agent.observation_space, CONTINUING)  # as in 0.1.0
    with pytest.raises(InputError, match="continuing="):
        AgentPolicy("six-arm", agent)
    assert AgentPolicy("six-arm", agent, continuing=continuing).continuing == continuing


def test_an_agent_may_have_its_own_policy_class(folder, monkeypatch):
    (folder / "own_network.py").write_text(
        "from stable_baselines3.ppo import MlpPolicy\nclass Own(MlpPolicy): pass\n"
    )
    with monkeypatch.context() as patch:
        patch.syspath_prepend(folder)
        sb3.PPO(importlib.import_module("own_network").Own, gymnasium.make(ID)).save("agent.zip")
    del sys.modules["own_network"]
    assert type(load_agent("agent.zip", trust=True)).__name__ == "Own"

    del sys.modules["own_network"]
    (folder / "own_network.py").unlink()
    importlib.invalidate_caches()
    with pytest.raises(InputError, match="needs the module 'own_network'"):
        load_agent("agent.zip", trust=True)


def test_trust_reaches_every_way_of_scoring_a_file(rmab):
    env = gymnasium.make("rmab_env:RestlessBandit-v0")
    sb3.PPO("MlpPolicy", env, policy_kwargs={"activation_fn": torch.nn.ReLU}, seed=0).save(
        "own.zip"
    )
    with pytest.raises(InputError, match=NEEDS_TRUST):
        compare("six-arm", ["own.zip"], 10)
    mean = compare("six-arm", ["own.zip"], 10, trust=True)["own.zip"].mean
    assert exact_value("six-arm", "own.zip", trust=True) > 0
    (row,) = study("six-arm", ["own.zip"], seeds=1, episodes=10, workers=1, trust=True).rows()
    assert row["mean"] == pytest.approx(mean)
    line = "compare six-arm -p own.zip --episodes 10 --rewards sampled --no-gap --json --trust"
    assert rmab(line).json()["results"][0]["mean"] == pytest.approx(mean)
