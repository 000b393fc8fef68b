import numpy as np
import pytest
from reference import load_case

from rmab_env import Arm, TooLargeError, load_instance
from rmab_env.suite.families import GENERAL_FAMILIES
from rmab_policies import whittle_index


@pytest.mark.parametrize(
    "name", ["circulant", "restart", "whittle-cycle", "conveyor", "observed-non-indexable"]
)
def test_classics_are_the_published_arms(name):
    case, instance = load_case("classics")[name], load_instance(f"{name}:arms=1000,horizon=9")
    assert set(instance.arms) == {Arm(**case["arm"])}
    assert (instance.budget, instance.discount) == (1000 * case["active_share"], 1)


@pytest.mark.parametrize("name", GENERAL_FAMILIES)
def test_a_larger_member_starts_with_a_smaller_one(name):
    small, large = load_instance(name, arms=3), load_instance(name, arms=5)
    assert small.is_general
    assert large.arms[:3] == small.arms != load_instance(name, arms=3, seed=1).arms


def test_age_of_information_has_its_closed_form_index():
    for arm in load_instance("age-of-information", arms=3).arms:
        p, ages = arm.active_transition[0, 0], np.arange(1, 6)
        expected = p * ages * (ages + (2 - p) / p) / 2
        assert whittle_index(arm, np.eye(arm.states)[:5], 1) == pytest.approx(expected, rel=1e-4)


def test_a_bernoulli_arm_learns_by_laplaces_rule():
    instance = load_instance("bernoulli:arms=300,horizon=15")
    arm, names = instance.arms[0], instance.arms[0].state_names
    assert (instance.budget, instance.discount, arm.states) == (100, 1, 120)
    assert names[arm.initial_belief.argmax()] == "0 of 0"
    state = names.index("2 of 7")
    after = {names[n]: chance for n, chance in enumerate(arm.active_transition[state]) if chance}
    assert after == pytest.approx({"3 of 8": 1 / 3, "2 of 8": 2 / 3})
    assert (arm.reward[state], arm.transition[state, state]) == (1 / 3, 1)
    with pytest.raises(TooLargeError, match="horizon is 63; the limit is 62"):
        load_instance("bernoulli:horizon=63")
