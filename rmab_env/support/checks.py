"""Turn users' values into numbers and probabilities, or say what is wrong with them."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from rmab_env.support.arrays import Floats
from rmab_env.support.containers import listed, refuse_masked, unpacked
from rmab_env.support.errors import InputError, TooLargeError, shown, unknown
from rmab_env.support.labels import Labels, ordered_beliefs
from rmab_env.support.limits import MAX_HORIZON

_EPSILON = float(np.finfo(float).eps)
_ROUNDING = 8 * float(np.finfo(np.float32).eps)  # how far 1 - p - q can fall below a true zero


def scalar(value: Any) -> Any:
    """The one entry of an array without axes, as `numpy.load` gives a number. Else the value."""
    return np.asanyarray(value)[()] if getattr(value, "shape", None) == () else value


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(field: str, value: Any, low: int = 1, limit: int | None = None) -> int:
    """An integer of at least `low`. Floats such as 6.0 are accepted."""
    if not _is_number(value := scalar(value)) or abs(value) == np.inf or value % 1 != 0:
        raise InputError(f"{field} must be a whole number, not {shown(value)}")
    if value < low:
        raise InputError(f"{field} must be at least {low}, not {value}")
    if limit is not None and value > limit:
        raise TooLargeError(f"{field} is {shown(int(value))}; the limit is {limit:,}")
    return int(value)


def horizon(value: Any) -> float:
    """A number of slots, or infinity."""
    if _is_number(scalar(value)) and value == np.inf:
        return np.inf
    if value is None or isinstance(value, str):
        raise InputError(f"horizon must be a whole number or math.inf, not {shown(value)}")
    return whole_number("horizon", value, limit=MAX_HORIZON)


def in_order(field: str, labels: Any, expected: str) -> None:
    """Refuse a pandas index that may stand for another order than that of its positions."""
    if labels.dtype.kind not in "iufM" or not labels.is_monotonic_increasing:
        raise InputError(
            f"{field} has the labels {shown(list(labels))}, which are not {expected} in order; "
            "reorder it, or pass .to_numpy() to go by position"
        )


def seed(value: Any) -> int:
    return whole_number("seed", value, low=0)


def positive_number(field: str, value: Any) -> float:
    if not _is_number(value := scalar(value)) or not 0 < value < 1e300:
        raise InputError(f"{field} must be a positive number, not {shown(value)}")
    return float(value)


def share(field: str, value: Any) -> float:
    if not _is_number(value := scalar(value)) or not 0 < value <= 1:
        raise InputError(f"{field} must be a number above 0 and at most 1, not {shown(value)}")
    return float(value)


def discount_factor(value: Any) -> float:
    return share("discount", value)


def one_of(field: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(field, value, choices)
    return value


def flag(field: str, value: object) -> bool:
    if not isinstance(value := scalar(value), bool | np.bool_):
        raise InputError(f"{field} must be True or False, not {shown(value)}")
    return bool(value)


def optional_text(field: str, value: object) -> str | None:
    if value is not None and not isinstance(value, str):
        raise InputError(f"{field} must be text, not {shown(value)}")
    return value


def _position(index: Sequence[int]) -> str:
    return "".join(f"[{i}]" for i in index)


def _explain_non_numeric(field: str, value: Any, depth: int = 0) -> None:
    """Raise for the first entry that is no number, or the first row of another length."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "fiu":
            return
        value = value.tolist()
    if not isinstance(value, list | tuple) or depth > 8:
        if not _is_number(value):
            raise InputError(f"{field} is {shown(value)}, not a number")
        return
    lengths = [len(row) if isinstance(row, list | tuple) or np.ndim(row) else 1 for row in value]
    for i, row in enumerate(value):
        _explain_non_numeric(f"{field}[{i}]", row, depth + 1)
        if lengths[i] != lengths[0]:
            raise InputError(
                f"{field} is ragged: row {i} has {lengths[i]} entries and row 0 has {lengths[0]}"
            )


