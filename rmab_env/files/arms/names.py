"""The names that a table gives its arms and their states."""

from collections.abc import Sequence
from typing import Any

from rmab_env.files.arms.header import Column, hint
from rmab_env.files.typed_numbers import holds_number, id_in_full, is_missing, refuse_uncalculated
from rmab_env.support.arrays import Floats
from rmab_env.support.errors import InputError, shown
from rmab_env.support.labels import Labelled
from rmab_env.support.spelling import SPREADSHEET_ERROR, cell_text
from rmab_env.support.text import from_spreadsheet_text, typed_name


def name_in(cell: object) -> str:
    """The name in a cell, unless a spreadsheet has damaged it."""
    text = refuse_uncalculated(cell) if isinstance(cell, str) else cell_text(cell)
    text = typed_name(from_spreadsheet_text(text.strip())) or ""
    if SPREADSHEET_ERROR.fullmatch(text):
        raise InputError(f"{shown(text)} is a spreadsheet's error, and no name; repair the cell")
    if (name := id_in_full(text)) is None:
        raise InputError(
            f"{shown(text)} is an id that has lost digits; export the ids again, as text"
        )
    return name


def counted_from_one(matrix: Floats) -> Labelled:
    """The matrix, marked so that a state given by its number is not taken to count from 0."""
    return Labelled(matrix, [tuple(str(state + 1) for state in range(len(matrix)))] * 2)


def arm_names(cells: Any, headings: Sequence[str], columns: Sequence[Column]) -> list[str | None]:
    """From `name`, or else from ids, words before the numbers, or an index that does not count."""
    front = next(n for n, column in enumerate(columns) if column.numbers)
    for kind in ("name", "id", "unknown", "index"):
        places = [n for n, column in enumerate(columns) if column.field == kind]
        found = {n: _names(cells[n], headings[n], kind) for n in places}
        used = {n: x for n, x in found.items() if any(x) and (kind != "index" or not _counts(x))}
        if used:
            break
    for n, heading in enumerate(headings):
        if columns[n].field != "unknown":
            continue
        if hint(heading) or n > front or n not in used or all(map(holds_number, used[n])):
            advice = hint(heading) or "head it name if it names the arms"
            raise InputError(
                f"unknown column {shown(heading)}; {advice} (start a heading with # to skip it)"
            )
    distinct = [names for names in used.values() if len(set(names)) == len(cells)]
    parts = distinct if len(distinct) == 1 else list(used.values()) or [[""] * len(cells)]
    return ["/".join(names) or None for names in zip(*parts, strict=True)]


def _names(cells: Any, heading: str, kind: str) -> list[str]:
    names, is_text = [], kind == "name" and not heading.startswith("#")  # savetxt writes floats
    for row, cell in cells.items():
        try:
            names.append(name_in(cell if is_text else cell_text(cell)))
        except InputError as error:
            raise InputError(
                f"{cells.index.name} {row}, column {shown(heading)}: {error}"
            ) from None
    if sum(map(is_missing, filter(None, names))) > 1:  # one "NA" may well be a name
        return ["" if is_missing(name) else name for name in names]
    return names


def _counts(names: list[str]) -> bool:
    return any(all(x in ("", str(n)) for n, x in enumerate(names, start)) for start in (0, 1))
