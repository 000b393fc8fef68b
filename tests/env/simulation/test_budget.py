import itertools
import pickle
import warnings

import numpy as np
import pytest

from rmab_env import Arm, InputError, Instance
from rmab_env.envs.spaces import action_form
from rmab_env.simulation.budget import Budget, budget_of
from rmab_env.simulation.public_shapes import checked_public_scores, from_public, to_public
from rmab_policies import Rollout

ARM = Arm([[0.9, 0.1], [0.3, 0.7]], [0, 1])
COUNTED = [
    Instance([ARM] * 5, units, 0.9, 3, at_most=at_most)
    for units in (1, 2, 5)
    for at_most in (False, True)
]


def with_costs(rng, arms, actions=3, resources=2):
    costs = rng.integers(1, 5, (resources, arms, actions)) * (np.arange(actions) > 0)
    with warnings.catch_warnings(action="ignore"):  # its own budget plays no part
        return Instance.from_action_arrays(
            np.full((actions, 2, 2), 0.5),
            np.zeros((actions, 2)),
            {f"r{r}": each for r, each in enumerate(costs)},
            budget={f"r{r}": 1 for r in range(resources)},
            discount=0.9,
            horizon=3,
        )


def is_feasible(budget, row, episode=0):
    """The definition, without the budget's own methods."""
    instance, arms = budget.instance, np.arange(len(row))
    spent = instance.kinds.costs[instance.kind_of, row].sum(axis=0)
    allowed = budget.allowed is None or budget.allowed[episode, arms, row].all()
    return allowed and (np.less_equal if instance.at_most else np.equal)(spent, budget.limits).all()


def feasible(budget, episode=0):
    rows = itertools.product(range(budget.instance.kinds.costs.shape[1]), repeat=budget.arms)
    return [row for row in rows if is_feasible(budget, row, episode)]


def ruled(instance, limits, rng, episodes=6):
    """A budget with these limits. In each episode one arm must act, and another must not."""
    allowed = np.ones((episodes, len(instance.arms), instance.kinds.costs.shape[1]), bool)
    for own in allowed:
        forced, barred, narrowed = rng.permutation(len(own))[:3]
        own[forced, 0] = own[barred, 1:] = own[narrowed, 2:] = False
    return Budget(instance, np.array(limits, float), allowed)


