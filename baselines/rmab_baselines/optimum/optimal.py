"""The optimum, with or without a horizon, and the policy that reaches it."""

from __future__ import annotations

import math
import threading

from rmab_baselines.bound.priced_policy import planned_view
from rmab_baselines.optimum import dense
from rmab_baselines.optimum.counts import CountProgramme, cheapest_grouping
from rmab_baselines.optimum.dense import DenseProgramme
from rmab_baselines.optimum.endless import EndlessProgramme
from rmab_baselines.optimum.search import Search
from rmab_baselines.simple import immediate_gains, random_value
from rmab_env import Instance, TooLargeError, View
from rmab_env.files.typed_numbers import brief, budget_text
from rmab_env.model.kinds import OBSERVED
from rmab_env.simulation.branching import distinct_episodes, initial_view, slot_rewards
from rmab_env.simulation.budget import budget_at, budget_of
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.progress import Progress, reporting
from rmab_policies import Policy

_DEFAULT_WORK = 100_000_000  # about twenty seconds, in under 2 GB
_DENSE_OPERATIONS_PER_STEP = 70  # as many take as long as a step of the search
_LEAST_TRY = 10_000
_SEARCHING = threading.Lock()  # a decision adds to the search's memo

Solver = Search | DenseProgramme | CountProgramme | EndlessProgramme


def optimal_value(
    instance: InstanceLike, *, max_work: int = _DEFAULT_WORK, progress: Progress | None = None
) -> float:
    """Compute the greatest expected discounted reward that any policy can reach.

    With no horizon and a discount of 1, it is the greatest long-run average reward of a slot.

    Args:
        instance: Any instance, with costs, several actions, several resources or rules too.
        max_work: The most joint beliefs that the search may visit, at up to 20 bytes each. One of
            over eight arms, or with costs, counts as several. With no horizon, it is the most
            moves between joint beliefs.
        progress: Called with what is under way, and the share of `max_work` that is spent.

    Returns:
        The optimum. With a horizon it is exact. With none, its error per slot is at most 1e-6 of
        the rewards' range.

    Raises:
        TooLargeError: When the work runs out, or at once if sampled paths show that it would.

    >>> round(optimal_value("six-arm"), 3)
    5.101
    """
    return Optimal(instance, max_work=max_work, progress=progress).value


class Optimal(Policy):
    """An optimal policy, for instances that are small enough to solve exactly.

    Args:
        instance, max_work, progress: As in `optimal_value`.

    Attributes:
        value: Its expected discounted reward, or its long-run average.

    Raises:
        TooLargeError: If the instance cannot be solved within `max_work`.

    >>> round(Optimal("six-arm").value, 3)
    5.101
    """

    name = "optimal"
    thread_safe = True

    def __init__(
        self,
        instance: InstanceLike,
        *,
        max_work: int = _DEFAULT_WORK,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(instance)
        instance = self.instance
        max_work = checks.whole_number("max_work", max_work, limit=10**15)
        self._solver: Solver | None = None
        if budget_of(instance).is_forced:
            self.value = random_value(instance)
        elif _is_a_ranking(instance, instance.horizon) and OBSERVED not in instance.kinds.sights:
            view = initial_view(instance)
            chosen = budget_at(view).choose(immediate_gains(view))
            self.value = float(slot_rewards(view, chosen)[0])
        else:
            try:
                with reporting(progress):
                    self._solver, self.value = _solved(instance, max_work)
            except TooLargeError as error:
                raise _refusal(instance, error) from None

    def scores(self, view: View) -> Floats:
        view = planned_view(self, view, getattr(self._solver, "graph", None))
        if self._solver is None or _is_a_ranking(self.instance, view.slots_left):
            return immediate_gains(view)
        distinct = distinct_episodes(view)
        with _SEARCHING:
            chosen = self._solver.best_choice(view.take(distinct.first))
        return budget_of(self.instance).scores_for(chosen[distinct.numbers])


def _is_a_ranking(instance: Instance, slots_left: int) -> bool:
    """Whether the largest immediate gains are optimal. With costs, even that is a knapsack."""
    return slots_left == 1 and budget_of(instance).units is not None


def _solved(instance: Instance, max_work: int) -> tuple[Solver, float]:
    is_observed = (instance.kinds.sights == OBSERVED).all()
    operations, groups = cheapest_grouping(instance) if is_observed else (math.inf, [])
    if not (is_observed or instance.is_endless):
        operations = dense.operations(instance)
    # Backward induction has limits of its own, which only a lowered `max_work` tightens.
    if max_work < _DEFAULT_WORK and operations >= _DENSE_OPERATIONS_PER_STEP * max_work:
        operations = math.inf
    if instance.is_endless:
        endless = EndlessProgramme(instance, operations, groups, max_work)
        return endless, endless.value
    # Where little is pruned, or few arms run for long, backward induction is far quicker. Its cost
    # is known in advance, so where it fits, the search gets a third of its time first.
    first_try = operations / _DENSE_OPERATIONS_PER_STEP / 3 + _LEAST_TRY
    try:
        search = Search(instance, int(min(first_try, max_work)))
        value = search.value()
        search.max_work = max_work  # for the policy's decisions off its own path
        return search, value
    except TooLargeError:
        if operations == math.inf:
            raise
    solved = CountProgramme(instance, groups) if is_observed else DenseProgramme(instance)
    return solved, solved.value


def _refusal(instance: Instance, need: TooLargeError) -> TooLargeError:
    if instance.is_endless:
        slots, remedy, policies = "no horizon", "Give a short horizon", "lagrangian"
    else:
        slots, remedy = f"horizon {instance.horizon:,}", "Shorten the horizon"
        policies = "rollout or lagrangian" if budget_of(instance).units else "lagrangian"
    budget = budget_text(brief(instance.budget))
    return TooLargeError(
        f"the optimum of {len(instance.arms):,} arms at budget {budget} and {slots} needs {need}. "
        f"{remedy} or use fewer arms; or compare with upper_bound, and with the {policies} policy"
    )
