"""Reports on standard output, with tables fitted to its width."""

import itertools
from collections.abc import Iterator

from rich.box import SIMPLE_HEAD
from rich.cells import cell_len
from rich.console import Console

from rmab_env.support.result import UNWRAPPED_WIDTH, Column, grid, pieces
from rmab_experiments.reports.report import Report

_ROWS_SHOWN = 200
_WRAP_WIDTH = 24  # only longer cells are wrapped
_GAP = 2  # a column's padding and border


def print_report(report: Report) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = UNWRAPPED_WIDTH
    spaced = [line for headline in report.headlines for line in (headline, "")]
    for piece in pieces([*spaced, *report.tables, *report.notes], _ROWS_SHOWN, "--json and --out"):
        if isinstance(piece, str):
            console.print(piece, soft_wrap=True)
            continue
        for part in _parts(piece, console.width):
            table = grid(part, box=SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False)
            if sum(max(_widest(x), len(x.heading)) + _GAP for x in part) > console.width:
                for shown, column in zip(table.columns, part, strict=True):
                    shown.width = _least_width(column) if _widest(column) <= _WRAP_WIDTH else None
            console.print(table, "")


def _widest(column: Column) -> int:
    return max(map(cell_len, column.cells))


def _least_width(column: Column) -> int:
    """The narrowest that it can be without breaking a number, a short name or a word above."""
    return max([min(_widest(column), _WRAP_WIDTH), *map(len, column.heading.split())])


def _parts(columns: list[Column], width: int) -> Iterator[list[Column]]:
    """Split a table that is too wide. Each part repeats the columns that name the rows."""
    naming = 2 if len(columns) > 1 and columns[1].is_text else 1
    part = columns[:naming]
    for column, following in itertools.zip_longest(columns[naming:], columns[naming + 1 :]):
        margin = [following] if following and following.heading == "±" else []
        needed = sum(_least_width(each) + _GAP for each in [*part, column, *margin])
        if needed > width and len(part) > naming and column.heading != "±":
            yield part
            part = columns[:naming]
        part.append(column)
    yield part
