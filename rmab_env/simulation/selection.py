"""The fast path of a budget that counts arms: top-k in linear time, and arms by position.

The choices made here are stored by arm and then episode, which is how the simulator reads them.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.errors import InputError, shown

IDLE = -1  # among the chosen arms, a unit of an at-most budget that is not spent

TieStream = Callable[[], np.random.Generator]

_NO_DRAWS = np.empty((0, 0))
_ARMS_WORTH_A_SAMPLE = 500
_SAMPLING_STEP = 17  # a prime, as users' arms may repeat with a round period


def as_array(given: object) -> NDArray[Any]:
    """What a user gave as an array, which is one of objects if the rows are ragged."""
    try:
        return np.asarray(given)
    except ValueError:
        return np.empty(0, dtype=object)


def checked_scores(scores: object, shape: tuple[int, ...], arm_axis: int = -1) -> Floats:
    """Scores as a float array. Infinities are fine; NaN has no rank."""
    array = as_array(scores)
    if array.dtype.kind not in "fiub":
        raise InputError(f"expected numeric scores of shape {shape}, got {shown(scores)}")
    if array.shape != shape:
        raise InputError(f"expected one score per arm, shape {shape}, got shape {array.shape}")
    # Numba would compile a read-only array separately, so only that is always copied.
    array = array.astype(np.float64, order="C", copy=not array.flags.writeable)
    if not array.size:
        raise InputError("there are no episodes to score")
    if math.isnan(array.item(array.argmax())):  # the quickest search for a NaN
        raise InputError(f"the score of arm {np.argwhere(np.isnan(array))[0, arm_axis]} is NaN")
    return array


def position_sets(arms: int, units: int, at_most: bool) -> Ints:
    """(sets, units) every set of active arms, in lexicographic order, with the largest first."""
    sizes = range(units, -1, -1) if at_most else [units]
    sets = (each for size in sizes for each in itertools.combinations(range(arms), size))
    return np.array([each + (IDLE,) * (units - len(each)) for each in sets], np.int64)


def activated(positions: Ints, arms: int) -> Ints:
    """(episodes, arms) the choices that activate the arms at these valid positions."""
    actions = np.zeros((arms, len(positions)), np.int8)
    _activate(positions, actions)
    return actions.T


def positions_of(chosen: Ints, units: int) -> Ints:
    """(episodes, units) the active arms of each choice in order, and then IDLE."""
    active = np.ascontiguousarray(chosen, bool)
    episodes, arms = np.divmod(np.flatnonzero(active), active.shape[1])
    if len(arms) == len(chosen) * units:
        return arms.reshape(len(chosen), units)
    positions = np.full((len(chosen), units), IDLE)
    positions[episodes, np.arange(len(arms)) - np.searchsorted(episodes, episodes)] = arms
    return positions


def top_arms(
    scores: Floats, units: int, at_most: bool, tie_stream: TieStream | None = None
) -> Ints:
    """The choices that activate the arms with the highest scores, and if at most, only above 0.

    Ties at the cut-off go to the lowest positions, or at random if `tie_stream` is given. It is
    called only when there is such a tie.
    """
    episodes, arms = scores.shape
    if units == 1 and tie_stream is None and not at_most:
        return activated(scores.argmax(axis=1).reshape(episodes, 1), arms)
    actions, scratch = np.zeros((arms, episodes), np.int8), np.empty(3 * arms + units)
    contested = units and _fill_top_arms(scores, at_most, _NO_DRAWS, scratch, actions)
    if contested and tie_stream is not None:
        actions.fill(PASSIVE)
        draws = tie_stream().random((episodes, units))
        _fill_top_arms(scores, at_most, draws, scratch, actions)
    return actions.T


@kernel
def _activate(positions: Ints, actions: Ints) -> None:
    for e in range(len(positions)):
        for place in range(positions.shape[1]):
            if positions[e, place] != IDLE:
                actions[np.uint32(positions[e, place]), e] = ACTIVE


# The loops below have no branches on the scores, which would be unpredictable: each writes every
# entry to the end of a list, and moves that end on only if the entry belongs there.


@inlined
def _highest(rank: int, values: Floats, spare: Floats, count: int) -> float:
    """The value of this rank, from 1, among the first `count`. Quickselect spoils both arrays."""
    if rank <= 2:  # the two highest so far stay in registers
        first = second = -np.inf
        for i in range(count):
            first, second = max(first, values[i]), max(second, min(first, values[i]))
        return first if rank == 1 else second
    for _ in range(count):
        pivot = values[(count * 2_654_435_761 >> 9) % count]  # scattered, as scores may be sorted
        above = below = 0
        for i in range(count):
            value = values[i]
            values[np.uint32(above)] = spare[np.uint32(below)] = value
            above += value > pivot
            below += value < pivot
        if rank <= above:
            count = above
        elif rank <= count - below:
            break
        else:
            rank, count = rank - (count - below), below
            values, spare = spare, values
    return pivot


@inlined
def _shortlist(scores: Floats, budget: int, listed: Ints, values: Floats, spare: Floats) -> int:
    """List in order, with their values, the arms that reach a floor which a sample suggests."""
    arms, floor = len(scores), -np.inf
    if arms < _ARMS_WORTH_A_SAMPLE:
        for n in range(arms):
            listed[n], values[n] = n, scores[n]
        return arms
    expected = budget / _SAMPLING_STEP
    rank, sampled = int(expected + 2.5 * expected**0.5) + 2, arms // _SAMPLING_STEP
    if rank < sampled:
        for i in range(sampled):
            values[i] = scores[i * _SAMPLING_STEP]
        floor = _highest(rank, values, spare, sampled)
    for _ in range(2):
        count = 0
        for n in range(arms):
            listed[np.uint32(count)] = n
            count += scores[n] >= floor
        if count >= budget:
            break
        floor = -np.inf  # the sample misled
    for i in range(count):
        values[i] = scores[np.uint32(listed[i])]
    return count


@kernel
def _fill_top_arms(
    scores: Floats, at_most: bool, uniforms: Floats, scratch: Floats, actions: Ints
) -> bool:
    """Returns whether more arms tied at some cut-off than there were places left."""
    scores, scratch, actions = borrowed((scores, scratch, actions))
    contested, arms = False, len(actions)
    values, spare, lists = scratch[:arms], scratch[arms:], scratch[2 * arms :].view(np.int64)
    listed, chosen, budget = lists[:arms], lists[arms:], len(lists) - arms
    for e in range(len(scores)):
        count = _shortlist(scores[e], budget, listed, values, spare)
        cutoff = _highest(budget, values, spare, count)
        above = ties = 0
        for i in range(count):  # `above` stays below `budget`, and the tied arms replace the list
            n = np.uint32(listed[i])
            score = scores[e, n]
            chosen[np.uint32(above)] = listed[np.uint32(ties)] = n
            above += score > cutoff
            ties += score == cutoff
        contested |= above + ties > budget
        for place in range(budget - above):
            pick = place
            if len(uniforms):  # a partial Fisher-Yates shuffle
                pick += int(uniforms[e, place] * (ties - place))
            chosen[above + place] = listed[pick]
            listed[pick] = listed[place]
        for place in range(budget):
            n = np.uint32(chosen[place])
            actions[n, e] = not at_most or scores[e, n] > 0
    return contested
