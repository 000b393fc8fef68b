"""Cells, flags and lists of numbers as people type them."""

import contextlib
import csv
import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmab_env.files.tables.workbook import NO_STORED_VALUE, UNCALCULATED
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import cell_text, decimal_marks, parse_number

_LONGEST_SHOWN = 8
_MISSING = frozenset(("", "na", "nan", "<na>", "n/a", "#n/a", "null", "none"))
_ENDLESS = frozenset(("inf", "infinity", "infinite", "\u221e", "none", "null"))
_NUMBER = re.compile(r"\s*[-+=(\u2212']*[.,]?\d[\d.,/\u2044\seE+%)-]*")
_WITH_EXPONENT = re.compile(r"[0-9](?:[.,]([0-9]+))?[eE]\+([0-9]{1,3})")
_FLAGS = dict.fromkeys(("true", "t", "yes"), True) | dict.fromkeys(("false", "f", "no"), False)


def is_missing(cell: object) -> bool:
    """Whether the cell is blank, or what R, NumPy, pandas or Excel write for a blank."""
    return isinstance(cell, str) and cell.strip().lower() in _MISSING


def parse_flag(cell: str) -> bool:
    """True or false, yes or no, 1 or 0."""
    if (flag := _FLAGS.get(cell.strip().lower())) is not None:
        return flag
    with contextlib.suppress(InputError):
        if (number := parse_number(cell, set())) in (0, 1):
            return bool(number)
    raise InputError(f"{shown(cell)} is neither true nor false")


def holds_number(cell: object) -> bool:
    """Whether the cell has the look of a number, a fraction or a percentage."""
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(unicodedata.normalize("NFKC", cell)))


def id_in_full(name: str) -> str | None:
    """An id that NumPy wrote as 7.000e+00 is 7. None if it has lost digits, as 4.41207E+13 has."""
    if not (match := _WITH_EXPONENT.fullmatch(name)):
        return name
    number = float(name.replace(",", "."))
    return None if len(match[1] or "") < int(match[2]) or number > 2**53 else cell_text(number)


def cell_numbers(cells: Any, headings: Sequence[object]) -> Floats:
    """A frame of typed cells as numbers, with NaN for a blank."""
    values = cells.to_numpy(object)

    @functools.cache
    def marks() -> set[str]:  # all the cells are gone through only to settle a 1,234
        return decimal_marks(".5" if isinstance(x, float) else str(x) for x in values.flat)

    def number(cell: object) -> float:
        if isinstance(cell, float):
            return cell
        if (text := str(cell)).removeprefix("0.").isdecimal() and len(text) < 30:  # most are so
            return float(text)
        if is_missing(text):
            return np.nan
        try:
            return parse_number(text, {".", ","})
        except InputError:
            return parse_number(refuse_uncalculated(text), marks())

    numbers: list[float] = []
    try:
        for cell in values.flat:
            numbers.append(number(cell))
    except InputError as error:
        row, column = divmod(len(numbers), len(headings))
        place = f"{cells.index.name} {cells.index[row]}, column {shown(headings[column])}"
        raise InputError(f"{place}: {error}") from None
    return np.array(numbers, dtype=float).reshape(values.shape)


def refuse_uncalculated(text: str) -> str:
    if text == UNCALCULATED:
        raise InputError(f"it is {NO_STORED_VALUE}")
    return text


def parse_by_state(text: str, sign: str) -> list[float] | dict[str, float]:
    """A list from 0,1 and a dict from dry=1,wet=0, with `sign` for the equals sign.

    A name with a comma is quoted as in CSV: "wet, cold=1",dry=0.
    """
    if sign not in text:
        return [parse_number(part, {"."}) for part in text.split(",")]
    named = _parse_named(text, sign, "state", f"dry{sign}1,wet{sign}0, or none")
    return {state: parse_number(value, {"."}) for state, value in named.items()}


def parse_budget(text: str) -> Any:
    """A number from 2.5, a list from 2:0:1, and a dict of either from hours=40,cars=5."""
    if "=" not in text:
        return parse_amounts(text, set())
    limits = _parse_named(text, "=", "resource", "hours=40,cars=5")
    return {resource: parse_amounts(limit, {"."}) for resource, limit in limits.items()}


def parse_amounts(text: str, marks: set[str]) -> Any:
    """A number, or a list from 2:0:1 or 2,0,1. A lone comma is a decimal one."""
    if ":" in text or text.count(",") > 1:
        return [parse_amounts(part, marks) for part in re.split("[:,]", text)]
    try:
        return int(text)
    except ValueError:
        return whole_as_int(parse_number(text, marks))


def parse_horizon(given: Any) -> Any:
    """The number in a text, or `math.inf` from None or a word for it. Any other value stays."""
    if given is None or (isinstance(given, str) and given.strip().lower() in _ENDLESS):
        return math.inf
    return whole_as_int(parse_number(given, set())) if isinstance(given, str) else given


def brief(setting: Any, by: str = "slot") -> Any:
    """A budget or a rule for a report. A list becomes text, which is its range if it is long."""
    if isinstance(setting, Mapping):
        return {resource: brief(limit) for resource, limit in setting.items()}
    if not isinstance(setting, tuple):
        return setting
    known = [whole_as_int(x) for x in setting if x is not None]
    if len(known) == len(setting) <= _LONGEST_SHOWN:
        return f"{budget_text(setting)} by {by}"
    ends = dict.fromkeys((min(known, default="none"), max(known, default="none")))
    return f"{' to '.join(map(str, ends))}{' or none' * (0 < len(known) < len(setting))} by {by}"


def budget_text(budget: Any) -> str:
    """The budget as `parse_budget` reads it, unless it was made `brief`."""
    if isinstance(budget, tuple | list):
        return ":".join(map(budget_text, budget))
    if not isinstance(budget, Mapping):
        return budget if isinstance(budget, str) else str(whole_as_int(budget))
    pairs = [f"{resource}={budget_text(limit)}" for resource, limit in budget.items()]
    return ",".join(
        '"' + pair.replace('"', '""') + '"' if {*pair} & {",", '"'} else pair for pair in pairs
    )


def whole_as_int(number: float) -> float:
    return int(number) if abs(number) < 2**53 and number == int(number) else number


def _parse_named(text: str, sign: str, noun: str, example: str) -> dict[str, str]:
    values = {}
    try:
        parts = next(csv.reader([text], skipinitialspace=True))
    except csv.Error:
        raise InputError(f"separate the {noun}s by commas, on one line") from None
    for part in parts:
        name, _, value = (piece.strip() for piece in part.rpartition(sign))
        if not name or name in values:
            raise InputError(f"name each {noun} once, as in {example}")
        values[name] = value
    return values
