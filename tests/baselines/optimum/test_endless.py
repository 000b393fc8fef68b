"""The optimum and exact values with no horizon."""

import functools
import itertools
import math

import numpy as np
import pytest
from reference import load_case
from scipy.optimize import linprog

from rmab_baselines import Optimal, optimal_value
from rmab_baselines.optimum import endless, iteration, reachable
from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_env.support.progress import reporting
from rmab_experiments import exact_value
from rmab_experiments.evaluate import exact_chain

CASES = load_case("endless")
HIDDEN = load_instance(CASES[9]["instance"])  # three arms, at discount 0.9


class Played(Optimal):
    """`exact_value` plays it, where it would take an `Optimal` at its word."""


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["about"])
def test_the_reference_optima_are_found_and_played(case):
    instance = load_instance(case["instance"])
    policy = Played(instance)
    assert policy.value == pytest.approx(case["optimal"], abs=1e-7)
    if len(instance.arms) < 7:
        assert exact_value(instance, policy) == pytest.approx(case["optimal"], abs=1e-7)


def joint_process(instance):
    """The first law, and by choice the moves and rewards, of observed arms at budget 1."""
    arms, moves, rewards = instance.arms, [], []
    for active in range(len(arms)):
        taken = [arm.actions[int(n == active)] for n, arm in enumerate(arms)]
        moves.append(functools.reduce(np.kron, [action.transition for action in taken]))
        rewards.append([*map(sum, itertools.product(*(action.reward for action in taken)))])
    start = functools.reduce(np.kron, [arm.initial_belief for arm in arms])
    return start, np.array(moves), np.array(rewards)


def programmed_value(start, moves, rewards, discount):
    """The linear programme of a decision process, with several closed classes at discount 1."""
    same = np.tile(np.eye(len(start)), (len(moves), 1))
    drift = discount * np.vstack(moves) - same
    if discount < 1:
        return linprog(start, drift, -rewards.ravel(), bounds=(None, None)).fun
    rows = np.block([[drift, 0 * same], [-same, drift]])
    limits = np.append(np.zeros(rewards.size), -rewards)
    return linprog(np.append(start, 0 * start), rows, limits, bounds=(None, None)).fun


def sparse_arm(rng):
    """Its matrices have so few entries that cycles and closed classes are common."""
    moves = np.eye(3)[rng.integers(3, size=(2, 2, 3))]
    share = rng.choice([0, 0, 0.3], size=(2, 3, 1))
    passive, active = (1 - share) * moves[0] + share * moves[1]
    start = rng.dirichlet(np.ones(3))
    return Arm(passive, rng.random(3), start, active, rng.random(3), observed=True)


