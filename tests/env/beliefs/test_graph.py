"""The graph that planners see agrees with the simulator, however each arm is seen."""

import numpy as np
import pytest
from samples import general_instance, sample_arm, seen_by

from rmab_env import Arm, InputError, Instance
from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.locator import locator_of
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator


@pytest.mark.parametrize("seed", range(20))
def test_simulated_arms_follow_the_edges_and_earn_the_rewards(seed):
    instance, rng = general_instance(seed), np.random.default_rng(seed)
    graph, simulator = graph_of(instance), Simulator(instance, 8, rng)
    edges, budget = graph.successors, budget_of(instance)
    moves = edges.matrix().toarray().reshape(*edges.rewards.shape, -1)
    assert moves.sum(axis=2) == pytest.approx(1)
    simulator.reset()
    chances = graph.start[graph.nodes(simulator.view())]
    for _ in range(instance.horizon - 1):
        view = simulator.view()
        nodes = graph.nodes(view)
        assert (graph.bounds.searchsorted(nodes, side="right") - 1 == graph.kind_of).all()
        for action in range(2):
            paid = graph.look_up(edges.rewards[:, action], view)
            assert paid == pytest.approx(view.expected_reward(active=bool(action)), abs=1e-9)
        chosen = budget.choose(rng.normal(size=nodes.shape))
        simulator.step(chosen)
        chances *= moves[nodes, chosen, graph.nodes(simulator.view())]
    assert (chances > 0).all()


def test_an_observed_arms_edges_are_its_matrices_with_the_likeliest_first():
    rng = np.random.default_rng(0)
    passive, active = rng.multinomial(16, np.full(9, 1 / 9), (2, 9)) / 16
    arm = Arm(passive, np.arange(9), np.eye(9)[0], active, observed=True)
    edges = graph_of(Instance([arm], 1, 1, 5)).successors
    assert (edges.matrix().toarray() == np.hstack([passive, active]).reshape(18, 9)).all()
    for row in np.split(edges.weights, edges.starts[1:-1]):
        assert row[-1] > 0
        assert (np.diff(row) <= 0).all()


def test_copies_of_a_sparse_arm_share_its_nonzero_entries():
    cycle = np.roll(np.eye(150), 1, axis=1)
    arm = Arm(np.eye(150), np.arange(150), np.eye(150)[7], cycle, observed=True)
    graph = graph_of(Instance([arm] * 40, 1, 1, 5))
    assert (graph.size, graph.counts.tolist(), graph.start.argmax()) == (150, [40], 7)
    assert graph.successors.targets.tolist() == [n % 150 for s in range(150) for n in (s, s + 1)]


def test_a_table_is_refused_unless_it_fits_the_graph_and_the_view():
    rng = np.random.default_rng(0)
    instance = Instance([seen_by("observed", sample_arm(rng), rng)] * 2, 1, 1, 3)
    graph, simulator = graph_of(instance), Simulator(instance, 2, rng)
    simulator.reset()
    with pytest.raises(InputError, match="shape"):
        graph.look_up(np.zeros(2), simulator.view())
    with pytest.raises(InputError, match="episodes of"):
        graph_of(instance.replace(horizon=4)).nodes(simulator.view())


@pytest.mark.parametrize("states", [2, 3])
def test_remembered_answers_are_those_of_single_reads(states):
    rng = np.random.default_rng(states)
    stored = rng.dirichlet(np.ones(states), (2, 50))
    locator, table = locator_of(list(stored), np.arange(100)), rng.random(100)
    pool, picks = rng.dirichlet(np.ones(states), 300), rng.integers(300, size=(4, 500))
    sets = np.array([0, 1, 1, 0])
    alone = np.array(
        [[locator.read(table, sets[n : n + 1], w[None, None])[0, 0] for w in pool] for n in (0, 1)]
    )
    assert (alone[sets[:, None], picks] == locator.read(table, sets, pool[picks]).T).all()
