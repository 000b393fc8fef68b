import copy
import dataclasses
import pickle

import numpy as np
import pytest
from samples import CHAIN_KINDS, chain

from rmab_env import (
    Arm,
    InputError,
    Instance,
    TooLargeError,
    instance_names,
    load_instance,
    random_instance,
)
from rmab_env.suite.families import FAMILIES

P = [[0.8, 0.2], [0.3, 0.7]]


def test_defaults_are_the_papers_model():
    arm = Arm(P, [0, 1])
    assert arm.initial_belief == pytest.approx([0.6, 0.4], abs=1e-15)
    assert arm.active_transition.tolist() == P
    assert arm.passive_reward.tolist() == [0, 0]


@pytest.mark.parametrize("kind", CHAIN_KINDS)
def test_default_belief_is_stationary(kind):
    arm = Arm(chain(np.random.default_rng(0), kind, 5), np.zeros(5))
    assert arm.initial_belief @ arm.transition == pytest.approx(arm.initial_belief, abs=1e-14)
    assert arm.initial_belief.sum() == pytest.approx(1)


def test_default_belief_of_a_very_slow_chain():
    arm = Arm([[1 - 1e-12, 1e-12], [3e-12, 1 - 3e-12]], [0, 1])
    assert arm.initial_belief == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_instances_are_immutable(clone):
    source = np.array(P)
    original = Instance([Arm(source, [0, 1])] * 2, 1, 0.9, 3)
    source[0] = 0.5
    instance = clone(original)
    assert instance == original
    assert hash(instance) == hash(original)
    assert instance.arms[0].transition.tolist() == P
    with pytest.raises(dataclasses.FrozenInstanceError):
        instance.budget = 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        instance.arms[0].name = "x"
    for array in (instance.arms[0].transition, instance.arms[0].reward, instance.packed.moves):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)


@pytest.mark.parametrize(
    "row", [[0.333] * 3, [0.33] * 3, np.float32([0.1, 0.2, 0.7]), [0.667, 0.334, 0]]
)
def test_rounded_rows_are_renormalised(row):
    arm = Arm([row] * 3, [0, 1, 2], row)
    assert arm.transition.sum(axis=1) == pytest.approx(1, abs=1e-15)
    assert arm.initial_belief.sum() == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": [[0.8, 0.2], [0.3, 0.6]]}, "transition row 1 sums to 0.9"),
        ({"transition": [[0.5, 0.49], [0.3, 0.7]]}, "row 0 sums to 0.99"),
        ({"transition": np.transpose(P)}, "transposed"),
        ({"transition": [[80, 20], [30, 70]]}, "percentages"),
        ({"transition": [[1.2, -0.2], [0.3, 0.7]]}, r"transition\[0\]\[1\] is -0.2"),
        ({"transition": [[np.nan, 1], [0, 1]]}, r"transition\[0\]\[0\] is nan"),
        ({"transition": [[0, 1], [0, np.inf]]}, r"transition\[1\]\[1\] is inf"),
        ({"transition": [[-np.inf, 1], [0, 1]]}, r"transition\[0\]\[0\] is -inf, not a finite"),
        ({"transition": [[1.0], [0.3, 0.7]]}, "ragged: row 1 has 2"),
        ({"transition": [[0.5, 0.5]]}, "square"),
        ({"transition": np.eye(201)}, "limit is 200"),
        ({"reward": [0, np.inf]}, r"reward\[1\] is inf"),
        ({"reward": [0, None]}, r"reward\[1\] is None"),
        ({"reward": [0, "1"]}, r"reward\[1\] is '1'"),
        ({"reward": [0, 1j]}, "not a number"),
        ({"reward": [0, 10**400]}, "finite"),
        ({"reward": [0, 1e200]}, "rescale"),
        ({"initial_belief": [1, 0, 0]}, "initial_belief has 3 entries"),
        ({"initial_belief": [0, 0]}, "initial_belief sums to 0"),
        ({"active_transition": np.eye(3)}, "active_transition has 3 states"),
        ({"passive_reward": [1]}, "passive_reward has 1 entries"),
    ],
)
def test_bad_arms_are_named(change, message):
    with pytest.raises(InputError, match=f"arm 'pump': .*{message}"):
        Arm(**{"transition": P, "reward": [0, 1], "name": "pump"} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 3}, "budget is 3, above the number of arms, 2"),
        ({"budget": 0}, "budget must be at least 1"),
        ({"budget": True}, "whole number"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": np.nan}, "whole number"),
        ({"horizon": 10**9}, "limit is 1,000,000"),
        ({"discount": 1.1}, "discount"),
        ({"discount": np.nan}, "discount"),
        ({"arms": []}, "at least one arm"),
        ({"arms": [P]}, r"arms\[0\] is .* not an Arm"),
    ],
)
def test_bad_instances_are_explained(change, message):
    with pytest.raises(InputError, match=message):
        Instance([Arm(P, [0, 1])] * 2, 1, 0.9, 3).replace(**change)


