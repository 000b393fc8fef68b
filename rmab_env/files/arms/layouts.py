"""A table's cells as arms: one in each row, one in each column, or one as a square matrix."""

from typing import Any

import numpy as np

from rmab_env.files.arms import matrix, rows
from rmab_env.files.arms.header import count_transitions, find_header
from rmab_env.files.questions import ReadOptions
from rmab_env.files.typed_numbers import holds_number
from rmab_env.model.arm import Arm
from rmab_env.support.limits import MAX_OBSERVED_STATES


def frame_cells(frame: Any) -> Any:
    """A data frame as its CSV file would have it, except that numbers stay numbers."""
    import pandas as pd

    headings = [" ".join(map(str, x)).strip() if isinstance(x, tuple) else x for x in frame.columns]
    parts = frame.index.set_names([None] * frame.index.nlevels).to_frame(), frame
    body = np.hstack([np.where(part.notna(), part.to_numpy(object), "") for part in parts])
    body = np.frompyfunc(lambda x: str(x) if getattr(x, "ndim", 0) else x, 1, 1)(body)  # no arrays
    top = np.array([["" if x is None else str(x) for x in [*frame.index.names, *headings]]], object)
    return pd.DataFrame(np.vstack([top, body]), range(-1, len(frame)), dtype=object)


def read_arms(cells: Any, options: ReadOptions) -> list[Arm]:
    """The arms in a frame of cells, whose index is the numbers of the rows."""
    options.refuse_axes()
    cells = cells.rename_axis("row")
    if not (found := find_header(cells.to_numpy())):
        cells = _without_titles(cells)
        if count_transitions(cells.iloc[:MAX_OBSERVED_STATES, :1].to_numpy().ravel()):
            cells = cells.T.set_axis(cells.columns + 1).rename_axis("column")
            found = find_header(cells.to_numpy())
    if not found:
        return [matrix.read_arm(cells, options)]
    headings, start = found
    return rows.read_arms(
        cells.iloc[start:].set_axis(range(len(headings)), axis=1), headings, options
    )


def _without_titles(cells: Any) -> Any:
    """Without titles, comments and the columns that only they fill."""
    values = cells.to_numpy()
    filled = (values != "").sum(axis=1)
    is_kept = np.maximum.accumulate(filled > 1) & (filled > 0)
    comments = [n for n, cell in enumerate(values[:, 0]) if str(cell).startswith("#")]
    is_kept[comments] = [sum(map(holds_number, values[n])) > 1 for n in comments]
    # numpy.savetxt writes headings as a comment, just above the numbers.
    if (first := is_kept.argmax()) - 1 in comments and filled[first - 1] == filled[first]:
        is_kept[first - 1] = all(map(holds_number, values[first, : filled[first]]))
    return cells.loc[is_kept, (values[is_kept] != "").any(axis=0)] if is_kept.any() else cells
