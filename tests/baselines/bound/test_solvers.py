"""The relaxation's kernels: the chains' fast path, any number of actions, and published bounds."""

from types import SimpleNamespace

import numpy as np
import pytest
from samples import sample_arm, seen_by, small_instance

from rmab_baselines import Lagrangian
from rmab_baselines.bound.chain_kernels import ChainSolver
from rmab_baselines.bound.graph_kernels import EdgeSolver, Pricing
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import Arm, Instance, load_instance
from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.successors import from_tables
from rmab_experiments import compare, exact_value


@pytest.mark.parametrize("smoothing", [1e-15, 0.1])
@pytest.mark.parametrize("seed", range(12))
def test_the_chains_fast_path_equals_the_general_one(seed, smoothing):
    instance = small_instance(seed).replace(horizon=40)
    graph, kinds = graph_of(instance), slice(0, len(instance.first_arms))
    pricing = Pricing(np.random.default_rng(seed).random((40, 1)) / 2, smoothing, instance.discount)
    allowed = np.ones((kinds.stop, 2), bool)
    fast, general = (
        solver(graph, allowed, 2.0).solve(kinds, pricing, True)
        for solver in (ChainSolver, EdgeSolver)
    )
    assert fast.value == pytest.approx(general.value, abs=1e-10)
    assert fast.used == pytest.approx(general.used, abs=1e-9)
    moves, reached = graph.successors.matrix(), graph.start > 0
    for own, expected in zip(fast.leads, general.leads, strict=True):
        assert own[:, reached] == pytest.approx(expected[:, reached], abs=1e-10)
        reached = moves.T @ reached.repeat(2) > 0


@pytest.mark.parametrize("family", ["noisy-channels", "age-of-information", "bernoulli"])
def test_skipping_the_nodes_that_no_arm_has_reached_changes_no_digit(family):
    graph = graph_of(load_instance(family, arms=3, horizon=12))
    pricing = Pricing(np.random.default_rng(0).random((12, 1)) / 2, 0.01, 0.9)
    allowed = np.ones((len(graph.bounds) - 1, 2), bool)
    solver, kinds = EdgeSolver(graph, allowed, 2.0), slice(0, len(graph.bounds) - 1)
    whole, reached = (solver.solve(kinds, pricing, tables) for tables in (True, False))
    assert (reached.value, reached.used.tolist()) == (whole.value, whole.used.tolist())
    assert np.count_nonzero(reached.values) < np.count_nonzero(whole.values)


@pytest.mark.parametrize("seed", range(4))
def test_the_general_path_prices_any_actions_and_resources(seed):
    rng, nodes, actions, slots = np.random.default_rng(seed), 5, 3 + seed % 2, 6
    moves, rewards = rng.dirichlet(np.ones(nodes), (nodes, actions)), rng.random((nodes, actions))
    costs, start = rng.random((actions, 2)), rng.dirichlet(np.ones(nodes))
    costs[0] = 0
    graph = SimpleNamespace(
        successors=from_tables(rewards, np.broadcast_to(np.arange(nodes), moves.shape), moves),
        instance=SimpleNamespace(longest_stay=slots, discount=0.9),
        stays=np.array([[0, slots]]),
        bounds=np.array([0, nodes]),
        size=nodes,
        counts=np.array([3]),
        costs=costs[None],
        start=start,
        by_node=lambda rows: rows.repeat(nodes, axis=0),
    )

    def solved(prices, smoothing):
        solver = EdgeSolver(graph, np.ones((1, actions), bool), 1.0)
        return solver.solve(slice(0, 1), Pricing(prices, smoothing, 0.9), True)

    prices, direction = rng.random((2, slots, 2)) / 3
    found, values = solved(prices, 1e-15), np.zeros(nodes)
    for time in reversed(range(slots)):
        worth = rewards - costs @ prices[time] + 0.9 * moves @ values
        best_before = np.maximum.accumulate(worth, axis=1)[:, :-1]
        assert pytest.approx(worth[:, 1:] - best_before) == found.leads[time].T
        values = worth.max(axis=1)
    assert found.value == pytest.approx(3 * start @ values)
    above, below = (solved(prices + h * direction, 0.3).value for h in (1e-6, -1e-6))
    slope = -(0.9 ** np.arange(slots)) @ (solved(prices, 0.3).used * direction).sum(axis=1)
    assert (above - below) / 2e-6 == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize(
    ("horizon", "published"), [(15, 3.516196286503916), (20, 4.814311826391183)]
)
def test_zhang_and_fraziers_bounds_on_38400_arms(horizon, published):
    policy = Lagrangian(load_instance("bernoulli", arms=38_400, horizon=horizon))
    assert published - 1e-9 <= policy.bound / 38_400 <= published * (1 + 1e-7)
    result = compare(policy.instance, [policy], 4, rewards="controlled")["lagrangian"]
    assert 0.999 * policy.bound < result.mean < policy.bound


def test_a_large_observed_arm_does_not_widen_the_tables_of_a_noisy_one():
    rng, still = np.random.default_rng(0), np.eye(600)
    large = Arm(still, rng.random(600), still[0], np.roll(still, 1, axis=1), observed=True)
    small = Arm(
        still[:4, :4], large.reward[:4], still[0, :4], np.eye(4)[[1, 2, 3, 3]], observed=True
    )
    noisy = seen_by("noisy", sample_arm(rng), rng)
    instance = Instance([large, noisy], 1, 0.9, 4)
    result = compare(instance, ["lagrangian"], 200, rewards="controlled")["lagrangian"]
    truth = exact_value(instance.replace(arms=[small, noisy]), "lagrangian")
    assert abs(result.mean - truth) <= 4 * result.stderr


def test_in_the_last_slot_an_advantage_is_the_priced_gain_over_resting():
    rng = np.random.default_rng(0)
    rewards, costs = rng.random((7, 3)), np.arange(7) / 6
    moves = rng.dirichlet(np.ones(3), (1, 7, 3))
    settings = {"observed": True, "budget": 1, "discount": 0.9, "horizon": 2}
    relaxation = Relaxation(Instance.from_action_arrays(moves, rewards, costs, **settings))
    found = relaxation.advantages(np.full((2, 1), 0.3))[1][-1] * relaxation.scale
    np.testing.assert_allclose(found, (rewards - rewards[0] - 0.3 * costs[:, None])[1:], atol=1e-6)
