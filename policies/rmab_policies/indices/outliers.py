"""Indices of an arm in which a few rewards dwarf the rest, as a large penalty does.

An index is computed to a share of the rewards' range, which such a reward would make useless. But
an index that is small beside that reward seldom depends on its size. So it is computed again with
the reward brought near the others, and stands if doubling that milder reward leaves it unchanged.
"""

from collections.abc import Callable

import numpy as np

from rmab_env import TooLargeError
from rmab_env.support.arrays import Floats, Ints
from rmab_policies.indices.units import Rewards, scaled_rewards

Solved = tuple[Floats, Floats | float]  # indices, and the ranges that their errors are shares of

OUTLYING = 1e4  # an outlier is this many times the next smaller reward, or more
EXACT, APPROXIMATE = 1e-9, 1e-6  # what rounding and iteration leave, of the rewards' range

_MILDER = (1e2, 1e4, 1e6)  # the sizes to try, in units of the ordinary rewards
_SMALL = 1e-3  # of the range: a larger index has enough digits already
_AGREEMENT = 1e3  # errors by which a correction may move an index
_ROUNDING = 1e-15  # of a milder reward: a smaller change of an index may not show
# No smaller penalty is refused, as what it dwarfs may be only the residue of a subtraction.
_USELESS = 1e7  # a penalty this far above both an index and the other rewards leaves it no digits


def beside_outliers(
    rewards: Rewards, index_at: Callable[[Rewards], Floats], error: float = EXACT
) -> Solved:
    """`index_at(rewards)`, corrected where outliers leave it too few digits."""
    indices = index_at(rewards)
    if rewards.spread < OUTLYING:
        return indices, rewards.scale
    offsets, sizes, gaps = _outliers(rewards)
    steps, places = np.diff(sizes, prepend=0.0), sizes.searchsorted(np.abs(offsets))

    def milder(step: float) -> Floats:
        """The indices if no reward were more than a step beyond the next smaller one."""
        return index_at(scaled_rewards(*np.sign(offsets) * steps.clip(max=step).cumsum()[places]))

    reach = np.full(np.shape(indices), sizes[-1])  # the range that each index was computed with
    ranges = np.full(np.shape(indices), rewards.scale)
    for gap in gaps[::-1]:
        ordinary, outlier = sizes[gap : gap + 2]
        for step in ordinary * np.array(_MILDER):
            rough = (np.abs(indices) < _SMALL * reach) & (reach > 4 * step)
            if not rough.any():
                break
            found = milder(step)
            with np.errstate(invalid="ignore"):  # an observed arm's index can be infinite
                slope = np.abs(milder(2 * step) - found) / step
            stands = rough & (slope <= error)
            stands &= np.isclose(found, indices, 0, _AGREEMENT * error * reach)
            # What little the index moved may go on growing, up to the outlier's real size.
            doubt = 2 * (step + (slope + _ROUNDING) * sizes[-1] / error)
            indices, ranges = np.where(stands, found, indices), np.where(stands, doubt, ranges)
            reach = np.where(stands, step, reach)
        lost = (reach >= outlier) & (reach > _USELESS * np.abs(indices).clip(min=max(ordinary, 1)))
        if lost.any() and offsets.min() <= -outlier:
            raise refusal(rewards, "an index that depends on it")
    return indices[()], ranges


def has_overwhelming_penalty(rewards: Rewards) -> bool:
    """Whether a penalty leaves no digits to tell how often the other rewards change the action."""
    if rewards.spread < OUTLYING:
        return False
    offsets, sizes, gaps = _outliers(rewards)
    return bool((min(-offsets.min(), rewards.scale) > _USELESS * sizes[gaps].clip(min=1)).any())


def refusal(rewards: Rewards, lost: str) -> TooLargeError:
    return TooLargeError(
        f"a reward of {np.min(rewards.given):g} dwarfs the arm's others, so {lost} is lost to "
        f"rounding; keep penalties within {_MILDER[-1]:.0e} times the other rewards, or use the "
        "lagrangian policy"
    )


def _outliers(rewards: Rewards) -> tuple[Floats, Floats, Ints]:
    """The rewards less the one nearest to 0, their sorted sizes, and which precede an outlier."""
    given = np.array(rewards.given)
    offsets = given - given.flat[np.abs(given).argmin()]
    sizes = np.unique(np.abs(offsets))
    return offsets, sizes, np.flatnonzero(sizes[2:] >= OUTLYING * sizes[1:-1]) + 1
