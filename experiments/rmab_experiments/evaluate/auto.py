"""The policy `auto`: the optimum where that is cheap, and otherwise the winner of pilot episodes.

Each candidate in turn challenges the best so far, on the same episodes, in rounds of growing size.
A duel ends once its interval shows a lead, or rules out one that matters, or its work is spent.
Work is counted in steps and not in seconds, so an instance always gets the same choice.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmab_baselines import FTVA, IDPolicy, Lagrangian, LPUpdate, Myopic, Optimal
from rmab_baselines.bound.losses import Losses
from rmab_env import InputError, Instance, TooLargeError, View
from rmab_env.beliefs.interface import interpolated_arms
from rmab_env.model.kinds import HIDDEN
from rmab_env.simulation.dynamics import Simulator
from rmab_env.suite.catalog import InstanceLike
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.progress import stage
from rmab_experiments.evaluate.blocks import Block, Blocks
from rmab_experiments.evaluate.estimates import Estimate
from rmab_policies import FiniteHorizon, Policy, Rollout, TStep, Whittle
from rmab_policies.policy import choice_of

# The quick ones come first, so that a slow one is chosen only for a lead.
_CANDIDATES: tuple[Callable[[Instance], Policy], ...] = (
    *(Lagrangian, Whittle, FiniteHorizon, Myopic, functools.partial(TStep, depth=5)),
    *(IDPolicy, FTVA, LPUpdate, Rollout),
)
_OPTIMUM_WORK = 10_000_000  # a second or two
_PILOT_STEPS = 6e7  # arm steps for each candidate: about a second
_ROUNDS = (4, 12, 48, 192, 768, 3072)  # episodes
_SEED = 2**128  # far from the seeds that users give
_LONGEST, _BURN_IN = 600, 200  # slots
_NEGLIGIBLE = 1e-3  # a lead, as a share of the value; and a slot's weight
_USUAL_STATES, _NOISY_FUTURE = 10, 4  # in an arm step; and the arm steps in a noisy one
_QUICK_EFFORT, _SLOW_DECISION = 10.0, 1e5  # arm steps, for each arm and for all


class Auto(Policy):
    """Plays the optimum where that is cheap, and otherwise the best built-in policy in pilot runs.

    The pilots have a seed of their own, so they do not bias any result. The choice depends on the
    instance alone, and usually takes a few seconds at most.

    Args:
        instance: The instance to play, with or without a horizon.

    Attributes:
        chosen: The `Policy` that it plays.
        reason: A sentence that says what it chose, and how.

    >>> Auto("six-arm").chosen.name
    'optimal'
    """

    name = "auto"

    def __init__(self, instance: InstanceLike) -> None:
        super().__init__(instance)
        try:
            self.chosen: Policy = Optimal(self.instance, max_work=_OPTIMUM_WORK)
            how = "as the instance is small enough to solve"
        except TooLargeError:
            self.chosen, how = _Pilots(self.instance).winner()
        self.reason = f"auto plays {self.chosen.name}, {how}."
        self.thread_safe, self.effort = self.chosen.thread_safe, self.chosen.effort

    def scores(self, view: View) -> ArrayLike:
        return self.chosen.scores(view)

    def new_memory(self, episodes: int) -> Any:
        return self.chosen.new_memory(episodes)

    def _choose_actions(self, view: View) -> Ints:
        return choice_of(self.chosen, view)


def playing(policy: Policy) -> Policy:
    """The policy that `auto` chose, or any other policy itself."""
    return policy.chosen if type(policy) is Auto else policy


class _Pilots:
    """Long episodes are cut short. If later slots matter as much, the first ones do not count."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self._losses = instance, None
        weights = instance.discount ** np.arange(min(instance.horizon, _LONGEST), dtype=float)
        last_weight = weights[-1] if instance.horizon > _LONGEST else 0.0
        if last_weight > 0.5:
            weights[:_BURN_IN] = 0
        self._weights = weights[: np.flatnonzero(weights > _NEGLIGIBLE)[-1] + 1]
        # A noisy arm's losses hold only over whole episodes, and only up to a constant.
        self._has_noise = len(interpolated_arms(instance)) > 0
        if not (self._has_noise and last_weight > _NEGLIGIBLE):
            with suppress(TooLargeError):
                self._losses = Losses(instance)
        self._played: dict[tuple[str | None, int], Floats] = {}

    def winner(self) -> tuple[Policy, str]:
        """The best candidate, and how that was found."""
        instance, candidates = self._instance, self._candidates()
        best, rivals = next(candidates), []
        earned, kept = self._round(best, 0)
        # A constant added to the rewards must not make every lead look small.
        span = len(instance.arms) * instance.ordinary_range * self._weights.sum()
        negligible = _NEGLIGIBLE * min(abs(earned.mean()), span)
        largest_gap = -self._estimate(kept).interval[0]
        if self._losses and not self._has_noise and largest_gap < negligible:
            return best, "whose pilot episodes came within 0.1% of the upper bound"
        for rival in candidates:
            if rounds := self._affordable_rounds(rival):
                if self._beats(rival, best, min(rounds, self._affordable_rounds(best)), negligible):
                    best, rival = rival, best
                rivals.append(str(rival.name))
        return best, f"after pilot episodes against {', '.join(rivals) or 'no other policy'}"

    def _candidates(self) -> Iterator[Policy]:
        """Those that serve the instance, each built when its turn comes. `myopic` serves all."""
        for position, build in enumerate(_CANDIDATES):
            with stage("choosing a policy", position, len(_CANDIDATES)):
                try:
                    built = build(self._instance)
                except InputError:
                    continue
            yield built

    def _affordable_rounds(self, policy: Policy) -> int:
        """A quick policy gets one at any size, and one too slow to play for long gets none."""
        decision = len(self._instance.arms) * policy.effort
        if isinstance(policy, Rollout):  # its futures carry whole beliefs, and index hidden ones
            kinds = self._instance.kinds
            width = max((kinds.states / _USUAL_STATES) ** np.where(kinds.sights == HIDDEN, 3, 1))
            decision *= max(width, _NOISY_FUTURE if self._has_noise else 1)
        rounds = int((np.cumsum(_ROUNDS) * len(self._weights) * decision <= _PILOT_STEPS).sum())
        if policy.effort <= _QUICK_EFFORT:
            return max(rounds, 1)
        return rounds if decision <= _SLOW_DECISION else 0

    def _beats(self, rival: Policy, best: Policy, rounds: int, negligible: float) -> bool:
        leads = np.empty(0)
        for number in range(rounds):
            leads = np.append(leads, self._round(rival, number)[1] - self._round(best, number)[1])
            low, high = self._estimate(leads).interval
            if low > 0 or high < negligible:
                break
        return low > 0

    def _estimate(self, samples: Floats) -> Estimate:
        return Estimate.of(samples, self._instance.ordinary_range)

    def _round(self, policy: Policy, number: int) -> Floats:
        """(2, episodes) the rewards, and what is compared: with a bound, minus the losses."""
        if (key := (policy.name, number)) not in self._played:
            blocks = Blocks.of(self._instance, _ROUNDS[number], len(self._weights), _SEED + number)
            play = functools.partial(self._play, policy)
            self._played[key] = np.hstack(list(blocks.played_by([play], policy.thread_safe)))
        return self._played[key]

    def _play(self, policy: Policy, block: Block) -> Floats:
        simulator = Simulator(self._instance, block.episodes, block.dynamics, rewards="expected")
        simulator.reset()
        memory, (earned, lost) = policy.new_memory(block.episodes), np.zeros((2, block.episodes))

        def choose(view: View) -> Ints:
            chosen = choice_of(policy, view, memory)
            if self._losses and (weight := self._weights[view.time]):
                lost[:] += weight * self._losses.of(view, chosen)
            return chosen

        for time, _ in block.play(simulator, choose):
            earned += self._weights[time] * simulator.rewards
        return np.array([earned, -lost if self._losses else earned])
