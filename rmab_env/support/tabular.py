"""A table laid out for a paper: margins beside their estimates, and the best in bold."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rmab_env.support.latex import latex_number, latex_text
from rmab_env.support.text import printable

if TYPE_CHECKING:
    from rmab_env.support.result import Column, Table

# The columns that rank the rows, in the order that a table prefers them, and the sign of the best.
_BEST_SIGN = {"gap_percent": -1, "regret": -1, "mean": 1, "per_arm": 1, "reward_per_slot": 1}
_BEST_SIGN["iqm"] = 1


class Layout(NamedTuple):
    """The arguments of `Result.to_latex`."""

    columns: Sequence[str] | None
    against: str | None
    digits: int | None
    margins: bool | None
    bold: bool

    def tabular(self, table: Table) -> str:
        """The table under its title as a comment, or nothing if it has none of the columns."""
        import pandas as pd

        if not (keys := self._keys(table)):
            return ""
        formats = {key: style for key, style in table.formats.items() if style}
        if self.digits is not None:
            formats |= {key: f".{self.digits}f" for key in table.rows[0] if key not in table.point}
            least, errors = 10.0**-self.digits, table.margin_keys().values()
            rows = [x | {y: least for y in errors if 0 < (x[y] or 0) < least} for x in table.rows]
            table = table._replace(rows=rows)  # a margin rounded to zero would claim exactness
        shown = {column.key: column for column in table._replace(formats=formats).formatted()}
        cells = {key: self._typeset(table, shown[key]) for key in keys}
        for key, margin in table.margin_keys().items():
            if key in cells and margin in cells:
                pairs = zip(cells[key], cells.pop(margin), strict=True)
                cells[key] = [rf"{x} $\pm$ {y}" if y.strip("$0.-") else x for x, y in pairs]
        if self.against:
            frame = pd.DataFrame(_pivoted(table, self.against, shown, cells)).fillna("--")
            alignment = "".join("r" if above else "l" for above, _ in frame.columns)
        else:
            frame = pd.DataFrame(cells)
            frame.columns = [latex_text(table.heading(key)) for key in cells]
            alignment = "".join("l" if shown[key].is_text else "r" for key in cells)
        body = frame.to_latex(index=False, column_format=alignment, multicolumn_format="c")
        return f"% {printable(table.title)}\n{body}"

    def _keys(self, table: Table) -> list[str]:
        first, margin_of = table.rows[0], table.margin_keys()
        if self.columns:
            keys = [key for key in self.columns if key in first]
        elif self.against:
            keys = [key for key in _BEST_SIGN if math.isfinite(first.get(key, math.nan))][:1]
        else:
            keys = [column.key for column in table.formatted(1)]
        if self.against:
            keys = [key for key in keys if key not in (*table.point, table.rivals)]
        elif "gap_percent" in keys and len({row.get("gap_to") for row in table.rows}) > 1:
            keys.append("gap_to")  # a gap to a bound must not pass for one to the optimum
        if self.margins is False:
            return [key for key in keys if key not in margin_of.values()]
        if self.margins or self.against:
            keys += [margin_of[key] for key in keys if key in margin_of]
        return keys

    def _typeset(self, table: Table, column: Column) -> list[str]:
        if column.is_text:
            return list(map(latex_text, column.cells))
        points = [repr([row[key] for key in table.point]) for row in table.rows]
        best = {}
        if self.bold and table.rivals and (sign := _BEST_SIGN.get(column.key)):
            scores = [sign * row[column.key] for row in table.rows]
            known = (
                each for each in zip(scores, points, column.cells, strict=True) if each[2] != "-"
            )
            best = {point: cell for _, point, cell in sorted(known)}
        pairs = zip(column.cells, points, strict=True)
        return [latex_number(cell, cell == best.get(point)) for cell, point in pairs]


def _pivoted(
    table: Table, against: str, shown: dict[str, Column], cells: dict[str, list[str]]
) -> dict[tuple[str, str], dict[int, str]]:
    """By its two headings, each column's cells. Any other key that varies also names the rows."""
    varied = [key for key in table.point if key != against and len(set(shown[key].cells)) > 1]
    lines: dict[Any, int] = {}
    columns: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for key in (*varied, table.rivals, *cells):
        for n, row in enumerate(table.rows):
            line = lines.setdefault(repr([row[x] for x in (*varied, table.rivals)]), len(lines))
            heading = table.heading(key)
            if key not in cells:
                columns["", latex_text(heading)][line] = latex_text(shown[key].cells[n])
                continue
            if key == "gap_percent" and row["gap_to"]:
                heading = f"gap to the {row['gap_to']} (%)"
            value = "none" if row[against] is None else str(row[against])
            is_name = against in ("instance", "task")
            place = value if is_name else f"{table.heading(against)} = {value}"
            columns[latex_text(heading), latex_text(place)][line] = cells[key][n]
    return columns
