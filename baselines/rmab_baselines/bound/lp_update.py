"""The LP-update policy of Gast, Gaujal and Yan (arXiv:2106.10067).

In every slot, a linear programme plans how many arms on each node take each action, from the
present counts and with the budget held in expectation. Its first slot is rounded and played. The
plan ends after `lookahead` slots, where a node is worth its value at the upper bound's prices.

With costs, rounding up could overspend. So the plan is rounded down, and what is left of the budget
is spent as `lagrangian` would spend it. If one action takes much of the budget, rounding down can
drop the action that the plan was made for. The slot is then played as `lagrangian` would play it.

The programme minimises what the actions and the unspent budget lose against the bound. That has the
same solutions as maximising the reward, but no constant added to the rewards reaches the solver.
An action that a rule bars has no variable, and an arm joins the plan in the slot of its arrival.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rmab_baselines.bound.priced_policy import PricedPolicy, planned_view
from rmab_baselines.bound.programme import WarmProgramme
from rmab_baselines.bound.relaxation import Relaxation, shortfalls_of
from rmab_env import InputError, TooLargeError, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.simulation.budget import budget_at
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.limits import MAX_LP_VARIABLES
from rmab_env.support.row_set import RowSet

_SHORT_PLAN, _LONG_PLAN, _SMALL_PROGRAMME = 10, 30, 6_000  # slots, slots and variables
_FEW_NODES = 0.2  # the share in use, below which a small new programme beats a warm one
_SOLVER_ERROR = 1e-6  # in arms
_LARGE_LOSS = 1e4  # in ordinary rewards; the solver gets the logarithm of a far larger one
_ROUNDING_LOSS = 0.01  # the share of the gain that a plan may give up, on the arms where it differs
_STEPS_PER_CALL, _STEPS_PER_VARIABLE = 1e4, 30  # the solver's time, in arm steps


class LPUpdate(PricedPolicy):
    """Solves the relaxed problem as a linear programme in every slot, and plays its first step.

    Args:
        instance: The instance to play.
        lookahead: The slots that each programme plans. The default is 10. With no horizon it is 30,
            or as few as 10 if the arms have many beliefs.

    Raises:
        InputError: If an arm is noisy.
        TooLargeError: If the programme has too many variables.

    >>> instance = load_instance("six-arm", horizon=2)
    >>> round(exact_value(instance, LPUpdate), 3)
    1.672
    """

    name = "lp-update"
    thread_safe = True

    def __init__(self, instance: InstanceLike, lookahead: int | None = None) -> None:
        super().__init__(instance)
        instance = self.instance
        if lookahead is not None:
            lookahead = checks.whole_number("lookahead", lookahead)
        if len(interpolated_arms(instance)):
            raise InputError(
                "it counts the arms at each belief, and noisy arms seldom share one; use lagrangian"
            )
        relaxation = Relaxation(instance)
        graph = relaxation.graph
        per_slot = graph.size * graph.costs.shape[1]
        longest = min(_LONG_PLAN, _SMALL_PROGRAMME // per_slot) if instance.is_endless else 0
        self.lookahead = min(lookahead or max(_SHORT_PLAN, longest), instance.horizon)
        if (variables := per_slot * self.lookahead) > MAX_LP_VARIABLES:
            raise TooLargeError(
                f"each slot's programme has {variables:,} variables; the limit is "
                f"{MAX_LP_VARIABLES:,}. Use fewer distinct arms, or lagrangian"
            )
        self.effort = (_STEPS_PER_CALL + _STEPS_PER_VARIABLE * variables) / len(instance.arms)
        self._leads = relaxation.leads(self._price(relaxation)[1], np.float64)[1]
        present = sparse.kron(sparse.eye(graph.size), np.ones((1, graph.costs.shape[1])), "csr")
        arriving = graph.successors.matrix().T
        self._links = (arriving @ present.T).astype(bool)  # to a node, from a node
        self._stays = graph.by_node(graph.stays).T
        self._programme = WarmProgramme(self._constraints(present, arriving))

    def scores(self, view: View) -> Floats:
        view = planned_view(self, view, self._graph)
        nodes, budget, size = self._graph.nodes(view), budget_at(view), self._graph.size
        if budget.is_forced:  # the solver can round away a programme's only feasible point
            return np.ones(nodes.shape)
        # Sorted by node, episodes with the same counts are alike.
        order, plan = nodes.argsort(axis=1, kind="stable"), np.empty_like(nodes)
        distinct = RowSet(np.take_along_axis(nodes, order, axis=1))
        cells = distinct.rows + size * np.arange(len(distinct.rows))[:, None]
        counts = np.bincount(cells.ravel(), minlength=size * len(cells)).reshape(-1, size)
        taken = self._rounded(self._first_slot(view.time, counts), counts).cumsum(axis=2)
        # A node's arms take the active actions in order, and the remaining arms none.
        places = np.arange(nodes.shape[1]) - (counts.cumsum(axis=1) - counts).ravel()[cells]
        passed = (places[..., None] >= taken.reshape(counts.size, -1)[cells]).sum(axis=2)
        actions = np.where(passed < taken.shape[2], ACTIVE + passed, PASSIVE)
        np.put_along_axis(plan, order, actions[distinct.numbers], axis=1)
        if budget.units is None:
            return self._scores_around(plan, view)
        return np.where(plan == ACTIVE, 1.0, -1.0)

    def _scores_around(self, plan: Ints, view: View) -> Floats:
        """The gains, with infinity for each planned action unless rounding has spoilt the plan."""
        budget, gains = budget_at(view), self._gains(view)
        scores = np.where(budget.scores_for(plan) > 0, np.inf, gains)
        if budget.has_large_actions:
            prices = self._prices_in(view.time)
            choices = (budget.choose(x, weights=prices) for x in (scores, gains))
            planned, free = (np.take_along_axis(gains, x[..., None], 2)[..., 0] for x in choices)
            at_stake = np.abs(free).sum(axis=1, where=planned != free)
            spoilt = (free - planned).sum(axis=1) > _ROUNDING_LOSS * at_stake
            scores[spoilt] = gains[spoilt]
        return scores

    def _constraints(
        self, present: sparse.csr_matrix, arriving: sparse.csc_matrix
    ) -> sparse.csr_matrix:
        """The flows by slot and node, and then the budgets by slot and resource.

        The variables are by slot, node and action, and then what each slot leaves of each resource.
        The solver's tolerances are absolute, so the units are typical costs and ordinary rewards.
        """
        units = self._slots.typical_costs
        costs = self._graph.by_node(self._graph.costs).reshape(-1, len(units)) / units
        now, before = sparse.eye(self.lookahead), sparse.eye(self.lookahead, k=-1)
        flows = sparse.kron(now, present, "csr") - sparse.kron(before, arriving, "csr")
        spent = sparse.kron(now, costs.T, "csr")
        return sparse.bmat([[flows, None], [spent, sparse.eye(spent.shape[0])]], "csr")

    def _first_slot(self, time: int, counts: Ints) -> Floats:
        """(episodes, nodes, actions - 1) how many act in each way now, from the counts by node."""
        instance, units, steps = self.instance, self._slots.typical_costs, np.arange(self.lookahead)
        is_played = time + steps < instance.horizon
        ahead = np.minimum(time + steps, len(self._slots) - 1)  # with no horizon, the one row
        weights, limits = instance.discount ** steps[:, None], self._slots.limits[ahead] / units
        shortfalls = shortfalls_of(self._leads[ahead % self._slots.ring])
        losses = np.append(weights[..., None] * shortfalls, weights * self._prices[ahead] * units)
        losses *= instance.reward_range / instance.ordinary_range

        (flows, supplied), budgets = self._reached(time, counts), is_played.repeat(len(units))
        actions = flows[..., None] & np.isfinite(shortfalls)
        taken = np.zeros((len(counts), *actions.shape[1:]))
        if not flows[0].any():
            return taken[..., ACTIVE:]
        rows = np.append(
            np.flatnonzero(supplied), np.flatnonzero(np.append(flows ^ supplied, budgets))
        )
        columns = np.flatnonzero(np.append(actions, budgets & instance.at_most))
        sides = np.append(np.zeros(flows.size), limits)[rows]
        costs = _LARGE_LOSS * np.arcsinh(losses[columns] / _LARGE_LOSS)
        self._programme.pose(rows, sides, columns, costs)
        supplies = counts[:, supplied.nonzero()[1]]
        taken[:, actions[0]] = self._programme.solutions(supplies, actions[0].sum())
        return taken[..., ACTIVE:]

    def _reached(self, time: int, counts: Ints) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """(slots, nodes) where arms may be, and where they join the plan.

        Where most nodes are in use, all are, to stay warm.
        """
        arrivals, departures = self._stays
        slots = self._slots.row(time) + np.arange(self.lookahead)[:, None]
        reached = (arrivals <= slots) & (slots < departures)
        supplied = reached & (slots == arrivals.clip(min=slots[0]))
        if (occupied := counts.any(axis=0)).mean() < _FEW_NODES:
            reached[0] = supplied[0] & occupied
            for slot in range(1, self.lookahead):
                reached[slot] &= (self._links @ reached[slot - 1]) | (supplied[slot] & occupied)
        return reached, supplied & reached

    def _rounded(self, active: Floats, counts: Ints) -> Ints:
        """Whole arms: by largest remainders, or with costs, rounded down."""
        whole = (active + _SOLVER_ERROR).astype(np.int64)
        if self._slots.units is not None:
            remainders = np.where(whole < counts[..., None], active - whole, -1.0)
            order = np.argsort(-np.rint(remainders / _SOLVER_ERROR), axis=1, kind="stable")
            missing = np.rint((active - whole).sum(axis=1, keepdims=True) + _SOLVER_ERROR)
            whole += order.argsort(axis=1) < missing
        return whole
