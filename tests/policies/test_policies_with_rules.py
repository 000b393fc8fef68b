"""Policies and learners under rules, against the rules' plain transcription."""

import copy

import numpy as np
import pytest
from plain_rules import PlainRules, ruled_instance

from rmab_baselines import Learner, QWhittle
from rmab_env import Arm, InputError, Instance
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments import compare, exact_value, make_policy, regret
from rmab_experiments.evaluate.registry import _BUILT_IN, LEARNERS
from rmab_experiments.evaluate.regret import episode_returns, returns_on_new_arms
from rmab_policies import Policy, Rollout, finite_horizon_index, rollout
from rmab_policies.policy import choice_of

MOVES = {"transition": [[0.9, 0.1], [0.3, 0.7]], "active_transition": [[0.5, 0.5], [0.1, 0.9]]}
ARM = Arm(**MOVES, reward=[0, 1], passive_reward=[0, 1])
SEEN = Arm(**MOVES, reward=[0, 1], passive_reward=[0, 1], observed=True)
SIGHTS = ["hidden", "observed"]


def wild(view):
    shape = view.allowed.shape if view.instance.has_costs else view.age.shape
    return view.rng.choice([-np.inf, -1, 0, 1, np.inf], shape)


def played(instance, policy, episodes=1):
    """Each slot's view and choices."""
    policy, rng = make_policy(policy, instance), np.random.default_rng(0)
    simulator, memory = Simulator(instance, episodes, rng), policy.new_memory(episodes)
    simulator.reset()
    for _ in range(instance.horizon):
        view = simulator.view(rng, snapshot=True)
        yield view, (chosen := choice_of(policy, view, memory))
        simulator.step(chosen)


def check_legal(instance, slots):
    plain, histories = PlainRules(instance), {}
    for view, chosen in slots:
        for e, choice in enumerate(map(tuple, chosen.tolist())):
            before = histories.get(e, plain.start)
            assert choice in plain.choices(view.time, before, view.last_state[e].tolist())
            histories[e] = plain.after(view.time, before, choice)


@pytest.mark.parametrize("policy", [*_BUILT_IN, "t-step:3:discount=0.9", wild])
def test_no_policy_breaks_a_rule_or_reaches_a_dead_end(policy):
    accepted = 0
    for seed in range(16):
        instance = ruled_instance(seed, SIGHTS[seed % 2] if seed < 14 else None)
        try:
            built = make_policy(policy, instance)
        except InputError:
            continue
        check_legal(instance, played(instance, built, 4))
        accepted += 1
    assert accepted >= 3 or policy in ("one-step", "ftva", "id")


@pytest.mark.parametrize("seed", [1, 2, 4, 5, 10, 11])
def test_rollout_improves_on_its_base_and_its_samples_keep_the_rules(seed, monkeypatch):
    instance = ruled_instance(seed, "hidden")
    values = [exact_value(instance, policy) for policy in ("finite-horizon", "rollout")]
    assert values[0] - 1e-9 <= values[1] <= PlainRules(instance).optimum() + 1e-9
    monkeypatch.setattr(rollout, "_EXACT_ENTRIES", 0)
    monkeypatch.setattr(rollout, "_EVIDENCE", -100)  # so that it takes the swaps
    check_legal(instance, played(instance, Rollout, 4))


@pytest.mark.parametrize("policy", ["myopic", "whittle", "finite-horizon"])
@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_a_view_of_ones_own_gets_the_simulators_choice(seed, policy):
    instance = ruled_instance(seed, SIGHTS[seed % 2])
    built = make_policy(policy, instance)
    for view, _ in played(instance, built, 2):
        here = instance.rules.present(view.time)
        assert built.scores(copy.copy(view))[:, here] == pytest.approx(built.scores(view)[:, here])
        assert (built.choose(copy.copy(view)) == built.choose(view)).all()


def test_an_index_is_still_read_from_its_table(monkeypatch):
    instance = Instance([ARM] * 3, 1, 0.9, 5, min_rest=1, arrival=[0, 0, 2])
    policy = make_policy("whittle", instance)
    monkeypatch.setattr(policy, "index", None)
    assert sum(chosen.sum() for _, chosen in played(instance, policy)) == 5


