import dataclasses
import math

import numpy as np
import pytest
from logs import simulated_log
from scipy.optimize import minimize
from scipy.special import softmax

from rmab_env import InputError, fit_arms
from rmab_env.model.log import Log
from rmab_experiments import plan

P = np.array([[0.8, 0.15, 0.05], [0.2, 0.6, 0.2], [0.1, 0.2, 0.7]])
A = np.array([[0.3, 0.3, 0.4], [0.1, 0.4, 0.5], [0.05, 0.05, 0.9]])
STICKY, HELPED = np.array([[0.9, 0.1], [0.25, 0.75]]), np.array([[0.5, 0.5], [0.1, 0.9]])
BLUR = np.array([[0.8, 0.15, 0.05], [0.1, 0.2, 0.7]])


def plain_log_likelihood(log, passive, active, observation=None, initial=None):
    """The forward recursion, one slot at a time."""
    signals, total = np.eye(len(passive)) if observation is None else observation, 0.0
    for n in range(len(log.arms)):
        own = log.arm == n
        rows = dict(
            zip(log.slot[own], zip(log.state[own], log.action[own], strict=True), strict=True)
        )
        law = None
        for slot in range(max(rows, default=-1) + 1):
            signal, action = rows.get(slot, (-1, 0))
            if signal >= 0:
                first = np.ones(len(passive)) if initial is None else initial
                law = (first if law is None else law) * signals[:, signal]
                total, law = total + math.log(law.sum()), law / law.sum()
            if law is not None:
                law = law @ (active if action else passive)
    return total


def typed(*arms):
    """A log from a string per arm: a digit for each sighting, and a dot for each gap."""
    rows = [
        (n, t, int(c), 1) for n, text in enumerate(arms) for t, c in enumerate(text) if c != "."
    ]
    columns = np.array(rows).T
    names = (
        tuple(map(str, range(len(arms)))),
        tuple(map(str, range(columns[2].max() + 1))),
        ("all",),
    )
    return Log(*names, np.zeros(len(arms), int), *columns, False)


@pytest.mark.parametrize(("observation", "unanswered"), [(None, 0), (None, 0.3), (BLUR, 0.2)])
def test_the_fit_is_the_maximum_that_a_general_optimiser_finds(observation, unanswered):
    log = simulated_log(
        np.random.default_rng(0), STICKY, HELPED, 4, 120, 0.5, observation, unanswered
    )
    fitted = fit_arms(log, pooling="all", action_effect=True, observation=observation)

    def at(passive, active, initial):
        return plain_log_likelihood(
            log, passive, active, observation, None if observation is None else initial
        )

    def loss(logits):
        rows = softmax(np.column_stack([logits, 0 * logits]), axis=1)
        return -at(rows[:2], rows[2:4], rows[4])

    arm = fitted.arms[0]
    assert fitted.log_likelihood == pytest.approx(
        at(arm.transition, arm.active_transition, arm.initial_belief), abs=1e-8
    )
    found = minimize(loss, [2.0, -1, 0, -2, 0], method="L-BFGS-B")
    assert fitted.log_likelihood == pytest.approx(-found.fun, abs=1e-3)


