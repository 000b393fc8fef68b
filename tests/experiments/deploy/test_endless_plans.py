"""Fits and plans without a horizon."""

import math

import pytest

from rmab_env import fit_arms, load_instance
from rmab_experiments import plan

LOG = {"arm": ["a", "b", "c"] * 2, "time": [0, 0, 0, 1, 1, 1], "state": [0, 1, 1, 0, 1, 0]}
ARM = {"transition": [[0.8, 0.2], [0.3, 0.7]], "reward": [0, 1]}


@pytest.mark.parametrize("policy", ["whittle", "myopic"])
def test_the_gain_is_that_of_the_next_fifty_slots(policy):
    arms = {"arms": [ARM | {"name": name} for name in "abc"]}
    endless, cut = (
        plan(arms, LOG, 1, policy=policy, horizon=horizon, episodes=20)
        for horizon in (math.inf, 50)
    )
    assert endless.arms == cut.arms == ["b"]
    assert endless.gain.mean == pytest.approx(cut.gain.mean)
    assert endless.gain_per_slot.mean == pytest.approx(cut.gain_per_slot.mean)


def test_a_fit_is_saved_without_one(tmp_path):
    fit_arms(LOG, reward=[0, 1], pooling="all").save(path := tmp_path / "a.json", 1, 0.9, math.inf)
    assert load_instance(path).is_endless
    assert plan(path, LOG, 1, episodes=0).settings["horizon"] == math.inf
