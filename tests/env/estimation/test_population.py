"""Partial pooling: a model of how arms differ."""

import dataclasses

import numpy as np
import pytest
from logs import simulated_log
from populations import Setting, run_programme

from rmab_env import fit_arms
from rmab_env.estimation.likelihood import expected_counts
from rmab_env.estimation.patterns import ArmEvidence, PatternTable
from rmab_env.estimation.pooling import departed
from rmab_env.estimation.problem import FitProblem

STICKY, HELPED = np.array([[0.9, 0.1], [0.25, 0.75]]), np.array([[0.5, 0.5], [0.1, 0.9]])
BLUR = np.array([[0.9, 0.08, 0.02], [0.05, 0.1, 0.85]])


@pytest.mark.parametrize(("observation", "unanswered"), [(None, 0), (None, 0.3), (BLUR, 0.2)])
def test_many_models_at_once_match_one_at_a_time(observation, unanswered):
    rng = np.random.default_rng(0)
    log = simulated_log(rng, STICKY, HELPED, 12, 60, 0.3, observation, unanswered)
    log = dataclasses.replace(log, groups=("a", "b"), group_of=np.arange(12) % 2)
    problem, models = FitProblem(log, 2, True, observation, 0), rng.dirichlet([1, 1], (7, 2, 5))
    found = [expected_counts(problem.by_arm(), each[log.group_of]) for each in models]
    scores, counts = map(np.array, zip(*found, strict=True))
    if observation is None:  # here the first state is drawn, and not given
        for arm in range(12):
            first = log.state[(log.arm == arm) & (log.state >= 0)][0]
            scores[:, arm] += np.log(models[:, arm % 2, -1, first])
            counts[:, arm, -1, first] += 1
    prior = rng.dirichlet(np.ones(7))
    scores += np.log(prior)[:, None]
    chances = np.exp(scores) / np.exp(scores).sum(axis=0)

    evidence = ArmEvidence(problem)
    table = PatternTable(evidence.patterns, np.moveaxis(models, 0, -1))
    total, met, arms = evidence.weigh(table, prior, np.ones(12))
    assert arms == pytest.approx(chances.sum(axis=1), abs=1e-7)
    assert total == pytest.approx(np.log(np.exp(scores).sum(axis=0)).sum())
    assert evidence.posteriors(table, prior, np.arange(12)) == pytest.approx(chances.T, abs=1e-8)
    expected = np.einsum("qn,qnrk,ng->grkq", chances, counts, np.eye(2)[log.group_of])
    assert table.expected_counts(met) == pytest.approx(expected, abs=1e-6)


def test_departures_are_dirichlet_posteriors():
    rng = np.random.default_rng(1)
    centres, counts = rng.dirichlet([2, 2, 2], (1, 7)), rng.integers(9, size=(1, 7, 3)) * 1.0
    posterior = (5 * centres + counts) / (5 + counts.sum(axis=2, keepdims=True))
    assert departed(centres, counts, np.inf, 5) == pytest.approx(posterior)
    many = [np.repeat(each, 20_000, axis=0) for each in (centres, counts)]
    spread = posterior * (1 - posterior) / (6 + counts.sum(axis=2, keepdims=True))
    assert departed(*many, np.inf, 5, rng).var(axis=0) == pytest.approx(spread[0], rel=0.08)
    centres[:, 3:6] = centres[:, :3]  # without an effect, a shared departure makes none
    both = counts[:, :3] + counts[:, 3:6] + 5 * centres[:, :3]
    shared = departed(centres, counts, 5, np.inf)
    assert shared[:, :3] == pytest.approx(both / both.sum(axis=2, keepdims=True))
    assert shared[:, 3:6] == pytest.approx(shared[:, :3])


def fitted_and_truth(setting, **options):
    programme = run_programme(setting, 0)
    fitted = fit_arms(programme.log, **options)
    return fitted, programme.matrices[[int(arm.name) for arm in fitted.arms]]


def test_calls_to_those_in_need_do_not_hide_the_effect():
    setting = Setting(1.2, 0.8, targeted=True, people=800)
    fitted, truth = fitted_and_truth(setting)
    effect = (truth[:, 1] - truth[:, 0])[..., 1].mean()
    lifts = [(arm.active_transition - arm.transition)[:, 1] for arm in fitted.arms]
    assert np.mean(lifts) == pytest.approx(effect, abs=0.025)
    assert fitted.effects[0]["effect"] == pytest.approx(np.mean(lifts))
    assert 0 < fitted.effects[0]["low"] < effect < fitted.effects[0]["high"]
    assert [(row["group"], row["state"]) for row in fitted.effects[1:3]] == [("0", "0"), ("0", "1")]
    ends = fitted.intervals
    assert 0.9 < ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean() < 0.99

    pooled, _ = fitted_and_truth(setting, pooling="all")
    assert np.mean([(a.active_transition - a.transition)[:, 1] for a in pooled.arms]) < effect / 2
    assert pooled.effects == fitted.effects


def test_a_log_without_an_effect_says_so():
    fitted, _ = fitted_and_truth(Setting(0.8, 0, targeted=True, people=300))
    assert fitted.findings()[0].startswith("The log does not show that acting has any effect")


def test_an_arm_with_a_long_history_leaves_the_family():
    rng, restless = np.random.default_rng(2), STICKY[::-1]
    crowd = simulated_log(rng, STICKY, STICKY, 200, 20, seen=1)
    lone = simulated_log(rng, restless, restless, 1, 3_000, seen=1)
    lone = dataclasses.replace(lone, arm=lone.arm + 200)
    rows = {
        key: np.append(getattr(crowd, key), getattr(lone, key))
        for key in ("group_of", "arm", "slot", "state", "action")
    }
    fitted = fit_arms(dataclasses.replace(crowd, arms=(*crowd.arms, "lone"), **rows))
    assert fitted.arms[-1].transition == pytest.approx(restless, abs=0.03)
    assert np.ptp(fitted.intervals[-1], axis=-1).max() < 0.08
    assert np.median([arm.transition for arm in fitted.arms], 0) == pytest.approx(STICKY, abs=0.04)


def test_arms_are_told_apart_through_signals_and_gaps():
    rng = np.random.default_rng(3)
    truth = np.array([[[0.95, 0.05], [0.3, 0.7]], [[0.7, 0.3], [0.05, 0.95]]])[np.arange(60) % 2]
    log = simulated_log(rng, truth, truth, 60, 100, 0.6, BLUR)
    fits = (fit_arms(log, observation=BLUR, pooling=how) for how in ("partial", "all"))
    partial, pooled = (np.square([a.transition for a in fit.arms] - truth).mean() for fit in fits)
    assert partial < pooled / 2


@pytest.mark.parametrize("arms", [1, 3])
def test_the_effect_on_a_few_arms_has_an_interval_of_the_usual_width(arms):
    log = simulated_log(np.random.default_rng(4), STICKY, STICKY, arms, 900 // arms, seen=1)
    log = dataclasses.replace(log, action=log.slot % 2, has_actions=True)
    fitted = fit_arms(log)
    chances, visits = STICKY[0], fitted.visits.sum(axis=0)[:, 0]
    usual, row = 1.96 * np.sqrt(chances.prod() * (1 / visits).sum()), fitted.effects[1]
    assert 0.6 * usual < row["high"] - row["effect"] < 1.7 * usual
