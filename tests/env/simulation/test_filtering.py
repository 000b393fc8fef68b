import numpy as np
import pytest
import reference
from samples import general_instance, sample_arm, seen_by
from scipy.optimize import linprog

from rmab_baselines import Myopic
from rmab_env import Arm, Instance, View
from rmab_env.beliefs.arm_graph import arm_graph
from rmab_env.beliefs.locator import locator_of
from rmab_env.beliefs.mixtures import mixtures
from rmab_env.simulation import signal_kernels
from rmab_env.simulation.batch import Batch
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_policies.policy import choice_of


@pytest.mark.parametrize("seed", range(16))
def test_beliefs_follow_bayes_rule_and_are_calibrated(seed):
    instance, rng, episodes = general_instance(seed), np.random.default_rng(seed), 20_000
    simulator = Simulator(instance, episodes, rng)
    simulator.reset()
    for _ in range(3):
        before = simulator.view(snapshot=True)
        scores = before.beliefs[:, :, 0] - 0.4 * rng.random(before.age.shape)
        chosen = budget_of(instance).choose(scores)
        simulator.step(chosen)
        view = simulator.view()
        for n, arm in enumerate(instance.arms):
            for e in range(5):
                possible = reference.arm_outcomes(
                    arm, before.beliefs[e, n, : arm.states], bool(chosen[e, n])
                )
                assert (
                    min(np.abs(view.beliefs[e, n, : arm.states] - w).max() for _, w in possible)
                    < 1e-12
                )
            # Each state's surprise must be uncorrelated with the belief.
            surprise = np.eye(view.beliefs.shape[2])[simulator._hidden[n]] - view.beliefs[:, n]
            assert np.abs(view.beliefs[:, n].T @ surprise).max() < 4 * 0.5 * episodes**0.5


def test_a_perfect_signal_is_a_slot_behind_an_observed_state():
    swap = {"transition": [[0, 1], [1, 0]], "reward": [0, 1]}
    arms = [Arm(**swap, passive_observation=np.eye(2)), Arm(**swap, observed=True), Arm(**swap)]
    simulator = Simulator(Instance(arms, 1, 1, 2), 50, np.random.default_rng(0))
    simulator.reset()
    first, view = simulator._hidden.copy(), simulator.view()
    assert (view.beliefs[:, 0] == 0.5).all()
    assert (view.beliefs[:, 1, 1] == first[1]).all()
    simulator.step(np.tile([0, 0, 1], (50, 1)))
    view = simulator.view()
    assert ([2 + first[0], 1 - first[1], first[2]] == view.last_state.T).all()
    assert (view.age == [1, 0, 1]).all()


def test_a_belief_stays_a_belief_over_a_million_slots():
    rng = np.random.default_rng(0)
    frozen = Arm(np.eye(2), [0, 1], passive_observation=[[0.9, 0.1], [0.2, 0.8]])
    instance = Instance(
        [frozen, seen_by("passive-signal", sample_arm(rng, 3, "sticky"), rng)], 1, 1, 10**6
    )
    simulator = Simulator(instance, 1, rng)
    simulator.reset()
    # One call takes all the slots, as episodes that share one belief and one history.
    slots, beliefs = 10**6, simulator._beliefs
    shared = np.lib.stride_tricks.as_strided(beliefs, (2, slots, 3), (24, 0, 8))
    shown = (rng.random((2, slots)) < np.linspace(0, 1, slots)).astype(np.int32)
    actions, history = np.zeros((2, slots), np.int8), np.zeros((2, 2, slots), np.int32)
    batch = Batch(*simulator._batch)._replace(history=history, beliefs=shared)
    arms = simulator._laws, simulator._signals, tuple(batch)
    signal_kernels.take_signals(*arms, actions, shown, 0)
    assert beliefs.min() >= 0
    assert beliefs.sum(axis=2) == pytest.approx(1, abs=1e-14)


def test_a_signal_that_the_belief_had_ruled_out_is_believed():
    arm = Arm(np.eye(2), [0, 1], [1, 0], observation=[[1, 0], [0.5, 0.5]])
    simulator = Simulator(Instance([arm], 1, 1, 2), 1, np.random.default_rng(0))
    simulator.reset()
    simulator.step_showing(np.array([[1]]), np.array([[1]]))
    assert simulator.view().beliefs.tolist() == [[[0, 1]]]


@pytest.mark.parametrize("states", [1, 2, 3, 6])
def test_mixtures_keep_the_mean_with_the_least_spread(states):
    rng = np.random.default_rng(states)
    stored = np.vstack([np.eye(states), rng.dirichlet(np.full(states, 0.5), 60)])
    beliefs = np.vstack([rng.dirichlet(np.ones(states), 8), stored[-2:], np.eye(states)])
    for belief, rows, weights in zip(beliefs, *mixtures(stored, beliefs), strict=True):
        assert weights.min() >= 0
        assert weights @ stored[rows] == pytest.approx(belief, abs=1e-12)
        costs = np.square(stored - belief).sum(axis=1)
        assert weights @ costs[rows] == pytest.approx(
            linprog(costs, A_eq=stored.T, b_eq=belief).fun, abs=1e-9
        )


