"""The policies that follow a linear programme, and `auto`, under rules."""

import math

import numpy as np
import pytest
from plain_rules import ruled_instance

from rmab_baselines import LongRunBound, LPUpdate, upper_bound
from rmab_baselines.bound import lp_update
from rmab_env import Arm, Instance, load_instance
from rmab_experiments import Auto, compare, exact_value


def steady(gain):
    return Arm(np.eye(2), reward=[gain, gain], observed=True)


@pytest.mark.parametrize("few_nodes", [0, 1])
def test_lp_update_plans_for_arms_that_have_yet_to_arrive(few_nodes, monkeypatch):
    """Arm 0 can act once, and must do so before arm 1 comes. Nobody is there in slots 0 and 3."""
    monkeypatch.setattr(lp_update, "_FEW_NODES", few_nodes)
    rules = {"min_rest": 5, "arrival": [1, 2, 4, 4], "departure": [3, 3, 6, 6]}
    instance = Instance([steady(x) for x in (1, 3, 2, 4)], [1, 1, 1, 1, 0, 1], 1, 6, **rules)
    assert exact_value(instance, LPUpdate) == pytest.approx(1 + 3 + 4)


@pytest.mark.parametrize("seed", range(12))
def test_lp_update_reaches_the_bound_with_many_copies_of_each_arm(seed):
    few, copies = ruled_instance(seed, ["look", "observed"][seed % 2]), 300
    rules = {
        name: x * copies if isinstance(x, tuple) else x for name, x in few.rule_settings.items()
    }
    budget = (copies * np.array(few.budget)).tolist()
    instance = Instance(list(few.arms) * copies, budget, few.discount, few.horizon, **rules)
    earned = compare(instance, ["lp-update"], 4, rewards="controlled")["lp-update"].mean
    assert 0 <= upper_bound(instance) - earned < 0.03 * copies


@pytest.mark.parametrize("seed", range(8))
def test_the_long_run_plan_takes_no_barred_action(seed):
    plan = LongRunBound(ruled_instance(seed, "observed", horizon=math.inf))
    assert plan.action_chances.sum(axis=1) == pytest.approx(1)
    assert not plan.action_chances[np.isinf(plan.graph.successors.rewards)].any()


@pytest.mark.filterwarnings("ignore:Some runs")
@pytest.mark.parametrize("rules", [{"min_rest": 2}, {"max_rest": 4}])
def test_the_followers_come_near_the_bound_with_rests(rules):
    instance = load_instance("whittle-cycle:arms=1000,horizon=inf").replace(**rules)
    results = compare(instance, ["id", "ftva", "lp-update"], 2, slots=150, rewards="expected")
    for result in results.values():
        assert result.mean == pytest.approx(upper_bound(instance), rel=0.04)


def test_auto_serves_an_instance_that_is_too_large_to_solve():
    instance = load_instance("adherence", arms=40, budget=8, horizon=12)
    instance = instance.replace(max_rest=5, arrival=np.arange(40) % 4)
    results = compare(instance, [Auto, "myopic"], 200, rewards="controlled")
    assert results["myopic"].mean < results["auto"].mean < upper_bound(instance)
