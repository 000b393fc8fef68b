"""The optimum, the bound and evaluation with noisy and observed arms, and at-most budgets."""

import dataclasses
import math

import numpy as np
import pytest
import reference
from samples import case_instance, general_instance, sample_arm, seen_by

from rmab_baselines import Optimal, optimal_value, upper_bound
from rmab_baselines.bound import long_horizon
from rmab_baselines.bound.relaxation import Relaxation
from rmab_baselines.optimum.counts import CountProgramme, cheapest_grouping
from rmab_baselines.optimum.search import Search
from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_env.beliefs import stored
from rmab_env.simulation.branching import initial_view
from rmab_experiments import compare, exact_value, make_policy


def blurred(instance, error):
    def noisy(arm):
        signals = (1 - error) * np.eye(arm.states) + error / arm.states
        fields = arm.transition, arm.reward, arm.initial_belief, arm.active_transition
        return Arm(*fields, arm.passive_reward, observation=signals)

    return instance.replace(arms=list(map(noisy, instance.arms)))


@pytest.fixture
def coarse(monkeypatch):
    """Graphs so small that most beliefs are mixtures."""
    monkeypatch.setattr(stored, "_NOISY_NODES", (1, 1))
    monkeypatch.setattr("rmab_baselines.bound.prices._found", {})


@pytest.mark.parametrize("case", reference.load_case("general")["values"])
def test_reference_values(case):
    instance = case_instance(case["instance"])
    assert optimal_value(instance) == pytest.approx(case["optimal"], abs=1e-9)
    assert Search(instance, 10**8).value() == pytest.approx(case["optimal"], abs=1e-9)
    assert exact_value(instance, "myopic") == pytest.approx(case["myopic"], abs=1e-9)
    assert case["optimal"] <= upper_bound(instance) < 1.2 * case["optimal"]


@pytest.mark.parametrize("seed", range(60))
def test_everything_matches_a_plain_tree_search(seed):
    instance = general_instance(seed)
    policy, best = Optimal(instance), reference.optimum(instance)
    assert policy.value == pytest.approx(best, abs=1e-10)
    assert exact_value(instance, policy.scores) == pytest.approx(best, abs=1e-10)
    assert exact_value(instance, "lagrangian") - 1e-10 <= best <= upper_bound(instance) + 1e-12

    def lead(arm, belief, time):
        return np.sin(7 * belief[0] + time) + arm.reward[1 % arm.states]

    def scores(view):
        arms = enumerate(view.instance.arms)
        return np.array([lead(arm, view.beliefs[:, n].T.round(9), view.time) for n, arm in arms]).T

    ranking = reference.ranking_by(instance, lambda arm, w, t: lead(arm, w.round(9), t))
    assert exact_value(instance, scores) == pytest.approx(reference.tree_value(instance, ranking))


@pytest.mark.parametrize("seed", range(12))
def test_the_counts_and_the_search_agree_on_observed_arms(seed):
    rng = np.random.default_rng(seed)
    arms = [seen_by("observed", sample_arm(rng, 2 + n % 2, general=True), rng) for n in range(4)]
    instance = Instance(arms + arms[: seed % 2], 1 + seed % 3, 0.9, 5, at_most=seed > 5)
    assert CountProgramme(instance, cheapest_grouping(instance)[1]).value == pytest.approx(
        Search(instance, 10**8).value(), abs=1e-10
    )


def test_observed_arms_with_200_states():
    rng = np.random.default_rng(0)
    arms = [seen_by("observed", sample_arm(rng, 200, general=True), rng) for _ in range(2)]
    instance = Instance(arms, 1, 0.9, 5)
    policy = Optimal(instance)
    result = compare(instance, [policy], 4_000, rewards="controlled")["optimal"]
    assert abs(result.mean - policy.value) < 4 * result.stderr < 0.05
    assert policy.value < upper_bound(instance)


