import dataclasses
import itertools
import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from rmab_baselines import RoundRobin
from rmab_env import Action, Arm, InputError, Instance
from rmab_env.simulation.branching import initial_view
from rmab_env.simulation.budget import TOO_MANY_CHOICES, budget_of
from rmab_env.simulation.knapsack import greedy_choices
from rmab_env.simulation.public_shapes import checked_public_scores, from_public

STAY = np.eye(2)


def budget_with(costs, limits):
    """`costs` has a table for each arm, by active action and resource."""
    names = [f"r{r}" for r in range(len(limits))]
    arms = [
        Arm.from_actions(
            {"wait": Action(STAY, [0, 0])}
            | {
                f"a{a}": Action(STAY, [0, 1], cost=dict(zip(names, map(float, row), strict=True)))
                for a, row in enumerate(table, start=1)
            },
            initial_belief=[0.5, 0.5],
        )
        for table in costs
    ]
    with warnings.catch_warnings(action="ignore"):  # some actions are unaffordable on purpose
        return budget_of(Instance(arms, dict(zip(names, limits, strict=True)), 0.9, 5))


def drawn(seed, arms, resources):
    """A budget, and its costs by arm with the passive action first."""
    rng = np.random.default_rng(seed)
    costs = [rng.integers(0, 6, (rng.integers(1, 4), resources)) for _ in range(arms)]
    limits = rng.integers(2, 2 * arms, resources).tolist()
    return budget_with(costs, limits), [np.vstack([[0] * resources, each]) for each in costs]


def spent(costs, row):
    return sum(table[action] for table, action in zip(costs, row, strict=True))


def feasible(budget, costs):
    rows = itertools.product(*(range(len(table)) for table in costs))
    return [row for row in rows if (spent(costs, row) <= budget.limits).all()]


def greedy(budget, scores, weights=(1,)):
    orders = np.arange(budget.arms)[None]
    return greedy_choices(budget._menu, scores, np.array([weights], float), orders)[0]


def totals(scores, chosen):
    return np.take_along_axis(scores, chosen[..., None], axis=2).sum(axis=(1, 2))


def fitting_upgrades(budget, costs, scores, row):
    left = budget.limits - spent(costs, row)
    return [
        (n, action)
        for n, table in enumerate(costs)
        for action in range(len(table))
        if scores[n, action] > scores[n, row[n]] and (table[action] - table[row[n]] <= left).all()
    ]


@pytest.mark.parametrize(("seed", "resources"), list(itertools.product(range(4), (1, 3))))
def test_every_feasible_choice_is_listed_once_and_can_be_scored(seed, resources):
    budget, costs = drawn(seed, 5, resources)
    choices = from_public(budget, budget.all_choices(), budget.count_choices())
    assert list(map(tuple, choices[::-1].tolist())) == feasible(budget, costs)
    assert np.array_equal(budget.used(choices), [spent(costs, row) for row in choices])
    assert np.array_equal(budget.choose(budget.scores_for(choices)), choices)
    assert np.array_equal(budget.fit(choices, None), choices)


@pytest.mark.parametrize("seed", range(6))
def test_the_greedy_rule_follows_its_definition_and_is_within_one_gain_of_the_best(seed):
    budget, costs = drawn(seed, 6, 1)
    rows, arms = np.array(feasible(budget, costs)), np.arange(6)
    batch = np.random.default_rng(seed).normal(0.5, 1, (30, *budget.score_shape))
    batch[..., 0] = 0
    for scores, chosen in zip(batch, greedy(budget, batch), strict=True):
        row = [0] * 6

        def rate(upgrade, scores=scores, row=row):
            n, action = upgrade
            added = costs[n][action, 0] - costs[n][row[n], 0]
            return (scores[n, action] - scores[n, row[n]]) / added if added > 0 else np.inf

        while upgrades := fitting_upgrades(budget, costs, scores, row):
            n, row[n] = max(upgrades, key=rate)
        assert chosen.tolist() == row
        assert scores[arms, chosen].sum() >= scores[arms, rows].sum(axis=1).max() - scores.max()


