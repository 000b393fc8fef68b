"""Reports on standard output, and progress on standard error."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import rich.box
import rich.progress
import rich.table
from rich.console import Console
from rich.text import Text

from rmab_env.text import printable
from rmab_experiments.comparison import Progress
from rmab_experiments.report import Report, Table

_ROWS_SHOWN = 200
_SECONDS_BETWEEN_LINES = 2.0


def print_report(report: Report) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    for table in report.tables:
        if table.title is not None and table.rows:
            _print_table(console, table, table.title)
    for note in report.notes:
        console.print(Text(printable(note)), soft_wrap=True)


def _print_table(console: Console, table: Table, title: str) -> None:
    columns = [column for column in table.rows[0] if table.formats.get(column, "") is not None]
    styles = {column: table.formats.get(column) or _default_style(column) for column in columns}
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column in columns:
        is_text = any(isinstance(row[column], str) for row in table.rows)
        grid.add_column(
            Text(_heading(column)), justify="left" if is_text else "right", overflow="fold"
        )
    for row in table.rows[:_ROWS_SHOWN]:
        grid.add_row(*(Text(_cell(row[column], styles[column])) for column in columns))
    if not console.is_terminal:
        console.width = 1000  # a file or a pipe gets each row on one line
    console.print(Text(printable(title), style="bold"), soft_wrap=True)
    console.print(grid)
    if len(table.rows) > _ROWS_SHOWN:
        console.print(f"{len(table.rows) - _ROWS_SHOWN:,} more rows are in --json and --out.")


def _heading(column: str) -> str:
    return "±" if "margin" in column else column.replace("_percent", " %").replace("_", " ")


def _default_style(column: str) -> str:
    if column.endswith("_percent"):
        return ".3f"
    return "#.3g" if "margin" in column else ".6g"


def _cell(value: Any, style: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, list):
        return " ".join(_cell(item, style) for item in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, f"z{style}")
    return printable(str(value))


@contextmanager
def progress_display() -> Iterator[Progress]:
    """A bar on a terminal, and an occasional plain line anywhere else."""
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        last_line = -math.inf

        def print_line(label: str, share: float) -> None:
            nonlocal last_line
            if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                console.print(f"{share:4.0%} {printable(label)}", soft_wrap=True)

        yield print_line
        return
    columns = (
        rich.progress.BarColumn(),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.description}", markup=False),
    )
    with rich.progress.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda label, share: bar.update(task, description=printable(label), completed=share)
