"""The best waits of all K reset beliefs at once, on arms that move only to nearby states.

A queue drifts for hundreds of slots. One slot of (bP)^k a and of A (bP)^k a costs a few products
per state when both matrices are banded, far less than following each belief on its own.
"""

from typing import NamedTuple

import numpy as np

from rmab_env.model.kinds import ACTIVE, PASSIVE
from rmab_env.support.arrays import Floats, Ints
from rmab_env.support.compiling.decorators import subroutine
from rmab_env.support.linear import extremes
from rmab_policies.indices.hidden.reduction import FOREVER

BEST, WAIT, _PADDED, _PRODUCT = range(4)
SWEEP_ROWS = 4  # of scratch, each 2K wide

_STATES_PER_REACH = 8  # wider bands gain too little
_SLOTS = 1024  # slower chains are left to the jumps of `waiting`


class Bands(NamedTuple):
    diagonals: Floats  # (N, 2, 2R + 1, K): the middle ones, by action
    reach: Ints  # (N,) how far each arm's moves go, or -1 if too far


def diagonals(passive: Floats, active: Floats) -> Bands | None:
    """None if no arm is banded, which spares compiling the sweep."""
    count, states, _ = passive.shape
    widest = states // _STATES_PER_REACH
    if widest == 0:
        return None
    rows, columns = np.indices((states, states))
    moves = np.stack([passive, active], axis=1)
    reach = (moves.any(axis=1) * abs(columns - rows)).max(axis=(1, 2))
    if reach.min() > widest:
        return None
    bands = np.zeros((count, 2, 2 * widest + 1, states))
    near = abs(columns - rows) <= widest
    bands[:, :, (columns - rows + widest)[near], rows[near]] = moves[:, :, near]
    return Bands(bands, np.where(reach <= widest, reach, -1))


@subroutine
def sweep_waits(
    bands: Floats, reach: int, discount: float, delayed: Floats, slack: float, scratch: Floats
) -> float:
    """Put each reset belief's BEST term and its WAIT in `scratch`. Returns a bound on later terms.

    `delayed[0]` starts with a. Row k is given (bP)^k a.
    """
    states, middle = bands.shape[2], bands.shape[1] // 2
    best, wait, product = scratch[BEST], scratch[WAIT], scratch[_PRODUCT]
    values = scratch[_PADDED, middle:]  # with zeros on either side
    for i in range(states):
        best[i], wait[i], values[i] = 0.0, FOREVER, delayed[0, i]
    peak = 0.0
    for k in range(_SLOTS):
        if k < len(delayed):
            for i in range(states):
                delayed[k, i] = values[i]
        elif k % 16 == 0:
            peak = extremes(values, states)[1]
            if peak <= extremes(best, states)[0] + slack:
                break
        for action in range(ACTIVE, PASSIVE - 1, -1):
            for i in range(states):
                product[i] = 0.0
            for d in range(middle - reach, middle + reach + 1):
                band, shifted = bands[action, d], scratch[_PADDED, d:]
                for i in range(states):
                    product[i] += band[i] * shifted[i]
            if action == ACTIVE:
                for i in range(states):
                    wait[i] = k if product[i] > best[i] else wait[i]
                    best[i] = max(best[i], product[i])
        for i in range(states):
            values[i] = discount * product[i]
    return peak
