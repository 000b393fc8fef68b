"""The optimum and exact values under rules."""

import math

import numpy as np
import pytest
from plain_rules import PlainRules, rule_cases, ruled_instance

from rmab_baselines import Optimal, optimal_value, upper_bound
from rmab_baselines.bound import relaxation
from rmab_baselines.bound.lagrangian import searched_bound
from rmab_baselines.optimum.counts import CountProgramme, cheapest_grouping
from rmab_baselines.optimum.search import Search
from rmab_env import Arm, Instance, TooLargeError, load_instance
from rmab_experiments import compare, exact_value
from rmab_experiments.evaluate.exact import exact_slot_rewards
from rmab_experiments.evaluate.exact_chain import endless_value


@pytest.mark.parametrize(("instance", "optimal", "bound"), rule_cases())
def test_the_reference_optima(instance, optimal, bound):
    assert optimal_value(instance) == pytest.approx(optimal, abs=1e-9)
    assert optimal <= searched_bound(instance, 1_000)[0] <= bound + 1e-5


@pytest.mark.parametrize("seed", sorted({*range(34)} - {7, 15, 22}))  # those are slow to enumerate
def test_the_optimum_is_the_plain_one_and_its_policy_earns_it(seed):
    instance = ruled_instance(seed, horizon=4)
    policy = Optimal(instance)
    assert policy.value == pytest.approx(PlainRules(instance).optimum(), abs=1e-9)
    earned = instance.discounted(exact_slot_rewards(instance, policy))
    assert earned == pytest.approx(policy.value, abs=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_counting_agrees_with_the_search(seed):
    instance = ruled_instance(seed, "observed")
    policy = Optimal(instance)
    policy._solver = CountProgramme(instance, cheapest_grouping(instance)[1])
    assert policy._solver.value == pytest.approx(Search(instance, 10**7).value(), abs=1e-9)
    earned = instance.discounted(exact_slot_rewards(instance, policy))
    assert earned == pytest.approx(policy.value, abs=1e-9)


def test_a_single_slot_keeps_the_rules():
    arms = [Arm(np.eye(2), reward=[gain, gain]) for gain in (5, 3, -1)]
    rules = {"arrival": [1, 0, 0], "max_rest": [None, None, 0]}
    assert optimal_value(Instance(arms, 2, 1, 1, **rules)) == pytest.approx(2)


def test_the_optimal_policy_is_simulated_as_arms_come_and_go():
    instance = load_instance("six-arm", horizon=6)
    instance = instance.replace(
        arrival=[0, 0, 1, 2, 3, 3], departure=[3, 4, 5, 6, 6, 6], min_rest=1
    )
    samples = compare(instance, ["optimal"], 2_000, rewards="controlled")["optimal"].counts[0]
    assert abs(samples.mean() - optimal_value(instance)) < 4 * samples.std() / 2_000**0.5


@pytest.mark.parametrize("sight", ["look", "observed"])
@pytest.mark.parametrize("seed", range(6))
def test_no_horizon_is_like_a_long_one(seed, sight):
    instance = ruled_instance(seed, sight, arms=2, horizon=math.inf).replace(discount=0.5)
    policy, long = Optimal(instance), instance.replace(horizon=24)
    assert policy.value == pytest.approx(optimal_value(long), abs=1e-5)
    assert endless_value(instance, policy) == pytest.approx(policy.value, abs=1e-5)
    assert exact_value(instance, "myopic") == pytest.approx(exact_value(long, "myopic"), abs=1e-5)


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize(
    ("rules", "gain", "share"), [({"min_rest": 3}, 1, 1 / 4), ({"max_rest": 2}, -1, 1 / 3)]
)
def test_rests_set_the_long_run_optimum(rules, gain, share, observed):
    arm = Arm([[0.7, 0.3], [0.5, 0.5]], reward=[gain, gain], observed=observed)
    instance = Instance([arm] * 3, budget=1, discount=1, horizon=math.inf, **rules)
    assert optimal_value(instance) == pytest.approx(3 * gain * share)
    assert exact_value(instance, "myopic") == pytest.approx(3 * gain * share)


def test_a_policy_may_read_rests_that_no_rule_counts():
    arm = Arm([[0.7, 0.3], [0.5, 0.5]], reward=[1, 1], observed=True)
    instance = Instance([arm], budget=1, discount=1, horizon=math.inf, min_rest=1)
    assert exact_value(instance, lambda view: view.rested - 3.5) == pytest.approx(1 / 5)
    assert exact_value(instance, lambda view: 1.0 * view.allowed[..., 1]) == pytest.approx(1 / 2)


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_random_has_no_closed_form_under_rules(horizon):
    with pytest.raises(TooLargeError, match="under rules, random has no closed form"):
        exact_value(load_instance("six-arm", horizon=horizon).replace(min_rest=1), "random")


def test_a_stretched_bound_leaves_out_the_rules_but_not_arrivals(monkeypatch):
    instance = load_instance("six-arm", horizon=5)
    ruled = instance.replace(budget=[1, 0, 2, 1, 1], min_rest=2)
    tight, loose = upper_bound(ruled), upper_bound(instance.replace(budget=2, at_most=True))
    monkeypatch.setattr(relaxation, "MAX_RELAXED_CELLS", relaxation.Relaxation(ruled).cells - 1)
    assert tight < upper_bound(ruled) == pytest.approx(loose, rel=1e-3)
    with pytest.raises(TooLargeError):
        upper_bound(ruled.replace(arrival=[0, 0, 0, 0, 0, 1]))
