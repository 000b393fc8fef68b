"""The environments on noisy and observed arms, and under budgets that need not be spent."""

import pickle
import warnings

import gymnasium
import numpy as np
import pandas as pd
import pettingzoo.test
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from samples import SIGHTS, sample_arm, seen_by

from rmab_env import Arm, Instance, aec_env, parallel_env
from rmab_env.envs.observations import observations_of
from rmab_experiments import exact_value, make_policy

ID = "rmab_env:RestlessBandit-v0"
MAKERS = {
    "single": lambda **options: gymnasium.make(ID, **options),
    "vector": lambda **options: gymnasium.make_vec(ID, 3, **options),
    "parallel": parallel_env,
    "aec": aec_env,
}
each_env = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
each_form = pytest.mark.parametrize("actions", ["discrete", "scores"])
SWAP = [[0, 1], [1, 0]]


def mixed(budget=2, at_most=True, horizon=6):
    rng = np.random.default_rng(0)
    arms = [seen_by(sight, sample_arm(rng, 3, general=True), rng) for sight in SIGHTS]
    return Instance(arms, budget, 0.9, horizon, at_most=at_most)


def play(env, policy, calls):
    """The observations that the views give, call by call."""
    seen = []
    for _ in range(calls):
        env.step(policy.act(env))
        seen.append(observations_of(env.unwrapped.view()).tolist())
    return seen


@each_form
@pytest.mark.parametrize(("budget", "at_most"), [(1, True), (2, True), (2, False)])
def test_the_checkers_pass(actions, budget, at_most):
    options = {"instance": mixed(budget, at_most), "actions": actions}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(ID, **options).unwrapped, skip_render_check=budget > 1)
        pettingzoo.test.parallel_api_test(parallel_env(**options), num_cycles=20)
        pettingzoo.test.api_test(aec_env(**options), num_cycles=20)
        pettingzoo.test.parallel_seed_test(lambda: parallel_env(**options), num_cycles=20)
        pettingzoo.test.seed_test(lambda: aec_env(**options), num_cycles=20)


@each_env
@each_form
def test_a_pickle_continues_identically_through_a_reset(make, actions):
    instance = mixed(horizon=30)
    env = make(instance=instance, actions=actions, render_mode="ansi")
    policy = make_policy("random", instance)
    env.reset(seed=1)
    play(env, policy, 5)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(2):
        assert play(twin, policy, 20) == play(env, policy, 20)
        assert twin.render() == env.render()
        twin.reset()
        env.reset()


def test_a_spec_keeps_the_signals_and_the_budget_rule():
    env = gymnasium.make(ID, instance=mixed())
    again = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.instance.fingerprint == mixed().fingerprint


@each_form
@pytest.mark.parametrize("budget", [1, 3])
def test_acting_earns_the_exact_value(actions, budget):
    instance = mixed(budget, horizon=3)
    policy = make_policy("myopic", instance)
    envs = gymnasium.make_vec(ID, 4_000, instance=instance, actions=actions)
    envs.reset(seed=0)
    returns = 0
    for time in range(3):
        observations, rewards, *_ = envs.step(policy.act(envs))
        assert np.allclose(observations, observations_of(envs.view()))
        returns += 0.9**time * rewards
    assert abs(returns.mean() - exact_value(instance, policy)) < 4 * returns.std() / 4_000**0.5


@each_env
@each_form
@pytest.mark.parametrize("gains", [(-1, -1, -1), (-1, 2, -1), (1, 2, 3)])
def test_a_policy_leaves_budget_unspent(make, actions, gains):
    instance = Instance([Arm([[1]], [gain]) for gain in gains], 2, 1, 9, at_most=True)
    env = make(instance=instance, actions=actions)
    env.reset(seed=0)
    play(env, make_policy("myopic", instance), 3)
    active = env.unwrapped.view().age[0] == 1
    assert active.tolist() == [gain > 1 for gain in gains]


def test_only_agents_that_ask_are_activated():
    env = parallel_env(mixed(), shared_reward=False)
    env.reset(seed=0)
    *_, infos = step = env.step({agent: int(agent == "arm_1") for agent in env.agents})
    assert [info["active"] for info in infos.values()] == [False, True, False, False]
    assert all(list(part) == env.possible_agents for part in step)


def test_a_useless_signal_leaks_no_state():
    blind = Arm(np.eye(2), [0, 1], [0.5, 0.5], observation=[[1], [1]])
    env = gymnasium.make(
        ID, instance=Instance([blind], 1, 1, 4), rewards="expected", render_mode="ansi"
    )
    shown = set()
    for seed in range(12):
        first, last = env.reset(seed=seed), env.step(0)
        shown.add(repr((first, last, env.render(), env.unwrapped.view().last_state)))
    assert len(shown) == 1


def every_kind(**options):
    states = ["$x^$", "up"]
    named = pd.DataFrame(SWAP, index=states, columns=states)
    arms = [
        Arm(named, [0, 1], [1, 0], name="look"),
        Arm(named, [0, 1], [1, 0], name="known", observed=True),
        Arm(SWAP, [0, 1], [1, 0], name="noisy", observation=SWAP),
        Arm(SWAP, [0, 1], [1, 0], name="heard", passive_observation=np.eye(2)),
    ]
    instance = Instance(arms, 2, 1, 5, at_most=True)
    env = gymnasium.make(ID, instance=instance, **options)
    env.reset(seed=0)
    for scores in ([1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0]):
        env.step(np.array(scores, dtype=np.float32))
    return env


def test_text_shows_who_was_active_and_what_was_seen():
    lines = every_kind(render_mode="ansi").render().splitlines()
    assert [" ".join(line.split()) for line in lines[1:5]] == [
        "look | $x^$ . . | belief $x^$=0.00 up=1.00",
        "known | $x^$ (up) ($x^$) | state up",
        "noisy | . z0 . | belief 0.00 1.00",
        "heard | (z0) z1 (z0) | belief 0.00 1.00",
    ]


def test_the_picture_marks_activations_and_passive_signals(monkeypatch):
    from matplotlib.axes import Axes

    marks, text = [], Axes.text

    def noting(ax, time, arm, mark, **options):
        marks.append((arm, time, mark, options["bbox"]["facecolor"] == "white"))
        return text(ax, time, arm, mark, **options)

    monkeypatch.setattr(Axes, "text", noting)
    assert every_kind(render_mode="rgb_array").render().shape[2] == 3
    assert marks == [
        (0, 0, "$x^$", True), (1, 0, "$x^$", True), (2, 1, "z0", True),
        (3, 0, "z0", False), (3, 1, "z1", True), (3, 2, "z0", False),
    ]  # fmt: skip


def test_a_dict_of_arrays_is_an_instance():
    transition, settings = np.array([[[0.7, 0.3], [0.4, 0.6]]] * 3), {"discount": 0.9, "horizon": 4}
    data = {"transition": transition, "reward": [0, 1]}
    expected = Instance.from_arrays(transition, [0, 1], budget=1, **settings).fingerprint
    made = gymnasium.make(ID, instance=data, budget=1, **settings)
    again = gymnasium.make(EnvSpec.from_json(made.spec.to_json()))
    direct = type(made.unwrapped)(data | settings | {"budget": 1})
    assert {env.unwrapped.instance.fingerprint for env in (made, again, direct)} == {expected}
