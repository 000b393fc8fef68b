import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from rmab_env import Arm, InputError, Instance, TooLargeError
from rmab_env.model.action import SIGNAL_FIELDS
from rmab_env.model.kinds import HIDDEN, NOISY, OBSERVED

P, B = [[0.8, 0.2], [0.3, 0.7]], [0, 1]
SIGNALS = [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]
SIGHTS = [
    {},
    {"observation": SIGNALS},
    {"passive_observation": SIGNALS},
    {"observation": SIGNALS, "passive_observation": SIGNALS},
    {"observation": [[1], [1]]},
    {"observation": [[0, 1], [1, 0]]},
    {"passive_observation": np.eye(2)},
    {"observed": True},
]


def fingerprint(arm, **settings):
    return Instance([arm], 1, 0.9, 3, **settings).fingerprint


def test_defaults_are_the_papers_model_however_they_are_written():
    plain = Arm(P, B)
    spelt_out = Arm(P, B, observation=np.eye(2), passive_observation=[[1], [1]], observed=False)
    assert (spelt_out, spelt_out.sight, fingerprint(spelt_out)) == (
        plain,
        HIDDEN,
        fingerprint(plain),
    )
    assert plain.observation.tolist() == [[1, 0], [0, 1]]
    assert plain.passive_observation.tolist() == [[1], [1]]
    assert Arm(P, B, observation=np.eye(2), observed=True).sight == OBSERVED


def test_every_sight_is_another_arm_and_another_fingerprint():
    arms = [Arm(P, B, **sight) for sight in SIGHTS]
    prints = {fingerprint(arm, at_most=rule) for arm in arms for rule in (False, True)}
    assert (len(set(arms)), len(prints)) == (len(arms), 2 * len(arms))
    assert [arm.sight for arm in arms] == [HIDDEN, *[NOISY] * 6, OBSERVED]


@pytest.mark.parametrize("sight", SIGHTS)
def test_copies_are_equal_and_immutable(sight):
    arm = Arm(P, B, **sight, state_names=["off", "on"])
    for each in (arm, pickle.loads(pickle.dumps(arm)), copy.deepcopy(arm)):
        assert (each, hash(each), each.state_names) == (arm, hash(arm), ("off", "on"))
        for field in SIGNAL_FIELDS:
            with pytest.raises(ValueError, match="read-only"):
                getattr(each, field)[0, 0] = 0.5
        for field in (*SIGNAL_FIELDS, "observed", "state_names"):
            with pytest.raises(AttributeError):
                setattr(each, field, None)


def test_signals_are_copied_and_rounded_rows_repaired():
    given = np.full((2, 3), 0.333)
    arm = Arm(P, B, observation=given)
    given[:] = 0
    assert arm.observation == pytest.approx(np.full((2, 3), 1 / 3), abs=1e-15)


@pytest.mark.parametrize("field", SIGNAL_FIELDS)
@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([0.5, 0.5], r"shape is \(2,\)"),
        (np.transpose(SIGNALS), "a row for each of the 2 states"),
        (np.empty((2, 0)), "a column for each signal"),
        ([[0.5, 0.5], [0.5, 0.4]], "row 1 sums to 0.9"),
        ([[0.9, 0.2], [0.1, 0.8]], "looks transposed"),
        ([[1.5, -0.5], [0, 1]], "cannot be negative"),
        ([[np.nan, 1], [0, 1]], r"\[0\]\[0\] is nan"),
        ([[1], [0.5, 0.5]], "ragged"),
        (np.full((2, 1001), 1 / 1001), "limit is 1,000"),
        (pd.DataFrame(SIGNALS, index=[1, 0]), "out of order"),
    ],
)
def test_bad_signals_name_the_arm_and_the_field(field, value, message):
    with pytest.raises(InputError, match=f"arm 'x': .*{field}.*{message}") as raised:
        Arm(P, B, name="x", **{field: value})
    assert (raised.type is TooLargeError) == ("limit" in message)


@pytest.mark.parametrize("field", SIGNAL_FIELDS)
def test_an_observed_arm_has_no_signals(field):
    with pytest.raises(InputError, match=f"observed, so it has no {field}"):
        Arm(P, B, observed=True, **{field: SIGNALS})


@pytest.mark.parametrize("field", SIGNAL_FIELDS)
def test_labelled_signals_follow_the_states(field):
    states = ["up", "down"]
    chain = pd.DataFrame(P, states, states)
    signals = pd.DataFrame(SIGNALS, states, ["red", "amber", "green"])[::-1]
    errors = pd.DataFrame(P, states, states).iloc[::-1, ::-1]
    for given, expected in [(signals, SIGNALS), (errors, P)]:
        arm = Arm(P, B, **{field: expected})
        assert Arm(chain, B, **{field: given}) == arm
        many = Instance.from_arrays(chain, B, **{field: [given]}, budget=1, discount=1, horizon=1)
        assert many.arms == (arm,)
    with pytest.raises(InputError, match="but the states are"):
        Arm(chain, B, **{field: signals.set_axis(["a", "b"])})