def test_belief_after_an_observation():
    arm = Arm(P, [0, 1], active_transition=[[0, 1], [1, 0]])
    assert arm.belief_after(0, 1) == pytest.approx([0, 1])
    assert arm.belief_after(0, 2) == pytest.approx([0.3, 0.7])


def test_random_instances_follow_their_seed():
    assert random_instance(seed=np.int64(3)) == random_instance(seed=3) != random_instance(seed=4)


@pytest.mark.parametrize(
    "make", [lambda: random_instance(10**9), lambda: load_instance("adherence", arms=10**9)]
)
def test_huge_instances_are_refused_before_they_are_built(make):
    with pytest.raises(TooLargeError, match="limit"):
        make()


def test_shipped_instances_say_where_they_come_from():
    for name in instance_names():
        origin = load_instance(name).description
        assert any(word in origin for word in ("synthetic", "Selected", "Published"))


@pytest.mark.parametrize("name", FAMILIES)
def test_families_scale(name):
    small, large = load_instance(name), load_instance(f"{name}:arms=50,budget=7", horizon=9)
    assert (len(large.arms), large.budget, large.horizon) == (50, 7, 9)
    assert large.arms[:20] == small.arms
    assert load_instance(name, seed=1) != small


def test_families_keep_their_numbers():
    """Results cite these names, so a change in them or in NumPy's streams must show."""
    totals = [(p := load_instance(name).packed).moves.var() + p.rewards.sum() for name in FAMILIES]
    assert totals == pytest.approx(
        [
            15.758443379,
            27.22806254,
            40.116305381,
            27.264498918,
            31.775598022,
            31.874134863,
            32.578865321,
        ],
        abs=1e-8,
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("six-arms", "did you mean 'six-arm'"),
        ("missing.json", "no such file"),
        ("adherence:arm=3", "did you mean 'arms'"),
        ("", "path is empty"),
        ("x" * 5000, "too long"),
        (7, "expected an Instance"),
    ],
)
def test_unknown_instances(source, message):
    with pytest.raises(InputError, match=message):
        load_instance(source)


@pytest.mark.parametrize("number", [float, np.float32])
def test_rounding_below_zero_is_zero(number):
    pairs = [(number(n / 100), number((100 - n) / 100)) for n in range(101)]
    rows = [[p, q, 1 - p - q] for p, q in pairs if 1 - p - q < 0]
    assert rows
    for row in rows:
        arm = Arm([row] * 3, [0, 1, 2], row, [row] * 3)
        for law in (arm.transition[0], arm.active_transition[0], arm.initial_belief):
            assert law[2] == 0
            assert law.sum() == pytest.approx(1, abs=1e-15)
    with pytest.raises(InputError, match="cannot be negative"):
        Arm(P, [0, 1], [1.00001, -0.00001])


def test_masked_entries_are_not_read_as_numbers():
    with pytest.raises(InputError, match="masked"):
        Arm(P, np.ma.masked_equal([0, -999], -999))
