import itertools

import numpy as np
import pytest

from rmab_env import InputError
from rmab_env.simulation.budget import Budget

BUDGETS = [Budget(5, limit, at_most) for limit in (1, 2, 5) for at_most in (False, True)]


def feasible_actions(budget):
    spendable = range(0 if budget.at_most else budget.limit, budget.limit + 1)
    return [row for row in itertools.product((0, 1), repeat=budget.arms) if sum(row) in spendable]


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
def test_every_feasible_choice_is_listed_once_and_can_be_scored(budget):
    choices = budget.all_choices()
    actions = budget.actions(budget.checked(choices, budget.count_choices()))
    assert sorted(map(tuple, actions.tolist())) == feasible_actions(budget)
    assert budget.is_forced == (len(choices) == 1)
    assert np.array_equal(budget.used(choices), actions.sum(axis=1)[:, None])
    assert np.array_equal(budget.actions(budget.choose(budget.scores_for(choices))), actions)
    budget.write_actions(choices, by_arm := np.ones(actions.T.shape, np.int8))
    assert np.array_equal(by_arm, actions.T)


@pytest.mark.parametrize("budget", BUDGETS, ids=str)
def test_scores_make_the_feasible_choice_with_the_highest_total(budget):
    scores = np.random.default_rng(0).normal(size=(50, budget.arms))
    best = (scores @ np.transpose(feasible_actions(budget))).max(axis=1)
    nearest, *others = budget.near_choices(scores, 3)
    for chosen in (budget.choose(scores), nearest):
        assert (budget.actions(chosen) * scores).sum(axis=1) == pytest.approx(best)
    for chosen in others:
        assert ((budget.checked(chosen, 50) != nearest).sum(axis=1) <= 1).all()


@pytest.mark.parametrize(
    ("chosen", "message"),
    [([[1, 1]], "twice"), ([[0, 5]], "not exist"), ([[0, -1]], "not exist"), ([[0]], "shape")],
)
def test_a_choice_that_breaks_the_budget_is_refused(chosen, message):
    with pytest.raises(InputError, match=message):
        Budget(5, 2, at_most=False).checked(chosen, 1)
