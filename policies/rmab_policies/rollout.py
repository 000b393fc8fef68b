"""One step of policy improvement: take the action that is best if `finite-horizon` plays the rest.

Where the tree of outcomes is small, every action is scored exactly, and the policy is never worse
than `finite-horizon`. Elsewhere a few actions are scored by sampling a bounded number of slots.
Which applies depends on the instance and the time alone.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from rmab_env import InputError, Instance, View
from rmab_env.model.kinds import ACTIVE, OBSERVED, PASSIVE
from rmab_env.model.view_checks import reachable_view
from rmab_env.simulation.branching import branch, distinct_episodes, slot_rewards
from rmab_env.simulation.budget import Budget, budget_at, budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.simulation.playing import returns_after
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support import checks
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.threads import spans, stop_if_cancelled
from rmab_policies.finite_horizon import FiniteHorizon
from rmab_policies.policy import Policy

# A decision is exact up to these. Its entries are branches x arms x states.
_EXACT_ENTRIES, _EXACT_SLOTS = 250_000, 20
_BATCH_ENTRIES = 2_000_000
_EVIDENCE = 3.0  # standard errors by which a sampled action must beat the base policy's


class Rollout(Policy):
    """Improves on `FiniteHorizon` by looking one decision ahead.

    Args:
        instance: The instance to play.
        candidates: When sampling, the base action and the swaps nearest to it, this many in all.
        samples: Simulated futures per candidate. The candidates share their random numbers.
        lookahead: The most slots that a future runs for.

    Raises:
        InputError: If `FiniteHorizon` refuses the instance, or a setting is out of range.

    >>> round(exact_value("six-arm", Rollout), 3)
    5.101
    """

    name = "rollout"
    thread_safe = True

    def __init__(
        self, instance: InstanceLike, candidates: int = 3, samples: int = 16, lookahead: int = 10
    ) -> None:
        super().__init__(instance)
        self.instance.check_horizon("whittle or lagrangian")
        self.candidates = checks.whole_number("candidates", candidates, limit=100)
        self.samples = checks.whole_number("samples", samples, low=2, limit=10_000)
        self.lookahead = checks.whole_number("lookahead", lookahead, limit=1_000)
        self._budget = budget_of(self.instance)
        if self._budget.units is None:
            raise InputError("rollout needs two actions at unit cost; use lagrangian or optimal")
        self._arms, self._units = self._budget.arms, self._budget.units
        self._width = self.instance.kinds.rewards.shape[2]
        self._base = FiniteHorizon(self.instance)
        if self._tree_entries(self.instance.horizon) > _EXACT_ENTRIES:
            self.effort = float(candidates * samples * min(lookahead, self.instance.horizon))

    def _tree_entries(self, slots: int) -> float:
        """A bound on the branches of one exact decision, times the entries of a joint belief."""
        budget, resting = self._units, self._arms - self._units
        if slots > _EXACT_SLOTS or budget > 32:
            return math.inf
        actions, outcomes = self._budget.count_choices(), self._width**budget
        if self.instance.is_general:
            size = self._arms * self._width
            return _general_branches(self.instance, budget, actions, slots) * size
        nodes, branches = actions, 0
        for slot in range(slots - 1):
            branches += nodes * outcomes
            # Equal futures merge: each resting arm is unseen, or has an age and a last state.
            merged = actions * outcomes * (1 + self._width * slot) ** min(resting, 32)
            nodes = min(nodes * outcomes, merged, _EXACT_ENTRIES)
        return float(max(branches, 1) * self._arms * self._width)

    def scores(self, view: View) -> Floats:
        view = reachable_view(self.checked_view(view))
        if view.slots_left == 1 or (self._units == self._arms and not self.instance.rules):
            return self._base.scores(view)
        entries = self._tree_entries(view.slots_left)
        if entries <= _EXACT_ENTRIES:
            distinct = distinct_episodes(view)
            view, decide, expand = view.take(distinct.first), self._best_exactly, distinct.numbers
        else:
            entries = self.samples * self._arms * self._width
            decide, expand = self._best_by_sampling, np.arange(len(view))
        parts = spans(len(view), _BATCH_ENTRIES / entries)
        chosen = np.concatenate([decide(view.take(part)) for part in parts])
        return budget_at(view).scores_for(chosen[expand])

    def _best_exactly(self, view: View) -> Ints:
        actions = budget_of(self.instance, view.time).all_choices()
        repeated = view.take(np.repeat(np.arange(len(view)), len(actions)))
        tried, values = np.tile(actions, (len(view), 1)), np.full(len(repeated), -np.inf)
        legal = np.flatnonzero(budget_at(repeated).keeps_rules(tried))
        values[legal] = self._action_values(repeated.take(legal), tried[legal])
        return actions[values.reshape(len(view), -1).argmax(axis=1)]

    def _action_values(self, view: View, chosen: Ints) -> Floats:
        """The exact value of these actions when the base policy follows them."""
        stop_if_cancelled()
        values = slot_rewards(view, chosen)
        if view.slots_left > 1:
            parent, child, probability, following = branch(view, chosen)
            later = self._action_values(following, self._base._choose_actions(following))
            values += self.instance.discount * np.bincount(parent, probability * later[child])
        return values

    def _best_by_sampling(self, view: View) -> Ints:
        actions = self._candidates(budget_at(view), self._base.scores(view))
        futures = view.take(np.repeat(np.arange(len(view)), self.samples))
        seed = int(view.rng.integers(2**63))
        returns = np.array([self._sample(futures, chosen, seed) for chosen in actions])
        leads = (returns - returns[0]).reshape(len(actions), len(view), self.samples)
        # Acting on noise would do worse than the base policy, whose own lead is zero.
        errors = leads.std(axis=2, ddof=1) / math.sqrt(self.samples)
        best = (leads.mean(axis=2) - _EVIDENCE * errors).argmax(axis=0)
        return actions[best, np.arange(len(view))]

    def _candidates(self, budget: Budget, scores: Floats) -> Ints:
        """The near choices among the free arms. The base choice replaces an illegal one."""
        if budget.allowed is None:
            return self._near_choices(scores, self._units)
        base, (may_rest, may_act) = budget.choose(scores), np.moveaxis(budget.allowed, 2, 0)
        scores = np.where(may_act, np.where(may_rest, scores, np.inf), -np.inf)
        swaps = self._near_choices(scores, budget.units or 0)[1:]
        return np.array([base, *(np.where(budget.keeps_rules(x)[:, None], x, base) for x in swaps)])

    def _near_choices(self, scores: Floats, units: int) -> Ints:
        """(candidates, episodes, arms) the choice of the scores, then swaps across its cut-off."""
        nearest = self.candidates - 1
        if self.instance.at_most:  # resting a unit of budget is an arm with a score of 0
            scores = np.hstack([np.zeros((len(scores), units)), scores])
        ranking, left_out = np.argsort(-scores, axis=1, kind="stable"), scores.shape[1] - units
        pairs = itertools.product(range(min(units, nearest)), range(min(left_out, nearest)))
        swaps = sorted(pairs, key=sum)[:nearest]
        choices = np.zeros((len(swaps) + 1, *scores.shape), np.int8)
        episodes = np.arange(len(scores))
        choices[:, episodes[:, None], ranking[:, :units]] = ACTIVE
        for chosen, (dropped, added) in zip(choices[1:], swaps, strict=True):
            chosen[episodes, ranking[:, units - 1 - dropped]] = PASSIVE
            chosen[episodes, ranking[:, units + added]] = ACTIVE
        return choices[..., -self._arms :]

    def _sample(self, futures: View, first_action: Ints, seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        simulator = Simulator(self.instance, len(futures), rng, rewards="expected")
        simulator.resume(futures)
        first = np.repeat(first_action, self.samples, axis=0)
        slots = min(self.lookahead, futures.slots_left)
        return returns_after(first, simulator, self._base._choose_actions, slots)


def _general_branches(instance: Instance, budget: int, actions: int, slots: int) -> float:
    """A bound on the branches of one exact decision, where resting arms may show signals too."""
    kinds = instance.kinds
    observed = kinds.sights == OBSERVED
    counts = np.where(observed[:, None], kinds.states[:, None], kinds.signal_counts)
    resting, active = np.log(counts[instance.kind_of]).T
    added = np.sort(np.maximum(active - resting, 0))[-budget:]
    outcomes = math.exp(min(resting.sum() + added.sum(), 30))
    nodes, branches = float(min(actions, _EXACT_ENTRIES)), 0.0
    for _ in range(slots - 1):
        branches += nodes * outcomes
        nodes = min(outcomes if observed.all() else nodes * outcomes, _EXACT_ENTRIES)
    return max(branches, 1.0)
