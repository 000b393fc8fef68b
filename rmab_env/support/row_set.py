"""Number the distinct rows of an integer array, by hashing. Sorting rows is ten times slower."""

import numpy as np

from rmab_env.support.arrays import Ints
from rmab_env.support.compiling.borrowing import borrowed
from rmab_env.support.compiling.decorators import inlined, kernel


class RowSet:
    """The distinct rows of an array, in order of first appearance.

    Attributes:
        rows: The distinct rows.
        first: Where each of them first appears in the array.
        numbers: For each row of the array, its position in `rows`.
    """

    def __init__(self, rows: Ints) -> None:
        self.rows = self._room = np.empty((0, rows.shape[1]), dtype=np.int32)
        self._slots = np.full(2, -1, dtype=np.int32)
        self.numbers = self.add(rows)
        self.rows = self._room = self.rows.copy()

    def add(self, rows: Ints) -> Ints:
        """Append the rows that are new, and number all. `first` then tells of the new ones."""
        known = len(self.rows)
        if (most := known + len(rows)) > len(self._room):
            self._room = np.empty((most + known, rows.shape[1]), dtype=np.int32)
            self._slots = np.full(2 << len(self._room).bit_length(), -1, dtype=np.int32)
            _insert(self.rows, 0, self._slots, self._room, *np.empty((2, known), dtype=np.int64))
        first, numbers = np.empty(len(rows), dtype=np.int64), np.empty(len(rows), dtype=np.int64)
        rows = np.require(rows, np.int32, ["C", "W"])
        count = _insert(rows, known, self._slots, self._room, first, numbers)
        self.rows, self.first = self._room[:count], first[: count - known].copy()
        return numbers

    def find(self, rows: Ints) -> Ints:
        """The position of each given row, or -1 if it is absent."""
        out = np.empty(len(rows), dtype=np.int64)
        _find(np.require(rows, np.int32, ["C", "W"]), self._slots, self.rows, out)
        return out


@inlined
def _slot_of(row: Ints, slots: Ints, distinct: Ints) -> int:
    """The slot that holds the row, or the free one where it belongs. Half of them are free."""
    code = np.uint64(0)
    for entry in row:
        code = (code + np.uint64(entry + 2)) * np.uint64(0x9E3779B97F4A7C15)
        code ^= code >> np.uint64(29)
    slot = int(np.int64(code >> np.uint64(16))) & (len(slots) - 1)
    for _ in range(len(slots)):
        if slots[slot] < 0:
            break
        same = True
        for column in range(len(row)):
            same &= distinct[slots[slot], column] == row[column]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _insert(rows: Ints, known: int, slots: Ints, distinct: Ints, first: Ints, numbers: Ints) -> int:
    rows, slots, distinct = borrowed(rows), borrowed(slots), borrowed(distinct)
    count = known
    for position in range(len(rows)):
        slot = _slot_of(rows[position], slots, distinct)
        if slots[slot] < 0:
            slots[slot] = count
            first[count - known] = position
            for column in range(rows.shape[1]):
                distinct[count, column] = rows[position, column]
            count += 1
        numbers[position] = slots[slot]
    return count


@kernel
def _find(rows: Ints, slots: Ints, distinct: Ints, out: Ints) -> None:
    rows, slots, distinct = borrowed(rows), borrowed(slots), borrowed(distinct)
    for position in range(len(rows)):
        out[position] = slots[_slot_of(rows[position], slots, distinct)]
