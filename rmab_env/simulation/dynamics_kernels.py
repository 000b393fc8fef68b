"""The simulator's inner loops for the paper's model. Arrays are by arm, then by episode.

An active arm pays B[s], reveals s and moves by A, so its next belief is the row A[s]. A passive
arm pays R[s] and moves by P, so its belief w becomes wP.

The kernels take one arm at a time through all episodes, so its matrices stay in the cache, and
pass the common numbers of states as constants, so the loops over states are unrolled.
"""

from typing import Any, NamedTuple

import numpy as np

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.simulation.batch import COLUMN, KIND, STATES, TRUE_KIND, Batch, Laws, Plain
from rmab_env.support.arrays import Floats, Ints, Observations
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import copy, dot, propagate_in_place

_EPISODES_WORTH_VECTORS = 16

_Six = tuple[float, float, float, float, float, float]


class Lane(NamedTuple):
    """One arm: its tables by action and state, then its part of the batch by episode."""

    cutoffs: Floats
    payouts: Floats
    actions: Ints
    hidden: Ints
    uniforms: Floats
    rewards: Floats


@inlined
def draw_outcome(cutoffs: Floats, uniform: float, states: int) -> int:
    state = 0
    for k in range(states - 1):
        state += uniform >= cutoffs[k]
    return state


@inlined
def observe(belief: Floats, observations: Observations, e: int, column: int, states: int) -> None:
    if observations.shape[1]:
        for k in range(states):
            observations[e, np.uint32(column + k)] = belief[k]


@inlined
def begin_slot(batch: Batch, clock: float) -> None:
    for e in range(len(batch.rewards)):
        batch.rewards[e] = 0.0
        if batch.observations.shape[1]:
            batch.observations[e, -1] = max(clock, 0.0)


@inlined
def _reveal(batch: Batch, actions: Ints) -> None:
    """Move the history on, in one pass over all arms and episodes that the vector units take."""
    taken, hidden = actions.flat, batch.hidden.flat
    last_state, age = batch.history[0].flat, batch.history[1].flat
    for i in range(actions.size):
        active, state, seen, since = taken[i] != PASSIVE, hidden[i], last_state[i], age[i]
        last_state[i], age[i] = state if active else seen, 1 if active else since + 1


@inlined
def lane_of(laws: Laws, batch: Batch, actions: Ints, uniforms: Floats, draw: int, n: int) -> Lane:
    place, draws = laws.places[n], uniforms[draw + n * len(batch.rewards) :]
    tables = laws.cutoffs[place[TRUE_KIND]], laws.payouts[place[KIND]]
    return Lane(*tables, actions[n], batch.hidden[n], draws, batch.arm_rewards[n])


@inlined
def _move(lane: Lane, e: int, states: int) -> tuple[np.uint32, np.uint32]:
    """Move one arm in one episode. Returns its action, and the state that it left."""
    state = np.uint32(lane.hidden[e])  # unsigned indices skip the check for wrap-around
    action = np.uint32(lane.actions[e])
    lane.hidden[e] = draw_outcome(lane.cutoffs[action, state], lane.uniforms[e], states)
    return action, state


@inlined
def _advance_arm(
    lane: Lane,
    moves: Floats,
    beliefs: Floats,
    batch: Batch,
    column: int,
    expected: bool,
    states: int,
) -> None:
    for e in range(0 if len(beliefs) else len(lane.hidden)):  # it is quicker as a loop of its own
        action, state = _move(lane, e, states)
        lane.rewards[e] = reward = lane.payouts[action, state]
        batch.rewards[e] += reward
    for e in range(len(beliefs)):
        action, state = _move(lane, e, states)
        paid = lane.payouts[action]
        lane.rewards[e] = reward = dot(beliefs[e], paid, states) if expected else paid[state]
        batch.rewards[e] += reward
        if action:
            copy(moves[ACTIVE, state], beliefs[e], states)
        else:
            propagate_in_place(beliefs[e], moves[PASSIVE], batch.scratch, states)
        observe(beliefs[e], batch.observations, e, column, states)


@inlined
def _held(table: Floats, last: int) -> _Six:
    """A table by action and by up to three states, as values that stay in registers."""
    passive, active = table[PASSIVE], table[ACTIVE]
    return passive[0], passive[1], passive[last], active[0], active[1], active[last]


