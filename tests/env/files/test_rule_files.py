"""Rules in files, dicts and names."""

import json

import numpy as np
import pytest
from plain_rules import ruled_instance

from rmab_env import InputError, load_instance, save_instance
from rmab_env.files.json_format import to_dict


@pytest.mark.filterwarnings("ignore:.*never be taken")
@pytest.mark.parametrize("seed", range(30))
def test_rules_read_back_equal(seed, tmp_path):
    instance = ruled_instance(seed, horizon=4)
    save_instance(instance, path := tmp_path / "ruled.json")
    assert json.loads(json.dumps(data := to_dict(instance))) == data
    for read in load_instance(path), load_instance(data):
        assert (read, read.fingerprint) == (instance, instance.fingerprint)


def test_long_lists_read_back(tmp_path):
    instance = load_instance("restart", arms=2_500, horizon=3_000).replace(
        budget={"hours": [1.5, 2] * 1_500}, arrival=range(2_500), departure=[None, 2_900] * 1_250
    )
    save_instance(instance, path := tmp_path / "long.json")
    assert load_instance(path) == instance


def test_arrays_hold_rules(tmp_path):
    arrays = {"transition": np.full((3, 2, 2), 0.5), "reward": [0, 1], "discount": 1, "horizon": 2}
    rules = {"budget": [[2, 1]], "min_rest": 1, "arrival": [[0, 0, 1]], "allowed": [False, True]}
    np.savez(path := tmp_path / "ruled.npz", **arrays, **rules, observed=True)
    read = load_instance(path)
    assert (read.budget, read.rule_settings) == ((2, 1), {"min_rest": 1, "arrival": (0, 0, 1)})
    assert read.rules.allowed[0, 1].tolist() == [False, True]


@pytest.mark.parametrize("bad", [True, "soon", -1, 1.5, {"a": 1}, [1, 2], [[1]] * 6])
def test_a_bad_rule_is_named(bad):
    with pytest.raises(InputError, match="min_rest"):
        load_instance(to_dict(load_instance("six-arm")) | {"min_rest": bad})
