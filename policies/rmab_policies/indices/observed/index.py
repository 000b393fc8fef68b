"""The exact indices of a fully observed arm: in floats where they can be trusted."""

import hashlib
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import InputError
from rmab_env.beliefs.arm_graph import arm_graph
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_policies.indices.average import check_finite
from rmab_policies.indices.batches import check_work
from rmab_policies.indices.finite_horizon_graphs import node_indices, node_work
from rmab_policies.indices.interface import ArmIndices, Verdict, Witness
from rmab_policies.indices.observed.decimal_trace import MAX_DECIMAL_STATES, precise_switches
from rmab_policies.indices.observed.large import large_switches
from rmab_policies.indices.observed.parametric import (
    REENTRY,
    TOLERANCE,
    trace_subsidy,
    without_brief_returns,
)
from rmab_policies.indices.outliers import has_overwhelming_penalty
from rmab_policies.indices.units import scaled_rewards

_ONE_HOT = 1e-12
_STATES_SOLVED_TOGETHER = 200  # so that a small arm's last digits do not depend on what is asked


class ObservedIndices(ArmIndices):
    """One trace of the subsidy answers every question, so it is kept."""

    seen = "observed"
    has_known_state = True
    test_to_use = "check_indexability"
    _indices: Floats | None = None
    _checked: list[list[float]] | None = None  # `_switches` by a surer method, if one was needed

    def whittle(self, beliefs: ArrayLike) -> Floats:
        states = self._states(beliefs)
        indices = self.by_state()[states]
        return check_finite(indices) if self.discount == 1 else indices

    def error(self, beliefs: ArrayLike) -> Floats:
        return self._error_at(beliefs, TOLERANCE)

    def finite_horizon(self, beliefs: ArrayLike, depth: int) -> Floats:
        states = self._states(beliefs)
        return self._beside_outliers(lambda own: own._finite_horizon(states, depth))

    def _finite_horizon(self, states: Ints, depth: int) -> Floats:
        count = self.arm.states
        nodes = np.arange(count) if count <= _STATES_SOLVED_TOGETHER else np.unique(states)
        if not states.size:
            return np.empty(states.shape)
        graph = arm_graph(self.arm, depth, count).successors
        check_work(node_work(graph, depth, len(nodes)))
        return node_indices(graph, self.discount, depth, nodes)[nodes.searchsorted(states)]

    def by_state(self) -> Floats:
        if self._indices is None:
            self._indices = self._beside_outliers(ObservedIndices._solve)
        return self._indices

    @property
    def is_testable(self) -> bool:
        return not has_overwhelming_penalty(self.arm)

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
        self.by_state()  # which makes the trace
        found = self._checked or self._unscaled(self._trace.by_state())
        return [without_brief_returns(changes, REENTRY * self._units[1]) for changes in found]

    def _solve(self) -> Floats:
        arm, discount = self.arm, self.discount
        rewards, offset, scale = scaled_rewards(arm)
        trace = trace_subsidy(arm.transition, arm.active_transition, rewards, discount)
        self._trace, self._units = trace, (offset, scale)
        if trace.error < TOLERANCE and not trace.tied:
            return offset + scale * trace.indices
        if arm.states <= MAX_DECIMAL_STATES:
            self._checked = precise_switches(arm, discount)
        else:
            self._checked = self._unscaled(large_switches(arm, rewards, discount, trace))
        return np.array([subsidies[0] for subsidies in self._checked])

    def _unscaled(self, found: list[list[float]]) -> list[list[float]]:
        offset, scale = self._units
        return [[offset + scale * subsidy for subsidy in changes] for changes in found]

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
