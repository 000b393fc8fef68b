"""Controlled rewards: count each episode in three ways, and report the sharpest of them.

The dual less the losses, the expected rewards and the sampled ones have the same mean. The first
varies far less for a good policy, but any of the three can vary the least. Whole estimates are
compared, and no coefficient is fitted, as a few skewed samples would fit it badly.
"""

import numpy as np

from rmab_env.simulation.batch import KIND, Laws
from rmab_env.simulation.budget import budget_of
from rmab_env.simulation.dynamics import Simulator
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_experiments.evaluate.estimates import Estimate

CONTROLLED, EXPECTED, SAMPLED = range(3)  # the rows of a result's `counts`

# The most that an interval is wider than that of sampled rewards. The excess makes up for their
# being chosen most often when they happen to vary little.
WIDEST = 1.25
_ROUNDING = 1e-6  # of the losses' single-precision tables


def sharpest(counts: Floats, rare_size: float, *, paired: bool = False) -> Estimate:
    """The estimate with the least error, where each allows for outliers that it may have missed.

    Args:
        counts: (3, episodes) each episode's return, counted in the three ways.
        rare_size: As in `Estimate.of`.
        paired: Whether these are the differences between two policies' returns.
    """
    controlled, expected, sampled = (Estimate.of(row, rare_size) for row in counts)
    plain = Estimate.of(counts[SAMPLED])
    # Two policies that have not differed yet still may, and only the allowance says by how much.
    if plain.stderr < sampled.stderr / WIDEST and not (paired and not plain.samples.any()):
        sampled = Estimate(plain.mean, WIDEST * plain.stderr, plain.samples)
    best = min(controlled, expected, sampled, key=lambda each: each.stderr)
    # A missed loss can only lower the value. So where the losses vary less, an interval that lies
    # above them has missed a rare disaster, which the dual has counted.
    seen = Estimate.of(counts[CONTROLLED])
    ceiling = seen.interval[1] + _ROUNDING * abs(seen.mean)
    if not paired and seen.stderr <= best.stderr and best.interval[0] > ceiling:
        return Estimate(seen.mean, best.stderr, seen.samples)
    return best


class PayingSimulator(Simulator):
    """A simulator of expected rewards that also tells the sampled ones."""

    def payout(self, chosen: Ints) -> Floats:
        """(episodes,) what the hidden states will pay for these choices in the next step."""
        actions, paid = np.zeros(self._hidden.shape, np.int8), np.zeros(len(chosen))
        budget_of(self.instance).write_actions(chosen, actions)
        laws = Laws(*self._laws)
        _add_payouts(laws.places, laws.payouts, self._hidden, actions, paid)
        return paid


@kernel
def _add_payouts(places: Ints, payouts: Floats, hidden: Ints, actions: Ints, paid: Floats) -> None:
    for n in range(len(hidden)):
        own = payouts[places[n, KIND]]
        for e in range(len(paid)):
            paid[e] += own[np.uint32(actions[n, e]), np.uint32(hidden[n, e])]
