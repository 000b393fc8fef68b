import numpy as np
import pytest
from samples import small_instance
from scipy.optimize import linprog

from rmab_baselines import optimal_value, upper_bound
from rmab_baselines.bound import long_horizon
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import Arm, Instance, TooLargeError, load_instance, random_instance
from rmab_experiments import compare, exact_value

POLICIES = (
    "random",
    "round-robin",
    "myopic",
    "one-step",
    "t-step:4",
    "whittle",
    "finite-horizon",
    "rollout",
    "lagrangian",
)


def relaxed_optimum(instance):
    """The primal linear programme over occupancies, with the budget met on average in each slot."""
    columns, gains, flows = [], [], {}
    for n, arm in enumerate(instance.arms):
        for t in range(instance.horizon):
            for origin, age in [(-1, t)] + [(s, k) for s in range(arm.states) for k in range(t)]:
                start = arm.initial_belief if origin < 0 else arm.active_transition[origin]
                belief = start @ np.linalg.matrix_power(arm.transition, age)
                here = {(n, t, origin, age): 1}
                flows[n, t, origin, age] = float(t == 0)
                resets = {(n, t + 1, s, 0): -p for s, p in enumerate(belief)}
                columns += [here | {(n, t + 1, origin, age + 1): -1}, here | resets | {t: 1}]
                gains += [
                    instance.discount**t * belief @ r for r in (arm.passive_reward, arm.reward)
                ]
    flows |= dict.fromkeys(range(instance.horizon), instance.budget)
    matrix = [[column.get(row, 0) for column in columns] for row in flows]
    return -linprog(-np.array(gains), A_eq=matrix, b_eq=list(flows.values())).fun


@pytest.mark.parametrize("seed", range(25))
def test_the_bound_is_the_linear_programmes_value(seed):
    instance = small_instance(seed).replace(horizon=2 + seed % 6)
    assert -1e-7 <= upper_bound(instance) - relaxed_optimum(instance) <= 1e-4


@pytest.mark.parametrize("seed", range(40))
def test_bound_then_optimum_then_every_policy(seed):
    instance = small_instance(seed)
    best = optimal_value(instance)
    for evaluations in (0, 3, None):
        assert upper_bound(instance, max_evaluations=evaluations) >= best
    for name in POLICIES:
        assert exact_value(instance, name) <= best + 1e-12


def test_the_gradient_matches_finite_differences():
    instance = small_instance(3).replace(horizon=70)  # long enough for chains to settle and loop
    relaxation, rng = Relaxation(instance), np.random.default_rng(0)
    prices, direction = rng.random((2, 70, 1))
    above, below = (
        relaxation.evaluate(prices + step * direction, 0.1)[0] for step in (1e-6, -1e-6)
    )
    gradient = relaxation.slots.weights[:, None] * relaxation.evaluate(prices, 0.1)[1]
    assert (above - below) / 2e-6 == pytest.approx(np.vdot(gradient, direction), rel=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_bound_scales_with_rewards_and_with_copies_of_the_arms(scale):
    instance = load_instance("six-arm")
    arms = [Arm(arm.transition, scale * arm.reward, arm.initial_belief) for arm in instance.arms]
    scaled = upper_bound(instance.replace(arms=arms * 100, budget=100))
    assert scaled == pytest.approx(100 * scale * upper_bound(instance), rel=1e-5)


@pytest.mark.parametrize("family", ["gilbert-elliott", "random-sticky"])
def test_the_induced_policy_nears_the_bound_on_many_arms(family):
    instance = load_instance(family, arms=300, horizon=12)
    result = compare(instance, ["lagrangian"], 2_000, rewards="expected")["lagrangian"]
    bound = upper_bound(instance)
    assert 0.995 * bound < result.mean < bound + 4 * result.stderr


@pytest.mark.parametrize("seed", range(16))
def test_a_stretched_bound_is_valid_however_much_it_cuts(seed, monkeypatch):
    instance = small_instance(seed).replace(horizon=40, discount=(0.9, 1)[seed % 4 > 1])
    least = upper_bound(instance) - 1e-3  # no prices beat the linear programme
    for name, value in (("_PRICED_SLOTS", (6, 6)), ("_RESTING_SLOTS", (3, 3)), ("_WORK", 1)):
        monkeypatch.setattr(long_horizon, name, value)
        assert long_horizon.stretched_bound(instance) >= least


def test_skipping_slots_gives_the_closed_form(monkeypatch):
    monkeypatch.setattr(long_horizon, "_PRICED_SLOTS", (20, 20))
    coin = Arm([[0.5, 0.5]] * 2, [0, 1])
    for discount, total in ((1, 10**5), (0.999, 1_000)):
        instance = Instance([coin] * 3, 2, discount, 10**5)
        assert total <= long_horizon.stretched_bound(instance) <= total * (1 + 1e-6)


@pytest.mark.parametrize("discount", [0.95, 1])
def test_a_stretched_bound_on_a_sample_is_nearly_as_tight(discount, monkeypatch):
    instance = load_instance("adherence", arms=40, horizon=160, discount=discount)
    full = upper_bound(instance, max_evaluations=100)
    monkeypatch.setattr(long_horizon, "_SAMPLE_CELLS", 9e5)
    assert long_horizon.stretched_bound(instance, 60) == pytest.approx(full, rel=2e-3)


def test_past_the_relaxations_size_there_is_still_a_bound(monkeypatch):
    monkeypatch.setattr(long_horizon, "_PRICED_SLOTS", (100, 100))
    monkeypatch.setattr(long_horizon, "_RESTING_SLOTS", (100, 100))
    monkeypatch.setattr(long_horizon, "_SAMPLE_CELLS", 4e6)
    sticky = Arm([[0.9999, 0.0001], [0.0001, 0.9999]], [0, 1])
    instance = Instance([sticky, *random_instance().arms], 1, 0.9, 100_000)
    with pytest.raises(TooLargeError, match="Shorten the horizon"):
        Relaxation(instance)
    short = upper_bound(instance.replace(horizon=200))
    assert upper_bound(instance, max_evaluations=60) == pytest.approx(short, rel=1e-3)
