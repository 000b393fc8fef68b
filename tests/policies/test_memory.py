import functools
import io
import itertools
import random
import types

import gymnasium
import numpy as np
import pytest

from rmab_env import InputError, load_instance
from rmab_experiments import compare, exact_value, regret
from rmab_policies import Policy


class LeastUsed(Policy):
    """Round robin, by counting."""

    def new_memory(self, episodes):
        return np.zeros((episodes, len(self.instance.arms)))

    def scores(self, view):
        scores = -view.memory
        view.memory[np.arange(len(view)), scores.argmax(axis=1)] += 1
        return scores


def test_memory_starts_afresh_in_every_episode():
    instance = load_instance("six-arm", horizon=4)
    results = compare(instance, [LeastUsed, "round-robin"], 5_000)
    assert (results["LeastUsed"].samples == results["round-robin"].samples).all()
    own, plain = (
        regret(instance, ["plug-in"], 2, 3, reference=p) for p in (LeastUsed, "round-robin")
    )
    assert own.reference_reward == plain.reference_reward


def test_a_policy_keeps_a_memory_for_each_environment_that_it_drives():
    policy = LeastUsed(load_instance("six-arm", horizon=4))
    envs = [gymnasium.make("rmab_env:RestlessBandit-v0", horizon=4) for _ in range(2)]
    for env in envs * 2:
        env.reset()
        for slot in range(3):
            assert policy.act(env) == slot
            env.step(slot)


def test_exact_evaluation_refuses_memory():
    with pytest.raises(InputError, match=r"keeps memory.*compare"):
        exact_value("six-arm", LeastUsed)


def explore(view, calls):
    return view.age if calls <= 3 else view.expected_reward(active=True)


def myopic(view):
    return view.expected_reward(active=True)


def on_self():
    class Explorer(Policy):
        calls = 0

        def scores(self, view):
            self.calls += 1
            return explore(view, self.calls)

    return Explorer


def on_an_object():
    return on_self()("six-arm")


def on_the_class():
    class Explorer(Policy):
        calls = 0

        def scores(self, view):
            Explorer.calls += 1
            return explore(view, Explorer.calls)

    return Explorer


def in_a_closure():
    calls = np.zeros(1)
    return lambda view: explore(view, np.add(calls, 1, out=calls)[0])


def in_an_iterator():
    calls = itertools.count(1)
    return lambda view: explore(view, next(calls))


def in_a_global():
    names = {"explore": explore, "calls": 0, "__name__": "own"}
    exec("def own(view):\n global calls\n calls += 1\n return explore(view, calls)", names)
    return names["own"]


def on_the_function():
    def own(view):
        own.calls += 1
        return explore(view, own.calls)

    own.calls = 0
    return own


def in_an_agent():
    calls = []

    def predict(observations):
        calls.append(None)
        return np.full(len(observations), len(calls) > 4, int)

    return types.SimpleNamespace(predict=predict)


def with_fading_exploration():
    rng, calls = np.random.default_rng(0), itertools.count(1)
    return lambda view: myopic(view) + rng.random(view.age.shape) * 9 / next(calls) ** 2


def in_a_cycle():
    turns = itertools.cycle(np.eye(6)[:5])
    return lambda view: np.broadcast_to(next(turns), view.age.shape)


SCORERS = {
    "one batch": lambda policy: compare("six-arm", [policy], 20),
    "five batches": lambda policy: compare("six-arm", [policy], 10_000),
    "reference": lambda policy: regret("six-arm", ["plug-in"], 5, 2, reference=policy),
    "exact": lambda policy: exact_value("six-arm", policy),
}
LEAKS = [on_self, on_an_object, on_the_class, in_a_closure, in_an_iterator, in_a_global]
LEAKS += [on_the_function, in_an_agent, with_fading_exploration, in_a_cycle]


@pytest.mark.parametrize("scorer", SCORERS)
@pytest.mark.parametrize("make", LEAKS)
def test_state_that_changes_choices_is_refused(make, scorer):
    with pytest.raises(InputError, match=r"chose differently.*new_memory"):
        SCORERS[scorer](make())


