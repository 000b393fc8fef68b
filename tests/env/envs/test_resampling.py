"""New arms at each reset, and the counts that a history then has."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, parallel_env
from rmab_env.envs.env import RestlessBanditEnv
from rmab_env.envs.vector import RestlessBanditVectorEnv
from rmab_env.suite.resampling import Resampler

SMALL = {"arms": 3, "horizon": 6}


def cycles(seed):
    """Three arms that step round their states with certainty, and pay by the seed."""
    rng = np.random.default_rng(seed)
    moves = [np.roll(np.eye(3), rng.integers(3), axis=1) for _ in range(3)]
    arms = [Arm(each, rng.random(3), initial_belief=[1, 0, 0]) for each in moves]
    return Instance(arms, budget=2, discount=1, horizon=5, at_most=True)


def test_draws_are_seeded_and_apart_from_named_instances():
    family = pickle.loads(pickle.dumps(Resampler("adherence:seed=3", arms=2)))
    assert family.example == load_instance("adherence:arms=2,seed=3")
    first, again, other = (family.draw(np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert first == again != other
    assert first == load_instance(first.name)
    assert int(first.name.rpartition("=")[2]) >= 2**32


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("six-arm", "name of a family"),
        ("arms.json", "name of a family"),
        (cycles(0), "an Instance is neither"),
        ("conveyor", "no seed changes"),
        (lambda seed: cycles(0), "no seed changes"),
        (lambda arms: cycles(0), "function of `seed` alone"),
        (lambda seed: cycles(seed).replace(horizon=5 + (seed > 0)), "changes the horizon"),
    ],
)
def test_what_is_no_family_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        RestlessBanditEnv(source, resample=True).reset(seed=0)


def test_misuse_is_refused():
    with pytest.raises(InputError, match="needs resample=True"):
        RestlessBanditEnv(cycles)
    with pytest.raises(TooLargeError, match="run fewer"):
        RestlessBanditVectorEnv(10**6, "adherence", resample=True)
    envs = RestlessBanditVectorEnv(2, cycles, resample=True)
    envs.reset(seed=0)
    with pytest.raises(InputError, match="each episode has its own"):
        envs.view()


def test_each_episode_moves_and_pays_by_its_own_arms():
    envs = RestlessBanditVectorEnv(4, cycles, resample=True)
    envs.action_space.seed(0)
    envs.reset(seed=0)
    earlier = envs.instances
    seen, _ = envs.reset()
    assert len({*earlier, *envs.instances}) == 8
    singles = [RestlessBanditEnv(each) for each in envs.instances]
    assert seen == pytest.approx(np.array([env.reset()[0] for env in singles]))
    for _ in range(5):
        actions = envs.action_space.sample()
        seen, rewards, *_ = envs.step(actions)
        alone = [env.step(action) for env, action in zip(singles, actions, strict=True)]
        assert seen == pytest.approx(np.array([each[0] for each in alone]))
        assert rewards == pytest.approx([each[1] for each in alone])


def test_each_episode_keeps_the_budget_by_its_own_costs():
    envs = RestlessBanditVectorEnv(3, "random-actions", resample=True, **SMALL)
    env = RestlessBanditEnv("random-actions", resample=True, **SMALL)
    for each in (envs, env):
        each.reset(seed=0)
        each.action_space.seed(0)
        for _ in range(6):
            info = each.step(each.action_space.sample())[-1]
            rows = np.atleast_2d(info["actions"]), np.atleast_2d(info["used"])
            for instance, actions, used in zip(each.instances, *rows, strict=True):
                costs = [arm.actions[a].cost for arm, a in zip(instance.arms, actions, strict=True)]
                assert used.item() == sum(costs) <= instance.budget
    with pytest.raises(InputError, match="each of 3 episodes"):
        (envs.reset(), envs.step(np.zeros((2, 3), int)))


@pytest.mark.parametrize("family", ["adherence", "noisy-channels", "random-actions"])
def test_counts_equal_a_tally_of_the_episode(family):
    env = RestlessBanditEnv(family, resample=True, observations="history", arms=3, horizon=30)
    env.action_space.seed(0)
    for seed in (0, 1):  # the second episode starts from nothing again
        env.reset(seed=seed)
        observed, signals = family == "random-actions", env.instance.signal_counts[0]
        pairs, activations = np.zeros((3, 4 if observed else 2, signals, signals)), np.zeros(3)
        latest = {n: (-1, env.view().last_state[0, n]) for n in range(3) if observed}
        for time in range(30):
            action = env.action_space.sample()
            seen, *_, info = env.step(action)
            actions = info["actions"] if observed else np.arange(3) == action
            activations += actions > 0
            for n in range(3) if observed else [action]:
                signal = env.view().last_state[0, n]
                if n in latest:
                    then, before = latest[n]
                    pairs[n, actions[n] if observed else int(time > then + 1), before, signal] += 1
                latest[n] = time, signal
        counts = np.column_stack([pairs.reshape(3, -1), activations])
        paid = np.array([np.ravel([x.reward for x in arm.actions]) for arm in env.instance.arms])
        expected = np.hstack([counts / (counts + 4), (1 + paid / (1 + abs(paid))) / 2])
        assert seen in env.observation_space
        assert seen[:-1].reshape(3, -1)[:, 1 + signals :] == pytest.approx(expected)


def test_a_history_hides_the_matrices():
    env = RestlessBanditEnv("adherence", resample=True, observations="history", **SMALL)
    (first, info), arms = env.reset(seed=0), env.instance
    assert (env.reset()[0] == first).all()
    assert env.instance != arms
    assert info == env.step(0)[-1] == {}


@pytest.mark.parametrize("observations", ["beliefs", "history"])
def test_copies_continue_identically_through_resets(observations):
    envs = gymnasium.make_vec(
        "rmab_env:RestlessBandit-v0",
        2,
        instance="noisy-adherence",
        resample=True,
        observations=observations,
        render_mode="ansi",
        **SMALL,
    )
    envs.reset(seed=0)
    envs.step([0, 1])
    copies = envs, copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))
    played = [[each.step([t % 3, 1])[0].tolist() for t in range(15)] for each in copies]
    assert played[0] == played[1] == played[2]
    assert envs.render() == copies[2].render()


def test_agents_see_their_rows_of_the_single_environment():
    options = {"resample": True, "observations": "history"} | SMALL
    env, agents = RestlessBanditEnv("adherence", **options), parallel_env("adherence", **options)
    env.reset(seed=4)
    agents.reset(seed=4)
    assert env.instance == agents.instance
    for arm in (0, 0, 1, 0):
        seen = env.step(arm)[0]
        rows = agents.step({f"arm_{n}": int(n == arm) for n in range(3)})[0]
        assert all(row in agents.observation_space(agent) for agent, row in rows.items())
        assert (np.concatenate([row[:-1] for row in rows.values()]) == seen[:-1]).all()
