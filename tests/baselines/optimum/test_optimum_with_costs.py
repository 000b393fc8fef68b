"""The optimum with costs, several actions and several resources."""

import dataclasses
import functools
import itertools
import math
import pickle

import numpy as np
import pytest
import reference
from samples import CHAIN_KINDS, chain, general_instance
from scipy.optimize import milp

from rmab_baselines import Optimal, optimal_value, upper_bound
from rmab_baselines.bound.lagrangian import searched_bound
from rmab_baselines.optimum import search as search_module
from rmab_baselines.optimum import search_kernels
from rmab_baselines.optimum.counts import CountProgramme, cheapest_grouping
from rmab_baselines.optimum.search import Search
from rmab_env import Action, Arm, Instance, TooLargeError, random_instance
from rmab_env.simulation.budget import budget_of
from rmab_experiments import compare, exact_value

pytestmark = pytest.mark.filterwarnings("ignore:.*can never be taken")

CASES = reference.load_case("actions")
SIGHTS = ("hidden", "observed", "noisy")


def instance_of(settings):
    def arm(actions, **rest):
        return Arm.from_actions({name: Action(**each) for name, each in actions.items()}, **rest)

    return Instance(**settings | {"arms": [arm(**each) for each in settings["arms"]]})


def plain_optimum(settings):
    """Backward induction over every joint belief and action, from the settings alone."""
    arms = settings["arms"]

    def amounts(given):
        return given if isinstance(given, dict) else {"budget": given}

    def fits(actions):
        return all(
            sum(amounts(action["cost"]).get(name, 0) for action in actions) <= limit + 1e-12
            for name, limit in amounts(settings["budget"]).items()
        )

    def futures(arm, action, belief):
        moves, states = np.array(action["transition"]), np.eye(len(belief))
        default = np.ones((len(belief), 1)) if action is arm["actions"]["wait"] else states
        laws = np.array(action.get("observation", default)).T
        joints = states * (belief @ moves) if arm.get("observed") else laws * belief @ moves
        return [(w.sum(), tuple((w / w.sum()).round(14))) for w in joints if w.sum() > 0]

    def mean(laws, time):
        joint = (zip(*each, strict=True) for each in itertools.product(*laws))
        return sum(math.prod(chances) * value(beliefs, time) for chances, beliefs in joint)

    choices = list(filter(fits, itertools.product(*(arm["actions"].values() for arm in arms))))

    @functools.cache
    def value(beliefs, time):
        def of(actions):
            paid = sum(np.dot(w, a["reward"]) for w, a in zip(beliefs, actions, strict=True))
            if time + 1 == settings["horizon"]:
                return paid
            laws = map(futures, arms, actions, map(np.array, beliefs))
            return paid + settings["discount"] * mean(laws, time + 1)

        return max(map(of, choices))

    def opening(initial_belief, observed=False, **_):
        corners = map(tuple, np.eye(len(initial_belief)))
        seen = list(zip(initial_belief, corners, strict=True))
        return seen if observed else [(1, tuple(initial_belief))]

    return mean([opening(**arm) for arm in arms], 0)


def random_settings(seed, count=3, horizon=3, sight=None):
    """Costs tie, are at times free or too high, and sum to the budget up to rounding."""
    rng = np.random.default_rng(seed)

    def amounts(*tenths):
        drawn = (rng.choice(tenths, 2) / 10).tolist()
        return dict(zip(("hours", "cars"), drawn, strict=True)) if seed % 2 else drawn[0]

    def arm(sight):
        states, actions = rng.choice([1, 2, 2, 2]), {}
        for name in ("wait", "text", "call", "visit")[: rng.choice([2, 2, 3, 3, 4])]:
            actions[name] = {
                "transition": chain(rng, rng.choice(CHAIN_KINDS), states),
                "reward": rng.uniform(-0.2, 0.4 if name == "wait" else 1, states),
                "cost": amounts(0, 1, 1, 2, 2, 3, 5),
            }
            if sight == "noisy" and (name == "text" or rng.random() < 0.3):
                actions[name]["observation"] = rng.dirichlet([0.5, 0.5], states)
        actions["wait"]["cost"] = 0
        belief = rng.dirichlet(np.ones(states))
        return {"actions": actions, "initial_belief": belief, "observed": sight == "observed"}

    sights = [sight or SIGHTS[seed % 4]] * count if sight or seed % 4 < 3 else None
    arms = [arm(each) for each in sights or rng.choice(SIGHTS, count)]
    if seed % 3 == 0:
        arms[-1] = arms[0]
    if seed % 5 == 0:  # the same matrices at other costs
        *_, last = actions = arms[0]["actions"]
        dearer = {last: actions[last] | {"cost": amounts(4)}}
        arms[1] = arms[0] | {"actions": actions | dearer}
    discount = float(rng.choice([0.8, 1]))
    return {"arms": arms, "budget": amounts(3, 4, 6), "discount": discount, "horizon": horizon}


def searched_policy(search):
    return lambda view: budget_of(search.instance).scores_for(search.best_choice(view))


@pytest.mark.parametrize("case", CASES)
def test_reference_values(case):
    instance = instance_of(case["instance"])
    assert optimal_value(instance) == pytest.approx(case["optimal"], abs=1e-9)
    assert Search(instance, 10**8).value() == pytest.approx(case["optimal"], abs=1e-9)


