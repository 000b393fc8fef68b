"""Choices and scores as users' policies give and get them.

Where the budget counts arms, a public choice is (episodes, budget): the active arms' positions,
with -1 for each unit that is not spent. Otherwise it is the library's own, an action for each arm.
"""

import numpy as np

from rmab_env.simulation.budget import Budget
from rmab_env.simulation.selection import IDLE, activated, as_array, checked_scores, positions_of
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.text import counted


def to_public(budget: Budget, chosen: Ints) -> Ints:
    """Choices as `Policy.choose` gives them."""
    return chosen if budget.units is None else positions_of(chosen, budget.units)


def from_public(budget: Budget, given: object, episodes: int) -> Ints:
    """What `Policy.choose` gave, as checked choices in an array of their own."""
    if budget.units is not None:
        return _from_positions(budget, budget.units, given, episodes)
    array = as_array(given)
    if array.dtype.kind not in "iub":
        raise InputError(f"expected each arm's action as an integer, got {shown(given)}")
    if array.shape != (episodes, budget.arms):
        raise InputError(
            "expected an action for each arm, as the actions have costs (0 is passive): "
            f"shape {(episodes, budget.arms)}, got shape {array.shape}"
        )
    return budget.checked(array.astype(np.int64, order="C"))


def _from_positions(budget: Budget, units: int, given: object, episodes: int) -> Ints:
    array, arms = as_array(given), budget.arms
    if array.dtype.kind not in "iu":
        raise InputError(f"expected the chosen arms' positions as integers, got {shown(given)}")
    if array.shape != (episodes, units):
        raise InputError(
            f"expected {counted(units, 'chosen arm')} per episode, as the budget is {units}: "
            f"shape {(episodes, units)}, got shape {array.shape}"
        )
    way_on, lowest = f"choose distinct arms from 0 to {arms - 1}", IDLE * budget.instance.at_most
    if (missing := array[(array < lowest) | (array >= arms)]).size:
        raise InputError(f"arm {missing[0]} does not exist: {way_on}")
    positions = array.astype(np.int64, order="C")
    chosen = activated(positions, arms)
    if np.count_nonzero(chosen) < np.count_nonzero(positions != IDLE):
        positions.sort(axis=1)
        later = positions[:, 1:]
        twice = later[(later == positions[:, :-1]) & (later != IDLE)]
        raise InputError(f"arm {twice[0]} was chosen twice in one slot: {way_on}")
    budget.check_allowed(chosen)
    return chosen


def checked_public_scores(budget: Budget, given: object, episodes: int) -> Floats:
    """What `Policy.scores` gave, as floats. A Boolean mask must be a choice that may be made."""
    array, shape = as_array(given), (episodes, *budget.score_shape)
    if shape[2:] == (2,) and array.ndim == 2:
        shape = shape[:2]
    if budget.units is None and array.dtype.kind in "fiub" and array.shape != shape:
        raise InputError(
            f"expected a score for each action of each arm, shape {shape}, got shape "
            f"{array.shape}; an action's score is its gain over the passive one"
        )
    scores = checked_scores(given, shape, arm_axis=1)
    if array.dtype == bool:
        _check_mask(budget, array)
    return scores


def _check_mask(budget: Budget, mask: Ints) -> None:
    if mask.ndim == 3:
        for _, n in np.argwhere(mask.sum(axis=2) > 1)[:1]:
            raise InputError(f"its mask gives {budget.arm_text(n)} several actions")
        mask = mask.argmax(axis=2)
    if budget.units is None:
        budget.checked(mask.astype(np.int64))
        return
    picked, breaks = mask.sum(axis=1), np.greater if budget.instance.at_most else np.not_equal
    if (wrong := picked[breaks(picked, budget.units)]).size:
        raise InputError(f"its mask activates {wrong[0]} arms, but the budget is {budget.units}")
    budget.check_allowed(mask.view(np.int8))