@inlined
def _entry(held: _Six, active: bool, state: int) -> float:
    if_passive = held[0] if state == 0 else held[1] if state == 1 else held[2]
    if_active = held[3] if state == 0 else held[4] if state == 1 else held[5]
    return if_active if active else if_passive


@inlined
def _next_chance(into: Any, belief: Any, active: bool, state: int, states: int) -> float:
    shown, drifted = _entry(into, True, state), dot(belief, into, states)
    return shown if active else drifted


@inlined
def _advance_small_arm(
    lane: Lane, moves: Floats, beliefs: Floats, batch: Batch, column: int, states: int
) -> None:
    """For two or three states. Choosing between values, unlike indexing, is vectorised."""
    cutoffs, payouts, actions, hidden, uniforms, rewards = lane
    last = states - 1
    if len(beliefs):
        entries = beliefs.flat
        first, second = _held(moves[:, :, 0], last), _held(moves[:, :, 1], last)
        final = _held(moves[:, :, last], last)
        for e in range(len(hidden)):
            at, active, state = e * states, actions[e] != PASSIVE, hidden[e]
            belief = entries[at], entries[at + 1], entries[at + last]
            entries[at] = _next_chance(first, belief, active, state, states)
            entries[at + 1] = _next_chance(second, belief, active, state, states)
            entries[at + last] = _next_chance(final, belief, active, state, states)
        for e in range(len(hidden) if batch.observations.shape[1] else 0):
            at, seen = e * states, batch.observations[e, column:]
            seen[0], seen[1], seen[last] = entries[at], entries[at + 1], entries[at + last]
    low, high = _held(cutoffs[:, :, 0], last), _held(cutoffs[:, :, last - 1], last)
    paid = _held(payouts, last)
    for e in range(len(hidden)):
        active, state, uniform = actions[e] != PASSIVE, hidden[e], uniforms[e]
        past_low = uniform >= _entry(low, active, state)
        past_high = (uniform >= _entry(high, active, state)) & (states == 3)
        hidden[e] = np.int32(past_low) + np.int32(past_high)
        rewards[e] = _entry(paid, active, state)
    for e in range(len(hidden)):  # apart, or checking the arrays for overlap bars a short vector
        batch.rewards[e] += rewards[e]


@kernel
def advance(
    plain_laws: Plain,
    plain_batch: Plain,
    actions: Ints,
    uniforms: Floats,
    draw: int,
    tracking: bool,
    expected: bool,
    clock: float,
) -> None:
    """Pay, and move each state. The beliefs move too if `tracking`, which `expected` needs."""
    laws, batch = Laws(*borrowed(plain_laws)), Batch(*borrowed(plain_batch))
    actions, uniforms = borrowed(actions), borrowed(uniforms)
    episodes, width = len(batch.rewards), len(batch.scratch)
    wide = episodes >= _EPISODES_WORTH_VECTORS and not expected
    begin_slot(batch, clock)
    _reveal(batch, actions)
    for n in range(len(actions)):
        place, lane = laws.places[n], lane_of(laws, batch, actions, uniforms, draw, n)
        states, beliefs = place[STATES], batch.beliefs[n, : episodes * tracking]  # or none
        arm = lane, laws.moves[place[KIND]], beliefs, batch, place[COLUMN]
        vectorised = wide and (states == width or not tracking)
        if states == 3 and vectorised:
            _advance_small_arm(*arm, 3)
        elif states == 2 and vectorised:
            _advance_small_arm(*arm, 2)
        elif states == 3:
            _advance_arm(*arm, expected, 3)
        elif states == 2:
            _advance_arm(*arm, expected, 2)
        else:
            _advance_arm(*arm, expected, states)


@kernel
def recall_beliefs(plain_laws: Plain, history: Ints, scratch: Floats, beliefs: Floats) -> None:
    laws, beliefs, scratch = Laws(*borrowed(plain_laws)), borrowed(beliefs), borrowed(scratch)
    for n in range(len(beliefs)):
        moves, states = laws.moves[laws.places[n, KIND]], laws.places[n, STATES]
        for e in range(beliefs.shape[1]):
            copy(moves[ACTIVE, history[0, n, e]], beliefs[n, e], states)
            for _ in range(history[1, n, e] - 1):
                propagate_in_place(beliefs[n, e], moves[PASSIVE], scratch, states)
