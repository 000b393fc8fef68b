import sys
import warnings
import zipfile

import gymnasium
import numpy as np
import pytest

from rmab_baselines import optimal_value
from rmab_env import InputError, load_instance
from rmab_experiments import compare, exact_value, make_policy

ID = "rmab_env:RestlessBandit-v0"
needs_rl = pytest.mark.needs("stable_baselines3")


class MyopicAgent:
    def __init__(self, instance):
        self.instance = instance

    def predict(self, observations):
        rewards = np.array([arm.reward for arm in self.instance.arms])
        scores = (observations[:, :-1].reshape(-1, *rewards.shape) * rewards).sum(axis=2)
        return scores.argmax(axis=1) if self.instance.budget == 1 else (scores, None)


@pytest.mark.parametrize("budget", [1, 2])
def test_any_predictor_is_a_policy_on_the_same_random_numbers(budget):
    instance = load_instance("six-arm", budget=budget)
    results = compare(instance, {"agent": MyopicAgent(instance), "myopic": "myopic"}, 500)
    assert (results["agent"].samples == results["myopic"].samples).all()


@pytest.mark.parametrize("line", ["train six-arm", "compare six-arm -p agent.zip"])
def test_without_the_extra_commands_say_what_to_install(rmab, monkeypatch, line):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert '".[rl]"' in rmab(line, status=2).err


@needs_rl
@pytest.mark.parametrize("budget", [1, 3])
def test_sb3s_checker_and_vectoriser(budget):
    from stable_baselines3.common.env_checker import check_env
    from stable_baselines3.common.env_util import make_vec_env

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(ID, budget=budget), skip_render_check=False)
        assert make_vec_env(ID, 2, env_kwargs={"budget": budget}).reset().shape == (2, 19)


@needs_rl
@pytest.mark.parametrize(
    "options", [{}, {"continuing": True}, {"max_episode_steps": 4}, {"max_episode_steps": 6}]
)
def test_the_adapter_steps_exactly_as_sb3s_own(options):
    from stable_baselines3.common.vec_env import DummyVecEnv

    from rmab_baselines.rl.sb3 import BatchedVecEnv

    ours = BatchedVecEnv("six-arm", 1, **options)
    theirs = DummyVecEnv([lambda: gymnasium.make(ID, **options)])
    for envs in (ours, theirs):
        envs.seed(4)
        envs.reset()
    for slot in range(20):
        own, other = (envs.step(np.array([slot % 5])) for envs in (ours, theirs))
        np.testing.assert_equal(own[:3], other[:3])
        if own[2][0]:
            np.testing.assert_equal(own[3], other[3])


@needs_rl
def test_ppo_beats_myopic_and_nears_the_optimum(rmab, folder):
    report = rmab("train six-arm-myopic-gap --steps 300000 --out run --json").json()
    assert report["learning_curve"][-1]["mean"] > report["learning_curve"][0]["mean"]
    assert [row["policy"] for row in report["results"]][:2] == ["myopic", "random"]
    assert (folder / "run/train.png").stat().st_size > 0
    value = exact_value("six-arm-myopic-gap", folder / "run/agent.zip")
    assert value > exact_value("six-arm-myopic-gap", "myopic")
    assert value > 0.98 * optimal_value("six-arm-myopic-gap")


@needs_rl
@pytest.mark.parametrize(("algorithm", "budget"), [("dqn", 1), ("ppo", 2)])
def test_a_saved_agent_joins_a_comparison_that_it_fits(rmab, algorithm, budget):
    rmab(f"train six-arm --algorithm {algorithm} --budget {budget} --steps 300 --out run")
    line = "-p run/agent.zip --episodes 50 --no-gap"
    assert "run/agent.zip" in rmab(f"compare six-arm --budget {budget} {line}").out
    assert "another instance" in rmab(f"compare six-arm-separation --budget {budget} {line}").err
    assert (
        f"trained at budget {budget}, not 3"
        in rmab(f"compare six-arm --budget 3 {line}", status=2).err
    )
    assert "observes shape (19,)" in rmab(f"compare adherence {line}", status=2).err
    assert (
        "numbers of states"
        in rmab(f"compare adherence --arms 9 --budget {budget} {line}", status=2).err
    )


@needs_rl
def test_agents_trained_elsewhere(folder):
    import stable_baselines3 as sb3

    sb3.A2C("MlpPolicy", gymnasium.make(ID), seed=0).save("own.zip")
    own = make_policy("own.zip", "six-arm", trust=True)
    assert 0 < exact_value("six-arm", own) <= optimal_value("six-arm")
    with pytest.raises(InputError, match=r"acts in Discrete\(6\)"):
        make_policy("own.zip", load_instance("six-arm", budget=2), trust=True)
    zipfile.ZipFile("other.zip", "w").close()
    with pytest.raises(InputError, match=r"other\.zip: it is not an agent"):
        compare("six-arm", ["other.zip"])


@needs_rl
def test_dqn_needs_budget_one(rmab):
    assert "use PPO" in rmab("train adherence --algorithm dqn", status=2).err


@needs_rl
def test_the_adapter_gives_an_image_per_episode():
    from rmab_baselines.rl.sb3 import BatchedVecEnv

    envs = BatchedVecEnv("six-arm", 2, render_mode="rgb_array")
    envs.reset()
    first, second = envs.get_images()
    assert envs.render().size == first.size + second.size
    assert BatchedVecEnv("six-arm", 2).get_images() == [None, None]


@needs_rl
def test_an_agent_trained_on_history_is_scored_on_it(rmab):
    report = rmab("train six-arm --observations history --steps 300 --out run --json").json()
    assert report["observations"] == "history"
    assert make_policy("run/agent.zip", "six-arm").observations == "history"
