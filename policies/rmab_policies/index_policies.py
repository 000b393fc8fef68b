"""Policies that rank arms by an index of the belief, worked out once per distinct belief."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property, partial

import numpy as np

from rmab_env import Arm, InputError, Instance, View, load_instance
from rmab_env.beliefs.chains import BeliefGraph
from rmab_env.beliefs.graph import graph_of
from rmab_env.beliefs.interface import covers, interpolated_arms, part_of_view
from rmab_env.beliefs.stored import StoredGraph
from rmab_env.model.kinds import HIDDEN, NOISY
from rmab_env.model.view_checks import checked_view
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.checks import probability_rows
from rmab_policies.indices.batches import check_work
from rmab_policies.indices.hidden.reduction import ScaledIndex, index_discount, whittle_discount
from rmab_policies.indices.hidden.roots import whittle_indices, whittle_work
from rmab_policies.indices.hidden.t_step import checked_settings, t_step_indices, t_step_work
from rmab_policies.indices.hidden.two_state import two_state_indices
from rmab_policies.indices.tables import chain_table, fill_ahead, look_up_filling, tables_on_edges
from rmab_policies.indices.whittle import check_rankable, indices_of, t_step_index, whittle_index
from rmab_policies.policy import Policy, index_by_arm

_KINDS_WORTH_A_CLOSED_FORM = 5_000
_BELIEFS_WORTH_WAITING_FOR = 50_000


class IndexPolicy(Policy):
    """The base class of policies that rank arms by an index. A subclass defines `index`.

    The index is computed once for every reachable belief, and kept in `table`. With no horizon, a
    built-in index's long table holds NaN until play nears an entry. A noisy arm reaches too many
    beliefs for a table, so `index` is called on those of each view. Where activations have costs,
    the budget ranks by index over cost, so `index` must not divide.

    Args:
        instance: The instance to play.

    Raises:
        InputError: If there are more than two actions, or several resources.

    >>> class ExpectedReward(IndexPolicy):
    ...     def index(self, arm, beliefs):
    ...         return beliefs @ arm.reward
    >>> round(exact_value("six-arm", ExpectedReward), 3)
    4.891
    """

    thread_safe = True
    _fills_as_met = False

    def __init__(self, instance: InstanceLike) -> None:
        super().__init__(instance)
        check_rankable(self.instance)
        tabled = np.ones(len(self.instance.arms), dtype=bool)
        # Only the library's own Whittle index is read between the beliefs of a noisy arm's table.
        tabled[interpolated_arms(self.instance)] = self._has_index_of(Whittle)
        self._tabled, self._untabled = np.flatnonzero(tabled), np.flatnonzero(~tabled)
        self.table = np.empty(0)
        if len(self._tabled):
            # A part has no rules, so its table would not cover the instance's own views.
            own = self.instance.part(self._tabled) if len(self._untabled) else self.instance
            self._graph = graph_of(own)
            if isinstance(chains := self._graph.parts[0], BeliefGraph):
                work = self.work_per_belief(chains.width)
                by_stack = self._stack_index(chains)
                # Chains without a horizon are long, and play meets few of their beliefs.
                is_long = self.instance.is_endless and chains.size > _BELIEFS_WORTH_WAITING_FOR
                if is_long and by_stack:
                    check_work(chains.size * work)
                    self.table, self._fills_as_met = np.full(chains.size, np.nan), True
                else:
                    self.table = chain_table(chains, work, self.index, by_stack)
            if others := tables_on_edges(self._graph, StoredGraph.beliefs_of, self._node_indices):
                self.table = np.concatenate([self.table, *others])

    def _set_discount(self, instance: Instance, discount: float | None) -> None:
        self._discount = instance.discount if discount is None else whittle_discount(discount)
        if discount is not None:
            self.name = f"{self.name}:discount={self._discount}"

    def _node_indices(self, arm: Arm, beliefs: Floats) -> Floats:
        return self.index(arm, beliefs)

    def _stack_index(self, graph: BeliefGraph) -> ScaledIndex | None:
        """`index` for many arms in one call, unless a subclass has its own."""
        return None

    def _has_index_of(self, owner: type[IndexPolicy]) -> bool:
        return getattr(self.index, "__func__", None) is owner.index

    @abstractmethod
    def index(self, arm: Arm, beliefs: Floats) -> Floats:
        """The index of each of one arm's (count, K) beliefs."""

    def work_per_belief(self, states: int) -> float:
        """Roughly how many multiplications `index` takes."""
        return 0.0

    def _look_up(self, view: View) -> Floats:
        if not self._fills_as_met:
            return self._graph.look_up(self.table, view)
        return look_up_filling(self._graph, self.table, view, self._fill)

    def _fill(self, chains: BeliefGraph, met: Ints) -> None:
        by_stack = self._stack_index(chains)
        assert by_stack, "any other table is filled in advance"
        fill_ahead(self.table, self.index, by_stack, chains, met)

    def scores(self, view: View) -> Floats:
        view = checked_view(view)
        if not len(self._untabled):
            if self._graph.covers(view):
                return self._look_up(view)
        elif len(self._tabled) and covers(self.instance, view):
            scores = np.empty(view.age.shape)
            part = part_of_view(view, self._graph.instance, self._tabled)
            scores[:, self._tabled] = self._look_up(part)
            for n in self._untabled.tolist():
                arm = self.instance.arms[n]
                scores[:, n] = self.index(arm, view.beliefs[:, n, : arm.states])
            return scores
        own = self.instance if len(self._untabled) else self._graph.instance
        return index_by_arm(own, view, self.index)


