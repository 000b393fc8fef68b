import copy
import pickle

import numpy as np
import pytest
from samples import sample_arm, small_instance

from rmab_env import Arm, Instance, load_instance
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.envs.observations import observations_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.selection import positions_of, top_arms
from rmab_env.support.progress import reporting
from rmab_env.support.row_set import RowSet
from rmab_env.support.threads import thread_map


def random_actions(rng, instance, episodes):
    return top_arms(rng.random((episodes, len(instance.arms))), instance.budget, at_most=False)


@pytest.mark.parametrize("seed", range(6))
def test_beliefs_are_calibrated_against_hidden_states(seed):
    instance, rng, episodes = small_instance(seed), np.random.default_rng(seed), 40_000
    simulator = Simulator(instance, episodes, rng)
    simulator.reset()
    for _ in range(4):
        view = simulator.view()
        for n in range(len(instance.arms)):
            # Episodes with one history share a belief.
            history = view.age[:, n] * 100 + view.last_state[:, n]
            counts, expected = np.zeros((2, history.max() + 1, view.beliefs.shape[2]))
            np.add.at(counts, (history, simulator._hidden[n]), 1)
            np.add.at(expected, history, view.beliefs[:, n])
            assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 3 * (expected > 0)).all()
        # Choices depend on what was seen, which is where a wrong update would show.
        scores = view.beliefs[:, :, 0] + 0.3 * rng.random(view.age.shape)
        simulator.step(top_arms(scores, instance.budget, at_most=False))


@pytest.mark.parametrize("seed", range(12))
def test_a_belief_follows_from_the_summary_of_observations(seed):
    instance, rng = small_instance(seed).replace(horizon=90), np.random.default_rng(seed)
    simulator, graph = Simulator(instance, 3, rng), BeliefGraph(instance)
    tabulated = graph.beliefs(0, len(instance.first_arms))
    simulator.reset()
    for time in range(instance.horizon):
        view = simulator.view()
        assert tabulated[graph.nodes(view)] == pytest.approx(view.beliefs, abs=1e-12)
        for n, arm in enumerate(instance.arms):
            state, age = view.last_state[0, n], view.age[0, n]
            origin = arm.initial_belief if state == -1 else arm.active_transition[state]
            expected = origin @ np.linalg.matrix_power(arm.transition, age - 1)
            assert view.beliefs[0, n, : arm.states] == pytest.approx(expected, abs=1e-12)
        if time < 3:  # the action then repeats, so the other arms grow old
            chosen = random_actions(rng, instance, 3)
        simulator.step(chosen)


@pytest.mark.parametrize("seed", range(8))
def test_beliefs_that_are_first_read_late_are_the_same_to_the_last_bit(seed):
    instance, rng = small_instance(seed).replace(horizon=30), np.random.default_rng(seed)
    eager, lazy = (Simulator(instance, 3, np.random.default_rng(seed)) for _ in range(2))
    eager.reset()
    lazy.reset()
    for time in range(instance.horizon):
        beliefs = eager.view().beliefs
        if time >= 3 * seed and time % 2 == 0:
            view = pickle.loads(pickle.dumps(lazy.view()))
            assert np.array_equal(view.beliefs, beliefs)
            assert b"Simulator" not in pickle.dumps(lazy.view())
        chosen = random_actions(rng, instance, 3)
        eager.step(chosen)
        lazy.step(chosen)
        assert np.array_equal(eager.arm_rewards, lazy.arm_rewards)


@pytest.mark.parametrize("episodes", [15, 16, 37])
@pytest.mark.parametrize("sizes", [(2, 2), (3, 3), (2, 3), (3, 2, 1, 4)])
def test_wide_batches_step_alike_with_and_without_beliefs(sizes, episodes):
    rng = np.random.default_rng(episodes)
    instance = Instance([sample_arm(rng, k, general=True) for k in sizes], 1, 1, 20)
    eager = Simulator(instance, episodes, np.random.default_rng(0), observed=True)
    lazy = Simulator(instance, episodes, np.random.default_rng(0))
    eager.reset()
    lazy.reset()
    for _ in range(instance.horizon):
        chosen = random_actions(rng, instance, episodes)
        eager.step(chosen)
        lazy.step(chosen)
        assert np.array_equal(eager.arm_rewards, lazy.arm_rewards)
        assert np.array_equal(eager.rewards, lazy.rewards)
        assert np.array_equal(eager.hidden_states(), lazy.hidden_states())
        # A copy works its beliefs out from the history, one episode at a time.
        recalled = copy.deepcopy(lazy).view()
        assert np.array_equal(eager.view().beliefs, recalled.beliefs)
        assert np.array_equal(eager.observations, observations_of(recalled, continuing=True))


