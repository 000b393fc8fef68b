"""The optimum of like observed arms, by how many are in each state."""

import math

import numpy as np
import pytest
from samples import costly_arm
from scipy.stats import binom

from rmab_baselines import Optimal, optimal_value
from rmab_baselines.optimum.counts import CountProgramme, cheapest_grouping
from rmab_baselines.optimum.search import Search
from rmab_env import Arm, Instance, TooLargeError, load_instance
from rmab_env.beliefs.graph import graph_of
from rmab_env.simulation.budget import budget_of
from rmab_experiments import compare, exact_value


@pytest.mark.parametrize(
    ("name", "arms", "horizon", "optimum"),
    [
        ("whittle-cycle", 10, 100, 115.636829086043),
        ("whittle-cycle", 30, 100, 360.832988156967),
        ("whittle-cycle", 10, math.inf, 1.156217550295),
        ("whittle-cycle", 50, math.inf, 6.070560295380),
        ("circulant", 15, 50, 142.958830835985),
        ("circulant", 15, math.inf, 2.925771020646),
    ],
)
def test_values_from_a_separate_programme(name, arms, horizon, optimum):
    instance = load_instance(name, arms=arms, horizon=horizon, discount=1)
    assert optimal_value(instance) == pytest.approx(optimum, abs=1e-9)


def like_arms(seed):
    """Two kinds of arm, each with two starts."""
    rng, arms = np.random.default_rng(seed), []
    resources = ("hours", "cars") if seed % 3 == 2 else ()
    for states, count in (2, 4), (3, 2):
        arm = costly_arm(rng, states, 2 + (seed % 3 > 0 and states == 2), resources, "observed")
        for start in rng.dirichlet(np.ones(states), 2):
            actions = dict(zip(arm.action_names, arm.actions, strict=True))
            wait, act = arm.actions[:2]
            fields = wait.transition, act.reward, start, act.transition, wait.reward
            plain = Arm(*fields, observed=True)
            arms += [Arm.from_actions(actions, start, observed=True) if seed % 3 else plain] * (
                count // 2
            )
    budget = (1 + seed % 4, 2.5, {"hours": 2.5, "cars": 2})[seed % 3]
    arms = [arms[n] for n in rng.permutation(6)]
    return Instance(arms, budget, 0.9, 3, at_most=bool(seed % 3 or seed % 2))


@pytest.mark.parametrize("seed", range(12))
def test_the_value_and_its_policy_match_the_search(seed):
    instance = like_arms(seed)
    groups = cheapest_grouping(instance)[1]
    assert sorted(len(group.arms) for group in groups) == [2, 4]
    solved, best = CountProgramme(instance, groups), Search(instance, 10**8).value()
    assert solved.value == pytest.approx(best, abs=1e-10)
    played = exact_value(instance, lambda x: budget_of(instance).scores_for(solved.best_choice(x)))
    assert played == pytest.approx(best, abs=1e-10)


def test_800_arms_that_acting_does_not_move():
    """Each slot then pays the lesser of the budget and a binomial number of good arms."""
    arm = Arm([[0.9, 0.1], [0.3, 0.7]], [0, 1], observed=True)
    good = np.arange(801)
    paid = binom.pmf(good, 800, 0.25) @ np.minimum(good, 200)
    assert optimal_value(Instance([arm] * 800, 200, 1, 3)) == pytest.approx(3 * paid, rel=1e-11)


def test_the_policy_of_many_arms_earns_its_value():
    instance = load_instance("whittle-cycle", arms=20, horizon=10)
    policy = Optimal(instance)
    result = compare(instance, [policy], 4_000, rewards="expected")["optimal"]
    assert abs(result.mean - policy.value) < 4 * result.stderr < 0.1


def test_large_like_arms_are_taken_apart():
    arm = Arm(np.random.default_rng(0).dirichlet(np.ones(100), 100), range(100), observed=True)
    operations, groups = cheapest_grouping(Instance([arm] * 3, 1, 1, 3))
    assert len(groups) == 3
    assert operations < math.inf


@pytest.mark.parametrize("horizon", [100, math.inf])
def test_too_many_arms_are_refused(horizon):
    with pytest.raises(TooLargeError, match="upper_bound"):
        optimal_value(load_instance("whittle-cycle", arms=6_000, horizon=horizon), max_work=10**6)


@pytest.mark.parametrize("horizon", [30, math.inf])
def test_barred_actions_and_dead_ends_are_avoided(horizon, monkeypatch):
    """The second arm pays more, but acting can break it, and then it may neither act nor rest."""
    safe = Arm([[1]], [1], observed=True)
    risky = Arm(np.eye(2), [5, 5], [1, 0], [[0.9, 0.1], [0, 1]], observed=True)
    instance = Instance([safe, safe, risky], 1, 0.5, horizon)
    graph = graph_of(instance)
    allowed = np.array([[True, True], [True, True], [False, False]])
    monkeypatch.setattr(graph, "_edges_and_start", (graph.successors.barring(allowed), graph.start))
    if instance.is_endless:
        assert optimal_value(instance) == pytest.approx(2)
    else:
        solved = CountProgramme(instance, cheapest_grouping(instance)[1])
        assert solved.value == pytest.approx(2 + 3 * 0.5**29, abs=1e-13)
