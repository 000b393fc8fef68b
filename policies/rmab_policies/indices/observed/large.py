"""Arms too large for `decimal_trace`, on which the trace in floats is in doubt.

A rested arm has Gittins indices, which an elimination without subtractions finds at any discount.
For any other, the trace's own estimate of its error is often far too cautious. So the arm is traced
again with its last digits changed, and the result stands if it hardly moves.
"""

import numpy as np

from rmab_env import Arm, TooLargeError
from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats
from rmab_env.support.limits import MAX_DECIMAL_STATES
from rmab_env.support.threads import stop_if_cancelled
from rmab_policies.indices.observed.parametric import (
    REENTRY,
    TOLERANCE,
    Trace,
    trace_subsidy,
    without_brief_returns,
)

_SHAKE = 2e-14  # about a hundred times the rounding of one operation
_LEAST_LEAK = 1e-150  # 1 - discount, where it stands for the long-run average
_SAME = 1e-14  # Gittins indices this close are equal but for rounding
_BLOCK = 64


def large_switches(arm: Arm, rewards: Floats, discount: float, trace: Trace) -> list[list[float]]:
    """By state, the subsidies at which its action changes, for the scaled `rewards` of `trace`."""
    is_frozen = np.count_nonzero(arm.transition) == np.count_nonzero(arm.transition.diagonal())
    if is_frozen and not rewards[PASSIVE].any():
        return [[x] for x in gittins(arm.active_transition, rewards[ACTIVE], discount).tolist()]
    # The two signs break any tie in opposite ways.
    shaken = (_shaken_trace(arm, rewards, discount, sign) for sign in (1, -1)[: 1 + trace.tied])
    if np.isfinite(trace.error) and all(_agree(trace, other) for other in shaken):
        return trace.by_state()
    raise TooLargeError(
        "rounding would decide this arm's indices, because of exact ties, several closed classes "
        f"or very slow mixing. Longer numbers settle that for up to {MAX_DECIMAL_STATES} states, "
        f"and it has {arm.states:,}; use a lower discount, or the lagrangian policy"
    )


def gittins(moves: Floats, reward: Floats, discount: float) -> Floats:
    """The most reward per slot that can be earned from each state before stopping.

    The state with the best ratio is never a place to stop, so it is folded into the moves, reward
    and duration of the others, and the next best follows. Folds are applied a block at a time.
    """
    states, leak = len(reward), max(1 - discount, _LEAST_LEAK)
    moves, totals = discount * moves, np.column_stack([reward, np.ones(states)])
    columns, rows = np.zeros((2, _BLOCK, states))
    indices, left, index = np.empty(states), np.ones(states, dtype=bool), np.inf
    for count in range(states):
        ratios = np.where(left, totals[:, 0] / totals[:, 1], -np.inf)
        state, step = int(ratios.argmax()), count % _BLOCK
        index = indices[state] = ratios[state] if ratios[state] < index - _SAME else index
        left[state] = False
        row = left * (moves[state] + columns[:step, state] @ rows[:step])
        column = left * (moves[:, state] + rows[:step, state] @ columns[:step])
        # The chance of not coming back is summed, as 1 minus that of coming back would cancel.
        leaving = row.sum() + leak * totals[state, 1]
        rows[step], columns[step] = row / leaving, column
        totals += np.outer(column, totals[state] / leaving)
        if step == _BLOCK - 1:
            stop_if_cancelled()
            moves += columns.T @ rows
    return indices


def _shaken_trace(arm: Arm, rewards: Floats, discount: float, sign: int) -> Trace:
    rng, size = np.random.default_rng(0), sign * _SHAKE

    def shaken(moves: Floats) -> Floats:
        moves = moves * (1 + size * rng.uniform(-1, 1, moves.shape))
        return moves / moves.sum(axis=1, keepdims=True)

    rewards = rewards + size * rng.uniform(-1, 1, rewards.shape)
    return trace_subsidy(shaken(arm.transition), shaken(arm.active_transition), rewards, discount)


def _agree(first: Trace, second: Trace) -> bool:
    if np.isinf(second.error):
        return False
    one, other = (
        [without_brief_returns(changes, REENTRY) for changes in trace.by_state()]
        for trace in (first, second)
    )
    return list(map(len, one)) == list(map(len, other)) and np.allclose(
        np.concatenate(one), np.concatenate(other), TOLERANCE / 2, TOLERANCE / 2
    )
