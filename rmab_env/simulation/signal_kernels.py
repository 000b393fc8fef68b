"""The simulator's inner loops for any arm and any action. Arrays are by arm, then by episode.

An observed arm's step hardly grows with K: its state is drawn by bisection, and only two entries
of its belief change.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.beliefs.bayes import update_belief
from rmab_env.model.kinds import ACTIVE, NEVER, PASSIVE
from rmab_env.simulation.batch import (
    ARRIVAL,
    COLUMN,
    DEPARTURE,
    KIND,
    KNOWN,
    STATES,
    TRUE_KIND,
    Batch,
    Laws,
    Plain,
    SignalLaws,
)
from rmab_env.simulation.dynamics_kernels import (
    Lane,
    begin_slot,
    draw_outcome,
    lane_of,
    observe,
)
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel
from rmab_env.support.linear import copy, dot

_OUTCOMES_WORTH_BISECTING = 40  # fewer are counted sooner by the vector units


class _Filter(NamedTuple):
    """What draws one arm's signals and turns them into beliefs, by action."""

    moves: Floats
    chances: Floats
    cutoffs: Floats
    counts: Ints
    firsts: Ints


@inlined
def _filter(laws: Laws, signals: SignalLaws, kind: int) -> _Filter:
    counts, firsts = signals.counts[kind], signals.firsts[kind]
    return _Filter(laws.moves[kind], signals.chances[kind], signals.cutoffs[kind], counts, firsts)


@inlined
def _draw(cutoffs: Floats, uniform: float, outcomes: int) -> int:
    """`draw_outcome`, after narrowing many outcomes down by bisection."""
    first = 0
    while outcomes >= _OUTCOMES_WORTH_BISECTING:
        half = outcomes >> 1
        first += half * (uniform >= cutoffs[np.uint32(first + half - 1)])
        outcomes -= half
    return first + draw_outcome(cutoffs[first:], uniform, outcomes)


@inlined
def _show_state(batch: Batch, n: int, e: int, state: int, column: int) -> None:
    """Move the 1 of an observed arm's belief from its last state to this one."""
    last, now = np.uint32(batch.history[0, n, e]), np.uint32(state)
    batch.history[0, n, e] = state
    if len(batch.beliefs):
        batch.beliefs[n, e, last] = 0.0
        batch.beliefs[n, e, now] = 1.0
    if batch.observations.shape[1]:
        batch.observations[e, np.uint32(column + last)] = 0.0
        batch.observations[e, np.uint32(column + now)] = 1.0


@inlined
def _forget_state(batch: Batch, n: int, e: int, column: int, states: int) -> None:
    """Clear an observed arm's whole belief, of which more than one entry may be positive."""
    batch.history[0, n, e] = batch.history[1, n, e] = 0
    for s in range(states if len(batch.beliefs) else 0):
        batch.beliefs[n, e, s] = 0.0
    for s in range(states if batch.observations.shape[1] else 0):
        batch.observations[e, column + s] = 0.0


@inlined
def _show_signal(
    arm: _Filter, batch: Batch, n: int, e: int, action: int, signal: int, states: int
) -> None:
    """Update the belief and the history of an arm that is not observed."""
    belief = batch.beliefs[n, e]
    update_belief(
        belief, arm.chances[action], signal, arm.moves[action], batch.scratch, belief, states
    )
    silent = (action == PASSIVE) & (arm.counts[PASSIVE] == 1)
    numbered = signal + arm.firsts[action]
    last, age = batch.history[0, n, e], batch.history[1, n, e]
    batch.history[0, n, e] = last if silent else numbered
    batch.history[1, n, e] = age * silent + 1


@inlined
def _start_arm(laws: Laws, batch: Batch, n: int, uniforms: Floats, states: int) -> None:
    place = laws.places[n]
    column, known = place[COLUMN], place[KNOWN]
    initial = laws.moves[place[KIND], ACTIVE, NEVER]
    cutoffs = laws.cutoffs[place[TRUE_KIND], ACTIVE, NEVER]
    for e in range(len(batch.rewards)):
        batch.hidden[n, e] = state = _draw(cutoffs, uniforms[e], states)
        if known:
            _forget_state(batch, n, e, column, states)
            _show_state(batch, n, e, state, column)
        else:
            batch.history[0, n, e], batch.history[1, n, e] = NEVER, 1
            copy(initial, batch.beliefs[n, e], states)
            observe(initial, batch.observations, e, column, states)


@kernel
def start(plain_laws: Plain, plain_batch: Plain, uniforms: Floats, draw: int) -> None:
    """Draw each arm's first state, and set its belief and history."""
    laws, batch = Laws(*borrowed(plain_laws)), Batch(*borrowed(plain_batch))
    uniforms, (arms, episodes) = borrowed(uniforms), batch.hidden.shape
    for n in range(arms):
        draws, states = uniforms[draw + n * episodes :], laws.places[n, STATES]
        if states == 3:
            _start_arm(laws, batch, n, draws, 3)
        else:
            _start_arm(laws, batch, n, draws, states)
    for e in range(episodes if batch.observations.shape[1] else 0):
        batch.observations[e, -1] = 1.0


