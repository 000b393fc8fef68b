"""Find a spreadsheet's header, and work out which entry of an arm each column holds."""

import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

from rmab_env.files.arms.cost_columns import cost_places, resource_in
from rmab_env.files.json_format import SETTINGS
from rmab_env.files.json_text import NOTES
from rmab_env.files.tables.grid import SAMPLE_ROWS, Grid, Row, numbered
from rmab_env.files.tables.workbook import refuse_uncalculated
from rmab_env.files.typed_numbers import is_missing
from rmab_env.model.arm_fields import SIGNAL_FIELDS
from rmab_env.support.errors import InputError, TooLargeError, shown
from rmab_env.support.limits import MAX_OBSERVED_STATES, MAX_SIGNALS, MAX_STATES
from rmab_env.support.spelling import cell_text, is_number

# How many numbers follow each field's name.
INDICES = {
    "name": 0,
    "note": 0,
    "transition": 2,
    "reward": 1,
    "initial_belief": 1,
    "active_transition": 2,
    "passive_reward": 1,
    "observation": 2,
    "passive_observation": 2,
    "observed": 0,
    "state_name": 1,
}
# Columns that may identify an arm: a data frame's index, an id, and an unknown heading in front.
INDEX, ID, LABEL = "index", "id", "label"
COST = "cost"  # kept out of INDICES, or a label such as "host" would seem to misspell it
MAX_COLUMNS = 2 * MAX_STATES * (MAX_STATES + MAX_SIGNALS + 2) + 100

_SYNONYMS = {
    "arm": "name",
    "arm_name": "name",
    "description": "note",
    "p": "transition",
    "belief": "initial_belief",
    "state_names": "state_name",
} | dict.fromkeys(NOTES, "note")
_FIELDS = {word.replace("_", ""): _SYNONYMS.get(word, word) for word in (*INDICES, *_SYNONYMS)}
_SETTINGS = {word.replace("_", ""): word for word in (*SETTINGS, "at_most")}
_INDEX_WORDS = ("index", "level", "x", "rowname", "rownames", "rn")
_ID = re.compile(r"(?i:(?:^|[\W_])(?:uu)?id$|^id[\W_])|[a-z]I[Dd]$")
# What R makes of a byte-order mark and of "#" in a heading.
_MARK_IN_R = re.compile(r"^(?:ï\.\.|ï»¿|X\.U\.FEFF\.|X\.\.\.)(?=\D)")
_HASH_IN_R = re.compile(r"^X\.+(?=[^\W\d])")
_NOT_A_NUMBER = re.compile(r"[^-+.,\deE]")
_MAX_LEVELS = 3


class ArmColumn(NamedTuple):
    """A field of "" is a column without a heading."""

    field: str
    states: tuple[int, ...]  # or a state and a signal

    @property
    def is_numeric(self) -> bool:
        return bool(self.states) and self.field != "state_name"

    @property
    def state_axes(self) -> tuple[int, ...]:
        return self.states[: 1 if self.field in SIGNAL_FIELDS else 2]


class Header(NamedTuple):
    line: int  # its last, from 1
    cells: list[str]
    columns: list[ArmColumn]
    first_state: int  # 1 if the file numbers states from 1
    first_signal: int
    costs: dict[str, int]  # by resource, the place of its column


@functools.lru_cache(maxsize=32)
def columns_of(field: str, shape: tuple[int, ...]) -> tuple[ArmColumn, ...]:
    return tuple(ArmColumn(field, index) for index in itertools.product(*map(range, shape)))


def heading(column: ArmColumn, first_state: int = 0, first_signal: int = 0) -> str:
    starts = _starts(column, first_state, first_signal)
    numbers = (str(n + start) for n, start in zip(column.states, starts, strict=True))
    return "_".join([column.field, *numbers])


def _starts(column: ArmColumn, first_state: int, first_signal: int) -> tuple[int, ...]:
    second = first_signal if column.field in SIGNAL_FIELDS else first_state
    return (first_state, second)[: len(column.states)]


