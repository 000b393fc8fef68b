"""The bound with no horizon, against reference values and the linear programme written out."""

import math

import numpy as np
import pytest
from reference import load_case
from scipy.linalg import block_diag
from scipy.optimize import linprog

from rmab_baselines import Lagrangian, LongRunBound, upper_bound
from rmab_baselines.bound.losses import Losses
from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import play
from rmab_policies.policy import choice_of


@pytest.mark.parametrize("case", load_case("endless"), ids=lambda case: case["about"])
def test_the_reference_bounds(case):
    bound = upper_bound(load_instance(case["instance"]))
    assert bound == pytest.approx(case["one_price_bound"], rel=1e-7)
    assert bound >= case["optimal"]


def sparse_instance(seed):
    """Observed arms with so few edges that many are periodic or have several closed classes."""
    rng = np.random.default_rng(seed)
    arms, actions, states = rng.integers(2, 5), rng.integers(2, 4), rng.integers(2, 6)
    moves = rng.random((arms, actions, states, states))
    moves *= rng.random(moves.shape) < 0.15
    moves += np.eye(states)[rng.integers(states, size=moves.shape[:3])]
    absorbing = rng.random((arms, 1, states, 1)) < 0.3
    moves = np.where(absorbing, np.eye(states), moves / moves.sum(axis=3, keepdims=True))
    costs = {name: np.append(0, rng.uniform(0.2, 1, actions - 1)) for name in "ab"[: seed % 3]}
    return Instance.from_action_arrays(
        moves,
        rng.normal(size=moves.shape[:3]).round(1),
        costs or None,
        initial_belief=rng.dirichlet(np.ones(states), arms),
        observed=True,
        budget=dict.fromkeys(costs, 1.0) or 1,
        discount=0.9 if seed % 4 == 0 else 1,
        horizon=math.inf,
    )


def linear_programme(instance):
    """Hordijk and Kallenberg's: lasting shares x, and visits y on the way to them."""
    flows, starts, rewards, costs = [], [], [], []
    for kind, arm in zip(instance.kind_of, instance.arms, strict=True):
        present = np.hstack([np.eye(arm.states)] * len(arm.actions))
        net = present - instance.discount * np.hstack([a.transition.T for a in arm.actions])
        paid = np.concatenate([action.reward for action in arm.actions])
        if instance.discount < 1:
            flows.append(np.hstack([net, 0 * net]))
            starts += [(1 - instance.discount) * arm.initial_belief]
        else:
            flows.append(np.block([[net, 0 * net], [present, net]]))
            starts += [np.zeros(arm.states), arm.initial_belief]
        spent = instance.kinds.costs[kind].repeat(arm.states, axis=0).T
        rewards += [paid, 0 * paid]
        costs += [spent, 0 * spent]
    rows, totals, spent = block_diag(*flows), np.concatenate(starts), np.hstack(costs)
    if not instance.at_most:
        rows, totals = np.vstack([rows, spent]), np.append(totals, instance.limits)
    found = linprog(-np.concatenate(rewards), spent, instance.limits, rows, totals)
    return -found.fun / (1 - instance.discount or 1)


@pytest.mark.parametrize("seed", range(40))
def test_any_chains_give_the_linear_programme_and_a_plan_that_reaches_it(seed):
    instance = sparse_instance(seed)
    bound = LongRunBound(instance)
    assert bound.value == pytest.approx(linear_programme(instance), abs=1e-6)
    earned, used = 0.0, 0.0
    for n, arm in enumerate(instance.arms):
        shares = bound.shares[bound.nodes_of(n)]
        assert shares.sum() == pytest.approx(1)
        earned += sum(shares[:, a] @ action.reward for a, action in enumerate(arm.actions))
        used += shares.sum(axis=0) @ instance.kinds.costs[instance.kind_of[n]]
    assert earned / (1 - instance.discount or 1) == pytest.approx(bound.value, abs=1e-6)
    assert (used <= instance.limits + 1e-7).all()


