"""What every result has: rows for `pandas.DataFrame`, and tables as text, HTML or LaTeX.

A table is formatted once, as columns of text. Then rich lays those out for a terminal, and pandas
for a notebook or a paper. So printing does not wait for pandas, which is slow to load.
"""

from __future__ import annotations

import html
import io
import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rmab_env.support import checks
from rmab_env.support.errors import InputError, unknown
from rmab_env.support.rounding import rounded, true_margin
from rmab_env.support.tabular import Layout
from rmab_env.support.text import printable

if TYPE_CHECKING:
    import rich.table

Row = dict[str, Any]

UNWRAPPED_WIDTH = 100_000  # a console so wide keeps each row on one line
_ROWS_SHOWN = 60
_BESIDE_MARGIN = ("stderr", "low", "high")


class Column(NamedTuple):
    key: str
    heading: str
    cells: list[str]
    is_text: bool


class Table(NamedTuple):
    """Rows with the same keys, and how to show them.

    Attributes:
        name: Its key in a report's JSON, and part of its CSV file's name.
        title: A table without one goes to files only.
        formats: By key, the format of a column's floats, or None to hide the column. An estimate
            is rounded to its margin instead, unless that is zero or has a format here.
        headings: By key, a heading that is not made from the key.
        rivals: If the rows rank policies or learners, the key of their names.
        point: The keys that say where such a row was measured. It competes only with rows there.
    """

    name: str
    rows: list[Row]
    title: str = ""
    formats: Mapping[str, str | None] = {}
    headings: Mapping[str, str] = {}
    rivals: str = ""
    point: Sequence[str] = ()

    def heading(self, key: str) -> str:
        return printable(self.headings.get(key, key.replace("_percent", " %").replace("_", " ")))

    def margin_keys(self) -> dict[str, str]:
        """By the key of an estimate, that of its margin, which is next but for any `stderr`."""
        pairs = itertools.pairwise(key for key in self.rows[0] if key != "stderr")
        return {key: after for key, after in pairs if self._is_margin(after)}

    def _is_margin(self, key: str) -> bool:
        return "margin" in key and key not in self.headings and not self._is_text(key)

    def _is_text(self, key: str) -> bool:
        return any(isinstance(row[key], str) for row in self.rows)

    def formatted(self, most_rows: int | None = None) -> list[Column]:
        """The columns that are shown, as printable text."""
        rounded_by: dict[str, tuple[str, str]] = {}
        for estimate, margin in self.margin_keys().items():
            if not self.formats.get(margin):
                keys = (estimate, margin, *_BESIDE_MARGIN * (margin == "margin"))
                rounded_by |= dict.fromkeys(keys, (estimate, margin))
        columns = []
        for key in self.rows[0]:
            if style := self.formats.get(key, ".3f" if key.endswith("_percent") else ".6g"):
                pair = rounded_by.get(key)
                cells = [_rounded_cell(row, key, style, pair) for row in self.rows[:most_rows]]
                if key in self.point and not self._is_text(key):  # None is a setting there
                    cells = ["none" if cell == "-" else cell for cell in cells]
                heading = "±" if self._is_margin(key) else self.heading(key)
                columns.append(Column(key, heading, cells, self._is_text(key)))
        return columns