@pytest.mark.parametrize("horizon", [1, 3, 40])
@pytest.mark.parametrize("sight", ["look", "observed", "noisy", "passive-signal"])
def test_every_edge_of_a_graph_keeps_the_mean_belief(sight, horizon):
    rng = np.random.default_rng(horizon)
    arm = seen_by(sight, sample_arm(rng, 3, "sticky", general=True), rng)
    beliefs, (rewards, starts, targets, weights), start, exact, _ = arm_graph(arm, horizon, 80)
    assert exact == (horizon < 40 or sight == "observed")
    assert start @ beliefs == pytest.approx(arm.initial_belief)
    means = np.add.reduceat(weights[:, None] * beliefs[targets], starts[:-1])
    assert means[::2] == pytest.approx(beliefs @ arm.transition, abs=1e-11)
    assert means[1::2] == pytest.approx(beliefs @ arm.active_transition, abs=1e-11)
    assert rewards[:, 1] == pytest.approx(beliefs @ arm.reward)


def test_the_locator_finds_stored_beliefs_and_follows_slopes():
    rng = np.random.default_rng(0)
    grid = np.array([(i, j, 20 - i - j) for i in range(21) for j in range(21 - i)]) / 20
    sets = [grid, grid[:1], rng.dirichlet(np.ones(3), 300)]
    stored, owners = np.vstack(sets), np.repeat(range(3), list(map(len, sets)))
    locator, table = locator_of(sets, np.arange(len(stored))), stored @ [0, 0.3, 1]

    def read(sets, beliefs):
        nodes, values = (locator.read(t, sets, beliefs[:, None])[0] for t in (table[:0], table))
        return nodes.astype(int), values

    nodes, values = read(owners, stored)
    assert (nodes == np.arange(len(stored))).all()
    assert (values == table).all()
    beliefs = rng.dirichlet(np.ones(3), 500)
    nodes, values = read(np.full(500, 2), beliefs)
    truth = beliefs @ [0, 0.3, 1]
    assert np.abs(values - truth).mean() < 0.1 * np.abs(table[nodes] - truth).mean()


def observed_arm(states, rng):
    """Its rows have many zeros, where equal cutoffs could mislead a bisection."""
    rows = rng.random((2, states, states)) * (rng.random((2, states, states)) < 0.2)
    rows += np.eye(states)
    passive, active = rows / rows.sum(axis=2, keepdims=True)
    return Arm(passive, rng.random(states), passive[0], active, observed=True)


@pytest.mark.parametrize("states", [2, 39, 40, 81, 333])
def test_observed_states_are_drawn_by_inverting_their_rows(states):
    rng, episodes = np.random.default_rng(states), 600
    arm = observed_arm(states, rng)
    simulator = Simulator(Instance([arm] * 2, 1, 1, 4), episodes, np.random.default_rng(0))
    twin = np.random.default_rng(0)
    simulator.reset()
    laws = np.tile(arm.initial_belief, (episodes, 2, 1))
    for _ in range(4):
        drawn = (twin.random((2, episodes)).T[..., None] >= laws.cumsum(axis=2)).sum(axis=2)
        assert np.array_equal(simulator.view().last_state, drawn)
        chosen = rng.integers(2, size=(episodes, 1)) == [0, 1]
        active = chosen[..., None]
        laws = np.where(active, arm.active_transition[drawn], arm.transition[drawn])
        simulator.step(chosen)


def test_observed_beliefs_are_made_only_when_read_and_then_kept_up():
    rng = np.random.default_rng(0)
    instance = Instance([observed_arm(7, rng), observed_arm(3, rng)], 1, 1, 4)
    simulator = Simulator(instance, 5, rng, rewards="expected", observed=True)
    for episode in range(3):
        simulator.reset()
        for time in range(4):
            view = simulator.view()
            corners = np.eye(7)[view.last_state]
            assert np.array_equal(simulator.observations[:, :-1], corners.reshape(5, -1)[:, :10])
            if (episode, time) < (0, 2):
                assert simulator._beliefs.size == 0
            else:
                assert np.array_equal(view.beliefs, corners)
            simulator.step(choice_of(Myopic(instance), view))


def test_an_observed_arm_resumed_in_doubt_pays_its_mean_and_is_then_known():
    instance = Instance([Arm(np.eye(3), [0, 1, 5], [1, 0, 0], observed=True)], 1, 1, 2)
    simulator = Simulator(instance, 1, np.random.default_rng(0), rewards="expected")
    zero = np.zeros((1, 1), np.int32)
    simulator.resume(View(instance, np.array([[[0.5, 0.25, 0.25]]]), zero, zero, 0), zero + 2)
    for paid in (1.5, 5):
        simulator.step(np.array([[1]]))
        assert simulator.rewards.tolist() == [paid]
        assert simulator.view().beliefs.tolist() == [[[0, 0, 1]]]


@pytest.mark.parametrize("observed", [False, True])
def test_copies_of_one_arm_move_by_their_own_true_arms(observed):
    def arm(transition):
        return Arm(transition, [0, 1], [1, 0], passive_reward=[0, 1], observed=observed)

    still, swapping = arm(np.eye(2)), arm([[0, 1], [1, 0]])
    simulator = Simulator(Instance([still] * 3, 1, 1, 2), 1, np.random.default_rng(0))
    simulator.reset()
    simulator.move_by(Instance([swapping, still, swapping], 1, 1, 2))
    for _ in range(2):
        simulator.step(np.array([[1, 0, 0]]))
    assert simulator.arm_rewards.ravel().tolist() == [1, 0, 1]
