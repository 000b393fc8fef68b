import numpy as np
import pytest
from samples import sample_arm

from rmab_env import Arm
from rmab_policies import whittle_index, whittle_index_error
from rmab_policies.indices.noisy.index import LEAST_SHARE, _rough_index

# Selected for the error of the unpolished index. The expected values are from `grid_indices` of
# experiments/benchmarks/noisy_accuracy.py, with 150,000 steps at two states and 700 at three.
HARD = {
    "flat gap": (
        {
            "transition": [[0.9787, 0.0213], [0.0483, 0.9517]],
            "reward": [0, 1],
            "active_transition": [[0.922, 0.078], [0.1979, 0.8021]],
            "passive_reward": [0.4815, 0.0254],
            "observation": [[0.7259, 0.2741], [0.0712, 0.9288]],
        },
        0.99,
        [0.7255, 0.2745],
        0.3314946,
    ),
    "sticky": (
        {
            "transition": [
                [0.9552, 0.0111, 0.0337],
                [0.0046, 0.9812, 0.0142],
                [0.0065, 0.0144, 0.9791],
            ],
            "reward": [0, 0.3247, 1],
            "observation": [
                [0.636, 0.0268, 0.3372],
                [0.448, 0.551, 0.001],
                [0.1041, 0.1857, 0.7102],
            ],
        },
        0.9,
        [0.2433, 0.5209, 0.2358],
        0.57386,
    ),
    "kinked": (
        {
            "transition": [
                [0.7191, 0.2386, 0.0423],
                [0.1777, 0.7049, 0.1174],
                [0.0805, 0.1717, 0.7478],
            ],
            "reward": [0, 0.1151, 1],
            "observation": [
                [0.7921, 0.187, 0.0209],
                [0.0307, 0.9406, 0.0287],
                [0.0792, 0.1326, 0.7882],
            ],
        },
        0.9,
        [0.7275, 0.1378, 0.1347],
        0.20101,
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_arms_agree_with_a_fine_grid(name):
    fields, discount, belief, expected = HARD[name]
    arm = Arm(**fields)
    error = abs(whittle_index(arm, belief, discount) - expected)
    assert error < {2: 1e-6, 3: 3e-4}[arm.states]
    assert error < whittle_index_error(arm, belief, discount)


def test_the_index_follows_the_units_of_the_rewards():
    fields, discount, belief, expected = HARD["flat gap"]
    units = {
        "reward": 50 * np.array(fields["reward"]) + 7,
        "passive_reward": 50 * np.array(fields["passive_reward"]) - 3,
    }
    found = whittle_index(Arm(**fields | units), belief, discount)
    assert found == pytest.approx(50 * expected + 10, abs=50e-6)


@pytest.mark.parametrize(
    ("kind", "discount"),
    [
        ("sticky", 0.5),
        ("very-sticky", 0.999),
        ("frozen", 0.99),
        ("periodic", 0.99),
        ("absorbing", 0.999),
    ],
)
def test_slow_and_cyclic_arms_approach_the_exact_index(kind, discount):
    rng = np.random.default_rng(3)
    exact, beliefs = sample_arm(rng, 2, kind), rng.dirichlet(np.ones(2), 2)
    arm = Arm(exact.transition, exact.reward, observation=[[1 - 1e-11, 1e-11], [0, 1]])
    assert whittle_index(arm, beliefs, discount) == pytest.approx(
        whittle_index(exact, beliefs, discount), abs=1e-5 * np.ptp(exact.reward)
    )


def test_a_root_out_of_reach_is_left_unpolished(monkeypatch):
    monkeypatch.setattr("rmab_policies.indices.noisy.polish._REACH", 1e-15)
    monkeypatch.setattr("rmab_policies.indices.noisy.graph._SIZE", 400)
    fields, discount, belief, _ = HARD["flat gap"]
    arm, beliefs = Arm(**fields), np.array([belief])
    rest = arm.passive_reward.min()  # the rewards' range is 1 already
    scaled = Arm(**fields | {"passive_reward": arm.passive_reward - rest})
    rough = _rough_index(scaled, discount, beliefs, 400, LEAST_SHARE)
    assert whittle_index(arm, beliefs, discount) == rough - rest