def test_state_is_refused_in_a_reference_on_new_arms():
    with pytest.raises(InputError, match="chose differently"):
        regret("adherence:arms=4,horizon=5", ["plug-in"], 2, 2, 0, in_a_closure(), resample=True)


class Bookkeeper(Policy):
    def __init__(self, instance):
        super().__init__(instance)
        self.calls, self.log = 0, io.StringIO()
        self.weight = functools.cache(lambda time: time + 1)

    def scores(self, view):
        self.calls += 1
        print(view.time, file=self.log)
        return self.weight(view.time) * myopic(view)


@pytest.mark.parametrize("scorer", SCORERS)
def test_a_cache_a_count_and_a_log_change_nothing(scorer):
    def score(policy):
        found = SCORERS[scorer](policy)
        return found if scorer == "exact" else [each.mean for each in found.values()]

    policy = Bookkeeper("six-arm")
    assert score(policy) == score(policy) == score(myopic)
    assert policy.calls == len(policy.log.getvalue().split()) > 0


def test_a_policy_that_changes_nothing_plays_one_batch_once(capsys):
    compare("six-arm", [lambda view: print(view.time) or view.age], 20)
    assert capsys.readouterr().out.split() == list("012345")


def test_state_that_is_cleared_in_the_first_slot_is_simulated():
    class Cleared(LeastUsed):
        new_memory = Policy.new_memory

        def scores(self, view):
            self.turn = self.turn + 1 if view.time else 0
            return np.broadcast_to(np.arange(6) == self.turn, view.age.shape) * 1.0

    results = compare("six-arm", [Cleared, LeastUsed], 5_000)
    assert results["Cleared"].mean == results["LeastUsed"].mean


def drawing_from(draw):
    return lambda view: draw(view.age.shape)


def one_order_for_all(generator):
    return lambda view: np.tile(generator.sample(range(6), 6), (len(view), 1))


class LateGenerator(Policy):
    rng = None

    def scores(self, view):
        self.rng = self.rng or np.random.default_rng()
        return self.rng.random(view.age.shape)


@pytest.mark.parametrize("scorer", SCORERS)
@pytest.mark.parametrize(
    "policy",
    [
        drawing_from(np.random.default_rng(0).random),
        drawing_from(np.random.RandomState(0).random),
        lambda view: np.random.random(view.age.shape),  # noqa: NPY002
        lambda view: np.random.default_rng().random(view.age.shape),
        lambda view: view.rng.random(view.age.shape),
        one_order_for_all(random.Random(0)),
        one_order_for_all(random),
        LateGenerator,
    ],
)
def test_a_random_policy_is_simulated_and_never_called_exact(policy, scorer):
    if scorer == "exact":
        with pytest.raises(InputError, match="random numbers"):
            SCORERS[scorer](policy)
    else:
        assert all(np.isfinite(each.mean) for each in SCORERS[scorer](policy).values())


def test_a_replay_takes_nothing_from_the_policys_generator():
    used, fresh = np.random.default_rng(0), np.random.default_rng(0)
    compare("six-arm", [drawing_from(used.random)], 20)
    fresh.random((6, 20, 6))
    assert used.random() == fresh.random()


def test_state_and_generators_are_found_in_a_users_module(tmp_path, monkeypatch):
    (tmp_path / "stateful.py").write_text(
        "import random, threading\n"
        "calls, rng, lock = 0, random.Random(1), threading.Lock()\n"
        "def leaking(view):\n    global calls\n    calls += 1\n"
        "    with lock:\n        return view.age if calls < 4 else -view.age\n"
        "def tossing(view):\n"
        "    with lock:\n        return view.age if rng.random() < 0.5 else -view.age\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert np.isfinite(compare("six-arm", {"x": "stateful:tossing"}, 5_000)["x"].mean)
    with pytest.raises(InputError, match="chose differently"):
        compare("six-arm", ["stateful:leaking"], 20)
