"""The bound, its losses and its policy under rules."""

import math

import numpy as np
import pytest
from plain_rules import PlainRules, rule_cases, ruled_instance

from rmab_baselines import Lagrangian, Myopic, upper_bound
from rmab_baselines.bound.losses import Losses
from rmab_env import Arm, Instance, load_instance
from rmab_env.simulation.branching import branch, openings, slot_rewards
from rmab_env.simulation.budget import budget_at
from rmab_experiments import compare
from rmab_policies.policy import choice_of


@pytest.mark.parametrize(("instance", "optimal", "bound"), rule_cases())
def test_the_reference_bounds(instance, optimal, bound):
    assert upper_bound(instance) == pytest.approx(bound, rel=1e-6)
    assert upper_bound(instance) >= optimal
    assert PlainRules(instance).optimum() == pytest.approx(optimal, abs=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_a_policy_earns_the_bound_less_its_losses(seed):
    instance = ruled_instance(seed, horizon=4)
    policy, losses = [Lagrangian, Myopic][seed % 2](instance), Losses(instance)
    (_, _, chances, view), earned, lost = openings(instance), 0.0, 0.0
    for slot in range(instance.horizon):
        chosen = budget_at(view).checked(choice_of(policy, view))
        earned += instance.discount**slot * chances @ slot_rewards(view, chosen)
        lost += instance.discount**slot * chances @ losses.of(view, chosen)
        parent, child, probability, view = branch(view, chosen)
        chances = np.bincount(child, chances[parent] * probability)
    assert earned == pytest.approx(losses.dual - lost, abs=1e-5)
    assert earned - 1e-9 <= PlainRules(instance).optimum() <= upper_bound(instance)


def test_the_three_ways_of_counting_agree_as_arms_come_and_go():
    arrival = np.arange(12)
    instance = load_instance("adherence", arms=12, budget=1, horizon=15)
    instance = instance.replace(arrival=arrival, departure=arrival + 4, min_rest=1)
    counts = compare(instance, ["lagrangian"], 2_000, rewards="controlled")["lagrangian"].counts
    assert np.ptp(counts.mean(axis=1)) < 4 * counts[2].std() / 2_000**0.5


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize(
    ("rules", "gain", "share"), [({"min_rest": 2}, 1, 1 / 3), ({"max_rest": 3}, -1, 1 / 4)]
)
def test_rests_set_the_share_of_active_slots_in_the_long_run(rules, gain, share, observed):
    arm = Arm([[0.9, 0.1], [0.3, 0.7]], reward=[gain, gain], observed=observed)
    instance = Instance([arm] * 2, budget=1, discount=1, horizon=math.inf, **rules)
    assert upper_bound(instance) == pytest.approx(2 * gain * share)