@pytest.mark.parametrize("weights", [None, [1, 0, 3], [0, 0, 0]])
def test_several_resources_are_kept_and_used_up_whatever_the_scores(weights):
    rng = np.random.default_rng(0)
    for seed in range(5):
        budget, costs = drawn(seed, 30, 3)
        batch = rng.choice([-np.inf, -1, 0, 1, 2, 2.5, np.inf], (8, *budget.score_shape))
        for scores, row in zip(batch, budget.choose(batch, lambda: rng, weights), strict=True):
            assert (spent(costs, row) <= budget.limits).all()
            assert not fitting_upgrades(budget, costs, scores, row)


def test_a_long_run_of_upgrades_that_do_not_fit_is_passed_over_in_order():
    # Each arm of cost 1 leaves too little for the next arm, which fitted until then.
    costs = [cost for large in range(40, 10, -1) for cost in (1, large)]
    order = np.random.default_rng(0).permutation(len(costs))
    budget = budget_with([[[costs[n]]] for n in order], [40])
    scores = np.array([[costs[n] * (100.0 - n) for n in order]])
    chosen = greedy(budget, np.stack([0 * scores, scores], axis=2))
    assert chosen[0].tolist() == [int(costs[n] == 1) for n in order]


def test_prices_that_are_adapted_come_near_the_linear_programme():
    rng, arms = np.random.default_rng(0), 300
    costs = rng.integers(1, 6, (arms, 3, 3))
    budget = budget_with(costs, [150, 180, 210])
    batch = np.pad(rng.random((4, arms, 3)), [(0, 0), (0, 0), (1, 0)])
    plain, adapted = budget.choose(batch), budget.choose(batch, weights=1 / budget.limits)
    rows = np.vstack([costs.reshape(-1, 3).T, np.kron(np.eye(arms), np.ones(3))])
    for scores, *choices in zip(batch, plain, adapted, strict=True):
        bound = -linprog(-scores[:, 1:].ravel(), rows, [*budget.limits, *np.ones(arms)]).fun
        before, after = (scores[np.arange(arms), chosen].sum() for chosen in choices)
        assert max(before, 0.98 * bound) <= after <= bound
    assert np.array_equal(budget.choose(batch[2:3], weights=1 / budget.limits), adapted[2:3])


def test_weights_decide_which_resource_is_spared():
    budget = budget_with([[[2, 1]], [[1, 2]]] * 50, [2, 2])  # too many arms to solve exactly
    assert budget.choose(np.ones((1, 100)), weights=[1, 5]).argmax() == 0
    assert budget.choose(np.ones((1, 100)), weights=[5, 1]).argmax() == 1


@pytest.mark.parametrize(("seed", "resources"), list(itertools.product(range(6), (1, 2, 3))))
def test_a_small_knapsack_gets_the_best_choice(seed, resources):
    rng = np.random.default_rng(seed)
    costs = [rng.random((rng.integers(1, 4), resources)).round(1 + seed) for _ in range(7)]
    budget = budget_with(costs, rng.uniform(0.8, 2.5, resources).tolist())
    rows = np.array(feasible(budget, [np.vstack([[0] * resources, each]) for each in costs]))
    batch = rng.normal(0.5, 1, (40, *budget.score_shape))
    best = batch[:, np.arange(7), rows].sum(axis=2).max(axis=1)
    for unit, stream in (1, None), (1e-60, lambda: rng), (1e60, None):
        chosen = from_public(budget, budget.choose(unit * batch, stream), 40)
        assert totals(batch, chosen) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("huge", [1e20, np.inf])
@pytest.mark.parametrize("idle_arms", [0, 100])
def test_a_huge_score_does_not_hide_the_best_use_of_the_rest(huge, idle_arms):
    budget = budget_with([[[0.1]], [[10]], [[5]], *[[[1]]] * idle_arms], [15])
    scores = np.array([[0.2, 10, huge, *[0] * idle_arms]])
    assert np.flatnonzero(budget.choose(scores)).tolist() == [1, 2]


