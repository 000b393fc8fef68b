"""The LP-update policy of Gast, Gaujal and Yan (arXiv:2106.10067).

In every slot, a linear programme plans how many arms on each node take each action, from the
present counts and with the budget held in expectation. Its first slot is rounded and played. The
plan ends after `lookahead` slots, where a node is worth its value at the upper bound's prices.

With costs, rounding up could overspend. So the plan is rounded down, and what is left of the budget
is spent as `lagrangian` would spend it. If one action takes much of the budget, rounding down can
drop the action that the plan was made for. The slot is then played as `lagrangian` would play it.

The programme minimises what the actions and the unspent budget lose against the bound. That has the
same solutions as maximising the reward, but no constant added to the rewards reaches the solver.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rmab_baselines.bound.priced_policy import PricedPolicy, planned_view
from rmab_baselines.bound.relaxation import Relaxation, shortfalls_of
from rmab_env import InputError, TooLargeError, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.simulation.budget import budget_at
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_LP_VARIABLES

_SOLVER_ERROR = 1e-6  # in arms
_LARGE_LOSS = 1e4  # in ordinary rewards; the solver gets the logarithm of a far larger one
_ROUNDING_LOSS = 0.01  # the share of the gain that a plan may give up, on the arms where it differs
_STEPS_PER_CALL, _STEPS_PER_VARIABLE = 1.5e5, 1e3  # the solver's time, in arm steps


class LPUpdate(PricedPolicy):
    """Solves the relaxed problem as a linear programme in every slot, and plays its first step.

    Args:
        instance: The instance to play.
        lookahead: The slots that each programme plans.

    Raises:
        InputError: If an arm is noisy.
        TooLargeError: If the programme has too many variables.

    >>> instance = load_instance("six-arm", horizon=2)
    >>> round(exact_value(instance, LPUpdate), 3)
    1.672
    """

    name = "lp-update"

    def __init__(self, instance: InstanceLike, lookahead: int = 10) -> None:
        super().__init__(instance)
        instance = self.instance
        lookahead = checks.whole_number("lookahead", lookahead)
        if len(interpolated_arms(instance)):
            raise InputError(
                "it counts the arms at each belief, and noisy arms seldom share one; use lagrangian"
            )
        relaxation = Relaxation(instance)
        graph, self.lookahead = relaxation.graph, min(lookahead, len(relaxation.slots))
        if (variables := graph.size * graph.costs.shape[1] * self.lookahead) > MAX_LP_VARIABLES:
            raise TooLargeError(
                f"each slot's programme has {variables:,} variables; the limit is "
                f"{MAX_LP_VARIABLES:,}. Use fewer distinct arms, or lagrangian"
            )
        self.effort = (_STEPS_PER_CALL + _STEPS_PER_VARIABLE * variables) / len(instance.arms)
        self._leads = relaxation.leads(self._price(relaxation)[1], np.float64)[1]
        self._moves = graph.successors.matrix()

    def scores(self, view: View) -> Floats:
        view = planned_view(self, view, self._graph)
        nodes, solved, budget = self._graph.nodes(view), {}, budget_at(view)
        if budget.is_forced:  # the solver can round away a programme's only feasible point
            return np.ones(nodes.shape)
        first_slot, plan = self._programme(view.time), np.empty_like(nodes)
        for row, own in zip(plan, nodes, strict=True):
            counts = np.bincount(own, minlength=self._graph.size)
            if (key := counts.tobytes()) not in solved:
                solved[key] = self._rounded(first_slot(counts), counts)
            order = own.argsort(kind="stable")
            places = np.arange(len(own)) - (counts.cumsum() - counts)[own[order]]
            # A node's arms take the active actions in order, and the remaining arms none.
            passed = (places[:, None] >= solved[key].cumsum(axis=1)[own[order]]).sum(axis=1)
            row[order] = np.where(passed < solved[key].shape[1], ACTIVE + passed, PASSIVE)
        if budget.units is None:
            return self._scores_around(plan, view)
        return np.where(plan == ACTIVE, 1.0, -1.0)

    def _scores_around(self, plan: Ints, view: View) -> Floats:
        """The gains, with infinity for each planned action unless rounding has spoilt the plan."""
        budget, gains = budget_at(view), self._gains(view)
        scores = np.where(budget.scores_for(plan) > 0, np.inf, gains)
        if budget.has_large_actions:
            choices = (budget.choose(x, weights=self._prices[view.time]) for x in (scores, gains))
            planned, free = (np.take_along_axis(gains, x[..., None], 2)[..., 0] for x in choices)
            at_stake = np.abs(free).sum(axis=1, where=planned != free)
            spoilt = (free - planned).sum(axis=1) > _ROUNDING_LOSS * at_stake
            scores[spoilt] = gains[spoilt]
        return scores

    def _programme(self, time: int) -> Callable[[Ints], Floats]:
        """From the count of arms at each node to (nodes, actions - 1) how many act in each way now.

        The variables are by slot, node and action, and then what each slot leaves of each resource.
        The rows are the flows, and then the budgets. The solver's tolerances are absolute, so the
        units are typical costs and ordinary rewards.
        """
        instance, units = self.instance, self._slots.typical_costs
        ahead, costs = slice(time, time + self.lookahead), self._graph.by_node(self._graph.costs)
        limits, (nodes, actions, resources) = self._slots.limits[ahead] / units, costs.shape
        slots = len(limits)
        present = sparse.kron(sparse.eye(slots * nodes), np.ones((1, actions)), "csr")
        arriving = sparse.kron(sparse.eye(slots, k=-1), self._moves.T, "csr")
        spent = sparse.kron(sparse.eye(slots), (costs / units).reshape(-1, resources).T, "csr")
        rows = sparse.bmat([[present - arriving, None], [spent, sparse.eye(limits.size)]], "csr")

        weights = self._slots.weights[:slots, None]
        shortfalls = shortfalls_of(self._leads[ahead]).reshape(slots, -1)
        losses = np.append(weights * shortfalls, weights * self._prices[ahead] * units)
        losses *= instance.reward_range / instance.ordinary_range
        is_free = np.append(np.isfinite(shortfalls), np.full(limits.size, instance.at_most))
        losses, rows = _LARGE_LOSS * np.arcsinh(losses[is_free] / _LARGE_LOSS), rows[:, is_free]

        def first_slot(counts: Ints) -> Floats:
            supply, taken = np.pad(counts, (0, (slots - 1) * nodes)), np.zeros(len(is_free))
            plan = linprog(losses, A_eq=rows, b_eq=np.append(supply, limits))
            if not plan.success:
                raise InputError(f"the programme was not solved ({plan.message}); use lagrangian")
            taken[is_free] = plan.x
            return taken[: nodes * actions].reshape(nodes, actions)[:, ACTIVE:]

        return first_slot

    def _rounded(self, active: Floats, counts: Ints) -> Ints:
        """Whole arms: by largest remainders, or with costs, rounded down."""
        if self._slots.units is None:
            return (active + _SOLVER_ERROR).astype(np.int64)
        active = active[:, 0].clip(0, counts)
        whole = active.astype(np.int64)
        remainders = np.where(whole < counts, active - whole, -1.0)
        whole[np.argsort(-remainders, kind="stable")[: round(active.sum()) - whole.sum()]] += 1
        return whole[:, None]
