"""`allowed` as data: how it is given, and that nothing which copies or stores an arm loses it."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from rmab_env import Action, Arm, InputError, Instance, load_instance, save_instance
from rmab_env.model.arms import Arms

MOVES, REWARD, STATES = np.full((3, 3), 1 / 3), [0, 1, 2], ["sound", "worn", "broken"]
FLAGS, ALL = [False, True, True], [True] * 3
SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 4}


def arm(allowed=None):
    return Arm(MOVES, REWARD, observed=True, state_names=STATES, allowed=allowed)


def three_actions(*allowed):
    actions = [Action(MOVES, REWARD, allowed=flags) for flags in allowed]
    named = dict(zip(["wait", "mend", "swap"], actions, strict=True))
    return Arm.from_actions(named, observed=True)


def mixed():
    small = Arm(np.full((2, 2), 0.5), [0, 1], observed=True, allowed=[1, 0])
    arms = [arm(), arm(FLAGS), small, three_actions(None, FLAGS, [0, 0, 1])]
    return Instance([*arms, three_actions(None, None, FLAGS), Arm(MOVES, REWARD)], **SETTINGS)


BY_NAME = {"broken": True, "sound": False, "worn": True}


@pytest.mark.parametrize(
    "given",
    [
        *(FLAGS, [0, 1, 1], np.array([-0.0, 1, 1]), BY_NAME),
        *(pd.Series(BY_NAME, dtype=dtype) for dtype in (bool, object, "boolean")),
    ],
)
def test_every_form_gives_the_same_flags(given):
    made = arm(given)
    assert made.allowed.tolist() == FLAGS
    assert made.allowed.dtype == bool
    assert not made.allowed.flags.writeable
    stacked = Instance.from_arrays(
        MOVES, REWARD, observed=True, state_names=STATES, allowed=given, **SETTINGS
    )
    assert stacked.arms[0] == made != arm()


@pytest.mark.parametrize(
    "given",
    [
        *([1, 2], [0, 1, 2], [1], [], {1, 2}, ["worn"], STATES, "worn", True, {"worn": True}),
        *([0.5, 1, 1], [None, 1, 1], [np.nan, 1, 1], [[1], 1, 1], np.ma.array(ALL, mask=FLAGS)),
        pd.Series([pd.NA, True, True], dtype="boolean"),
    ],
)
def test_anything_else_is_refused(given):
    with pytest.raises(InputError, match="allowed"):
        arm(given)


def test_only_active_actions_of_observed_arms_are_restricted():
    with pytest.raises(InputError, match="observed=True"):
        Arm(MOVES, REWARD, allowed=FLAGS)
    with pytest.raises(InputError, match=r"wait.*passive"):
        three_actions(FLAGS, None, None)
    for allowed in (FLAGS, [FLAGS, FLAGS]):
        with pytest.raises(InputError, match=r"arm 1.*observed=True"):
            Instance.from_arrays(MOVES, REWARD, observed=[True, False], allowed=allowed, **SETTINGS)


def test_all_true_is_no_restriction():
    assert arm(ALL) == arm()
    assert three_actions(ALL, ALL, ALL) == three_actions(None, None, None)
    stacked = Instance.from_arrays(MOVES, REWARD, allowed=[ALL, ALL], **SETTINGS)
    assert stacked.fingerprint == Instance([Arm(MOVES, REWARD)] * 2, **SETTINGS).fingerprint
    listed = Arms.of([arm(ALL)])
    assert listed.allowed is None
    assert "columns" not in vars(listed)


def test_the_column_is_true_on_padding():
    allowed = Arms.of(mixed().arms).allowed
    assert not allowed.flags.writeable
    assert allowed.shape == (6, 3, 3)
    forbidden = [[1, 1, 0], [2, 1, 1], [3, 1, 0], [3, 2, 0], [3, 2, 1], [4, 2, 0]]
    assert np.argwhere(~allowed).tolist() == forbidden


def test_arrays_give_the_same_instance_and_parts_as_arms():
    by_arm = [FLAGS, ALL, [True, False, True], FLAGS]
    stacked = Instance.from_arrays(MOVES, REWARD, observed=True, allowed=by_arm, **SETTINGS)
    listed = Instance([*map(arm, by_arm)], **SETTINGS)
    assert stacked.kind_of.tolist() == [0, 1, 2, 0]
    assert (stacked, stacked.fingerprint) == (listed, listed.fingerprint)
    assert stacked.arms == listed.arms
    for positions in ([1], [2, 1], [3]):
        assert stacked.part(np.array(positions)) == listed.part(np.array(positions))
    assert pickle.loads(pickle.dumps(stacked)) == listed


@pytest.mark.parametrize(
    "given",
    [
        *([ALL, ALL, FLAGS], [None, None, FLAGS], np.array([[ALL, ALL, FLAGS]]), {"swap": FLAGS}),
        pd.DataFrame([FLAGS, ALL, ALL], index=["swap", "wait", "mend"]),
    ],
)
def test_arrays_by_action(given):
    fields = {"action_names": ["wait", "mend", "swap"], "observed": True, **SETTINGS}
    stacked = Instance.from_action_arrays([MOVES] * 3, [REWARD] * 3, allowed=given, **fields)
    assert stacked == Instance([three_actions(None, None, FLAGS)], **SETTINGS)


def test_the_arm_and_the_action_that_are_restricted_tell_instances_apart():
    rosters = [
        [arm(x) for x in flags] for flags in ([ALL] * 3, [ALL, FLAGS, ALL], [ALL, FLAGS, FLAGS])
    ]
    rosters += [[three_actions(None, *flags)] for flags in ([ALL, ALL], [ALL, FLAGS], [FLAGS, ALL])]
    instances = [Instance(arms, **SETTINGS) for arms in rosters]
    assert len({instance.fingerprint for instance in instances}) == len(rosters)
    assert all(instances.count(instance) == 1 for instance in instances)
    assert len({tuple(arms) for arms in rosters}) == len(rosters)


def test_copies_keep_it():
    for each in mixed().arms:
        assert dataclasses.replace(each) == pickle.loads(pickle.dumps(each)) == each
    assert dataclasses.replace(arm(FLAGS), allowed=None) == arm()
    assert "allowed=" in repr(arm(FLAGS))


def test_json_keeps_it_and_a_table_refuses_it(tmp_path):
    save_instance(mixed(), path := tmp_path / "arms.json")
    assert load_instance(path) == mixed()
    saved = json.loads(path.read_text())["arms"]
    assert "allowed" not in saved[0]
    assert saved[1]["allowed"] == saved[3]["actions"]["mend"]["allowed"] == FLAGS
    with pytest.raises(InputError, match=r"allowed.*JSON"):
        save_instance(Instance([arm(), arm(FLAGS)], **SETTINGS), tmp_path / "arms.csv")