@pytest.mark.parametrize("seed", range(20))
def test_mixed_beliefs_keep_the_bound_valid_and_the_estimate_unbiased(seed, coarse):
    instance = general_instance(seed)
    instance = instance.replace(arms=instance.arms[:2], budget=1, horizon=5)
    best = optimal_value(instance)
    assert upper_bound(instance) >= best - 1e-12
    assert long_horizon.stretched_bound(instance, 20) >= best - 1e-12
    truth = exact_value(instance, "myopic")
    for rewards in ("sampled", "expected", "controlled"):
        result = compare(instance, ["myopic"], 10_000, seed, rewards=rewards)["myopic"]
        assert abs(result.mean - truth) <= 4 * result.stderr + 1e-9, rewards


def test_a_sample_of_beliefs_is_nearly_as_tight_as_the_tree(monkeypatch):
    instance = blurred(load_instance("random-mixing", arms=3, horizon=6), 0.3)
    prices = np.full((6, 1), 0.6)
    whole = Relaxation(instance).evaluate(prices, 1e-15)[0]
    monkeypatch.setattr(stored, "_NOISY_NODES", (150, 150))
    sampled = Relaxation(instance.replace())  # an instance keeps its graph
    assert not any(sampled.graph.parts[0].of_kind(kind).exact for kind in range(3))
    assert whole - 1e-12 <= sampled.evaluate(prices, 1e-15)[0] < whole + 1e-3


def test_the_gradient_matches_finite_differences():
    relaxation = Relaxation(general_instance(1).replace(horizon=12))
    prices, direction = np.random.default_rng(0).random((2, 12, 1))
    above, below = (relaxation.evaluate(prices + h * direction, 0.1)[0] for h in (1e-6, -1e-6))
    gradient = relaxation.slots.weights[:, None] * relaxation.evaluate(prices, 0.1)[1]
    assert (above - below) / 2e-6 == pytest.approx(np.vdot(gradient, direction), rel=1e-5)


def test_a_nearly_perfect_signal_approaches_the_papers_model():
    instance = load_instance("six-arm", horizon=5)
    nearly = blurred(instance, 1e-9)
    assert optimal_value(nearly) == pytest.approx(optimal_value(instance), abs=1e-7)
    assert upper_bound(nearly) == pytest.approx(upper_bound(instance), abs=1e-4)
    own, released = (compare(each, ["myopic"], 200)["myopic"] for each in (nearly, instance))
    assert own.samples == pytest.approx(released.samples)
    assert optimal_value(blurred(instance, 0.5)) < optimal_value(instance) - 0.05


def test_a_budget_that_need_not_be_spent_is_kept_when_acting_costs():
    costly = Arm([[0.5, 0.5]] * 2, [-1, -2], passive_reward=[0, 1])
    instance = Instance([costly] * 3, 2, 1, 4, at_most=True)
    for policy in ("myopic", "lagrangian", "optimal"):
        assert exact_value(instance, policy) == pytest.approx(6)
    assert upper_bound(instance) == pytest.approx(6)
    assert [exact_value(instance, p) for p in ("round-robin", "random")] == pytest.approx([-10] * 2)
    assert math.isclose(optimal_value(instance.replace(at_most=False)), -10)


def test_a_noisy_tree_past_the_limit_is_refused_not_approximated():
    with pytest.raises(TooLargeError, match="beliefs of a noisy arm"):
        optimal_value(blurred(load_instance("six-arm", horizon=14), 0.2))


def test_a_belief_that_no_signals_lead_to_is_refused():
    instance = blurred(load_instance("six-arm", horizon=3), 0.2)
    view = dataclasses.replace(initial_view(instance))
    other = dataclasses.replace(view, beliefs=view.beliefs[..., ::-1])
    for name in ("lagrangian", "optimal"):
        policy = make_policy(name, instance)
        assert (policy.choose(view) == policy.choose(initial_view(instance))).all()
        with pytest.raises(InputError, match="no signals lead"):
            policy.choose(other)
