"""Indices and index policies where actions have costs."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import sample_arm, seen_by

import rmab_policies
from rmab_env import Action, Arm, InputError, Instance
from rmab_env.simulation.branching import initial_view
from rmab_experiments import exact_value, make_policy
from rmab_experiments.cli.beliefs import chosen_beliefs
from rmab_experiments.reports import index_plots
from rmab_experiments.reports.index_report import index_report
from rmab_policies import IndexPolicy

ARM = sample_arm(np.random.default_rng(0), general=True)
BELIEF = ARM.initial_belief
SEVERAL = Arm.from_actions(
    {
        name: Action(ARM.transition, n * ARM.reward)
        for n, name in enumerate(("wait", "text", "call"))
    }
)
FUNCTIONS = {
    "whittle_index": lambda f, arm: f(arm, BELIEF, 0.9),
    "whittle_index_error": lambda f, arm: f(arm, BELIEF, 0.9),
    "t_step_index": lambda f, arm: f(arm, BELIEF, 0.9),
    "finite_horizon_index": lambda f, arm: f(arm, BELIEF, 0.9, 3),
    "indifference_subsidies": lambda f, arm: f(arm, BELIEF, 0.9).tolist(),
    "check_indexability": lambda f, arm: str(f(arm, 0.9)),
    "grid_indexability": lambda f, arm: f(arm, BELIEF, 0.9, max_depth=3).subsidies[-1].tolist(),
}


class Reward(IndexPolicy):
    def index(self, arm, beliefs):
        return beliefs @ arm.reward


POLICIES = ("whittle", "t-step:3", "one-step", "finite-horizon", Reward)


def steady(reward, cost):
    """Its every index is the reward."""
    return Arm([[0.5, 0.5]] * 2, [reward, reward], cost=cost)


def report_of(instance):
    beliefs = chosen_beliefs(instance, [], [])
    return index_report(instance, beliefs, 3, "threshold", 100)


@pytest.mark.parametrize("policy", POLICIES)
def test_index_policies_rank_by_index_over_cost(policy):
    instance = Instance([steady(6, 4), steady(4, 2), steady(3.5, 2), steady(-1, 0)], 4, 0.5, 2)
    assert make_policy(policy, instance).choose(initial_view(instance)).tolist() == [[0, 1, 1, 0]]
    assert exact_value(instance, policy) == pytest.approx(7.5 * 1.5)


@pytest.mark.parametrize("policy", ["whittle", "finite-horizon", Reward])
@pytest.mark.parametrize("sight", ["look", "observed", "noisy"])
def test_equal_costs_rank_as_unit_costs_do(policy, sight):
    rng = np.random.default_rng(1)
    arms = [seen_by(sight, sample_arm(rng, 2, general=True), rng) for _ in range(3)]
    costed = [dataclasses.replace(arm, cost={"hours": 0.1}) for arm in arms]
    expected = exact_value(Instance(arms, 2, 0.9, 3, at_most=True), policy)
    assert exact_value(Instance(costed, {"hours": 0.2}, 0.9, 3), policy) == pytest.approx(expected)


@pytest.mark.parametrize("policy", POLICIES)
def test_index_policies_refuse_several_actions_or_resources(policy):
    with pytest.raises(InputError, match=r"arm 1 has 3, .*'call'.*lagrangian"):
        make_policy(policy, Instance([ARM, SEVERAL], 1, 0.9, 3))
    arms = [steady(1, {"hours": 1, "cars": 1})] * 2
    with pytest.raises(InputError, match=r"one resource.*'cars'.*lagrangian"):
        make_policy(policy, Instance(arms, {"hours": 1, "cars": 1}, 0.9, 3))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_index_ignores_the_cost_and_refuses_several_actions(name):
    call, function = FUNCTIONS[name], getattr(rmab_policies, name)
    for cost in (2.5, {"hours": 2, "cars": 1}):
        assert call(function, dataclasses.replace(ARM, cost=cost)) == call(function, ARM)
    with pytest.raises(InputError, match=r"two actions, but this one has 3.*lagrangian"):
        call(function, SEVERAL)


def test_the_plots_and_the_command_refuse_several_actions():
    ax = Figure().subplots()
    for draw in (
        lambda: index_plots.plot_index_by_age(ax, SEVERAL, 1, 3, "threshold"),
        lambda: index_plots.plot_index_by_state(ax, SEVERAL, 0.9),
        lambda: index_plots.plot_index_by_belief(ax, SEVERAL, BELIEF, 1),
        lambda: index_plots.plot_boundaries(ax, SEVERAL, BELIEF, 0.9, 3),
        lambda: report_of(Instance([ARM, SEVERAL], 1, 0.9, 3)),
    ):
        with pytest.raises(InputError, match=r"two actions.*lagrangian"):
            draw()


def test_the_report_ranks_by_index_over_cost():
    report = report_of(Instance([steady(6, 4), steady(4, 2), steady(1, 0)], 4, 0.5, 2))
    columns = "position", "cost", "whittle", "whittle_per_cost"
    found = np.array([[row[key] for key in columns] for row in report.rows()])
    assert found == pytest.approx(np.array([[2, 0, 1, np.inf], [1, 2, 4, 2], [0, 4, 6, 1.5]]))
    arms = [steady(4, {"cars": 1}), steady(6, {"hours": 4})]
    report = report_of(Instance(arms, {"hours": 4, "cars": 1}, 0.5, 2))
    assert [row["position"] for row in report.rows()] == [1, 0]
    assert any("ignores the costs" in note for note in report.notes)
