"""What must hold for every index."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
import samples
from samples import CHAIN_KINDS, sample_arm

from rmab_env import Arm, InputError
from rmab_policies import finite_horizon_index, t_step_index, whittle_index

INFINITE = {
    "whittle": whittle_index,
    "threshold": functools.partial(t_step_index, depth=3),
    "self-consistent": functools.partial(t_step_index, depth=3, rule="self-consistent"),
}
INDICES = INFINITE | {"finite-horizon": functools.partial(finite_horizon_index, depth=3)}


@pytest.fixture(params=INDICES.values(), ids=INDICES)
def index(request):
    return request.param


@pytest.fixture(params=CHAIN_KINDS)
def case(request):
    seed = CHAIN_KINDS.index(request.param)
    rng = np.random.default_rng(seed)
    arm = sample_arm(rng, 4, request.param, general=seed % 2 == 0)
    return arm, np.vstack([rng.dirichlet(np.ones(4), size=6), arm.active_transition])


def test_relabelling_states_changes_nothing(index, case):
    (arm, beliefs), order = case, [2, 0, 3, 1]
    both = np.ix_(order, order)
    relabelled = Arm(
        arm.transition[both],
        arm.reward[order],
        None,
        arm.active_transition[both],
        arm.passive_reward[order],
    )
    assert index(relabelled, beliefs[:, order], 0.95) == pytest.approx(
        index(arm, beliefs, 0.95), abs=1e-9
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, -300)])
def test_indices_follow_the_rewards(index, case, scale, shift):
    arm, beliefs = case
    changed = Arm(
        arm.transition,
        scale * arm.reward + shift,
        None,
        arm.active_transition,
        scale * arm.passive_reward,
    )
    found = (index(changed, beliefs, 0.95) - shift) / scale
    assert found == pytest.approx(index(arm, beliefs, 0.95), abs=1e-9)


@pytest.mark.parametrize("states", [1, 3])
def test_constant_rewards_give_their_difference(index, states):
    arm = Arm(np.full((states, states), 1 / states), [5] * states, passive_reward=[2] * states)
    assert index(arm, arm.initial_belief, 0.9999) == 3


def test_an_action_that_changes_nothing_is_worth_nothing(index, case):
    arm, beliefs = case
    idle = Arm(arm.transition, arm.reward, passive_reward=arm.reward)
    assert index(idle, beliefs, 0.99) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("shape", [(), (0,), (2, 1, 4)])
def test_the_shape_of_the_beliefs_carries_over(index, shape):
    arm = sample_arm(np.random.default_rng(0))
    assert index(arm, np.broadcast_to(arm.initial_belief, (*shape, 3)), 0.9).shape == shape


def test_a_large_batch_on_threads_equals_single_calls(index, monkeypatch):
    monkeypatch.setenv("RMAB_THREADS", "3")
    rng = np.random.default_rng(0)
    arm, beliefs = sample_arm(rng, 3, "sticky"), rng.dirichlet(np.ones(3), size=40)
    picks = rng.integers(40, size=30_000)
    singly = np.array([index(arm, belief, 0.9) for belief in beliefs])
    assert (index(arm, beliefs[picks], 0.9) == singly[picks]).all()


@pytest.mark.parametrize(
    ("belief", "message"),
    [
        ([1, 0], "2 entries, but the arm has 3"),
        ([0.5, 0.2, 0.1], "sums to 0.8"),
        ([np.nan, 0, 1], "nan"),
        (1, "single"),
    ],
)
def test_bad_beliefs(index, belief, message):
    with pytest.raises(InputError, match=message):
        index(Arm(np.eye(3), [0, 1, 2]), belief, 0.9)


@pytest.mark.parametrize("name", ["threshold", "self-consistent"])
def test_the_t_step_index_needs_a_discount(name):
    with pytest.raises(InputError, match=r"discount below 1.*whittle"):
        INFINITE[name](Arm(np.eye(2), [0, 1]), [1, 0], 1)


def test_uncompiled_kernels_give_the_same_numbers():
    """Plain Python also checks every array bound, which the compiled code does not."""
    script = """
import numpy as np, samples
from rmab_baselines import optimal_value, upper_bound
from rmab_experiments import exact_value
from rmab_policies import t_step_index, whittle_index
for kind in ("sticky", "nearly-periodic", "mixing"):
    arm = samples.sample_arm(np.random.default_rng(0), 3, kind, general=True)
    print(whittle_index(arm, arm.initial_belief, 0.98), t_step_index(arm, arm.initial_belief, 0.98))
for instance in map(samples.small_instance, (1, 2, 3)):
    print(optimal_value(instance), exact_value(instance, "rollout"))
    print(upper_bound(instance, max_evaluations=0))
"""
    outputs = [
        subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", script],
            env=os.environ | {"NUMBA_DISABLE_JIT": flag},
            cwd=os.path.dirname(samples.__file__),  # noqa: PTH120
        ).split()
        for flag in "01"
    ]
    assert len(outputs[0]) == 15
    assert list(map(float, outputs[1])) == pytest.approx(list(map(float, outputs[0])), abs=1e-10)
