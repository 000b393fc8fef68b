import json
import re
import warnings
import zipfile

import numpy as np
import pytest

pytest.importorskip("stable_baselines3")

from rmab_baselines import upper_bound
from rmab_baselines.rl.arm_inputs import Layout, arm_features, slot_inputs
from rmab_baselines.rl.saved import load_agent
from rmab_baselines.rl.shared_learning import Experience, SharedLearner, returns_of
from rmab_env import Arm, InputError, Instance, TooLargeError, View, load_instance
from rmab_experiments import compare, make_policy
from rmab_experiments.evaluate.training import train

SMALL = "maintenance:arms=20,horizon=8"
STICKY = [[0.9, 0.1], [0.2, 0.8]]


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def trained():
    return train(load_instance(SMALL), "shared", steps=4_000)


@pytest.fixture
def saved(trained, tmp_path):
    return trained.save(tmp_path / "agent.zip")


def share_of_the_way(instance, agent):
    """0 for the random policy, and 1 for the bound."""
    results = compare(instance, {"random": "random", "agent": agent}, 200, 1, rewards="controlled")
    floor = results["random"].mean
    return (results["agent"].mean - floor) / (upper_bound(instance) - floor)


def test_it_learns_where_myopic_is_worse_than_random(trained):
    assert share_of_the_way(load_instance(SMALL), trained.agent) > 0.9
    first, last = trained.curve[0], trained.curve[-1]
    assert first["steps"] == 0
    assert 4_000 <= last["steps"] < 4_100
    assert last["mean"] - last["margin"] > first["mean"] + first["margin"]


def test_its_file_runs_on_ten_times_as_many_new_arms_without_a_warning(saved):
    larger = load_instance("maintenance:arms=200,horizon=8,seed=1")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert share_of_the_way(larger, str(saved)) > 0.85


def test_a_loaded_agent_plays_as_the_saved_one(trained, saved):
    results = compare(SMALL, {"kept": trained.agent, "loaded": saved}, 20)
    assert np.array_equal(results["kept"].samples, results["loaded"].samples)


def test_a_seed_gives_the_same_file(tmp_path):
    def file_of(seed):
        SharedLearner(load_instance(SMALL), 64, seed).learn().save(tmp_path / "agent.zip")
        return (tmp_path / "agent.zip").read_bytes()

    assert file_of(0) == file_of(0) != file_of(1)


@pytest.mark.parametrize("observations", ["beliefs", "history"])
def test_it_learns_on_mixed_arms_to_leave_budget_unspent(observations):
    arms = [
        Arm(STICKY, [-2, 1]),
        Arm(STICKY, [-2, 1], observation=[[0.9, 0.1], [0.1, 0.9]]),
        Arm(np.full((3, 3), 1 / 3), [-1, -1, 1], observed=True),
    ]
    instance = Instance(arms * 2, budget=4, discount=0.9, horizon=4, at_most=True)
    agent = SharedLearner(instance, 6_000, 0, observations).learn()
    assert share_of_the_way(instance, agent) > 0.9


def test_the_price_settles_between_the_last_arm_in_and_the_first_out():
    arms = [Arm(STICKY, [pay, pay]) for pay in (0, 0.2, 0.6, 1)]
    learner = SharedLearner(Instance(arms, budget=2, discount=0.9, horizon=3), 3_000, 0)
    learner.learn()
    assert learner.prices.by_slot[:, 0] == pytest.approx([0.4] * 3, abs=0.03)


def test_returns_follow_a_greedy_action_and_stop_at_another():
    def column(*slots):
        return np.array(slots, dtype=np.float32)[:, None]

    # In the last slot both arms score 3 at a price of 1, and only the first is active.
    played = Experience(
        inputs=None,
        actions=column([0, 0], [1, 0]).astype(int),
        rewards=column([1, 1], [7, 7]),
        resting=column([0, 0], [2, 2]),
        scores=column([[0, 0]] * 2, [[0, 3]] * 2),
    )
    targets = returns_of(played, column([0, 0], [0, 1]), discount=0.5, trace=0.25)
    assert targets[:, 0].tolist() == [[1 + 0.5 * (4 + 0.25 * 2), 1 + 0.5 * 4], [7, 7]]


