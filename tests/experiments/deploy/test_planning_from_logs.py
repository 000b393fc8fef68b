import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rmab_baselines import optimal_value
from rmab_env import Arm, InputError, Instance, TooLargeError, fit_arms
from rmab_env.suite.example_log import ENGAGING, example_log
from rmab_experiments import exact_value, plan
from rmab_experiments.deploy import present
from rmab_policies import finite_horizon_index, whittle_index

P, A = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.4, 0.6], [0.05, 0.95]])
STATES = ["low", "high"]  # not in the log's own order, which is sorted
ROWS = [
    ("a", 1, "low", 1), ("a", 4, None, 1),
    ("b", 2, "high", 0),
    ("c", 0, "high", 1), ("c", 5, "low", 0),
    ("d", 5, None, 0),
]  # fmt: skip
REWARD = {"dormant": 0, "engaged": 1}


def log_of(rows=ROWS):
    return pd.DataFrame(rows, columns=["arm", "time", "state", "action"])


def arm_of(name, initial=(0.5, 0.5), reward=(0, 1), **more):
    return Arm(P, reward, initial, A, [0, 1], name, state_names=STATES, **more)


def instance_of(**more):
    return Instance([arm_of(name, **more) for name in "abcd"], 1, 0.9, 4)


def power(slots):
    return np.linalg.matrix_power(P, slots)


BELIEFS = {"a": A[0] @ power(2) @ A @ P, "b": power(4)[1], "c": P[0], "d": P.mean(axis=0)}


def by_arm(found):
    return {row["arm"]: row for row in found.ranking}


@pytest.mark.parametrize("episodes", [0, 2])
def test_the_list_has_each_belief_its_index_and_the_last_sighting(episodes):
    found = plan(instance_of(), log_of(), 2, episodes=episodes)
    indices = {name: whittle_index(arm_of(name), w, 0.9) for name, w in BELIEFS.items()}
    assert found.arms == sorted(indices, key=indices.get, reverse=True)[:2]
    for name, row in by_arm(found).items():
        assert row["belief"] == pytest.approx(BELIEFS[name], abs=1e-14)
        assert row["score"] == pytest.approx(indices[name], abs=1e-9)
    frame = pd.DataFrame(found.ranking).set_index("arm")
    assert frame.loc["a", ["last_state", "last_time", "age"]].tolist() == ["low", 1, 5]
    assert frame["note"].to_dict() == {"a": "", "b": "", "c": "", "d": "never seen"}
    assert found.now == 6
    assert (found.gain is None) == (episodes == 0)


def test_policy_discount_and_horizon_set_the_score():
    found = plan(instance_of(), log_of(), 1, policy="finite-horizon", discount=0.7, horizon=3)
    for name, row in by_arm(found).items():
        expected = finite_horizon_index(arm_of(name), BELIEFS[name], 0.7, 3)
        assert row["score"] == pytest.approx(expected)


def test_the_gain_matches_exact_values_from_the_present_beliefs():
    found = plan(instance_of(), log_of(), 1, policy="optimal", episodes=20_000)
    waiting_longest = Instance([arm_of(name, BELIEFS[name]) for name in "dbca"], 1, 0.9, 4)
    turns = exact_value(waiting_longest, "round-robin")
    assert found.round_robin.mean == pytest.approx(turns, abs=4 * found.round_robin.stderr)
    gain = optimal_value(waiting_longest) - turns
    assert found.gain.mean == pytest.approx(gain, abs=4 * found.gain.stderr)
    assert gain > 10 * found.gain.stderr
    assert found.headlines[0].startswith("If the arms' matrices are exact")
    assert not plan(instance_of(), log_of(), 1, policy="round-robin").gain.samples.any()


def test_only_a_default_horizon_is_shortened_and_no_score_changes(monkeypatch):
    monkeypatch.setattr(present, "_INDICES", 1)
    instance = instance_of().replace(horizon=30)
    short, full = (plan(instance, log_of(), 1, horizon=h, episodes=2) for h in (None, 30))
    assert (short.settings["horizon"], full.settings["horizon"]) == (4, 30)
    assert short.ranking == full.ranking
    assert ["shortened" in repr(each) for each in (short, full)] == [True, False]


