"""A change over time is not credited to acting, and names change nothing."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from rmab_env import fit_arms, read_log
from rmab_env.estimation.likelihood import expected_counts
from rmab_env.estimation.patterns import ArmEvidence
from rmab_env.estimation.problem import FitProblem
from rmab_env.estimation.timeline import TERMS, Timeline
from rmab_env.estimation.traits import BUMPS, Traits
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


def declining_chain(states, drift):
    return softmax(1.5 * np.eye(states) + drift * np.linspace(-0.5, 0.5, states), axis=1)


def log_with_gaps(states, seen, people, weeks=20):
    """Calls do nothing, and grow more frequent as everyone declines. An unseen state is blank."""
    rng, weeks_rows = np.random.default_rng(1), []
    state = rng.integers(states, size=people)
    for week, drift in enumerate(np.linspace(2, -2, weeks)):
        called = (rng.random(people) < 0.05 + 0.6 * week / weeks) * 1
        shown = np.where((rng.random(people) < seen) | (week == 0), state, np.nan)
        columns = {"arm": np.arange(people), "time": week, "state": shown, "action": called}
        weeks_rows.append(pd.DataFrame(columns))
        laws = declining_chain(states, drift)[state]
        state = (laws.cumsum(axis=1) < rng.random((people, 1))).sum(axis=1)
    return pd.concat(weeks_rows, ignore_index=True)


def without_blanks(log):
    return log[log.state.notna() | (log.action > 0)]


def test_both_likelihoods_with_terms_match_products_of_matrices():
    log = read_log(without_blanks(log_with_gaps(3, seen=0.4, people=6)))
    rng = np.random.default_rng(2)
    means, terms = rng.normal(size=(1, 7, 3)), rng.normal(size=(TERMS, 3, 3))
    problem = FitProblem(log, 3, True, None, 0, Timeline.of(log), terms)
    (cell, design), expected = problem.cells, np.zeros(6)
    for arm in range(6):
        own = np.flatnonzero(log.arm == arm)
        actions = dict(zip(log.slot[own], log.action[own], strict=True))
        for start, stop in itertools.pairwise(own[log.state[own] >= 0]):
            shift = np.tensordot(design[cell[stop]], terms, 1)
            matrices, law = softmax(means[0, :-1].reshape(2, 3, 3) + shift, axis=2), np.eye(3)
            for slot in range(log.slot[start], log.slot[stop]):
                law = law @ matrices[actions.get(slot, 0)]
            expected[arm] += np.log(law[log.state[start], log.state[stop]])
    models = softmax(means, axis=2)
    assert expected_counts(problem.by_arm(), models.repeat(6, 0))[0] == pytest.approx(expected)
    evidence, traits = ArmEvidence(problem), Traits(means, means[:0], np.zeros(BUMPS), terms)
    first_states = np.log(models[0, -1, log.state[log.slot == 0]]).sum()
    total = evidence.weigh(evidence.table(traits), np.ones(1), np.ones(6))[0]
    assert total == pytest.approx(expected.sum() + first_states)


@pytest.fixture
def without_traits(monkeypatch):
    """These arms are alike, and looking for traits would take most of the time."""
    monkeypatch.setattr("rmab_env.estimation.trait_fitting._FEWEST_ARMS", np.inf)


@pytest.mark.usefixtures("without_traits")
@pytest.mark.parametrize(("states", "seen"), [(2, 0.5), (3, 0.6)])
def test_a_decline_is_not_blamed_on_calls_with_gaps_or_three_states(states, seen):
    fitted = fit_arms(without_blanks(log_with_gaps(states, seen, 1_000)), pooling="all")
    effect, last_move = fitted.effects[0], declining_chain(states, np.linspace(2, -2, 20)[-2])
    low, high = np.moveaxis(fitted.group_intervals[0], -1, 0)
    assert -0.04 < effect["low"] < 0 < effect["high"] < 0.04  # without the terms it is near -0.1
    assert ((low < last_move) & (last_move < high)).mean() > 0.8
    assert fitted.arms[0].transition == pytest.approx(last_move, abs=0.1)


def test_blank_rows_change_no_term():
    log = read_log(log_with_gaps(2, seen=0.4, people=20))
    rows = np.flatnonzero((log.state >= 0) | (log.action > 0))
    (cell, design), (own_cell, own_design) = (
        FitProblem(each, 2, True, None, 0, Timeline.of(log)).cells for each in (log, log.take(rows))
    )
    assert len(rows) < len(log.arm)
    assert design[cell[rows]] == pytest.approx(own_design[own_cell])
