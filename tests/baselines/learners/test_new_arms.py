"""Methods for arms that are new in every episode."""

import functools

import numpy as np
import pytest

from rmab_baselines import AverageArm, Hierarchical, History, Learner
from rmab_baselines.learners.learner import task_of
from rmab_env import Arm, InputError, Instance, TooLargeError, load_instance
from rmab_experiments import compare, exact_value, regret
from rmab_experiments.evaluate.regret import episode_returns, returns_on_new_arms


class Stalest(Learner):
    def scores(self, history):
        return history.age + 3 * history.last_signal


def draws(name, count):
    return [load_instance(name, seed=seed) for seed in range(count)]


@pytest.mark.parametrize("name", ["gilbert-elliott", "maintenance", "age-of-information"])
def test_average_arm_is_whittle_where_arms_differ_only_in_rewards(name):
    arm = load_instance(name).arms[0]
    scales = np.array([[1.0], [0.9], [0.7]])
    rewards = scales * arm.reward, arm.initial_belief, arm.active_transition
    instance = Instance.from_arrays(
        arm.transition,
        *rewards,
        scales * arm.passive_reward,
        observed=arm.observed,
        budget=1,
        discount=0.9,
        horizon=8,
    )
    results = compare(instance, ["average-arm", "whittle"], 50)
    assert results["average-arm"].samples == pytest.approx(results["whittle"].samples)


def test_average_arm_counts_copies_and_knows_a_familys_means():
    first, second = load_instance("adherence").arms[:2]
    own = AverageArm(Instance([first, first, second], 1, 0.9, 5)).average.arms[2]
    assert own.transition == pytest.approx((2 * first.transition + second.transition) / 3)
    arm = AverageArm("adherence:arms=3", "adherence:arms=3,seed=1").average.arms[0]
    # The middles of the family's ranges.
    assert arm.transition[:, 1] == pytest.approx([0.11, 0.775], abs=0.005)
    assert arm.active_transition[:, 1] == pytest.approx([0.31, 0.775 + 0.45 * 0.225], abs=0.005)


@pytest.mark.parametrize(
    ("instance", "family", "message"),
    [
        ("noisy-channels", None, "not noisy"),
        ("adherence", "maintenance", "other states"),
        ("adherence", "six-arm", "family"),
    ],
)
def test_average_arm_refuses_what_has_no_average(instance, family, message):
    with pytest.raises(InputError, match=message):
        AverageArm(instance, family)


@pytest.mark.parametrize("name", ["adherence", "noisy-adherence", "restart"])
def test_controlled_returns_have_the_exact_mean(name):
    instance = load_instance(name, arms=3, horizon=5, discount=0.8)
    truth = exact_value(instance, lambda view: view.age + 3 * view.last_state)
    returns = returns_on_new_arms([instance] * 300, Stalest, 0)
    assert abs(returns.mean() - truth) < 3.5 * returns.std() / 300**0.5 + 1e-9
    if name == "adherence":
        assert returns.std() < episode_returns(instance, Stalest, 300, 0).std() / 2


@pytest.mark.parametrize(("carries", "learners"), [(False, 3), (True, 1)])
def test_a_learner_lives_on_only_if_it_says_so(carries, learners):
    made, told = [], []

    class Watched(Stalest):
        def __init__(self, task, rng):
            made.append(self)
            self.task = task

        def carried_to(self, task):
            self.task = task
            return self if carries else None

        def scores(self, history):
            told.append(self.task.reward[0, 1])
            return history.age

    instances = draws("gilbert-elliott:arms=3,horizon=1", 3)
    returns_on_new_arms(instances, Watched, 0)
    assert len(made) == learners
    assert told == [instance.arms[0].reward[1] for instance in instances]


def test_resampled_runs_share_new_arms_with_the_reference():
    met = []

    def stalest(view):
        met.append(view.instance.fingerprint)
        return view.age + 3 * view.last_state

    family = "adherence:arms=3,horizon=4"
    found = regret(family, [Stalest], runs=2, episodes=3, reference=stalest, resample=True)
    assert len(set(met)) == 6
    assert not found["Stalest"].samples.any()
    with pytest.raises(InputError, match="name of a family"):
        regret("six-arm", [Stalest], resample=True)


def test_the_command_resamples(rmab):
    line = "learn adherence --arms 3 --horizon 4 --runs 2 --episodes 2 --resample --json"
    report = rmab(line).json()
    assert report["resample"] is True
    rows = report["results"]
    found = regret("adherence:arms=3,horizon=4", ["hierarchical"], 2, 2, resample=True)
    assert rows[-1]["regret"] == pytest.approx(found["hierarchical"].mean)