@pytest.mark.parametrize("seed", range(40))
def test_periodic_and_absorbing_arms_match_a_linear_programme(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    arms = [sparse_arm(rng) for _ in range(3)]
    instance = Instance([*arms[:2], arms[seed % 3]], 1, 1 if seed % 4 else 0.999, math.inf)
    start, moves, rewards = joint_process(instance)
    best = programmed_value(start, moves, rewards, instance.discount)
    assert optimal_value(instance) == pytest.approx(best, rel=1e-8)
    assert exact_value(instance, Played) == pytest.approx(best, rel=1e-8)
    mixed = moves.mean(axis=0)[None], rewards.mean(axis=0)[None]
    alone = Instance(arms[:1], 1, instance.discount, math.inf)
    assert optimal_value(alone) == pytest.approx(
        programmed_value(*joint_process(alone), alone.discount)
    )
    if instance.discount < 1:
        assert exact_value(instance, "random") == pytest.approx(
            programmed_value(start, *mixed, 0.999)
        )
    monkeypatch.setattr("rmab_baselines.optimum.counts._MOST_ARMS", 0)
    assert optimal_value(instance) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("observed", [False, True])
def test_the_average_of_frozen_arms_depends_on_their_start(observed):
    """The best policy finds a good arm if there is one, and keeps to it."""
    arms = [Arm(np.eye(2), [0, 1], [1 - p, p], observed=observed) for p in (0.2, 0.5, 0.5)]
    instance = Instance(arms, 1, 1, math.inf)
    assert optimal_value(instance) == pytest.approx(1 - 0.8 * 0.5 * 0.5, abs=1e-10)
    assert exact_value(instance, Played) == pytest.approx(0.8, abs=1e-10)
    for blind in ("random", "round-robin"):
        assert exact_value(instance, blind) == pytest.approx(0.4, abs=1e-10)


def test_very_slow_arms():
    arm = Arm([[1 - 1e-7, 1e-7], [3e-7, 1 - 3e-7]], [0, 1], [1, 0], observed=True)
    assert optimal_value(Instance([arm] * 5, 1, 1, math.inf)) == pytest.approx(
        1 - 0.75**5, abs=1e-9
    )


def test_an_optimum_that_rounding_could_decide_is_refused():
    arm = Arm([[1 - 1e-14, 1e-14], [1e-14, 1 - 1e-14]], [0, 1], [1, 0], observed=True)
    with pytest.raises(TooLargeError, match="digits"):
        optimal_value(Instance([arm] * 3, 1, 1, math.inf))


def test_hidden_arms_that_cycle_or_die_match_a_long_horizon():
    cycling = Arm([[0, 0.3, 0.7], [1, 0, 0], [1, 0, 0]], [0, 1, 0.4], [0.5, 0.2, 0.3])
    dying = Arm([[1, 0], [0.6, 0.4]], [0, 1], [0.1, 0.9], [[0.7, 0.3], [0.1, 0.9]], [0, 0.5])
    instance = Instance([cycling, dying], 1, 0.8, math.inf)
    long = optimal_value(instance.replace(horizon=120))
    assert optimal_value(instance) == pytest.approx(long, abs=1e-6)


@pytest.mark.parametrize("tolerance", [1e-1, 1e-2, 1e-3])
def test_a_coarse_cut_keeps_its_tolerance(tolerance, monkeypatch):
    monkeypatch.setattr(endless, "_CUT_TOLERANCE", tolerance)
    monkeypatch.setattr(endless, "_LIKELY_SPREAD", 1e-3)
    instance = HIDDEN.replace(discount=1)
    error = abs(optimal_value(instance) - CASES[8]["optimal"])
    assert 0 < error < tolerance * instance.ordinary_range


def longest_unseen(view):
    return view.age


def by_belief(view):
    return view.expected_reward(active=True) + 0.1 * view.last_state + np.zeros((len(view), 1))


@pytest.mark.parametrize("policy", ["random", "round-robin", "myopic", longest_unseen, by_belief])
def test_a_discounted_value_is_that_of_a_long_horizon(policy):
    instance = HIDDEN.replace(discount=0.5)
    long = exact_value(instance.replace(horizon=40), policy)
    assert exact_value(instance, policy) == pytest.approx(long, abs=1e-9)


@pytest.mark.parametrize(
    ("policy", "error", "cause"),
    [
        (lambda view: view.beliefs[..., 0] * (view.time < 10**6), InputError, "view.time"),
        (lambda view: view.take(slice(None)).age, InputError, "view.time"),
        (lambda view: 1.0 * (view.age > 10**6), TooLargeError, "view.age"),
        (lambda view: view.rng.random((len(view), 3)), InputError, "random numbers"),
    ],
)
def test_a_policy_whose_chain_may_not_close_is_refused(policy, error, cause):
    with pytest.raises(error, match=cause):
        exact_value(HIDDEN, policy)


def test_a_noisy_arm_is_served_only_if_its_tree_closes():
    signals = [[0.8, 0.2], [0.3, 0.7]]
    forgetful = Arm([[0.4, 0.6]] * 2, [0, 1], observation=signals)
    known = Arm([[0.5, 0.5]] * 2, [0, 1], observed=True)
    instance = Instance([forgetful, known], 1, 1, math.inf)
    assert optimal_value(instance) == pytest.approx(0.8)
    assert exact_value(instance, "myopic") == pytest.approx(0.8)
    sticky = instance.replace(arms=[Arm([[0.9, 0.1], [0.2, 0.8]], [0, 1], observation=signals)] * 2)
    for solve in optimal_value, functools.partial(exact_value, policy="myopic"):
        with pytest.raises(TooLargeError, match=r"noisy arm.*short horizon"):
            solve(sticky)


def test_what_is_too_large_or_unsettled_is_refused(monkeypatch):
    with pytest.raises(TooLargeError, match="no horizon needs more moves"):
        optimal_value(load_instance("six-arm", horizon=math.inf))
    monkeypatch.setattr(iteration, "MAX_DENSE_CHAIN", 0)
    with pytest.raises(TooLargeError, match="depend on the start"):
        optimal_value(
            Instance([Arm(np.eye(2), [0, 1], [0.5, 0.5], observed=True)] * 2, 1, 1, math.inf)
        )


@pytest.mark.parametrize("name", ["random-mixing:arms=3,budget=1", "random-mixing:arms=3,budget=2"])
def test_a_forecast_refuses_twice_the_limit_unlisted_but_nothing_that_fits(name):
    graph, listed = reachable.closed_graph(load_instance(name, horizon=math.inf)), []
    model = reachable.ReachableModel(graph, 1e-6, 1e8)
    moves = model.chain(slice(None)).nnz
    assert reachable.ReachableModel(graph, 1e-6, 1.5 * moves).size == model.size
    with reporting(lambda label, share: listed.append(share)), pytest.raises(TooLargeError):
        reachable.ReachableModel(graph, 1e-6, moves / 2)
    assert not listed


def test_a_chain_that_keeps_widening_is_refused_early(monkeypatch):
    monkeypatch.setattr(exact_chain, "MAX_EXACT_ENTRIES", 1e7)
    instance, spent = load_instance("random-sticky:arms=4,budget=1,horizon=inf"), []
    with reporting(lambda label, share: spent.append(share)), pytest.raises(TooLargeError):
        exact_value(instance, "myopic")
    assert 0 < spent[-1] < 0.4


def test_a_chain_that_only_just_fits_is_not_refused(monkeypatch):
    instance, spent = load_instance("gilbert-elliott:arms=4,budget=1,horizon=inf"), []
    with reporting(lambda label, share: spent.append(share)):
        value = exact_value(instance, "myopic")
    limit = 1.1 * spent[-1] * exact_chain.MAX_EXACT_ENTRIES
    monkeypatch.setattr(exact_chain, "MAX_EXACT_ENTRIES", limit)
    assert exact_value(instance, "myopic") == value
