"""Follow the optimal policy of a finite two-action MDP as the subsidy m for passivity rises.

Under a policy with matrix P, active minus passive value is worth - m * usage in every state, and
X = b (P_active - P_passive) (I - bP)^-1 says how it answers to a reward paid in any state. The next
breakpoint is the nearest root of those lines. One state changes action there, in either direction,
which changes X by a matrix of rank one. Those changes are gathered, and applied a block at a time.

The rows of P_active - P_passive sum to 0, so adding a constant column to I - bP leaves X as it is.
That keeps the system regular at b = 1 for any policy with one closed class.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import inlined, kernel, subroutine
from rmab_env.support.threads import stop_if_cancelled

SWITCHES_PER_STATE = 40  # an indexable arm needs one
TOLERANCE = 1e-8  # of an index, for rewards of range 1
REENTRY = 1e-10  # a return to activating must last this long to count

_BLOCK = 32
_STATES_WORTH_LAPACK = 17
_FLAT = 1e-12  # a smaller usage is rounding
_TIE, _STRETCH = 1e-9, 1e-7  # a gap this small, at the start of a piece this long, is a tie
_WORTH, _USAGE, _SIGN, _INDEX, _LINES = range(5)  # the sign is 1 where active, and -1 where passive
_COUNT, _SUBSIDY, _GROWTH, _ERROR, _TIED, _LATEST, _STATUS = range(7)


class Trace(NamedTuple):
    """Every change of the optimal policy, from always activating on.

    Attributes:
        indices: By state, the smallest subsidy at which passivity is optimal; NaN if none is.
        switches: (breakpoints, 2): each subsidy, and the state that changes action there.
        error: A cautious estimate of the rounding error, for rewards of range 1. It is infinite if
            the trace broke off, as it does at discount 1 on a policy with several closed classes.
        tied: Rounding may have decided whether a gap touched zero, or stayed there.
    """

    indices: Floats
    switches: Floats
    error: float
    tied: bool

    def by_state(self) -> list[list[float]]:
        """The subsidies at which each state's action changes."""
        found: list[list[float]] = [[] for _ in self.indices]
        for subsidy, state in self.switches.tolist():
            found[int(state)].append(subsidy)
        return found


def without_brief_returns(changes: list[Any], least: Any) -> list[Any]:
    """One state's subsidies, but for returns to activating that last no longer than `least`."""
    kept = changes[:1]
    for active, passive in zip(changes[1::2], changes[2::2], strict=True):
        if passive > active + least:
            kept += [active, passive]
    return kept


def trace_subsidy(
    passive: Floats,
    active: Floats,
    rewards: Floats,
    discount: float,
    gaps: list[Floats] | None = None,
) -> Trace:
    """Trace an MDP with n states, in about 5 n^3 operations.

    Args:
        passive: (n, n) laws of the next state.
        active: The same for the active action.
        rewards: (2, n): passive, then active, with a range of about 1.
        discount: Above 0 and at most 1.
        gaps: Gets blocks of rows, one for each breakpoint: active minus passive value by state.
    """
    states = len(passive)
    response, system = np.empty((states, states)), np.empty((states, states))
    lines, status = np.empty((_LINES, states)), np.zeros(_STATUS)
    switches = np.empty((SWITCHES_PER_STATE * states, 2))
    block = np.empty((3, _BLOCK, states))
    small = states < _STATES_WORTH_LAPACK
    _set_up(passive, active, discount, system, response, small)
    if not small:
        factors, _, solved, _ = scipy.linalg.lapack.dgesv(system.T, response.T, True, True)
        system, response = factors.T, solved.T
    while _advance(system, rewards, response, block, lines, switches, status):
        stop_if_cancelled()
        columns, pivots = block[0].T, block[1].T
        response = scipy.linalg.blas.dgemm(-1.0, pivots, columns, 1.0, response.T, 0, 1, True).T
        if gaps is not None:
            gaps.append(block[2].copy())
    if gaps is not None:
        gaps.append(block[2])
    count, _, _, error, tied, _ = status.tolist()
    return Trace(lines[_INDEX], switches[: int(count)], error, tied > 0)


@inlined
def _subtract(out: Floats, factor: float, row: Floats) -> None:
    if factor != 0:
        for j in range(len(out)):
            out[j] -= factor * row[j]


