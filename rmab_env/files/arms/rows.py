"""Arms as a spreadsheet: one row per arm, and one column per entry, such as transition_0_1."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rmab_env.files.arms.header import INDICES, ArmColumn, Header, columns_of, heading
from rmab_env.files.arms.names import arm_names
from rmab_env.files.json_text import digest
from rmab_env.files.tables.grid import Grid, Row, TextGrid, numbered
from rmab_env.files.tables.workbook import refuse_uncalculated
from rmab_env.files.typed_numbers import is_missing, number_reader, parse_flag, whole_as_int
from rmab_env.model.arm import Arm
from rmab_env.model.arm_fields import SIGNAL_FIELDS
from rmab_env.model.costs import UNNAMED
from rmab_env.support.errors import InputError, TooLargeError, located, shown
from rmab_env.support.labels import Labelled
from rmab_env.support.limits import MAX_ARMS
from rmab_env.support.text import counted

Number = Callable[[Any], float]

_STARTS_A_NUMBER = re.compile(r"[-+=('\u2212]*[.,]?\d")
_LINES_NAMED = 5


def read_arms(grid: Grid, header: Header, source: str, replaced: Mapping[str, Any]) -> list[Arm]:
    """The arms below the header, with the `replaced` fields. Warnings name `source`."""
    numeric = [place for place, column in enumerate(header.columns) if column.is_numeric]
    own = [n for n, c in enumerate(header.columns) if c.states or c.field in ("", "observed")]
    numeric, own = [*numeric, *header.costs.values()], [*own, *header.costs.values()]
    number = number_reader(cells[n] for _, cells in _rows(grid, header) for n in numeric)
    names = arm_names(header, (cells for _, cells in _rows(grid, header)), source)
    arms: list[Arm] = []
    made: dict[bytes, Arm] = {}  # so that an arm which the table repeats is checked and held once
    doubtful = []
    for (line, cells), name in zip(_rows(grid, header), names, strict=True):
        if (key := digest([cells[n] for n in own])) not in made:
            with located(f"line {line} (arms[{len(arms)}])"):
                made[key] = _arm(header, cells, number, name, replaced)
        arms.append(made[key].renamed(name))
        if str(cells[0]).startswith(("#", "//")):
            doubtful.append(f"line {line} ({shown(cells[0])})")
    if not arms:
        raise InputError("there are no arms below the header")
    if doubtful:
        more = len(doubtful) - _LINES_NAMED
        warnings.warn(
            f"{source}: {', '.join(doubtful[:_LINES_NAMED])}{f' and {more:,} more' * (more > 0)}: "
            "read as an arm, not as a comment, because the row has numbers. "
            "To leave an arm out, delete its row",
            stacklevel=2,
        )
    return arms


def _rows(grid: Grid, header: Header) -> Iterator[tuple[int, Row]]:
    """Each arm's line number and cells, past blank rows, comments and repeats of the header."""
    width, count = len(header.cells), 0
    used = [n for n, column in enumerate(header.columns) if column.field != "note"]
    for line, row in numbered(grid, grid.rows(header.line), header.line):
        cells = row[:width] + [""] * (width - len(row))
        if cells == header.cells or _is_comment(header, cells):
            continue
        if any(cell != "" for cell in row[width:]):
            raise InputError(
                f"line {line} has {len(row)} cells, but the header has {width}; give every "
                "column a heading, and put quotes around a cell that holds the delimiter"
            )
        if not isinstance(grid, TextGrid):
            refuse_uncalculated(cells[n] for n in used)
        if (count := count + 1) > MAX_ARMS:
            raise TooLargeError(f"the table has more arms than the limit, {MAX_ARMS:,}")
        yield line, cells


def _is_comment(header: Header, cells: Row) -> bool:
    """A row that starts with # is a comment, unless it has numbers and so may be an arm "#1"."""
    in_columns = zip(cells[1:], header.columns[1:], strict=False)
    return str(cells[0]).startswith("#") and not any(
        _STARTS_A_NUMBER.match(str(cell)) and column.is_numeric for cell, column in in_columns
    )


