import functools
import gc

import numpy as np
import pytest
from reference import load_case
from samples import sample_arm, seen_by

from rmab_baselines import History, Learner, QWhittle, Thompson
from rmab_baselines.learners.learner import task_of
from rmab_env import Arm, InputError, Instance, TooLargeError, View, load_instance
from rmab_env.simulation.dynamics import Simulator
from rmab_experiments import compare, exact_value, regret
from rmab_experiments.evaluate.registry import learner_factory

LEARNERS = ["thompson", "plug-in", "optimistic", "q-whittle"]


class Stalest(Learner):
    def scores(self, history):
        return history.age


def keeping(kind, kept):
    return lambda task, rng: kept.append(kind(task, rng)) or kept[-1]


def mixed_instance():
    rng = np.random.default_rng(3)
    sights = [("look", 2), ("look", 4), ("observed", 3), ("observed", 2)]
    arms = [seen_by(sight, sample_arm(rng, k, general=k > 2), rng) for sight, k in sights]
    return Instance(arms, 1, 0.9, 25, at_most=True)


@pytest.mark.parametrize(
    ("instance", "episodes"),
    [
        ("gilbert-elliott:arms=6,budget=2,horizon=1500", 1),
        ("adherence:arms=6,budget=2,horizon=1500", 1),
        ("restart:arms=10,horizon=1000", 1),
        (mixed_instance(), 50),
    ],
    ids=["channels", "adherence", "observed", "mixed"],
)
def test_every_learner_beats_random(instance, episodes):
    results = regret(instance, LEARNERS, runs=2, episodes=episodes, reference="random")
    for name, result in results.items():
        assert result.samples.max() < -5, name


@pytest.mark.parametrize("name", ["circulant", "restart"])
def test_q_whittle_learns_the_exact_indices(name):
    kept = []
    regret(f"{name}:arms=20,horizon=12000", [keeping(QWhittle, kept)], runs=1, reference="random")
    exact = load_case("classics")[name]["whittle"]["1"]
    assert np.median(kept[-1].indices, axis=0) == pytest.approx(exact, abs=0.08)


def test_estimates_come_through_gaps_and_notice_an_effect_of_acting():
    passive, pushed = [[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]]
    arms = [Arm(passive, [0, 1], [0.9, 0.1]), Arm(passive, [0, 1], [0.2, 0.8], pushed)]

    class Restless(Thompson):
        def scores(self, history):
            return self.rng.random(2)

    kept = []
    regret(Instance(arms, 1, 1, 10), [keeping(Restless, kept)], runs=1, episodes=1_500)
    evidence = kept[-1].evidence
    evidence.refit()
    assert evidence.tied.tolist() == [True, False]
    found = evidence.matrices(evidence.estimate)
    for own, field in zip(
        found, ("transition", "active_transition", "initial_belief"), strict=True
    ):
        assert own == pytest.approx(np.array([getattr(arm, field) for arm in arms]), abs=0.07)


def test_thompsons_draws_follow_the_posterior_on_a_grid():
    task = task_of(load_instance("gilbert-elliott:arms=1"))
    learner = Thompson(task, np.random.default_rng(0), sampled_share=1)
    p, q = np.meshgrid(*[np.linspace(0.005, 0.995, 100)] * 2)
    chains, posterior = np.stack([1 - p, p, 1 - q, q], axis=-1).reshape(100, 100, 2, 2), 1
    for last, gap, seen in [(0, 1, 1), (1, 1, 1), (1, 2, 1), (1, 2, 0), (0, 2, 0), (0, 3, 0)] * 2:
        learner.learn(
            History(np.array([last]), np.array([gap]), 9), np.array([True]), np.array([seen])
        )
        posterior = posterior * np.linalg.matrix_power(chains, gap)[..., last, seen]
    learner.evidence.refit()
    draws = np.array([learner.models()[0][0, :2, 1] for _ in range(600)])
    for drawn, grid in zip(draws.T, (p, q), strict=True):
        mean = np.average(grid, weights=posterior)
        spread = np.average((grid - mean) ** 2, weights=posterior) ** 0.5
        assert (drawn.mean(), drawn.std()) == pytest.approx((mean, spread), abs=0.025)


def test_regret_is_the_difference_of_undiscounted_values():
    instance = load_instance("six-arm")
    plain = instance.replace(discount=1)
    expected = 3 * (exact_value(plain, "myopic") - exact_value(plain, lambda view: view.age))
    result = regret(instance, [Stalest], 600, 3, reference="myopic")["Stalest"]
    assert abs(result.mean - expected) < 4 * result.stderr < 0.3
    assert (result.slots[-1], result.curve.means[-1]) == (18, pytest.approx(result.mean))
    assert result.curve.stderrs[-1] == pytest.approx(result.stderr)
    assert result.reward_per_slot == pytest.approx(
        exact_value(plain, lambda view: view.age) / 6, abs=0.01
    )


def test_runs_share_their_random_numbers_with_the_reference_but_not_with_each_other():
    results = regret("six-arm", [Stalest, "thompson"], 60, reference=lambda view: view.age)
    assert not results["Stalest"].samples.any()
    assert len(np.unique(results["thompson"].rewards.samples)) > 50
    again = regret("six-arm", ["thompson"], 60, reference=lambda view: view.age)
    assert (again["thompson"].samples == results["thompson"].samples).all()


