import functools
import pickle

import numpy as np
import pytest
import reference
from samples import general_instance, sample_arm, seen_by

from rmab_env import InputError, Instance
from rmab_experiments import compare, exact_value
from rmab_policies import FiniteHorizon, IndexPolicy, Rollout, TStep, finite_horizon_index


def plain_index(arm, belief, discount, depth):
    outcomes = functools.cache(lambda w, active: reference.arm_outcomes(arm, w, active))

    def gap(subsidy):
        @functools.cache
        def worth(w, slots, active):
            now = np.dot(w, arm.reward) if active else subsidy + np.dot(w, arm.passive_reward)
            return now + discount * sum(
                p * max(worth(x, slots - 1, True), worth(x, slots - 1, False))
                for p, x in (outcomes(w, active) if slots > 1 else [])
            )

        return worth(tuple(belief), depth, True) - worth(tuple(belief), depth, False)

    return reference.bisect(gap, -20, 20, 42)


def by_plain_index(instance):
    def score(arm, belief, time):
        return round(plain_index(arm, belief, instance.discount, instance.horizon - time), 9)

    return reference.ranking_by(instance, score)


class Curved(IndexPolicy):
    def index(self, arm, beliefs):
        return np.sin(40 * beliefs @ arm.reward + arm.passive_reward[0])


@pytest.mark.parametrize("seed", range(12))
def test_a_users_index_is_taken_at_the_true_beliefs(seed):
    instance = general_instance(seed).replace(horizon=3)
    policy = pickle.loads(pickle.dumps(Curved(instance)))
    ranking = reference.ranking_by(instance, lambda arm, w, _: policy.index(arm, w))
    assert exact_value(instance, policy) == pytest.approx(reference.tree_value(instance, ranking))


@pytest.mark.parametrize("sight", ["observed", "noisy"])
def test_the_t_step_policy_names_what_to_use_on_other_arms(sight):
    rng = np.random.default_rng(0)
    arm = sample_arm(rng)
    TStep(Instance([arm, arm], 1, 0.9, 3, at_most=True))
    with pytest.raises(InputError, match=f"arm 1 is {sight}; use whittle or lagrangian"):
        TStep(Instance([arm, seen_by(sight, arm, rng)], 1, 0.9, 3))


@pytest.mark.parametrize("sight", ["observed", "noisy", "passive-signal"])
@pytest.mark.parametrize("discount", [0.9, 1])
def test_the_finite_horizon_index_is_the_root_of_the_plain_recursion(sight, discount):
    rng = np.random.default_rng(1)
    arm = seen_by(sight, sample_arm(rng, 3, "sticky", general=True), rng)
    beliefs = np.eye(3) if arm.observed else rng.dirichlet(np.ones(3), 2)
    for depth in (1, 2, 12 if arm.observed else 4):
        expected = [plain_index(arm, belief, discount, depth) for belief in beliefs]
        found = finite_horizon_index(arm, beliefs, discount, depth)
        assert found == pytest.approx(expected, abs=1e-9)


def test_stored_beliefs_come_close_to_the_whole_tree(monkeypatch):
    rng = np.random.default_rng(2)
    arm = seen_by("noisy", sample_arm(rng, 3, "sticky", general=True), rng)
    beliefs = rng.dirichlet(np.ones(3), 10)
    whole = finite_horizon_index(arm, beliefs, 0.95, 5)
    monkeypatch.setattr("rmab_policies.indices.noisy.index._EXACT_TREE", 0)
    assert finite_horizon_index(arm, beliefs, 0.95, 5) == pytest.approx(whole, abs=2e-3)


@pytest.mark.parametrize("seed", range(14))
def test_finite_horizon_and_rollout_follow_their_definitions(seed):
    instance = general_instance(seed).replace(horizon=3)
    base = by_plain_index(instance)
    action_value = reference.tree_search(instance, base)

    def improved(beliefs, time):
        return [max(reference.all_actions(instance), key=lambda a: action_value(beliefs, time, a))]

    values = [exact_value(instance, policy(instance)) for policy in (FiniteHorizon, Rollout)]
    expected = [reference.tree_value(instance, rule) for rule in (base, improved)]
    assert values == pytest.approx(expected, abs=1e-9)
    assert values[1] >= values[0] - 1e-12


@pytest.mark.parametrize("at_most", [False, True])
def test_sampled_rollout_keeps_up_with_its_base(at_most):
    rng = np.random.default_rng(3)
    sights = ["look", "observed", "noisy", "passive-signal"] * 2
    arms = [seen_by(sight, sample_arm(rng, 2, "sticky", True), rng) for sight in sights]
    instance = Instance(arms, 3, 0.95, 12, at_most=at_most)
    assert Rollout(instance).effort > 1
    results = compare(instance, ["finite-horizon", "rollout", "random"], 60, rewards="expected")
    lead = results.difference("rollout", "finite-horizon")
    assert lead.mean >= -2 * lead.margin - 1e-9
    assert results["rollout"].mean > results["random"].mean
