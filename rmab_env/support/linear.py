"""Small dense linear algebra for kernels, where a BLAS call would cost more than the work.

Beliefs are rows and values are columns. Callers pass the number of states, so padded arrays work
and a constant unrolls the loops.
"""

import functools

from rmab_env.support.arrays import Floats
from rmab_env.support.compiling.decorators import inlined, subroutine


@inlined
def dot(left: Floats, right: Floats, states: int) -> float:
    # Numba optimises a helper alone first, after which a caller's constant no longer unrolls it.
    if 2 <= states <= 3:
        total = left[0] * right[0] + left[1] * right[1]
        return float(total + left[2] * right[2] if states == 3 else total)
    total = 0.0
    for i in range(states):
        total += left[i] * right[i]
    return total


@functools.partial(subroutine, fastmath={"reassoc"})
def _long_dot(left: Floats, right: Floats, states: int) -> float:
    total = 0.0
    for i in range(states):
        total += left[i] * right[i]
    return total


@inlined
def quick_dot(left: Floats, right: Floats, states: int) -> float:
    """`dot`, but a long sum is taken in whichever order is fastest."""
    return dot(left, right, states) if states <= 3 else _long_dot(left, right, states)


@inlined
def copy(source: Floats, out: Floats, states: int) -> None:
    for i in range(states):
        out[i] = source[i]


@inlined
def propagate(belief: Floats, matrix: Floats, out: Floats, states: int) -> None:
    """out = belief @ matrix. `out` must be another array than `belief`."""
    if states <= 3:
        for j in range(states):
            total = 0.0
            for i in range(states):
                total += belief[i] * matrix[i, j]
            out[j] = total
        return
    # The same sums in the same order, arranged for the vector units.
    for j in range(states):
        out[j] = 0.0
    for i in range(states):
        weight = belief[i]
        if weight != 0.0:
            for j in range(states):
                out[j] += weight * matrix[i, j]


@inlined
def propagate_in_place(belief: Floats, matrix: Floats, scratch: Floats, states: int) -> None:
    """belief = belief @ matrix, to the last bit as in `propagate`."""
    if states == 3:  # in registers, as a trip through `scratch` would double the time
        first, second, third = belief[0], belief[1], belief[2]
        for j in range(3):
            belief[j] = first * matrix[0, j] + second * matrix[1, j] + third * matrix[2, j]
    elif states == 4:
        a, b, c, d = belief[0], belief[1], belief[2], belief[3]
        for j in range(4):
            belief[j] = a * matrix[0, j] + b * matrix[1, j] + c * matrix[2, j] + d * matrix[3, j]
    else:
        propagate(belief, matrix, scratch, states)
        copy(scratch, belief, states)


@inlined
def expect(matrix: Floats, values: Floats, factor: float, out: Floats, states: int) -> None:
    """out = factor * matrix @ values. `out` must be another array than `values`."""
    for i in range(states):
        out[i] = factor * dot(matrix[i], values, states)


@inlined
def square_chain(matrix: Floats, out: Floats, states: int) -> None:
    """out = matrix @ matrix, renormalised so that repeated squaring stays stochastic."""
    for i in range(states):
        propagate(matrix[i], matrix, out[i], states)
        total = 0.0
        for j in range(states):
            total += out[i, j]
        for j in range(states):
            out[i, j] /= total


@inlined
def distance(left: Floats, right: Floats, states: int) -> float:
    """The L1 distance."""
    total = 0.0
    for i in range(states):
        total += abs(left[i] - right[i])
    return total


@inlined
def extremes(values: Floats, states: int) -> tuple[float, float]:
    low = high = values[0]
    for i in range(1, states):
        low = min(low, values[i])
        high = max(high, values[i])
    return low, high
