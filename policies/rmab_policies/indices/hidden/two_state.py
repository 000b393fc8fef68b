"""The Whittle index of two-state arms whose passive chain does not oscillate, in closed form.

A belief is then a number x that drifts monotonically to the stationary s, and the advantage a of
`reduction` is linear in x. So the optimal policy activates on the side of a threshold where a is
larger. At a subsidy that makes w indifferent the threshold is w, which leaves two policies to try.
Each gives one subsidy, and is optimal there exactly if a slopes its way. The index is the smaller.
"""

import math

import numpy as np

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_policies.indices.hidden.reduction import ScaledArms
from rmab_policies.indices.hidden.roots import whittle_indices

_FROZEN = 1e-6  # a chain that mixes more slowly has no well-conditioned stationary belief
_DOUBT = 1e-9  # relative size below which rounding could decide a sign


def two_state_indices(arms: ScaledArms, beliefs: Floats, discount: float) -> Floats:
    """`whittle_indices`, by the closed form wherever it is sure."""
    out = np.full(len(beliefs), np.nan)
    if beliefs.shape[1] == 2 and discount < 1:
        _fill(arms, discount, beliefs, out)
    if len(rest := np.flatnonzero(np.isnan(out))):
        out[rest] = whittle_indices(arms.of_rows(rest), beliefs[rest], discount)
    return out


@inlined
def _next_activation(
    reset: float, threshold: float, side: int, settled: float, log_memory: float, log_b: float
) -> tuple[float, float]:
    """After an activation that leaves `reset`: 1 - the discount to the next, and its belief."""
    if side * (reset - threshold) >= 0:
        return -math.expm1(log_b), reset
    if side * (settled - threshold) <= 0:
        return 1.0, settled
    wait = max(1.0, np.ceil(math.log((settled - threshold) / (settled - reset)) / log_memory))
    return -math.expm1((wait + 1) * log_b), settled + (reset - settled) * math.exp(
        wait * log_memory
    )


@kernel
def _fill(arms: ScaledArms, discount: float, beliefs: Floats, out: Floats) -> None:
    log_b, rewards, owners = math.log(discount), arms.rewards, arms.places
    mixing = settled = log_memory = base = gain = 0.0
    for row in range(len(owners)):
        n, w = owners[row], beliefs[row, 1]
        passive, active = arms.passive[n], arms.active[n]
        if row == 0 or n != owners[row - 1]:
            mixing = passive[0, 1] + passive[1, 0]
            settled, log_memory = passive[0, 1] / mixing, math.log1p(-mixing)
            resting = rewards[n, PASSIVE, 1] - rewards[n, PASSIVE, 0]
            later = discount * resting / (1 - discount + discount * mixing)
            lift = later * (active[0, 1] - passive[0, 1])
            # g is (base, base + gain).
            base = rewards[n, ACTIVE, 0] - rewards[n, PASSIVE, 0] + lift
            gain = rewards[n, ACTIVE, 1] - rewards[n, ACTIVE, 0] - resting
            gain += later * (active[1, 1] - passive[1, 1]) - lift
        least, sure = math.inf, _FROZEN <= mixing <= 1
        for side in range(-1, 2, 2):
            leak0, x0 = _next_activation(active[0, 1], w, side, settled, log_memory, log_b)
            leak1, x1 = _next_activation(active[1, 1], w, side, settled, log_memory, log_b)
            up, down = (1 - leak0) * x0, (1 - leak1) * (1 - x1)
            # Times their determinant, worth is gain * (up + leak0 * x) and usage is
            # leak1 + up + down + (leak0 - leak1) * x. The gap weighs their two terms by:
            level, tilt = 1.0, w
            if side * (settled - w) > 0:
                level, tilt = 1 - discount, (1 - discount) * w - discount * mixing * (settled - w)
            flat, sloped = level * (leak1 + up + down), tilt * (leak0 - leak1)
            share = (level * up + tilt * leak0) / (flat + sloped)
            slope = leak0 - share * (leak0 - leak1)  # of a, in units of the gain
            sure = sure and abs(flat + sloped) > 1e-5 * flat and abs(slope) > _DOUBT * leak0
            if side * gain * slope >= 0:
                least = min(least, gain * share)
        out[row] = base + least if sure and least < math.inf else math.nan
