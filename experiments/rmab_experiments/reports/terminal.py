"""Reports on standard output, with tables fitted to its width."""

import itertools
from collections.abc import Iterator

from rich.box import SIMPLE_HEAD
from rich.cells import cell_len
from rich.console import Console

from rmab_env.support.result import UNWRAPPED_WIDTH, Column, Table, grid, pieces
from rmab_experiments.reports.report import Report

_ROWS_SHOWN = 200
_WRAP_WIDTH = 24  # only longer cells are wrapped
_GAP = 2  # a column's padding and border


def print_report(report: Report) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = UNWRAPPED_WIDTH
    spaced = [line for headline in report.headlines for line in (headline, "")]
    shown: list[Table | str] = [*spaced, *report.tables, *report.notes]
    for line, columns in pieces(shown, _ROWS_SHOWN, "--json and --out"):
        console.print(line, style="bold" if columns else None, soft_wrap=True)
        for part in _parts(columns, console.width) if columns else ():
            table = grid(part, box=SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False)
            if sum(max(_widest(x), len(x.heading)) + _GAP for x in part) > console.width:
                for drawn, column in zip(table.columns, part, strict=True):
                    drawn.width = _least_width(column) if _widest(column) <= _WRAP_WIDTH else None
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
