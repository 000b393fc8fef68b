"""The bound, its losses and its policies with costs, several actions and several resources."""

import warnings

import numpy as np
import pytest
from samples import action_cases, costly_instance
from scipy import sparse
from scipy.optimize import linprog

from rmab_baselines import Lagrangian, LPUpdate, Myopic, RoundRobin, optimal_value, upper_bound
from rmab_baselines.bound import long_horizon
from rmab_baselines.bound.chain_kernels import ChainSolver
from rmab_baselines.bound.graph_kernels import EdgeSolver, Pricing
from rmab_baselines.bound.losses import Losses
from rmab_env import Action, Arm, Instance, load_instance
from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.beliefs.small_graphs import SmallGraphs
from rmab_env.simulation.branching import branch, initial_view, openings, slot_rewards
from rmab_env.simulation.budget import budget_of
from rmab_experiments import compare, exact_value
from rmab_policies.policy import choice_of


def outcomes(arm, number, belief):
    """The chance of each signal of an action, and the belief after it."""
    action, identity = arm.actions[number], np.eye(arm.states)
    if arm.observed:
        return zip(belief @ action.transition, identity, strict=True)
    default = identity if number else np.ones((arm.states, 1))
    joint = belief * (default if action.observation is None else action.observation).T
    return [(row.sum(), row @ action.transition / row.sum()) for row in joint if row.any()]


def linear_programme(instance):
    """The relaxation written out: a variable for each arm, slot, belief and affordable action."""
    slots, resources = instance.horizon, instance.resources
    pay, spent, flows, rows, supply = [], [], [], {}, {}

    def row_of(n, time, belief):
        return rows.setdefault((n, time, belief.round(12).tobytes()), len(rows))

    for n, arm in enumerate(instance.arms):
        first = [(1, arm.initial_belief)]
        if arm.observed:
            first = list(zip(arm.initial_belief, np.eye(arm.states), strict=True))
        supply |= {row_of(n, 0, belief): chance for chance, belief in first}
        level = {row_of(n, 0, belief): belief for _, belief in first}
        for time in range(slots):
            following = {}
            for row, belief in level.items():
                for number, action in enumerate(arm.actions):
                    cost = action.cost if isinstance(action.cost, dict) else {"budget": action.cost}
                    amounts = np.array([cost.get(r, 0) for r in resources])
                    if (amounts > instance.limits).any():
                        continue
                    flows.append((row, len(pay), 1))
                    for chance, after in outcomes(arm, number, belief) if time + 1 < slots else ():
                        following[row_of(n, time + 1, after)] = after
                        flows.append((row_of(n, time + 1, after), len(pay), -chance))
                    pay.append(instance.discount**time * belief @ action.reward)
                    spent.append(np.outer(np.eye(slots)[time], amounts))
            level = following
    row, column, entry = zip(*flows, strict=True)
    budgets = np.reshape(spent, (len(pay), -1)).T, np.tile(instance.limits, slots)
    balance = sparse.coo_matrix((entry, (row, column))), [supply.get(i, 0) for i in rows.values()]
    return -linprog(-np.array(pay), *budgets, *balance).fun


def rescaled(instance, factors, slack=None):
    """The same problem in other units of each resource, and with one more that is never short."""

    def converted(amounts, extra):
        scaled = {name: factor * amounts[name] for name, factor in factors.items()}
        return scaled | ({"spare": extra} if slack else {})

    def arm_of(arm):
        actions = {
            name: Action(x.transition, x.reward, x.cost and converted(x.cost, 1), x.observation)
            for name, x in zip(arm.action_names, arm.actions, strict=True)
        }
        return Arm.from_actions(actions, arm.initial_belief, observed=arm.observed)

    return instance.replace(
        arms=map(arm_of, instance.arms), budget=converted(instance.budget, slack)
    )


def test_the_reference_bounds():
    for instance, _, bound in action_cases():
        assert bound - 1e-9 <= upper_bound(instance) <= bound * (1 + 1e-6)


@pytest.mark.parametrize(("name", "published"), [("knapsack", 69.667), ("assortment", 50.4157)])
def test_the_published_bounds(name, published):
    assert upper_bound(name) == pytest.approx(published, rel=1e-5)


