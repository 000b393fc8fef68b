"""Tell which form a file or an object holds its arms in, and read them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rmab_env.files import json_format
from rmab_env.files.arms import arrays, numpy_files
from rmab_env.files.arms.header import count_transitions, with_one_cost
from rmab_env.files.arms.layouts import frame_cells, read_arms
from rmab_env.files.decoding import BLANK_BYTES, decoded, read_bytes
from rmab_env.files.json_text import loads
from rmab_env.files.questions import ReadOptions, flag
from rmab_env.files.tables.frames import as_frame, file_cells
from rmab_env.support.collector import collector_paused
from rmab_env.support.containers import is_dict, nested_shape
from rmab_env.support.errors import InputError, shown
from rmab_env.support.text import printable

_JSON_STARTS = (b'{"', b"[[", b"//", b"/*")


class Shaped(Protocol):
    """A data frame, an array or a sparse matrix."""

    @property
    def shape(self) -> Any: ...


Data = Mapping[str, Any] | Shaped


def is_data(source: object) -> bool:
    return isinstance(source, Mapping) or bool(getattr(source, "shape", ()))


def from_file(path: Path, options: ReadOptions) -> dict[str, Any]:
    """The arguments of `Instance` that the file gives."""
    data, suffix = read_bytes(path), path.suffix.lower()
    if numpy_files.is_npy(data):
        return from_data(numpy_files.read_npy(data), options)
    if numpy_files.is_npz(data):
        return _from_stored(numpy_files.read_npz(data), options)
    looks_like_json = data[:1000].translate(None, BLANK_BYTES).startswith(_JSON_STARTS)
    is_json = suffix == ".json" or (looks_like_json and suffix not in (".csv", ".tsv"))
    if is_json and options.sheet is None:
        with collector_paused():
            return _from_stored(loads(decoded(data, options.encoding)), options)
    sheets = file_cells(data, options.encoding, options.sheet)
    if len(sheets) > 1:
        flags = " or ".join(flag("sheet", printable(name)) for name in [*sheets][:20])
        options.ask(f"{len(sheets):,} sheets are filled; choose {flags}")
    return {"arms": read_arms(sheets.popitem()[1], options)}


def _from_stored(stored: object, options: ReadOptions) -> dict[str, Any]:
    """From JSON or an archive, where a lone array of matrices is `transition` under any name."""
    is_lone = isinstance(stored, dict) and len(stored) == 1 and not stored.keys() & arrays.KEYS
    lone = next(iter(stored.values())) if is_lone and isinstance(stored, dict) else stored
    if len(nested_shape(lone)) > 1:
        return from_data(lone, options)
    if not isinstance(stored, dict):
        raise InputError(f'expected an object with "arms", or matrices, not {shown(stored)}')
    return from_data(stored, options)


def from_data(data: Any, options: ReadOptions) -> dict[str, Any]:
    """The same for a dict, a data frame or an array of matrices."""
    if is_dict(data):
        if "arms" in data or "format" in data:
            options.refuse_axes()
            return json_format.from_dict(data, options.replaced)
        if not count_transitions(data):
            return arrays.parse(data, options)
    elif not hasattr(data, "columns") and not (isinstance(data, np.ndarray) and data.dtype.names):
        return arrays.parse({"transition": data}, options)
    frame = as_frame(data)
    if frame.columns.nlevels == 1 and {"transition", "actions"} & set(frame.columns):
        return from_data({"arms": _records(frame, options)}, options)
    return {"arms": read_arms(frame_cells(frame), options)}


def _records(frame: Any, options: ReadOptions) -> list[dict[str, Any]]:
    """The arms of a frame that has a whole matrix, or an arm's actions, in a cell."""
    arms = []
    for label, record in zip(frame.index, frame.to_dict("records"), strict=True):
        row = with_one_cost(record.items(), options.settings.get("budget"))
        # NaN stands for a field's default, but a missing cost is an error unless actions give it.
        blanks = {key for key, x in row.items() if isinstance(x, float) and np.isnan(x)}
        blanks -= set() if is_dict(row.get("actions")) else {"cost"}
        arm = {key: value for key, value in row.items() if key not in blanks}
        arms.append({"name": label} | arm if isinstance(label, str) else arm)
    return arms
