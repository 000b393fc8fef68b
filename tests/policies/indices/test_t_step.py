import numpy as np
import pytest
import reference
from samples import CHAIN_KINDS, high_discount_arms, sample_arm

from rmab_env import Arm, InputError, TooLargeError
from rmab_policies import finite_horizon_index, t_step_index, whittle_index


@pytest.mark.parametrize("case", reference.load_case("indices"), ids=lambda case: case["kind"])
def test_reference_values(case):
    for depth, expected in case["t_step"].items():
        found = t_step_index(Arm(**case["arm"]), case["belief"], case["discount"], int(depth))
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("table", "rule"), [("algorithm_1", "threshold"), ("published_t_step", "self-consistent")]
)
def test_the_high_discount_table(table, rule):
    for depth, expected in reference.load_case("high-discount")[table].items():
        found = [
            t_step_index(arm, arm.initial_belief, 0.9999, int(depth), rule)
            for arm in high_discount_arms()
        ]
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", CHAIN_KINDS)
@pytest.mark.parametrize("depth", [1, 3])
def test_it_is_algorithm_1_as_printed(kind, depth):
    rng = np.random.default_rng(depth)
    for states in (2, 3, 4):
        arm = sample_arm(rng, states, kind)
        expected = reference.algorithm_1(arm, arm.initial_belief, 0.85, depth)
        assert t_step_index(arm, arm.initial_belief, 0.85, depth) == pytest.approx(
            expected, abs=1e-8
        )


@pytest.mark.parametrize("kind", CHAIN_KINDS)
@pytest.mark.parametrize("states", [3, 12])
def test_beliefs_that_share_work_get_the_indices_that_they_have_alone(kind, states):
    arm = sample_arm(np.random.default_rng(states), states, kind)
    beliefs = [arm.belief_after(state, age) for state in range(3) for age in (1, 2, 3, 9, 40, 41)]
    for rule in ("self-consistent", "threshold"):
        alone = [t_step_index(arm, belief, 0.85, 2, rule) for belief in beliefs]
        assert t_step_index(arm, beliefs, 0.85, 2, rule).tolist() == alone
    assert alone[0] == pytest.approx(reference.algorithm_1(arm, beliefs[0], 0.85, 2), abs=1e-8)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_crossing_thousands_of_slots_away_is_found(periodic):
    slow = np.array([[0.9997, 0.0003], [0.0001, 0.9999]])
    transition = np.kron(slow, [[0, 1], [1, 0]]) if periodic else slow
    arm = Arm(transition, [0, 0.1, 0.8, 1] if periodic else [0, 1])
    belief = [0.35, 0.35, 0.15, 0.15] if periodic else [0.7, 0.3]
    expected = reference.algorithm_1(arm, belief, 0.999, 1, longest=6_000)
    assert abs(expected - reference.algorithm_1(arm, belief, 0.999, 1, longest=500)) > 1e-4
    assert t_step_index(arm, belief, 0.999, 1) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", CHAIN_KINDS)
@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_the_finite_horizon_index_zeroes_the_papers_gap(kind, discount):
    rng = np.random.default_rng(0)
    for depth in (1, 2, 6):
        arm = sample_arm(rng, 3, kind, general=depth != 2)
        subsidy = finite_horizon_index(arm, arm.initial_belief, discount, depth)
        gap = reference.t_step_gap(arm, arm.initial_belief, discount, depth, subsidy)
        assert gap == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("rule", ["threshold", "self-consistent"])
@pytest.mark.parametrize("kind", CHAIN_KINDS)
def test_deep_indices_approach_the_exact_one(kind, rule):
    rng = np.random.default_rng(1)
    for general in (False, True):
        arm, beliefs = sample_arm(rng, 3, kind, general), rng.dirichlet(np.ones(3), size=10)
        deep = t_step_index(arm, beliefs, 0.8, 100, rule)
        assert deep == pytest.approx(whittle_index(arm, beliefs, 0.8), abs=1e-7)


def test_a_vanishing_denominator_gives_the_finite_horizon_subsidy():
    # Activating now is the only activation. Waiting leads to 1/2 + 1/4 + ... of them.
    arm = Arm(
        transition=[[0, 1, 0], [0, 1, 0], [0, 0, 1]],
        active_transition=[[0, 0, 1], [0, 1, 0], [0, 0, 1]],
        reward=[0.5, 1, 0],
    )
    assert t_step_index(arm, [1, 0, 0], 0.5, 1) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"depth": 0}, InputError, "depth must be at least 1"),
        ({"depth": 10**6}, TooLargeError, "limit is 1,000"),
        ({"rule": "treshold"}, InputError, "did you mean 'threshold'"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        t_step_index(Arm(np.eye(2), [0, 1]), [0.5, 0.5], 0.9, **settings)