def test_many_copies_of_a_noisy_arm_share_a_table_that_is_close_to_the_index():
    signals, rng = [[0.8, 0.2], [0.3, 0.7]], np.random.default_rng(0)
    arms = [arm_of(f"n{n}", observation=signals) for n in range(25)]
    rows = [(arm.name, t, rng.choice(STATES), 1) for arm in arms for t in rng.choice(9, 3, False)]
    found = plan(Instance(arms, 1, 0.9, 12), log_of(rows), 3, episodes=2)
    frame = pd.DataFrame(found.ranking)
    indices = whittle_index(arms[0], frame["belief"].tolist(), 0.9)
    assert frame["score"].to_numpy() == pytest.approx(indices, abs=0.01)


def test_rows_from_now_on_are_counted_and_not_used():
    found = plan(instance_of(), log_of(), 1, now=4, episodes=0)
    earlier = ROWS[:1] + ROWS[2:4] + ROWS[5:]
    assert found.ranking == plan(instance_of(), log_of(earlier), 1, now=4).ranking
    assert "Left out 3 of 6 rows" in repr(found)
    early = plan(instance_of(), log_of(), 1, now=-3, episodes=0)
    assert {row["note"] for row in early.ranking} == {"never seen"}


def test_observed_arms_use_their_state_now_or_the_mean_index():
    instance = instance_of(observed=True)
    indices = whittle_index(instance.arms[0], np.eye(2), 0.9)
    found = plan(instance, log_of(), 1, now=5)
    assert (by_arm(found)["c"]["score"], by_arm(found)["c"]["age"]) == (indices[0], 0)
    assert by_arm(found)["b"]["score"] == pytest.approx(power(3)[1] @ indices)
    assert "(a heuristic): 3 arms" in repr(found)
    with pytest.raises(InputError, match="3 are not known now"):
        plan(instance, log_of(), 1, now=5, policy="rollout")


def test_noisy_arms_follow_bayes_rule(monkeypatch):
    signals = np.array([[0.8, 0.2], [0.3, 0.7]])
    instance = instance_of(observation=signals)
    row = by_arm(plan(instance, log_of(), 1, policy="myopic", episodes=2))["c"]
    belief = (0.5 * signals[:, 1] @ A @ power(4) * signals[:, 0]) @ P
    assert row["belief"] == pytest.approx(belief / belief.sum())
    with pytest.raises(InputError, match="'b' as 'high', which by its signal matrix no state"):
        plan(instance_of(observation=[[1, 0], [1, 0]]), log_of(), 1)
    monkeypatch.setattr(present, "MAX_NOISY_KINDS", 3)
    with pytest.raises(TooLargeError, match="4 distinct noisy"):
        plan(instance, log_of(), 1)


def test_budgets_that_cannot_or_need_not_be_spent():
    found = plan(instance_of(), log_of(), 9, unavailable=["a", "nobody"], episodes=2)
    assert sorted(found.arms) == ["b", "c", "d"]
    assert "only 3 available arms" in repr(found)
    assert "matched no arm: 'nobody'" in repr(found)
    assert plan(instance_of(), log_of(), 1, unavailable=list("abcd")).rows() == []
    costly = instance_of(reward=(-1, 0))
    scores = by_arm(plan(costly, log_of(), 4, episodes=0))
    worthwhile = plan(costly, log_of(), 4, at_most=True, episodes=2).arms
    assert set(worthwhile) == {name for name, row in scores.items() if row["score"] > 0}
    assert 0 < len(worthwhile) < 4


