"""Logs whose rows hold what followed their action."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rmab_env import Arm, InputError, Instance, fit_arms
from rmab_experiments import plan

P, A = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.4, 0.6], [0.05, 0.95]])
ROWS = [("a", 1, 0, 0), ("a", 4, 1, 1), ("b", 2, 0, 1), ("c", 3, 0, 0), ("c", 4, None, 1)]


def trial():
    rng = np.random.default_rng(0)
    sent = rng.integers(2, size=2_000)
    outcome = (rng.random(2_000) < 0.3 + 0.5 * sent) * 1
    ids, weeks = np.divmod(np.arange(2_000), 20)
    return pd.DataFrame({"id": ids, "week": weeks, "action": sent, "outcome": outcome})


def test_a_randomised_effect_is_recovered_and_the_file_keeps_the_order(rmab):
    log = trial()
    with pytest.raises(InputError, match="--state-seen after"):
        fit_arms(log)
    fitted = fit_arms(log, pooling="all", state_seen="after")
    assert 0.4 < fitted.effects[0]["low"] < 0.5 < fitted.effects[0]["high"] < 0.6
    fitted.save("arms.json", 1, 0.9, 3)
    week = plan("arms.json", log, 10, episodes=16)
    assert week.now == 20
    last = log.groupby("id").outcome.last()
    assert all(row["belief"][1] == last[int(row["arm"])] for row in week.ranking)
    log.to_csv("log.csv", index=False)
    report = rmab("fit log.csv --pooling all --state-seen after --json").json()
    for top in (repr(fitted).splitlines()[:1], report["headlines"], week.headlines):
        assert any("the one after its action" in line for line in top)

    data = json.loads(Path("arms.json").read_text())
    del data["fit"]["reading"]["state_seen"]  # as an earlier release wrote it
    Path("arms.json").write_text(json.dumps(data))
    assert "the one before its action" in plan("arms.json", log, 10, episodes=0).headlines[1]


def planned(rows, **more):
    arms = [Arm(P, [0, 1], [0.5, 0.5], A, [0, 1], name) for name in "abc"]
    log = pd.DataFrame(rows, columns=["arm", "time", "state", "action"])
    return plan(Instance(arms, 1, 0.9, 3), log, 1, state_seen="after", episodes=0, **more)


@pytest.mark.parametrize(("now", "rests"), [(None, 0), (5, 0), (7, 2)])
def test_beliefs_start_from_the_state_that_followed_the_action(now, rests):
    week = planned(ROWS, now=now)
    assert week.now == 5 + rests
    expected = {"a": ([0, 1], 4), "b": ((P @ P)[0], 2), "c": (A[0], 3)}
    for row in week.ranking:
        belief, time = expected[row["arm"]]
        assert row["belief"] == pytest.approx(belief @ np.linalg.matrix_power(P, rests))
        assert (row["last_time"], row["age"]) == (time, week.now - time)


def test_now_and_drop_after_go_by_the_dates_of_the_rows():
    assert planned(ROWS, now=4).ranking == planned([x for x in ROWS if x[1] < 4]).ranking
    for slots, kept in ((1, "a"), (2, "ac"), (3, "abc")):
        for now in (None, 7):
            ranking = planned(ROWS, drop_after=slots, now=now).ranking
            assert {row["arm"] for row in ranking} == set(kept)
