"""Tell which form a file or an object holds its arms in, and read them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from rmab_env.files import json_format
from rmab_env.files.arms import arrays, numpy_files
from rmab_env.files.arms.cost_columns import with_one_cost
from rmab_env.files.arms.header import numeric_headings
from rmab_env.files.arms.layouts import grid_of, read_arms
from rmab_env.files.decoding import read_bytes, text_of
from rmab_env.files.tables.frames import as_frame, frame_grid
from rmab_env.files.tables.grid import Grid, file_grid
from rmab_env.files.tables.sheet_rows import is_workbook
from rmab_env.support.containers import is_dict
from rmab_env.support.errors import InputError, TooLargeError
from rmab_env.support.limits import MAX_ARMS

ARM_FIELDS = ("reward", "passive_reward", "observed", "cost")  # that can be given apart from a file


class Shaped(Protocol):
    """A data frame, an array or a sparse matrix."""

    @property
    def shape(self) -> Any: ...


Data = Mapping[str, Any] | Shaped


class ReadOptions(NamedTuple):
    replaced: Mapping[str, Any]  # some of `ARM_FIELDS`, for every arm
    encoding: str | None = None
    sheet: str | None = None
    axes: arrays.Axes = None
    budget: object = None  # it says how the resources in a table's headings are spelt


def is_data(source: object) -> bool:
    return isinstance(source, Mapping) or bool(getattr(source, "shape", ()))


def from_file(path: Path, options: ReadOptions) -> dict[str, Any]:
    """The arguments of `Instance` that the file gives."""
    if is_workbook(path) or options.sheet is not None:
        return _from_grid(file_grid(path, None, options.sheet), str(path), options)
    data = read_bytes(path)
    if numpy_files.is_npy(data):
        return from_data(numpy_files.read_npy(data), options)
    if numpy_files.is_npz(data):
        named = numpy_files.read_npz(data)
        if len(named) == 1 and not named.keys() & set(arrays.KEYS):
            return from_data(named.popitem()[1], options)
        return from_data(named, options)
    text, suffix = text_of(data, path, options.encoding), path.suffix.lower()
    looks_like_json = re.match(r'\s*(\{\s*"|//|/\*)', text) and suffix not in (".csv", ".tsv")
    if suffix == ".json" or looks_like_json:
        _refuse_axes(options)
        return json_format.parse(text, options.replaced)
    return _from_grid(grid_of(text), str(path), options)


def from_data(data: Any, options: ReadOptions) -> dict[str, Any]:
    """The same for a dict, a data frame or an array of matrices."""
    if is_dict(data):
        if "arms" in data:
            _refuse_axes(options)
            return json_format.from_dict(data, options.replaced)
        if "transition" in data or numeric_headings(map(str, data)) < 2:
            return arrays.parse(data, options.axes, options.replaced)
    elif not hasattr(data, "columns") and not (isinstance(data, np.ndarray) and data.dtype.names):
        return arrays.parse({"transition": data}, options.axes, options.replaced)
    if len(frame := as_frame(data)) > MAX_ARMS:
        raise TooLargeError(f"the table has {len(frame):,} rows; the limit is {MAX_ARMS:,} arms")
    if {"transition", "actions"} & set(frame.columns):  # a matrix, or actions, in each cell
        return from_data({"arms": _records(frame)}, options)
    return _from_grid(frame_grid(frame), "the data frame", options)


def _records(frame: Any) -> list[dict[str, Any]]:
    arms = [
        {key: value for key, value in row.items() if not _is_left_blank(key, value, row)}
        for row in map(with_one_cost, frame.to_dict("records"))
    ]
    for arm, label in zip(arms, frame.index, strict=True):
        if isinstance(label, str):
            arm.setdefault("name", label)
    return arms


def _is_left_blank(key: str, value: Any, row: Mapping[str, Any]) -> bool:
    """NaN stands for a field's default, but a missing cost is an error unless actions give it."""
    is_nan = isinstance(value, float) and value != value
    return is_nan and (key != "cost" or isinstance(row.get("actions"), Mapping))


def _from_grid(grid: Grid, source: str, options: ReadOptions) -> dict[str, Any]:
    _refuse_axes(options)
    return {"arms": read_arms(grid, source, options.replaced, options.budget)}


def _refuse_axes(options: ReadOptions) -> None:
    if options.axes is not None:
        raise InputError("axes applies only to an array of matrices")
