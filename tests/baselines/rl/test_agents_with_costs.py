"""Agents and learners on instances with costs and several actions."""

import dataclasses
import json
import warnings
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from rmab_baselines import upper_bound
from rmab_baselines.rl.saved import load_agent
from rmab_baselines.rl.sb3 import BatchedVecEnv
from rmab_baselines.rl.shared_learning import Prices
from rmab_env import Action, Arm, InputError, Instance
from rmab_env.simulation.branching import initial_view
from rmab_experiments import compare, exact_value, make_policy, regret
from rmab_experiments.evaluate.training import train
from rmab_experiments.reports.compare_report import training_report

DRIFT, MEND = [[1, 0], [0.5, 0.5]], [[0, 1], [0, 1]]


def machines(hours=2, copies=1):
    """Only a repair pays, and only later. Polishing pays a little at once, and uses the hours."""
    actions = {
        "wait": Action(DRIFT, [0, 1]),
        "polish": Action(DRIFT, [0.05, 1.05], cost={"hours": 1}),
        "repair": Action(MEND, [0, 1], cost={"hours": 2, "parts": 1}),
    }
    arms = [
        Arm.from_actions(actions, initial_belief=[0.5, 0.5]),
        Arm.from_actions(actions, initial_belief=[0.5, 0.5], observed=True),
        Arm(DRIFT, [0, 1], passive_reward=[0, 1], cost={"hours": 1}),
    ]
    return Instance(arms * copies, {"hours": hours * copies, "parts": copies}, 0.9, 4)


def share_of_the_way(agent):
    """0 for the random policy, and 1 for the bound."""
    results = compare(machines(), {"random": "random", "agent": agent}, 2_000, rewards="expected")
    floor = results["random"].mean
    return (results["agent"].mean - floor) / (upper_bound(machines()) - floor)


@pytest.fixture(scope="module")
def ppo():
    return train(machines(), "ppo", steps=4_096)


@pytest.fixture(scope="module")
def shared():
    return train(machines(), "shared", steps=3_000)


def test_ppo_learns_and_its_file_plays_the_same(ppo, tmp_path):
    assert share_of_the_way(ppo.agent) > 0.5
    results = compare(machines(), {"kept": ppo.agent, "file": ppo.save(tmp_path / "a.zip")}, 20)
    assert np.array_equal(results["kept"].samples, results["file"].samples)


def test_the_report_of_training_has_a_planner_that_takes_costs(ppo):
    rows = training_report(machines(), ppo).tables[0].rows
    assert {row["policy"] for row in rows} >= {"PPO", "lagrangian"}


def test_ppo_trains_on_scores_and_history():
    from stable_baselines3 import PPO

    envs = BatchedVecEnv(machines(), 4, actions="scores", observations="history")
    agent = PPO("MlpPolicy", envs, n_steps=8, batch_size=32, n_epochs=1, seed=0).learn(32)
    assert 0 < compare(machines(), [agent], 200)["PPO"].mean < upper_bound(machines())


def test_the_shared_agent_learns_and_its_file_serves_more_arms(shared, tmp_path):
    assert share_of_the_way(shared.agent) > 0.85
    saved = shared.save(tmp_path / "agent.zip")
    with zipfile.ZipFile(saved) as archive:
        assert json.loads(archive.read("shared.json"))["format"] == 3
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = compare(machines(copies=10), [saved, "myopic"], 50)
    assert results.difference(*results).interval[0] > 0
    with pytest.warns(UserWarning, match="budget for each arm"):
        make_policy(saved, machines(hours=6))


def test_the_shared_agent_keeps_its_prices_and_spends_on_the_best_that_fits(shared, tmp_path):
    # The hours allow a repair or two polishes, and the repair gains more at any prices.
    instance = machines()
    for prices in ([1, 0], [0, 1]):
        dataclasses.replace(shared.agent, prices=prices).save(tmp_path / "agent.zip")
        assert list(load_agent(tmp_path / "agent.zip").prices) == prices
        policy = make_policy(tmp_path / "agent.zip", instance)
        policy.scores = lambda view: [[[0, -1, 5], [0, 1, -1], [0, 1, 0]]]
        assert policy.choose(initial_view(instance)).tolist() == [[2, 0, 0]]
    dataclasses.replace(shared.agent, prices=[1]).save(tmp_path / "agent.zip")
    with pytest.raises(InputError, match="one finite price for each resource"):
        make_policy(tmp_path / "agent.zip", instance)


def test_prices_settle_where_demand_meets_each_limit():
    # The hours cover one repair, so it is worth 3 or less for two hours. Parts are plentiful.
    prices = Prices(machines().replace(budget={"hours": 2, "parts": 5}, horizon=1))
    scores = np.array([[[[0, -1, 5], [0, -1, 3], [0, 0.5, 99]]]], np.float32)
    for _ in range(40):
        prices.follow(scores)
    assert prices.by_slot[0] == pytest.approx([1.5, 0], abs=1e-3)


def test_batched_infos_say_what_was_done_even_in_the_last_slot():
    envs = BatchedVecEnv(machines(), 2)
    envs.reset()
    for _ in range(4):
        *_, infos = envs.step(np.array([[2, 0, 0], [0, 1, 0]]))
        assert [info["actions"].tolist() for info in infos] == [[2, 0, 0], [0, 1, 0]]
        assert [info["used"].tolist() for info in infos] == [[2, 1], [1, 0]]
    assert "terminal_observation" in infos[0]


@pytest.mark.parametrize("action", [[0, 1, 0], [[0, 0, 0], [0, 1, 0], [0, 0, 0]]])
def test_any_predict_may_give_requests_or_scores(action):
    agent = SimpleNamespace(predict=lambda seen: np.array([action] * len(seen)))
    idle = SimpleNamespace(predict=lambda seen: np.zeros((len(seen), 3), int))
    results = compare(machines(), {"polish": agent, "idle": idle}, 5)
    assert results.difference("polish", "idle").mean == pytest.approx(0.05 * (1 - 0.9**4) / 0.1)


def test_an_agent_whose_requests_fit_has_an_exact_value():
    idle = SimpleNamespace(predict=lambda seen: np.zeros((len(seen), 3), int))
    instance = machines().replace(arms=machines().arms[:1] * 3)
    assert exact_value(instance, idle) == pytest.approx(3 * sum(0.5 * 0.45**t for t in range(4)))


def test_agents_are_refused_where_the_actions_differ(ppo, shared):
    plain = Instance([Arm(DRIFT, [0, 1])] * 3, 2, 0.9, 4)
    with pytest.raises(InputError, match="other actions or costs"):
        make_policy(ppo.agent, plain)
    with pytest.raises(InputError, match="trained at budget"):
        make_policy(ppo.agent, machines(hours=3))
    with pytest.raises(InputError, match=r"3 actions with costs .* two actions at unit cost"):
        make_policy(shared.agent, plain)


def test_dqn_and_the_learners_say_what_to_use_instead():
    with pytest.raises(InputError, match=r"costs .* use PPO or shared"):
        train(machines(), "dqn")
    with pytest.raises(InputError, match=r"unit cost.* rmab train"):
        regret(machines(), ["thompson"])
