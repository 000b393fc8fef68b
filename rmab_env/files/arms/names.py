"""Decide which columns of a table name its arms."""

import re
import warnings
from collections.abc import Iterable

from rmab_env.files.arms.header import COST, ID, INDEX, LABEL, Header, field_in
from rmab_env.files.tables.grid import Row
from rmab_env.files.typed_numbers import is_missing
from rmab_env.support.errors import shown
from rmab_env.support.text import typed_name

_WHOLE_AS_FLOAT = re.compile(r"[0-9]{1,15}\.0|[0-9]\.[0-9]{18}e\+(?:0[0-9]|1[0-4])")


def arm_names(header: Header, rows: Iterable[Row], source: str) -> list[str | None]:
    """From `name`, or else an id, other headings in front, or an index that does not just count."""
    kinds = ("name", ID, LABEL, INDEX)
    cells: dict[int, list[str]] = {n: [] for n, c in enumerate(header.columns) if c.field in kinds}
    count = 0
    for row in rows:
        count += 1
        for place, column in cells.items():
            column.append(str(row[place]))
    used: list[int] = []
    for kind in kinds:
        own = [place for place in cells if header.columns[place].field == kind]
        for place in own:
            cells[place] = _tidy(cells[place], kind != "name" or header.cells[place][:1] == "#")
        own = [n for n in own if any(cells[n]) and not (kind == INDEX and _counts(cells[n]))]
        distinct = [place for place in own if len(set(cells[place])) == count]
        used = used or distinct[-1:] or own
    for place in cells:
        if header.columns[place].field != LABEL:
            continue
        if place not in used or _are_numbers(cells[place]):
            what = "read as the arms' names" if place in used else "ignored"
            warnings.warn(
                f"{source}: the unknown column {shown(header.cells[place])} was {what}. "
                "Call it name, or start its heading with # to have it ignored",
                stacklevel=2,
            )
    meant = field_in(first.lstrip("# ")) if (first := header.cells[0])[:1] == "#" else None
    if meant == COST or (meant in ("name", ID) and not used):
        role = "holds the arms' costs" if meant == COST else "names the arms"
        warnings.warn(
            f"{source}: the column {shown(first)} was ignored. If it {role}, "
            'remove the #, as numpy.savetxt does with comments=""',
            stacklevel=2,
        )
    return [typed_name("/".join(cells[place][n] for place in used)) for n in range(count)]


def _tidy(cells: list[str], may_be_floats: bool) -> list[str]:
    if sum(map(is_missing, filter(None, cells))) > 1:  # one "NA" may well be a name
        cells = ["" if is_missing(cell) else cell for cell in cells]
    if may_be_floats or "e+" in "".join(cells[:1]):
        cells = [_as_whole(cell) for cell in cells]
    return cells


def _as_whole(cell: str) -> str:
    """An id that passed through an array of floats, as it was before."""
    is_whole = _WHOLE_AS_FLOAT.fullmatch(cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else cell


def _counts(cells: list[str]) -> bool:
    return any(all(c in ("", str(n)) for n, c in enumerate(cells, start)) for start in (0, 1))


def _are_numbers(cells: list[str]) -> bool:
    return not any(character.isalpha() for cell in cells for character in cell)
