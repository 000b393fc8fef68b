"""List a table's entries, whether it is long or wide."""

import re
from typing import Any, NamedTuple

import numpy as np

from rmab_env.files.logs import column_order
from rmab_env.files.logs.actions import are_actions
from rmab_env.files.logs.context import Reading
from rmab_env.files.logs.headings import (
    ACTION_HEADING,
    NO_COLUMN,
    PERIODS,
    ROLES,
    STATE_HEADING,
    WHO,
    doubt_unused,
    flag,
    headed,
    key_of,
    listed_headings,
    position,
    roles_of,
)
from rmab_env.files.logs.labels import NOT_AVAILABLE, folding
from rmab_env.files.tables.table import Cells, CellTable, categories
from rmab_env.model.times import NUMBERED, are_dates
from rmab_env.support.arrays import Ints
from rmab_env.support.errors import InputError, shown
from rmab_env.support.spelling import is_number
from rmab_env.support.text import counted

LAYOUTS = ("long", "row-per-arm", "row-per-slot")
_TIME_LABEL = re.compile(rf"({PERIODS}|state|status|w|d|m|y|x)s?")

Roles = dict[str, int]  # the column of each role that has one


class Entries(NamedTuple):
    """What the table says of an arm at a time, each with the number of its row."""

    arm: Cells
    time: Cells
    state: Cells
    action: Cells | None
    group: Cells | None
    rows: Ints
    layout: str
    state_order: list[str] | None
    column_order: list[str] | None = None  # of a wide log, if its headings do not show it

    def take(self, kept: Any) -> "Entries":
        """The entries that a mask keeps."""
        if kept.all():
            return self
        taken: dict[str, Any] = {
            name: cells.take(kept)
            for name, cells in self._asdict().items()
            if isinstance(cells, Cells)
        }
        return self._replace(**taken, rows=self.rows[kept])


def entries_of(table: CellTable, reading: Reading) -> Entries:
    given = reading.given
    named = {role: given[role] for role in ROLES if role in given}
    layout, columns = given.get("layout"), given.get("columns")
    if not len(table.rows) or not table.headings:
        raise InputError("there are no rows below the header")
    is_long = layout == "long" or (layout is None and columns is None)
    chosen = [position(table, name) for name in columns or ()]
    found = roles_of(table, named, ROLES if is_long else ("arm", "time", "group"), chosen)
    if not is_long and (named.keys() & {"state", "action"}):
        raise InputError("a wide log has no column of states or of actions; its cells are states")
    rest = [n for n, name in enumerate(table.headings) if n not in found.values() and _names(name)]
    if is_long:
        _further_roles(table, found, rest, reading)
    if "state" in found:
        return _long(table, found, rest, reading)
    if layout == "long" or "action" in found or not rest:
        raise _no_states(table)
    return _wide(table, found, chosen or rest, reading)


def _further_roles(table: CellTable, found: Roles, rest: list[int], reading: Reading) -> None:
    """Move columns with less usual headings from `rest` to `found`, where that is beyond doubt."""

    def take(role: str, columns: list[int]) -> None:
        if role not in found and len(columns) == 1:
            found[role] = columns[0]
            rest.remove(columns[0])

    take("state", rest)
    could_be_wide = "action" not in found and ("arm" not in found or _timed(table, rest)[0])
    if "state" not in found and "layout" not in reading.given and could_be_wide:
        return
    take("state", headed(table, rest, STATE_HEADING))
    if "action" not in reading.given and "action" not in found:
        columns = headed(table, rest, ACTION_HEADING)
        take("action", [n for n in columns if are_actions({*table.cells(n).texts} - {""})])
    take("state", rest)


def _names(heading: str) -> bool:
    """Whether the heading is more than what pandas or R puts above the row numbers."""
    return heading.lower() not in ("", "index", "x", "rownames") and heading[:8] != "Unnamed:"


def _no_states(table: CellTable) -> InputError:
    return InputError(
        f"cannot tell where the states are among the headings {listed_headings(table.headings)}. "
        f"Name their column with {flag('state')}, or for a wide log give --layout row-per-arm or "
        "row-per-slot"
    )


