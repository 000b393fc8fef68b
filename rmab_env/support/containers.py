"""Bring the containers of NumPy, pandas and SciPy, and dicts by state, to arrays and lists."""

import math
import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, TypeGuard

import numpy as np

from rmab_env.support.errors import InputError, TooLargeError, shown, unknown
from rmab_env.support.labels import Labels, label_text
from rmab_env.support.limits import MAX_MATRIX_ENTRIES, MAX_OBSERVED_STATES

_DEEPEST = 8


def is_dict(value: object) -> TypeGuard[Mapping[Any, Any]]:
    return isinstance(value, Mapping) and not hasattr(value, "toarray")  # some sparse ones are


def refuse_masked(field: str, value: Any) -> None:
    """NumPy would drop the mask, and use whatever lies beneath it."""
    for part in value if isinstance(value, list | tuple) else [value]:
        if isinstance(part, np.ma.MaskedArray) and part.mask.any():
            raise InputError(f"{field} has masked entries; fill them in")


def unpacked(field: str, value: Any, depth: int = 0) -> Any:
    """Nested lists, where sparse matrices, pandas objects or arrays of objects were."""
    if isinstance(value, Decimal) and not value.is_snan():
        return float(value)
    refuse_masked(field, value)
    if hasattr(value, "toarray"):
        if (entries := math.prod(value.shape)) > MAX_MATRIX_ENTRIES:
            raise TooLargeError(
                f"{field} has {entries:,} entries when dense; the limit is {MAX_MATRIX_ENTRIES:,}"
            )
        return value.toarray()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "fiu":
            return array
        value = array.tolist()
        if isinstance(value, Decimal):
            return unpacked(field, value)
    if isinstance(value, list | tuple) and depth < _DEEPEST:
        return [unpacked(field, part, depth + 1) for part in value]
    return value


def nested_shape(value: Any) -> tuple[int, ...]:
    """The shape of an array, or of nested lists if they follow their first entries."""
    lengths: list[int] = []
    while isinstance(value, list | tuple) and value and len(lengths) < _DEEPEST:
        lengths.append(len(value))
        value = value[0]
    return (*lengths, *getattr(value, "shape", ()))


def as_vector(value: Any, states: int) -> Any:
    """The one row or column of a frame or a matrix, as pandas, SciPy and MATLAB hold vectors."""
    if getattr(value, "ndim", 0) != 2 or 1 not in value.shape:
        return value
    if hasattr(value, "iloc"):
        return value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    if (
        isinstance(value, np.matrix)
        or hasattr(value, "toarray")
        or math.prod(value.shape) == states
    ):
        return np.asarray(unpacked("the vector", value)).ravel()
    return value


def state_number(name: object, labels: Labels | None, states: int) -> int:
    """The position of the state with this name. Case matters only where two names differ by it."""
    text, known = label_text(name), labels or tuple(map(str, range(states)))
    if text in known:
        return known.index(text)
    alike = [n for n, label in enumerate(known) if label.casefold() == text.casefold()]
    if len(alike) == 1:
        return alike[0]
    if labels is None and not text.isdecimal():
        raise InputError(
            f"there is no state {shown(name)}: states are 0 to {states - 1}, and have no names "
            "(state_names)"
        )
    raise unknown("state", name, known)


def listed(field: str, value: Any, labels: Labels | None, states: int, fill: bool = False) -> Any:
    """A dict by state as a list in the states' order, also within lists. `fill` adds zeros."""
    if isinstance(value, list | tuple) and _holds_dicts(value):
        return [listed(field, part, labels, states, fill) for part in value]
    if not is_dict(value):
        return value
    are_numbers = all(isinstance(key, numbers.Integral) for key in value)
    if are_numbers and not any(label.isdecimal() for label in labels or ()):
        labels = None  # positions, which no name could be mistaken for
    try:
        entries = {state_number(key, labels, states): entry for key, entry in value.items()}
    except InputError as error:
        raise InputError(f"{field}: {error}") from None
    if len(entries) < len(value):
        raise InputError(f"{field} gives a state twice: {shown(list(value))}")
    if not fill and (absent := [n for n in range(states) if n not in entries]):
        raise InputError(
            f"{field} lacks the state {shown(labels[absent[0]] if labels else absent[0])}"
        )
    return [entries.get(n, 0.0) for n in range(states)]


def _holds_dicts(value: Any) -> bool:
    for _ in range(_DEEPEST):
        if not isinstance(value, list | tuple) or not value:
            break
        value = value[0]
    return is_dict(value)


def dict_states(matrix: Any) -> Labels | None:
    """The states of a matrix that is a dict of rows, or of the first in a list of them."""
    matrix = matrix[0] if isinstance(matrix, list | tuple) and matrix else matrix
    if not is_dict(matrix) or not all(is_dict(x) for x in matrix.values()):
        return None
    if len(matrix) > MAX_OBSERVED_STATES:
        raise TooLargeError(
            f"transition has {len(matrix):,} states; the limit is {MAX_OBSERVED_STATES:,}"
        )
    return tuple(map(label_text, matrix)) or None


def listed_matrix(field: str, value: Any, labels: Labels | None) -> Any:
    """`listed` for a dict of rows, each a dict whose absent states have probability 0."""
    if (own := dict_states(value)) is None:
        return value
    if not is_dict(value):
        return [listed_matrix(field, matrix, labels) for matrix in value]
    states = len(labels or own)
    return listed(field, listed(field, value, labels, states), labels, states, fill=True)
