"""The trace of `parametric` in long decimals, for the arms on which floats cannot be trusted.

Those have exact ties, several closed classes, or states that take astronomically long to leave.
With enough digits, a discount a hair below 1 stands for the long-run average. Numbers are read as
they print, so that a tie in the user's decimals stays one.

Computed numbers, such as 0.5 - 0.2 * 9, miss their ties by a rounding error e. That adds about
e / leak to a subsidy, where the leak is 1 - discount, and so decides the limit. Wherever the limit
turns on the last digits of such numbers, it is extrapolated from leaks far above e instead.
"""

from decimal import Context, Decimal, localcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env import Arm, TooLargeError
from rmab_env.support.arrays import Floats
from rmab_env.support.threads import stop_if_cancelled
from rmab_policies.indices.observed.parametric import SWITCHES_PER_STATE, without_brief_returns

Decimals = NDArray[Any]


_LEAK_DIGITS = (20, 80, 320)
_SPARE_DIGITS = 50
_SETTLED_DIGITS = _TYPED_DIGITS = 12
_ROUNDING = Decimal("4e-15")  # of computed numbers, relative to their size
_LEAKS_ABOVE_ROUNDING = (Decimal("1e-9"), Decimal("1e-5"))  # for ties of first and second order
_PLATEAU = Decimal("1e-5")  # estimates this near have a combination within about 1e-10
_SAME = 1e-9


class _Numbers(NamedTuple):
    laws: Decimals  # (2, K, K): passive, then active
    rewards: Decimals  # (2, K)
    size: Decimal  # of the largest reward
    rounding: Decimal  # of the rewards; 0 if all the numbers look typed


def precise_switches(arm: Arm, discount: float) -> list[list[float]]:
    """By state, the subsidies at which its action changes. At discount 1 they can be infinite."""
    numbers = _read(arm)
    if discount < 1:
        with localcontext(Context(prec=2 * _SPARE_DIGITS)):
            tiny = Decimal(10) ** -_SPARE_DIGITS
            found = _trace(numbers, Decimal(repr(discount)), tiny, numbers.rounding)
        return [list(map(float, subsidies)) for subsidies in found]
    limits = _limits(numbers)
    if numbers.rounding:
        limits = _without_rounding(numbers, limits)
    if None in limits:
        raise TooLargeError(
            f"the arm remembers its state for over 1e{_LEAK_DIGITS[-1] - _SETTLED_DIGITS} slots, "
            "the limit for the long-run average; use a discount below 1"
        )
    return limits


