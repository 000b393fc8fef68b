"""Rules in files, dicts and names."""

import json
import math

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
    data = to_dict(instance)
    assert json.loads(json.dumps(data)) == data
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


def test_names_and_keywords_set_rules():
    rules = {"budget": [2, 0, 1], "min_rest": 1, "max_rest": 2, "arrival": [0, 1]}
    for family in "adherence", "restart":
        plain = load_instance(family, arms=2, horizon=3)
        name = f"{family}:arms=2,horizon=3,budget=2:0:1,min_rest=1,max_rest=2,arrival=0:1"
        assert load_instance(name) == load_instance(plain, **rules) == plain.replace(**rules)
    assert load_instance("fair-adherence:max_rest=inf") == load_instance("adherence")
    with pytest.raises(InputError, match="30 arms at budget 2 need max_rest of 14 or more"):
        load_instance("fair-adherence:arms=30,budget=2", max_rest=13)


@pytest.mark.parametrize("horizon", [1, 2, 30, 400])
def test_the_families_with_rules_suit_any_size(horizon):
    for arms in [*range(1, 25), 39, 1_001]:
        for budget in None, 1, arms, [1 + slot % 2 for slot in range(horizon)]:
            fair = load_instance("fair-adherence", arms=arms, budget=budget, horizon=horizon)
            assert 1.5 <= (fair.max_rest + 1) * np.mean(fair.budget) / arms <= 3
        joining = load_instance("enrolment", arms=arms, horizon=horizon)
        stays = np.subtract(joining.departure, joining.arrival)
        assert horizon / 4 <= stays.min() <= stays.max() <= math.ceil(horizon / 2)
    with pytest.raises(InputError, match="needs a horizon"):
        load_instance("enrolment:horizon=inf")
