"""The indices of an arm of the paper's model, which shows its state only when activated."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from rmab_env import InputError, Instance
from rmab_env.beliefs.chains import FIRST, LENGTH, BeliefGraph
from rmab_env.support.arrays import Floats
from rmab_policies.indices.average import USUAL_DISCOUNTS
from rmab_policies.indices.batches import check_work, map_beliefs
from rmab_policies.indices.hidden.lookahead import finite_horizon_indices, finite_horizon_work
from rmab_policies.indices.hidden.reduction import ScaledArms, ScaledIndex, index_discount
from rmab_policies.indices.hidden.roots import gap_roots, whittle_indices, whittle_work
from rmab_policies.indices.hidden.t_step import t_step_indices, t_step_work
from rmab_policies.indices.interface import ArmIndices, Verdict, Witness, plain_arm
from rmab_policies.indices.outliers import Solved, beside_outliers
from rmab_policies.indices.units import Rewards

_STATES_WORTH_SORTING = 8
_MERGE = 1e-10
_ROOTS_SOUGHT = 31
_BELIEFS_PER_PASS = 50_000


class HiddenIndices(ArmIndices):
    seen = "hidden"
    has_t_step = True

    def _whittle(self, beliefs: ArrayLike) -> Solved:
        arm = self.arm
        work = whittle_work(arm.states) * (USUAL_DISCOUNTS if self.discount == 1 else 1)
        # Beliefs of like worth need the same knots, which two threads would both make.
        sort_by = arm.reward if arm.states >= _STATES_WORTH_SORTING else None
        return self._solved(
            partial(whittle_indices, discount=self.discount), beliefs, work, sort_by
        )

    def error(self, beliefs: ArrayLike) -> Floats:
        return self._error_at(beliefs, 1e-9 if self.discount <= 0.9999 else 1e-6)

    def finite_horizon(self, beliefs: ArrayLike, depth: int) -> Floats:
        index = partial(finite_horizon_indices, discount=self.discount, depth=depth)
        return self._solved(index, beliefs, finite_horizon_work(self.arm.states, depth))[0]

    def t_step(self, beliefs: ArrayLike, depth: int, rule: str) -> Floats:
        index = partial(
            t_step_indices, discount=index_discount(self.discount), depth=depth, rule=rule
        )
        return self._solved(index, beliefs, t_step_work(self.arm.states, depth, rule))[0]

    @property
    def is_testable(self) -> bool:
        return self.discount < 1 and super().is_testable

    def subsidies(self, belief: Floats) -> Floats:
        self._check_testable()
        roots = self._all_roots(belief[None])[0]
        return roots[~np.isnan(roots)]

    def verdict(self, max_age: int, also: ArrayLike | None) -> Verdict:
        self._check_testable()
        states = self.arm.states
        extra = np.empty((0, states)) if also is None else self.checked(also)
        # One slot past `max_age` shows whether each chain had ended by then.
        alone = Instance([plain_arm(self.arm, *self.rewards.given)], 1, self.discount, max_age + 1)
        graph = BeliefGraph(alone, _MERGE)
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
        if self.discount == 1:
            raise InputError(
                "the exact test needs a discount below 1 unless the arm is observed; "
                "use one near it, such as 0.9999"
            )

    def _all_roots(self, beliefs: Floats) -> Floats:
        arms = self._alone(self.rewards, len(beliefs))
        return self.rewards.unscaled(gap_roots(arms, beliefs, self.discount, _ROOTS_SOUGHT))

    def _solved(
        self, index: ScaledIndex, beliefs: ArrayLike, work: float, sort_by: Floats | None = None
    ) -> Solved:
        checked = self.checked(beliefs)

        def index_at(rewards: Rewards) -> Floats:
            def of_rows(rows: Floats) -> Floats:
                return index(self._alone(rewards, len(rows)), rows)

            return rewards.unscaled(map_beliefs(of_rows, checked, work, sort_by))

        return beside_outliers(self.rewards, index_at)

    def _alone(self, rewards: Rewards, beliefs: int) -> ScaledArms:
        moves = np.array([[self.arm.transition], [self.arm.active_transition]])
        return ScaledArms(moves[0], moves[1], rewards.scaled[None], np.zeros(beliefs, np.int64))
