"""Policies and the harness on instances with costs, against plain transcriptions."""

import itertools
import json
import math

import gymnasium
import numpy as np
import pytest
from samples import costly_instance

from rmab_env import Arm, InputError, Instance, TooLargeError
from rmab_experiments import compare, exact_value, make_policy, regret
from rmab_experiments.evaluate import lineup
from rmab_experiments.reports import compare_report
from rmab_experiments.reports.report import to_json
from rmab_policies import Policy


def cost_of(instance, actions):
    """(resources,) from the arms' own actions, and not from the instance's arrays."""
    costs = [arm.actions[a].cost for arm, a in zip(instance.arms, actions, strict=True) if a]
    by_name = [cost if hasattr(cost, "keys") else {"budget": cost} for cost in costs]
    return np.array([sum(each.get(name, 0) for each in by_name) for name in instance.resources])


def fits(instance, actions):
    return (cost_of(instance, actions) <= instance.limits + 1e-9).all()


def feasible(instance):
    rows = itertools.product(*(range(len(arm.actions)) for arm in instance.arms))
    return [row for row in rows if fits(instance, row)]


def signal_law(arm, a):
    default = np.eye(arm.states) if a else np.ones((arm.states, 1))
    return default if arm.actions[a].observation is None else arm.actions[a].observation


def outcomes(arm, a, belief, last, age):
    """Each chance, with the next belief, last state and age."""
    moves = arm.actions[a].transition
    if arm.observed:
        return [(p, (np.eye(arm.states)[s], s, 0)) for s, p in enumerate(belief @ moves) if p]
    law = signal_law(arm, a)
    if law.shape[1] == 1 and not a:
        return [(1.0, (belief @ moves, last, age + 1))]
    first = sum(signal_law(arm, b).shape[1] for b in range(1, a or len(arm.actions)))
    joint = (belief[:, None] * law).T
    return [(w.sum(), (w @ moves / w.sum(), first + z, 1)) for z, w in enumerate(joint) if w.any()]


def plain_value(instance, rule):
    """`rule(known, time)` gives chances and actions, from each arm's belief, last state and age."""

    def mean(branches, time):
        return sum(
            math.prod(p for p, _ in joint) * value([each for _, each in joint], time)
            for joint in itertools.product(*branches)
        )

    def value(known, time):
        total = 0.0
        for chance, actions in rule(known, time):
            arms = list(zip(instance.arms, actions, known, strict=True))
            total += chance * sum(each[0] @ arm.actions[a].reward for arm, a, each in arms)
            if time + 1 < instance.horizon:
                later = mean([outcomes(arm, a, *each) for arm, a, each in arms], time + 1)
                total += chance * instance.discount * later
        return total

    starts = [
        [(p, (np.eye(arm.states)[s], s, 0)) for s, p in enumerate(arm.initial_belief)]
        if arm.observed
        else [(1.0, (arm.initial_belief, -1, 1))]
        for arm in instance.arms
    ]
    return mean(starts, 0)


class Scrambled(Policy):
    """It depends on all that a view holds, so any slip there changes its value."""

    def row(self, known, time):
        key = sum(
            (n + 1) * (97 * w[0] + 5 * last + 3 * age) for n, (w, last, age) in enumerate(known)
        )
        if not hasattr(self, "rows"):
            self.rows = feasible(self.instance)
        return self.rows[int(key + time + 0.123) % len(self.rows)]

    def choose(self, view):
        episodes = zip(view.beliefs, view.last_state, view.age, strict=True)
        return [self.row(zip(*each, strict=True), view.time) for each in episodes]


