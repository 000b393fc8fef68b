"""Headings above columns of typed cells, which are read as distinct texts on demand."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_env.files.tables.sheet_rows import refuse_uncalculated
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.spelling import cell_text

MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000
MAX_CELL_LENGTH = 1_000  # in the columns that are used


class Cells(NamedTuple):
    """Cells by their distinct texts: cell i is `texts[codes[i]]`. A blank one is ""."""

    codes: Ints
    texts: list[str]

    def mapped(self, change: Callable[[str], str]) -> "Cells":
        """Each text changed. Those that become equal are merged."""
        return _merged(self.codes, list(map(change, self.texts)))

    def take(self, positions: Any) -> "Cells":
        """These cells alone, without the texts that only others had."""
        codes = self.codes[positions]
        used = np.bincount(codes, minlength=len(self.texts)) > 0
        return Cells((used.cumsum() - 1)[codes], list(itertools.compress(self.texts, used)))

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        return np.fromiter(map(test, self.texts), bool)[self.codes]


def _merged(codes: Ints, texts: list[str]) -> Cells:
    if len(set(texts)) == len(texts):
        return Cells(np.arange(len(texts))[codes], texts)
    numbers: dict[str, int] = {}
    renumbered = np.array([numbers.setdefault(text, len(numbers)) for text in texts], dtype=int)
    return Cells(renumbered[codes], list(numbers))


@dataclass(frozen=True)
class CellTable:
    """Headings, and the rows below them.

    Attributes:
        frame: The cells, as a pandas data frame.
        rows: Each row's number for messages: as a spreadsheet shows it, or from 0 in a data frame.
        notes: Which rows of a file were no part of the table.
        values: If given, `frame` holds positions in this array.
        upper_levels: Further rows of headings, above `headings`.
        level_names: What each row of headings is called, if anything.
        heading_type: The type that a data frame gives its headings, which may order them.
    """

    headings: list[str]
    frame: Any
    rows: Ints
    notes: list[str] = field(default_factory=list)
    values: NDArray[Any] | None = None
    upper_levels: list[list[str]] = field(default_factory=list)
    level_names: list[str] = field(default_factory=list)
    heading_type: Any = None

    def cells(self, *columns: int) -> Cells:
        """The cells of these columns, row after row."""
        import pandas as pd

        part = self.frame.iloc[:, columns[0] if len(columns) == 1 else list(columns)]
        if part.ndim > 1:
            part = part.to_numpy(object if self.values is None else None).ravel()
        try:
            codes, values = pd.factorize(part)
        except TypeError:
            raise InputError("a cell holds a list or the like, not one value") from None
        if self.values is not None:
            refuse_uncalculated(values := self.values[values])
        elif values.dtype == np.float32:  # whose 0.1 would gain digits as a Python float
            values = values.to_numpy().astype(str)
        texts = [*map(cell_text, values.tolist()), ""]  # the code of a missing value is -1
        if len(longest := max(texts, key=len)) > MAX_CELL_LENGTH:
            raise TooLargeError(
                f"{shown(longest)} is over the limit of {MAX_CELL_LENGTH:,} letters"
            )
        return _merged(codes, texts).take(slice(None))

    def order_of(self, *columns: int) -> list[str] | None:
        """The ordered categories of these columns, if one of them has those of all."""
        orders = [
            order for kind in self.frame.dtypes.iloc[list(columns)] if (order := categories(kind))
        ]
        longest = max(orders, key=len, default=[])
        agree = all(order == [text for text in longest if text in order] for order in orders)
        return longest if orders and agree else None


def categories(kind: Any) -> list[str] | None:
    """The values of an ordered categorical type."""
    return list(map(cell_text, kind.categories)) if getattr(kind, "ordered", False) else None


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"the table has {rows:,} rows and {columns:,} columns; the limits are "
            f"{MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns"
        )


def listed_rows(rows: Ints) -> str:
    """The lowest few, each once, as in "rows 2, 7 and 3 more"."""
    rows = np.unique(rows)
    first = [str(row) for row in rows[:5]]
    if len(rows) > len(first):
        first.append(f"{len(rows) - len(first):,} more")
    return f"row {first[0]}" if len(first) == 1 else f"rows {', '.join(first[:-1])} and {first[-1]}"


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + more
