"""The indices of an arm of the paper's model, which shows its state only when activated."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import Arm, InputError, Instance
from rmab_env.beliefs.chains import FIRST, LENGTH, BeliefGraph
from rmab_env.support.arrays import Floats, Ints
from rmab_policies.indices.average import USUAL_DISCOUNTS, long_run_limit
from rmab_policies.indices.batches import check_work, map_beliefs
from rmab_policies.indices.hidden.lookahead import finite_horizon_work, stack_finite_horizon
from rmab_policies.indices.hidden.roots import MAX_ROOTS, gap_roots, whittle_work
from rmab_policies.indices.hidden.t_step import stack_indices, t_step_work
from rmab_policies.indices.interface import ArmIndices, Verdict, Witness
from rmab_policies.indices.outliers import has_overwhelming_penalty, with_outliers
from rmab_policies.indices.units import KindColumns, scaled_arms

_STATES_WORTH_SORTING = 8
_MERGE = 1e-10
_BELIEFS_PER_PASS = 50_000


class HiddenIndices(ArmIndices):
    seen = "hidden"
    has_t_step = True

    def __init__(self, arm: Arm, discount: float) -> None:
        super().__init__(arm, discount)
        # As `KindColumns`. All of `arm.kinds` takes longer than a small arm's indices.
        self.moves = np.array([[arm.transition, arm.active_transition]])
        self.rewards = np.array([[arm.passive_reward, arm.reward]])

    def whittle(self, beliefs: ArrayLike) -> Floats:
        arm = self.arm
        work = whittle_work(arm.states) * (USUAL_DISCOUNTS if self.discount == 1 else 1)
        # Beliefs of like worth need the same knots, which two threads would both make.
        sort_by = arm.reward if arm.states >= _STATES_WORTH_SORTING else None
        return map_beliefs(self._alone(stack_whittle), self.checked(beliefs), work, sort_by)

    def error(self, beliefs: ArrayLike) -> Floats:
        return self._error_at(beliefs, 1e-9 if self.discount <= 0.9999 else 1e-6)

    def finite_horizon(self, beliefs: ArrayLike, depth: int) -> Floats:
        work = finite_horizon_work(self.arm.states, depth)
        return map_beliefs(self._alone(stack_finite_horizon, depth), self.checked(beliefs), work)

    def t_step(self, beliefs: ArrayLike, depth: int, rule: str) -> Floats:
        work = t_step_work(self.arm.states, depth, rule)
        return map_beliefs(self._alone(stack_indices, depth, rule), self.checked(beliefs), work)

    @property
    def is_testable(self) -> bool:
        return self.discount < 1 and not has_overwhelming_penalty(self.arm)

    def subsidies(self, belief: Floats) -> Floats:
        self._check_testable()
        roots = self._all_roots(belief[None])[0]
        return roots[~np.isnan(roots)]

    def verdict(self, max_age: int, also: ArrayLike | None) -> Verdict:
        self._check_testable()
        states = self.arm.states
        extra = np.empty((0, states)) if also is None else self.checked(also)
        # One slot past `max_age` shows whether each chain had ended by then.
        graph = BeliefGraph(Instance([self.arm], 1, self.discount, max_age + 1), _MERGE)
        check_work(graph.size * whittle_work(states))
        chains = graph.chains[0]
        cut = chains[chains[:, LENGTH] > max_age, FIRST] + max_age
        reached = np.delete(graph.beliefs(0, 1), cut, axis=0)
        beliefs = np.vstack([extra.reshape(-1, states), reached])
        for start in range(0, len(beliefs), _BELIEFS_PER_PASS):
            part = beliefs[start : start + _BELIEFS_PER_PASS]
            roots = self._all_roots(part)
            for row in np.flatnonzero(~np.isnan(roots[:, 1]))[:1]:
                witness = Witness(part[row].copy(), roots[row][~np.isnan(roots[row])])
                return Verdict(False, start + len(part), max_age, not cut.size, witness)
        return Verdict(True, len(beliefs), max_age, not cut.size, None)

    def _check_testable(self) -> None:
        self.check_penalties()
        if not self.is_testable:
            raise InputError(
                "the exact test needs a discount below 1 unless the arm is observed; "
                "use one near it, such as 0.9999"
            )

    def _all_roots(self, beliefs: Floats) -> Floats:
        arms = scaled_arms(self, np.zeros(len(beliefs), np.int64), self.arm.states)
        return arms.unscaled(gap_roots(arms, beliefs, self.discount, MAX_ROOTS))

    def _alone(self, index: Callable[..., Floats], *settings: object) -> Callable[[Floats], Floats]:
        """An index of many kinds, as a function of this arm's beliefs."""
        return lambda w: index(self, np.zeros(len(w), np.int64), w, self.discount, *settings)


@with_outliers
def stack_whittle(kinds: KindColumns, owners: Ints, beliefs: Floats, discount: float) -> Floats:
    """The Whittle index of each belief of kind `owners[row]`. A kind's rows are together."""
    arms = scaled_arms(kinds, owners, beliefs.shape[1])
    if discount < 1:
        return arms.unscaled(gap_roots(arms, beliefs, discount, 1)[:, 0])

    def scaled_index(rows: Ints, near: float) -> Floats:
        unsettled = scaled_arms(kinds, owners[rows], beliefs.shape[1])
        return gap_roots(unsettled, beliefs[rows], near, 1)[:, 0]

    return arms.unscaled(long_run_limit(scaled_index, len(beliefs)))