class Result:
    """Tables and lines of text. A dataclass must pass `repr=False` to keep this `repr`."""

    def rows(self) -> list[Row]:
        """Plain dicts with the same keys, as `pandas.DataFrame` takes them."""
        raise NotImplementedError

    def _shown(self) -> Sequence[Table | str]:
        """The tables and the lines of text, in order."""
        return [Table("results", self.rows(), type(self).__name__)]

    def to_latex(
        self,
        columns: Sequence[str] | None = None,
        *,
        against: str | None = None,
        digits: int | None = None,
        margins: bool | None = None,
        bold: bool = False,
    ) -> str:
        """The tables as LaTeX for the booktabs package, with names escaped.

        Args:
            columns: The keys of `rows()` to keep, in order. A margin joins its estimate.
            against: A key of a study's grid, or "instance". Each of its values gets a column, and
                each policy a row. The cells hold `columns`, or else the gap, regret or mean.
            digits: The estimates' decimal places. By default each is rounded to its margin.
            margins: Whether estimates have their margins. By default they do, unless `columns`
                leaves those out of a table that is not set against a key.
            bold: Whether the best gap, regret or mean at each point is bold, with any that are
                printed the same. This does not say that its lead is significant.

        Returns:
            A `tabular` for each table, under its title as a comment.

        Raises:
            InputError: If no table has one of the columns, or the key to set them against.

        >>> from rmab_experiments import compare
        >>> table = compare("six-arm", ["myopic"], episodes=100).to_latex(["policy", "mean"])
        """
        tables = [x for x in self._shown() if isinstance(x, Table) and x.title and x.rows]
        known = [key for table in tables for key in table.rows[0]]
        for key in columns or ():
            if key not in known:
                raise unknown("column", key, known)
        if against is not None:
            if not (keys := list(dict.fromkeys(key for x in tables for key in x.point))):
                raise InputError("only a study has a grid to set its policies against")
            checks.one_of("key of the grid", against, keys)
            tables = [table for table in tables if against in table.point]
        if digits is not None:
            digits = checks.whole_number("digits", digits, 0, sys.float_info.dig)
        if margins is not None:
            margins = checks.flag("margins", margins)
        if checks.flag("bold", bold) and not any(table.rivals for table in tables):
            raise InputError("these tables rank no policies, so there is no best to make bold")
        layout = Layout(columns, against, digits, margins, bold)
        return "\n".join(filter(None, map(layout.tabular, tables)))

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        console = Console(file=text, width=UNWRAPPED_WIDTH, color_system=None, force_jupyter=False)
        for line, columns in pieces(self._shown()):
            text.write(f"{line}\n")
            if columns:
                console.print(grid(columns, box=None, padding=(0, 1), pad_edge=False))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _repr_html_(self) -> str:
        parts = (
            f"<p><b>{html.escape(text)}</b></p>{_frame(columns).to_html(index=False, border=0)}"
            if columns
            else f"<p>{html.escape(text)}</p>"
            for text, columns in pieces(self._shown())
        )
        # These classes keep MathJax from reading the text between two dollar signs as TeX.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def pieces(
    parts: Iterable[Table | str], most_rows: int = _ROWS_SHOWN, rest_in: str = "rows()"
) -> Iterator[tuple[str, list[Column]]]:
    """Each printable line and, if it is a title, the first rows of its table."""
    for part in parts:
        if isinstance(part, str):
            yield printable(part), []
        elif part.title and part.rows:
            yield printable(part.title), part.formatted(most_rows)
            if len(part.rows) > most_rows:
                yield f"{len(part.rows) - most_rows:,} more rows are in {rest_in}.", []


def grid(columns: list[Column], **look: Any) -> rich.table.Table:
    """The columns for rich, which must not read their text as its markup."""
    import rich.table
    from rich.text import Text

    table = rich.table.Table(**look)
    for _, heading, _, is_text in columns:
        table.add_column(Text(heading), justify="left" if is_text else "right", overflow="fold")
    for cells in zip(*(column.cells for column in columns), strict=True):
        table.add_row(*map(Text, cells))
    return table


def _frame(columns: Iterable[Column]) -> Any:
    import pandas as pd

    return pd.concat([pd.Series(each.cells, name=each.heading) for each in columns], axis=1)


def _rounded_cell(row: Row, key: str, style: str, pair: tuple[str, str] | None) -> str:
    """`pair` has the keys of the estimate and the margin that settle the cell's digits."""
    if not pair or not all(isinstance(row[x], float) and math.isfinite(row[x]) for x in pair):
        return _cell(row[key], style)
    margin = true_margin(row[pair[0]], row[pair[1]], key.endswith("_percent"))
    return rounded(margin if key == pair[1] else row[key], margin, style)


def _cell(value: Any, style: str) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, list):
        return " ".join(_cell(item, style) for item in value)
    if isinstance(value, dict):  # by resource
        return ",".join(f"{printable(key)}={_cell(item, style)}" for key, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return rounded(value, 0, style)
    return printable(str(value))
