"""Indices of an arm in which a few rewards dwarf the rest, as a large penalty does.

An index is computed to a share of the rewards' range, which such a reward would make useless. But
an index that is small beside that reward seldom depends on its size. So it is computed again with
the reward brought near the others, and stands if doubling that milder reward leaves it unchanged.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env import Arm, TooLargeError
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import kernel
from rmab_policies.indices.units import KindColumns

_GAP = 1e4  # an outlier is this many times the next smaller reward, or more
EXACT, APPROXIMATE = 1e-9, 1e-6  # what rounding and iteration leave, of the rewards' range

_MILDER = (1e2, 1e4, 1e6)  # the sizes to try, in units of the ordinary rewards
_SMALL = 1e-3  # of the range: a larger index has enough digits already
_AGREEMENT = 1e3  # errors by which a correction may move an index
# No smaller penalty is refused, as what it dwarfs may be only the residue of a subtraction.
_USELESS = 1e7  # a penalty this far above both an index and the other rewards leaves it no digits


class _OneKind(NamedTuple):
    moves: Floats
    rewards: Floats


def beside_outliers(
    rewards: Floats, index_at: Callable[[Floats], Floats], indices: Floats, error: float = EXACT
) -> Floats:
    """Correct the `indices` that `index_at` gave for an arm's (2, K) rewards."""
    offsets = _offsets(rewards)
    sizes, places = np.unique(np.abs(offsets), return_inverse=True)
    steps = np.diff(sizes, prepend=0.0)

    def milder(step: float) -> Floats:
        """The indices if no reward were more than a step beyond the next smaller one."""
        return index_at(np.sign(offsets) * steps.clip(max=step).cumsum()[places.reshape(2, -1)])

    reach = np.full(np.shape(indices), sizes[-1])  # the range that each index was computed with
    for gap in np.flatnonzero(sizes[2:] >= _GAP * sizes[1:-1])[::-1] + 1:
        ordinary, outlier = sizes[gap : gap + 2]
        for step in ordinary * np.array(_MILDER):
            rough = (np.abs(indices) < _SMALL * reach) & (reach > 4 * step)
            if not rough.any():
                break
            found = milder(step)
            stands = rough & np.isclose(found, milder(2 * step), 0, error * step)
            stands &= np.isclose(found, indices, 0, _AGREEMENT * error * reach)
            indices, reach = np.where(stands, found, indices), np.where(stands, step, reach)
        lost = (reach >= outlier) & (reach > _USELESS * np.abs(indices).clip(min=max(ordinary, 1)))
        if lost.any() and offsets.min() <= -outlier:
            raise refusal(rewards.min(), "an index that depends on it")
    return indices


def has_overwhelming_penalty(arm: Arm) -> bool:
    """Whether a penalty leaves no digits to tell how often the other rewards change the action."""
    if not is_wide(arm.passive_reward, arm.reward):
        return False
    rewards = np.array([arm.passive_reward, arm.reward])
    offsets = _offsets(rewards)
    sizes = np.unique(np.abs(offsets))[1:]
    reach = min(-offsets.min(), np.ptp(rewards, axis=1).max())
    ordinary = sizes[:-1][sizes[1:] >= _GAP * sizes[:-1]]
    return bool((reach > _USELESS * ordinary.clip(min=1)).any())


def refusal(penalty: float, lost: str) -> TooLargeError:
    return TooLargeError(
        f"a reward of {penalty:g} dwarfs the arm's others, so {lost} is lost to rounding; keep "
        f"penalties within {_MILDER[-1]:.0e} times the other rewards, or use the lagrangian policy"
    )


def _offsets(rewards: Floats) -> Floats:
    """The rewards less the one nearest to 0, which loses no digits."""
    return np.asarray(rewards - rewards.flat[np.abs(rewards).argmin()])


def with_outliers(stack_index: Callable[..., Floats]) -> Callable[..., Floats]:
    """Add `beside_outliers` to an index of beliefs of many kinds."""

    @functools.wraps(stack_index)
    def corrected(
        kinds: KindColumns, owners: Ints, beliefs: Floats, *settings: Any, **named: Any
    ) -> Floats:
        def index_at(kind: int, rows: Ints, rewards: Floats) -> Floats:
            alone = _OneKind(kinds.moves[kind : kind + 1], rewards[None])
            return stack_index(alone, np.zeros_like(rows), beliefs[rows], *settings, **named)

        indices = stack_index(kinds, owners, beliefs, *settings, **named)
        if len(kinds.moves) == 1 and not is_wide(kinds.rewards[0, 0], kinds.rewards[0, 1]):
            return indices
        present = np.unique(owners)
        rewards = kinds.rewards[present, :, : beliefs.shape[1]]
        for place in wide_kinds(rewards).nonzero()[0]:
            rows = np.flatnonzero(owners == present[place])
            at = functools.partial(index_at, present[place], rows)
            indices[rows] = beside_outliers(rewards[place], at, indices[rows])
        return indices

    return corrected


def wide_kinds(rewards: Floats) -> NDArray[np.bool_]:
    """(N,) `is_wide` for (N, 2, K) rewards."""
    flags = np.empty(len(rewards), dtype=bool)
    _flag_wide(rewards.copy(), flags)
    return flags


@kernel
def _flag_wide(rewards: Floats, flags: NDArray[np.bool_]) -> None:
    for n in range(len(rewards)):
        flags[n] = is_wide(rewards[n, PASSIVE], rewards[n, ACTIVE])


@kernel
def is_wide(passive: Floats, active: Floats) -> bool:
    """Whether an arm's rewards span enough to have outliers. It is a quick first test."""
    nearest, least, most = math.inf, math.inf, 0.0
    for state in range(len(passive)):
        for reward in passive[state], active[state]:
            nearest = reward if abs(reward) < abs(nearest) else nearest
    for state in range(len(passive)):
        for size in abs(passive[state] - nearest), abs(active[state] - nearest):
            least, most = min(least, size if size else math.inf), max(most, size)
    return most >= _GAP * least
