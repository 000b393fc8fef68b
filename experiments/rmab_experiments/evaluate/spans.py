"""The slots that an episode plays, how much each counts, and what a run with no horizon may miss.

A discounted sum is cut where the rest is negligible. A long-run average leaves out a burn-in, and
fades its weights in and out, so that a cycle need not divide the run. An interval over runs sees
no error that they all share, so a `Doubt` widens it.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from rmab_env import InputError, Instance, TooLargeError
from rmab_env.beliefs.graph import graph_of
from rmab_env.model.kinds import NOISY
from rmab_env.support import checks
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_HORIZON, MAX_LENGTHENED_STEPS
from rmab_experiments.evaluate.estimates import Doubt, Estimate
from rmab_experiments.evaluate.mixing import Mixing

RUNS, SLOTS, BURN_IN = 20, 5_000, 1_000  # the defaults for a long-run average
NEGLIGIBLE = 1e-6  # a bias, in ranges of one arm's reward

_NOISY_STEP = 10  # what a noisy arm's slot costs, in those of another arm
_FEW_NODES = 32
_SLOT_OVERHEAD = 2_000  # in arm steps: what a slot costs however few its arms
_FADE = 0.1  # the share of the counted slots at each end
_GROWTH = 4
_BEYOND_CHANCE = 1.6  # margins, which one drift in 300 passes by chance over 20 runs
_DRIFTS_TO_COME = 10  # as many as are left where a policy takes five runs to settle


class Span(NamedTuple):
    """An episode's slots, the first `burn_in` of which do not count."""

    slots: int
    burn_in: int = 0

    @classmethod
    def of(cls, instance: Instance, slots: int | None = None, burn_in: int | None = None) -> Span:
        """A user's settings, checked, with the defaults for those that are None."""
        if slots is not None and not instance.is_endless:
            raise InputError(
                f"slots is for an instance with no horizon, and this one ends after "
                f"{instance.horizon:,}. Change its horizon, or set it to inf"
            )
        if burn_in is not None and not instance.is_averaged:
            raise InputError("a burn-in is for a long-run average: discount 1 and no horizon")
        if slots is not None:
            slots = checks.whole_number("slots", slots, 1 + instance.is_averaged, MAX_HORIZON)
        if not instance.is_averaged:
            return cls(slots or (_cut(instance) if instance.is_endless else instance.horizon))
        if burn_in is None:
            return cls(slots or SLOTS, (slots or SLOTS) * BURN_IN // SLOTS)
        burn_in = checks.whole_number("burn_in", burn_in, 0, MAX_HORIZON)
        if slots and slots < burn_in + 2:
            raise InputError("slots includes the burn-in, so it must exceed it by at least 2")
        return cls(slots or burn_in + SLOTS - BURN_IN, burn_in)

    def weights(self, instance: Instance) -> Floats:
        """(sums, slots) the weights of the value and, for an average, of two measures of drift.

        They are the second half of the counted slots less the first, and all of them less the
        second half of the burn-in.
        """
        if not instance.is_averaged:
            return np.array([[instance.discount**time for time in range(self.slots)]])
        start, end = self.burn_in, self.slots
        whole, middle = self._window(start, end), (start + end) // 2
        halves = self._window(middle, end) - self._window(start, middle)
        return np.array([whole, halves, whole - self._window(start // 2, start or end)])

    def _window(self, start: int, end: int) -> Floats:
        """Tukey's window on these slots, with a sum of 1."""
        place = (np.arange(self.slots) - start + 0.5) / (end - start)
        window = np.sin(np.pi / 2 * (np.minimum(place, 1 - place) / _FADE).clip(0, 1)) ** 2
        return np.asarray(window / window.sum())

    def doubt(self, instance: Instance, mixing: Mixing | None, drift: float = 0.0) -> Doubt:
        """What runs of this span may miss. Only an average has a `mixing` and a `drift`."""
        if mixing is None:
            return Doubt(0.0, instance.discount**self.slots * _largest_sum(instance))
        size, distances = (
            instance.ordinary_range,
            mixing.distance_at(np.arange(self.slots, dtype=float)),
        )
        left = size * float(self._window(self.burn_in, self.slots) @ distances)
        rare = size * min(1.0, mixing.memory / (self.slots - self.burn_in))
        return Doubt(rare, max(left, _DRIFTS_TO_COME * drift))

    def longer(self, steps_per_slot: float) -> list[Span]:
        """The spans to try in turn if this one does not settle, as far as the limits allow."""
        slots = _GROWTH * self.slots
        if slots > min(MAX_HORIZON, MAX_LENGTHENED_STEPS / (steps_per_slot + _SLOT_OVERHEAD)):
            return []
        span = Span(slots, slots // 2)
        return [span, *span.longer(steps_per_slot)]


def drift_of(changes: Floats, rare: float) -> float:
    """The largest mean of these rows of changes, by run, that is beyond chance; or else 0."""
    found = (Doubt(rare, 0.0).widened(Estimate.of(row)) for row in changes)
    return max((abs(x.mean) for x in found if abs(x.mean) > _BEYOND_CHANCE * x.margin), default=0.0)


def _largest_sum(instance: Instance) -> float:
    """The most that discounted rewards can add up to, or differ by."""
    rewards = instance.kinds.rewards
    sizes = rewards.max(axis=(1, 2), initial=0) - rewards.min(axis=(1, 2), initial=0)
    return float(sizes[instance.kind_of].sum()) / (1 - instance.discount)


def _cut(instance: Instance) -> int:
    share = NEGLIGIBLE / max(1.0, _largest_sum(instance) / instance.reward_range)
    if (slots := math.ceil(math.log(share) / math.log(instance.discount))) > MAX_HORIZON:
        raise TooLargeError(
            f"at this discount the sum needs {slots:,} slots; the limit is {MAX_HORIZON:,}. Use "
            "discount 1 for the long-run average"
        )
    return slots


def default_episodes(instance: Instance, span: Span, policies: Collection[str] = ()) -> int:
    """10,000, or fewer on a large instance, whose episodes cost more and vary less."""
    if instance.is_averaged:
        return RUNS
    steps = len(instance.arms) + (_NOISY_STEP - 1) * int((instance.sights == NOISY).sum())
    # With many beliefs, episodes seldom share a linear programme.
    is_slow = "lp-update" in policies and graph_of(instance).size > _FEW_NODES
    if instance.is_endless:  # so that a few arms take a few seconds
        steps *= 20 if instance.has_costs else 5
    return max(RUNS, min(200 if is_slow else 10_000, 10**8 // (steps * span.slots)))


def objective_of(*instances: Instance) -> str:
    """What the value of a policy is called on all of these instances."""
    names = {
        "reward per slot"
        if each.is_averaged
        else ("total reward" if each.discount == 1 else "discounted reward")
        for each in instances
    }
    return names.pop() if len(names) == 1 else "reward"
