"""The exact indices of a fully observed arm: in floats where they can be trusted."""

import hashlib
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import InputError
from rmab_env.beliefs.arm_graph import arm_graph
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.limits import MAX_DECIMAL_STATES
from rmab_policies.indices.average import check_finite
from rmab_policies.indices.batches import check_work
from rmab_policies.indices.finite_horizon_graphs import graph_indices, graph_work
from rmab_policies.indices.interface import ArmIndices, Verdict, Witness, plain_arm
from rmab_policies.indices.observed.decimal_trace import precise_switches
from rmab_policies.indices.observed.large import large_switches
from rmab_policies.indices.observed.parametric import (
    REENTRY,
    TOLERANCE,
    trace_subsidy,
    without_brief_returns,
)
from rmab_policies.indices.outliers import Solved, beside_outliers
from rmab_policies.indices.units import Rewards

_ONE_HOT = 1e-12


class ObservedIndices(ArmIndices):
    """One trace of the subsidy answers every question, so it is kept."""

    seen = "observed"
    has_known_state = True
    test_to_use = "check_indexability"
    _solved: Solved | None = None

    def _whittle(self, beliefs: ArrayLike) -> Solved:
        states = self._states(beliefs)
        indices, ranges = self._solve()
        found = check_finite(indices[states]) if self.discount == 1 else indices[states]
        return found, ranges if isinstance(ranges, float) else ranges[states]

    def error(self, beliefs: ArrayLike) -> Floats:
        return self._error_at(beliefs, TOLERANCE)

    def finite_horizon(self, beliefs: ArrayLike, depth: int) -> Floats:
        states = self._states(beliefs)
        if not states.size:
            return np.empty(states.shape)
        graph, depths = arm_graph(self.arm, depth, self.arm.states), np.array([depth])
        check_work(graph_work(graph, depths, nodes := np.unique(states)))
        indices = graph_indices(self.arm, graph, self.discount, depths, nodes)
        return indices[0, nodes.searchsorted(states)]

    def by_state(self) -> Floats:
        return self._solve()[0]

    def subsidies(self, belief: Floats) -> Floats:
        state = int(self._states(belief))
        return check_finite(np.array(self._switches()[state]))

    def verdict(self, max_age: int, also: ArrayLike | None) -> Verdict:
        if also is not None:
            self._states(also)
        for state, subsidies in enumerate(self._switches()):
            if len(subsidies) > 1:
                witness = Witness(self.arm.belief_after(state, 0), np.array(subsidies))
                return Verdict(False, self.arm.states, max_age, True, witness)
        return Verdict(True, self.arm.states, max_age, True, None)

    def first_belief(self) -> Floats:
        """Its state is known, so it is put in its likeliest."""
        return self.arm.belief_after(int(self.arm.initial_belief.argmax()), 0)

    def content(self) -> Hashable:
        """Where the arm starts plays no part."""
        arm = self.arm
        arrays = arm.transition, arm.active_transition, arm.reward, arm.passive_reward
        return arm.state_labels, *(hashlib.sha256(array.tobytes()).digest() for array in arrays)

    def _switches(self) -> list[list[float]]:
        """By state, all the subsidies at which its action changes."""
        self.check_penalties()
        self._solve()
        found = self._checked or _unscaled(self._trace.by_state(), self.rewards)
        return [without_brief_returns(changes, REENTRY * self.rewards.scale) for changes in found]

    def _solve(self) -> Solved:
        self._solved = self._solved or beside_outliers(self.rewards, self._indices_at)
        return self._solved

    def _indices_at(self, rewards: Rewards) -> Floats:
        arm, discount = self.arm, self.discount
        trace = trace_subsidy(arm.transition, arm.active_transition, rewards.scaled, discount)
        if trace.error < TOLERANCE and not trace.tied:
            checked = None  # the switches by a surer method, if one is needed
        elif arm.states <= MAX_DECIMAL_STATES:
            checked = precise_switches(plain_arm(self.arm, *rewards.given), discount)
        else:
            checked = _unscaled(large_switches(arm, rewards.scaled, discount, trace), rewards)
        if rewards is self.rewards:
            self._trace, self._checked = trace, checked
        return np.array([x[0] for x in checked]) if checked else rewards.unscaled(trace.indices)

    def _states(self, beliefs: ArrayLike) -> Ints:
        """The state that each one-hot belief names."""
        # The full checks take longer than a small arm's indices, so plain arrays try without.
        plain = type(beliefs) is np.ndarray and beliefs.dtype == float and beliefs.flags.carray
        array = np.asarray(beliefs) if plain else self.checked(beliefs)
        if array.shape[-1:] == self.arm.reward.shape:
            states = np.empty(array.shape[:-1], np.int64)
            if _fill_states(array.ravel(), self.arm.states, states.ravel()):
                return states
        array = self.checked(beliefs)
        if (spread := array[array.max(axis=-1) < 1 - _ONE_HOT]).size:
            raise InputError(
                "an observed arm's state is known, so its belief must be one-hot, such as "
                f"arm.belief_after(state, 0); this one puts at most {spread[0].max():.12g} "
                "on a state"
            )
        return array.argmax(axis=-1)


def _unscaled(found: list[list[float]], rewards: Rewards) -> list[list[float]]:
    return [[rewards.offset + rewards.scale * subsidy for subsidy in changes] for changes in found]


@kernel
def _fill_states(beliefs: Floats, width: int, states: Ints) -> bool:
    """Whether every belief is exactly one-hot."""
    for row in range(len(states)):
        ones = zeros = 0
        for i in range(width):
            zeros += beliefs[row * width + i] == 0
            if beliefs[row * width + i] == 1:
                ones, states[row] = ones + 1, i
        if ones != 1 or zeros != width - 1:
            return False
    return True
