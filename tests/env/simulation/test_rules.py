"""What the rules let a slot do, against their plain transcription."""

import copy
import dataclasses
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from plain_rules import PlainRules, ruled_instance

from rmab_env import Arm, InputError, Instance
from rmab_env.model.view_checks import checked_view
from rmab_env.simulation.budget import budget_at
from rmab_env.simulation.dynamics import Simulator

ARM = Arm([[0.9, 0.1], [0.3, 0.7]], reward=[1, 2], passive_reward=[0, 1])


def started(instance, episodes=1):
    simulator = Simulator(instance, episodes, np.random.default_rng(0))
    simulator.reset()
    return simulator


@pytest.mark.parametrize("seed", range(60))
def test_exactly_the_choices_that_leave_a_legal_future_can_be_made(seed):
    instance, rng = ruled_instance(seed, arms=4, horizon=7), np.random.default_rng(seed)
    plain, simulator = PlainRules(instance), started(instance, 3)
    histories = [plain.start] * 3
    every = np.array(list(itertools.product(*(range(len(x.actions)) for x in instance.arms))))
    for slot in range(instance.horizon):
        view = simulator.view()
        budget, scores = budget_at(view), rng.normal(size=(3, *budget_at(view).score_shape))
        wishes = np.argsort(rng.random(view.allowed.shape[1:]), axis=1)
        made = [
            budget.choose(scores),
            budget.choose(np.where(scores > 0, np.inf, -np.inf), lambda: rng),
            budget.fit(rng.choice(every, 3), lambda: rng),
            np.broadcast_to(budget.serve(wishes, rng.permutation(4)), (3, 4)),
        ]
        for e in range(3):
            legal = set(plain.choices(slot, histories[e], view.last_state[e].tolist()))
            assert set(map(tuple, budget.all_choices(e).tolist())) == legal
            assert {tuple(chosen[e]) for chosen in made} <= legal
            keeps = budget_at(view.take([e] * len(every))).keeps_rules(every)
            assert {tuple(x) for x in every[keeps] if plain.fits(slot, x)} == legal
            if scores.ndim == 2:
                assert scores[e] @ made[0][e] == max(scores[e] @ choice for choice in legal)
        chosen = budget.checked(made[seed % 4])
        histories = [plain.after(slot, *each) for each in zip(histories, chosen, strict=True)]
        simulator.step(chosen)


def test_an_absent_arm_is_frozen_and_pays_nothing():
    instance = Instance([ARM] * 2, 1, 1, 6, arrival=[0, 2], departure=[6, 4])
    simulator, beliefs, paid = started(instance, 50), [], []
    for _ in range(6):
        beliefs.append(simulator.view().beliefs[0, 1].copy())
        simulator.step(np.zeros((50, 2), int))
        paid.append(bool(simulator.arm_rewards[1].any()))
    assert paid == [False, False, True, True, False, False]
    assert simulator.view().age[0].tolist() == [7, 3]
    assert beliefs[2] == pytest.approx(ARM.initial_belief)
    assert beliefs[5] == pytest.approx(ARM.initial_belief @ ARM.transition @ ARM.transition)


@pytest.mark.parametrize(
    ("rules", "choices", "message"),
    [
        ({"min_rest": 2}, [0, 1, 0], "arm 0 is not allowed in slot 2: .* 1 slot, .* min_rest is 2"),
        ({"max_rest": [1, None, None]}, [1, 1], "'passive' of arm 0 .* slot 1: .* max_rest is 1"),
        ({"max_rest": 2}, [0, 0], "slot 1, max_rest .* 2 arms due by slot 2, such as arm 1"),
        ({"arrival": [0, 3, 0]}, [1], "arm 1 is not allowed in slot 0: its arrival is in slot 3"),
        ({"departure": 1}, [0, 2], "arm 2 is not allowed in slot 1: its departure was in slot 1"),
    ],
)
def test_an_illegal_choice_is_told_its_arm_slot_and_rule(rules, choices, message):
    simulator, (*legal, last) = started(Instance([ARM] * 3, 1, 1, 6, **rules)), choices
    for arm in legal:
        simulator.step(budget_at(simulator.view()).checked(np.eye(3, dtype=int)[[arm]]))
    with pytest.raises(InputError, match=message):
        budget_at(simulator.view()).checked(np.eye(3, dtype=int)[[last]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_rest": 13}, "30 arms at budget 2 need max_rest of 14 or more"),
        ({"max_rest": 13, "horizon": math.inf}, "need max_rest of 14 or more"),
        ({"max_rest": 14, "budget": [2] * 20 + [1] * 20}, "30 arms .* slot 6 .* 20, .* serves 29"),
        ({"max_rest": 20, "rested": 19}, "30 arms are due in slots 0 to 1, .* serves 4"),
        ({"budget": [1, 2]}, "budget has 2 entries, but the horizon is 40"),
        ({"budget": [1, 2], "horizon": math.inf}, "but the horizon is inf"),
        ({"budget": [1.5] * 40}, r"budget\[0\] must be a whole number"),
        ({"arrival": 3, "departure": 2}, "arm 0 has departure 2 and arrival 3"),
        ({"arrival": 3, "horizon": math.inf}, "need a horizon"),
        ({"min_rest": 20, "max_rest": 15}, "min_rest 20, above its max_rest of 15"),
        ({"min_rest": [1, 2]}, "min_rest has 2 entries, but there are 30 arms"),
        ({"min_rest": -1}, "min_rest must be at least 0"),
        ({"min_rest": "2"}, "min_rest must be a whole number"),
        ({"min_rest": 1, "at_most": False}, "there are rules"),
    ],
)
def test_rules_that_cannot_be_kept_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Instance([ARM] * 30, **{"budget": 2, "discount": 1, "horizon": 40} | settings)


def test_rules_are_part_of_an_instance():
    instance = Instance([ARM] * 3, np.array([1, 0, 2]), 1, 3, min_rest=1, arrival=range(3))
    assert (instance.budget, instance.arrival, instance.at_most) == ((1, 0, 2), (0, 1, 2), True)
    assert pickle.loads(pickle.dumps(instance)) == instance
    for change in ({"min_rest": 2}, {"arrival": None}, {"budget": [2, 0, 1]}):
        assert instance.replace(**change) != instance
        assert instance.replace(**change).fingerprint != instance.fingerprint


def test_a_view_of_ones_own_must_say_how_long_the_arms_have_rested():
    simulator = started(Instance([ARM] * 2, 1, 1, 5, min_rest=1))
    simulator.step(np.array([[1, 0]]))
    view = copy.copy(simulator.view())
    assert checked_view(view).allowed[0].tolist() == [[True, False], [True, True]]
    for rested, message in [(None, "as rested"), ([[0, 2]], "for 0 to 1 slots")]:
        with pytest.raises(InputError, match=message):
            checked_view(dataclasses.replace(view, rested=rested))


def test_a_series_in_another_order_is_not_read_by_position():
    arms = [ARM.renamed(name) for name in "ab"]
    assert Instance(arms, 1, 1, 2, arrival=pd.Series([1, 0], index=["a", "b"])).arrival == (1, 0)
    assert Instance(arms, pd.Series([2, 1], index=[5, 6]), 1, 2).budget == (2, 1)
    for index in (["b", "a"], [1, 0]):
        with pytest.raises(InputError, match="not the arms' names in order"):
            Instance(arms, 1, 1, 2, arrival=pd.Series([1, 0], index=index))
    with pytest.raises(InputError, match="not the slots in order"):
        Instance(arms, pd.Series([2, 1], index=[1, 0]), 1, 2)
