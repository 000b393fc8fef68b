"""Match the labels of pandas objects to an arm's states, without importing pandas.

The rows of `transition` set the order of the states. Labels are compared as text, without case
unless two differ only by it. pandas' default labels (0, 1, ...) go by position unless they match.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown

Labels = tuple[str, ...]


@dataclass(frozen=True)
class Labelled:
    """An array with labels along each axis, as pandas would give them."""

    values: Floats
    axes: list[Labels]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype)


def axis_labels(value: object, axis: int) -> Labels | None:
    axes = getattr(value, "axes", None)
    if not isinstance(axes, list):
        return None
    return tuple(map(label_text, axes[axis]))


def label_text(label: object) -> str:
    text = str(label).strip()
    # A column of whole numbers turns into floats if it ever held a blank.
    return whole if (whole := text.removesuffix(".0")).lstrip("-").isdecimal() else text


def same_states(labels: Labels, states: Labels) -> list[int] | None:
    """Where each state stands among the labels. None if they are not the same set."""
    if labels == states:
        return list(range(len(states)))
    for spelled in (str, str.casefold):
        places = {spelled(label): n for n, label in enumerate(labels)}
        if len(places) == len(labels) == len(states) and places.keys() == set(map(spelled, states)):
            return [places[spelled(state)] for state in states]
    return None


def _say_nothing(labels: Labels) -> bool:
    """Whether the labels are pandas' default ones, or too few to be out of order."""
    return labels == tuple(map(str, range(len(labels)))) or len(labels) == 1


def states_of(matrix: object) -> Labels | None:
    """The labels that a square matrix gives its states, in the order of its rows."""
    rows, columns = axis_labels(matrix, 0), axis_labels(matrix, -1)
    if rows is None or columns is None:
        # A list of labelled rows: nothing labels the rows, so they follow the first one's entries.
        return axis_labels(matrix[0], -1) if isinstance(matrix, list | tuple) else None
    return columns if _say_nothing(rows) and same_states(columns, rows) is None else rows


class StateOrder:
    """Puts the fields of one arm, or beliefs about it, in the order of its states."""

    def __init__(self, states: Labels | None) -> None:
        self.states = states
        self._fixed = states is not None  # if not, labels can only be checked against each other

    def vectors(self, field: str, value: object, array: Floats) -> Floats:
        """`array`, which holds the numbers of `value`, with its last axis in order."""
        if (labels := axis_labels(value, -1)) is not None:
            return np.ascontiguousarray(array[..., self._places(field, labels)])
        if array.ndim > 1 and isinstance(value, list | tuple) and _holds_labels(value):
            return np.array([self.vectors(field, *row) for row in zip(value, array, strict=True)])
        return array

    def rows(self, field: str, value: object, array: Floats) -> Floats:
        """A matrix with its rows in order, and its columns too if they name the states."""
        rows, columns = axis_labels(value, 0), axis_labels(value, -1)
        if rows is None or columns is None:
            return array
        array = array[self._places(field, rows)]
        if self.states and (places := same_states(columns, self.states)) and self._fixed:
            array = array[:, places]
        return np.ascontiguousarray(array)

    def matrix(self, field: str, value: object, array: Floats) -> Floats:
        """`array` with both axes in order."""
        if (rows := states_of(value)) is None:
            return array
        columns = axis_labels(value, -1)
        if columns is None:
            array = StateOrder(rows).vectors(field, value, array)
        elif (order := same_states(columns, rows)) is not None:
            array = array[:, order]
        elif not _say_nothing(columns):
            raise InputError(
                f"{field} has rows {shown(list(rows))} and columns {shown(list(columns))}; give "
                "both the same labels, each once, or use .to_numpy() to go by position"
            )
        places = self._places(field, rows)
        return np.ascontiguousarray(array[np.ix_(places, places)])

    def _places(self, field: str, labels: Labels) -> list[int]:
        as_given = list(range(len(labels)))
        if self.states is None:
            if all(map(str.isdecimal, labels)) and list(labels) != sorted(labels, key=int):
                raise InputError(
                    f"{field} has the labels {shown(list(labels))}, which are out of order; "
                    "use .sort_index(), or .to_numpy() to have it read by position"
                )
            self.states = None if _say_nothing(labels) else labels
            return as_given
        order = same_states(labels, self.states)
        if order == as_given or (order is not None and self._fixed):
            return order
        if order is not None:
            raise InputError(
                f"{field} is in the order {shown(list(labels))} and an earlier array in the order "
                f"{shown(list(self.states))}; label transition too, or put them in its order"
            )
        if _say_nothing(labels):
            return as_given
        if _say_nothing(self.states) and not {*labels} & {*self.states}:
            self.states, self._fixed = labels, False
            return as_given
        raise InputError(
            f"{field} has the labels {shown(list(labels))}, but the states are "
            f"{shown(list(self.states))}; relabel it, or use .to_numpy() to go by position"
        )


def _holds_labels(rows: Sequence[object]) -> bool:
    if rows and isinstance(rows[0], list | tuple):
        return _holds_labels(rows[0])
    return any(hasattr(row, "axes") for row in rows)


def ordered_beliefs(field: str, value: object, array: Floats, states: Labels | None) -> Floats:
    """Beliefs in the order of the states. Labels that cannot be checked are refused."""
    order = StateOrder(states)
    array = order.vectors(field, value, array)
    if order.states != states:
        raise InputError(
            f"{field} has the labels {shown(list(order.states or ()))}, but the arm's states have "
            "no names; give it state_names, or use .to_numpy() to go by position"
        )
    return array