def numeric_headings(cells: Iterable[Any]) -> int:
    """How many of the cells name numeric columns. A header has two or more."""
    words = (cell for cell in cells if isinstance(cell, str) and _NOT_A_NUMBER.search(cell))
    return sum(column.is_numeric for column in map(_column, words) if column)


def field_in(cell: str) -> str | None:
    """The field that a heading names, "" for a blank one, or None if it is unknown."""
    return column.field if (column := _column(cell)) else None


def find_header(grid: Grid) -> Header | None:
    """The first line that has two `numeric_headings`. Lines above it are titles."""
    lines = list(itertools.islice(numbered(grid, grid.lines()), SAMPLE_ROWS))
    for place, (number, row) in enumerate(lines):
        if len(row) > MAX_COLUMNS:
            raise TooLargeError(f"line {number} has more columns than the limit, {MAX_COLUMNS:,}")
        cells, depth = _joined([row for _, row in lines[place : place + _MAX_LEVELS + 1]])
        if numeric_headings(cells) < 2:
            continue
        refuse_uncalculated(row)
        below = lines[place + depth][1] if place + depth < len(lines) else []
        # R's write.table quotes headings and row names, and gives the row names no heading.
        is_one_short = len(below) == len(cells) + 1 and "" not in [*cells, below[-1]]
        if is_one_short and grid.is_quoted(number) and grid.is_quoted(lines[place + depth][0]):
            cells = ["", *cells]
        sample = [row for _, row in lines[place + depth :]]
        return _header(lines[place + depth - 1][0], cells, sample)
    return None


def _joined(rows: list[Row]) -> tuple[list[str], int]:
    """The headings and how many rows they take, as when "reward" stands above 0 and 1."""
    top = list(map(str, rows[0]))
    fields = [cell for cell in top if INDICES.get(_FIELDS.get(_plain(cell), ""))]
    if len(set(fields)) == len(fields) or numeric_headings(top) > 1:
        return top, 1

    def down_to(depth: int) -> list[str]:
        columns = itertools.zip_longest(top, *rows[1:depth], fillvalue="")
        return [
            " ".join([x, *(cell_text(y) for y in rest if y != x)]).strip() for x, *rest in columns
        ]

    depth = max(
        range(1, min(len(rows), _MAX_LEVELS) + 1), key=lambda n: numeric_headings(down_to(n))
    )
    cells, front = down_to(depth), top.index(fields[0])
    if depth < len(rows) and set(rows[depth][front:]) <= {""}:  # pandas names the index below
        return [*map(str, rows[depth][:front]), *cells[front:]], depth + 1
    return cells, depth


def _plain(cell: str) -> str:
    return cell.lower().replace("_", "").replace(" ", "")


def _is_by_savetxt(row: Row) -> bool:
    """Whether the text is all numbers, and not 7 beside 1.0 as pandas writes them."""
    texts = [cell for cell in row if isinstance(cell, str)]
    if not texts or not all(is_number(text) or text == "nan" for text in texts):
        return False
    return "." in texts[0] or not any(text.endswith(".0") for text in texts)


def _split(cell: str) -> tuple[str, list[str]]:
    text = unicodedata.normalize("NFKC", cell[:200]).lower()
    return "".join(re.findall(r"[^\W\d_]", text)), re.findall(r"[0-9]+", text)


def _column(cell: str) -> ArmColumn | None:
    if cell.strip().startswith("#"):
        return ArmColumn("note", ())
    word, numbers = _split(cell)
    if (not word and not numbers) or word == "unnamed":
        return ArmColumn("", ())
    if word in _INDEX_WORDS or cell == "V1" or cell.startswith("..."):
        return ArmColumn(INDEX, ())
    if _ID.search(cell[:200]):
        return ArmColumn(ID, ())
    if resource_in(cell) is not None:
        return ArmColumn(COST, ())
    word = word if word in _FIELDS else word.removeprefix("x")
    if word not in _FIELDS or "%" in cell:  # a unit in the heading would rescale the cells
        return None
    field = _FIELDS[word]
    if INDICES[field] == 2 and len(numbers) == 1:  # p01
        numbers = list(numbers[0])
    return ArmColumn(field, tuple(map(int, numbers))) if len(numbers) == INDICES[field] else None