def test_the_plain_programme_gives_a_reference_value():
    assert plain_optimum(CASES[-1]["instance"]) == pytest.approx(CASES[-1]["optimal"], abs=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_the_value_and_the_policy_match_a_plain_programme(seed):
    settings = random_settings(seed, horizon=3 if seed % 7 else 1)
    instance, best = instance_of(settings), plain_optimum(settings)
    policy = Optimal(instance)
    assert policy.value == pytest.approx(best, abs=1e-10)
    assert exact_value(instance, policy.scores) == pytest.approx(best, abs=1e-10)
    poor = np.random.default_rng(seed).random((instance.horizon, len(instance.resources)))
    search = Search(instance, 10**8, lambda _: 3 * poor)
    assert search.value() == pytest.approx(best, abs=1e-10)
    assert exact_value(instance, searched_policy(search)) == pytest.approx(best, abs=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_the_counts_and_the_search_agree_on_observed_arms(seed):
    instance = instance_of(random_settings(seed, count=6, horizon=5, sight="observed"))
    counts = CountProgramme(instance, cheapest_grouping(instance)[1])
    assert counts.value == pytest.approx(Search(instance, 10**8).value(), abs=1e-10)
    assert exact_value(instance, searched_policy(counts)) == pytest.approx(counts.value, abs=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_equal_costs_give_the_optimum_of_a_count_of_arms(seed):
    base = general_instance(seed)
    counted = Instance([*base.arms, base.arms[0]], base.budget, 0.9, 4, at_most=True)
    arms = [dataclasses.replace(arm, cost=0.1) for arm in counted.arms]
    costed = counted.replace(arms=arms, budget=base.budget / 10)
    assert Search(costed, 10**8).value() == pytest.approx(optimal_value(counted), abs=1e-10)


def test_the_last_slot_is_an_exact_knapsack():
    """By reward per cost, the first arm would be taken, and would block the other two."""
    arms = [Arm([[1]], [reward], cost=cost) for reward, cost in [(7, 3), (4, 2), (4, 2)]]
    for horizon in (1, 2):
        instance = Instance(arms, 4, 1, horizon)
        assert exact_value(instance, Optimal(instance).scores) == pytest.approx(8 * horizon)
        assert optimal_value(instance) == pytest.approx(8 * horizon)


@pytest.mark.parametrize("seed", range(3))
def test_one_slot_of_many_arms_matches_an_integer_programme(seed):
    rng = np.random.default_rng(seed)
    rewards, costs, limits = rng.random(40), rng.uniform(1, 3, (2, 40)), {"hours": 25, "cars": 30}
    arms = [
        Arm([[1]], [reward], cost={"hours": hours, "cars": cars})
        for reward, hours, cars in zip(rewards, *costs, strict=True)
    ]
    within = costs, 0, list(limits.values())
    best = milp(-rewards, integrality=1, bounds=(0, 1), constraints=[within])
    assert optimal_value(Instance(arms, limits, 1, 1)) == pytest.approx(-best.fun, abs=1e-9)


def test_identical_arms_are_solved_by_their_counts():
    cheap, dear = Arm([[1]], [2], cost=1.5), Arm([[1]], [3], cost=2)
    instance = Instance([cheap, dear] * 30, 31.5, 1, 2)
    assert optimal_value(instance, max_work=10**5) == pytest.approx(2 * (15 * 3 + 2))


def test_a_stored_policy_earns_the_value_in_simulation():
    instance = instance_of(CASES[-1]["instance"])
    policy = pickle.loads(pickle.dumps(Optimal(instance)))
    result = compare(instance, [policy], 4_000, rewards="expected")["optimal"]
    assert abs(result.mean - CASES[-1]["optimal"]) < 4 * result.stderr < 0.05


def test_pausing_at_every_step_changes_nothing(monkeypatch):
    instance = instance_of(CASES[2]["instance"])
    expected = Search(instance, 10**8).value()
    monkeypatch.setattr(search_module, "_STEPS_PER_CALL", 1)
    assert Search(instance, 10**8).value() == expected


@pytest.mark.parametrize("case", [CASES[2], CASES[5]])
def test_looking_ahead_tightens_the_bound_down_to_the_optimum(case):
    instance = instance_of(case["instance"])
    (rough, few), (tight, slots) = (searched_bound(instance, work) for work in (1_000, 10**7))
    assert upper_bound(instance) > rough > tight >= case["optimal"]
    assert 0 < few < slots == instance.horizon
    assert tight == pytest.approx(case["optimal"], abs=1e-9)


@pytest.mark.parametrize(("arms", "horizon"), [(200, 10), (20, 30)])
def test_a_hopeless_instance_is_refused_after_little_work(arms, horizon, monkeypatch):
    costs = np.random.default_rng(0).uniform(1, 3, arms).tolist()
    pairs = zip(random_instance(arms).arms, costs, strict=True)
    costed = [dataclasses.replace(arm, cost={"hours": cost}) for arm, cost in pairs]
    steps, real = [0], search_kernels.search
    monkeypatch.setattr(search_kernels, "search", lambda *a: steps.append(real(*a)) or steps[-1])
    with pytest.raises(TooLargeError, match=r"budget hours=.*limit of .*upper_bound.*lagrangian"):
        optimal_value(Instance(costed, {"hours": arms / 3}, 0.95, horizon))
    assert sum(steps) * math.ceil(arms / 8) < 5_000_000