def _arm(
    header: Header, cells: Row, number: Number, name: str | None, replaced: Mapping[str, Any]
) -> Arm:
    with located(f"arm {shown(name)}" if name else None):
        fields = _fields(header, cells, number, replaced)
    if header.first_state and "state_names" not in fields:
        labels = tuple(str(state + 1) for state in range(len(fields["transition"])))
        fields["transition"] = Labelled(fields["transition"], [labels, labels])
    try:
        return Arm(**fields, name=name)
    except InputError as error:
        remark = " (counting from 0, where the headings count from 1)" * header.first_state
        raise type(error)(f"{error}{remark}") from None


def _fields(
    header: Header, cells: Row, number: Number, replaced: Mapping[str, Any]
) -> dict[str, Any]:
    entries = _entries(header, cells, number)
    fields: dict[str, Any] = {}
    if observed := entries.pop("observed", None):
        (fields["observed"],) = observed.values()
    names = entries.pop("state_name", {})
    states = 1 + max((max(c.state_axes) for given in entries.values() for c in given), default=0)
    if not all(map(is_missing, names.values())):  # beside others, "none" is a name
        names = {
            c: text for c, text in names.items() if c.states[0] < states or not is_missing(text)
        }
        states = max(states, *(column.states[0] + 1 for column in names))
        entries["state_name"] = names
    for field in dict.fromkeys(["transition", "reward", *entries]):
        if field in replaced:
            continue
        given, shape = entries[field], (states,) * INDICES[field]
        if field in SIGNAL_FIELDS:
            shape = states, 1 + max(column.states[1] for column in given)
        try:
            values = [given[column] for column in columns_of(field, shape)]
        except KeyError as error:
            raise _lacking(header, cells, error.args[0], states) from None
        if field == "state_name":
            fields["state_names"] = values
        else:
            fields[field] = np.array(values).reshape(shape)
    if header.costs and "cost" not in replaced:
        amounts = {name: _cost(header, cells, n, number) for name, n in header.costs.items()}
        fields["cost"] = amounts.get(UNNAMED, amounts)
    return {**fields, **replaced}


def _cost(header: Header, cells: Row, place: int, number: Number) -> float:
    with located(f"column {shown(header.cells[place])}"):
        if is_missing(cells[place]):
            raise InputError("the cost of the action 'active' is missing; write 0 if it is free")
        return whole_as_int(number(cells[place]))


def _lacking(header: Header, cells: Row, column: ArmColumn, states: int) -> InputError:
    written = dict(zip(header.columns, cells, strict=True)).get(column)
    problem = f": {shown(written)} is not a number" if written else " is blank"
    advice = "write 0 for a zero" if column.is_numeric else "name all its states or none"
    if written is None:
        problem = " is missing"
        if column.field == "reward":
            advice = "add it, or give all arms one reward with --reward (reward= in Python)"
    return InputError(
        f"column {heading(column, header.first_state, header.first_signal)}{problem}, and this "
        f"arm has {counted(states, 'state')}; {advice}"
    )


def _entries(header: Header, cells: Row, number: Number) -> dict[str, dict[ArmColumn, Any]]:
    entries: dict[str, dict[ArmColumn, Any]] = defaultdict(dict)
    for place, (cell, column) in enumerate(zip(cells, header.columns, strict=True)):
        if cell != "" and column.field == "state_name":
            entries[column.field][column] = str(cell)
        elif is_missing(cell):
            continue
        elif column.states or column.field == "observed":
            try:
                value = number(cell) if column.states else parse_flag(str(cell))
            except InputError as error:
                raise InputError(f"column {header.cells[place]}: {error}") from None
            entries[column.field][column] = value
        elif not column.field:
            raise InputError(f"column {place + 1} holds {shown(cell)} but has no heading")
    return entries
