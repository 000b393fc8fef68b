"""Settings, checkpoints, and training on new arms in every episode."""

import dataclasses
import itertools
import json
import warnings
import zipfile

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from rmab_baselines.rl.agents import AgentPolicy
from rmab_baselines.rl.saved import load_agent
from rmab_baselines.rl.sb3 import BatchedVecEnv
from rmab_baselines.rl.shared_learning import SharedSettings, gains_over_resting
from rmab_env import InputError, load_instance
from rmab_env.envs.env import RestlessBanditEnv
from rmab_experiments import compare
from rmab_experiments.evaluate.training import train
from rmab_experiments.reports.compare_report import training_report

TINY = "adherence:arms=3,horizon=4"


def weights_after(**settings):
    agent = train(TINY, "shared", 24, settings=settings, checkpoints=1).agent
    return agent.network.slot_layer.weight.tolist()


@pytest.mark.parametrize("name", SharedSettings._fields)
def test_each_shared_setting_changes_what_is_learnt(name):
    default = SharedSettings._field_defaults[name]
    assert weights_after() == weights_after(**{name: default})
    assert weights_after() != weights_after(**{name: default / 50})


def test_settings_reach_stable_baselines():
    settings = {"envs": 2, "n_steps": 64, "batch_size": 128, "gamma": 0.5, "learning_rate": 0.02}
    agent = train(TINY, "ppo", 512, settings=settings, checkpoints=1).agent
    assert (agent.n_envs, agent.n_steps, agent.gamma) == (2, 64, 0.5)
    assert [agent.lr_schedule(left) for left in (1, 0)] == pytest.approx([0.02, 0.002])


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        ("ppo", {"settings": {"gama": 0.5}}, "gama"),
        ("ppo", {"settings": {"seed": 1}}, "seed"),
        ("dqn", {"settings": {"envs": 0}}, "envs"),
        ("shared", {"settings": {"gamma": 0.5}}, "gamma"),
        ("shared", {"settings": {"learning_rate": -1}}, "learning_rate"),
        ("shared", {"settings": {"trace": 1.5}}, "trace"),
        ("shared", {"checkpoints": 0}, "checkpoints"),
    ],
)
def test_bad_settings_are_refused(algorithm, options, message):
    with pytest.raises(InputError, match=message):
        train(TINY, algorithm, 8, **options)


def test_checkpoints_set_the_curve_and_leave_the_agent_alone():
    few, many = (train(TINY, "shared", 72, checkpoints=n).curve for n in (1, 3))
    assert (len(few), len(many)) == (2, 4)
    assert few == [many[0], many[-1]]


@pytest.mark.parametrize("observations", ["history", "beliefs"])
@pytest.mark.parametrize("algorithm", ["ppo", "shared"])
def test_an_agent_trained_on_draws_runs_on_any_of_them(algorithm, observations, tmp_path):
    trained = train(TINY, algorithm, 32, observations=observations, checkpoints=1, resample=True)
    assert trained.scored_on == tuple(load_instance(TINY, seed=seed) for seed in range(5))
    loaded = load_agent(trained.save(tmp_path / "agent.zip"))
    with warnings.catch_warnings(action="error"):
        results = compare(f"{TINY},seed=9", {"new": trained.agent, "loaded": loaded}, 20)
    assert results["new"].mean == results["loaded"].mean
    with pytest.warns(UserWarning, match="another family|unlike most"):
        compare("gilbert-elliott:arms=3,horizon=4", [loaded], 2)


def test_shared_knows_no_drawn_arm_by_its_position(tmp_path):
    agent = train(TINY, "shared", 8, observations="history", checkpoints=1, resample=True).agent
    assert compare("adherence:arms=6,budget=2,horizon=4", {"": agent}, 2)[""].mean > 0
    agent.save(tmp_path / "agent.zip")
    with zipfile.ZipFile(tmp_path / "agent.zip") as archive:
        assert json.loads(archive.read("shared.json"))["format"] == 3
    with pytest.raises(InputError, match="same costs"):
        train("outreach:arms=3", "shared", 8, resample=True)


