"""Controlled rewards: count each episode in three ways, and report the sharpest of them.

The dual less the losses, the expected rewards and the sampled ones have the same mean. The first
varies far less for a good policy, but any of the three can vary the least. Whole estimates are
compared, and no coefficient is fitted, as a few skewed samples would fit it badly.
"""

import functools

import numpy as np

from rmab_env import Instance
from rmab_env.model.kinds import PASSIVE
from rmab_env.simulation.batch import ARRIVAL, DEPARTURE, KIND, Laws
from rmab_env.simulation.dynamics import Simulator
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel, subroutine
from rmab_experiments.evaluate.estimates import Estimate

CONTROLLED, EXPECTED, SAMPLED = range(3)  # the rows of a result's `counts`

# The most that an interval is wider than that of sampled rewards. The excess makes up for their
# being chosen most often when they happen to vary little.
WIDEST = 1.25
_SAME = 1e-14  # samples that differ by rounding alone
_ROUNDING = 1e-6  # of the losses' single-precision tables


def sharpest(
    instance: Instance, own: Floats, other: Floats | None = None, batch: float = 1.0
) -> Estimate:
    """The estimate with the least error, where each allows for outliers that it may have missed.

    Args:
        own: (3, samples) a policy's returns, counted in the three ways.
        other: Another policy's, to estimate the lead over it.
        batch: The episodes that each sample is the mean of.
    """
    batch = np.inf if instance.is_averaged else batch  # a `Doubt` allows for a run's outliers
    counts, rare_size = own if other is None else own - other, instance.reward_range / batch
    controlled, expected, sampled = (Estimate.of(row, rare_size) for row in counts)
    plain = Estimate.of(counts[SAMPLED])
    if plain.stderr <= _SAME * np.abs(own[SAMPLED]).mean() and _has_chance(instance):
        # Equal samples give no interval to keep near. One could yet differ by as much as the
        # policy's own returns do, or by a reward that was never won.
        unseen = np.ptp(own[SAMPLED]) if other is not None else 0.0
        unseen = unseen or max(instance.kinds.rewards.max(), 0.0) / batch or rare_size
        sampled = Estimate.of(plain.samples, min(float(unseen), rare_size))
    elif WIDEST * plain.stderr < sampled.stderr:
        sampled = Estimate(plain.mean, WIDEST * plain.stderr, plain.samples)
    best = min(controlled, expected, sampled, key=lambda each: each.stderr)
    if instance.is_averaged and controlled.stderr <= WIDEST * best.stderr:
        best = controlled  # over a few runs, a slightly smaller error is mostly luck
    # A missed loss can only lower the value. So where the losses vary less, an interval that lies
    # above them has missed a rare disaster, which the dual has counted.
    seen = Estimate.of(counts[CONTROLLED])
    ceiling = seen.interval[1] + _ROUNDING * abs(seen.mean)
    if other is None and seen.stderr <= best.stderr and best.interval[0] > ceiling:
        return Estimate(seen.mean, best.stderr, seen.samples)
    return best


def _has_chance(instance: Instance) -> bool:
    moves = instance.kinds.moves  # with the initial beliefs
    return bool(((moves > 0) & (moves < 1)).any())


class PayingSimulator(Simulator):
    """A simulator of expected rewards that also tells the sampled ones, and each arm's part."""

    def step(self, chosen: Ints) -> None:
        self._actions = np.ascontiguousarray(chosen.T, np.int8)
        super().step(self._actions.T)

    def add_by_arm(self, weights: Floats, totals: Floats) -> None:
        """Add the last slot's activations and rewards, with a weight each, to (2, arms) totals."""
        _add_by_arm(self._actions, self.arm_rewards, weights, totals)

    def payouts(self, chosen: Ints) -> Floats:
        """(episodes,) what the hidden states will pay in this slot."""
        laws, paid = Laws._make(self._laws), np.zeros(len(chosen))
        actions = np.ascontiguousarray(chosen.T, np.int8)
        _add_payouts(laws.places, laws.payouts, self._hidden, actions, self.time, paid)
        return paid


@functools.partial(subroutine, fastmath={"reassoc"})  # so that the vector units can add
def _sums_of_arm(actions: Ints, rewards: Floats, n: int) -> tuple[int, float]:
    active, paid = 0, 0.0
    for e in range(actions.shape[1]):
        active += actions[n, e] != PASSIVE
        paid += rewards[n, e]
    return active, paid


@kernel
def _add_by_arm(actions: Ints, rewards: Floats, weights: Floats, totals: Floats) -> None:
    for n in range(len(actions)):
        active, paid = _sums_of_arm(actions, rewards, n)
        totals[0, n] += weights[0] * active
        totals[1, n] += weights[1] * paid


@kernel
def _add_payouts(
    places: Ints, payouts: Floats, hidden: Ints, actions: Ints, slot: int, paid: Floats
) -> None:
    for n in range(len(hidden)):
        own = payouts[places[n, KIND]]
        for e in range(len(paid) if places[n, ARRIVAL] <= slot < places[n, DEPARTURE] else 0):
            paid[e] += own[np.uint32(actions[n, e]), np.uint32(hidden[n, e])]
