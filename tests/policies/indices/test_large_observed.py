"""Observed arms with too many states for long decimals."""

import numpy as np
import pytest
from test_observed import deadline_arm, dense, full_of_ties, indices, observed

from rmab_env import Arm, TooLargeError, load_instance
from rmab_policies import check_indexability, finite_horizon_index, indifference_subsidies
from rmab_policies.indices.observed import index
from rmab_policies.indices.observed.decimal_trace import precise_switches
from rmab_policies.indices.observed.large import gittins
from rmab_policies.indices.whittle import indices_of


def by_decimals(arm, discount):
    return [changes[0] for changes in precise_switches(arm, discount)]


def banded(states, seed):
    rng, place = np.random.default_rng(seed), np.arange(states)
    moves = rng.random((2, states, states)) * (abs(place - place[:, None]) <= 1)
    return observed(moves / moves.sum(axis=2, keepdims=True), rng.random((2, states)))


@pytest.mark.parametrize("discount", [0.5, 0.99999, 1])
def test_gittins_indices_are_those_of_long_decimals(discount):
    for moves, rewards in [*map(full_of_ties, range(20)), dense(12)]:
        arm = observed([np.eye(len(moves[0])), moves[1]], [0 * rewards[0], rewards[1]])
        found = gittins(moves[1], rewards[1], discount)
        assert found == pytest.approx(by_decimals(arm, discount), abs=1e-12)


def test_gittins_indices_are_those_of_the_trace_over_several_blocks():
    moves, rewards = dense(150)
    arm = observed([np.eye(150), moves[1]], [np.zeros(150), rewards[1]])
    assert gittins(moves[1], rewards[1], 0.9) == pytest.approx(indices(arm, 0.9), abs=1e-12)


def test_in_the_long_run_a_bernoulli_arm_is_worth_the_best_mean_that_it_can_reach():
    arm = load_instance("bernoulli:arms=3,horizon=20").arms[0]
    reaches = np.linalg.matrix_power(arm.active_transition, 20) > 0
    assert indices(arm, 1) == pytest.approx((reaches * arm.reward).max(axis=1), abs=1e-12)
    assert check_indexability(arm, 1)


def test_a_cautious_estimate_of_error_does_not_refuse_the_age_of_information():
    ages = np.arange(1.0, 501)
    older = np.eye(500)[np.minimum(np.arange(1, 501), 499)]
    arm = observed([older, 0.8 * np.eye(500)[0] + 0.2 * older], [-ages, -ages])
    expected = 0.8 * ages * (ages + 1.5) / 2
    assert indices(arm, 1)[:400] == pytest.approx(expected[:400], rel=1e-8)


def test_a_return_to_activating_needs_no_decimals(monkeypatch):
    arm = banded(30, 1)
    expected = precise_switches(arm, 0.99)
    state = max(range(30), key=lambda state: len(expected[state]))
    monkeypatch.setattr(index, "precise_switches", None)
    assert str(check_indexability(arm, 0.99)).startswith("not indexable: state ")
    found = indifference_subsidies(arm, np.eye(30)[state], 0.99)
    assert (found[0], found[-1]) == pytest.approx((expected[state][0], expected[state][-1]))


@pytest.mark.parametrize("discount", [0.5, 0.99999, 1])
def test_without_decimals_an_arm_full_of_ties_is_right_or_refused(monkeypatch, discount):
    monkeypatch.setattr(index, "MAX_DECIMAL_STATES", 0)
    answered = 0
    for arm in (observed(*full_of_ties(seed)) for seed in range(60)):
        try:
            found = indices_of(arm, discount).by_state()
        except TooLargeError:
            continue
        assert found == pytest.approx(by_decimals(arm, discount), rel=1e-8, abs=2e-8)
        answered += 1
    assert answered >= 10


def test_ties_that_decide_a_large_arms_index_are_refused():
    arm, _ = deadline_arm(15, 14, 0.5, 0.2)
    with pytest.raises(TooLargeError, match="up to 200 states, and it has 226"):
        indices(arm, 1)


def test_a_large_arms_finite_horizon_index_makes_its_state_indifferent():
    arm, states = banded(300, 0), [250, 3, 250]
    moves = np.array([arm.transition, arm.active_transition])
    found = finite_horizon_index(arm, np.eye(300)[states], 1, 4)
    for state, subsidy in zip(states, found, strict=True):
        paid = worth = np.array([arm.passive_reward + subsidy, arm.reward])
        for _ in range(3):
            worth = paid + moves @ worth.max(axis=0)
        assert worth[1, state] == pytest.approx(worth[0, state], abs=1e-10)


@pytest.mark.parametrize("neighbours", [2, 40], ids=["stored edges", "full matrices"])
def test_finite_horizon_indices_zero_the_gap_of_plain_induction(neighbours):
    rng, states, depth = np.random.default_rng(neighbours), 40, 8
    laws = np.pad(
        rng.dirichlet(np.ones(neighbours), (2, states)), [(0, 0), (0, 0), (0, states - neighbours)]
    )
    moves, rewards = rng.permuted(laws, axis=2), rng.random((2, states))
    arm = Arm(moves[0], rewards[1], None, moves[1], rewards[0], observed=True)
    for state, subsidy in enumerate(finite_horizon_index(arm, np.eye(states), 0.95, depth)):
        totals = np.zeros((2, states))
        for _ in range(depth):
            totals = rewards + [[subsidy], [0]] + 0.95 * moves @ totals.max(axis=0)
        assert totals[1, state] == pytest.approx(totals[0, state], abs=1e-11)
