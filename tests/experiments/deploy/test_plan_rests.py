"""Plans under `min_rest` and `max_rest`, which are counted from the log."""

import functools

import numpy as np
import pandas as pd
import pytest

from rmab_env import Action, Arm, InputError, Instance, fit_arms, save_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments.deploy import gain, planning

plan = functools.partial(planning.plan, slot=1)
MOVES = [[0.9, 0.1], [0.3, 0.7]]


def arms(count, **settings):
    """A higher number pays more, so it is called unless a rule says otherwise."""
    each = [Arm(MOVES, [n + 1, n + 1.1], name=str(n)) for n in range(count)]
    return Instance(each, **{"budget": 1, "discount": 0.9, "horizon": 6} | settings)


def log_of(rested, uncalled=()):
    """A log whose next slot is 20. Its last row has no action."""
    rows = [(n, 19 - x, 1, 1) for n, x in enumerate(rested) if n not in uncalled]
    rows += [(n, 20 - rested[n], 1, 0) for n in uncalled]
    rows += [(int(np.argmax(rested)), 19, 1, 0)] * all(row[1] < 19 for row in rows)
    return pd.DataFrame(rows, columns=["arm", "time", "state", "action"])


def notes(found):
    return {row["arm"]: row["note"].split(",")[0] for row in found.ranking if row["note"]}


def test_min_rest_bars_an_arm_after_an_action_but_not_after_its_first_row():
    found = plan(arms(5), log_of([5, 2, 1, 1, 0], uncalled=[3]), 4, min_rest=2, episodes=0)
    assert found.arms == ["3", "1", "0"]
    assert notes(found) == {"2": "resting", "4": "resting"}
    assert "Held back by min_rest: 2 arms." in found.notes
    assert found.settings["min_rest"] == 2


def test_the_longest_overdue_go_first_and_the_others_are_counted():
    log = log_of([5, 9, 7, 4, 3, 0], uncalled=[2])
    found = plan(arms(6), log, 2, max_rest=3, episodes=0)
    assert found.arms == ["2", "1"]
    assert notes(found) == dict.fromkeys("0123", "overdue") | {"4": "due"}
    assert any(x.startswith("Still overdue") and x.endswith(": 2 arms.") for x in found.notes)
    assert plan(arms(6), log, 2, max_rest=3, unavailable=["1"], episodes=0).arms == ["2", "0"]


@pytest.mark.parametrize("policy", ["whittle", "myopic", "lagrangian", "finite-horizon"])
@pytest.mark.parametrize("horizon", [1, 6, np.inf])
def test_some_are_called_early_whatever_the_horizon(policy, horizon):
    if (policy, horizon) != ("finite-horizon", np.inf):
        options = {"policy": policy, "horizon": horizon, "episodes": 0}
        found = plan(arms(6), log_of([4, 4, 4, 0, 0, 0]), 2, max_rest=5, **options)
        assert found.arms == ["5", "2"]
        if policy != "lagrangian":  # whose own scores may already favour that arm
            assert notes(found) == {"2": "due soon"}


def test_a_newcomer_does_not_take_the_place_of_an_arm_that_is_due():
    log = log_of([3, 1], uncalled=[1])
    assert plan(arms(2), log, 1, min_rest=3, max_rest=3, episodes=0).arms == ["0"]


@pytest.mark.parametrize("state_seen", ["before", "after"])
def test_rests_are_counted_from_the_dates_of_the_rows(state_seen):
    log, options = log_of([4, 4, 1, 0], uncalled=[1]), {"state_seen": state_seen, "episodes": 0}
    found = plan(arms(4), log, 3, min_rest=1, max_rest=4, **options)
    assert notes(found) == {"0": "due", "1": "due", "3": "resting"}


def test_a_rule_that_can_never_be_kept_is_refused_with_the_arithmetic():
    with pytest.raises(InputError, match="30 arms at budget 2 need max_rest of 14 or more"):
        plan(arms(30), log_of([1] * 30), 2, max_rest=13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_rest": -1}, "at least 0"),
        ({"max_rest": 2.5}, "whole number"),
        ({"max_rest": [3, 3, 3]}, "one max_rest for all arms"),
        ({"min_rest": 4, "max_rest": 3}, "above its max_rest"),
        ({"min_rest": 1, "at_most": False}, "there are rules"),
    ],
)
def test_bad_rests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan(arms(3), log_of([1, 2, 3]), 1, **options)


def test_an_instances_own_rests_are_the_default(tmp_path):
    instance = arms(4, budget=2, min_rest=1, max_rest=1)
    save_instance(instance, tmp_path / "arms.json")
    for source in (instance, tmp_path / "arms.json", "adherence:arms=4,budget=2,max_rest=1"):
        found = plan(source, log_of([0, 1, 0, 1]), 2, episodes=0)
        assert [row["note"] for row in found.rows()] == ["due", "due"]


