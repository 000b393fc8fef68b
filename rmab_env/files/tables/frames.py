"""A data frame from a file, from any library's frame, from a dict of columns or from records."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rmab_env.files.decoding import Note, decoded
from rmab_env.files.tables.cells import Frame, check_size
from rmab_env.files.tables.delimited import text_cells
from rmab_env.files.tables.workbook import is_workbook, sheet_cells
from rmab_env.support.errors import InputError, shown


def file_cells(
    data: bytes, encoding: str | None, sheet: str | None, note: Note = warnings.warn
) -> dict[str, Frame]:
    """The text of every cell, by sheet. A text file has one sheet, with an empty name."""
    if is_workbook(data):
        return sheet_cells(data, sheet)
    if sheet is not None:
        raise InputError("sheet applies only to a workbook, and the file is not a workbook")
    return {"": text_cells(decoded(data, encoding, note))}


def as_frame(source: Any) -> Frame:
    """The source as a data frame of pandas."""
    import pandas as pd

    if not isinstance(source, pd.DataFrame | pd.Series) and hasattr(source, "columns"):
        source = {name: source[name] for name in getattr(source, "column_names", source.columns)}
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        source = {name: _column(values) for name, values in source.items()}
    elif not isinstance(source, pd.DataFrame | pd.Series | list | np.ndarray):
        raise InputError(f"expected a path, a data frame or a dict of columns, not {shown(source)}")
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot make a table of it: {error}") from None
    check_size(*frame.shape)
    return frame


def _column(values: Any) -> Any:
    """Without the scalars of other libraries, whose nulls pandas would take for values."""
    if hasattr(values, "to_pylist"):  # Arrow
        return values.to_pandas(integer_object_nulls=True)
    if isinstance(values, list) and values and hasattr(values[0], "as_py"):
        return [value.as_py() for value in values]
    return list(values) if hasattr(values, "to_list") and not hasattr(values, "iloc") else values