@pytest.mark.parametrize("seed", range(10))
def test_exact_and_simulated_values_are_those_of_the_definition(seed):
    instance = costly_instance(seed, arms=2 + seed // 5, horizon=3 - seed // 5)
    policy = Scrambled(instance)
    value = plain_value(instance, lambda known, time: [(1, policy.row(known, time))])
    assert exact_value(instance, policy) == pytest.approx(value, abs=1e-12)
    for rewards in ("sampled", "expected", "controlled"):
        result = compare(instance, [policy], 600, seed, rewards=rewards)["Scrambled"]
        assert abs(result.mean - value) < 4 * result.stderr + 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_random_has_the_value_of_every_order_and_every_draw(seed):
    instance = costly_instance(seed, arms=2, horizon=2)
    instance = instance.replace(arms=[*instance.arms, instance.arms[0]], horizon=1 + seed % 2)
    draws = list(itertools.product(*(range(1, len(arm.actions)) for arm in instance.arms)))
    chances = dict.fromkeys(feasible(instance), 0.0)
    for order, wishes in itertools.product(itertools.permutations(range(3)), draws):
        row = [0, 0, 0]
        for n in order:
            row[n] = wishes[n]
            row[n] *= bool(fits(instance, row))
        chances[tuple(row)] += 1 / (6 * len(draws))
    value = plain_value(instance, lambda *_: [(p, row) for row, p in chances.items() if p])
    assert exact_value(instance, "random") == pytest.approx(value, abs=1e-12)
    result = compare(instance, ["random"], 4000, seed, rewards="expected")["random"]
    assert abs(result.mean - value) < 4 * result.stderr
    used = sum(p * cost_of(instance, row) for row, p in chances.items())
    for estimate, mean in zip(result.used.values(), used, strict=True):
        assert abs(estimate.mean - mean) < 4 * estimate.stderr


def test_random_on_many_arms_is_refused_an_exact_value(monkeypatch):
    monkeypatch.setattr("rmab_baselines.simple.MAX_RANDOM_ORDER_WORK", 1e6)
    with pytest.raises(TooLargeError, match="simulate it with compare"):
        exact_value(costly_instance(0, arms=40), "random")


@pytest.mark.parametrize("seed", range(5))
def test_myopic_takes_each_best_reward_when_everything_fits(seed):
    instance = costly_instance(seed, resources=0, horizon=2).replace(budget=100)

    def greedy(known, time):
        arms = zip(instance.arms, known, strict=True)
        return [(1, [np.argmax([w @ x.reward for x in arm.actions]) for arm, (w, *_) in arms])]

    assert exact_value(instance, "myopic") == pytest.approx(plain_value(instance, greedy))


def wild(view):
    shape = (*view.age.shape, view.instance.kinds.costs.shape[1])
    return view.rng.choice([-np.inf, -1, 0, 1, 1e300, np.inf], shape)


@pytest.mark.parametrize("seed", range(15))
def test_no_policy_overspends(seed):
    indexed = seed % 5 == 0
    shape = {"actions": 2, "resources": 0} if indexed else {}
    instance = costly_instance(seed, arms=3 + 5 * (seed % 2), horizon=3, **shape).replace(
        discount=0.9
    )
    names = ["random", "round-robin", "myopic", "lagrangian"]
    names += ["whittle", "t-step:2", "finite-horizon"] * indexed + ["optimal"] * (1 - seed % 2)
    names += ["lp-update"] * (not any(arm.signal_matrices for arm in instance.arms))
    envs = gymnasium.make_vec("rmab_env:RestlessBandit-v0", 4, instance=instance)
    for policy in (make_policy(name, instance) for name in [*names, wild]):
        envs.reset(seed=seed)
        for _ in range(instance.horizon):
            assert all(fits(instance, row) for row in policy.choose(envs.unwrapped.view()))
            envs.step(policy.act(envs))


def test_a_choice_that_overspends_is_blamed_on_its_policy():
    class Everyone(Policy):
        def choose(self, view):
            return np.ones(view.age.shape, int)

    instance = Instance([Arm(np.eye(2), [0, 1], [0.5, 0.5], cost=2)] * 3, 5, 0.9, 2)
    for evaluate in (exact_value, compare):
        with pytest.raises(InputError, match=r"Everyone.* use 6 .* limit is 5.*'active' of arm 2"):
            evaluate(instance, Everyone)


def test_what_cannot_serve_costs_names_what_can():
    instance = costly_instance(0, actions=2, resources=0)
    with pytest.raises(InputError, match="use lagrangian"):
        make_policy("rollout", instance)
    with pytest.raises(InputError, match="lagrangian"):
        regret(instance, ["thompson"])


def test_the_defaults_leave_out_index_policies_only_where_they_refuse():
    assert not lineup.applicable(costly_instance(0, actions=2, resources=1)).left_out.keys() & {
        "whittle",
        "finite-horizon",
    }
    for shape in ({"actions": 3, "resources": 1}, {"actions": 2, "resources": 2}):
        kept = lineup.applicable(costly_instance(0, **shape)).policies
        assert list(kept) == ["myopic", "random", "lagrangian"]


def test_use_and_prices_are_reported():
    # One more hour buys half an activation of the second sort of arm, which earns 3.
    arms = [Arm([[1]], [pay], cost={"hours": 2, "cars": 1}) for pay in (5, 3, 3)]
    results = compare(
        Instance(arms, {"hours": 5, "cars": 9}, 0.5, 2), ["round-robin", "lagrangian"], 10
    )
    assert [each.mean for each in results["round-robin"].used.values()] == [4, 2]
    assert results["round-robin"].prices is None
    assert "Lagrangian prices" in repr(results)
    report = compare_report.simulation_report(results)
    data = json.loads(to_json(report.data()))
    used = [(row["resource"], row["limit"], row["used"]) for row in data["resources"]]
    assert used == [("hours", 5, 4), ("cars", 9, 2)] * 2
    prices = [row["price"] for row in data["slot_prices"]]
    assert prices == pytest.approx([1.5, 1.5, 0, 0], abs=1e-3)
    assert [row["every_slot"] for row in data["prices"]] == pytest.approx([2.25, 0], abs=1e-3)


def test_unit_costs_add_nothing_to_the_report():
    results = compare("six-arm", ["myopic", "lagrangian"], 10)
    report = compare_report.simulation_report(results)
    assert [table.name for table in report.tables] == ["results", "curves"]
    assert (results["lagrangian"].used, results["lagrangian"].prices) == (None, None)
