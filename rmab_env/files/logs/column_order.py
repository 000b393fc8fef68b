"""The order in time of a wide log's columns, where it is not that of their headings' values."""

from collections.abc import Sequence

import numpy as np

from rmab_env.files.logs.context import Reading
from rmab_env.files.logs.headings import flag, listed_headings
from rmab_env.files.tables.table import Cells, CellTable
from rmab_env.model.times import label_numbers, read_times
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown

_YEAR_ENDS = (12, 50, 51, 52, 53)  # the last month, and the last weeks


def _restarts(values: Floats) -> bool:
    """Whether whole numbers rise but for one fall to below the first, as in 51, 52, 1, 2."""
    falls = int((np.diff(values) <= 0).sum())
    return falls == 1 and bool(values[-1] < values[0] and (values % 1 == 0).all())


def passes_new_year(labels: Sequence[str]) -> bool:
    """Whether they count the weeks or months of two years, and were not merely sorted as text."""
    values = label_numbers(labels)
    if len(labels) < 3 or list(labels) == sorted(labels) or not _restarts(values):
        return False
    return values.max() in _YEAR_ENDS and bool(values.min() <= 3)


def times_in_order(labels: Sequence[str], reading: Reading) -> Cells | None:
    """Times that keep the labels in this order, or None if their own values do."""
    times = read_times(labels, reading.given.get("date_order"), lambda _: "a heading")
    gaps = np.diff(times.values)
    if (gaps >= 0).all():
        return None
    fall = int(np.argmax(gaps < 0))
    if restarts := not times.are_dates and _restarts(times.values):
        slots = times.values[0] + np.append(0, np.maximum(gaps, 1).cumsum())
    else:
        slots = np.arange(len(labels))
    note = reading.note if restarts else reading.doubt
    note(
        f"The order given stands, so {shown(labels[fall + 1])} is one slot after "
        f"{shown(labels[fall])}. The times are numbered {slots[0]:.0f} to {slots[-1]:.0f}."
    )
    return Cells(np.arange(len(labels)), [f"{slot:.0f}" for slot in slots])


def time_cells(table: CellTable, column: int, reading: Reading) -> Cells:
    """A column of times, which follow its ordered categories unless pandas sorted those as text."""
    cells, ordered = table.cells(column), table.order_of(column)
    used = set(cells.texts if ordered else ())
    order = [text for text in ordered or () if text in used]
    if order == sorted(order) or not (times := times_in_order(order, reading)):
        return cells
    renamed = dict(zip(order, times.texts, strict=True))
    return cells.mapped(lambda text: renamed.get(text, text))


def as_ordered(
    table: CellTable, columns: list[int], order: list[str], reading: Reading
) -> list[int]:
    """The columns that are in `order`, followed by those whose numbers count on from its last."""
    present = {table.headings[n]: n for n in columns}
    placed = [present[heading] for heading in order if heading in present]
    number, *numbers = label_numbers([order[-1], *present])
    listed = set(order)
    later = {n: x for n, x in zip(numbers, present, strict=True) if x not in listed}
    while (number := number + 1) in later:
        placed.append(present[later.pop(number)])
    if not placed:
        raise InputError(f"no column is one of {listed_headings(order)}; give {flag('columns')}")
    if others := sorted(present.keys() - {table.headings[n] for n in placed}):
        reading.doubt(
            f"The fit's order of columns has no place for {listed_headings(others)}. To use "
            f"them, list all columns of states in order with {flag('columns')}."
        )
    return placed
