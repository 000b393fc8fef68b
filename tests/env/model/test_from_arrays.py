import copy
import pickle

import numpy as np
import pytest

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance, save_instance
from rmab_env.model.arm import arm_of as make_arm
from rmab_env.model.stationary import stationary_belief
from rmab_env.support.labels import Labelled

SETTINGS = {"budget": 2, "discount": 0.9, "horizon": 4}
AXES = {
    "transition": 2,
    "reward": 1,
    "initial_belief": 1,
    "active_transition": 2,
    "passive_reward": 1,
}
SIGHT_AXES = {"observation": 2, "passive_observation": 2, "observed": 0}
MANY = 1_001  # the fewest whose `Arm`s are made only when read


def random_fields(arms, states=2, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "transition": rng.dirichlet(np.ones(states), (arms, states)).round(4),
        "reward": rng.normal(size=(arms, states)),
        "initial_belief": rng.dirichlet(np.ones(states), arms).astype(np.float32),
        "active_transition": rng.dirichlet(np.ones(states), (arms, states)),
        "passive_reward": rng.integers(3, size=(arms, states)),
    }


def arm_of(fields, n, name=None):
    own = {key: x[n] if x.ndim > (AXES | SIGHT_AXES)[key] else x[()] for key, x in fields.items()}
    return Arm(**own, name=name)


@pytest.mark.parametrize("seed", range(12))
def test_arrays_give_the_instance_that_arms_give(seed):
    rng, count = np.random.default_rng(seed), MANY if seed % 3 == 0 else 7
    fields = random_fields(count, states=[1, 2, 3, 9][seed % 4], seed=seed)
    for key in AXES:
        if (form := rng.integers(3)) == 0:
            fields[key] = fields[key][0]
        elif form == 1 and key not in ("transition", "reward"):
            del fields[key]
    names = [f"n{n}" if n % 2 else None for n in range(count)]
    ours = Instance.from_arrays(**fields, **SETTINGS, names=names)
    theirs = Instance([arm_of(fields, n, name) for n, name in enumerate(names)], **SETTINGS)
    assert (ours.fingerprint, ours.arm_names) == (theirs.fingerprint, theirs.arm_names)
    assert all(map(np.array_equal, ours.packed, theirs.packed))
    assert (ours, theirs, hash(ours)) == (theirs, ours, hash(theirs))
    assert ours.arms[3].omits_passive_reward == theirs.arms[3].omits_passive_reward


def random_sights(form, count, states):
    rng = np.random.default_rng(count)
    active, passive = (rng.dirichlet(np.ones(z), (count, states)).round(4) for z in (states, 4))
    kind = np.arange(count) % 3
    return {
        "shared": {"observation": passive[0], "passive_observation": active[0]},
        "own": {"observation": active, "passive_observation": passive},
        "passive": {"passive_observation": passive},
        "defaults": {"observation": np.eye(states), "passive_observation": np.ones((states, 1))},
        "observed": {"observed": np.array(True)},
        "mixed": {
            "observation": np.where((kind == 1)[:, None, None], active, np.eye(states)),
            "observed": kind == 2,
        },
    }[form]


@pytest.mark.parametrize("count", [7, 32])
@pytest.mark.parametrize("form", ["shared", "own", "passive", "defaults", "observed", "mixed"])
def test_arrays_give_the_sights_that_arms_give(form, count, monkeypatch):
    monkeypatch.setattr("rmab_env.model.arms._TUPLE_UP_TO", 30)
    fields = random_fields(count, 3) | random_sights(form, count, 3)
    theirs = Instance([arm_of(fields, n) for n in range(count)], **SETTINGS)
    made, make = [], make_arm
    monkeypatch.setattr("rmab_env.model.arms.arm_of", lambda *given: made.append(1) or make(*given))
    ours, most = Instance.from_arrays(**fields, **SETTINGS), np.arange(1, count)
    for one, other in [(ours, theirs), (ours.part(most), theirs.part(most))]:
        again = pickle.loads(pickle.dumps(one))
        assert one.fingerprint == again.fingerprint == other.fingerprint
        assert all(map(np.array_equal, one.signals, other.signals))
    assert not made or count == 7
    assert (ours, hash(ours), ours.is_general) == (theirs, hash(theirs), form != "defaults")
    for n in range(3):
        arm, signals = theirs.arms[n], ours.signals
        for action, matrix in enumerate((arm.passive_observation, arm.observation)):
            law = signals.laws[n, action, :, : signals.counts[n, action]]
            assert arm.observed or np.array_equal(law, matrix)