@pytest.mark.parametrize("prior", [0, 1.5])
def test_a_complete_log_gives_plain_counts(prior):
    log = simulated_log(np.random.default_rng(1), P, P, 3, 200, seen=1)
    log = dataclasses.replace(log, action=log.slot % 3 // 2, has_actions=True)
    counts, moved = np.zeros((3, 2, 3, 3)), np.flatnonzero(np.diff(log.arm) == 0)
    np.add.at(
        counts, (log.arm[moved], log.action[moved], log.state[moved], log.state[moved + 1]), 1
    )
    for pooling, seen in (("none", counts), ("all", [counts.sum(axis=0)] * 3)):
        fitted = fit_arms(log, pooling=pooling, prior=prior)
        for arm, own in zip(fitted.arms, np.add(seen, prior), strict=True):
            laws = own / own.sum(axis=2, keepdims=True)
            assert np.array([arm.transition, arm.active_transition]) == pytest.approx(
                laws, abs=1e-12
            )
        assert fitted.visits == pytest.approx(counts.sum(axis=3))
    assert "causal only if" in fitted.notes[-1]


def test_known_matrices_are_recovered_through_gaps(monkeypatch):
    log = simulated_log(np.random.default_rng(2), P, A, 10_000, 100, seen=0.45)
    monkeypatch.setattr("rmab_env.estimation.trait_fitting._WORK", 2e6)
    fitted = fit_arms(log, action_effect=True)
    assert fitted.strength >= 200
    assert any("fitted to a sample of" in note for note in fitted.notes)
    assert fitted.groups["all"].transition == pytest.approx(P, abs=0.03)
    assert fitted.groups["all"].active_transition == pytest.approx(A, abs=0.03)
    assert fitted.held_out.model - fitted.held_out.memoryless > fitted.held_out.margin


def test_a_gap_of_a_billion_slots_costs_no_more():
    log = typed("0011000111", "0110")
    far = dataclasses.replace(log, slot=np.where(log.slot == 9, 10**9, log.slot))
    fitted, near = fit_arms(far, pooling="all"), log.take(np.flatnonzero(log.slot < 9))
    arm = fitted.arms[0]
    expected = plain_log_likelihood(near, arm.transition, arm.transition) + math.log(
        arm.initial_belief[1]
    )
    assert fitted.log_likelihood == pytest.approx(expected)


def covered(fitted, passive, active):
    truth = np.stack(np.broadcast_arrays(passive, active), axis=-3)
    return (fitted.intervals[..., 0] <= truth) & (truth <= fitted.intervals[..., 1])


@pytest.mark.parametrize("observation", [None, BLUR])
def test_intervals_cover_95_in_100(observation):
    log = simulated_log(np.random.default_rng(3), STICKY, HELPED, 200, 2_000, 0.3, observation)
    fitted = fit_arms(log, pooling="none", action_effect=True, observation=observation)
    assert 0.92 < covered(fitted, STICKY, HELPED).mean() < 0.985


def test_partial_pooling_beats_both_extremes_and_covers():
    rng = np.random.default_rng(4)
    truth = np.stack(
        [rng.dirichlet(10 * row, 600) for row in np.array([[0.7, 0.3], [0.3, 0.7]])], axis=1
    )
    log = simulated_log(rng, truth, truth, 600, 50, seen=0.6)
    fits = {how: fit_arms(log, pooling=how) for how in ("none", "partial", "all")}
    errors = {
        how: np.square([arm.transition for arm in fit.arms] - truth).mean()
        for how, fit in fits.items()
    }
    assert errors["partial"] < 0.75 * min(errors["none"], errors["all"])
    assert 4 <= fits["partial"].strength <= 25
    assert covered(fits["partial"], truth, truth).mean() > 0.9


def test_arms_are_drawn_toward_their_own_group():
    truth = np.repeat([STICKY, STICKY[::-1]], 300, axis=0)
    log = simulated_log(np.random.default_rng(5), truth, truth, 600, 12, seen=0.7)
    fitted = fit_arms(dataclasses.replace(log, groups=("a", "b"), group_of=np.arange(600) // 300))
    assert np.array([arm.transition for arm in fitted.arms]) == pytest.approx(truth, abs=0.1)


def test_a_log_without_memory_shows_no_lead():
    fresh = np.array([[0.3, 0.7]] * 2)
    held_out = fit_arms(simulated_log(np.random.default_rng(6), fresh, fresh, 300, 40)).held_out
    assert abs(held_out.model - held_out.memoryless) < 0.005
    assert held_out.memoryless == pytest.approx(fresh[0] @ np.log(fresh[0]), abs=0.05)


@pytest.mark.parametrize(
    ("arms", "options", "phrase"),
    [
        (["0.0.0.1.1.1.1.0.0.0.0.1.1.1"] * 9, {}, "multiple of 2 slots"),
        (["0.0.0.1.1.1.1.0.0.0.0.1.1.1"] * 9, {}, "fit about as well"),
        (["0..0..1..1..0"], {"action_effect": True}, "cannot separate the active matrix"),
        (["001101"], {"action_effect": True}, "not identify transition from '0', '1'"),
        (["0012", "01.02"], {}, "after '2', so an arm there is taken to stay"),
        (["0011"], {}, "No reward was given"),
    ],
)
def test_what_a_log_cannot_identify_is_said(arms, options, phrase):
    assert any(phrase in note for note in fit_arms(typed(*arms), **options).notes)


def test_a_row_that_an_arm_never_visited_is_its_groups_and_has_a_wide_interval():
    fitted = fit_arms(typed("00000", "0110101"), [0, 1], pooling="none")
    assert fitted.visits[0, 0].tolist() == [4, 0]
    assert fitted.arms[0].transition[1] == pytest.approx([2 / 3, 1 / 3])
    assert np.ptp(fitted.intervals[0, 0, 1], axis=1).min() > 0.95
    assert not fit_arms(typed("0011", "1100"), [0, 1]).notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooling": "some"}, "unknown pooling"),
        ({"prior": -1}, "prior must be a positive"),
        ({"reward": [1, 2, 3]}, "a number for each of the states"),
        ({"reward": {"0": 1, "up": 2}}, "but the states are"),
        ({"observation": [[0.5, 0.6], [0.5, 0.5]]}, "row 0 sums to 1.1"),
        ({"observation": [[1], [1]]}, "observation has 1 columns"),
        ({"observation": [[1, 0], [1, 0]]}, "no state shows '1'"),
        ({"action_effect": "yes"}, "True or False"),
    ],
)
def test_bad_settings_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        fit_arms(typed("0101"), **options)


def test_a_log_without_a_move_is_refused():
    with pytest.raises(InputError, match="no arm is seen twice"):
        fit_arms(typed("0", "1"))


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("pooling", ["all", "partial", "none"])
def test_long_gaps_do_not_end_at_a_fully_mixed_chain(pooling, scale):
    """100 people seen twice, about half a year apart, of whom 9 in 10 are unchanged."""
    people = np.arange(100)
    gaps, first = (170 + people % 21) * scale, people % 2
    later = first ^ (people % 20 < 2)
    columns = (np.column_stack(pair).ravel() for pair in ((0 * gaps, gaps), (first, later)))
    log = Log(
        tuple(map(str, people)), ("0", "1"), ("all",), 0 * people, people.repeat(2), *columns,
        np.ones(200, int), False,
    )  # fmt: skip
    fitted = fit_arms(log, pooling=pooling)
    group = fitted.groups["all"].transition
    # Over a gap g, a symmetric chain stays with chance (1 + (2 stay - 1)^g) / 2, which is 0.9.
    assert 1 - np.diag(group) == pytest.approx((1 - 0.8 ** (1 / (180 * scale))) / 2, rel=0.05)
    low, high = fitted.group_intervals[0, 0, 0, 1]
    assert 0.3 * group[0, 1] < low < group[0, 1] < high < 3 * group[0, 1]
    if pooling != "none":
        assert fitted.log_likelihood == pytest.approx(90 * np.log(0.9) + 10 * np.log(0.1), abs=0.4)


def test_an_arm_alone_is_fitted_through_long_gaps():
    log = typed("0" * 10 + "1" * 10 + "0" * 11, "01")
    log = dataclasses.replace(log, slot=log.slot * 180 + log.slot % 2)
    assert np.diag(fit_arms(log, pooling="none").arms[0].transition).min() > 0.999


def test_states_without_an_order_need_rewards_by_name_wherever_rewards_count(tmp_path):
    log = {"arm": ["a"] * 4, "time": [0, 1, 2, 3], "state": ["came", "skipped", "came", "came"]}
    named = {"Skipped": 0, "came": 1}
    for rewards in ({}, {"reward": [0, 1]}, {"reward": named, "passive_reward": [0, 1]}):
        fitted = fit_arms(log, pooling="all", **rewards)
        assert fitted.arms[0].transition.ravel() == pytest.approx([0.5, 0.5, 1, 0])
        question = "reward came=NUMBER,skipped=NUMBER"
        with pytest.raises(InputError, match=question):
            fitted.instance(1, 0.9, 5)
        with pytest.raises(InputError, match=question):
            fitted.save(tmp_path / "arms.json", 1, 0.9, 5)
        with pytest.raises(InputError, match=question):
            plan(fitted, log, 1)
        with pytest.raises(InputError, match=question):
            fit_arms(log, action_effect=True, **rewards)
    for certain in ({"reward": named, "passive_reward": [0, 0]}, {"states": ["skipped", "came"]}):
        arm = fit_arms(log, pooling="all", **certain).instance(1, 0.9, 5).arms[0]
        assert dict(zip(arm.state_names, arm.reward, strict=True)) == {"skipped": 0, "came": 1}
