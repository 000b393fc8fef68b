"""Indices of arms in which a few rewards dwarf the rest."""

import numpy as np
import pytest
import reference

from rmab_env import Arm, Instance, TooLargeError
from rmab_env.beliefs.chains import BeliefGraph
from rmab_policies import (
    Whittle,
    check_indexability,
    finite_horizon_index,
    t_step_index,
    whittle_index,
    whittle_index_error,
)

INDICES = {
    "whittle": lambda arm, beliefs: whittle_index(arm, beliefs, 0.9),
    "finite-horizon": lambda arm, beliefs: finite_horizon_index(arm, beliefs, 0.9, 4),
    "threshold": lambda arm, beliefs: t_step_index(arm, beliefs, 0.9, 4),
    "self-consistent": lambda arm, beliefs: t_step_index(arm, beliefs, 0.9, 4, "self-consistent"),
}


def drawn(seed, sight, place, size):
    """State 2 is never reached, and only states 0 and 1 are asked about."""
    rng = np.random.default_rng(seed)
    moves = np.zeros((2, 3, 3))
    moves[..., :2] = rng.dirichlet([2, 2], (2, 3))
    rewards = rng.uniform(size=(2, 3))
    rewards[place] -= size
    shown = {"observation": rng.dirichlet([1, 1], 3)} if sight == "noisy" else {}
    observed = sight == "observed"
    return Arm(moves[0], rewards[1], None, moves[1], rewards[0], observed=observed, **shown)


@pytest.mark.parametrize("size", [1e5, 1e9, 1e20, 1e90])
@pytest.mark.parametrize("place", [(1, 0), (0, 0), (slice(None), 2)], ids=str)
@pytest.mark.parametrize("sight", ["hidden", "observed"])
def test_an_index_that_a_penalty_does_not_touch(sight, place, size):
    for seed in range(3):
        arm, mild = drawn(seed, sight, place, size), drawn(seed, sight, place, 500)
        for name in list(INDICES)[: 4 if sight == "hidden" else 2]:
            expected = INDICES[name](mild, [0, 1, 0])
            doubled = INDICES[name](drawn(seed, sight, place, 1_000), [0, 1, 0])
            assert doubled == pytest.approx(expected, abs=1e-6)
            assert INDICES[name](arm, [0, 1, 0]) == pytest.approx(expected, abs=1e-6), name


@pytest.mark.parametrize("size", [1e9, 1e20])
def test_the_finite_horizon_index_meets_its_definition(size):
    arm = drawn(0, "hidden", (1, 0), size)
    for belief in [0, 1, 0], [0.3, 0.7, 0]:
        reach = size if belief[0] else 20
        expected = reference.finite_horizon_index(arm, belief, 0.9, 4, (-reach, reach))
        assert finite_horizon_index(arm, belief, 0.9, 4) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["whittle", "finite-horizon"])
def test_a_noisy_arm_with_a_penalty_out_of_reach(name):
    arm, plain = (drawn(0, "noisy", (slice(None), 2), size) for size in (1e20, 0))
    expected = INDICES[name](plain, [0.4, 0.6, 0])
    assert INDICES[name](arm, [0.4, 0.6, 0]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("size", [1e5, 1e9, 1e12])
@pytest.mark.parametrize("share", [0, 1e-17, 1e-14, 1e-11, 0.3])
def test_the_stated_error_holds_where_a_penalty_is_barely_felt(share, size):
    # Both actions move alike and the state is soon forgotten, so the index is the myopic gain.
    arm = Arm(np.full((3, 3), 1 / 3), [-size, 0.3, 1])
    belief = np.array([share, 0.5, 0.5 - share])
    stated = whittle_index_error(arm, belief, 0.9)
    assert abs(whittle_index(arm, belief, 0.9) - belief @ arm.reward) <= stated
    assert stated < 1e-5 + size * (1e-14 + 3 * share)


def test_a_table_corrects_only_the_arms_with_a_penalty():
    arms = [drawn(seed, "hidden", (slice(None), 2), size) for seed, size in enumerate([1, 1e20, 2])]
    graph = BeliefGraph(instance := Instance(arms, 1, 0.9, 4))
    alone = [whittle_index(arm, graph.beliefs(n, n + 1), 0.9) for n, arm in enumerate(arms)]
    assert Whittle(instance).table == pytest.approx(np.concatenate(alone), abs=1e-12)


def test_an_index_that_rounding_would_decide_is_refused():
    with pytest.raises(TooLargeError, match=r"dwarfs the arm's others.*keep penalties within"):
        whittle_index(drawn(0, "hidden", (1, 0), 1e20), [1e-8, 1 - 1e-8, 0], 0.9)


@pytest.mark.parametrize("sight", ["hidden", "observed"])
def test_indexability_is_not_judged_beside_an_overwhelming_penalty(sight):
    assert check_indexability(drawn(0, sight, (1, 0), 1e5), 0.9)
    with pytest.raises(TooLargeError, match="the test of indexability is lost"):
        check_indexability(drawn(0, sight, (1, 0), 1e20), 0.9)


def test_the_residue_of_a_subtraction_makes_no_reward_a_penalty():
    moves = [[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]]
    arm, clean = Arm(moves, [-1, 0.3 - 0.1 - 0.2, 0]), Arm(moves, [-1, 0, 0])
    assert whittle_index(arm, np.eye(3), 0.9) == pytest.approx(whittle_index(clean, np.eye(3), 0.9))
    assert check_indexability(arm, 0.9)


def test_the_self_consistent_rule_ends_on_no_false_root():
    rng, errors = np.random.default_rng(7), []
    for _ in range(100):
        moves = 0.5 * np.eye(4) + 0.5 * rng.dirichlet([0.4] * 4, 4)
        arm = Arm(moves, np.r_[0, np.sort(rng.uniform(size=2)), 1])
        beliefs = rng.dirichlet([1] * 4, 20)
        found = t_step_index(arm, beliefs, 0.99, 15, rule="self-consistent")
        errors.append(found - whittle_index(arm, beliefs, 0.99))
    assert np.abs(errors).max() < 0.15