@pytest.mark.parametrize("seed", range(15))
def test_the_bound_is_the_linear_programmes(seed):
    instance = costly_instance(seed)
    least = linear_programme(instance)
    assert least - 1e-8 <= upper_bound(instance) <= least * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_tight_where_most_actions_cost_far_more_than_the_budget(seed):
    rng = np.random.default_rng(seed)
    moves, rewards = rng.dirichlet(np.ones(2), (4, 4, 2)), rng.random((4, 4, 2))
    costs = {name: 10 ** rng.uniform(-2, 3, (4, 4)) * [0, 1, 1, 1] for name in "ab"}
    settings = {"budget": {"a": 0.05, "b": seed % 2}, "discount": 0.9, "horizon": 4}
    with pytest.warns(UserWarning, match="never be taken"):
        instance = Instance.from_action_arrays(moves, rewards, costs, observed=True, **settings)
    least = linear_programme(instance)
    assert least - 1e-7 <= upper_bound(instance) <= least * (1 + 1e-4)


@pytest.mark.parametrize("policy", ["myopic", "lagrangian", "lp-update"])
def test_a_cheap_action_does_not_block_a_valuable_one(policy):
    instance = Instance([Arm([[1]], [0.2], cost=0.1), Arm([[1]], [10], cost=10)], 10, 1, 3)
    assert exact_value(instance, policy) == pytest.approx(30)
    crowd = instance.replace(arms=[*[instance.arms[0]] * 3, *[Arm([[1]], [0], cost=1)] * 99])
    crowd = crowd.replace(arms=[*crowd.arms, *[Arm([[1]], [5], cost=5)] * 2])
    assert compare(crowd, [policy], 2)[policy].mean == pytest.approx(30)


@pytest.mark.parametrize("policy", ["lagrangian", "lp-update"])
def test_the_published_knapsack_is_played_optimally(policy):
    assert exact_value("knapsack", policy) == pytest.approx(49)


@pytest.mark.parametrize("sight", ["observed", "noisy", "hidden"])
def test_an_unaffordable_action_is_not_planned_for(sight):
    signals = np.array([[0.9, 0.1], [0.2, 0.8]]) if sight == "noisy" else None
    actions = {
        "wait": Action(np.eye(2), [0, 0]),
        "work": Action(np.eye(2), [1, 0], observation=signals),
        "prepare": Action([[0, 1], [0, 1]], [0, 0]),
        "big": Action(np.eye(2), [0, 100], cost=2),
    }
    arm = Arm.from_actions(actions, initial_belief=[1, 0], observed=sight == "observed")
    with pytest.warns(UserWarning, match="never be taken"):
        instance = Instance([arm], 1, 1, 6)
    policies = ["myopic", "lagrangian", "optimal", *["lp-update"] * (sight != "noisy")]
    values = [exact_value(instance, policy) for policy in policies]
    values += [upper_bound(instance), long_horizon.stretched_bound(instance)]
    values.append(compare(instance, ["myopic"], 10, rewards="controlled")["myopic"].mean)
    assert values == pytest.approx([6] * len(values), abs=1e-3)


def test_the_few_evaluations_of_a_large_instance_come_near_the_least_bound():
    instance = load_instance("outreach:arms=60,horizon=20")
    few, many = (upper_bound(instance, max_evaluations=count) for count in (30, 200))
    assert few == pytest.approx(many, rel=3e-4)


def test_units_and_slack_resources_change_nothing():
    instance = costly_instance(0, "observed", arms=12, resources=2, horizon=6)
    other = rescaled(instance, {"hours": 1e-5, "cars": 1e6}, slack=1e9)
    assert upper_bound(other) == pytest.approx(upper_bound(instance), rel=1e-6)
    for policy in "lagrangian", "lp-update":
        own, converted = (compare(x, [policy], 3, rewards="controlled") for x in (instance, other))
        assert converted[policy].mean == pytest.approx(own[policy].mean, rel=5e-3)


@pytest.mark.parametrize(
    ("seed", "actions", "smoothing"), [(0, 4, 0.1), (1, 0, 1e-15), (2, 0, 1e-15)]
)
def test_the_chains_fast_path_equals_the_general_one(seed, actions, smoothing):
    instance = costly_instance(seed, "look", arms=5, actions=actions, resources=2, horizon=40)
    graph, prices = graph_of(instance), np.random.default_rng(seed).random((40, 2)) / 10
    allowed = graph.by_kind(budget_of(instance).affordable)
    fast, general = (
        solver(graph, allowed, 2.0).solve(slice(0, 5), Pricing(prices, smoothing, 0.9), True)
        for solver in (ChainSolver, EdgeSolver)
    )
    assert fast.value == pytest.approx(general.value, abs=1e-10)
    assert fast.used == pytest.approx(general.used, abs=1e-9)
    moves, reached = graph.successors.matrix(), graph.start > 0
    for own, expected in zip(fast.leads, general.leads, strict=True):
        taken = reached[:, None] & graph.by_node(allowed)
        assert own[taken.T[1:]] == pytest.approx(expected[taken.T[1:]], abs=1e-10)
        reached = moves.T @ taken.ravel() > 0