@pytest.mark.parametrize(
    ("text", "left"),
    [
        *((text, "bd") for text in ["a\r\nc\r\n", "a, c", "\ufeffid\na\n\nc", '"a"\n"c"\n']),
        ('n;patient_id;why\n1;a;away\n2;c;"b"', "d"),  # a known name counts in any column
    ],
)
def test_files_of_unavailable_arms(text, left, folder):
    Path("away.txt").write_text(text, encoding="utf-8")
    found = plan(instance_of(), log_of(), 4, unavailable=Path("away.txt"), episodes=0)
    assert sorted(found.arms) == list(left)
    assert "matched no arm" not in repr(found)


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        ([*ROWS, ("b", 3, "gone", 1)], {}, "'gone'.*'low', 'high'.*--missing gone"),
        ([("b", 3, "gone", 1)], {"states": ["gone"]}, "at 3 the log shows 'b' as 'gone'"),
        ([("x", 0, "low", 1)], {}, "none is among the arms"),
        (ROWS, {"now": "2025-01-01"}, "times are numbers"),
        (ROWS, {"episodes": 1}, "no interval"),
        (ROWS, {"policy": "agent.zip"}, "tied to its own instance"),
    ],
)
def test_refusals(rows, more, message):
    with pytest.raises(InputError, match=message):
        plan(instance_of(), log_of(rows), 1, **more)


def test_an_arm_without_a_row_is_left_out():
    found = plan(instance_of(), log_of(ROWS[2:]), 4, episodes=0, slot=1)
    assert sorted(found.arms) == ["b", "c", "d"]
    assert "Left out 1 arm with no row in the log." in found.notes


def test_an_unavailable_name_matches_however_its_accent_is_stored():
    instance = Instance([arm_of("a"), arm_of("Jos\u00e9")], 1, 0.9, 4)
    assert plan(instance, log_of(), 2, unavailable="Jose\u0301", episodes=0).arms == ["a"]


def test_a_new_arm_without_a_pooled_one_is_named():
    found = plan(instance_of(), log_of([*ROWS, ("x", 0, "low", 1)]), 9, episodes=0)
    assert len(found.arms) == 4
    assert "without a model: 'x'" in repr(found)


def test_the_example_log_is_labelled_and_fits_the_chances_that_made_it():
    frame = pd.read_csv(io.StringIO(example_log()))
    assert example_log() == example_log()
    assert frame["id"].str.startswith("synthetic-").all()
    fitted = fit_arms(frame, REWARD, pooling="all")
    for name, ends in zip(fitted.groups, fitted.group_intervals[..., 1, :], strict=True):
        assert np.abs(ends.mean(axis=-1) - ENGAGING[name]).max() < 0.15


def test_from_a_log_to_a_list_by_commands(rmab):
    rmab("export example-log calls.csv")
    assert "--force" in rmab("export example-log calls.csv", status=2).err
    rmab("fit calls.csv --reward dormant=0,engaged=1 --out arms.json")
    with Path("calls.csv").open("a") as file:
        file.write("=new,2025-10-06,dormant,0,north\n")
    command = "plan arms.json --log calls.csv --budget 5 --horizon 4 --episodes 50"
    data = rmab(command, "--json", "--all", "--unavailable", "synthetic-001,synthetic-002").json()
    assert data["now"] == "2025-10-13"
    assert [row["activate"] for row in data["plan"]] == [True] * 5 + [False] * 194
    (gain,) = data["gain"]
    assert gain["includes_fit_error"]
    assert 0 < gain["mean_per_slot"] < gain["mean"] < gain["high"]
    (new,) = (row for row in data["plan"] if row["note"] == "new")
    pooled = fit_arms(pd.read_csv(io.StringIO(example_log())), REWARD).groups["north"]
    assert new["belief"] == pytest.approx(pooled.transition[0])
    printed = rmab(command, "--csv", "--all", "--now", "2025-10-15", "--episodes", 0)
    rows = list(csv.DictReader(io.StringIO(printed.out)))
    assert "'=new" in {row["arm"] for row in rows}
    assert "slot of 2025-10-13" in printed.err
    assert rows[0]["arm"].lstrip("'") in rmab(command).out
