import copy
import dataclasses
import inspect
import pickle

import numpy as np
import pytest

from rmab_env import Arm, Instance
from rmab_env.support.labels import Labelled

MOVES = np.array([[0.9, 0.1], [0.2, 0.8]])
REPLACERS = [dataclasses.replace, *([copy.replace] if hasattr(copy, "replace") else [])]
EXTRAS = [
    {},
    {"observed": True, "state_names": ["down", "up"]},
    {"observation": MOVES, "state_names": ["down", "up"]},
    {"passive_observation": MOVES},
]


@pytest.mark.parametrize("replace", REPLACERS)
@pytest.mark.parametrize("extras", EXTRAS)
def test_replace_changes_only_what_it_is_given(replace, extras):
    arm, expected = Arm(MOVES, [0, 1], **extras), Arm(MOVES, [0, 1], name="b", **extras)
    for each in (arm, pickle.loads(pickle.dumps(arm))):
        changed = replace(each, name="b")
        assert (changed, changed.state_names) == (expected, expected.state_names)
    instance = Instance([arm], 1, 0.9, 5, "mine", "a line", at_most=True)
    longer = replace(instance, horizon=6)
    assert (longer.at_most, longer.description, longer.arms) == (True, "a line", (arm,))


@pytest.mark.parametrize("extras", EXTRAS)
def test_the_repr_rebuilds_the_arm(extras):
    arm = Arm(MOVES, [0, 1], [1, 0], **extras)
    rebuilt = eval(repr(arm), {"Arm": Arm, "array": np.array})
    assert (rebuilt, rebuilt.state_names) == (arm, arm.state_names)


def test_replace_can_clear_signals_and_names():
    arm = Arm(MOVES, [0, 1], observation=MOVES, state_names=["down", "up"])
    plain = dataclasses.replace(arm, observation=None, state_names=None)
    assert (plain, plain.state_labels) == (Arm(MOVES, [0, 1]), None)


def test_replace_matches_a_new_field_to_the_arms_labels():
    arm = Arm(Labelled(MOVES, [("down", "up")] * 2), [0, 1])
    changed = dataclasses.replace(arm, reward=Labelled(np.array([5.0, 2.0]), [("up", "down")]))
    assert (changed.reward.tolist(), changed.state_labels) == ([2, 5], ("down", "up"))


def test_default_signals_follow_a_new_number_of_states():
    larger = Arm(np.eye(3), [0, 1, 2])
    names = "transition", "reward", "initial_belief", "active_transition", "passive_reward"
    changes = {name: getattr(larger, name) for name in names}
    assert dataclasses.replace(Arm(MOVES, [0, 1]), **changes) == larger


def test_what_a_copy_keeps_is_in_no_signature():
    for function in (Arm, Arm.__init__):
        assert not [name for name in inspect.signature(function).parameters if name[0] == "_"]