@pytest.mark.parametrize("observed", [False, True])
def test_hierarchical_scores_follow_bayes_rule(observed):
    rng = np.random.default_rng(0)
    arm = Arm(np.full((3, 3), 1 / 3), [0, 1, 3], passive_reward=[0, 2, 1], observed=observed)
    task = task_of(Instance([arm] * 4, 1, 0.9, 9))
    learner = Hierarchical(task, rng, optimism=0.7)
    learner.prior = models = rng.dirichlet(np.ones(3), (5, 7))
    learner.carried_to(task)
    # One arm, filtered slot by slot under each model.
    beliefs, weights = (np.eye(3)[[0] * 5] if observed else models[:, -1]), np.ones(5)
    last, age = (0, 0) if observed else (-1, 1)
    for time, (active, state) in enumerate(
        [(0, 1), (1, 2), (1, 0), (0, 0), (0, 1), (1, 1), (0, 2)]
    ):
        history = History(np.full(4, last), np.full(4, age), time)
        signal = state if observed or active else -1
        learner.learn(history, np.full(4, bool(active)), np.full(4, signal))
        if active and not observed:
            weights, beliefs = weights * beliefs[:, state], np.eye(3)[[state] * 5]
        beliefs = np.einsum("qi,qij->qj", beliefs, models[:, 3 * active : 3 * active + 3])
        if observed:
            weights, beliefs = weights * beliefs[:, state], np.eye(3)[[state] * 5]
        last, age = (last, age + 1) if signal < 0 else (signal, int(not observed))
    gains = []
    for belief, passive, moved in zip(beliefs, models[:, :3], models[:, 3:6], strict=True):
        mixed, paid = 0.75 * passive + 0.25 * moved, 0.75 * arm.passive_reward + 0.25 * arm.reward
        worths = np.linalg.solve(np.eye(3) - 0.9 * mixed, paid)
        gains.append(belief @ (arm.reward - arm.passive_reward + 0.9 * (moved - passive) @ worths))
    mean, variance = np.average(gains, weights=weights), np.cov(gains, aweights=weights, ddof=0)
    scores = learner.scores(History(np.full(4, last), np.full(4, age), 7))
    assert scores == pytest.approx([mean + 0.7 * variance**0.5] * 4)


def test_hierarchical_learns_a_family_and_beats_learning_afresh():
    instances, made = draws("gilbert-elliott:arms=20,budget=4,horizon=25", 14), []
    carried = returns_on_new_arms(
        instances, lambda task, rng: made.append(Hierarchical(task, rng)) or made[-1], 0
    )
    afresh = returns_on_new_arms(instances[8:], "thompson", 0)
    assert (carried[8:] > afresh).sum() >= 5
    assert made[0].prior[:, 2:4, 1].mean(axis=0) == pytest.approx([0.225, 0.775], abs=0.08)


def test_the_opening_follows_a_few_arms_and_then_ends():
    task, rng = task_of(load_instance("adherence:arms=20,budget=2")), np.random.default_rng(0)
    learner, tried = Hierarchical(task, rng, opening=220), set()
    history = History(np.full(20, -1), np.ones(20, int), 0)
    for time in range(111):
        assert learner.prior is None
        active = learner.scores(history._replace(time=time % 100)).argsort().argsort() >= 18
        learner.learn(history._replace(time=time % 100), active, np.where(active, time % 2, -1))
        tried |= set(np.flatnonzero(active & (time < 100)))
    assert len(tried) == 6
    assert learner.prior is not None


def test_hierarchical_refuses_what_it_cannot_learn():
    arms = [load_instance(name).arms[0] for name in ("adherence", "maintenance")]
    with pytest.raises(InputError, match="same number of states"):
        regret(Instance(arms, 1, 0.9, 5), ["hierarchical"])
    with pytest.raises(TooLargeError, match="8 states"):
        regret("age-of-information", ["hierarchical"])
    for setting in ("optimism", "opening"):
        with pytest.raises(InputError, match=setting):
            regret("adherence", [functools.partial(Hierarchical, **{setting: -1})])


def test_the_opening_ends_sooner_on_a_few_arms_than_on_ever_new_ones(monkeypatch):
    monkeypatch.setattr(Hierarchical, "_fitted", lambda _: np.full((1, 5, 2), 0.5))
    task = task_of(load_instance("adherence", arms=3, budget=1))
    kept, carried = (Hierarchical(task, np.random.default_rng(0)) for _ in range(2))
    carried.carried_to(task)
    for time in range(301):
        history = History(np.zeros(3, int), np.ones(3, int), time)
        for learner in (kept, carried):
            assert learner.prior is None
            learner.scores(history)
            learner.learn(history, np.array([True, False, False]), np.array([0, -1, -1]))
    assert kept.prior is not None
    assert carried.prior is None
