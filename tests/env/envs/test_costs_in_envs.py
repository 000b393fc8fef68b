"""The environments with costs, several actions and several resources."""

import pickle
import warnings

import gymnasium
import numpy as np
import pettingzoo.test
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence

from rmab_env import Action, Arm, InputError, Instance, aec_env, parallel_env
from rmab_env.envs.observations import observations_of
from rmab_experiments import make_policy

ID = "rmab_env:RestlessBandit-v0"
MAKERS = {
    "single": lambda **options: gymnasium.make(ID, **options),
    "vector": lambda **options: gymnasium.make_vec(ID, 3, **options),
    "parallel": parallel_env,
    "aec": aec_env,
}
each_env = pytest.mark.parametrize("kind", MAKERS)
each_form = pytest.mark.parametrize("actions", ["discrete", "scores"])
each_observation = pytest.mark.parametrize("observations", ["beliefs", "history"])
STAY, SWAP = np.eye(2), np.eye(2)[::-1]


def random_case(seed):
    """Hidden, noisy and observed arms with two to four actions, and their costs as plain lists."""
    rng = np.random.default_rng(seed)
    arms, costs = [], []
    for n in range(5):
        states, count = rng.integers(2, 4), 2 + n % 3
        costs.append([[0, 0], *(rng.integers(4, size=(count - 1, 2)) / 10).tolist()])
        actions = {
            f"do {a}": Action(
                rng.dirichlet(np.ones(states), states),
                rng.random(states) + a,
                cost={"hours": hours, "cars": cars} if a else None,
                observation=rng.dirichlet(np.ones(2), states) if n == 2 and a < 2 else None,
            )
            for a, (hours, cars) in enumerate(costs[-1])
        }
        arms.append(Arm.from_actions(actions, observed=n == 4))
    return Instance(arms, {"hours": 0.3, "cars": 0.6}, 0.9, 6), costs


def visits(budget=3):
    """Arms that start in state 1. A call keeps the state, and a visit swaps it."""
    actions = {
        "wait": Action(STAY, [0, 0]),
        "call": Action(STAY, [1, 1], cost=1),
        "visit": Action(SWAP, [10, 10], cost=2),
    }
    return Instance([Arm.from_actions(actions, initial_belief=[0, 1])] * 3, budget, 0.9, 4)


def slot(kind, env, policy=None):
    """Play a slot by the policy or at random. Gives the actions and the spending, by episode."""
    if kind in ("single", "vector"):
        info = env.step(policy.act(env) if policy else env.action_space.sample())[-1]
        return np.atleast_2d(info["actions"]), np.atleast_2d(info["used"])
    agents = env.possible_agents
    if kind == "parallel":
        joint = policy.act(env) if policy else {a: env.action_space(a).sample() for a in agents}
        infos = env.step(joint)[-1]
    else:
        for agent in agents:
            env.step(policy.act(env) if policy else env.action_space(agent).sample())
        infos = env.infos
    assert all(info["active"] is (info["action"] > 0) for info in infos.values())
    used = sum(infos[agent]["used"] for agent in agents)
    return np.array([[infos[agent]["action"] for agent in agents]]), used[None]


@each_form
@each_observation
def test_the_checkers_pass(actions, observations):
    options = {"instance": random_case(0)[0], "actions": actions, "observations": observations}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Agents have different action space sizes")  # they do
        check_env(gymnasium.make(ID, **options).unwrapped, skip_render_check=True)
        pettingzoo.test.parallel_api_test(parallel_env(**options), num_cycles=10)
        pettingzoo.test.api_test(aec_env(**options), num_cycles=10)
        pettingzoo.test.parallel_seed_test(lambda: parallel_env(**options), num_cycles=10)
        pettingzoo.test.seed_test(lambda: aec_env(**options), num_cycles=10)


@each_env
@each_form
def test_no_sampled_action_overspends(kind, actions):
    most = np.zeros(2)
    for seed in range(8):
        instance, costs = random_case(seed)
        env = MAKERS[kind](instance=instance, actions=actions)
        env.reset(seed=seed)
        is_joint = kind in ("single", "vector")
        spaces = [env.action_space] if is_joint else map(env.action_space, env.possible_agents)
        for n, space in enumerate(spaces):
            space.seed(10 * seed + n)
        for _ in range(instance.horizon):
            for taken, used in zip(*slot(kind, env), strict=True):
                spent = np.sum([costs[n][action] for n, action in enumerate(taken)], axis=0)
                assert used == pytest.approx(spent)
                most = np.maximum(most, spent)
    assert most == pytest.approx([0.3, 0.6])


@each_env
@each_form
def test_a_policy_gets_the_actions_that_it_chose(kind, actions):
    instance = random_case(1)[0]
    env, policy = MAKERS[kind](instance=instance, actions=actions), make_policy("myopic", instance)
    env.reset(seed=0)
    for _ in range(instance.horizon):
        chosen = policy.choose(env.unwrapped.view())
        assert chosen.any()
        assert np.array_equal(slot(kind, env, policy)[0], chosen)


@each_env
@each_form
def test_a_pickled_environment_continues_identically(kind, actions):
    env = MAKERS[kind](instance=random_case(2)[0], actions=actions, render_mode="ansi")
    env.reset(seed=0)
    slot(kind, env)  # the spaces now have generators, which are copied too
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(4):
        assert data_equivalence(slot(kind, env), slot(kind, copy), exact=True)
        assert env.render() == copy.render()


