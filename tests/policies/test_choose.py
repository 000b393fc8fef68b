"""`choose` keeps its public shapes, and whoever replaces it is obeyed and checked."""

import gymnasium
import numpy as np
import pytest

from rmab_baselines import Lagrangian, Myopic
from rmab_env import InputError, load_instance
from rmab_experiments import compare, exact_value
from rmab_policies import Rollout

INSTANCE = load_instance("six-arm", budget=2, horizon=3)


def fixed_arms(view):
    return np.tile([0, 1, 0, 0, 1, 0], (len(view), 1))


@pytest.mark.parametrize("base", [Myopic, Lagrangian, Rollout])
def test_a_built_in_policy_with_its_choose_replaced_plays_that(base):
    class Fixed(base):
        def choose(self, view):
            assert super().choose(view).shape == (len(view), 2)
            return np.tile([4, 1], (len(view), 1))

    patched = base(INSTANCE)
    patched.choose = Fixed(INSTANCE).choose
    for policy in (Fixed(INSTANCE), patched):
        assert exact_value(INSTANCE, policy) == exact_value(INSTANCE, fixed_arms)
        env = gymnasium.make("rmab_env:RestlessBandit-v0", instance=INSTANCE)
        env.reset(seed=0)
        assert policy.act(env).tolist() == [0, 1, 0, 0, 1, 0]
    patched.choose = lambda view: np.tile([4, 4], (len(view), 1))
    with pytest.raises(InputError, match="arm 4 was chosen twice"):
        compare(INSTANCE, [patched], episodes=2)


def test_a_built_in_policy_with_its_scores_replaced_plays_those():
    class Fixed(Lagrangian):
        def scores(self, view):
            return fixed_arms(view)

    assert exact_value(INSTANCE, Fixed) == exact_value(INSTANCE, fixed_arms)
