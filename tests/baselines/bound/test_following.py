import math

import gymnasium
import numpy as np
import pytest

from rmab_baselines import FTVA, IDPolicy, LongRunBound
from rmab_env import Arm, InputError, Instance, load_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments import compare
from rmab_policies.policy import choice_of

pytestmark = pytest.mark.filterwarnings("ignore:Some runs were too short")


def reward_per_arm(name, policy):
    instance = load_instance(name, arms=100, horizon=math.inf)
    results = compare(instance, [policy], 4, slots=1_500, burn_in=500, rewards="controlled")
    return results[policy].mean / 100


@pytest.mark.parametrize(
    ("name", "policy", "published"),
    [
        ("whittle-cycle", "ftva", 0.11820),
        ("whittle-cycle", "id", 0.11900),
        ("conveyor", "ftva", 0.01081),
    ],
)
def test_the_figures_of_hong_et_al(name, policy, published):
    assert reward_per_arm(name, policy) == pytest.approx(published, abs=5e-4)


def started(instance, episodes):
    simulator = Simulator(instance, episodes, np.random.default_rng(0))
    simulator.reset()
    return simulator, np.random.default_rng(1)


@pytest.mark.parametrize("at_most", [False, True])
def test_under_id_the_last_arms_give_way(at_most):
    """The plan acts in state 1 alone, which is where half of the arms are."""
    arm = Arm(np.full((2, 2), 0.5), [-1, 1], observed=True)
    instance = Instance([arm] * 6, 3, 1, math.inf, at_most=at_most)
    simulator, rng = started(instance, 50)
    view = simulator.view(rng)
    for states, chosen in zip(view.last_state, choice_of(IDPolicy(instance), view), strict=True):
        expected = states.tolist()
        for n in reversed(range(6)):
            if sum(expected) > 3 or (sum(expected) < 3 and not at_most):
                expected[n] = int(sum(expected) < 3)
        assert chosen.tolist() == expected


@pytest.mark.parametrize(
    "name", ["whittle-cycle:arms=5", "adherence:arms=4,budget=1", "random-actions:arms=4"]
)
def test_the_copies_keep_the_plans_shares_whatever_the_budget_does_to_the_arms(name):
    instance = load_instance(name, discount=1, horizon=math.inf)
    policy, plan, (simulator, rng) = FTVA(instance), LongRunBound(instance), started(instance, 4000)
    memory = policy.new_memory(4000)
    for _ in range(12):
        simulator.step(choice_of(policy, simulator.view(rng), memory))
    seen = np.zeros(plan.shares.shape)
    np.add.at(seen, (memory[0].nodes[:, 0], memory[0].advice[:, 0]), 1 / 4000)
    assert seen[plan.nodes_of(0)] == pytest.approx(plan.shares[plan.nodes_of(0)], abs=0.03)
    assert 0.3 < memory[0].agreed.mean() < 1


@pytest.mark.parametrize("policy", ["ftva", "id"])
def test_with_costs_many_arms_come_near_the_bound(policy):
    few = load_instance("random-actions", arms=5, discount=1, horizon=math.inf)
    many = Instance(list(few.arms) * 100, 100 * few.budget, 1, math.inf)
    result = compare(many, [policy], 2, slots=200, rewards="controlled")[policy]
    assert 0.97 < result.mean / LongRunBound(many).value < 1


def test_ftva_gives_the_same_advice_when_asked_twice():
    instance = load_instance("conveyor:horizon=inf")
    policy, env = FTVA(instance), gymnasium.make("rmab_env:RestlessBandit-v0", instance=instance)
    env.reset(seed=0)
    for _ in range(5):
        env.step(policy.act(env))
        assert np.array_equal(policy.act(env), policy.act(env))
    with pytest.raises(InputError, match="running episode"):
        policy.scores(env.unwrapped.view())


def test_refusals():
    for policy in FTVA, IDPolicy:
        with pytest.raises(InputError, match="has a horizon"):
            policy("conveyor")
    with pytest.raises(InputError, match="use id or lagrangian"):
        FTVA("noisy-channels:horizon=inf")
