"""Each arm's activations and rewards in a comparison."""

import math

import numpy as np
import pytest

from rmab_env import Arm, Instance, load_instance
from rmab_experiments import compare, study

# Arm n pays n when it is active, and 0.5 at rest.
STEADY = [Arm([[1]], [n], passive_reward=[0.5]) for n in (1, 2, 3)]


@pytest.mark.parametrize("rewards", ["sampled", "expected", "controlled"])
def test_a_known_schedule(rewards):
    instance = Instance(STEADY, 1, 0.5, 3, min_rest=1, arrival=[2, 0, 0])
    result = compare(instance, ["myopic"], 2_500, rewards=rewards)["myopic"]  # arms 2, 1, 2
    assert result.activations.tolist() == [0, 1, 2]
    assert result.arm_rewards == pytest.approx([0.5 / 4, 0.5 + 2 / 2 + 0.5 / 4, 3 + 0.25 + 3 / 4])


@pytest.mark.parametrize("discount", [0.9, 1])
def test_with_no_horizon_they_are_per_slot(discount):
    instance = Instance(STEADY, 1, discount, math.inf)
    result = compare(instance, ["round-robin"], 2, slots=300)["round-robin"]
    assert result.activations == pytest.approx([1 / 3] * 3, abs=1e-3)
    assert result.arm_rewards == pytest.approx(np.array([2, 3, 4]) / 3, abs=1e-3)


@pytest.mark.parametrize("name", ["six-arm", "noisy-adherence", "enrolment", "outreach"])
def test_the_arms_rewards_add_up(name):
    result = compare(name, ["random"], 50)["random"]
    assert result.arm_rewards.sum() == pytest.approx(result.mean)


def test_a_study_reports_jain_s_index_of_the_activations():
    instance = Instance(STEADY, 1, 0.5, 3)
    policies, grid = ["myopic", "round-robin"], {"min_rest": [None, 1]}
    found = study(instance, policies, grid, 2, 4, gaps=False, workers=1)
    # The arms are served (0, 0, 3), (1, 1, 1), (0, 1, 2) and (1, 1, 1) times.
    assert [row["evenness"] for row in found.rows()] == pytest.approx([1 / 3, 1, 9 / 15, 1])
    assert "$0.60$" in found.to_latex(["evenness"], against="min_rest", digits=2)


def test_mean_use_stands_beside_the_mean_limit():
    instance = load_instance("outreach", horizon=3, budget={"hours": [3, 1, 5]})
    assert [row["limit"] for row in compare(instance, ["random"], 4).resource_rows()] == [3, 1]
