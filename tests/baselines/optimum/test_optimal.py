import numpy as np
import pytest
import reference
from samples import small_instance

from rmab_baselines import Optimal, optimal_value, upper_bound
from rmab_baselines.bound.lagrangian import searched_bound
from rmab_baselines.optimum import dense, search_kernels
from rmab_baselines.optimum import search as search_module
from rmab_baselines.optimum.dense import DenseProgramme
from rmab_baselines.optimum.search import Search
from rmab_env import Arm, Instance, TooLargeError, load_instance, random_instance
from rmab_env.simulation.branching import branch, initial_view
from rmab_env.simulation.budget import budget_of
from rmab_experiments import exact_value


@pytest.mark.parametrize("case", reference.load_case("values"))
def test_reference_values(case):
    settings = case["instance"]
    arms = [Arm(**arm) for arm in settings["arms"]]
    instance = Instance(arms, settings["budget"], settings["discount"], settings["horizon"])
    assert optimal_value(instance) == pytest.approx(case["optimal"], abs=1e-9)
    if "myopic" in case:
        assert exact_value(instance, "myopic") == pytest.approx(case["myopic"], abs=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_value_and_policy_match_a_plain_tree_search(seed):
    instance = small_instance(seed)
    if seed % 5 == 0:
        instance = instance.replace(discount=1, horizon=1 + seed % 3)
    policy, expected = Optimal(instance), reference.optimum(instance)
    assert policy.value == pytest.approx(expected, abs=1e-12)
    assert exact_value(instance, policy.scores) == pytest.approx(expected, abs=1e-12)


def test_the_policy_is_optimal_after_a_detour():
    instance = random_instance(4, horizon=4, seed=1)
    view = branch(initial_view(instance), np.array([[0, 0, 0, 1]])).following
    action_value = reference.tree_search(instance, lambda *_: reference.all_actions(instance))
    for beliefs, chosen in zip(view.beliefs, Optimal(instance).choose(view), strict=True):
        values = [action_value(tuple(map(tuple, beliefs)), 1, (n,)) for n in range(4)]
        assert values[chosen[0]] == pytest.approx(max(values), abs=1e-12)


def test_threads_do_not_change_the_value(monkeypatch):
    values = set()
    for threads in "13":
        monkeypatch.setenv("RMAB_THREADS", threads)
        values.add(DenseProgramme(load_instance("six-arm", horizon=8)).value)
    assert len(values) == 1


def with_twins(seed):
    """Up to seven arms, several of them identical, at any budget."""
    rng, base = np.random.default_rng(seed), small_instance(seed)
    arms = [base.arms[n] for n in rng.integers(len(base.arms), size=rng.integers(3, 8))]
    return Instance(arms, rng.integers(1, len(arms)), base.discount, 7 - len(arms) // 2)


@pytest.mark.parametrize("seed", range(60))
def test_the_search_matches_the_dense_programme_at_any_prices(seed):
    instance = with_twins(seed) if seed % 2 else small_instance(seed).replace(horizon=7, budget=1)
    expected = DenseProgramme(instance).value
    poor = np.random.default_rng(seed).random((instance.horizon, 1))
    for pricing in (None, lambda _: poor):
        search = Search(instance, 10**8, pricing)
        assert search.value() == pytest.approx(expected, abs=1e-10)

    def play(view):
        if view.slots_left == 1:
            return view.expected_reward(active=True) - view.expected_reward(active=False)
        return budget_of(instance).scores_for(search.best_choice(view))

    assert exact_value(instance, play) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_the_dense_programme_matches_a_plain_tree_search(seed):
    instance = small_instance(seed).replace(
        budget=1 + seed % 2 * (len(small_instance(seed).arms) > 2)
    )
    assert DenseProgramme(instance).value == pytest.approx(reference.optimum(instance), abs=1e-12)


def test_pausing_at_every_step_changes_nothing(monkeypatch):
    instance = random_instance(4, budget=2, horizon=5)
    expected = Search(instance, 10**8).value()
    monkeypatch.setattr(search_module, "_STEPS_PER_CALL", 1)
    assert Search(instance, 10**8).value() == expected


def test_past_the_dense_programme_the_policy_earns_the_value():
    instance = random_instance(horizon=16, seed=3)
    assert dense.operations(instance) == np.inf
    policy = Optimal(instance)
    assert exact_value(instance, policy.scores) == pytest.approx(policy.value, abs=1e-10)
    assert exact_value(instance, "lagrangian") < policy.value < upper_bound(instance)


def test_identical_arms_are_solved_by_their_counts():
    channel = Arm([[0.8, 0.2], [0.2, 0.8]], [0, 1])
    instance = Instance([channel] * 40, 1, 0.95, 12)
    # Myopic is optimal on identical, positively correlated channels (Ahmad et al. 2009).
    assert optimal_value(instance, max_work=10**5) == pytest.approx(exact_value(instance, "myopic"))
    assert optimal_value(Instance([channel] * 40, 20, 0.95, 3)) > 0.5 * 20 * 2.85


def test_what_the_search_cannot_hold_goes_to_the_dense_programme(monkeypatch):
    expected = optimal_value("six-arm")
    monkeypatch.setattr(search_module, "MAX_SEARCH_CELLS", 1)
    policy = Optimal("six-arm")
    assert policy.value == pytest.approx(expected, abs=1e-12)
    assert exact_value("six-arm", policy.scores) == pytest.approx(expected, abs=1e-12)


def test_the_limit_is_a_count_that_can_be_raised():
    instance, shares = random_instance(horizon=20, seed=2), []
    with pytest.raises(TooLargeError, match=r"limit of 2,000 \(max_work\)"):
        optimal_value(instance, max_work=2_000)
    hard = random_instance(horizon=20)
    with pytest.raises(TooLargeError):
        optimal_value(hard, max_work=10**6, progress=lambda label, share: shares.append(share))
    assert max(shares) > 0
    assert optimal_value(instance) < upper_bound(instance)


@pytest.mark.parametrize(
    ("arms", "budget", "horizon"),
    [(2, 1, 10**6), (1_000, 100, 50), (20, 10, 3), (60, 58, 2), (20, 2, 30)],
)
def test_a_hopeless_instance_is_refused_after_little_work(arms, budget, horizon, monkeypatch):
    steps, real = [0], search_kernels.search
    monkeypatch.setattr(search_kernels, "search", lambda *a: steps.append(real(*a)) or steps[-1])
    with pytest.raises(TooLargeError, match=r"limit of .*upper_bound.*rollout"):
        optimal_value(random_instance(arms, budget=budget, horizon=horizon))
    assert sum(steps) < 1_100_000


@pytest.mark.parametrize("seed", range(8))
def test_looking_ahead_tightens_the_bound_down_to_the_optimum(seed):
    instance = random_instance(5, budget=2, horizon=6, concentration=0.3, seed=seed)
    found = [searched_bound(instance, work) for work in (100, 1_000, 10**7)]
    bounds, slots = zip(*found, strict=True)
    assert upper_bound(instance) >= bounds[0] >= bounds[1] >= bounds[2] >= optimal_value(instance)
    assert slots[0] < slots[2] == 6
    assert bounds[2] == pytest.approx(optimal_value(instance), abs=1e-9)


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_the_count_of_memory_is_exact(budget, monkeypatch):
    arms = [random_instance(1, states=states).arms[0] for states in (2, 3, 4, 2, 3)]
    instance = Instance(arms, budget, 0.9, 5)
    sizes = [slot.offsets[-1] for slot in DenseProgramme(instance)._slots]
    needed = 8 * sum(sizes[-2:]) + 4 * sum(sizes[:-1])
    monkeypatch.setattr(dense, "MAX_INDUCTION_BYTES", needed)
    assert dense.operations(instance) < np.inf
    monkeypatch.setattr(dense, "MAX_INDUCTION_BYTES", needed - 1)
    assert dense.operations(instance) == np.inf


def test_instances_without_a_search_have_no_limit():
    arm = Arm([[0.5, 0.5]] * 2, [0, 1])
    assert optimal_value(Instance([arm] * 500, 500, 1, 100)) == pytest.approx(25_000)
    assert optimal_value(Instance([arm] * 500, 200, 1, 1)) == pytest.approx(100)
