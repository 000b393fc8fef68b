"""What each arm did, and policies that read the last action."""

import math

import numpy as np
import pytest

from rmab_env import Arm, Instance, TooLargeError, load_instance
from rmab_experiments import compare, exact_value, trajectories


@pytest.mark.parametrize("source", ["six-arm", "noisy-channels:arms=3", "outreach:arms=4"])
def test_they_are_the_episodes_that_compare_plays(source):
    instance = load_instance(source, horizon=4)
    frame = trajectories(instance, "random", episodes=2_100, seed=3)
    returns = (frame.reward * instance.discount**frame.slot).groupby(frame.episode).sum()
    assert returns.to_numpy() == pytest.approx(
        compare(instance, ["random"], 2_100, 3)["random"].samples
    )
    paid = instance.packed.rewards[frame.arm, frame.action, frame.state]
    assert frame.reward.tolist() == paid.tolist()


def test_an_absent_arm_has_no_row():
    instance = load_instance("adherence:arms=2", horizon=4).replace(
        arrival=[0, 2], departure=[1, 4]
    )
    frame = trajectories(instance, "myopic")
    assert frame[["slot", "arm"]].to_numpy().tolist() == [[0, 0], [2, 1], [3, 1]]


def test_their_length_is_the_users_within_a_limit():
    assert len(trajectories("conveyor:arms=4,horizon=inf", "random", slots=7)) == 28
    with pytest.raises(TooLargeError, match="rows; the limit"):
        trajectories("adherence:arms=1000", "random", episodes=10_000)


def test_a_view_shows_the_actions_of_the_slot_before():
    seen = []

    def noting(view):
        seen.append(view.last_action[0].tolist())
        return view.rng.random(view.allowed.shape)

    frame = trajectories("outreach:arms=4,horizon=3", noting)
    assert seen[:3] == [[0] * 4, *frame.action.to_numpy().reshape(3, 4)[:2].tolist()]


@pytest.mark.parametrize(("horizon", "value"), [(3, 0.75 + 0.5 + 0.5), (math.inf, 0.5)])
def test_exact_values_keep_episodes_apart_that_differ_in_the_last_action(horizon, value):
    def best_and_then_in_turn(view):
        return view.last_state - 2 * view.last_action

    coin = Arm(np.full((2, 2), 0.5), reward=[0, 1], observed=True)
    instance = Instance([coin] * 2, budget=1, discount=1, horizon=horizon)
    assert exact_value(instance, best_and_then_in_turn) == pytest.approx(value)