def test_no_gain_is_stated_if_the_past_leaves_no_way_to_keep_both_rules():
    found = plan(arms(4), log_of([0, 0, 0, 3]), 1, min_rest=3, max_rest=3)
    assert (found.arms, found.gain) == (["3"], None)
    assert any(note.startswith("No gain is stated") for note in found.notes)


@pytest.mark.parametrize("seed", range(12))
def test_weekly_plans_clear_any_backlog_and_then_keep_both_rules(seed):
    rng = np.random.default_rng(seed)
    most, budget = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    least, count = int(rng.integers(most + 1)), budget * (most + 1) - seed % 2
    rested = rng.integers(0, 6, count)
    log, options = log_of(rested), {"min_rest": least, "max_rest": most, "episodes": 0}
    for week in range(3 * most + 4):
        found = plan(arms(count), log, budget, now=20 + week, **options)
        called = np.isin(np.arange(count), list(map(int, found.arms)))
        assert (rested[called] >= least).all()
        rested = (rested + 1) * ~called
        assert rested.max() <= most or week < 2 * most + 1
        rows = [(n, 20 + week, 1, 1) for n in np.flatnonzero(called)]
        log = pd.concat([log, pd.DataFrame(rows, columns=log.columns, dtype=int)])


@pytest.fixture
def steps(monkeypatch):
    """The rests before each simulated step, and whether each arm then acted."""
    taken, step = [], Simulator.step

    def watched(self, chosen):
        taken.append((self.view().rested, chosen > 0))
        step(self, chosen)

    monkeypatch.setattr(Simulator, "step", watched)
    return taken


def check_rests(steps, least, most):
    assert steps
    for rested, acted in steps:
        assert (rested[acted] >= least).all()
        assert (rested[~acted] < most).all()


def test_the_gain_is_that_of_two_policies_that_keep_the_rules():
    # Arm 2 must be called by slot 2, and arms 0 and 1 by slot 1, whatever the horizon.
    each = [Arm(MOVES, [n + 1] * 2, name=str(n)) for n in range(3)]
    found = plan(Instance(each, 1, 0.5, 2), log_of([1, 1, 0]), 1, max_rest=2, episodes=2)
    assert found.round_robin.mean in (1 + 2 / 2, 2 + 1 / 2)
    assert found.gain.mean + found.round_robin.mean == pytest.approx(2 + 1 / 2)


@pytest.mark.parametrize("costs", [None, {"call": 2, "visit": 5}])
def test_a_fits_gain_keeps_the_rules_in_every_world(costs, steps, monkeypatch):
    rng, kinds = np.random.default_rng(0), ["none"] * 8 + ["call", "visit" if costs else "call"]
    log = pd.DataFrame([(n, t) for n in range(23) for t in range(30)], columns=["arm", "time"])
    log["action"] = rng.choice(kinds, len(log))
    log["state"] = 1 * (rng.random(len(log)) < 0.3 + 0.4 * (log.action.shift() != "none"))
    monkeypatch.setattr(gain, "REFITS", 2)
    monkeypatch.setattr(gain, "_ARMS_FOR_OPTIMISM", 0)
    monkeypatch.setattr(gain, "_FEWEST_ARMS", 9)  # whose share of the budget is too small
    options = {"min_rest": 2, "max_rest": 7, "horizon": 5, "episodes": 4, "costs": costs}
    found = plan(fit_arms(log, pooling="all"), log, 6 if costs else 3, **options)
    assert found.includes_fit_error
    check_rests(steps, 2, 7)


def test_an_unknown_state_gets_only_what_every_state_allows():
    actions = {"wait": Action(MOVES, [0, 0]), "mend": Action(MOVES, [5, 5], allowed=[False, True])}
    each = [Arm.from_actions(actions, observed=True, name=str(n)) for n in range(2)]
    log = {"arm": [0, 1], "time": [1, 0], "state": [1, 1], "action": [0, 0]}
    assert plan(Instance(each, 2, 0.9, 4), log, 2, now=1, episodes=0).arms == ["0"]


def test_the_command_takes_both_rests(rmab):
    log_of([7, 2, 1, 0]).to_csv("log.csv", index=False)
    flags = "--log log.csv --slot 1 --budget 2 --min-rest 2 --max-rest 4 --episodes 4 --all --json"
    shown = rmab(f"plan adherence:arms=4 -p lagrangian {flags}")
    assert '"max_rest": 4' in shown.out
    assert (shown.out.count('"overdue'), shown.out.count('"resting')) == (1, 2)