def _hint(cell: str) -> str | None:
    """What an unknown heading was probably meant for."""
    word, numbers = _split(cell)
    if setting := _SETTINGS.get(word):
        return f"give it as --{setting.replace('_', '-')} ({setting}= in Python)"
    if word in (COST, "costs"):
        return "an arm has one cost in every state: head it cost, or by resource as in cost_hours"
    if "%" in cell:
        return "put the % sign in the cells, not in the heading"
    if nearest := difflib.get_close_matches(word, _FIELDS, n=1):
        field = _FIELDS[nearest[0]]
        return f"did you mean {'_'.join([field, *[*numbers, '0', '0'][: INDICES[field]]])!r}?"
    return None


def _found_columns(cells: list[str], sample: list[Row]) -> list[ArmColumn]:
    plain = [_HASH_IN_R.sub("#", _MARK_IN_R.sub("", cell)) for cell in cells]
    by_savetxt = bool(sample) and _is_by_savetxt(sample[0])
    found = [_column(cell) for cell in plain]
    first = next(n for n, c in enumerate(found) if c is None or c.field not in ("", INDEX))
    if plain[first].startswith("#"):  # NumPy starts a header so
        meant = _column(plain[first].lstrip("# "))
        is_new = meant not in (*found, ArmColumn(COST, ()))
        if meant and is_new and (by_savetxt or _completes(meant, found)):
            found[first] = meant
    front = next(n for n, column in enumerate(found) if column and column.states)
    columns = []
    for place, (cell, column) in enumerate(zip(cells, found, strict=True)):
        if column is None:
            # In front, it may be one of a data frame's indices, unless it misspells a field.
            word, numbers = _split(cell)
            is_misspelt = difflib.get_close_matches(word, _FIELDS, n=1, cutoff=0.75)
            if place > front or numbers or word in _SETTINGS or is_misspelt:
                others = f"the columns are {', '.join(INDICES)}, {COST}"
                hint = _hint(cell) or f"{others}; start a heading with # to have it ignored"
                raise InputError(f"unknown column {shown(cell)}; {hint}")
            column = ArmColumn(LABEL, ())
        elif column.field == COST and place < front and _holds_words(sample, place):
            column = ArmColumn(LABEL, ())  # such as a cost centre
        columns.append(ArmColumn(INDEX, ()) if place < front and not column.field else column)
    return columns


def _holds_words(sample: list[Row], place: int) -> bool:
    cells = [str(row[place]) for row in sample if place < len(row) and not is_missing(row[place])]
    return bool(cells) and all(cell[0].isalpha() for cell in cells)


def _completes(column: ArmColumn, others: list[ArmColumn | None]) -> bool:
    """Whether the other columns of its field would have a hole without it."""
    siblings = [x.states for x in others if x and x.field == column.field and x.states]
    if not column.states or not siblings:
        return False
    return max(column.states) <= max(map(max, siblings))


def _header(line: int, cells: list[str], sample: list[Row]) -> Header:
    found = _found_columns(cells, sample)
    signals = [column.states[1] for column in found if column.field in SIGNAL_FIELDS]
    states = [n for c in found for n in c.state_axes]
    firsts = min(1, *states), min([1, *signals])
    columns, seen = [], set()
    for cell, written in zip(cells, found, strict=True):
        index = tuple(n - s for n, s in zip(written.states, _starts(written, *firsts), strict=True))
        limits = [(MAX_OBSERVED_STATES, "states")] * 2
        if written.field in SIGNAL_FIELDS:
            limits[1] = MAX_SIGNALS, "signals"
        for number, (limit, what) in zip(index, limits, strict=False):
            if number >= limit:
                raise TooLargeError(f"column {shown(cell)} is past the limit of {limit:,} {what}")
        columns.append(column := ArmColumn(written.field, index))
        if column in seen and column.field in INDICES and column.field != "note":
            raise InputError(f"column {shown(cell)} appears twice")
        seen.add(column)
    costs = ((n, _MARK_IN_R.sub("", cells[n])) for n, c in enumerate(columns) if c.field == COST)
    return Header(line, cells, columns, *firsts, cost_places(costs))