def _limits(numbers: _Numbers) -> list[Any]:
    """Each state's subsidies as the leak vanishes, or None for a state where they do not settle."""
    for digits in _LEAK_DIGITS:
        with localcontext(Context(prec=4 * digits + _SPARE_DIGITS // 2)):
            leak = Decimal(10) ** -digits
            found = [_trace(numbers, 1 - x, x**2 / 10**10) for x in (leak, leak / 10)]
            limits = [_settled(old, new, numbers.size) for old, new in zip(*found, strict=True)]
        if None not in limits:
            break
    return limits


def _settled(before: list[Decimal], after: list[Decimal], unit: Decimal) -> list[float] | None:
    """None unless each subsidy stays put at a tenth of the leak, or grows tenfold."""
    tolerance = Decimal(10) ** -_SETTLED_DIGITS
    before, after = (without_brief_returns(x, tolerance * unit) for x in (before, after))
    if len(before) != len(after):
        return None
    limits = []
    for old, new in zip(before, after, strict=True):
        if abs(new - old) <= tolerance * max(abs(new), unit):
            limits.append(float(new))
        elif abs(new - 10 * old) <= tolerance * abs(new):
            limits.append(np.inf if new > 0 else -np.inf)
        else:
            return None
    return limits


def _without_rounding(numbers: _Numbers, limits: list[Any]) -> list[Any]:
    """`limits`, with extrapolated subsidies for the states whose limits rounding has decided."""
    unit = float(numbers.size)

    def differ(first: Any, second: Any) -> bool:
        if first is None or second is None or len(first) != len(second):
            return True
        return not np.allclose(first, second, _SAME, _SAME * unit)

    extrapolated = _extrapolated(numbers)
    doubted = [n for n, x in enumerate(extrapolated) if x is not None and differ(x, limits[n])]
    # A real but very slow move also parts the two. Other last digits would not change its limit.
    decided = {n for n in doubted if limits[n] is None}
    for sign in (1, -1):
        if len(decided) < len(doubted):
            shaken = _limits(_shaken(numbers, sign))
            decided |= {n for n in doubted if differ(shaken[n], limits[n])}
    return [extrapolated[n] if n in decided else limit for n, limit in enumerate(limits)]


def _shaken(numbers: _Numbers, sign: int) -> _Numbers:
    """The arm with other last digits. The two signs break any tie in opposite ways."""
    rng = np.random.default_rng(0)
    laws, rewards = (100 * sign * _decimals(rng.uniform(-1, 1, x.shape)) for x in numbers[:2])
    return numbers._replace(
        laws=numbers.laws * (1 + _ROUNDING * laws),
        rewards=numbers.rewards + numbers.rounding * rewards,
    )


def _extrapolated(numbers: _Numbers) -> list[Any]:
    """As `_limits`, from leaks that are too large for rounding to decide anything."""
    limits: list[Any] = [None] * numbers.rewards.shape[1]
    with localcontext(Context(prec=2 * _SPARE_DIGITS)):
        tiny = Decimal(10) ** -_SPARE_DIGITS
        for leak in _LEAKS_ABOVE_ROUNDING:
            found = [_trace(numbers, 1 - leak * x, tiny, numbers.rounding) for x in (1, 2, 4)]
            for state, by_leak in enumerate(zip(*found, strict=True)):
                limits[state] = limits[state] or _constant_terms(by_leak, leak, numbers)
            if None not in limits:
                break
    return limits


def _constant_terms(by_leak: Any, leak: Decimal, numbers: _Numbers) -> list[float] | None:
    """Fit a / leak + b + c leak to subsidies at 1, 2 and 4 leaks: b, if a is only rounding."""
    by_leak = [without_brief_returns(x, _PLATEAU * numbers.size) for x in by_leak]
    if len(set(map(len, by_leak))) > 1:
        return None
    limits = []
    for near, middle, far in zip(*by_leak, strict=True):
        first, second = 2 * middle - near, 2 * far - middle  # b + 3 c leak, and b + 6 c leak
        constant = 2 * first - second
        if abs(second - first) > _PLATEAU * max(abs(constant), numbers.size):
            return None
        finite = (
            abs(near - constant) * leak <= 1_000 * numbers.rounding + abs(second - first) * leak
        )
        limits.append(float(constant) if finite else np.inf if near > constant else -np.inf)
    return limits


def _read(arm: Arm) -> _Numbers:
    laws = _decimals(np.array([arm.transition, arm.active_transition]))
    rewards = _decimals(np.array([arm.passive_reward, arm.reward]))
    digits = (len(x.normalize().as_tuple().digits) for x in {*laws.flat, *rewards.flat})
    size = np.abs(rewards).max()
    return _Numbers(laws, rewards, size, _ROUNDING * size * (max(digits) > _TYPED_DIGITS))


def _decimals(numbers: Floats) -> Decimals:
    return np.array([Decimal(repr(x)) for x in numbers.ravel().tolist()]).reshape(numbers.shape)


def _subtract_outer(matrix: Decimals, column: Decimals, row: Decimals) -> None:
    stop_if_cancelled()
    down, across = np.flatnonzero(column), np.flatnonzero(row)
    matrix[np.ix_(down, across)] -= np.outer(column[down], row[across])


def _always_active(numbers: _Numbers, discount: Decimal) -> Decimals:
    """X of `parametric`, with worth and usage as two more columns."""
    laws, (passive_reward, reward) = numbers.laws, numbers.rewards
    passive, active = discount * laws / laws.sum(axis=2, keepdims=True)
    states = len(reward)
    table = np.vstack([np.eye(states, dtype=object) - active, active - passive])
    for p in range(states):  # Gauss-Jordan by columns; a dominant diagonal needs no pivoting
        column = table[p + 1 :, p] / table[p, p]
        _subtract_outer(table[p + 1 :], column, table[p])
        table[p + 1 :, p] = column
    worth = reward - passive_reward + table[states:] @ reward
    return np.column_stack([table[states:], worth, np.full(states, Decimal(1))])


def _trace(
    numbers: _Numbers, discount: Decimal, tiny: Decimal, rounding: Decimal = Decimal(0)
) -> list[list[Decimal]]:
    """A usage below `tiny` is flat, and a gap below `rounding` is a tie."""
    table = _always_active(numbers, discount)
    states = range(len(table))
    worth, usage, signs = table[:, -2], table[:, -1], [1] * len(states)
    tie = tiny * numbers.size + rounding
    found: list[list[Decimal]] = [[] for _ in states]
    subsidy, tied = Decimal(0), list[int]()
    for _ in range(SWITCHES_PER_STATE * len(states)):
        roots = [(worth[i] / usage[i], i) for i in states if signs[i] * usage[i] > tiny]
        roots += [(subsidy, i) for i in tied if abs(usage[i]) <= tiny]
        if not roots:
            return found
        subsidy, state = min(roots)
        found[state].append(subsidy)
        sign = signs[state]
        pivot = table[state] * (sign / (1 + sign * table[state, state]))
        _subtract_outer(table, table[:, state], pivot)
        signs[state] = -sign
        tied = [i for i in states if signs[i] > 0 and worth[i] - subsidy * usage[i] <= tie]
        for i in tied:  # passivity is optimal here, if only for this one subsidy
            found[i] += [subsidy, subsidy]
    raise TooLargeError(
        f"the optimal action changes over {SWITCHES_PER_STATE} times a state as the subsidy "
        "rises, the limit; use the lagrangian policy"
    )