@pytest.mark.parametrize("family", ["adherence", "age-of-information"])
def test_a_policy_shows_its_agent_what_the_environment_would(family):
    env = RestlessBanditEnv(family, arms=3, horizon=12, resample=True, observations="history")
    shown, rng = [], np.random.default_rng(0)

    class Agent:
        observation_space = env.observation_space

        def predict(self, seen):
            shown.append(seen[0])
            return rng.integers(3, size=len(seen))

    seen, _ = env.reset(seed=0)
    policy = AgentPolicy(env.instance, Agent())
    for _ in range(12):
        policy.act(env)  # asking twice counts nothing twice
        action = policy.act(env)
        assert (shown[-1] == seen).all()
        seen = env.step(action)[0]
    with pytest.raises(InputError, match="every slot in turn"):
        (env.reset(), env.step(0), AgentPolicy(env.instance, Agent()).act(env))


def test_random_play_is_worth_nothing_on_each_draw_once_normalised():
    options = {"resample": True, "rewards": "expected", "budget": 20, "horizon": 1}
    envs = BatchedVecEnv("adherence", 3, normalise=True, **options)
    envs.reset()
    for _ in range(2):  # with every arm active, the one choice is the random one
        assert envs.step(np.zeros((3, 20)))[1] == pytest.approx(0, abs=1e-6)


def test_gains_over_resting_sum_to_the_return_of_any_plan():
    instance = load_instance("maintenance", arms=1, horizon=4)
    arm, gains = instance.arms[0], gains_over_resting(instance)[:, 0]
    differences = []
    for plan in itertools.product([0, 1], repeat=4):
        law, difference = arm.initial_belief, 0.0
        for time, action in enumerate(plan):
            moves, rewards, *_ = arm.actions[action]
            difference += instance.discount**time * law @ (rewards - gains[time, action])
            law = law @ moves
        differences.append(difference)
    assert not gains[:, 0].any()
    assert differences == pytest.approx([differences[0]] * 16)


def test_a_curve_over_draws_has_no_lines_of_one_instance(monkeypatch):
    monkeypatch.setattr("rmab_experiments.evaluate.training._SCORING_ARM_STEPS", 100)
    trained = train(TINY, "shared", 8, checkpoints=1)
    for resample, lines in ((False, {"myopic", "optimum"}), (True, set())):
        own = dataclasses.replace(trained, resample=resample)
        report = training_report(load_instance(TINY), own)
        drawn = {line.get_label() for line in report.figures["train"]().axes[0].lines}
        assert drawn & {"myopic", "optimum"} == lines
        assert report.settings.get("resample", False) is resample
        assert report.headlines[0].startswith("SHARED earns")


def test_the_command_resamples(rmab):
    line = "train adherence --arms 3 --horizon 2 --algorithm shared --steps 8 --resample --json"
    assert rmab(line, "--observations", "history", "--out", "out").json()["resample"] is True
    assert load_agent("out/agent.zip").layout.counts
    assert "name of a family" in rmab("train six-arm --resample", status=2).err


def test_without_a_horizon_the_baseline_is_the_long_run_mean_of_random():
    arm = {"transition": [[0.8, 0.2], [0.2, 0.8]], "reward": [0, 1], "initial_belief": [1, 0]}
    instance = load_instance({"arms": [arm] * 2}, budget=1, discount=1, horizon=np.inf)
    env = BatchedVecEnv(instance, 1, normalise=True, rewards="expected")
    env.reset()
    paid = [env.step(np.array([arm]))[1].item() for arm in (0, 1)]
    assert paid == pytest.approx([0 - 0.5, 0.2 - 0.5])


def test_without_a_horizon_ppo_discounts_and_the_shared_agent_refuses():
    endless = "adherence:arms=3,horizon=inf,discount=1"
    assert train(endless, "ppo", 64, checkpoints=1).agent.gamma == 0.99
    with pytest.raises(InputError, match=r"needs a horizon.*use PPO"):
        train(endless, "shared")
    with pytest.raises(InputError, match="needs a horizon"):
        compare(endless, [train(TINY, "shared", 24, checkpoints=1).agent])
