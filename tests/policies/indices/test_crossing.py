"""The search between two knots, which must find a gap that is positive only inside."""

import numpy as np
import pytest

from rmab_env.support.compiling.decorators import kernel
from rmab_policies.indices.hidden.knots import HIGHEST, LOWEST, new_knots
from rmab_policies.indices.hidden.reduction import ScaledArms, arm_at, reduce_arms
from rmab_policies.indices.hidden.roots import _crossing


@kernel
def first_root(arms, knots, belief, wait):
    return _crossing(arm_at(arms, 0), knots, LOWEST, HIGHEST, belief, wait, 0.0)


def test_the_crossing_is_the_first_on_a_fine_grid():
    rng, shares, peaks = np.random.default_rng(0), np.linspace(0, 1, 1001), 0
    for _ in range(600):
        moves, belief = rng.dirichlet([0.2] * 3, (1, 3)), rng.dirichlet([0.3] * 3)
        ends, knots = rng.normal(size=(2, 3)), new_knots(3, 3)
        knots.subsidy[1:], knots.delayed[1:, 0, :3] = (0, 1), ends
        chain = np.array([belief @ np.linalg.matrix_power(0.7 * moves[0], k) for k in range(60)])
        terms = (ends[0] + shares[:, None] * (ends[1] - ends[0])) @ chain.T
        gaps = terms[:, 0] - terms[:, 1:].max(axis=1).clip(min=0)
        if gaps[0] > 0 or abs(gaps.max()) < 0.01:
            continue
        wait = int(terms[0, 1:].argmax()) + 1 if terms[0, 1:].max() > 0 else -1
        arms = reduce_arms(ScaledArms(moves, moves, np.zeros((1, 2, 3)), np.zeros(1, int)), 0.7)
        expected = shares[(gaps > 0).argmax()] if gaps.max() > 0 else 1
        assert first_root(arms, knots, belief, wait) == pytest.approx(expected, abs=1.1e-3)
        peaks += gaps.max() > 0 > gaps[-1]
    assert peaks >= 3
