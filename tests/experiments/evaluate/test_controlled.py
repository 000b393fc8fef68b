import numpy as np
import pytest

from rmab_env import Arm, Instance, TooLargeError, load_instance, random_instance
from rmab_env.suite.families import FAMILIES
from rmab_experiments import Estimate, compare, exact_value
from rmab_experiments.evaluate.controlled import sharpest


def controlled(instance, policy, episodes, seed=0):
    return compare(instance, {"": policy}, episodes, seed, rewards="controlled")[""]


def stalest(view):
    return view.age


@pytest.mark.parametrize("policy", ["whittle", "lagrangian", "random", stalest])
@pytest.mark.parametrize("budget", [1, 3])
def test_the_estimate_has_no_bias(policy, budget):
    instance = random_instance(5, budget=budget, horizon=5, concentration=0.3, seed=budget)
    result = controlled(instance, policy, 50_000)
    assert abs(result.mean - exact_value(instance, policy)) < 4 * result.stderr < 0.02


@pytest.mark.parametrize("family", list(FAMILIES)[:7])
def test_the_variance_falls_fiftyfold(family):
    instance = load_instance(family)
    sampled = compare(instance, ["lagrangian"], 1_000)["lagrangian"]
    assert sampled.stderr**2 > 50 * controlled(instance, "lagrangian", 1_000).stderr ** 2


def machines(penalty):
    """Mending a new machine costs the penalty, so no good policy pays it."""
    wear = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
    mend = [[1, 0, 0], [0.9, 0.1, 0], [0.8, 0.1, 0.1]]
    laws = {"active_transition": mend, "passive_reward": [1, 0.6, 0.1], "observed": True}
    return Instance([Arm(wear, [-penalty, 0.5, 0], [0, 0, 1], **laws)] * 3, 1, 0.9, 6, at_most=True)


def alternating():
    """Sampled returns vary less than expected ones, as a good slot is followed by a bad one."""
    return Instance([Arm([[0.01, 0.99], [0.99, 0.01]], [0, 1])] * 2, 1, 1, 2)


def coverage(instance, truth, episodes, *counts):
    parts = (np.split(each, each.shape[1] // episodes, axis=1) for each in counts)
    intervals = [sharpest(instance, *part).interval for part in zip(*parts, strict=True)]
    return np.mean([low <= truth <= high for low, high in intervals])


@pytest.mark.parametrize(
    ("instance", "policy"),
    [
        ("six-arm", "whittle"),
        ("six-arm", "random"),
        ("six-arm-separation", "one-step"),
        (machines(1e4), "whittle"),
        ("conveyor:arms=4,horizon=8", "lagrangian"),  # hardly any episode is paid
    ],
)
@pytest.mark.parametrize("episodes", [30, 1_000])
def test_intervals_cover_the_truth(instance, policy, episodes):
    results = compare(instance, [policy, "myopic"], 300 * episodes, rewards="controlled")
    own, other = (each.counts for each in results.values())
    truth, rival = exact_value(instance, policy), exact_value(instance, "myopic")
    assert coverage(results.instance, truth, episodes, own) >= 0.93
    assert coverage(results.instance, truth - rival, episodes, own, other) >= 0.93


@pytest.mark.parametrize("instance", [machines(1e4), alternating(), "conveyor", "six-arm"])
@pytest.mark.parametrize("episodes", [2, 50, 2_000])
def test_no_interval_is_much_wider_than_the_plain_one(instance, episodes):
    policies = ["random", "myopic", "round-robin", "lagrangian"]
    plain, own = (
        compare(instance, policies, episodes, rewards=x) for x in ("sampled", "controlled")
    )
    for name in policies:
        assert own[name].counts[2] == pytest.approx(plain[name].samples)
        pairs = [
            [x[name] for x in (own, plain)],
            [x.difference(name, "myopic") for x in (own, plain)],
        ]
        for ours, theirs in pairs:
            if np.ptp(theirs.samples) > 1e-9:
                assert ours.margin <= 1.25 * theirs.margin + 1e-9


def test_an_unused_penalty_does_not_part_two_equal_policies():
    results = compare(machines(1e4), ["whittle", "whittle"], 2_000, rewards="controlled")
    assert 0 < results.difference(*results).margin < results["whittle"].margin < 0.1


def test_an_instance_without_chance_has_no_margin():
    result = controlled(Instance([Arm([[1]], [x]) for x in (1, 3)], 1, 1, 4), "myopic", 10)
    assert (result.mean, result.margin) == (12, 0)


def test_a_disaster_that_no_episode_met_is_counted():
    moves, rewards = [[0.5, 0.5 - 1e-6, 1e-6]] * 3, [0, 1, -1e6]
    instance = Instance([Arm(moves, rewards, passive_reward=rewards, observed=True)] * 2, 1, 1, 3)
    low, high = controlled(instance, "myopic", 200).interval
    assert low < 6 * (0.5 - 1) < high < low + 1


@pytest.mark.parametrize("expected_count", [0.5, 2, 4, 10, 100])
def test_intervals_cover_a_rare_loss(expected_count):
    draws = np.random.default_rng(0).random((1_000, 500)) < expected_count / 500
    intervals = [Estimate.of(row.astype(float), 1.0).interval for row in draws]
    assert sum(low <= expected_count / 500 <= high for low, high in intervals) >= 940


def test_a_sample_without_losses_claims_no_certainty():
    good, poor = (Arm([[0.5, 0.5]] * 2, [0, top]) for top in (1, 0.1))
    instance = Instance([good, poor], 1, 1, 4)
    results = compare(instance, ["myopic", "lagrangian"], 100, rewards="controlled")
    assert np.ptp(results["myopic"].samples) == 0
    assert results["myopic"].mean == pytest.approx(2)
    assert results["myopic"].margin > 3 / 100 < results.difference("myopic", "lagrangian").margin
    assert results.difference("myopic", "myopic").margin == 0


def test_too_large_an_instance_names_the_next_best_method(monkeypatch):
    monkeypatch.setattr("rmab_baselines.bound.relaxation.MAX_RELAXED_CELLS", 10)
    with pytest.raises(TooLargeError, match='use "expected"'):
        controlled("six-arm", "myopic", 10)


def test_progress_only_moves_on():
    shares = []
    instance = random_instance(seed=99)
    compare(
        instance,
        ["whittle", "myopic"],
        5_000,
        rewards="controlled",
        progress=lambda _, share: shares.append(share),
    )
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    assert len(set(shares)) > 10
