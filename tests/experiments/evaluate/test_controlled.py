import numpy as np
import pytest

from rmab_env import Arm, Instance, TooLargeError, load_instance, random_instance
from rmab_env.suite.families import FAMILIES
from rmab_experiments import Estimate, compare, exact_value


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


@pytest.mark.parametrize(
    ("name", "policy"), [("six-arm", "whittle"), ("six-arm-separation", "one-step")]
)
@pytest.mark.parametrize("episodes", [30, 1_000])
def test_intervals_cover_the_truth(name, policy, episodes):
    truth, samples = exact_value(name, policy), controlled(name, policy, 300 * episodes).samples
    rare_size = load_instance(name).reward_range
    estimates = [Estimate.of(part, rare_size) for part in np.split(samples, 300)]
    assert sum(each.interval[0] <= truth <= each.interval[1] for each in estimates) >= 279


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
    monkeypatch.setattr("rmab_baselines.bound.relaxation.MAX_CELLS", 10)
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
