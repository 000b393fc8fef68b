"""Costs, named actions and budgets by resource, in every form of file."""

import json

import numpy as np
import pytest
from reference import load_case
from samples import action_cases, costly_instance

from rmab_env import Action, Arm, InputError, Instance, load_instance, save_instance
from rmab_env.files import json_format

P, Q = [[0.75, 0.25], [0.5, 0.5]], [[0.25, 0.75], [0, 1]]
SLOTS = {"discount": 0.9, "horizon": 5}
AWKWARD = ["Note", "note", "Home-Visit", "home visit", "=x", "transition", "cost", " é ", "actions"]


def action_names(instance):
    return [arm.action_names for arm in instance.arms]


def load_text(folder, text, suffix="json", **options):
    (folder / f"a.{suffix}").write_text(text)
    return load_instance(f"a.{suffix}", **options)


@pytest.mark.filterwarnings("ignore:.*can never be taken")
def test_the_reference_instances_load_without_a_format(folder):
    for case, (expected, *_) in zip(load_case("actions"), action_cases(), strict=True):
        loaded = load_text(folder, json.dumps(case["instance"]))
        assert loaded == load_instance(case["instance"]) == expected
        assert action_names(loaded) == action_names(expected)


@pytest.mark.parametrize("seed", range(15))
def test_json_loses_no_bit_of_an_instance_with_costs(folder, seed):
    instance = costly_instance(seed)
    save_instance(instance, "a.json")
    record = json.loads(json.dumps(json_format.to_dict(instance)))
    assert json.loads((folder / "a.json").read_text())["format"] == record["format"] == 4
    for loaded in map(load_instance, ["a.json", record]):
        assert (loaded, loaded.fingerprint) == (instance, instance.fingerprint)
        assert action_names(loaded) == action_names(instance)


def test_many_arms_from_arrays_keep_their_actions(folder):
    costs = {"hours": np.arange(1_100)[:, None] % 3 * [0, 1, 2], "cars": [0, 0, 1]}
    instance = Instance.from_action_arrays(
        [P, P, Q],
        np.eye(3, 2),
        costs,
        action_names=list("abc"),
        budget={"hours": 9, "cars": 2},
        **SLOTS,
    )
    loaded = load_text(folder, json_format.dumps(instance))
    assert loaded == instance
    assert loaded.action_names(-1) == ("a", "b", "c")


def test_json_keeps_every_kind_of_cost_and_budget():
    named = Arm.from_actions({"wait": Action(P, [0, 0]), "call": Action(P, [0, 1])})
    for arm, budget in [
        (Arm(P, [0, 1], cost=1.0), 2.0),
        (Arm.from_actions({"passive": Action(P, [0, 0]), "active": Action(P, [0, 1])}), 1),
        (Arm(P, [0, 1]), 1.5),
        (Arm(P, [0, 1]), {"hours": 1}),
        (Arm(P, [0, 1], cost=2), 2),
        (named, 1),
    ]:
        instance = Instance([arm] * 3, budget, **SLOTS)
        assert load_instance(json.loads(json_format.dumps(instance))) == instance


def test_names_of_actions_and_resources_survive_exactly(folder):
    actions = {name: Action(Q, [0, n], {name: n + 1}) for n, name in enumerate(AWKWARD)}
    arm = Arm.from_actions({"Do Nothing": Action(P, [0, 0]), **actions})
    budget = dict.fromkeys(AWKWARD, 20)
    instance = Instance([arm, Arm(P, [0, 1], cost={"note": 2})], budget, **SLOTS)
    text = json_format.dumps(instance, {"reading": {}, "groups": [json_format.editable_arm(arm)]})
    # The file's own keys may still be in any case.
    text = text.replace('"reward"', '"Comment": 1, "Reward"').replace('"budget"', '"BUDGET"')
    loaded = load_text(folder, text.replace('"actions": {"Do', '"Actions": {"Do'))
    assert (loaded, loaded.resources) == (instance, tuple(AWKWARD))
    (group,), *_ = json_format.parse_fit(text)
    assert group == arm
    assert group.action_names == loaded.action_names(0) == ("Do Nothing", *AWKWARD)


TYPED = """{"budget": {"Hours": "2,5"}, "discount": 0.9, "horizon": 5, "arms": [
  {"name": "Ann", "actions": {
    "wait": {"transition": [[1]], "reward": [0]},
    "call": {"transition": [[1]], "reward": [1], "cost": {"Hours": "1/2"}}}}]}"""


def test_typed_amounts_and_replaced_fields(folder):
    loaded = load_text(folder, TYPED, reward=[5], passive_reward=[2], observed=True)
    wait, call = loaded.arms[0].actions
    assert (loaded.budget, call.cost) == ({"Hours": 2.5}, {"Hours": 0.5})
    assert (wait.reward, call.reward, loaded.arms[0].observed) == (2, 5, True)
    assert load_instance("a.json", budget={"Hours": 1}).limits == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"1/2"', "-1", "arm 'Ann': action 'call': .*negative"),
        ('"1/2"', "Infinity", "arm 'Ann': action 'call': .*finite"),
        ('"1/2"', '"dear"', "arm 'Ann': action 'call': .*not a number"),
        ('{"Hours": "1/2"}', "null", "arm 'Ann': action 'call': cost is missing"),
        ('"Hours": "1/2"', '"hours": 1', "arm 'Ann': action 'call': unknown resource 'hours'"),
        ('"reward": [0]', '"reward": [0], "cost": 1', "arm 'Ann': action 'wait': .*free"),
        ('"cost"', '"costs"', "action 'call': unknown key 'costs'.*'cost'"),
        ('"call"', '"wait"', "'wait' appears twice"),
        ('"Hours": "1/2"', '"Hours": 1, "Hours": 2', "'Hours' appears twice"),
        ('"name": "Ann"', '"name": "Ann", "Name": "Bo"', "'Name' appears twice"),
        ('"name": "Ann"', '"cost": 2', "give cost as a part of each action"),
        ('"wait": {', '"note": "text", "wait": {', "action 'note': expected an object"),
    ],
)
def test_faults_in_json_name_their_place(folder, old, new, message):
    with pytest.raises(InputError, match=message):
        load_text(folder, TYPED.replace(old, new))
