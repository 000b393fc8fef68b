"""Arms with costs, several actions and several resources."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from samples import costly_instance

from rmab_env import Action, Arm, InputError, Instance, View
from rmab_env.model.kinds import HIDDEN, NOISY
from rmab_env.model.view_checks import reachable_view

P, A, B = [[0.9, 0.1], [0.3, 0.7]], [[0.6, 0.4], [0.2, 0.8]], [[0.1, 0.9], [0.0, 1.0]]
SETTINGS = {"discount": 0.9, "horizon": 4}
NAMES = ("wait", "call", "visit")


def person(name="ann", wait=None, call=1, **visit):
    visit = {"transition": B, "reward": [0, 3], "cost": 2} | visit
    actions = Action(P, [0, 1], wait), Action(A, [0, 2], call), Action(**visit)
    return Arm.from_actions(dict(zip(NAMES, actions, strict=True)), name=name)


def from_arrays(costs, budget=4, **changes):
    given = {"transitions": [P, A, B], "rewards": [[0, 1], [0, 2], [0, 3]], "names": ["bo", "ann"]}
    given |= {"action_names": NAMES, "costs": costs, "budget": budget}
    return Instance.from_action_arrays(**given | SETTINGS | changes)


def test_two_actions_at_unit_cost_are_the_plain_model():
    plain = Instance([Arm(P, [0, 2], None, A, [0, 1])] * 3, 2, **SETTINGS)
    named = Arm.from_actions({"rest": Action(P, [0, 1], 0), "go": Action(A, [0, 2], 1.0)})
    for same in (
        Instance([named] * 3, 2.0, **SETTINGS),
        plain.replace(arms=[dataclasses.replace(plain.arms[0], cost=1.0)] * 3),
        Instance.from_arrays(P, [0, 2], None, A, [0, 1], cost=[1, 1, 1], budget=2, **SETTINGS),
        from_arrays(
            [0, 1],
            2,
            transitions=[[P, A]] * 3,
            rewards=[[0, 1], [0, 2]],
            names=None,
            action_names=None,
        ),
    ):
        assert same == plain
        assert (same.fingerprint, same.has_costs, same.at_most) == (plain.fingerprint, False, False)
    assert plain.kinds.costs.tolist() == [[[0], [1]]]
    assert (plain.resources, plain.action_names(0)) == (("budget",), ("passive", "active"))


def test_a_fractional_budget_is_a_ceiling_unless_it_pays_for_no_arm():
    plain = Instance([Arm(P, [0, 1])] * 3, 2, **SETTINGS)
    loose = plain.replace(budget=2.5)
    assert (loose.has_costs, loose.at_most, loose.limits.tolist()) == (True, True, [2.5])
    for changes in ({"budget": 0.5}, {"budget": 2.5, "at_most": False}):
        with pytest.raises(InputError, match="budget must be a whole number"):
            plain.replace(**changes)
    with pytest.raises(InputError, match="above the number of arms"):
        plain.replace(budget=3.5)


def test_free_actions_use_no_resource():
    free = Instance([Arm(P, [0, 1], cost=0), Arm(P, [0, 1], cost={})], {"a": 1, "b": 0}, 1, 1)
    assert free.kinds.costs.tolist() == [[[0, 0], [0, 0]]]
    assert free == Instance.from_arrays(
        P, [0, 1], cost=[0, -0.0], budget=free.budget, discount=1, horizon=1
    )


@pytest.mark.parametrize("seed", range(15))
def test_columns_hold_each_arms_own_actions(seed):
    instance = costly_instance(seed)
    kinds = instance.kinds
    for n, (arm, k) in enumerate(zip(instance.arms, instance.kind_of, strict=True)):
        own, size = arm.actions, arm.states
        assert (kinds.action_counts[k], kinds.sights[k]) == (len(own), arm.sight)
        widths = []
        for a in range(kinds.costs.shape[1]):
            a_own = a if a < len(own) else 0
            transition, reward, cost, signals, _ = own[a_own]
            if signals is None:
                signals = np.eye(size) if a_own and not arm.observed else np.ones((size, 1))
            cost = cost if isinstance(cost, dict) else {"budget": cost}
            assert kinds.costs[k, a].tolist() == [cost.get(x, 0) for x in instance.resources]
            assert np.array_equal(kinds.moves[k, a, :size, :size], transition)
            assert np.array_equal(kinds.rewards[k, a, :size], reward)
            gain = (transition - arm.transition) @ arm.passive_reward
            assert instance.action_gains[k, a, :size] == pytest.approx(gain)
            widths.append(signals.shape[1])
            if not arm.observed:
                assert np.array_equal(kinds.signal_laws[k, a, :size, : widths[-1]], signals)
        assert kinds.signal_counts[k].tolist() == widths
        seen = sum(widths[1 : len(own)]) + widths[0] * (widths[0] > 1)
        assert instance.signal_counts[n] == (size if arm.observed else seen)


@pytest.mark.parametrize("sight", ["look", "observed", "noisy", "passive-signal"])
@pytest.mark.parametrize("resources", [0, 2])
def test_arrays_give_the_instance_that_arms_give(sight, resources):
    drawn = costly_instance(1, sight, arms=40, actions=3, resources=resources)

    def shape(arm):
        return arm.states, *(np.shape(action.observation) for action in arm.actions)

    shapes = list(map(shape, drawn.arms))
    arms = [arm for arm in drawn.arms if shape(arm) == max(shapes, key=shapes.count)] * 2
    listed = drawn.replace(arms=arms)
    costs = listed.by_arm(listed.kinds.costs).transpose(2, 0, 1)
    stacked = Instance.from_action_arrays(
        np.array([[action.transition for action in arm.actions] for arm in arms]),
        [[action.reward for action in arm.actions] for arm in arms],
        dict(zip(listed.resources, costs, strict=True)) if resources else costs[0],
        action_names=arms[0].action_names,
        observations={
            name: [arm.actions[a].observation for arm in arms]
            for a, name in enumerate(arms[0].action_names)
            if arms[0].actions[a].observation is not None
        },
        initial_belief=[arm.initial_belief for arm in arms],
        observed=sight == "observed",
        budget=listed.budget,
        discount=listed.discount,
        horizon=listed.horizon,
    )
    some = np.array([1, 0])
    for ours, theirs in (stacked, listed), (stacked.part(some), listed.part(some)):
        assert (ours, ours.arms, ours.fingerprint) == (theirs, theirs.arms, theirs.fingerprint)
    assert stacked.arms[1].action_names == arms[0].action_names


def test_a_part_drops_the_resources_that_its_arms_do_not_use():
    whole = from_arrays({"a": [0, 1, 2], "b": [[0, 0, 0], [0, 0, 1]]}, {"b": 1, "a": 2})
    part = whole.part(np.array([0]))
    assert part == whole.replace(arms=[person("bo", call={"a": 1}, cost={"a": 2})])
    assert part.kinds.costs.tolist() == [[[0, 0], [0, 1], [0, 2]]]


def test_pandas_objects_are_matched_to_actions_by_label():
    shuffled = ["visit", "wait", "call"]
    rewards = pd.DataFrame([[3, 0], [1, 0], [2, 0]], shuffled, ["up", "down"])
    labelled = {"rewards": rewards, "state_names": ["down", "up"]}
    assert from_arrays(pd.Series([2, 0, 1], shuffled), **labelled) == from_arrays([0, 1, 2])
    table, budget = pd.DataFrame({"a": [2, 0, 1], "b": [1, 0, 0]}, shuffled), {"a": 2, "b": 1}
    assert from_arrays(table, budget) == from_arrays({"a": [0, 1, 2], "b": [0, 0, 1]}, budget)


@pytest.mark.parametrize("seed", range(5))
def test_copies_are_equal_and_stay_read_only(seed):
    instance = costly_instance(seed)
    again = pickle.loads(pickle.dumps(instance))
    assert (again, hash(again)) == (instance, hash(instance))
    assert dataclasses.replace(instance) == instance.replace() == instance
    arm = instance.arms[0]
    remade = Arm.from_actions(
        dict(zip(arm.action_names, arm.actions, strict=True)), arm.initial_belief, arm.observed
    )
    for same in again.arms[0], dataclasses.replace(arm), copy.deepcopy(arm), remade:
        assert (same, hash(same), same.action_names) == (arm, hash(arm), arm.action_names)
        assert not same.actions[-1].transition.flags.writeable
    if isinstance(again.budget, dict):
        with pytest.raises(TypeError, match="read-only"):
            again.budget["hours"] = 9


def test_reprs_make_the_arm_again():
    for arm in person(call={"a": 1}, cost={"b": 2.5}), Arm(P, [0, 1], cost=2.5):
        arm = dataclasses.replace(arm, initial_belief=[0.5, 0.5])
        assert eval(repr(arm), {"Arm": Arm, "Action": Action, "array": np.array}) == arm


def test_costs_and_resources_count_in_fingerprints_but_names_of_actions_do_not():
    changed = [
        from_arrays([0, 1, 2]),
        from_arrays([0, 1, 3]),
        from_arrays([0, 1, 2], 4.5),
        from_arrays([0, 1, 2], rewards=[[0, 1], [0, 2], [0, 4]]),
        from_arrays([0, 1, 2], observations={"visit": A}),
        from_arrays({"a": [0, 1, 2]}, {"a": 4}),
        from_arrays({"b": [0, 1, 2]}, {"b": 4}),
        from_arrays({"a": [0, 1, 2]}, {"a": 4, "b": 4}),
        from_arrays({"b": [0, 1, 2]}, {"a": 4, "b": 4}),
        from_arrays({"a": [0, 1, 2]}, {"b": 4, "a": 4}),
    ]
    assert len({instance.fingerprint for instance in changed}) == len(changed)
    assert [changed.index(instance) for instance in changed] == list(range(len(changed)))
    same = from_arrays([0, 1.0, 2], 4.0, action_names=["x", "y", "z"])
    assert (same, same.fingerprint) == (changed[0], changed[0].fingerprint)


BAD_COSTS = [
    (-1, "cannot be negative"),
    (np.inf, "must be finite"),
    (np.nan, "is missing"),
]


@pytest.mark.parametrize(("cost", "cause"), BAD_COSTS)
def test_a_bad_cost_names_its_arm_and_action(cost, cause):
    by_arm, names = [[0, 1, 2], [0, 1, cost]], ["bo", "ann"]
    for action, make in [
        ("visit", lambda: person(cost=cost)),
        ("call", lambda: person(call={"hours": cost})),
        ("visit", lambda: from_arrays(by_arm)),
        ("visit", lambda: from_arrays({"hours": by_arm, "cars": [0, 0, 1]})),
        ("active", lambda: Arm(P, [0, 1], name="ann", cost=cost)),
        (
            "active",
            lambda: Instance.from_arrays(
                P, [0, 1], cost=[1, cost], names=names, budget=1, **SETTINGS
            ),
        ),
    ]:
        with pytest.raises(InputError, match=f"^arm 'ann': action '{action}': cost.*{cause}"):
            make()


def together(budget, *arms, **settings):
    return Instance(arms, budget, **SETTINGS, **settings)


HOURS = {"call": {"hours": 1}, "cost": {"hours": 2}}
MISTAKES = [
    ("'ann': action 'wait': .*passive one, which is free", lambda: person(wait={"a": 1})),
    ("'ann': action 'wait': .*is free", lambda: from_arrays([[0, 1, 2], [1, 1, 2]])),
    ("'ann': action 'call': cost is missing", lambda: from_arrays([[0, 1, 2], [0, None, 2]])),
    ("'ann': action 'visit': cost must be a number", lambda: person(cost="2")),
    (
        "'ann': action 'call': unknown resource 'hours'; did you mean 'hour'",
        lambda: together({"hour": 3}, person(**HOURS)),
    ),
    (
        "'ann': action 'call': unknown resource 'hours'.*is a number",
        lambda: together(3, person(**HOURS)),
    ),
    (
        "'ann': action 'visit': its cost by resource is missing",
        lambda: together({"hours": 3}, person(call={"hours": 1}, cost=None)),
    ),
    (
        "'ann': action 'call': its cost by resource is missing",
        lambda: together({"a": 3, "b": 3}, person()),
    ),
    (
        "at_most is False.*arm 'ann': action 'visit'",
        lambda: together(2, Arm(P, [0, 1]), person(), at_most=False),
    ),
    (
        "at_most is False.*arm 0: action 'active'",
        lambda: together(2, Arm(P, [0, 1], cost=2), at_most=False),
    ),
    (r"budget\['a'\] is -1", lambda: together({"a": -1}, person())),
    ("something to spend", lambda: together(0, person())),
    (
        r"'ann': actions\['visit'\].transition row 1 sums to 0.5",
        lambda: person(transition=[[1, 0], [0, 0.5]]),
    ),
    (r"'ann': actions\['visit'\].transition is None", lambda: person(transition=None)),
    (r"'ann': actions\['visit'\].reward has 3 entries", lambda: person(reward=[1, 2, 3])),
    (
        r"'bo': actions\['call'\].reward\[1\] is nan",
        lambda: from_arrays(None, rewards=[[0, 1], [0, np.nan], [0, 3]]),
    ),
    (
        "passive action and at least one other",
        lambda: Arm.from_actions({"wait": Action(P, [0, 1])}),
    ),
    (
        r"actions\['b'\] is .* not an Action",
        lambda: Arm.from_actions({"a": Action(P, [0, 1]), "b": {}}),
    ),
    ("rewards has 2 actions, but transitions has 3", lambda: from_arrays(None, rewards=P)),
    (r"costs has shape \(2,\), not \(arms, 3\) or \(3,\)", lambda: from_arrays([1, 2])),
    ("two actions are called 'a'", lambda: from_arrays(None, action_names=["a", "b", "a"])),
]


@pytest.mark.parametrize(("message", "make"), MISTAKES, ids=range(len(MISTAKES)))
def test_mistakes_are_named(message, make):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.filterwarnings("error")
def test_an_unaffordable_action_gets_one_warning():
    with pytest.warns(UserWarning, match="arm 'ann': action 'visit' costs 2 of 'hours'") as caught:
        instance = together({"hours": 1.5}, person(**HOURS), person("bo", **HOURS))
    assert [warning.filename for warning in caught] == [__file__]
    pickle.loads(pickle.dumps(instance.replace(horizon=2).part(np.array([1]))))
    together(0.3, Arm(P, [0, 1], cost=0.1 * 3))


def test_an_arm_is_hidden_unless_any_action_has_signals_of_its_own():
    assert person(observation=np.eye(2)) == person()
    assert (person().sight, person(observation=A).sight) == (HIDDEN, NOISY)


def test_a_belief_follows_from_the_action_that_showed_the_state():
    arm = person()
    after_visit = arm.belief_after(0, 2, "visit")
    assert after_visit == pytest.approx([0.36, 0.64])
    instance = together(3, arm, Arm(P, [0, 1]))
    beliefs = np.array([[after_visit, instance.arms[1].initial_belief]])
    view = View(instance, beliefs, np.array([[2, -1]]), np.array([[2, 4]]), time=3)
    assert reachable_view(view).beliefs == pytest.approx(beliefs)
    expected = np.array([[0.64, 1.28, 1.92], [0, 0.25, 0]])
    assert view.expected_rewards()[0] == pytest.approx(expected)
    for seen, message in ([0, -1], "does not follow"), ([4, -1], "to 3"), ([2, 2], "to 1"):
        with pytest.raises(InputError, match=message):
            reachable_view(dataclasses.replace(view, last_state=np.array([seen])))
    for action, message in ("vist", "did you mean 'visit'"), (3, "1 to 2, not 3"), (0, "passive"):
        with pytest.raises(InputError, match=message):
            arm.belief_after(0, 1, action)