@inlined
def _advance_states(lane: Lane, last_state: Ints, states: int) -> None:
    """Step an observed arm whose belief nobody reads."""
    cutoffs, payouts, actions, hidden, uniforms, rewards = lane
    for e in range(len(actions)):
        state, action = np.uint32(hidden[e]), np.uint32(actions[e])
        rewards[e] = payouts[action, state]
        hidden[e] = last_state[e] = _draw(cutoffs[action, state], uniforms[e], states)


@inlined
def _advance_observed(
    lane: Lane, batch: Batch, n: int, column: int, expected: bool, resumed: bool, states: int
) -> None:
    cutoffs, payouts, actions, hidden, uniforms, rewards = lane
    for e in range(len(actions)):
        state, action = np.uint32(hidden[e]), np.uint32(actions[e])
        rewards[e] = payouts[action, state]
        if resumed:  # from a belief that may be unsure of the state
            if expected:
                rewards[e] = dot(batch.beliefs[n, e], payouts[action], states)
            _forget_state(batch, n, e, column, states)
        hidden[e] = following = _draw(cutoffs[action, state], uniforms[e], states)
        _show_state(batch, n, e, following, column)


@inlined
def _advance_unobserved(
    lane: Lane,
    arm: _Filter,
    batch: Batch,
    n: int,
    column: int,
    draws: Floats,
    expected: bool,
    states: int,
) -> None:
    """Step an arm that shows signals, which are drawn with `draws`."""
    cutoffs, payouts, actions, hidden, uniforms, rewards = lane
    most = 1  # one count for all actions spares a branch, and padding is never drawn
    for action in range(len(arm.counts)):
        most = max(most, arm.counts[action])
    for e in range(len(actions)):
        state, taken = np.uint32(hidden[e]), np.uint32(actions[e])
        belief, paid, row = batch.beliefs[n, e], payouts[taken], arm.cutoffs[taken, state]
        rewards[e] = dot(belief, paid, states) if expected else paid[state]
        hidden[e] = draw_outcome(cutoffs[taken, state], uniforms[e], states)
        signal = draw_outcome(row, draws[e], 2) if most == 2 else _draw(row, draws[e], most)
        _show_signal(arm, batch, n, e, actions[e], signal, states)
        observe(belief, batch.observations, e, column, states)


@kernel
def advance(
    plain_laws: Plain,
    plain_signals: Plain,
    plain_batch: Plain,
    actions: Ints,
    draws: tuple[Floats, int, Floats, int],
    settings: tuple[bool, bool, float, int],
) -> None:
    """Pay, draw what each arm shows, move its state, and update its belief."""
    laws, batch = Laws(*borrowed(plain_laws)), Batch(*borrowed(plain_batch))
    signals = SignalLaws(*borrowed(plain_signals))
    uniforms, draw, signal_uniforms, signal_draw = draws
    expected, resumed, clock, slot = settings
    actions, uniforms = borrowed(actions), borrowed(uniforms)
    signal_uniforms, (arms, episodes) = borrowed(signal_uniforms), actions.shape
    begin_slot(batch, clock)
    for n in range(arms):
        place, lane = laws.places[n], lane_of(laws, batch, actions, uniforms, draw, n)
        column, states = place[COLUMN], place[STATES]
        if not place[ARRIVAL] <= slot < place[DEPARTURE]:
            for e in range(episodes):
                lane.rewards[e] = 0.0
            continue
        if not (len(batch.beliefs) or batch.observations.shape[1]):  # so every arm is observed
            _advance_states(lane, batch.history[0, n], states)
        elif place[KNOWN]:
            _advance_observed(lane, batch, n, column, expected, resumed, states)
        else:
            own_draws = signal_uniforms[signal_draw + n * episodes :]
            arm = lane, _filter(laws, signals, place[KIND]), batch, n, column, own_draws, expected
            if states == 2:
                _advance_unobserved(*arm, 2)
            elif states == 3:
                _advance_unobserved(*arm, 3)
            else:
                _advance_unobserved(*arm, states)
        for e in range(episodes):
            batch.rewards[e] += batch.arm_rewards[n, e]


@kernel
def take_signals(
    plain_laws: Plain,
    plain_signals: Plain,
    plain_batch: Plain,
    actions: Ints,
    shown: Ints,
    slot: int,
) -> None:
    """Update the beliefs and the history by what each arm showed."""
    laws, batch = Laws(*borrowed(plain_laws)), Batch(*borrowed(plain_batch))
    signals = SignalLaws(*borrowed(plain_signals))
    for n in range(len(shown)):
        place = laws.places[n]
        kind, column, states = place[KIND], place[COLUMN], place[STATES]
        arm = _filter(laws, signals, kind)
        for e in range(shown.shape[1] if place[ARRIVAL] <= slot < place[DEPARTURE] else 0):
            if place[KNOWN]:
                _forget_state(batch, n, e, column, states)
                _show_state(batch, n, e, shown[n, e], column)
            else:
                _show_signal(arm, batch, n, e, actions[n, e], shown[n, e], states)