def test_many_arms_are_made_only_when_read_and_act_as_a_tuple(tmp_path, monkeypatch):
    fields = random_fields(MANY)
    fields = {key: np.concatenate([x[:-1], x[:1]]) for key, x in fields.items()}
    made, make = [], make_arm
    monkeypatch.setattr("rmab_env.model.arms.arm_of", lambda *given: made.append(1) or make(*given))
    instance = Instance.from_arrays(**fields, **SETTINGS)
    again = pickle.loads(pickle.dumps(instance.replace(horizon=9))).replace(horizon=4)
    assert (again, again.fingerprint) == (instance, instance.fingerprint)
    assert len(instance.first_arms) == MANY - 1
    assert len(made) < 3

    fields["reward"][:] = 0
    arms, first = instance.arms, instance.arms[0]
    assert first.reward.all()
    assert first is arms[0]
    assert arms[-1] == first != arms[1]
    assert arms[:2] == (first, arms[1])
    assert arms + arms[:1] == arms[:1] + arms[1:] + arms[:1] == (2 * arms)[: MANY + 1]
    assert (arms.count(first), copy.deepcopy(arms)) == (2, arms)
    assert instance != Instance.from_arrays(**fields, **SETTINGS)
    with pytest.raises(IndexError):
        arms[MANY]
    for arm in (first, again.arms[0]):
        with pytest.raises(ValueError, match="read-only"):
            arm.reward[0] = 1
    save_instance(instance, tmp_path / "many.json")
    assert load_instance(tmp_path / "many.json") == instance


@pytest.mark.parametrize("name", [None, "pump"])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("transition", [[0.5, 0.4], [0.5, 0.6]]),
        ("transition", [[50, 50], [50, 50]]),
        ("active_transition", [[1.2, -0.2], [0, 1]]),
        ("initial_belief", [0.5, 0.25]),
        ("initial_belief", [np.inf, 0]),
        ("active_transition", [[np.nan, 1], [0, 1]]),
        ("reward", [0, np.nan]),
        ("reward", [0, 1e101]),
    ],
)
def test_the_first_wrong_arm_gets_the_message_of_arm(key, value, name):
    fields = random_fields(50)
    fields[key][[37, 44]] = value
    fields["transition"][41] = -1
    with pytest.raises(InputError) as alone:
        arm_of(fields, 37, name)
    with pytest.raises(type(alone.value)) as stacked:
        Instance.from_arrays(**fields, **SETTINGS, names=[name] * 50)
    assert str(stacked.value) == ("" if name else "arm 37: ") + str(alone.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": np.zeros((4, 2))}, "reward has 4 arms, but transition has 5"),
        ({"reward": np.zeros((5, 3))}, "reward has 3 entries, but the arm has 2 states"),
        ({"reward": None}, "reward is None, not a number"),
        ({"reward": np.zeros((5, 2, 1))}, r"not \(arms, K\) or \(K\)"),
        ({"reward": [[0, 1], [0]]}, "ragged"),
        ({"transition": np.zeros((5, 2, 3))}, "square"),
        ({"transition": np.zeros((0, 2, 2)), "reward": [0, 1]}, "at least one arm"),
        ({"transition": np.eye(201), "reward": np.zeros(201)}, "limit is 200"),
        ({"observation": np.ones((3, 1))}, "a row for each of the 2 states"),
        ({"observation": np.ones(2)}, r"not \(arms, K, signals\)"),
        ({"observation": [np.eye(2)] * 4 + [[[0.9, 0.2], [0.1, 0.8]]]}, "arm 4: .*transposed"),
        ({"passive_observation": np.ones((4, 2, 1))}, "passive_observation has 4 arms"),
        ({"observed": "yes"}, "observed must be True or False"),
        ({"observed": [True, 1]}, r"observed\[1\] must be True or False"),
        ({"observed": np.arange(5) == 3, "observation": np.ones((2, 1))}, "arm 3: it is observed"),
        ({"state_names": ["a"]}, "state_names has 1 entries"),
        ({"names": "abcde"}, "names must be a list"),
        ({"names": ["a"]}, "names has 1 arms"),
        ({"names": range(5)}, r"names\[0\] must be text"),
    ],
)
def test_arrays_that_do_not_fit(change, message):
    fields = {key: random_fields(5)[key] for key in ("transition", "reward")}
    with pytest.raises(InputError, match=message):
        Instance.from_arrays(**fields | change, **SETTINGS)


def test_too_many_arms_are_refused_before_they_are_copied():
    with pytest.raises(TooLargeError, match="number of arms"):
        Instance.from_arrays(np.broadcast_to(np.eye(2), (10**11, 2, 2)), [0, 1], **SETTINGS)


def test_labels_are_matched_to_the_first_arms_states():
    up, down = ("up", "down"), ("down", "up")
    matrices = [
        Labelled(np.array([[0.9, 0.1], [0.3, 0.7]]), [up, up]),
        Labelled(np.array([[0.7, 0.3], [0.1, 0.9]]), [down, down]),
    ]
    rewards = Labelled(np.array([[0, 1], [0, 2]]), [("a", "b"), down])
    first, second = Instance.from_arrays(matrices, rewards, **SETTINGS).arms
    assert first.transition.tolist() == second.transition.tolist() == [[0.9, 0.1], [0.3, 0.7]]
    assert (second.reward.tolist(), second.state_labels) == ([2, 0], up)


def test_stationary_beliefs_of_many_matrices():
    p, q = np.random.default_rng(0).random((2, 100_000))
    matrices = np.array([[1 - p, p], [q, 1 - q]]).transpose(2, 0, 1).copy()
    assert np.abs(stationary_belief(matrices)[:, 1] - p / (p + q)).max() < 1e-12
