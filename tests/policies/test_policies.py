import numpy as np
import pytest
import reference
from samples import small_instance

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, random_instance
from rmab_experiments import compare, exact_value, make_policy
from rmab_experiments.reproductions.shortfall import gaps
from rmab_policies import FiniteHorizon, Policy, index_policies, t_step_index, whittle_index


def by_finite_horizon_index(instance):
    def score(arm, belief, time):
        return reference.finite_horizon_index(
            arm, belief, instance.discount, instance.horizon - time
        )

    return reference.ranking_by(instance, score)


@pytest.mark.parametrize("seed", range(10))
def test_rankings_match_plain_transcriptions(seed):
    instance = small_instance(seed)
    b = instance.discount
    scores = {
        "myopic": lambda arm, w, _: w @ (arm.reward - arm.passive_reward),
        "one-step": lambda arm, w, _: t_step_index(arm, w, b, 1),
        "t-step:3:self-consistent": lambda arm, w, _: t_step_index(arm, w, b, 3, "self-consistent"),
        "whittle": lambda arm, w, _: whittle_index(arm, w, b),
    }
    rules = {name: reference.ranking_by(instance, score) for name, score in scores.items()}
    rules["finite-horizon"] = by_finite_horizon_index(instance)
    arms, budget = len(instance.arms), instance.budget
    rules["round-robin"] = lambda _, time: [
        tuple((time * budget + j) % arms for j in range(budget))
    ]
    for name, rule in rules.items():
        assert exact_value(instance, name) == pytest.approx(
            reference.tree_value(instance, rule), abs=1e-9
        ), name


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 7])
def test_rollout_takes_the_best_action_before_finite_horizon_plays_on(seed):
    instance = small_instance(seed).replace(horizon=4)
    action_value = reference.tree_search(instance, by_finite_horizon_index(instance))

    def best(beliefs, time):
        return [max(reference.all_actions(instance), key=lambda a: action_value(beliefs, time, a))]

    assert exact_value(instance, "rollout") == pytest.approx(
        reference.tree_value(instance, best), abs=1e-9
    )


def test_horizon_aware_policies_lead_myopic_on_unselected_instances():
    names = ["myopic", "finite-horizon", "rollout"]
    samples = gaps([(0, number, 0.3) for number in range(60)], names)
    myopic, finite, rollout = samples.mean(axis=0)
    assert rollout < 0.05 < finite < 0.35 < myopic
    assert (samples[:, 2] <= samples[:, 1] + 1e-9).all()


def test_sampled_rollout_corrects_a_base_policy_that_errs():
    instance = load_instance("maintenance", arms=10, horizon=20)
    results = compare(instance, ["finite-horizon", "rollout"], 150, rewards="expected")
    assert results.difference("rollout", "finite-horizon").interval[0] > 0
    with pytest.raises(InputError, match="draws random numbers"):
        exact_value(instance, "rollout")


def test_finite_horizon_caps_its_depth_and_takes_a_discount_of_one():
    instance = random_instance(3, discount=1, horizon=2_000)
    policy = FiniteHorizon(instance)
    results = compare(instance, [policy, "random"], 5)
    assert max(policy._tables) == 20
    assert results.difference("finite-horizon", "random").interval[0] > 0


def test_an_index_is_computed_once_per_distinct_belief():
    calls = []

    class Counting(index_policies.Whittle):
        def index(self, arm, beliefs):
            calls.append(len(beliefs))
            return beliefs[:, 0]

    instance = Instance(random_instance(1).arms * 100, 10, 0.9, 5)
    compare(instance, [Counting(instance)], 300)
    assert calls == [4 * 5]


def test_hopeless_tables_are_refused():
    slow = [Arm([[1 - p, p], [p, 1 - p]], [0, 1]) for p in np.linspace(1e-7, 2e-7, 2_000)]
    with pytest.raises(TooLargeError, match="such as myopic"):
        make_policy("whittle", Instance(slow, 1, 0.9, 10**6))
    with pytest.raises(TooLargeError, match="smaller depth"):
        make_policy("t-step:1000", random_instance(50, states=50, horizon=50))


class Stalest(Policy):
    def scores(self, view):
        return view.age


def test_a_users_policy_in_every_form(folder):
    (folder / "policies.py").write_text("def stalest(view):\n    return view.age\n")
    instance = load_instance("six-arm")
    forms = [Stalest, Stalest(instance), lambda view: view.age, "policies:stalest", "round-robin"]
    results = compare(instance, forms, 200)
    assert list(results) == [
        "Stalest",
        "Stalest (2)",
        "<lambda>",
        "policies:stalest",
        "round-robin",
    ]
    assert len({result.mean for result in results.values()}) == 1


def overwrite(view):
    view.beliefs[:] = 0


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda view: view.age[:, :2], r"shape \(5, 6\), got shape \(5, 2\)"),
        (lambda view: view.age * np.nan, "arm 0 is NaN"),
        (lambda view: None, "got None"),
        (lambda view: view.age > 0, "activates 6 arms, but the budget is 1"),
        (lambda view: 1 / 0, r"ZeroDivisionError.*test_policies.py, line"),
        (overwrite, "read-only"),
        ("whitle", "did you mean 'whittle'"),
        ("tstep:5", "did you mean 't-step:5'"),
        ("t-step", "give a depth"),
        ("t-step:0", "at least 1"),
        ("t-step:2:other", "unknown rule"),
        ("nowhere:thing", "no module 'nowhere'"),
        ("math:coss", "did you mean 'cos'"),
        (3, "is not a policy"),
    ],
)
def test_bad_policies_are_explained(policy, message):
    with pytest.raises(InputError, match=message):
        compare("six-arm", [policy], 5)