@pytest.mark.parametrize("seed", range(5))
def test_the_stretched_bounds_graphs_give_the_same_bound_if_nothing_is_cut(seed):
    instance = costly_instance(seed, horizon=3 - (seed > 1))
    assert long_horizon.stretched_bound(instance) == pytest.approx(upper_bound(instance), rel=1e-9)


@pytest.mark.parametrize("sight", ["look", "observed"])
def test_prices_from_a_short_horizon_and_a_sample_give_a_near_bound(sight, monkeypatch):
    instance = costly_instance(1, sight, arms=40, resources=2, horizon=20)
    full = upper_bound(instance, max_evaluations=100)
    cells = SmallGraphs(instance).full_cells(8)
    monkeypatch.setattr(long_horizon, "_PRICED_SLOTS", (8, 8))
    monkeypatch.setattr(long_horizon, "_SAMPLE_CELLS", 0.7 * cells)
    assert full * (1 - 1e-4) <= long_horizon.stretched_bound(instance, 40) <= full * 1.01


@pytest.mark.parametrize("seed", range(10))
def test_the_dual_less_the_expected_losses_is_any_policys_value(seed):
    instance = costly_instance(seed, arms=2 + seed // 5)
    losses, policy = Losses(instance), Myopic(instance)
    opening = openings(instance)
    view, chances, value = opening.following, opening.probability, losses.dual
    for time in range(instance.horizon):
        chosen = choice_of(policy if time else RoundRobin(instance), view)
        lost, paid = losses.of(view, chosen), slot_rewards(view, chosen)
        value -= instance.discount**time * chances @ (lost + paid)
        if time + 1 < instance.horizon:
            step = branch(view, chosen)
            chances = np.bincount(step.child, chances[step.parent] * step.probability)
            view = step.following
    assert value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 11])
def test_the_policies_are_near_the_optimum(seed):
    instance = costly_instance(seed)
    best, is_noisy = optimal_value(instance), len(interpolated_arms(instance))
    for policy in ["lagrangian"] if is_noisy else ["lagrangian", "lp-update"]:
        assert 0.9 * best <= exact_value(instance, policy) <= best + 1e-9


def test_a_price_is_what_more_of_its_resource_adds_to_the_bound():
    instance = load_instance("random-actions:arms=200,resources=2,horizon=4")
    prices = Lagrangian(instance).prices
    assert prices.shape == (4, 2)
    for column, (name, limit) in enumerate(instance.budget.items()):
        above, below = (
            upper_bound(instance.replace(budget=instance.budget | {name: limit + change}))
            for change in (1, -1)
        )
        slope = instance.discounted(prices[:, column])
        assert (above - below) / 2 == pytest.approx(slope, rel=0.03)


@pytest.mark.parametrize(("resources", "gap"), [(1, 2e-4), (3, 1.5e-3)])
def test_lagrangian_is_near_the_bound_on_a_thousand_arms(resources, gap):
    policy = Lagrangian(load_instance("random-actions", arms=1000, resources=resources, horizon=6))
    result = compare(policy.instance, [policy], 30, rewards="controlled")["lagrangian"]
    assert 0 < 1 - result.mean / policy.bound < gap


def test_lp_update_plays_a_plan_in_whole_arms_as_it_is():
    """An arm that is trained pays 5 in the next slot, so 12 hours train 4 if rooms allow."""
    stay, learn = np.eye(2), [[0, 1], [0, 1]]
    actions = {
        "wait": Action(stay, [0, 5]),
        "work": Action(stay, [1, 5], {"hours": 1}),
        "train": Action(learn, [0, 5], {"hours": 3, "rooms": 1}),
    }
    arms = [Arm.from_actions(actions, [1, 0], observed=True)] * 10
    for rooms, counts in (9, [6, 0, 4]), (2, [2, 6, 2]), (0, [0, 10, 0]):
        with warnings.catch_warnings(action="ignore"):
            instance = Instance(arms, {"hours": 12, "rooms": rooms}, 1, 2)
        chosen = LPUpdate(instance).choose(initial_view(instance))[0]
        assert np.bincount(chosen, minlength=3).tolist() == counts


@pytest.mark.parametrize("name", ["outreach", "adherence"])
def test_nothing_is_spent_on_an_action_that_gains_nothing(name, monkeypatch):
    """Acting in the last slot comes too late, whatever price the search has left there."""
    instance = load_instance(name, horizon=1, at_most=True)
    prices = np.full((1, len(instance.limits)), 0.0123)
    monkeypatch.setattr("rmab_baselines.bound.priced_policy.default_prices", lambda _: (0, prices))
    for step in range(20):
        prices *= 1.1 + step / 100
        assert not compare(instance, [Lagrangian], 2)["lagrangian"].activations.any()
