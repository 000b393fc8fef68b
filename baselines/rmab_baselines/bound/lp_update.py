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

import functools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from rmab_baselines.bound.lagrangian import planned_view
from rmab_baselines.bound.next_slot import listed_choices, look_ahead
from rmab_baselines.bound.prices import default_prices, typical_costs
from rmab_baselines.bound.relaxation import Relaxation
from rmab_env import InputError, TooLargeError, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.simulation.budget import Budget, budget_at
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_policies import Policy

MAX_VARIABLES = 50_000

_SOLVER_ERROR = 1e-6  # in arms
_LARGE_LOSS = 1e4  # in ordinary rewards; the solver gets the logarithm of a far larger one
_ROUNDING_LOSS = 0.01  # the share of the gain that a plan may give up, on the arms where it differs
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
        self._moves, self._rewards = edges.matrix(), edges.rewards.ravel() / instance.ordinary_range
        self._playable = graph.playable.repeat(np.diff(graph.bounds), axis=0)
        self._prices, self._choices = default_prices(relaxation)[1], listed_choices(graph)
        self._scaled_prices = self._prices.reshape(instance.horizon, -1) / instance.ordinary_range
        self._values = np.zeros((instance.horizon + 1, graph.size))
        for time in reversed(range(instance.horizon)):
            self._values[time] = self._priced_worth(time).max(axis=1)

    def scores(self, view: View) -> Floats:
        view = planned_view(self, view, self._graph)
        nodes, solved = self._graph.nodes(view), {}
        # No choice is left, and the solver can round away a programme's only feasible point.
        if (budget := budget_at(view)).is_forced:
            return np.ones(nodes.shape)
        programme, plan = self._programme(view.time), np.empty_like(nodes)
        for row, own in zip(plan, nodes, strict=True):
            counts = np.bincount(own, minlength=self._graph.size)
            if (key := counts.tobytes()) not in solved:
                solved[key] = self._rounded(self._first_slot(programme, counts), counts)
            order = own.argsort(kind="stable")
            places = np.arange(len(own)) - (counts.cumsum() - counts)[own[order]]
            # A node's arms take the active actions in order, and the remaining arms none.
            passed = (places[:, None] >= solved[key].cumsum(axis=1)[own[order]]).sum(axis=1)
            row[order] = np.where(passed < solved[key].shape[1], ACTIVE + passed, PASSIVE)
        if budget.units is None:
            return self._scores_around(plan, budget, self._gains(view), view.time)
        return np.where(plan == ACTIVE, 1.0, -1.0)

    def _scores_around(self, plan: Ints, budget: Budget, gains: Floats, time: int) -> Floats:
        """The gains, with infinity for each planned action unless rounding has spoilt the plan."""
        scores = np.where(budget.scores_for(plan) > 0, np.inf, gains)
        if budget.has_large_actions:
            choices = (budget.choose(x, weights=self._prices[time]) for x in (scores, gains))
            planned, free = (np.take_along_axis(gains, x[..., None], 2)[..., 0] for x in choices)
            at_stake = np.abs(free).sum(axis=1, where=planned != free)
            spoilt = (free - planned).sum(axis=1) > _ROUNDING_LOSS * at_stake
            scores[spoilt] = gains[spoilt]
        return scores

    def _choose_actions(self, view: View) -> Ints:
        scores, prices = self.checked_scores(view), self._prices[view.time]
        chosen = budget_at(view).choose(scores, weights=prices)
        if self._choices is None:
            return chosen
        view = planned_view(self, view, self._graph)
        return look_ahead(view, chosen, self._choices, self._gains, self._scaled_prices)

    @functools.cached_property
    def _costs(self) -> Floats:
        """(nodes, actions, resources)"""
        return self._graph.costs.repeat(np.diff(self._graph.bounds), axis=0)

    @functools.cached_property
    def _units(self) -> Floats:
        """Of each resource in the programme, as the solver's tolerances are absolute."""
        return typical_costs(self.instance)

    def _worth(self, time: int) -> Floats:
        """(nodes, actions) the reward and the discounted value after it."""
        worth = self._rewards + self.instance.discount * (self._moves @ self._values[time + 1])
        return np.asarray(worth).reshape(self._graph.size, -1)

    def _priced_worth(self, time: int) -> Floats:
        return self._worth(time) - self._costs @ self._scaled_prices[time]

    def _gains(self, view: View) -> Floats:
        worth = self._worth(view.time)
        return np.asarray((worth - worth[:, PASSIVE, None])[self._graph.nodes(view)])

    def _programme(self, time: int) -> tuple[Floats, sparse.csr_matrix]:
        """The losses, and the rows of the flows and then of the budgets.

        The variables are by slot, node and action. Under an at-most budget, what each slot leaves
        of each resource follows.
        """
        slots = np.arange(time, min(time + self.lookahead, self.instance.horizon))
        weights = self.instance.discount ** (slots - time)[:, None]
        worths = np.array([self._priced_worth(slot) for slot in slots.tolist()])
        losses = (weights[..., None] * (self._values[slots, :, None] - worths)).ravel()
        nodes, actions, resources = (costs := self._costs / self._units).shape
        present = sparse.kron(sparse.eye(len(slots) * nodes), np.ones((1, actions)), "csr")
        arriving = sparse.kron(sparse.eye(len(slots), k=-1), self._moves.T, "csr")
        spent = sparse.kron(sparse.eye(len(slots)), costs.reshape(-1, resources).T, "csr")
        if self.instance.at_most:
            losses = np.append(losses, weights * self._scaled_prices[slots] * self._units)
            rows = sparse.bmat([[present - arriving, None], [spent, sparse.eye(spent.shape[0])]])
        else:
            rows = sparse.vstack([present - arriving, spent])
        return _LARGE_LOSS * np.arcsinh(losses / _LARGE_LOSS), rows.tocsr()

    def _first_slot(self, programme: tuple[Floats, sparse.csr_matrix], counts: Ints) -> Floats:
        """(nodes, actions - 1) how many arms the plan gives each active action now."""
        (losses, rows), limits = programme, self.instance.limits / self._units
        slots = rows.shape[0] // (len(counts) + len(limits))
        supply = np.pad(counts, (0, (slots - 1) * len(counts)))
        plan = linprog(losses, A_eq=rows, b_eq=np.append(supply, np.tile(limits, slots)))
        if not plan.success:
            raise InputError(f"the programme was not solved ({plan.message}); use lagrangian")
        active = plan.x[: len(self._rewards)].reshape(len(counts), -1)
        return np.asarray(active * self._playable)[:, ACTIVE:]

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
