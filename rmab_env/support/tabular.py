"""Results as rows for `pandas.DataFrame`, and as a table in a terminal or a notebook."""

from __future__ import annotations

import html
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from rmab_env.support.errors import unknown
from rmab_env.support.text import latex_text, printable

Row = dict[str, Any]

_ROWS_SHOWN = 60


class Section(NamedTuple):
    """A table to show. `formats` has the style of a column of floats, or None to hide it."""

    title: str
    rows: Sequence[Row]
    formats: Mapping[str, str | None] = {}


class Tabular:
    """Shows `rows()` as a table. A dataclass must pass `repr=False` to keep this `repr`."""

    def rows(self) -> list[Row]:
        """Plain dicts with the same keys, as `pandas.DataFrame` takes them."""
        raise NotImplementedError

    def _shown(self) -> Sequence[Section | str]:
        """The tables and notes to show, in order."""
        return [Section(type(self).__name__, self.rows())]

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """The tables as LaTeX for the booktabs package, with names escaped.

        Args:
            columns: The keys of `rows()` to keep, in order. A margin joins its estimate.

        Returns:
            A `tabular` for each table, under its title as a comment.

        Raises:
            InputError: If no table has one of the columns.

        >>> from rmab_experiments import compare
        >>> table = compare("six-arm", ["myopic"], episodes=100).to_latex(["policy", "mean"])
        """
        sections = [part for part in self._shown() if isinstance(part, Section) and part.rows]
        known = [key for section in sections for key in section.rows[0]]
        for key in columns or ():
            if key not in known:
                raise unknown("column", key, known)
        return "\n".join(_latex(section, columns) for section in sections)

    def __repr__(self) -> str:
        return "\n".join(
            printable(part) if isinstance(part, str) else "\n".join(_lines(part))
            for part in self._shown()
        )

    def _repr_html_(self) -> str:
        parts = (
            f"<p>{html.escape(printable(part))}</p>" if isinstance(part, str) else _html(part)
            for part in self._shown()
        )
        # These classes keep MathJax from reading the text between two dollar signs as TeX.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Column(NamedTuple):
    key: str
    heading: str
    cells: list[str]
    is_text: bool


def columns_of(rows: Sequence[Row], formats: Mapping[str, str | None]) -> list[Column]:
    """The columns that are shown, as printable text."""
    styles = {key: formats.get(key, _default_style(key)) for key in (rows[0] if rows else ())}
    return [
        Column(
            key,
            "±" if "margin" in key else _heading(key),
            [_cell(row[key], style) for row in rows],
            any(isinstance(row[key], str) for row in rows),
        )
        for key, style in styles.items()
        if style is not None
    ]


def _heading(key: str) -> str:
    return printable(key.replace("_percent", " %").replace("_", " "))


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


def _left_out(section: Section) -> list[str]:
    more = len(section.rows) - _ROWS_SHOWN
    return [f"{more:,} more rows are in rows()."] if more > 0 else []


def _lines(section: Section) -> Iterator[str]:
    from rich.cells import cell_len  # East Asian characters are two cells wide

    padded = []
    for _, heading, cells, is_text in columns_of(section.rows[:_ROWS_SHOWN], section.formats):
        width = max(map(cell_len, [heading, *cells]))
        gaps = ((text, " " * (width - cell_len(text))) for text in [heading, *cells])
        padded.append([text + gap if is_text else gap + text for text, gap in gaps])
    yield printable(section.title)
    yield from ("  ".join(line).rstrip() for line in zip(*padded, strict=True))
    yield from _left_out(section)


def _html(section: Section) -> str:
    tagged = []
    for _, heading, cells, is_text in columns_of(section.rows[:_ROWS_SHOWN], section.formats):
        style = f'style="text-align: {"left" if is_text else "right"}"'
        body = (f"<td {style}>{html.escape(text)}</td>" for text in cells)
        tagged.append([f"<th {style}>{html.escape(heading)}</th>", *body])
    lines = [f"<tr>{''.join(line)}</tr>" for line in zip(*tagged, strict=True)]
    return (
        f"<p><b>{html.escape(printable(section.title))}</b></p>"
        f"<table><thead>{''.join(lines[:1])}</thead><tbody>{''.join(lines[1:])}</tbody></table>"
        + "".join(f"<p>{note}</p>" for note in _left_out(section))
    )


def _latex(section: Section, keys: Sequence[str] | None) -> str:
    rows, formats = section.rows, section.formats
    if keys:
        rows = [{key: row[key] for key in keys if key in row} for row in rows]
        formats = {key: style for key, style in formats.items() if style}
    # A margin belongs to the estimate before it in the whole table, whichever columns are kept.
    whole = [column.key for column in columns_of(section.rows[:1], section.formats)]
    estimate_of = {key: before for before, key in itertools.pairwise(whole) if "margin" in key}
    columns: dict[str, list[str]] = {}
    alignment = ""
    for key, _, cells, is_text in columns_of(rows, formats):
        texts = [latex_text(cell) if is_text else _latex_number(cell) for cell in cells]
        if estimates := columns.get(estimate_of.get(key, "")):
            pairs = zip(estimates[1:], texts, strict=True)
            estimates[1:] = [x if margin == "--" else rf"{x} $\pm$ {margin}" for x, margin in pairs]
        else:
            columns[key] = [latex_text(_heading(key)), *texts]
            alignment += "l" if is_text else "r"
    if not columns:
        return ""
    head, *body = (" & ".join(line) + r" \\" for line in zip(*columns.values(), strict=True))
    opening = [f"% {printable(section.title)}", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    return "\n".join([*opening, head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def _latex_number(cell: str) -> str:
    if not (number := re.fullmatch(r"(-?[\d.]+?)\.?(?:e([+-]\d+))?", cell)):
        return "--" if cell == "-" else latex_text(cell)
    return rf"${number[1]} \times 10^{{{int(number[2])}}}$" if number[2] else f"${number[1]}$"
