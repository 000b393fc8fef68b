"""The frame that a file becomes: the text of every cell, before any row is taken for a header."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rmab_env.support.errors import TooLargeError
from rmab_env.support.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS

Frame: TypeAlias = Any  # a pandas.DataFrame, which is slow to import


def check_size(rows: int, columns: int) -> None:
    for count, limit, what in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise TooLargeError(
                f"the table has {count:,} {what}, empty ones included; the limit is {limit:,}"
            )


def cells_frame(texts: NDArray[Any]) -> Frame:
    """The rows and columns that hold anything, indexed by the rows' numbers.

    The empty rows within a lone column stay, since each is a blank cell.
    """
    import pandas as pd

    filled = texts != ""
    rows, columns = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if len(columns) == 1:
        rows = np.arange(rows[0], rows[-1] + 1)
    if texts.shape != (len(rows), len(columns)):
        texts = texts[np.ix_(rows, columns)]
    return pd.DataFrame(texts, index=rows + 1, dtype=object, copy=False)