def test_the_shares_of_a_channel_that_is_always_watched():
    arm = Arm([[0.8, 0.2], [0.3, 0.7]], reward=[0, 1])
    bound = LongRunBound(Instance([arm], budget=1, discount=1, horizon=math.inf))
    visited = bound.shares[:, 1] > 0
    assert bound.value == pytest.approx(0.4)
    assert bound.beliefs_of(0)[visited] == pytest.approx(arm.transition)
    assert bound.shares[visited] == pytest.approx(np.array([[0, 0.6], [0, 0.4]]))


def test_a_price_is_the_worth_of_more_budget():
    instance = load_instance("whittle-cycle:arms=1000,horizon=inf")
    bound = LongRunBound(instance)
    assert bound.value == pytest.approx(123.8002, abs=1e-4)  # Hong et al., arXiv:2306.00196
    more = upper_bound(instance.replace(budget=instance.budget + 1))
    assert more - bound.value == pytest.approx(bound.prices[0], rel=1e-4)


@pytest.mark.parametrize("name", ["adherence", "noisy-channels", "outreach"])
def test_one_price_is_no_tighter_than_one_for_each_slot(name):
    instance = load_instance(name, arms=4, discount=0.7, horizon=60)
    finite, endless = upper_bound(instance), upper_bound(instance.replace(horizon=math.inf))
    assert finite - 1e-4 <= endless <= 1.05 * finite


@pytest.mark.parametrize("penalty", [1e3, 1e9])
def test_an_avoidable_penalty_leaves_the_bound_alone(penalty):
    def bound(penalty):
        wearing, repair = [[0.7, 0.3, 0], [0, 0, 1], [0, 0, 1]], [[1, 0, 0]] * 3
        arm = Arm(wearing, [0, 0, 0], [1, 0, 0], repair, [1, 0.5, -penalty], observed=True)
        return upper_bound(Instance([arm] * 3, 1, 1, math.inf, at_most=True))

    assert bound(penalty) == pytest.approx(3 / 1.3, rel=1e-6)  # a cycle of 1 / 0.3 + 1 slots


@pytest.mark.parametrize(
    "source",
    [
        *(f"{name}:arms=4,discount=1,horizon=inf" for name in ("adherence", "noisy-channels")),
        *map(sparse_instance, [1, 2, 3, 5, 6, 7]),
    ],
)
def test_the_bound_less_the_mean_loss_is_the_mean_reward(source):
    instance = load_instance(source)
    policy, losses, lost, earned = Lagrangian(instance), Losses(instance), [], []
    simulator = Simulator(instance, 100, np.random.default_rng(0), rewards="expected")
    simulator.reset()

    def choose(view):
        chosen = budget_of(instance).checked(choice_of(policy, view))
        lost.append(losses.of(view, chosen))
        return chosen

    for _ in play(simulator, choose, 160):
        earned.append(simulator.rewards.copy())
    errors = (losses.dual - np.array(lost) - earned)[100:].mean(axis=0)
    assert abs(errors.mean()) < 4 * errors.std() / 10 + 1e-5


def test_lagrangian_saves_an_arm_that_a_rest_would_lose_for_ever():
    fragile = Arm([[0, 1], [0, 1]], [0.1, 0], [1, 0], np.eye(2), [0.2, 0], observed=True)
    once = Arm(np.eye(2), [50, 0], [1, 0], [[0, 1], [0, 1]], observed=True)
    instance = Instance([once, fragile], budget=1, discount=1, horizon=math.inf)
    simulator = Simulator(instance, 1, np.random.default_rng(0))
    simulator.reset()
    assert upper_bound(instance) == pytest.approx(0.1)
    assert Lagrangian(instance).choose(simulator.view()).tolist() == [[1]]


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(InputError, match="has a horizon"):
        LongRunBound("six-arm")
    slow = Arm([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]], reward=[0, 1])
    with pytest.raises(TooLargeError, match="does not settle"):
        upper_bound(Instance([slow] * 2, budget=1, discount=1, horizon=math.inf))
