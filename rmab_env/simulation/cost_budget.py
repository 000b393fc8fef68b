"""What may be done in a slot when actions have costs. It has the interface of `Budget`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_env.model.costs import COST_TOLERANCE, playable_actions
from rmab_env.model.instance import Instance
from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.balancing import try_clearing_prices
from rmab_env.simulation.knapsack import Menu, add_costs, greedy_choices, served_in_order
from rmab_env.simulation.large_actions import large_actions, try_large_first
from rmab_env.simulation.selection import TieStream, as_array, checked_scores
from rmab_env.simulation.small_knapsack import diagram_of, make_best
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, shown

TOO_MANY_CHOICES = 10**18

_SUMMING_ERROR = 1e-10  # a choice that fits must pass the check, which adds in another order
_LEAST_WEIGHT = 1e-6  # a resource without a price still runs out
_MAX_COUNTING_WORK = 2_000_000
_WORK_PER_ARM = 500


@dataclass(frozen=True, eq=False)
class CostBudget:
    """The actions of a slot together cost at most `limit` of each resource.

    A choice gives each arm's action, and 0 is the passive one.
    """

    instance: Instance
    limit: Floats

    at_most = True
    is_forced = False

    @property
    def arms(self) -> int:
        return len(self.instance.kind_of)

    @property
    def capacity(self) -> Floats:
        """`limit` with the tolerance for rounding, so that three costs of 0.1 fit 0.3."""
        return np.maximum(self.limit, 0.0) * (1 + COST_TOLERANCE)

    @property
    def score_shape(self) -> tuple[int, ...]:
        """The shape of one episode's scores: (arms, actions)."""
        return self.arms, self.instance.kinds.costs.shape[1]

    @cached_property
    def _menu(self) -> Menu:
        kinds = self.instance.kinds
        return Menu(self.instance.kind_of, kinds.action_counts, kinds.costs, self.capacity)

    @property
    def affordable(self) -> NDArray[np.bool_]:
        """(arms, actions) whether the arm has the action, and it fits if all others are passive."""
        return playable_actions(self.instance.kinds, self.limit)[self.instance.kind_of]

    @property
    def has_large_actions(self) -> bool:
        """Whether one action can take a large share of the budget, so that rounding matters."""
        return bool(self._kept(large_actions).any())

    def _kept(self, derive: Callable[[Menu], Any]) -> Any:
        """What follows from the menu alone. The instance keeps it, as a budget lasts one slot."""
        kept, key = vars(self.instance).setdefault("_of_menu", {}), (derive, self.limit.tobytes())
        if key not in kept:
            kept[key] = derive(self._menu)
        return kept[key]

    def choose(
        self, scores: Floats, tie_stream: TieStream | None = None, weights: ArrayLike | None = None
    ) -> Ints:
        """The choices that checked scores make: the highest total if the knapsack is small.

        Otherwise it is the greedy rule of `knapsack`, or a better start from `large_actions`.

        An action is taken only if its score is above the passive action's. Ties go to the first
        arms, or at random if `tie_stream` is given. `weights` are the resources' prices, which
        `balancing` then adapts to each episode. By default, a cost counts as its share of the
        budget.
        """
        scores = self._by_action(scores)
        if scores.shape[1:] != self.score_shape:
            raise InputError(f"expected scores of shape {self.score_shape} for each episode")
        if tie_stream is None:
            orders = np.arange(self.arms)[None]
        else:
            orders = self._shuffled(len(scores), tie_stream())
        menu, shares = self._menu, self._weights(weights)
        chosen, cutoffs = greedy_choices(menu, scores, shares[None], orders)
        if not cutoffs.any():  # every arm has its best action
            return chosen
        if (diagram := self._kept(diagram_of)) is not None:
            make_best(diagram, scores, orders, chosen, np.flatnonzero(cutoffs))
            if np.isinf(scores).any():  # beside these, finite gains were lost in the totals
                greedy_choices(menu, scores, shares[None], orders, start=chosen)
            return chosen
        if weights is not None and len(self.limit) > 1:
            try_clearing_prices(menu, scores, shares, cutoffs, orders, chosen)
        if self.has_large_actions:
            try_large_first(menu, scores, shares, cutoffs, orders, chosen)
        return chosen

    def _weights(self, prices: ArrayLike | None) -> Floats:
        """Positive weights, of which the largest is 1, so that one resource ranks by cost alone."""
        limit = np.where(self.limit > 0, self.limit, max(self.limit.max(), 1.0))
        worth = np.ones(len(limit)) if prices is None else np.maximum(prices, 0.0) * limit
        if not 0 < worth.max() < np.inf:
            worth = np.ones(len(limit))
        weights = np.maximum(worth / worth.max(), _LEAST_WEIGHT) * (limit.min() / limit)
        return np.asarray(weights / weights.max())

    def _by_action(self, scores: Floats) -> Floats:
        if scores.ndim == 2:
            scores = np.stack([np.zeros(scores.shape), scores], axis=2)
        return np.require(scores, np.float64, ["C", "W"])

    def _shuffled(self, episodes: int, stream: np.random.Generator) -> Ints:
        orders = np.tile(np.arange(self.arms), (episodes, 1))
        return stream.permuted(orders, axis=1, out=orders)

    def fit(self, actions: Ints, stream: TieStream) -> Ints:
        """A choice from (episodes, arms) requests. Requests that keep the budget are kept.

        The arms are served in a random order. Each gets the action that it asks for if that still
        fits, and otherwise is passive. `stream` is called only if the order matters.
        """
        requests = self._checked_actions(actions, len(actions))
        if (over := (self.used(requests) > self.capacity).any(axis=1)).any():
            orders = self._shuffled(int(over.sum()), stream())
            requests[over] = served_in_order(self._menu, requests[over, :, None], orders)
        return requests

    def checked_scores(self, scores: object, episodes: int) -> Floats:
        """A policy's scores as floats. A Boolean mask must keep the budget."""
        array = as_array(scores)
        by_arm = array.ndim == 2 and self.score_shape[1] == 2
        shape = (episodes, self.arms) if by_arm else (episodes, *self.score_shape)
        if array.dtype.kind in "fiub" and array.shape != shape:
            raise InputError(
                f"expected a score for each action of each arm, shape {shape}, got shape "
                f"{array.shape}; an action's score is its gain over the passive one"
            )
        checked = checked_scores(scores, shape, arm_axis=1)
        if array.dtype == bool:
            marked = self._by_action(checked)
            if (several := np.argwhere(marked.sum(axis=2) > 1)).size:
                raise InputError(f"its mask gives {self._arm(several[0, 1])} several actions")
            self.checked(marked.argmax(axis=2), episodes)
        return checked

    def _checked_actions(self, chosen: object, episodes: int) -> Ints:
        """A copy that is safe for kernels, if it gives each arm one of its own actions."""
        array, instance = as_array(chosen), self.instance
        if array.dtype.kind not in "iub":
            raise InputError(f"expected each arm's action as an integer, got {shown(chosen)}")
        if array.shape != (episodes, self.arms):
            raise InputError(
                "expected an action for each arm, as the actions have costs (0 is passive): "
                f"shape {(episodes, self.arms)}, got shape {array.shape}"
            )
        own = array.astype(np.int64, order="C")
        if (lacking := (own < 0) | (own >= self._menu.counts[instance.kind_of])).any():
            e, n = np.argwhere(lacking)[0]
            listed = ", ".join(f"{a} ({name!r})" for a, name in enumerate(instance.action_names(n)))
            raise InputError(f"{self._arm(n)} has no action {array[e, n]}; it has {listed}")
        return own

    def checked(self, chosen: object, episodes: int) -> Ints:
        """A copy of the choices that is safe for kernels, if each keeps the budget."""
        own, instance = self._checked_actions(chosen, episodes), self.instance
        ceiling = self.capacity * (1 + _SUMMING_ERROR)
        if (over := self.used(own) > ceiling).any():
            e, r = np.argwhere(over)[0]
            spent = self._menu.costs[instance.kind_of, own[e], r].cumsum()
            n = int((spent > ceiling[r]).argmax())
            raise InputError(
                f"the chosen actions use {spent[-1]:.10g} of {instance.resources[r]!r}, but its "
                f"limit is {self.limit[r]:.10g}; counting from the first arm, it runs out at "
                f"action {instance.action_names(n)[own[e, n]]!r} of {self._arm(n)}"
            )
        return own

    def _arm(self, n: int) -> str:
        name = self.instance.arms[int(n)].name
        return f"arm {n} ({name!r})" if name else f"arm {n}"

    def _extended(self, used: Floats, n: int) -> tuple[Ints, Ints, Floats]:
        """Add each action of arm n to each row of `used`. Those that fit: rows, actions, sums."""
        kind = self.instance.kind_of[n]
        totals = used[:, None] + self._menu.costs[kind, : self._menu.counts[kind]]
        rows, actions = np.nonzero((totals <= self.capacity).all(axis=2))
        return rows, actions, totals[rows, actions]

    def count_choices(self) -> int:
        """How many choices there are, or TOO_MANY_CHOICES if they are too many to list."""
        used, ways, work = np.zeros((1, len(self.limit))), np.ones(1), 0
        for n in range(self.arms):
            work += len(used) * self.score_shape[1] + _WORK_PER_ARM
            if work > _MAX_COUNTING_WORK or ways.sum() > 2**53:
                return TOO_MANY_CHOICES
            rows, _, used = self._extended(used, n)
            used, alike = np.unique(used, axis=0, return_inverse=True)
            ways = np.bincount(alike.ravel(), ways[rows]).astype(float)
        return int(ways.sum())

    def all_choices(self) -> Ints:
        """Every choice, in reverse lexicographic order, so that the all-passive one is last."""
        used, steps = np.zeros((1, len(self.limit))), []
        for n in range(self.arms):
            rows, actions, used = self._extended(used, n)
            steps.append((rows, actions))
        choices, at = np.empty((len(used), self.arms), np.int64), np.arange(len(used))[::-1]
        for n, (rows, actions) in reversed(list(enumerate(steps))):
            choices[:, n], at = actions[at], rows[at]
        return choices

    def random_choice(self, episodes: int, stream: np.random.Generator) -> Ints:
        """Each arm draws one of its affordable active actions, and `fit` settles the requests."""
        draws = stream.random((episodes, *self.score_shape)) * self.affordable
        draws[..., PASSIVE] = 0.0
        return self.fit(draws.argmax(axis=2), lambda: stream)

    def in_turn(self, time: int) -> Ints:
        """(arms,) round robin's choice: each arm in turn gets its costliest action that still fits.

        Costs count as shares of the budget, and of equal ones the later action comes first. The
        next slot starts at the first arm that had to make do with less than its costliest.
        """
        costs = self._menu.costs[self.instance.kind_of]
        shares = np.where(self.affordable, costs @ self._weights(None), -1.0)
        wishes = np.argsort(shares, axis=1, kind="stable")[:, ::-1]
        wanted = np.tile(costs[np.arange(self.arms), wishes[:, 0]], (2, 1))
        spent = np.vstack([np.zeros(len(self.limit)), wanted.cumsum(axis=0)]).T
        ends = [
            np.searchsorted(row, row[: self.arms] + capacity, side="right") - 1
            for row, capacity in zip(spent, self.capacity, strict=True)
        ]
        start, following = 0, np.min(ends, axis=0) % self.arms
        for bit in range(int(time).bit_length()):  # `following` jumps 2**bit slots
            start = following[start] if time >> bit & 1 else start
            following = following[following]
        order = np.roll(np.arange(self.arms), -start)
        return np.asarray(served_in_order(self._menu, wishes[None], order[None])[0])

    def first_choice(self, episodes: int) -> Ints:
        """Round robin's choice in the first slot, in each episode."""
        return np.tile(self.in_turn(0), (episodes, 1))

    def actions(self, chosen: Ints) -> Ints:
        """(episodes, arms) the action that each arm takes."""
        return chosen

    def write_actions(self, chosen: Ints, out: Ints) -> None:
        """`actions` by arm and then episode."""
        out[:] = chosen.T

    def scores_for(self, chosen: Ints) -> Floats:
        """Scores from which `choose` makes these choices."""
        scores = (chosen[..., None] == np.arange(self.score_shape[1])).astype(np.float64)
        scores[..., PASSIVE] = 0.0
        return np.asarray(scores)

    def used(self, chosen: Ints) -> Floats:
        """(episodes, resources) what each choice costs."""
        used = np.zeros((len(chosen), len(self.limit)))
        add_costs(self._menu, np.require(chosen, np.int64, ["C", "W"]), used)
        return used