def test_ties_between_choices_that_beat_the_greedy_one_are_broken_evenly():
    budget, rng = budget_with([[[0.1]], *[[[10]]] * 3], [10]), np.random.default_rng(0)
    scores = np.tile([0.2, 10, 10, 10], (3000, 1))
    assert budget.choose(scores[:1]).tolist() == [[0, 1, 0, 0]]
    shares = budget.choose(scores, lambda: rng).mean(axis=0)
    assert shares == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_a_large_knapsack_of_one_resource_is_near_the_best(seed):
    rng = np.random.default_rng(seed)
    costs = np.append(rng.integers(1, 3, 4), rng.integers(30, 101, 96))
    budget = budget_with(costs[:, None, None], [100])
    gains = costs * rng.uniform(0.9, 1, (20, 100)) * np.where(costs < 3, 2, 1)
    best = np.zeros((20, 101))  # by what may be spent
    for cost, gain in zip(costs, gains.T, strict=True):
        best[:, cost:] = np.maximum(best[:, cost:], best[:, :-cost] + gain[:, None])
    earned = (gains * from_public(budget, budget.choose(gains), 20)).sum(axis=1)
    assert (earned >= 0.85 * best[:, -1]).all()


def test_two_actions_need_only_a_score_for_each_arm():
    budget = budget_with([[[cost]] for cost in (4, 2, 3, 1, 1)], [6.5])
    scores = checked_public_scores(budget, [[6, 5, 6, 0.1, 0]], 1)
    assert budget.choose(scores).tolist() == [[0, 1, 1, 1, 0]]


def test_ties_go_to_the_first_arms_or_evenly_and_rounding_does_not_cost_an_action():
    budget, rng = budget_with([[[0.1]]] * 6, [0.3]), np.random.default_rng(0)
    assert from_public(budget, budget.choose(np.ones((1, 6))), 1).tolist() == [[1, 1, 1, 0, 0, 0]]
    everyone = np.ones((4000, 6), int)
    for chosen in (budget.choose(1.0 * everyone, lambda: rng), budget.fit(everyone, lambda: rng)):
        assert (chosen.sum(axis=1) == 3).all()
        assert chosen.mean(axis=0) == pytest.approx([0.5] * 6, abs=0.03)


def test_any_request_is_cut_to_fit_and_no_more():
    budget, costs = drawn(1, 12, 2)
    rng = np.random.default_rng(0)
    requests = rng.integers([len(table) for table in costs], size=(50, 12))
    for asked, row in zip(requests, budget.fit(requests, lambda: rng), strict=True):
        left = budget.limits - spent(costs, row)
        assert (left >= 0).all()
        for table, wish, action in zip(costs, asked, row, strict=True):
            if action != wish:
                assert action == 0
                assert (table[wish] > left).any()
    for lacking in (-1, 4):
        with pytest.raises(InputError, match=f"arm 0 has no action {lacking}"):
            budget.fit(np.full((1, 12), lacking), lambda: rng)


def test_arms_in_turn_get_their_costliest_action_that_fits():
    budget = budget_with([[[1], [3], [9]]] * 5, [7])
    turns = [[2, 2, 1, 0, 0], [0, 0, 2, 2, 1], [2, 1, 0, 0, 2], [0, 2, 2, 1, 0]]
    view, policy = initial_view(budget.instance).take([0, 0]), RoundRobin(budget.instance)
    for time, turn in zip((0, 1, 2, 1003), turns, strict=True):
        assert policy.choose(dataclasses.replace(view, time=time)).tolist() == [turn] * 2


def test_choices_too_many_to_list_are_not_counted():
    assert budget_with([[[1], [2]]] * 200, [150]).count_choices() == TOO_MANY_CHOICES


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ([[1, 2, 1]], r"use 5 of 'r0', but its limit is 3; .* action 'a2' of arm 1"),
        ([[0, 0, 2]], r"arm 2 has no action 2; it has 0 \('wait'\), 1 \('a1'\)$"),
        ([[-1, 0, 0]], "arm 0 has no action -1"),
        ([[0, 1]], "an action for each arm"),
        ([[0.0, 1, 0]], "as an integer"),
    ],
)
def test_a_choice_that_breaks_the_budget_is_refused(chosen, message):
    with pytest.raises(InputError, match=message):
        from_public(budget_with([[[1], [3]], [[1], [3]], [[1]]], [3]), chosen, 1)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ([[1, 2]], "a score for each action of each arm"),
        ([[[0, 1, 1], [0, 1, np.nan]]], "arm 1 is NaN"),
        ([[[False, True, True], [True, False, False]]], "arm 0 several actions"),
        ([[[False, True, False], [False, False, True]]], "action 'a2' of arm 1"),
    ],
)
def test_bad_scores_are_refused(scores, message):
    with pytest.raises(InputError, match=message):
        checked_public_scores(budget_with([[[1], [3]]] * 2, [3]), scores, 1)
