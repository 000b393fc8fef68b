import json
import re

import numpy as np
import pytest

from rmab_env import Arm, Instance, load_instance, save_instance
from rmab_env.files import json_format
from rmab_env.support.errors import InputError
from rmab_env.support.labels import Labelled
from rmab_experiments.reports.report import instance_settings

SIGHTS = [
    {"observation": [[0.9, 0.1], [0.2, 0.8]]},
    {"passive_observation": [[0.5, 0.25, 0.25], [0.25, 0.25, 0.5]]},
    {"observed": True},
]


def instance_with(sight, at_most):
    chain = [[0.75, 0.25], [0.5, 0.5]]
    arms = [Arm(chain, [0, 1], **sight), Arm(chain, [0, 2])]
    return Instance(arms, budget=1, discount=0.9, horizon=5, at_most=at_most)


@pytest.mark.parametrize("at_most", [False, True])
@pytest.mark.parametrize("sight", [{}, *SIGHTS])
def test_json_keeps_sights_and_at_most(tmp_path, sight, at_most):
    instance = instance_with(sight, at_most)
    text = json_format.dumps(instance)
    assert json.loads(text)["format"] == 4
    (tmp_path / "a.json").write_text(text)
    loaded = load_instance(tmp_path / "a.json")
    assert list(loaded.arms) == list(instance.arms)
    assert loaded.at_most == at_most


CHAIN = [[0.75, 0.25], [0.5, 0.5]]
SETTINGS = {"budget": 1, "discount": 0.9, "horizon": 5}
NOISY_CSV = """name,p00,p01,p10,p11,reward_0,reward_1,observation_0_0,observation_0_1,\
observation_1_0,observation_1_1,observed
a,0.75,0.25,0.5,0.5,0,1,0.9,0.1,0.2,0.8,
b,0.75,0.25,0.5,0.5,0,1,,,,,TRUE
"""


def mixed_instance(seed):
    rng, arms = np.random.default_rng(seed), []
    for n in range(12):
        states = int(rng.integers(1, 5))
        own = {
            field: rng.dirichlet(np.ones(rng.choice([1, 2, 5, 250 if n == 1 else 3])), states)
            for field in ("observation", "passive_observation")
            if n % 3 == 1 and rng.random() < 0.7
        }
        if n % 2:
            own["state_names"] = rng.permutation(["none", "=1", 'a,"b"', "7", "é"])[:states]
            own["state_names"] = own["state_names"] if states > 1 else ["only"]
        chain = rng.dirichlet(np.ones(states), states)
        arms.append(Arm(chain, rng.normal(size=states), observed=n % 3 == 2, **own))
    return Instance(arms, **SETTINGS)


@pytest.mark.parametrize("suffix", ["csv", "json"])
@pytest.mark.parametrize("seed", range(4))
def test_mixed_kinds_and_state_names_lose_no_bit(folder, suffix, seed):
    instance = mixed_instance(seed)
    save_instance(instance, f"a.{suffix}")
    loaded = load_instance(f"a.{suffix}", **SETTINGS)
    assert (loaded, loaded.fingerprint) == (instance, instance.fingerprint)
    assert [arm.state_names for arm in loaded.arms] == [arm.state_names for arm in instance.arms]


def test_only_names_that_were_given_are_written():
    labelled = Labelled(np.array(CHAIN), [("dry", "wet")] * 2)
    arms = [Arm(labelled, [0, 1]), Arm(CHAIN, [0, 1], state_names=["a", "b"])]
    written = json_format.to_dict(Instance(arms, **SETTINGS))["arms"]
    assert [arm.get("state_names") for arm in written] == [None, ["a", "b"]]


def test_signals_may_count_from_1_where_states_do_not(folder):
    expected = (
        Arm(CHAIN, [0, 1], name="a", **SIGHTS[0]),
        Arm(CHAIN, [0, 1], name="b", observed=True),
    )
    shifted = re.sub(r"(observation_\d)_(\d)", lambda m: f"{m[1]}_{int(m[2]) + 1}", NOISY_CSV)
    for text in (NOISY_CSV, shifted, NOISY_CSV.replace("TRUE", "1.0").replace("0.8,", "0.8,no")):
        (folder / "a.csv").write_text(text)
        assert load_instance("a.csv", **SETTINGS).arms == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "0.9,0.1,0.2,0.8",
            "0.9,0.2,0.1,0.8",
            "row 2: .*observation row 0 sums to 1.1.*transposed",
        ),
        ("0.9,0.1,0.2,0.8", "0.9,0.1,1,", "column observation_1_1 is blank"),
        ("0.9,0.1,0.2,0.8", "0.9,0.1,NaN,1", "observation_1_0 is blank"),
        ("0.8,", "0.8,yes", "it is observed, so it has no observation"),
        ("TRUE", "2", "row 3: .*column observed: '2' is neither true nor false"),
        ("observation_1_1", "observation_1_1000", "limit of 1,000 signals"),
        ("observed", "at_most", "--at-most"),
    ],
)
def test_bad_sights_in_csv(folder, old, new, message):
    (folder / "a.csv").write_text(NOISY_CSV.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_instance("a.csv", **SETTINGS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation": [[0.9, 0.2], [0.1, 0.8]]}, "transposed"),
        ({"passive_observation": [[1]]}, "a row for each of the 2 states"),
        ({"observed": "yes"}, "observed must be True or False"),
        ({"state_names": ["a", "a"]}, "'a' twice"),
    ],
)
def test_bad_sights_in_json(folder, change, message):
    arms = [{"transition": CHAIN, "reward": [0, 1], **change}]
    (folder / "a.json").write_text(json.dumps({"format": 2, **SETTINGS, "arms": arms}))
    with pytest.raises(InputError, match=rf"arms\[0\]: .*{message}"):
        load_instance("a.json")


def test_at_most_is_a_setting(folder, rmab):
    plain = load_instance("adherence")
    assert load_instance("adherence:at_most=true") == plain.replace(at_most=True)
    assert load_instance("adherence:at_most=true", at_most=False) == plain
    assert load_instance(plain, at_most=True).at_most
    with pytest.raises(InputError, match="at_most: 'maybe' is neither"):
        load_instance("adherence:at_most=maybe")
    rmab("export", "six-arm", "a.json", "--at-most")
    assert instance_settings(load_instance("a.json"))["at_most"] is True
    assert "at_most" not in instance_settings(plain)
    assert "--at-most" in rmab("export", "a.json", "a.csv").err
    assert "--at-most" not in rmab("export", "a.json", "b.csv", "--exactly").err