def test_an_active_arm_pays_and_reveals_its_state_before_it_moves():
    arm = Arm(
        np.eye(2), [10, 20], [0, 1], active_transition=[[0, 1], [1, 0]], passive_reward=[1, 2]
    )
    simulator = Simulator(Instance([arm] * 2, 1, 1, 3), 1, np.random.default_rng(0))
    simulator.reset()
    simulator.step(np.array([[1, 0]]))
    assert simulator.arm_rewards.tolist() == [[20], [2]]
    view = simulator.view()
    assert view.last_state.tolist() == [[1, -1]]
    assert view.beliefs.tolist() == [[[1, 0], [0, 1]]]


@pytest.mark.parametrize(("uniform", "state"), [(0.0, 1), (np.nextafter(1, 0), 10)])
def test_extreme_draws_never_pick_an_impossible_state(uniform, state):
    class Constant:
        def random(self, out):
            out[:] = uniform

    row = [0] + [0.1] * 10 + [0]  # these sum to just under 1
    simulator = Simulator(Instance([Arm([row] * 12, np.arange(12), row)], 1, 1, 2), 1, Constant())
    simulator.reset()
    for _ in range(2):
        simulator.step(np.array([[1]]))
        assert simulator.rewards[0] == state


def test_equal_arms_and_periodic_beliefs_are_tabulated_once():
    swap = Arm([[0, 1], [1, 0]], [0, 1], [0.3, 0.7])
    assert BeliefGraph(Instance([swap] * 50, 1, 0.9, 100_000)).size <= 9


def test_listing_beliefs_is_paced_by_how_many_there_are_and_not_by_the_horizon(monkeypatch):
    instance, shares = load_instance("adherence", arms=300, horizon=1_000_000), []
    at_once = BeliefGraph(instance)
    monkeypatch.setattr("rmab_env.beliefs.chains._WORK_PER_CALL", 20 * 10_000)
    with reporting(lambda label, share: shares.append(share)):
        assert np.array_equal(BeliefGraph(instance).chains, at_once.chains)
    assert 0 < len(shares) <= at_once.size / 10_000
    assert shares == sorted(shares)


def top_positions(scores, units, tie_stream=None):
    return positions_of(top_arms(scores, units, False, tie_stream), units)


def test_top_arms_matches_a_stable_sort():
    scores = np.random.default_rng(0).choice([-np.inf, 0, 1, 2, np.inf], size=(200, 9))
    for budget in range(1, 10):
        expected = np.argsort(-scores, axis=1, kind="stable")[:, :budget]
        assert (top_positions(scores, budget) == np.sort(expected)).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("budget", [2, 40, 700])
def test_top_arms_among_thousands(budget, order):
    rng = np.random.default_rng(budget)
    smooth, sampled = rng.normal(size=(5, 3_001)), np.arange(3_001) % 17 == 0
    misleading = smooth + 9 * sampled, smooth - 9 * sampled
    tied = smooth.round(1), np.zeros_like(smooth), np.where(smooth > 2, np.inf, -np.inf)
    for scores in (smooth, np.sort(smooth), *misleading, *tied):
        expected = np.argsort(-scores, axis=1, kind="stable")[:, :budget]
        chosen = top_positions(np.asarray(scores, order=order), budget)
        assert (np.sort(chosen) == np.sort(expected)).all()


def test_random_ties_are_uniform():
    rng = np.random.default_rng(0)
    chosen = top_positions(np.tile([1.0, 1, 2, 1, 0, 1], (30_000, 1)), 3, lambda: rng)
    sets, counts = np.unique(np.sort(chosen), axis=0, return_counts=True)
    assert sets.tolist() == [[0, 1, 2], [0, 2, 3], [0, 2, 5], [1, 2, 3], [1, 2, 5], [2, 3, 5]]
    assert counts == pytest.approx(5_000, abs=300)


def test_row_set_matches_numpy():
    rows = np.random.default_rng(0).integers(-1, 4, size=(3_000, 4))
    found = RowSet(rows)
    assert len(found.rows) == len(np.unique(rows, axis=0))
    assert (found.rows[found.numbers] == rows).all()
    assert (rows[found.first] == found.rows).all()
    assert found.find(np.array([rows[7], [9] * 4])).tolist() == [found.numbers[7], -1]


def test_a_failure_on_one_thread_stops_the_rest(monkeypatch):
    monkeypatch.setenv("RMAB_THREADS", "2")
    started = []
    with pytest.raises(ZeroDivisionError):
        list(thread_map(lambda item: started.append(item) or 1 / item, range(1_000)))
    assert len(started) < 20
