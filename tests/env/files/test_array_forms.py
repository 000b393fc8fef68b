"""Arms as arrays and dicts, and the forms that are refused."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.lib import format as npy
from scipy import sparse

from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_env.files import json_format
from rmab_env.files.arms import numpy_files

pytestmark = pytest.mark.usefixtures("folder")

SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 4}
P, B = [[0.7, 0.3], [0.45, 0.55]], [1, 0]


def load(source, **options):
    return load_instance(source, **SETTINGS, **options)


def by_action(arms, states):
    """(arms, 2, K, K) matrices, (arms, 2, K) rewards, and their instance."""
    rng = np.random.default_rng(0)
    matrices = rng.dirichlet(np.ones(states), (arms, 2, states))
    rewards = rng.normal(size=(arms, 2, states))
    made = [Arm(m[0], r[1], None, m[1], r[0]) for m, r in zip(matrices, rewards, strict=True)]
    return matrices, rewards, Instance(made, **SETTINGS)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_fields_by_name_in_a_dict_or_an_archive(save):
    fields = {"transition": [P, P], "reward": B, "observation": P, "state_names": ["dry", "wet"]}
    fields |= {"names": np.array([7, 9]), "at_most": True, "name": "mine", **SETTINGS}
    save("arms.npz", **fields)
    expected = Instance([Arm(P, B, observation=P, name=x) for x in "79"], **SETTINGS, at_most=True)
    for loaded in map(load_instance, (fields, "arms.npz")):
        assert (loaded, loaded.name, loaded.arms[1].state_names) == (
            expected,
            "mine",
            ("dry", "wet"),
        )


def test_a_dict_in_the_layout_of_json():
    expected = Instance([Arm(P, B)] * 2, **SETTINGS)
    arms = [Arm(P, B), {"transition": np.array(P), "reward": {1: 0, 0: 1}}]
    assert load_instance(json_format.to_dict(expected)) == load({"arms": arms}) == expected
    assert "name" not in arms[1]
    with pytest.raises(InputError, match="in Python: budget=, discount=, horizon="):
        load_instance({"arms": arms})


def test_matrices_alone_need_a_reward():
    np.save("many.npy", [P] * 3)
    np.savez("many.npz", [P] * 3)
    for source in ("many.npy", "many.npz", np.array([P] * 3)):
        assert load(source, reward=B).arms == (Arm(P, B),) * 3
        with pytest.raises(InputError, match="no rewards"):
            load(source)
    assert load(sparse.csr_array(P), reward=B).arms == (Arm(P, B),)
    assert load(np.dstack([P] * 3), reward=B, axes="from,to,arm").arms == (Arm(P, B),) * 3


@pytest.mark.parametrize("states", [2, 3])
@pytest.mark.parametrize(
    ("axes", "order"),
    [
        ("arm,action,from,to", (0, 1, 2)),
        ("arm,from,action,to", (0, 2, 1)),
        ("action,arm,from,to", (1, 0, 2)),
    ],
)
def test_an_axis_of_actions(states, axes, order):
    matrices, rewards, expected = by_action(5, states)
    np.savez("a.npz", transition=matrices.transpose(*order, 3), reward=rewards.transpose(order))
    assert load("a.npz", axes=axes) == expected
    with pytest.raises(InputError, match=f"which axis is which.*--axes {axes}"):
        load("a.npz")


def test_an_array_of_actions_asks_for_everything_at_once():
    matrices, rewards, expected = by_action(5, 3)
    with pytest.raises(InputError) as error:
        load_instance(matrices)
    flags = "--axes arm,action,from,to", "--reward 0,1,2", "--passive-reward", "--budget 1 --disc"
    assert all(flag in str(error.value) for flag in flags)
    assert "arm,from,action,to" not in str(error.value)
    axes = "arm,action,from,to"
    with pytest.raises(InputError, match=r"^a reward without .* Add --passive-reward"):
        load(matrices, axes=axes, reward=rewards[:, 1])
    assert load(matrices, axes=axes, reward=rewards) == expected
    assert load(matrices, axes=axes, reward=rewards[:, 1], passive_reward=rewards[:, 0]) == expected


def test_rewards_by_name_beside_an_axis_of_actions():
    data = {"transition": [P, P, P], "state_names": ["dry", "wet"]}
    rewards = {"reward": {"wet": 2, "dry": 1}, "passive_reward": {"wet": 4, "dry": 3}}
    (arm,) = load(data, axes="action,from,to", **rewards).arms
    assert [action.reward.tolist() for action in arm.actions] == [[3, 4], [1, 2], [1, 2]]


@pytest.mark.parametrize("name", ["a.json", "a.txt"])
@pytest.mark.parametrize("key", [None, "transition", "P"])
def test_an_array_saved_with_json_dump(name, key):
    matrices, rewards, expected = by_action(5, 3)
    Path(name).write_text(json.dumps({key: matrices.tolist()} if key else matrices.tolist()))
    assert load(name, axes="arm,action,from,to", reward=rewards) == expected
    Path(name).write_text(json.dumps({"transition": P, "reward": B, "names": [7], **SETTINGS}))
    assert load_instance(name).arms == (Arm(P, B, name="7"),)


@pytest.mark.parametrize(("budget", "cost"), [(2, 1), (1.5, 1), (2.5, 0.5)])
def test_an_array_without_axes_is_a_number(budget, cost):
    def made(number):
        arms = [Arm(P, B, cost=number(cost), observed=number(True))] * 3
        return Instance(arms, number(budget), number(0.9), number(4), at_most=number(True))

    assert made(np.array) == made(lambda x: x)
    assert type(made(np.array).budget) is type(budget)
    arms = [Arm(P, B, cost={"hours": np.array(cost)})]
    assert Instance(arms, {"hours": np.array(budget)}, 0.9, 4).budget == {"hours": budget}
    for source in ("adherence", "six-arm"):
        assert load_instance(source, budget=np.array(budget)) == load_instance(
            source, budget=budget
        )
    for wrong in (np.array(True), np.array("1"), np.ma.masked):
        with pytest.raises(InputError, match="budget must be"):
            Instance([Arm(P, B)], wrong, 0.9, 4)


def test_axes_in_a_command(rmab):
    matrices, _, expected = by_action(5, 2)
    np.save("a.npy", matrices)
    flags = "--budget 1 --discount 0.9 --horizon 4 --reward 0,1 --passive-reward 0,1 --observed"
    rmab(f"export a.npy a.json {flags} --axes arm,action,state,next")
    arm = expected.arms[4]
    assert load("a.json").arms[4] == Arm(
        arm.transition, [0, 1], None, arm.active_transition, [0, 1], observed=True
    )


@pytest.mark.parametrize(
    ("data", "axes", "message"),
    [
        ({"transition": np.ones((5, 3, 4, 4))}, None, "--axes arm,action,from,to or --axes action"),
        ({"transition": np.ones((5, 3, 4, 6))}, None, "--axes from,to,action,arm"),
        ({"transition": np.ones((5, 2, 3, 3))}, "arm,from,action,to", "does not fit"),
        ({"transition": P}, "from,from", "axes must list"),
        ({"transition": P}, 3, "axes must list"),
        ({"transition": [[P, P]], "active_transition": P}, "arm,action,from,to", "given twice"),
        ({"transitions": P}, None, "did you mean 'transition'"),
        ({"transition": [0.5, 0.5]}, None, "has shape"),
        ({"transition": 1}, None, "has shape"),
        ({"arr_0": P, "arr_1": B}, None, "unknown key 'arr_0'; choose from transition"),
        ({"arms": []}, "from,to", "axes applies only"),
    ],
)
def test_arrays_that_do_not_fit(data, axes, message):
    with pytest.raises(InputError, match=message):
        load(data, reward=B, passive_reward=B, axes=axes)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_no_pickle_is_ever_opened():
    np.save("a.npy", np.array([Trap()]))
    np.savez("a.npz", transition=P, reward=np.array([Trap()]))
    for protocol in (0, 5):
        Path(f"{protocol}.pkl").write_bytes(pickle.dumps(Trap(), protocol))
    for name in ("a.npy", "a.npz", "0.pkl", "5.pkl"):
        with pytest.raises(InputError, match="never opened" if "np" in name else name):
            load(name)
    assert not Path("ran").exists()


def header_of(shape, kind="<f8"):
    file = io.BytesIO()
    npy.write_array_header_1_0(file, {"descr": kind, "fortran_order": False, "shape": shape})
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (header_of((10**9, 200, 200)), "damaged"),
        (header_of((10**12, 0)), "entries is .*; the limit"),
        (header_of((10**6, 2, 2)), "damaged"),
        (header_of((-1, 2)), "damaged"),
        (header_of((10**9,), "|V0"), "entries is .*; the limit"),
        (header_of((2, 2))[:30], "damaged"),
    ],
    ids=range(6),
)
def test_headers_are_checked_before_memory_is_taken(content, message):
    Path("a.npy").write_bytes(content)
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("transition.npy", content)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match=message):
            load(name, reward=B)


def test_an_archive_has_limits(monkeypatch):
    np.savez("many.npz", *[P] * 101)
    np.savez_compressed("large.npz", transition=np.zeros(10**5))
    monkeypatch.setattr(numpy_files, "MAX_UNPACKED_BYTES", 10**5)
    for name, message in [("many.npz", "arrays is 101"), ("large.npz", "unpacked size")]:
        with pytest.raises(TooLargeError, match=message):
            load(name)
    Path("cut.npz").write_bytes(Path("many.npz").read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        load("cut.npz")