def test_a_learner_can_reach_no_matrix_belief_or_state():
    handed = []

    class Curious(Stalest):
        def learn(self, *arguments):
            handed.append((vars(self), arguments))

    instance = load_instance("noisy-channels:arms=3,horizon=4")
    regret(instance, [Curious], runs=2, reference="random")
    reached, queue = {}, [handed]
    while queue:
        item = queue.pop()
        if id(item) not in reached and not isinstance(item, type):
            reached[id(item)] = item
            queue += [*gc.get_referents(item), getattr(item, "base", None)]
    assert not any(isinstance(item, Instance | Arm | View | Simulator) for item in reached.values())
    arrays = [
        item for item in reached.values() if isinstance(item, np.ndarray) and item.dtype == float
    ]
    rewards = {0.0, *(float(r) for arm in instance.arms for r in arm.reward)}
    assert {float(x) for array in arrays for x in array.ravel()} == rewards
    own = handed[0][0]["rng"].bit_generator.seed_seq
    assert own.entropy != 0
    assert not own.spawn_key


def test_what_a_learner_is_shown():
    shown = []

    class Second(Learner):
        def scores(self, history):
            return [0, 1, 0]

        def learn(self, history, active, signals):
            shown.append(
                [*(each.tolist() for each in (*history[:2], active, signals)), history.time]
            )

    swap = {"transition": [[0, 1], [1, 0]], "reward": [0, 1], "initial_belief": [1, 0]}
    regret(
        Instance([Arm(**swap), Arm(**swap), Arm(**swap, observed=True)], 1, 1, 2),
        [Second],
        1,
        2,
        reference="random",
    )
    assert shown == 2 * [
        [[-1, -1, 0], [1, 1, 0], [False, True, False], [-1, 0, 1], 0],
        [[-1, 0, 1], [2, 1, 0], [False, True, False], [-1, 1, 0], 1],
    ]


class Short(Learner):
    def scores(self, history):
        return history.age[:2]


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        ("tompson", "did you mean 'thompson'"),
        ("whittle", "unknown learner"),
        (Short, r"learner 'Short': expected one score per arm, shape \(6,\)"),
        (Short(None, None), "not an object"),
        (int, "is not a learner"),
        (lambda task, rng: 3, "not a Learner"),
    ],
)
def test_bad_learners_are_explained(learner, message):
    with pytest.raises(InputError, match=message):
        regret("six-arm", [learner], 2)


def test_refusals():
    with pytest.raises(InputError, match="arm 0 is noisy"):
        regret("noisy-channels", ["thompson"])
    with pytest.raises(TooLargeError, match="decisions"):
        regret("six-arm", ["thompson"], 10**4, 10**4)
    with pytest.raises(InputError, match="it is a learner"):
        compare("six-arm", ["thompson"])


def test_the_command_and_a_resumed_sweep_give_the_same_regret(rmab, folder):
    (folder / "own.py").write_text(
        "from rmab_baselines import Learner\n"
        "class Stalest(Learner):\n    def scores(self, history):\n        return history.age\n"
    )
    flags = "six-arm -l plug-in,own:Stalest --runs 3 --episodes 4 --json"
    learnt = rmab(f"learn {flags} --out res").json()
    expected = regret("six-arm", ["plug-in", Stalest], 3, 4)
    assert [row["regret"] for row in learnt["results"]] == [each.mean for each in expected.values()]
    assert (folder / "res/learn.png").stat().st_size > 0
    first, again = (
        rmab(f"sweep {flags} -p myopic --seeds 1 --workers 1 --reuse").json() for _ in range(2)
    )
    assert again["notes"][-1].startswith("0 cells were run")
    assert [row["policy"] for row in again["results"]] == ["myopic"]
    for swept, row in zip(first["learners"], learnt["results"], strict=True):
        assert (swept["regret"], swept["margin"]) == pytest.approx((row["regret"], row["margin"]))


def test_optimistic_keeps_up_with_thompson_where_resting_pays():
    learned = regret("conveyor:arms=10", ["thompson", "optimistic"], runs=2, episodes=20)
    assert learned["optimistic"].reward_per_slot > learned["thompson"].reward_per_slot / 2


@pytest.mark.parametrize("name", LEARNERS[:3])
def test_hidden_arms_that_decay_are_not_abandoned(name):
    instance = load_instance("maintenance", arms=10, horizon=100)
    at_random = exact_value(instance.replace(discount=1), "random") / 100
    assert regret(instance, [name], runs=2, episodes=60)[name].reward_per_slot > at_random


@pytest.mark.parametrize(
    ("name", "setting", "good", "bad"),
    [
        ("thompson", "sampled_share", 0.1, 0),
        ("thompson", "max_discount", 0.3, 2),
        ("plug-in", "opening", 1, -1),
        ("optimistic", "radius", 0.1, 0),
        ("optimistic", "doubt_resting", False, "no"),
        ("q-whittle", "exploring", 1, 0.5),
        ("q-whittle", "spell", 100, 0),
    ],
)
def test_a_setting_changes_the_play_and_is_checked(name, setting, good, bad):
    def played(**settings):
        learner = functools.partial(learner_factory(name), **settings)
        return regret("adherence:arms=4", {name: learner}, runs=2, episodes=20)[name].mean

    assert played(**{setting: good}) != played()
    with pytest.raises(InputError, match=setting):
        played(**{setting: bad})