def _note_what_was_read(table: CellTable, how: str, rest: list[int], reading: Reading) -> None:
    """Put first in the notes how the rows were read, and which columns were ignored."""
    reading.notes.insert(0, f"Read {len(table.rows):,} rows, {how}.")
    carried = {position(table, name) for name in reading.given.get("carry", ())}
    if names := [table.headings[n] for n in rest if n not in carried]:
        reading.notes.insert(
            1, f"Ignored {counted(len(names), 'column')}: {listed_headings(names)}."
        )


def _counted(count: int) -> Cells:
    return Cells(np.arange(count), list(map(str, range(count))))


def _long(table: CellTable, found: Roles, rest: list[int], reading: Reading) -> Entries:
    count = len(table.rows)
    cells = {role: table.cells(n) for role, n in found.items() if role != "time"}
    used = ", ".join(f"{r} from {shown(table.headings[found[r]])}" for r in ROLES if r in found)
    _note_what_was_read(table, f"with {used}", rest, reading)
    if "state" not in reading.given and headed(table, [found["state"]], ACTION_HEADING):
        heading = shown(table.headings[found["state"]])
        reading.doubt(f"The states were read from {heading}; {flag('state')} names another.")
    if "time" in found:
        cells["time"] = column_order.time_cells(table, found["time"], reading)
    elif (index := _index(table)) and _holds_dates(index):
        cells["time"] = index
    lacking = [role for role in ROLES if role not in cells]
    if "time" in cells and len(cells["time"].texts) == count:  # no two arms share a time
        lacking = [role for role in lacking if role != "arm"]
    doubt_unused(table, rest, lacking, reading)
    cells.setdefault("arm", Cells(np.zeros(count, int), [table.headings[found["state"]] or "arm"]))
    if "time" not in cells:
        if "time" not in reading.given and len(rest) > ("arm" not in found):
            raise InputError(
                f"no heading of {listed_headings(table.headings)} is a usual one for the time. "
                f"Name it with {flag('time')}, or give --time {NO_COLUMN} if rows are "
                "successive slots"
            )
        turns = table.frame.groupby(cells["arm"].codes).cumcount().to_numpy()
        cells["time"] = _counted(count).take(turns)
        reading.note("There is no column of times, so an arm's rows are taken as successive slots.")
    if "arm" not in found:
        reading.note("There is no column of arms, so all rows are taken to be of one arm.")
    arm, time, state = (cells[role] for role in ROLES[:3])
    action, group, states = cells.get("action"), cells.get("group"), table.order_of(found["state"])
    return Entries(arm, time, state, action, group, table.rows, "long", states)


def _index(table: CellTable) -> Cells | None:
    """The last of the unnamed columns that lead the table."""
    leading = next((n for n, name in enumerate(table.headings) if _names(name)), 0)
    return table.cells(leading - 1) if leading else None


def _holds_dates(cells: Cells | None) -> bool:
    return cells is not None and all(are_dates(cells.texts[:20]))


def _timed(table: CellTable, columns: list[int]) -> tuple[list[int], str]:
    """The columns whose headings are dates, numbers or one label numbered, and which of those."""
    families: dict[str, list[int]] = {}
    headings = [table.headings[n] for n in columns]
    for n, heading, is_date in zip(columns, headings, are_dates(headings), strict=True):
        label = NUMBERED.fullmatch(heading)
        if is_date or label or is_number(heading):
            kind = "date" if is_date else key_of(label[1]) if label else "number"
            families.setdefault(kind, []).append(n)
    several = [(members, kind) for kind, members in families.items() if len(members) > 1]
    return several[0] if len(several) == 1 else ([], "")


