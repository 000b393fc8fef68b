"""Partials and torch modules, wherever a policy or a learner is taken."""

import types
from functools import partial

import numpy as np
import pytest

from rmab_baselines import Learner
from rmab_env import Arm, InputError, Instance
from rmab_experiments import compare, exact_value, plan, regret
from rmab_experiments.evaluate.registry import label_of
from rmab_policies import Policy


def weighted(view, weight=0):
    return (1 - weight) * view.expected_reward(active=True)


class Weighted(Policy):
    def __init__(self, instance, weight=0):
        super().__init__(instance)
        self.weight = weight

    def scores(self, view):
        return weighted(view, self.weight)


class Patient(Learner):
    def __init__(self, task, rng, weight=0):
        super().__init__(task, rng)
        self.weight = weight

    def scores(self, history):
        return self.weight * history.age


def two(view):
    return weighted(view, 2)


@pytest.mark.parametrize("inner", [Weighted, weighted])
def test_a_partial_is_the_policy_with_its_arguments(inner):
    policy, label = partial(inner, weight=2), f"{inner.__name__}(weight=2)"
    results = compare("six-arm", [policy, two, inner], 50)
    assert results[label].mean == results["two"].mean != results[inner.__name__].mean
    assert exact_value("six-arm", policy) == exact_value("six-arm", two)
    ours, theirs = (regret("six-arm", [Patient], 2, reference=x) for x in (policy, two))
    assert (ours.reference, ours["Patient"].mean) == (label, theirs["Patient"].mean)


@pytest.mark.parametrize("inner", [Weighted, weighted])
def test_a_plan_takes_a_partial(folder, inner):
    arms = [Arm([[0.9, 0.1], [0.1, 0.9]], [0, 1], name=name) for name in "ab"]
    (folder / "log.csv").write_text("arm,time,state\na,1,0\nb,4,1\nb,5,1\n")
    made = [
        plan(Instance(arms, 1, 0.9, 5), "log.csv", 1, policy=partial(inner, weight=x), episodes=0)
        for x in (0, 2)
    ]
    assert [each.arms for each in made] == [["b"], ["a"]]


def test_a_partial_is_a_learner_if_its_class_is(rmab, folder):
    learner = partial(Patient, weight=1)
    results = regret("six-arm", [learner, lambda *x: Patient(*x, 1), Patient], 2)
    assert results["Patient(weight=1)"].mean == results["<lambda>"].mean != results["Patient"].mean
    with pytest.raises(InputError, match="it is a learner"):
        compare("six-arm", [learner])
    with pytest.raises(InputError, match="is not a learner"):
        regret("six-arm", [partial(Weighted, weight=2)])

    (folder / "own.py").write_text(
        "import functools, rmab_baselines, rmab_policies\n"
        "deep = functools.partial(rmab_policies.TStep, depth=2)\n"
        "learner = functools.partial(rmab_baselines.Thompson)\n"
    )
    assert exact_value("six-arm", "own:deep") == exact_value("six-arm", "t-step:2")


def test_a_partials_label_is_short_and_holds_no_address():
    policy = partial(weighted, "a", by=two, w=np.float64(0.5), pair=(1, 2), table=np.zeros(999))
    assert label_of(policy) == "weighted('a', by=two, w=0.5, pair=(1, 2), table=ndarray)"
    policy.name = "mine"
    assert label_of(policy) == "mine"


@pytest.mark.needs("torch")
def test_a_bare_network_is_shown_a_wrapper_that_works():
    import torch

    module = torch.nn.Sequential(torch.nn.LazyLinear(6))
    with pytest.raises(InputError, match="wrap it as an agent") as refusal:
        compare("six-arm", [module], 4)
    wrapper = str(refusal.value).split("agent: ")[1].split(". It raised")[0]
    names = {"types": types, "torch": torch, "module": module}
    assert compare("six-arm", {"x": eval(wrapper, names)}, 4)["x"].mean > 0

    class OfView(torch.nn.Module):
        def forward(self, view):
            return torch.as_tensor(two(view))

    assert exact_value("six-arm", OfView()) == exact_value("six-arm", two)
