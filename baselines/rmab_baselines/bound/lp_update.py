"""The LP-update policy of Gast, Gaujal and Yan (arXiv:2106.10067).

In every slot, a linear programme plans how many arms on each node take each action, from the
present counts and with the budget held in expectation. Its first slot is rounded and played. The
plan ends after `lookahead` slots, where a node is worth its value at the upper bound's prices.

With costs, rounding up could overspend. So the plan is rounded down, and what is left of the budget
is spent as `lagrangian` would spend it.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rmab_baselines.bound.lagrangian import planned_view
from rmab_baselines.bound.prices import default_prices, typical_costs
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, TooLargeError, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.simulation.budget import budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_policies import Policy

MAX_VARIABLES = 50_000

_SOLVER_ERROR = 1e-6  # in arms
_STEPS_PER_CALL, _STEPS_PER_VARIABLE = 1.5e5, 1e3  # the solver's time, in arm steps


class LPUpdate(Policy):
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
        self.lookahead = min(checks.whole_number("lookahead", lookahead), instance.horizon)
        if len(interpolated_arms(instance)):
            raise InputError(
                "it counts the arms at each belief, and noisy arms seldom share one; use lagrangian"
            )
        relaxation = Relaxation(instance)
        self._graph = graph = relaxation.graph
        if (variables := graph.size * graph.costs.shape[1] * self.lookahead) > MAX_VARIABLES:
            raise TooLargeError(
                f"each slot's programme has {variables:,} variables; the limit is "
                f"{MAX_VARIABLES:,}. Use fewer distinct arms, or lagrangian"
            )
        self.effort = (_STEPS_PER_CALL + _STEPS_PER_VARIABLE * variables) / len(instance.arms)
        # Both are by node and action, flattened, as are each slot's variables.
        edges = graph.successors
        self._moves, self._rewards = edges.matrix(), edges.rewards.ravel() / relaxation.scale
        self._prices = default_prices(relaxation)[1]
        self._values = self._priced_values(self._prices / relaxation.scale)

    def scores(self, view: View) -> Floats:
        view = planned_view(self, view, self._graph)
        nodes, solved = self._graph.nodes(view), {}
        # No choice is left, and the solver can round away a programme's only feasible point.
        if budget_of(self.instance).is_forced:
            return np.ones(nodes.shape)
        programme, has_costs = self._programme(view.time), self.instance.has_costs
        scores = self._gains(view.time)[nodes] if has_costs else np.empty(nodes.shape)
        for row, own in zip(scores, nodes, strict=True):
            counts = np.bincount(own, minlength=self._graph.size)
            if (key := counts.tobytes()) not in solved:
                solved[key] = self._rounded(self._first_slot(programme, counts), counts)
            order = own.argsort(kind="stable")
            places = np.arange(len(own)) - (counts.cumsum() - counts)[own[order]]
            # A node's arms take the active actions in order, and the remaining arms none.
            passed = (places[:, None] >= solved[key].cumsum(axis=1)[own[order]]).sum(axis=1)
            planned = passed < solved[key].shape[1]
            if has_costs:
                row[order[planned], ACTIVE + passed[planned]] = np.inf
            else:
                row[order] = np.where(planned, 1.0, -1.0)
        return scores

    def choose(self, view: View) -> Ints:
        if not self.instance.has_costs:  # a pickle of 0.2.0 has no prices
            return super().choose(view)
        scores, prices = self.checked_scores(view), self._prices[view.time]
        return budget_of(self.instance).choose(scores, weights=prices)

    @property
    def _costs(self) -> Floats:
        """(nodes, actions, resources)"""
        return self._graph.costs.repeat(np.diff(self._graph.bounds), axis=0)

    @functools.cached_property
    def _units(self) -> Floats:
        """Of each resource in the programme, as the solver's tolerances are absolute."""
        return typical_costs(self.instance)

    def _priced_values(self, prices: Floats) -> Floats:
        values, costs = np.zeros((len(prices) + 1, self._graph.size)), self._costs
        for time in reversed(range(len(prices))):
            charges = costs @ np.atleast_1d(prices[time])
            values[time] = (self._worth(values[time + 1]) - charges).max(axis=1)
        return values

    def _worth(self, later: Floats) -> Floats:
        """(nodes, actions) the reward and the discounted value after it."""
        worth = self._rewards + self.instance.discount * (self._moves @ later)
        return np.asarray(worth).reshape(len(later), -1)

    def _gains(self, time: int) -> Floats:
        worth = self._worth(self._values[time + 1])
        return worth - worth[:, PASSIVE, None]

    def _programme(self, time: int) -> tuple[Floats, sparse.csr_matrix, sparse.csr_matrix]:
        """The costs, and the rows of the flows and of the budgets."""
        slots, discount = min(self.lookahead, self.instance.horizon - time), self.instance.discount
        gains = np.tile(self._rewards, (slots, 1))
        gains[-1] += discount * (self._moves @ self._values[time + slots])
        gains *= discount ** np.arange(slots)[:, None]
        nodes, actions, resources = (costs := self._costs / self._units).shape
        present = sparse.kron(sparse.eye(slots * nodes), np.ones((1, actions)), "csr")
        arriving = sparse.kron(sparse.eye(slots, k=-1), self._moves.T, "csr")
        spent = sparse.kron(sparse.eye(slots), costs.reshape(-1, resources).T, "csr")
        return -gains.ravel(), present - arriving, spent

    def _first_slot(
        self, programme: tuple[Floats, sparse.csr_matrix, sparse.csr_matrix], counts: Ints
    ) -> Floats:
        """(nodes, actions - 1) how many arms the plan gives each active action now."""
        costs, flows, spent = programme
        supply = np.pad(counts, (0, flows.shape[0] - len(counts)))
        budgets = np.resize(self.instance.limits / self._units, spent.shape[0])
        if self.instance.at_most:
            plan = linprog(costs, spent, budgets, flows, supply)
        else:
            plan = linprog(
                costs, A_eq=sparse.vstack([flows, spent]), b_eq=np.append(supply, budgets)
            )
        if not plan.success:
            raise InputError(f"the programme was not solved ({plan.message}); use lagrangian")
        return plan.x[: len(self._rewards)].reshape(len(counts), -1)[:, ACTIVE:]

    def _rounded(self, active: Floats, counts: Ints) -> Ints:
        """Whole arms: by largest remainders, or with costs, rounded down."""
        if self.instance.has_costs:
            return (active + _SOLVER_ERROR).astype(np.int64)
        active = active[:, 0].clip(0, counts)
        whole = active.astype(np.int64)
        total = round(active.sum() if self.instance.at_most else self.instance.limits[0])
        remainders = np.where(whole < counts, active - whole, -1.0)
        whole[np.argsort(-remainders, kind="stable")[: total - whole.sum()]] += 1
        return whole[:, None]