def test_a_request_within_the_budget_is_carried_out_and_paid():
    env = gymnasium.make(ID, instance=visits())
    assert env.action_space == gymnasium.spaces.MultiDiscrete([3, 3, 3])
    env.reset(seed=0)
    observation, reward, _, _, info = env.step([2, 0, 1])
    assert (reward, info["actions"].tolist(), info["used"].tolist()) == (11, [2, 0, 1], [3])
    assert observation.tolist() == [1, 0, 0, 1, 0, 1, 0.75]


@pytest.mark.parametrize(("actions", "request_"), [("discrete", 2), ("scores", [0, 0, 1])])
def test_equal_requests_are_served_equally_often(actions, request_):
    envs = gymnasium.make_vec(ID, 3_000, instance=visits(), actions=actions)
    envs.reset(seed=0)
    taken = envs.step(np.array([[request_] * 3] * 3_000))[-1]["actions"]
    assert (np.sort(taken) == [0, 0, 2]).all()
    assert (taken == 2).mean(axis=0) == pytest.approx([1 / 3] * 3, abs=0.03)


def test_making_a_request_fit_takes_no_draw_from_the_dynamics():
    asking, told = (gymnasium.make(ID, instance=random_case(3)[0], horizon=300) for _ in range(2))
    for env in (asking, told):
        env.reset(seed=0)
    for _ in range(300):
        outcome = asking.step(asking.action_space.nvec - 1)
        assert data_equivalence(told.step(outcome[-1]["actions"]), outcome, exact=True)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_vector_infos_are_those_of_gymnasiums_own_vector(mode):
    ours = gymnasium.make_vec(ID, 2, instance=visits(), autoreset_mode=mode)
    theirs = gymnasium.make_vec(ID, 2, "sync", {"autoreset_mode": mode}, instance=visits())
    for envs in (ours, theirs):
        envs.reset(seed=0)
    for _ in range(6):
        infos = [envs.step(np.array([[2, 0, 1], [0, 1, 0]]))[-1] for envs in (ours, theirs)]
        assert data_equivalence(*infos)


@each_observation
def test_observations_are_those_that_an_agent_gets_in_compare(observations):
    env = gymnasium.make(ID, instance=random_case(4)[0], observations=observations)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(6):
        seen = env.step(env.action_space.sample())[0]
        assert seen == pytest.approx(observations_of(env.unwrapped.view(), kind=observations)[0])


def test_a_history_tells_which_action_showed_the_state():
    env = gymnasium.make(ID, instance=visits(), observations="history")
    env.reset(seed=0)
    by_arm = env.step([2, 0, 1])[0][:-1].reshape(3, -1)
    assert by_arm[:, 1:].tolist() == [[0, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]]


def test_a_spec_keeps_the_costs():
    env = gymnasium.make(ID, instance=random_case(0)[0], budget={"hours": 1, "cars": 2})
    again = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.instance == env.unwrapped.instance


@pytest.mark.parametrize(
    ("actions", "action", "message"),
    [
        ("discrete", [0, 3, 0], "arm 1 has no action 3"),
        ("discrete", [0, 0, -1], "arm 2 has no action -1"),
        ("discrete", [0.5, 0, 0], "integer array of shape"),
        ("discrete", 1, "integer array of shape"),
        ("scores", [1, 0, 0], r"shape \(3, 3\)"),
        ("scores", [[0, 0, 0], [0, 0, 0], [0, np.nan, 0]], "arm 2 is NaN"),
    ],
)
def test_an_action_outside_the_space_is_refused_and_plays_no_slot(actions, action, message):
    env = gymnasium.make(ID, instance=visits(), actions=actions).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert env.view().time == 0


@pytest.mark.parametrize(
    ("actions", "fine", "wrong"),
    [("discrete", 2, 3), ("discrete", 0, 0.5), ("scores", [0, 1, 0], 1)],
)
def test_an_agents_wrong_action_names_the_agent(actions, fine, wrong):
    env = parallel_env(visits(), actions=actions)
    env.reset(seed=0)
    with pytest.raises(InputError, match="action of arm_1 must be"):
        env.step({"arm_0": fine, "arm_1": wrong, "arm_2": fine})


def test_the_text_names_each_action_with_the_state_that_it_showed():
    env = gymnasium.make(ID, instance=visits(), render_mode="ansi")
    env.reset(seed=0)
    env.step([2, 0, 1])
    env.step([2, 1, 0])
    marks = [line.split("|")[1].split() for line in env.render().splitlines()[1:4]]
    assert marks == [["visit:1", "visit:0"], [".", "call:1"], ["call:1", "."]]


def test_pictures_tell_actions_apart():
    same = {name: Action(STAY, [0, 1], cost=1) for name in ("$\\call$", "_visit")}
    arm = Arm.from_actions({"wait": Action(STAY, [0, 1])} | same, initial_belief=[0, 1])
    env = gymnasium.make(ID, instance=Instance([arm], 1, 0.9, 3), render_mode="rgb_array")
    frames = []
    for action in (1, 2):
        env.reset(seed=0)
        env.step([action])
        frames.append(env.render())
    assert 0 < (frames[0] != frames[1]).any(axis=2).mean() < 0.01
