import pickle

import numpy as np
import pytest
from samples import sample_arm, seen_by, small_instance
from scipy.optimize import linprog

from rmab_baselines import LPUpdate, optimal_value
from rmab_baselines.bound import programme
from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_env.simulation.branching import initial_view
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments import compare, exact_value
from rmab_policies.policy import choice_of


@pytest.mark.parametrize("seed", range(4))
def test_it_is_near_the_optimum(seed):
    instance = small_instance(seed)
    best = optimal_value(instance)
    assert best - 0.05 * abs(best) <= exact_value(instance, "lp-update") <= best + 1e-9


@pytest.mark.parametrize(("at_most", "value"), [(True, -1 + 0.9 * 3), (False, -1 + 0.9 * 2)])
def test_it_invests_and_spends_only_what_it_must(at_most, value):
    arm = Arm(np.eye(2), [-1, 0], [1, 0], [[0, 1], [0, 1]], [0, 3], observed=True)
    instance = Instance([arm] * 2, 1, 0.9, 2, at_most=at_most)
    assert exact_value(instance, "lp-update") == pytest.approx(value)


def test_refusals():
    with pytest.raises(InputError, match="noisy"):
        LPUpdate("noisy-channels")
    with pytest.raises(TooLargeError, match="variables"):
        LPUpdate("adherence:arms=500")


def plain_first_slot(arm, counts, budget, discount, slots):
    """The programme for identical observed arms, written out by slot, state and action."""
    K, moves = arm.states, (arm.transition, arm.active_transition)
    rows, sides = [], []
    for t in range(slots):
        for s in range(K):
            row = np.zeros((slots, K, 2))
            row[t, s] = 1
            for a in (0, 1) if t else ():
                row[t - 1, :, a] = -moves[a][:, s]
            rows, sides = [*rows, row.ravel()], [*sides, 0 if t else counts[s]]
        row = np.zeros((slots, K, 2))
        row[t, :, 1] = 1
        rows, sides = [*rows, row.ravel()], [*sides, budget]
    pay = np.multiply.outer(discount ** np.arange(slots), np.c_[arm.passive_reward, arm.reward])
    return linprog(-pay.ravel(), A_eq=rows, b_eq=sides).x.reshape(slots, K, 2)[0, :, 1]


@pytest.mark.parametrize("seed", range(6))
def test_its_choice_is_a_plain_programmes_first_slot_in_whole_arms(seed):
    rng = np.random.default_rng(seed)
    arm = seen_by("observed", sample_arm(rng, 4, "sparse", general=True), rng)
    instance = Instance([arm] * 60, 25, 0.9, 6)
    view = initial_view(instance)
    states = view.last_state[0]
    taken = np.bincount(states[LPUpdate(instance).choose(view)[0]], minlength=4)
    assert (
        np.abs(taken - plain_first_slot(arm, np.bincount(states, minlength=4), 25, 0.9, 6)).max()
        < 1
    )


@pytest.mark.parametrize(
    ("instance", "episodes"), [("conveyor:arms=8,horizon=3", 10_000), ("six-arm", 200)]
)
def test_the_command_plays_fewer_episodes_only_with_many_beliefs(rmab, instance, episodes):
    assert rmab(f"compare {instance} -p lp-update --json").json()["episodes"] == episodes


@pytest.mark.parametrize("tie_break", [1e-5, 0])
@pytest.mark.parametrize("name", ["conveyor", "circulant", "bernoulli", "assortment"])
def test_a_choice_depends_on_no_other_episode(name, tie_break, monkeypatch):
    """These have many optimal plans, of which a warm basis or a shared one could pick any."""
    monkeypatch.setattr(programme, "_TIE_BREAK", tie_break)
    instance, rng = load_instance(name), np.random.default_rng(0)
    policy, simulator = LPUpdate(instance, lookahead=4), Simulator(instance, 100, rng)
    simulator.reset()
    for _ in range(3):
        simulator.step(choice_of(policy, simulator.view()))
    view = simulator.view()
    together = policy.choose(view)
    assert (policy.choose(view.take(slice(None, None, -1)))[::-1] == together).all()
    for episode in range(0, 100, 10) if tie_break else ():
        fresh = pickle.loads(pickle.dumps(policy))
        assert (fresh.choose(view.take([episode])) == together[episode]).all()


def test_threads_change_nothing(monkeypatch):
    policy, samples = LPUpdate("conveyor:arms=2000,horizon=12"), []
    for threads in "12":
        monkeypatch.setenv("RMAB_THREADS", threads)
        samples.append(compare(policy.instance, [policy], 64)["lp-update"].samples.tolist())
    assert samples[0] == samples[1]


def test_a_budget_for_every_arm_activates_them_all():
    results = compare("age-of-information:arms=10,budget=10", ["lp-update", "random"], 2)
    assert results["lp-update"].samples.tolist() == results["random"].samples.tolist()


def with_rewards(changed, costs, observed):
    """Three arms whose last state is reached only by activating an arm in its first."""
    rng = np.random.default_rng(0)
    moves, rewards = np.zeros((3, 2, 4, 4)), rng.random((3, 2, 4))
    moves[..., :3] = rng.dirichlet(np.ones(3), (3, 2, 4))
    moves[0, 1, 0] = [0, 0, 0, 1]
    settings = {"initial_belief": [0.3, 0.3, 0.4, 0], "budget": 2, "discount": 1, "horizon": 4}
    return Instance.from_action_arrays(
        moves, changed(rewards), costs, observed=observed, **settings
    )


@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize("costs", [None, [[0, 1], [0, 0.7], [0, 1.2]]])
@pytest.mark.parametrize("policy", ["lp-update", "lagrangian", "myopic"])
def test_offsets_units_and_unpaid_penalties_change_nothing(policy, costs, observed):
    def value(changed):
        return exact_value(with_rewards(changed, costs, observed), policy)

    def penalised(size):
        def changed(rewards):
            rewards[0, 1, 0] = -size
            return rewards

        return value(changed)

    plain = pytest.approx(value(lambda rewards: rewards), rel=1e-3)
    assert value(lambda rewards: rewards + 1e8) - 12e8 == plain
    assert value(lambda rewards: rewards * 1e-60) * 1e60 == plain
    assert value(lambda rewards: rewards * 1e60) / 1e60 == plain
    assert [penalised(1e9), penalised(1e20)] == pytest.approx([penalised(1e3)] * 2, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Some runs were too short")
def test_with_no_horizon_it_plans_far_enough_for_the_conveyor():
    """The bound is 0.0125 for each arm, and plans of ten slots earn about half of it."""
    instance = load_instance("conveyor:arms=1000,horizon=inf")
    result = compare(instance, ["lp-update"], 2, slots=900, burn_in=600, rewards="controlled")
    assert 0.012 < result["lp-update"].mean / 1000 < 0.0125