class TStep(IndexPolicy):
    """The paper's policy, which activates the arms with the highest `t_step_index`.

    Args:
        instance: The instance to play.
        depth, rule: As in `t_step_index`. Depth 1 is the one-step policy of Liu (2025).
        discount: The index's own, by default the instance's. One below 1 can play at discount 1.

    Raises:
        InputError: If an arm has no t-step index, or there are several resources.

    >>> round(exact_value("six-arm", TStep("six-arm", depth=3)), 3)
    5.101
    """

    def __init__(
        self,
        instance: InstanceLike,
        depth: int = 5,
        rule: str = "threshold",
        discount: float | None = None,
    ) -> None:
        self.depth, self.rule = checked_settings(depth, rule)
        self.name = f"t-step:{self.depth}" + ("" if rule == "threshold" else f":{rule}")
        instance = load_instance(instance)
        check_rankable(instance)
        if len(others := np.flatnonzero(instance.sights != HIDDEN)):
            raise InputError(
                f"the t-step index is for the paper's model, but arm {others[0]} is "
                f"{indices_of(instance.arms[others[0]], 1).seen}; use whittle or lagrangian"
            )
        self._set_discount(instance, discount)
        super().__init__(instance)

    def index(self, arm: Arm, beliefs: Floats) -> Floats:
        return t_step_index(arm, beliefs, self._discount, self.depth, self.rule)

    def work_per_belief(self, states: int) -> float:
        return t_step_work(states, self.depth, self.rule)

    def _stack_index(self, graph: BeliefGraph) -> ScaledIndex | None:
        if not self._has_index_of(TStep):
            return None
        settings = index_discount(self._discount), self.depth, self.rule
        return lambda arms, w: t_step_indices(arms, probability_rows("belief", w), *settings)


class Whittle(IndexPolicy):
    """Activates the arms with the highest `whittle_index`, which is interpolated for noisy arms.

    Args:
        instance: The instance to play.
        discount: The index's own, by default the instance's. At 1 the index can be infinite.

    Raises:
        InputError: If there are more than two actions, or several resources.

    >>> round(exact_value("six-arm", Whittle), 3)
    5.101
    """

    name = "whittle"

    def __init__(self, instance: InstanceLike, discount: float | None = None) -> None:
        self._set_discount(instance := load_instance(instance), discount)
        super().__init__(instance)

    def index(self, arm: Arm, beliefs: Floats) -> Floats:
        return whittle_index(arm, beliefs, self._discount)

    def work_per_belief(self, states: int) -> float:
        return whittle_work(states)

    def _node_indices(self, arm: Arm, beliefs: Floats) -> Floats:
        if not self._has_index_of(Whittle):
            return self.index(arm, beliefs)
        indices = indices_of(arm, whittle_discount(self._discount))
        return indices.table(beliefs, self._noisy_kinds)

    @cached_property
    def _noisy_kinds(self) -> int:
        return int(np.count_nonzero(self.instance.kinds.sights == NOISY))

    def _stack_index(self, graph: BeliefGraph) -> ScaledIndex | None:
        if not self._has_index_of(Whittle):
            return None
        discount = whittle_discount(self._discount)
        if len(graph.counts) >= _KINDS_WORTH_A_CLOSED_FORM:
            return partial(two_state_indices, discount=discount)
        return lambda arms, w: whittle_indices(arms, probability_rows("belief", w), discount)