def small_ruled(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        return ruled(with_costs(rng, 5), rng.integers(4, 9, 2), rng), rng
    return ruled(COUNTED[seed // 2 % 2], [1 + seed % 3], rng), rng


@pytest.mark.parametrize("instance", COUNTED, ids=str)
def test_every_feasible_choice_is_listed_once_and_can_be_scored(instance):
    budget = budget_of(instance)
    choices = budget.checked(budget.all_choices())
    assert sorted(map(tuple, choices.tolist())) == feasible(budget)
    assert budget.is_forced == (len(choices) == 1)
    assert np.array_equal(budget.used(choices), choices.sum(axis=1)[:, None])
    assert np.array_equal(budget.choose(budget.scores_for(choices)), choices)
    positions = to_public(budget, choices)
    for row, listed in zip(choices, positions.tolist(), strict=True):
        assert listed == [*np.flatnonzero(row), *[-1] * (instance.budget - row.sum())]
    assert np.array_equal(from_public(budget, positions, budget.count_choices()), choices)


@pytest.mark.parametrize("instance", COUNTED, ids=str)
def test_scores_make_the_feasible_choice_with_the_highest_total(instance):
    budget, scores = budget_of(instance), np.random.default_rng(0).normal(size=(50, 5))
    best = (scores @ np.transpose(feasible(budget))).max(axis=1)
    nearest, *others = Rollout(instance, candidates=3)._near_choices(scores, instance.budget)
    by_action = np.stack([0 * scores, scores], axis=2) + np.arange(5)[:, None]
    for chosen in (budget.choose(scores), budget.choose(by_action), nearest):
        assert (chosen * scores).sum(axis=1) == pytest.approx(best)
    for chosen in others:
        assert ((budget.checked(chosen) > nearest).sum(axis=1) <= 1).all()


@pytest.mark.parametrize(
    ("chosen", "message"),
    [([[1, 1]], "twice"), ([[0, 5]], "not exist"), ([[0, -1]], "not exist"), ([[0]], "shape")],
)
def test_a_choice_that_breaks_the_budget_is_refused(chosen, message):
    with pytest.raises(InputError, match=message):
        from_public(budget_of(COUNTED[2]), chosen, 1)


@pytest.mark.parametrize("instance", COUNTED[:2], ids=str)
@pytest.mark.parametrize("limit", [0, 3, 5])
def test_a_budget_keeps_its_own_limit_and_not_the_instances(instance, limit):
    budget = Budget(instance, np.array([float(limit)]))
    assert sorted(map(tuple, budget.all_choices().tolist())) == feasible(budget)
    assert budget.choose(np.arange(5.0, 0, -1)[None]).tolist() == [[1] * limit + [0] * (5 - limit)]


@pytest.mark.parametrize("seed", range(12))
def test_a_mask_and_limits_decide_what_is_listed_and_what_passes_the_check(seed):
    budget, rng = small_ruled(seed)
    for episode, own in enumerate(budget.allowed):
        listed = sorted(map(tuple, budget.all_choices(episode).tolist()))
        assert listed == feasible(budget, episode)
        assert budget.count_choices(episode) == len(listed) > 0
        alone = pickle.loads(pickle.dumps(Budget(budget.instance, budget.limits, own[None])))
        alone.checked(np.array(listed))
        for row in rng.integers(own.shape[1], size=(30, 5)):
            if tuple(row) not in listed:
                with pytest.raises(InputError):
                    alone.checked(row[None])


@pytest.mark.parametrize("seed", range(12))
def test_under_a_mask_scores_make_the_best_allowed_choice(seed):
    budget, rng = small_ruled(seed)
    scores = rng.normal(size=budget.allowed.shape)
    for episode, (own, row) in enumerate(zip(scores, budget.choose(scores), strict=True)):
        totals = {each: own[range(5), each].sum() for each in feasible(budget, episode)}
        assert totals[tuple(row)] == pytest.approx(max(totals.values()))


@pytest.mark.parametrize("seed", range(16))
def test_no_scores_or_requests_break_a_mask(seed):
    budget, rng = small_ruled(seed)
    if seed >= 12:  # too many arms for the exact knapsack
        budget = ruled(with_costs(rng, 80), rng.integers(4, 60, 2), rng)
    shape, weights = budget.allowed.shape, rng.random(len(budget.limits))
    for _ in range(10):
        scores = rng.choice([-np.inf, -1, 0, 2, 1e308, np.inf], shape)
        requests = rng.integers(shape[2], size=shape[:2])
        made = [budget.choose(scores, lambda: rng, weights), budget.choose(np.zeros(shape))]
        made.append(budget.fit(requests, lambda: rng))
        if budget.units is None:
            made.append(budget.serve(requests.T, rng.permutation(budget.arms)))
        for chosen in made:
            assert all(is_feasible(budget, row, episode) for episode, row in enumerate(chosen))
        assert np.array_equal(budget.fit(made[0], lambda: rng), made[0])


def test_a_users_choice_or_mask_that_is_not_allowed_names_the_arm():
    allowed = np.ones((1, 5, 2), bool)
    allowed[0, 3, 1] = False
    budget = Budget(COUNTED[0], np.ones(1), allowed)
    with pytest.raises(InputError, match="'active' of arm 3 is not allowed"):
        from_public(budget, [[3]], 1)
    with pytest.raises(InputError, match="'active' of arm 3 is not allowed"):
        checked_public_scores(budget, [np.arange(5) == 3], 1)


@pytest.mark.parametrize("instance", [COUNTED[1], with_costs(np.random.default_rng(0), 5, 2, 1)])
def test_a_mask_that_the_limits_cannot_pay_for_is_refused(instance):
    budget = Budget(instance, np.array([4.0]), np.tile([False, True], (1, 5, 1)))
    with pytest.raises(InputError):
        budget.choose(np.zeros((1, 5)))


@pytest.mark.parametrize("actions", ["discrete", "scores"])
@pytest.mark.parametrize("seed", range(6))
def test_any_sampled_action_becomes_an_allowed_choice(seed, actions):
    budget, rng = small_ruled(seed)
    form = action_form(budget.instance, actions)
    form.space.seed(seed)
    sampled = np.array([form.space.sample() for _ in budget.allowed])
    chosen = form.decode(budget, sampled, (len(sampled),), lambda: rng)
    assert all(is_feasible(budget, row, episode) for episode, row in enumerate(chosen))