@kernel
def _set_up(
    passive: Floats, active: Floats, discount: float, system: Floats, response: Floats, solve: bool
) -> None:
    """Write X system = response for always activating. `solve` leaves X, and the pivots."""
    states = len(passive)
    for i in range(states):
        for j in range(states):
            response[i, j] = discount * (active[i, j] - passive[i, j])
            system[i, j] = (i == j) - discount * active[i, j] + 1 / states
    for p in range(states if solve else 0):  # Gauss-Jordan by columns, as X is on the left
        best = p
        for j in range(p + 1, states):
            if abs(system[p, j]) > abs(system[p, best]):
                best = j
        for i in range(p, states):
            system[i, p], system[i, best] = system[i, best], system[i, p]
        for i in range(p + 1, 2 * states):
            row = system[i] if i < states else response[i - states]
            if i >= states:
                row[p], row[best] = row[best], row[p]
            factor = row[p] / system[p, p]
            _subtract(row, factor, system[p])
            row[p] = factor


@subroutine
def _next_switch(lines: Floats, states: int, status: Floats) -> int:
    """Move to the next breakpoint and return its state, or -1. Notes the roots on the way."""
    before, subsidy, state = status[_SUBSIDY], math.inf, -1
    for i in range(states):
        if lines[_SIGN, i] * lines[_USAGE, i] > _FLAT:
            root = lines[_WORTH, i] / lines[_USAGE, i]
            if root < subsidy:
                subsidy, state = root, i
    subsidy = max(subsidy, before)
    if subsidy - before > _STRETCH:
        for i in range(states):
            usage = lines[_USAGE, i]
            returned = i == status[_LATEST] and lines[_SIGN, i] > 0 and usage < -_STRETCH
            if returned and before - lines[_INDEX, i] > _STRETCH:
                continue  # its gap has just crossed zero on the way up, which is no tie
            if abs(lines[_WORTH, i] - before * usage) < _TIE and (
                lines[_SIGN, i] > 0 or usage < _STRETCH
            ):
                status[_TIED] = 1
    for i in range(states):
        if math.isnan(lines[_INDEX, i]) and lines[_USAGE, i] > _FLAT:
            root = lines[_WORTH, i] / lines[_USAGE, i]
            if root <= subsidy:
                lines[_INDEX, i] = max(root, before)
    status[_SUBSIDY], status[_LATEST] = subsidy, state
    return state


@kernel
def _advance(
    factors: Floats,
    rewards: Floats,
    response: Floats,
    block: Floats,
    lines: Floats,
    switches: Floats,
    status: Floats,
) -> bool:
    """Make a block of switches, after which X is response - columns' pivots. False at the end."""
    states = len(response)
    columns, pivots, gaps = block[0], block[1], block[2]
    if status[_COUNT] == 0:  # start from always activating
        growth = 1.0
        for i in range(states):
            worth, growth = rewards[1, i] - rewards[0, i], max(growth, 1 / abs(factors[i, i]))
            for j in range(states):
                worth += response[i, j] * rewards[1, j]
                growth = max(growth, abs(response[i, j]))
            lines[_WORTH, i], lines[_INDEX, i] = worth, math.nan
            lines[_USAGE, i] = lines[_SIGN, i] = 1.0
        status[_SUBSIDY], status[_GROWTH] = -math.inf, growth
    for step in range(len(columns)):
        state, count = _next_switch(lines, states, status), int(status[_COUNT])
        if state < 0 or count == len(switches):
            for i in range(states):
                if lines[_SIGN, i] > 0 or state >= 0:
                    status[_ERROR] = math.inf
            return False
        switches[count, 0], switches[count, 1] = status[_SUBSIDY], state
        status[_COUNT] += 1

        column, pivot, sign = columns[step], pivots[step], lines[_SIGN, state]
        for i in range(states):
            column[i], pivot[i] = response[i, state], response[state, i]
            gaps[step, i] = lines[_WORTH, i] - status[_SUBSIDY] * lines[_USAGE, i]
        for earlier in range(step):
            _subtract(column, pivots[earlier, state], columns[earlier])
            _subtract(pivot, columns[earlier, state], pivots[earlier])
        ratio = 1 + sign * column[state]  # of the state's visits to itself, before and after
        if not ratio > _FLAT:
            status[_ERROR] = math.inf
            return False
        factor, growth = sign / ratio, max(status[_GROWTH], 1 / ratio)
        for j in range(states):
            pivot[j] *= factor
            growth = max(growth, abs(pivot[j]), abs(column[j]))
        worth, usage = lines[_WORTH, state], lines[_USAGE, state]
        _subtract(lines[_WORTH], factor * worth, column)
        _subtract(lines[_USAGE], factor * usage, column)
        lines[_SIGN, state], status[_GROWTH] = -sign, growth
        status[_ERROR] = max(status[_ERROR], 1e-15 * growth**2 / min(abs(usage), 1.0))
    return True
