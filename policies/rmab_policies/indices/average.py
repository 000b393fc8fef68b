"""The long-run average index, as the limit of the discounted one.

Near 1 the index is smooth in the leak 1 - b, so a polynomial through its last few values predicts
the limit. How near depends on the arm's memory, so the leak falls until two predictions agree.
"""

from collections.abc import Callable

import numpy as np

from rmab_env import InputError
from rmab_env.support.arrays import Floats, Ints

USUAL_DISCOUNTS = 3  # that a mixing arm needs

_RATIO = 4
_LEAKS = 2.0**-18 / _RATIO ** np.arange(9)  # powers of two, so that 1 - leak is exact
_TOLERANCE = 1e-7
_ROUGH_LEAKS, _ROUGH_TOLERANCE = 3, 0.05
_INSTEAD = "use a discount below 1, as whittle:discount=0.99 does, or the lagrangian policy"
_NOT_FINITE = (
    "the long-run average index is not finite: one action changes what the arm earns for ever "
    f"after; {_INSTEAD}"
)


def long_run_limit(
    index_at: Callable[[Ints, float], Floats], count: int, rough: bool = False
) -> Floats:
    """The limit of `index_at(rows, discount)` for each of `count` rows, for rewards of range 1.

    A `rough` index is costly and has few digits, so a line through two close values serves.
    """
    limits, rows = np.empty(count), np.arange(count)
    last = np.full((3, count), np.nan)  # predictions of degree 0, 1 and 2
    growing = np.zeros(count, dtype=bool)
    for leak in _LEAKS[: _ROUGH_LEAKS if rough else None].tolist():
        new = np.empty_like(last)
        new[0] = index_at(rows, 1 - leak)
        for degree in (1, 2):
            step = (new[degree - 1] - last[degree - 1]) / (_RATIO**degree - 1)
            new[degree] = new[degree - 1] + step
        agree = (np.abs(new - last) <= _TOLERANCE * np.maximum(np.abs(new), 1))[1:]
        if rough:
            agree[0] = np.abs(new[0] - last[0]) <= _ROUGH_TOLERANCE * np.maximum(np.abs(new[0]), 1)
        done = agree.any(axis=0)
        limits[rows[done]] = np.where(agree[0], new[1], new[2])[done]
        # A huge index can lose all its digits at the last leak, so the one before counts too.
        grew = growing & (leak == _LEAKS[-1])
        growing = grew | (np.abs(new[0]) > 0.9 * _RATIO * np.maximum(np.abs(last[0]), 1))
        rows, last, growing = rows[~done], new[:, ~done], growing[~done]
        if not rows.size:
            return limits
    if growing.any():
        raise InputError(_NOT_FINITE)
    raise InputError(
        "the long-run average index does not settle as the discount nears 1, because the arm "
        f"mixes too slowly; {_INSTEAD}"
    )


def check_finite(indices: Floats) -> Floats:
    if np.count_nonzero(np.isinf(indices)):
        raise InputError(_NOT_FINITE)
    return indices
