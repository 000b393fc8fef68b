import threading

import numpy as np
import pytest
from samples import CHAIN_KINDS, sample_arm

from rmab_env import Arm, Instance, load_instance
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.support.progress import reporting
from rmab_policies import IndexPolicy, TStep, Whittle, index_policies, whittle_index
from rmab_policies.indices import batches, tables
from rmab_policies.indices.hidden import banded, two_state
from rmab_policies.indices.hidden.reduction import ScaledArms


class FirstState(IndexPolicy):
    def index(self, arm, beliefs):
        return beliefs[:, 0]


def arm_by_arm(policy):
    graph, parts = BeliefGraph(policy.instance), []
    for kind, first in enumerate(policy.instance.first_arms):
        arm = policy.instance.arms[first]
        parts.append(policy.index(arm, graph.beliefs(kind, kind + 1)[:, : arm.states]))
    return np.concatenate(parts)


def queue(states, up, down, served=None):
    def moves(up, down):
        matrix = np.diag([up] * (states - 1), 1) + np.diag([down] * (states - 1), -1)
        return matrix + np.diag(1 - matrix.sum(axis=1))

    active = moves(up, down if served is None else served)
    return Arm(moves(up, down), np.linspace(0, 1, states), active_transition=active)


@pytest.mark.parametrize("policy", [Whittle, TStep])
def test_many_arms_in_a_call_get_the_indices_that_each_gets_alone(policy):
    rng = np.random.default_rng(0)
    arms = [
        sample_arm(rng, states, kind, general)
        for kind in CHAIN_KINDS
        for states in (1, 2, 2, 3, 5)
        for general in (False, True)
    ]
    built = policy(Instance([*arms, queue(8, 0.3, 0.1), queue(8, 0.1, 0.2)], 1, 0.9, 8))
    assert (built.table == arm_by_arm(built)).all()


@pytest.mark.parametrize("discount", [0.3, 0.95, 0.9999])
def test_the_two_state_closed_form_agrees_with_the_search(monkeypatch, discount):
    monkeypatch.setattr(two_state, "whittle_indices", lambda *given: np.nan)
    rng, answered = np.random.default_rng(1), 0
    for trial in range(400):
        arm = sample_arm(rng, 2, CHAIN_KINDS[trial % len(CHAIN_KINDS)], general=trial % 3 > 0)
        special = [np.eye(2), arm.active_transition, [arm.initial_belief]]
        beliefs = np.vstack([*special, rng.dirichlet([1, 1], size=5)])
        moves = np.array([[arm.transition], [arm.active_transition]])
        rewards = np.array([[arm.passive_reward, arm.reward]])
        arms = ScaledArms(*moves, rewards, np.zeros(10, np.int64))
        found = two_state.two_state_indices(arms, beliefs, discount)
        known = ~np.isnan(found)
        expected = whittle_index(arm, beliefs, discount)[known]
        assert found[known] == pytest.approx(expected, rel=1e-9, abs=1e-9)
        answered += known.sum()
    assert answered > 1_000


def test_the_closed_form_keeps_the_ranking(monkeypatch):
    monkeypatch.setattr(index_policies, "_KINDS_WORTH_A_CLOSED_FORM", 10)
    arms = list(load_instance("adherence:arms=100").arms)
    oscillating = Arm([[0.2, 0.8], [0.9, 0.1]], [0, 1])
    policy = Whittle(Instance([arms[0], *arms, oscillating], 5, 0.95, 30))
    expected, bounds = arm_by_arm(policy), policy._graph.bounds
    assert policy.table == pytest.approx(expected, abs=1e-9)
    assert (policy.table != expected).any()
    owner = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    assert (owner[policy.table.argsort()] == owner[expected.argsort()]).all()


@pytest.mark.parametrize("discount", [0.9, 0.999])
@pytest.mark.parametrize("rates", [(0.25, 0.05), (0.05, 0.25), (0.1, 0.1, 0.6), (0.003, 0.001)])
def test_sweeping_a_banded_arm_agrees_with_following_each_belief(monkeypatch, rates, discount):
    arm = queue(9, *rates)
    assert banded.diagonals(arm.transition[None], arm.active_transition[None]).reach == [1]
    beliefs = np.vstack([np.eye(9), np.random.default_rng(2).dirichlet(np.ones(9), size=20)])
    swept = whittle_index(arm, beliefs, discount)
    monkeypatch.setattr(banded, "_STATES_PER_REACH", 100)
    assert swept == pytest.approx(whittle_index(arm, beliefs, discount), abs=1e-10)


@pytest.mark.parametrize(
    ("policy", "arms"), [(Whittle, 300), (TStep, 300), (FirstState, 300), (Whittle, 1), (TStep, 2)]
)
def test_tables_report_rising_progress_on_the_calling_thread(monkeypatch, policy, arms):
    if arms <= 2:  # stand in for large arms
        monkeypatch.setattr(tables, "_WORK_PER_TASK", 1)
        monkeypatch.setattr(batches, "_WORK_WORTH_A_THREAD", 1)
        monkeypatch.setattr(batches, "_WORK_PER_REPORT", 1)
    instance, heard = load_instance(f"adherence:arms={arms},budget=1"), []
    with reporting(lambda label, share: heard.append((label, share, threading.get_ident()))):
        built = policy(instance)
    shares = [share for label, share, _ in heard if label.endswith("indices")]
    assert len(shares) > 5
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert {thread for *_, thread in heard} == {threading.get_ident()}
    assert (built.table == arm_by_arm(built)).all()
