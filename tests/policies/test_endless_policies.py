"""Index policies without a horizon, and at a discount of their own."""

import math

import numpy as np
import pytest

from rmab_env import InputError, load_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments import make_policy
from rmab_experiments.evaluate.lineup import applicable
from rmab_policies import Whittle, index_policies, t_step_index, whittle_index


def assert_scores(policy, index, slots=60, tolerance=1e-6):
    """Along the policy's own episodes, its scores are the index of each belief."""
    instance = policy.instance
    simulator = Simulator(instance, 2, np.random.default_rng(0))
    simulator.reset()
    scores, beliefs = [], []
    for _ in range(slots):
        view = simulator.view()
        scores.append(policy.scores(view))
        beliefs.append(view.beliefs.copy())
        simulator.step(policy._choose_actions(view))
    for n, arm in enumerate(instance.arms):
        wanted = index(arm, np.array(beliefs)[:, :, n, : arm.states])
        np.testing.assert_allclose(np.array(scores)[..., n], wanted, atol=tolerance, rtol=0)


@pytest.mark.parametrize("as_met", [False, True])
@pytest.mark.parametrize("discount", [0.9, 1])
def test_whittle_reads_the_index_of_each_belief(monkeypatch, discount, as_met):
    monkeypatch.setattr(index_policies, "_BELIEFS_WORTH_WAITING_FOR", 0 if as_met else math.inf)
    arms = [
        arm
        for name in ("adherence", "random-mixing", "whittle-cycle")
        for arm in load_instance(name, arms=3).arms
    ]
    policy = Whittle(load_instance("six-arm").replace(arms=arms, discount=discount, horizon=np.inf))
    assert np.isnan(policy.table).any() == as_met
    assert_scores(policy, lambda arm, beliefs: whittle_index(arm, beliefs, discount))


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("whittle:discount=0.8", lambda *x: whittle_index(*x, 0.8)),
        ("t-step:3:discount=0.8", lambda *x: t_step_index(*x, 0.8, 3)),
        (
            "t-step:2:self-consistent:discount=0.8",
            lambda *x: t_step_index(*x, 0.8, 2, "self-consistent"),
        ),
    ],
)
def test_an_index_has_the_discount_in_its_name(name, index):
    policy = make_policy(name, "random-mixing:arms=4,discount=1,horizon=inf")
    assert policy.name == name
    assert_scores(policy, index, slots=10)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("finite-horizon", "needs a horizon.*use whittle"),
        ("rollout", "needs a horizon.*use whittle"),
        ("t-step:5", "t-step:5:discount=0.99"),
        ("whittle:discount=2", "discount must be"),
        ("whittle:discount=", "not a number"),
        ("myopic:discount=0.9", "unknown policy"),
    ],
)
def test_a_refusal_names_the_way_on(name, message):
    with pytest.raises(InputError, match=message):
        make_policy(name, "adherence:arms=3,discount=1,horizon=inf")


def test_the_default_policies_leave_out_those_that_do_not_serve():
    left_out = applicable(load_instance("adherence:discount=1,horizon=inf")).left_out
    assert set(left_out) == {"one-step", "t-step:5", "finite-horizon"}
