"""What may be done in a slot.

A choice is what a policy does in one slot, as a row of integers for each episode. Only the budget
knows what a row means. Other code passes choices on, and asks `actions` what each arm does.
`Budget` serves two actions at unit cost, and `CostBudget` any other instance.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rmab_env.model.instance import Instance
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.simulation.cost_budget import CostBudget
from rmab_env.simulation.selection import IDLE, TieStream, as_array, checked_scores, top_arms
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_env.support.errors import InputError, shown
from rmab_env.support.text import counted


@dataclass(frozen=True)
class Budget:
    """`limit` of the `arms` are active in every slot, or at most so many.

    A choice lists `limit` distinct arms, with IDLE for each unit that is not spent.
    """

    arms: int
    limit: int
    at_most: bool

    @property
    def fits_all(self) -> bool:
        """Whether no arm has to give way to another."""
        return self.limit == self.arms

    @property
    def is_forced(self) -> bool:
        """Whether there is only one choice."""
        return self.fits_all and not self.at_most

    @property
    def score_shape(self) -> tuple[int, ...]:
        """The shape of one episode's scores."""
        return (self.arms,)

    def choose(
        self, scores: Floats, tie_stream: TieStream | None = None, weights: ArrayLike | None = None
    ) -> Ints:
        """The choices that checked scores make: the highest, and if at most, only above 0.

        Ties at the cut-off go to the first arms, or at random if `tie_stream` is given. With one
        resource, its weight changes nothing.
        """
        chosen = top_arms(scores, self.limit, tie_stream)
        if self.at_most:
            chosen[scores[np.arange(len(scores))[:, None], chosen] <= 0] = IDLE
        return chosen

    def checked_scores(self, scores: object, episodes: int) -> Floats:
        """A policy's scores as floats. A Boolean mask must keep the budget."""
        checked = checked_scores(scores, (episodes, *self.score_shape))
        if np.asarray(scores).dtype == bool:
            picked = checked.sum(axis=1)
            breaks = np.greater if self.at_most else np.not_equal
            if (wrong := picked[breaks(picked, self.limit)]).size:
                raise InputError(
                    f"its mask activates {wrong[0]:.0f} arms, but the budget is {self.limit}"
                )
        return checked

    def checked(self, chosen: object, episodes: int) -> Ints:
        """A copy of the choices that is safe for kernels, if each keeps the budget."""
        array = as_array(chosen)
        if array.dtype.kind not in "iu":
            raise InputError(
                f"expected the chosen arms' positions as integers, got {shown(chosen)}"
            )
        if array.shape != (episodes, self.limit):
            raise InputError(
                f"expected {counted(self.limit, 'chosen arm')} per episode, as the budget is "
                f"{self.limit}: shape {(episodes, self.limit)}, got shape {array.shape}"
            )
        own, arms = array.astype(np.int64, order="C"), self.arms
        if (place := _first_bad_choice(own, self.at_most, np.full(arms, -1, np.int32))) >= 0:
            arm = array.flat[place]
            problem = "was chosen twice in one slot" if 0 <= arm < arms else "does not exist"
            raise InputError(f"arm {arm} {problem}: choose distinct arms from 0 to {arms - 1}")
        return own

    def count_choices(self) -> int:
        """How many choices there are; a lower bound where that is over 10**18."""
        if self.at_most:
            return sum(math.comb(self.arms, size) for size in range(min(self.limit, 64) + 1))
        return math.comb(self.arms, min(self.limit, self.arms - self.limit, 32))

    def all_choices(self) -> Ints:
        """Every choice, in lexicographic order, with the largest sets of arms first."""
        sizes = range(self.limit, -1, -1) if self.at_most else [self.limit]
        sets = (each for size in sizes for each in itertools.combinations(range(self.arms), size))
        return np.array([each + (IDLE,) * (self.limit - len(each)) for each in sets], np.int64)

    def near_choices(self, scores: Floats, count: int) -> Ints:
        """Up to `count` choices per episode: that of the scores, then swaps across its cut-off."""
        limit, nearest = self.limit, count - 1
        if self.at_most:  # resting a unit of budget is an arm with a score of 0
            scores = np.hstack([np.zeros((len(scores), limit)), scores])
        ranking = np.argsort(-scores, axis=1, kind="stable")
        ranking = np.maximum(ranking - (scores.shape[1] - self.arms), IDLE)
        left_out = scores.shape[1] - limit
        pairs = itertools.product(range(min(limit, nearest)), range(min(left_out, nearest)))
        swaps = sorted(pairs, key=sum)[:nearest]
        choices = np.repeat(ranking[None, :, :limit], len(swaps) + 1, axis=0)
        for chosen, (dropped, added) in zip(choices[1:], swaps, strict=True):
            chosen[:, limit - 1 - dropped] = ranking[:, limit + added]
        return choices

    def first_choice(self, episodes: int) -> Ints:
        """The choice of the first arms, in each episode."""
        return np.tile(np.arange(self.limit), (episodes, 1))

    def actions(self, chosen: Ints) -> Ints:
        """(episodes, arms) the action that each arm takes."""
        actions = np.zeros((len(chosen), self.arms + 1), np.int8)  # IDLE lands in the last column
        actions[np.arange(len(chosen))[:, None], chosen] = ACTIVE
        return actions[:, :-1]

    def write_actions(self, chosen: Ints, out: Ints) -> None:
        """`actions` by arm and then episode, without NumPy's cost per call."""
        _write_actions(chosen, out)

    def scores_for(self, chosen: Ints) -> Floats:
        """Scores from which `choose` makes these choices."""
        return self.actions(chosen).astype(np.float64, order="C")

    def used(self, chosen: Ints) -> Floats:
        """(episodes, 1) what each choice costs."""
        return np.asarray((chosen != IDLE).sum(axis=1, keepdims=True, dtype=float))


_shared_budget = functools.lru_cache(Budget)  # a policy asks for it several times in each slot


def budget_of(instance: Instance) -> Budget | CostBudget:
    """The instance's rule for a slot."""
    if instance.has_costs:
        return CostBudget(instance, instance.limits)
    return _shared_budget(len(instance.kind_of), instance.budget, instance.at_most)


@kernel
def _write_actions(chosen: Ints, actions: Ints) -> None:
    for n in range(len(actions)):
        for e in range(len(chosen)):
            actions[n, e] = PASSIVE
    for e in range(len(chosen)):
        for place in range(chosen.shape[1]):
            if chosen[e, place] != IDLE:
                actions[chosen[e, place], e] = ACTIVE


@kernel
def _first_bad_choice(chosen: Ints, at_most: bool, last_episode: Ints) -> int:
    for e in range(len(chosen)):
        for place in range(chosen.shape[1]):
            n = chosen[e, place]
            if at_most and n == IDLE:
                continue
            if n < 0 or n >= len(last_episode) or last_episode[n] == e:
                return e * chosen.shape[1] + place
            last_episode[n] = e
    return -1