def number_array(field: str, value: Any, *, finite: bool = True) -> Floats:
    """A new C-ordered float array, of finite numbers unless the caller will check that."""
    refuse_masked(field, value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "fiu":
        _explain_non_numeric(field, value := unpacked(field, value))
    try:
        array = np.array(array if array.dtype.kind in "fiu" else value, np.float64, order="C")
    except (OverflowError, ValueError):
        raise InputError(f"{field} is not an array of finite numbers: {shown(value)}") from None
    return all_finite(field, array) if finite else array


def all_finite(field: str, array: Floats) -> Floats:
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < finite.size:  # quicker than `all` for a small array
        index = tuple(np.argwhere(~finite)[0])
        raise InputError(f"{field}{_position(index)} is {array[index]}, not a finite number")
    return array


def _is_rounded(rows: Floats) -> Any:
    """True where entries rounded to three decimals, or all to two, could explain the row's sum."""
    error = np.abs(rows.sum(axis=-1) - 1)
    entries = np.count_nonzero(rows, axis=-1)
    two_decimals = (np.abs(rows - rows.round(2)) < 1e-12).all(axis=-1)
    return (error <= np.minimum(0.0005 * entries, 0.01) + 1e-9) | (
        two_decimals & (error < np.minimum(0.005 * entries, 0.025) - 1e-9)
    )


def probability_rows(field: str, rows: Floats, *, is_matrix: bool = False) -> Floats:
    """Check that the last axis holds distributions, and repair rounded ones in place."""
    if rows.size == 0:
        return rows
    if not (lowest := np.minimum.reduce(rows, axis=None)) >= -_ROUNDING:
        index = tuple(np.argwhere(all_finite(field, rows) < -_ROUNDING)[0])
        raise InputError(
            f"{field}{_position(index)} is {rows[index]:g}; a probability cannot be negative"
        )
    if lowest < 0:
        rows[rows < 0] = 0.0
    sums = np.add.reduce(rows, axis=-1, keepdims=True)  # quicker than `sum` for a small array
    # Rows that are exact to the last bits stay untouched, so saving and loading changes nothing.
    error = np.abs(sums - 1)
    inexact = error > rows.shape[-1] * _EPSILON
    if not np.count_nonzero(inexact):
        return rows
    # Computed beliefs drift by a few bits, and can skip the slow test for rounded decimals.
    if error.max() < 1e-12 or (acceptable := _is_rounded(all_finite(field, rows))).all():
        return np.divide(rows, sums, out=rows, where=inexact)

    index = tuple(np.argwhere(~acceptable)[0])
    total = sums[index].item()
    place = f"{field} row {', '.join(map(str, index))}" if index else field
    hint = ""
    if is_matrix and _is_rounded(rows.T).all():
        hint = "; its columns sum to 1, so it looks transposed (rows are the current state)"
    elif abs(total - 100) <= 1:
        hint = "; write percentages as 25% in a file, or divide them by 100"
    elif total > 1 and (rows == rows.round()).all():
        hint = "; if these are counts, divide each row by its sum"
    raise InputError(f"{place} sums to {total:.6g}, not 1{hint}")


def belief_array(field: str, value: Any, states: int, labels: Labels | None = None) -> Floats:
    """Beliefs of shape (..., states). Labelled ones and dicts are put in the order of `labels`."""
    value = listed(field, value, labels, states, fill=True)
    beliefs = number_array(field, value, finite=False)
    if beliefs.shape[-1:] != (states,):
        found = f"{beliefs.shape[-1]} entries" if beliefs.ndim else "a single number"
        raise InputError(f"{field} has {found}, but the arm has {states} states")
    return probability_rows(field, ordered_beliefs(field, value, beliefs, labels))


def interval(field: str, value: Any) -> Floats:
    ends = number_array(field, value)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"{field} must be two increasing numbers, not {shown(value)}")
    return ends
