"""One arm as a square matrix: bare, or with its states as labels and columns such as reward."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from rmab_env.files.arms.arrays import NEEDS_REWARD
from rmab_env.files.arms.header import INDEX, field_in
from rmab_env.files.tables.workbook import refuse_uncalculated
from rmab_env.files.typed_numbers import is_missing, number_reader
from rmab_env.model.arm import Arm
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.labels import Labelled, Labels, label_text, same_states
from rmab_env.support.limits import MAX_OBSERVED_STATES

Row = tuple[int, list[Any]]  # a line's number, and its cells

_VECTORS = {
    "reward": "reward",
    "rewards": "reward",
    "passivereward": "passive_reward",
    "initialbelief": "initial_belief",
    "belief": "initial_belief",
}
_OF_INDEX = ("", INDEX)  # what stands above a data frame's index
_ROW_NUMBER = re.compile(r"[0-9]{1,9}")
_NUMBER = re.compile(r"[-+=(\u2212']*[.,]?\d[\d.,/\u2044 e+%)-]*")
_GENERIC = re.compile(r"(?:V|X|X?\.*|Var|Unnamed: )([0-9]{1,4})")


def read_arm(rows: list[Row], replaced: Mapping[str, Any]) -> Arm | None:
    """The arm that the rows hold, with the `replaced` fields. None if they are no such matrix."""
    if len(rows := _table(rows)) > 1:
        refuse_uncalculated(cell for _, cells in rows for cell in cells)
    if len(rows) < 2 or (parts := _parts(rows)) is None:
        return None
    headings, labels, body = parts
    across = [n for n, cell in enumerate(headings) if not _vector(cell)]
    down = [n for n, cell in enumerate(labels) if not _vector(cell)]
    if len(across) != len(down) or not down:
        states = [labels[n] for n in down]
        if sum(bool(x) and not _is_number(x) for x in {*states} & {*headings}) > 1:
            raise _mismatch(states, [headings[n] for n in across])
        return None
    if len(down) > MAX_OBSERVED_STATES:
        raise TooLargeError(
            f"the matrix has {len(down):,} states; the limit is {MAX_OBSERVED_STATES:,}"
        )
    read = number_reader(cell for _, cells in body for cell in cells)

    def number(row: int, column: int) -> float:
        line, cells = body[row]
        try:
            return read(cells[column])
        except InputError as error:
            problem = "the cell is blank; write 0 for a zero" if cells[column] == "" else error
            place = f"line {line}, column {shown(headings[column] or column + 1)}"
            raise InputError(f"{place}: {problem}") from None

    columns = tuple(label_text(headings[n]) for n in across)
    names, order = _states(own := tuple(label_text(labels[n]) for n in down), columns)
    across = [across[n] for n in order]
    transition = np.array([[number(i, j) for j in across] for i in down])
    fields: dict[str, Any] = {"transition": transition}
    beside = [(x, [(i, j) for i in down]) for j, x in enumerate(headings) if _vector(x)]
    below = [(x, [(i, j) for j in across]) for i, x in enumerate(labels) if _vector(x)]
    for cell, places in beside + below:
        if (field := _vector(cell)) in fields:
            raise InputError(f"{shown(cell)} appears twice")
        fields[field] = [number(*place) for place in places]
    if "reward" not in (fields := fields | dict(replaced)):
        raise InputError(f"{NEEDS_REWARD}, or add a column headed reward")
    if names is None and 1 in map(_first_number, (own, columns)):
        from_one = tuple(str(state + 1) for state in range(len(down)))
        fields["transition"] = Labelled(transition, [from_one, from_one])
    return Arm(**fields, state_names=names)


def _vector(label: object) -> str:
    return _VECTORS.get(re.sub(r"[\W_]", "", str(label)[:200].lower()), "")


def _is_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return True
    return bool(_NUMBER.fullmatch(unicodedata.normalize("NFKC", cell).lower()))


def is_remark(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("#")


def _table(rows: list[Row]) -> list[Row]:
    """Rows of one length, without titles, remarks, notes and empty columns."""
    width = max((len(cells) for _, cells in rows if not is_remark(cells)), default=0)
    kept: list[Row] = []
    for line, cells in rows:
        if is_remark(cells) and not (len(cells) == width and all(map(_is_number, cells[1:]))):
            # NumPy writes headings as a remark, just above the numbers.
            if all(is_remark(row) for _, row in kept):
                kept = [(line, cells)] if len(cells) == width else []
        elif kept or len(cells) - cells.count("") > 1:
            kept.append((line, cells))
    if len(kept) > 1 and not all(map(_is_number, kept[1][1][1:])) and is_remark(kept[0][1]):
        kept = kept[1:]
    if len(kept) > 1 and len(top := kept[0][1]) == width - 1 and "" not in top:
        kept[0] = kept[0][0], ["", *top]  # as R's write.table has it
    kept = [(line, cells + [""] * (width - len(cells))) for line, cells in kept]
    filled = [n for n in range(width) if any(cells[n] != "" for _, cells in kept)]
    filled = [n for n in filled if not n or field_in(str(kept[0][1][n])) != "note"]
    texts = [n for n in filled if not any(_is_number(x[n]) or not x[n] for _, x in kept[1:])]
    if len(texts) == 1 and all(cells[filled[0]] != "" for _, cells in kept):  # labels, wherever
        filled.sort(key=lambda n: n not in texts and field_in(str(kept[0][1][n])) not in _OF_INDEX)
    return [(line, [cells[n] for n in filled]) for line, cells in kept]


def _parts(rows: list[Row]) -> tuple[list[str], list[str], list[Row]] | None:
    """The columns' headings, the rows' labels, and the rest. Blanks stand for absent labels."""
    top, body = list(map(str, rows[0][1])), rows[1:]
    if top[0] and all(_is_number(cell) or is_missing(cell) for cell in top):
        if len(rows) == len(top):
            return [""] * len(top), [""] * len(rows), rows
        if not all(map(str.isdecimal, top)):
            return None
    elif all(map(_is_number, top[1:])):
        are_headings = all(map(str.isdecimal, top[1:])) or {*top} >= {str(x[0]) for _, x in body}
        if len(top) == len(rows) and not are_headings:  # bare, with a fault in its first cell
            return [""] * len(top), [""] * len(rows), rows
        if top[0] and len(top) > len(rows):  # labelled rows, and no headings
            top, body = [""] * len(top), rows
    top = [top[0].lstrip("# "), *top[1:]]
    spare = sum(not _vector(cell) for cell in top) - sum(not _vector(x[0]) for _, x in body)
    if top[0] and not spare and all(_is_number(cells[0]) for _, cells in body):
        return top, [""] * len(body), body
    # A data frame's row numbers may stand before the labels.
    first = 0
    while first + 1 < spare and any(top) and field_in(top[first]) in _OF_INDEX:
        if not all(str(cells[first]).isdecimal() for _, cells in body):
            break
        first += 1
    labels = [str(cells[first]) for _, cells in body]
    return top[first + 1 :], labels, [(line, cells[first + 1 :]) for line, cells in body]


def _first_number(labels: Labels) -> int | None:
    """0 or 1 if the labels only count from there, as pandas' and R's default ones do."""
    numbers = [int(match[1]) if (match := _GENERIC.fullmatch(x)) else None for x in labels]
    return next((n for n in (0, 1) if numbers == list(range(n, n + len(labels)))), None)


def _as_in_r(label: str) -> str:
    return re.sub(r"\W", ".", label if label[:1].isalpha() else f"X{label}")


def _states(rows: Labels, columns: Labels) -> tuple[Labels | None, list[int]]:
    """The states' names, and where each row's state stands among the columns."""
    as_given, first = list(range(len(rows))), _first_number(rows)
    if first is not None and _first_number(columns) is not None:
        return rows if rows == columns and rows[0] == "1" else None, as_given
    in_r = tuple(map(_as_in_r, rows))
    if all(rows) and (order := same_states(columns, rows) or same_states(columns, in_r)):
        return rows, order
    if all(map(_ROW_NUMBER.fullmatch, rows)) and not {*rows} & {*columns}:
        # A sorted table's row numbers still say which column each row belongs to.
        numbers = list(map(int, rows))
        if sorted(order := [n - min(1, *numbers) for n in numbers]) == as_given:
            rows, as_given = tuple(map(str, sorted(numbers))), order
            columns = tuple(columns[n] for n in order)
            if not all(columns):
                return tuple(map(str, numbers)), order
    named = [x for x in (rows, columns) if any(x) and _first_number(x) is None]
    if len(named) == 2 or (named and {*rows} & {*columns} - {""}):
        raise _mismatch(list(rows), list(columns))
    return next(iter(named), None), as_given


def _mismatch(rows: list[str], columns: list[str]) -> InputError:
    return InputError(
        f"the matrix has rows {shown(rows)} and columns {shown(columns)}; give both the same "
        "labels, each once. Remove totals, and start a heading with # to have it ignored"
    )
