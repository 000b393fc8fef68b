"""Costs in tables, and arrays with any number of actions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from samples import costly_instance

from rmab_env import Action, Arm, InputError, Instance, load_instance, save_instance

P = [[0.75, 0.25], [0.5, 0.5]]
SLOTS = {"discount": 0.9, "horizon": 5}
HEADINGS, NUMBERS = "p00,p01,p10,p11,reward_0,reward_1", "0.75,0.25,0.5,0.5,0,1"


def table(folder, headings, *rows, in_front=False, budget=4, **options):
    order = -1 if in_front else 1
    lines = [(HEADINGS, headings), *((NUMBERS, row) for row in rows)]
    (folder / "a.csv").write_text("\n".join(",".join(line[::order]) for line in lines))
    return load_instance("a.csv", budget=budget, **SLOTS, **options)


def costs(instance):
    return [arm.cost for arm in instance.arms]


@pytest.mark.parametrize("in_front", [False, True])
def test_a_column_of_costs_or_one_for_each_resource(folder, in_front):
    loaded = table(folder, "Cost", "2.5", "1/2", "0", "1", in_front=in_front)
    assert costs(loaded) == [2.5, 0.5, 0, 1]
    assert costs(load_instance("a.csv", budget=4, cost=3, **SLOTS)) == [3] * 4
    budget = {"Nurse hours": 4, "cars": 1}
    for headings in ["cost_Nurse hours,cost_cars", "Cost (Nurse hours),cost.cars"]:
        loaded = table(folder, headings, "2,0", "3,1", in_front=in_front, budget=budget)
        assert loaded.by_arm(loaded.kinds.costs)[:, 1].tolist() == [[2, 0], [3, 1]]
        frame = pd.read_csv("a.csv")
        for other in (frame, frame.T):
            assert load_instance(other, budget=budget, **SLOTS) == loaded


def test_columns_that_only_look_like_costs(folder):
    loaded = table(folder, "cost_id", "north", "south", in_front=True, budget=1)
    assert (loaded.arm_names, loaded.has_costs) == (["north", "south"], False)
    with pytest.raises(InputError, match="column 'cost_centre': 'north' is not a number"):
        table(folder, "cost_centre", "north", in_front=True)
    with pytest.raises(InputError, match="'# cost' may be a note"):
        table(folder, "# cost", "2.5", "3", in_front=True)


@pytest.mark.parametrize(
    ("headings", "row", "message"),
    [
        ("name,cost", "Ann,", "arm 'Ann': column 'cost' is blank"),
        ("name,cost_a,cost_b", "Ann,1,NA", "arm 'Ann': column 'cost_b' is blank"),
        ("name,cost", "Ann,-2", "arm 'Ann': action 'active': .*negative"),
        ("name,cost", "Ann,$5", "row 2, column 'cost': .*not a number"),
        ("name,cost_hours", "Ann,1", "arm 'Ann': action 'active': unknown resource 'hours'"),
        ("cost,cost_hours", "1,1", "both cost and 'cost_hours'"),
        ("cost_hours,cost hours", "1,1", "appears twice"),
        ("cost_0,cost_1", "1,1", "one cost in every state"),
    ],
)
@pytest.mark.parametrize("in_front", [False, True])
def test_faults_in_a_tables_costs(folder, headings, row, message, in_front):
    with pytest.raises(InputError, match=message):
        table(folder, headings, row, in_front=in_front)


@pytest.mark.parametrize(
    ("given", "budget"),
    [
        ([1, 0.1, 1 / 3, 0], 2),
        ([0, 0], 1),
        ([{"=x": 1}, {'A, "b";': 0.1, "note": 2}, 0], {"note": 2, "=x": 1, 'A, "b";': 1, "z": 1}),
    ],
)
def test_a_table_keeps_every_cost(folder, given, budget):
    instance = Instance([Arm(P, [0, 1], cost=cost) for cost in given], budget, **SLOTS)
    save_instance(instance, "a.csv")
    assert load_instance("a.csv", budget=budget, **SLOTS).fingerprint == instance.fingerprint


def test_a_table_refuses_what_it_would_lose(folder):
    unwritable = [
        Instance([Arm(P, [0, 1], cost={name: 1})], {name: 1}, **SLOTS)
        for name in ("id", "7", "a\nb", " a")
    ]
    for instance in [costly_instance(0, actions=2), costly_instance(0, actions=3), *unwritable]:
        with pytest.raises(InputError, match="save it as JSON"):
            save_instance(instance, "a.csv")
    assert not (folder / "a.csv").exists()


def test_a_frame_with_a_matrix_in_each_cell():
    frame = pd.DataFrame({"transition": [P, P], "reward": [[0, 1]] * 2, "cost_hours": [2, 0.5]})
    assert costs(load_instance(frame, budget={"hours": 2}, **SLOTS)) == [
        {"hours": 2},
        {"hours": 0.5},
    ]
    with pytest.raises(InputError, match=r"arms\[1\].*cost is missing"):
        load_instance(frame.iloc[:, :2].assign(cost=[2, None]), budget=2, **SLOTS)


RNG = np.random.default_rng(0)
MOVES, REWARDS = RNG.dirichlet(np.ones(4), (5, 3, 4)), RNG.random((5, 3, 4))
HOURS = RNG.random((5, 3)) * [0, 1, 1]
NAMES = ("wait", "Call", "=visit")


def expected(rewards, cost, budget, **shared):
    def arm(n):
        actions = [Action(MOVES[n, a], rewards(n, a), cost(n, a)) for a in range(3)]
        actions[1:] = [action._replace(**shared) for action in actions[1:]]
        return Arm.from_actions(dict(zip(NAMES, actions, strict=True)))

    return Instance(map(arm, range(5)), budget, **SLOTS)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_an_archive_with_three_actions_in_any_order(folder, order):
    np.savez(
        "a.npz",
        transition=MOVES.transpose(*order, 3),
        reward=REWARDS.transpose(order),
        cost_hours=HOURS if order.index(0) < order.index(1) else HOURS.T,
        cost_cars=[0, 0, 1],
        action_names=NAMES,
    )
    axes, budget = [*(("arm", "action", "from")[n] for n in order), "to"], {"hours": 2, "cars": 1}
    loaded = load_instance("a.npz", axes=axes, budget=budget, **SLOTS)
    assert loaded.action_names(4) == NAMES
    assert loaded == expected(
        lambda n, a: REWARDS[n, a], lambda n, a: {"hours": HOURS[n, a], "cars": a // 2}, budget
    )


def test_what_is_given_once_holds_for_every_active_action(folder, rmab):
    paid, signals = [0, 1, 2, 3], np.full((4, 2), 0.5)
    np.save("a.npy", MOVES)
    flags = "--axes arm,action,from,to --reward 0,1,2,3 --passive-reward 0,0,0,0 --cost 0,1,2"
    rmab(f"export a.npy a.json {flags} --budget 2.5 --discount .9 --horizon 5")
    given = {"reward": paid, "passive_reward": [0] * 4, "cost": [0, 1, 2], "budget": 2.5}
    direct = load_instance("a.npy", axes="arm,action,from,to", **given, **SLOTS)
    assert (
        load_instance("a.json")
        == direct
        == expected(lambda n, a: np.multiply(paid, a > 0), lambda n, a: a, 2.5)
    )
    data = {"transition": MOVES, "reward": REWARDS, "observation": signals, "cost": 2}
    assert load_instance(
        data, axes="arm,action,from,to", reward=paid, budget=3, **SLOTS
    ) == expected(
        lambda n, a: paid if a else REWARDS[n, 0], lambda n, a: 2 * (a > 0), 3, observation=signals
    )


def test_the_arguments_of_both_constructors(folder):
    np.savez("a.npz", transitions=MOVES, rewards=REWARDS, costs=HOURS, budget=2, **SLOTS)
    assert load_instance("a.npz") == expected(lambda *at: REWARDS[at], lambda *at: HOURS[at], 2)
    np.savez("a.npz", transition=[P, P], reward=[0, 1], cost=[2, 0.5], budget=2.5, **SLOTS)
    assert costs(load_instance("a.npz")) == [2, 0.5]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": [1, 1, 1]}, "arm 0: action 'passive': .*free"),
        ({"cost": [0, 1, np.nan], "action_names": NAMES}, "arm 0: action '=visit': .*missing"),
        ({"cost": [0, 1]}, r"shape \(2,\)"),
        ({"action_names": NAMES[:2]}, "action_names has 2 actions"),
        ({"passive_reward": [0] * 4}, "given twice"),
    ],
)
def test_faults_in_arrays_of_actions(changes, message):
    data = {"transition": MOVES, "reward": REWARDS} | changes
    with pytest.raises(InputError, match=message):
        load_instance(data, axes="arm,action,from,to", budget=2, **SLOTS)


def test_headings_are_matched_to_the_budget_in_any_case(folder):
    budget = {"nurse hours": 4, "Cars": 1, "cars": 2}
    loaded = table(folder, "COST_NURSE_HOURS,cost_cars,cost_Cars", "3,2,1", budget=budget)
    assert costs(loaded) == [{"nurse hours": 3, "cars": 2, "Cars": 1}]
    with pytest.raises(InputError, match="unknown resource 'CARS'"):
        table(folder, "cost_CARS", "1", budget=budget)
