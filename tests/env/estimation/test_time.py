"""A change over time is not credited to acting, and names change nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from rmab_env import fit_arms
from rmab_experiments import plan


def declining_log(share, people=300, weeks=16):
    """Calls do nothing, and the log-odds of state 1 fall from 1.5 above their base to 1.5 below."""
    rng, weeks_rows = np.random.default_rng(0), []
    state = rng.integers(2, size=people)
    for week, drift in enumerate(np.linspace(1.5, -1.5, weeks)):
        called = (rng.random(people) < share(week / weeks)) * 1
        columns = {"arm": np.arange(people), "time": week, "state": state, "action": called}
        weeks_rows.append(pd.DataFrame(columns))
        state = (rng.random(people) < expit(2 * state - 1 + drift)) * 1
    return pd.concat(weeks_rows)


def test_a_decline_is_not_blamed_on_calls_and_survives_saving(tmp_path):
    log = declining_log(lambda elapsed: 0.05 + 0.6 * elapsed)
    fitted = fit_arms(log, [0, 1], pooling="all")
    assert fitted.effects[0]["low"] < 0 < fitted.effects[0]["high"]
    for matrix in (fitted.arms[0].transition, fitted.arms[0].active_transition):
        assert matrix[:, 1] == pytest.approx(expit([-2.3, -0.3]), abs=0.08)
    fitted.save(path := tmp_path / "arms.json", 30, 0.9, 3)
    assert '"rows"' not in path.read_text()
    own, saved = (plan(x, log, 30, discount=0.9, horizon=3, episodes=32) for x in (fitted, path))
    assert saved.gain.interval == pytest.approx(own.gain.interval)


def test_no_effect_or_gain_is_stated_if_the_date_decides_the_calls():
    log = declining_log(lambda elapsed: elapsed >= 0.5)
    fitted = fit_arms(log, [0, 1])
    week = plan(fitted, log, 30, horizon=3)
    assert (fitted.effects, week.gain) == ([], None)
    assert week.headlines[0] == fitted.findings()[0]
    assert "cannot tell acting from a change over time" in week.headlines[0]


def test_names_do_not_change_an_effect():
    log = declining_log(lambda _: 0.5, people=7, weeks=10)
    one, other = (fit_arms(x, [0, 1]).effects[0] for x in (log, log.assign(arm=log.arm * 3 % 7)))
    assert one == pytest.approx(other, abs=1e-4)
