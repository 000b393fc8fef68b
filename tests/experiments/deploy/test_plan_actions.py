"""Fitting and planning with costs and several actions."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from rmab_env import Action, Arm, InputError, Instance, fit_arms, load_instance, read_log
from rmab_env.estimation.fitted import stored_fit
from rmab_env.estimation.population import Posterior
from rmab_env.estimation.stored import load_fit
from rmab_experiments import plan

# By action and state, the chance of being engaged next week. A text does nothing.
ENGAGING = {"none": (0.1, 0.8), "call": (0.4, 0.9), "text": (0.1, 0.8), "visit": (0.8, 0.95)}
COSTS = {"text": 0.1, "call": 1, "visit": 3}
BY_RESOURCE = {"text": {"hours": 0.1}, "call": {"hours": 1}, "visit": {"hours": 3, "cars": 1}}


def outreach_log(people, weeks, seen=1.0):
    rng, table = np.random.default_rng(0), np.array(list(ENGAGING.values()))
    state, weekly = rng.integers(2, size=people), []
    for week in range(weeks):
        action = rng.choice(4, people, p=[0.55, 0.15, 0.15, 0.15])
        columns = {"arm": range(people), "time": week, "state": state}
        frame = pd.DataFrame(columns | {"action": np.array(list(ENGAGING))[action]})
        weekly.append(frame[(action > 0) | (rng.random(people) < seen)])
        state = (rng.random(people) < table[action, state]).astype(int)
    return pd.concat(weekly)


@pytest.fixture(scope="module")
def small():
    log = outreach_log(30, 40)
    return log, fit_arms(log)


@pytest.mark.parametrize(("pooling", "seen"), [("all", 0.2), ("partial", 0.5)])
def test_each_actions_matrix_is_recovered_through_gaps(pooling, seen):
    fitted = fit_arms(outreach_log(300, 50, seen), pooling=pooling)
    arm = fitted.groups["all"]
    assert arm.action_names == tuple(ENGAGING)
    truth, ends = np.array(list(ENGAGING.values())), fitted.group_intervals[0, :, :, 1]
    assert np.array([x.transition[:, 1] for x in arm.actions]) == pytest.approx(truth, abs=0.05)
    assert ((ends[..., 0] < truth) & (truth < ends[..., 1])).sum() >= 7
    overall = {row["action"]: row for row in fitted.effects if row["group"] == "(all)"}
    assert overall["call"]["effect"] == pytest.approx(0.2, abs=0.04)
    assert overall["visit"]["effect"] == pytest.approx(0.425, abs=0.04)
    assert "does not show that 'text' has any effect" in fitted.findings()[1]


def test_a_complete_log_gives_each_actions_counts():
    # Chosen as a log that gets no terms in time, which a small steady one can by chance.
    log = outreach_log(80, 60).sort_values(["arm", "time"])
    moves = log.assign(after=log.groupby("arm").state.shift(-1)).groupby(["action", "state"]).after
    arm = fit_arms(log, pooling="all").arms[0]
    for name, action in zip(arm.action_names, arm.actions, strict=True):
        assert action.transition[:, 1] == pytest.approx(moves.mean()[name].to_numpy())


@pytest.mark.parametrize(
    ("written", "options", "names", "numbers"),
    [
        (["0", "2", "1", "2.0"], {}, ("0", "1", "2"), [0, 2, 1, 2]),
        (["", "Visit", "visit", "Visit"], {}, ("none", "Visit"), [0, 1, 1, 1]),
        (["wait", "text", "call", "none"], {}, ("none", "call", "text"), [0, 2, 1, 0]),
        (["a", "b", "b", "c"], {"actions": ["b", "c", "a"]}, ("b", "c", "a"), [2, 0, 0, 1]),
    ],
)
def test_actions_are_read_by_name(written, options, names, numbers):
    log = read_log({"time": range(4), "state": [0, 1, 1, 0], "action": written}, **options)
    assert (log.actions, log.action.tolist()) == (names, numbers)


def test_doubtful_actions_are_questions():
    columns = {"time": range(3), "state": [0, 1, 1]}
    with pytest.raises(InputError, match="--actions control,drug"):
        read_log(columns | {"action": ["control", "drug", "drug"]})
    with pytest.raises(InputError, match="--repeats"):
        read_log({"time": [0, 0, 1], "state": [0, 0, 1], "action": ["call", "text", "none"]})
    for slip in (["yes", "no", "yse"], ["1", "0", "maybe"]):
        with pytest.raises(InputError, match="row 2"):
            read_log(columns | {"action": slip})
    with pytest.raises(InputError, match="--action"):
        read_log(columns, actions=list(ENGAGING))


@pytest.mark.parametrize(
    ("costs", "budget"), [(COSTS, 7.5), (BY_RESOURCE, {"hours": 8, "cars": 1})]
)
def test_a_plan_says_who_gets_which_action_within_the_budget(small, costs, budget):
    log, fitted = small
    week = plan(fitted, log, budget, costs=costs, horizon=3, episodes=200)
    spent = pd.DataFrame([costs[action] for action in week.actions.values()]).sum()
    limits = [budget[name] for name in spent.index] if isinstance(budget, dict) else [budget]
    assert (spent <= np.add(limits, 1e-9)).all()
    assert spent.iloc[0] > limits[0] - 1
    assert {row["action"] for row in week.ranking[len(week.arms) :]} <= {"none"}
    assert all(row["last_state"] == "0" for row in week.rows() if row["action"] != "text")
    assert week.includes_fit_error


def test_the_gain_with_several_actions_is_near_that_of_the_true_matrices():
    log = outreach_log(80, 60)
    matrices = {name: [[1 - p, p] for p in chances] for name, chances in ENGAGING.items()}
    arm = Arm.from_actions({name: Action(matrix, [0, 1]) for name, matrix in matrices.items()})
    options = {"costs": COSTS, "horizon": 4, "episodes": 1_000}
    known = plan(Instance([arm] * 80, 1, 0.95, 4), log, 20, **options).gain
    low, high = plan(fit_arms(log), log, 20, **options).gain.interval
    assert 0 < low < known.mean < high


@pytest.mark.parametrize(("pooling", "basis"), [("all", "group"), ("partial", "counts")])
def test_refits_use_no_traits_if_the_fit_uses_none(pooling, basis, folder):
    fitted = fit_arms(outreach_log(80, 60), pooling=pooling)
    fitted.save("arms.json", 1, 0.9, 4)
    assert load_fit("arms.json", load_instance("arms.json")).population.basis == basis
    population = stored_fit(fitted).population
    plain, by_traits = (
        Posterior(each).estimate(1)[:, :-1].std(axis=0).sum()
        for each in (population, population._replace(basis="traits"))
    )
    assert plain < by_traits
    assert basis != "group" or plain == pytest.approx(0)


def test_one_action_with_a_cost_gives_the_same_list(small):
    log = small[0].assign(action=small[0].action == "visit")
    fitted = fit_arms(log, pooling="none")
    costly = plan(fitted, log, 10.4, costs=2.5, episodes=0)
    assert costly.arms == plan(fitted, log, 4, episodes=0).arms
    assert costly.settings["policy"] == "whittle"


def test_arms_of_an_instance_may_differ_in_their_actions():
    still, up = Action(np.eye(2), [0, 1]), [[0, 1], [0, 1]]
    call, visit = Action(np.eye(2), [0, 1], {"hours": 1}), Action(up, [0, 1], {"hours": 2})
    arms = [
        Arm.from_actions({"wait": still, "call": call, "visit": visit}, name="a"),
        Arm.from_actions({"wait": still, "visit": visit}, name="b"),
    ]
    instance = Instance(arms, {"hours": 2}, 0.9, 3)
    log = {"arm": ["a", "b"], "time": [0, 0], "state": [0, 0], "action": ["call", "visit"]}
    week = plan(instance, log, {"hours": 2}, episodes=10)
    assert week.actions == {"a": "visit"}
    assert [row["belief"] for row in week.ranking] == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match="gives 'b' the action 'call'"):
        plan(instance, log | {"action": ["call", "call"]}, {"hours": 2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": {"text": 1, "call": 1}}, "arm '0': action 'visit': its cost is missing"),
        ({"costs": COSTS | {"vist": 1}}, "unknown action 'vist'"),
        ({"costs": COSTS | {"call": -1}}, "arm '0'.*action 'call'.*negative"),
        ({"costs": COSTS | {"none": 1}}, "the passive one"),
        ({"costs": BY_RESOURCE}, "unknown resource"),
        ({"costs": COSTS, "at_most": False}, "at_most"),
        ({"policy": "whittle"}, "lagrangian"),
    ],
)
def test_bad_costs_are_explained(small, options, message):
    with pytest.raises(InputError, match=message):
        plan(small[1], small[0], 5, **options)


def test_from_a_log_with_actions_to_a_list_by_commands(rmab, small):
    small[0].to_csv("calls.csv", index=False)
    assert "'visit' changes" in rmab("fit calls.csv --out arms.json").out
    assert load_instance("arms.json").action_names(0) == tuple(ENGAGING)
    command = "plan arms.json --log calls.csv --horizon 3 --budget hours=8,cars=1 --cost"
    costs = "text:hours=0.1,call:hours=1,visit:hours=3,visit:cars=1"
    data = rmab(command, costs, "--episodes", 200, "--json").json()
    expected = plan(*small[::-1], {"hours": 8, "cars": 1}, costs=BY_RESOURCE, horizon=3, episodes=0)
    assert {row["arm"]: row["action"] for row in data["plan"]} == expected.actions
    assert data["gain"][0]["includes_fit_error"]
    rows = csv.DictReader(io.StringIO(rmab(command, costs, "--episodes", 0, "--csv").out))
    assert {row["arm"]: row["action"] for row in rows} == expected.actions
    without_costs = rmab("plan arms.json --log calls.csv --budget 3 --horizon 3 --episodes 0")
    assert "taken to cost 1" in without_costs.out