def test_history_inputs_do_not_depend_on_the_matrices():
    def told(transition, observations):
        instance = Instance([Arm(transition, [0, 1])] * 2, budget=1, discount=0.9, horizon=5)
        beliefs = np.array([[transition[1], instance.arms[1].initial_belief]])
        view = View(instance, beliefs, np.array([[1, -1]]), np.array([[1, 2]]), 1)
        layout = Layout.of(instance, observations)
        return np.hstack([slot_inputs(view, layout)[0], arm_features(instance, layout)])

    other = [[0.3, 0.7], [0.6, 0.4]]
    assert np.array_equal(told(STICKY, "history"), told(other, "history"))
    assert not np.array_equal(told(STICKY, "beliefs"), told(other, "beliefs"))


def test_arms_that_cannot_fit_are_refused(trained):
    with pytest.raises(InputError, match="up to 3 states, and one here has 4"):
        make_policy(trained.agent, "multi-level-channels")
    talkative = Arm(STICKY, [0, 1], observation=np.full((2, 5), 0.2))
    with pytest.raises(InputError, match="fewer signals"):
        make_policy(trained.agent, Instance([talkative] * 2, 1, 0.9, 5))
    by_position = SharedLearner(load_instance(SMALL), 16, 0, "history").learn()
    with pytest.raises(InputError, match="histories of 20 arms"):
        make_policy(by_position, "maintenance:arms=30,horizon=8")
    with pytest.warns(UserWarning, match="histories of another instance"):
        make_policy(by_position, f"{SMALL},seed=1")


@pytest.mark.parametrize(
    ("instance", "difference"),
    [
        ("maintenance", "horizon 8"),
        (f"{SMALL},budget=10", "10.0% of the arms"),
        ("gilbert-elliott:horizon=8", "arms unlike"),
    ],
)
def test_another_kind_of_task_runs_with_a_warning(trained, instance, difference):
    with pytest.warns(UserWarning, match=difference):
        assert compare(instance, [trained.agent], 2)["shared"].mean > 0


@pytest.mark.filterwarnings("error:the agent")
def test_its_own_arms_are_never_called_unlike_themselves():
    # Rewards are large, and each arm stands alone in one of them.
    arms = [Arm(np.full((60, 60), 1 / 60), 100 * reward) for reward in np.eye(60)]
    agent = train(Instance(arms, 6, 0.9, 2), "shared", steps=4).agent
    assert make_policy(agent, Instance(arms[::-1], 7, 0.9, 2)).name == "shared"


def test_training_too_large_to_hold_is_refused():
    with pytest.raises(TooLargeError, match="train on fewer arms"):
        SharedLearner(load_instance("adherence:arms=1000,horizon=10000"), 1, 0)


def _with(key, value):
    return lambda old: re.sub(rf'(?<="{key}": )[^,\n]+', json.dumps(value), old.decode())


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("shared.json", lambda _: json.dumps({"format": 99}), "upgrade rmab-env"),
        ("shared.json", lambda old: old.replace(b'"states": 3', b'"states": 4'), "damaged"),
        ("shared.json", lambda old: old.replace(b'"budget": 2', b'"budget": 0'), "damaged"),
        ("shared.json", _with("format", "1"), "damaged: format must be"),
        ("shared.json", _with("observations", "Beliefs"), "damaged: unknown kind of observations"),
        ("shared.json", _with("discount", float("nan")), "damaged: discount must be"),
        ("shared.json", _with("horizon", None), "damaged: horizon must be"),
        ("shared.json", _with("arms", 20.5), "damaged: arms must be"),
        ("shared.json", _with("steps", "n/a"), "damaged: steps must be"),
        ("slot_layer.bias.npy", lambda old: old[:-8], "damaged"),
        ("slot_layer.bias.npy", lambda old: old[:-4] + np.float32("nan").tobytes(), "not finite"),
    ],
)
def test_a_damaged_file_is_refused(saved, member, change, message):
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(saved, "w") as archive:
        for name, content in (members | {member: change(members[member])}).items():
            archive.writestr(name, content)
    with pytest.raises(InputError, match=message):
        load_agent(saved)