def _wide(table: CellTable, found: Roles, columns: list[int], reading: Reading) -> Entries:
    layout, chosen = reading.given.get("layout"), bool(reading.given.get("columns"))
    (timed, kind), index, guessed = _timed(table, columns), _index(table), layout is None
    keyless = index is None and not found.keys() & {"arm", "time"}
    if keyless and timed and columns[0] == 0 < timed[0] and not chosen:
        index, found = table.cells(columns.pop(0)), found | {"index": 0}
        if guessed and len(index.texts) < len(index.codes):
            raise _no_states(table)
    layout = layout or _direction(found, kind, index)
    if layout is None:  # only numbers head the columns. Three of them may be arm, time and state
        could_be_long = kind != "number" or len(timed) <= 3
        if could_be_long or len(_odd_columns(table.cells(*timed), len(timed))):
            raise _no_states(table)
        layout = "row-per-arm"
        reading.doubt(f"Each row was taken to be an arm; {flag('layout')} says otherwise.")
    by_arm, count = layout == "row-per-arm", len(table.rows)
    if (own := "arm" if by_arm else "time") in found:
        column = found[own]
        index = table.cells(column) if by_arm else column_order.time_cells(table, column, reading)
    if by_arm and not chosen:
        columns = timed or columns
        ordered = categories(table.heading_type) or []
        ordered = [] if ordered == sorted(ordered) else ordered
        if ordered := reading.given.get("column_order", ordered):
            columns, chosen = column_order.as_ordered(table, columns, ordered, reading), True
            timed = _timed(table, columns)[0]
    headings = Cells(np.arange(len(columns)), [table.headings[n] for n in columns])
    states = table.cells(*columns)
    if not chosen and not (by_arm and timed):
        odd = _odd_columns(states, len(columns))
        if guessed and (by_arm or len(odd) == len(columns)):
            raise _no_states(table)
        if len(odd) and len(columns) > 1:
            raise InputError(
                f"{shown(headings.texts[odd[0]])} holds other values than the other columns. Name "
                f"it with --{own}, list the columns of states with --columns, or if the log is "
                "long, name its column of states with --state"
            )
    order, in_file_order = headings.texts, columns == sorted(columns)
    is_ordered = by_arm and timed != columns and not in_file_order
    if by_arm and timed == columns and (chosen or column_order.passes_new_year(order)):
        times = column_order.times_in_order(order, reading)
        headings, is_ordered = times or headings, chosen and times is not None
    elif by_arm and timed != columns:
        headings = _counted(len(columns))
        reading.note("The headings are not times, so the columns are taken as successive slots.")
    if index is None:
        reading.note(f"There is no column of {own}s, so the rows are numbered from 0.")
    down, across = np.divmod(np.arange(count * len(columns)), len(columns))
    sides = (index or _counted(count)).take(down), headings.mapped(str).take(across)
    group = table.cells(found["group"]).take(down) if by_arm and "group" in found else None
    used = {*columns, found.get(own), found.get("index"), found.get("group") if by_arm else None}
    rest = [n for n, name in enumerate(table.headings) if n not in used and _names(name)]
    doubt_unused(table, rest, ["group"] * (by_arm and group is None), reading)
    how = f"one for each {'arm' if by_arm else 'slot'}, with states in {len(columns):,} columns"
    _note_what_was_read(table, how, rest, reading)
    arm, time = sides if by_arm else sides[::-1]
    rows, state_order = table.rows[down], table.order_of(*columns)
    kept_order = order if is_ordered else None
    return Entries(arm, time, states, None, group, rows, layout, state_order, kept_order)


def _direction(found: Roles, kind: str, index: Cells | None) -> str | None:
    if "arm" in found:
        return "row-per-arm"
    if "time" in found or _holds_dates(index):
        return "row-per-slot"
    labelled = index is not None and not all(map(is_number, index.texts[:20]))
    if kind == "date" or _TIME_LABEL.fullmatch(kind) or (kind == "number" and labelled):
        return "row-per-arm"
    if re.fullmatch(WHO, kind) or (index is not None and not kind and not labelled):
        return "row-per-slot"
    return None


def _odd_columns(states: Cells, columns: int) -> Ints:
    """The columns whose values mostly occur in no other, and so are unlikely to be states."""
    states = states.mapped(folding(states.texts))
    cells = np.flatnonzero(states.where(lambda text: text and text not in NOT_AVAILABLE))
    value, column = np.divmod(np.unique(states.codes[cells] * columns + cells % columns), columns)
    is_own = np.bincount(value)[value] == 1
    own, shared = (np.bincount(column[each], minlength=columns) for each in (is_own, ~is_own))
    return np.flatnonzero((own > 1) & (own >= shared) | (own > 0) & (shared == 0) & (columns > 2))
