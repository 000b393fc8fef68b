"""The optimum, the bound and their policies where rewards or costs differ hugely in size."""

import numpy as np
import pytest
import reference

from rmab_baselines import optimal_value, upper_bound
from rmab_baselines.bound.lagrangian import searched_bound
from rmab_baselines.bound.long_horizon import stretched_bound
from rmab_baselines.optimum import dense
from rmab_baselines.optimum.search import Search
from rmab_env import Action, Arm, Instance
from rmab_experiments import exact_value

SIGHTS = ("hidden", "observed", "noisy")
PLACES = ("active", "passive", "unreached", "unreached bonus")
HUGE = (1e4, 1e9, 1e20, 1e90)


def drawn(seed, sight, costs, change):
    """Three arms whose last state is never reached. `change(n, rewards)` edits arm n's rewards."""
    rng, arms = np.random.default_rng(seed), []
    for n in range(3):
        count = 2 if costs is None else 3
        moves = np.zeros((count, 3, 3))
        moves[..., :2] = rng.dirichlet([1, 1], (count, 3))
        rewards = rng.uniform(size=(count, 3)) * np.linspace(0.4, 1, count)[:, None]
        change(n, rewards)
        signals = rng.dirichlet([1, 1], 3) if sight == "noisy" else None
        actions = {"wait": Action(moves[0], rewards[0])}
        for a in range(1, count):
            cost = 1 if costs is None else costs[n][a - 1]
            actions[f"act {a}"] = Action(moves[a], rewards[a], cost=cost, observation=signals)
        start = [*rng.dirichlet([1, 1]), 0]
        arms.append(Arm.from_actions(actions, initial_belief=start, observed=sight == "observed"))
    at_most = costs is not None or seed % 2 == 0
    return Instance(arms, 1 if costs is None else 2.5, 0.9, 3 - (sight == "noisy"), at_most=at_most)


def penalised(seed, sight, costs, place, size):
    def change(n, rewards):
        if place.startswith("unreached"):
            rewards[:, 2] = size if "bonus" in place else -size
        elif n == 0:
            rewards[int(place == "active"), seed % 2] = -size

    return drawn(seed, sight, costs, change)


def check(instance, slack):
    """The optimum is right, and each bound is above it by no more than `slack`."""
    best = reference.exact_optimum(instance)
    near = pytest.approx(best, rel=1e-11, abs=0)
    assert optimal_value(instance) == near
    assert Search(instance, 10**7).value() == near
    assert exact_value(instance, "optimal") == near
    if dense.operations(instance) < np.inf:
        assert dense.DenseProgramme(instance).value == near
    for bound in upper_bound(instance), searched_bound(instance, 10**5)[0]:
        assert best <= bound <= best + slack + 1e-11 * abs(best)
    assert best <= stretched_bound(instance) <= best + slack + 1e-11 * abs(best)
    return best


def slack_of(instance):
    return upper_bound(instance) - optimal_value(instance) + 1e-3


COSTS = [None, [(1, 2), (0.5, 1.5), (1, 1.5)]]


@pytest.mark.parametrize("costs", COSTS, ids=["unit", "costs"])
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("sight", SIGHTS)
def test_a_penalty_that_no_good_policy_pays_changes_nothing(sight, place, costs):
    seed = SIGHTS.index(sight) + PLACES.index(place)
    mild = penalised(seed, sight, costs, place, 300)
    for size in HUGE[seed % 2 :: 2]:
        best = check(penalised(seed, sight, costs, place, size), slack_of(mild))
        assert best == pytest.approx(optimal_value(mild))


@pytest.mark.parametrize("costs", COSTS, ids=["unit", "costs"])
@pytest.mark.parametrize("sight", SIGHTS)
def test_units_offsets_and_one_large_arm(sight, costs):
    def changed(factor=1.0, offset=0.0, arms=range(3)):
        def change(n, rewards):
            if n in arms:
                rewards[:] = factor * rewards + offset

        return drawn(5, sight, costs, change)

    slack = slack_of(changed())
    check(changed(1e-60), 1e-60 * slack)
    check(changed(1e60), 1e60 * slack)
    check(changed(offset=-1e9), slack)
    check(changed(1e9, arms=[0]), 1e9 * slack_of(changed(0, arms=[1, 2])))


@pytest.mark.parametrize("sight", SIGHTS)
def test_a_penalty_that_must_be_paid(sight):
    def instance(size):
        def change(n, rewards):
            rewards[0, 0] = -size

        return drawn(1, sight, None, change)

    check(instance(1e20), 1.05e18 * slack_of(instance(100)) + 1e18)


@pytest.mark.parametrize("small", [1e-6, 1e-12])
def test_costs_of_very_different_sizes(small):
    def instance(cost):
        return drawn(2, "observed", [(cost, 2), (cost, cost), (cost, 1.5)], lambda *_: None)

    check(instance(small), slack_of(instance(0)))


@pytest.mark.parametrize("reward", [0, 1e-60])
def test_rewards_that_are_all_alike(reward):
    check(Instance([Arm([[1]], [reward])] * 2, 1, 1, 3), 1e-6 * reward)


@pytest.mark.parametrize("size", HUGE)
def test_machines_that_must_not_be_mended_when_new(size):
    def machines(penalty, horizon):
        wear = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
        mend = [[1, 0, 0], [0.9, 0.1, 0], [0.8, 0.1, 0.1]]
        arm = Arm(wear, [-penalty, 0.5, 0], [0, 0, 1], mend, [1, 0.6, 0.1], observed=True)
        return Instance([arm] * 3, 1, 0.9, horizon, at_most=True)

    check(machines(size, 4), slack_of(machines(100, 4)))
    for policy in "lagrangian", "whittle", "finite-horizon", "rollout":
        mild = exact_value(machines(100, 4), policy)
        assert exact_value(machines(size, 4), policy) == pytest.approx(mild, rel=1e-4), policy
    long = stretched_bound(machines(100, 1_500), 50)
    assert stretched_bound(machines(size, 1_500), 50) == pytest.approx(long, rel=1e-3)


def test_a_fading_risk_of_a_huge_penalty_is_followed_until_it_is_harmless():
    # In slot 10 the risk is 1e-20, so a first look breaks even. Then 19 slots are safe.
    arm = Arm([[0.01, 0.99], [0, 1]], [-1e20, 1], [1, 0])
    instance = Instance([arm], 1, 1, 30, at_most=True)
    assert optimal_value(instance) == pytest.approx(19)
    assert upper_bound(instance) == pytest.approx(19, rel=1e-3)