def test_the_finite_horizon_index_counts_the_slots_until_an_arm_departs():
    instance = Instance([ARM] * 3, 1, 0.9, 6, departure=[2, 4, 6])
    view, _ = next(played(instance, "myopic"))
    expected = [finite_horizon_index(ARM, ARM.initial_belief, 0.9, depth) for depth in (2, 4, 6)]
    assert make_policy("finite-horizon", instance).scores(view)[0] == pytest.approx(expected)


@pytest.mark.parametrize("cost", [1, 2.5])
@pytest.mark.parametrize(
    ("budget", "rules", "turns"),
    [
        ([2, 0, 1, 3, 1, 2], {}, "01||2|034|1|23"),
        ([1] * 6, {"arrival": [0, 3, 0, 0, 0], "departure": [6, 6, 6, 1, 6]}, "0|2|4|0|1|2"),
        ([2] * 6, {"min_rest": 2}, "01|23|4|01|23|4"),
        ([2, 1, 2, 2, 1, 2], {"max_rest": 3}, "01|2|34|01|2|34"),
    ],
)
def test_round_robin_goes_round_the_arms_that_are_present_and_free(budget, rules, turns, cost):
    arms = [Arm(**MOVES, reward=[0, 1], cost=cost)] * 5
    slots = played(Instance(arms, [cost * x for x in budget], 1, 6, **rules), "round-robin", 2)
    assert "|".join("".join(map(str, np.flatnonzero(x[1]))) for _, x in slots) == turns


class Stubborn(Policy):
    def choose(self, view):
        return np.zeros((len(view), 1), int)


@pytest.mark.parametrize("policy", [Stubborn, lambda view: (view.age > 0) & [True, False]])
def test_ones_own_illegal_choice_is_told_its_arm_slot_and_rule(policy):
    with pytest.raises(InputError, match=r"arm 0 is not allowed in slot 1: .* min_rest is 1"):
        compare(Instance([ARM] * 2, 1, 1, 3, min_rest=1), [policy], episodes=2)


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_learners_keep_the_rules_and_see_nothing_of_absent_arms(name, seed):
    instance = ruled_instance(seed, SIGHTS[seed % 2])
    plain, taken = PlainRules(instance), []

    class Watched(LEARNERS[name]):
        def learn(self, history, active, signals):
            before = taken[-1] if history.time else plain.start
            choice = tuple(active.astype(int).tolist())
            assert choice in plain.choices(history.time, before, history.last_signal.tolist())
            assert all(plain.is_present(n, history.time) for n in np.flatnonzero(signals >= 0))
            taken.append(plain.after(history.time, before, choice))
            super().learn(history, active, signals)

    regret(instance, [Watched], runs=1, episodes=3)
    assert len(taken) == 15


@pytest.mark.parametrize("arm", [ARM, SEEN])
def test_q_learning_counts_only_the_slots_of_an_arms_stay(arm):
    learner = []

    class Kept(QWhittle):
        def scores(self, history):
            learner.append(self)
            return super().scores(history)

    episode_returns(Instance([arm] * 2, 1, 0.9, 8, arrival=[0, 3], departure=[8, 5]), Kept, 2, 0)
    assert learner[-1]._visits.sum(axis=(1, 2)).tolist() == [16, 4]


def test_a_learners_controlled_rewards_keep_their_mean_with_absent_arms():
    class First(Learner):
        def scores(self, history):
            return [2, 1]

    arm = Arm(**MOVES, reward=[0, 1], passive_reward=[0, 1], initial_belief=[1, 0])
    instance = Instance([arm] * 2, [1, 0, 1, 1], 0.9, 4, arrival=[2, 0])
    returns = returns_on_new_arms([instance] * 200, First, 0)
    exact = exact_value(instance, lambda view: [[2, 1]] * len(view))
    assert returns.mean() == pytest.approx(exact, abs=4 * returns.std() / 200**0.5)


@pytest.mark.parametrize("rules", [{"min_rest": 1}, {"min_rest": 1, "rested": [1, 2, 5, 3]}])
def test_round_robins_value_with_no_horizon_follows_the_rests(rules):
    arms = [Arm(np.eye(1), [n + 1.0], observed=True) for n in range(4)]
    long, endless = (Instance(arms, 1, 0.5, horizon, **rules) for horizon in (40, np.inf))
    assert exact_value(endless, "round-robin") == pytest.approx(exact_value(long, "round-robin"))
